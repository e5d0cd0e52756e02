"""Starting values for a regression with group effects."""

import numpy as np

from pminfluence._core.types import Array
from pminfluence._fitting.newton import maximize
from pminfluence._fitting.search import best_row, search
from pminfluence._regression.mixed.objective import MixedObjective
from pminfluence._regression.starts import starting_points as plain_starts

_PILOT_ROWS = 5_000
"""Enough to tell the starts apart."""
_PILOT_SHARE = 24
"""A smaller part would leave several steps to take on the whole data."""
_FEWEST_BLOCKS = 200
"""With fewer groups, the pilot's variances would be a poor start."""
_FINALISTS = 3
"""Each is a whole fit with integrals."""


def starting_points(objective: MixedObjective) -> Array:
    """A few; or, for many independent groups, the best maximum of some of them."""
    blocks = objective.blocks
    share = max(_PILOT_ROWS / objective.n_cases, 1 / _PILOT_SHARE, _FEWEST_BLOCKS / blocks.count)
    if share < 0.25:
        is_chosen = np.random.default_rng(0).random(blocks.count) < share
        rows = np.flatnonzero(is_chosen[blocks.of_term[: objective.n_cases]])
        pilot = MixedObjective(objective.joint.part(rows)[0])
        found = search(pilot, starting_points(pilot))
        if found.converged.any():
            return _off_the_edge(objective, found.points[best_row(found), None])
    starts = np.array([_split(objective, start) for start in plain_starts(objective.rows)])
    if objective.prior:
        starts = objective.prior.into_support(starts)
    if len(starts) <= _FINALISTS:
        return starts
    found = maximize(objective, starts, max_iterations=3)
    return found.points[np.argsort(-np.nan_to_num(found.values, nan=-np.inf))[:_FINALISTS]]


def _off_the_edge(objective: MixedObjective, points: Array, share: float = 0.02) -> Array:
    """With each factor's diagonal at least that share of the errors' scale."""
    a, b = objective.joint.covariances.entries
    diagonal = objective.rows.size + np.flatnonzero(a == b)
    least = share * np.exp(points[:, objective.rows.coordinates.scales].mean(axis=1, keepdims=True))
    points, scales = points.copy(), points[:, diagonal]
    points[:, diagonal] = np.copysign(np.maximum(np.abs(scales), least), scales)
    return points


def wide_start(objective: MixedObjective, point: Array) -> Array:
    """For a second search, where the first ended at an edge."""
    return _off_the_edge(objective, point[None], 1.0)


def _split(objective: MixedObjective, point: Array) -> Array:
    """Shares a plain regression's scale between errors and effects, by the residuals' moments."""
    rows, joint = objective.rows, objective.joint
    basis, weights = rows.coordinates.basis, rows.weights
    residuals = rows.residuals(slice(None)) - point[: len(basis.columns)] @ basis.columns
    residuals = basis.sharpened(residuals + rows.response.widths / (2 * basis.unit))
    if rows.coordinates.slant is not None:
        residuals -= np.median(residuals)
    if not objective.is_exact:
        residuals = np.clip(residuals, *np.quantile(residuals, [0.02, 0.98]))
    total = np.average(residuals**2, weights=weights) or 1.0
    error, variances = total, np.zeros(len(joint.columns))
    parts = np.zeros(joint.columns.shape)
    for _ in range(2):
        for j, (column, codes) in enumerate(zip(basis.sharpened(joint.columns), joint.places)):
            residuals = residuals + parts[j]
            sizes = np.bincount(codes, weights * column**2)
            sums = np.bincount(codes, weights * column * residuals)
            first_derivatives, count = (
                sums / np.where(sizes > 0, sizes, 1.0),
                np.count_nonzero(sizes),
            )
            explained, spare = first_derivatives @ sums, weights.sum() - count
            left = weights @ residuals**2 - explained
            error = max(left / spare, 1e-8 * total) if spare > 0 else total / 2
            variances[j] = np.maximum(
                (explained - count * error) / (sizes.sum() or 1.0), 0.02 * error
            )
            parts[j] = column * (sums / (sizes + error / variances[j]))[codes]
            residuals = residuals - parts[j]
    start, (a, b) = point.copy(), joint.covariances.entries
    narrowing = np.sqrt(min(error / total, 1.0))
    start[rows.coordinates.scales] += np.log(narrowing)
    if rows.coordinates.slant is not None and rows.form.shapes[0].in_response_units:
        start[rows.coordinates.slant] *= narrowing
    if rows.form.shapes and rows.form.shapes[0].is_slant:
        # So that the errors' centre, which shrinks with their scale, stays where it was.
        medians = [np.mean(rows.error_centres(values)) for values in (point, start)]
        start[: len(basis.columns)] += basis.constant * (medians[0] - medians[1])
    return np.append(start, np.sqrt(variances[a]) * (a == b))
