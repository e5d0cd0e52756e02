"""Gets refits close to their maxima by gradients alone, starting from the full fit's information.

Newton's method then judges them, so they pass the same test as any other search.
"""

from collections.abc import Sequence

import numpy as np

from pminfluence._core.ascent import ascend
from pminfluence._core.errors import FitError
from pminfluence._core.types import Array
from pminfluence._fitting.abilities import Batched, values_and_gradients
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.newton import tolerance_of
from pminfluence._fitting.objective import Objective

_MOST_STEPS = 25
"""From a warm start a few steps suffice, and Newton's method takes over the rest."""
_LONGEST = 3.0
"""In standard errors."""
_NEAR_ENOUGH = 1e-4
"""A squared distance in standard errors, from which Newton needs a step or two."""


def approach(
    estimate: Estimate,
    objective: Objective,
    starts: Array,
    weights: Array | None = None,
    simulated: Sequence[Objective] = (),
) -> Array:
    """A refit that doesn't get close is left at its start."""
    if not (isinstance(objective, Batched) and objective.has_cheap_gradients):
        return starts
    try:
        root = estimate.root
    except FitError:
        return starts
    if not len(root):
        return starts
    rule = BFGS(root, objective, starts, tolerance_of(objective) / 10, weights, simulated)
    ascend(rule, len(starts), _MOST_STEPS)
    return np.where(rule.decrements[:, None] < _NEAR_ENOUGH, rule.points, starts)


class BFGS:
    """Quasi-Newton steps in whitened coordinates, from the covariance rootᵀ root."""

    shrink, regrow = 0.4, np.inf

    def __init__(
        self,
        root: Array,
        objective: Objective,
        starts: Array,
        tolerance: float,
        weights: Array | None = None,
        simulated: Sequence[Objective] = (),
    ) -> None:
        self._root, self._objective, self._tolerance = root, objective, tolerance
        self._weights, self._simulated, self.points = weights, simulated, starts.copy()
        self._inverses = np.tile(np.eye(len(root)), (len(starts), 1, 1))
        self._values, self._gradients = self._evaluate(self.points, np.arange(len(starts)))

    @np.errstate(all="ignore")
    def _evaluate(self, points: Array, rows: Array) -> tuple[Array, Array]:
        weights = None if self._weights is None else self._weights[rows]
        simulated = [self._simulated[i] for i in rows if self._simulated]
        values, gradients = values_and_gradients(self._objective, points, weights, simulated)
        return values, gradients @ self._root.T

    @property
    def _steps(self) -> Array:
        return np.einsum("bij,bj->bi", self._inverses, self._gradients)

    @property
    @np.errstate(all="ignore")
    def decrements(self) -> Array:
        return np.sum(self._steps * self._gradients, axis=1)

    def unfinished(self, lengths: Array) -> Array:
        decrements = self.decrements
        # Close to the top, a step fails only where the gradient is down to its rounding.
        shortest = np.where(decrements < 1e-9, 0.5, 0.01)
        return np.flatnonzero((decrements > self._tolerance) & (lengths > shortest))

    @np.errstate(all="ignore")
    def try_steps(self, rows: Array, lengths: Array) -> Array:
        lower, upper, before = self._objective.lower, self._objective.upper, self._gradients[rows]
        steps = self._steps[rows]
        steps *= (lengths / np.maximum(np.linalg.norm(steps, axis=1) / _LONGEST, 1))[:, None]
        trial = self.points[rows] + steps @ self._root
        values, gradients = self._evaluate(np.clip(trial, lower, upper), rows)
        # Near the top the values differ by their rounding alone, so the gradients decide.
        is_closer = np.sum(gradients**2, axis=1) < np.sum(before**2, axis=1)
        is_near = self.decrements[rows] < _NEAR_ENOUGH
        better = np.where(is_near, is_closer, values > self._values[rows])
        better &= np.isfinite(values + gradients.sum(axis=1))
        better &= ((trial >= lower) & (trial <= upper)).all(axis=1)
        self._inverses[rows] = _updated(self._inverses[rows], steps, before - gradients)
        moved = rows[better]
        self.points[moved], self._values[moved] = trial[better], values[better]
        self._gradients[moved] = gradients[better]
        return better


def _updated(inverses: Array, steps: Array, falls: Array) -> Array:
    """H ← (1 − syᵀ/sᵀy) H (1 − ysᵀ/sᵀy) + ssᵀ/sᵀy, for the step s and the gradient's fall y."""
    curvatures = np.sum(steps * falls, axis=1)[:, None, None]
    turned = np.eye(steps.shape[1]) - steps[:, :, None] * falls[:, None] / curvatures
    updated = turned @ inverses @ turned.mT + steps[:, :, None] * steps[:, None] / curvatures
    is_usable = (curvatures > 0) & np.isfinite(updated).all(axis=(1, 2), keepdims=True)
    return np.where(is_usable, updated, inverses)
