"""Joint elliptical errors: −Σ log σᵢ + log g(s), where s = Σ zᵢ² is a sum over rows."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from pminfluence._core.arrays import Array, weighted_gram
from pminfluence._core.errors import InputError
from pminfluence._fitting.objective import (
    Derivatives,
    JointLaw,
    Objective,
    Perturbation,
    Result,
    Use,
)
from pminfluence._graphs.calculus import BUILD_LOCK, scalars, taylor_terms
from pminfluence._graphs.program import Program
from pminfluence._regression.likelihood import RegressionObjective
from pminfluence._regression.rows import Block, Square
from pminfluence.distributions._joint import Generator


@cache
def _generator_kernel(kind: type[Generator]) -> Program:
    with BUILD_LOCK:
        s, n, shape = scalars(3)
        return Program([s, n, shape], taylor_terms(kind().log_height(s, n, shape), [s], 2))


def no_cases() -> InputError:
    return InputError(
        "A joint family's errors are not independent, so its likelihood is not a sum over cases, "
        "and has no case weights or scores. Use scheme='response', 'scale' or 'covariate', or "
        "exact deletion."
    )


class JointObjective(RegressionObjective, JointLaw):
    """Weights are 1, or 0 for a deleted case, which also lowers the dimension."""

    @property
    def _generator(self) -> Generator:
        assert self.coordinates.declaration.generator
        return self.coordinates.declaration.generator

    def _block(self, rows: slice) -> Block:
        return Block(rows, self.residuals(rows), [(Square(), None, ())])

    def _height(self, square: Array, n: Any) -> list[Array]:
        """log g and its two derivatives."""
        kind: Any = type(self._generator)
        program = _generator_kernel(kind)
        return list(np.broadcast_arrays(square, *program(square, n, self._generator.shape))[1:])

    def _counts(self, weights: Array | None) -> Array:
        """The number of cases with each scale."""
        rows = np.atleast_2d(self.weights if weights is None else weights)
        if self.groups is None:
            return rows.sum(axis=1, keepdims=True)
        return np.array([np.bincount(self.groups, row, self.coordinates.n_scales) for row in rows])

    def _likelihood(self, points: Array, weights: Array | None) -> Derivatives:
        square, counts = self._over_rows(points, weights), self._counts(weights)
        n, scales = counts.sum(axis=1), self.coordinates.scales
        height, slope, second_derivative = self._height(square.value, n)
        log_scales = points[:, scales] + np.log(self.coordinates.basis.unit)
        value = self._generator.log_constant(n) + height - np.sum(counts * log_scales, axis=1)
        if (sharpness := self.coordinates.basis.sharpness) is not None:
            value = value + (self.weights if weights is None else weights) @ np.log(sharpness)
        gradient = slope[:, None] * square.gradient
        gradient[:, scales] -= counts
        outer = square.gradient[:, :, None] * square.gradient[:, None]
        information = (
            slope[:, None, None] * square.information - second_derivative[:, None, None] * outer
        )
        return Derivatives(value, gradient, information)

    def derivatives(self, points: Array, weights: Array | None = None) -> Derivatives:
        with np.errstate(all="ignore"):
            likelihood = self._likelihood(points, weights)
        return (
            Derivatives(*map(np.add, likelihood, self.prior.derivatives(points)))
            if self.prior
            else likelihood
        )

    def values(self, points: Array, weights: Array | None = None) -> Array:
        return self.derivatives(points, weights).value

    def loglik(self, point: Array) -> float:
        return float(self._likelihood(point[None], None).value[0])

    def case_logliks(self, points: Array) -> Array:
        raise no_cases()

    def case_information(self, point: Array, left: Array) -> Array:
        raise no_cases()

    def stand_in(self, point: Array) -> tuple[Objective, Array]:
        """Independent normal errors, whose maximum is the same but for a factor in the scales."""
        normal = RegressionObjective(
            self.names, self.coordinates, self.response, self.weights, self.groups, self.prior
        )
        rescaled = point.copy()
        mean_square = np.average(self.standardized(point) ** 2, weights=self.weights)
        rescaled[self.coordinates.scales] += np.log(mean_square) / 2
        return normal, rescaled

    def over_delta(
        self, point: Array, perturbation: Perturbation, left: Array, use: Use[Result]
    ) -> Iterator[Result]:
        if perturbation.scheme == "case_weight":
            raise no_cases()
        square = self._over_rows(point[None])
        _, slope, second_derivative = self._height(square.value, self.weights.sum())
        moved = super().omega_gradient(point[None], perturbation)[0]

        def joined(rows: slice, values: Array) -> Result:
            return use(
                rows,
                slope * values
                + second_derivative * np.outer(left @ square.gradient[0], moved[rows]),
            )

        return super().over_delta(point, perturbation, left, joined)

    def omega_gradient(self, points: Array, perturbation: Perturbation) -> Array:
        if perturbation.scheme == "case_weight":
            raise no_cases()
        slope = self._height(self._over_rows(points).value, self.weights.sum())[1]
        jacobian = 0.5 if perturbation.scheme == "scale" else 0.0
        return slope[:, None] * super().omega_gradient(points, perturbation) + jacobian

    def tail_index(self, point: Array) -> float:
        return self._generator.tail_index

    def _draw_errors(self, rng: np.random.Generator, shapes: list[Array]) -> Array:
        return self._generator.draw(rng, (self.n_cases,))

    def location_scores(self, point: Array) -> Array:
        """The errors' direction has one law under every generator: that of normal errors."""
        z = self.standardized(point)
        return z / np.sqrt(np.average(z**2, weights=self.weights))

    def log_tails(self, point: Array, ends: Any = 0.0) -> tuple[Array, Array]:
        z = self.standardized(point)
        raised = z + ends / self.law_parameters(point)[0]
        deviates = raised / np.sqrt(np.average(z**2, weights=self.weights))
        return special.log_ndtr(deviates), special.log_ndtr(-deviates)

    def expected_information(self, point: Array) -> Array:
        counts = self._counts(None)[0]
        n, centre = counts.sum(), self._over_rows(point[None]).value[0]
        grid = np.linspace(-10, 10, 20_001)
        square = centre * np.exp(0.02 * np.sinh(grid))
        height, slope, _ = self._height(square, n)
        mass = special.softmax(n / 2 * np.log(square) + height + np.log(np.cosh(grid)))
        square, slope, mass = square[mass > 0], slope[mass > 0], mass[mass > 0]

        scales, basis = self.coordinates.scales, self.coordinates.basis
        precision = self.weights * (basis.unit / self.law_parameters(point)[0]) ** 2
        shares = (np.outer(counts, counts) + 2 * np.diag(counts)) / (n * (n + 2))
        information = np.zeros((self.size, self.size))
        location = slice(scales.start)
        information[location, location] = weighted_gram(basis.columns, precision)
        information[location, location] *= 4 / n * (mass @ (square * slope**2))
        information[scales, scales] = 4 * (mass @ (square * slope) ** 2) * shares - np.outer(
            counts, counts
        )
        return information + (
            self.prior.derivatives(point[None]).information[0] if self.prior else 0
        )
