"""The one reader of tables: delimited text, xlsx, packages' files, data frames and mappings."""

import dataclasses
import functools
import itertools
import shlex
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from seqdesign_env.common.arrays import Array, Bools, Floats
from seqdesign_env.common.checks import unknown
from seqdesign_env.common.fields import MAX_VALUE
from seqdesign_env.tables import decoding
from seqdesign_env.tables.cells import (
    as_number,
    canonical,
    code_of,
    is_missing,
    readings,
    same,
    spellings,
    tidy,
    yes_or_no,
)
from seqdesign_env.tables.layout import choose_sheet, header_and_body
from seqdesign_env.tables.packages import read_package
from seqdesign_env.tables.workbooks import Uncomputed, read_sheets


class Reading(NamedTuple):
    """What the user has said about how a file is written. The reader detects whatever is None."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing: Mapping[str, Sequence[Any]] = {}  # Codes for a missing value, by column or under "*"


DETECT = Reading()


@dataclass(frozen=True)
class Table:
    """Columns of raw cells. Names and labels match whatever their spaces and letter case."""

    source: str
    columns: Sequence[tuple[str, Sequence[Any]]]
    rows: Sequence[int]  # Each subject's row number in the file, for messages
    decimal: str | None = "."  # The decimal mark if it is known
    likely_decimal: str | None = "."  # The mark to use when no cell shows it
    quotes: bool = False  # The file quotes its text, so that a bare NA is missing
    # If several rows of the file were merged into each subject's: by column, the row of each cell
    origins: Mapping[str, Sequence[int]] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def titles(self) -> list[str]:
        """The columns' names, as the table spells them."""
        return [title for title, _ in self.columns]

    @property
    def distinct_titles(self) -> list[str]:
        """The names that only one column has. The other columns cannot be read."""
        return [title for title, count in Counter(self.titles).items() if count == 1]

    def rows_of(self, name: str) -> Sequence[int]:
        """The row of the file in which each of a column's cells stands."""
        return self.origins.get(canonical(name), self.rows)

    def has(self, name: str) -> bool:
        """Whether there is a column of this name."""
        return canonical(name) in self._by_name

    @functools.cached_property
    def _by_name(self) -> dict[str, list[tuple[str, Sequence[Any]]]]:
        index: dict[str, list[tuple[str, Sequence[Any]]]] = {}
        for column in self.columns:
            for name in set(map(canonical, spellings(column[0]))):
                index.setdefault(name, []).append(column)
        return index

    def cells(self, name: str) -> Sequence[Any]:
        """The raw cells of a column."""
        alike = self._by_name.get(canonical(name), [])
        found = [cells for title, cells in alike if title == name] or [cells for _, cells in alike]
        if not found:
            raise ValueError(f"{self.source}: {unknown('column', name, self.titles)}")
        if len(found) > 1:
            raise ValueError(f"{self.source} has {len(found)} columns called {name!r}; rename one")
        if Uncomputed in set(map(type, found[0])):
            index, cell = next(x for x in enumerate(found[0]) if isinstance(x[1], Uncomputed))
            problem = (
                f"the formula in {cell.address} has no stored result; open the workbook in a "
                "spreadsheet program and save it, or type the value"
            )
            raise self.fault(name, index, problem)
        return found[0]

    def value_labels(self, name: str) -> dict[float, str]:
        """The label of each numeric code that occurs in a column, as in an SPSS or Stata file."""
        coded = [x for x in set(self.cells(name)) if as_number(x) is not x]
        return {cell.code: cell for cell in coded if not isinstance(cell.code, str)}

    def blanked(self, codes: Mapping[str, Sequence[Any]]) -> "Table":
        """The table with a blank for each of these codes, given by column or under "*".

        A cell that has a value label is matched by its code as well as by its label.
        """
        listed = [(canonical(name), code) for name, own in codes.items() for code in own]
        columns = []
        for title, cells in self.columns:
            keys = {"*", *map(canonical, spellings(title))}
            own = [code for key, code in listed if key in keys]
            gone = {x for x in set(cells) if any(_spells(x, code) for code in own)} if own else ()
            columns.append((title, [None if cell in gone else cell for cell in cells]))
        return dataclasses.replace(self, columns=columns)

    def with_column(self, name: str, cells: Sequence[Any]) -> "Table":
        """The table with these cells in place of that column's."""
        others = [column for column in self.columns if canonical(column[0]) != canonical(name)]
        return dataclasses.replace(self, columns=[(name, cells), *others])

    def only(self, kept: Bools) -> "Table":
        """The table without its other rows. Messages still give each row's number in the file."""

        def part(cells: Sequence[Any]) -> list[Any]:
            return list(itertools.compress(cells, kept))

        columns = [(title, part(cells)) for title, cells in self.columns]
        origins = {name: part(rows) for name, rows in self.origins.items()}
        return dataclasses.replace(self, columns=columns, rows=part(self.rows), origins=origins)

    def fault(self, name: str, index: int, message: str) -> ValueError:
        """An error about one cell."""
        row = self.rows_of(name)[index]
        return ValueError(f"{self.source}, row {row}, column {name!r}: {message}")

    def warn(self, name: str, index: int, message: str) -> None:
        """Give a warning about one cell."""
        decoding.warn_of_table(self.fault(name, index, message))

    def refuse(self, name: str, faulty: Bools, problem: str) -> None:
        """Raise an error about the first faulty cell of a column, if there is one."""
        if faulty.any():
            index = int(faulty.argmax())
            raise self.fault(name, index, f"{tidy(self.cells(name)[index])} {problem}")

    def numbers(self, name: str, missing: bool = False) -> Floats:
        """A column of numbers. A value label gives its code. Gaps are NaN if `missing` is set."""

        def convert(cell: Any) -> float:
            values = readings(as_number(cell))
            if not values:
                raise ValueError(
                    f"{tidy(cell)!r} is not a number; "
                    "put a number in its place or, to make it a missing value, give init --missing "
                    f"{shlex.quote(f'{name}={tidy(cell)}')}, or list it in table.missing"
                )
            value = self._settle(name, cell, values)
            if abs(value) > MAX_VALUE:
                raise ValueError(f"{tidy(cell)} passes the limit of ±{MAX_VALUE:g}; rescale it")
            return value

        return self._convert(name, convert, missing)

    def codes(self, name: str, levels: Sequence[Any], missing: bool = False) -> Floats:
        """Each cell's index among the levels. Gaps are NaN if `missing` is set.

        A cell matches a level by its text, else as a number, else as a way to say yes or no. A
        value label that matches in none of these ways may still match by its code.
        """
        by_text = {canonical(level): index for index, level in enumerate(levels)}
        numbers = [readings(level).get(".") for level in levels]
        uses = Counter(numbers)  # With the levels 01 and 1, the cell 001 is neither.
        by_value = {value: index for index, value in enumerate(numbers) if uses[value] == 1}
        by_answer = {yes_or_no(level): index for index, level in enumerate(levels)}
        first_codes: dict[int, Any] = {}  # By level, the code of the first cell that matched it

        def convert(cell: Any) -> float:
            for text in spellings(cell):
                if (index := by_text.get(canonical(text))) is not None:
                    if code_of(cell) not in (None, first_codes.setdefault(index, code_of(cell))):
                        decoding.warn_of_table(
                            f"{self.source}, column {name!r}: several codes have the label "
                            f"{levels[index]!r}, and are read as one; to keep them apart, list "
                            f"each with its code, as in {cell!r}"
                        )
                    return index
            if values := readings(cell):
                value = self._settle(name, cell, values)
                if value in by_value:
                    return by_value[value]
            if len(levels) == 2 and set(by_answer) == {0.0, 1.0} and yes_or_no(cell) is not None:
                return by_answer[yes_or_no(cell)]
            if as_number(cell) is not cell:
                for index, level in enumerate(levels):
                    if same(code_of(cell), level):
                        return index
            raise unknown("level", tidy(cell), levels)

        return self._convert(name, convert, missing)

    def _convert(self, name: str, convert: Callable[[Any], float], missing: bool) -> Floats:
        """Convert each distinct cell once. A failure is a gap, or an error that names the row."""
        cells = self.cells(name)
        known = dict[Any, float]()
        for index, cell in enumerate(cells):
            try:
                if cell not in known:
                    known[cell] = convert(cell)
            except (ValueError, TypeError) as error:
                if not is_missing(cell):
                    raise self.fault(name, index, str(error)) from None
                if not missing:
                    shown = tidy(cell) or ("NaN" if isinstance(cell, float) else "blank")
                    problem = f"the value is missing ({shown}); fill it in"
                    raise self.fault(name, index, problem) from None
                known[cell] = np.nan
        return np.array([known[cell] for cell in cells], np.float64)

    def _settle(self, name: str, cell: Any, values: Mapping[str, float]) -> float:
        """The value of a cell such as 1,234, under the decimal mark that the other cells use."""
        if len(values) == 2 and values["."] == values[","]:
            return values["."]
        marks = {self.decimal} if self.decimal else self._marks[canonical(name)]
        marks = marks or set().union(*self._marks.values())
        if not marks and "," not in tidy(cell) and self.likely_decimal:
            marks = {self.likely_decimal}
        fitting = [value for mark, value in values.items() if mark in marks]
        if len(fitting) == 1:
            return fitting[0]
        raise ValueError(
            f"cannot tell which decimal mark {tidy(cell)!r} uses; correct it, or set "
            'table.decimal to "." or ","'
        )

    @functools.cached_property
    def _marks(self) -> dict[str, set[str | None]]:
        """For each column, the decimal marks of the cells that can be read in only one way."""
        return {
            canonical(title): {
                min(values) for cell in set(cells) if len(values := readings(cell)) == 1
            }
            for title, cells in self.columns
        }


def _spells(cell: Any, code: Any) -> bool:
    """Whether the cell's text, one of its aliases or its stored code is this code."""
    return any(same(x, code) for x in (*spellings(cell), code_of(cell)) if x is not None)


def as_table(
    data: Any, source: str, reading: Reading = DETECT, wanted: Iterable[str] = ()
) -> Table:
    """A table from a path, a data frame or a mapping. `wanted` names help to find the header."""
    if isinstance(data, Table):
        return data
    if reading.missing:
        return as_table(data, source, reading._replace(missing={}), wanted).blanked(reading.missing)
    if isinstance(data, str | Path):
        return _read(Path(data), reading, {canonical(name) for name in wanted})
    if not hasattr(data, "items"):
        raise ValueError(f"{source} must be a table, or a mapping of column names to values")
    columns = []
    for key, values in data.items():
        name, cells = key if isinstance(key, str) else str(key), unmasked(values)
        if cells.ndim != 1:
            raise ValueError(f"{source}: {name!r} must be a list with one value for each subject")
        columns.append((name, list(cells)))
    lengths = {name: len(cells) for name, cells in columns}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"{source}: the columns must have equal lengths, not {lengths}")
    rows = range(1, max(lengths.values(), default=0) + 1)
    return Table(source, columns, rows, reading.decimal or ".")


def unmasked(values: Any) -> Array:
    """An array of objects, with None for each masked entry."""
    cells = np.array(_with_units(values), dtype=object)
    if np.ma.is_masked(values):
        cells[np.ma.getmaskarray(values)] = None
    elif isinstance(values, list | tuple) and cells.ndim == 1:
        cells[[value is np.ma.masked for value in values]] = None
    return cells


def _with_units(values: Any) -> Any:
    """The values, with a list in place of any array of durations or dates.

    NumPy would turn some of those into bare whole numbers, such as counts of nanoseconds.
    """
    if isinstance(values, list | tuple):
        return [x if np.isscalar(x) else _with_units(x) for x in values]
    array = np.asarray(values) if hasattr(values, "__array__") else np.empty(())
    if not array.ndim or array.dtype.kind not in "mM":
        return values
    if array.dtype.kind == "m":
        return _with_units(list(array))
    return (array if np.can_cast(array.dtype, "M8[us]") else array.astype("M8[us]")).tolist()


def _read(path: Path, reading: Reading, wanted: set[str]) -> Table:
    """The table in a file, whose format is told from its content and not from its name."""
    content = decoding.read_bytes(path)
    source = path.name
    typed = read_package(path, content, reading.encoding)
    if typed is not None:
        return as_table(typed, source, reading)
    delimiter, quotes = ",", False
    if content.startswith(b"PK\x03\x04"):
        grid = choose_sheet(read_sheets(content, source, reading.sheet), source, wanted)
    else:
        text = decoding.decode(content, source, reading.encoding)
        grid, delimiter = decoding.split_text(text, source, wanted)
        if grid and text.lstrip().startswith('"'):
            quotes = text[:20_000].count('"') >= 2 * len(grid[0][1])
    # In an unquoted CSV file, one cell too many is more likely a decimal comma than a row name.
    header, body = header_and_body(grid, source, wanted, quotes or delimiter != ",")
    columns = [(title, [cells[k] for _, cells in body]) for k, title in enumerate(header) if title]
    likely = None if delimiter == ";" else "."
    return Table(source, columns, [row for row, _ in body], reading.decimal, likely, quotes)
