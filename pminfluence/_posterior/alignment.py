"""A posterior as people have it (sliced, stacked, reordered), laid out as chain × draw again."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.compat import as_datatree
from pminfluence._core.errors import InputError
from pminfluence._data.posterior_trees import SAMPLE_DIMS

_BY_DRAW = ("posterior", "log_likelihood", "sample_stats", "log_prior", "posterior_predictive")


def aligned_draws(idata: Any) -> xr.DataTree:
    """Every group that has a value for each draw gets the posterior's draws, in their order."""
    if isinstance(idata, xr.Dataset):
        idata = xr.DataTree.from_dict({"posterior": idata})
    tree = as_datatree(idata)
    groups = {str(name): group.to_dataset() for name, group in tree.children.items()}
    drawn = {name: _with_chains(groups[name]) for name in _BY_DRAW if name in groups}
    drawn = {name: values for name, values in drawn.items() if set(SAMPLE_DIMS) <= set(values.dims)}
    drawn = {name: _drawn_variables(values) for name, values in drawn.items()}
    for dim in SAMPLE_DIMS if drawn else ():
        drawn = _along(dim, drawn)
    return xr.DataTree.from_dict(groups | drawn)


def _with_chains(group: xr.Dataset) -> xr.Dataset:
    for dim, index in group.indexes.items():
        is_stacked = isinstance(index, pd.MultiIndex) and set(index.names) == set(SAMPLE_DIMS)
        if is_stacked and dim in group.dims:
            return _unstacked(group, str(dim), index)
    if "draw" in group.dims and "chain" not in group.dims:
        return group.expand_dims("chain")
    return group


def _drawn_variables(group: xr.Dataset) -> xr.Dataset:
    constant = [name for name, values in group.items() if not set(SAMPLE_DIMS) <= set(values.dims)]
    return group.drop_vars(constant).transpose(*SAMPLE_DIMS, ...)


def _unstacked(group: xr.Dataset, dim: str, index: pd.MultiIndex) -> xr.Dataset:
    """A random subset, as `az.extract` takes, has no whole chains. It is read as one."""
    chains, draws = (index.get_level_values(name) for name in SAMPLE_DIMS)
    if index.is_unique and chains.nunique() * draws.nunique() == len(index):
        return group.unstack(dim).sortby(list(SAMPLE_DIMS))
    order = np.lexsort((draws, chains))
    plain = group.isel({dim: order}).drop_vars([dim, *SAMPLE_DIMS]).rename_dims({dim: "draw"})
    labels = [f"{chain}, {draw}" for chain, draw in zip(chains[order], draws[order])]
    return plain.assign_coords(draw=np.array(labels, dtype=object)).expand_dims("chain")


def _along(dim: str, groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Without labels, or with repeated ones, there is only the position to go by."""
    labels = {
        name: group.indexes[dim]
        for name, group in groups.items()
        if dim in group.indexes and group.indexes[dim].is_unique
    }
    if "posterior" not in labels:
        return groups
    wanted = labels["posterior"]
    if "log_likelihood" in labels:
        wanted = wanted[wanted.isin(labels["log_likelihood"])]
        if not len(wanted):
            raise InputError(
                f"The groups posterior and log_likelihood have no {dim} in common. Slice the whole "
                "posterior object, and not its groups one by one."
            )
    return {
        name: group.isel({dim: labels[name].get_indexer(wanted)})
        if name in labels and not wanted.equals(labels[name]) and wanted.isin(labels[name]).all()
        else group
        for name, group in groups.items()
    }
