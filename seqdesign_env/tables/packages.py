"""The files of statistical packages: Parquet, Stata, SAS and SPSS, with their value labels."""

import io
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seqdesign_env.tables.decoding import MAX_ROWS, check_rows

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


def read_package(path: Path, content: bytes, encoding: str | None) -> dict[str, list[Any]] | None:
    """The columns, or None if no package wrote this file. One that cannot be read is named."""
    _refuse_known(path, content)
    kind = next((name for mark, name in _SIGNATURES.items() if content.startswith(mark)), None)
    if kind is None:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The readers' own, about their types and versions.
            frame = _frame(kind, path, content, encoding)
    except ImportError:
        raise ValueError(
            f'{path.name} is a {kind} file, which needs pyreadstat: pip install "seqdesign[files]"'
        ) from None
    except Exception as error:  # Each reader has errors of its own.
        raise ValueError(f"cannot read {path.name} as {kind} ({error}); export it as CSV") from None
    check_rows(len(frame), path.name)
    return {str(name): _cells(column) for name, column in frame.items()}


def _refuse_known(path: Path, content: bytes) -> None:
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


def _frame(kind: str, path: Path, content: bytes, encoding: str | None) -> "pd.DataFrame":
    import pandas as pd

    frame: pd.DataFrame
    if kind == "Parquet":
        import pyarrow.parquet

        size = pyarrow.parquet.read_metadata(io.BytesIO(content))
        if size.num_rows > MAX_ROWS or size.num_rows * size.num_columns > _MAX_CELLS:
            raise ValueError(f"it passes the limit of {MAX_ROWS:,} rows or {_MAX_CELLS:,} cells")
        frame = pd.read_parquet(io.BytesIO(content))
        named = [name for name in frame.index.names if name is not None]
        return frame.reset_index(named) if named else frame
    if kind == "Stata":
        return pd.read_stata(io.BytesIO(content), order_categoricals=False)

    import pyreadstat

    options: dict[str, Any] = {"encoding": encoding, "row_limit": MAX_ROWS + 1}
    if kind == "SPSS":
        reader: Any = pyreadstat.read_sav
        options["apply_value_formats"] = True
    elif kind == "SAS":
        reader = pyreadstat.read_sas7bdat
        catalogues = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
        options["catalog_file"] = next((str(x) for x in catalogues if x.is_file()), None)
    else:
        reader = pyreadstat.read_xport
    return pd.DataFrame(reader(str(path), **options)[0])


def _cells(column: "pd.Series[Any]") -> list[Any]:
    if str(column.dtype).casefold() == "float32":  # As it was typed: 0.1, not 0.10000000149.
        return [float(str(x)) for x in column.to_numpy("float32", na_value=float("nan"))]
    cells = column.astype(object).where(column.notna(), None).tolist()
    plain = (str, int, float, type(None))
    return [cell if isinstance(cell, plain) else str(cell) for cell in cells]
