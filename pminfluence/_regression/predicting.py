"""The mean response of given rows: the true one, and the one that would be recorded."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from pminfluence._core.arrays import Array
from pminfluence._core.errors import InputError
from pminfluence._core.wording import quoted
from pminfluence._data import frames
from pminfluence._data.cases import case_labels
from pminfluence._data.censoring import SIGNS, Kind
from pminfluence._data.design import Arguments, design_at
from pminfluence._data.frames import TableRules
from pminfluence._data.response import limit_values, read_limit
from pminfluence._data.sample import Sample
from pminfluence._regression.likelihood import RegressionObjective

_GRID = np.linspace(0, 6, 6001)
"""Of t, where z = sinh(0.8 sinh t): fine near 0, and reaching 1e70."""


class Rows:
    """New rows, or the fitted ones if `data` is None. `call` holds the fit's own arguments."""

    def __init__(
        self,
        sample: Sample,
        objective: RegressionObjective,
        point: Array,
        call: Mapping[str, Any],
        data: Any,
    ) -> None:
        self.sample, self.objective, self.point = sample, objective, point
        self.given, self.is_new = call["columns"], data is not None
        frame = frames.as_frame(data) if self.is_new else pd.DataFrame(index=sample.labels)
        self.labels = case_labels(frame.index)
        self.arguments = Arguments(frame, call["scope"], TableRules())
        offset: Any
        if self.is_new:
            both = design_at(sample.design, frame)
            self.design, offset = both[:, :-1], both[:, -1]
        else:
            self.design, offset = sample.design.matrix, sample.design.offset
        coefficients = objective.natural(point[None])[0, : self.design.shape[1]]
        self.frame, self.locations = frame, self.design @ coefficients + offset

    def means(self) -> tuple[Array, Array]:
        """And their gradients (rows × coordinates)."""
        errors, gradients = self.objective.error_means(self.point)
        gradient = self.design @ self.objective.jacobian(self.point)[: self.design.shape[1]]
        if not (errors.any() or gradients.any()):
            return self.locations, gradient
        groups, narrowing = self._groups(), self._narrowing()
        means = self.locations + errors[groups] * narrowing
        return means, gradient + gradients[groups] * narrowing[:, None]

    def averages(self, points: Array, weights: Array) -> Array:
        """Of the means over the rows, at each of those points."""
        objective, width = self.objective, self.design.shape[1]
        shifts = (
            objective.natural(points)[:, :width] - objective.natural(self.point[None])[:, :width]
        )
        averages = weights @ self.locations + shifts @ (weights @ self.design)
        errors, gradients = objective.error_means(self.point)
        if not (errors.any() or gradients.any()):
            return averages
        shares = np.bincount(self._groups(), weights * self._narrowing(), len(errors))
        return averages + [objective.error_means(point)[0] @ shares for point in points]

    def recorded_means(self) -> Array:
        """E[clip(Y)] = c + ∫ P(Y > y) from c up to the right limit − ∫ P(Y < y) down to the left,
        where c is the location, clipped.
        """
        point, groups, (left, right) = self.point, self._groups(), self._limits()
        if self.objective.tail_index(point) <= 1 and np.isinf([left, right]).any():
            raise InputError(
                "The errors' tails are so heavy that the recorded response has no mean. Fix nu or "
                "q above 1, or give limits on both sides."
            )
        scale = self.objective.scales(point)[groups] * self._narrowing()
        centre = np.clip(self.locations, left, right)
        arcs = 0.8 * np.sinh(_GRID)
        z, spacing = np.sinh(arcs), 0.8 * np.cosh(arcs) * np.cosh(_GRID)
        means = centre.copy()
        for kind, limit in ((Kind.LEFT, left), (Kind.RIGHT, right)):
            distances = np.maximum(kind * (np.array([centre, limit]) - self.locations) / scale, 0)
            ends = np.minimum(np.arcsinh(np.arcsinh(distances) / 0.8), _GRID[-1])
            for group, tail in enumerate(self.objective.error_tails(point, kind, kind * z)):
                area, in_group = (
                    CubicSpline(_GRID, tail * spacing).antiderivative(),
                    groups == group,
                )
                means[in_group] += (
                    kind * scale[in_group] * (area(ends[1, in_group]) - area(ends[0, in_group]))
                )
        return means

    def _read(self, argument: str) -> Any:
        if np.ndim(self.given[argument]):
            raise InputError(
                f"This prediction needs {argument}= for the new rows, so the fit must have been "
                f"given it as a column's name. Refit with {argument}='that column'."
            )
        if argument in SIGNS:
            return read_limit(self.arguments, argument, self.given[argument])
        return self.arguments.read(argument, self.given[argument])

    def _limits(self) -> list[Array]:
        if not self.is_new:
            return list(self.sample.response.limits or ())
        return [
            limit_values(
                sign * np.inf if self.given.get(side) is None else self._read(side),
                side,
                len(self.labels),
            )
            for side, sign in SIGNS.items()
        ]

    def _narrowing(self) -> Array:
        precision = self.sample.precision
        if precision is None:
            return np.ones(len(self.labels))
        if self.is_new:
            precision = frames.numbers(self._read("precision"), "precision=")
        return np.where(precision > 0, precision, np.nan) ** -0.5

    def _groups(self) -> Array:
        if self.sample.groups is None:
            return np.zeros(len(self.labels), dtype=int)
        if not self.is_new:
            return self.sample.groups
        values, levels = self._read("scale_by"), self.sample.levels
        groups = pd.Index(levels).get_indexer(values)
        if (groups < 0).any():
            raise InputError(
                f"The fit has no scale for {quoted(values[groups < 0].unique())} in "
                f"{quoted([values.name])}. Its levels are {quoted(levels)}."
            )
        return groups
