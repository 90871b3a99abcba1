"""The files of statistical packages: Parquet, Stata, SAS and SPSS, with their value labels."""

import datetime
import io
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from seqdesign_env.tables.cells import (
    Labelled,
    canonical,
    is_duration,
    labels_a_gap,
    spellings,
    tidy,
)
from seqdesign_env.tables.decoding import MAX_ROWS, check_encoding, check_rows, warn_of_table

if TYPE_CHECKING:
    import pandas as pd

_SIGNATURES = {
    b"PAR1": "Parquet",
    b"<stata_dta>": "Stata",
    **{bytes([version, order, 1]): "Stata" for version in range(104, 116) for order in (1, 2)},
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"HEADER RECORD*******LIB": "SAS transport",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
}
_R_SIGNATURES = (b"RDX", b"RDA", b"X\n\0\0\0")
_COMPRESSED = (b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
_MAX_CELLS = 100_000_000

_Labels: TypeAlias = Mapping[str, Mapping[Any, str]]
"""For each column that has value labels, the label of each code."""


def read_package(path: Path, content: bytes, encoding: str | None) -> dict[str, list[Any]] | None:
    """The cells of each column, or None if the file is not a statistical package's.

    A format that is recognised but cannot be read, such as R's, is refused with advice.
    """
    _refuse_known(path, content)
    kind = next((name for mark, name in _SIGNATURES.items() if content.startswith(mark)), None)
    if kind is None:
        return None
    check_encoding(encoding)
    try:
        # The readers warn about their own types and versions, which the user need not see.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            frame, labels = _frame(kind, path, content, encoding)
    except ImportError:
        raise ValueError(
            f'{path.name} is a {kind} file, which needs pyreadstat: pip install "seqdesign[files]"'
        ) from None
    except Exception as error:  # Each reader has errors of its own.
        raise ValueError(f"cannot read {path.name} as {kind} ({error}); export it as CSV") from None
    check_rows(len(frame), path.name)
    # Stata before version 14 does not record its encoding, and pandas then assumes Latin-1.
    unicode = content.startswith(b"<stata_dta>") and b"<release>117" not in content[:40]
    latin = kind == "Stata" and (not unicode or UnicodeWarning in [x.category for x in caught])
    decoded = _Decoder(path.name, encoding, latin)
    columns = {}
    for name, column in frame.items():
        cells = list(map(decoded, _cells(column)))
        if own := labels.get(str(name)):
            cells = apply_labels(cells, {code: decoded(label) for code, label in own.items()})
        columns[decoded(str(name))] = cells
    return columns


def apply_labels(cells: Sequence[Any], labels: Mapping[Any, str]) -> list[Any]:
    """The cells, with a `Labelled` in place of each code that has a label.

    A label that would stand for two codes is followed by the code, as in "active (2)", so that
    the two stay apart. Several codes may all be "NA", though.
    """
    labels = {code: label for code, label in labels.items() if tidy(label)}
    bare = set(cells) - labels.keys()
    uses = Counter(map(canonical, [*labels.values(), *bare]))
    labelled = {}
    for code, label in labels.items():
        shared = uses[canonical(label)] > 1 and not labels_a_gap(label)
        text = f"{label} ({tidy(code)})" if shared else label
        labelled[code] = Labelled(text, code, spellings(label))
    return [labelled.get(cell, cell) for cell in cells]


class _Decoder:
    """Decodes the text that a reader left as bytes, or, if `latin` is set, read as Latin-1.

    The undecoded spelling stays as an alias, because stored scenario files may use it.
    """

    def __init__(self, source: str, encoding: str | None, latin: bool) -> None:
        self._source, self._encoding, self._latin = source, encoding or "utf-8", latin
        self._warned = False

    def __call__(self, cell: Any) -> Any:
        raw = cell
        if self._latin and isinstance(cell, str) and "\x7f" < max(cell, default="") <= "\xff":
            raw = cell.encode("latin-1")
        if not isinstance(raw, bytes):
            return cell
        try:
            text = raw.decode(self._encoding)
        except UnicodeDecodeError:
            text = raw.decode("cp1252", "replace")
            if not self._warned:
                warn_of_table(
                    f"{self._source}: its text is not {self._encoding}, so it is read as "
                    f"Windows-1252, which gives {text[:30]!r}. If that is wrong, name its encoding "
                    "in table.encoding or --encoding"
                )
            self._warned = True
        return Labelled(text, aliases=[str(cell)])


def _refuse_known(path: Path, content: bytes) -> None:
    """Refuse the binary formats that users often try, and say how to convert each."""
    suffix = path.suffix.casefold()
    packed = content.startswith(_COMPRESSED)
    if suffix in (".rds", ".rda", ".rdata") and (packed or content.startswith(_R_SIGNATURES)):
        opening = "x <- readRDS(file)" if suffix == ".rds" else "x <- get(load(file))"
        raise ValueError(
            f"{path.name} is an R data file ({suffix}); export it from R with "
            f'{opening}; write.csv(x, "trial.csv", row.names = FALSE)'
        )
    if packed:
        raise ValueError(f"{path.name} is compressed; unpack it, or if R saved it, use write.csv")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path.name} is an old or encrypted Excel file; save it as xlsx or CSV")


def _frame(
    kind: str, path: Path, content: bytes, encoding: str | None
) -> tuple["pd.DataFrame", _Labels]:
    """The values as the file stores them, and their labels apart."""
    import pandas as pd

    frame: pd.DataFrame
    if kind == "Parquet":
        import pyarrow.parquet

        size = pyarrow.parquet.read_metadata(io.BytesIO(content))
        if size.num_rows > MAX_ROWS or size.num_rows * size.num_columns > _MAX_CELLS:
            raise ValueError(f"it passes the limit of {MAX_ROWS:,} rows or {_MAX_CELLS:,} cells")
        frame = pd.read_parquet(io.BytesIO(content))
        named = [name for name in frame.index.names if name is not None and name not in frame]
        return frame.reset_index(named) if named else frame, {}
    if kind == "Stata":
        file: Any = pd.read_stata(io.BytesIO(content), convert_categoricals=False, iterator=True)
        with file:
            frame, sets = file.read(), file.value_labels()
        # pandas has no public way to ask which set of labels each column uses.
        used = zip(frame.columns, file._lbllist, strict=True)
        return frame, {name: sets[key] for name, key in used if key in sets}

    import pyreadstat

    readers: dict[str, Any] = {"SPSS": pyreadstat.read_sav, "SAS": pyreadstat.read_sas7bdat}
    reader = readers.get(kind, pyreadstat.read_xport)
    options = {"encoding": encoding, "row_limit": MAX_ROWS + 1}
    frame, about = reader(str(path), **options)
    # pyreadstat gives a duration as a time of day, which loses its sign and its whole days.
    if timed := [name for name in frame if any(map(is_duration, frame[name].dropna()[:1]))]:
        seconds = reader(str(path), **options, usecols=timed, disable_datetime_conversion=True)[0]
        for name in timed:
            pairs = zip(seconds[name], frame[name], strict=True)
            frame[name] = pd.Series([_duration(*pair) for pair in pairs], dtype=object)
    if kind == "SAS" and (catalogue := next(filter(Path.is_file, catalogues(path)), None)):
        formats = pyreadstat.read_sas7bcat(str(catalogue), encoding=encoding)[1].value_labels
        return frame, {name: formats.get(key, {}) for name, key in about.variable_to_label.items()}
    return frame, about.variable_value_labels


def catalogues(path: Path) -> tuple[Path, Path]:
    """The files that may hold a SAS table's value labels."""
    return path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")


def _duration(seconds: float, time_of_day: Any) -> Any:
    """The time of day if it is the whole duration, and otherwise the duration in full."""
    whole = not is_duration(time_of_day) or 0 <= seconds < 86400
    return time_of_day if whole else datetime.timedelta(seconds=seconds)


def _cells(column: "pd.Series[Any]") -> list[Any]:
    """A column as plain Python values, with None for a gap and text for a date."""
    stored = getattr(column.dtype, "numpy_dtype", column.dtype)
    if str(stored) in ("float32", "float16"):  # As it was typed: 0.1, not 0.10000000149.
        return [float(str(x)) for x in column.to_numpy(str(stored), na_value=float("nan"))]
    cells = column.astype(object).where(column.notna(), None).tolist()
    plain = (str, bytes, int, float, type(None))
    return [cell if isinstance(cell, plain) or is_duration(cell) else str(cell) for cell in cells]
