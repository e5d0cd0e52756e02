"""Files whose columns have types of their own: Parquet, Stata, SPSS, SAS and R."""

import importlib
import io
import re
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import Array
from pminfluence._core.errors import InputError
from pminfluence._core.wording import first_line, quoted
from pminfluence._data import frames
from pminfluence._data.frames import exact_integers
from pminfluence._tables.limits import check_r_texts, warn_of_cells
from pminfluence._tables.workbook import choose

# The labels that Stata, SPSS, SAS and haven give to a column's codes.


def with_value_labels(table: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    """Value labels make a factor only if every value has one: 99 "top-coded" is still a number."""
    for name, values in table.items():
        if values.dtype.kind == "O" and pd.api.types.infer_dtype(values) == "string":
            table[name] = values = values.where(values.str.strip() != "")
        column_labels, codes = (
            labels.get(name, {}),
            sorted(values.dropna().unique()) if name in labels else [],
        )
        if not codes or not all(code in column_labels for code in codes):
            continue
        counts = Counter(column_labels[code] for code in codes)
        texts = [
            column_labels[c]
            if counts[column_labels[c]] == 1
            else f"{column_labels[c]} ({c if isinstance(c, str) else f'{c:g}'})"
            for c in codes
        ]
        if repeated := [text for text, count in counts.items() if count > 1]:
            warn_of_cells(
                f"In {quoted([name])}, several codes have the same label",
                list(repeated),
                ". They were kept apart, each with its code in brackets.",
            )
        table[name] = pd.Categorical.from_codes(pd.Index(codes).get_indexer(values), texts)
    return table


# R's classes as R shows them. Each function takes an object's bare values and its attributes.

Attributes = Mapping[str, Any]
_NO_INTEGER64 = np.iinfo(np.int64).min


class _Labelled(NamedTuple):
    values: Any
    labels: dict[Any, str]


def _bare(values: Any) -> Any:
    """Without the names of a vector or a matrix."""
    return values.data if isinstance(values, xr.DataArray) else values


def _floats(values: Any) -> Array:
    return np.ma.filled(np.ma.asarray(_bare(values), float), np.nan)


def _integer64(values: Any, attributes: Attributes) -> Any:
    """bit64 keeps an integer's bits in a double."""
    numbers = np.ascontiguousarray(np.ma.getdata(_bare(values)), float).view(np.int64).tolist()
    return pd.Series(
        exact_integers(None if number == _NO_INTEGER64 else number for number in numbers)
    )


def _dates(days: Any, attributes: Attributes) -> Any:
    return pd.to_datetime(
        np.where(np.isinf(day_numbers := _floats(days)), np.nan, day_numbers), unit="D"
    ).array


def _times(seconds: Any, attributes: Attributes) -> Any:
    """On the clock of their zone; or with none, on this machine's."""
    times = pd.to_datetime(_floats(seconds), unit="s", utc=True)
    name = str(attributes.get("tzone", [""])[0])
    try:
        zoned = times.tz_convert(name or "tzlocal()")
    except KeyError:
        # R too shows UTC for a zone that it doesn't know.
        return times.array
    return (zoned.tz_localize(None) if name in ("", "UTC", "GMT") else zoned).array


def _broken_down_times(fields: Any, attributes: Attributes) -> Any:
    """As strptime makes them."""
    names = {"year": "year", "month": "mon", "day": "mday", "hour": "hour", "minute": "min"}
    parts = pd.DataFrame({code: _floats(fields[name]) for code, name in names.items()})
    parts = parts.assign(year=parts["year"] + 1900, month=parts["month"] + 1)
    return pd.to_datetime(parts.assign(second=_floats(fields["sec"])), errors="coerce").array


def _times_of_day(seconds: Any, attributes: Attributes) -> Any:
    return pd.to_timedelta(_floats(seconds), unit="s").array


def _factor(codes: Any, attributes: Attributes) -> pd.Categorical:
    levels = ["<NA>" if level is None else str(level) for level in attributes["levels"]]
    places = np.nan_to_num(_floats(codes)).astype(int) - 1
    return pd.Categorical.from_codes(places, levels, "ordered" in attributes["class"])


def _labelled(values: Any, attributes: Attributes) -> _Labelled:
    """haven's, with the values that SPSS declares missing."""
    column = pd.Series(_column(_bare(values)))
    is_missing = column.isin(np.asarray(attributes.get("na_values", [])).tolist())
    if (ends := attributes.get("na_range")) is not None:
        is_missing |= column.between(*np.asarray(ends)).fillna(False)
    # The names of text codes are lost in parsing, so those stay as they are.
    codes, labels = {}, attributes.get("labels")
    if isinstance(labels, xr.DataArray):
        codes = dict(zip(labels.values.tolist(), map(str, labels[labels.dims[0]].values)))
    return _Labelled(column.mask(is_missing).array, codes)


def _column(values: Any) -> Any:
    if isinstance(values, pd.Series):
        return values.array if values.dtype == "Int64" else values.to_numpy()
    if isinstance(values, list):
        return pd.Series(values, dtype=object).to_numpy()
    if not isinstance(values, np.ndarray) or values.dtype.kind in "fc":
        return values
    kind = {"i": "Int32", "b": "boolean"}.get(values.dtype.kind, "string")
    return pd.Series(values, dtype=kind).array


def _columns(name: str, values: Any) -> Iterator[tuple[str, Any]]:
    """A matrix or a frame within the frame gives a column for each of its own, as when printed."""
    if isinstance(values, pd.DataFrame):
        yield from (
            (f"{name}.{inner}", inner_values.array) for inner, inner_values in values.items()
        )
    elif getattr(values, "ndim", 1) == 2:
        is_named = isinstance(values, xr.DataArray) and values.dims[1] in values.coords
        inner = values[values.dims[1]].values if is_named else range(1, values.shape[1] + 1)
        for suffix, inner_column in zip(inner, _bare(values).T):
            yield name if values.shape[1] == 1 else f"{name}.{suffix}", _column(inner_column)
    else:
        yield name, _column(values.values if isinstance(values, _Labelled) else _bare(values))


def _data_frame(given: Any, attributes: Attributes) -> pd.DataFrame:
    named = given if isinstance(given, Mapping) else dict(enumerate(given))
    table = pd.DataFrame(
        dict(column for name in named for column in _columns(str(name), named[name]))
    )
    if (row_names := attributes["row.names"]).dtype.kind not in "iu":
        table.index = pd.Index(row_names)
    labels = {
        str(name): column.labels for name, column in named.items() if isinstance(column, _Labelled)
    }
    return table.assign(**with_value_labels(table[list(labels)], labels))


R_CLASSES: dict[str, Callable[[Any, Attributes], Any]] = {
    "data.frame": _data_frame,
    **dict.fromkeys(["factor", "ordered"], _factor),
    "haven_labelled": _labelled,
    "integer64": _integer64,
    "Date": _dates,
    "POSIXct": _times,
    "POSIXlt": _broken_down_times,
    "ITime": _times_of_day,
}


# Files whose columns have types of their own: Parquet, Stata, SPSS, SAS and R.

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
    marked = next((kind for kind, start in _SIGNATURES.items() if re.match(start, content)), None)
    suffix = Path(name).suffix.lower()[1:]
    return marked or (suffix if suffix in ("dta", "por", "rds") else None)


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
    check_r_texts(content, name)
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **R_CLASSES}
    with warnings.catch_warnings():
        # Of classes such as a tibble's, which are data frames all the same.
        warnings.filterwarnings("ignore", module="rdata")
        parsed = rdata.parser.parse_data(content, extension=f".{kind}")
        converted = rdata.conversion.convert(parsed, classes)
    objects = converted if isinstance(converted, dict) else {"": converted}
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
