"""The chance of a response as low, and of one as high, under a user's model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pminfluence._core.types import Array, Tensor
from pminfluence._graphs.calculus import BUILD_LOCK
from pminfluence._models.graph import ModelGraph

_MOST_COUNTS = 1000
"""A tail summed term by term costs a pass for each count."""
_TIED = 1e-10
"""Outcomes that are equally probable may differ by rounding."""
_LOST_BELOW = np.array([-700.0, -28.0])
"""Below these logarithms a lower tail may have underflowed, and an upper one be rounding."""


def log_tails(graph: ModelGraph, points: Array, y: Array) -> Array | None:
    """log P(Y ≤ y) and log P(Y ≥ y) (2 × points × cases), or None without a log-cdf."""
    if graph.is_stepwise or any(member not in graph.responses for member in graph.members):
        return None
    found = []
    for (rv, response), shape in zip(graph.by_member(y).items(), graph.member_shapes):
        if response.shape != shape or (tails := _of_member(graph, rv, points, y)) is None:
            return None
        found.append(tails)
    return np.concatenate(found, axis=-1)


def _of_member(graph: ModelGraph, rv: Tensor, points: Array, whole: Array) -> Array | None:
    if (chances := graph.nominal_chances.get(rv)) is not None:
        return _without_order(graph, rv, points, whole, graph.shape_of(chances)[-1])
    with BUILD_LOCK:
        if (built := graph.predictives[rv].log_cdf_graph) is None:
            return None

    def log_cdf(at: Array) -> list[Array]:
        return graph.on_stack(("log_cdf", rv), lambda: built, [0, 1, 2], points, at)

    y = graph.by_member(whole)[rv]
    if not graph.built(
        (rv, "fits"), lambda: _fits_the_density(graph, rv, built, points[:1], whole)
    ):
        return None
    below, lower, upper = log_cdf(y)
    short = below
    # A count has mass at its own value, and so has a hurdle's zero.
    if y.dtype.kind != "f" or (y == 0).any():
        less = y - 1 if y.dtype.kind != "f" else np.where(y == 0, -np.finfo(y.dtype).tiny, y)
        short = np.nan_to_num(log_cdf(less.astype(y.dtype))[0], nan=-np.inf, neginf=-np.inf)
    with np.errstate(all="ignore"):
        above = np.log(-np.expm1(np.minimum(short, 0.0)))
    is_left, is_right = y.ravel() <= lower, y.ravel() >= upper
    tails = np.stack([np.where(is_right, 0.0, below), np.where(is_left, 0.0, above)])
    terms = partial(_terms_at, graph, rv, points, whole)
    for tail, bar, side, is_censored in zip(tails, _LOST_BELOW, (-1, 1), (is_left, is_right)):
        if (is_lost := tail < bar).any():
            with np.errstate(all="ignore"):
                far = np.where(is_censored, terms(y), _far_tail(terms, y, side))
                is_lost &= (far < bar / 2) & ~(np.abs(far - tail) < 0.01)
            tail[is_lost] = far[is_lost]
    return tails


def _without_order(
    graph: ModelGraph, rv: Tensor, points: Array, whole: Array, n_categories: int
) -> Array:
    """With p the chance of an outcome no more probable than the one seen, the upper tail is p/2."""
    y = graph.by_member(whole)[rv]
    seen = _terms_at(graph, rv, points, whole, y)
    log_p = np.full(seen.shape, -np.inf)
    for category in range(n_categories):
        log_chances = _terms_at(graph, rv, points, whole, np.full_like(y, category))
        log_p = np.logaddexp(log_p, np.where(log_chances <= seen + _TIED, log_chances, -np.inf))
    above = np.minimum(log_p, 0.0) - np.log(2)
    return np.stack([np.log1p(-np.exp(above)), above])


def _fits_the_density(
    graph: ModelGraph, rv: Tensor, built: Any, point: Array, whole: Array
) -> bool:
    """A log-cdf may be wrong: a user's own, and some of PyMC's. So it must rise by the density."""
    y = graph.by_member(whole)[rv]
    step = 1e-5 * (np.std(y) or 1.0)
    ends, width = ((y - step, y + step), 2 * step) if y.dtype.kind == "f" else ((y - 1, y), 1.0)
    (start, lower, upper), (end, *_) = (
        graph.on_stack(("log_cdf", rv), lambda: built, [0, 1, 2], point, end) for end in ends
    )
    is_central = (start > np.log(0.01)) & (start < np.log(0.99))
    is_usable = is_central & (y.ravel() > lower) & (y.ravel() < upper) & (y.ravel() != 0)
    with np.errstate(all="ignore"):
        rises = np.log((np.exp(end) - np.exp(start)) / width)
        gaps = np.abs(rises - _terms_at(graph, rv, point, whole, y))[is_usable]
    return bool(np.sum(gaps < 1e-3) >= 0.8 * len(gaps))


def summed_tails(graph: ModelGraph, point: Array, y: Array) -> Array | None:
    """The same at one point, for one count that has no log-cdf, by adding up its masses."""
    if graph.lacks_a_law or graph.is_stepwise or y.dtype.kind != "i" or y.shape != graph.case_shape:
        return None
    here = graph.case_terms(point, y).ravel()
    tails = np.stack([here, here])
    for tail, side in zip(tails, (-1, 1)):
        for step in range(1, _MOST_COUNTS):
            masses = np.nan_to_num(graph.case_terms(point, y + side * step).ravel(), nan=-np.inf)
            tail[:] = np.logaddexp(tail, masses)
            if step > np.ptp(y) and (masses < tail - 25).all():
                break
    is_whole = np.allclose(np.exp(tails).sum(axis=0) - np.exp(here), 1.0, rtol=0, atol=1e-6)
    return tails if is_whole else None


def _terms_at(graph: ModelGraph, rv: Tensor, points: Array, whole: Array, y: Array) -> Array:
    """One variable's terms, with other values for it."""
    given = graph.by_member(whole) | {rv: y.astype(graph.responses[rv].dtype)}
    whole = graph.flatten(list(given.values())) if graph.is_several else given[rv]
    start = sum(int(np.prod(shape)) for shape in graph.member_shapes[: graph.members.index(rv)])
    return graph.stacked_terms(points, whole)[:, start : start + y.size]


def _far_tail(terms: Callable[[Array], Array], y: Array, side: int) -> Array:
    """From the density's decay at y, as for a geometric or a generalised Pareto tail."""
    if y.dtype.kind != "f":
        here, near, far = (terms(y + side * step) for step in range(3))
        further = np.exp(near - here) / -np.expm1(far - near)
        return here + np.log1p(np.where(np.isfinite(near), further, 0.0))
    step = 1e-4 * (np.std(y) or 1.0)
    here, near, far = (terms(y - side * step * count) for count in range(3))
    fall, second_derivative = 2 * near - 1.5 * here - 0.5 * far, here - 2 * near + far
    return here + np.log(step / (fall - second_derivative / fall))
