"""A well-conditioned basis for the design, in which units and offsets don't matter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from pminfluence._core.arrays import blocks, blocks_for_cores, qr_triangle, weighted_gram
from pminfluence._core.cores import on_cores
from pminfluence._core.errors import InputError
from pminfluence._core.notes import fit_notes
from pminfluence._core.notes.note import warn
from pminfluence._core.types import Array
from pminfluence._core.wording import quoted
from pminfluence._data.restrictions import Restrictions
from pminfluence._data.sample import Sample

_COLLINEAR = 3e-14
"""A relative singular value that rounding alone leaves of an exact dependence."""
_NEARLY_COLLINEAR = 1e-11
"""Below this, a coefficient would have under five right digits."""


@dataclass(frozen=True, eq=False)
class Basis:
    """Coefficients are origin + axes · γ, and locations anchor + unit · γᵀcolumns."""

    columns: Array
    """γ's dimensions × cases, near orthogonal, each with a weighted mean square of 1."""
    anchor: Array
    origin: Array
    axes: Array
    unit: float
    constant: Array
    """The γ that comes closest to raising every location by one unit of its own error."""
    sharpness: Array | None = None
    """The square root of each case's precision, by which its residual is multiplied."""

    def take(self, rows: Array) -> "Basis":
        columns, anchor = self.columns.take(rows, axis=1), self.anchor[rows]
        sharpness = None if self.sharpness is None else self.sharpness[rows]
        return replace(self, columns=columns, anchor=anchor, sharpness=sharpness)

    def sharpened(self, values: Any, power: int = 1) -> Any:
        return values if self.sharpness is None else values * self.sharpness**power


def least_squares_basis(sample: Sample, restrictions: Restrictions) -> Basis:
    """Centred at the least-squares fit, with its residual standard deviation as the unit."""
    design, values = sample.design.matrix, sample.response.values
    shares = sample.weights / sample.weights.sum()
    if sample.precision is not None:
        shares = shares * sample.precision
    sharpness = None if sample.precision is None else np.sqrt(sample.precision)
    known = design @ restrictions.offset if restrictions.offset.any() else 0.0
    known = known + sample.design.offset
    if len(restrictions):
        design = design @ restrictions.null_space

    # Subtracting the means first is exact for a covariate such as a time stamp near 1e9.
    total = 1.0 if sharpness is None else shares.sum()
    means = shares @ design / total
    uncentre = np.eye(len(means))
    intercept = next((j for j in range(len(means)) if _is_constant(design[:, j])), None)
    if intercept is None:
        means[:] = 0.0
    else:
        means[intercept] = 0.0
        uncentre[intercept] -= means / design[0, intercept]
    columns = np.empty(design.shape[::-1])
    count = len(shares)

    def summed(part: Callable[[slice], Array]) -> Any:
        return sum(on_cores(part, blocks_for_cores(count), count, len(means)))

    def centre(rows: slice) -> Array:
        part = np.subtract(design[rows].T, means[:, None], out=columns[:, rows])
        return weighted_gram(part, shares[rows])

    gram = summed(centre)
    triangle = _triangle(columns, shares, gram)
    names = [sample.design.names[j] for j in restrictions.free]
    _check_rank(triangle, np.hypot(np.sqrt(np.diag(gram)), means * np.sqrt(total)), uncentre, names)
    inverse = scipy.linalg.solve_triangular(triangle, np.eye(len(means)))
    pulls = shares if sharpness is None else shares / sharpness
    anchor = np.zeros(count) + known

    def pull(rows: slice) -> Array:
        return columns[:, rows] @ (shares[rows] * (values[rows] - anchor[rows]))

    def whiten(rows: slice) -> Array:
        columns[:, rows] = inverse.T @ columns[:, rows]
        return np.array([columns[:, rows] @ pulls[rows], pull(rows)])

    def move(rows: slice) -> Array:
        anchor[rows] += gamma @ columns[:, rows]
        return pull(rows)

    constant, gamma = summed(whiten)
    # A second step removes what rounding and an inexact basis left of the first.
    step = summed(move)
    anchor += step @ columns
    gamma = gamma + step
    spread = np.sqrt(shares @ ((values - anchor) ** 2 + sample.response.widths**2 / 12))
    axes, unit = restrictions.null_space @ uncentre @ inverse, float(spread or 1.0)
    origin = restrictions.offset + axes @ gamma
    return Basis(columns, anchor, origin, axes * unit, unit, constant, sharpness)


def _is_constant(column: Array) -> bool:
    return bool(column[0] != 0 and (column[:64] == column[0]).all() and (column == column[0]).all())


def _triangle(columns: Array, shares: Array, gram: Array) -> Array:
    """R of the weighted design's QR factors: by the faster Cholesky where that is accurate."""
    norms = np.sqrt(np.diag(gram))
    if not np.isfinite(norms).all():
        raise InputError("A column of the design is too large to square (above 1e150). Rescale it.")
    if not len(norms) or (norms.all() and np.linalg.cond(gram / np.outer(norms, norms)) < 1e6):
        return np.linalg.cholesky(gram).T
    triangle = np.zeros_like(gram)
    for rows in blocks(len(shares)):
        stacked = np.vstack([triangle, (columns[:, rows] * np.sqrt(shares[rows])).T])
        triangle = qr_triangle(stacked)
    return triangle


def _check_rank(triangle: Array, sizes: Array, uncentre: Array, names: list[str]) -> None:
    """Dependence is judged against each column's uncentred size, which sets its rounding error."""
    if not names:
        return
    if not sizes.all():
        raise InputError(
            f"The column {quoted(np.array(names)[sizes == 0].tolist())} is 0 for every case that "
            "counts, so it is collinear with the rest. Take it out of the formula."
        )
    _, singular, directions = np.linalg.svd(triangle / sizes)
    if singular[-1] > _NEARLY_COLLINEAR:
        return
    exact = singular[-1] <= _COLLINEAR
    weak = directions[singular <= (_COLLINEAR if exact else _NEARLY_COLLINEAR)]
    loadings = np.abs((weak / sizes) @ uncentre.T * sizes).max(axis=0)
    involved = [name for name, size in zip(names, loadings) if size > 1e-7]
    if exact:
        raise InputError(
            f"The columns {quoted(involved, 12)} are collinear: one is a combination of the "
            "others. Take one out of the formula, or tie them with restrictions=. If they are "
            "powers of one variable, centre it or use poly()."
        )
    warn(fit_notes.nearly_collinear(involved, int(-np.log10(1e-16 / singular[-1]))))
