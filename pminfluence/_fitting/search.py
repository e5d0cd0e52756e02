"""Finding maxima: Newton's method for many problems at once, and the searches built on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from pminfluence._core.arrays import Array
from pminfluence._core.ascent import ascend
from pminfluence._core.errors import FitError
from pminfluence._fitting.objective import (
    Batched,
    Derivatives,
    Estimate,
    Integrated,
    Irregular,
    Objective,
    derivatives_of_each,
    values_and_gradients,
)

# Newton's method with exact Hessians, for many problems at once.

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


def _value_error(objective: Objective) -> float:
    return objective.value_error if isinstance(objective, Integrated) else 0.0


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
        self._value_error = _value_error(objective)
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


# Gets refits close to their maxima by gradients alone, starting from the full fit's information.
# Newton's method then judges them, so they pass the same test as any other search.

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
        # Near the top the values differ by their own error alone, so the gradients decide.
        is_closer = np.sum(gradients**2, axis=1) < np.sum(before**2, axis=1)
        is_near = self.decrements[rows] < max(_NEAR_ENOUGH, _value_error(self._objective))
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


# Finding a maximum in earnest: leaving saddles, and holding shapes that the data can't place.

_UNPLACED_VARIANCE = 1e6
"""A standard error of 1,000, unconstrained: the data don't place that parameter."""


def search(
    objective: Objective,
    starts: Array,
    weights: Array | None = None,
    held: Array | None = None,
    constraints: Array | None = None,
    simulated: Sequence[Objective] = (),
) -> Maxima:
    given = np.zeros(starts.shape, dtype=bool) | (False if held is None else held)
    maxima = maximize(objective, starts, weights, given, constraints, simulated=simulated)

    def again(rows: Array, points: Array, holding: Array) -> Maxima:
        row_weights = None if weights is None else weights[rows]
        samples = [simulated[i] for i in rows if simulated]
        other = maximize(objective, points, row_weights, holding, constraints, simulated=samples)
        other.iterations += maxima.iterations[rows]
        return other

    if not isinstance(objective, Irregular):
        return maxima
    stuck, alternatives = objective.escapes(maxima.points)
    rows = np.flatnonzero(stuck)
    for points in alternatives if len(rows) else ():
        moves = (points - maxima.points[rows]) * ~given[rows]
        if constraints is not None:
            moves -= moves @ constraints.T @ constraints
        other = again(rows, maxima.points[rows] + moves, given[rows])
        maxima.replace_rows(rows, other, other.values > maxima.values[rows])

    for _ in range(objective.may_be_held.sum()):
        variances = _variances(maxima) * (objective.may_be_held & ~maxima.held)
        loosest = variances.max(axis=1) * objective.weights.mean()
        rows = np.flatnonzero((loosest > _UNPLACED_VARIANCE) | (~maxima.converged & (loosest > 0)))
        if not len(rows):
            break
        given[rows, variances[rows].argmax(axis=1)] = True
        maxima.replace_rows(
            rows, again(rows, maxima.points[rows], given[rows]), np.ones(len(rows), bool)
        )
    return maxima


def _variances(maxima: Maxima) -> Array:
    """The diagonal of the inverse of the information's absolute value; 0 where it isn't finite."""
    usable = np.asarray(np.isfinite(maxima.information).all(axis=(1, 2)))
    free = ~maxima.held & usable[:, None]
    information = np.where(
        free[:, :, None] & free[:, None], maxima.information, np.eye(free.shape[1])
    )
    sizes = np.sqrt(np.abs(np.diagonal(information, axis1=1, axis2=2))) + 1e-100
    curvatures, axes = np.linalg.eigh(information / sizes[:, :, None] / sizes[:, None])
    return free * np.sum(axes**2 / (np.abs(curvatures[:, None]) + 1e-16), axis=2) / sizes**2


def best_row(maxima: Maxima) -> int:
    """The highest search that converged, or else the highest."""
    values = np.nan_to_num(maxima.values, nan=-np.inf, neginf=-np.inf)
    eligible = maxima.converged if maxima.converged.any() else np.ones(len(values), dtype=bool)
    return int(np.flatnonzero(eligible)[values[eligible].argmax()])


def estimate_of(objective: Objective, maxima: Maxima, row: int = 0) -> Estimate:
    return Estimate(objective, maxima.points[row], maxima.information[row], maxima.held[row])


def refit_many(
    estimate: Estimate,
    objective: Objective,
    weights: Array | None = None,
    simulated: Sequence[Objective] = (),
    starts: Array | None = None,
) -> list[Estimate | None]:
    """The maximum of an objective that is related to the estimate's, with the same shapes held:
    under each row of weights, or for each of its simulations. None where there is none.
    """
    related = list(simulated or [objective])
    if weights is not None:
        related = [objective.reweighted(row) for row in weights]
    if len(related) == 1:
        # What it computes at its maximum is then kept for its diagnostics.
        objective, weights, simulated = related[0], None, ()
    starts = np.tile(estimate.point, (len(related), 1)) if starts is None else starts
    starts = approach(estimate, objective, starts, weights, simulated)
    maxima = search(objective, starts, weights, estimate.held, simulated=simulated)
    return [
        estimate_of(each, maxima, i) if maxima.converged[i] else None
        for i, each in enumerate(related)
    ]


def refit(estimate: Estimate, objective: Objective) -> Estimate | None:
    return refit_many(estimate, objective)[0]


def drifting(objective: Objective, point: Array) -> list[tuple[str, float]]:
    """The parameters that a failed search had not settled, with their last values."""
    here = objective.derivatives(point[None])
    natural = objective.natural(point[None])[0]
    if not np.isfinite(here.information).all():
        return []
    with np.errstate(all="ignore"):
        _, axes = np.linalg.eigh(here.information[0])
        further = maximize(objective, point[None], max_iterations=3).points[0] - point
        moving = np.abs(further) > 1e-3 * (1 + np.abs(point))
        direction = further * moving if moving.any() else axes[:, 0]
        jacobian = objective.jacobian(point)
        shares = np.nan_to_num(np.abs(jacobian @ direction) / np.linalg.norm(jacobian, axis=1))
    order = np.argsort(-shares)
    return [(objective.names[j], natural[j]) for j in order if shares[j] > 0.3 * shares.max()]
