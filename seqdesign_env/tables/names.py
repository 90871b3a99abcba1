"""The words in a column's name, and the names that tell subjects and their rows apart."""

import re
from typing import Any

from seqdesign_env.tables.cells import tidy


def words(name: Any) -> str:
    """In lower case, with one space between words: "AgeAt6m" gives "age at 6 m"."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=\D)(?=\d)|(?<=\d)(?=\D)", " ", tidy(name))
    return " ".join(re.findall(r"[^\W_]+", parted.casefold()))


class Meaning:
    """A regular expression for the words that have one meaning, matched against `words(name)`."""

    def __init__(self, pattern: str) -> None:
        self._whole = re.compile(pattern)
        self._within = re.compile(rf"\b(?:{pattern})\b")

    def names(self, name: Any) -> bool:
        """Whether the whole name has this meaning."""
        return bool(self._whole.fullmatch(words(name)))

    def occurs_in(self, name: Any) -> bool:
        """Whether some of the name's words have this meaning."""
        return bool(self._within.search(words(name)))


SUBJECT = Meaning(
    r"(patient|subject|participant|person|record|pat|pt|subj|usubj) ?(id|no|nr|num|number|code)?|"
    r"p?id ?(no|num)?|mrn"
)
IDENTIFIER = Meaning(r"\w*id|no|nr|num|number|code|rownames?|row|index|unnamed|obs|case|seq\w*")
SITE = Meaning(
    r"(\w+ )?(site|cent(re|er)|hosp(ital)?|clinic|country|region|inst(itution)?|ward|practice|"
    r"investigator|strat(a|um)?|race|ethnic\w*|type) ?(id|no|nr|num|number|code)?|.+ code"
)
ENDPOINT = Meaning(r"(param(eter)?|end ?point|analyte) ?(cd|n|code|name)?|\w*testcd")
OCCASION = Meaning(
    r"a?vis(it)?(n|num)?|event|time ?(point)?|a?tptn?|(day|week|month|year)s?|wk|period|cycle|wave"
)
