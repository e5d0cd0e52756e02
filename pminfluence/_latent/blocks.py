"""What the integrator asks of a model: which effects each term touches, and the blocks that
follow."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pminfluence._core.arrays import Array, group_sums, membership, ranks_within
from pminfluence._core.errors import NotIntegrableError
from pminfluence._fitting.objective import Perturbation

# What the integrator asks of a kind of model.


class Joint(ABC):
    """A log-density of k parameters and q effects, as T terms: first the rows', then the others.

    `points` are B × k. `effects` are B × Q × q, for Q nodes at each point, and `weights` on the
    terms are B × Q × T. Either may have 1 in place of B or Q.
    """

    names: Sequence[str]
    start: Array
    effects_start: Array
    is_linear: Array
    n_rows: int
    is_effects_law: Array
    """Marks the other terms that are the effects' own law, which integrates to 1."""
    is_prior: Array
    """Marks the other terms that are no part of the likelihood."""
    cost: float
    """Of one term at one node."""

    @abstractmethod
    def terms(self, points: Array, effects: Array) -> Array: ...

    @abstractmethod
    def gradients(
        self, points: Array, effects: Array, weights: Array
    ) -> tuple[Array, Array, Array]:
        """The terms; and their weighted sum's gradients in the parameters and in the effects."""

    @abstractmethod
    def hessian_products(
        self, points: Array, effects: Array, weights: Array, directions: Array
    ) -> tuple[Array, Array, Array]:
        """At one node: the terms, the gradient in the effects, and their Hessian times each row of
        `directions`.
        """

    @abstractmethod
    def row_omega_gradient(
        self, perturbation: Perturbation, points: Array, effects: Array
    ) -> Array:
        """Each row's term's derivative in its own ω."""

    @abstractmethod
    def row_means(self, points: Array, effects: Array) -> Array: ...

    @property
    def is_simulated(self) -> Array | None:
        return None

    @property
    def has_order(self) -> Array:
        return np.ones(self.n_rows, bool)

    @property
    def takes_many_responses(self) -> bool:
        return False

    def side_by_side(self, simulated: Sequence[Self]) -> Self:
        """A joint whose points have a last coordinate more, for whose responses are meant."""
        raise NotImplementedError

    def row_tails(self, points: Array, effects: Array) -> Array | None:
        """As `Objective.recorded_tails`, but given the effects (2 × B × Q × n)."""
        return None

    @abstractmethod
    def natural(self, points: Array) -> Array: ...

    @abstractmethod
    def points(self, natural: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, point: Array) -> Array: ...

    @abstractmethod
    def take(self, rows: Array) -> Self: ...

    @property
    def has_continuous_response(self) -> bool:
        return True

    @abstractmethod
    def simulate(self, point: Array, rng: np.random.Generator) -> Self:
        """With new responses, from new effects. Those may be its `effects_start`."""


# Colourings of a wide block's effects, where each term touches only a few, as in a crossed design.
# Effects of one colour are moved together (Gebremedhin, Manne and Pothen 2005). So a block's
# Hessian and its traces take a few passes over the terms, and not one for each effect.


@dataclass(frozen=True, eq=False)
class Colouring:
    colours: Array
    """No term touches two effects of one colour."""
    places: Array
    """Each term's effect of each colour (m × T), or -1."""
    directions: Array
    """The Hessian times these holds each of its entries alone."""
    entries: Array
    """For each that isn't 0: its row, its column, and the direction and the effect that give it."""

    @classmethod
    def of(cls, pattern: Any, of_effect: Array) -> Self | None:
        """From which effects each term touches. None unless it saves most of the nodes."""
        width, most = np.bincount(of_effect).max(), int(np.diff(pattern.indptr).max())
        if 3 * _n_nodes(most) > 2 * width + 1:
            return None
        links = (pattern.T @ pattern).tocsr()
        colours = _greedy(links)
        if 3 * _n_nodes(colours.max() + 1) > 2 * width + 1:
            return None
        places, (terms, effects) = (
            np.full((colours.max() + 1, pattern.shape[0]), -1),
            pattern.nonzero(),
        )
        places[colours[effects], terms] = effects

        # A hub has a direction to itself in its block. Its column is then its row as well.
        is_hub, ranks = _hubs(links, of_effect)
        rows, columns = links.nonzero()
        is_mirrored = is_hub[rows] & ~is_hub[columns]
        moved, read = np.where(is_mirrored, [rows, columns], [columns, rows])
        directions = 1.0 * (ranks == np.arange(ranks.max() + 1)[:, None])
        return cls(colours, places, directions, np.array([rows, columns, ranks[moved], read]))

    def take(self, terms: Array) -> Self:
        return replace(self, places=self.places[:, terms])

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(len(self.places)), 2))

    @cached_property
    def stencil(self) -> Array:
        """Moves by colour: none; then each colour and each pair of them up; and the same down."""
        axes = np.eye(len(self.places))
        up = np.vstack([axes, *(axes[a] + axes[b] for a, b in self.pairs)])
        return np.vstack([np.zeros(len(axes)), up, -up])


def _n_nodes(n_colours: int) -> int:
    return 1 + n_colours * (n_colours + 1)


def _greedy(links: Any) -> Array:
    """The effects with the most links come first (Welsh and Powell 1967)."""
    colours = np.full(links.shape[0], -1)
    for j in np.argsort(-np.diff(links.indptr), kind="stable"):
        taken = set(colours[links.indices[links.indptr[j] : links.indptr[j + 1]]].tolist())
        colours[j] = min(set(range(len(taken) + 1)) - taken)
    return colours


def _hubs(links: Any, of_effect: Array) -> tuple[Array, Array]:
    """Marks the effects with the most links, without which the others fall into small parts; and
    gives each effect's direction. Of the ways to split them it takes the one with the fewest.
    """
    degrees, ways = np.diff(links.indptr), []
    for least in np.unique(np.quantile(degrees, np.linspace(0, 1, 41), method="lower")):
        is_hub, ranks = degrees > least, np.empty(len(degrees), int)
        parts = connected_components(links[~is_hub][:, ~is_hub], directed=False)[1]
        ranks[~is_hub] = ranks_within(parts)
        ranks[is_hub] = ranks[~is_hub].max() + 1 + ranks_within(of_effect[is_hub])
        ways.append((is_hub, ranks))
    return min(ways, key=lambda way: way[1].max())


# Which effects each term touches, and the independent blocks that follow.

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
    waiting, terms, touched = list(classes), [], []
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
        touched.append(
            merged[np.minimum(2 ** np.arange(len(bits)) @ ones[:, terms[-1]], len(merged) - 1)]
        )
    pairs = np.concatenate(terms), np.concatenate(touched)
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
