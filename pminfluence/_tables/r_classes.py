"""R's classes as R shows them. Each function takes an object's bare values and its attributes."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.types import Array
from pminfluence._data.frames import exact_integers
from pminfluence._tables.value_labels import with_value_labels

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
