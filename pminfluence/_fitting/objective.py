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
