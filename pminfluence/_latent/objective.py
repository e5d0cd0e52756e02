"""The likelihood with the latent effects integrated out.

Its gradient is PyTensor's, averaged over the nodes. So is its information, where a joint has
conditional second derivatives. Other second derivatives are central differences.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np

from pminfluence._arrays import blocks as runs
from pminfluence._arrays import gram_of
from pminfluence._errors import InputError
from pminfluence._fitting.objective import (
    CASE_WEIGHT,
    Derivatives,
    Perturbation,
)
from pminfluence._latent.blocks import Blocks
from pminfluence._latent.differences import Differenced
from pminfluence._latent.integrals import Integral, Laplace, Quadrature
from pminfluence._latent.joint import Joint
from pminfluence._latent.modes import find_modes
from pminfluence._latent.pieces import Piece, pieces_of
from pminfluence._latent.predictor import PredictorJoint
from pminfluence._latent.rules import Grid, Hermite, settling_grids
from pminfluence._latent.sparse import SparseLaplace
from pminfluence._notes import fit_notes
from pminfluence._notes.note import Note
from pminfluence._types import Array
from pminfluence._wording import counted

_HELD_VALUES = 2**20
_CALL_COST = 1e6
_ROUNDING = 1e-14
Over = Literal["rows", "effects", "units"]


class IntegratedObjective(Differenced):
    def __init__(self, joint: Joint, blocks: Blocks, is_exact: bool) -> None:
        self.joint, self.blocks, self.is_exact = joint, blocks, is_exact
        self.names, self.is_linear = joint.names, joint.is_linear
        self.weights = np.ones(joint.n_rows)
        self.upper = np.full(len(joint.start), np.inf)
        self.lower = -self.upper
        self.max_step = np.where(self.is_linear, np.inf, 1.5)
        self.axes = np.diag(1e-5 * (1 + np.abs(joint.start)))
        self.effects_start = joint.effects_start
        is_small = blocks.width <= 2 or (blocks.width == 3 and joint.n_rows <= 500)
        self.grid = Grid(blocks.width, 0.6, 14.0) if is_small and not is_exact else None
        self.grid_error, self.grids_tried = 0.0, list[tuple[Grid, float]]()
        self.shared: Callable[[Integral], Array] | None = None
        self.by_moments = isinstance(joint, PredictorJoint) and bool(
            self.grid or (is_exact and blocks.width <= 4)
        )
        self._kept = {}

    @property
    def method(self) -> str:
        if self.is_exact:
            return "exactly"
        if self.grid:
            return f"by adaptive quadrature with {counted(len(self.grid.rule[0]), 'node')}"
        return "by Laplace's method, which is an approximation"

    def caveats(self) -> list[Note]:
        return [fit_notes.quadrature_unsettled(self.grid_error)] if self.grid_error > 1e-3 else []

    @property
    def refinement(self) -> Grid | None:
        return self.grid

    def changed(self, **changes: Any) -> Self:
        other = super().changed(**changes)
        if changes.keys() & {"joint", "grid", "_clusters"}:
            other.__dict__.pop("pieces", None)
        return other

    @cached_property
    def pieces(self) -> list[Piece]:
        pieces = pieces_of(self.joint, self.blocks, self._n_nodes(self.blocks.width))
        return [replace(piece, clusters=self._clusters) for piece in pieces]

    def take(self, rows: Array) -> Self:
        joint, blocks = self.joint.take(rows), self.blocks.take(rows, self.joint.n_rows)
        return self.changed(joint=joint, blocks=blocks, weights=self.weights[rows])

    def by_clusters(self, codes: Array) -> Self:
        other = super().by_clusters(codes)
        other.__dict__["pieces"] = [replace(piece, clusters=codes) for piece in self.pieces]
        return other

    @property
    def has_continuous_response(self) -> bool:
        return self.joint.has_continuous_response

    def simulate(self, point: Array, rng: np.random.Generator) -> Self:
        return self.changed(joint=self.joint.simulate(point, rng))

    def _n_nodes(self, width: int) -> int:
        if self.grid:
            return len(self.grid.rule[0])
        return 3**width if self.by_moments else 2 * width + 1

    @property
    def cost(self) -> float:
        passes = 3 if self.by_moments else 2 * self.size + 1
        searching = 2 if self.is_exact else 8
        work = _CALL_COST * (1 if self.is_exact else 3) / (5 if self.by_moments else 1)
        for piece in self.pieces:
            width, per_node = piece.blocks.width, len(piece.blocks.of_term) * self.joint.cost
            if piece.is_sparse:
                work += passes * searching * (4 * per_node + _CALL_COST + width**3 / 3000)
            else:
                work += passes * (self._n_nodes(width) + width * searching) * per_node
        return work

    def _integrals(
        self, piece: Piece, points: Array, weights: Array | None, order: int
    ) -> Iterator[Integral]:
        """For runs of the points, and for derivatives up to that order."""
        n_terms, width = len(piece.blocks.of_term), piece.blocks.width
        start = self.effects_start[piece.effects]
        rule: Grid | Hermite | None = Hermite(width) if order == 2 else None
        if self.grid:
            rule = self.grid if width == self.grid.width else replace(self.grid, width=width)
        # A grid is as good about any centre near the mode, but differences need a smooth choice.
        leeway = min(self.grid_error * (10 if self.by_moments else 0.1), 0.03)
        if self.grid_error:
            leeway = max(leeway, min(_ROUNDING / self.grid_error, 1e-3))
        held = _HELD_VALUES // 8 if order == 2 else _HELD_VALUES
        chosen = (
            runs(len(points), max(1, held // (self._n_nodes(width) * n_terms)))
            if not piece.is_sparse
            else self._sharing(points, weights, n_terms)
        )
        for own in chosen:
            all_weights = np.ones((own.stop - own.start, n_terms))
            given = self.weights if weights is None else weights[own]
            all_weights[:, : len(piece.rows)] = given[..., piece.rows]
            at = piece, points[own], all_weights
            if piece.is_sparse:
                yield SparseLaplace(*at, start, self.is_exact)
                continue
            # Each kind of unit asks for the same modes in turn.
            key = piece.rows[:1].tobytes(), points[own].tobytes(), weights is None
            known, modes = self._kept.get("modes", (None, None))
            if known != key or weights is not None:
                modes = find_modes(piece.joint, piece.blocks, *at[1:], start, self.is_exact, leeway)
                self._kept["modes"] = key, modes
            if rule:
                yield Quadrature(*at, modes=modes, grid=rule)
            else:
                yield Laplace(*at, modes=modes, is_exact=self.is_exact, with_gradient=order > 0)

    def _sharing(self, points: Array, weights: Array | None, n_terms: int) -> list[slice]:
        """Runs in which the effects have one conditional covariance."""
        is_new = np.diff(points[:, ~self.is_linear], axis=0).any(axis=1) | (not self.is_exact)
        if weights is not None:
            is_new |= np.diff(weights, axis=0).any(axis=1)
        is_new |= np.arange(1, len(points)) % max(1, 2 * _HELD_VALUES // n_terms) == 0
        ends = [0, *(np.flatnonzero(is_new) + 1), len(points)]
        return [slice(*own) for own in pairwise(ends)]

    def each(
        self,
        read: Callable[[Integral], Array],
        points: Array,
        weights: Array | None = None,
        order: int = 0,
        over: Over | None = None,
    ) -> Array:
        """What is read at each point. It is added up over the pieces, unless its last axis runs
        over their rows, effects or units.
        """
        total: Any = None
        for piece in self.pieces:
            with np.errstate(all="ignore"):
                found = np.concatenate([*map(read, self._integrals(piece, points, weights, order))])
                if len(self.pieces) == 1:
                    return found
                places, size = self._places(piece, over) if over else (slice(None), found.shape[-1])
                total = np.zeros((*found.shape[:-1], size)) if total is None else total
                total[..., places] += found
        return total

    def _places(self, piece: Piece, over: Over) -> tuple[Array, int]:
        if over == "effects":
            return piece.effects, len(self.effects_start)
        if over == "rows" or self._clusters is None:
            return piece.rows if over == "rows" else piece.units.numbers, self.n_cases
        return piece.units.numbers, self._n_clusters

    @cached_property
    def _n_clusters(self) -> int:
        return int(np.max(np.asarray(self._clusters))) + 1

    def values(self, points: Array, weights: Array | None = None) -> Array:
        return self.each(_value, points, weights) if len(points) else np.zeros(0)

    def logliks(self, points: Array) -> Array:
        def read(integral: Integral) -> Array:
            if not (is_prior := integral.piece.joint.is_prior).any():
                return _value(integral)
            return _value(integral) - integral.terms[:, 0, -len(is_prior) :] @ is_prior

        return self.each(read, points)

    def gradients(self, points: Array) -> Array:
        return self.each(lambda own: own.gradient(), points, None, 1)

    def gradient(self, point: Array) -> Array:
        return self.gradients(point[None])[0]

    def derivatives(self, points: Array, weights: Array | None = None) -> Derivatives:
        if self.by_moments:
            found = self.each(_moments, points, weights, 2)
            square = found[:, 1 + self.size :].reshape(-1, self.size, self.size)
            return Derivatives(found[:, 0], found[:, 1 : 1 + self.size], (square + square.mT) / 2)
        return self._differenced(points, weights)

    @property
    def has_cheap_gradients(self) -> bool:
        return not self.by_moments

    @property
    def n_side_by_side(self) -> int:
        if not self.joint.takes_many_responses:
            return 1
        load = len(self.blocks.of_term) * self._n_nodes(self.blocks.width)
        return int(np.clip(_HELD_VALUES // 4 // load, 1, 50))

    def side_by_side(self, others: Sequence[Self], points: Array) -> Derivatives:
        return self._differenced(points, None, others)

    def first_order(
        self, points: Array, weights: Array | None = None, others: Sequence[Self] = ()
    ) -> tuple[Array, Array]:
        """With `others`, each has an equal run of the points."""

        def read(integral: Integral) -> Array:
            return np.column_stack([_value(integral), integral.gradient()])

        own = self
        if others:
            own = self.changed(joint=self.joint.side_by_side([other.joint for other in others]))
            whose = np.repeat(np.arange(len(others)), len(points) // len(others))
            points = np.column_stack([points, whose])
        found = own.each(read, points, weights, 1)
        return found[:, 0].copy(), found[:, 1:]

    def _differenced(
        self, points: Array, weights: Array | None, others: Sequence[Self] = ()
    ) -> Derivatives:
        moves = np.vstack([np.zeros(self.size), self._ends(np.zeros(self.size))])
        around = (points[:, None] + moves).reshape(-1, self.size)
        many = None if weights is None else np.repeat(weights, len(moves), axis=0)
        found = np.column_stack(self.first_order(around, many, others))
        found = found.reshape(len(points), len(moves), -1)
        with np.errstate(all="ignore"):
            hessian = self._slopes_along_axes(found[:, 1:, 1:])
            return Derivatives(
                found[:, 0, 0].copy(), found[:, 0, 1:].copy(), -(hessian + hessian.mT) / 2
            )

    def case_logliks(self, points: Array) -> Array:
        return self.each(lambda own: own.unit_terms(), points, over="units")

    @property
    def is_simulated(self) -> Array | None:
        return self.joint.is_simulated

    def recorded_tails(self, points: Array) -> Array | None:
        if self.joint.row_tails(points[:1], self.effects_start[None, None]) is None:
            return None
        return self.each(lambda own: own.row_tails(), points, over="rows").swapaxes(0, 1)

    def row_means(self, function: Callable[[Any], Any], points: Array) -> Array:
        """`function` takes a joint, and gives a function of points and effects for its rows."""
        return self.each(lambda own: own.mean(function(own.joint), own.of_row), points, over="rows")

    def slopes(self, points: Array, perturbation: Perturbation) -> Array:
        if perturbation.scheme == "case_weight":
            return self.case_logliks(points)
        return self.weights * self.row_means(
            lambda own: partial(own.row_slopes, perturbation), points
        )

    def _unit_scores(self, point: Array) -> Array:
        # Three nodes an axis don't reach the wider integrand of a block without some of its rows.
        if self.by_moments and (self.grid or all(own.units.is_whole.all() for own in self.pieces)):
            read: Any = Quadrature.unit_scores
            return self.each(read, point[None], None, 2, "units")[0]
        return super()._unit_scores(point)

    def independent_scores(self, point: Array, left: Array) -> Array:
        blocks, rows = self.blocks.of_term[: self.n_cases], np.arange(self.n_cases)
        codes = np.unique(
            np.where(blocks < self.blocks.count, blocks, -1 - rows), return_inverse=True
        )[1]
        if (count := codes.max() + 1) <= len(left):
            raise InputError(
                f"The effects tie the rows together into {counted(count, 'independent part')}, too "
                "few for the scores' outer product. Use cov('observed')."
            )
        return self.by_clusters(codes).delta(point, CASE_WEIGHT, left)

    def empirical_information(self, point: Array, left: Array) -> Array:
        return gram_of(self.independent_scores(point, left))

    def means_at(self, points: Array) -> Array:
        return self.row_means(lambda own: own.row_means, points)

    def shared_moves(self, points: Array, weights: Array) -> Array:
        if self.shared is None:
            return super().shared_moves(points, weights)
        return self.each(self.shared, points, weights)

    def direct_leverage(self, point: Array) -> Any:
        def read(integral: Integral) -> Array:
            joint, at = integral.joint, (integral.points, integral.effects)
            pulls = joint.row_slopes(Perturbation("response", in_sd=False), *at)
            return integral.covariance(joint.row_means(*at), pulls, integral.of_row)

        return self.weights * self.each(read, point[None], over="rows")[0]

    def natural(self, points: Array) -> Array:
        return self.joint.natural(points)

    def points(self, natural: Array) -> Array:
        return self.joint.points(natural)

    def jacobian(self, point: Array) -> Array:
        return self.joint.jacobian(point)

    def ready_for(self, points: Array) -> Self:
        """With the searches starting near there, and nodes added until the terms settle."""
        probes = points[np.unique([points.argmin(axis=0), points.argmax(axis=0)])[:8]]
        modes = self.each(lambda own: own.centres, points.mean(axis=0)[None], over="effects")[0]
        near = self.changed(effects_start=np.where(np.isfinite(modes), modes, self.effects_start))
        if self.grid is None:
            return near

        def terms(grid: Grid) -> Array:
            def read(integral: Integral) -> Array:
                logs = integral.logs[:, np.append(integral.of_row, -1)]
                return np.hstack([logs, integral.unit_terms()])

            own = near.changed(grid=grid, grid_error=0.0)
            return np.hstack([own.changed(pieces=[piece]).each(read, probes) for piece in pieces])

        # Some small pieces stand for all.
        pieces = pieces_of(self.joint, self.blocks, 400)
        pieces = pieces[:: -(-len(pieces) // 8)]
        largest = max(len(piece.blocks.of_term) for piece in pieces)
        grids = settling_grids(terms, self.blocks.width, largest)
        return near.changed(grid=grids[-1][0], grid_error=grids[-1][1], grids_tried=grids)


def _value(integral: Integral) -> Array:
    return integral.logs.sum(axis=1)


def _moments(integral: Integral) -> Array:
    assert isinstance(integral, Quadrature)
    scores, information = integral.moments()
    flat = information.reshape(len(information), -1)
    return np.column_stack([_value(integral), scores.sum(axis=2).T, flat])
