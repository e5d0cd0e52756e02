"""Quadrature rules in standard deviations about a mode, and the choice of one that is enough."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product

import numpy as np

from pminfluence._core.types import Array

_BEND = 2.5
"""The grid is even within about so many standard deviations, and geometric beyond."""
_SPACINGS = (0.9, 0.6, 0.4, 0.27, 0.18, 0.12, 0.08)
"""In s.d., each two thirds of the last, which cuts the trapezoid rule's error severalfold."""
_REACHES = (7.0, 14.0, 40.0, 150.0, 1000.0)
"""In s.d. The first covers a normal law, and the others ever heavier tails."""
_TOLERANCES = {1: 1e-7, 2: 1e-5, 3: 1e-4}
_MOST_NODES = {1: 500, 2: 2500, 3: 2500}
_MOST_NODE_TERMS = 2e7
"""Nodes times terms: 160 MB for one point's values."""


@dataclass(frozen=True)
class Grid:
    """A trapezoid rule about the mode, in standard deviations. Unlike Gauss–Hermite nodes it
    reaches a second mode, a heavy tail, and the wider integrand of a block without one row.
    """

    width: int
    spacing: float
    reach: float

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        end = _BEND * np.arcsinh(self.reach / _BEND)
        line = self.spacing * np.arange(-int(end / self.spacing + 0.5), end / self.spacing + 0.5)
        arcs = np.stack(np.meshgrid(*[line] * self.width), axis=-1).reshape(-1, self.width)
        nodes = _BEND * np.sinh(arcs / _BEND)
        lengths = np.linalg.norm(nodes, axis=1)
        order = np.argsort(lengths)[: np.count_nonzero(lengths <= np.abs(nodes).max() * 1.001)]
        return nodes[order], np.log(self.spacing * np.cosh(arcs[order] / _BEND)).sum(axis=1)


def rough_grids(width: int) -> list[Grid]:
    """They are good to two or three digits where a block's law is not far from normal."""
    return [Grid(width, 1.2, 4.0), Grid(width, _SPACINGS[0], _REACHES[0])]


@dataclass(frozen=True)
class Hermite:
    """Three nodes an axis, which give the variance of a quadratic under a normal law exactly."""

    width: int

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        nodes = np.array([*product([0.0, -np.sqrt(3), np.sqrt(3)], repeat=self.width)])
        logs = np.log(np.where(nodes == 0, 2 / 3, 1 / 6)) + (nodes**2 + np.log(2 * np.pi)) / 2
        return nodes, logs.sum(axis=1)


def settling_grids(
    terms: Callable[[Grid], Array], width: int, n_terms: int
) -> list[tuple[Grid, float]]:
    """Ever finer ones until those terms settle, each with how far they may still be off."""
    most = min(_MOST_NODES[width], _MOST_NODE_TERMS / n_terms)

    def grid(level: tuple[int, int]) -> Grid:
        return Grid(width, _SPACINGS[level[0]], _REACHES[level[1]])

    at = cache(lambda level: terms(grid(level)))
    level, error, tried = (0, 0), np.inf, []
    while True:
        finer = [(level[0] + 1, level[1]), (level[0], level[1] + 1)]
        finer = [
            candidate
            for candidate in finer
            if candidate[0] < len(_SPACINGS) and candidate[1] < len(_REACHES)
        ]
        finer = [candidate for candidate in finer if len(grid(candidate).rule[0]) <= 2 * most]
        gaps = [np.nanmax(np.abs(at(candidate) - at(level)), initial=0.0) for candidate in finer]
        error = max(gaps, default=error)
        tried.append((grid(level), float(error)))
        if not gaps or error <= _TOLERANCES[width]:
            break
        if len(grid(best := finer[int(np.argmax(gaps))]).rule[0]) > most:
            break
        level = best
    return tried


def lightest_like(terms: Callable[[Grid], Array], grids: list[Grid]) -> Grid:
    """The one with the fewest nodes that gives those terms as the last one does."""
    *coarser, finest = grids
    short = [replace(candidate, reach=5.0) for candidate in coarser[:1]]
    for grid in [*short, *coarser]:
        if (np.abs(terms(grid) - terms(finest)) <= _TOLERANCES[grid.width]).all():
            return grid
    return finest
