"""What a column holds: numbers or labels, and any cells that look like mistakes."""

import difflib
import functools
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats
from seqdesign_env.common.text import listed
from seqdesign_env.drafting.choices import MOST_NAMED
from seqdesign_env.tables.cells import (
    Labelled,
    as_number,
    canonical,
    code_of,
    is_duration,
    is_error,
    is_missing,
    labels_a_gap,
    readings,
    tidy,
    yes_or_no,
)
from seqdesign_env.tables.dates import holds_dates
from seqdesign_env.tables.names import SITE, words
from seqdesign_env.tables.odd_codes import code_warning, far_codes
from seqdesign_env.tables.table import Table

# The usual codes for a missing value
_SENTINEL = re.compile(r"-?9+(\.9+)?|-?(88+|77+|9+8)|-9+\d|-1")
_MARKUP = re.compile(r"</?\w+>|&\w+;|\x1b\[[\d;]*m")  # HTML, and a terminal's colours
_FRACTION = re.compile(r"\d+[.,]0*[1-9]\d*")
_NEVER_LABELS = ("", "#n/a", "nan", ".")
MOST_LABELS = 30  # A column with more distinct values is not guessed to hold categories.


@dataclass(frozen=True)
class Column:
    """One column of a table, read as numbers or as labels, whichever it seems to hold.

    Attributes:
        table: The table.
        name: The column's name.
        words_missing: Whether every word for a missing value, such as "null" or "n/a", is a gap.
            Otherwise such a word may be a label. "None" is a label in either case.
        categories: Whether the values are known to be categories, as arms are. Their value labels
            are then used even if some values have none.
    """

    table: Table
    name: str
    words_missing: bool = False
    categories: bool = False

    @functools.cached_property
    def counts(self) -> Counter[Any]:
        """How often each distinct cell occurs."""
        return Counter(self.table.cells(self.name))

    @functools.cached_property
    def value_labels(self) -> dict[float, str]:
        """The label of each numeric code that occurs and has one, as in an SPSS or Stata file."""
        return self.table.value_labels(self.name)

    @functools.cached_property
    def numeric(self) -> bool:
        """Whether it is meant to hold numbers, though a cell may be mistyped.

        Numbers stay numbers when only some have labels, as the two ends of a scale often do.
        Digits are labels if they differ only in their leading zeros, as the sites 01 and 001 do.
        So are 1.1 and 1.10, under a name such as site, or if both recur among a few values of
        which none is whole. Elsewhere, they are two ways to write one measurement.
        """
        given = {x: count for x, count in self.counts.items() if not is_missing(as_number(x))}
        if self.value_labels:
            return len(given) > max(2, len(self.value_labels)) and not self.categories
        numbers, site = list(filter(readings, given)), SITE.names(self.name)
        if self.namesakes and (site or len(given) <= MOST_LABELS):
            return False
        if self.decimal_namesakes:
            uses = Counter(map(tidy, self.table.cells(self.name)))
            recur = all(uses[text] > 1 for text in self.decimal_namesakes)
            fractions = all(_FRACTION.fullmatch(tidy(cell)) for cell in given)
            if site or (recur and fractions and len(given) <= MOST_LABELS):
                return False
        if len(numbers) == len(given) or site:
            return 0 < len(numbers) == len(given)
        mostly = sum(given[cell] for cell in numbers) > 0.8 * sum(given.values())
        return len(given) > 4 and (mostly or len(numbers) > max(MOST_LABELS, 0.8 * len(given)))

    @functools.cached_property
    def namesakes(self) -> list[str]:
        """The runs of digits that are the same as another, but for leading zeros."""
        return self._alike_but_for_zeros(str.isdecimal, str.lstrip)

    @functools.cached_property
    def decimal_namesakes(self) -> list[str]:
        """The fractions that are the same as another but for trailing zeros, as 1.1 and 1.10."""
        return self._alike_but_for_zeros(_FRACTION.fullmatch, str.rstrip)

    def _alike_but_for_zeros(
        self, fits: Callable[[str], object], strip: Callable[[str, str], str]
    ) -> list[str]:
        texts = sorted(filter(fits, set(map(tidy, self.counts))))
        uses = Counter(strip(text, "0") for text in texts)
        return [text for text in texts if uses[strip(text, "0")] > 1]

    @property
    def stray_words(self) -> list[str]:
        """The cells without a digit, such as UNK, if the column holds numbers.

        "lost" is not among them, as it marks a dropout.
        """
        try:
            cells = map(as_number, self.counts if self.numeric else ())
        except ValueError:  # A column that cannot be read is refused later, if it is used.
            return []
        found = {tidy(x) for x in cells if not (is_missing(x) or readings(x))}
        return sorted(x for x in found if not re.search(r"\d", x) and canonical(x) != "lost")

    @functools.cached_property
    def levels(self) -> list[Any]:
        """The distinct values, each in its commonest spelling.

        Numbers ascend, no comes before yes, value labels follow their codes, and other labels
        follow the alphabet. A label "NA" comes last.
        """
        if self.numeric:
            values = np.unique(self.values[~np.isnan(self.values)])
            return [int(x) if x.is_integer() else x for x in values.tolist()]
        cells = [cell for cell, _ in self.counts.most_common() if not self._is_gap(cell)]
        labels = [Labelled(tidy(cell), code_of(cell)) for cell in cells]
        key = yes_or_no if {yes_or_no(label) for label in labels} == {0, 1} else canonical
        spelling: dict[Any, str] = {key(label): label for label in reversed(labels)}
        ordered = [spelling[k] for k in sorted(spelling)]
        if self.value_labels and key is canonical:
            ordered.sort(key=stored_code)
        return sorted(ordered, key=lambda label: canonical(label) == "na")

    @functools.cached_property
    def values(self) -> Floats:
        """The numbers, or each label's index. A gap is NaN."""
        if self.numeric:
            return self.table.numbers(self.name, missing=True)
        return self.table.codes(self.name, self.levels, missing=True)

    @property
    def gaps(self) -> int:
        """The number of missing values."""
        return int(np.isnan(self.values).sum())

    @property
    def whole(self) -> bool:
        """Whether it holds only whole numbers."""
        return self.numeric and all(isinstance(level, int) for level in self.levels)

    @property
    def answers(self) -> bool:
        """Whether every value is a way to say yes or no."""
        return all(yes_or_no(level) is not None for level in self.levels)

    @property
    def dated(self) -> bool:
        """Whether it holds dates."""
        return holds_dates(list(self.counts))

    @property
    def legend(self) -> str:
        """Its value labels, as in "0 is 'None', 10 is 'Worst'"."""
        pairs = sorted(self.value_labels.items())
        return listed([f"{code:g} is {label!r}" for code, label in pairs], most=MOST_NAMED)

    def has_levels(self, fewest: int, most: float) -> bool:
        """Whether it can be read, and its number of distinct values is within these bounds."""
        try:
            return fewest <= len(self.levels) <= most
        except ValueError:
            return False

    def how_read(self) -> str:
        """A clause for the summary, if the cells could have been read in another way; or ""."""
        if any(map(is_duration, self.counts)):
            return "; its durations are read in days"
        if self.numeric and self.value_labels:
            return f"; it is read as numbers, as only some values have labels: {self.legend}"
        if self.numeric or self.table.quotes or "NA" not in self.counts:
            return ""
        if "NA" in self.levels:
            return "; NA is read as a label, and --missing NA makes it a missing value"
        return "; NA is read as a missing value, so rename it if it is a label"

    def mistypings(self, rarity: int = 1) -> Iterator[ValueError]:
        """An error about each label that resembles one at least `rarity` times as common."""
        sizes = Counter([] if self.numeric else self.values[~np.isnan(self.values)].tolist())
        ranked = [(self.levels[int(index)], size) for index, size in sizes.most_common()]
        for label, few in ranked:
            for usual, many in ranked[:30]:
                rare = few <= max(1, many / 10) and len(ranked) <= 30
                if few < many and few <= max(1, many / rarity) and _alike(label, usual, rare):
                    yield self.fault(label, f"looks like a mistyped {usual!r}; correct it")
                    break

    def refuse_mistypings(self) -> None:
        """Refuse a very rare label that looks mistyped, as it would be an arm or an outcome."""
        for fault in self.mistypings(10):
            raise fault

    def doubts(self) -> list[str]:
        """Warnings about the cells that may not mean what they are taken to mean."""
        faults: list[object] = [*itertools.islice(self.mistypings(), 5)]
        namesakes = self.namesakes + self.decimal_namesakes
        if self.numeric:
            suspects = {x for x in self.levels if _SENTINEL.fullmatch(tidy(x))}
            far, labelled = far_codes(self.table, self.name, suspects), {*self.value_labels}
            # A code that both lies far off and has a label is reported whenever the table is read.
            if odd := (far - labelled) | ((suspects & labelled) - far):
                faults.append(code_warning(self.table, self.name, sorted(odd)))
            if self.decimal_namesakes and len(self.levels) <= MOST_LABELS:
                faults.append(
                    f"column {self.name!r} has {listed(self.decimal_namesakes, most=MOST_NAMED)}, "
                    "which are read as numbers, so trailing zeros do not tell them apart; if they "
                    "are codes, put a letter before each"
                )
        elif len(codes := [x for x in namesakes if x in self.levels]) > 1:
            faults.append(
                f"column {self.name!r} has the codes {listed(codes)}, which are kept apart; if "
                "some are the same, spell them alike"
            )
        if errors := list(filter(is_error, self.counts)):
            count = sum(self.counts[cell] for cell in errors)
            index = list(self.table.cells(self.name)).index(errors[0])
            problem = f"{errors[0]} is a spreadsheet's error, and is read as a missing value"
            faults.append(self.table.fault(self.name, index, f"{problem} ({count} in all)"))
        return list(map(str, faults))

    def fault(self, level: Any, problem: str) -> ValueError:
        """An error about the first row with this value."""
        return self.table.fault(self.name, int(self.has(level).argmax()), f"{level!r} {problem}")

    def has(self, level: Any) -> Bools:
        """Whether each row has this value."""
        found: Bools = self.values == (level if self.numeric else self.levels.index(level))
        return found

    def holding(self, numbers: Floats) -> "Column":
        """This column, with these numbers in place of its cells."""
        return Column(self.table.with_column(self.name, numbers.tolist()), self.name)

    def _is_gap(self, cell: Any) -> bool:
        """Whether a cell among labels is missing. If a file quotes its text, a bare NA is."""
        if is_error(cell):
            return True
        if self.words_missing:
            return labels_a_gap(cell) and not (self.table.quotes and tidy(cell) == "NA" != cell)
        return canonical(cell) in _NEVER_LABELS or (self.table.quotes and cell == "NA")


def categorical(table: Table, name: str) -> Column:
    """A column that is known to hold categories: arms, or the marks of events."""
    return Column(table, name, words_missing=True, categories=True)


def stored_code(level: Any) -> float:
    """The number that the file stores for a level, be it a number or a value label."""
    return readings(level if code_of(level) is None else code_of(level)).get(".", np.inf)


def _alike(label: str, usual: str, rare: bool) -> bool:
    """Whether a label is the `usual` one with stray marks or, if it is `rare`, a letter amiss.

    Some labels are meant to differ: by a sign, as HER2+ and HER2- do; by a number or a short word,
    as doses and arms do; or by a prefix, as "treated" and "untreated" do.
    """
    plain = _MARKUP.sub("", label)
    one, other = words(plain), words(usual)
    if one and (one == other or (rare and one.replace(" ", "") == other.replace(" ", ""))):
        own, signs = (re.findall(r"(?<![^\W\d])-|-(?!\w)|[+<>≤≥]", x) for x in (plain, usual))
        return signs in ([], own)
    if not rare or one.endswith(other) or other.endswith(one):
        return False
    short = [[word for word in x.split() if word.isdigit() or len(word) < 4] for x in (one, other)]
    return short[0] == short[1] and difflib.SequenceMatcher(None, one, other).ratio() >= 0.75
