"""The chance of a response as low, and of one as high, under a user's model."""

import numpy as np

from pminfluence._graphs.calculus import BUILD_LOCK
from pminfluence._models.graph import ModelGraph
from pminfluence._types import Array


def log_tails(graph: ModelGraph, points: Array, y: Array) -> Array | None:
    """log P(Y ≤ y) and log P(Y ≥ y) (2 × points × values), or None without a log-cdf."""
    if graph.is_potential or graph.is_stepwise or graph.observed.shape != graph.case_shape:
        return None
    with BUILD_LOCK:
        if (built := graph.predictive.log_cdf_graph) is None:
            return None

    def log_cdf(at: Array) -> list[Array]:
        return graph.on_stack("log_cdf", lambda: built, [0, 1, 2], points, at)

    below, lower, upper = log_cdf(y)
    short = below
    # A count has mass at its own value, and so has a hurdle's zero.
    if y.dtype.kind != "f" or (y == 0).any():
        less = y - 1 if y.dtype.kind != "f" else np.where(y == 0, -np.finfo(y.dtype).tiny, y)
        short = np.nan_to_num(log_cdf(less.astype(y.dtype))[0], nan=-np.inf, neginf=-np.inf)
    with np.errstate(all="ignore"):
        above = np.log(-np.expm1(np.minimum(short, 0.0)))
    flat = y.ravel()
    return np.stack([np.where(flat >= upper, 0.0, below), np.where(flat <= lower, 0.0, above)])
