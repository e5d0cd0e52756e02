"""Newton's method with exact Hessians, for many problems at once."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from pminfluence._core.types import Array
from pminfluence._fitting.objective import Derivatives, Objective

MAX_ITERATIONS = 200
_DECREMENT = 1e-16
_ROUNDING = 1e-12
_SMALL_STEP = 1e-4
_SINGULAR = 1e-13
_PATIENCE = 5


@dataclass(eq=False)
class Maxima:
    """Where each of B searches ended."""

    points: Array
    values: Array
    information: Array
    held: Array
    """Coordinates that were given, or that stopped at a bound."""
    converged: Array
    """A tiny Newton decrement, a small step and a positive definite information matrix."""
    iterations: Array

    def replace_rows(self, rows: Array, other: "Maxima", chosen: Array) -> None:
        for field in fields(self):
            getattr(self, field.name)[rows[chosen]] = getattr(other, field.name)[chosen]


def tolerance_of(objective: Objective) -> float:
    return max(float(_DECREMENT * objective.weights.sum()), objective.tolerance)


def maximize(
    objective: Objective,
    starts: Array,
    weights: Array | None = None,
    held: Array | None = None,
    constraints: Array | None = None,
    max_iterations: int = MAX_ITERATIONS,
    others: Sequence[Objective] = (),
) -> Maxima:
    """`constraints` has orthonormal rows, along which no point may move from its start. `others`
    are simulations of the objective, one for each start.
    """

    def derivatives(at: Array, rows: Array) -> Derivatives:
        if others:
            return objective.side_by_side([others[i] for i in rows], at)
        return objective.derivatives(at, None if weights is None else weights[rows])

    points = np.clip(starts, objective.lower, objective.upper)
    given = np.zeros(points.shape, dtype=bool) | (False if held is None else held)
    points[given] = starts[given]
    if constraints is not None:
        pinned = np.sum(constraints**2, axis=0) > 1 - 1e-12
        given |= pinned
        _, sizes, directions = np.linalg.svd(constraints * ~pinned, full_matrices=False)
        constraints = directions[sizes > 0.5] if (sizes > 0.5).any() else None

    value, gradient, information = here = derivatives(points, np.arange(count := len(points)))
    found = Maxima(
        points, value, information, given.copy(), np.zeros(count, bool), np.zeros(count, int)
    )
    tolerance = tolerance_of(objective)
    lengths, stretch, idle = np.ones(count), np.ones(count), np.zeros(count, int)
    rows = np.flatnonzero(_finite(here))
    for iteration in range(1, max_iterations + 1):
        if not len(rows):
            break
        point, slope = points[rows], gradient[rows]
        outward = np.where(slope > 0, point >= objective.upper, point <= objective.lower)
        found.held[rows] = blocked = given[rows] | outward
        step, decrement, definite = _step(slope, information[rows], blocked, constraints)
        # Towards an infinite estimate the decrement vanishes too, but the steps don't.
        small = (np.abs(step) <= _SMALL_STEP * (1 + np.abs(point))).all(axis=1)
        idle[rows] = np.where(decrement < 1e4 * tolerance, idle[rows] + 1, 0)
        stalled = idle[rows] >= _PATIENCE
        done = definite & small & ((decrement < tolerance) | stalled)
        found.iterations[rows] = iteration
        found.converged[rows] = done

        limits = objective.max_step * np.where(objective.is_linear, stretch[rows, None], 1.0)
        reach = np.max(np.abs(step) / limits, axis=1, initial=1.0)
        move = step * (lengths[rows] / reach)[:, None]
        trial = np.where(blocked, point, np.clip(point + move, objective.lower, objective.upper))
        # A last step that is lost in rounding would only outdate what was computed at the point.
        last = done & (decrement > _ROUNDING * tolerance)
        points[rows[last]] = trial[last]
        going = ~done & ~stalled & (lengths[rows] > 1e-14)
        rows, trial = rows[going], trial[going]
        if not len(rows):
            break

        there = derivatives(trial, rows)
        promised = np.sum(slope[going] * (trial - point[going]), axis=1)
        # Near the top a step's gain is lost in the value's rounding, and the step is safe.
        slack = np.where(definite & (decrement < 1e6 * tolerance), 1e-9, 1e-15)[going]
        floor = (
            value[rows] + 0.1 * promised - slack * (np.abs(value[rows]) + objective.weights.sum())
        )
        better = _finite(there) & (there.value >= floor - objective.slack * definite[going])
        moved = rows[better]
        points[moved] = trial[better]
        for current, new in zip(here, there):
            current[moved] = new[better]
        stretch[rows] *= np.where(better & (reach[going] > 1) & (lengths[rows] == 1), 1.5, 1.0)
        lengths[rows] = np.where(better, np.minimum(3 * lengths[rows], 1.0), 0.3 * lengths[rows])
    return found


def _finite(derivatives: Derivatives) -> Array:
    value, gradient, information = derivatives
    with np.errstate(invalid="ignore", over="ignore"):
        return np.isfinite(value + gradient.sum(axis=1) + information.sum(axis=(1, 2)))


def _step(
    gradient: Array, information: Array, blocked: Array, constraints: Array | None
) -> tuple[Array, Array, Array]:
    """The Newton step, turned uphill where the surface curves up; its decrement; definiteness."""
    identity = np.eye(gradient.shape[1])
    sizes = np.sqrt(np.abs(np.diagonal(information, axis1=1, axis2=2)))
    scaling = ~blocked / np.where(sizes > 1e-140, sizes, 1.0)
    scaled = information * scaling[:, :, None] * scaling[:, None] + identity * blocked[:, None]
    slope = (gradient * scaling)[:, None]
    if constraints is not None:
        across, _ = np.linalg.qr(constraints.T * scaling[:, :, None])
        fixed = across @ across.mT
        scaled = (identity - fixed) @ scaled @ (identity - fixed) + fixed
        slope = slope @ (identity - fixed)
    curvatures, axes = np.linalg.eigh(scaled)
    along = (slope @ axes)[:, 0]
    moves = along / np.maximum(np.abs(curvatures), _SINGULAR)
    with np.errstate(over="ignore"):
        decrement = np.sum(along * moves, axis=1)
    on_saddle = (curvatures[:, 0] < -1e-6) & (np.abs(moves[:, 0]) < 1e-3)
    moves[on_saddle, 0] = np.copysign(1e-1, moves[on_saddle, 0])
    decrement[on_saddle] += 1.0
    return (axes @ moves[:, :, None])[:, :, 0] * scaling, decrement, curvatures[:, 0] > _SINGULAR
