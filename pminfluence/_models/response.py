"""The distribution of a user's response: its mean, scale and slant, its censoring, and new
draws."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc import SymbolicRandomVariable
from pymc.distributions.censored import CensoredRV
from pymc.distributions.continuous import TruncatedNormalRV
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import DiracDeltaRV
from pymc.distributions.moments.means import mean as distribution_mean
from pymc.distributions.truncated import TruncatedRV
from pymc.exceptions import UndefinedMomentException
from pymc.logprob.abstract import _logcdf, _logprob
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import CategoricalRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.subtensor import Subtensor

from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.errors import A_RULE_OF_THUMB, InputError, UnsupportedError, running_model
from pminfluence._core.wording import first_line, quoted
from pminfluence._data.censoring import Kind
from pminfluence._fitting.observed import Recording
from pminfluence._graphs.calculus import BUILD_LOCK
from pminfluence._graphs.compiling import compiled
from pminfluence._graphs.operations import is_made_by
from pminfluence._models.parameters import frozen, without_draws
from pminfluence.distributions._censored import ResponseRV
from pminfluence.distributions._random import LocationScaleRV

# The distribution of a user's response: its mean, its scale and its slant.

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


def has_parameters(rv: Tensor) -> bool:
    """Not so if PyMC derives its density from a graph, as after pymc-extras' `marginalize`."""
    return isinstance(_latent(rv).owner.op, RandomVariable | SymbolicRandomVariable)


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
    variables = free.intersection(ancestors(responses)) - set(ancestors(locations))
    derived = [x for x in model.deterministics if free.intersection(ancestors([x])) <= variables]
    return [variable.name for variable in (*variables, *derived)]


def _location(rv: Tensor, mean: Tensor) -> Tensor:
    latent = _latent(rv)
    name = str(getattr(latent.owner.op, "name", "")).lower()
    if "mixture" in type(latent.owner.op).__name__.lower():
        weights, *components = (x for x in latent.owner.inputs if hasattr(x, "ndim"))
        means = [(x, mean_of(x)) for x in components]
        return pt.add(
            weights.sum(), *(_location(x, x if own is None else own).sum() for x, own in means)
        )
    if isinstance(latent.owner.op, LocationScaleRV) or name in _LOCATION_FIRST:
        return _parameters(latent)[0]
    return _parameters(latent)[1] if name in ("studentt", "t") else mean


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


# What a user's likelihood says about censoring and weights.


def recording_of(
    response: Tensor, y: Array, evaluate: Callable[[list[Tensor]], list[Array]]
) -> Recording | None:
    """`y` has a value for each case. None for a log-density that the user wrote."""
    node = response.owner
    kinds, widths, weights = np.zeros(y.shape), np.zeros(y.shape), np.ones(y.shape)
    if isinstance(node.op, CensoredRV):
        lower, upper = evaluate(node.inputs[1:3])
        kinds = np.select([y <= lower, y >= upper], [Kind.LEFT, Kind.RIGHT], Kind.NONE)
        node = node.inputs[0].owner
    if isinstance(node.op, ResponseRV):
        kinds, widths, weights = evaluate(node.inputs[-5:-2])
    elif (given := _bambi_weights(node.op)) is not None:
        weights = given
    elif isinstance(node.op, CUSTOM_LAWS):
        return None
    elif y.dtype.kind == "f" and any(is_made_by(x, DiracDeltaRV) for x in node.inputs):
        # A hurdle gives 0 a probability, as a limit at 0 does.
        kinds = np.where(y == 0, Kind.LEFT, kinds)
    parts = [np.broadcast_to(values, y.shape).ravel() for values in (kinds, widths, weights)]
    return Recording(parts[0], parts[1], parts[2], is_discrete=y.dtype.kind != "f")


def _bambi_weights(op: Any) -> Any:
    """Bambi's weighted(y, w) is a CustomDist whose log-density has the weights bound to it."""
    logp = custom_logp(op) if isinstance(op, CUSTOM_LAWS) else None
    is_bambis = isinstance(logp, partial) and logp.func.__module__.startswith("bambi.")
    return logp.keywords.get("weights") if logp and is_bambis else None


# Drawing a user's response anew, given the model's parameters.

_REACH = 1e6
"""How many times their own spread a draw may lie from the data."""


class Predictive:
    def __init__(
        self, model: Any, response: Tensor, values: Sequence[Tensor], observed: Array
    ) -> None:
        self.model, self.response, self.values, self.observed = model, response, values, observed
        self._inverts = False

    def _given_values(self) -> Tensor:
        node = self.response.owner
        latent = [x for x in node.inputs if hasattr(x, "ndim")]
        replaced = dict(zip(latent, self.model.replace_rvs_by_values(latent)))
        again = node.op.make_node(*(replaced.get(x, x) for x in node.inputs))
        return again.outputs[self.response.index]

    @cached_property
    def _sampler(self) -> tuple[Any, list[Any]]:
        draw = self._given_values()
        with running_model(quoted([self.response.name])):
            function = pm.compile(self.values, draw, mode="FAST_COMPILE", on_unused_input="ignore")
        return function, find_rng_nodes([draw])

    @cached_property
    def _log_cdf(self) -> Any:
        graph = self.log_cdf_graph
        return graph and compiled([*self.values, *graph[0]], frozen(graph[1]))

    @cached_property
    def log_cdf_graph(self) -> tuple[list[Tensor], list[Tensor]] | None:
        """The response; and its log-cdf, with the limits at which the draws are then censored."""
        rv, y = (
            self._given_values(),
            pt.tensor(dtype=self.observed.dtype, shape=self.observed.shape),
        )
        limits = [pt.as_tensor(-np.inf), pt.as_tensor(np.inf)]
        if isinstance(rv.owner.op, CensoredRV):
            rv, *limits = rv.owner.inputs
        try:
            # pm.logcdf hands a CustomDist's function a keyword that it seldom takes.
            is_custom = isinstance(rv.owner.op, CustomDistRV)
            log_cdf = (
                _logcdf(rv.owner.op, y, *rv.owner.inputs)
                if is_custom
                else pm.logcdf(rv, y, warn_rvs=False)
            )
        except (NotImplementedError, RuntimeError, TypeError):
            return None
        if log_cdf.ndim != y.ndim:
            return None
        return [y], [without_draws(log_cdf) if find_rng_nodes([log_cdf]) else log_cdf, *limits]

    def draw(self, values: Sequence[Array], rng: np.random.Generator) -> Array:
        seed, is_observed = int(rng.integers(2**63)), self.response in self.model.observed_RVs
        if not self._inverts:
            try:
                return self._sample(values, seed)
            except UnsupportedError:
                with BUILD_LOCK:
                    if not is_observed or self._log_cdf is None:
                        raise
                self._inverts = True
        return self._invert(values, np.random.default_rng(seed))

    def _sample(self, values: Sequence[Array], seed: int) -> Array:
        fault = f"The model can't draw new values of {quoted([self.response.name])}"
        cannot = UnsupportedError(
            f"{fault}. Give its distribution a random=, dist= or logcdf= function, or use "
            f"{A_RULE_OF_THUMB}."
        )
        if self.response not in self.model.observed_RVs:
            raise cannot
        with BUILD_LOCK, pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            function, generators = self._sampler
            reseed_rngs(generators, seed)
            try:
                return function(*values)
            except NotImplementedError:
                raise cannot from None
            except MemoryError:
                raise
            except Exception as error:
                # Drawing runs the user's code or PyMC's, so it can raise anything.
                raise UnsupportedError(
                    f"{fault}: {first_line(error).rstrip('.')}. Check that PyMC's own predictive "
                    f"sampling works on it, or use {A_RULE_OF_THUMB}."
                ) from error

    def _invert(self, values: Sequence[Array], rng: np.random.Generator) -> Array:
        """The least response at which the cdf reaches a uniform draw, by halving."""
        observed, is_whole = self.observed, self.observed.dtype.kind != "f"
        target = np.log(rng.random(observed.shape))
        reach = _REACH * (float(np.ptp(observed.astype(float))) or 1.0)
        ends = np.array([observed.min() - reach, observed.max() + reach])
        if is_whole:
            ends = np.clip(ends, np.iinfo(observed.dtype).min, np.iinfo(observed.dtype).max)
        low, high = (
            np.full(observed.shape, end) for end in (ends.astype(int) if is_whole else _ranks(ends))
        )

        def response(ranks: Array) -> Array:
            return (ranks if is_whole else _ranks(ranks).view(float)).astype(observed.dtype)

        while True:
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            y = response(middle)
            with np.errstate(all="ignore"), running_model(quoted([self.response.name])):
                log_cdf, lower, upper = self._log_cdf(*values, y)
            # A cdf may be undefined outside its support, in which the data lie.
            below = np.where(np.isnan(log_cdf), y < observed, log_cdf < target)
            if (middle == low).all():
                return np.clip(response(np.where(below, high, low)), lower, upper)
            low, high = np.where(below, middle, low), np.where(below, high, middle)


def _ranks(numbers: Array) -> Array:
    """Floats as integers in the same order, so that 64 halvings reach any; and back again."""
    bits = numbers.view(np.int64)
    return np.where(bits < 0, bits ^ np.iinfo(np.int64).max, bits)
