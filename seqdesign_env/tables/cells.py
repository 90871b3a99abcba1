"""What one cell of a table means: a blank, a number or a label."""

import datetime
import math
import numbers
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

OWN_LEVEL = "(missing)"
"""The level that takes a covariate's gaps, if the covariate lists it."""

_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-"})
_SPREADSHEET_ERROR = re.compile(r"#¡?[^\W\d][\w/ ]*[!?]|#nv|#{3,}|err:\d{3}")  # As #DIV/0!
_YES, _NO = ("yes", "y", "true", "t"), ("no", "n", "false", "f")
_ANSWERS = dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)
_NARROW = {0xFF01 + k: 0x21 + k for k in range(94)}  # Maps full-width characters to ASCII


class Labelled(str):
    """Text that a file also knows by other names. It behaves as the text that the user sees.

    Attributes:
        code: The value that the file stores, if this text is a value label; otherwise None.
        aliases: Other spellings by which a scenario may refer to it.
    """

    code: Any
    aliases: Sequence[str]

    def __new__(cls, text: str, code: Any = None, aliases: Sequence[str] = ()) -> Self:
        cell = super().__new__(cls, text)
        cell.code, cell.aliases = code, aliases
        return cell


def spellings(cell: Any) -> list[Any]:
    """The cell, and then its aliases if it has any."""
    return [cell, *cell.aliases] if isinstance(cell, Labelled) else [cell]


def code_of(cell: Any) -> Any:
    """The code behind a value label, or None if the cell is no value label."""
    return cell.code if isinstance(cell, Labelled) else None


def _pattern(point: str, group: str) -> re.Pattern[str]:
    """Matches a number with this decimal mark, whose digits may be grouped in threes."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:e[+-]?\d+)?", re.ASCII)


_PLAIN = re.compile(r"-?\d+(\.(?!\d{3}\Z)\d+)?", re.ASCII)  # Not 1.234, whose mark may group digits
_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def tidy(cell: Any) -> str:
    """The cell as text, without stray or invisible spaces. Python's missing values are blank."""
    if not isinstance(cell, str):
        if cell is None or str(cell) in ("nan", "<NA>", "NaT"):
            return ""
        return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", re.sub("[\u200b\ufeff\u200e\u200f]", "", cell))
    return " ".join(cell.split())


def canonical(cell: Any) -> str:
    """The form in which names and labels are compared."""
    text = tidy(cell).casefold()
    return text if text.isascii() else text.translate(_NARROW)


def plain(cell: Any) -> str:
    """As `tidy`, but a whole number loses the ".0" that some programs give it."""
    return re.sub(r"^(\d+)[.,]00?$", r"\1", tidy(cell))


def is_missing(cell: Any) -> bool:
    """Whether the cell is blank, a word such as NA, or a spreadsheet's error.

    Callers match a scenario's own levels first, so a level that is called "None" is no gap.
    """
    return canonical(cell) in _MISSING or is_error(cell)


def is_error(cell: Any) -> bool:
    """Whether it is what a spreadsheet shows for a formula that failed, such as #DIV/0!."""
    return isinstance(cell, str) and bool(_SPREADSHEET_ERROR.fullmatch(canonical(cell)))


def is_duration(cell: Any) -> bool:
    """Whether it is a length of time. Several readers give one under a day as a time of day."""
    return isinstance(cell, datetime.timedelta | datetime.time | np.timedelta64)


def labels_a_gap(label: Any) -> bool:
    """Whether a label says that the value is missing. "None" does not: it often labels a 0."""
    return is_missing(label) and canonical(label) != "none"


def as_number(cell: Any) -> Any:
    """What to read where a number is wanted: a value label's code, or else the cell itself.

    A label that is itself a number, or that says the value is missing, is kept.
    """
    return cell if code_of(cell) is None or readings(cell) or labels_a_gap(cell) else cell.code


def readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number. A duration is in days.

    Text such as 1,234 has two readings, and text that is no number has none.
    """
    if isinstance(cell, str) and _PLAIN.fullmatch(cell):  # Most cells, so this is worth its speed.
        return dict.fromkeys("." if "." in cell else ".,", float(cell))
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell, None) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        cell = cell / datetime.timedelta(days=1)
    if isinstance(cell, np.timedelta64):
        cell = _days(cell)
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        return {} if math.isnan(cell) else dict.fromkeys(".,", float(cell))
    text = canonical(cell).replace("−", "-").removeprefix("'")
    return {
        mark: float(re.sub(rf"[^-+e\d{mark}]", "", text).replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(text)
    }


def _days(duration: np.timedelta64) -> float:
    """A NumPy duration in days. One in months or years, or with no unit, is refused."""
    unit = np.datetime_data(duration.dtype)[0]
    if np.isnat(duration):
        return math.nan
    if unit in ("Y", "M", "generic"):
        raise ValueError(f"{duration} is no fixed number of days; give days, or plain numbers")
    if unit in ("ps", "fs", "as"):  # A day has too many of these to count.
        return float(duration / np.timedelta64(1, "ns")) / 86400e9
    return float(duration / np.timedelta64(1, "D"))


def same(cell: Any, label: Any) -> bool:
    """Whether the cell spells this label or number."""
    return canonical(cell) == canonical(label) or (
        readings(label).get(".", math.nan) in readings(cell).values()
    )


def matching(label: Any, cells: Sequence[Any]) -> list[Any]:
    """The cells that a user's label names, by the first of these ways that finds any.

    The ways are by their text, as a number, as a yes or no, and by the code of a value label.
    """
    answer = yes_or_no(label)
    return (
        [x for x in cells if canonical(x) == canonical(label)]
        or [x for x in cells if same(label, x) or same(x, label)]
        or [x for x in cells if answer is not None and yes_or_no(x) == answer]
        or [x for x in cells if code_of(x) is not None and same(label, code_of(x))]
    )


def yes_or_no(cell: Any) -> float | None:
    """1 for yes, true or 1; 0 for no, false or 0; otherwise None."""
    values = set(readings(cell).values())
    return values.pop() if values in ({0.0}, {1.0}) else _ANSWERS.get(canonical(cell))
