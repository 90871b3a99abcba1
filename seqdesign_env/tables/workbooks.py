"""The cells of an xlsx workbook."""

import io
import itertools
import re
import warnings
import zipfile
from typing import Any, NamedTuple

from seqdesign_env.common.checks import unknown
from seqdesign_env.tables.decoding import MAX_BYTES, MAX_ROWS, Grid, check_rows


class Uncomputed(NamedTuple):
    """A cell whose formula has no stored result."""

    address: str


def read_sheets(content: bytes, source: str, sheet: str | None) -> dict[str, Grid]:
    """The cells of a workbook's named sheet, or of all its visible sheets."""
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(item.file_size for item in archive.infolist()) > 5 * MAX_BYTES:
            raise zipfile.BadZipFile("it unpacks to more than the limit of 1 GB")
        parts = [archive.read(name) for name in archive.namelist() if name.endswith(".xml")]
        has_formulas = any(re.search(rb"<(\w+:)?f[ >/]", part) for part in parts)
        # A program that cannot calculate stores 0, and asks Excel to calculate on opening.
        zeros = any(b'fullCalcOnLoad="1"' in part for part in parts)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            book, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)
                for results in (True, False)
            )
            grids = {
                page.title: _grid(page, formulas[page.title] if has_formulas else None, zeros)
                for page in book.worksheets
                if page.title == sheet or (sheet is None and page.sheet_state == "visible")
            }
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise ValueError(f"cannot read {source} as xlsx ({error}); save it as CSV") from None
    if sheet is not None and not grids:
        raise ValueError(f"{source}: {unknown('sheet', sheet, book.sheetnames)}")
    for grid in grids.values():
        check_rows(len(grid), source)
    return grids


def _grid(results: Any, formulas: Any, zeros: bool) -> Grid:
    """One sheet's cells, with an `Uncomputed` for each formula that has no stored result.

    Args:
        results: The sheet, opened to give the formulas' results.
        formulas: The same sheet, opened to give the formulas; None if the workbook has none.
        zeros: Whether a result of 0 means that the formula was never calculated.
    """

    def rows(page: Any, values_only: bool) -> Any:
        page.reset_dimensions()
        return itertools.islice(page.iter_rows(values_only=values_only), MAX_ROWS + 1)

    def value(result: Any, formula: Any) -> Any:
        lacking = result.data_type == "n" and (result.value is None or (zeros and not result.value))
        return (
            Uncomputed(formula.coordinate) if lacking and formula.data_type == "f" else result.value
        )

    if formulas is None:
        return [(k, list(row)) for k, row in enumerate(rows(results, True), 1)]
    pairs = zip(rows(results, False), rows(formulas, False), strict=True)
    return [(k, list(map(value, *pair))) for k, pair in enumerate(pairs, 1)]
