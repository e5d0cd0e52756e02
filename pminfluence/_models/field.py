"""The law of dependent responses at one point, from the likelihood's derivatives in them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy import special
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pminfluence._core.arrays import Array, Tensor, blocks, membership, ranks_within
from pminfluence._core.errors import InputError, running_model
from pminfluence._core.wording import quoted
from pminfluence._graphs.stacked import StackedProgram


@dataclass(frozen=True, eq=False)
class Field:
    """With the responses moved by Δ, the density is multiplied by (1 + u/power)^−power, where
    u = ½ΔᵀPΔ − gᵀΔ. That is Student's law, and with an infinite power the normal one.
    """

    gradient: Array
    """g."""
    precision: Any
    """P, dense or sparse."""
    power: float

    def _terms(self, sizes: Any, log_determinants: Any, squares: Any) -> Any:
        """Of sets of cases, given all the others. `squares` are gᵀP⁻¹g within each."""
        normal = (log_determinants - sizes * np.log(2 * np.pi)) / 2
        if np.isinf(power := self.power):
            return normal - squares / 2
        left = power - sizes / 2
        constant = special.gammaln(sizes / 2) - special.betaln(left, sizes / 2)
        return normal + constant - sizes / 2 * np.log(power) + left * np.log1p(-squares / power / 2)

    def row_terms(self) -> Array:
        diagonal = self.precision.diagonal()
        return self._terms(1, np.log(diagonal), self.gradient**2 / diagonal)

    def row_laws(self) -> tuple[Array, Array, float]:
        """Each case's residual and scale given the others, and their degrees of freedom."""
        diagonal, freedom = self.precision.diagonal(), 2 * self.power - 1
        widening = 1 + (1 - self.gradient**2 / diagonal) / freedom
        return -self.gradient / diagonal, np.sqrt(widening / diagonal), freedom

    def unit_terms(self, codes: Array, count: int) -> Array:
        """A unit with no case has the term 0."""
        if isinstance(self.precision, np.ndarray):
            solved, pivots = np.empty((2, len(codes)))
            for rows in np.split(np.argsort(codes), np.cumsum(np.bincount(codes))[:-1]):
                solved[rows], pivots[rows] = _solved(self._among(rows, rows), self.gradient[rows])
        else:
            entries = self.precision.tocoo()
            entries.data = entries.data * (codes[entries.row] == codes[entries.col])
            solved, pivots = _solved(entries, self.gradient)
        parts = np.ones(len(codes)), np.log(pivots), solved * self.gradient
        sums = [np.bincount(codes, part, count) for part in parts]
        return np.where(sums[0] > 0, self._terms(*sums), 0.0)

    def term_of(self, rows: Array) -> float:
        solved, pivots = _solved(self._among(rows, rows), self.gradient[rows])
        return float(self._terms(len(rows), np.log(pivots).sum(), solved @ self.gradient[rows]))

    def _among(self, rows: Array, columns: Array) -> Any:
        if isinstance(self.precision, np.ndarray):
            return self.precision[np.ix_(rows, columns)]
        return self.precision.tocsr()[rows][:, columns]

    def without(self, gaps: Array) -> "Field":
        """Of the other cases, with those integrated out."""
        if not len(gaps):
            return self
        kept = np.delete(np.arange(len(self.gradient)), gaps)
        links, inner = self._among(kept, gaps), self._among(gaps, gaps)
        moves = _solved(inner, self.gradient[gaps])[0]
        if isinstance(links, np.ndarray):
            through = links @ _solved(inner, links.T)[0]
        else:
            through = links @ _inverse_among(inner, np.unique(links.indices)) @ links.T
        factor = 1 + (moves @ self.gradient[gaps] - len(gaps)) / (
            2 * self.power - moves @ self.gradient[gaps]
        )
        slopes, precision = (
            self.gradient[kept] - links @ moves,
            self._among(kept, kept) - through,
        )
        return Field(factor * slopes, factor * precision, self.power - len(gaps) / 2)

    def draw(self, first: int, rng: np.random.Generator) -> Array:
        """New moves of the responses from that case on, given the earlier ones."""
        rows = np.arange(first, len(self.gradient))
        precision, slopes, noise = (
            self._among(rows, rows),
            self.gradient[rows],
            rng.normal(size=len(rows)),
        )
        if isinstance(precision, np.ndarray):
            upper = scipy.linalg.cholesky(precision)
            mean = scipy.linalg.cho_solve((upper, False), slopes)
            noise = scipy.linalg.solve_triangular(upper, noise)
        else:
            band = int(np.max(np.diff(precision.tocoo().coords, axis=0)))
            diagonals = [np.pad(precision.diagonal(k), (k, 0)) for k in range(band, -1, -1)]
            upper = scipy.linalg.cholesky_banded(diagonals)
            mean = scipy.linalg.cho_solve_banded((upper, False), slopes)
            noise = scipy.linalg.solve_banded((0, band), upper, noise)
        if np.isfinite(self.power):
            noise *= np.sqrt(
                (2 * self.power - mean @ slopes) / rng.chisquare(2 * self.power - len(rows))
            )
        return np.pad(mean + noise, (first, 0))


def _solved(matrix: Any, sides: Array) -> tuple[Array, Array]:
    """And each row's pivot. Their product is the determinant, or NaN if that isn't positive."""
    try:
        if not isinstance(matrix, np.ndarray):
            factor = splu(scipy.sparse.csc_array(matrix), "NATURAL", diag_pivot_thresh=0.0)
            return factor.solve(sides), factor.U.diagonal()[factor.perm_c]
        lower = np.linalg.cholesky(matrix)
        return scipy.linalg.cho_solve((lower, True), sides, check_finite=False), np.diag(lower) ** 2
    except (np.linalg.LinAlgError, RuntimeError):
        return np.full(sides.shape, np.nan), np.full(len(sides), np.nan)


def _inverse_among(matrix: Any, chosen: Array) -> Any:
    """With 0 elsewhere. Runs of gaps don't touch, so one solve serves a column of each."""
    labels = connected_components(matrix, directed=False)[1][chosen]
    ranks = ranks_within(labels)
    sides = np.zeros((matrix.shape[0], ranks.max(initial=0) + 1))
    sides[chosen, ranks] = 1.0
    members = membership(labels, labels.max(initial=0) + 1)
    rows, columns = (members.T @ members).tocoo().coords
    values = _solved(matrix, sides)[0][chosen[rows], ranks[columns]]
    return scipy.sparse.csr_array((values, (chosen[rows], chosen[columns])), matrix.shape)


# Reads a field off a user's log-density, whatever class or code made it.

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
            outputs = self.program(wanted, *stacks)
        return [np.broadcast_to(result, (len(points), *result.shape[1:])) for result in outputs]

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
        gradients, second_derivatives = self._run([_SLOPES, _BENDS], points, y, along)
        gradients = gradients[:, :1]
        products, powers = (
            -np.broadcast_to(second_derivatives, (len(points), *along.shape)),
            self._powers(points, y),
        )
        if not self.is_normal:
            products = products + (along @ gradients.mT) * gradients / powers[:, None, None]
        return gradients[:, 0], products, powers

    def _predicts(self, point: Array, y: Array) -> bool:
        moves = _spread(y) * np.array([[0.3], [-3.0]]) * _random(len(y))
        (slopes,), (products,), (power,) = self._products(point[None], y, moves)
        falls = np.sum((products / 2 - slopes) * moves, axis=1)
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
            for point, slopes, products, power in zip(
                points[run], *self._products(points[run], y, along)
            ):
                if band is None:
                    yield Field(slopes, products, power)
                    continue
                precision, expected = _banded(products[:-1], band), products[-1]
                if (
                    not np.abs(precision @ along[-1] - expected).max()
                    > 1e-9 * np.abs(expected).max()
                ):
                    yield Field(slopes, precision, power)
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
            for slopes, products, power in zip(*self._products(points[run], y, along)):
                terms.append(Field(slopes[rows], products[:, rows], power).term_of(positions))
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
