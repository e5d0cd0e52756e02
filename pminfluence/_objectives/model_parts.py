"""Reading a user's PyMC model: its cases, its parameters, and its response's mean and scale."""

import inspect
import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.distributions.moments.means import mean as distribution_mean
from pymc.logprob.abstract import _logprob
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pminfluence._errors import InputError, printable, quoted, unknown
from pminfluence._types import Array, Tensor
from pminfluence.distributions._censored import ResponseRV
from pminfluence.distributions._random import LocationScaleRV

# Which of a PyMC distribution's parameters multiply its whole error, by position.
_SCALES = {
    **dict.fromkeys(["normal", "logistic", "laplace", "cauchy", "gumbel", "moyal"], (1,)),
    **dict.fromkeys(["lognormal", "truncated_normal", "skewnormal", "halfnormal"], (1,)),
    **dict.fromkeys(
        ["gamma", "invgamma", "weibull", "halfstudentt", "pareto", "logitnormal"], (1,)
    ),
    **dict.fromkeys(["exponential", "halfcauchy"], (0,)),
    "studentt": (2,),
    "t": (2,),
    "skewstudentt": (3,),
    "exgaussian": (1, 2),
}
_SCALE_NAMES = {"sigma", "scale", "sd"}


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


def choose_response(model: Any, var_name: str | None) -> Tensor:
    """An observed variable, or a Potential that holds a term for each case."""
    observed = {rv.name: rv for rv in model.observed_RVs}
    for name in list(observed):
        if name.endswith("_observed") and f"{name[:-9]}_unobserved" in model.named_vars:
            observed[name[:-9]] = observed.pop(name)
    potentials = {potential.name: potential for potential in model.potentials}
    if var_name is not None:
        known = {**{rv.name: rv for rv in model.observed_RVs}, **observed, **potentials}
        if var_name not in known:
            raise unknown("observed variable", var_name, [*observed, *potentials])
        return known[var_name]
    choices = observed or potentials
    if not choices:
        raise InputError("The model has no observed variable. Give its likelihood observed= data.")
    if len(choices) > 1:
        raise InputError(
            f"The model has several observed variables: {quoted(choices)}. Say whose cases to "
            "study with var_name=."
        )
    return next(iter(choices.values()))


def free_variables(model: Any) -> list[Tensor]:
    """Less the stand-ins for missing responses, which integrate out if nothing depends on them."""
    others = [*model.observed_RVs, *model.potentials]
    others += [rv for rv in model.free_RVs if not rv.name.endswith("_unobserved")]
    needed = set(ancestors(others))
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


def _latent(rv: Tensor) -> Tensor:
    """The variable before any censoring or truncation."""
    op, inputs = rv.owner.op, rv.owner.inputs
    if type(op).__name__ == "CensoredRV":
        return _latent(inputs[0])
    if type(op).__name__ == "TruncatedRV":
        return op.base_rv_op.make_node(*inputs[:-2]).default_output()
    return rv


def _parameters(rv: Tensor) -> list[Tensor]:
    return list(rv.owner.op.dist_params(rv.owner))


def _parameter_names(rv: Tensor) -> list[str]:
    """For a CustomDist: what its logp function calls its parameters, or what the model does."""
    closure = inspect.getclosurevars(_logprob.dispatch(type(rv.owner.op))).nonlocals
    if callable(closure.get("logp")):
        return list(inspect.signature(closure["logp"]).parameters)[1:]
    names = []
    for parameter in _parameters(rv):
        while not parameter.name and parameter.owner and len(parameter.owner.inputs) == 1:
            (parameter,) = parameter.owner.inputs
        names.append(parameter.name or "")
    return names


def with_parameters(rv: Tensor, changes: dict[int, Any]) -> Tensor:
    """The same variable, with functions applied to some parameters of its latent distribution."""
    inputs = list(rv.owner.inputs)
    if type(rv.owner.op).__name__ == "CensoredRV":
        inputs[0] = with_parameters(inputs[0], changes)
    else:
        parameters = _parameters(_latent(rv))
        first = next(i for i in range(len(inputs)) if inputs[i : i + len(parameters)] == parameters)
        for position, change in changes.items():
            inputs[first + position] = change(inputs[first + position])
    return rv.owner.op.make_node(*inputs).outputs[rv.index]


def with_scale(rv: Tensor, factor: Tensor) -> Tensor:
    latent = _latent(rv)
    op = latent.owner.op
    kind = str(getattr(op, "name", "")).lower()
    if kind == "multivariate_normal":
        return with_parameters(rv, {1: lambda covariance: covariance * factor**2})
    if kind == "multivariate_studentt":
        return with_parameters(rv, {2: lambda matrix: matrix * factor**2})
    if kind == "asymmetriclaplace":
        return with_parameters(rv, {0: lambda rate: rate / factor})
    positions = (1,) if isinstance(op, LocationScaleRV) else _SCALES.get(kind, ())
    if "CustomDist" in type(op).__name__:
        positions = tuple(
            i for i, name in enumerate(_parameter_names(latent)) if name in _SCALE_NAMES
        )
    if not positions:
        raise InputError(
            "The scale scheme needs a scale parameter, and the distribution of "
            f"{quoted([rv.name])} has none that is known. Use case weights; or, in a CustomDist, "
            "call the scale sigma."
        )
    return with_parameters(rv, dict.fromkeys(positions, lambda scale: scale * factor))


def mean_of(rv: Tensor) -> Tensor | None:
    """The mean before censoring or truncation, or None if PyMC doesn't know it."""
    latent = _latent(rv)
    op = latent.owner.op
    if isinstance(op, LocationScaleRV):
        mu, sigma, *rest = _parameters(latent)
        return mu + sigma * op.law.mean(*rest[: len(op.law.shape_names)])
    if getattr(op, "name", "") == "truncated_normal":
        return _parameters(latent)[0]
    try:
        return distribution_mean(latent)
    except NotImplementedError:
        return None


def is_shape_of(response: Tensor, rv: Tensor) -> bool:
    """Whether the variable reaches a skewed response only through its slant."""
    op = _latent(response).owner.op
    if not (isinstance(op, LocationScaleRV) or getattr(op, "name", "") == "skewnormal"):
        return False
    mu, _, *shapes = _parameters(_latent(response))
    return rv in set(ancestors(shapes)) and rv not in set(ancestors([mu]))


def has_fixed_censoring(rv: Tensor) -> bool:
    if not isinstance(getattr(rv.owner, "op", None), ResponseRV):
        return False
    kinds, _, _, lower, upper = (np.asarray(known.data) for known in _parameters(rv)[-5:])
    return bool(kinds.any() or np.isfinite(lower).any() or np.isfinite(upper).any())


def first_parameter(rv: Tensor) -> Tensor:
    return _parameters(_latent(rv))[0]
