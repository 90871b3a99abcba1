"""Finds the table in a grid of cells: its sheet, its header, and which rows are subjects."""

import math
import re
from collections.abc import Mapping, Sequence
from statistics import multimode
from typing import Any

from seqdesign_env.tables.cells import canonical, is_missing, readings, tidy
from seqdesign_env.tables.decoding import Grid, warn_of_table

_TOTAL = re.compile(r"(grand |sub)?(totals?|totale|sum|summe|somme|gesamt|mean|average)\b.{0,12}")


def choose_sheet(sheets: Mapping[str, Grid], source: str, wanted: set[str]) -> Grid:
    """The sheet that has the most of the `wanted` column names. A tie is refused."""
    scores = {
        title: max(_matches(cells, wanted) for _, cells in grid[:50])
        for title, grid in sheets.items()
        if any(any(map(tidy, cells)) for _, cells in grid)
    }
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise ValueError(f"{source} has the sheets {best}; choose one with table.sheet or --sheet")
    return sheets[best[0]] if best else []


def header_and_body(
    grid: Grid, source: str, wanted: set[str], row_names: bool
) -> tuple[list[str], Grid]:
    """The columns' names, and each subject's row, padded with blanks to the header's length.

    With `row_names`, the header may be one cell short, as R's `write.table` leaves it.
    """
    grid = [(row, cells) for row, cells in grid if any(map(tidy, cells))]
    if not grid:
        raise ValueError(f"{source} is empty; it needs a header row and a row for each subject")
    top = _short_header(grid)
    if top is None:
        top = _header_index(grid, wanted)
    elif row_names:
        grid[top] = grid[top][0], ["", *grid[top][1]]
    header = [tidy(cell) for cell in grid[top][1]]
    body = grid[top + 1 :]
    for row, cells in body:
        if any(map(tidy, cells[len(header) :])):
            raise ValueError(
                f"{source}, row {row}: there are {len(cells)} cells under {len(header)} column "
                "names; name the column, or quote the cell that holds a separator"
            )
        cells += [""] * (len(header) - len(cells))
    units = len(body) > 2 and _holds_units(body[0][1], [cells for _, cells in body[1:200]])
    end = len(body) - _totals_at_end(body[units:])
    for what, left_out in (("units", body[:units]), ("totals", body[end:])):
        for row, _ in left_out:
            warn_of_table(f"{source}, row {row} holds {what}, not a subject, and is left out")
    return header, body[units:end]


def _short_header(grid: Grid) -> int | None:
    """The index of a header that is one cell short because the rows are named, or None."""
    widths = [max(k for k, x in enumerate(cells, 1) if tidy(x)) for _, cells in grid[:200]]
    usual = max(multimode(widths))
    top = widths.index(usual) - 1
    if top < 0 or widths[top] != usual - 1 or not tidy(grid[top][1][0]):
        return None
    header, *rows = (cells for _, cells in grid[top:])
    worded = not any(map(readings, header)) and any(map(readings, rows[0]))
    return top if worded and len({cells[0] for cells in rows}) == len(rows) else None


def _is_numeric(cells: Sequence[Any]) -> bool:
    given = [cell for cell in cells if not is_missing(cell)]
    return bool(given) and all(map(readings, given))


def _holds_units(first: Sequence[Any], others: Sequence[Sequence[Any]]) -> bool:
    """Whether the first row under the header gives the columns' units, and is no subject.

    Such a row has words above columns of numbers, or has only dashes. None of its cells could be
    a subject's value.
    """
    words, dashes = False, 0
    for cell, column in zip(first, zip(*others, strict=False), strict=False):
        text = canonical(cell)
        if is_missing(cell):
            dashes += text == "-"
            continue
        if _is_numeric(column):
            if re.fullmatch(r"[<>≤≥~+-]? ?[\d.,]+[^/^=]{0,2}", text):
                return False
            words = True
        elif text in map(canonical, column) or not re.search(r"[(\[/=]", text):
            return False
    return words or (dashes > 0 and all(map(is_missing, first)))


def _totals_at_end(body: Grid) -> int:
    """How many rows at the end hold totals.

    Such a row starts with a word like "Total". Since that could be a subject's label, the word
    must also stand in a column of numbers, or another of the row's cells must be its column's sum.
    """
    count = 0
    while count < len(body) - 2 and _total_label(body[-1 - count][1]) is not None:
        count += 1
    above = [cells for _, cells in body[: len(body) - count]]
    for _, last in body[len(body) - count :]:
        if not _is_numeric([cells[_total_label(last) or 0] for cells in above]) and not any(
            _sums_up(cell, [cells[k] for cells in above]) for k, cell in enumerate(last)
        ):
            return 0
    return count


def _total_label(cells: Sequence[Any]) -> int | None:
    """The index of the row's first filled cell, if that is a word like "Total"; or None."""
    first = next(k for k, cell in enumerate(cells) if tidy(cell))
    return first if _TOTAL.fullmatch(canonical(cells[first])) else None


def _sums_up(cell: Any, column: Sequence[Any]) -> bool:
    """Whether the cell is the sum of the column, up to rounding."""
    for mark, total in readings(cell).items():
        values = [readings(x).get(mark, 0.0) for x in column]
        largest = max(1, *map(abs, values))
        if abs(total) > largest and math.isclose(total, sum(values), rel_tol=1e-3):
            return True
    return False


def _matches(cells: Sequence[Any], wanted: set[str]) -> int:
    return len(wanted.intersection(map(canonical, cells)))


def _header_index(grid: Grid, wanted: set[str]) -> int:
    """The index of the header, below any title.

    It is the first row with the most of the `wanted` names. If no row has one, it is the first
    row that has as many filled cells as a typical row, allowing for one column with no name.
    """
    matches = [_matches(cells, wanted) for _, cells in grid[:50]]
    if max(matches):
        return matches.index(max(matches))
    filled = [sum(bool(tidy(cell)) for cell in cells) for _, cells in grid[:200]]
    typical = max(multimode(filled))
    unnamed = [
        count > 1 and (not tidy(cells[0]) or len(cells) == typical > 2)
        for count, (_, cells) in zip(filled, grid, strict=False)
    ]
    return next(k for k, count in enumerate(filled) if count + unnamed[k] >= typical)
