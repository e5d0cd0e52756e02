"""Each block's conditional mode and spread, at many points at once."""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pminfluence._core.arrays import Array, group_sums, membership
from pminfluence._core.ascent import ascend
from pminfluence._latent.blocks import NARROW, Blocks, Colouring, Joint, is_too_wide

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


# A joint whose effects reach each row through one linear predictor, as a regression's do. That
# structure gives exact second derivatives, blocks of thousands of effects, and data in pieces.


class PredictorJoint(Joint):
    """The effects are independent standard normals, and their law is the only other terms."""

    places: Array
    """The m effects that each row has (m × n)."""
    groupings: Array
    """Which of those m come with the same groups."""

    def _place(self, places: Array, n_effects: int) -> None:
        self.__dict__.pop("_to_effects", None)
        self.places, self.n_rows = places, places.shape[1]
        self.effects_start = np.broadcast_to(0.0, n_effects)
        self.is_effects_law = np.broadcast_to(True, n_effects)
        self.is_prior = np.broadcast_to(False, n_effects)

    @abstractmethod
    def loadings(self, points: Array) -> Array:
        """How far each of a row's effects shifts its predictor (B × m × n)."""

    @abstractmethod
    def shifted_terms(self, points: Array, shifts: Array, order: int) -> Array:
        """The rows' terms at those shifts (B × Q × n), and then their derivatives in the shift."""

    @abstractmethod
    def row_scores(self, points: Array, effects: Array) -> Iterator[Array]:
        """For each coordinate, the rows' terms' derivatives in it (B × Q × n)."""

    @abstractmethod
    def conditional_derivatives(
        self, points: Array, effects: Array, weights: Array, masses: Array, blocks: Blocks
    ) -> tuple[Array, Array]:
        """Each block's score at each node (k × B × Q × G); and the information, averaged by the
        `masses` of each row's nodes (B × Q × n). `weights` are B × n.
        """

    @abstractmethod
    def _with_rows(self, rows: Array) -> Self:
        """A copy with those rows' data, whose effects are yet to be placed."""

    def part(self, rows: Array) -> tuple[Self, Array]:
        """Those rows with the effects that they have, and the former places of these."""
        effects, places = np.unique(self.places[:, rows], return_inverse=True)
        other = self._with_rows(rows)
        other._place(places.reshape(-1, len(rows)), len(effects))  # noqa: SLF001
        return other, effects

    def take(self, rows: Array) -> Self:
        other = self._with_rows(rows)
        other._place(self.places[:, rows], len(self.effects_start))  # noqa: SLF001
        return other

    def unshared(self) -> Self:
        """With a copy of its effects for each row, so that each can have its own nodes."""
        other = copy.copy(self)
        places = np.arange(self.places.size).reshape(self.places.shape)
        other._place(places, places.size)  # noqa: SLF001
        return other

    def blocks(self) -> Blocks:
        count, places = len(self.effects_start), self.places
        pairs = np.tile(places[0], len(places) - 1), places[1:].ravel()
        links = scipy.sparse.coo_array((np.ones(len(pairs[0]), bool), pairs), (count, count))
        of_effect = connected_components(links, directed=False)[1].astype(int)
        blocks = Blocks(np.append(of_effect[places[0]], of_effect), of_effect)
        if blocks.width <= NARROW or is_too_wide(blocks.width, self.n_rows):
            return blocks
        starts = np.arange(0, places.size + 1, len(places))
        rows = scipy.sparse.csr_array(
            (np.ones(places.size), places.T.ravel(), starts), (self.n_rows, count)
        )
        pattern = scipy.sparse.vstack([rows, scipy.sparse.eye_array(count)], "csr")
        return replace(blocks, colouring=Colouring.of(pattern, of_effect))

    @cached_property
    def _to_effects(self) -> Any:
        return membership(self.places.ravel(), len(self.effects_start))

    def to_effects(self, values: Array) -> Array:
        """Adds up values of each row's own effects (… × m × n)."""
        return group_sums(self._to_effects, values.reshape(*values.shape[:-2], -1))

    def of_rows(self, effects: Array) -> Array:
        return effects.take(self.places, axis=-1)

    def shifts(self, points: Array, effects: Array) -> Array:
        return along(self.loadings(points), self.of_rows(effects))

    @staticmethod
    def with_law(rows: Array, effects: Array) -> Array:
        law = -(effects**2 + np.log(2 * np.pi)) / 2
        return np.concatenate([rows, np.broadcast_to(law, (*rows.shape[:2], law.shape[2]))], 2)

    def terms(self, points: Array, effects: Array) -> Array:
        return self.with_law(
            self.shifted_terms(points, self.shifts(points, effects), 0)[0], effects
        )

    def hessian_products(
        self, points: Array, effects: Array, weights: Array, directions: Array
    ) -> tuple[Array, Array, Array]:
        loadings = self.loadings(points)
        terms, *derivatives = self.shifted_terms(points, along(loadings, self.of_rows(effects)), 2)
        slopes, second_derivatives = (
            weighted(derivative, weights[..., : self.n_rows]) for derivative in derivatives
        )
        pulls = np.concatenate(
            [
                slopes,
                second_derivatives * along(loadings, self.of_rows(directions[None])),
            ],
            1,
        )
        sums = self.to_effects(pulls[:, :, None] * loadings[:, None])
        return self.with_law(terms, effects), sums[:, :1] - effects, sums[:, 1:] - directions


def along(loadings: Array, row_effects: Array) -> Array:
    """From the rows' own effects (B × Q × m × n), their shifts."""
    shifts = loadings[:, None, 0] * row_effects[:, :, 0]
    for j in range(1, loadings.shape[1]):
        shifts += loadings[:, None, j] * row_effects[:, :, j]
    return shifts
