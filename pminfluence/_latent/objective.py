"""The likelihood with the latent effects integrated out.

Its gradient is PyTensor's, averaged over the nodes. Second derivatives are central differences of
that, along axes that are a thousandth of a standard error long.
"""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self

import numpy as np

from pminfluence._arrays import blocks as runs
from pminfluence._fitting.objective import (
    Derivatives,
    Objective,
    Perturbation,
    tangent_moves,
)
from pminfluence._latent.blocks import Blocks
from pminfluence._latent.integrals import Grid, Integral, Laplace, Quadrature, Units
from pminfluence._latent.joint import Joint
from pminfluence._latent.modes import find_modes
from pminfluence._types import Array

_HELD_VALUES = 2**20
_SPACINGS = (0.9, 0.6, 0.4, 0.27, 0.18, 0.12, 0.08)
_REACHES = (7.0, 14.0, 40.0, 150.0, 1000.0)
_TOLERANCES = {1: 1e-7, 2: 1e-5, 3: 1e-4}
_MOST_NODES = {1: 500, 2: 2500, 3: 2500}
_MOST_NODE_TERMS = 2e7
_CALL_COST = 1e6
STEP = 1e-3


class IntegratedObjective(Objective):
    """A case's term is its log-density given all the others. A weight of 0 deletes it."""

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
        self.grid_error = 0.0
        self.shared: Callable[[Integral], Array] | None = None
        self._units = Units.of(np.arange(joint.n_rows), joint, blocks)
        self._kept: dict[Any, Array] = {}

    def changed(self, **changes: Any) -> Self:
        other = copy.copy(self)
        other.__dict__.update(changes, _kept={})
        return other

    def reweighted(self, weights: Array) -> Self:
        return self.changed(weights=weights)

    def take(self, rows: Array) -> Self:
        joint, blocks = self.joint.take(rows), self.blocks.take(rows, self.joint.n_rows)
        units = Units.of(np.arange(len(rows)), joint, blocks)
        return self.changed(joint=joint, blocks=blocks, weights=self.weights[rows], _units=units)

    def by_clusters(self, codes: Array) -> Self:
        other = self.changed(_units=Units.of(codes, self.joint, self.blocks))
        other.__dict__["_kept"] = self._kept
        return other

    def simulate(self, point: Array, rng: np.random.Generator) -> Self:
        return self.changed(joint=self.joint.simulate(point, rng))

    @property
    def _n_nodes(self) -> int:
        return len(self.grid.rule[0]) if self.grid else 2 * self.blocks.width + 1

    @property
    def cost(self) -> float:
        searching = self.blocks.width * (2 if self.is_exact else 8)
        per_point = (self._n_nodes + searching) * len(self.blocks.of_term) * self.joint.cost
        return (2 * self.size + 1) * per_point + _CALL_COST * (1 if self.is_exact else 3)

    @property
    def optional(self) -> Array:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def integrals(
        self, points: Array, weights: Array | None = None, with_gradient: bool = False
    ) -> Iterator[Integral]:
        """For runs of the points."""
        n_terms = len(self.blocks.of_term)
        for own in runs(len(points), max(1, _HELD_VALUES // (self._n_nodes * n_terms))):
            all_weights = np.ones((own.stop - own.start, n_terms))
            all_weights[:, : self.n_cases] = self.weights if weights is None else weights[own]
            given = self.joint, self.blocks, points[own], all_weights
            modes = find_modes(*given, self.effects_start, self.is_exact)
            if self.grid:
                yield Quadrature(*given, modes, grid=self.grid)
            else:
                yield Laplace(*given, modes, is_exact=self.is_exact, with_gradient=with_gradient)

    def each(
        self,
        read: Callable[[Integral], Array],
        points: Array,
        weights: Array | None = None,
        with_gradient: bool = False,
    ) -> Array:
        with np.errstate(all="ignore"):
            return np.concatenate([*map(read, self.integrals(points, weights, with_gradient))])

    def values(self, points: Array, weights: Array | None = None) -> Array:
        return self.each(_value, points, weights) if len(points) else np.zeros(0)

    def logliks(self, points: Array) -> Array:
        def read(integral: Integral) -> Array:
            return _value(integral) - integral.terms[:, 0, self.n_cases :] @ self.joint.is_prior

        return self.each(read, points)

    def loglik(self, point: Array) -> float:
        return float(self.logliks(point[None])[0])

    def gradient(self, point: Array) -> Array:
        return self.each(lambda own: own.gradient(), point[None], None, True)[0]

    def _slopes_along_axes(self, ends: Array) -> Array:
        """From values at the 2k ends of the axes (… × 2k × m), their gradients (… × k × m)."""
        up, down = np.split(ends, 2, axis=-2)
        return np.linalg.inv(self.axes) @ (up - down) / 2

    def derivatives(self, points: Array, weights: Array | None = None) -> Derivatives:
        moves = np.vstack([np.zeros(self.size), self.axes, -self.axes])
        around = (points[:, None] + moves).reshape(-1, self.size)

        def read(integral: Integral) -> Array:
            return np.column_stack([_value(integral), integral.gradient()])

        many = None if weights is None else np.repeat(weights, len(moves), axis=0)
        found = self.each(read, around, many, True).reshape(len(points), len(moves), -1)
        with np.errstate(all="ignore"):
            hessian = self._slopes_along_axes(found[:, 1:, 1:])
            return Derivatives(
                found[:, 0, 0].copy(), found[:, 0, 1:].copy(), -(hessian + hessian.mT) / 2
            )

    def case_logliks(self, points: Array) -> Array:
        return self.each(lambda own: own.unit_terms(self._units), points)

    def _of_rows(self, function: Any, points: Array) -> Array:
        return self.each(
            lambda own: own.mean(function, self.blocks.of_term[: self.n_cases]), points
        )

    def slopes(self, points: Array, perturbation: Perturbation) -> Array:
        if perturbation.scheme == "case_weight":
            return self.case_logliks(points)
        return self.weights * self._of_rows(partial(self.joint.row_slopes, perturbation), points)

    def _ends(self, point: Array) -> Array:
        return point + np.vstack([self.axes, -self.axes])

    def delta(self, point: Array, perturbation: Perturbation, left: Array) -> Array:
        if perturbation.scheme != "case_weight":
            return left @ self._slopes_along_axes(self.slopes(self._ends(point), perturbation))
        key = point.tobytes(), self._units.of_row.tobytes(), self._units.unit.tobytes()
        if key not in self._kept:
            if len(self._kept) > 3:
                self._kept.clear()
            self._kept[key] = self._slopes_along_axes(self.case_logliks(self._ends(point)))
        return left @ self._kept[key]

    def own_information(self, point: Array, left: Array) -> Array:
        """The rows of `left` are a standard error long."""
        terms = self.case_logliks(point + 0.02 * np.vstack([np.zeros(self.size), left, -left]))
        up, down = np.split(terms[1:], 2)
        return (2 * terms[0] - up - down) / 0.02**2

    def means(self, point: Array) -> Array:
        return self._of_rows(self.joint.row_means, point[None])[0]

    def mean_gradient(self, point: Array, left: Array, component: int | None = None) -> Array:
        return left @ self._slopes_along_axes(
            self._of_rows(self.joint.row_means, self._ends(point))
        )

    def shared_moves(self, points: Array, weights: Array) -> Array:
        if self.shared is None:
            return super().shared_moves(points, weights)
        return self.each(self.shared, points, weights)

    def direct_leverage(self, point: Array) -> Any:
        def read(integral: Integral) -> Array:
            at = integral.points, integral.effects
            pulls = self.joint.row_slopes(Perturbation("response", in_sd=False), *at)
            return integral.covariance(
                self.joint.row_means(*at), pulls, self.blocks.of_term[: self.n_cases]
            )

        return self.weights * self.each(read, point[None])[0]

    def natural(self, points: Array) -> Array:
        return self.joint.natural(points)

    def points(self, natural: Array) -> Array:
        return self.joint.points(natural)

    def jacobian(self, point: Array) -> Array:
        return self.joint.jacobian(point)

    def tangent(self, point: Array, others: Array) -> Array:
        return tangent_moves(self, point, others)

    def indispensable(self, point: Array, clusters: Array | None = None) -> Array:
        """A refit without such a case finds no maximum, which says as much."""
        return np.zeros(self.n_cases if clusters is None else clusters.max() + 1, dtype=bool)

    def ready_for(self, points: Array) -> Self:
        """With the searches starting near there, and nodes added until the terms settle."""
        probes = points[np.unique([points.argmin(axis=0), points.argmax(axis=0)])[:8]]
        modes = self.each(lambda own: own.effects[:, 0], points.mean(axis=0)[None])[0]
        near = self.changed(effects_start=np.where(np.isfinite(modes), modes, self.effects_start))
        if self.grid is None:
            return near
        width, tried = self.blocks.width, dict[tuple[int, int], Array]()
        most = min(_MOST_NODES[width], _MOST_NODE_TERMS / len(self.blocks.of_term))

        def grid(level: tuple[int, int]) -> Grid:
            return Grid(width, _SPACINGS[level[0]], _REACHES[level[1]])

        def terms(level: tuple[int, int]) -> Array:
            if level not in tried:
                own = near.changed(grid=grid(level))
                tried[level] = own.each(
                    lambda x: np.hstack([x.logs, x.unit_terms(self._units)]), probes
                )
            return tried[level]

        level, error = (0, 0), np.inf
        while True:
            finer = [(level[0] + 1, level[1]), (level[0], level[1] + 1)]
            finer = [own for own in finer if own[0] < len(_SPACINGS) and own[1] < len(_REACHES)]
            finer = [own for own in finer if len(grid(own).rule[0]) <= 2 * most]
            gaps = [np.nanmax(np.abs(terms(own) - terms(level)), initial=0.0) for own in finer]
            error = max(gaps, default=error)
            if not gaps or error <= _TOLERANCES[width]:
                break
            if len(grid(best := finer[int(np.argmax(gaps))]).rule[0]) > most:
                break
            level = best
        return near.changed(grid=grid(level), grid_error=error)


def _value(integral: Integral) -> Array:
    return integral.logs.sum(axis=1)
