"""The narrow waist: what an objective gives, and all that a diagnostic may use."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from pminfluence._core.errors import InputError, UnsupportedError
from pminfluence._core.types import Array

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
    """

    names: Sequence[str]
    """The parameters on their natural scale. There may be more of them than coordinates."""
    weights: Array
    lower: Array
    upper: Array
    """A coordinate that reaches one of these bounds has run off."""
    max_step: Array
    is_linear: Array
    """Marks the coordinates in which the natural parameters are linear, so long steps are safe."""
    is_sum_over_cases = True
    slack = 0.0
    """How far values may disagree with gradients, where both are approximations."""
    tolerance = 0.0
    """A Newton decrement that ends a search, if that is more than rounding leaves."""
    values_are_cheap = False
    """Whether `values` costs far less than a pass over the cases."""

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

    @property
    def n_effects(self) -> int:
        """The latent ones that are integrated out."""
        return 0

    @property
    def cost_side_by_side(self) -> float:
        """The same, where many points share Python's own time for each call."""
        return self.cost

    @abstractmethod
    def values(self, points: Array, weights: Array | None = None) -> Array: ...

    @abstractmethod
    def derivatives(self, points: Array, weights: Array | None = None) -> Derivatives: ...

    @abstractmethod
    def case_logliks(self, points: Array) -> Array:
        """Each case's log-likelihood (B × n), not multiplied by its weight."""

    @abstractmethod
    def delta(self, point: Array, perturbation: Perturbation, left: Array) -> Array:
        """left · Δ, where Δ (k × n) is ∂²objective / ∂point ∂ω."""

    def over_delta(
        self, point: Array, perturbation: Perturbation, left: Array, use: Use[Result]
    ) -> Iterator[Result]:
        """What `use` makes of each run of its cases, while that is in the cache, on any thread."""
        yield use(slice(None), self.delta(point, perturbation, left))

    @abstractmethod
    def own_information(self, point: Array, left: Array) -> Array:
        """vᵀIᵢv for each row v of `left` (rows × n), with Iᵢ case i's part of the information."""

    @abstractmethod
    def slopes(self, points: Array, perturbation: Perturbation) -> Array:
        """∂objective / ∂ω (B × n)."""

    @abstractmethod
    def mean_gradient(self, point: Array, left: Array, component: int | None = None) -> Array:
        """left · ∂(each case's mean) / ∂point, for one component of a multivariate response."""

    @abstractmethod
    def natural(self, points: Array) -> Array: ...

    @abstractmethod
    def points(self, natural: Array) -> Array:
        """The inverse of `natural`."""

    @abstractmethod
    def jacobian(self, point: Array) -> Array:
        """∂natural / ∂point."""

    @abstractmethod
    def tangent(self, point: Array, others: Array) -> Array:
        """The moves from `point` that would reach the others if `natural` were linear."""

    @abstractmethod
    def simulate(self, point: Array, rng: np.random.Generator) -> Self:
        """The objective of new responses, drawn from the model."""

    @abstractmethod
    def indispensable(self, point: Array, clusters: Array | None = None) -> Array:
        """Marks each case, or each cluster of cases, without which a parameter has no estimate."""

    def without_each(self, point: Array, cases: Array) -> Array:
        """The maximum without each of those cases, where a formula gives it; and else NaN."""
        return np.full((len(cases), self.size), np.nan)

    def by_clusters(self, codes: Array) -> "Objective | None":
        """Where a cluster's term is not the sum of its cases': this, with clusters for cases in
        `case_logliks`, `own_information` and all under case weights.
        """
        return None

    def ready_for(self, points: Array) -> Self:
        """This objective, as accurate at those points as it is at its maximum."""
        return self

    def coarser(self) -> Sequence[Self]:
        """Approximations for Monte Carlo figures, cheapest first. The last one always serves."""
        return [self]

    def for_searches(self) -> Self:
        """With the same values and gradients, but perhaps an information good to two digits."""
        return self

    def prepare_scores(
        self, others: Sequence[Self], points: Array, clusterings: Sequence[Array | None]
    ) -> None:
        """Says that `delta` will be asked for case weights: of each of `others` at its point, or
        else of this; and by each of those codes, where None means by case. It may share the work.
        """
        return

    def shared_moves(self, points: Array, weights: Array) -> Array:
        """How far the few integrated effects that most cases share move, in their own errors."""
        return np.zeros((len(points), 0))

    def recorded_tails(self, points: Array) -> Array | None:
        """log P(Y ≤ y) and log P(Y ≥ y) given the other cases (2 × B × n), where they are known.
        A censored case's range counts to both.
        """
        return None

    @property
    def has_order(self) -> Array:
        """Marks the responses that can be low or high. The others' tails only say how rare."""
        return np.ones(self.n_cases, bool)

    def tails_at(self, point: Array) -> Array | None:
        """The same at one point (2 × n), where a slower way may serve."""
        tails = self.recorded_tails(point[None])
        return None if tails is None else tails[:, 0]

    @property
    def is_simulated(self) -> Array | None:
        """Marks the cases that `simulate` draws anew, unless it draws all."""
        return None

    @property
    def n_side_by_side(self) -> int:
        """How many simulations of this objective may share a call of `side_by_side`."""
        return 1

    def side_by_side(self, others: Sequence[Self], points: Array) -> Derivatives:
        """Each of those objectives' derivatives at its own point."""
        found = [own.derivatives(point[None]) for own, point in zip(others, points)]
        return Derivatives(*map(np.concatenate, zip(*found)))

    @property
    def has_cheap_gradients(self) -> bool:
        """Whether `first_order` costs a small part of `derivatives`."""
        return False

    def first_order(
        self, points: Array, weights: Array | None = None, others: Sequence[Self] = ()
    ) -> tuple[Array, Array]:
        """The values and the gradients; with `others`, side by side."""
        if len(others) == 1:
            return others[0].first_order(points)
        found = self.side_by_side(others, points) if others else self.derivatives(points, weights)
        return found.value, found.gradient

    @property
    def has_continuous_response(self) -> bool:
        """Whether a response can be moved a little, as ∂ŷ/∂y needs."""
        return True

    def direct_leverage(self, point: Array) -> Any:
        """How far each case's mean follows its own response, with the parameters held."""
        return 0.0

    def gradient(self, point: Array) -> Array:
        return self.derivatives(point[None]).gradient[0]

    def stand_in(self, point: Array) -> tuple["Objective", Array]:
        """A sum over cases that deletion moves much as it moves this, and a point near its top."""
        return self, point

    def loglik(self, point: Array) -> float:
        counted = self.weights > 0
        return float(self.weights[counted] @ self.case_logliks(point[None])[0, counted])

    def reweighted(self, weights: Array) -> Self:
        other = copy.copy(self)
        other.weights = weights
        return other

    def escapes(self, points: Array) -> tuple[Array, list[Array]]:
        """Marks the points that may be stuck on a saddle, and gives other starts for those."""
        return np.zeros(len(points), dtype=bool), []

    @property
    def optional(self) -> Array:
        """Marks the coordinates that may be held where they are if the data can't place them."""
        return np.zeros(self.size, dtype=bool)

    def independent_scores(self, point: Array, left: Array) -> Array:
        """left · the weighted scores of parts of the data that are independent."""
        return self.delta(point, CASE_WEIGHT, left)

    def empirical_information(self, point: Array, left: Array) -> Array:
        """left · Σ wᵢsᵢsᵢᵀ · leftᵀ, where sᵢ is a case's own score."""
        scores = self.delta(point, CASE_WEIGHT, left)
        return (scores / np.where(self.weights > 0, self.weights, 1.0)) @ scores.T

    def expected_information(self, point: Array) -> Array:
        raise UnsupportedError(
            "The expected information is for uncensored regressions from pmi.fit. "
            "Use cov('observed') instead."
        )


def tangent_moves(objective: Objective, point: Array, others: Array) -> Array:
    jacobian = objective.jacobian(point)
    sizes = np.linalg.norm(jacobian, axis=1) + 1e-300
    moves = (objective.natural(others) - objective.natural(point[None])) / sizes
    return moves @ np.linalg.pinv(jacobian / sizes[:, None]).T


def only_for_regressions(need: str, otherwise: str) -> InputError:
    """The one refusal of an optional ability."""
    return InputError(f"{need} is for regressions from pmi.fit. For your own model {otherwise}.")
