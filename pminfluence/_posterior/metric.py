"""A Hamiltonian sampler's metric, from some points and the gradients there, with no tuning.

It is the geometric mean of the points' covariance and the inverse of the gradients' (Seyboldt,
Carlson and Carpenter, as in nutpie). For a normal density that is its covariance exactly, wherever
the points lie. So draws of the posterior with a unit give the metric of the posterior without it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pminfluence._core.types import Array

_RANK = 24
"""In many dimensions, how many of the widest and of the narrowest directions are rescaled."""
_POINTS_PER_DIMENSION = 2
"""With fewer, a full covariance is too noisy."""
_RIDGE = 1e-6
"""Keeps the covariances invertible where draws repeat."""
_MOST_STRETCH = 1e3
"""A coordinate with no gradient would otherwise get an infinite step."""


@dataclass(frozen=True, eq=False)
class Metric:
    """The covariance is AAᵀ, with A = diag(scales) · (I + axes · diag(stretches − 1) · axesᵀ).

    Each array has a first axis, of the densities that are sampled side by side.
    """

    scales: Array
    axes: Array
    stretches: Array

    @classmethod
    def of(cls, points: Array, gradients: Array) -> Self:
        """Both are densities × points × coordinates."""
        scales, axes, stretches = map(np.stack, zip(*map(_estimate, points, gradients)))
        return cls(scales[:, None], axes, stretches[:, None])

    def take(self, chosen: Array) -> "Metric":
        return Metric(self.scales[chosen], self.axes[chosen], self.stretches[chosen])

    def _stretched(self, vectors: Array) -> Array:
        return vectors + ((vectors @ self.axes) * (self.stretches - 1)) @ self.axes.mT

    def velocity(self, momentum: Array) -> Array:
        return self.scales * self._stretched(momentum)

    def force(self, gradient: Array) -> Array:
        return self._stretched(self.scales * gradient)


def _estimate(points: Array, gradients: Array) -> tuple[Array, Array, Array]:
    is_usable = np.isfinite(gradients).all(axis=1)
    gradients = np.where(is_usable[:, None], gradients, 0.0)
    points, gradients = points - points.mean(axis=0), gradients - gradients.mean(axis=0)
    spreads = points.std(axis=0) + 1e-300
    # A coordinate that nothing pins down any more has no gradient at all.
    sharpness = np.maximum(gradients.std(axis=0) * spreads, _MOST_STRETCH**-2)
    scales = spreads / np.sqrt(sharpness)
    points, gradients = points / scales, gradients * scales
    basis = np.eye(len(scales))
    if len(points) < _POINTS_PER_DIMENSION * len(scales):
        # Directions are chosen on one half and measured on the other, or noise would seem wide.
        leading = [_leading_directions(values[::2]) for values in (points, gradients)]
        basis = np.linalg.qr(np.hstack(leading))[0]
        points, gradients = points[1::2] @ basis, gradients[1::2] @ basis
    ridge = _RIDGE * np.eye(basis.shape[1])
    of_points, of_gradients = (
        values.T @ values / len(values) + ridge for values in (points, gradients)
    )
    # The solution Σ of Σ · of_gradients · Σ = of_points.
    root, inverse_root = _powers(of_gradients, 0.5, -0.5)
    (middle,) = _powers(root @ of_points @ root, 0.5)
    variances, directions = np.linalg.eigh(inverse_root @ middle @ inverse_root)
    stretches = np.sqrt(np.clip(variances, _MOST_STRETCH**-2, _MOST_STRETCH**2))
    return scales, basis @ directions, stretches


def _leading_directions(rows: Array) -> Array:
    return rows.T @ np.linalg.eigh(rows @ rows.T)[1][:, -min(_RANK, len(rows) // 4) :]


def _powers(matrix: Array, *exponents: float) -> list[Array]:
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 1e-14 * values[-1])
    return [(vectors * values**exponent) @ vectors.T for exponent in exponents]
