"""A regression's unconstrained coordinates: γ, then the log scales, then the estimated shapes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pminfluence._core.types import Array
from pminfluence._regression.basis import Basis
from pminfluence.families._declaration import Declaration
from pminfluence.families._shapes import Domain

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
        values, first_derivatives = np.empty((2, len(points), len(self.maps)))
        for j, (domain, factor) in enumerate(self.maps):
            value, slope = domain.value_and_derivative(points[:, self.n_axes + j])
            values[:, j], first_derivatives[:, j] = factor * value, factor * slope
        return values, first_derivatives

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
