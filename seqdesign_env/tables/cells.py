"""What one cell of a table means: a blank, a number or a label."""

import math
import numbers
import re
import unicodedata
from typing import Any

OWN_LEVEL = "(missing)"
"""The level that takes a covariate's gaps, if the covariate lists it."""

_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-"})
_ANSWERS = {
    "yes": 1.0,
    "y": 1.0,
    "true": 1.0,
    "t": 1.0,
    "no": 0.0,
    "n": 0.0,
    "false": 0.0,
    "f": 0.0,
}
_NARROW = {0xFF01 + k: 0x21 + k for k in range(94)}  # From full-width characters


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:e[+-]?\d+)?", re.ASCII)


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


def is_missing(cell: Any) -> bool:
    """Whether the cell is blank, or says so. A declared level is matched before this is asked."""
    return canonical(cell) in _MISSING


def readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number: 1,234 has two."""
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        return {} if math.isnan(cell) else dict.fromkeys(".,", float(cell))
    text = canonical(cell).replace("−", "-").removeprefix("'")
    return {
        mark: float(re.sub(rf"[^-+e\d{mark}]", "", text).replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(text)
    }


def same(cell: Any, label: Any) -> bool:
    """Whether the cell spells this label or number."""
    return canonical(cell) == canonical(label) or (
        readings(label).get(".", math.nan) in readings(cell).values()
    )


def yes_or_no(cell: Any) -> float | None:
    """1 for yes, true or 1; 0 for no, false or 0; otherwise None."""
    values = set(readings(cell).values())
    return values.pop() if values in ({0.0}, {1.0}) else _ANSWERS.get(canonical(cell))
