"""Data frames of any make, and columns given by name or as arrays."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.checks import unknown
from pminfluence._core.errors import InputError
from pminfluence._core.notes import data_notes
from pminfluence._core.notes.note import warn
from pminfluence._core.types import Array
from pminfluence._core.wording import listing, named, quoted

LONGEST_EXACT = 2**53
"""From here on a float can't hold every whole number."""
_FEW_LEVELS = 12
"""As many as the months. A column with no more is plausibly a factor."""
_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame that later changes to `data` don't reach."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPIES_ON_WRITE)
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise InputError("data must be a table, not a path. Read it with pmi.read_table(path).")
    try:
        if hasattr(data, "collect"):
            data = data.collect()
        if isinstance(data, xr.Dataset):
            return data.to_dataframe()
        frame = data.to_pandas() if hasattr(data, "to_pandas") else pd.DataFrame(data, copy=True)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Cannot make a table of the {type(data).__name__} given as data ({error}). Pass a "
            "pandas or polars DataFrame, or a dict of columns of one length."
        ) from error
    return with_long_integers(frame, data)


def exact_integers(numbers: Iterable[int | None]) -> Any:
    """None is missing. They are floats only where that changes none of them."""
    numbers = list(numbers)
    present = [number for number in numbers if number is not None]
    largest, has_gaps = max(map(abs, present), default=0), len(present) < len(numbers)
    if largest >= 2**63:
        return np.array(numbers, object)
    if not has_gaps:
        return np.array(numbers, np.int64)
    return pd.array(numbers, "Int64") if largest >= LONGEST_EXACT else np.array(numbers, float)


def with_long_integers(frame: pd.DataFrame, source: Any) -> pd.DataFrame:
    """pandas makes floats of whole numbers with a gap, and long identifiers then merge. `source` is
    what the frame was made from.
    """
    for j, (name, values) in enumerate(frame.items()):
        if values.dtype != float or not (values.abs() >= LONGEST_EXACT).any():
            continue
        given: Any = []
        if isinstance(source, list):
            given = [row.get(name) if isinstance(row, Mapping) else np.nan for row in source]
        elif isinstance(source, Mapping) or hasattr(source, "schema"):
            given = source[name]
        given = given.to_pylist() if hasattr(given, "to_pylist") else given
        given = (
            [None if pd.isna(column) else column for column in given] if np.iterable(given) else []
        )
        is_whole = all(isinstance(column, Integral | None) for column in given)
        if is_whole and [column is None for column in given] == values.isna().tolist():
            frame.isetitem(j, exact_integers(column and int(column) for column in given))
    return frame


def loose(name: object) -> str:
    """A name without what people vary: letter case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def matching_columns(frame: pd.DataFrame, name: object) -> list[int]:
    for same in (str, loose):
        if found := [i for i, column in enumerate(frame.columns) if same(column) == same(name)]:
            return found
    return []


def column(frame: pd.DataFrame, name: object) -> pd.Series:
    found = matching_columns(frame, name)
    if not found:
        raise unknown("column", name, frame.columns)
    if len(found) > 1:
        raise InputError(
            f"{quoted([name])} could be any of the columns {quoted(frame.columns[found])}. "
            "Give each column a name of its own."
        )
    return frame.iloc[:, found[0]]


def per_row(frame: pd.DataFrame, given: Any, argument: str) -> pd.Series:
    """A column by name, or a value for each row. A labelled series is matched by its labels."""
    if isinstance(given, str):
        return column(frame, given)
    if isinstance(given, xr.DataArray) and given.dims == ("case",):
        given = given.to_series()
    if isinstance(given, pd.Series) and not given.index.equals(frame.index):
        labels = given.index.to_flat_index()
        found = labels.get_indexer(frame.index.to_flat_index()) if labels.is_unique else None
        if found is None or (found < 0).any():
            raise InputError(
                f"The labels of the series given as {argument}= are not the data's. Give it the "
                "data's index, or pass a plain array in the data's order."
            )
        if are_positions(frame.index) and not _is_column(frame, given.iloc[found]):
            note_two_readings(given, found, argument, by_index=True)
        given = given.iloc[found]
    values = given.array if isinstance(given, pd.Series) else given
    if isinstance(values, list) or hasattr(values, "null_count"):
        values = _with_its_integers(values)
    if not isinstance(values, pd.api.extensions.ExtensionArray):
        values = np.asarray(values)
    if values.ndim != 1 or len(values) != len(frame):
        raise InputError(
            f"{argument}= must be a column name or have one value for each of the "
            f"{len(frame):,} rows, but its shape is {values.shape}."
        )
    return pd.Series(values, index=frame.index, name=argument)


def _with_its_integers(values: Any) -> Any:
    """A list, or a polars or Arrow column."""
    plain = np.asarray(values)
    if plain.ndim != 1 or plain.dtype != float:
        return plain
    exact = with_long_integers(pd.DataFrame({0: plain}), {0: values})[0]
    return plain if exact.dtype == float else exact.array


def are_positions(index: pd.Index) -> bool:
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def _is_column(frame: pd.DataFrame, values: pd.Series) -> bool:
    found = matching_columns(frame, values.name)
    return bool(found) and values.array.equals(frame.iloc[:, found[0]].array)


def note_two_readings(given: pd.Series, order: Array, argument: str, by_index: bool) -> None:
    """Cases that have only positions can be matched to a series by its order or by its index."""
    if len(order) == len(given) and not given.iloc[order].array.equals(given.array):
        warn(data_notes.series_in_another_order(argument, by_index))


def is_numeric(values: pd.Series) -> bool:
    if values.dtype == object:
        kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
        return pd.api.types.infer_dtype(values) in kinds
    if isinstance(values.dtype, pd.CategoricalDtype):
        return False
    return values.dtype.kind in "biuf" or "decimal" in str(values.dtype)


def floats(values: pd.Series) -> Array:
    if values.dtype == np.float64:
        return values.to_numpy()
    if values.dtype == object:
        values = values.where(values.notna(), np.nan)
    return values.to_numpy(dtype=float, na_value=np.nan)


def numbers(values: pd.Series, role: str) -> Array:
    """The column as floats, or an error that names the rows that are not numbers."""
    if is_numeric(values):
        return floats(values)
    check_stray_words(values, role)
    sample = listing(values.dropna().unique()[:3])
    raise InputError(
        f"{role} must be numeric, but holds text, dates or categories ({sample}). "
        "Convert it to numbers, or choose another column."
        + " For a yes-or-no response, pass diagnose a Bambi model with family='bernoulli'."
        * (role.startswith("The response") and values.nunique() == 2)
    )


def check_stray_words(values: pd.Series, role: str) -> None:
    """Refuse a column of numbers with a few words in it, which would pass for a huge factor."""
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind in "mM":
        return
    codes, levels = pd.factorize(values)
    text = pd.Series(levels, dtype=object).astype(str).str.replace(",", ".")
    is_word = pd.to_numeric(text, errors="coerce").isna().to_numpy()
    stray = is_word[codes] & (codes >= 0)
    # Codes such as 1, 2, 3 and "4+" are a factor: each level is common, the odd one included.
    few_common_levels = len(levels) <= _FEW_LEVELS and stray.mean() > 0.05 and stray.sum() > 2
    if stray.any() and stray.sum() < (codes >= 0).sum() / 2 and not few_common_levels:
        raise InputError(
            f"{role} holds numbers, but {named('row', values.index[stray])} "
            f"{'has' if stray.sum() == 1 else 'have'} {quoted(levels[is_word], 5)}. Correct those "
            "values or leave them empty. If they are categories, write C(...) in the formula."
        )


def check_text_numbers(values: pd.Series, role: str) -> None:
    """Refuse measurements that are stored as text. A few whole numbers may well be codes."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return
    levels = pd.Series(values.unique(), dtype=object).astype(str)
    if (
        len(levels) > _FEW_LEVELS
        and pd.to_numeric(levels.str.replace(",", "."), errors="coerce").notna().all()
    ):
        raise InputError(
            f"{role} holds numbers stored as text ({quoted(levels, 3)}). Convert them, or read the "
            "file with pmi.read_table. If they are categories, write C(...) in the formula."
        )


def check_finite(values: Array, labels: pd.Index, role: str, remedy: str) -> None:
    if not np.isfinite(values).all():
        fault = "infinite" if np.isinf(values).any() else "not a number"
        rows = labels[np.isinf(values) if fault == "infinite" else np.isnan(values)]
        raise InputError(f"{role} is {fault} in {named('row', rows)}. {remedy}")
