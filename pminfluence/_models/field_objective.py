"""The objective of a model whose cases are jointly distributed. A deleted case leaves a gap."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from scipy import stats

from pminfluence._core.arrays import Array
from pminfluence._core.errors import A_RULE_OF_THUMB, InputError, UnsupportedError
from pminfluence._data.censoring import Kind, Response
from pminfluence._fitting.objective import (
    Derivatives,
    Estimate,
    LocationScale,
    Objective,
    Perturbation,
)
from pminfluence._latent.differences import Differenced
from pminfluence._models.field import Field
from pminfluence._models.graph import ModelGraph
from pminfluence._models.objective import ModelObjective

_LONGER = 4
"""Second differences take so many times the usual step."""


class FieldObjective(Differenced, ModelObjective, LocationScale):
    """The model's own objective, less the term of the gaps."""

    def __init__(self, graph: ModelGraph, places: Array) -> None:
        """`places` are those of the cases among the draw's values."""
        ModelObjective.__init__(self, graph)
        assert graph.probe
        self._probe, self._places, self._kept = graph.probe, places, {}
        self.rows, self.weights = np.arange(len(places)), np.ones(len(places))
        self.axes = np.diag(1e-5 * (1 + np.abs(graph.start)))
        self._known: dict[str, int] = {}

    @property
    def kind(self) -> str:
        return "normal" if self._probe.is_normal else "Student-t"

    @property
    def cost(self) -> float:
        size, band = self.y.size, self._probe.band
        matrices = size**2 * (self.graph.n_operations / 10 + size / 20) if band is None else 0.0
        return super().cost + (1 + self.size) * matrices

    @property
    def n_side_by_side(self) -> int:
        """The graph's own ways to share calls and to skip Hessians know nothing of the gaps."""
        return 1

    @property
    def has_cheap_gradients(self) -> bool:
        return False

    def all_weights(self, weights: Array | None = None) -> Array:
        return np.ones(self.graph.case_shape)

    def by_case(self, like_response: Array) -> Array:
        return like_response.ravel()[self._places[self.rows]]

    def gaps(self, weights: Array | None = None) -> Array:
        is_counted = (self.weights if weights is None else weights) > 0
        return np.delete(np.arange(self.y.size), self._places[self.rows[is_counted]])

    def gap_terms(self, points: Array, weights: Array | None = None) -> Array:
        if not len(gaps := self.gaps(weights)):
            return np.zeros(len(points))
        with np.errstate(all="ignore"):
            return self._probe.terms_of(gaps, points, self.y.ravel())

    def logliks(self, points: Array) -> Array:
        return self._probe.logliks(points, self.y.ravel()) - self.gap_terms(points)

    def _whole(self) -> ModelObjective:
        whole = ModelObjective(self.graph)
        whole.y = self.y
        return whole

    def values(self, points: Array, weights: Array | None = None) -> Array:
        if weights is None:
            return self._whole().values(points) - self.gap_terms(points)
        gaps = [
            self.gap_terms(point[None], row_weights)[0]
            for point, row_weights in zip(points, weights)
        ]
        return self._whole().values(points) - gaps

    def value_and_gradient(self, point: Array, weights: Array | None = None) -> tuple[float, Array]:
        value, gradient = self._whole().value_and_gradient(point)
        terms = self.gap_terms(np.vstack([point, self._ends(point)]), weights)
        return value - terms[0], gradient - self._gradients_from_axes(terms[1:, None])[:, 0]

    def derivatives(self, points: Array, weights: Array | None = None) -> Derivatives:
        total, (a, b) = self._whole().derivatives(points), np.triu_indices(self.size, 1)
        for i, (point, information) in enumerate(zip(points, total.information)):
            row_weights = None if weights is None else weights[i]
            if not (len(self.gaps(row_weights)) and np.isfinite(information).all()):
                continue
            try:
                axes = _LONGER * self.axes_for(information, np.zeros(self.size, bool))
            except np.linalg.LinAlgError:
                axes = _LONGER * self.axes_for(information)
            moves = np.vstack([axes, axes[a] + axes[b]])
            terms = self.gap_terms(np.vstack([point, point + moves, point - moves]), row_weights)
            up, down = np.split(terms[1:] - terms[0], 2)
            second_derivatives, inverse = np.diag((up + down)[: self.size]), np.linalg.inv(axes)
            second_derivatives[a, b] = second_derivatives[b, a] = (
                (up + down)[self.size :] - second_derivatives[a, a] - second_derivatives[b, b]
            ) / 2
            total.value[i] -= terms[0]
            total.gradient[i] -= inverse @ (up - down)[: self.size] / 2
            total.information[i] += inverse @ second_derivatives @ inverse.T
        return total

    def _fields(self, points: Array) -> Iterator[Field]:
        gaps = self.gaps()
        return (field.without(gaps) for field in self._probe.fields(points, self.y.ravel()))

    def _by_case(self, read: Callable[[Field], Array], points: Array, blank: Any = 0.0) -> Array:
        result = np.zeros((len(points), self.n_cases)) + blank
        with np.errstate(all="ignore"):
            for row, field in zip(result, self._fields(points)):
                row[self.weights > 0] = read(field)
        return result

    def case_logliks(self, points: Array) -> Array:
        if self._clusters is None:
            return self._by_case(Field.row_terms, points)
        codes, count = self._clusters[self.weights > 0], self._clusters.max() + 1
        with np.errstate(all="ignore"):
            return np.array([field.unit_terms(codes, count) for field in self._fields(points)])

    def omega_gradient(self, points: Array, perturbation: Perturbation) -> Array:
        if perturbation.scheme == "case_weight":
            return self.case_logliks(points)
        if perturbation.scheme == "response":
            spread = np.std(self.by_case(self.y), ddof=1) if perturbation.in_sd else 1.0
            return spread * self._by_case(lambda field: field.gradient, points)
        if perturbation.scheme == "scale":
            raise InputError(
                "The scale scheme widens one case's own error, and jointly distributed cases have "
                "none. Use case weights, or the response scheme."
            )
        if len(self.gaps()):
            raise InputError(
                "The covariate scheme can't be used on a series or a process with gaps. Use case "
                "weights, or the response scheme."
            )
        return ModelObjective.omega_gradient(self, points, perturbation)

    def means_at(self, points: Array) -> Array:
        """Given the other cases."""
        return self.by_case(self.y) - self._by_case(lambda field: field.row_laws()[0], points)

    def independent_scores(self, point: Array, left: Array) -> Array:
        raise InputError(
            "The cases are not independent but jointly distributed, so the outer product of their "
            "scores estimates nothing. Use cov('observed')."
        )

    # The graph's own ways to these know nothing of the gaps.
    case_information = Objective.case_information
    indispensable = Objective.indispensable

    def _n_given(self, point: Array) -> int:
        """How many first values have a law that no parameter enters, as an autoregression's have.
        It is usually far wider than the series, so simulations start from the observed ones.
        """
        if "given" not in self._known:
            band, y = self._probe.band or 0, self.y.ravel()
            points = point + np.outer([0, 100], self.axes.sum(axis=0))
            rest = self._probe.terms_of(np.arange(band, len(y)), points, y)
            change = np.ptp(self._probe.logliks(points, y) - rest)
            self._known["given"] = band if change < 1e-11 * abs(rest[0]) + 1e-9 else 0
        return self._known["given"]

    def simulate(self, point: Array, rng: np.random.Generator) -> Self:
        (field,) = self._probe.fields(point[None], self.y.ravel())
        try:
            moves = field.draw(self._n_given(point), rng)
        except np.linalg.LinAlgError:
            raise UnsupportedError(
                "The responses' distribution is improper, so no new ones can be drawn. Give the "
                f"first values a proper distribution, or use {A_RULE_OF_THUMB}."
            ) from None
        return self.changed(y=(self.y + moves.reshape(self.y.shape)).astype(self.y.dtype))

    def shifted(self, row: int, shift: float) -> Self:
        y = self.y.copy()
        y.flat[self._places[self.rows[row]]] += shift
        return self.changed(y=y)

    @property
    def response(self) -> Response:  # type: ignore[override]
        kinds = np.full(self.n_cases, Kind.NONE, np.int8)
        return Response(self.by_case(self.y), kinds, np.zeros(self.n_cases), None)

    def _laws(self, point: Array) -> tuple[Array, Array, Any]:
        (field,) = self._fields(point[None])
        residuals, scales = np.zeros(self.n_cases), np.ones(self.n_cases)
        residuals[self.weights > 0], scales[self.weights > 0], freedom = field.row_laws()
        return residuals, scales, stats.t(freedom) if np.isfinite(freedom) else stats.norm

    def standardized(self, point: Array) -> Array:
        residuals, scales, _ = self._laws(point)
        return residuals / scales

    def location_scores(self, point: Array) -> Array:
        return self.standardized(point)

    def log_tails(self, point: Array, ends: Any = 0.0) -> tuple[Array, Array]:
        residuals, scales, law = self._laws(point)
        return law.logcdf((residuals + ends) / scales), law.logsf((residuals + ends) / scales)

    def recorded_tails(self, points: Array) -> Array | None:
        return LocationScale.recorded_tails(self, points)

    def hat_values(self, point: Array | None = None) -> Array:
        """The variance that the coefficients give each mean, over the residual's."""
        assert point is not None
        moves = self.mean_gradient(point, Estimate.at(self, point, ~self.is_linear).root)
        return np.minimum(np.sum(moves**2, axis=0) / self._laws(point)[1] ** 2, 0.99)
