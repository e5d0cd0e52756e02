"""Which effects each term touches, and the independent blocks that follow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pminfluence._core.arrays import group_sums, membership, ranks_within
from pminfluence._core.errors import NotIntegrableError
from pminfluence._core.types import Array
from pminfluence._latent.colouring import Colouring
from pminfluence._latent.joint import Joint

MOST_WORK = 3e6
"""The largest block's effects, times the terms."""
NARROW = 12
"""Up to this width, dense algebra on a block beats finding its sparsity."""
_DENSE_WORK = 5e4
"""Blocks that are narrow, or whose width times their rows is this small, are best held dense."""


def is_too_wide(width: int, n_rows: int) -> bool:
    return width > NARROW and width * n_rows > _DENSE_WORK


class TooLargeError(NotIntegrableError):
    def __init__(self, n_effects: int, n_terms: int) -> None:
        super().__init__(
            f"About {n_effects:,} effects are tied together, which with {n_terms:,} terms is too "
            f"many to integrate out: their product may be {MOST_WORK:,.0f} at most. Integrate "
            "fewer out."
        )


@dataclass(frozen=True, eq=False)
class Blocks:
    of_term: Array
    """One past the last block, for a term that touches no effect."""
    of_effect: Array
    colouring: Colouring | None = None

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.of_effect)

    @property
    def count(self) -> int:
        return len(self.sizes)

    @cached_property
    def width(self) -> int:
        return int(self.sizes.max())

    @cached_property
    def ranks(self) -> Array:
        """Each effect's place in its block."""
        return ranks_within(self.of_effect)

    @cached_property
    def _slots(self) -> Array:
        return self.of_effect * self.width + self.ranks

    @cached_property
    def places(self) -> Array:
        """Each block's effects (G × d), filled up with -1."""
        places = np.full(self.count * self.width, -1)
        places[self._slots] = np.arange(len(self._slots))
        return places.reshape(self.count, self.width)

    @cached_property
    def _adding(self) -> Any:
        return membership(self.of_term, self.count + 1)

    def sum(self, terms: Array) -> Array:
        """For each block, and last for the terms outside all."""
        return group_sums(self._adding, terms)

    def gather(self, effects: Array) -> Array:
        return effects.take(self.places, axis=-1) * (self.places >= 0)

    def scatter(self, by_block: Array) -> Array:
        return by_block.reshape(*by_block.shape[:-2], -1).take(self._slots, axis=-1)

    @cached_property
    def directions(self) -> Array:
        """The Hessian times these gives all of it. Each moves an effect of every block."""
        if self.colouring:
            return self.colouring.directions
        return self.scatter(np.tile(np.eye(self.width)[:, None], (1, self.count, 1)))

    def hessians(self, products: Array) -> Array:
        """Each block's (B × G × d × d), from its products with the directions."""
        if not self.colouring:
            return np.moveaxis(self.gather(products), 1, 2)
        rows, columns, directions, effects = self.colouring.entries
        hessians = np.zeros((len(products), self.count, self.width, self.width))
        places = self.of_effect[rows], self.ranks[rows], self.ranks[columns]
        hessians[:, *places] = products[:, directions, effects]
        return hessians

    def take(self, rows: Array, n_rows: int) -> "Blocks":
        terms = np.append(rows, np.arange(n_rows, len(self.of_term)))
        colouring = self.colouring and self.colouring.take(terms)
        return replace(self, of_term=self.of_term[terms], colouring=colouring)


def touches(joint: Joint, point: Array, effects: Array, classes: Sequence[Array]) -> Any:
    """The terms × effects pattern. Where each term touches at most one effect of a class, moving
    the effects by the bits of their numbers spells out which. Other classes are halved.
    """
    base = joint.terms(point[None], effects[None, None])[0, 0]
    nudges = np.random.default_rng(0).uniform(0.1, 0.3, len(effects))
    waiting, terms, found = list(classes), [], []
    while waiting:
        if len(waiting) * len(base) > 4 * MOST_WORK:
            raise TooLargeError(len(effects), len(base))
        merged = waiting.pop(0)
        bits = (
            np.arange(len(merged)) >> np.arange(max((len(merged) - 1).bit_length(), 1))[:, None]
        ) & 1
        moved = np.tile(effects, (2 * len(bits), 1))
        moved[:, merged] += nudges[merged] * np.vstack([bits, 1 - bits])
        after = joint.terms(point[None], moved[None])[0]
        ones, zeros = np.split(~np.isclose(after, base, 1e-12, 0), 2)
        if (ones & zeros).any():
            waiting += [merged[::2], merged[1::2]]
            continue
        terms.append(np.flatnonzero((ones | zeros).any(axis=0)))
        found.append(
            merged[np.minimum(2 ** np.arange(len(bits)) @ ones[:, terms[-1]], len(merged) - 1)]
        )
    pairs = np.concatenate(terms), np.concatenate(found)
    return scipy.sparse.csr_array((np.ones(len(pairs[0])), pairs), (len(base), len(effects)))


def blocks_of(pattern: Any) -> Blocks:
    n_terms = pattern.shape[0]
    both = scipy.sparse.block_array([[None, pattern], [pattern.T, None]])
    labels = connected_components(both, directed=False)[1]
    used, of_effect = np.unique(labels[n_terms:], return_inverse=True)
    of_term = np.where(
        np.isin(labels[:n_terms], used), np.searchsorted(used, labels[:n_terms]), len(used)
    )
    blocks = Blocks(of_term, of_effect)
    if blocks.width > 8 and blocks.width * max(n_terms, blocks.count * blocks.width) > MOST_WORK:
        raise TooLargeError(blocks.width, n_terms)
    return replace(blocks, colouring=Colouring.of(pattern, of_effect))
