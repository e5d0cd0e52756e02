"""Pareto smoothing (Vehtari et al. 2024) of many rows of log weights at once.

ArviZ takes a row at a time, which costs more than all else that `posterior_influence` does.
"""

import numpy as np
from scipy import special

from pminfluence._core.types import Array

_PRIOR_SHAPE, _PRIOR_DRAWS = 0.5, 10
"""The weak prior on k of Vehtari et al. (2024), as in ArviZ and loo."""


def smoothed(ratios: Array, efficiency: float) -> tuple[Array, Array]:
    """Normalised log weights (rows × draws), and k. That is NaN where no tail can be fitted."""
    count, n_draws = ratios.shape
    size = int(3 * np.sqrt(n_draws / efficiency) if n_draws * efficiency > 225 else n_draws / 5)
    logs = ratios - ratios.max(axis=1, keepdims=True)
    if not 5 <= size < n_draws:
        return logs, np.full(count, np.nan)
    rows = np.arange(count)[:, None]
    top = np.argpartition(logs, -size - 1, axis=1)[:, -size - 1 :]
    top = top[rows, np.argsort(logs[rows, top], axis=1)]
    weights = np.exp(logs[rows, top])
    floor = weights[:, :1]
    shapes, scales = _generalised_pareto(weights[:, 1:] - floor)
    shapes[weights[:, 1] == weights[:, -1]] = np.nan
    hazards = -np.log1p(-(np.arange(size) + 0.5) / size)
    quantiles = floor + scales[:, None] * hazards * special.exprel(shapes[:, None] * hazards)
    logs[rows, top[:, 1:]] = np.minimum(np.log(quantiles), 0.0)
    logs -= np.log(np.exp(logs).sum(axis=1, keepdims=True))
    return logs, shapes


def _generalised_pareto(excess: Array) -> tuple[Array, Array]:
    """Shape and scale for sorted rows, by Zhang and Stephens' (2009) mean over a grid of θ."""
    size = excess.shape[1]
    n_nodes = 30 + int(np.sqrt(size))
    quartile, largest = excess[:, [int(size / 4 + 0.5) - 1, -1]].T[..., None]
    grid = 1 / largest + (1 - np.sqrt(n_nodes / (np.arange(n_nodes) + 0.5))) / (3 * quartile)

    def shape_at(theta: Array) -> Array:
        return np.log1p(-theta[:, None] * excess).mean(axis=1)

    shapes = np.column_stack([shape_at(theta) for theta in grid.T])
    profile = size * (np.log(-grid / shapes) - shapes - 1)
    theta = np.sum(grid * special.softmax(profile, axis=1), axis=1)
    shape = shape_at(theta)
    return (size * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (size + _PRIOR_DRAWS), -shape / theta
