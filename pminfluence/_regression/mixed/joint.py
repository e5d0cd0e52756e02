"""A regression with group effects, as the integrator asks for it."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse

from pminfluence._core.arrays import Array, group_sums, membership
from pminfluence._data.censoring import Response
from pminfluence._data.design import Motion
from pminfluence._fitting.objective import Perturbation
from pminfluence._latent.blocks import Blocks
from pminfluence._latent.modes import PredictorJoint, along, weighted
from pminfluence._regression.likelihood import kernel_cost
from pminfluence._regression.mixed.covariances import Covariances
from pminfluence._regression.mixed.rows import WORTH, ShiftedRows


@dataclass(frozen=True, eq=False)
class MixedMotion:
    """How a covariate moves the design, and the whitened columns of the effects (m × n)."""

    fixed: Motion | None
    varying: Array


class MixedJoint(PredictorJoint):
    _residuals: Array | None = None
    """Of each simulation, where several stand side by side."""

    def __init__(
        self,
        names: Sequence[str],
        rows: ShiftedRows,
        covariances: Covariances,
        columns: Array,
        codes: Array,
        groupings: Array,
    ) -> None:
        """For each of a row's m effects: its whitened column, and the rows' groups."""
        self.names, self.rows, self.covariances = names, rows, covariances
        self.columns, self.groupings = columns, groupings
        self._all_rows, self._positions = rows, np.arange(rows.n_cases)
        counts = codes.max(axis=1) + 1
        self._place(codes + (np.cumsum(counts) - counts)[:, None], counts.sum())
        self.start = np.zeros(rows.size + len(covariances.entries[0]))
        self.is_linear = np.arange(len(self.start)) < rows.coordinates.n_axes
        self.cost = 4 + min(kernel_cost(rows.form, rows.response) / rows.n_cases, WORTH) / 4

    def _on(self, rows: ShiftedRows) -> Self:
        other = copy.copy(self)
        other.rows = rows
        return other

    def _with_rows(self, rows: Array) -> Self:
        other = self._on(self.rows.take(rows))
        other.__dict__.pop("_summing", None)
        other.__dict__.update(columns=self.columns[:, rows], _positions=self._positions[rows])
        return other

    def draw(self, point: Array, effects: Array, rng: np.random.Generator) -> Response:
        return self.rows.draw_shifted(
            point, self.shifts(point[None], effects[None, None])[0, 0], rng
        )

    def recording(self, response: Response) -> Self:
        other = self._on(self.rows.with_response(response))
        other.__dict__["_all_rows"] = other.rows
        return other

    def simulate(self, point: Array, rng: np.random.Generator) -> Self:
        return self.recording(self.draw(point, rng.standard_normal(len(self.effects_start)), rng))

    @property
    def takes_many_responses(self) -> bool:
        return not self.rows.may_be_censored

    def side_by_side(self, simulated: Sequence[Self]) -> Self:
        other = copy.copy(self)
        other.__dict__["_residuals"] = np.array(
            [sample.rows.residuals(slice(None)) for sample in simulated]
        )
        return other

    def _at(self, points: Array, shifts: Array, order: int) -> Array:
        if self._residuals is None:
            return self.rows.at(points, shifts, order)
        return self.rows.at(points, shifts, order, self._residuals[points[:, -1].astype(int)])

    def loadings(self, points: Array) -> Array:
        return self.covariances.factors(points).mT @ self.columns

    def shifted_terms(self, points: Array, shifts: Array, order: int) -> Array:
        outputs = self._at(points, shifts, order)
        return (
            outputs[[0, 1, self.rows.second_derivative_places[0]]]
            if order == 2
            else outputs[: order + 1]
        )

    def gradients(
        self, points: Array, effects: Array, weights: Array
    ) -> tuple[Array, Array, Array]:
        loadings, row_effects, n = self.loadings(points), self.of_rows(effects), self.n_rows
        outputs = self._at(points, along(loadings, row_effects), 1)
        slopes = weighted(outputs[1:], weights[..., :n])
        turns = (slopes[0][:, :, None] * row_effects) @ self.columns.T
        by_point = np.concatenate([self.rows.chained(slopes), turns.mT[..., *self._entries]], -1)
        by_effects = self.to_effects(slopes[0][:, :, None] * loadings[:, None])
        return self.with_law(outputs[0], effects), by_point, by_effects - weights[..., n:] * effects

    @property
    def _entries(self) -> tuple[Array, ...]:
        return self.covariances.entries

    @cached_property
    def _summing(self) -> dict[str, Any]:
        return {}

    def _block_scores(self, slopes: Array, effects: Array, blocks: Blocks) -> Array:
        if not self._summing:
            of_row, rows = blocks.of_term[: self.n_rows], self.rows
            members = membership(of_row, blocks.count)
            design = [members * column for column in rows.coordinates.basis.columns]
            by_effect = [
                membership(self.places[b], len(blocks.of_effect)) * self.columns[a]
                for a, b in zip(*self._entries)
            ]
            scales = of_row + (0 if rows.groups is None else blocks.count * rows.groups)
            self._summing.update(
                located=scipy.sparse.vstack([*design, *by_effect], "csr"),
                scales=membership(scales, blocks.count * rows.coordinates.n_scales),
                rows=members,
                effects=membership(blocks.of_effect, blocks.count),
            )
        sums, stack, count = self._summing, slopes.shape[1:-1], blocks.count
        located, size = (
            group_sums(sums["located"], slopes[0]),
            self.rows.coordinates.n_axes * count,
        )
        turns = located[..., size:].reshape(*stack, -1, effects.shape[-1]) * effects[:, :, None]
        shapes = slopes[2 : 2 + self.rows.size - self.rows.coordinates.scales.stop]
        parts = [located[..., :size], group_sums(sums["scales"], slopes[1])]
        parts += [
            *(group_sums(sums["rows"], shape) for shape in shapes),
            group_sums(sums["effects"], turns),
        ]
        parts = [
            part.reshape(*stack, part.size // int(np.prod(stack)) // count, count) for part in parts
        ]
        return np.moveaxis(np.concatenate(parts, axis=2), 2, 0)

    def conditional_derivatives(
        self, points: Array, effects: Array, weights: Array, masses: Array, blocks: Blocks
    ) -> tuple[Array, Array]:
        rows, row_effects, (a, b) = self.rows, self.of_rows(effects), self._entries
        outputs = self._at(points, along(self.loadings(points), row_effects), 2)
        if (weights != 1).any():
            outputs = weighted(outputs, weights[:, None])
        scores = self._block_scores(outputs[1 : rows.second_derivative_places[0]], effects, blocks)

        pulled, second_derivatives = (
            row_effects * masses[:, :, None],
            outputs[rows.second_derivative_places[0] :],
        )
        crossed = np.einsum(
            "vbqn,bqmn->vbmn", second_derivatives[: len(rows.second_derivative_places)], pulled
        )
        crossed = rows.chained(crossed[:, :, b] * self.columns[a])
        pairs = np.einsum(
            "bqmn,bqkn->bmkn", pulled * second_derivatives[0][:, :, None], row_effects
        )
        square = np.einsum(
            "bjln,jln->bjl", pairs[:, b][:, :, b], self.columns[a, None] * self.columns[a]
        )
        fixed = rows.information(np.einsum("obqn,bqn->obn", outputs, masses))
        return scores, np.block([[fixed, -crossed.mT], [-crossed, -square]])

    def row_scores(self, points: Array, effects: Array) -> Iterator[Array]:
        rows, row_effects = self.rows, self.of_rows(effects)
        _, location, scale, *shapes = self._at(points, along(self.loadings(points), row_effects), 1)
        yield from (location * column for column in rows.coordinates.basis.columns)
        for group in range(rows.coordinates.n_scales):
            yield scale if rows.groups is None else scale * (rows.groups == group)
        yield from shapes[: rows.size - rows.coordinates.scales.stop]
        yield from (
            location * self.columns[a] * row_effects[:, :, b] for a, b in zip(*self._entries)
        )

    def row_omega_gradient(
        self, perturbation: Perturbation, points: Array, effects: Array
    ) -> Array:
        motion, row_effects = perturbation.motion, self.of_rows(effects)
        outputs = self._at(points, along(self.loadings(points), row_effects), 1)
        if motion is None:
            direction = self._all_rows.direction(points, perturbation, self._positions)
        else:
            varying = self.covariances.factors(points).mT @ motion.varying[:, self._positions]
            direction = {0: along(varying, row_effects)}
            if motion.fixed:
                fixed = Perturbation("covariate", motion.fixed)
                direction[0] += self._all_rows.direction(points, fixed, self._positions)[0]
        return np.sum([outputs[1 + v] * move for v, move in direction.items()], axis=0)

    def row_means(self, points: Array, effects: Array) -> Array:
        fixed = np.array([self.rows.means(point[: self.rows.size]) for point in points])
        return fixed[:, None] + self.rows.coordinates.basis.unit * self.shifts(points, effects)

    def natural(self, points: Array) -> Array:
        covariances = self.covariances.natural(points[:, self.rows.size :])
        return np.hstack([self.rows.natural(points), covariances])

    def points(self, natural: Array) -> Array:
        covariances = self.covariances.points(natural[:, len(self.rows.names) :])
        return np.hstack([self.rows.points(natural), covariances])

    def jacobian(self, point: Array) -> Array:
        by_covariances = self.covariances.jacobian(point[self.rows.size :])
        fixed = self.rows.jacobian(point)
        jacobian = np.zeros((len(self.names), len(point)))
        jacobian[: len(fixed), : self.rows.size], jacobian[len(fixed) :, self.rows.size :] = (
            fixed,
            by_covariances,
        )
        return jacobian
