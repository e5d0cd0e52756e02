"""The likelihood with the latent effects integrated out.

Its gradient is PyTensor's, averaged over the nodes. So is its information, where a joint has
conditional second derivatives. Other second derivatives are central differences.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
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
from pminfluence._latent.integrals import ColouredLaplace, Integral, Laplace, Quadrature
from pminfluence._latent.joint import Joint
from pminfluence._latent.modes import Modes, find_modes
from pminfluence._latent.pieces import Piece, pieces_of
from pminfluence._latent.predictor import PredictorJoint
from pminfluence._latent.rules import Grid, Hermite, lightest_like, rough_grids, settling_grids
from pminfluence._latent.sparse import SparseLaplace
from pminfluence._notes import fit_notes
from pminfluence._notes.note import Note
from pminfluence._types import Array
from pminfluence._wording import counted

_HELD_VALUES = 2**20
_CALL_COST = 1e6
_ALGEBRA = 30
"""For each row and effect of a coloured block: the rows' scores along all its axes."""
_ROUNDING = 1e-14
_ROUGH = 1e-2
"""About the error of a rough grid's terms."""
_ROUGH_LEEWAYS = 1e-3, 1e-5
"""In s.d. of the effects: for a rough term, and for one that is differenced by steps of 1e-3."""
_MANY_NODES = 100
_COSTLY_HESSIAN = 2e7
_COSTLY_WIDTH, _SHORTER = 2000, 0.02
_ENOUGH = 1e-8
"""A Newton decrement. The last step then leaves a search nearer than so many nodes can tell."""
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
        self._lighter: Grid | None = None
        """Enough for a block with all its rows. Without one, its integrand is wider."""
        self.shared: Callable[[Integral], Array] | None = None
        self.by_moments = isinstance(joint, PredictorJoint) and bool(
            self.grid or (is_exact and blocks.width <= 4)
        )
        self._kept = {}
        self._is_rough, self._for_information = False, dict[str, Any]()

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
        if changes.keys() & {"joint", "blocks", "grid", "_clusters"}:
            other.__dict__.pop("pieces", None)
        if "grid" in changes:
            other.__dict__["_lighter"] = changes.get("_lighter")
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
        joint = self.joint.simulate(point, rng)
        return self.changed(joint=joint, effects_start=joint.effects_start)

    @property
    def _for_whole_blocks(self) -> Self:
        if self._is_rough and self.grid and self.grid.width > 2 and not self.by_moments:
            return self.changed(grid=None, grid_error=0.0)
        return self.changed(grid=self._lighter) if self._lighter else self

    @property
    def for_effects(self) -> Self:
        """With nodes that serve for any function of the effects."""
        return (
            self.changed(blocks=replace(self.blocks, colouring=None))
            if self.blocks.colouring
            else self
        )

    def coarser(self) -> list[Self]:
        # One simulation at a time, exact derivatives take fewer calls than differences.
        by_moments = self.by_moments and not (
            self.joint.takes_many_responses and len(self.pieces) == 1
        )
        rough = self.changed(_is_rough=True, by_moments=by_moments)
        if self.grid is None:
            return [rough]
        grids = [
            rough.changed(grid=own, grid_error=_ROUGH) for own in rough_grids(self.blocks.width)
        ]
        # With one effect in a block, Laplace's method saves little on a few nodes.
        laplace = rough.changed(grid=None, grid_error=0.0, by_moments=False)
        return [*[laplace] * (self.blocks.width > 1), *grids, rough]

    def for_searches(self) -> Self:
        if self.by_moments or self.cost_side_by_side < _COSTLY_HESSIAN:
            return self
        changes: dict[str, Any] = {"_is_rough": True}
        if self.grid:
            changes |= {"grid": rough_grids(self.blocks.width)[0], "grid_error": _ROUGH}
        has_many_nodes = self.grid and len(self.grid.rule[0]) > _MANY_NODES
        return self.changed(_for_information=changes, tolerance=_ENOUGH if has_many_nodes else 0.0)

    def _n_nodes(self, width: int) -> int:
        if self.grid:
            return len(self.grid.rule[0])
        if self.blocks.colouring:
            return len(self.blocks.colouring.stencil)
        return 3**width if self.by_moments else 2 * width + 1

    @property
    def n_effects(self) -> int:
        return len(self.blocks.of_effect)

    @property
    def _cost_of_calls(self) -> float:
        return _CALL_COST * (1 if self.is_exact else 3) / (5 if self.by_moments else 1)

    @property
    def cost_side_by_side(self) -> float:
        return self.cost - self._cost_of_calls * (1 - 1 / self.n_side_by_side)

    @property
    def cost(self) -> float:
        passes = 3 if self.by_moments else (1 if self._is_rough else 2) * self.size + 1
        searching, work = 2 if self.is_exact else 4, self._cost_of_calls
        for piece in self.pieces:
            width, per_node = piece.blocks.width, len(piece.blocks.of_term) * self.joint.cost
            if not piece.is_sparse:
                work += passes * searching * piece.blocks.count * width**3 / 2
            if piece.blocks.colouring:
                work += passes * _ALGEBRA * width * len(piece.rows)
            if piece.is_sparse:
                work += passes * searching * (4 * per_node + _CALL_COST + width**3 / 3000)
            else:
                work += (
                    passes
                    * (self._n_nodes(width) + len(piece.blocks.directions) * searching)
                    * per_node
                )
        return work

    def _integrals(
        self, piece: Piece, points: Array, weights: Array | None, order: int, n_near: int = 1
    ) -> Iterator[Integral]:
        """For runs of the points, and for derivatives up to that order. Each `n_near` points in
        turn are close together, so the first one's modes start the others' search.
        """
        n_terms, width = len(piece.blocks.of_term), piece.blocks.width
        starts = np.broadcast_to(self.effects_start, (len(points), self.effects_start.shape[-1]))
        rule: Grid | Hermite | None = Hermite(width) if order == 2 else None
        if self.grid:
            rule = self.grid if width == self.grid.width else replace(self.grid, width=width)
        held = _HELD_VALUES // 8 if order == 2 else _HELD_VALUES
        load = max(self._n_nodes(width), width) * n_terms
        chosen = (
            runs(len(points), max(1, held // load))
            if not piece.is_sparse
            else self._sharing(points, weights, n_terms)
        )

        def given(own: slice) -> tuple[Array, Array, Array]:
            all_weights = np.ones((len(points[own]), n_terms))
            of_rows = self.weights if weights is None else weights[own]
            all_weights[:, : len(piece.rows)] = of_rows[..., piece.rows]
            return points[own], all_weights, starts[own][:, piece.effects]

        firsts = None
        if n_near > 1 and not (piece.is_sparse or self.is_exact):
            firsts = self._modes(piece, *given(slice(None, None, n_near))).centres
        for own in chosen:
            some, all_weights, start = given(own)
            at = piece, some, all_weights
            if piece.is_sparse:
                yield SparseLaplace(*at, start[0], self.is_exact)
                continue
            whose = np.arange(own.start, own.stop) // n_near
            modes = self._modes(*at, start, None if firsts is None else firsts[whose])
            if rule:
                yield Quadrature(*at, modes=modes, grid=rule)
            else:
                kind = ColouredLaplace if piece.blocks.colouring else Laplace
                yield kind(*at, modes=modes, is_exact=self.is_exact, with_gradient=order > 0)

    def _modes(
        self, piece: Piece, points: Array, weights: Array, starts: Array, near: Array | None = None
    ) -> Modes:
        # A grid is as good about any centre near the mode, but differences need a smooth choice.
        leeway = min(self.grid_error * (10 if self.by_moments else 0.1), 0.03)
        if self.grid_error:
            leeway = max(leeway, min(_ROUNDING / self.grid_error, 1e-3))
        if self._is_rough:
            leeway = max(leeway, _ROUGH_LEEWAYS[near is not None])
        start = piece.blocks.gather(starts)
        if near is not None:
            start = np.where(np.isfinite(near), near, start)
        given = piece.joint, piece.blocks, points, weights
        return find_modes(*given, start, self.is_exact, leeway)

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
        n_near: int = 1,
    ) -> Array:
        """What is read at each point. It is added up over the pieces, unless its last axis runs
        over their rows, effects or units.
        """
        total: Any = None
        for piece in self.pieces:
            with np.errstate(all="ignore"):
                found = np.concatenate(
                    [*map(read, self._integrals(piece, points, weights, order, n_near))]
                )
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
        return self._for_whole_blocks.each(_value, points, weights) if len(points) else np.zeros(0)

    def logliks(self, points: Array) -> Array:
        def read(integral: Integral) -> Array:
            if not (is_prior := integral.piece.joint.is_prior).any():
                return _value(integral)
            return _value(integral) - integral.terms[:, 0, -len(is_prior) :] @ is_prior

        return self._for_whole_blocks.each(read, points)

    def gradients(self, points: Array) -> Array:
        return self._for_whole_blocks.each(lambda own: own.gradient(), points, None, 1)

    def gradient(self, point: Array) -> Array:
        return self.gradients(point[None])[0]

    def derivatives(self, points: Array, weights: Array | None = None) -> Derivatives:
        return self._second_order(points, weights, ())

    def _second_order(
        self, points: Array, weights: Array | None, others: Sequence[Self]
    ) -> Derivatives:
        if not self.by_moments:
            return self._differenced(points, weights, others)
        own, points = self._beside(others, points)
        found = own.each(_moments, points, weights, 2)
        square = found[:, 1 + self.size :].reshape(-1, self.size, self.size)
        return Derivatives(found[:, 0], found[:, 1 : 1 + self.size], (square + square.mT) / 2)

    @property
    def has_cheap_gradients(self) -> bool:
        return not self.by_moments

    @property
    def n_side_by_side(self) -> int:
        if not self.joint.takes_many_responses or len(self.pieces) > 1 or self.pieces[0].is_sparse:
            return 1
        load = len(self.blocks.of_term) * self._n_nodes(self.blocks.width)
        return int(np.clip(_HELD_VALUES // 4 // load, 1, 50))

    def side_by_side(self, others: Sequence[Self], points: Array) -> Derivatives:
        return self._second_order(points, None, others)

    def _beside(self, others: Sequence[Self], points: Array) -> tuple[Self, Array]:
        """An objective of all their responses, and points that say whose they are. Each has an
        equal run of the points.
        """
        if len(others) <= 1:
            return others[0] if others else self, points
        whose = np.repeat(np.arange(len(others)), len(points) // len(others))
        joint = self.joint.side_by_side([other.joint for other in others])
        starts = np.array([other.effects_start for other in others])[whose]
        return others[0].changed(joint=joint, effects_start=starts), np.column_stack(
            [points, whose]
        )

    def first_order(
        self, points: Array, weights: Array | None = None, others: Sequence[Self] = ()
    ) -> tuple[Array, Array]:
        return self._first_order(points, weights, others)

    def _first_order(
        self, points: Array, weights: Array | None, others: Sequence[Self], n_near: int = 1
    ) -> tuple[Array, Array]:
        centres = []

        def read(integral: Integral) -> Array:
            centres.append(integral.centres)
            return np.column_stack([_value(integral), integral.gradient()])

        own, points = self._beside(others, points)
        found = own._for_whole_blocks.each(read, points, weights, 1, n_near=n_near)  # noqa: SLF001
        if len(others) == len(points) and len(own.pieces) == 1:
            # A simulation belongs to one search, whose next modes are near these.
            for other, modes in zip(others, np.vstack(centres)):
                other.effects_start = np.where(np.isfinite(modes), modes, other.effects_start)
        return found[:, 0].copy(), found[:, 1:]

    def _around(self, points: Array) -> tuple[Array, int]:
        """Each point, and then the ends of its axes: on one side only, where three digits do."""
        ends = self.axes if self._is_rough else self._ends(np.zeros(self.size))
        moves = np.vstack([np.zeros(self.size), ends])
        return (points[:, None] + moves).reshape(-1, self.size), len(moves)

    def _gradients_from(self, around: Array) -> Array:
        """From values at those (B × n_near × m), their gradients (B × k × m)."""
        if self._is_rough:
            return np.linalg.inv(self.axes) @ (around[:, 1:] - around[:, :1])
        return self._slopes_along_axes(around[:, 1:])

    def _differenced(
        self, points: Array, weights: Array | None, others: Sequence[Self] = ()
    ) -> Derivatives:
        if self._for_information and not others:
            rough = self.changed(_for_information={}, **self._for_information)
            information = rough._differenced(points, weights).information  # noqa: SLF001
            return Derivatives(*self._first_order(points, weights, ()), information)
        around, n_near = self._around(points)
        many = None if weights is None else np.repeat(weights, n_near, axis=0)
        found = np.column_stack(self._first_order(around, many, others, n_near))
        found = found.reshape(len(points), n_near, -1)
        with np.errstate(all="ignore"):
            hessian = self._gradients_from(found[..., 1:])
            return Derivatives(
                found[:, 0, 0].copy(), found[:, 0, 1:].copy(), -(hessian + hessian.mT) / 2
            )

    def case_logliks(self, points: Array) -> Array:
        return self.each(lambda own: own.unit_terms(own.piece.units), points, over="units")

    def unit_logliks(
        self, points: Array, clusterings: Sequence[Array | None], n_near: int = 1
    ) -> list[Array]:
        counts = [self.n_cases if codes is None else codes.max() + 1 for codes in clusterings]
        totals = [np.zeros((len(points), count)) for count in counts]
        for piece in self.pieces:
            kinds, done = [replace(piece, clusters=codes).units for codes in clusterings], 0
            with np.errstate(all="ignore"):
                for integral in self._integrals(piece, points, None, 0, n_near):
                    run = slice(done, done := done + len(integral.points))
                    for total, units in zip(totals, kinds):
                        total[run, units.numbers] += integral.unit_terms(units)
        return totals

    def prepare_scores(
        self, others: Sequence[Self], points: Array, clusterings: Sequence[Array | None]
    ) -> None:
        if self.by_moments and len(others) <= 1:
            return
        around, n_near = self._around(points)
        own, around = self._beside(others, around)
        for codes, terms in zip(clusterings, own.unit_logliks(around, clusterings, n_near)):
            with np.errstate(all="ignore"):
                scores = self._gradients_from(terms.reshape(len(points), n_near, -1))
            for other, point, found in zip(others or [self], points, scores):
                other.keep_scores(point, codes, found)

    @property
    def is_simulated(self) -> Array | None:
        return self.joint.is_simulated

    @property
    def has_order(self) -> Array:
        return self.joint.has_order

    def recorded_tails(self, points: Array) -> Array | None:
        if self.joint.row_tails(points[:1], self.effects_start[None, None]) is None:
            return None
        return self.each(lambda own: own.row_tails(), points, over="rows").swapaxes(0, 1)

    def tails_at(self, point: Array) -> Array | None:
        """Kept, because the residuals and the causes both ask for them."""
        if (key := ("tails", point.tobytes())) not in self._kept:
            self._kept[key] = super().tails_at(point)
        return self._kept[key]

    def row_means(self, function: Callable[[Any], Any], points: Array) -> Array:
        """`function` takes a joint, and gives a function of points and effects for its rows."""
        return self._for_whole_blocks.each(
            lambda own: own.mean(function(own.joint), own.of_row), points, over="rows"
        )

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
        if not self._has_costly_factors:
            return super()._unit_scores(point)
        axes = self.axes * _SHORTER
        terms = self.case_logliks(point + np.vstack([np.zeros(self.size), axes]))
        return np.linalg.inv(axes) @ (terms[1:] - terms[0])

    @property
    def _has_costly_factors(self) -> bool:
        """Exact terms are smooth to rounding, so a short step on one side can save half of them."""
        return self.is_exact and self.blocks.width > _COSTLY_WIDTH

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
        return self.for_effects.each(self.shared, points, weights)

    def direct_leverage(self, point: Array) -> Any:
        def read(integral: Integral) -> Array:
            joint, at = integral.joint, (integral.points, integral.effects)
            pulls = joint.row_slopes(Perturbation("response", in_sd=False), *at)
            return integral.covariance(joint.row_means(*at), pulls, integral.of_row)

        return self.weights * self._for_whole_blocks.each(read, point[None], over="rows")[0]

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

        @cache
        def terms(grid: Grid) -> Array:
            """Those of each row's block, and of each row given the others."""

            def read(integral: Integral) -> Array:
                logs = integral.logs[:, integral.of_row]
                return np.stack(
                    [logs, integral.unit_terms(replace(integral.piece, clusters=None).units)],
                    axis=1,
                )

            own = near.changed(grid=grid, grid_error=0.0)
            return np.concatenate(
                [own.changed(pieces=[piece]).each(read, probes) for piece in pieces], axis=-1
            )

        # Some small pieces stand for all.
        pieces = pieces_of(self.joint, self.blocks, 400)
        pieces = pieces[:: -(-len(pieces) // 8)]
        largest = max(len(piece.blocks.of_term) for piece in pieces)
        grids = settling_grids(terms, self.blocks.width, largest)
        (grid, error), lighter = grids[-1], None
        if len(grid.rule[0]) > _MANY_NODES and not isinstance(self.joint, PredictorJoint):
            lighter = lightest_like(lambda own: terms(own)[:, 0], [own for own, _ in grids])
        return near.changed(grid=grid, grid_error=error, grids_tried=grids, _lighter=lighter)


def _value(integral: Integral) -> Array:
    return integral.logs.sum(axis=1)


def _moments(integral: Integral) -> Array:
    assert isinstance(integral, Quadrature)
    scores, information = integral.moments()
    flat = information.reshape(len(information), -1)
    return np.column_stack([_value(integral), scores.sum(axis=2).T, flat])
