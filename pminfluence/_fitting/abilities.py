"""What only some objectives can do. Each ability is a small class that an objective may inherit.
The functions after it take any objective, and say what happens without the ability.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from pminfluence._core.arrays import gram_of
from pminfluence._core.types import Array
from pminfluence._data.censoring import Kind, Response
from pminfluence._fitting.objective import CASE_WEIGHT, Derivatives, Objective, only_for_regressions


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
    found = [each.derivatives(point[None]) for each, point in zip(simulated, points)]
    return Derivatives(*map(np.concatenate, zip(*found)))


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
