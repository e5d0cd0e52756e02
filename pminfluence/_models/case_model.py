"""A PyMC model as the posterior's diagnostics ask for it: no mode, and nothing integrated out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pminfluence._core.arrays import blocks, group_sums
from pminfluence._core.types import Array
from pminfluence._models.field_objective import FieldObjective
from pminfluence._models.objective import ModelObjective
from pminfluence._models.variables import posterior_at

_HELD_VALUES = 2**20
"""Points × cases that are worked out at a time, so that memory doesn't grow with the draws."""


@dataclass(frozen=True, eq=False)
class Effects:
    """The coordinates that belong to each unit alone. Given all the others, the units' effects
    are independent, and each unit's enter only its own cases and their own priors.
    """

    coordinates: Array
    """Units × the most that a unit has, filled up with -1."""
    cases: Any
    priors: Any
    """Sparse marks of each unit's terms: units × cases, and units × elements of the priors."""

    @property
    def is_real(self) -> Array:
        return self.coordinates >= 0

    def of(self, points: Array) -> Array:
        """Points × units × effects, with 0 as the filling."""
        return points[:, self.coordinates] * self.is_real

    def placed(self, points: Array, effects: Array) -> Array:
        moved = points.copy()
        moved[:, self.coordinates[self.is_real]] = effects[:, self.is_real]
        return moved


class CaseModel:
    """A point holds every free variable, on the sampler's scale. `weights` multiply the cases'
    log-likelihoods: one row for all the points, or a row for each.
    """

    is_smooth = True
    """False where other weights may bring in a hard bound that the draws don't show."""

    def __init__(self, objective: ModelObjective) -> None:
        self.objective, self.graph = objective, objective.graph
        self.n_cases, self.is_continuous = objective.n_cases, self.graph.is_continuous

    @property
    def cost(self) -> float:
        """Of a pass, the density at one point among many: about a nanosecond each."""
        return self.graph.work_per_case * (self.n_cases + len(self.is_continuous) / 4 + 10)

    @property
    def suits_chains(self) -> bool:
        return bool(self.is_continuous.all()) and self.graph.has_gradient

    def _runs(self, points: Array) -> list[slice]:
        return list(blocks(len(points), max(1, _HELD_VALUES // self.n_cases)))

    def _all_weights(self, weights: Array) -> Array:
        """With the cases that a refit left out, and in the response's shape."""
        weights, shape = np.atleast_2d(weights), self.graph.case_shape
        if weights.shape[1] < np.prod(shape):
            whole = np.zeros((len(weights), int(np.prod(shape))))
            whole[:, self.objective.rows] = weights
            weights = whole
        return weights.reshape(len(weights), *shape)

    def _fitted_terms(self, terms: Array) -> Array:
        return terms if terms.shape[1] == self.n_cases else terms[:, self.objective.rows]

    def constrain(self, points: Array, like: xr.Dataset, derived: Sequence[str] = ()) -> xr.Dataset:
        return posterior_at(self.graph, points, like, derived)

    def log_likelihood(self, points: Array, cases: Array | None = None) -> Array:
        """Points × cases: all, or those given."""
        if cases is None:
            return self.objective.case_logliks(points)
        return self.graph.terms_of_rows(points, self.objective.y, self.objective.rows[cases])

    def term_of(self, points: Array, kept: Array) -> Array:
        """The log-likelihood of the cases that are not kept, given the others."""
        is_gone = kept == 0
        parts = [self.log_likelihood(points[run])[:, is_gone] for run in self._runs(points)]
        return np.vstack(parts).sum(axis=1)

    def terms(self, points: Array) -> tuple[Array, Array, list[Array]]:
        """The cases' log-likelihoods, the rest of the likelihood, and each variable's priors."""
        cases, rest, *priors = self.graph.density_terms(points, self.objective.y)
        return self._fitted_terms(cases), rest, priors

    def logp(self, points: Array, weights: Array) -> Array:
        totals, is_kept = np.empty(len(points)), weights > 0
        for run in self._runs(points):
            cases, rest, priors = self.terms(points[run])
            totals[run] = cases[:, is_kept] @ weights[is_kept] + np.hstack([rest, *priors]).sum(1)
        return totals

    def logp_and_gradient(
        self, points: Array, weights: Array, may_be_far: bool = False
    ) -> tuple[Array, Array]:
        """The gradient is in the continuous coordinates. `may_be_far` is for a sampler's proposals,
        which are rejected where there is no number.
        """
        given = points, self.objective.y, self._all_weights(weights)
        (totals,), gradients = self.graph.density_gradient(*given, False, may_be_far)
        return totals[:, 0], gradients

    def unit_terms(self, points: Array, effects: Effects) -> tuple[Array, Array]:
        """Each unit's log-likelihood, and its effects' log-prior: points × units."""
        sums = []
        for run in self._runs(points):
            cases, _, priors = self.terms(points[run])
            sums.append(
                (group_sums(effects.cases, cases), group_sums(effects.priors, np.hstack(priors)))
            )
        likelihood, prior = map(np.concatenate, zip(*sums))
        return likelihood, prior

    def unit_gradients(
        self, points: Array, effects: Effects, with_cases: bool
    ) -> tuple[Array, Array]:
        """The sum of those two, or the prior alone; and its gradient in each unit's effects."""
        weights, found = self._all_weights(np.ones(self.n_cases)), []
        places = (np.cumsum(self.is_continuous) - 1)[effects.coordinates]
        for run in self._runs(points):
            if with_cases:
                given = points[run], self.objective.y, weights, True, True
                (cases, _, *priors), gradients = self.graph.density_gradient(*given)
                totals = group_sums(effects.cases, self._fitted_terms(cases))
            else:
                priors, gradients = self.graph.prior_gradient(points[run])
                totals = np.zeros(1)
            totals = totals + group_sums(effects.priors, np.hstack(priors))
            found.append((totals, gradients[:, places] * effects.is_real))
        values, gradient = map(np.concatenate, zip(*found))
        return values, gradient


class FieldCaseModel(CaseModel):
    """For jointly distributed cases. One without weight leaves a gap, which is integrated out."""

    objective: FieldObjective

    @property
    def cost(self) -> float:
        return self.objective.cost / (1 + self.objective.size)

    @property
    def suits_chains(self) -> bool:
        """The gaps' gradient is by differences, point by point, which is too slow for them."""
        return False

    def log_likelihood(self, points: Array, cases: Array | None = None) -> Array:
        terms = self.objective.case_logliks(points)
        return terms if cases is None else terms[:, cases]

    def term_of(self, points: Array, kept: Array) -> Array:
        return self.objective.gap_terms(points, kept)

    def logp(self, points: Array, weights: Array) -> Array:
        whole = np.hstack(self.graph.density_terms(points, self.objective.y)).sum(axis=1)
        return whole - self.objective.gap_terms(points, weights)

    def logp_and_gradient(
        self, points: Array, weights: Array, may_be_far: bool = False
    ) -> tuple[Array, Array]:
        field, ones = self.objective, np.ones((1, *self.graph.case_shape))
        (totals,), gradients = self.graph.density_gradient(points, field.y, ones, False, may_be_far)
        if not len(field.gaps(weights)):
            return totals[:, 0], gradients
        steps = 1e-4 * points.std(axis=0)
        for j, column in zip(np.flatnonzero(self.is_continuous), gradients.T):
            move = steps * (np.arange(len(steps)) == j)
            up, down = (field.gap_terms(points + shift, weights) for shift in (move, -move))
            column -= (up - down) / (2 * steps[j])
        return totals[:, 0] - field.gap_terms(points, weights), gradients


def case_model_of(objective: ModelObjective) -> CaseModel:
    return (FieldCaseModel if isinstance(objective, FieldObjective) else CaseModel)(objective)
