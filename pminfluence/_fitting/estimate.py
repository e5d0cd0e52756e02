"""An objective at its maximum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pminfluence._core.errors import FitError
from pminfluence._core.types import Array
from pminfluence._fitting.objective import Objective, Perturbation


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
