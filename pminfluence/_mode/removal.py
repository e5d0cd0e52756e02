"""The estimate without each case, and how far that lies from the full one."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pminfluence._core.arrays import blocks
from pminfluence._core.runner import Runner
from pminfluence._core.types import Array
from pminfluence._fitting.abilities import ClosedFormDeletion, Integrated
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.objective import CASE_WEIGHT
from pminfluence._fitting.search import refit_many, search
from pminfluence._results.units import Clusters

_STACKED_ROWS = 100_000
"""Refits share calls until Python's overhead is small beside the arithmetic."""
_STACKED_COST = 3e7
"""The same bound for a model whose rows are costly."""
_SHORT_STEP = 0.25
"""Up to this Cook's distance the one-step estimate is a safe start for a refit."""


@dataclass(frozen=True, eq=False)
class Removal:
    estimate: Estimate
    clusters: Clusters = Clusters()  # noqa: RUF009
    params: Array | None = None
    known: dict[int, Array] = field(default_factory=dict)
    """The refits so far, by unit."""

    def scores(self, units: Array | None = None) -> Array:
        """Whitened, so that a column's squared length is the one-step Cook's distance."""
        point, root = self.estimate.point, self.estimate.root
        scores = self.clusters.of(
            self.estimate.objective, lambda piece: piece.delta(point, CASE_WEIGHT, root)
        )
        return scores if units is None or len(units) == scores.shape[1] else scores[:, units]

    def one_step(self, scores: Array) -> Array:
        moves = -self.estimate.root.T @ scores
        moves += self.estimate.point[:, None]
        return moves.T

    def cook(self, whitened: Array) -> Array:
        """From scores, or from moves that `whiten` has put on their scale."""
        if self.params is not None:
            whitened = self.estimate.spanning(self.params).T @ whitened
        return np.einsum("kn,kn->n", whitened, whitened)

    def whiten(self, points: Array) -> Array:
        """The moves to those points as measured on the natural scale, times the information."""
        estimate = self.estimate
        found = np.asarray(np.isfinite(points).all(axis=1))
        moves = estimate.objective.tangent(
            estimate.point,
            points if found.all() else np.where(found[:, None], points, estimate.point),
        )
        whitened = (estimate.root @ estimate.information) @ moves.T
        whitened[:, ~found] = np.nan
        return whitened

    def at_hand(self, units: Array) -> Array:
        """The refits that a closed form gives or that were made already, and else NaN."""
        objective = self.estimate.objective
        if self.clusters.codes is None and isinstance(objective, ClosedFormDeletion):
            points = objective.without_each(self.estimate.point, units)
        else:
            points = np.full((len(units), objective.size), np.nan)
        for row in np.flatnonzero(np.isin(units, list(self.known))):
            points[row] = self.known[units[row]]
        return points

    def exact(self, units: Array, skipped: Array, runner: Runner) -> Array:
        """NaN where the unit is marked as skipped, or its refit failed."""
        objective, points = self.estimate.objective, self.at_hand(units)
        points[skipped] = np.nan
        rows = np.flatnonzero(np.isnan(points[:, 0]) & ~skipped)
        if len(new := np.setdiff1d(units[rows], list(self.known))):
            starts = np.tile(self.estimate.point, (len(new), 1))
            if objective.is_sum_over_cases:
                scores = self.scores(new)
                starts = self.one_step(scores * (np.sum(scores**2, axis=0) < _SHORT_STEP))
            self.known.update(zip(new.tolist(), self._refits(new[:, None], starts, runner)))
        if len(rows):
            points[rows] = [self.known[unit] for unit in units[rows].tolist()]
        return points

    def without_sets(self, sets: Sequence[Sequence[int]], runner: Runner) -> Array:
        """The maximum without each set of units, or NaN where there is none."""
        return self._refits(sets, np.tile(self.estimate.point, (len(sets), 1)), runner)

    def _refits(self, sets: Any, starts: Array, runner: Runner) -> Array:
        tasks = [(sets[stack], starts[stack]) for stack in self._stacks(len(sets))]
        return np.vstack([starts[:0], *runner.map(_refit, self, tasks, "Deleting cases")])

    def moves(self, points: Array) -> Array:
        """How far each parameter goes to those points, in standard errors; NaN for a NaN point."""
        estimate, found = self.estimate, np.isfinite(points).all(axis=1)
        moves = np.full((len(points), len(estimate.natural)), np.nan)
        errors = np.where(estimate.standard_errors > 0, estimate.standard_errors, np.inf)
        moves[found] = (estimate.objective.natural(points[found]) - estimate.natural) / errors
        return moves

    def shared_moves(self, units: Array, points: Array) -> Array:
        """Of the shared effects, at each point and without its unit."""
        objective, pieces = self.estimate.objective, []
        if not (isinstance(objective, Integrated) and len(units)):
            return np.zeros((len(units), 0))
        usable = np.where(np.isfinite(points), points, self.estimate.point)
        for stack in blocks(len(units), max(1, _STACKED_ROWS // objective.n_cases)):
            weights = self.clusters.weights_without(objective.weights, units[stack, None])
            pieces.append(objective.shared_moves(usable[stack], weights))
        return np.vstack(pieces)

    def displacement(self, points: Array, runner: Runner) -> Array:
        """2[objective(θ̂) − objective(point)], with the parameters outside `params` maximised."""
        objective = self.estimate.objective
        if self.params is None and objective.values_are_cheap:
            # On a stack, so that the top is rounded as the others are.
            count = np.clip(len(points), 1, objective.size + 1)
            top = objective.values(np.tile(self.estimate.point, (count, 1)))[0]
            others = objective.values(points)
        else:
            top = objective.values(self.estimate.point[None])[0]
            tasks = [points[stack] for stack in self._stacks(len(points))]
            others = np.concatenate([[], *runner.map(_value, self, tasks, "Displacement")])
        return np.maximum(2 * (top - others), 0.0)

    def _stacks(self, count: int) -> list[slice]:
        """Refits that share kernel calls. The same for any executor, so the digits are too."""
        objective = self.estimate.objective
        size = min(_STACKED_ROWS // objective.n_cases, int(_STACKED_COST / objective.cost))
        return list(blocks(count, max(size, 1)))


def _refit(removal: Removal, task: tuple[Any, Array]) -> Array:
    (sets, starts), estimate = task, removal.estimate
    weights = removal.clusters.weights_without(estimate.objective.weights, sets)
    objective = estimate.objective
    if isinstance(objective, Integrated):
        objective = objective.for_searches()
    refits = refit_many(estimate, objective, weights, starts=starts)
    return np.array([again.point if again else np.nan * estimate.point for again in refits])


def _value(removal: Removal, points: Array) -> Array:
    estimate = removal.estimate
    if removal.params is None:
        return estimate.objective.values(points)
    kept = estimate.directions(removal.params)
    found = search(estimate.objective, points, held=estimate.held, constraints=kept)
    return np.where(found.converged, found.values, np.nan)
