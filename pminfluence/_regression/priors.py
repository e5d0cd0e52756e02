"""A regression's priors: the user's, and weak ones scaled to the data for the rest."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.distribution import support_point
from pytensor.graph.traversal import ancestors

from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.errors import InputError, unknown
from pminfluence._core.wording import quoted
from pminfluence._data.restrictions import Restrictions
from pminfluence._data.sample import Sample
from pminfluence._fitting.objective import Derivatives
from pminfluence._graphs.calculus import BUILD_LOCK, scalars, taylor_terms
from pminfluence._graphs.compiling import compiled
from pminfluence._regression.coordinates import Coordinates
from pminfluence.families._family import Domain

# The priors' part of a regression's MAP objective: on the natural scale, with no Jacobian.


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


# A regression's priors: the user's, and weak ones scaled to the data for the rest.

_WIDTH = 5.0
"""So wide that the prior hardly moves an estimate."""


@dataclass(frozen=True, eq=False)
class Priors:
    by_name: dict[str, Prior]
    """For each free coefficient, scale and estimated shape."""
    centres: dict[str, float]
    """The default prior of the intercept is on Intercept + Σ centre · coefficient."""


def _is_random(variable: Any) -> bool:
    return hasattr(getattr(getattr(variable, "owner", None), "op", None), "ndim_supp")


def check_priors(given: Any, names: list[str]) -> dict[str, Any]:
    """With a prior on `sigma` standing for one on each `sigma[level]`."""
    if not isinstance(given, Mapping):
        raise InputError("priors must be a dict, such as {'age': pm.Normal.dist(0, 1)}.")
    scales = [name for name in names if name.startswith("sigma[")]
    for name, prior in given.items():
        if name not in names and not (name == "sigma" and scales):
            raise unknown("parameter in priors", name, names)
        if not _is_random(prior) or prior.ndim or not prior.dtype.startswith("float"):
            raise InputError(
                f"The prior of {quoted([name])} must be one continuous scalar distribution, made "
                "with .dist(), such as pm.Normal.dist(0, 1)."
            )
        if any(x.name and _is_random(x) for x in ancestors(prior.owner.inputs)):
            raise InputError(
                f"The prior of {quoted([name])} depends on another variable. For a hierarchical "
                "prior, write the PyMC model and pass it to fit_model."
            )
    shared = dict.fromkeys(scales, given["sigma"]) if "sigma" in given else {}
    return {name: prior for name, prior in {**shared, **given}.items() if name in names}


def resolve_priors(
    given: dict[str, Any], sample: Sample, restrictions: Restrictions, coordinates: Coordinates
) -> Priors:
    names, basis = sample.design.names, coordinates.basis
    free = [names[j] for j in restrictions.free]
    if bound := [name for name in given if name in names and name not in free]:
        raise InputError(
            f"The restrictions determine {quoted(bound)}, which therefore can't have a prior. "
            "Remove the prior or the restriction."
        )
    shares = sample.weights / sample.weights.sum()
    means = (shares @ sample.design.matrix) @ restrictions.null_space
    values = sample.response.values - sample.design.offset
    if restrictions.offset.any():
        values = values - sample.design.matrix @ restrictions.offset
    has_intercept = "Intercept" in free
    centre = float(shares @ values) if has_intercept else 0.0
    sharpness = 1.0 if sample.precision is None else float(np.sqrt(shares @ sample.precision))
    # On the scale of sigma, which is that of an error with a precision of 1.
    spread = max(sharpness * float(np.sqrt(shares @ (values - centre) ** 2)), basis.unit)

    # No least-squares coefficient can exceed its width here over _WIDTH, however collinear.
    widths = _WIDTH * spread / basis.unit * np.linalg.norm(basis.axes[restrictions.free], axis=1)
    by_name = {name: Prior("Normal", (("mu", 0.0), ("sigma", w))) for name, w in zip(free, widths)}
    centres = {}
    if has_intercept and "Intercept" not in given:
        size = means[free.index("Intercept")] or 1.0
        by_name["Intercept"] = Prior(
            "Normal", (("mu", centre / size), ("sigma", _WIDTH * spread / sharpness / abs(size)))
        )
        centres = {name: mean / size for name, mean in zip(free, means) if name != "Intercept"}
    for name in sample.scale_names:
        by_name[name] = Prior("HalfStudentT", (("nu", 4.0), ("sigma", 2.5 * spread)))
    for shape in coordinates.declaration.form.estimated:
        distribution, keywords = shape.prior
        factor = spread if shape.in_response_units else 1.0
        by_name[shape.name] = Prior(distribution, tuple((k, factor * v) for k, v in keywords))
    return Priors(by_name | {name: Prior(prior) for name, prior in given.items()}, centres)


def log_prior(priors: Priors, names: list[str], coordinates: Coordinates) -> LogPrior:
    basis, identity = coordinates.basis, np.eye(coordinates.size)
    n_coefficients = len(basis.origin)
    terms = []
    for j, name in enumerate(names):
        if j >= n_coefficients:
            place = j - n_coefficients
            axis = identity[coordinates.n_axes + place]
            terms.append(PriorTerm(priors.by_name[name], 0.0, axis, *coordinates.maps[place]))
        elif name in priors.by_name:
            blend = {name: 1.0, **(priors.centres if name == "Intercept" else {})}
            row = np.array([blend.get(other, 0.0) for other in names[:n_coefficients]])
            loadings = row @ basis.axes @ identity[: coordinates.n_axes]
            terms.append(PriorTerm(priors.by_name[name], float(row @ basis.origin), loadings))
    return LogPrior(tuple(terms))


def into_support(prior: LogPrior, starts: Array) -> Array:
    """Moves each parameter that starts where its prior is 0 to a typical value of that prior."""
    loadings = np.array([term.loadings for term in prior.terms])
    moves = np.zeros((len(starts), len(loadings)))
    for j, term in enumerate(prior.terms):
        outside = ~np.isfinite(term.evaluate(starts)[0])
        if outside.any():
            (typical,) = compiled([], [support_point(term.prior.variable())])()
            target = term.domain.unconstrain(typical / term.factor)
            moves[outside, j] = target - term.offset - starts[outside] @ term.loadings
    return starts + np.linalg.solve(loadings, moves.T).T if moves.any() else starts
