"""Newton's method with exact Hessians, for many problems at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from pminfluence._core.ascent import ascend
from pminfluence._core.types import Array
from pminfluence._fitting.abilities import Integrated, derivatives_of_each
from pminfluence._fitting.objective import Derivatives, Objective

MAX_ITERATIONS = 200
"""A sound problem takes tens. One that takes more is running off to infinity."""
_DECREMENT = 1e-16
"""For each case. Below it, a gain in the log-likelihood is lost in rounding."""
_ROUNDING = 1e-12
"""Below this share of the tolerance, a last step would change no digit."""
_SMALL_STEP = 1e-4
"""A long step with no gain is a flat direction, and not a maximum."""
_SINGULAR = 1e-13
"""An eigenvalue of the scaled information this small has only rounding in it."""
_PATIENCE = 5
"""Steps with no gain. Rounding can cause one or two on the way to a maximum."""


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
    least = objective.tolerance if isinstance(objective, Integrated) else 0.0
    return max(float(_DECREMENT * objective.weights.sum()), least)


def maximize(
    objective: Objective,
    starts: Array,
    weights: Array | None = None,
    held: Array | None = None,
    constraints: Array | None = None,
    max_iterations: int = MAX_ITERATIONS,
    simulated: Sequence[Objective] = (),
) -> Maxima:
    """`constraints` has orthonormal rows, along which no point may move from its start.
    `simulated` are simulations of the objective, one for each start.
    """

    def derivatives(points: Array, rows: Array) -> Derivatives:
        if simulated:
            return derivatives_of_each(objective, [simulated[i] for i in rows], points)
        return objective.derivatives(points, None if weights is None else weights[rows])

    points = np.clip(starts, objective.lower, objective.upper)
    given = np.zeros(points.shape, dtype=bool) | (False if held is None else held)
    points[given] = starts[given]
    if constraints is not None:
        pinned = np.sum(constraints**2, axis=0) > 1 - 1e-12
        given |= pinned
        _, sizes, directions = np.linalg.svd(constraints * ~pinned, full_matrices=False)
        constraints = directions[sizes > 0.5] if (sizes > 0.5).any() else None
    rule = _Newton(objective, derivatives, points, given, constraints)
    ascend(rule, len(points), max_iterations)
    return rule.maxima


class _Newton:
    """Newton's step within each coordinate's limit, under Armijo's test."""

    shrink, regrow = 0.3, 3.0

    def __init__(
        self,
        objective: Objective,
        derivatives: Callable[[Array, Array], Derivatives],
        points: Array,
        given: Array,
        constraints: Array | None,
    ) -> None:
        self._objective, self._derivatives, count = objective, derivatives, len(points)
        self._given, self._constraints = given, constraints
        self._tolerance = tolerance_of(objective)
        self._value_error = objective.value_error if isinstance(objective, Integrated) else 0.0
        self._here = here = derivatives(points, np.arange(count))
        converged, iterations = np.zeros(count, bool), np.zeros(count, int)
        self.maxima = Maxima(
            points, here.value, here.information, given.copy(), converged, iterations
        )
        self._rows = np.flatnonzero(_finite(here))
        self._stretch, self._idle = np.ones(count), np.zeros(count, int)

    def unfinished(self, lengths: Array) -> Array:
        rows, objective, maxima, tolerance = (
            self._rows,
            self._objective,
            self.maxima,
            self._tolerance,
        )
        if not len(rows):
            return rows
        point, gradient = maxima.points[rows], self._here.gradient[rows]
        outward = np.where(gradient > 0, point >= objective.upper, point <= objective.lower)
        maxima.held[rows] = blocked = self._given[rows] | outward
        step, decrement, definite = _step(
            gradient, maxima.information[rows], blocked, self._constraints
        )
        # Towards an infinite estimate the decrement vanishes too, but the steps don't.
        small = (np.abs(step) <= _SMALL_STEP * (1 + np.abs(point))).all(axis=1)
        self._idle[rows] = np.where(decrement < 1e4 * tolerance, self._idle[rows] + 1, 0)
        stalled = self._idle[rows] >= _PATIENCE
        maxima.converged[rows] = done = definite & small & ((decrement < tolerance) | stalled)
        maxima.iterations[rows] += 1

        limits = objective.max_step * np.where(objective.is_linear, self._stretch[rows, None], 1.0)
        excess = np.max(np.abs(step) / limits, axis=1, initial=1.0)
        move = step * (lengths[rows] / excess)[:, None]
        trial = np.where(blocked, point, np.clip(point + move, objective.lower, objective.upper))
        # A last step that is lost in rounding would only outdate what was computed at the point.
        last = done & (decrement > _ROUNDING * tolerance)
        maxima.points[rows[last]] = trial[last]

        going = ~done & ~stalled & (lengths[rows] > 1e-14)
        self._rows = rows[going]
        self._proposal = trial[going], decrement[going], definite[going], excess[going] > 1
        return self._rows

    def try_steps(self, rows: Array, lengths: Array) -> Array:
        trial, decrement, definite, was_cut = self._proposal
        there, value = self._derivatives(trial, rows), self._here.value[rows]
        promised = np.sum(self._here.gradient[rows] * (trial - self.maxima.points[rows]), axis=1)
        # Near the top a step's gain is lost in the value's rounding, and the step is safe.
        slack = np.where(definite & (decrement < 1e6 * self._tolerance), 1e-9, 1e-15)
        floor = value + 0.1 * promised - slack * (np.abs(value) + self._objective.weights.sum())
        better = _finite(there) & (there.value >= floor - self._value_error * definite)
        self.maxima.points[rows[better]] = trial[better]
        for current, new in zip(self._here, there):
            current[rows[better]] = new[better]
        self._stretch[rows] *= np.where(better & was_cut & (lengths == 1), 1.5, 1.0)
        return better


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
