"""The law of the largest curvature, with the estimate held: P(max ≤ c) = Π(1 − pᵢ(c)).

Each pᵢ comes from a grid on the case's own error. The cases that can reach furthest each get a
grid, and among the rest one stands for many that are like it.
"""

import numpy as np
from scipy import special

from pminfluence._core import budget
from pminfluence._core.arrays import Array
from pminfluence._fitting.fitted import CurvatureTail
from pminfluence._fitting.objective import CASE_WEIGHT, Estimate
from pminfluence._regression.likelihood import RegressionObjective

_GRID_SIZES = 16_000, 400_000
"""From enough for a cutoff's two digits, to what stays within some megabytes."""
_POINTS = 100
"""The fewest errors for one case."""
_SMALLEST_CHANCE = 1e-6
"""Far below any level that is asked for."""


def curvature_tail(estimate: Estimate) -> CurvatureTail:
    objective, point = estimate.objective, estimate.point
    assert isinstance(objective, RegressionObjective)
    # The generator only spreads the grid, so it is the same whatever the user's seed.
    rng = np.random.default_rng(0)
    errors = _Errors(objective, point)
    counted = np.flatnonzero(objective.weights > 0)
    variances = objective.location_variances(point, estimate.root.T @ estimate.root)
    hats = np.minimum(objective.weights * variances, 1.0)
    # A fit follows a far case, which shrinks its residual; and the scale shrinks with them all.
    shrinking = np.sqrt((1 - hats) / max(1 - hats[counted].mean(), 1e-9))

    def curvatures(rows: Array, deviates: Array) -> Array:
        at_rows = objective.take(rows)
        z = errors.mode + (errors.at(deviates, at_rows.groups) - errors.mode) * shrinking[rows]
        latent = at_rows.locations(point) + at_rows.law_parameters(point)[0] * z
        at_rows = at_rows.with_response(objective.response.censor(latent, rng, rows))
        pieces = at_rows.over_delta(point, CASE_WEIGHT, estimate.root, lambda _, b: np.sum(b**2, 0))
        return np.nan_to_num(2 * np.concatenate(list(pieces)))

    size = int(np.clip(budget.CURVATURE_GRID * objective.n_cases / objective.cost, *_GRID_SIZES))
    probes = [curvatures(counted, np.full(len(counted), end)) for end in (-3.0, 3.0)]
    order = counted[np.argsort(-np.add(*probes))]
    edges = _strata(len(order), size // _POINTS)
    rows, copies = order[rng.integers(edges[:-1], edges[1:])], np.diff(edges)

    n_points = min(size // len(rows), 10 * _POINTS)
    span = -special.ndtri(_SMALLEST_CHANCE / len(counted))
    deviates = span * (2 * (np.arange(n_points) + rng.random((len(rows), 1))) / n_points - 1)
    masses = special.softmax(-(deviates**2) / 2, axis=1)
    sizes = curvatures(np.repeat(rows, n_points), deviates.ravel()).reshape(masses.shape)
    return _largest_of(sizes, masses, copies)


def _strata(count: int, most: int) -> Array:
    """Edges in the ranks: one case to a stratum at the top, and then ever more."""
    if count <= most:
        return np.arange(count + 1)
    edges = np.append(np.geomspace(1, count, most * 3 // 4), np.linspace(0, count, most // 2))
    return np.unique(np.rint(edges).astype(int))


def _largest_of(sizes: Array, masses: Array, copies: Array) -> CurvatureTail:
    """From each row's values with their chances, where a row stands for that many cases."""
    order = np.argsort(-sizes, axis=1)
    sizes, masses = (np.take_along_axis(values, order, axis=1) for values in (sizes, masses))
    log_below = np.log1p(-np.minimum(np.cumsum(masses, axis=1), 1 - 1e-15))
    steps = copies[:, None] * np.diff(log_below, axis=1, prepend=0.0)
    order = np.argsort(-sizes, axis=None)
    chances = -np.expm1(np.cumsum(steps.ravel()[order]) - steps.ravel()[order])
    return sizes.ravel()[order][::-1], np.maximum(chances[::-1], _SMALLEST_CHANCE)


class _Errors:
    """The standardised error's quantiles, for each scale, by adding up its density."""

    def __init__(self, objective: RegressionObjective, point: Array) -> None:
        self._z, densities, spacing = objective.error_densities(point)
        masses = densities * spacing
        masses /= masses.sum(axis=1, keepdims=True)
        below = np.cumsum(masses, axis=1) - masses / 2
        above = np.cumsum(masses[:, ::-1], axis=1)[:, ::-1] - masses / 2
        smaller = np.maximum(np.minimum(below, above), 1e-300)
        self._deviates = np.where(below < above, 1, -1) * special.ndtri(smaller)
        self.mode = self._z[densities[0].argmax()]

    def at(self, deviates: Array, groups: Array | None) -> Array:
        """The errors that are as far out as those normal deviates."""
        arcs = np.empty(len(deviates))
        for group, known in enumerate(self._deviates):
            in_group = slice(None) if groups is None else groups == group
            arcs[in_group] = np.interp(deviates[in_group], known, np.arcsinh(self._z))
        return np.sinh(arcs)
