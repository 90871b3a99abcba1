"""The days between two columns of dates, which is how many trials record a survival time."""

import contextlib
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from seqdesign_env.common.arrays import Floats
from seqdesign_env.tables.cells import is_missing, readings, tidy
from seqdesign_env.tables.table import Table

_LAYOUTS = "%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y"
_NAMED_MONTHS = "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y"
SERIALS = 20_000, 60_000
"""A spreadsheet's numbers for the days from 1954 to 2064, which show if a date loses its format."""
_FIX = "write the dates as in 2024-01-31"


def holds_dates(cells: Sequence[Any]) -> bool:
    """Whether the first value that is not missing is a date. A plain number never counts as one."""
    first = next((tidy(cell) for cell in cells if not is_missing(cell)), "")
    return not readings(first) and any(_instant(first, layout) for layout in _LAYOUTS)


def days_between(table: Table, start: str, end: str) -> Floats:
    """For each row, the days from the date in `start` to the date in `end`; NaN if one is missing.

    Both columns must order the day, month and year in the same way. If they could be read in two
    ways, as 01/02/2024 can, they are refused.
    """
    columns = {name: list(map(tidy, table.cells(name))) for name in (start, end)}
    texts = {text for cells in columns.values() for text in cells if not is_missing(text)}
    days = [{text: _instant(text, layout) for text in texts} for layout in _LAYOUTS]
    counts = [sum(map(bool, found.values())) for found in days]
    best, *rivals = (x for x, count in zip(days, counts, strict=True) if count == max(counts))
    for name, cells in columns.items():
        unread = np.array([text in texts and not best[text] for text in cells])
        table.refuse(name, unread, f"is not a date like the others; {_FIX}")
        open_ = np.array([any(x.get(text) != best.get(text) for x in rivals) for text in cells])
        table.refuse(name, open_, f"could have the day or the month first; {_FIX}")
    first, last = (np.array([best.get(x, np.nan) for x in columns[name]]) for name in (start, end))
    table.refuse(end, last < first, f"is earlier than the date in {start!r}; correct it")
    elapsed: Floats = np.round((last - first) / 86400, 9)
    return elapsed


def _instant(text: str, layout: str) -> float | None:
    """The date in seconds since the year 1, or None if it cannot be read.

    It may be in ISO 8601, a spreadsheet's number for a day, a date with its month in words, or in
    this `strptime` layout.
    """
    if SERIALS[0] < (serial := readings(text).get(".", 0.0)) < SERIALS[1]:
        return _seconds(datetime(1899, 12, 30)) + 86400 * serial
    with contextlib.suppress(ValueError):
        return _seconds(datetime.fromisoformat(text))
    parts = re.findall(r"\d+|[^\W\d]+", text)
    if ":" in text and len(parts) < 5:  # A duration, such as 01:05:20
        return None
    clock = " %H %M %S"[: 3 * (len(parts) - 3)] if ":" in text else ""
    for day in _NAMED_MONTHS if any(map(str.isalpha, parts[:2])) else [layout]:
        with contextlib.suppress(ValueError):
            return _seconds(datetime.strptime(" ".join(parts), day + clock))
    return None


def _seconds(moment: datetime) -> float:
    zoned = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return (zoned - datetime.min.replace(tzinfo=UTC)).total_seconds()
