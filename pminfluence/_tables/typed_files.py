"""Files whose columns have types of their own: Parquet, Stata, SPSS, SAS and R."""

import importlib
import io
import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from pminfluence._core.errors import InputError
from pminfluence._core.wording import first_line, quoted
from pminfluence._data import frames
from pminfluence._tables.r_classes import R_CLASSES
from pminfluence._tables.value_labels import with_value_labels
from pminfluence._tables.workbook import choose

_SIGNATURES = {
    "parquet": rb"PAR1",
    "dta": rb"<stata_dta>",
    "sav": rb"\$FL[23]@\(#\)",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "rds": rb"X\n\x00\x00\x00[\x02\x03]",
    "rda": rb"RD[XA][23]\r?\n",
}
_DURATION = re.compile(r"[DM]?TIME\d*(\.\d*)?$|HHMM|MMSS")


def format_of(content: bytes, name: str) -> str | None:
    found = next((kind for kind, start in _SIGNATURES.items() if re.match(start, content)), None)
    suffix = Path(name).suffix.lower()[1:]
    return found or (suffix if suffix in ("dta", "por", "rds") else None)


def typed_table(kind: str, content: bytes, name: str, sheet: str | int | None) -> pd.DataFrame:
    readers: dict[str, Callable[[], pd.DataFrame]] = {
        "parquet": lambda: _parquet(content),
        "dta": lambda: _stata(content),
        **dict.fromkeys(["rds", "rda"], lambda: _r(kind, content, name, sheet)),
    }
    try:
        table = readers.get(kind, lambda: _spss_or_sas(kind, content, name))()
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        # Each reader has errors of its own for a damaged file.
        raise InputError(
            f"{quoted([name])} is damaged ({first_line(error)}). Export it again."
        ) from error
    if any(level is not None and level not in table for level in table.index.names):
        table = table.reset_index()
    return table.rename(columns=lambda column: str(column).strip())


def _reader(module: str, name: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"To read {quoted([name])}, install {module}: pip install 'pminfluence[files]'."
        ) from None


def _parquet(content: bytes) -> pd.DataFrame:
    import pyarrow.parquet

    columns = pyarrow.parquet.read_table(io.BytesIO(content))
    return frames.with_long_integers(columns.to_pandas(), columns)


def _stata(content: bytes) -> pd.DataFrame:
    options = {"convert_categoricals": False, "preserve_dtypes": False}
    with pd.read_stata(io.BytesIO(content), iterator=True, **options) as reader:
        table, sets = reader.read(), reader.value_labels()
        # pandas has no public way to say which set of labels a column has.
        names = zip(table.columns, reader._lbllist)  # noqa: SLF001
    return with_value_labels(
        table, {column: sets[column_name] for column, column_name in names if column_name in sets}
    )


def _spss_or_sas(kind: str, content: bytes, name: str) -> pd.DataFrame:
    read = getattr(_reader("pyreadstat", name), f"read_{kind}")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / f"table.{kind}").write_bytes(content)
        table, about = read(str(path), dates_as_pandas_datetime=True)
        kinds = about.original_variable_types
        if durations := [name for name in table if _DURATION.match(str(kinds.get(name)))]:
            # As times of day they would start again after 24 hours.
            seconds = read(str(path), usecols=durations, disable_datetime_conversion=True)[0]
            for duration in durations:
                table[duration] = pd.to_timedelta(seconds[duration], unit="s")
    return with_value_labels(table, about.variable_value_labels)


def _r(kind: str, content: bytes, name: str, sheet: str | int | None) -> pd.DataFrame:
    rdata = _reader("rdata", name)
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **R_CLASSES}
    with warnings.catch_warnings():
        # Of classes such as a tibble's, which are data frames all the same.
        warnings.filterwarnings("ignore", module="rdata")
        parsed = rdata.parser.parse_data(content, extension=f".{kind}")
        found = rdata.conversion.convert(parsed, classes)
    objects = found if isinstance(found, dict) else {"": found}
    tables = {str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not tables:
        raise InputError(f"{quoted([name])} holds no data frame. Save one, by saveRDS or save.")
    if len(tables) > 1 and sheet is None:
        raise InputError(
            f"{quoted([name])} has the data frames {quoted(tables)}. Choose one with --sheet "
            "(sheet= in Python)."
        )
    title = next(iter(tables)) if sheet is None else choose(list(tables), sheet, "data frame")
    table = tables[title]
    return table if table.index.dtype.kind in "iu" else table.rename_axis("row_names")
