"""Starting values for a regression."""

import itertools
from collections.abc import Callable

import numpy as np

from pminfluence._core.arrays import weighted_gram
from pminfluence._core.types import Array
from pminfluence._fitting.search import best_row, search
from pminfluence._regression.least_squares import LeastSquaresObjective
from pminfluence._regression.likelihood import RegressionObjective
from pminfluence.distributions._symmetric import NormalLaw

_PILOT_ROWS = 4_000
"""Enough to tell the starts apart."""
_PILOT_SHARE = 24
"""A smaller part would leave several steps to take on the whole data."""
_SMALL_SAMPLE = 300
"""In so few cases the maximum often lies at an extreme shape, so those are tried."""


def starting_points(objective: RegressionObjective) -> Array:
    """Several starts; or, for a large sample, the best maximum of a part of it."""
    if isinstance(objective, LeastSquaresObjective):
        # The basis is centred at that maximum, and has its scale as the unit.
        return np.zeros((1, objective.size))
    fewest = _PILOT_ROWS + 40 * objective.size
    if objective.n_cases <= 4 * fewest:
        return _starts(objective)
    size = max(fewest, objective.n_cases // _PILOT_SHARE)
    rows = np.sort(
        np.random.default_rng(0).choice(objective.n_cases, size, replace=False, shuffle=False)
    )
    pilot = objective.take(rows)
    if not pilot.weights.any():
        return _starts(objective)
    found = search(pilot, starting_points(pilot))
    if not found.converged.any():
        return _starts(objective)
    best = found.points[best_row(found), None]
    whole, part = (
        np.abs(candidate.residuals(slice(None))).max() for candidate in (objective, pilot)
    )
    if whole < 3 * part:
        return best
    # The part lacks the outliers that may rule the whole, and so may be the worse start.
    candidates = np.vstack([best, _starts(objective, robust=False)[:1]])
    return candidates[np.nan_to_num(objective.values(candidates), nan=-np.inf).argmax(), None]


def _starts(objective: RegressionObjective, robust: bool = True) -> Array:
    coordinates, form = objective.coordinates, objective.form
    residuals = objective.residuals(slice(None))
    basis = coordinates.basis
    residuals = basis.sharpened(residuals + objective.response.widths / (2 * basis.unit))
    centres = [_centre(objective, np.zeros(coordinates.n_axes), residuals, np.mean)]
    if robust and not isinstance(form.law, NormalLaw):
        columns = basis.sharpened(basis.columns)
        gamma = _least_absolute(columns, residuals, objective.weights)
        left = residuals - gamma @ columns
        centres.append(_centre(objective, gamma, left, lambda squares: 2 * np.median(squares)))

    starts = []
    for centre, shapes in itertools.product(
        centres, itertools.product(*(s.starts for s in form.estimated))
    ):
        values = [shape.domain.unconstrain(value) for shape, value in zip(form.estimated, shapes)]
        start = np.append(centre, values)[None]
        slants = _slants(objective, shapes, extreme=centre is centres[0])
        starts += [coordinates.slanted(start, alpha) for alpha in slants] or [start]
    return np.vstack(starts)


def _slants(
    objective: RegressionObjective, shapes: tuple[float, ...], extreme: bool
) -> list[float]:
    """In a small sample the highest mode is often at an infinite slant, so one start is near it."""
    coordinates, form = objective.coordinates, objective.form
    if coordinates.slant is not None:
        small = extreme and objective.n_cases <= _SMALL_SAMPLE
        return [shapes[0], 8 * shapes[0]] if small else [shapes[0]]
    if form.shapes and form.shapes[0].is_slant:
        return [coordinates.shape_arguments(np.zeros((1, objective.size)))[0]]
    return []


def _centre(
    objective: RegressionObjective,
    gamma: Array,
    residuals: Array,
    average: Callable[[Array], float],
) -> Array:
    basis = objective.coordinates.basis
    squares = residuals**2 + basis.sharpened(objective.response.widths / basis.unit) ** 2 / 12
    counted = objective.weights > 0
    spreads = []
    for group in range(objective.coordinates.n_scales):
        group_squares = squares[
            counted if objective.groups is None else counted & (objective.groups == group)
        ]
        spreads.append((average(group_squares) if len(group_squares) else 0.0) or 1.0)
    return np.append(gamma, 0.5 * np.log(spreads))


def _least_absolute(columns: Array, residuals: Array, weights: Array) -> Array:
    """Roughly, by reweighting. One wild response can't drag it as it does least squares."""
    gamma, previous = np.zeros(len(columns)), np.inf
    for _ in range(50):
        sizes = np.abs(residuals - gamma @ columns)
        typical = np.median(sizes)
        if not 0 < typical < 0.98 * previous:
            break
        previous = typical
        robust_weights = weights / np.maximum(sizes, 0.5 * typical)
        gamma = np.linalg.lstsq(
            weighted_gram(columns, robust_weights), columns @ (robust_weights * residuals)
        )[0]
    return gamma
