"""The posterior without some cases, by carrying the draws there and then reweighting them.

The map is affine. It takes the mode and the information of the whole posterior to those without the
cases, where both are of the log-density averaged over a cloud of draws. That has a top even where
the density itself has a corner. It serves the models that chains can't: those with many
discrete variables, which it holds as they are, and those whose cases are jointly distributed.
"""

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pminfluence._core.arrays import Array
from pminfluence._core.ascent import ascend
from pminfluence._models.case_model import CaseModel
from pminfluence._posterior.monte_carlo import (
    efficiency_of,
    evenness,
    leave_out_weights,
    spread_out,
)

_MOST_COORDINATES = 1000
"""The map has a dense covariance, whose factor costs the cube of this."""
_MOST_STEPS = 160
"""A far move takes many short maps, each as long as its weights allow."""
_NEAR = 0.02
"""In standard deviations. The weights take up what is left."""
_GOOD_K = 0.5
"""Below it, importance weights have a finite variance (Vehtari et al. 2024)."""


class Weighted(NamedTuple):
    points: Array
    log_weights: Array
    pareto_k: float
    log_ratio: float
    """Of the evidence without the cases to that with them."""


class _Frame(NamedTuple):
    """Standard deviates z stand for centre + z @ axes."""

    centre: Array
    axes: Array


class _FrameNewton:
    """Newton's method on the cloud's mean log-density plus the frame's log-volume, which is the
    evidence's variational bound.
    """

    shrink, regrow = 0.4, np.inf

    def __init__(
        self,
        model: CaseModel,
        kept: Array,
        cloud_in: Callable[[_Frame], Array],
        deviates: Array,
        frame: _Frame,
    ) -> None:
        self._model, self._kept, self._cloud_in, self._deviates = model, kept, cloud_in, deviates
        self.frame, self._longest, self.is_finite = frame, 4.0, True
        self._bound = self._bound_in(frame)
        self._is_done = self._plan_step()

    def _bound_in(self, frame: _Frame) -> float:
        logp = self._model.logp(self._cloud_in(frame), self._kept)
        return float(logp.mean() + np.linalg.slogdet(frame.axes)[1])

    def _plan_step(self) -> bool:
        """Says whether the search is over."""
        gradients = self._model.logp_and_gradient(self._cloud_in(self.frame), self._kept)[1]
        if not np.isfinite(gradients).all():
            self.is_finite = False
            return True
        gradients = gradients @ self.frame.axes.T
        # By Stein's identity E[z gᵀ] is the mean Hessian.
        information = -self._deviates.T @ gradients / len(gradients)
        curvatures, self._turns = np.linalg.eigh((information + information.T) / 2)
        step = gradients.mean(axis=0) @ self._turns / np.maximum(np.abs(curvatures), 1e-6)
        self._step = np.clip(step, -self._longest, self._longest)
        self._stretches = -np.log(np.clip(curvatures, 0.1, 100)) / 2
        return bool(max(np.abs(self._step).max(), np.abs(self._stretches).max()) < _NEAR)

    def unfinished(self, lengths: Array) -> Array:
        return np.flatnonzero((lengths > 1e-3) & (not self._is_done))

    def try_steps(self, rows: Array, lengths: Array) -> Array:
        (length,), turns, (centre, axes) = lengths, self._turns, self.frame
        trial = _Frame(
            centre + length * self._step @ turns.T @ axes,
            (turns * np.exp(length * self._stretches)) @ turns.T @ axes,
        )
        gain = (bound := self._bound_in(trial)) - self._bound
        if is_better := bound > self._bound:
            self.frame, self._bound = trial, bound
            self._longest *= 1.5 if length == 1 else 1.0
            self._is_done = gain < _NEAR**2 or self._plan_step()
        return np.array([is_better])


class Matcher:
    def __init__(self, model: CaseModel, points: Array, n_chains: int) -> None:
        self.model, self.points = model, points
        self._continuous = points[:, model.is_continuous]
        self._efficiency = efficiency_of(self._continuous, n_chains)
        self._everyone = np.ones(model.n_cases)
        self._cloud = points[spread_out(len(points), max(60, 4 * self._continuous.shape[1]))]

    @property
    def passes(self) -> int:
        """Of one match, roughly."""
        return len(self.points) + 30 * len(self._cloud)

    @cached_property
    def _deviates(self) -> tuple[Array, _Frame]:
        continuous = self._cloud[:, self.model.is_continuous]
        axes = np.linalg.cholesky(np.atleast_2d(np.cov(continuous.T, ddof=0))).T
        centre = continuous.mean(axis=0)
        return np.linalg.solve(axes.T, (continuous - centre).T).T, _Frame(centre, axes)

    @cached_property
    def whole_frame(self) -> _Frame | None:
        """None if no draws can be matched."""
        is_small = self._continuous.shape[1] <= min(_MOST_COORDINATES, len(self.points) / 4)
        if not (is_small and self.model.graph.has_gradient):
            return None
        try:
            return self._fitted(self._deviates[1], self._everyone)
        except np.linalg.LinAlgError:
            return None

    @cached_property
    def _values(self) -> Array:
        return self.model.logp(self.points, self._everyone)

    def _placed(self, points: Array, deviates: Array, frame: _Frame) -> Array:
        moved = points.copy()
        moved[:, self.model.is_continuous] = frame.centre + deviates @ frame.axes
        return moved

    def _fitted(self, frame: _Frame, kept: Array) -> _Frame | None:
        def cloud_in(trial: _Frame) -> Array:
            return self._placed(self._cloud, self._deviates[0], trial)

        rule = _FrameNewton(self.model, kept, cloud_in, self._deviates[0], frame)
        ascend(rule, 1, _MOST_STEPS)
        return rule.frame if rule.is_finite else None

    def without(self, kept: Array, seed: int) -> Weighted | None:
        with np.errstate(all="ignore"):
            if (whole := self.whole_frame) is None or (frame := self._fitted(whole, kept)) is None:
                return None
            deviates = np.linalg.solve(whole.axes.T, (self._continuous - whole.centre).T).T
            moved = self._placed(self.points, deviates, frame)
            weighted = self._weighted(moved, self._values, kept, self._efficiency)
            volume = np.linalg.slogdet(frame.axes)[1] - np.linalg.slogdet(whole.axes)[1]
            weighted = weighted._replace(log_ratio=weighted.log_ratio + volume)
            rng = np.random.default_rng(seed)
            for _ in range(2 if self.model.is_continuous.all() else 0):
                if weighted.pareto_k <= _GOOD_K or evenness(weighted.log_weights) > 0.9:
                    break
                if (fresh := self._afresh(weighted, frame, kept, rng)).pareto_k < weighted.pareto_k:
                    weighted = fresh._replace(log_ratio=fresh.log_ratio - self._log_evidence)
        return weighted

    @cached_property
    def _log_evidence(self) -> float:
        """With all the cases."""
        assert self.whole_frame
        even = Weighted(self.points, np.full(len(self.points), -np.log(len(self.points))), 0.0, 0.0)
        rng = np.random.default_rng(0)
        return self._afresh(even, self.whole_frame, self._everyone, rng).log_ratio

    def _afresh(
        self,
        best: Weighted,
        frame: _Frame,
        kept: Array,
        rng: np.random.Generator,
    ) -> Weighted:
        """From a Student law: the cases may have given the draws a shape that is now gone.

        Its `log_ratio` is the log of the evidence itself.
        """
        continuous, weights = best.points[:, self.model.is_continuous], np.exp(best.log_weights)
        if 1 / np.sum(weights**2) > 20 * continuous.shape[1]:
            with contextlib.suppress(np.linalg.LinAlgError):
                spread = np.atleast_2d(np.cov(continuous.T, aweights=weights))
                frame = _Frame(weights @ continuous, np.linalg.cholesky(spread).T)
        law = stats.multivariate_t(np.zeros(continuous.shape[1]), df=3 + continuous.shape[1] / 2)
        deviates = law.rvs(len(continuous), rng).reshape(continuous.shape)
        moved = self._placed(self.points, deviates, frame)
        proposal = law.logpdf(deviates) - np.linalg.slogdet(frame.axes)[1]
        return self._weighted(moved, proposal, kept, 1.0)

    def _weighted(self, moved: Array, proposal: Array, kept: Array, efficiency: float) -> Weighted:
        ratios = self.model.logp(moved, kept) - proposal
        if not (usable := np.isfinite(ratios)).any():
            return Weighted(self.points, np.full(len(moved), -np.log(len(moved))), np.inf, np.nan)
        log_ratio = float(special.logsumexp(ratios[usable]) - np.log(len(ratios)))
        ratios = np.where(usable, ratios - ratios[usable].max(), -1e4)
        log_weights, shapes = leave_out_weights(-ratios[:, None], efficiency)
        moved = np.where(usable[:, None], moved, self.points)
        return Weighted(moved, log_weights[:, 0], float(shapes[0]), log_ratio)
