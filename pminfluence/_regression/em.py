"""The EM algorithm for normal scale mixtures, and its Q-function."""

from functools import cached_property

import numpy as np

from pminfluence._core.arrays import Array, weighted_gram
from pminfluence._fitting.objective import Estimate
from pminfluence._fitting.search import maximize
from pminfluence._regression.likelihood import RegressionObjective
from pminfluence._regression.rows import Block, CompleteData, Expectations, LawParameters, kernel

# The EM Q-function: the complete-data log-likelihood, with the E-step frozen at one point.


class QObjective(RegressionObjective):
    """Shapes of the mixing law, such as ν, are not in it, and must be held."""

    values_are_cheap = True

    def __init__(self, likelihood: RegressionObjective, point: Array) -> None:
        super().__init__(
            likelihood.names,
            likelihood.coordinates,
            likelihood.response,
            likelihood.weights,
            likelihood.groups,
            likelihood.prior,
        )
        self._frozen_at = point
        pieces = []
        for block in likelihood.blocks:
            parts = [(Expectations(row.kind), index, data) for row, index, data in block.parts]  # type: ignore[attr-defined]
            expecting = Block(block.rows, block.residuals, list(parts))
            pieces.append(self._evaluate(point[None], expecting, 0)[:, 0])
        self._expected_residuals, *self._moments = np.concatenate(pieces, axis=1)
        self._plain_residuals = self.coordinates.basis.sharpened(self._expected_residuals, -1)

    @property
    def precisions(self) -> Array:
        """E[U | case]."""
        return self._moments[0]

    @property
    def mixing_shapes(self) -> Array:
        mixing = self.may_be_held
        if self.coordinates.slant is not None:
            mixing[self.coordinates.slant] = False
        return mixing

    @property
    def cost(self) -> float:
        return self.n_cases * (100 + self.size**2 / 8)

    def escapes(self, points: Array) -> tuple[Array, list[Array]]:
        return np.zeros(len(points), dtype=bool), []

    def _block(self, rows: slice) -> Block:
        columns = self.coordinates.basis.columns
        residuals = self._frozen_at[: len(columns)] @ columns[:, rows] + self._plain_residuals[rows]
        return Block(rows, residuals, [(CompleteData(), None, [m[rows] for m in self._moments])])

    def reweighted(self, weights: Array) -> "QObjective":
        other = super().reweighted(weights)
        other.__dict__.pop("_sums", None)
        return other

    @cached_property
    def _sums(self) -> list[tuple[float, Array]]:
        """For each scale, its total weight and M such that Σ E[U(Y − μ − ΔT)²] = vᵀMv, where
        v = (1, −Δ, −(γ − γ̂)).
        """
        u, t, spread_yy, spread_yt, spread_tt = self._moments
        basis = self.coordinates.basis
        stacked = np.vstack([self._expected_residuals, t, basis.sharpened(basis.columns)])
        sums = []
        for group in range(self.coordinates.n_scales):
            weights = self.weights if self.groups is None else self.weights * (self.groups == group)
            gram = weighted_gram(stacked, weights * u)
            gram[:2, :2] += np.array([[spread_yy, spread_yt], [spread_yt, spread_tt]]) @ weights
            sums.append((weights.sum(), gram))
        return sums

    def values(self, points: Array, weights: Array | None = None) -> Array:
        if weights is not None:
            return super().values(points, weights)
        coordinates = self.coordinates
        shapes = coordinates.shape_arguments(points)
        scales, *rest = kernel(self.form, LawParameters(), 0)(
            0.0, points[:, coordinates.scales], *shapes
        )
        alphas = rest[0] if rest and self.form.shapes[0].is_slant else 0.0
        roots = scales / np.hypot(1, alphas)
        moves = (points - self._frozen_at)[:, : coordinates.n_axes]
        total = self.prior.values(points) if self.prior else np.zeros(len(points))
        for (weight, gram), root, slant in zip(self._sums, roots.T, (roots * alphas).T):
            v = np.column_stack([np.ones(len(points)), -slant, -moves])
            total -= weight * np.log(root) + np.sum((v @ gram) * v, axis=1) / (2 * root**2)
        return total


def q_estimate(estimate: Estimate) -> Estimate:
    """The same point as the maximum of its own Q-function."""
    assert isinstance(estimate.objective, RegressionObjective)
    q = QObjective(estimate.objective, estimate.point)
    return Estimate.at(q, estimate.point, estimate.held | q.mixing_shapes)


# The EM algorithm for normal scale mixtures.

_MAX_STEPS = 100
"""EM only has to come near, for Newton's method finishes."""
_TRIAL_STEPS = 5
"""Enough to tell which start is best."""
_CREEPING = 1e-6
"""A gain for each case below which Newton's method is faster."""


def em_step(objective: RegressionObjective, point: Array) -> Array:
    """An E-step and an M-step. The mixing law's shapes then climb the likelihood itself (ECME)."""
    q = QObjective(objective, point)
    mixing = q.mixing_shapes
    points = maximize(q, point[None], held=mixing).points
    if mixing.any():
        points = maximize(objective, points, held=~mixing, max_iterations=1).points
    return points[0]


def em_path(objective: RegressionObjective, start: Array, most: int = _MAX_STEPS) -> Array:
    """The points that EM visits until it only creeps, which is where Newton steps take over."""
    path, values = [start], [objective.values(start[None])[0]]
    while len(path) <= most and np.isfinite(values[-1]):
        path.append(em_step(objective, path[-1]))
        values.append(objective.values(path[-1][None])[0])
        if values[-1] - values[-2] < _CREEPING * objective.weights.sum():
            break
    return np.array(path)


def em_ends(objective: RegressionObjective, starts: Array) -> tuple[Array, Array]:
    """Where EM gets from each start, and in how many steps. Only the best gets a long run."""
    paths = [em_path(objective, start, _TRIAL_STEPS) for start in starts]
    ends, steps = np.array([p[-1] for p in paths]), np.array([len(p) - 1 for p in paths])
    best = np.nan_to_num(objective.values(ends), nan=-np.inf).argmax()
    rest = em_path(objective, ends[best])
    ends[best], steps[best] = rest[-1], steps[best] + len(rest) - 1
    return ends, steps
