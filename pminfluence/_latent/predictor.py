"""A joint whose effects reach each row through one linear predictor, as a regression's do.

That structure gives exact second derivatives, blocks of thousands of effects, and data in pieces.
"""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pminfluence._core.arrays import group_sums, membership
from pminfluence._core.types import Array
from pminfluence._latent.blocks import NARROW, Blocks, is_too_wide
from pminfluence._latent.colouring import Colouring
from pminfluence._latent.joint import Joint
from pminfluence._latent.modes import weighted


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
        first_derivatives, second_derivatives = (
            weighted(derivative, weights[..., : self.n_rows]) for derivative in derivatives
        )
        pulls = np.concatenate(
            [
                first_derivatives,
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
