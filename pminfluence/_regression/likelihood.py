"""The likelihood of a regression with independent errors."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special, stats

from pminfluence._core.arrays import Array, blocks, weighted_gram
from pminfluence._core.errors import UnsupportedError
from pminfluence._core.notes import Note, warn
from pminfluence._data.censoring import Kind, Response
from pminfluence._fitting.objective import (
    ClosedFormDeletion,
    HasExpectedInformation,
    Irregular,
    LocationScale,
)
from pminfluence._regression.rows import (
    Block,
    LawParameters,
    Likelihood,
    Mean,
    Part,
    PerturbedRows,
    kernel,
    varying_shapes,
)
from pminfluence.distributions._tabulated import TabulatedLaw
from pminfluence.families._family import Form

_NEAR_SYMMETRY = 0.1
"""At slant 0 the skew-normal likelihood is always stationary, and traps a search."""
_FULL_LEVERAGE = 1 - 1e-10
"""It is 1 but for rounding: without the case, a coefficient has no estimate."""
_EXPECTATION_GRID = np.linspace(-4, 4, 1001)


def kernel_cost(form: Form, response: Response) -> float:
    counts = response.counts.items()
    return sum(count * kernel(form, Likelihood(kind), 2).cost for kind, count in counts)


class RegressionObjective(PerturbedRows, LocationScale, Irregular, HasExpectedInformation):
    def _block(self, rows: slice) -> Block:
        unit, sharpness = self.coordinates.basis.unit, self.coordinates.basis.sharpness
        parts: list[Part] = []
        for kind in self.response.counts:
            index = np.flatnonzero(self.response.kinds[rows] == kind)
            if len(index):
                row_unit = unit if sharpness is None else unit / sharpness[rows][index]
                width = (
                    self.response.widths[rows][index] / row_unit if kind == Kind.INTERVAL else 0.0
                )
                whole = len(index) == rows.stop - rows.start
                parts.append(
                    (Likelihood(kind), None if whole else index, (width, np.log(row_unit)))
                )
        return Block(rows, self.residuals(rows), parts)

    @property
    def cost(self) -> float:
        return kernel_cost(self.form, self.response) + self.n_cases * (20 + self.size**2 / 8)

    @property
    def may_be_held(self) -> Array:
        return np.arange(self.size) >= self.coordinates.scales.stop

    def escapes(self, points: Array) -> tuple[Array, list[Array]]:
        slant = self.coordinates.slant
        if slant is None:
            return super().escapes(points)
        stuck = np.abs(points[:, slant]) < _NEAR_SYMMETRY
        return stuck, [self.coordinates.slanted(points[stuck], alpha) for alpha in (1.5, -1.5)]

    def with_response(self, response: Response) -> Self:
        return self._with(response=response)

    def tabulated(self) -> Self:
        """For its terms at very many points."""
        law = TabulatedLaw(self.form.law, varying_shapes(self.form))
        return self._with(form=replace(self.form, law=law))

    def take(self, rows: Array) -> Self:
        return self._with(
            coordinates=replace(self.coordinates, basis=self.coordinates.basis.take(rows)),
            response=self.response.take(rows),
            weights=self.weights[rows],
            groups=None if self.groups is None else self.groups[rows],
        )

    def locations(self, point: Array) -> Array:
        basis = self.coordinates.basis
        return basis.anchor + basis.unit * (point[: len(basis.columns)] @ basis.columns)

    def _per_scale(self, point: Array, row: Any, order: int = 0) -> Array:
        """A function of the scale and shapes alone (outputs × scales)."""
        shapes = self.coordinates.shape_arguments(point[None])
        log_scales = point[None, self.coordinates.scales]
        outputs = kernel(self.form, row, order)(0.0, log_scales, *shapes)
        return np.concatenate(np.broadcast_arrays(log_scales, *outputs)[1:])

    def _by_case(self, per_scale: Array) -> Array:
        return per_scale[..., 0, None] if self.groups is None else per_scale[..., self.groups]

    def law_parameters(self, point: Array) -> list[Array]:
        """The law's scale, in the response's units, and its shapes: for all cases, or for each."""
        scale, *shapes = self._by_case(self._per_scale(point, LawParameters()))
        basis = self.coordinates.basis
        return [basis.sharpened(scale * basis.unit, -1), *shapes]

    def standardized(self, point: Array) -> Array:
        """z, with a censored case at its limit and an interval at its middle."""
        middle = self.response.values + self.response.widths / 2
        return (middle - self.locations(point)) / self.law_parameters(point)[0]

    def tail_index(self, point: Array) -> float:
        return self.form.law.tail_index(*self.coordinates.shape_values(point))

    def _require_mean(self, point: Array) -> None:
        if (index := self.tail_index(point)) > 1:
            return
        if any(shape.is_slant for shape in self.form.shapes):
            raise UnsupportedError(
                f"The errors have no mean, because their tail index (nu or q) is {index:.3g} ≤ 1. "
                "Predictions, leverage and response residuals need one: fix nu above 1, or use "
                "curvature and deletion, which don't."
            )
        warn(
            Note(
                f"The errors have no mean, because their tail index (nu or q) is {index:.3g} ≤ 1. "
                "Their centre of symmetry stands in for it."
            )
        )

    def error_means(self, point: Array) -> tuple[Array, Array]:
        """For each scale, the errors' mean and its gradient (scales × coordinates)."""
        self._require_mean(point)
        outputs = self._per_scale(point, Mean(), 1) * self.coordinates.basis.unit
        scales = self.coordinates.scales
        gradient = np.zeros((outputs.shape[1], self.size))
        gradient[:, scales] = np.diag(outputs[2])
        gradient[:, scales.stop :] = outputs[3 : 3 + self.size - scales.stop].T
        return outputs[0], gradient

    def means(self, point: Array) -> Array:
        errors = self._by_case(self.error_means(point)[0])
        return self.locations(point) + self.coordinates.basis.sharpened(errors, -1)

    def mean_gradient(self, point: Array, left: Array, component: int | None = None) -> Array:
        basis = self.coordinates.basis
        result = (basis.unit * left[:, : len(basis.columns)]) @ basis.columns
        result += basis.sharpened(self._by_case(left @ self.error_means(point)[1].T), -1)
        return result

    def _draw_errors(self, rng: np.random.Generator, shapes: list[Array]) -> Array:
        return self.form.law.draw(rng, self.n_cases, *shapes)

    def draw_response(self, point: Array, rng: np.random.Generator) -> Response:
        scale, *shapes = self.law_parameters(point)
        latent = self.locations(point) + scale * self._draw_errors(rng, shapes)
        return self.response.censor(latent, rng)

    def simulate(self, point: Array, rng: np.random.Generator) -> Self:
        return self.with_response(self.draw_response(point, rng))

    def log_tails(self, point: Array, ends: Any = 0.0) -> tuple[Array, Array]:
        """log F and log(1 − F) at each response, raised by `ends`."""
        below, above = (
            self.each_row(point, Likelihood(kind), 0, 0.0, 0.0, ends=ends)[0]
            for kind in (Kind.LEFT, Kind.RIGHT)
        )
        return below, above

    def location_scores(self, point: Array) -> Array:
        """Each case's score for its location, over that score's standard deviation."""
        scores = np.concatenate([self._evaluate(point[None], b, 1)[1, 0] for b in self.blocks])
        return scores / np.sqrt(self._location_information(point))

    def _location_information(self, point: Array) -> Array:
        return self.coordinates.basis.sharpened(self._by_case(self._score_moments(point)[0, 0]), 2)

    def _at_errors(self, point: Array, kind: Kind, order: int, z: Array) -> tuple[Array, Any]:
        """Each group's scale (scales × 1), and a kernel's outputs at those standardised errors."""
        scale = self._per_scale(point, LawParameters())[0][:, None]
        log_scales = point[self.coordinates.scales, None]
        shapes = self.coordinates.shape_arguments(point[None])
        program = kernel(self.form, Likelihood(kind), order)
        return scale, program(-scale * z, log_scales, *shapes, 0.0, 0.0)

    def error_densities(self, point: Array) -> tuple[Array, Array, Array]:
        """A grid of z, each scale's density on it up to a factor (scales × grid), its spacing."""
        arcs = np.sinh(np.linspace(-4.5, 4.5, 4001)) * 0.8
        z = np.sinh(arcs)
        scale, (logs, *_) = self._at_errors(point, Kind.NONE, 2, z)
        return z, np.nan_to_num(np.exp(logs) * scale), np.gradient(z)

    def scales(self, point: Array) -> Array:
        """The law's scale for each group, in the response's units."""
        return self._per_scale(point, LawParameters())[0] * self.coordinates.basis.unit

    def error_tails(self, point: Array, side: Kind, z: Array) -> Array:
        """The chance of a standardised error on that side of each z (scales × z)."""
        _, (logs,) = self._at_errors(point, side, 0, z)
        return np.nan_to_num(np.exp(logs))

    def _score_moments(self, point: Array) -> Array:
        """E[ssᵀ] in a kernel's variables, for each scale, by a double-exponential rule."""
        grid = _EXPECTATION_GRID
        half = np.exp(np.pi / 2 * np.sinh(grid))
        spacing = np.tile(half * np.pi / 2 * np.cosh(grid) * (grid[1] - grid[0]), 2)
        scale, (density, *scores) = self._at_errors(point, Kind.NONE, 1, np.append(half, -half))
        root = np.nan_to_num(np.sqrt(np.exp(density) * scale * spacing))
        weighted = np.where(root > 0, np.broadcast_arrays(root, *scores)[1:], 0.0) * root
        return np.einsum("agz,bgz->abg", weighted, weighted)

    def expected_information(self, point: Array) -> Array | None:
        if self.response.is_censored:
            return None
        moments = self._score_moments(point)
        outputs = np.zeros((self._places.max() + 1, self.coordinates.n_scales))
        outputs[self._places] = -moments
        per_case = np.broadcast_to(self._by_case(outputs), (len(outputs), self.n_cases))
        if (sharpness := self.coordinates.basis.sharpness) is not None:
            self._sharpen(per_case := per_case.copy(), sharpness, 2)
        terms = (
            (slice(1), rows, per_case[:, None, rows] * self.weights[rows])
            for rows in blocks(self.n_cases)
        )
        information = self._sum(terms, 1).information[0]
        return information + (
            self.prior.derivatives(point[None]).information[0] if self.prior else 0
        )

    def hat_values(self, point: Array | None = None) -> Array:
        """Of the weighted, restricted design; with each case over its own scale, given a point."""
        columns = self.coordinates.basis.columns
        weights = self.coordinates.basis.sharpened(self.weights, 2)
        if point is not None and self.groups is not None:
            weights = weights * self._score_moments(point)[0, 0][self.groups]
        root = np.linalg.inv(np.linalg.cholesky(self._hat_gram(weights)))
        parts = (root @ columns[:, rows] for rows in blocks(self.n_cases))
        return weights * np.concatenate([np.einsum("kn,kn->n", part, part) for part in parts])

    def _hat_gram(self, weights: Array) -> Array:
        return weighted_gram(self.coordinates.basis.columns, weights)

    def indispensable(self, point: Array, clusters: Array | None = None) -> Array:
        if self.prior:
            return super().indispensable(point, clusters)
        hats = self.hat_values()
        if clusters is None:
            return hats > _FULL_LEVERAGE
        columns = self.coordinates.basis.columns
        weights = self.coordinates.basis.sharpened(self.weights, 2)
        root = np.linalg.inv(np.linalg.cholesky(weighted_gram(columns, weights)))
        marked = np.bincount(clusters, hats) > _FULL_LEVERAGE
        for cluster in np.flatnonzero(marked):
            cluster_share = root @ weighted_gram(columns, weights * (clusters == cluster)) @ root.T
            marked[cluster] = np.linalg.eigvalsh(cluster_share)[-1] > _FULL_LEVERAGE
        return marked

    def squared_deviates(self, point: Array, inflation: Any = 1.0) -> Array:
        """Each case's smaller tail, as a squared normal deviate, with its residual inflated."""
        kinds, start = self.response.kinds, self.response.values - self.locations(point)
        below, _ = self.log_tails(point, (start + self.response.widths) * inflation - start)
        _, above = self.log_tails(point, start * inflation - start)
        tail = np.minimum(
            np.where(kinds == Kind.RIGHT, 0, below), np.where(kinds == Kind.LEFT, 0, above)
        )
        return np.minimum(special.ndtri_exp(np.minimum(tail, np.log(0.5))) ** 2, 1e100)

    def location_variances(self, point: Array, covariance: Array) -> Array:
        """Each fitted location's variance over an error's. In least squares, the hat values."""
        basis = self.coordinates.basis
        n_axes = len(basis.columns)
        scale = self.law_parameters(point)[0]
        parts = (basis.columns[:, rows] for rows in blocks(self.n_cases))
        block = covariance[:n_axes, :n_axes]
        variance = np.concatenate([np.einsum("kn,kn->n", block @ part, part) for part in parts])
        # The errors' variance is the squared scale or, for a wider law, the inverse information.
        information = self._location_information(point)
        return variance * np.minimum((basis.unit / scale) ** 2, information)

    def surprise(self, point: Array, covariance: Array, fitted: Array) -> Array:
        """Each case's two-sided tail probability, as a prediction from the other fitted cases."""
        share = self.location_variances(point, covariance)
        # A fitted case's residual is first blown up to what it would be if it were left out.
        inflation = np.where(
            fitted, 1 / np.sqrt(1 - np.minimum(share, 0.9)), 1 / np.sqrt(1 + share)
        )
        # The scale is estimated too, which turns a normal deviate into Student's.
        count = int(np.count_nonzero(fitted))
        spare = max(count - self.size + self.coordinates.n_scales, 2)
        square = self.squared_deviates(point, inflation) / count
        left_out = np.where(fitted, (spare - 1) / np.maximum(1 - square, 1e-12), spare)
        return 2 * stats.t.sf(
            np.sqrt(square * left_out), (spare - fitted) / self.coordinates.n_scales
        )


# Normal, uncensored errors with one scale, where deletion has a closed form.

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
