"""What a column holds: numbers or labels, and any cells that look like mistakes."""

import difflib
import functools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqdesign_env.common.arrays import Bools, Floats
from seqdesign_env.drafting.names import words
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
from seqdesign_env.tables.odd_codes import odd_codes
from seqdesign_env.tables.table import Table

# The usual codes for a missing value
_SENTINEL = re.compile(r"-?9+(\.9+)?|-?(88+|77+|9+8)|-1")
_MARKUP = re.compile(r"</?\w+>|&\w+;|\x1b\[[\d;]*m")  # HTML, and a terminal's colours
_NEVER_LABELS = ("", "#n/a", "nan", ".")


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
        """
        given = {x: count for x, count in self.counts.items() if not is_missing(as_number(x))}
        if self.value_labels:
            return len(given) > max(2, len(self.value_labels)) and not self.categories
        numbers, total = sum(n for cell, n in given.items() if readings(cell)), sum(given.values())
        return 0 < numbers == total or (numbers > 0.8 * total and len(given) > 4)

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
            return "; only some of its values have labels, so it is read as numbers"
        if self.numeric or self.table.quotes or "NA" not in self.counts:
            return ""
        if "NA" in self.levels:
            return "; NA is read as a label, and --missing NA makes it a missing value"
        return "; NA is read as a missing value, so rename it if it is a label"

    def typo(self) -> ValueError | None:
        """An error about a very rare label that is spelt almost like a common one, or None."""
        if self.numeric or len(self.levels) > 30:
            return None
        for rare, few in self._sizes.items():
            for usual, many in self._sizes.items():
                if few < many and few <= max(1, many / 10) and _nearly(rare, usual):
                    return self.fault(rare, f"looks like a mistyped {usual!r}; correct it")
        return None

    def doubts(self) -> list[str]:
        """A warning about each kind of cell that may not mean what it is taken to mean."""
        typo = self.typo()
        faults: list[object] = [typo] if typo else [*self._stray_marks()]
        if self.numeric:  # A code with a label gets its warning whenever the table is read.
            faults += odd_codes(
                self.table,
                self.name,
                lambda x: _SENTINEL.fullmatch(tidy(x)) and x not in self.value_labels,
            )
        if errors := list(filter(is_error, self.counts)):
            count = sum(self.counts[cell] for cell in errors)
            index = list(self.table.cells(self.name)).index(errors[0])
            problem = f"{errors[0]} is a spreadsheet's error, and is read as a missing value"
            faults.append(self.table.fault(self.name, index, f"{problem} ({count} in all)"))
        return list(map(str, faults))

    @functools.cached_property
    def _sizes(self) -> dict[Any, int]:
        """The number of rows with each label."""
        sizes = np.bincount(self.values[~np.isnan(self.values)].astype(int))
        return dict(zip(self.levels, sizes.tolist(), strict=True))

    def fault(self, level: Any, problem: str) -> ValueError:
        """An error about the first row with this value."""
        return self.table.fault(self.name, int(self.has(level).argmax()), f"{level!r} {problem}")

    def has(self, level: Any) -> Bools:
        """Whether each row has this value."""
        found: Bools = self.values == (level if self.numeric else self.levels.index(level))
        return found

    def _stray_marks(self) -> Iterator[ValueError]:
        """The labels that are a commoner one with marks added, as **South** is."""
        commonest: dict[str, str] = {}
        for label in [] if self.numeric else sorted(self._sizes, key=lambda x: -self._sizes[x]):
            plain = _MARKUP.sub("", label)
            usual = commonest.setdefault(words(plain), label)
            signs = _signs(usual) in ([], _signs(plain))  # HER2+ and HER2- do differ.
            if words(plain) and signs and self._sizes[label] < self._sizes[usual]:
                problem = f"differs from {usual!r} only by marks, and is taken as another level"
                yield self.fault(label, f"{problem}; if they are the same, correct it")

    def _is_gap(self, cell: Any) -> bool:
        """Whether a cell among labels is missing. If a file quotes its text, a bare NA is."""
        if is_error(cell):
            return True
        if self.words_missing:
            return labels_a_gap(cell) and not (self.table.quotes and tidy(cell) == "NA" != cell)
        return canonical(cell) in _NEVER_LABELS or (self.table.quotes and cell == "NA")


def stored_code(level: Any) -> float:
    """The number that the file stores for a level, be it a number or a value label."""
    return readings(level if code_of(level) is None else code_of(level)).get(".", np.inf)


def _signs(label: str) -> list[str]:
    return re.findall(r"[-+<>≤≥]", label)


def _nearly(one: str, other: str) -> bool:
    """Whether one label could be a mistyping of the other.

    Labels that differ in a number or a short word, as doses and arms do, are meant to differ. So
    are those that differ by a prefix, as "treated" and "untreated" do.
    """
    if words(one).replace(" ", "") == words(other).replace(" ", ""):
        return _signs(one) == _signs(other) or " " in words(one)
    marks = [
        [word for word in words(x).split() if word.isdigit() or len(word) < 4] for x in (one, other)
    ]
    likeness = difflib.SequenceMatcher(None, words(one), words(other)).ratio()
    prefixed = words(one).endswith(words(other)) or words(other).endswith(words(one))
    return likeness >= 0.75 and marks[0] == marks[1] and not prefixed
