"""Each block's conditional mode and spread, at many points at once."""

from typing import NamedTuple

import numpy as np

from pminfluence._core.ascent import ascend
from pminfluence._core.types import Array
from pminfluence._latent.blocks import Blocks
from pminfluence._latent.joint import Joint

_MOST_STEPS = 80
"""A block's mode takes under ten, but far out in a heavy tail the steps are short."""
_DECREMENT = 1e-19
"""So tight because Laplace's determinant changes in the first order with the mode."""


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
    centres = np.broadcast_to(start, (len(points), blocks.count, blocks.width)).copy()
    rule = _BlockNewton(joint, blocks, points, weights, centres, leeway)
    if is_quadratic:
        return Modes(centres + rule.here.steps, rule.here.roots, rule.here.log_volumes)
    ascend(rule, centres.shape[:2], _MOST_STEPS)
    centres[~(rule.here.decrements <= max(1e-6, leeway**2))] = np.nan
    return Modes(centres, rule.here.roots, rule.here.log_volumes)


class _Expansion(NamedTuple):
    """Of each block's log-density about its centre."""

    values: Array
    steps: Array
    decrements: Array
    roots: Array
    log_volumes: Array


class _BlockNewton:
    """It moves `centres` in place."""

    shrink, regrow = 0.25, 3.0

    def __init__(
        self,
        joint: Joint,
        blocks: Blocks,
        points: Array,
        weights: Array,
        centres: Array,
        leeway: float,
    ) -> None:
        self._joint, self._blocks, self._points, self._weights = joint, blocks, points, weights
        self._centres, self.here = centres, self._expand(centres, np.arange(len(points)))
        self._tolerances = np.full(centres.shape[:2], max(_DECREMENT, leeway**2))

    def _expand(self, centres: Array, rows: Array) -> _Expansion:
        blocks, weights = self._blocks, self._weights[rows, None]
        terms, gradients, products = self._joint.hessian_products(
            self._points[rows], blocks.scatter(centres)[:, None], weights, blocks.directions
        )
        information = -blocks.hessians(products)
        information += np.eye(blocks.width) * (blocks.places < 0)[:, None]
        roots, log_volumes = _roots(information)
        whitened = np.einsum("bgjd,bgd->bgj", roots, blocks.gather(gradients[:, 0]))
        values = blocks.sum(weighted(terms, weights)[:, 0])[:, :-1]
        steps = np.einsum("bgj,bgjd->bgd", whitened, roots)
        return _Expansion(values, steps, np.sum(whitened**2, axis=-1), roots, log_volumes)

    def unfinished(self, lengths: Array) -> Array:
        is_open = (self.here.decrements > self._tolerances) & (lengths > 1e-12)
        return np.flatnonzero(is_open.any(axis=1))

    def try_steps(self, rows: Array, lengths: Array) -> Array:
        values, decrements = self.here.values[rows], self.here.decrements[rows]
        trial = self._centres[rows] + lengths[..., None] * self.here.steps[rows]
        there = self._expand(trial, rows)
        slack = np.where(decrements < 1e-6, 1e-10, 1e-14) * (1 + np.abs(values))
        better = (there.values >= values - slack) & np.isfinite(there.decrements)
        # Rounding ends the search where a tiny decrement stops shrinking.
        stalled = (decrements < 1e-12) & ~(there.decrements < decrements / 4)
        self._tolerances[rows] = np.maximum(1e-10 * stalled, self._tolerances[rows])
        places, moved = np.nonzero(better)
        for current, new in zip((self._centres, *self.here), (trial, *there)):
            current[rows[places], moved] = new[places, moved]
        return better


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
