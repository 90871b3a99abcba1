"""What a column holds: numbers or labels, and any cells that look like mistakes."""

import difflib
import functools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.drafting.names import words
from seqdesign_env.tables.cells import canonical, is_missing, readings, tidy, yes_or_no
from seqdesign_env.tables.table import Table

_SENTINEL = re.compile(r"-?9+(\.9+)?|-?(88+|77+|9+8)|-1")
_NEVER_LABELS = ("", "#n/a", "nan", ".")


@dataclass(frozen=True)
class Column:
    """`words_missing` says whether every word for a missing value, such as "none", is one."""

    table: Table
    name: str
    words_missing: bool = False

    @functools.cached_property
    def counts(self) -> Counter[Any]:
        return Counter(self.table.cells(self.name))

    @functools.cached_property
    def numeric(self) -> bool:
        """Whether it is meant to hold numbers, though a cell may be mistyped."""
        given = {cell: count for cell, count in self.counts.items() if not is_missing(cell)}
        numbers, total = sum(n for cell, n in given.items() if readings(cell)), sum(given.values())
        return 0 < numbers == total or (numbers > 0.8 * total and len(given) > 4)

    @functools.cached_property
    def levels(self) -> list[Any]:
        """The distinct values, in order, each in its commonest spelling. An NA comes last."""
        if self.numeric:
            values = np.unique(self.values[~np.isnan(self.values)])
            return [int(x) if x.is_integer() else x for x in values.tolist()]
        labels = [tidy(cell) for cell, _ in self.counts.most_common() if not self._is_gap(cell)]
        key = yes_or_no if {yes_or_no(label) for label in labels} == {0, 1} else canonical
        spelling: dict[Any, str] = {key(label): label for label in reversed(labels)}
        return sorted((spelling[k] for k in sorted(spelling)), key=lambda x: canonical(x) == "na")

    @functools.cached_property
    def values(self) -> Floats:
        """The numbers, or each label's index. A gap is NaN."""
        if self.numeric:
            return self.table.numbers(self.name, missing=True)
        return self.table.codes(self.name, self.levels, missing=True)

    @property
    def gaps(self) -> int:
        return int(np.isnan(self.values).sum())

    @property
    def whole(self) -> bool:
        return self.numeric and all(isinstance(level, int) for level in self.levels)

    @property
    def answers(self) -> bool:
        """Whether every value is a way to say yes or no."""
        return all(yes_or_no(level) is not None for level in self.levels)

    def has_levels(self, fewest: int, most: float) -> bool:
        """False also for a column that cannot be read."""
        try:
            return fewest <= len(self.levels) <= most
        except ValueError:
            return False

    def about_na(self) -> str:
        """How a bare NA among labels was read, if the file leaves that open."""
        if self.numeric or self.table.quotes or "NA" not in self.counts:
            return ""
        if "NA" in self.levels:
            return "; NA is read as a label, and --missing NA makes it a missing value"
        return "; NA is read as a missing value, so rename it if it is a label"

    def typo(self) -> ValueError | None:
        """The fault of a rare label that is nearly a commoner one."""
        if self.numeric or len(self.levels) > 30:
            return None
        sizes = np.bincount(self.values[~np.isnan(self.values)].astype(int))
        for k, rare in enumerate(self.levels):
            for usual, size in zip(self.levels, sizes, strict=True):
                if sizes[k] < size and sizes[k] <= max(1, size / 10) and _nearly(rare, usual):
                    index = int(np.argmax(self.values == k))
                    return self.table.fault(
                        self.name, index, f"{rare!r} looks like a mistyped {usual!r}; correct it"
                    )
        return None

    def odd_codes(self) -> Iterator[str]:
        """A doubt about each number such as −99 that lies far from all the others."""
        levels = self.levels if self.numeric else []
        codes = [x for x in {*levels[:2], *levels[-2:]} if _SENTINEL.fullmatch(str(x))]
        for code in sorted(codes):
            rest = [x for x in levels if x == code or abs(x) < abs(code) or x not in codes]
            rest.remove(code)
            if len(rest) > 1 and max(rest[0] - code, code - rest[-1]) > min(
                rest[-1] - rest[0], 5 if code < 0 <= rest[0] else np.inf
            ):
                index = int(np.argmax(self.values == code))
                fault = self.table.fault(
                    self.name,
                    index,
                    f"{code} lies far from the other values, and is taken as a real one; if it "
                    f"marks a missing value, give --missing={code}",
                )
                yield str(fault)

    def _is_gap(self, cell: Any) -> bool:
        if self.words_missing and canonical(cell) != "none":
            return is_missing(cell) and not (self.table.quotes and tidy(cell) == "NA" != cell)
        return canonical(cell) in _NEVER_LABELS or (self.table.quotes and cell == "NA")


def _nearly(one: str, other: str) -> bool:
    """Labels that differ in a number or a lone letter, as doses and arms do, are not near."""
    if words(one).replace(" ", "") == words(other).replace(" ", ""):
        return re.findall(r"[-+<>]", one) == re.findall(r"[-+<>]", other) or " " in words(one)
    marks = [
        [word for word in words(x).split() if word.isdigit() or len(word) < 4] for x in (one, other)
    ]
    likeness = difflib.SequenceMatcher(None, words(one), words(other)).ratio()
    prefixed = words(one).endswith(words(other)) or words(other).endswith(words(one))
    return likeness >= 0.75 and marks[0] == marks[1] and not prefixed
