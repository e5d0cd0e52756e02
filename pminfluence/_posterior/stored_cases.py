"""The cases as a posterior itself records them, when there is no model."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.checks import unknown
from pminfluence._core.errors import InputError
from pminfluence._core.notes import posterior_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.types import Array
from pminfluence._core.wording import quoted
from pminfluence._data.case_frames import frame_labels
from pminfluence._data.cases import case_labels
from pminfluence._data.frames import as_frame
from pminfluence._data.grouping import Grouping
from pminfluence._data.lookup import Lookup
from pminfluence._data.posterior_trees import SAMPLE_DIMS, axes_of, counterpart, flat, variables_in
from pminfluence._models.parts import cell_labels
from pminfluence._results.units import Units


def stored_terms(tree: xr.DataTree) -> dict[str, xr.DataArray]:
    """Stan's stay among the draws, unless the converter is told their name."""
    drawn = variables_in(tree, "posterior")
    among = {
        name: values for name, values in drawn.items() if name in ("log_lik", "log_likelihood")
    }
    return variables_in(tree, "log_likelihood") or among


def _case_dims(variable: xr.DataArray) -> tuple[Any, ...]:
    return tuple(dim for dim in variable.dims if dim not in SAMPLE_DIMS)


@dataclass(frozen=True, eq=False)
class StoredCases:
    tree: xr.DataTree
    variables: dict[str, xr.DataArray]
    index: pd.Index
    labels: pd.Index
    caveats: list[Note]
    table: pd.DataFrame | None
    """The user's `data=`, a row for each case."""

    @classmethod
    def of(cls, tree: xr.DataTree, var_name: Any, data: Any = None) -> "StoredCases":
        if not (stored := stored_terms(tree)):
            raise InputError(
                "The posterior has no log_likelihood group. Pass the model as well, and it is "
                "computed."
            )
        names = list(stored) if var_name is None else var_name
        variables = {}
        for name in names if isinstance(names, list | tuple) else [names]:
            if (key := name if name in stored else f"{name}_observed") not in stored:
                raise unknown("observed variable", name, stored)
            variables[key] = stored[key]
        if sum(flat(values).shape[1] for values in variables.values()) < 2:
            raise InputError(
                f"The log-likelihood of {quoted(variables)} is one term, as a series' or a "
                "process's is. Pass the model as well, and each case's term is computed."
            )
        found = [_labelled(tree, name, values) for name, values in variables.items()]
        table = None
        if data is not None:
            frame = as_frame(data)
            for i, ((name, index, notes), values) in enumerate(zip(found, variables.items())):
                response = counterpart(tree, "observed_data", *values)
                is_known = response is not None and response.size == len(index)
                labels = frame_labels(frame, index, response.values.ravel() if is_known else None)
                found[i] = name, labels, notes
            table = pd.concat([frame] * len(found))
        index = found[0][1]
        if len(found) > 1:
            pairs = [(name, label) for name, axis, _ in found for label in case_labels(axis)]
            index = pd.Index(pairs, dtype=object, tupleize_cols=False)
        caveats = [note for *_, axis_notes in found for note in axis_notes]
        return cls(tree, variables, index, case_labels(index), caveats, table)

    @property
    def n_chains(self) -> int:
        return next(iter(self.variables.values())).sizes["chain"]

    def terms(self) -> Array:
        pieces = [flat(values) for values in self.variables.values()]
        return pieces[0] if len(pieces) == 1 else np.hstack(pieces)

    def observed(self) -> Array | None:
        found = [counterpart(self.tree, "observed_data", *item) for item in self.variables.items()]
        if any(values is None for values in found) or sum(values.size for values in found) != len(
            self.labels
        ):
            return None
        return np.concatenate([values.values.ravel() for values in found])[:, None]

    def is_parameter(self, name: str, drawn: xr.DataArray) -> bool:
        # Samplers end their own variables so: a transformed s_log__, or Stan's lp__.
        if name.endswith("__"):
            return False
        for key, values in self.variables.items():
            is_missing = name in (whole := key.removesuffix("_observed"), f"{whole}_unobserved")
            is_by_case = (
                set(_case_dims(values)) & set(drawn.dims)
                or drawn.shape[2:] == values.shape[2:] != ()
            )
            if is_missing or is_by_case or drawn.shape[:2] != values.shape[:2]:
                return False
        return drawn.dtype.kind in "biuf"

    def units(self, by: Any) -> Units:
        first, count = next(iter(self.variables.values())), len(self.labels)
        dims = _case_dims(first) if len(self.variables) == 1 else ()
        known = variables_in(self.tree, "constant_data") | variables_in(self.tree, "observed_data")
        columns = {
            key: values.values.ravel()
            for key, values in known.items()
            if values.dims == dims != () and values.size == count
        }
        table = pd.DataFrame(columns, self.labels) if self.table is None else self.table
        units = Units(self.labels, np.ones(count, bool), table.set_axis(self.labels))
        if by is None:
            return units
        if isinstance(by, str) and by not in table and (shared := self._shared(by)):
            return units.grouped(shared)
        shape = tuple(first.sizes[dim] for dim in dims) or (count,)
        # A dimension that the sampler named has no labels of the user's.
        is_unnamed = len(dims) == 1 and re.search(r"_dim_\d+$|^__obs__$", str(dims[0]))
        is_foreign = isinstance(by, pd.Series) and not self.labels.isin(by.index).all()
        by_order = bool(is_unnamed and is_foreign)
        lookup = Lookup(units.table, self.index, np.arange(count), shape, by_order)
        return units.clustered(lookup.column(by, "by"))

    def _shared(self, dim: str) -> Grouping | None:
        """The cases of several variables by a dimension that they all have."""
        if len(self.variables) < 2 or any(
            dim not in values.dims for values in self.variables.values()
        ):
            return None
        first = next(iter(self.variables.values()))
        cells = [values.isel(chain=0, draw=0) for values in self.variables.values()]
        codes = [np.indices(cell.shape)[cell.dims.index(dim)].ravel() for cell in cells]
        return Grouping.of(first.get_index(dim), np.concatenate(codes))


def _labelled(tree: xr.DataTree, key: str, terms: xr.DataArray) -> tuple[str, pd.Index, list[Note]]:
    """PyMC splits a variable with missing values, and numbers the observed ones from 0 again."""
    index = cell_labels(axes_of(terms) or [pd.RangeIndex(1)])
    name, drawn = key.removesuffix("_observed"), variables_in(tree, "posterior")
    if name == key:
        return key, index, []
    whole, given = drawn.get(name), variables_in(tree, "observed_data").get(key)
    if whole is not None:
        values = flat(whole)
        is_observed = np.ptp(values, axis=0) == 0
        axes = axes_of(whole)
        if is_observed.sum() > len(index) and len(axes) > 1:
            # A case is a row of several values, and has a term unless only whole rows are missing.
            rows = cell_labels(axes[:-1])
            has_term = is_observed.reshape(len(rows), -1).any(axis=1) | (len(rows) == len(index))
            if has_term.sum() == len(index):
                left_out = posterior_notes.missing_responses(name, int(np.sum(~has_term)))
                return name, rows[has_term], [left_out] * (not has_term.all())
        if is_observed.sum() == len(index) and (
            given is None or np.allclose(values[0, is_observed], given.values.ravel())
        ):
            left_out = posterior_notes.missing_responses(name, int(np.sum(~is_observed)))
            return name, cell_labels(axes_of(whole))[is_observed], [left_out]
    return key, index, [posterior_notes.cases_among_the_observed(name)]
