"""A private copy of a user's model, and what is mended in it."""

import contextlib
import sys
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import _change_dist_size
from pymc.logprob.abstract import _logcdf, _logprob
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import SpecifyShape

from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.compat import is_generator_with_dims
from pminfluence._core.errors import ModelError, running_model
from pminfluence._core.notes import Note, warn
from pminfluence._data.censoring import Kind, Response
from pminfluence._graphs.compiling import compiled
from pminfluence._graphs.operations import is_made_by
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
        warn(
            Note(
                "The model can't be pickled, so it is used as it is, and not as a copy. After "
                "pm.set_data on it, fit again."
            )
        )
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
    used = data_in_use(model)
    return {
        name: values
        for name, values in recorded.items()
        if name in used and not _are_equal(model[name].get_value(), values.values)
    }


def data_in_use(model: Any) -> list[str]:
    graph = set(ancestors([*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()]))
    return [data.name for data in model.data_vars if data in graph]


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


# A model that is written in pymc.dims, as a plain one.

_TRANSFORMS = {
    "log": pm.distributions.transforms.log,
    "logodds": pm.distributions.transforms.logodds,
}


def _has_dims(variable: Any) -> bool:
    # Importing pytensor.xtensor warns, and a model can't have its types unless it is imported.
    module = sys.modules.get("pytensor.xtensor.type")
    return module is not None and isinstance(variable.type, module.XTensorType)


def lowered(model: Any) -> Any:
    if not any(map(_has_dims, model.named_vars.values())):
        return model
    variables = [*model.basic_RVs, *model.deterministics, *model.potentials, *model.data_vars]
    given = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    tensors = _as_tensors([*variables, *given])
    plain = {variable.name: tensor for variable, tensor in zip(variables, tensors)}
    observed = dict(zip((rv.name for rv in model.observed_RVs), tensors[len(variables) :]))
    dims = dict(model.named_vars_to_dims)
    for rv in model.basic_RVs:
        _untransposed(rv.name, plain, observed, dims)

    other = pm.Model(model=None)
    other.coords.update(model.coords)
    other.dim_lengths.update(model.dim_lengths)
    for data in model.data_vars:
        plain[data.name].name = data.name
        other.register_data_var(plain[data.name], dims.get(data.name))
    for rv in model.free_RVs:
        transform, options = model.rvs_to_transforms.get(rv), {}
        if transform is None or not _has_dims(rv):
            options = {"default_transform": transform}
        elif transform.name in _TRANSFORMS:
            options = {"default_transform": _TRANSFORMS[transform.name]}
        start = model.rvs_to_initial_values.get(rv)
        start = start if isinstance(start, str | float | int) else None
        other.register_rv(plain[rv.name], rv.name, dims=dims.get(rv.name), initval=start, **options)
    for name, values in observed.items():
        values = values.data if isinstance(values, Constant) else values
        other.register_rv(plain[name], name, observed=values, dims=dims.get(name))
    for variable in model.deterministics:
        pm.Deterministic(variable.name, plain[variable.name], other, dims.get(variable.name))
    for variable in model.potentials:
        pm.Potential(variable.name, plain[variable.name].copy(), other, dims.get(variable.name))
    return other


def _as_tensors(variables: list[Any]) -> list[Tensor]:
    from pytensor.xtensor.basic import xtensor_from_tensor

    outputs, leaves = [x.values if _has_dims(x) else x for x in variables], {}
    for x in graph_inputs(outputs):
        if _has_dims(x) and isinstance(x, SharedVariable):
            shared = pytensor.shared(np.asarray(x.get_value()), shape=x.type.shape)
            leaves[x] = xtensor_from_tensor(shared, dims=x.type.dims)
        elif _has_dims(x) and isinstance(x, Constant):
            leaves[x] = xtensor_from_tensor(pt.constant(x.data, dtype=x.dtype), dims=x.type.dims)
        elif is_generator_with_dims(x):
            from pytensor.xtensor.random.type import rng_to_xrng

            leaves[x] = rng_to_xrng(pytensor.shared(np.random.default_rng(0)))
    return rewrite_graph(clone_replace(outputs, leaves), include=("lower_xtensor",), clone=False)


def _untransposed(
    name: str, plain: dict[str, Any], observed: dict[str, Any], dims: dict[str, Any]
) -> None:
    """A variable is drawn in its parameters' order of dimensions, and then put in the user's."""
    node = plain[name].owner
    if not (isinstance(node.op, DimShuffle) and node.op.is_transpose):
        return
    inner, order = node.inputs[0], list(node.op.new_order)
    back = np.argsort(order).tolist()
    if not isinstance(inner.owner.op, RandomVariable) or inner.owner.op.ndim_supp:
        plain[name], dims[name] = inner, tuple(dims[name][i] for i in back)
        if name in observed:
            observed[name] = observed[name].transpose(back)
        return
    rng, size, *parameters = inner.owner.inputs
    size = pt.stack([size[i] for i in order]) if hasattr(size, "ndim") else size
    drawn = inner.owner.op.make_node(rng, size, *(x.transpose(order) for x in parameters)).outputs[
        1
    ]
    # In place, so that the other variables stay the ones that they are.
    for variable in list(ancestors(list(plain.values()))):
        if variable.owner and inner in variable.owner.inputs:
            variable.owner.inputs[:] = [
                drawn.transpose(back) if x is inner else x for x in variable.owner.inputs
            ]
    plain[name] = drawn
