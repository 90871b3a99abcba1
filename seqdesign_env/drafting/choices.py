"""What the user has said about a table, and the record of what was guessed."""

import fnmatch
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from seqdesign_env.common.checks import unknown
from seqdesign_env.common.text import listed
from seqdesign_env.drafting.names import VISIT
from seqdesign_env.tables.cells import canonical, matching
from seqdesign_env.tables.table import Table

Ask: TypeAlias = Callable[[str, Sequence[str], str], str]
"""Puts a question to the user, given its possible answers and the likeliest, and returns theirs."""

GIVEN = "as you said"
MOST_NAMED = 12  # Of the columns or values that a message lists


class Choices(NamedTuple):
    """The flags of `seqdesign init`. Whatever is empty is guessed."""

    treatments: Sequence[str] = ()
    response: str | None = None
    covariates: Sequence[str] = ()
    controls: Sequence[str] = ()
    good: str | None = None
    family: str | None = None
    event: str | None = None
    start: str | None = None
    drop: Sequence[str] = ()
    exposure: str | None = None
    where: Mapping[str, Any] = {}

    def candidates(self, table: Table, *taken: str | None) -> list[str]:
        """The columns that may be guessed to have a role: not those `taken`, nor a visit's name."""
        others = set(map(canonical, [*self.where, *taken]))
        return [x for x in table.distinct_titles if not (canonical(x) in others or VISIT.names(x))]

    def dropped(self, table: Table) -> set[str]:
        """The canonical names of the columns that --drop removes, by name or by a pattern."""
        found, titles = set(), list(map(canonical, table.titles))
        for pattern in self.drop:
            key = canonical(pattern)
            matches = [key] if table.has(key) else fnmatch.filter(titles, key)
            if not matches:
                raise unknown("column in --drop:", pattern, table.titles)
            found.update(matches)
        return found


@dataclass
class Guesses:
    """What the user has told `init`, and what it will tell them about its own choices.

    Attributes:
        given: The user's flags.
        ask: How to put a question to the user, or None if there is nobody at a terminal.
        lines: The summary: each choice, with its reason.
        doubts: The warnings. They include each question that could not be asked.
    """

    given: Choices = field(default_factory=Choices)
    ask: Ask | None = None
    lines: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def column(
        self, what: str, flag: str, likely: Sequence[str], others: Sequence[str]
    ) -> str | None:
        """The column that the user chooses, from the `likely` ones or the `others`.

        It is None if they choose none. With nobody to ask it is None too, and a warning lists the
        likely columns.
        """
        if self.ask is None or not (likely or others):
            if likely:
                self._warn(what, flag, likely)
            return None
        options = [*dict.fromkeys([*likely, *others]), "(none)"]
        answer = self.ask(f"Please say {what}", options, [*likely, "(none)"][0])
        return None if answer == "(none)" else answer

    def settle(self, doubt: str, flag: str, options: Sequence[Any], guess: Any) -> tuple[Any, str]:
        """The option that the user chooses, or else the `guess`, with a warning; and the reason.

        `doubt` completes the words "cannot tell", and `flag` is the flag that would settle it.
        """
        if self.ask is None:
            self._warn(f"{doubt}, so {guess!r} is assumed", flag, options)
            return guess, f"a guess, which {flag} changes"
        answer = self.ask(f"Please say {doubt}", list(map(str, options)), str(guess))
        return pick(flag, answer, options), GIVEN

    def _warn(self, doubt: str, flag: str, options: Sequence[Any]) -> None:
        self.doubts.append(f"cannot tell {doubt}; give {flag} ({listed(options, most=MOST_NAMED)})")


def pick(flag: str, answer: str, options: Sequence[Any]) -> Any:
    """The option that an answer names: by its text, as a yes or no, or by its label's code."""
    found = matching(answer, options)
    if not found:
        raise unknown(f"value of {flag}:", answer, options)
    return found[0]
