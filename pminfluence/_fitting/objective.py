"""The narrow waist: what an objective gives, which is all that a diagnostic may use."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from pminfluence._core.arrays import Array, gram_of
from pminfluence._core.errors import FitError, InputError, UnsupportedError
from pminfluence._data.censoring import Kind, Response

# The narrow waist: what an objective gives, and all that a diagnostic may use.

SCHEMES = ("case_weight", "scale", "response", "covariate")
Result = TypeVar("Result")
Use = Callable[[slice, Array], Result]


@dataclass(frozen=True, eq=False)
class Perturbation:
    scheme: str
    motion: Any = None
    """Which covariate, or which component of a response, in the objective's own terms."""
    in_sd: bool = True
    """Whether the response moves by its standard deviation, and not by one unit."""


CASE_WEIGHT = Perturbation("case_weight")


class Derivatives(NamedTuple):
    """At B points: values (B), gradients (B × k), and minus the Hessians (B × k × k)."""

    value: Array
    gradient: Array
    information: Array


class Objective(ABC):
    """A function of k unconstrained coordinates, usually a weighted sum over n cases.

    A *point* is a vector of coordinates. Methods that take `points` (B × k) serve many refits in
    one call, and their `weights` (B × n) then replace the objective's own.

    A kind of model gives the abstract methods. The others follow from those, and it may replace
    them by something quicker or more exact. What only some kinds can do is in `abilities.py`.
    """

    is_sum_over_cases = True
    values_are_cheap = False
    """Whether `values` costs far less than a pass over the cases."""
    is_simulated: Array | None = None
    """Marks the cases that `simulate` draws anew, unless it draws all."""

    def __init__(self, names: Sequence[str], weights: Array, is_linear: Array) -> None:
        self.names, self.weights = names, weights
        """The parameters on their natural scale, which may outnumber the coordinates."""
        self.is_linear = is_linear
        """Marks the coordinates in which those are linear, so that long steps are safe."""
        self.max_step = np.where(is_linear, np.inf, 1.5)
        self.lower, self.upper = np.full(len(is_linear), -np.inf), np.full(len(is_linear), np.inf)
        """A coordinate that reaches one of these bounds has run off."""

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def n_cases(self) -> int:
        return len(self.weights)

    @property
    @abstractmethod
    def cost(self) -> float:
        """The work of `derivatives` at one point, roughly, in units of a few nanoseconds."""

    @abstractmethod
    def derivatives(self, points: Array, weights: Array | None = None) -> Derivatives: ...

    @abstractmethod
    def case_logliks(self, points: Array) -> Array:
        """Each case's log-likelihood (B × n), not multiplied by its weight."""

    @abstractmethod
    def delta(self, point: Array, perturbation: Perturbation, left: Array) -> Array:
        """left · Δ, where Δ (k × n) is ∂²objective / ∂point ∂ω. For case weights, which are all
        that a kind must have, its columns are the cases' weighted scores.
        """

    @abstractmethod
    def natural(self, points: Array) -> Array: ...

    @abstractmethod
    def points(self, natural: Array) -> Array:
        """The inverse of `natural`."""

    @abstractmethod
    def jacobian(self, point: Array) -> Array:
        """∂natural / ∂point."""

    @abstractmethod
    def simulate(self, point: Array, rng: np.random.Generator) -> Self:
        """The objective of new responses, drawn from the model."""

    def values(self, points: Array, weights: Array | None = None) -> Array:
        return self.derivatives(points, weights).value

    def gradient(self, point: Array) -> Array:
        return self.derivatives(point[None]).gradient[0]

    def loglik(self, point: Array) -> float:
        counted = self.weights > 0
        return float(self.weights[counted] @ self.case_logliks(point[None])[0, counted])

    def reweighted(self, weights: Array) -> Self:
        other = copy.copy(self)
        other.weights = weights
        return other

    def case_information(self, point: Array, left: Array) -> Array:
        """vᵀIᵢv for each row v of `left` (rows × n), with Iᵢ case i's part of the information."""
        # The rows are a standard error long, so this step leaves an error of about 1e-4.
        step = 0.02
        moves = np.vstack([np.zeros(self.size), left, -left])
        terms = weighted_terms(self, point + step * moves)
        up, down = np.split(terms[1:], 2)
        return (2 * terms[0] - up - down) / step**2

    def tangent(self, point: Array, others: Array) -> Array:
        """The moves from `point` that would reach the others if `natural` were linear."""
        moves = self.natural(others) - self.natural(point[None])
        return linear_moves(self.jacobian(point), moves)

    def indispensable(self, point: Array, clusters: Array | None = None) -> Array:
        """Marks each case, or cluster, without which a parameter is known to have no estimate. If
        one is missed, its refit finds no maximum, which says as much.
        """
        return np.zeros(self.n_cases if clusters is None else clusters.max() + 1, dtype=bool)


class Perturbable(Objective):
    """It has a mean for each case, and `delta` takes every scheme."""

    has_continuous_response: bool = True
    """Whether a response can be moved a little, as ∂ŷ/∂y needs."""

    @abstractmethod
    def omega_gradient(self, points: Array, perturbation: Perturbation) -> Array:
        """∂objective / ∂ω (B × n)."""

    @abstractmethod
    def mean_gradient(self, point: Array, left: Array, component: int | None = None) -> Array:
        """left · ∂(each case's mean) / ∂point, for one component of a multivariate response."""

    def direct_leverage(self, point: Array) -> Any:
        """How far each case's mean follows its own response, with the parameters held."""
        return 0.0

    def over_delta(
        self, point: Array, perturbation: Perturbation, left: Array, use: Use[Result]
    ) -> Iterator[Result]:
        """What `use` makes of each run of the cases, while that is in the cache, on any thread."""
        yield use(slice(None), self.delta(point, perturbation, left))


def perturbable(objective: Objective) -> Perturbable:
    if not isinstance(objective, Perturbable):
        raise UnsupportedError("This model has no means or responses to perturb. Use case weights.")
    return objective


def omega_gradient(objective: Objective, points: Array, perturbation: Perturbation) -> Array:
    if perturbation.scheme == "case_weight" and not isinstance(objective, Perturbable):
        return objective.weights * objective.case_logliks(points)
    return perturbable(objective).omega_gradient(points, perturbation)


def weighted_terms(objective: Objective, points: Array) -> Array:
    """Each case's log-likelihood times its weight (B × n)."""
    return omega_gradient(objective, points, CASE_WEIGHT)


def linear_moves(jacobian: Array, natural_moves: Array) -> Array:
    """The least-squares solution of jacobian · move = natural move, for each row."""
    sizes = np.linalg.norm(jacobian, axis=1) + 1e-300
    return natural_moves / sizes @ np.linalg.pinv(jacobian / sizes[:, None]).T


def only_for_regressions(need: str, otherwise: str) -> InputError:
    return InputError(f"{need} is for regressions from pmi.fit. For your own model {otherwise}.")


# What only some objectives can do. Each ability is a small class that an objective may inherit. The
# functions after it take any objective, and say what happens without the ability.


class HasTails(Objective):
    """Its responses have a distribution function."""

    @abstractmethod
    def recorded_tails(self, points: Array) -> Array | None:
        """log P(Y ≤ y) and log P(Y ≥ y) given the other cases (2 × B × n), where they are known.
        A censored case's range counts to both.
        """

    def tails_at(self, point: Array) -> Array | None:
        """The same at one point (2 × n), where a slower way may serve."""
        tails = self.recorded_tails(point[None])
        return None if tails is None else tails[:, 0]

    def least_tails(self, points: Array) -> Array:
        """A floor under log P(Y ≤ y), whatever the response (B × n). A count's is that of 0."""
        return np.full((len(points), self.n_cases), -np.inf)

    @property
    def has_order(self) -> Array:
        """Marks the responses that can be low or high. The others' tails only say how rare."""
        return np.ones(self.n_cases, bool)


def recorded_tails(objective: Objective, points: Array) -> Array | None:
    return objective.recorded_tails(points) if isinstance(objective, HasTails) else None


class LocationScale(HasTails):
    """Each response is a location plus a scaled error, from which residuals are made."""

    response: Response

    @abstractmethod
    def means(self, point: Array) -> Array: ...

    @abstractmethod
    def standardized(self, point: Array) -> Array: ...

    @abstractmethod
    def log_tails(self, point: Array, ends: Any = 0.0) -> tuple[Array, Array]: ...

    @abstractmethod
    def location_scores(self, point: Array) -> Array: ...

    @abstractmethod
    def hat_values(self, point: Array | None = None) -> Array: ...

    def recorded_tails(self, points: Array) -> Array | None:
        kinds, widths = self.response.kinds, self.response.widths
        tails = np.stack([self.log_tails(point) for point in points], axis=1)
        if widths.any():
            tails[0] = [self.log_tails(point, widths)[0] for point in points]
        return np.where(np.stack([kinds == Kind.RIGHT, kinds == Kind.LEFT])[:, None], 0.0, tails)


def as_location_scale(objective: Objective, need: str, otherwise: str) -> LocationScale:
    if not isinstance(objective, LocationScale):
        raise only_for_regressions(need, otherwise)
    return objective


class Batched(Objective):
    """Its simulations can share calls, where Python's own time outweighs the arithmetic."""

    @property
    @abstractmethod
    def n_side_by_side(self) -> int:
        """How many may share one."""

    @abstractmethod
    def side_by_side(self, simulated: Sequence[Self], points: Array) -> Derivatives:
        """Each one's derivatives at its own point."""

    @property
    def has_cheap_gradients(self) -> bool:
        """Whether `first_order` costs a small part of `derivatives`."""
        return False

    def first_order(
        self, points: Array, weights: Array | None = None, simulated: Sequence[Self] = ()
    ) -> tuple[Array, Array]:
        """The values and the gradients: under those weights, or of those simulations."""
        if simulated:
            return derivatives_of_each(self, simulated, points)[:2]
        return self.derivatives(points, weights)[:2]


def batch_size(objective: Objective) -> int:
    return objective.n_side_by_side if isinstance(objective, Batched) else 1


def derivatives_of_each(
    objective: Objective, simulated: Sequence[Any], points: Array
) -> Derivatives:
    if isinstance(objective, Batched) and objective.n_side_by_side > 1:
        return objective.side_by_side(simulated, points)
    each_one = [each.derivatives(point[None]) for each, point in zip(simulated, points)]
    return Derivatives(*map(np.concatenate, zip(*each_one)))


def values_and_gradients(
    objective: Objective, points: Array, weights: Array | None, simulated: Sequence[Any]
) -> tuple[Array, Array]:
    if isinstance(objective, Batched):
        return objective.first_order(points, weights, simulated)
    if simulated:
        return derivatives_of_each(objective, simulated, points)[:2]
    return objective.derivatives(points, weights)[:2]


class Irregular(Objective):
    """Its surface has saddles or flat ends, which Newton's method alone can't leave."""

    @property
    @abstractmethod
    def may_be_held(self) -> Array:
        """Marks the coordinates that may be held where they are if the data can't place them."""

    def escapes(self, points: Array) -> tuple[Array, list[Array]]:
        """Marks the points that may be stuck on a saddle, and gives other starts for those."""
        return np.zeros(len(points), dtype=bool), []


class Dependent(Objective):
    """A unit's term is its log-density given the others, so a cluster's is not its cases' sum."""

    @abstractmethod
    def by_clusters(self, codes: Array) -> Self:
        """With clusters for cases in `case_logliks` and all else under case weights."""

    @abstractmethod
    def independent_scores(self, point: Array, left: Array) -> Array:
        """left · the scores of parts of the data that are independent."""


def independent_scores(objective: Objective, point: Array, left: Array) -> Array:
    if isinstance(objective, Dependent):
        return objective.independent_scores(point, left)
    return objective.delta(point, CASE_WEIGHT, left)


def empirical_information(objective: Objective, point: Array, left: Array) -> Array:
    """left · Σ wᵢsᵢsᵢᵀ · leftᵀ, where sᵢ is an independent part's own score."""
    scores = independent_scores(objective, point, left)
    if isinstance(objective, Dependent):
        return gram_of(scores)
    return (scores / np.where(objective.weights > 0, objective.weights, 1.0)) @ scores.T


class Integrated(Dependent):
    """Latent effects are integrated out of it, by a rule whose accuracy can be chosen."""

    tolerance = 0.0
    """A Newton decrement that ends a search, if that is more than rounding leaves."""
    value_error = 0.0
    """How far its values may disagree with its gradients."""
    n_effects: int

    @property
    @abstractmethod
    def cost_side_by_side(self) -> float:
        """`cost`, where many points share Python's own time for each call."""

    @abstractmethod
    def ready_for(self, points: Array) -> Self:
        """This objective, as accurate at those points as it is at its maximum."""

    @abstractmethod
    def coarser(self) -> Sequence[Self]:
        """Approximations for Monte Carlo figures, cheapest first. The last one always serves."""

    @abstractmethod
    def for_searches(self) -> Self:
        """With the same values and gradients, but perhaps an information good to two digits."""

    @abstractmethod
    def prepare_scores(
        self, simulated: Sequence[Self], points: Array, clusterings: Sequence[Array | None]
    ) -> None:
        """Says that `delta` will be asked for case weights, so that the work can be shared: of each
        simulation at its point, or else of this; and by each of those codes, or by case for None.
        """

    @abstractmethod
    def shared_moves(self, points: Array, weights: Array) -> Array:
        """How far the few effects that most cases share move, in their own errors."""


def ready_for(objective: Objective, points: Array) -> Objective:
    return objective.ready_for(points) if isinstance(objective, Integrated) else objective


def prepare_scores(objective: Objective, point: Array, clusterings: Sequence[Array | None]) -> None:
    if isinstance(objective, Integrated):
        objective.prepare_scores((), point[None], clusterings)


class ClosedFormDeletion(Objective):
    @abstractmethod
    def without_each(self, point: Array, cases: Array) -> Array:
        """The maximum without each of those cases, or NaN where the formula loses its digits."""


class JointLaw(Objective):
    """Its errors are jointly distributed, and it has no term for a case."""

    is_sum_over_cases = False

    @abstractmethod
    def stand_in(self, point: Array) -> tuple[Objective, Array]:
        """A sum over cases that deletion moves much as it moves this, and a point near its top."""


class HasExpectedInformation(Objective):
    @abstractmethod
    def expected_information(self, point: Array) -> Array | None:
        """Fisher's; or None, as under censoring."""


def expected_information(objective: Objective, point: Array) -> Array | None:
    if isinstance(objective, HasExpectedInformation):
        return objective.expected_information(point)
    return None


# An objective at its maximum.


@dataclass(frozen=True, eq=False)
class Estimate:
    objective: Objective
    point: Array
    information: Array
    held: Array
    """Marks coordinates that count as known, so that everything is conditional on them."""

    @classmethod
    def at(cls, objective: Objective, point: Array, held: Array) -> "Estimate":
        return cls(objective, point, objective.derivatives(point[None]).information[0], held)

    @cached_property
    def root(self) -> Array:
        """L⁻¹ for I = LLᵀ, with zero columns for held coordinates: rootᵀ root is the covariance."""
        free = ~self.held
        root = np.zeros((free.sum(), len(free)))
        try:
            if not np.isfinite(self.information[free][:, free]).all():
                raise np.linalg.LinAlgError
            root[:, free] = np.linalg.inv(np.linalg.cholesky(self.information[free][:, free]))
        except np.linalg.LinAlgError:
            raise FitError(
                "The information matrix is singular, so some parameter has no standard error. "
                "Fit a simpler model, or use method='map'."
            ) from None
        return root

    @cached_property
    def natural(self) -> Array:
        return self.objective.natural(self.point[None])[0]

    @cached_property
    def jacobian(self) -> Array:
        return self.objective.jacobian(self.point)

    @cached_property
    def natural_root(self) -> Array:
        """R (parameters × free coordinates) such that RRᵀ is the natural parameters' covariance."""
        return self.jacobian @ self.root.T

    @cached_property
    def standard_errors(self) -> Array:
        return np.linalg.norm(self.natural_root, axis=1)

    def directions(self, params: Array) -> Array:
        """Orthonormal rows that span the moves which change those parameters."""
        rows = self.jacobian[params] * ~self.held
        rows = rows[rows.any(axis=1)]
        used = np.asarray(rows.any(axis=0))
        if not used.any():
            return np.zeros((0, len(used)))
        unit_rows = rows[:, used] / np.linalg.norm(rows, axis=1, keepdims=True)
        _, singular, spanning = np.linalg.svd(unit_rows, full_matrices=False)
        spanning = spanning[singular > 1e-14 * len(used)]
        directions = np.zeros((len(spanning), len(used)))
        directions[:, used] = spanning
        return directions

    def root_for(self, params: Array | None) -> Array:
        """A root of I⁻¹ − N(NᵀIN)⁻¹Nᵀ, where N spans the moves that leave `params` unchanged."""
        if params is None:
            return self.root
        return self.spanning(params).T @ self.root

    def spanning(self, params: Array) -> Array:
        """Orthonormal columns that span the whitened scores which change those parameters."""
        return np.linalg.qr(self.root @ self.directions(params).T)[0]

    def whitened_delta(self, perturbation: Perturbation) -> Array:
        """B such that BᵀB is Cook's F."""
        return self.objective.delta(self.point, perturbation, self.root)
