"""The objective of any PyMC model."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pminfluence._core.errors import UnsupportedError
from pminfluence._core.notes import fit_notes
from pminfluence._core.notes.note import warn
from pminfluence._core.types import Array
from pminfluence._fitting.abilities import Batched, HasTails
from pminfluence._fitting.objective import (
    CASE_WEIGHT,
    Derivatives,
    Objective,
    Perturbable,
    Perturbation,
)
from pminfluence._models.graph import ModelGraph, Target
from pminfluence._models.response import has_fixed_censoring
from pminfluence._models.tails import log_tails, summed_tails

_SIDE_BY_SIDE = 2**18
"""Refits share calls until their arrays would leave the cache."""


@dataclass(frozen=True, eq=False)
class DataMotion:
    name: str
    column: int | None
    rows: Array
    """The row of the data that belongs to each of the response's cases."""
    spread: float


def _difference(function: Callable[[Array], Array], point: Array, step: Array) -> Array:
    """The derivative along `step`, to fourth order."""
    near = function(point + step) - function(point - step)
    far = function(point + 2 * step) - function(point - 2 * step)
    return (8 * near - far) / 12


def _as_derivatives(values: Array, first_derivatives: Array, hessians: Array) -> Derivatives:
    with np.errstate(invalid="ignore", over="ignore"):
        return Derivatives(values, first_derivatives, -(hessians + hessians.mT) / 2)


class ModelObjective(Perturbable, HasTails, Batched):
    def __init__(self, graph: ModelGraph) -> None:
        self.graph = graph
        self.y = graph.observed
        self.rows = np.arange(int(np.prod(graph.case_shape)))
        """The cases that count, among all of the response's."""
        Objective.__init__(self, graph.names, np.ones(len(self.rows)), ~graph.is_bounded)
        self.max_step = np.where(self.is_linear, np.inf, 2.0)
        self.has_continuous_response = not graph.lacks_a_law and graph.observed.dtype.kind == "f"

    @property
    def is_simulated(self) -> Array | None:  # type: ignore[override]
        graph = self.graph
        if graph.drawn_members == graph.members:
            return None
        return self._of_members([rv in graph.drawn_members for rv in graph.members])

    def _of_members(self, marks: list[bool]) -> Array:
        """For each case, the mark of its observed variable."""
        sizes = [int(np.prod(shape)) for shape in self.graph.member_shapes]
        return np.repeat(marks, sizes)[self.rows]

    def take(self, rows: Array) -> Self:
        other = self.reweighted(self.weights[rows])
        other.rows = self.rows[rows]
        return other

    @property
    def cost(self) -> float:
        one_pass = self.graph.n_operations * (1500 + 0.6 * self.n_cases)
        return (1 + self.size) * (one_pass + self.size * self.n_cases / 10)

    def all_weights(self, weights: Array | None = None) -> Array:
        full = np.zeros(self.graph.case_shape)
        full.flat[self.rows] = self.weights if weights is None else weights
        return full

    def _weights_by_point(self, weights: Array | None) -> Array:
        return np.stack(
            [
                self.all_weights(row_weights)
                for row_weights in ([None] if weights is None else weights)
            ]
        )

    def value_and_gradient(self, point: Array, weights: Array | None = None) -> tuple[float, Array]:
        given = point[None], self.y, self.all_weights(weights)[None]
        values, first_derivatives = self.graph.values_and_gradients(*given)
        return float(values[0]), first_derivatives[0]

    def gradient(self, point: Array) -> Array:
        return self.value_and_gradient(point)[1]

    def values(self, points: Array, weights: Array | None = None) -> Array:
        if not len(points):
            return np.zeros(0)
        return self.graph.values_and_gradients(points, self.y, self._weights_by_point(weights))[0]

    def derivatives(self, points: Array, weights: Array | None = None) -> Derivatives:
        given = points, self.y, self._weights_by_point(weights)
        if (found := self.graph.with_hessians(*given)) is not None:
            return _as_derivatives(*found)
        values, first_derivatives = self.graph.values_and_gradients(*given)
        hessians = np.full((*points.shape, self.size), np.nan)
        for i in np.flatnonzero(np.isfinite(values)):
            hessians[i] = self._hessian(points[i], None if weights is None else weights[i])
        return _as_derivatives(values, first_derivatives, hessians)

    @property
    def n_side_by_side(self) -> int:
        if not (self.graph.takes_many_responses and self.graph.has_hessians):
            return 1
        return int(np.clip(_SIDE_BY_SIDE // (self.y.size * self.size), 1, 50))

    def side_by_side(self, simulated: Sequence[Self], points: Array) -> Derivatives:
        responses = np.stack([sample.y for sample in simulated])
        found = self.graph.with_hessians(points, responses, self.all_weights()[None])
        assert found is not None
        return _as_derivatives(*found)

    @property
    def has_cheap_gradients(self) -> bool:
        return self.size >= 5

    def first_order(
        self, points: Array, weights: Array | None = None, simulated: Sequence[Self] = ()
    ) -> tuple[Array, Array]:
        y = (
            np.stack([sample.y for sample in simulated])
            if len(simulated) > 1
            else [*simulated, self][0].y
        )
        return self.graph.values_and_gradients(points, y, self._weights_by_point(weights))

    def _hessian(self, point: Array, weights: Array | None) -> Array:
        axes = np.eye(self.size)

        # PyTensor lacks a second derivative (the t log-cdf's in ν), so its first is differenced.
        def slope(at: Array) -> Array:
            return self.value_and_gradient(at, weights)[1]

        with np.errstate(all="ignore"):
            probes = 1e-7 * (1 + np.abs(point))
            second_derivatives = (
                np.diag([slope(point + h * axis) - slope(point) for h, axis in zip(probes, axes)])
                / probes
            )
            steps = np.minimum(
                0.01 / np.sqrt(np.abs(second_derivatives)), 0.01 * (1 + np.abs(point))
            )
            return np.array(
                [_difference(slope, point, h * axis) / h for h, axis in zip(steps, axes)]
            )

    def case_logliks(self, points: Array) -> Array:
        if not len(points):
            return np.zeros((0, self.n_cases))
        terms = self.graph.stacked_terms(points, self.y).astype(float, copy=False)
        return terms if terms.shape[1] == self.n_cases else terms[:, self.rows]

    def recorded_tails(self, points: Array) -> Array | None:
        tails = log_tails(self.graph, points, self.y)
        return None if tails is None else tails[..., self.rows]

    @property
    def has_order(self) -> Array:
        graph = self.graph
        if not graph.nominal_chances:
            return np.ones(self.n_cases, bool)
        return self._of_members([rv not in graph.nominal_chances for rv in graph.members])

    def tails_at(self, point: Array) -> Array | None:
        if (tails := super().tails_at(point)) is not None:
            return tails
        tails = summed_tails(self.graph, point, self.y)
        return None if tails is None else tails[:, self.rows]

    def perturbed_input(
        self, perturbation: Perturbation
    ) -> tuple[Target, Callable[[Array], Array]]:
        """What the graph differentiates in, and how to get each case's part from the result."""
        scheme, motion, graph = perturbation.scheme, perturbation.motion, self.graph
        if scheme == "covariate":

            def pick(data: Array) -> Array:
                column = data if motion.column is None else data[:, motion.column]
                return motion.spread * column.ravel()[motion.rows[self.rows]]

            return (scheme, motion.name), pick
        if scheme == "case_weight":
            return (scheme, None), lambda terms: terms.ravel()[self.rows] * self.weights
        if not self.has_continuous_response:
            raise UnsupportedError(
                f"The {scheme} scheme{' and leverage' * (scheme == 'response')} can't be used: "
                f"{graph.title} is not a continuous observed response, and has no scale. Use "
                f"case weights, or a covariate{'; or choose one by var_name=' * graph.is_several}."
            )
        if scheme == "scale":
            return (scheme, None), lambda terms: terms.ravel()[self.rows] * self.weights
        spread = np.std(self._component(self.y, motion), ddof=1) if perturbation.in_sd else 1.0
        return (
            scheme,
            None,
        ), lambda first_derivatives: spread * self._component(first_derivatives, motion)

    def _component(self, like_response: Array, component: int | None) -> Array:
        by_case = np.reshape(like_response, (int(np.prod(self.graph.case_shape)), -1))
        return by_case[self.rows, component or 0]

    def _stacked(self, rows: Iterator[Array], count: int) -> Array:
        return np.fromiter(rows, np.dtype((float, (self.n_cases,))), count)

    def omega_gradient(self, points: Array, perturbation: Perturbation) -> Array:
        if perturbation.scheme == "case_weight":
            terms = self.case_logliks(points)
            terms *= self.weights
            return terms
        target, read = self.perturbed_input(perturbation)
        weights = self.all_weights()
        return self._stacked(
            (read(self.graph.omega_gradient(target, p, self.y, weights)) for p in points),
            len(points),
        )

    def delta(self, point: Array, perturbation: Perturbation, left: Array) -> Array:
        target, read = self.perturbed_input(perturbation)
        exact = self.graph.second(target, point, self.y, self.all_weights(), left)
        if exact is not None:
            return self._stacked(map(read, exact), len(left))

        def first_derivatives(at: Array) -> Array:
            return self.omega_gradient(at[None], perturbation)[0]

        # The rows of `left` are a standard error long.
        return self._stacked(
            (100 * _difference(first_derivatives, point, 0.01 * row) for row in left), len(left)
        )

    def case_information(self, point: Array, left: Array) -> Array:
        if (
            exact := self.graph.along("case_information", point, self.y, self.all_weights(), left)
        ) is not None:
            second_derivatives = exact.reshape(len(left), int(np.prod(exact.shape[1:])))[
                :, self.rows
            ]
        else:
            here = self.case_logliks(point[None])
            near, far = (
                self.case_logliks(point + step) + self.case_logliks(point - step) - 2 * here
                for step in (0.01 * left, 0.02 * left)
            )
            second_derivatives = 1e4 * (16 * near - far) / 12
        return -second_derivatives * self.weights

    def require_mean(self, point: Array) -> None:
        graph = self.graph
        if graph.knows_mean:
            return
        if not graph.has_location(point):
            raise UnsupportedError(
                f"PyMC doesn't know the mean of {graph.title}, which predictions and leverage "
                "need. Use curvature or deletion."
            )
        warn(fit_notes.location_for_mean(graph.title))

    def means(self, point: Array) -> Array:
        self.require_mean(point)
        return self.by_case(self.graph.mean(point))

    def by_case(self, like_response: Array) -> Array:
        value_shape = like_response.shape[len(self.graph.case_shape) :]
        return like_response.reshape(-1, *value_shape)[self.rows]

    def mean_gradient(self, point: Array, left: Array, component: int | None = None) -> Array:
        self.require_mean(point)
        moves = self.graph.mean_moves(point, left)
        return self._stacked((self._component(move, component) for move in moves), len(left))

    def natural(self, points: Array) -> Array:
        return self.graph.naturals(points)

    def points(self, natural: Array) -> Array:
        return self.graph.unconstrain_all(natural)

    def jacobian(self, point: Array) -> Array:
        return self.graph.jacobian(point)

    def simulate(self, point: Array, rng: np.random.Generator) -> Self:
        if has_fixed_censoring(self.graph.response):
            raise UnsupportedError(
                "The pm.Model of a censored fit has each case's censoring built in, so it can't be "
                "refitted to new responses. Pass the Fit from pmi.fit itself."
            )
        other = copy.copy(self)
        other.y = self.graph.draw(point, rng)
        return other

    def shifted(self, row: int, shift: float) -> Self:
        self.perturbed_input(Perturbation("response", in_sd=False))
        other = copy.copy(self)
        other.y = self.y.copy()
        other.y.reshape(int(np.prod(self.graph.case_shape)), -1)[self.rows[row]] += shift
        return other

    def indispensable(self, point: Array, clusters: Array | None = None) -> Array:
        """Such a case is fitted exactly, so its direction is one in which no case has a score."""
        codes = np.arange(self.n_cases) if clusters is None else clusters
        marked = np.zeros(codes.max() + 1, dtype=bool)
        if self.graph.priors != "none" or len(self.graph.model.observed_RVs) > 1:
            return marked
        information = self.derivatives(point[None]).information[0]
        root = np.linalg.inv(np.linalg.cholesky(information))
        scores = np.array([np.bincount(codes, s) for s in self.delta(point, CASE_WEIGHT, root)])
        sizes, axes = np.linalg.eigh(scores @ scores.T)
        silent = axes[:, sizes < 1e-14]
        if not silent.size:
            return marked
        # Among those directions, the ones that change no other case are the case's own.
        steps = 1e-3 * silent.T @ root
        changes = self.case_logliks(point + steps) + self.case_logliks(point - steps)
        changes -= 2 * self.case_logliks(point[None])
        shares = np.bincount(codes, -1e6 * changes.sum(axis=0) * self.weights)
        if clusters is None:
            return np.abs(shares - 1) < 1e-3
        for cluster in np.flatnonzero(shares > 0.999):
            rest = self.derivatives(point[None], (self.weights * (codes != cluster))[None])
            left = np.linalg.eigvalsh(root @ rest.information[0] @ root.T)
            marked[cluster] = np.abs(left).min() < 1e-9
        return marked
