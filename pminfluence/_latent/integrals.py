"""The integral over each block, as nodes with weights.

Any first derivative of its logarithm is then the weighted sum of the joint's derivative.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pminfluence._latent.blocks import Blocks, added, membership
from pminfluence._latent.joint import Joint
from pminfluence._latent.modes import Modes, weighted
from pminfluence._types import Array

_BEND = 2.5
"""The grid is even within about so many standard deviations, and geometric beyond."""
_SHORT_STEP = 2e-3


@dataclass(frozen=True, eq=False)
class Units:
    """The rows of one unit in one block are a part, which is deleted from that block."""

    of_row: Array
    unit: Array
    block: Array
    is_whole: Array
    """Marks the parts without which their block is the effects' own law alone."""

    @cached_property
    def of_rows(self) -> Any:
        return membership(self.of_row, len(self.unit))

    @cached_property
    def of_parts(self) -> Any:
        return membership(self.unit, self.unit.max() + 1)

    @classmethod
    def of(cls, codes: Array, joint: Joint, blocks: Blocks) -> "Units":
        size = blocks.count + 1
        keys, of_row = np.unique(codes * size + blocks.of_term[: joint.n_rows], return_inverse=True)
        unit, block = np.divmod(keys, size)
        others = blocks.of_term[joint.n_rows :][~joint.is_effects_law]
        is_alone = np.bincount(np.append(block, others), minlength=size)[block] == 1
        return cls(of_row, unit, block, is_alone & (block < blocks.count))


class Integral(ABC):
    """At B points, with `weights` (B × T) on the terms."""

    effects: Array
    """The nodes (B × Q × q). The first is the mode."""
    terms: Array
    """Weighted (B × Q × T)."""
    logs: Array
    """Of each block's integral, and last the sum of the terms outside all (B × G + 1)."""

    def __init__(
        self, joint: Joint, blocks: Blocks, points: Array, weights: Array, modes: Modes
    ) -> None:
        self.joint, self.blocks, self.points = joint, blocks, points
        self.weights, self.modes = weights, modes

    def _nodes(self, standard: Array) -> Array:
        moves = np.einsum("qj,bgjd->bqgd", standard, self.modes.roots)
        return self.blocks.scatter(self.modes.centres[:, None] + moves)

    @abstractmethod
    def gradient(self) -> Array: ...

    @abstractmethod
    def mean(self, function: Any, of_value: Array) -> Array:
        """Of function(points, effects), each of whose values belongs to the block in `of_value`."""

    @abstractmethod
    def covariance(self, a: Array, b: Array, of_value: Array) -> Array:
        """Of two sets of values at the nodes."""

    def unit_terms(self, units: Units) -> Array:
        """The log-likelihood of all the data, less that without each unit."""
        parts = np.empty((len(self.points), len(units.unit)))
        if not units.is_whole.all():
            parts[:] = self._part_terms(units)
        parts[:, units.is_whole] = self.logs[:, units.block[units.is_whole]]
        return added(units.of_parts, parts)

    @abstractmethod
    def _part_terms(self, units: Units) -> Array: ...


class Laplace(Integral):
    """Exact where the joint is quadratic in the effects. Nodes on both sides of the mode along each
    axis give the trace terms, exactly in that case and else as a short difference.
    """

    def __init__(self, *arguments: Any, is_exact: bool, with_gradient: bool) -> None:
        super().__init__(*arguments)
        width, self._is_exact = self.blocks.width, is_exact
        self._step = 1.0 if is_exact else _SHORT_STEP
        axes = self._step * np.eye(width)
        self.effects = self._nodes(np.vstack([np.zeros(width), axes, -axes]))
        self._signed = np.append(1 - width / self._step**2, np.full(2 * width, self._step**-2 / 2))
        terms = self._first[0] if with_gradient else self.joint.terms(self.points, self.effects)
        self.terms = weighted(terms, self.weights[:, None])
        self.logs = self.blocks.sum(self.terms[:, 0])
        constants = np.sum(self.blocks.places >= 0, axis=1) * np.log(2 * np.pi) / 2
        self.logs[:, :-1] += self.modes.log_volumes + constants

    @cached_property
    def _first(self) -> tuple[Array, Array, Array]:
        return self.joint.gradients(self.points, self.effects, self.weights[:, None])

    def _averaged(self, values: Array) -> Array:
        centre = values[:, 0]
        return centre + self._signed[1] * np.sum(values[:, 1:] - centre[:, None], axis=1)

    @cached_property
    def _skewed(self) -> Array:
        """Two nodes along the move from the mode to the mean, which the third derivative makes."""
        roots, slopes = self.modes.roots, self.blocks.gather(self._averaged(self._first[2]))
        shift = np.einsum("bgjd,bgje,bge->bgd", roots, roots, slopes, optimize=True)
        return self.effects[:, :1] + _SHORT_STEP * self.blocks.scatter(shift)[:, None] * [[1], [-1]]

    def _mean_of(self, values: Array, function: Any) -> Array:
        if self._is_exact:
            return self._averaged(values)
        ends = function(self.points, self._skewed)
        return self._averaged(values) + (ends[:, 0] - ends[:, 1]) / (2 * _SHORT_STEP)

    def gradient(self) -> Array:
        weights = self.weights[:, None]
        return self._mean_of(self._first[1], lambda a, b: self.joint.gradients(a, b, weights)[1])

    def mean(self, function: Any, of_value: Array) -> Array:
        return self._mean_of(function(self.points, self.effects), function)

    def _along_axes(self, values: Array) -> Array:
        up, down = np.split(values[:, 1:], 2, axis=1)
        return (up - down) / (2 * self._step)

    def covariance(self, a: Array, b: Array, of_value: Array) -> Array:
        return np.sum(self._along_axes(a) * self._along_axes(b), axis=1)

    def _part_terms(self, units: Units) -> Array:
        """With a part's whitened score g and information A: ℓ + ½ log|1 − A| − ½ gᵀ(1 − A)⁻¹g.
        A row's information is taken to lie along its score, as it does with one linear predictor.
        """
        rows = self.terms[..., : self.joint.n_rows]
        scores, shares = self._along_axes(rows), 2 * (rows[:, 0] - self._averaged(rows))
        squares, result = np.sum(scores**2, axis=1), added(units.of_rows, rows[:, 0])
        sizes = np.bincount(units.of_row)
        order, starts = np.argsort(units.of_row, kind="stable"), np.cumsum(sizes) - sizes
        for size in np.unique(sizes[~units.is_whole]):
            parts = np.flatnonzero((sizes == size) & ~units.is_whole)
            members = order[starts[parts, None] + np.arange(size)]
            if size == 1:
                spare = np.maximum(1 - shares[:, members[:, 0]], 1e-15)
                result[:, parts] += (np.log(spare) - squares[:, members[:, 0]] / spare) / 2
                continue
            own = np.moveaxis(scores[:, :, members], 1, -1)
            bends = shares[:, members] / np.maximum(squares[:, members], 1e-300)
            if size < self.blocks.width:
                gram = own @ own.mT
                spare = np.eye(size) - bends[..., None] * gram
                pulls, total = np.ones((*spare.shape[:-1], 1)), gram.sum(axis=-1)
            else:
                spare = np.eye(self.blocks.width) - (own.mT * bends[..., None, :]) @ own
                pulls = (total := own.sum(axis=-2))[..., None]
            quadratic = np.sum(total * np.linalg.solve(spare, pulls)[..., 0], axis=-1)
            result[:, parts] += (np.linalg.slogdet(spare)[1] - quadratic) / 2
        return result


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


def _log_sum(logs: Array) -> Array:
    top = logs.max(axis=1)
    return top + np.log(np.exp(logs - top[:, None]).sum(axis=1))


class Quadrature(Integral):
    def __init__(self, *arguments: Any, grid: Grid) -> None:
        super().__init__(*arguments)
        standard, log_weights = grid.rule
        self.effects = self._nodes(standard)
        terms = weighted(self.joint.terms(self.points, self.effects), self.weights[:, None])
        # Far out a term may overflow, or swamp the others in a sum. Only without it has that node
        # any mass, so it is counted apart.
        self._is_lost = ~(terms > terms[:, :1] - 1e6) | np.isposinf(terms)
        self._is_lost[:, 0] = False
        self.terms = np.where(self._is_lost, 0.0, terms)
        self._heights, self._n_lost = self.blocks.sum(self.terms), self.blocks.sum(self._is_lost)
        # A block with fewer effects has a normal density in the place of each that it lacks.
        filling = (standard**2 + np.log(2 * np.pi)) @ (self.blocks.places < 0).T / 2
        self._offsets = np.full(self._heights.shape, -np.inf)
        self._offsets[:, 0, -1] = 0.0
        self._offsets[..., :-1] = log_weights[:, None] + self.modes.log_volumes[:, None] - filling
        logs = np.where(self._n_lost > 0, -np.inf, self._heights + self._offsets)
        self.logs = _log_sum(logs)
        self.masses = np.exp(logs - self.logs[:, None])

    @cached_property
    def _safe_effects(self) -> Array:
        """With the nodes that have no mass at the mode, so that no derivative overflows."""
        is_empty = self.masses[..., self.blocks.of_effect] < 1e-30
        return np.where(is_empty, self.effects[:, :1], self.effects)

    def gradient(self) -> Array:
        weights = self.weights[:, None] * self.masses[..., self.blocks.of_term]
        return self.joint.gradients(self.points, self._safe_effects, weights)[1].sum(axis=1)

    def _average(self, values: Array, of_value: Array) -> Array:
        return weighted(values, self.masses[..., of_value]).sum(axis=1)

    def mean(self, function: Any, of_value: Array) -> Array:
        return self._average(function(self.points, self._safe_effects), of_value)

    def covariance(self, a: Array, b: Array, of_value: Array) -> Array:
        a, b = (own - self._average(own, of_value)[:, None] for own in (a, b))
        return self._average(a * b, of_value)

    def _part_terms(self, units: Units) -> Array:
        rows = slice(self.joint.n_rows)
        rest = (self._heights + self._offsets)[..., units.block]
        rest -= added(units.of_rows, self.terms[..., rows])
        if self._is_lost.any():
            rest[
                self._n_lost[..., units.block] > added(units.of_rows, self._is_lost[..., rows])
            ] = -np.inf
        return self.logs[:, units.block] - _log_sum(rest)
