"""Each unit's term at each draw, and the weights that leave the unit out."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pminfluence._core.arrays import blocks
from pminfluence._core.budget import Budget
from pminfluence._core.checks import check_choice
from pminfluence._core.deadline import check_time
from pminfluence._core.errors import InputError, UnsupportedError
from pminfluence._core.notes import posterior_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.types import Array
from pminfluence._data.posterior_trees import variables_in
from pminfluence._fitting.objective import SCHEMES, Objective, Perturbation, omega_gradient
from pminfluence._fitting.observed import perturbations_of
from pminfluence._models.case_model import CaseModel
from pminfluence._models.observed import effects_left_in
from pminfluence._posterior.auxiliary import Auxiliary
from pminfluence._posterior.laplace import passes_per_draw
from pminfluence._posterior.monte_carlo import efficiency_of, leave_out_weights, thinned
from pminfluence._posterior.reading import Posterior, read_posterior
from pminfluence._results.units import Units

CHUNK = 2**18
"""The number of values that are worked on at a time, which stay in the cache."""
_HELD_VALUES = 2**23
"""Draws × cases, 64 MB, up to which terms and weights are kept and not worked out again."""
_FEWEST_AUXILIARY, _MOST_AUXILIARY = 1000, 2000
"""Draws for the groups' weights in a report. Their errors fall little with more, for what is
skipped is correlated with what is kept."""
_PASSES_TO_WEIGHT = 20
"""What one draw's weights cost for all the cases, with their smoothing and their summaries."""
_FEWEST_WEIGHTED, _FREE_VALUES = 500, 2**21
"""Enough draws for a curvature good to a tenth; and draws × units that take under a second."""


class _CasesOnDemand:
    """Stands for draws × cases where that is too large to hold. It gives runs of whole columns."""

    def __init__(self, model: CaseModel, points: Array) -> None:
        self._model, self._points, self.shape = model, points, (len(points), model.n_cases)
        self._held, self._start = np.zeros((len(points), 0)), 0

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        draws, cases = index
        if not self._start <= cases.start < cases.stop <= self._start + self._held.shape[1]:
            # Always as many, so that one graph serves.
            width = max(_HELD_VALUES // 2 // len(self._points), cases.stop - cases.start)
            self._start = min(cases.start, self.shape[1] - width)
            self._held = self._model.log_likelihood(self._points, self._start + np.arange(width))
        return self._held[draws, cases.start - self._start : cases.stop - self._start]


@dataclass(frozen=True, eq=False)
class Draws:
    posterior: Posterior
    units: Units
    omega_gradients: list[Any]
    """For each way in which a unit moves: draws × units, chain after chain. Never written to."""
    parameters: Array
    names: list[str]
    """What the draws' covariances are taken with."""
    caveats: list[Note]
    used: Array | slice = field(default_factory=lambda: slice(None))
    """Which of the posterior's draws these are."""
    auxiliary: Auxiliary | None = None
    are_as_sampled: bool = False
    """Whether the terms are the PyMC model's own, and not a `Fit`'s."""
    changed: CaseModel | None = None
    """Where the units are changes of priors, the model whose cases they are."""
    _weights: dict[int, tuple[Array, Array]] = field(default_factory=dict, init=False)

    @property
    def n_draws(self) -> int:
        return len(self.parameters)

    @property
    def are_held(self) -> bool:
        return isinstance(self.omega_gradients[0], np.ndarray)

    @property
    def model(self) -> CaseModel:
        return self.changed or self.posterior.with_model.model

    @property
    def add_up(self) -> bool:
        """The terms of a series' cases, or of groups that share some, don't add up to a set's."""
        sampled = self.posterior.sampled
        return not (self.units.clusters.overlap or (sampled and sampled.are_cases_one_draw))

    def by_chain(self, values: Array) -> Array:
        return values.reshape(self.posterior.n_chains, -1, values.shape[-1])

    @cached_property
    def efficiency(self) -> float:
        return efficiency_of(self.parameters, self.posterior.n_chains)

    def chunks(self) -> list[slice]:
        return list(blocks(len(self.units.labels), max(1, CHUNK // self.n_draws)))

    def centred(self, omega_gradients: Any, chunk: slice) -> tuple[Array, Array]:
        """Columns less their means, which is exactly 0 for a constant one; and the means."""
        check_time()
        values = omega_gradients[:, chunk]
        if (broken := ~np.isfinite(values).all(axis=0)).any():
            raise UnsupportedError(
                f"The log-likelihood of {self.units.name(chunk.start + np.flatnonzero(broken))} is "
                "not finite at some draws. Check those rows, and that the draws are this model's."
            )
        centred = np.subtract(values, values[0], dtype=float)
        means = centred.mean(axis=0)
        centred -= means
        return centred, means + values[0]

    @property
    def log_ratios(self) -> Any:
        """Minus the raw log weights."""
        return self.auxiliary.log_ratios if self.auxiliary else self.omega_gradients[0]

    def weights(self, chunk: slice) -> tuple[Array, Array]:
        """The log weights that leave out each unit of a chunk, and Pareto k."""
        if (found := self._weights.get(chunk.start)) is None:
            found = leave_out_weights(self.centred(self.log_ratios, chunk)[0], self.efficiency)
            if np.prod(self.omega_gradients[0].shape) <= _HELD_VALUES:
                self._weights[chunk.start] = found
        return found

    def rows(self, chosen: Array) -> Array:
        """The log ratios at some of these draws."""
        if self.are_held:
            return self.log_ratios[chosen]
        sampled = self.posterior.with_model
        assert sampled.sampler_points is not None
        return sampled.model.log_likelihood(sampled.sampler_points[self.used][chosen])

    def columns(self, units: Any) -> Array:
        """The log ratios of some units."""
        return np.hstack([self.log_ratios[:, slice(unit, unit + 1)] for unit in units])

    def kept_without(self, units: Any) -> Array:
        everyone = np.ones(self.model.n_cases)
        return self.units.clusters.weights_without(everyone, [units])[0]

    def given_effects(self) -> "Draws":
        """With the terms that the sampler saw, whose weights serve for the effects too."""
        if self.auxiliary:
            terms = self.auxiliary.given_effects
            return replace(self, omega_gradients=[terms], auxiliary=None, are_as_sampled=True)
        sampled = self.posterior.with_model
        if (
            self.are_as_sampled
            or sampled.observed_model is sampled.as_sampled
            or sampled.sampler_points is None
        ):
            return self
        terms = _summed(sampled.model, sampled.sampler_points[self.used], self.units)
        return replace(self, omega_gradients=[terms], are_as_sampled=True)


def read_draws(
    idata: Any,
    model: Any = None,
    scheme: str = "case_weight",
    covariate: Any = None,
    var_name: Any = None,
    by: Any = None,
    integrate: Any = None,
    data: Any = None,
) -> Draws:
    """With the model's own terms: integrated by quadrature if `integrate` asks for that."""
    check_choice("scheme", scheme, SCHEMES)
    if model is None and (scheme != "case_weight" or covariate is not None):
        raise InputError("Every scheme but case weights needs the model. Pass it as model=.")
    posterior = read_posterior(idata, model, var_name, integrate, data, by_quadrature=True)
    return exact_draws(posterior, posterior.units(by), scheme, covariate)


def exact_draws(
    posterior: Posterior, units: Units, scheme: str = "case_weight", covariate: Any = None
) -> Draws:
    sampled, caveats = posterior.sampled, list(posterior.caveats)
    is_clustered, terms = units.clusters.codes is not None, posterior.terms
    if sampled is None:
        drawn = variables_in(posterior.tree, "posterior")
        held = [key for key, values in drawn.items() if len(units.labels) in values.shape[2:]]
    else:
        observed_model, held = sampled.observed_model, list(effects_left_in(sampled.observed_model))
        perturbations = perturbations_of(observed_model, scheme, covariate)
        if (
            scheme != "case_weight"
            or sampled.is_integrated
            or (is_clustered and observed_model.is_dependent)
        ):
            terms = None
        if units.clusters.overlap and observed_model.is_dependent:
            raise UnsupportedError(
                "Some cases are in several of those groups, so they have no integrated terms. Use "
                "posterior_deletion."
            )
    if terms is not None:
        omega_gradients = [units.clusters.sum(terms)]
    else:
        objective, points = posterior.with_model.objective, posterior.with_model.points
        omega_gradients = [
            units.clusters.of(objective, partial(_omega_gradient, points, perturbation), scheme)
            for perturbation in perturbations
        ]
    if is_clustered and held:
        caveats.append(posterior_notes.effects_held(held))
    return Draws(posterior, units, omega_gradients, posterior.parameters, posterior.names, caveats)


def _omega_gradient(points: Array, perturbation: Perturbation, objective: Objective) -> Array:
    return omega_gradient(objective, points, perturbation)


def deletion_draws(
    posterior: Posterior, units: Units, values: Array, names: list[str], budget: Budget
) -> Draws:
    """With the cheapest terms that give exact weights. `values` are the quantities'."""
    sampled, caveats = posterior.sampled, list(posterior.caveats)
    is_plain = (
        sampled and not sampled.has_effects and sampled.observed_model is not sampled.as_sampled
    )
    if sampled is None or is_plain or sampled.sampler_points is None or sampled.model.graph.probe:
        return replace(
            exact_draws(posterior, units), parameters=values, names=names, caveats=caveats
        )
    model, points = sampled.model, sampled.sampler_points
    if effects := sampled.effects_of(units.clusters.codes):
        each = passes_per_draw(effects) + 1
        most = min(len(points), _MOST_AUXILIARY) if budget.is_limited else len(points)
        count = budget.affords(each, 0.1, _FEWEST_AUXILIARY, most)
        some = thinned(len(points), posterior.n_chains, count)
        auxiliary = Auxiliary.of(model, effects, points[some])
        budget.spend(each * len(some))
        if np.isfinite(auxiliary.log_ratios).all():
            terms = [auxiliary.integrated]
            return Draws(posterior, units, terms, values[some], names, caveats, some, auxiliary)
    used = _afforded(posterior, len(units.labels), budget)
    points = points[used]
    if posterior.terms is not None and sampled.observed_model is sampled.as_sampled:
        omega_gradients: Any = units.clusters.sum(posterior.terms[used])
    elif units.clusters.codes is None and len(points) * model.n_cases > _HELD_VALUES:
        omega_gradients = _CasesOnDemand(model, points)
    else:
        omega_gradients = _summed(model, points, units)
    return Draws(
        posterior, units, [omega_gradients], values[used], names, caveats, used, are_as_sampled=True
    )


def _afforded(posterior: Posterior, n_units: int, budget: Budget) -> Array | slice:
    """The draws to weight. A move's error goes with its size, and one among many units is small."""
    n_draws, fewest = len(posterior.parameters), max(_FEWEST_WEIGHTED, _FREE_VALUES // n_units)
    count = budget.affords(_PASSES_TO_WEIGHT, 0.2, fewest, n_draws)
    return slice(None) if count == n_draws else thinned(n_draws, posterior.n_chains, count)


def _summed(model: CaseModel, points: Array, units: Units) -> Array:
    sums = np.empty((len(points), len(units.labels)))
    for run in blocks(len(points), max(1, 4 * CHUNK // model.n_cases)):
        sums[run] = units.clusters.sum(model.log_likelihood(points[run]))
    return sums
