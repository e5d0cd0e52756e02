"""Which rule integrates the effects out, what that costs, and its integrals at many points."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np

from pminfluence._core.arrays import Array
from pminfluence._core.arrays import blocks as runs
from pminfluence._core.notes import Note
from pminfluence._core.wording import counted
from pminfluence._fitting.objective import Batched, Integrated, Objective
from pminfluence._latent.blocks import Blocks, Joint
from pminfluence._latent.differences import Differenced
from pminfluence._latent.integrals import (
    ColouredLaplace,
    Grid,
    Hermite,
    Integral,
    Laplace,
    Piece,
    Quadrature,
    lightest_like,
    pieces_of,
    rough_grids,
    settling_grids,
)
from pminfluence._latent.modes import Modes, PredictorJoint, find_modes
from pminfluence._latent.sparse import SparseLaplace

_HELD_VALUES = 2**20
"""Work goes in runs of 8 MB for an array, so memory doesn't grow with the points."""
_CALL_COST = 1e6
"""Python's overhead for one pass, as arithmetic operations."""
_ALGEBRA = 30
"""For each row and effect of a coloured block: the rows' scores along all its axes."""
_ROUNDING = 1e-14
"""The relative error that even an exact integral has."""
_ROUGH = 1e-2
"""About the error of a rough grid's terms."""
_ROUGH_LEEWAYS = 1e-3, 1e-5
"""In s.d. of the effects: for a rough term, and for one that is differenced by steps of 1e-3."""
_MANY_NODES = 100
"""From so many on it pays to look for a lighter grid, and to end a search sooner."""
_COSTLY_HESSIAN = 2e7
"""Above this a refit is judged by a rough information, for which it takes further calls."""
_ENOUGH = 1e-8
"""A Newton decrement. The last step then leaves a search nearer than so many nodes can tell."""
Over = Literal["rows", "effects", "units"]


class Integrator(Differenced, Integrated, Batched):
    def __init__(self, joint: Joint, blocks: Blocks, is_exact: bool) -> None:
        self.joint, self.blocks, self.is_exact = joint, blocks, is_exact
        Objective.__init__(self, joint.names, np.ones(joint.n_rows), joint.is_linear)
        self.n_effects = len(blocks.of_effect)
        self.has_continuous_response = joint.has_continuous_response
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
        self._is_rough = False
        """Whether three digits will do, as for a simulation."""
        self._for_information: dict[str, Any] = {}
        """The changes that make it rough, if only its information is to be."""

    @property
    def method(self) -> str:
        if self.is_exact:
            return "exactly"
        if self.grid:
            return f"by adaptive quadrature with {counted(len(self.grid.rule[0]), 'node')}"
        return "by Laplace's method, which is an approximation"

    def caveats(self) -> list[Note]:
        return (
            [
                Note(
                    "The quadrature did not converge: a case's log-likelihood may be off by "
                    f"{self.grid_error:.1g}. Given the data, the effects' distribution is far from "
                    "normal."
                )
            ]
            if self.grid_error > 1e-3
            else []
        )

    @property
    def value_error(self) -> float:  # type: ignore[override]
        """A grid moves with the point, which its gradient doesn't follow."""
        return min(self.grid_error, _ROUGH) * np.sqrt(self.blocks.count)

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
    def _for_whole_blocks(self) -> Self:
        """For what leaves no row out, which takes fewer nodes."""
        if self._is_rough and self.grid and self.grid.width > 2 and not self.by_moments:
            return self.changed(grid=None, grid_error=0.0)
        return self.changed(grid=self._lighter) if self._lighter else self

    @property
    def for_effects(self) -> Self:
        """With nodes that serve for any function of the effects."""
        if not self.blocks.colouring:
            return self
        return self.changed(blocks=replace(self.blocks, colouring=None))

    def on_rough_grid(self, fineness: int) -> Self:
        return self.changed(grid=rough_grids(self.blocks.width)[fineness], grid_error=_ROUGH)

    def coarser(self) -> list[Self]:
        # One simulation at a time, exact derivatives take fewer calls than differences.
        can_share_calls = self.joint.takes_many_responses and len(self.pieces) == 1
        by_moments = self.by_moments and not can_share_calls
        rough = self.changed(_is_rough=True, by_moments=by_moments)
        if self.grid is None:
            return [rough]
        grids = [rough.on_rough_grid(fineness) for fineness in range(2)]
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
            blocks, per_node = piece.blocks, len(piece.blocks.of_term) * self.joint.cost
            if piece.is_sparse:
                work += passes * searching * (4 * per_node + _CALL_COST + blocks.width**3 / 3000)
                continue
            hessians = len(blocks.directions) * per_node + blocks.count * blocks.width**3 / 2
            algebra = _ALGEBRA * blocks.width * len(piece.rows) if blocks.colouring else 0
            work += passes * (
                self._n_nodes(blocks.width) * per_node + searching * hessians + algebra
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

        def given(run: slice) -> tuple[Array, Array, Array]:
            all_weights = np.ones((len(points[run]), n_terms))
            of_rows = self.weights if weights is None else weights[run]
            all_weights[:, : len(piece.rows)] = of_rows[..., piece.rows]
            return points[run], all_weights, starts[run][:, piece.effects]

        firsts = None
        if n_near > 1 and not (piece.is_sparse or self.is_exact):
            firsts = self._modes(piece, *given(slice(None, None, n_near))).centres
        for block in chosen:
            some, all_weights, start = given(block)
            at = piece, some, all_weights
            if piece.is_sparse:
                yield SparseLaplace(*at, start[0], self.is_exact)
                continue
            whose = np.arange(block.start, block.stop) // n_near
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
        return [slice(*ends_pair) for ends_pair in pairwise(ends)]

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
                joined = np.concatenate(
                    [*map(read, self._integrals(piece, points, weights, order, n_near))]
                )
                if len(self.pieces) == 1:
                    return joined
                places, size = (
                    self._places(piece, over) if over else (slice(None), joined.shape[-1])
                )
                total = np.zeros((*joined.shape[:-1], size)) if total is None else total
                total[..., places] += joined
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

    @property
    def n_side_by_side(self) -> int:
        if not self.joint.takes_many_responses or len(self.pieces) > 1 or self.pieces[0].is_sparse:
            return 1
        load = len(self.blocks.of_term) * self._n_nodes(self.blocks.width)
        return int(np.clip(_HELD_VALUES // 4 // load, 1, 50))

    def ready_for(self, points: Array) -> Self:
        """With the searches starting near there, and nodes added until the terms settle."""
        probes = points[np.unique([points.argmin(axis=0), points.argmax(axis=0)])[:8]]
        modes = self.each(
            lambda integrals: integrals.centres, points.mean(axis=0)[None], over="effects"
        )[0]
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

            on_grid = near.changed(grid=grid, grid_error=0.0)
            return np.concatenate(
                [on_grid.changed(pieces=[piece]).each(read, probes) for piece in pieces], axis=-1
            )

        # Some small pieces stand for all.
        pieces = pieces_of(self.joint, self.blocks, 400)
        pieces = pieces[:: -(-len(pieces) // 8)]
        largest = max(len(piece.blocks.of_term) for piece in pieces)
        grids = settling_grids(terms, self.blocks.width, largest)
        (grid, error), lighter = grids[-1], None
        if len(grid.rule[0]) > _MANY_NODES and not isinstance(self.joint, PredictorJoint):
            lighter = lightest_like(
                lambda integrals: terms(integrals)[:, 0], [candidate for candidate, _ in grids]
            )
        return near.changed(grid=grid, grid_error=error, grids_tried=grids, _lighter=lighter)
