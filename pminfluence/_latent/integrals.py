"""The integral over each block, as nodes with weights.

Any first derivative of its logarithm is then the weighted sum of the joint's derivative.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy import special

from pminfluence._core.arrays import Array, group_sums, membership
from pminfluence._latent.blocks import NARROW, Blocks, Colouring, Joint, is_too_wide
from pminfluence._latent.modes import Modes, PredictorJoint, weighted

# Quadrature rules in standard deviations about a mode, and the choice of one that is enough.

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


# Runs of whole blocks that are integrated together, and the units within them.

_ROW_NODES = 2**17
"""So many values of a piece stay in the cache."""
_WIDE_EFFECTS = 1500
"""Effects of wide blocks in one piece of the data, whose factors then fit in memory."""


@dataclass(frozen=True, eq=False)
class Units:
    """The rows of one unit in one block are a part, which is deleted from that block."""

    of_row: Array
    unit: Array
    block: Array
    is_whole: Array
    """Marks the parts without which their block is the effects' own law alone."""
    numbers: Array
    """What these units are called in all the data."""

    @cached_property
    def of_rows(self) -> Any:
        return membership(self.of_row, len(self.unit))

    @cached_property
    def of_parts(self) -> Any:
        return membership(self.unit, len(self.numbers))

    @cached_property
    def by_size(self) -> list[tuple[Array, Array]]:
        """The parts of each size that are not whole, and their rows (parts × size)."""
        sizes = np.bincount(self.of_row)
        order, starts = np.argsort(self.of_row, kind="stable"), np.cumsum(sizes) - sizes
        groups = []
        for size in np.unique(sizes[~self.is_whole]):
            parts = np.flatnonzero((sizes == size) & ~self.is_whole)
            groups.append((parts, order[starts[parts, None] + np.arange(size)]))
        return groups


@dataclass(frozen=True, eq=False)
class Piece:
    joint: Joint
    blocks: Blocks
    rows: Array
    effects: Array
    """Those two are places in all the data."""
    clusters: Array | None = None
    """The unit of every row in all the data, unless each is its own."""
    kept: dict[str, Any] = field(default_factory=dict)
    """What an integral has worked out of the piece's pattern, for the next one."""

    @property
    def is_sparse(self) -> bool:
        is_wide = is_too_wide(self.blocks.width, len(self.rows))
        return is_wide and isinstance(self.joint, PredictorJoint)

    @cached_property
    def units(self) -> Units:
        blocks, n_rows = self.blocks, len(self.rows)
        codes = self.rows if self.clusters is None else self.clusters[self.rows]
        size = blocks.count + 1
        keys, of_row = np.unique(codes * size + blocks.of_term[:n_rows], return_inverse=True)
        unit, block = np.divmod(keys, size)
        numbers, unit = np.unique(unit, return_inverse=True)
        others = blocks.of_term[n_rows:][~self.joint.is_effects_law]
        is_alone = np.bincount(np.append(block, others), minlength=size)[block] == 1
        return Units(of_row, unit, block, is_alone & (block < blocks.count), numbers)


def pieces_of(joint: Joint, blocks: Blocks, n_nodes: int) -> list[Piece]:
    whole = Piece(joint, blocks, np.arange(joint.n_rows), np.arange(len(blocks.of_effect)))
    if not isinstance(joint, PredictorJoint):
        return [whole]
    of_row = blocks.of_term[: joint.n_rows]
    counts, widths = np.bincount(of_row, minlength=blocks.count), blocks.sizes
    is_wide = widths > NARROW
    nodes = n_nodes if blocks.width <= NARROW else 2 * np.minimum(widths, NARROW) + 1
    loads = np.where(is_wide, widths / _WIDE_EFFECTS, counts * nodes / _ROW_NODES)
    if loads.sum() <= 2 and (is_wide.all() or not is_wide.any()):
        return [whole]
    order, numbers = np.argsort(widths, kind="stable"), np.empty(blocks.count, int)
    numbers[order] = np.cumsum(loads[order]).astype(int) + is_wide[order]
    rows = np.argsort(numbers[of_row], kind="stable")
    runs = np.split(rows, np.flatnonzero(np.diff(numbers[of_row[rows]])) + 1)
    pieces = []
    for run in runs:
        part, effects = joint.part(run)
        of_effect = np.unique(blocks.of_effect[effects], return_inverse=True)[1]
        piece_blocks = Blocks(np.append(of_effect[part.places[0]], of_effect), of_effect)
        pieces.append(Piece(part, piece_blocks, run, effects))
    return pieces


# The integral over each block, as nodes with weights.

_SHORT_STEP = 2e-3
"""A share of the way to the effects' mean: short, so that a difference is a derivative."""


class Integral(ABC):
    """At B points, with `weights` (B × T) on the terms."""

    effects: Array
    """The nodes (B × Q × q). The first is the mode."""
    terms: Array
    """Weighted (B × Q × T)."""
    logs: Array
    """Of each block's integral, and last the sum of the terms outside all (B × G + 1)."""

    modes: Modes

    def __init__(self, piece: Piece, points: Array, weights: Array) -> None:
        self.piece, self.joint, self.blocks = piece, piece.joint, piece.blocks
        self.points, self.weights = points, weights

    @property
    def centres(self) -> Array:
        return self.effects[:, 0]

    @property
    def of_row(self) -> Array:
        return self.blocks.of_term[: self.joint.n_rows]

    def _nodes(self, standard: Array) -> Array:
        moves = np.tensordot(standard, self.modes.roots, (1, 2)).swapaxes(0, 1)
        return self.blocks.scatter(self.modes.centres[:, None] + moves)

    @abstractmethod
    def gradient(self) -> Array: ...

    @abstractmethod
    def mean(self, function: Any, of_value: Array) -> Array:
        """Of function(points, effects), each of whose values belongs to the block in `of_value`."""

    @abstractmethod
    def covariance(self, a: Array, b: Array, of_value: Array) -> Array:
        """Of two sets of values at the nodes."""

    def effect_moments(self, pairs: Array) -> tuple[Array, Array]:
        """The effects' means, and the covariances of pairs (2 × P) that share a row."""
        of_effect, (a, b) = self.blocks.of_effect, pairs
        means = self.mean(lambda points, effects: effects, of_effect)
        return means, self.covariance(self.effects[..., a], self.effects[..., b], of_effect[a])

    def unit_terms(self, units: Units) -> Array:
        """The log-likelihood of all the data, less that without each unit."""
        parts = np.empty((len(self.points), len(units.unit)))
        if not units.is_whole.all():
            parts[:] = self._part_terms(units)
        parts[:, units.is_whole] = self.logs[:, units.block[units.is_whole]]
        return group_sums(units.of_parts, parts)

    @abstractmethod
    def _part_terms(self, units: Units) -> Array: ...

    @abstractmethod
    def row_tails(self) -> Array:
        """The joint's, but given the other rows (B × 2 × n)."""


class Laplace(Integral):
    """Exact where the joint is quadratic in the effects. Nodes on both sides of the mode along each
    axis give the trace terms, exactly in that case and else as a short difference.
    """

    def __init__(self, *arguments: Any, modes: Modes, is_exact: bool, with_gradient: bool) -> None:
        super().__init__(*arguments)
        self._is_exact, self.modes = is_exact, modes
        self.effects = self._around_the_mode()
        terms = self._first[0] if with_gradient else self.joint.terms(self.points, self.effects)
        self.terms = weighted(terms, self.weights[:, None])
        self.logs = self.blocks.sum(self.terms[:, 0])
        self.logs[:, :-1] += modes.log_volumes + self.blocks.sizes * np.log(2 * np.pi) / 2

    @property
    def _step(self) -> float:
        return 1.0 if self._is_exact else _SHORT_STEP

    def _around_the_mode(self) -> Array:
        axes = self._step * np.eye(self.blocks.width)
        return self._nodes(np.vstack([np.zeros(len(axes)), axes, -axes]))

    @cached_property
    def _first(self) -> tuple[Array, Array, Array]:
        return self.joint.gradients(self.points, self.effects, self.weights[:, None])

    def _averaged(self, values: Array) -> Array:
        centre = values[:, 0]
        return centre + np.sum(values[:, 1:] - centre[:, None], axis=1) / (2 * self._step**2)

    def _mean_gradients(self) -> tuple[Array, Array]:
        """In the parameters and in the effects, under the normal law about the mode."""
        return self._averaged(self._first[1]), self._averaged(self._first[2])

    def _to_mean(self) -> Array:
        """The move from the mode to the mean, which the third derivative makes."""
        roots, gradients = self.modes.roots, self.blocks.gather(self._mean_gradients()[1])
        return self.blocks.scatter((roots.mT @ (roots @ gradients[..., None]))[..., 0])

    @cached_property
    def _skewed(self) -> Array:
        return self.effects[:, :1] + _SHORT_STEP * self._to_mean()[:, None] * [[1], [-1]]

    def _skewed_by(self, mean: Array, function: Any) -> Array:
        """From the function's mean under the normal law, that under the true one."""
        if self._is_exact:
            return mean
        ends = function(self.points, self._skewed)
        return mean + (ends[:, 0] - ends[:, 1]) / (2 * _SHORT_STEP)

    def gradient(self) -> Array:
        weights, mean = self.weights[:, None], self._mean_gradients()[0]
        return self._skewed_by(mean, lambda a, b: self.joint.gradients(a, b, weights)[1])

    def mean(self, function: Any, of_value: Array) -> Array:
        return self._skewed_by(self._averaged(function(self.points, self.effects)), function)

    def _along_axes(self, values: Array) -> Array:
        up, down = np.split(values[:, 1:], 2, axis=1)
        return (up - down) / (2 * self._step)

    def covariance(self, a: Array, b: Array, of_value: Array) -> Array:
        return np.sum(self._along_axes(a) * self._along_axes(b), axis=1)

    def row_tails(self) -> Array:
        """A row's normal deviate at the mode, studentised by its share of the information."""
        tails: Any = self.joint.row_tails(self.points, self.effects[:, :1])
        rows = self.terms[..., : self.joint.n_rows]
        spare = np.maximum(1 - 2 * (rows[:, 0] - self._averaged(rows)), 1e-15)
        return special.log_ndtr(special.ndtri_exp(tails[:, :, 0]) / np.sqrt(spare)).swapaxes(0, 1)

    @cached_property
    def _rows_in_brief(self) -> tuple[Array, Array, Array]:
        """Their whitened scores (B × n × d), those squared, and their shares of the information."""
        rows = self.terms[..., : self.joint.n_rows]
        scores = np.ascontiguousarray(self._along_axes(rows).mT)
        squares = np.einsum("bnd,bnd->bn", scores, scores)
        return scores, squares, 2 * (rows[:, 0] - self._averaged(rows))

    def _part_terms(self, units: Units) -> Array:
        """With a part's whitened score g and information A: ℓ + ½ log|1 − A| − ½ gᵀ(1 − A)⁻¹g.
        A row's information is taken to lie along its score, as it does with one linear predictor.
        """
        scores, squares, shares = self._rows_in_brief
        result = group_sums(units.of_rows, self.terms[:, 0, : self.joint.n_rows])
        for parts, members in units.by_size:
            if (size := members.shape[1]) == 1:
                spare = np.maximum(1 - shares[:, members[:, 0]], 1e-15)
                result[:, parts] += (np.log(spare) - squares[:, members[:, 0]] / spare) / 2
                continue
            member_scores = scores.take(members, axis=1)
            second_derivatives = shares[:, members] / np.maximum(squares[:, members], 1e-300)
            if size < self.blocks.width:
                gram = member_scores @ member_scores.mT
                spare = np.eye(size) - second_derivatives[..., None] * gram
                pulls, total = np.ones((*spare.shape[:-1], 1)), gram.sum(axis=-1)
            else:
                spare = (
                    np.eye(self.blocks.width)
                    - (member_scores.mT * second_derivatives[..., None, :]) @ member_scores
                )
                pulls = (total := member_scores.sum(axis=-2))[..., None]
            quadratic = np.sum(total * np.linalg.solve(spare, pulls)[..., 0], axis=-1)
            result[:, parts] += (np.linalg.slogdet(spare)[1] - quadratic) / 2
        return result


class ColouredLaplace(Laplace):
    """The same with nodes that move all the effects of a colour. Each term weighs the nodes in its
    own way, so it serves for values of the terms or the rows, and not of the effects.
    """

    @property
    def _colouring(self) -> Colouring:
        assert self.blocks.colouring
        return self.blocks.colouring

    @cached_property
    def _covariances(self) -> Array:
        return self.modes.roots.mT @ self.modes.roots

    @cached_property
    def _spreads(self) -> Array:
        return self.blocks.scatter(np.diagonal(self._covariances, 0, -2, -1)) ** 0.5

    def _around_the_mode(self) -> Array:
        moves = self._step * self._colouring.stencil[:, self._colouring.colours]
        return self.blocks.scatter(self.modes.centres)[:, None] + moves * self._spreads[:, None]

    @cached_property
    def _node_weights(self) -> Array:
        """Of f(node) − f(mode) in a term's mean, f + ½ Σ ρₐᵦ ∂ₐ∂ᵦf (B × Q − 1 × T). With D the
        second difference, ∂ₐ∂ᵦ is (Dₐ₊ᵦ − Dₐ − Dᵦ) / 2.
        """
        places, pairs, ranks = self._colouring.places, self._colouring.pairs, self.blocks.ranks
        weights = np.zeros((len(self.points), len(places) + len(pairs), places.shape[1]))
        weights[:, : len(places)] = places >= 0
        for node, (a, b) in enumerate(pairs, len(places)):
            one, other = places[a], places[b]
            covariances = self._covariances[:, self.blocks.of_effect[one], ranks[one], ranks[other]]
            correlations = covariances / (self._spreads[:, one] * self._spreads[:, other])
            weights[:, node] = np.where((one >= 0) & (other >= 0), correlations, 0.0)
            weights[:, [a, b]] -= weights[:, [node]]
        return np.tile(weights / (2 * self._step**2), (1, 2, 1))

    def _averaged(self, values: Array) -> Array:
        weights = self._node_weights[..., : values.shape[-1]]
        return values[:, 0] + np.sum(weights * (values[:, 1:] - values[:, :1]), axis=1)

    @cached_property
    def _first(self) -> tuple[Array, Array, Array]:
        at_mode = 1 - self._node_weights.sum(axis=1, keepdims=True)
        weights = self.weights[:, None] * np.hstack([at_mode, self._node_weights])
        return self.joint.gradients(self.points, self.effects, weights)

    def _mean_gradients(self) -> tuple[Array, Array]:
        return self._first[1].sum(axis=1), self._first[2].sum(axis=1)

    def _along_axes(self, values: Array) -> Array:
        places, blocks = self._colouring.places[:, : values.shape[-1]], self.blocks
        slopes = super()._along_axes(values)[:, : len(places)] * (places >= 0)
        loadings = blocks.scatter(self.modes.roots.swapaxes(1, 2)) / self._spreads[:, None]
        # As one sparse product for all the points, of rows × effects with effects × axes.
        count, _, size = loadings.shape
        columns = np.maximum(places.T, 0) + size * np.arange(count)[:, None, None]
        entries = (
            slopes.mT.ravel(),
            columns.ravel(),
            np.arange(0, columns.size + 1, len(places)),
        )
        rows = scipy.sparse.csr_array(entries, (count * places.shape[1], count * size))
        return (rows @ loadings.mT.reshape(count * size, -1)).reshape(count, -1, blocks.width).mT


def log_sum(logs: Array) -> Array:
    top = logs.max(axis=1)
    return top + np.log(np.exp(logs - top[:, None]).sum(axis=1))


class Quadrature(Integral):
    def __init__(self, *arguments: Any, modes: Modes, grid: Grid | Hermite) -> None:
        super().__init__(*arguments)
        self.modes = modes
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
        self.logs = log_sum(logs)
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
        a, b = (side - self._average(side, of_value)[:, None] for side in (a, b))
        return self._average(a * b, of_value)

    def moments(self) -> tuple[Array, Array]:
        """Each block's score (k × B × G); and the information, which is the mean conditional one
        less the variance of the conditional score (Louis 1982).
        """
        assert isinstance(self.joint, PredictorJoint)
        weights, masses = self.weights[:, : self.joint.n_rows], self.masses[..., :-1]
        scores, information = self.joint.conditional_derivatives(
            self.points, self._safe_effects, weights, masses.take(self.of_row, 2), self.blocks
        )
        means = np.einsum("kbqg,bqg->kbg", scores, masses)
        spread = (scores - means[:, :, None]) * np.sqrt(masses)
        spread = spread.reshape(*means.shape[:2], -1).transpose(1, 0, 2)
        return means, information - spread @ spread.mT

    def unit_scores(self) -> Array:
        """B × k × units: the mean conditional score, less that of the others without the unit."""
        assert isinstance(self.joint, PredictorJoint)
        units, rows, found = self.piece.units, slice(self.joint.n_rows), []
        weights = self.weights[:, None, rows] * ~self._is_lost[..., rows]
        others: Any = None
        if not units.is_whole.all():
            heights = self.heights_without(units)
            others = np.exp(heights - log_sum(heights)[:, None]) * ~units.is_whole
        members = membership(units.block, self.blocks.count + 1)
        for scores in self.joint.row_scores(self.points, self.effects):
            parts = group_sums(units.of_rows, weighted(scores, weights))
            totals = group_sums(members, parts)
            unit_means = np.einsum("bqg,bqg->bg", totals, self.masses)[:, units.block]
            if others is not None:
                unit_means -= np.einsum(
                    "bqp,bqp->bp", totals.take(units.block, axis=2) - parts, others
                )
            found.append(group_sums(units.of_parts, unit_means))
        return np.stack(found, axis=1)

    def _part_terms(self, units: Units) -> Array:
        return self.logs[:, units.block] - log_sum(self.heights_without(units))

    def row_tails(self) -> Array:
        units = self.piece.units
        heights = self.heights_without(units)[..., units.of_row]
        tails: Any = self.joint.row_tails(self.points, self.effects)
        logs = np.nan_to_num(tails, nan=-np.inf) + heights - log_sum(heights)[:, None]
        return np.stack([log_sum(log_values) for log_values in logs], axis=1)

    def heights_without(self, units: Units) -> Array:
        """The logarithm of each node's share of its block's integral, without each part."""
        rows = slice(self.joint.n_rows)
        rest = (self._heights + self._offsets)[..., units.block]
        rest -= group_sums(units.of_rows, self.terms[..., rows])
        if self._is_lost.any():
            rest[
                self._n_lost[..., units.block] > group_sums(units.of_rows, self._is_lost[..., rows])
            ] = -np.inf
        return rest


# The law of each row's shift, given the other rows.


class Cavity(NamedTuple):
    shifts: Array
    log_masses: Array
    """Those two are B × Q × n. The nodes are densest where the row's own response puts them, so
    that its smaller tail is accurate however far out it lies.
    """
    means: Array
    variances: Array


def cavity_of(integral: Integral) -> Cavity:
    joint, points = integral.joint, integral.points
    assert isinstance(joint, PredictorJoint)
    shifts = joint.shifts(points, integral.effects)
    if isinstance(integral, Quadrature):
        units = integral.piece.units
        heights = integral.heights_without(units)[..., units.of_row]
        masses = np.exp(logs := heights - log_sum(heights)[:, None])
        means = np.sum(masses * shifts, axis=1)
        return Cavity(shifts, logs, means, np.sum(masses * (shifts - means[:, None]) ** 2, axis=1))
    mode, variances = shifts[:, :1], integral.covariance(shifts, shifts, integral.of_row)[:, None]
    weights = integral.weights[:, None, : joint.n_rows]
    _, slopes, second_derivatives = weighted(joint.shifted_terms(points, mode, 2), weights)
    spare, spreads = np.maximum(1 + second_derivatives * variances, 1e-15), np.sqrt(variances)
    away = slopes * spreads / spare
    reach = np.nanmax(np.abs(away) + 8 / np.sqrt(spare), initial=8.0)
    nodes, log_weights = Grid(1, 0.35, min(float(reach), 1e6)).rule
    logs = log_weights[:, None] + (np.log(spare / (2 * np.pi)) - spare * (nodes + away) ** 2) / 2
    means = mode - away * spreads
    return Cavity(mode + spreads * nodes, logs, means[:, 0], (variances / spare)[:, 0])
