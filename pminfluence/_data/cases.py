"""Cases are known by the user's own row labels. Here are those, their groups and their data."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import Array
from pminfluence._core.errors import InputError
from pminfluence._core.notes import Note, warn
from pminfluence._core.wording import Items, Noun, listing, quoted
from pminfluence._data import frames

# Cases are known by the user's own row labels.


def case_labels(index: pd.Index) -> pd.Index:
    """A flat index without repeats. The levels of a MultiIndex become tuples."""
    labels = index.to_flat_index()
    if isinstance(labels.dtype, pd.api.extensions.ExtensionDtype) and labels.dtype.kind != "M":
        values = labels.to_numpy()
        labels = pd.Index(values, dtype=values.dtype, tupleize_cols=False)
    if labels.has_duplicates or labels.hasnans:
        warn(_unusable_labels(labels[labels.duplicated()].unique()))
        labels = pd.RangeIndex(len(labels))
    return labels.rename("case")


def locate(labels: pd.Index, cases: Any, with_repeats: bool = False) -> Array:
    """The positions of one label or several, in the order given."""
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
    return positions if with_repeats else pd.unique(positions)


def on_cases(values: Array, labels: pd.Index, name: str, **others: Any) -> xr.DataArray:
    """An array on dimension `case`, followed by any other dimensions with their labels."""
    coords = {"case": labels, **others}
    return xr.DataArray(values, dims=list(coords), coords=coords, name=name)


def _unusable_labels(duplicates: Items) -> Note:
    fault = f"duplicates ({listing(duplicates, 4)})" if len(duplicates) else "a missing value"
    return Note(
        f"The labels have {fault}, so their positions stand for them, counted from 0. Give the "
        "data a unique index, or the model unique coords, to use your own labels."
    )


# The groups that a model itself puts its cases in.


@dataclass(frozen=True, eq=False)
class Grouping:
    labels: pd.Index
    members: Array
    """Cases × the most groups that a case is in, filled up with -1. A game is in two teams."""
    noun: Noun | None = None
    """What a group is called, if not by the grouping's name."""

    @classmethod
    def of(cls, labels: pd.Index, members: Array) -> Self:
        """With only the groups that have a case, in the order of their first cases."""
        labels = case_labels(labels) if labels.has_duplicates else labels
        members = members.reshape(len(members), -1)
        used = pd.unique(members[members >= 0])
        numbers = np.full(len(labels) + 1, -1)
        numbers[used] = np.arange(len(used))
        return cls(labels[used], numbers[members])

    @classmethod
    def by_column(cls, values: pd.Series) -> Self:
        codes, levels = pd.factorize(values)
        return cls(pd.Index(np.asarray(levels), tupleize_cols=False), codes[:, None])

    @property
    def is_partition(self) -> bool:
        return self.members.shape[1] == 1 and bool((self.members >= 0).all())

    def has_the_groups_of(self, other: "Grouping") -> bool:
        return np.array_equal(self.members, other.members)


# `data=`: the user's frame beside a model or a posterior, with a row for each case.

_AS_BUILT = "Pass the frame as it was when the model was built."
_SCALES: tuple[Callable[[Array], Array], ...] = (np.positive, np.log, np.log1p, np.sqrt)
"""On which people put a column into a model, perhaps centred or rescaled as well."""
_FEWEST_VALUES = 5
"""Two columns with fewer distinct values may well have the same ones by design."""


def frame_labels(
    frame: pd.DataFrame, known: pd.Index, response: Array | None, predictors: Iterable[Array]
) -> pd.Index:
    """The frame's index; or the labels that the cases have, if it only numbers its rows."""
    if len(frame) != len(known):
        raise InputError(
            f"data= has {len(frame):,} rows, and the response has {len(known):,} cases. Pass the "
            "rows that the model was built on, in their order."
        )
    arrays = [x for x in (response, *predictors) if x is not None and x.shape == known.shape]
    arrays = [x for x in arrays if x.dtype.kind in "biuf"]
    for array in arrays:
        _check_order(frame, array.astype(float), array is response)
    has_labels = not frames.are_positions(known)
    if has_labels and frames.are_positions(frame.index):
        return known
    if has_labels and not known.equals(frame.index) and known.isin(frame.index).all():
        raise InputError(
            f"data= has the cases' labels in another order than the model. {_AS_BUILT}"
        )
    is_shuffled = frame.index.dtype.kind in "iu" and not frame.index.is_monotonic_increasing
    if is_shuffled and not has_labels and not columns_behind(arrays, frame):
        raise InputError(
            "The index of data= is out of order, as after sorting, and none of its columns shows "
            "that its rows are in the model's order. Pass it with the response's column as well."
        )
    return frame.index


def _check_order(frame: pd.DataFrame, array: Array, is_response: bool) -> None:
    """Refuses a frame that has the array's values, but never in their order."""
    is_known = np.isfinite(array)
    steps = np.diff(np.unique(array[is_known]))
    is_telling = len(steps) >= _FEWEST_VALUES - 1 and np.ptp(steps) > 1e-4 * steps.max()
    alike = []
    for name, column in frame.items():
        if not frames.is_numeric(column):
            continue
        values = frames.floats(column)
        with np.errstate(all="ignore"):
            forms = [_standard(scale(values)) for scale in _SCALES] if is_telling else []
        pairs = [(form, _standard(array)) for form in forms] + [(values, array)] * is_response
        if any(_are_close(a[is_known], b[is_known]) for a, b in pairs):
            return
        alike += [name] * any(_are_close(np.sort(a), np.sort(b)) for a, b in pairs)
    if alike and not columns_behind([array], frame):
        raise InputError(
            f"data= has the model's values in {quoted(alike[:1])}, but in another order, so its "
            f"rows are not the cases. {_AS_BUILT}"
        )


def _standard(values: Array) -> Array:
    """Moved to start at 1 and end at 2."""
    return 1 + (values - np.fmin.reduce(values)) / (np.fmax.reduce(values) - np.fmin.reduce(values))


def _are_close(a: Array, b: Array) -> bool:
    # The model may hold single precision.
    return np.allclose(a, b, 1e-5, 0, equal_nan=True)


def columns_behind(arrays: Sequence[Array], table: pd.DataFrame) -> list[Any]:
    """For each array, the column that it was made of, if any: in its order, or as a level's mark.

    Of several that would do, it is the nearest, for a report shows these columns and no others.
    """
    numeric = [(name, values) for name, values in table.items() if values.dtype.kind in "iuf"]
    ranks = [(name, values, values.rank().to_numpy(float)) for name, values in numeric]
    others = [(name, values) for name, values in table.items() if values.dtype.kind not in "iuf"]
    levels = [(name, pd.factorize(values.astype(str))[0]) for name, values in others]
    behind = set()
    for array in (pd.Series(array, table.index, float) for array in arrays):
        order, closeness = array.rank().to_numpy(), {}
        for name, values, its_order in ranks if array.nunique() > 1 else ():
            if not any(_are_close(x, order) for x in (its_order, array.count() + 1 - its_order)):
                continue
            is_equal = _are_close(frames.floats(values), array.to_numpy())
            # An identifier rises with whatever the rows are sorted by.
            is_identifier = values.is_unique and not (values % 1).any()
            if is_equal or not (is_identifier and values.is_monotonic_increasing):
                closeness[name] = is_equal + abs(array.corr(values.astype(float)))
        if not closeness and array.nunique() == 2:
            mark = (array == array.max()).to_numpy()
            closeness = {
                n: 1 for n, codes in levels if ((codes == codes[mark.argmax()]) == mark).all()
            }
        behind.update(sorted(closeness, key=closeness.__getitem__, reverse=True)[:1])
    return [name for name in table if name in behind]
