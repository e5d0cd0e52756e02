"""A private copy of a user's model, and what is mended in it."""

import contextlib
from typing import Any

import cloudpickle
import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import _change_dist_size
from pymc.logprob.abstract import _logcdf, _logprob
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import ancestors
from pytensor.tensor.shape import SpecifyShape

from pminfluence._core.errors import ModelError, running_model
from pminfluence._core.notes import fit_notes
from pminfluence._core.notes.note import warn
from pminfluence._core.types import Array
from pminfluence._data.censoring import Kind, Response
from pminfluence._graphs.compiling import compiled
from pminfluence._graphs.op_types import is_made_by
from pminfluence._models.parameters import frozen
from pminfluence._models.response import CUSTOM_LAWS

_DISPATCHERS = (_logprob, _logcdf, _support_point, _change_dist_size)


class OwnLaws:
    """A CustomDist registers its functions only in the process that built it. Pickled with a model,
    this registers them again. Stored fits name the class, so it must stay here.
    """

    def __init__(self, model: Any) -> None:
        graph = ancestors([*model.basic_RVs, *model.potentials])
        kinds = {type(x.owner.op) for x in graph if x.owner}
        self.functions = [
            (kind, j, dispatcher.registry[kind])
            for kind in kinds
            for j, dispatcher in enumerate(_DISPATCHERS)
            if kind in dispatcher.registry
            and "<locals>" in dispatcher.registry[kind].__qualname__
            and issubclass(kind, CUSTOM_LAWS)
        ]

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        for kind, j, function in self.functions:
            if kind not in _DISPATCHERS[j].registry:
                _DISPATCHERS[j].register(kind, function)


def pickled(model: Any) -> bytes | None:
    """None if it has an Op that can't be pickled."""
    with contextlib.suppress(ModelError), running_model("a copy of the model"):
        return cloudpickle.dumps(model)
    return None


def snapshot(model: Any, content: bytes | None) -> Any:
    """From the model's pickle, so that a later pm.set_data doesn't change the fit under the user's
    feet. If that fails it is the model itself.
    """
    other = model
    with contextlib.suppress(ModelError), running_model("a copy of the model"):
        if content is not None:
            loaded = cloudpickle.loads(content)
            if (laws := OwnLaws(loaded)).functions:
                cloudpickle.dumps(laws)
                loaded.pminfluence_laws = laws
            other = loaded
    if other is model and model.data_vars:
        warn(fit_notes.model_not_copied())
    return _with_observed_once(other)


def _with_observed_once(model: Any) -> Any:
    """PyMC's predictive sampling may add to the model's own list, and terms would count twice."""
    observed = [rv for rv in dict.fromkeys(model.observed_RVs) if rv in model.rvs_to_values]
    if len(observed) < len(model.observed_RVs):
        list.__setitem__(model.observed_RVs, slice(None), observed)
    return model


def changed_data(model: Any, tree: xr.DataTree) -> dict[str, xr.DataArray]:
    """What the posterior records of each pm.Data that the fit uses, where that differs now."""
    recorded = {}
    for group in ("constant_data", "observed_data"):
        for name, values in (
            tree[group].to_dataset().data_vars.items() if group in tree.children else ()
        ):
            variable = model.named_vars.get(name)
            if group == "observed_data" and variable in model.observed_RVs:
                variable = model.rvs_to_values[variable]
                while is_made_by(variable, _UNCHANGING):
                    variable = variable.owner.inputs[0]
            if hasattr(variable, "set_value") and variable in model.data_vars:
                recorded[variable.name] = values
    used = set(ancestors([*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()]))
    return {
        name: values
        for name, values in recorded.items()
        if model[name] in used and not _are_equal(model[name].get_value(), values.values)
    }


_UNCHANGING = (ps.Cast, ps.Identity, SpecifyShape, ViewOp)


def _are_equal(held: Any, recorded: Array) -> bool:
    if not isinstance(held, np.ndarray | np.generic):
        return True
    is_alike = held.shape == recorded.shape or held.size == recorded.size == 1
    # A posterior may have been stored in single precision.
    tolerance = 1e-6 if recorded.dtype == np.float32 else 1e-12
    return is_alike and np.allclose(held, recorded, tolerance, 0, equal_nan=True)


def restore_data(model: Any, recorded: dict[str, xr.DataArray]) -> None:
    for name, values in recorded.items():
        data, dims = model[name], model.named_vars_to_dims.get(name) or ()
        if set(dims) == set(values.dims):
            values = values.transpose(*dims)
        data.set_value(values.values.astype(data.dtype).reshape(values.shape if data.ndim else ()))
        for dim, recorded_dim in zip(dims, values.dims):
            if hasattr(length := model.dim_lengths.get(dim), "set_value"):
                length.set_value(np.asarray(values.sizes[recorded_dim], length.dtype))
            if model.coords.get(dim) is not None:
                model.coords[dim] = tuple(values.get_index(recorded_dim))


def complete_limits(model: Any) -> None:
    """Where a limit is given for the censored cases alone, draws one for the others.

    It lies beyond the case's own value, so the likelihood stays. But simulated responses are then
    censored as the data were.
    """
    for rv in model.observed_RVs:
        if not isinstance(rv.owner.op, CensoredRV) or rv.ndim != 1:
            continue
        limits = rv.owner.inputs[1:3]
        if not set(model.basic_RVs).isdisjoint(ancestors(limits)):
            continue
        y, *ends = compiled([], frozen([model.rvs_to_values[rv], *limits]))()
        lower, upper = (np.broadcast_to(np.asarray(end, float), y.shape) for end in ends)
        kinds = np.select([y <= lower, y >= upper], [Kind.LEFT, Kind.RIGHT], Kind.NONE)
        response = Response(y.astype(float), kinds, np.zeros(y.shape), None)
        drawn = response.draw_limits(np.random.default_rng(0))
        for j, (limit, side) in enumerate([(lower, Kind.LEFT), (upper, Kind.RIGHT)]):
            is_open = np.isinf(limit)
            if is_open.any() and not is_open.all() and (is_open == (kinds != side)).all():
                whole = pt.constant(np.array(drawn[j], limits[j].dtype))
                rv.owner.inputs[1 + j] = limits[j].type.filter_variable(whole)
