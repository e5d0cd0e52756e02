"""How a sum over rows answers each perturbation."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from pminfluence._core.types import Array
from pminfluence._fitting.objective import Perturbable, Perturbation, Result, Use
from pminfluence._regression.rows import RowSum, Term


def _put(target: Array, rows: slice, piece: Array) -> None:
    target[:, rows] = piece


class PerturbedRows(RowSum, Perturbable):
    def _response_step(self, perturbation: Perturbation) -> float:
        if perturbation.scheme != "response" or not perturbation.in_sd:
            return 1.0
        counted = self.weights > 0
        return float(
            np.std(self.response.values if counted.all() else self.response.values[counted], ddof=1)
        )

    def _direction(
        self, points: Array, perturbation: Perturbation, step: float, rows: slice
    ) -> dict[int, Any]:
        """How ω moves a kernel's variables. Shrinking the error is shrinking every scale."""
        basis = self.coordinates.basis
        if perturbation.scheme == "response":
            return {0: -step / basis.unit}
        if perturbation.scheme == "covariate":
            motion = perturbation.motion
            coefficients = self.natural(points)[:, motion.columns]
            direct = 0.0 if motion.offset is None else motion.offset[rows]
            return {0: (coefficients @ motion.first_derivatives[rows].T + direct) / basis.unit}
        if self.form.shapes and self.form.shapes[0].in_response_units:
            return {1: -0.5, 2: -0.5 * self.coordinates.shape_arguments(points)[0]}
        return {1: -0.5}

    def delta(self, point: Array, perturbation: Perturbation, left: Array) -> Array:
        result = np.empty((len(left), self.n_cases))
        for _ in self.over_delta(point, perturbation, left, partial(_put, result)):
            pass
        return result

    def over_delta(
        self, point: Array, perturbation: Perturbation, left: Array, use: Use[Result]
    ) -> Iterator[Result]:
        step, basis = self._response_step(perturbation), self.coordinates.basis

        def part(term: Term) -> Result:
            _, rows, outputs = term
            scores = outputs[1 : 1 + self._n_variables, 0]
            if perturbation.scheme == "case_weight":
                return use(rows, self._spread(left, scores, rows))
            direction = self._direction(point[None], perturbation, step, rows)
            mixed: Any = sum(outputs[self._places[v], 0] * move for v, move in direction.items())
            if 2 in direction:
                mixed[2] -= 0.5 * scores[2]
            piece = self._spread(left, mixed, rows)
            if motion := perturbation.motion:
                tilt = left[:, : len(basis.columns)] @ basis.axes[motion.columns].T / basis.unit
                piece += tilt @ (motion.first_derivatives[rows].T * scores[0])
            return use(rows, piece)

        return self._each(part, self._terms_at(point))

    def omega_gradient(self, points: Array, perturbation: Perturbation) -> Array:
        result = np.empty((len(points), self.n_cases))
        step = self._response_step(perturbation)
        by_weight = perturbation.scheme == "case_weight"
        for chosen, rows, outputs in self._terms(points, None, 0 if by_weight else 1):
            direction = (
                {-1: 1.0}
                if by_weight
                else self._direction(points[chosen], perturbation, step, rows)
            )
            result[chosen, rows] = sum(outputs[1 + v] * move for v, move in direction.items())
        return result
