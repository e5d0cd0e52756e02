"""A law's integrals from tables, for a sampler, which asks for them at many thousand nearby points.

A table has a Chebyshev polynomial for each small cell in the arcs of z and of the shapes, made when
a point first falls in it. Where a cell's last coefficients show that it misses, the law is run.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from pminfluence._core.arrays import Array, Tensor
from pminfluence._graphs.smooth import Partial, Smooth
from pminfluence.distributions._law import Law

_COSTLY = 150
"""A cheaper function is evaluated as fast as a table is read."""
_MOST_SHAPES = 2
"""A cell takes `_SIZE` times as many values for each further shape."""
_FEW_ROWS = 20
"""On so few, looking up costs as much as the integrals."""
_SIZE = 10
"""Chebyshev nodes along each side of a cell: with `_WIDTH`, what meets the tolerance."""
_WIDTH = 0.5
"""Of a cell, in asinh(shape) and in asinh(stretch · z)."""
_STRETCH = 8.0
"""Makes the cells narrow near z = 0, where a skewed density turns sharply."""
_REACH = 32
"""The cells on either side of z = 0."""
_TOLERANCE = 1e-9
"""For the last coefficients, which are about ten times the error."""
_NODES = chebyshev.chebpts1(_SIZE)
_FROM_VALUES = np.linalg.inv(chebyshev.chebvander(_NODES, _SIZE - 1))
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_POWERS = np.arange(_SIZE)
_SLOPES = np.diag(_POWERS[1:].astype(float), -1)


@dataclass(frozen=True)
class TabulatedLaw(Law):
    """Only what a log-likelihood needs. `free` marks the shapes that vary."""

    law: Law
    free: tuple[bool, ...]

    def _through(self, exact: Tensor, z: Tensor, shapes: Sequence[Tensor]) -> Tensor:
        function = getattr(exact.owner.op, "function", None)
        if function is None or sum(self.free) > _MOST_SHAPES:
            return exact
        is_costly = not function.ruled and function.cost(((),), 1 + len(shapes)) > _COSTLY
        return _Tabulated(function, self.free)(z, *shapes) if is_costly else exact

    def logpdf(self, z: Tensor, *shapes: Tensor) -> Tensor:
        return self._through(self.law.logpdf(z, *shapes), z, shapes)

    def logcdf(self, z: Tensor, *shapes: Tensor) -> Tensor:
        return self._through(self.law.logcdf(z, *shapes), z, shapes)

    def mirrored(self, sign: Tensor, *shapes: Tensor) -> Sequence[Tensor]:
        return self.law.mirrored(sign, *shapes)

    def log_between(self, z: Tensor, width: Tensor, *shapes: Tensor) -> Tensor:
        """A difference would magnify the tables' error."""
        return self.law.log_between(z, width, *shapes)


@dataclass(frozen=True)
class _Tabulated(Smooth):
    function: Smooth
    free: tuple[bool, ...]

    def cost(self, partials: tuple[Partial, ...], n_inputs: int) -> float:
        return self.function.cost(partials, n_inputs)

    def evaluate(self, partials: tuple[Partial, ...], *inputs: Array) -> Sequence[Array]:
        varying = [i for i, is_free in enumerate(self.free, 1) if is_free]
        known: list[Partial] = [(), *((i,) for i in varying), (0,)]
        shape = np.broadcast_shapes(*map(np.shape, inputs))
        are_shared = all(np.shape(shape)[-1:] in ((), (1,)) for shape in inputs[1:])
        if not (are_shared and set(partials) <= set(known) and shape[-1:] > (_FEW_ROWS,)):
            return self.function.evaluate(partials, *inputs)
        if len(shape) == 1:
            return self._rows(partials, known, *map(np.asarray, inputs))
        z, *shapes = np.broadcast_arrays(*inputs)
        results = np.empty((len(partials), *shape))
        for i in np.ndindex(shape[:-1]):
            results[:, *i] = self._rows(partials, known, z[i], *(shape[i][0] for shape in shapes))
        return list(results)

    def _rows(
        self, partials: tuple[Partial, ...], known: list[Partial], z: Array, *shapes: Array
    ) -> Sequence[Array]:
        if not np.isfinite(z.sum() + sum(shapes)):
            return np.broadcast_arrays(z, *self.function.evaluate(partials, z, *shapes))[1:]
        values = [shape.item() for shape in shapes]
        arcs = np.arcsinh([value for value, is_free in zip(values, self.free) if is_free]) / _WIDTH
        fixed = tuple(None if is_free else value for is_free, value in zip(self.free, values))
        table = _table(self.function, fixed, tuple(np.floor(arcs).tolist()))
        read, missed = table.at(z, arcs)
        results = [read[known.index(partial)] for partial in partials]
        if missed.any():
            for result, exact in zip(results, self.function.evaluate(partials, z[missed], *shapes)):
                result[missed] = exact
        return results


class _Table:
    """For one cell of the shapes: the coefficients of their powers × cells of z × its powers."""

    def __init__(self, function: Smooth, fixed: Sequence[float | None], cell: Sequence[float]):
        self._function, self._n_free = function, len(cell)
        axes = iter(np.ix_(*(_nodes_of(index) for index in cell), *np.zeros((2, 1))))
        self._shapes = [next(axes) if value is None else np.array(value) for value in fixed]
        self._coefficients = np.zeros((_SIZE ** len(cell), 2 * _REACH, _SIZE))
        self._is_made, self._is_good = np.zeros((2, 2 * _REACH), bool)

    def at(self, z: Array, arcs: Array) -> tuple[Array, Array]:
        """The value, its slopes in the shapes, and its slope in z; and the rows that it misses."""
        along = np.arcsinh(_STRETCH * z) / _WIDTH + _REACH
        along = np.minimum(np.maximum(along, 0), 2 * _REACH - 1)
        cells = along.astype(int)
        if not self._is_made[cells].all():
            self._make(np.unique(cells[~self._is_made[cells]]))
        first, end = cells.min(), cells.max() + 1
        used = self._coefficients[:, first:end].reshape(len(self._coefficients), -1)
        in_z = (_shape_powers(arcs) @ used).reshape(-1, end - first, _SIZE)
        in_z = np.concatenate([in_z, in_z[:1] @ _SLOPES]).transpose(2, 0, 1)
        coefficients = np.ascontiguousarray(in_z).take(cells - first, axis=2)
        within, sums = 2 * (along - cells) - 1, coefficients[-1]
        for coefficient in coefficients[-2::-1]:
            sums *= within
            sums += coefficient
        sums[-1] *= 2 / _WIDTH / np.sqrt(_STRETCH**-2 + np.minimum(abs(z), 1e100) ** 2)
        return sums, ~self._is_good[cells]

    def _make(self, cells: Array) -> None:
        z = _nodes_of(cells[:, None] - _REACH) / _STRETCH
        (values,) = self._function.evaluate(((),), z, *self._shapes)
        powers = values = np.broadcast_to(values, (*[_SIZE] * self._n_free, *z.shape))
        allowed = _TOLERANCE * (1 + np.abs(values))
        # The outermost cells also get all that lies beyond them.
        is_good = (cells > 0) & (cells < 2 * _REACH - 1)
        with np.errstate(invalid="ignore"):
            for axis in (*range(self._n_free), values.ndim - 1):
                last = np.expand_dims(np.moveaxis(values, axis, -1) @ _FROM_VALUES[-1], axis)
                is_good &= (np.abs(last) <= allowed).reshape(-1, *z.shape).all(axis=(0, 2))
                powers = np.moveaxis(np.moveaxis(powers, axis, -1) @ _TO_POWERS.T, -1, axis)
        self._coefficients[:, cells[is_good]] = powers.reshape(-1, *z.shape)[:, is_good]
        self._is_good[cells] = is_good
        self._is_made[cells] = True


@lru_cache(maxsize=128)
def _table(function: Smooth, fixed: tuple[float | None, ...], cell: tuple[float, ...]) -> _Table:
    return _Table(function, fixed, cell)


def _nodes_of(cell: Any) -> Array:
    return np.sinh((cell + (_NODES + 1) / 2) * _WIDTH)


def _shape_powers(arcs: Array) -> Array:
    """A row of the products of the shapes' powers, and then one for its slope in each shape."""
    rows = np.ones((1, 1))
    for arc in arcs:
        powers = (2 * (arc % 1) - 1) ** _POWERS
        slopes = _SLOPES @ powers * (2 / _WIDTH / np.cosh(arc * _WIDTH))
        rows = np.concatenate([rows[:, :, None] * powers, rows[:1, :, None] * slopes])
        rows = rows.reshape(len(rows), -1)
    return rows
