"""The law of dependent responses at one point, from the likelihood's derivatives in them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy import special
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pminfluence._core.arrays import membership, ranks_within
from pminfluence._core.types import Array


@dataclass(frozen=True, eq=False)
class Field:
    """With the responses moved by Δ, the density is multiplied by (1 + u/power)^−power, where
    u = ½ΔᵀPΔ − gᵀΔ. That is Student's law, and with an infinite power the normal one.
    """

    first_derivatives: Array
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
        return self._terms(1, np.log(diagonal), self.first_derivatives**2 / diagonal)

    def row_laws(self) -> tuple[Array, Array, float]:
        """Each case's residual and scale given the others, and their degrees of freedom."""
        diagonal, freedom = self.precision.diagonal(), 2 * self.power - 1
        widening = 1 + (1 - self.first_derivatives**2 / diagonal) / freedom
        return -self.first_derivatives / diagonal, np.sqrt(widening / diagonal), freedom

    def unit_terms(self, codes: Array, count: int) -> Array:
        """A unit with no case has the term 0."""
        if isinstance(self.precision, np.ndarray):
            solved, pivots = np.empty((2, len(codes)))
            for rows in np.split(np.argsort(codes), np.cumsum(np.bincount(codes))[:-1]):
                solved[rows], pivots[rows] = _solved(
                    self._among(rows, rows), self.first_derivatives[rows]
                )
        else:
            entries = self.precision.tocoo()
            entries.data = entries.data * (codes[entries.row] == codes[entries.col])
            solved, pivots = _solved(entries, self.first_derivatives)
        parts = np.ones(len(codes)), np.log(pivots), solved * self.first_derivatives
        sums = [np.bincount(codes, part, count) for part in parts]
        return np.where(sums[0] > 0, self._terms(*sums), 0.0)

    def term_of(self, rows: Array) -> float:
        solved, pivots = _solved(self._among(rows, rows), self.first_derivatives[rows])
        return float(
            self._terms(len(rows), np.log(pivots).sum(), solved @ self.first_derivatives[rows])
        )

    def _among(self, rows: Array, columns: Array) -> Any:
        if isinstance(self.precision, np.ndarray):
            return self.precision[np.ix_(rows, columns)]
        return self.precision.tocsr()[rows][:, columns]

    def without(self, gaps: Array) -> "Field":
        """Of the other cases, with those integrated out."""
        if not len(gaps):
            return self
        kept = np.delete(np.arange(len(self.first_derivatives)), gaps)
        links, inner = self._among(kept, gaps), self._among(gaps, gaps)
        moves = _solved(inner, self.first_derivatives[gaps])[0]
        if isinstance(links, np.ndarray):
            through = links @ _solved(inner, links.T)[0]
        else:
            through = links @ _inverse_among(inner, np.unique(links.indices)) @ links.T
        factor = 1 + (moves @ self.first_derivatives[gaps] - len(gaps)) / (
            2 * self.power - moves @ self.first_derivatives[gaps]
        )
        first_derivatives, precision = (
            self.first_derivatives[kept] - links @ moves,
            self._among(kept, kept) - through,
        )
        return Field(factor * first_derivatives, factor * precision, self.power - len(gaps) / 2)

    def draw(self, first: int, rng: np.random.Generator) -> Array:
        """New moves of the responses from that case on, given the earlier ones."""
        rows = np.arange(first, len(self.first_derivatives))
        precision, first_derivatives, noise = (
            self._among(rows, rows),
            self.first_derivatives[rows],
            rng.normal(size=len(rows)),
        )
        if isinstance(precision, np.ndarray):
            upper = scipy.linalg.cholesky(precision)
            mean = scipy.linalg.cho_solve((upper, False), first_derivatives)
            noise = scipy.linalg.solve_triangular(upper, noise)
        else:
            band = int(np.max(np.diff(precision.tocoo().coords, axis=0)))
            diagonals = [np.pad(precision.diagonal(k), (k, 0)) for k in range(band, -1, -1)]
            upper = scipy.linalg.cholesky_banded(diagonals)
            mean = scipy.linalg.cho_solve_banded((upper, False), first_derivatives)
            noise = scipy.linalg.solve_banded((0, band), upper, noise)
        if np.isfinite(self.power):
            noise *= np.sqrt(
                (2 * self.power - mean @ first_derivatives)
                / rng.chisquare(2 * self.power - len(rows))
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
