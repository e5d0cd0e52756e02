"""The priors' part of a regression's MAP objective: on the natural scale, with no Jacobian."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pymc as pm

from pminfluence._core.types import Array, Tensor
from pminfluence._fitting.objective import Derivatives
from pminfluence._graphs.calculus import BUILD_LOCK, scalars, taylor_terms
from pminfluence._graphs.compiling import compiled
from pminfluence.families._shapes import Domain


@dataclass(frozen=True, eq=False)
class Prior:
    """A user's PyMC variable; or a distribution's name and keywords, which share one program."""

    distribution: Any
    keywords: tuple[tuple[str, float], ...] = ()

    def variable(self, **changes: Tensor) -> Tensor:
        if not isinstance(self.distribution, str):
            return self.distribution
        return getattr(pm, self.distribution).dist(**{**dict(self.keywords), **changes})


@lru_cache(maxsize=256)
def _program(distribution: Any, keywords: tuple[str, ...], domain: Domain) -> Any:
    with BUILD_LOCK:
        x, factor, *values = scalars(2 + len(keywords))
        variable = Prior(distribution).variable(**dict(zip(keywords, values)))
        density = pm.logp(variable, factor * domain.constrain(x))
        return compiled([x, factor, *values], taylor_terms(density, [x], 2))


@dataclass(frozen=True, eq=False)
class PriorTerm:
    """A prior on factor · domain.constrain(offset + loadings · point)."""

    prior: Prior
    offset: float
    loadings: Array
    domain: Domain = Domain.LINE
    factor: float = 1.0

    def evaluate(self, points: Array) -> Array:
        names, values = zip(*self.prior.keywords) if self.prior.keywords else ((), ())
        program = _program(self.prior.distribution, names, self.domain)
        # One point at a time: a user's prior need not be elementwise inside.
        return np.array(
            [program(x, self.factor, *values) for x in self.offset + points @ self.loadings]
        ).T


@dataclass(frozen=True, eq=False)
class LogPrior:
    terms: tuple[PriorTerm, ...]

    def values(self, points: Array) -> Array:
        return np.sum([term.evaluate(points)[0] for term in self.terms], axis=0)

    def derivatives(self, points: Array) -> Derivatives:
        value, slope, second_derivative = np.stack(
            [term.evaluate(points) for term in self.terms], axis=-1
        )
        loadings = np.array([term.loadings for term in self.terms])
        with np.errstate(invalid="ignore"):
            information = -(loadings.T * second_derivative[:, None]) @ loadings
            return Derivatives(value.sum(axis=1), slope @ loadings, information)
