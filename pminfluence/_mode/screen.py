"""About how far each unit's removal moves the estimates. It only says what to refit."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pminfluence._core.arrays import blocks, largest
from pminfluence._core.types import Array
from pminfluence._fitting.abilities import JointLaw
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.objective import CASE_WEIGHT
from pminfluence._fitting.search import refit
from pminfluence._results.units import Clusters

_HELD_VALUES = 2**24
"""The size of a piece of a parameters × cases array."""
_HEAVY = 0.5
"""With this share of the information gone, an expansion about the full fit is no guide."""


@dataclass(frozen=True, eq=False)
class Screen:
    """Without a unit the whitened move is near (1 − A)⁻¹s, with s its score and A its own share
    of the information.
    """

    estimate: Estimate
    clusters: Clusters

    @classmethod
    def of(cls, estimate: Estimate, clusters: Clusters | None = None) -> "Screen":
        if isinstance(estimate.objective, JointLaw):
            objective, point = estimate.objective.stand_in(estimate.point)
            near = Estimate.at(objective, point, estimate.held)
            estimate = refit(near, objective) or near
        return cls(estimate, clusters or Clusters())

    def scores(self, left: Array) -> Array:
        objective, point = self.estimate.objective, self.estimate.point
        return self.clusters.of(objective, lambda piece: piece.delta(point, CASE_WEIGHT, left))

    def shares(self, left: Array) -> Array:
        objective, point = self.estimate.objective, self.estimate.point
        return self.clusters.of(objective, lambda piece: piece.case_information(point, left))

    def _pieces(self, count: int) -> Iterator[slice]:
        return blocks(count, max(1, _HELD_VALUES // self.estimate.objective.n_cases))

    @cached_property
    def _zeros(self) -> Array:
        return self.clusters.sum(np.zeros((1, self.estimate.objective.n_cases)))[0]

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        """Whitened axes: those that move the coefficients alone, and the rest."""
        estimate = self.estimate
        linear = estimate.objective.is_linear & ~estimate.held
        order = np.append(np.flatnonzero(linear), np.flatnonzero(~linear & ~estimate.held))
        root = np.zeros(estimate.root.shape)
        root[:, order] = np.linalg.inv(np.linalg.cholesky(estimate.information[order][:, order]))
        return root[: linear.sum()], root[linear.sum() :]

    def _trace(self, axes: Array) -> Array:
        parts = (self.shares(axes[run]).sum(axis=0) for run in self._pieces(len(axes)))
        return sum(parts, self._zeros)

    def _square(self, axes: Array) -> Array:
        parts = (np.sum(self.scores(axes[run]) ** 2, axis=0) for run in self._pieces(len(axes)))
        return sum(parts, self._zeros)

    @cached_property
    def leverage(self) -> Array:
        """tr(I⁻¹Iᵢ) over the coefficients, or over all parameters if there are none."""
        coefficients, rest = self._axes
        return self._trace(coefficients if len(coefficients) else rest)

    @cached_property
    def spare(self) -> Array:
        """1 − leverage, by which a one-step move is divided."""
        return 1 - np.clip(np.nan_to_num(self.leverage), 0, 1 - 1e-9)

    @cached_property
    def residuals(self) -> Array:
        """The size of the score for the leverage. In a canonical GLM it is Pearson's residual."""
        coefficients, rest = self._axes
        square = self._square(coefficients if len(coefficients) else rest)
        return np.sqrt(square / np.maximum(self.leverage, 1e-300))

    @cached_property
    def scatters(self) -> Array:
        """The same for the scales and shapes, on which a unit pulls if it is widely scattered."""
        coefficients, rest = self._axes
        if not (len(coefficients) and len(rest)):
            return self._zeros
        return np.sqrt(self._square(rest) / (len(rest) / np.count_nonzero(self.leverage)))

    @cached_property
    def directions(self) -> Array:
        """For each parameter, the move of one standard error that changes it most."""
        errors = self.estimate.standard_errors
        unit = self.estimate.natural_root / np.where(errors > 0, errors, np.inf)[:, None]
        return unit @ self.estimate.root

    def by_parameter(self, params: Array) -> Iterator[tuple[int, Array, Array]]:
        """Each parameter, its one-step falls in standard errors, and its information's shares."""
        for run in self._pieces(len(params)):
            left = self.directions[params[run]]
            yield from zip(params[run], self.scores(left), self.shares(left))

    def _stretches(self) -> Array:
        """How much further than linearly each parameter goes in a standard error's move."""
        estimate, stretches = self.estimate, np.ones(len(self.directions))
        bent = np.flatnonzero(estimate.jacobian[:, ~estimate.objective.is_linear].any(axis=1))
        bent = bent[estimate.standard_errors[bent] > 0]
        for sign in (1, -1) if len(bent) else ():
            with np.errstate(all="ignore"):
                ends = estimate.objective.natural(estimate.point + sign * self.directions[bent])
            moves = np.abs(ends - estimate.natural)[np.arange(len(bent)), bent]
            stretches[bent] = np.fmax(stretches[bent], moves / estimate.standard_errors[bent])
        return np.minimum(stretches, 10)

    def largest_steps(self, stretches: Array | float = 1.0) -> Array:
        """Each unit's largest one-step move of any parameter, in standard errors."""
        left, steps = self.directions * np.reshape(stretches, (-1, 1)), self._zeros
        for run in self._pieces(len(left)):
            steps = np.maximum(steps, np.abs(self.scores(left[run])).max(axis=0))
        return steps

    def steps(self, units: Array) -> Array:
        """Those units' one-step moves of each parameter, allowing for their leverage."""
        left = self.directions
        falls = [self.scores(left[run])[:, units] for run in self._pieces(len(left))]
        return -np.vstack(falls).T / self.spare[units, None]

    @cached_property
    def reach(self) -> Array:
        """A generous guess at the largest move. It is infinite at a high leverage."""
        coefficients, rest = self._axes
        load = np.abs(self.leverage) + (np.abs(self._trace(rest)) if len(coefficients) else 0)
        light = np.where(load < _HEAVY, load, 0.0)
        lengths = np.sqrt(self._square(self.estimate.root))
        reach = self.largest_steps(self._stretches()) + lengths * light / (1 - light)
        return np.where((load < _HEAVY) & np.isfinite(reach), reach, np.inf)

    def levers(self, shares: Array, most: int) -> list[tuple[int, ...]]:
        """Sets of far units that hold most of that information, and so can hide each other."""
        counted = self.leverage != 0
        far = self.leverage > 2 * self.leverage.sum() / max(counted.sum(), 1)
        top = largest(np.where(far, shares, 0.0), most)
        top = top[far[top] & (shares[top] > 0.02)]
        enough = np.flatnonzero(np.cumsum(shares[top]) >= _HEAVY)
        return [tuple(top[: last + 1].tolist()) for last in enough if last]
