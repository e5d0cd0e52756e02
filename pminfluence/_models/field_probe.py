"""Reads a field off a user's log-density, whatever class or code made it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from pminfluence._core.arrays import blocks
from pminfluence._core.errors import InputError, running_model
from pminfluence._core.types import Array, Tensor
from pminfluence._core.wording import quoted
from pminfluence._graphs.stacked import StackedProgram
from pminfluence._models.field import Field

MOST_DENSE = 3_000
"""A dense precision of 72 MB, whose factor takes about a second at each point."""
_MOST_BAND_VALUES = 50_000_000
"""A band of 400 MB."""
_HELD_VALUES = 2**19
"""Points go in runs of 4 MB for an array, to bound memory."""
_TOTAL, _SLOPES, _BENDS = range(3)


def _too_large(cause: str, size: int) -> InputError:
    return InputError(
        f"{cause} among {size:,} cases, and the limit for that is {MOST_DENSE:,}. Use part of the "
        "data; or write the process with few effects, as pm.gp.HSGP does, or as a pm.AR."
    )


def check_dense_size(rv: Tensor, size: int) -> None:
    """Before anything is factored."""
    op = getattr(rv.owner, "op", None)
    is_one_draw = rv.ndim == getattr(op, "ndim_supp", None) == 1
    if size > MOST_DENSE and is_one_draw and 2 in (getattr(op, "ndims_params", None) or ()):
        raise _too_large(f"{quoted([rv.name])} has a full matrix", size)


@dataclass(eq=False)
class Probe:
    program: StackedProgram
    is_normal: bool = True
    band: int | None = None
    """How far apart two cases may be that depend on each other given the rest; None if any."""

    @classmethod
    def of(cls, program: StackedProgram, point: Array, y: Array) -> "Probe | None":
        """None unless the log-density is a normal or a Student-t one in the responses."""
        with np.errstate(all="ignore"):
            for is_normal in (True, False):
                probe = cls(program, is_normal)
                if probe._predicts(point, y):
                    probe.band = probe._measured_band(point, y)
                    return probe
        return None

    def _run(self, wanted: list[int], points: Array, y: Array, along: Array) -> list[Array]:
        """`y` or `along` may have several rows."""
        stacks = points[:, None], np.atleast_2d(y)[None], np.atleast_2d(along)[None]
        with running_model("the responses' joint distribution"):
            found = self.program(wanted, *stacks)
        return [np.broadcast_to(result, (len(points), *result.shape[1:])) for result in found]

    def logliks(self, points: Array, y: Array) -> Array:
        return self._run([_TOTAL], points, y, y)[0][:, 0]

    def _powers(self, points: Array, y: Array) -> Array:
        """Far out, a Student-t log-density falls by twice its power for each e-fold."""
        if self.is_normal:
            return np.full(len(points), np.inf)
        far = 1e9 * _spread(y) * _random(len(y)) * [[1], [-1]]
        return -np.sum(self._run([_SLOPES], points, y + far, y)[0] * far, axis=(1, 2)) / 4

    def _products(self, points: Array, y: Array, along: Array) -> tuple[Array, Array, Array]:
        """A field's slopes (B × n), its precision times the directions (B × Q × n), its power."""
        first_derivatives, second_derivatives = self._run([_SLOPES, _BENDS], points, y, along)
        first_derivatives = first_derivatives[:, :1]
        products, powers = (
            -np.broadcast_to(second_derivatives, (len(points), *along.shape)),
            self._powers(points, y),
        )
        if not self.is_normal:
            products = (
                products
                + (along @ first_derivatives.mT) * first_derivatives / powers[:, None, None]
            )
        return first_derivatives[:, 0], products, powers

    def _predicts(self, point: Array, y: Array) -> bool:
        moves = _spread(y) * np.array([[0.3], [-3.0]]) * _random(len(y))
        (first_derivatives,), (products,), (power,) = self._products(point[None], y, moves)
        falls = np.sum((products / 2 - first_derivatives) * moves, axis=1)
        falls = falls if self.is_normal else power * np.log1p(falls / power)
        here, *there = self._run([_TOTAL], point[None], np.vstack([y, y + moves]), y)[0][0]
        is_met = np.abs(there - here + falls) <= 1e-9 * (abs(here) + np.abs(falls))
        return bool(is_met.all() and np.isfinite(there).all() and power > len(y) / 2)

    def _measured_band(self, point: Array, y: Array) -> int | None:
        size = len(y)
        places = np.unique(np.linspace(0, size - 1, 7).astype(int))
        products = np.abs(self._products(point[None], y, _units(places, size))[1][0])
        cases, others = np.nonzero(products > 1e-13 * products.max(axis=1, keepdims=True))
        band = int(np.abs(places[cases] - others).max(initial=0))
        if 8 * band < size and (2 * band + 1) * size <= _MOST_BAND_VALUES:
            return band
        return _dense(size)

    def fields(self, points: Array, y: Array) -> Iterator[Field]:
        size, band = len(y), self.band
        count = size if band is None else 2 * band + 1
        along = 1.0 * (np.arange(size) % count == np.arange(count)[:, None])
        if band is not None:
            along = np.vstack([along, _random(size)])
        for run in blocks(len(points), max(1, _HELD_VALUES // along.size)):
            for point, first_derivatives, products, power in zip(
                points[run], *self._products(points[run], y, along)
            ):
                if band is None:
                    yield Field(first_derivatives, products, power)
                    continue
                precision, expected = _banded(products[:-1], band), products[-1]
                if (
                    not np.abs(precision @ along[-1] - expected).max()
                    > 1e-9 * np.abs(expected).max()
                ):
                    yield Field(first_derivatives, precision, power)
                    continue
                # The band was measured where some cases happened to be independent.
                wider = self._measured_band(point, y)
                self.band = wider if wider is None or wider > band else _dense(size)
                yield from self.fields(point[None], y)

    def terms_of(self, rows: Array, points: Array, y: Array) -> Array:
        """The log-density of those cases given the others, at each point."""
        if len(rows) > (
            len(y) // 2 if self.band is None else max(2 * self.band + 1, 2**12 // len(y))
        ):
            return np.array([field.term_of(rows) for field in self.fields(points, y)])
        along, positions, terms = _units(rows, len(y)), np.arange(len(rows)), []
        size = len(y) * (len(y) if self.band is None else len(rows))
        for run in blocks(len(points), max(1, _HELD_VALUES // size)):
            for first_derivatives, products, power in zip(*self._products(points[run], y, along)):
                terms.append(
                    Field(first_derivatives[rows], products[:, rows], power).term_of(positions)
                )
        return np.array(terms)


def _dense(size: int) -> Any:
    if size > MOST_DENSE:
        raise _too_large("Cases that are far apart depend on each other", size)
    return None


def _spread(y: Array) -> float:
    return float(np.std(y)) or 1.0


def _random(size: int) -> Array:
    return np.random.default_rng(0).normal(size=size)


def _units(places: Array, size: int) -> Array:
    return 1.0 * (np.arange(size) == places[:, None])


def _banded(products: Array, band: int) -> Any:
    """Each direction moved every (2 · band + 1)th case, and those share no neighbour."""
    count, size = products.shape
    offsets, columns = np.arange(-band, band + 1), np.arange(size)
    diagonals = products[columns % count, np.clip(columns - offsets[:, None], 0, size - 1)]
    return scipy.sparse.dia_array((diagonals, offsets), (size, size))
