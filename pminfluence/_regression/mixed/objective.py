"""A mixed regression's integrated likelihood, with residuals given the other rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pminfluence._core.arrays import Array
from pminfluence._core.errors import InputError
from pminfluence._core.wording import printable, quoted
from pminfluence._data import frames
from pminfluence._data.censoring import Kind, Response
from pminfluence._data.design import design_at
from pminfluence._data.sample import GroupTerm
from pminfluence._fitting.objective import (
    Derivatives,
    Estimate,
    LocationScale,
    Perturbation,
    linear_moves,
)
from pminfluence._latent.integrals import Cavity, Integral, cavity_of, log_sum
from pminfluence._latent.objective import IntegratedObjective
from pminfluence._regression.likelihood import kernel_cost
from pminfluence._regression.mixed.covariances import MixedPrior
from pminfluence._regression.mixed.joint import MixedJoint
from pminfluence._regression.mixed.rows import ShiftedRows
from pminfluence.distributions._symmetric import NormalLaw

_CALL_ROWS = 500
"""A call of a kernel takes as long as so many more rows."""
_RESPONSE = Perturbation("response", in_sd=False)


class MixedObjective(IntegratedObjective, LocationScale):
    joint: MixedJoint

    def __init__(self, joint: MixedJoint, prior: MixedPrior | None = None) -> None:
        rows = joint.rows
        is_exact = isinstance(rows.form.law, NormalLaw) and not rows.may_be_censored
        super().__init__(joint, joint.blocks(), is_exact)
        self.weights, self.prior = rows.weights, prior
        self.for_simulations: dict[str, Any] = {}
        """Fewer nodes, which are enough for the law of a statistic."""
        self.lower[: rows.size], self.upper[: rows.size] = rows.lower, rows.upper
        self.max_step = np.append(rows.max_step, np.ones(self.size - rows.size))

    @property
    def rows(self) -> ShiftedRows:
        return self.joint.rows

    @property
    def response(self) -> Response:  # type: ignore[override]
        return self.rows.response

    @property
    def may_be_held(self) -> Array:
        return np.pad(self.rows.may_be_held, (0, self.size - self.rows.size))

    @property
    def cost(self) -> float:
        one_pass = kernel_cost(self.rows.form, self.response) * (1 + _CALL_ROWS / self.n_cases)
        searching = 0.0 if self.is_exact else 12 * one_pass
        return super().cost + searching * (1 if self.by_moments else 2 * self.size + 1)

    def simulate(self, point: Array, rng: np.random.Generator) -> Self:
        effects = rng.standard_normal(len(self.effects_start))
        joint = self.joint.recording(self.joint.draw(point, effects, rng))
        fewer_nodes = {} if self._is_rough else self.for_simulations
        return self.changed(joint=joint, effects_start=effects, **fewer_nodes)

    def escapes(self, points: Array) -> tuple[Array, list[Array]]:
        return self.rows.escapes(points)

    def values(self, points: Array, weights: Array | None = None) -> Array:
        values = super().values(points, weights)
        return (
            values + self.prior.derivatives(points).value if self.prior and len(points) else values
        )

    def gradient(self, point: Array) -> Array:
        gradient = super().gradient(point)
        return (
            gradient + self.prior.derivatives(point[None]).gradient[0] if self.prior else gradient
        )

    def first_order(
        self, points: Array, weights: Array | None = None, simulated: Sequence[Self] = ()
    ) -> tuple[Array, Array]:
        values, gradients = super().first_order(points, weights, simulated)
        if not self.prior:
            return values, gradients
        prior = self.prior.derivatives(points)
        return values + prior.value, gradients + prior.gradient

    def _with_prior(self, total: Derivatives, points: Array) -> Derivatives:
        if not self.prior:
            return total
        return Derivatives(*map(np.add, total, self.prior.derivatives(points)))

    def derivatives(self, points: Array, weights: Array | None = None) -> Derivatives:
        return self._with_prior(super().derivatives(points, weights), points)

    def side_by_side(self, simulated: Sequence[Self], points: Array) -> Derivatives:
        return self._with_prior(super().side_by_side(simulated, points), points)

    def tangent(self, point: Array, others: Array) -> Array:
        size, covariances = self.rows.size, self.joint.covariances
        moves = covariances.natural(others[:, size:]) - covariances.natural(point[None, size:])
        covariance_moves = linear_moves(covariances.jacobian(point[size:]), moves)
        return np.hstack([self.rows.tangent(point[:size], others[:, :size]), covariance_moves])

    def indispensable(self, point: Array, clusters: Array | None = None) -> Array:
        return self.rows.indispensable(point[: self.rows.size], clusters)

    def _given_others(self, point: Array, read: Callable[[Any, Cavity], list[Array]]) -> Array:
        def each(integral: Integral) -> Array:
            return np.stack(read(integral.piece, cavity_of(integral)), axis=1)

        return self.each(each, point[None], over="rows")[0]

    def _shift_moments(self, point: Array) -> Array:
        return self._given_others(point, lambda _, cavity: [cavity.means, cavity.variances])

    def log_tails(self, point: Array, ends: Any = 0.0) -> tuple[Array, Array]:
        raised = np.broadcast_to(ends, self.n_cases)

        def read(piece: Any, cavity: Cavity) -> list[Array]:
            tails = (
                piece.joint.rows.log_tail(point[None], cavity.shifts, side, raised[piece.rows])
                for side in (Kind.LEFT, Kind.RIGHT)
            )
            return [log_sum(cavity.log_masses + np.nan_to_num(tail, nan=-np.inf)) for tail in tails]

        below, above = self._given_others(point, read)
        smaller = np.minimum(np.minimum(below, above), np.log(0.5))
        larger, is_below = np.log1p(-np.exp(smaller)), below < above
        return np.where(is_below, smaller, larger), np.where(is_below, larger, smaller)

    def recorded_tails(self, points: Array) -> Array | None:
        return LocationScale.recorded_tails(self, points)

    def standardized(self, point: Array) -> Array:
        rows, (means, variances) = self.rows, self._shift_moments(point)
        scale = rows.law_parameters(point)[0] / rows.coordinates.basis.unit
        return (rows.standardized(point) * scale - means) / np.sqrt(scale**2 + variances)

    def _score_spreads(self, point: Array) -> Array:
        """Of the scores in the responses, given the other rows. It is exact for normal errors."""
        variances = 1 / self.rows.location_information(point) + self._shift_moments(point)[1]
        return variances**-0.5 / self.rows.coordinates.basis.unit

    def location_scores(self, point: Array) -> Array:
        scores = self.row_means(
            lambda integrals: lambda *at: integrals.row_omega_gradient(_RESPONSE, *at), point[None]
        )
        return -scores[0] / self._score_spreads(point)

    def hat_values(self, point: Array | None = None) -> Array:
        """The share of each score's variance that estimating the coefficients takes away."""
        assert point is not None
        root = Estimate.at(self, point, ~self.is_linear).root
        pulls = self.delta(point, _RESPONSE, root) / np.where(self.weights > 0, self.weights, 1.0)
        hats = self.weights * np.sum(pulls**2, axis=0) / self._score_spreads(point) ** 2
        # Under other errors it is the observed share, which a far row's can exceed.
        return hats if self.is_exact else np.minimum(hats, np.maximum(self.rows.hat_values(), 0.5))


# The group effects' conditional means and errors, and what they add to a prediction.


@dataclass(frozen=True, eq=False)
class Effects:
    terms: Sequence[GroupTerm]
    means: list[Array]
    errors: list[Array]
    """For each term, slopes × groups."""

    @classmethod
    def of(cls, terms: Sequence[GroupTerm], objective: MixedObjective, point: Array) -> "Effects":
        covariances = objective.joint.covariances
        roots = covariances.axes @ covariances.factors(point[None])[0]

        def read(integral: Integral) -> Array:
            joint: Any = integral.piece.joint
            found = np.zeros((2, len(joint.effects_start)))
            for _, _, term_places in covariances.each():
                places, root = _by_group(joint.places[term_places]), roots[term_places, term_places]
                pairs = np.array(np.broadcast_arrays(places[:, None], places))
                means, moments = integral.effect_moments(pairs.reshape(2, -1))
                variances = np.einsum("ja,jb,abg->jg", root, root, moments.reshape(pairs.shape[1:]))
                found[:, places] = root @ means[0, places], np.sqrt(np.maximum(variances, 0))
            return found

        found = objective.for_effects.each(read, point[None], over="effects")
        places = [
            _by_group(objective.joint.places[term_places])
            for _, _, term_places in covariances.each()
        ]
        return cls(terms, *([values[place] for place in places] for values in found))

    def table(self) -> pd.DataFrame:
        names = [
            f"{name}[{printable(label)}]"
            for term in self.terms
            for name in term.effect_names
            for label in term.groups.labels
        ]
        columns = {"estimate": self.means, "se": self.errors}
        values = {key: np.concatenate(parts, axis=None) for key, parts in columns.items()}
        return pd.DataFrame(values, pd.Index(names, name="param"))

    def shifts(self, frame: pd.DataFrame | None) -> Array:
        """Of new rows, or of the fitted ones."""
        total: Any = 0.0
        for term, means in zip(self.terms, self.means):
            matrix, codes = term.matrix, term.groups.codes
            if frame is not None:
                if absent := [
                    n for n in term.groups.levels if not frames.matching_columns(frame, n)
                ]:
                    raise InputError(
                        f"The new rows lack the column {quoted(absent)}, which gives their groups. "
                        "Add it, or pass effects=False."
                    )
                matrix = design_at(term.design, frame)[:, term.columns]
                codes, missing = term.groups.codes_of(frame)
                matrix[missing] = np.nan
            total = total + np.sum(matrix * np.pad(means, ((0, 0), (0, 1))).T[codes], axis=1)
        return total


def _by_group(places: Array) -> Array:
    """From the rows' effects, each group's."""
    return places[:, np.unique(places[0], return_index=True)[1]]
