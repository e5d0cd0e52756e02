"""Finding a maximum in earnest: leaving saddles, and holding shapes that the data can't place."""

from collections.abc import Sequence

import numpy as np

from pminfluence._core.types import Array
from pminfluence._fitting.abilities import Irregular
from pminfluence._fitting.approach import approach
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.newton import Maxima, maximize
from pminfluence._fitting.objective import Objective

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
    found = maximize(objective, starts, weights, given, constraints, simulated=simulated)

    def again(rows: Array, points: Array, holding: Array) -> Maxima:
        row_weights = None if weights is None else weights[rows]
        samples = [simulated[i] for i in rows if simulated]
        other = maximize(objective, points, row_weights, holding, constraints, simulated=samples)
        other.iterations += found.iterations[rows]
        return other

    if not isinstance(objective, Irregular):
        return found
    stuck, alternatives = objective.escapes(found.points)
    rows = np.flatnonzero(stuck)
    for points in alternatives if len(rows) else ():
        moves = (points - found.points[rows]) * ~given[rows]
        if constraints is not None:
            moves -= moves @ constraints.T @ constraints
        other = again(rows, found.points[rows] + moves, given[rows])
        found.replace_rows(rows, other, other.values > found.values[rows])

    for _ in range(objective.may_be_held.sum()):
        variances = _variances(found) * (objective.may_be_held & ~found.held)
        loosest = variances.max(axis=1) * objective.weights.mean()
        rows = np.flatnonzero((loosest > _UNPLACED_VARIANCE) | (~found.converged & (loosest > 0)))
        if not len(rows):
            break
        given[rows, variances[rows].argmax(axis=1)] = True
        found.replace_rows(
            rows, again(rows, found.points[rows], given[rows]), np.ones(len(rows), bool)
        )
    return found


def _variances(found: Maxima) -> Array:
    """The diagonal of the inverse of the information's absolute value; 0 where it isn't finite."""
    usable = np.asarray(np.isfinite(found.information).all(axis=(1, 2)))
    free = ~found.held & usable[:, None]
    information = np.where(
        free[:, :, None] & free[:, None], found.information, np.eye(free.shape[1])
    )
    sizes = np.sqrt(np.abs(np.diagonal(information, axis1=1, axis2=2))) + 1e-100
    curvatures, axes = np.linalg.eigh(information / sizes[:, :, None] / sizes[:, None])
    return free * np.sum(axes**2 / (np.abs(curvatures[:, None]) + 1e-16), axis=2) / sizes**2


def best_row(found: Maxima) -> int:
    """The highest search that converged, or else the highest."""
    values = np.nan_to_num(found.values, nan=-np.inf, neginf=-np.inf)
    eligible = found.converged if found.converged.any() else np.ones(len(values), dtype=bool)
    return int(np.flatnonzero(eligible)[values[eligible].argmax()])


def estimate_of(objective: Objective, found: Maxima, row: int = 0) -> Estimate:
    return Estimate(objective, found.points[row], found.information[row], found.held[row])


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
