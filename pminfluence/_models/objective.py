"""The objective of any PyMC model, and its mode."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.optimize

from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.errors import FitError, InputError, NoModeError, UnsupportedError, unknown
from pminfluence._core.notes import Note, warn
from pminfluence._core.wording import Items, listing, quoted
from pminfluence._fitting.objective import (
    CASE_WEIGHT,
    Batched,
    Derivatives,
    Estimate,
    HasTails,
    Objective,
    Perturbable,
    Perturbation,
)
from pminfluence._fitting.search import Maxima, drifting, estimate_of, maximize
from pminfluence._graphs.calculus import BUILD_LOCK
from pminfluence._models.graph import ModelGraph, Target
from pminfluence._models.response import has_fixed_censoring

# The chance of a response as low, and of one as high, under a user's model.

_MOST_COUNTS = 1000
"""A tail summed term by term costs a pass for each count."""
_TIED = 1e-10
"""Outcomes that are equally probable may differ by rounding."""
_LOST_BELOW = np.array([-700.0, -28.0])
"""Below these logarithms a lower tail may have underflowed, and an upper one be rounding."""


def log_tails(graph: ModelGraph, points: Array, y: Array) -> Array | None:
    """log P(Y ≤ y) and log P(Y ≥ y) (2 × points × cases), or None without a log-cdf."""
    if graph.is_stepwise or any(member not in graph.responses for member in graph.members):
        return None
    parts = []
    for (rv, response), shape in zip(graph.by_member(y).items(), graph.member_shapes):
        if response.shape != shape or (tails := _of_member(graph, rv, points, y)) is None:
            return None
        parts.append(tails)
    return np.concatenate(parts, axis=-1)


def _of_member(graph: ModelGraph, rv: Tensor, points: Array, whole: Array) -> Array | None:
    if (chances := graph.nominal_chances.get(rv)) is not None:
        return _without_order(graph, rv, points, whole, graph.shape_of(chances)[-1])
    with BUILD_LOCK:
        if (built := graph.predictives[rv].log_cdf_graph) is None:
            return None

    def log_cdf(at: Array) -> list[Array]:
        return graph.on_stack(("log_cdf", rv), lambda: built, [0, 1, 2], points, at)

    y = graph.by_member(whole)[rv]
    if not graph.built(
        (rv, "fits"), lambda: _fits_the_density(graph, rv, built, points[:1], whole)
    ):
        return None
    below, lower, upper = log_cdf(y)
    short = below
    # A count has mass at its own value, and so has a hurdle's zero.
    if y.dtype.kind != "f" or (y == 0).any():
        less = y - 1 if y.dtype.kind != "f" else np.where(y == 0, -np.finfo(y.dtype).tiny, y)
        short = np.nan_to_num(log_cdf(less.astype(y.dtype))[0], nan=-np.inf, neginf=-np.inf)
    with np.errstate(all="ignore"):
        above = np.log(-np.expm1(np.minimum(short, 0.0)))
    is_left, is_right = y.ravel() <= lower, y.ravel() >= upper
    tails = np.stack([np.where(is_right, 0.0, below), np.where(is_left, 0.0, above)])
    terms = partial(_terms_at, graph, rv, points, whole)
    for tail, bar, side, is_censored in zip(tails, _LOST_BELOW, (-1, 1), (is_left, is_right)):
        if (is_lost := tail < bar).any():
            with np.errstate(all="ignore"):
                far = np.where(is_censored, terms(y), _far_tail(terms, y, side))
                is_lost &= (far < bar / 2) & ~(np.abs(far - tail) < 0.01)
            tail[is_lost] = far[is_lost]
    return tails


def _without_order(
    graph: ModelGraph, rv: Tensor, points: Array, whole: Array, n_categories: int
) -> Array:
    """With p the chance of an outcome no more probable than the one seen, the upper tail is p/2."""
    y = graph.by_member(whole)[rv]
    seen = _terms_at(graph, rv, points, whole, y)
    log_p = np.full(seen.shape, -np.inf)
    for category in range(n_categories):
        log_chances = _terms_at(graph, rv, points, whole, np.full_like(y, category))
        log_p = np.logaddexp(log_p, np.where(log_chances <= seen + _TIED, log_chances, -np.inf))
    above = np.minimum(log_p, 0.0) - np.log(2)
    return np.stack([np.log1p(-np.exp(above)), above])


def _fits_the_density(
    graph: ModelGraph, rv: Tensor, built: Any, point: Array, whole: Array
) -> bool:
    """A log-cdf may be wrong: a user's own, and some of PyMC's. So it must rise by the density."""
    y = graph.by_member(whole)[rv]
    step = 1e-5 * (np.std(y) or 1.0)
    ends, width = ((y - step, y + step), 2 * step) if y.dtype.kind == "f" else ((y - 1, y), 1.0)
    (start, lower, upper), (end, *_) = (
        graph.on_stack(("log_cdf", rv), lambda: built, [0, 1, 2], point, end) for end in ends
    )
    is_central = (start > np.log(0.01)) & (start < np.log(0.99))
    is_usable = is_central & (y.ravel() > lower) & (y.ravel() < upper) & (y.ravel() != 0)
    with np.errstate(all="ignore"):
        rises = np.log((np.exp(end) - np.exp(start)) / width)
        gaps = np.abs(rises - _terms_at(graph, rv, point, whole, y))[is_usable]
    return bool(np.sum(gaps < 1e-3) >= 0.8 * len(gaps))


def summed_tails(graph: ModelGraph, point: Array, y: Array) -> Array | None:
    """The same at one point, for one count that has no log-cdf, by adding up its masses."""
    if graph.lacks_a_law or graph.is_stepwise or y.dtype.kind != "i" or y.shape != graph.case_shape:
        return None
    here = graph.case_terms(point, y).ravel()
    tails = np.stack([here, here])
    for tail, side in zip(tails, (-1, 1)):
        for step in range(1, _MOST_COUNTS):
            masses = np.nan_to_num(graph.case_terms(point, y + side * step).ravel(), nan=-np.inf)
            tail[:] = np.logaddexp(tail, masses)
            if step > np.ptp(y) and (masses < tail - 25).all():
                break
    is_whole = np.allclose(np.exp(tails).sum(axis=0) - np.exp(here), 1.0, rtol=0, atol=1e-6)
    return tails if is_whole else None


def _terms_at(graph: ModelGraph, rv: Tensor, points: Array, whole: Array, y: Array) -> Array:
    """One variable's terms, with other values for it."""
    given = graph.by_member(whole) | {rv: y.astype(graph.responses[rv].dtype)}
    whole = graph.flatten(list(given.values())) if graph.is_several else given[rv]
    start = sum(int(np.prod(shape)) for shape in graph.member_shapes[: graph.members.index(rv)])
    return graph.stacked_terms(points, whole)[:, start : start + y.size]


def _far_tail(terms: Callable[[Array], Array], y: Array, side: int) -> Array:
    """From the density's decay at y, as for a geometric or a generalised Pareto tail."""
    if y.dtype.kind != "f":
        here, near, far = (terms(y + side * step) for step in range(3))
        further = np.exp(near - here) / -np.expm1(far - near)
        return here + np.log1p(np.where(np.isfinite(near), further, 0.0))
    step = 1e-4 * (np.std(y) or 1.0)
    here, near, far = (terms(y - side * step * count) for count in range(3))
    fall, second_derivative = 2 * near - 1.5 * here - 0.5 * far, here - 2 * near + far
    return here + np.log(step / (fall - second_derivative / fall))


# The objective of any PyMC model.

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


def _as_derivatives(values: Array, slopes: Array, hessians: Array) -> Derivatives:
    with np.errstate(invalid="ignore", over="ignore"):
        return Derivatives(values, slopes, -(hessians + hessians.mT) / 2)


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
        values, gradients = self.graph.values_and_gradients(*given)
        return float(values[0]), gradients[0]

    def gradient(self, point: Array) -> Array:
        return self.value_and_gradient(point)[1]

    def values(self, points: Array, weights: Array | None = None) -> Array:
        if not len(points):
            return np.zeros(0)
        return self.graph.values_and_gradients(points, self.y, self._weights_by_point(weights))[0]

    def derivatives(self, points: Array, weights: Array | None = None) -> Derivatives:
        given = points, self.y, self._weights_by_point(weights)
        if (exact := self.graph.with_hessians(*given)) is not None:
            return _as_derivatives(*exact)
        values, gradients = self.graph.values_and_gradients(*given)
        hessians = np.full((*points.shape, self.size), np.nan)
        for i in np.flatnonzero(np.isfinite(values)):
            hessians[i] = self._hessian(points[i], None if weights is None else weights[i])
        return _as_derivatives(values, gradients, hessians)

    @property
    def n_side_by_side(self) -> int:
        if not (self.graph.takes_many_responses and self.graph.has_hessians):
            return 1
        return int(np.clip(_SIDE_BY_SIDE // (max(self.y.size, 1) * self.size), 1, 50))

    def side_by_side(self, simulated: Sequence[Self], points: Array) -> Derivatives:
        responses = np.stack([sample.y for sample in simulated])
        exact = self.graph.with_hessians(points, responses, self.all_weights()[None])
        assert exact is not None
        return _as_derivatives(*exact)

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

    def least_tails(self, points: Array) -> Array:
        is_count = self.y.dtype.kind != "f"
        if not is_count or (tails := log_tails(self.graph, points, np.zeros_like(self.y))) is None:
            return super().least_tails(points)
        return np.where(tails[1] == 0, tails[0], -np.inf)[:, self.rows]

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
        ), lambda slopes: spread * self._component(slopes, motion)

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

        def gradients(at: Array) -> Array:
            return self.omega_gradient(at[None], perturbation)[0]

        # The rows of `left` are a standard error long.
        return self._stacked(
            (100 * _difference(gradients, point, 0.01 * row) for row in left), len(left)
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
        warn(
            Note(
                f"PyMC doesn't know the mean of {graph.title}. Its location, the first parameter, "
                "stands in for it."
            )
        )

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


# The mode of a user's model.

_MANY_PARAMETERS = 25
"""With more, Hessians cost so much that gradients alone should come near first."""


def starting_point(graph: ModelGraph, start: Any) -> Array:
    """`start` maps variables, or single elements such as `beta[age]`, to natural values."""
    if start is None:
        return graph.start
    if not isinstance(start, Mapping) and not hasattr(start, "items"):
        raise InputError("start must be a dict of parameter values, such as {'sigma': 2.0}.")
    natural = graph.natural(graph.start)
    for name, value in start.items():
        places = [
            i
            for i, label in enumerate(graph.names)
            if label == name or label.startswith(f"{name}[")
        ]
        if not places:
            raise unknown("parameter in start", name, graph.variables)
        try:
            natural[places] = np.broadcast_to(value, graph.variables.get(name, ())).ravel()
        except ValueError:
            raise InputError(
                f"start has the wrong shape for {quoted([name])}. Give it {len(places)} values."
            ) from None
    point = graph.unconstrain(natural)
    if not np.isfinite(point).all():
        raise InputError("start has a value outside its parameter's range. Correct it.")
    return point


def finite_start(objective: ModelObjective, start: Array) -> Array:
    """A prior's centre times a predictor in the thousands may overflow, or leave a law's range."""

    def height(point: Array) -> float:
        value, slope = objective.value_and_gradient(point)
        return value if np.isfinite(value + slope.sum()) else -np.inf

    if np.isfinite(height(start)):
        return start
    rng, is_linear = np.random.default_rng(0), objective.is_linear
    tries = [np.where(is_linear, start * factor, start) for factor in (0.1, 0.01, 1e-3, 0.0)]
    for size in 10.0 ** np.array([-3, -1, 0, 1, 2, 3]):
        steps = np.where(is_linear, size, min(size, 3.0))
        axes = np.eye(len(start))[:20] * steps
        tries += [
            *(tries[3] + axes),
            *(tries[3] - axes),
            *(start + steps * rng.normal(size=(10, len(start)))),
        ]
    heights = [height(point) for point in tries]
    return tries[int(np.argmax(heights))] if np.isfinite(max(heights)) else start


def find_mode(objective: ModelObjective, start: Array, warm: bool) -> tuple[Estimate, int]:
    value, slope = objective.value_and_gradient(start)
    if not np.isfinite(value + slope.sum()):
        raise FitError(
            "The model's log-density or its gradient is not finite at the starting point. Pass "
            "start= with plausible values, and check the data against the likelihood's range."
        )
    starts = [start]
    if not warm and (slants := objective.graph.is_slant).any():
        # Azzalini's slant has no unit, and Sahu's has the response's.
        sizes = {2.0, float(np.std(objective.y))}
        starts = [np.where(slants, sign * size, start) for size in sizes for sign in (1, -1)]
    searches = [_climb(objective, point, warm) for point in starts]
    best = max(searches, key=lambda s: (s.converged[0], np.nan_to_num(s.values[0], nan=-np.inf)))
    if not best.converged[0]:
        raise _failure(objective, best.points[0])
    return estimate_of(objective, best), int(best.iterations[0])


def _climb(objective: ModelObjective, point: Array, warm: bool) -> Maxima:
    iterations = 0
    bounded = objective.graph.is_bounded
    # Group effects start out equal, which would send their scale straight to 0. So scales wait.
    if bounded.any() and not bounded.all() and not warm:
        point, iterations = _approach(objective, point, bounded | objective.graph.is_slant)
    if objective.size > _MANY_PARAMETERS:
        point, more = _approach(objective, point, np.zeros_like(bounded))
        iterations += more
    limit = 30 if objective.size > _MANY_PARAMETERS else 200
    maxima = maximize(objective, point[None], max_iterations=limit)
    maxima.iterations += iterations
    return maxima


def _approach(objective: ModelObjective, point: Array, held: Array) -> tuple[Array, int]:
    """Gets near the maximum: with many parameters, without the cost of Hessians."""
    if objective.size <= _MANY_PARAMETERS:
        maxima = maximize(objective, point[None], held=held, max_iterations=10)
        return maxima.points[0], int(maxima.iterations[0])

    def loss(at: Array) -> tuple[float, Array]:
        value, slope = objective.value_and_gradient(at)
        return (-value, -slope * ~held) if np.isfinite(value + slope.sum()) else (1e300, 0 * at)

    options = {"maxiter": 100 if held.any() else 2000, "maxcor": 30, "ftol": 1e-14}
    with np.errstate(all="ignore"):
        result = scipy.optimize.minimize(loss, point, jac=True, method="L-BFGS-B", options=options)
    return result.x, result.nit


def _failure(objective: ModelObjective, point: Array) -> FitError:
    graph = objective.graph
    natural = objective.natural(point[None])[0]
    collapsed = np.abs(
        objective.jacobian(point)[:, graph.is_bounded & (point < graph.start - 10)]
    ).sum(axis=1)
    vanishing = [
        name
        for name, moves, value in zip(graph.names, collapsed, natural)
        if moves and 0 <= value < 1e-3
    ]
    if vanishing:
        return NoModeError(
            f"The model's joint mode is degenerate: {listing(vanishing, 4)} goes to 0, as a group "
            "scale often does in a hierarchical model. There is no curvature there.",
            "Use posterior_influence, which needs no mode; or for group effects, integrate='auto'.",
        )
    return not_converged(objective, point, graph.priors)


def not_converged(objective: Objective, point: Array, priors: str) -> FitError:
    unsettled = drifting(objective, point)
    detail = listing([f"{name} (at {value:.3g})" for name, value in unsettled], 4)
    remedy = "method='map'" if priors == "none" else "stronger priors"
    where = (
        f": it was still moving in {detail}. The mode may be infinite, not identified, on the edge "
        "of a prior's range, or on a corner such as a Laplace density has"
    )
    return NoModeError(
        f"The search for the model's mode did not converge{where if detail else ''}.",
        f"Try start= or {remedy}, or use posterior_influence, which needs no mode.",
    )


def held_caveats(estimate: Estimate) -> list[Note]:
    objective, by_place = estimate.objective, dict[bool, list[int]]()
    for j in np.flatnonzero(estimate.held):
        coordinate = int(np.abs(estimate.jacobian[:, j]).argmax())
        is_zero = estimate.point[j] <= objective.lower[j] and 0 < estimate.natural[coordinate] < 1
        by_place.setdefault(bool(is_zero), []).append(coordinate)
    return [
        _parameters_held([objective.names[j] for j in held], estimate.natural[held], zero)
        for zero, held in by_place.items()
    ]


def _parameters_held(names: Items, values: Items, at_zero: bool) -> Note:
    where = "0" if at_zero else "the edge of its range, or nowhere in particular"
    fate = f"it is held at {next(iter(values)):.3g}" if len(names) == 1 else "each is held"
    return Note(
        f"The maximum has {listing(names, 4)} at {where}, so {fate}. Its standard error is given "
        "as 0, and the other errors and the diagnostics at the mode are conditional on it. "
        "Figures from a posterior's draws are not affected. To keep the mode away from 0, use a "
        "prior that vanishes there, such as a Gamma(2)."
    )
