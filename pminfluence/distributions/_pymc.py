"""The laws as PyMC distributions."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous

from pminfluence._core.arrays import Tensor
from pminfluence._core.call_syntax import Call, parse_call
from pminfluence._core.errors import InputError, unknown
from pminfluence._core.wording import quoted
from pminfluence.distributions._law import Law
from pminfluence.distributions._random import LawRV, distribution_of
from pminfluence.distributions._skew import SkewNormalLaw, SkewStudentLaw
from pminfluence.distributions._slash import MAX_DEPTH, SlashLaw
from pminfluence.distributions._symmetric import (
    ContaminatedLaw,
    LogisticLaw,
    NormalLaw,
    PowerLaw,
    StudentLaw,
)


class _LocationScale(Continuous):
    @classmethod
    def _build(cls, law: Law, parameters: list[Tensor], **kwargs: Any) -> Tensor:
        tensors = [pt.as_tensor(parameter).astype("float64") for parameter in parameters]
        return distribution_of(LawRV(law, name=cls.__name__)).dist(tensors, **kwargs)


class SkewNormal(_LocationScale):
    """Azzalini's skew-normal distribution, with a log-cdf that stays accurate in both tails.

    Parameters
    ----------
    mu, sigma : tensor_like
        Location and scale. They are not the mean and standard deviation unless ``alpha`` is 0.
    alpha : tensor_like
        Slant. Positive values give a long right tail.
    """

    @classmethod
    def dist(
        cls, mu: Tensor = 0.0, sigma: Tensor = 1.0, alpha: Tensor = 0.0, **kwargs: Any
    ) -> Tensor:
        """The distribution as an unnamed variable, for ``pm.Censored`` or ``pm.logp``."""
        return cls._build(SkewNormalLaw(), [mu, sigma, alpha], **kwargs)


class SkewT(_LocationScale):
    """Azzalini and Capitanio's skew-t distribution. It is not PyMC's ``SkewStudentT``.

    Parameters
    ----------
    mu, sigma : tensor_like
        Location and scale.
    alpha : tensor_like
        Slant. At 0 this is Student's t, with a log-cdf that doesn't underflow.
    nu : tensor_like
        Degrees of freedom, by keyword.
    """

    @classmethod
    def dist(
        cls,
        mu: Tensor = 0.0,
        sigma: Tensor = 1.0,
        alpha: Tensor = 0.0,
        *,
        nu: Tensor,
        **kwargs: Any,
    ) -> Tensor:
        """The distribution as an unnamed variable, for ``pm.Censored`` or ``pm.logp``."""
        return cls._build(SkewStudentLaw(), [mu, sigma, alpha, nu], **kwargs)


class ContaminatedNormal(_LocationScale):
    """A mixture of two normal distributions with one centre.

    Parameters
    ----------
    mu, sigma : tensor_like
        The centre, and the standard deviation of the narrow part.
    weight, ratio : tensor_like
        The wide part's share, and its standard deviation over ``sigma``, by keyword.
    """

    @classmethod
    def dist(
        cls, mu: Tensor = 0.0, sigma: Tensor = 1.0, *, weight: Tensor, ratio: Tensor, **kwargs: Any
    ) -> Tensor:
        """The distribution as an unnamed variable, for ``pm.Censored`` or ``pm.logp``."""
        return cls._build(ContaminatedLaw(), [mu, sigma, weight, ratio], **kwargs)


class PowerExponential(_LocationScale):
    """The distribution whose density is proportional to ``exp(-|z| ** (2 * eta) / 2)``.

    Parameters
    ----------
    mu, sigma : tensor_like
        Location and scale.
    eta : tensor_like
        1 is the normal and 0.5 the Laplace. Below 1 the density has no second derivative at ``mu``.
    """

    @classmethod
    def dist(
        cls, mu: Tensor = 0.0, sigma: Tensor = 1.0, eta: Tensor = 1.0, **kwargs: Any
    ) -> Tensor:
        """The distribution as an unnamed variable, for ``pm.Censored`` or ``pm.logp``."""
        return cls._build(PowerLaw(), [mu, sigma, eta], **kwargs)


_BASES = {
    "normal": NormalLaw(),
    "logistic": LogisticLaw(),
    "student_t": StudentLaw(),
    "contaminated_normal": ContaminatedLaw(),
    "power_exponential": PowerLaw(),
}


def _slash_of(base: Any, q: Tensor) -> tuple[SlashLaw, list[Tensor]]:
    """The law and its shapes, with None for each that the base's text leaves open."""
    name = getattr(base, "name", base)
    if name not in (*_BASES, "slash"):
        raise unknown("symmetric base", name, [*_BASES, "slash"])
    if name == "slash":
        given = {**dict(zip(("base", "q"), base.arguments)), **dict(base.keywords)}
        inner, shapes = _slash_of(given.get("base", Call("normal")), given.get("q"))
        if inner.depth >= MAX_DEPTH:
            raise InputError(f"At most {MAX_DEPTH} slashes can be nested. Use fewer.")
        return SlashLaw(inner), [q, *shapes]
    law = _BASES[name]
    given = {**dict(zip(law.shape_names, base.arguments)), **dict(base.keywords)}
    for key in given.keys() - set(law.shape_names):
        raise unknown(f"shape of {name}", key, law.shape_names)
    return SlashLaw(law), [q, *map(given.get, law.shape_names)]


class Slash(_LocationScale):
    """The distribution of ``mu + sigma * Z / U ** (1 / q)``, for symmetric Z and uniform U.

    Parameters
    ----------
    mu, sigma : tensor_like
        Location and scale.
    q : tensor_like
        The tail index, by keyword. The distribution tends to its base as ``q`` grows.
    base : str or family, default "normal"
        The law of Z, such as ``"student_t(nu=3)"``. A shape that it leaves out is passed by
        keyword and may be a random variable: ``base="student_t", nu=nu``. The ``q`` of a base that
        is itself a slash is called ``base_q``.
    """

    @classmethod
    def dist(
        cls,
        mu: Tensor = 0.0,
        sigma: Tensor = 1.0,
        *,
        q: Tensor,
        base: Any = "normal",
        **kwargs: Any,
    ) -> Tensor:
        """The distribution as an unnamed variable, for ``pm.Censored`` or ``pm.logp``."""
        law, shapes = _slash_of(parse_call(str(base), "base", "student_t(nu=3)"), q)
        shapes = [
            kwargs.pop(name, None) if shape is None else shape
            for name, shape in zip(law.shape_names, shapes)
        ]
        if missing := [name for name, shape in zip(law.shape_names, shapes) if shape is None]:
            raise InputError(f"The base {base} needs {quoted(missing)}. Pass it by keyword.")
        return cls._build(law, [mu, sigma, *shapes], **kwargs)
