"""The posterior under other weights on the cases, by short chains from the user's draws."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pminfluence._core.types import Array
from pminfluence._models.case_model import CaseModel
from pminfluence._posterior.hamiltonian import Chains, evaluated, step
from pminfluence._posterior.metric import Metric
from pminfluence._posterior.monte_carlo import mean_error

GOOD_ERROR = 0.1
"""Of a move, in posterior s.d.; or a tenth of the move, if that is more."""
_WARM_UP, _MOST_WARM_UPS = 10, 8
"""Iterations. It is repeated, with a new metric, while the chains are still on their way."""
_STUCK, _FEW_STRAGGLERS = 0.2, 1 / 16
"""The share of a chain's proposals that are accepted, where 0.8 is usual; and of the chains."""
_ROUND, _MOST_ITERATIONS = 16, 480
"""The errors are judged after each round. Chains that need thirty are stuck in a funnel."""
_MOST_CONTROLS = 32
"""Up to so many coordinates, each one's gradient is a control variate: 8 states for each."""
_KEPT_STATES = 2**21
"""The values of states that are kept for each density."""


@dataclass(frozen=True, eq=False)
class ChainSetup:
    """What all the chains of one posterior share."""

    model: CaseModel
    cloud: Array
    """Some of the user's draws, for the metric."""
    measure: Callable[[Array], Array]
    """The quantities at some points, in posterior s.d. from their means."""
    directions: Array | None
    """Each quantity's covariance with the coordinates. None if the gradient's mean is not 0."""
    deadline: float


class StoppingRule(NamedTuple):
    """When one density's chains may stop."""

    quantities: Array
    """Marks those that must settle."""
    least_size: float = 0.0
    """The effective number of draws that those need."""
    bars: Array | float = 0.0
    """Nothing need settle once every move is clearly short of these."""


@dataclass(frozen=True, eq=False)
class Task:
    """Densities that are sampled side by side."""

    weights: Array
    starts: Array
    stopping_rules: list[StoppingRule]
    allowance: float
    """In passes, for each."""
    seed: int


@dataclass(frozen=True, eq=False)
class Run:
    moves: Array
    errors: Array
    values: Array
    """States × quantities."""
    points: Array
    """Some of the states."""
    effective_size: float
    passes: int
    has_arrived: bool

    def meets(self, stopping_rule: StoppingRule, slack: float = 1.0) -> bool:
        if (np.abs(self.moves) + 4 * self.errors < stopping_rule.bars).all():
            return True
        allowed = allowed_error(np.maximum(np.abs(self.moves), stopping_rule.bars))
        is_precise = (self.errors <= slack * allowed)[stopping_rule.quantities].all()
        return bool(is_precise and self.effective_size >= stopping_rule.least_size / slack**2)


def allowed_error(moves: Array) -> Array:
    return GOOD_ERROR * np.maximum(np.abs(moves), 1.0)


def run_chains(setup: ChainSetup, task: Task) -> list[Run]:
    rng = np.random.default_rng(task.seed)
    with np.errstate(all="ignore"):
        cloud = np.broadcast_to(setup.cloud, (len(task.weights), *setup.cloud.shape))
        gradients = np.vstack([evaluated(setup.model, w[None], cloud[:1])[1] for w in task.weights])
        chains = Chains.start(setup.model, task.weights, Metric.of(cloud, gradients), task.starts)
        chains, has_arrived = _warm_up(replace(chains, passes=len(setup.cloud)), rng, setup)
        return _sample(chains, has_arrived, rng, setup, task)


def _iterate(
    chains: Chains, adaptations: Array, rng: np.random.Generator
) -> tuple[Chains, Array, Array, Array]:
    """And the points, gradients and log-densities: densities × chains × iterations × …"""
    states = []
    for adaptation in adaptations:
        chains = step(chains, rng, adaptation)
        states.append((chains.points, chains.gradients, chains.logp))
    points, gradients, logp = (np.stack(parts, axis=2) for parts in zip(*states))
    return chains, points, gradients, logp


def _warm_up(chains: Chains, rng: np.random.Generator, setup: ChainSetup) -> tuple[Chains, Array]:
    for _ in range(_MOST_WARM_UPS):
        chains, points, gradients, logp = _iterate(chains, np.linspace(2.0, 0.6, _WARM_UP), rng)
        chains = _without_stragglers(chains, logp)
        late = slice(_WARM_UP // 2, None)
        # At rest the log-density has an s.d. of √(d/2), of which a trend must be a clear part.
        rises = logp[..., -2:].mean(axis=2) - logp[..., late][..., :2].mean(axis=2)
        noise = np.sqrt(points.shape[-1] / 2 / points.shape[1])
        is_moving = ~(np.abs(np.median(rises, axis=1)) < 5 * noise)
        points, gradients = (
            values[:, :, late].reshape(len(values), -1, values.shape[-1])
            for values in (points, gradients)
        )
        # Under a metric that fits, each force has a variance of 1.
        variances = chains.metric.force(gradients).var(axis=1)
        is_misfit = np.abs(np.log(np.median(variances, axis=1))) > np.log(6)
        if not (is_moving | is_misfit).any() or time.time() > setup.deadline:
            break
        chains = _with_new_metric(chains, is_moving | is_misfit, points, gradients)
    return chains, ~is_moving


def _without_stragglers(chains: Chains, logp: Array) -> Chains:
    """A chain that hardly moves starts again from another's state, if nearly all others move.

    It began where the user's own sampler had stuck, which its draws therefore overstate. Where many
    stick, as in a funnel's neck, that is real mass, and they stay.
    """
    is_stuck = (np.diff(logp, axis=2) != 0).mean(axis=2) < _STUCK
    sources = np.tile(np.arange(is_stuck.shape[1]), (len(is_stuck), 1))
    for source, stuck in zip(sources, is_stuck):
        if stuck.mean() <= _FEW_STRAGGLERS:
            source[stuck] = np.flatnonzero(~stuck)[: stuck.sum()]
    index = np.arange(len(sources))[:, None], sources
    states = {name: getattr(chains, name)[index] for name in ("points", "logp", "gradients")}
    return replace(chains, **states)


def _with_new_metric(chains: Chains, chosen: Array, points: Array, gradients: Array) -> Chains:
    """Where there are too few states for all of its axes, only its overall size changes."""
    old, new = chains.metric, Metric.of(points, gradients)
    if new.axes.shape != old.axes.shape or new.axes.shape[1] != new.axes.shape[2]:
        sizes = np.median(old.force(gradients).std(axis=1), axis=1)
        new = replace(old, scales=old.scales / np.clip(sizes, 1e-2, 1e2)[:, None, None])
    parts = zip(vars(new).values(), vars(old).values())
    metric = Metric(*(np.where(chosen[:, None, None], a, b) for a, b in parts))
    first_step = 0.5 * points.shape[-1] ** -0.25
    return replace(
        chains, metric=metric, step_sizes=np.where(chosen, first_step, chains.step_sizes)
    )


def _sample(
    chains: Chains, has_arrived: Array, rng: np.random.Generator, setup: ChainSetup, task: Task
) -> list[Run]:
    """Round by round, each density until its own errors are small."""
    active, size = np.arange(len(task.weights)), chains.points.shape[-1]
    rounds: list[list[tuple[Array, Array, Array]]] = [[] for _ in active]
    runs, n_iterations = dict[int, Run](), 0
    most_kept = max(_KEPT_STATES // (chains.points[0].size * _ROUND), 1)
    while len(active):
        chains, points, gradients, _ = _iterate(chains, np.zeros(_ROUND), rng)
        values = setup.measure(points.reshape(-1, size)).reshape(*points.shape[:3], -1)
        if setup.directions is not None and size > _MOST_CONTROLS:
            gradients = gradients @ setup.directions
        n_iterations += _ROUND
        is_over = chains.passes >= task.allowance or n_iterations >= _MOST_ITERATIONS
        is_done = np.full(len(active), is_over or time.time() > setup.deadline)
        for i, density in enumerate(active.tolist()):
            history, stopping_rule = rounds[density], task.stopping_rules[density]
            history.append(
                (values[i], gradients[i], points[i, :, : _ROUND * (len(history) < most_kept)])
            )
            run = _summary(
                setup, stopping_rule, *(np.concatenate(part, axis=1) for part in zip(*history))
            )
            runs[density] = replace(run, passes=chains.passes, has_arrived=has_arrived[density])
            is_done[i] |= run.meets(stopping_rule)
        active, chains = active[~is_done], chains.take(~is_done)
    return [runs[density] for density in sorted(runs)]


def _summary(
    setup: ChainSetup, stopping_rule: StoppingRule, values: Array, controls: Array, points: Array
) -> Run:
    """Each array is chains × iterations × …"""
    flat, steadied = values.reshape(-1, values.shape[-1]), values
    if setup.directions is not None and np.isfinite(values).all():
        steadied = _with_control_variates(values, controls, points.shape[-1] <= _MOST_CONTROLS)
    errors = _error(steadied)
    # Chains that are still drifting agree with each other, so their spread can't show it.
    half = values.shape[1] // 2
    drifts = steadied[:, half:].mean(axis=1) - steadied[:, :half].mean(axis=1)
    excess = np.abs(drifts.mean(axis=0)) - 2 * drifts.std(axis=0, ddof=1) / np.sqrt(len(values))
    errors = np.hypot(errors, np.maximum(excess, 0.0))
    variances = flat.var(axis=0)
    sizes = np.where(variances > 0, variances / _error(values) ** 2, np.inf)
    return Run(
        moves=steadied.mean(axis=(0, 1)),
        errors=errors,
        values=flat,
        points=points.reshape(-1, points.shape[-1]),
        effective_size=float(sizes[stopping_rule.quantities].min(initial=len(flat))),
        passes=0,
        has_arrived=True,
    )


def _error(series: Array) -> Array:
    """By the autocorrelations, or by the chains' spread if that says more, as when one is stuck."""
    between = series.mean(axis=1).std(axis=0, ddof=1) / np.sqrt(len(series))
    return np.maximum(mean_error(series), between)


def _with_control_variates(values: Array, controls: Array, is_whole_gradient: bool) -> Array:
    """The gradient has mean 0, so what it predicts of a quantity is noise (Mira et al. 2013).

    In many dimensions each quantity has one control: the gradient along its own direction.
    """
    centred, around = values - values.mean(axis=(0, 1)), controls - controls.mean(axis=(0, 1))
    if is_whole_gradient:
        spreads = around.std(axis=(0, 1)) + 1e-300
        columns, targets = (
            values.reshape(-1, values.shape[-1]) for values in (around / spreads, centred)
        )
        coefficients = np.linalg.lstsq(columns.T @ columns, columns.T @ targets)[0]
        return values - (controls / spreads) @ coefficients
    coefficients = np.sum(centred * around, axis=(0, 1)) / (np.sum(around**2, axis=(0, 1)) + 1e-300)
    return values - coefficients * controls
