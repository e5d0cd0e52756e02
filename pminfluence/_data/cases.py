"""Cases are known by the user's own row labels."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.errors import InputError
from pminfluence._core.notes import data_notes
from pminfluence._core.notes.note import warn
from pminfluence._core.types import Array
from pminfluence._core.wording import listing


def case_labels(index: pd.Index) -> pd.Index:
    """A flat index without repeats. The levels of a MultiIndex become tuples."""
    labels = index.to_flat_index()
    if isinstance(labels.dtype, pd.api.extensions.ExtensionDtype) and labels.dtype.kind != "M":
        values = labels.to_numpy()
        labels = pd.Index(values, dtype=values.dtype, tupleize_cols=False)
    if labels.has_duplicates or labels.hasnans:
        warn(data_notes.unusable_labels(labels[labels.duplicated()].unique()))
        labels = pd.RangeIndex(len(labels))
    return labels.rename("case")


def locate(labels: pd.Index, cases: Any) -> Array:
    """The positions of one label or several, in the order given and without repeats."""
    if isinstance(cases, xr.DataArray):
        cases = np.atleast_1d(cases.to_numpy())
    one = isinstance(cases, str) or not isinstance(cases, Iterable)
    if one or (isinstance(cases, tuple) and labels.dtype == object and cases in labels):
        cases = [cases]
    wanted = list(cases)
    if nested := [case for case in wanted if not pd.api.types.is_hashable(case)]:
        raise InputError(
            f"A label can't be a {type(nested[0]).__name__}, as {listing(nested[:1])} is. Give one "
            "flat list of labels, with a tuple for a label that has several parts."
        )
    if labels.dtype != bool and any(isinstance(case, bool | np.bool_) for case in wanted):
        raise InputError("Cases are given by label, not by a mask. Pass data.index[mask].")
    positions = labels.get_indexer(pd.Index(wanted, tupleize_cols=False))
    if (positions < 0).any():
        absent = [case for case, position in zip(wanted, positions) if position < 0]
        raise InputError(
            f"No case is labelled {listing(absent)}. Cases go by their row labels, which here "
            f"are {listing(labels, 4)}."
        )
    return pd.unique(positions)


def on_cases(values: Array, labels: pd.Index, name: str, **others: Any) -> xr.DataArray:
    """An array on dimension `case`, followed by any other dimensions with their labels."""
    coords = {"case": labels, **others}
    return xr.DataArray(values, dims=list(coords), coords=coords, name=name)
