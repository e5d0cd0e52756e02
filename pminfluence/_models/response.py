"""The distribution of a user's response: its mean, its scale and its slant."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.continuous import TruncatedNormalRV
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.moments.means import mean as distribution_mean
from pymc.distributions.truncated import TruncatedRV
from pymc.exceptions import UndefinedMomentException
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import CategoricalRV
from pytensor.tensor.subtensor import Subtensor

from pminfluence._core.errors import InputError
from pminfluence._core.types import Tensor
from pminfluence._core.wording import quoted
from pminfluence._graphs.op_types import is_made_by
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
CUSTOM_LAWS = (CustomDistRV, CustomSymbolicDistRV)
_SCALE_NAMES = {"sigma", "scale", "sd"}


def _latent(rv: Tensor) -> Tensor:
    """The variable before any censoring or truncation."""
    op, inputs = rv.owner.op, rv.owner.inputs
    if isinstance(op, CensoredRV):
        return _latent(inputs[0])
    if isinstance(op, TruncatedRV):
        return op.base_rv_op.make_node(*inputs[:-2]).default_output()
    return rv


def _parameters(rv: Tensor) -> list[Tensor]:
    return list(rv.owner.op.dist_params(rv.owner))


def custom_logp(op: Any) -> Any:
    """The function that the user gave a CustomDist, if any."""
    return inspect.getclosurevars(_logprob.dispatch(type(op))).nonlocals.get("logp")


def _parameter_names(rv: Tensor) -> list[str]:
    """For a CustomDist: what its logp function calls its parameters, or what the model does."""
    if callable(logp := custom_logp(rv.owner.op)):
        return list(inspect.signature(logp).parameters)[1:]
    names = []
    for parameter in _parameters(rv):
        while not parameter.name and parameter.owner and len(parameter.owner.inputs) == 1:
            (parameter,) = parameter.owner.inputs
        names.append(parameter.name or "")
    return names


def with_parameters(rv: Tensor, changes: dict[int, Any]) -> Tensor:
    """The same variable, with functions applied to some parameters of its latent distribution."""
    inputs = list(rv.owner.inputs)
    if isinstance(rv.owner.op, CensoredRV):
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
    if isinstance(op, CUSTOM_LAWS):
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
    if formula := _MEANS.get(str(getattr(op, "name", "")).lower()):
        return formula(*_parameters(latent))
    try:
        return distribution_mean(latent)
    except (NotImplementedError, UndefinedMomentException):
        return None


def error_variables(model: Any, responses: Sequence[Tensor]) -> list[str]:
    """The free variables that reach the responses but not their means, and what is derived from
    those alone. There are none where a mean is unknown.
    """
    means = [mean_of(rv) if rv in model.observed_RVs else None for rv in responses]
    if any(mean is None for mean in means):
        return []
    # A mean may be spread over the shape of another parameter, or be undefined for some shapes.
    locations = [_location(rv, mean) for rv, mean in zip(responses, means)]
    free = set(model.free_RVs)
    found = free.intersection(ancestors(responses)) - set(ancestors(locations))
    derived = [x for x in model.deterministics if free.intersection(ancestors([x])) <= found]
    return [variable.name for variable in (*found, *derived)]


def _location(rv: Tensor, mean: Tensor) -> Tensor:
    latent = _latent(rv)
    name = str(getattr(latent.owner.op, "name", "")).lower()
    if isinstance(latent.owner.op, LocationScaleRV) or name in _LOCATION_FIRST:
        return _parameters(latent)[0]
    return _parameters(latent)[1] if name == "studentt" else mean


_LOCATION_FIRST = (
    *("normal", "truncated_normal", "lognormal", "laplace", "logistic", "skewnormal", "gumbel"),
    *("exgaussian", "multivariate_normal"),
)


def _rice_mean(ratio: Tensor, sigma: Tensor) -> Tensor:
    x = ratio**2 / 4
    return sigma * np.sqrt(np.pi / 2) * ((1 + 2 * x) * pt.ive(0, x) + 2 * x * pt.ive(1, x))


def _skew_t_mean(a: Tensor, b: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    logs = pt.gammaln(a - 0.5) - pt.gammaln(a) + pt.gammaln(b - 0.5) - pt.gammaln(b)
    return mu + sigma * (a - b) * pt.sqrt(a + b) / 2 * pt.exp(logs)


# PyMC 5 has all but the first wrong.
_MEANS: dict[str, Callable[..., Tensor]] = {
    "truncated_normal": lambda mu, *_: mu,
    "exgaussian": lambda mu, sigma, nu: mu + nu,
    "wald": lambda mu, lam, alpha: mu + alpha,
    "rice": _rice_mean,
    "skewstudentt": _skew_t_mean,
}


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


def is_limited(rv: Tensor) -> bool:
    return is_made_by(rv, (CensoredRV, TruncatedRV, TruncatedNormalRV)) or has_fixed_censoring(rv)


def nominal_chances(model: Any, rv: Tensor) -> Tensor | None:
    """Each category's, if the response is a choice among categories that have no order."""
    op = getattr(rv.owner, "op", None)
    if not isinstance(op, CategoricalRV) or getattr(model, "pminfluence_is_ordinal", False):
        return None
    (chances,) = _parameters(rv)
    # An ordinal law's come of neighbouring cutpoints, as in cdf[..., 1:] - cdf[..., :-1].
    # Slices along the rows, as of a lagged predictor, are no such sign.
    cuts, n_axes = defaultdict(set), chances.type.broadcastable.count(False)
    for x in ancestors([chances], blockers=model.basic_RVs):
        is_slice = x.owner and isinstance(x.owner.op, Subtensor)
        if is_slice and len(x.owner.op.idx_list) == x.ndim >= n_axes:
            whole, *ends = x.owner.inputs
            cuts[whole].add(tuple(int(end.data) for end in ends if isinstance(end, Constant)))
    return None if any({(1,), (-1,)} <= cut for cut in cuts.values()) else chances
