"""Normal, uncensored errors with one scale, where deletion has a closed form."""

from functools import cached_property
from typing import Any

import numpy as np

from pminfluence._core.arrays import blocks, weighted_gram
from pminfluence._core.types import Array
from pminfluence._fitting.abilities import ClosedFormDeletion
from pminfluence._regression.likelihood import RegressionObjective

_IN_CACHE = 4096
"""Rows whose products stay in the processor's cache."""
_CANCELLING = 1e-5
"""With less than this share of a sum left, a subtraction has lost too many digits."""


class LeastSquaresObjective(RegressionObjective, ClosedFormDeletion):
    values_are_cheap = True

    @cached_property
    def _sums(self) -> tuple[float, Array, Array]:
        """eᵀWe, XᵀWe and XᵀWX."""
        columns, residuals = self.coordinates.basis.columns, self.residuals(slice(None))
        weighted = residuals * self.weights
        return float(residuals @ weighted), columns @ weighted, weighted_gram(columns, self.weights)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_sums"}

    def _hat_gram(self, weights: Array) -> Array:
        return self._sums[2]

    def values(self, points: Array, weights: Array | None = None) -> Array:
        if weights is not None or len(points) <= self.size:
            return super().values(points, weights)
        basis, (total, pulls, gram) = self.coordinates.basis, self._sums
        squares, log_scales = np.empty(len(points)), points[:, -1]
        for run in blocks(len(points), _IN_CACHE):
            moves = points[run, :-1].T
            squares[run] = total + np.einsum("kb,kb->b", gram @ moves, moves) - 2 * pulls @ moves
        constant = np.log(basis.unit * np.sqrt(2 * np.pi))
        with np.errstate(over="ignore"):
            precisions = np.exp(-2 * log_scales)
        return -self.weights.sum() * (log_scales + constant) - squares * precisions / 2

    def without_each(self, point: Array, cases: Array) -> Array:
        """β₍ᵢ₎ = β − (XᵀWX)⁻¹xᵢwᵢeᵢ / (1 − hᵢ), and the squares lose wᵢeᵢ² / (1 − hᵢ)."""
        columns = self.coordinates.basis.columns
        errors = self.residuals(slice(None)) - point[:-1] @ columns
        total = self.weights @ errors**2
        case_columns, weights, errors = (
            columns.take(cases, axis=1),
            self.weights[cases],
            errors[cases],
        )
        pulls = np.linalg.inv(self._sums[2]) @ case_columns
        spare = 1 - weights * np.einsum("kn,kn->n", case_columns, pulls)
        points = np.empty((len(cases), self.size))
        with np.errstate(all="ignore"):
            pulls *= weights * errors / spare
            np.subtract(point[:-1], pulls.T, out=points[:, :-1])
            squares = total - weights * errors**2 / spare
            points[:, -1] = 0.5 * np.log(squares / (self.weights.sum() - weights))
        points[~((spare > _CANCELLING) & (squares > _CANCELLING * total))] = np.nan
        return points
