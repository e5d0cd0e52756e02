"""A model that is written in pymc.dims, as a plain one."""

import sys
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable

from pminfluence._core.compat import is_generator_with_dims
from pminfluence._core.types import Tensor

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
