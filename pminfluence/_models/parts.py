"""Reading a user's PyMC model: its cases and its parameters, with their names."""

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.data import MinibatchIndexRV, MinibatchOp
from pymc.distributions.distribution import PartialObservedRV
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pminfluence._core.errors import InputError
from pminfluence._core.types import Array, Tensor
from pminfluence._core.wording import printable
from pminfluence._graphs.op_types import is_made_by


@dataclass(frozen=True, eq=False)
class Reporting:
    """Where the parameters that a user sees are not the model's free variables, as in Bambi."""

    centres: dict[str, dict[str, Array]] = field(default_factory=dict)
    """For an intercept of centred predictors, each term's column means."""
    offsets: tuple[str, ...] = ()
    """Effects that are a scale times the free variable `<effect>_offset`."""

    def shift(self, intercept: str, values: Any) -> Tensor:
        return sum(
            pt.tensordot(means, values[term], axes=means.ndim)
            for term, means in self.centres[intercept].items()
        )

    def name(self, rv: Tensor) -> str:
        effect = rv.name.removesuffix("_offset")
        return effect if effect in self.offsets else rv.name

    def forward(self, model: Any, rv: Tensor) -> Tensor:
        return rv - self.shift(rv.name, model) if rv.name in self.centres else model[self.name(rv)]

    def backward(self, model: Any, rv: Tensor, reported: Tensor) -> Tensor:
        if rv.name in self.centres:
            return reported + self.shift(rv.name, model)
        if self.name(rv) == rv.name:
            return reported
        return reported / graph_replace(model[self.name(rv)], {rv: pt.ones_like(reported)})


def check_whole_data(model: Any) -> None:
    graph = ancestors([*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()])
    if any(is_made_by(x, (MinibatchOp, MinibatchIndexRV, MinibatchRandomVariable)) for x in graph):
        raise InputError(
            "The model sees its data in random minibatches, or scales them by total_size, so its "
            "terms are not the cases'. Build it on the whole data."
        )


def draw_with_gaps(rv: Tensor) -> Tensor | None:
    """The whole of a jointly distributed observed variable, of which some values are missing."""
    if not isinstance(getattr(rv.owner, "op", None), PartialObservedRV):
        return None
    whole = rv.owner.inputs[0]
    # A copy, of which the model has no part.
    return (
        whole.owner.clone().outputs[whole.index] if whole.ndim == whole.owner.op.ndim_supp else None
    )


def has_partial_rows(rv: Tensor) -> bool:
    """Whether it is a multivariate response, some of whose rows lack some of their values."""
    if not isinstance(getattr(rv.owner, "op", None), PartialObservedRV):
        return False
    whole = rv.owner.inputs[0]
    return bool(0 < whole.owner.op.ndim_supp < whole.ndim)


def free_variables(model: Any) -> list[Tensor]:
    """Less the stand-ins for missing responses, which integrate out if nothing depends on them."""
    others = [*model.observed_RVs, *model.potentials]
    others += [rv for rv in model.free_RVs if not rv.name.endswith("_unobserved")]
    needed = set(ancestors(others))
    if len(model.observed_RVs) == 1 and draw_with_gaps(only := model.observed_RVs[0]) is not None:
        return [rv for rv in model.free_RVs if rv.owner is not only.owner]
    separable = [
        rv for rv in model.free_RVs if not any(o.owner is rv.owner for o in model.observed_RVs)
    ]
    return [rv for rv in model.free_RVs if rv in needed or rv not in separable]


def is_bounded(model: Any, rv: Tensor) -> bool:
    """Whether its transform is nonlinear, like a scale's logarithm."""
    transform = model.rvs_to_transforms.get(rv)
    return transform is not None and transform.name not in ("centred", "zerosum")


def whole_variable(model: Any, rv: Tensor) -> tuple[str, Array | None]:
    """The name that the user gave; and if missing values split it, a mask of what was observed."""
    name = rv.name.removesuffix("_observed")
    if f"{name}_unobserved" not in model.named_vars or name == rv.name:
        return rv.name, None
    joined = model[name].owner
    while len(joined.inputs) == 1:
        joined = joined.inputs[0].owner
    return name, np.asarray(joined.inputs[2].data, dtype=bool)


def observed_cases(rv: Tensor, cells: Array | None, case_shape: tuple[int, ...]) -> Array | None:
    """From the mask of the observed cells that of the cases, which may each have several cells.

    PyMC leaves out whole rows. But if any row is only partly missing, every row has a term.
    """
    if cells is None:
        return None
    if has_partial_rows(rv):
        return np.ones(case_shape, bool)
    while cells.sum() > np.prod(case_shape) and cells.ndim > 1:
        cells = cells.any(axis=-1)
    return cells


def axis_labels(model: Any, name: str, shape: tuple[int, ...]) -> list[pd.Index]:
    dims = model.named_vars_to_dims.get(name) or ()
    axes = []
    for size, dim in itertools.zip_longest(shape, dims[: len(shape)]):
        coords = model.coords.get(dim)
        known = coords is not None and len(coords) == size
        axes.append(
            pd.Index(list(coords), tupleize_cols=False, name=dim)
            if known
            else pd.RangeIndex(size, name=dim)
        )
    return axes


def element_names(name: str, axes: list[pd.Index]) -> list[str]:
    if not axes:
        return [name]
    return [f"{name}[{', '.join(map(printable, cell))}]" for cell in itertools.product(*axes)]


def cell_labels(axes: list[pd.Index]) -> pd.Index:
    return axes[0] if len(axes) == 1 else pd.MultiIndex.from_product(axes)
