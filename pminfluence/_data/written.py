"""What a file's cells said, where their values don't show it: 4.1 or 4.10, and NA or a blank.

Only a formula tells whether a column is a measurement or labels. So `read_table` gives numbers, and
keeps the spellings in the frame's `attrs`, as text that pandas can copy and store.
"""

import json
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.errors import InputError
from pminfluence._core.wording import quoted
from pminfluence._data import frames

KEY = "pminfluence_written"
_MOST_KEPT = 200_000
"""Cells of one column. With more, using it as labels takes `text=`."""


def merged_cells(values: pd.Series, cells: pd.Series) -> pd.Series:
    """Those whose value is also that of a cell written otherwise."""
    values, cells = values[values.notna()], cells[values.notna()]
    if cells.nunique() == values.nunique():
        return cells[:0]
    return cells[cells.groupby(pd.factorize(values)[0]).transform("nunique") > 1]


def rounded_cells(values: pd.Series, cells: pd.Series) -> pd.Series:
    """Whole numbers that are too long for the floats among which they stand."""
    long = cells[values.abs() >= frames.LONGEST_EXACT] if values.dtype == float else cells[:0]
    return long[long.str.isdecimal()]


def record(table: pd.DataFrame, name: str, merged: pd.Series, missing_words: list[str]) -> None:
    """`merged` has the table's row labels."""
    entry: dict[str, Any] = {"missing": missing_words} if missing_words else {}
    if len(merged):
        values = table.loc[merged.index, [name]].iloc[:, 0]
        entry["values"] = dict(zip(merged.tolist(), as_text(values).tolist()))
        is_kept = len(merged) <= _MOST_KEPT
        entry["cells"] = dict(zip(map(str, merged.index), merged.tolist())) if is_kept else {}
    if entry:
        table.attrs[KEY] = {**table.attrs.get(KEY, {}), name: json.dumps(entry)}


def _recorded(table: pd.DataFrame, name: object) -> dict[str, Any]:
    return json.loads(table.attrs.get(KEY, {}).get(name, "{}"))


def missing_words(table: pd.DataFrame, name: object) -> list[str]:
    return _recorded(table, name).get("missing", [])


def record_padding(table: pd.DataFrame, name: str, cells: pd.Series) -> None:
    """Of codes such as 01234, which are all of one length."""
    is_even = all(some.str.len().nunique() == 1 for some in (cells[:100], cells))
    if is_even and cells.str.fullmatch(r"0\d+").any():
        entry = _recorded(table, name) | {"width": len(cells.iloc[0])}
        table.attrs[KEY] = {**table.attrs.get(KEY, {}), name: json.dumps(entry)}


def padded_width(table: pd.DataFrame, name: object) -> int:
    return _recorded(table, name).get("width", 0)


def as_text(values: pd.Series) -> pd.Series:
    """A whole number has no decimal point, though a gap made it a float."""

    def text(value: Any) -> str:
        is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
        return str(int(value) if is_whole else value)

    codes, levels = pd.factorize(values)
    texts = np.array([*map(text, levels), np.nan], object)
    return pd.Series(texts[codes], values.index, object, values.name)


def as_labels(table: pd.DataFrame, name: object) -> pd.Series:
    """The column; as text, if cells that differ in the file have one value in it."""
    values = frames.column(table, name)
    record = _recorded(table, values.name)
    if "values" not in record or not frames.is_numeric(values):
        return values
    labels = as_text(values)
    is_merged = labels.isin(record["values"].values()).to_numpy()
    cells = [record["cells"].get(str(row)) for row in table.index[is_merged]]
    if [record["values"].get(cell) for cell in cells] != labels[is_merged].tolist():
        raise InputError(
            f"In its file the column {quoted([values.name])} has labels such as "
            f"{quoted(record['values'], 4)}, some of which are one number, and these rows can't be "
            f"traced back to them. Read it with read_table(text=[{values.name!r}])."
        )
    labels[is_merged] = cells
    return labels if cells else values
