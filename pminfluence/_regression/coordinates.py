"""A regression's unconstrained coordinates: γ, then the log scales, then the estimated shapes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from pminfluence._core.arrays import (
    Array,
    blocks,
    blocks_for_cores,
    on_cores,
    qr_triangle,
    weighted_gram,
)
from pminfluence._core.errors import InputError
from pminfluence._core.notes import Note, warn
from pminfluence._core.wording import quoted
from pminfluence._data.restrictions import Restrictions
from pminfluence._data.sample import Sample
from pminfluence.families._family import Declaration, Domain

# A well-conditioned basis for the design, in which units and offsets don't matter.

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
    warn(
        Note(
            f"The columns {quoted(involved, 12)} are so nearly collinear that rounding leaves only "
            f"about {int(-np.log10(1e-16 / singular[-1]))} good digits. Centre them, or use poly()."
        )
    )


# A regression's unconstrained coordinates: γ, then the log scales, then the estimated shapes.

_SMALLEST_SAHU_SCALE = 1e-3
"""At 0 the law is half-normal, and its likelihood has no derivatives."""


@dataclass(frozen=True, eq=False)
class Coordinates:
    basis: Basis
    declaration: Declaration
    n_scales: int

    @cached_property
    def n_axes(self) -> int:
        return len(self.basis.columns)

    @cached_property
    def scales(self) -> slice:
        return slice(self.n_axes, self.n_axes + self.n_scales)

    @cached_property
    def size(self) -> int:
        return self.scales.stop + len(self.declaration.form.estimated)

    @cached_property
    def maps(self) -> list[tuple[Domain, float]]:
        """For each coordinate after γ: natural = factor · domain.constrain(coordinate)."""
        unit = self.basis.unit
        shapes = self.declaration.form.estimated
        domains = [(shape.domain, unit if shape.in_response_units else 1.0) for shape in shapes]
        return [(Domain.POSITIVE, unit)] * self.n_scales + domains

    def bounds(self) -> tuple[Array, Array]:
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for i, shape in enumerate(self.declaration.form.estimated, self.scales.stop):
            lower[i], upper[i] = shape.domain.unconstrain(np.array(shape.limits))
        # In Sahu's form an infinite slant is a scale of 0.
        if any(shape.in_response_units for shape in self.declaration.form.shapes):
            lower[self.scales] = np.log(_SMALLEST_SAHU_SCALE)
        return lower, upper

    def shape_arguments(self, points: Array) -> list[Any]:
        """What a kernel takes for each shape: its coordinate (B × 1), or else its fixed value."""
        columns = iter(range(self.scales.stop, self.size))
        return [
            points[..., next(columns), None]
            if value is None
            else value / (self.basis.unit if shape.in_response_units else 1.0)
            for shape, value in zip(self.declaration.form.shapes, self.declaration.values)
        ]

    def shape_values(self, point: Array) -> list[float]:
        """Every shape on its natural scale, fixed or not."""
        estimated = iter(self._rest(point[None])[0][0, self.n_scales :])
        return [next(estimated) if value is None else value for value in self.declaration.values]

    def _rest(self, points: Array) -> tuple[Array, Array]:
        """The natural scales and shapes, and their derivatives in their own coordinates."""
        values, slopes = np.empty((2, len(points), len(self.maps)))
        for j, (domain, factor) in enumerate(self.maps):
            value, slope = domain.value_and_derivative(points[:, self.n_axes + j])
            values[:, j], slopes[:, j] = factor * value, factor * slope
        return values, slopes

    def natural(self, points: Array) -> Array:
        count = len(self.basis.origin)
        natural = np.empty((count + len(self.maps), len(points)))
        np.matmul(self.basis.axes, points[:, : self.n_axes].T, out=natural[:count])
        natural[:count] += self.basis.origin[:, None]
        natural[count:] = self._rest(points)[0].T
        return natural.T

    def points(self, natural: Array) -> Array:
        """The inverse of `natural`, for coefficients that satisfy the restrictions."""
        axes, n_coefficients = self.basis.axes, len(self.basis.origin)
        points = np.empty((len(natural), self.size))
        sizes = np.linalg.norm(axes, axis=1)
        sizes[sizes == 0] = 1.0
        moves = (natural[:, :n_coefficients] - self.basis.origin) / sizes
        points[:, : self.n_axes] = np.linalg.lstsq(axes / sizes[:, None], moves.T, rcond=1e-17)[0].T
        for j, (domain, factor) in enumerate(self.maps):
            points[:, self.n_axes + j] = domain.unconstrain(natural[:, n_coefficients + j] / factor)
        return points

    def jacobian(self, point: Array) -> Array:
        n_coefficients = len(self.basis.origin)
        jacobian = np.zeros((n_coefficients + len(self.maps), self.size))
        jacobian[:n_coefficients, : self.n_axes] = self.basis.axes
        jacobian[n_coefficients:, self.n_axes :] = np.diag(self._rest(point[None])[1][0])
        return jacobian

    def tangent(self, point: Array, others: Array) -> Array:
        value, slope = self._rest(point[None])
        moves = others - point
        moves[:, self.n_axes :] = (self._rest(others)[0] - value) / slope
        return moves

    @cached_property
    def slant(self) -> int | None:
        """The coordinate of an estimated slant."""
        estimated = self.declaration.form.estimated
        return self.scales.stop if estimated and estimated[0].is_slant else None

    def slanted(self, points: Array, alpha: float) -> Array:
        """Symmetric fits turned into skewed ones with about the same mean and variance."""
        delta = alpha / np.hypot(1, alpha)
        widening = 1 / np.sqrt(1 - 2 / np.pi * delta**2)
        scale = widening * np.exp(points[:, self.scales].mean(axis=1))
        moved = points.copy()
        moved[:, : self.n_axes] -= np.outer(np.sqrt(2 / np.pi) * delta * scale, self.basis.constant)
        sahu = self.declaration.form.shapes[0].in_response_units
        moved[:, self.scales] += np.log(widening / np.hypot(1, alpha) if sahu else widening)
        if self.slant is not None:
            moved[:, self.slant] = delta * scale if sahu else np.arcsinh(alpha)
        return moved
