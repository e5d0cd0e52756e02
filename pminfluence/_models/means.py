"""The mean of a response as it is observed: truncated, or with extra zeros, but not censored."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.continuous import TruncatedNormalRV
from pymc.distributions.distribution import DiracDeltaRV
from pymc.distributions.mixture import _BaseMixtureRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.tensor.type_other import NoneConst

from pminfluence._core.arrays import Tensor
from pminfluence._core.errors import UnsupportedError
from pminfluence._core.wording import quoted
from pminfluence._models.response import has_parameters, mean_of


class Mean(NamedTuple):
    value: Tensor
    """It broadcasts to the response. Of counts out of trials, it is one trial's."""
    trials: Tensor | None = None
    is_vector: bool = False
    """Whether a last axis runs over categories or components."""
    is_chances: bool = False


def observed_mean(rv: Tensor) -> Mean:
    if not has_parameters(rv):
        raise _unknown(rv)
    op, inputs = rv.owner.op, rv.owner.inputs
    if isinstance(op, CensoredRV):
        return observed_mean(inputs[0])
    if isinstance(op, _BaseMixtureRV):
        return _of_a_mixture(rv)
    if isinstance(op, TruncatedRV):
        return _truncated(op.base_rv_op.make_node(*inputs[:-2]).default_output(), *inputs[-2:])
    if isinstance(op, DiracDeltaRV):
        return Mean(inputs[-1])
    parameters = op.dist_params(rv.owner)
    if isinstance(op, TruncatedNormalRV):
        return _truncated(pm.Normal.dist(*parameters[:2]), *parameters[2:])
    match _kind(rv), parameters:
        case "binomial", (n, p):
            return Mean(p, n)
        case "betabinomial" | "beta_binomial", (n, alpha, beta):
            return Mean(alpha / (alpha + beta), n)
        case "categorical" | "multinomial" | "dirichlet_multinomial", (*counts, shares):
            chances = shares / shares.sum(axis=-1, keepdims=True)
            return Mean(chances, next(iter(counts), None), True, True)
    if (mean := mean_of(_without_size(rv))) is None:
        raise _unknown(rv)
    return Mean(mean, is_vector=op.ndim_supp > 0)


def _kind(rv: Tensor) -> str:
    return str(getattr(rv.owner.op, "name", "")).lower()


def _unknown(rv: Tensor, manner: str = "") -> UnsupportedError:
    law = _kind(rv) if has_parameters(rv) else type(rv.owner.op).__name__
    return UnsupportedError(
        f"The response's law, {manner}{quoted([law])}, has no mean that is known. Write the "
        "quantity as a function of the draws."
    )


def _without_size(rv: Tensor) -> Tensor:
    """So that it takes other rows than the fitted ones."""
    op = rv.owner.op
    if (size := op.size_param(rv.owner)) is None:
        return rv
    inputs = [NoneConst if x is size else x for x in rv.owner.inputs]
    # A symbolic variable's node can't change its inputs' types, and only its mean is asked for.
    return type(rv.owner)(op, inputs, [x.type() for x in rv.owner.outputs]).outputs[rv.index]


def _of_a_mixture(rv: Tensor) -> Mean:
    weights, *components = (x for x in rv.owner.inputs if hasattr(x, "ndim"))
    means = [observed_mean(component) for component in components]
    drawn = [own for own, x in zip(means, components) if not isinstance(x.owner.op, DiracDeltaRV)]
    if len({own.trials is None for own in drawn}) != 1:
        raise _unknown(rv, "a mixture of counts with and without trials, ")
    first, axis = drawn[0], -1 - drawn[0].is_vector
    weights = pt.shape_padright(weights, int(first.is_vector))
    if len(means) > 1:
        parts = [pt.take(weights, i, axis) * own.value for i, own in enumerate(means)]
        return first._replace(value=pt.add(*parts))
    trials = first.trials if first.trials is None else pt.atleast_1d(first.trials)[..., 0]
    return first._replace(value=(weights * first.value).sum(axis), trials=trials)


# The location, the scale, and the log of the integral of t times the standard density beyond z.
_SYMMETRIC: dict[str, Callable[..., tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]]] = {
    "normal": lambda mu, sigma: (mu, sigma, lambda z: -(z**2) / 2 - np.log(2 * np.pi) / 2),
    "laplace": lambda mu, b: (mu, b, lambda z: pt.log((abs(z) + 1) / 2) - abs(z)),
    "logistic": lambda mu, s: (
        mu,
        s,
        lambda z: pt.log(abs(z) * pt.sigmoid(-abs(z)) + pt.softplus(-abs(z))),
    ),
    "studentt": lambda nu, mu, sigma: (
        mu,
        sigma,
        lambda z: pt.log((nu + z**2) / (nu - 1)) + pm.logp(pm.StudentT.dist(nu), z),
    ),
}
_SYMMETRIC["t"] = _SYMMETRIC["studentt"]
# The law whose density is in proportion to y times this one's. A count's is of y − 1.
_SIZE_BIASED: dict[str, Callable[..., Tensor]] = {
    "gamma": lambda alpha, scale: pm.Gamma.dist(alpha + 1, 1 / scale),
    "exponential": lambda scale: pm.Gamma.dist(2, 1 / scale),
    "invgamma": lambda alpha, beta: pm.InverseGamma.dist(alpha - 1, beta),
    "lognormal": lambda mu, sigma: pm.LogNormal.dist(mu + sigma**2, sigma),
    "beta": lambda alpha, beta: pm.Beta.dist(alpha + 1, beta),
    "poisson": pm.Poisson.dist,
    "negative_binomial": lambda n, p: pm.NegativeBinomial.dist(n=n + 1, p=p),
    "binomial": lambda n, p: pm.Binomial.dist(n - 1, p),
}
_SIZE_BIASED["nbinom"] = _SIZE_BIASED["negative_binomial"]


def _truncated(base: Tensor, lower: Any, upper: Any) -> Mean:
    kind, parameters = _kind(base), base.owner.op.dist_params(base.owner)
    if kind not in _SYMMETRIC | _SIZE_BIASED:
        raise _unknown(base, "a truncated ")
    law = _without_size(base)
    if kind in _SYMMETRIC:
        centre, scale, log_moment = _SYMMETRIC[kind](*parameters)
        # On the side of the centre where the cdf is small, and so precise.
        sign = pt.switch(lower > centre, -1.0, 1.0)
        ends = [centre + sign * (end - centre) for end in (lower, upper)]
        log_mass = _log_mass(law, pt.minimum(*ends), pt.maximum(*ends))
        above, beyond = (
            pt.switch(pt.isinf(end), 0.0, pt.exp(log_moment((end - centre) / scale) - log_mass))
            for end in (lower, upper)
        )
        return Mean(centre + scale * (above - beyond))
    step, mean = int("int" in base.dtype), observed_mean(base)
    biased = _log_mass(_SIZE_BIASED[kind](*parameters), lower - 2 * step, upper - step)
    return mean._replace(value=mean.value * pt.exp(biased - _log_mass(law, lower - step, upper)))


def _log_mass(law: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Above the first, and up to the second."""
    below, within = (
        pt.switch(pt.isinf(end), far, pm.logcdf(law, pt.switch(pt.isinf(end), 0, end), False))
        for end, far in ((lower, -np.inf), (upper, 0.0))
    )
    return within + pt.log1mexp(below - within)
