"""The integral over each block, as nodes with weights.

Any first derivative of its logarithm is then the weighted sum of the joint's derivative.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from pminfluence._latent.blocks import added, membership
from pminfluence._latent.modes import Modes, weighted
from pminfluence._latent.pieces import Piece, Units
from pminfluence._latent.predictor import PredictorJoint
from pminfluence._latent.rules import Grid, Hermite
from pminfluence._types import Array

_SHORT_STEP = 2e-3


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

    def effect_moments(self, pairs: Array) -> tuple[Array, Array]:
        """The effects' means, and the covariances of pairs (2 × P) that share a row."""
        of_effect, (a, b) = self.blocks.of_effect, pairs
        means = self.mean(lambda points, effects: effects, of_effect)
        return means, self.covariance(self.effects[..., a], self.effects[..., b], of_effect[a])

    def unit_terms(self) -> Array:
        """The log-likelihood of all the data, less that without each unit."""
        units = self.piece.units
        parts = np.empty((len(self.points), len(units.unit)))
        if not units.is_whole.all():
            parts[:] = self._part_terms(units)
        parts[:, units.is_whole] = self.logs[:, units.block[units.is_whole]]
        return added(units.of_parts, parts)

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
        width, self._is_exact, self.modes = self.blocks.width, is_exact, modes
        axes = self._step * np.eye(width)
        self.effects = self._nodes(np.vstack([np.zeros(width), axes, -axes]))
        terms = self._first[0] if with_gradient else self.joint.terms(self.points, self.effects)
        self.terms = weighted(terms, self.weights[:, None])
        self.logs = self.blocks.sum(self.terms[:, 0])
        self.logs[:, :-1] += modes.log_volumes + self.blocks.sizes * np.log(2 * np.pi) / 2

    @property
    def _step(self) -> float:
        return 1.0 if self._is_exact else _SHORT_STEP

    @cached_property
    def _first(self) -> tuple[Array, Array, Array]:
        return self.joint.gradients(self.points, self.effects, self.weights[:, None])

    def _averaged(self, values: Array) -> Array:
        centre = values[:, 0]
        return centre + np.sum(values[:, 1:] - centre[:, None], axis=1) / (2 * self._step**2)

    def _to_mean(self) -> Array:
        """The move from the mode to the mean, which the third derivative makes."""
        roots, slopes = self.modes.roots, self.blocks.gather(self._averaged(self._first[2]))
        shift = np.einsum("bgjd,bgje,bge->bgd", roots, roots, slopes, optimize=True)
        return self.blocks.scatter(shift)

    @cached_property
    def _skewed(self) -> Array:
        return self.effects[:, :1] + _SHORT_STEP * self._to_mean()[:, None] * [[1], [-1]]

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

    def row_tails(self) -> Array:
        """A row's normal deviate at the mode, studentised by its share of the information."""
        tails: Any = self.joint.row_tails(self.points, self.effects[:, :1])
        rows = self.terms[..., : self.joint.n_rows]
        spare = np.maximum(1 - 2 * (rows[:, 0] - self._averaged(rows)), 1e-15)
        return special.log_ndtr(special.ndtri_exp(tails[:, :, 0]) / np.sqrt(spare)).swapaxes(0, 1)

    def _part_terms(self, units: Units) -> Array:
        """With a part's whitened score g and information A: ℓ + ½ log|1 − A| − ½ gᵀ(1 − A)⁻¹g.
        A row's information is taken to lie along its score, as it does with one linear predictor.
        """
        rows = self.terms[..., : self.joint.n_rows]
        scores, shares = self._along_axes(rows), 2 * (rows[:, 0] - self._averaged(rows))
        squares, result = np.sum(scores**2, axis=1), added(units.of_rows, rows[:, 0])
        for parts, members in units.by_size:
            if (size := members.shape[1]) == 1:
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
        a, b = (own - self._average(own, of_value)[:, None] for own in (a, b))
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
            parts = added(units.of_rows, weighted(scores, weights))
            totals = added(members, parts)
            own = np.einsum("bqg,bqg->bg", totals, self.masses)[:, units.block]
            if others is not None:
                own -= np.einsum("bqp,bqp->bp", totals.take(units.block, axis=2) - parts, others)
            found.append(added(units.of_parts, own))
        return np.stack(found, axis=1)

    def _part_terms(self, units: Units) -> Array:
        return self.logs[:, units.block] - log_sum(self.heights_without(units))

    def row_tails(self) -> Array:
        units = self.piece.units
        heights = self.heights_without(units)[..., units.of_row]
        tails: Any = self.joint.row_tails(self.points, self.effects)
        logs = np.nan_to_num(tails, nan=-np.inf) + heights - log_sum(heights)[:, None]
        return np.stack([log_sum(own) for own in logs], axis=1)

    def heights_without(self, units: Units) -> Array:
        """The logarithm of each node's share of its block's integral, without each part."""
        rows = slice(self.joint.n_rows)
        rest = (self._heights + self._offsets)[..., units.block]
        rest -= added(units.of_rows, self.terms[..., rows])
        if self._is_lost.any():
            rest[
                self._n_lost[..., units.block] > added(units.of_rows, self._is_lost[..., rows])
            ] = -np.inf
        return rest
