"""The variables of a posterior's groups, as matrices with a row for each draw."""

import math
import os
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import Array
from pminfluence._core.errors import InputError
from pminfluence._core.wording import first_line, printable, quoted

SAMPLE_DIMS = ("chain", "draw")


def is_posterior(candidate: object) -> bool:
    return isinstance(candidate, xr.DataTree) or (
        hasattr(candidate, "to_datatree")
        and hasattr(candidate, "groups")
        and callable(candidate.groups)
    )


def opened(path: str | os.PathLike[str], writer: str) -> xr.DataTree:
    try:
        Path(path).expanduser().stat()
        with xr.open_datatree(Path(path).expanduser(), engine="h5netcdf") as tree:
            # DataTree.load leaves arrays on disk in xarray 2025.10, which then reopens the file.
            for node in tree.subtree:
                for variable in node.variables.values():
                    variable.load()
            return tree
    except (OSError, ValueError, TypeError, LookupError, RuntimeError, AttributeError) as error:
        # HDF5's readers raise each of those for a damaged file.
        cause = (
            "There is no such file" if isinstance(error, FileNotFoundError) else first_line(error)
        )
        raise InputError(
            f"Cannot read {quoted([path])} as netCDF. {cause}. Give a file that {writer} wrote."
        ) from None


def variables_in(tree: xr.DataTree, group: str) -> dict[str, xr.DataArray]:
    if group not in tree.children:
        return {}
    return {str(name): values for name, values in tree[group].to_dataset().data_vars.items()}


def is_from_bambi(tree: xr.DataTree) -> bool:
    return "posterior" in tree and tree["posterior"].attrs.get("modeling_interface") == "bambi"


def stored_priors(tree: xr.DataTree) -> dict[str, xr.DataArray]:
    """Bambi's are taken at its reported intercept, which is not the one that has the prior."""
    return {} if is_from_bambi(tree) else variables_in(tree, "log_prior")


def flat(variable: xr.DataArray) -> Array:
    if not set(SAMPLE_DIMS) <= set(variable.dims):
        raise InputError(
            f"{quoted([variable.name])} needs the dimensions chain and draw. Pass the posterior as "
            "the sampler returned it, or a selection of its draws."
        )
    values = variable.transpose(*SAMPLE_DIMS, ...).values
    return values.reshape(values.shape[0] * values.shape[1], math.prod(values.shape[2:]))


def axes_of(variable: xr.DataArray) -> list[pd.Index]:
    return [variable.get_index(dim) for dim in variable.dims if dim not in SAMPLE_DIMS]


def cell_names(name: Any, variable: xr.DataArray) -> list[str]:
    return element_names(name, axes_of(variable))


def element_names(name: Any, axes: list[pd.Index]) -> list[str]:
    """Along an axis whose labels repeat, the elements go by their positions."""
    cells = product(*(axis if axis.is_unique else range(len(axis)) for axis in axes))
    return [f"{name}[{', '.join(map(printable, cell))}]" if cell else str(name) for cell in cells]


def counterpart(tree: xr.DataTree, group: str, name: str, terms: xr.DataArray) -> Any:
    """A group's variable for those log-likelihoods. Stan's have other names than their data."""
    variables = variables_in(tree, group)
    if name in variables or len(variables_in(tree, "log_likelihood")) > 1:
        return variables.get(name)
    sizes = [len(axis) for axis in axes_of(terms)]
    alike = [x for x in variables.values() if [len(axis) for axis in axes_of(x)] == sizes]
    return alike[0] if len(alike) == 1 else None


def typical_draw(tree: xr.DataTree, names: list[str], dims: Any) -> dict[str, Array] | None:
    """Those variables at the draw nearest to their medians, with their axes as in `dims`."""
    drawn = variables_in(tree, "posterior")
    if not (chosen := {name: drawn[name] for name in names if name in drawn}):
        return None
    for name, variable in chosen.items():
        if set(wanted := dims.get(name) or ()) == set(variable.dims) - set(SAMPLE_DIMS):
            chosen[name] = variable.transpose(*SAMPLE_DIMS, *wanted)
    values = np.hstack([flat(variable)[:, :100] for variable in chosen.values()], dtype=float)
    gaps = np.abs(values - np.median(values, axis=0)) / (values.std(axis=0) + 1e-300)
    best = int(np.nan_to_num(gaps).sum(axis=1).argmin())
    return {
        name: flat(values)[best].reshape([len(axis) for axis in axes_of(values)])
        for name, values in chosen.items()
    }
