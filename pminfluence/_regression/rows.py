"""Sums of a row function over a design: the chain rule that all regression objectives share."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np

from pminfluence._core.arrays import (
    BLOCK_ROWS,
    blocks,
    blocks_for_cores,
    group_sums,
    membership,
    weighted_gram,
)
from pminfluence._core.cores import on_cores
from pminfluence._core.types import Array
from pminfluence._data.censoring import Response
from pminfluence._fitting.abilities import Batched
from pminfluence._fitting.objective import Derivatives
from pminfluence._regression.blocks import Block, put, side_by_side, take
from pminfluence._regression.coordinates import Coordinates
from pminfluence._regression.kernels import Row, kernel, n_variables
from pminfluence._regression.log_prior import LogPrior

Term = tuple[slice, slice, Array]
"""Some points, some rows, and a kernel's weighted outputs for them."""
_MOST_SIDE_BY_SIDE = 25
"""So that the usual 199 simulations still make eight tasks for an executor."""


@cache
def _hessian_places(size: int) -> Array:
    """Where each second derivative stands among a kernel's outputs."""
    places = np.zeros((size, size), dtype=int)
    upper = np.triu_indices(size)
    places[upper] = places.T[upper] = 1 + size + np.arange(len(upper[0]))
    return places


class RowSum(Batched):
    def __init__(
        self,
        names: Sequence[str],
        coordinates: Coordinates,
        response: Response,
        weights: Array,
        groups: Array | None,
        prior: LogPrior | None = None,
    ) -> None:
        lower, upper = coordinates.bounds()
        super().__init__(names, weights, np.arange(len(lower)) < coordinates.n_axes)
        self.coordinates = coordinates
        self.response = response
        self.groups = groups
        self.prior = prior
        self.form = coordinates.declaration.form
        self.lower, self.upper = lower, upper
        self.max_step = np.where(self.is_linear, 5.0, 1.5)
        self._n_variables = n_variables(self.form)
        self._places = _hessian_places(self._n_variables)

    @abstractmethod
    def _block(self, rows: slice) -> Block: ...

    @cached_property
    def blocks(self) -> list[Block]:
        return list(self._each(self._block, blocks_for_cores(self.n_cases)))

    def _each(self, function: Callable[[Any], Any], pieces: Iterable[Any]) -> Iterator[Any]:
        return on_cores(function, pieces, self.n_cases, self.size)

    def _with(self, **changes: Any) -> Self:
        other = copy.copy(self)
        other.__dict__.pop("blocks", None)
        other.__dict__.update(changes)
        return other

    def residuals(self, rows: slice) -> Array:
        basis = self.coordinates.basis
        return (self.response.values[rows] - basis.anchor[rows]) / basis.unit

    def natural(self, points: Array) -> Array:
        return self.coordinates.natural(points)

    def points(self, natural: Array) -> Array:
        return self.coordinates.points(natural)

    def jacobian(self, point: Array) -> Array:
        return self.coordinates.jacobian(point)

    def tangent(self, point: Array, others: Array) -> Array:
        return self.coordinates.tangent(point, others)

    def _evaluate(
        self, points: Array, block: Block, order: int, shifts: Array | None = None
    ) -> Array:
        """A kernel's outputs (outputs × points × rows), not weighted. `shifts` of the locations
        (points × nodes × rows) give it an axis for the nodes.
        """
        coordinates = self.coordinates
        excess = points[:, : coordinates.n_axes] @ coordinates.basis.columns[:, block.rows]
        excess -= block.residuals
        if shifts is not None:
            excess, points = excess[:, None] + shifts, points[:, None]
        sharpness = coordinates.basis.sharpness
        if sharpness is not None:
            excess *= sharpness[block.rows]
        log_scales = points[..., coordinates.scales]
        shapes = coordinates.shape_arguments(points)
        outputs: Any = None
        for row, index, data in block.parts:
            scales = log_scales
            if self.groups is not None:
                groups = self.groups[block.rows]
                scales = take(log_scales, groups if index is None else groups[index])
            results = self._kernel(row, order)(take(excess, index), scales, *shapes, *data)
            if outputs is None:
                outputs = np.empty((len(results), *excess.shape))
            put(outputs, index, results)
        if sharpness is not None and order:
            self._sharpen(outputs, sharpness[block.rows], order)
        return outputs

    def _kernel(self, row: Row, order: int) -> Callable[..., Any]:
        return kernel(self.form, row, order)

    def _sharpen(self, outputs: Array, sharpness: Array, order: int) -> None:
        """Turns derivatives in the sharpened residual into those in the location."""
        outputs[1] *= sharpness
        if order > 1:
            outputs[self._places[0]] *= sharpness
            outputs[self._places[0, 0]] *= sharpness

    def _chunks(self, n_points: int) -> Iterator[tuple[slice, Block]]:
        """Pieces small enough for the processor's cache."""
        for chosen in blocks(n_points, max(1, BLOCK_ROWS // self.n_cases)):
            for block in self.blocks:
                yield chosen, block

    def _weighted(self, outputs: Array, weights: Array) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            outputs *= weights
        if not weights.all():
            # A case that doesn't count may lie where its density overflows.
            outputs[:, np.broadcast_to(weights == 0, outputs.shape[1:])] = 0.0
        return outputs

    def _term(
        self, points: Array, weights: Array | None, order: int, chunk: tuple[slice, Block]
    ) -> Term:
        chosen, block = chunk
        block_weights = self.weights[block.rows] if weights is None else weights[chosen, block.rows]
        return (
            chosen,
            block.rows,
            self._weighted(self._evaluate(points[chosen], block, order), block_weights),
        )

    def _terms(self, points: Array, weights: Array | None, order: int) -> Iterator[Term]:
        return self._each(partial(self._term, points, weights, order), self._chunks(len(points)))

    def values(self, points: Array, weights: Array | None = None) -> Array:
        total = self.prior.values(points) if self.prior else np.zeros(len(points))
        for chosen, _, outputs in self._terms(points, weights, 0):
            total[chosen] += outputs[0].sum(axis=-1)
        return total

    def _over_rows(self, points: Array, weights: Array | None = None) -> Derivatives:
        """The row function's sum, without any prior."""
        if len(points) == 1 and weights is None:
            return self._sum(self._terms_at(points[0]), 1)
        term = partial(self._term, points, weights, 2)
        return self._sum(self._chunks(len(points)), len(points), term)

    def derivatives(self, points: Array, weights: Array | None = None) -> Derivatives:
        total = self._over_rows(points, weights)
        if self.prior:
            return Derivatives(*map(np.add, total, self.prior.derivatives(points)))
        return total

    @property
    def n_side_by_side(self) -> int:
        return int(np.clip(BLOCK_ROWS // self.n_cases, 1, _MOST_SIDE_BY_SIDE))

    def side_by_side(self, simulated: Sequence[Self], points: Array) -> Derivatives:
        together = side_by_side([sample.blocks[0] for sample in simulated])
        return self._with(blocks=[together]).derivatives(points)

    def _sum(
        self, pieces: Iterable[Any], n_points: int, term: Callable[[Any], Term] = tuple
    ) -> Derivatives:
        """Adds up the term of each piece."""
        n_axes, size = self.coordinates.n_axes, self.coordinates.scales.stop + self._n_variables - 2
        value, gradient = np.zeros(n_points), np.zeros((n_points, size))
        hessian = np.zeros((n_points, size, size))
        with np.errstate(invalid="ignore", over="ignore"):
            for chosen, parts in self._each(lambda block: self._carried(*term(block)), pieces):
                for total, part in zip((value, gradient, hessian), parts):
                    total[chosen] += part
        hessian[:, :n_axes, n_axes:] = hessian[:, n_axes:, :n_axes].transpose(0, 2, 1)
        parameters = slice(self.size)
        return Derivatives(value, gradient[:, parameters], -hessian[:, parameters, parameters])

    def _carried(self, chosen: slice, rows: slice, outputs: Array) -> tuple[slice, list[Array]]:
        """Rows' derivatives, carried through the design and the scale groups."""
        n_axes, size = self.coordinates.n_axes, self.coordinates.scales.stop + self._n_variables - 2
        columns, places = self.coordinates.basis.columns[:, rows], self._places
        sums = outputs.sum(axis=-1).T
        g, h = np.zeros((len(sums), size)), np.zeros((len(sums), size, size))
        g[:, :n_axes] = outputs[1] @ columns.T
        h[:, :n_axes, :n_axes] = weighted_gram(columns, outputs[places[0, 0]])
        plain = 1 if self.groups is None else 2
        first = size - self._n_variables + plain
        g[:, first:] = sums[:, 1 + plain : 1 + self._n_variables]
        h[:, first:, first:] = sums[:, places[plain:, plain:]]
        crossed = outputs[places[0, 0] + plain : places[0, -1] + 1] @ columns.T
        h[:, first:, :n_axes] = crossed.transpose(1, 0, 2)
        if self.groups is not None:
            self._add_scale_groups(g, h, outputs, columns, self.groups[rows])
        return chosen, [sums[:, 0], g, h]

    def _add_scale_groups(
        self, gradient: Array, hessian: Array, outputs: Array, columns: Array, groups: Array
    ) -> None:
        scales, places = self.coordinates.scales, self._places
        by_group = partial(group_sums, membership(groups, self.coordinates.n_scales))
        sums = by_group(outputs[[2, *places[1, 1:]]])
        diagonal = np.arange(scales.start, scales.stop)
        gradient[:, scales] += sums[0]
        hessian[:, diagonal, diagonal] += sums[1]
        hessian[:, scales.stop :, scales] += sums[2:].transpose(1, 0, 2)
        hessian[:, scales, scales.stop :] += sums[2:].transpose(1, 2, 0)
        crossed = by_group(columns * outputs[places[0, 1], :, None])
        hessian[:, scales, : scales.start] += crossed.transpose(0, 2, 1)

    def _spread(self, left: Array, by_variable: Array, rows: slice) -> Array:
        """left · (each row's derivative in the coordinates), from those in a kernel's variables."""
        scales = self.coordinates.scales
        if len(left) == 1 and self.groups is None:
            located = left[:, : scales.start] @ self.coordinates.basis.columns[:, rows]
            others = by_variable[1 : 1 + self.size - scales.start]
            return located * by_variable[0] + left[:, scales.start :] @ others
        full = np.empty((self.size, by_variable.shape[1]))
        np.multiply(
            self.coordinates.basis.columns[:, rows], by_variable[0], out=full[: scales.start]
        )
        if self.groups is None:
            full[scales.start] = by_variable[1]
        else:
            full[scales] = 0.0
            full[scales.start + self.groups[rows], np.arange(full.shape[1])] = by_variable[1]
        full[scales.stop :] = by_variable[2 : 2 + self.size - scales.stop]
        return left @ full

    def _terms_at(self, point: Array) -> list[Any]:
        """Kept, because the search's last step and each scheme ask for the same ones."""
        kept = self.__dict__.get("_kept")
        if kept is None or not np.array_equal(kept[0], point):
            # The old terms go first, so that two sets are never in memory.
            kept = self._kept = None
            kept = self._kept = (point.copy(), list(self._terms(point[None], None, 2)))
        return kept[1]

    def __getstate__(self) -> dict[str, Any]:
        """So that neither a copy nor a worker gets what was kept."""
        return {name: value for name, value in self.__dict__.items() if name != "_kept"}

    def case_information(self, point: Array, left: Array) -> Array:
        scales, places = self.coordinates.scales, self._places
        result = np.zeros((len(left), self.n_cases))

        def fill(term: Term) -> None:
            _, rows, outputs = term
            moves = [
                left[:, : scales.start] @ self.coordinates.basis.columns[:, rows],
                left[:, scales] if self.groups is None else left[:, scales][:, self.groups[rows]],
                *left.T[scales.stop :, :, None],
            ]
            for a, b in zip(*np.triu_indices(len(moves))):
                result[:, rows] -= moves[a] * ((1 + (a != b)) * moves[b] * outputs[places[a, b], 0])

        list(self._each(fill, self._terms_at(point)))
        return result

    def case_logliks(self, points: Array) -> Array:
        result = np.empty((len(points), self.n_cases))

        def fill(chunk: tuple[slice, Block]) -> None:
            chosen, block = chunk
            result[chosen, block.rows] = self._evaluate(points[chosen], block, 0)[0]

        list(self._each(fill, self._chunks(len(points))))
        return result

    def each_row(self, point: Array, row: Row, order: int, *data: float, ends: Any = 0.0) -> Array:
        """Another row function's outputs (outputs × cases), with the responses raised by `ends`."""
        raised = np.broadcast_to(ends, self.n_cases)

        def part(rows: slice) -> Array:
            residuals = self.residuals(rows) + raised[rows] / self.coordinates.basis.unit
            block = Block(rows, residuals, [(row, None, data)])
            return self._evaluate(point[None], block, order)[:, 0]

        return np.concatenate(list(self._each(part, blocks(self.n_cases))), axis=1)
