"""From the bytes of a user's file to text or rows of cells, however the file was saved."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeAlias

from seqdesign_env.common.warn import SeqdesignWarning, warn
from seqdesign_env.tables.cells import canonical

MAX_BYTES = 200_000_000
MAX_ROWS = 1_000_000

Grid: TypeAlias = list[tuple[int, list[Any]]]
"""Rows of cells, each with its row number in the file."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


class TableWarning(SeqdesignWarning):
    """A warning about what a table holds. It is given once, when the table is first read."""


def warn_of_table(message: object) -> None:
    """Give a `TableWarning`."""
    warn(str(message), TableWarning)


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    """The file's content. A file of more than `limit` bytes is refused without being read."""
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            content = b"" if size > limit else file.read(limit + 1)  # A pipe's size is 0.
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; check the path") from None
    if max(size, len(content)) > limit:
        raise ValueError(f"{path} passes the limit of {limit // 10**6} MB; use a part of it")
    return content


def check_encoding(name: str | None) -> None:
    """Refuse the name of an encoding that Python does not know."""
    try:
        b" ".decode(name or "utf-8", "ignore")
    except LookupError:
        raise ValueError(f"unknown encoding {name!r}; use a name such as 'cp1250'") from None


def decode(content: bytes, source: str, encoding: str | None = None) -> str:
    """A file's text.

    A byte-order mark decides the encoding, and without one `encoding` does. With neither, the
    text is UTF-16 if it has many zero bytes, and otherwise UTF-8. If that fails and the text looks
    Western, it is read as Windows-1252, with a warning.
    """
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:200]
    if marked is None and encoding is None and head.count(0) > len(head) / 10:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    name = marked or encoding or "utf-8"
    check_encoding(name)
    try:
        return content.decode(name).lstrip("\ufeff").rstrip("\x1a\0")
    except UnicodeDecodeError as error:
        text = content.decode("cp1252", "replace")
        before = content[: error.start]
    lines = (before + b"?").splitlines()
    cell = re.split(r"[,;\t\r\n]", text[len(before) :])[0][:30]
    *earlier, start = re.split(rb"[,;\t]", lines[-1][:-1])
    place = f"{source}, row {len(lines)}, column {len(earlier) + 1}"
    fix = "save it as UTF-8 (or, for a table, name its encoding in table.encoding or --encoding)"
    # Western text has no long runs of accented letters, and UTF-8 with a stray byte is not 1252.
    foreign = re.search(r"\ufffd|[^\x00-\x7f]{4}|[ÂÃ][^\x00-\x7f]", text)
    if marked or encoding or foreign:
        raise ValueError(f"{place}: the text is not valid {name}; {fix}")
    shown = start.decode("cp1252", "replace")[-30:] + cell
    warn(
        f"{place}: not UTF-8, so the file is read as Windows-1252, which gives {shown!r}. "
        f"If that is wrong, {fix}"
    )
    return text


def split_text(text: str, source: str, wanted: Collection[str] = ()) -> tuple[Grid, str]:
    """The cells of delimited text, and the delimiter.

    A quoted "NA" gets an invisible mark, so that it can be told from R's missing value.
    """
    text = text.replace('"NA"', '"NA\u200b"')
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    delimiter = declared[1] if declared else max("\t;,|", key=lambda mark: _regularity(text, mark))
    if not declared and _is_spaced(text, wanted):
        text, delimiter = re.sub(r"(?m)^ +| +(?=\r|$)", "", text), " "
    reader = _reader(text, delimiter)
    grid: Grid = []
    try:
        start = 1
        for cells in reader:
            runs_on = reader.line_num > start
            if runs_on and max(cell.count(delimiter) for cell in cells) > len(cells):
                raise csv.Error("a quoted cell runs on over the following rows")
            grid.append((len(grid) + 1, cells))
            start = reader.line_num + 1
            check_rows(len(grid), source)
    except csv.Error as error:
        raise ValueError(f"{source}, row {len(grid) + 1}: {error}; check its quotes") from None
    return grid[1:] if declared else grid, delimiter


def _is_spaced(text: str, wanted: Collection[str]) -> bool:
    """Whether the cells are separated by spaces alone.

    They are if the text has no other delimiter, and spaces cut most rows into as many cells as the
    header has names. A row may have one cell more, for the row names that R writes.
    """
    lines = [line.strip() for line in text[:100_000].splitlines()[:100] if line.strip()]
    if len(lines) < 2 or canonical(lines[0].strip('"')) in wanted:
        return False
    try:
        header, *rows = _reader("\n".join(lines[: max(2, len(lines) - 1)]), " ")
    except csv.Error:
        return False
    bare = re.sub(r'"[^"]*"', "", "\n".join(lines))
    if len(header) < 2 or re.search(r"\A.*,|[\t;|]|, ", bare):
        return False
    return sum(len(row) - len(header) in (0, 1) for row in rows) > 0.8 * len(rows)


def _reader(text: str, delimiter: str) -> Any:
    stream = io.StringIO(text, newline="")
    return csv.reader(stream, delimiter=delimiter, skipinitialspace=True)


def _regularity(text: str, delimiter: str) -> int:
    """How many of the first rows this delimiter cuts into the same number of cells."""
    try:
        rows = list(itertools.islice(_reader(text[:100_000], delimiter), 100))
    except csv.Error:
        return 0
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)


def check_rows(count: int, source: str) -> None:
    """Refuse a table that has too many rows."""
    if count > MAX_ROWS:
        raise ValueError(f"{source} passes the limit of {MAX_ROWS:,} rows; use a part of it")
