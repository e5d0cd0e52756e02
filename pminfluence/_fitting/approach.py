"""Gets refits close to their maxima by gradients alone, starting from the full fit's information.

Newton's method then judges them, so they pass the same test as any other search.
"""

from collections.abc import Sequence

import numpy as np

from pminfluence._core.errors import FitError
from pminfluence._core.types import Array
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.newton import tolerance_of
from pminfluence._fitting.objective import Objective

_MOST_STEPS = 25
_LONGEST = 3.0
"""In standard errors."""
_NEAR_ENOUGH = 1e-4


def approach(
    estimate: Estimate,
    objective: Objective,
    starts: Array,
    weights: Array | None = None,
    others: Sequence[Objective] = (),
) -> Array:
    """A refit that doesn't get close is left at its start."""
    try:
        if not objective.has_cheap_gradients or not len(estimate.root):
            return starts
    except FitError:
        return starts
    given = estimate.root, objective, starts, tolerance_of(objective) / 10, _MOST_STEPS
    points, decrements = quasi_newton(*given, weights, others)
    return np.where(decrements[:, None] < _NEAR_ENOUGH, points, starts)


def quasi_newton(
    root: Array,
    objective: Objective,
    starts: Array,
    tolerance: float,
    most_steps: int,
    weights: Array | None = None,
    others: Sequence[Objective] = (),
) -> tuple[Array, Array]:
    """BFGS from the covariance rootᵀ root. It gives the best points and their decrements."""

    def look(at: Array, rows: Array) -> tuple[Array, Array]:
        own = None if weights is None else weights[rows], [others[i] for i in rows if others]
        values, slopes = objective.first_order(at, *own)
        return values, slopes @ root.T

    count = len(starts)
    points, rows, lengths = starts.copy(), np.arange(count), np.ones(count)
    inverses = np.tile(np.eye(len(root)), (count, 1, 1))
    with np.errstate(all="ignore"):
        values, slopes = look(points, rows)
        for _ in range(most_steps):
            steps = np.einsum("bij,bj->bi", inverses, slopes)
            decrements = np.sum(steps * slopes, axis=1)
            # Close to the top, a step fails only where the gradient is down to its rounding.
            is_open = (decrements > tolerance) & (lengths > np.where(decrements < 1e-9, 0.5, 0.01))
            if not len(rows := np.flatnonzero(is_open)):
                break
            steps = steps[rows]
            steps *= (lengths[rows] / np.maximum(np.linalg.norm(steps, axis=1) / _LONGEST, 1))[
                :, None
            ]
            trial = points[rows] + steps @ root
            heights, there = look(np.clip(trial, objective.lower, objective.upper), rows)
            is_closer = np.sum(there**2, axis=1) < np.sum(slopes[rows] ** 2, axis=1)
            better = np.where(decrements[rows] < _NEAR_ENOUGH, is_closer, heights > values[rows])
            better &= np.isfinite(heights + there.sum(axis=1))
            better &= ((trial >= objective.lower) & (trial <= objective.upper)).all(axis=1)
            inverses[rows] = _updated(inverses[rows], steps, slopes[rows] - there)
            moved = rows[better]
            points[moved], values[moved], slopes[moved] = (
                trial[better],
                heights[better],
                there[better],
            )
            lengths[rows] = np.where(better, 1.0, 0.4 * lengths[rows])
        return points, np.einsum("bi,bij,bj->b", slopes, inverses, slopes)


def _updated(inverses: Array, steps: Array, falls: Array) -> Array:
    bends = np.sum(steps * falls, axis=1)[:, None, None]
    turned = np.eye(steps.shape[1]) - steps[:, :, None] * falls[:, None] / bends
    found = turned @ inverses @ turned.mT + steps[:, :, None] * steps[:, None] / bends
    is_usable = (bends > 0) & np.isfinite(found).all(axis=(1, 2), keepdims=True)
    return np.where(is_usable, found, inverses)
