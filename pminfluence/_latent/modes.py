"""Each block's conditional mode and spread, at many points at once."""

from typing import NamedTuple

import numpy as np

from pminfluence._core.types import Array
from pminfluence._latent.blocks import Blocks
from pminfluence._latent.joint import Joint

_MOST_STEPS = 80
_DECREMENT = 1e-19


class Modes(NamedTuple):
    centres: Array
    """B × G × d, and NaN where the search failed."""
    roots: Array
    """B × G × d × d, with rows r such that Σ rrᵀ is the inverse of minus the Hessian."""
    log_volumes: Array
    """Their log-determinants."""


def weighted(terms: Array, weights: Array) -> Array:
    """A term that doesn't count may be infinite."""
    return terms * weights if weights.all() else np.where(weights == 0, 0.0, terms) * weights


def find_modes(
    joint: Joint,
    blocks: Blocks,
    points: Array,
    weights: Array,
    start: Array,
    is_quadratic: bool,
    leeway: float,
) -> Modes:
    """Newton's method, in which each block has its own step length. A centre may be off by
    `leeway` standard deviations. `start` is by block, for all the points or for each.
    """

    def look(at: Array, rows: Array) -> tuple[Array, ...]:
        own = weights[rows, None]
        terms, slopes, bends = joint.bends(
            points[rows], blocks.scatter(at)[:, None], own, blocks.directions
        )
        information = -blocks.hessians(bends)
        information += np.eye(blocks.width) * (blocks.places < 0)[:, None]
        roots, log_volumes = _roots(information)
        whitened = np.einsum("bgjd,bgd->bgj", roots, blocks.gather(slopes[:, 0]))
        heights = blocks.sum(weighted(terms, own)[:, 0])[:, :-1]
        step = np.einsum("bgj,bgjd->bgd", whitened, roots)
        return heights, step, np.sum(whitened**2, axis=-1), roots, log_volumes

    rows = np.arange(len(points))
    centres = np.broadcast_to(start, (len(points), blocks.count, blocks.width)).copy()
    heights, steps, decrements, roots, log_volumes = here = look(centres, rows)
    if is_quadratic:
        return Modes(centres + steps, roots, log_volumes)
    lengths, floors = np.ones(heights.shape), np.full(heights.shape, max(_DECREMENT, leeway**2))
    for _ in range(_MOST_STEPS):
        if not len(rows := np.flatnonzero(((decrements > floors) & (lengths > 1e-12)).any(axis=1))):
            break
        trial = centres[rows] + lengths[rows, :, None] * steps[rows]
        there = look(trial, rows)
        slack = np.where(decrements[rows] < 1e-6, 1e-10, 1e-14) * (1 + np.abs(heights[rows]))
        better = (there[0] >= heights[rows] - slack) & np.isfinite(there[2])
        # Rounding ends the search where a tiny decrement stops shrinking.
        stalled = (decrements[rows] < 1e-12) & ~(there[2] < decrements[rows] / 4)
        floors[rows] = np.maximum(1e-10 * stalled, floors[rows])
        places, own = np.nonzero(better)
        for current, new in zip((centres, *here), (trial, *there)):
            current[rows[places], own] = new[places, own]
        lengths[rows] = np.where(better, np.minimum(3 * lengths[rows], 1.0), 0.25 * lengths[rows])
    centres[~(decrements <= max(1e-6, leeway**2))] = np.nan
    return Modes(centres, roots, log_volumes)


def _roots(information: Array) -> tuple[Array, Array]:
    """Of its absolute value, so that a step goes uphill where the surface curves up."""
    if information.shape[-1] == 1:
        roots: Array = np.abs(information) ** -0.5
        return roots, np.log(roots[..., 0, 0])
    usable = np.isfinite(information).all(axis=(-2, -1), keepdims=True)
    information = np.where(
        usable, (information + information.mT) / 2, np.eye(information.shape[-1])
    )
    try:
        lower = np.linalg.cholesky(information)
        roots = np.linalg.inv(lower)
        sizes: Array = np.diagonal(lower, axis1=-2, axis2=-1)
    except np.linalg.LinAlgError:
        curvatures, axes = np.linalg.eigh(information)
        sizes = np.sqrt(np.maximum(np.abs(curvatures), 1e-15 * np.abs(curvatures[..., -1:])))
        roots = axes.mT / sizes[..., None]
    return np.where(usable, roots, np.nan), -np.log(sizes).sum(axis=-1)
