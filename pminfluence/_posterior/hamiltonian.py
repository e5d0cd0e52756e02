"""Hamiltonian Monte Carlo (Neal 2011) for many short chains, which share each call of the model.

It is ours because nutpie would compile for longer than these run, PyMC's NUTS takes one point at a
time, and BlackJAX needs JAX. Arrays are densities × chains × coordinates.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pminfluence._core.types import Array
from pminfluence._models.case_model import CaseModel
from pminfluence._posterior.metric import Metric

_ACCEPTANCE = 0.82
"""A little above the usual 0.8, for the funnels of hierarchical models."""
_LENGTH = 1.7
"""Of a trajectory, in s.d. On a normal density π/2 gives an independent draw."""
_MOST_STEPS = 40
"""In a funnel the steps get tiny, and one trajectory would spend the budget."""
_STEP_JITTER = np.log(0.45), np.log(1.25)
"""Each chain's step is scaled anew at each iteration."""
_SHORT_STEP, _SHORT_SHARE = 0.3, 0.1
"""A few steps are far shorter still. They get into a funnel's neck, and out of it again."""


@dataclass(frozen=True, eq=False)
class Chains:
    model: CaseModel
    weights: Array
    """Densities × cases."""
    metric: Metric
    step_sizes: Array
    points: Array
    logp: Array
    gradients: Array
    passes: int = 0
    """That each density has cost so far."""

    @classmethod
    def start(cls, model: CaseModel, weights: Array, metric: Metric, points: Array) -> Self:
        # The best step on a normal density falls as the fourth root of the dimension.
        step_sizes = np.full(len(points), 0.9 * points.shape[2] ** -0.25)
        return cls(model, weights, metric, step_sizes, points, *evaluated(model, weights, points))

    def take(self, chosen: Array) -> Self:
        arrays = ("weights", "step_sizes", "points", "logp", "gradients")
        kept = {name: getattr(self, name)[chosen] for name in arrays}
        return replace(self, metric=self.metric.take(chosen), **kept)


def evaluated(model: CaseModel, weights: Array, points: Array) -> tuple[Array, Array]:
    count, n_chains, size = points.shape
    by_point = weights if count == 1 else np.repeat(weights, n_chains, axis=0)
    logp, gradients = model.logp_and_gradient(points.reshape(-1, size), by_point, may_be_far=True)
    return logp.reshape(count, n_chains), gradients.reshape(points.shape)


def step(chains: Chains, rng: np.random.Generator, adaptation: float = 0.0) -> Chains:
    """One iteration. `adaptation` is how far the step sizes then move towards their aim."""
    metric, shape = chains.metric, chains.logp.shape
    length = _LENGTH * rng.uniform(0.6, 1.4)
    n_steps = int(np.clip(np.ceil(length / (0.8 * np.median(chains.step_sizes))), 2, _MOST_STEPS))
    sizes = chains.step_sizes[:, None] * np.exp(rng.uniform(*_STEP_JITTER, size=shape))
    sizes *= np.where(rng.random(shape) < _SHORT_SHARE, _SHORT_STEP, 1.0)
    # The densities share a count of steps, which must not take an easy one round and back.
    sizes = np.minimum(sizes, 1.5 * length / n_steps)[..., None]

    momentum = rng.standard_normal(chains.points.shape)
    energy = np.sum(momentum**2, axis=2) / 2 - chains.logp
    points, force = chains.points, metric.force(chains.gradients)
    for _ in range(n_steps):
        momentum = momentum + sizes / 2 * force
        points = points + sizes * metric.velocity(momentum)
        logp, gradients = evaluated(chains.model, chains.weights, points)
        force = metric.force(gradients)
        momentum += sizes / 2 * force
    gain = np.nan_to_num(energy - np.sum(momentum**2, axis=2) / 2 + logp, nan=-np.inf)
    chances = np.where(np.isfinite(logp), np.exp(np.minimum(gain, 0.0)), 0.0)
    moves = rng.random(shape) < chances
    change = np.exp(adaptation * (chances.mean(axis=1) - _ACCEPTANCE))
    return replace(
        chains,
        step_sizes=np.minimum(chains.step_sizes * change, 1.0),
        points=np.where(moves[..., None], points, chains.points),
        logp=np.where(moves, logp, chains.logp),
        gradients=np.where(moves[..., None], gradients, chains.gradients),
        passes=chains.passes + n_steps * shape[1],
    )
