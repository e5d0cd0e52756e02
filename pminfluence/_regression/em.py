"""The EM algorithm for normal scale mixtures."""

import numpy as np

from pminfluence._core.types import Array
from pminfluence._fitting.newton import maximize
from pminfluence._regression.likelihood import RegressionObjective
from pminfluence._regression.q import QObjective

_MAX_STEPS = 100
"""EM only has to come near, for Newton's method finishes."""
_TRIAL_STEPS = 5
"""Enough to tell which start is best."""
_CREEPING = 1e-6
"""A gain for each case below which Newton's method is faster."""


def em_step(objective: RegressionObjective, point: Array) -> Array:
    """An E-step and an M-step. The mixing law's shapes then climb the likelihood itself (ECME)."""
    q = QObjective(objective, point)
    mixing = q.mixing_shapes
    points = maximize(q, point[None], held=mixing).points
    if mixing.any():
        points = maximize(objective, points, held=~mixing, max_iterations=1).points
    return points[0]


def em_path(objective: RegressionObjective, start: Array, most: int = _MAX_STEPS) -> Array:
    """The points that EM visits until it only creeps, which is where Newton steps take over."""
    path, values = [start], [objective.values(start[None])[0]]
    while len(path) <= most and np.isfinite(values[-1]):
        path.append(em_step(objective, path[-1]))
        values.append(objective.values(path[-1][None])[0])
        if values[-1] - values[-2] < _CREEPING * objective.weights.sum():
            break
    return np.array(path)


def em_ends(objective: RegressionObjective, starts: Array) -> tuple[Array, Array]:
    """Where EM gets from each start, and in how many steps. Only the best gets a long run."""
    paths = [em_path(objective, start, _TRIAL_STEPS) for start in starts]
    ends, steps = np.array([p[-1] for p in paths]), np.array([len(p) - 1 for p in paths])
    best = np.nan_to_num(objective.values(ends), nan=-np.inf).argmax()
    rest = em_path(objective, ends[best])
    ends[best], steps[best] = rest[-1], steps[best] + len(rest) - 1
    return ends, steps
