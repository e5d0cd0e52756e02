"""Colourings of a wide block's effects, where each term touches only a few, as in a crossed design.

Effects of one colour are moved together (Gebremedhin, Manne and Pothen 2005). So a block's Hessian
and its traces take a few passes over the terms, and not one for each effect.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from pminfluence._core.arrays import ranks_within
from pminfluence._core.types import Array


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
