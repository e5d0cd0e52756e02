"""From points back to a posterior's variables, as the user knows them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors

from pminfluence._core.types import Array
from pminfluence._models import parts
from pminfluence._models.graph import ModelGraph


def derived_names(graph: ModelGraph) -> list[str]:
    """The further variables that a point determines."""
    model = graph.model
    random = {*model.free_RVs, *model.observed_RVs}
    return [
        variable.name
        for variable in (*model.deterministics, *graph.rvs)
        if variable.name not in graph.variables
        and random.intersection(ancestors([variable], blockers=random)) <= set(graph.rvs)
    ]


def posterior_at(
    graph: ModelGraph, points: Array, like: xr.Dataset, derived: Sequence[str] = ()
) -> xr.Dataset:
    """The free variables and those derived ones, with the chains and coordinates of `like`."""
    model, names = graph.model, (*graph.variables, *derived)

    def tensors() -> list[Any]:
        reported = [graph.reporting.forward(model, rv) for rv in graph.rvs]
        return model.replace_rvs_by_values([*reported, *(model[name] for name in derived)])

    found = graph.on_stack(names, lambda: ([], tensors()), range(len(names)), points)
    leading = {"chain": like.sizes["chain"], "draw": len(points) // like.sizes["chain"]}
    variables = {}
    for name, values in zip(names, found):
        if name in like.data_vars:
            given = like[name].transpose("chain", "draw", ...)
            dims = model.named_vars_to_dims.get(name) or ()
            if set(dims) == set(given.dims[2:]):
                given = given.transpose("chain", "draw", *dims)
            shaped = values.reshape(*leading.values(), *given.shape[2:]).astype(given.dtype)
            coords = {dim: given[dim] for dim in given.dims[2:] if dim in given.coords}
            variables[name] = xr.DataArray(shaped, coords, given.dims)
            continue
        shape = graph.variables.get(name) or graph.shape_of(model[name])
        axes = parts.axis_labels(model, name, shape)
        dims = [axis.name or f"{name}_dim_{i}" for i, axis in enumerate(axes)]
        labels = {dim: np.asarray(axis) for dim, axis in zip(dims, axes)}
        shaped = values.reshape(*leading.values(), *shape)
        variables[name] = xr.DataArray(shaped, labels, [*leading, *dims])
    return xr.Dataset(variables, {dim: np.arange(size) for dim, size in leading.items()})
