"""What the integrator asks of a kind of model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from pminfluence._core.types import Array
from pminfluence._fitting.objective import Perturbation


class Joint(ABC):
    """A log-density of k parameters and q effects, as T terms: first the rows', then the others.

    `points` are B × k. `effects` are B × Q × q, for Q nodes at each point, and `weights` on the
    terms are B × Q × T. Either may have 1 in place of B or Q.
    """

    names: Sequence[str]
    start: Array
    effects_start: Array
    is_linear: Array
    n_rows: int
    is_effects_law: Array
    """Marks the other terms that are the effects' own law, which integrates to 1."""
    is_prior: Array
    """Marks the other terms that are no part of the likelihood."""
    cost: float
    """Of one term at one node."""

    @abstractmethod
    def terms(self, points: Array, effects: Array) -> Array: ...

    @abstractmethod
    def gradients(
        self, points: Array, effects: Array, weights: Array
    ) -> tuple[Array, Array, Array]:
        """The terms; and their weighted sum's gradients in the parameters and in the effects."""

    @abstractmethod
    def hessian_products(
        self, points: Array, effects: Array, weights: Array, directions: Array
    ) -> tuple[Array, Array, Array]:
        """At one node: the terms, the gradient in the effects, and their Hessian times each row of
        `directions`.
        """

    @abstractmethod
    def row_omega_gradient(
        self, perturbation: Perturbation, points: Array, effects: Array
    ) -> Array:
        """Each row's term's derivative in its own ω."""

    @abstractmethod
    def row_means(self, points: Array, effects: Array) -> Array: ...

    @property
    def is_simulated(self) -> Array | None:
        return None

    @property
    def has_order(self) -> Array:
        return np.ones(self.n_rows, bool)

    @property
    def takes_many_responses(self) -> bool:
        return False

    def side_by_side(self, simulated: Sequence[Self]) -> Self:
        """A joint whose points have a last coordinate more, for whose responses are meant."""
        raise NotImplementedError

    def row_tails(self, points: Array, effects: Array) -> Array | None:
        """As `Objective.recorded_tails`, but given the effects (2 × B × Q × n)."""
        return None

    @abstractmethod
    def natural(self, points: Array) -> Array: ...

    @abstractmethod
    def points(self, natural: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, point: Array) -> Array: ...

    @abstractmethod
    def take(self, rows: Array) -> Self: ...

    @property
    def has_continuous_response(self) -> bool:
        return True

    @abstractmethod
    def simulate(self, point: Array, rng: np.random.Generator) -> Self:
        """With new responses, from new effects. Those may be its `effects_start`."""
