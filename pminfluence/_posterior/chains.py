"""Short chains from the user's draws, under other weights on the cases. They know when they fail.

Many chains run side by side, so that their disagreement shows what one long chain would hide. Those
that diverge or don't mix are tried again: with a new metric, in non-centred coordinates, or with
smaller steps.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np

from pminfluence._core.arrays import Array
from pminfluence._models.case_model import CaseModel, NonCentred, non_centred
from pminfluence._posterior.monte_carlo import Scale, Summary, summary_of

# A Hamiltonian sampler's metric, from some points and the gradients there, with no tuning. It is
# the geometric mean of the points' covariance and the inverse of the gradients' (Seyboldt, Carlson
# and Carpenter, as in nutpie). For a normal density that is its covariance exactly, wherever the
# points lie. So draws of the posterior with a unit give the metric of the posterior without it.

_RANK = 24
"""In many dimensions, how many of the widest and of the narrowest directions are rescaled."""
_POINTS_PER_DIMENSION = 2
"""With fewer, a full covariance is too noisy."""
_RIDGE = 1e-6
"""Keeps the covariances invertible where draws repeat."""
_MOST_STRETCH = 1e3
"""A coordinate with no gradient would otherwise get an infinite step."""


@dataclass(frozen=True, eq=False)
class Metric:
    """The covariance is AAᵀ, with A = diag(scales) · (I + axes · diag(stretches − 1) · axesᵀ).

    Each array has a first axis, of the densities that are sampled side by side.
    """

    scales: Array
    axes: Array
    stretches: Array

    @classmethod
    def of(cls, points: Array, gradients: Array) -> Self:
        """Both are densities × points × coordinates."""
        scales, axes, stretches = map(np.stack, zip(*map(_estimate, points, gradients)))
        return cls(scales[:, None], axes, stretches[:, None])

    def take(self, chosen: Array) -> "Metric":
        return Metric(self.scales[chosen], self.axes[chosen], self.stretches[chosen])

    @cached_property
    def _whole(self) -> Array:
        return (self.axes * self.stretches) @ self.axes.mT

    def _stretched(self, vectors: Array) -> Array:
        if self.axes.shape[1] == self.axes.shape[2]:
            return vectors @ self._whole
        return vectors + ((vectors @ self.axes) * (self.stretches - 1)) @ self.axes.mT

    def velocity(self, momentum: Array) -> Array:
        return self.scales * self._stretched(momentum)

    def force(self, gradient: Array) -> Array:
        return self._stretched(self.scales * gradient)


def _estimate(points: Array, gradients: Array) -> tuple[Array, Array, Array]:
    is_usable = np.isfinite(gradients).all(axis=1)
    gradients = np.where(is_usable[:, None], gradients, 0.0)
    points, gradients = points - points.mean(axis=0), gradients - gradients.mean(axis=0)
    spreads = points.std(axis=0) + 1e-300
    # A coordinate that nothing pins down any more has no gradient at all.
    sharpness = np.maximum(gradients.std(axis=0) * spreads, _MOST_STRETCH**-2)
    scales = spreads / np.sqrt(sharpness)
    points, gradients = points / scales, gradients * scales
    basis = np.eye(len(scales))
    if len(points) < _POINTS_PER_DIMENSION * len(scales):
        # Directions are chosen on one half and measured on the other, or noise would seem wide.
        leading = [_leading_directions(values[::2]) for values in (points, gradients)]
        basis = np.linalg.qr(np.hstack(leading))[0]
        points, gradients = points[1::2] @ basis, gradients[1::2] @ basis
    ridge = _RIDGE * np.eye(basis.shape[1])
    of_points, of_gradients = (
        values.T @ values / len(values) + ridge for values in (points, gradients)
    )
    # The solution Σ of Σ · of_gradients · Σ = of_points.
    root, inverse_root = _powers(of_gradients, 0.5, -0.5)
    (middle,) = _powers(root @ of_points @ root, 0.5)
    variances, directions = np.linalg.eigh(inverse_root @ middle @ inverse_root)
    stretches = np.sqrt(np.clip(variances, _MOST_STRETCH**-2, _MOST_STRETCH**2))
    return scales, basis @ directions, stretches


def _leading_directions(rows: Array) -> Array:
    return rows.T @ np.linalg.eigh(rows @ rows.T)[1][:, -min(_RANK, len(rows) // 4) :]


def _powers(matrix: Array, *exponents: float) -> list[Array]:
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 1e-14 * values[-1])
    return [(vectors * values**exponent) @ vectors.T for exponent in exponents]


# One step of Hamiltonian Monte Carlo (Neal 2011) for many chains, which share each model call. It
# is ours because nutpie would compile for longer than these run, PyMC's NUTS takes one point at a
# time, and BlackJAX needs JAX. Arrays are densities × chains × coordinates.

_DIVERGENT = 50.0
"""An error in the energy that no step of a fitting size makes. Trajectories here are too short for
most that have gone wrong to reach Stan's 1,000."""


class Differentiable(Protocol):
    @property
    def is_continuous(self) -> Array: ...

    def logp_and_gradient(
        self, points: Array, weights: Array, may_be_far: bool = False
    ) -> tuple[Array, Array]: ...

    def allows(self, points: Array) -> Array: ...


class State(NamedTuple):
    points: Array
    logp: Array
    gradients: Array
    """In the continuous coordinates."""

    def take(self, chosen: Array | tuple[Array, ...]) -> "State":
        return State(*(part[chosen] for part in self))

    def where(self, moves: Array, other: "State") -> "State":
        """`other`, for the chains that move."""
        marks = moves[..., None], moves, moves[..., None]
        return State(*map(np.where, marks, other, self))


class Transition(NamedTuple):
    """What happened to each chain."""

    acceptance: Array
    is_divergent: Array
    hit_a_bound: Array
    """It left the density's range, which is no fault of its step."""


@dataclass(frozen=True, eq=False)
class Densities:
    """One model under several weightings of its cases."""

    model: Differentiable
    weights: Array
    """A row for each density, or one for all."""

    @cached_property
    def continuous(self) -> Array | slice:
        return slice(None) if self.model.is_continuous.all() else self.model.is_continuous

    def take(self, chosen: Array) -> "Densities":
        return replace(self, weights=self.weights[chosen])

    def at(self, points: Array) -> State:
        count, n_chains, size = points.shape
        weights = self.weights if len(self.weights) == 1 else np.repeat(self.weights, n_chains, 0)
        logp, gradients = self.model.logp_and_gradient(points.reshape(-1, size), weights, True)
        return State(points, logp.reshape(count, n_chains), gradients.reshape(count, n_chains, -1))


def step(
    densities: Densities,
    state: State,
    metric: Metric,
    sizes: Array,
    n_steps: int,
    rng: np.random.Generator,
) -> tuple[State, Transition]:
    """`sizes` are each chain's. Discrete coordinates stay as they are."""
    momentum, sizes = rng.standard_normal(state.gradients.shape), sizes[..., None]
    energy = np.sum(momentum**2, axis=2) / 2 - state.logp
    is_divergent, hit_a_bound = np.zeros((2, *energy.shape), bool)
    end, force = state, metric.force(state.gradients)
    for _ in range(n_steps):
        momentum = momentum + sizes / 2 * force
        points = end.points.copy()
        points[..., densities.continuous] += sizes * metric.velocity(momentum)
        end = densities.at(points)
        force = metric.force(end.gradients)
        momentum += sizes / 2 * force
        error = np.sum(momentum**2, axis=2) / 2 - end.logp - energy
        # Whichever comes first explains the rest. A check that fails in the model gives no number.
        hit_a_bound |= ~(end.logp > -np.inf) & ~is_divergent
        is_divergent |= ~(error < _DIVERGENT) & ~hit_a_bound
    acceptance = np.where(np.isfinite(error), np.exp(-np.maximum(error, 0.0)), 0.0)
    moves = rng.random(energy.shape) < acceptance
    return state.where(moves, end), Transition(acceptance, is_divergent, hit_a_bound)


def jump(densities: Densities, state: State, spreads: Array, rng: np.random.Generator) -> State:
    """A Metropolis step in each discrete coordinate in turn, of about those `spreads`."""
    shape = state.logp.shape
    for place, spread in zip(np.flatnonzero(~densities.model.is_continuous), spreads):
        lengths = spread * rng.standard_normal(shape) * np.exp(rng.standard_normal(shape))
        points = state.points.copy()
        points[..., place] += np.sign(lengths) * np.ceil(np.abs(lengths))
        # The value may be an index, which must not be used out of its range.
        is_allowed = densities.model.allows(points.reshape(-1, points.shape[2])).reshape(shape)
        end = densities.at(np.where(is_allowed[..., None], points, state.points))
        state = state.where(np.log(rng.random(shape)) < end.logp - state.logp, end)
    return state


# Short chains from the user's draws, under other weights on the cases. They know when they fail.

_ACCEPTANCE, _CAREFUL_ACCEPTANCE = 0.85, 0.95
"""Above the usual 0.8, for the funnels of hierarchical models; and for a second try."""
_LENGTH = 1.7
"""Of a trajectory, in s.d. On a normal density π/2 gives an independent draw."""
_MOST_STEPS = 40
"""In a funnel the steps get tiny, and one trajectory would spend the budget."""
_STEP_JITTER = np.log(0.45), np.log(1.25)
"""Each chain's step is scaled anew at each iteration."""
_SHORT_STEP, _SHORT_SHARE = 0.3, 0.1
"""A few steps are far shorter still. They get into a funnel's neck, and out of it again."""
_SHORTER = 0.6
"""Of the usual step. About a third of the steps are shorter still."""
_WARM_UP, _MOST_WARM_UPS = 10, 8
"""Iterations. It is repeated, with a new metric, while the chains are still on their way."""
_STUCK, _FEW_STRAGGLERS = 0.2, 1 / 16
"""The share of a chain's proposals that are accepted, where 0.8 is usual; and of the chains."""
_ROUND, _MOST_ROUNDS = 16, 30
"""The errors are judged after each round. Chains that need thirty to mix are stuck."""
_MOST_GOOD_ROUNDS = 90
"""For those that do mix. An interval that ends just beside 0 needs thousands of draws."""
_MOST_CONTROLS = 32
"""Up to so many coordinates, each one's gradient is a control variate: 8 states for each."""
_KEPT_STATES = 2**21
"""The values of states that are kept for each density."""
_MOST_DIVERGENT, _LEAST_ACCEPTANCE = 0.004, 0.3
"""Shares of the transitions. A region that a few diverge at may hold far more of the mass."""
_MOST_R_HAT = 1.2
"""Across many short chains it is about 1 + τ/2n, so each has run for some three times τ."""
_MOST_DRIFT = 3.5
"""From the early states to the late ones, in standard errors."""
_PATIENCE, _MOST_TRIES = 4, 3
"""Rounds, after which a first try that has not mixed gives way to another."""
RUNAWAY = 300
"""A posterior that grows so many times as wide, and is still not at rest, may have no end."""


class Diagnostics(NamedTuple):
    """As measured. R-hat and the drift are the worst of the quantities' and the log-density's."""

    acceptance: float
    divergent: float
    """The share of the transitions that diverged though their steps were short."""
    r_hat: float
    drift: float

    @property
    def is_sound(self) -> bool:
        return self.divergent <= _MOST_DIVERGENT and self.acceptance >= _LEAST_ACCEPTANCE

    @property
    def are_good(self) -> bool:
        return self.is_sound and self.r_hat <= _MOST_R_HAT and self.drift <= _MOST_DRIFT


@dataclass(frozen=True, eq=False)
class Run:
    summary: Summary
    points: Array
    """Some of the states: chains × iterations × coordinates."""
    diagnostics: Diagnostics
    passes: int = 0


@dataclass(frozen=True, eq=False)
class Setup:
    """What all the chains of one posterior share."""

    model: CaseModel
    cloud: Array
    """Some of the user's draws, for the metric."""
    measure: Callable[[Array], Array]
    """The quantities at some points, in posterior s.d. from their means."""
    scale: Scale
    directions: Array | None
    """Each quantity's covariance with the coordinates. None if the gradient's mean is not 0."""
    deadline: float


@dataclass(frozen=True, eq=False)
class Task:
    """Densities that are sampled side by side."""

    weights: Array
    starts: Array
    goals: Sequence[Callable[[Summary], bool]]
    """For each, whether a summary is good enough."""
    allowance: float
    """In passes, for each."""
    seed: int


def run_chains(setup: Setup, task: Task) -> list[Run]:
    """Each density's last try. A further one goes on from the states of the one before, which also
    give its metric.
    """
    rng, others = np.random.default_rng(task.seed), non_centred(setup.model)
    clouds = np.broadcast_to(setup.cloud, (len(task.weights), *setup.cloud.shape))
    runs, left, part, spent = dict[int, Run](), list(range(len(task.weights))), task, 0
    manner = _Manner(None, _ACCEPTANCE, _LENGTH, _PATIENCE)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_TRIES):
            sampler = _Sampler(setup, part, clouds, manner, rng)
            for i, run in zip(
                left, sampler.sample(_measured(setup, task.starts[left]).mean(axis=1))
            ):
                runs[i] = replace(run, passes=run.passes + spent)
            spent += sampler.passes
            left = [i for i in left if not runs[i].diagnostics.are_good]
            left = [
                i
                for i in left
                if np.isfinite(runs[i].points).all() and runs[i].summary.sd.max() < RUNAWAY
            ]
            if not left or spent >= task.allowance or time.time() > setup.deadline:
                break
            is_sound = all(runs[i].diagnostics.is_sound for i in left)
            if is_sound and manner.patience == np.inf:
                break
            # Smaller steps mend divergences, and longer trajectories the mixing.
            is_careful = not is_sound and manner.coordinates is others
            length = _LENGTH * (1 if others or not is_sound else 2)
            manner = _Manner(
                others, _CAREFUL_ACCEPTANCE if is_careful else _ACCEPTANCE, length, np.inf
            )
            states = [np.concatenate(runs[i].points) for i in left]
            clouds = np.array(
                [own[rng.integers(len(own), size=len(setup.cloud))] for own in states]
            )
            starts = np.array([runs[i].points[:, -1] for i in left])
            part = Task(
                task.weights[left], starts, [task.goals[i] for i in left], task.allowance - spent, 0
            )
    return list(runs.values())


class _Manner(NamedTuple):
    coordinates: NonCentred | None
    acceptance: float
    length: float
    patience: float
    """The rounds within which the chains must mix."""


class _Round(NamedTuple):
    """Of one density: chains × iterations × …"""

    values: Array
    logp: Array
    controls: Array
    points: Array
    acceptance: Array
    is_divergent: Array
    hit_a_bound: Array


class _Sampler:
    """The chains of some densities, in one system of coordinates and at one acceptance."""

    def __init__(
        self, setup: Setup, task: Task, clouds: Array, manner: _Manner, rng: np.random.Generator
    ) -> None:
        """`clouds` are some points near each density."""
        self._setup, self._task, self._manner, self._rng = setup, task, manner, rng
        coordinates, acceptance = manner.coordinates, manner.acceptance
        self._outward = coordinates.outward if coordinates else np.asarray
        inward = coordinates.inward if coordinates else np.asarray
        self._densities = densities = Densities(coordinates or setup.model, task.weights)
        clouds, each, cloud = inward(clouds), np.arange(len(task.weights))[:, None], setup.cloud
        gradients = np.vstack([densities.take(i).at(clouds[i]).gradients for i in each])
        self._metric = Metric.of(clouds[..., densities.continuous], gradients)
        self._size, self._acceptance = gradients.shape[2], acceptance
        self._spreads = np.maximum(cloud[:, ~setup.model.is_continuous].std(axis=0), 0.5)
        self._state = densities.at(inward(task.starts))
        # The best step on a normal density falls as the fourth root of the dimension.
        self._first_step = 2.3 * np.sqrt(1 - acceptance) * self._size**-0.25
        self._step_sizes = np.full(len(each), min(self._first_step, 1.0))
        self._has_controls = setup.directions is not None
        self._has_controls &= self._size <= _MOST_CONTROLS or coordinates is None
        self.passes, self._n_warming = len(cloud), 0

    def _iterate(self, adaptations: Array) -> tuple[State, Transition]:
        """Each array is densities × chains × iterations × … `adaptations` are how far the step
        sizes move towards their aim after each.
        """
        rng, shape, states, transitions = self._rng, self._state.logp.shape, [], []
        for adaptation in adaptations:
            length = self._manner.length * rng.uniform(0.6, 1.4)
            wanted = np.ceil(length / (0.8 * np.median(self._step_sizes)))
            n_steps = int(np.clip(wanted, 2, _MOST_STEPS))
            factors = np.exp(rng.uniform(*_STEP_JITTER, size=shape))
            factors *= np.where(rng.random(shape) < _SHORT_SHARE, _SHORT_STEP, 1.0)
            sizes = self._step_sizes[:, None] * factors
            # The densities share a count of steps, which must not take an easy one round and back.
            sizes = np.minimum(sizes, 1.5 * length / n_steps)
            state, moved = step(self._densities, self._state, self._metric, sizes, n_steps, rng)
            self._state = jump(self._densities, state, self._spreads, rng)
            self.passes += (n_steps + len(self._spreads)) * shape[1]
            # Short of a bound's, a trajectory is rejected there whatever its steps.
            at_a_bound = np.minimum(
                1.0, 0.55 + self._acceptance / 2 - moved.hit_a_bound.mean(1) / 4
            )
            chances = np.where(moved.hit_a_bound, at_a_bound[:, None], moved.acceptance)
            gaps = (chances.mean(axis=1) - self._acceptance) * np.sqrt(
                0.15 / (1 - self._acceptance)
            )
            self._step_sizes = np.minimum(
                self._step_sizes * np.exp(adaptation * np.maximum(gaps, -0.6)), 1.0
            )
            states.append(self._state)
            # Where only the longer steps diverge, the shorter ones still explore.
            transitions.append(
                moved._replace(is_divergent=moved.is_divergent & (factors < _SHORTER))
            )
        return (
            State(*(np.stack(parts, axis=2) for parts in zip(*states))),
            Transition(*(np.stack(parts, axis=2) for parts in zip(*transitions))),
        )

    def _warm_up(self) -> None:
        for _ in range(_MOST_WARM_UPS):
            (points, logp, gradients), _ = self._iterate(np.linspace(2.0, 0.6, _WARM_UP))
            self._state, self._n_warming = (
                _without_stragglers(self._state, logp),
                self._n_warming + _WARM_UP,
            )
            late = slice(_WARM_UP // 2, None)
            # At rest the log-density has an s.d. of √(d/2), of which a trend must be a clear part.
            rises = logp[..., -2:].mean(axis=2) - logp[..., late][..., :2].mean(axis=2)
            noise = np.sqrt(self._size / 2 / points.shape[1])
            is_moving = ~(np.abs(np.median(rises, axis=1)) < 5 * noise)
            points, gradients = (
                values[:, :, late].reshape(len(values), -1, self._size)
                for values in (points[..., self._densities.continuous], gradients)
            )
            # Under a metric that fits, each force has a variance of 1.
            variances = np.median(self._metric.force(gradients).var(axis=1), axis=1)
            is_misfit = is_moving | (np.abs(np.log(variances)) > np.log(6))
            if not is_misfit.any() or self._is_over():
                return
            self._metric = _new_metric(self._metric, is_misfit, points, gradients)
            self._step_sizes = np.where(is_misfit, 0.55 * self._first_step, self._step_sizes)

    def _is_over(self) -> bool:
        return self.passes >= self._task.allowance or time.time() > self._setup.deadline

    def sample(self, origins: Array) -> list[Run]:
        """Round by round, each density until its chains are good and it meets its goal. `origins`
        are the quantities' means where the chains first began.
        """
        setup, task, patience = self._setup, self._task, self._manner.patience
        self._warm_up()
        warming = self.passes
        active, runs = np.arange(len(task.weights)), dict[int, Run]()
        rounds: list[list[_Round]] = [[] for _ in active]
        most_kept = max(_KEPT_STATES // (self._state.points[0].size * _ROUND), 1)
        while len(active):
            (points, logp, controls), moved = self._iterate(np.zeros(_ROUND))
            values = _measured(setup, points := self._outward(points))
            if setup.directions is not None and self._size > _MOST_CONTROLS:
                controls = controls @ setup.directions
            is_done = np.full(len(active), self._is_over())
            n_rounds = len(rounds[active[0]]) + 1
            afforded = n_rounds * (task.allowance - warming) / (self.passes - warming)
            for i, density in enumerate(active.tolist()):
                history = rounds[density]
                history.append(
                    _Round(*(part[i] for part in (values, logp, controls, points, *moved)))
                )
                if len(history) > most_kept:
                    old = history[-most_kept - 1]
                    history[-most_kept - 1] = old._replace(points=old.points[:, :0])
                runs[density] = run = self._run(history, origins[density])
                is_done[i] |= run.diagnostics.are_good and task.goals[density](run.summary)
                is_done[i] |= _is_hopeless(run.diagnostics, len(history), patience, afforded)
            active, self._state = active[~is_done], self._state.take(~is_done)
            self._densities, self._metric = (
                self._densities.take(~is_done),
                self._metric.take(~is_done),
            )
            self._step_sizes = self._step_sizes[~is_done]
        return [runs[density] for density in sorted(runs)]

    def _run(self, history: list[_Round], origin: Array) -> Run:
        n_dropped = len(history) // 4
        whole = _Round(*(np.concatenate(part, axis=1) for part in zip(*history[n_dropped:])))
        values, steadied = whole.values, whole.values
        # At a bound the gradient's mean is not 0.
        if self._has_controls and not whole.hit_a_bound.any() and np.isfinite(values).all():
            steadied = _with_control_variates(values, whole.controls, self._size <= _MOST_CONTROLS)
        diagnostics, unmixed = diagnose_chains(values, whole.logp, Transition(*whole[4:]))
        summary = summary_of(values, self._setup.scale, steadied, whole.logp)
        # Slow chains keep a share of their start, which they have in common and so can't show.
        length = values.shape[1]
        memory = np.maximum(length * unmixed / (1 - unmixed) / 2, 1e-3)
        fading = np.exp(-(self._n_warming + n_dropped * _ROUND) / memory)
        lags = np.abs(summary.moves - origin) * np.minimum(memory / length, 1.0) * fading
        return Run(summary.with_further_error(lags), whole.points, diagnostics, self.passes)


def _measured(setup: Setup, points: Array) -> Array:
    return setup.measure(points.reshape(-1, points.shape[-1])).reshape(*points.shape[:-1], -1)


def _is_hopeless(diagnostics: Diagnostics, n_rounds: int, patience: float, afforded: float) -> bool:
    # Chains that are of use already stop at the round nearest to their allowance.
    most_rounds = (
        min(_MOST_GOOD_ROUNDS, afforded - 0.5)
        if diagnostics.are_good
        else min(_MOST_ROUNDS, afforded)
    )
    if n_rounds >= most_rounds or (n_rounds >= patience and not diagnostics.are_good):
        return True
    # R-hat's excess falls as one over the length, unless the chains lie in different modes.
    excess = (diagnostics.r_hat**2 - 1) * n_rounds / most_rounds
    return not diagnostics.is_sound or (n_rounds > 2 and not excess < 1.5 * (_MOST_R_HAT**2 - 1))


def diagnose_chains(values: Array, logp: Array, moved: Transition) -> tuple[Diagnostics, Array]:
    """And for each quantity, the share of its variance that lies between the chains."""
    series = np.concatenate([values, logp[..., None]], axis=2)
    low, middle, high = np.quantile(series, [0.16, 0.5, 0.84], axis=(0, 1))
    # So that a heavy tail's one far state doesn't decide.
    series = np.arcsinh((series - middle) / np.where(high > low, high - low, 1.0))
    spreads = series.std(axis=(0, 1))
    spreads[spreads < 1e-9] = np.inf
    unmixed = np.minimum(series.mean(axis=1).var(axis=0) / spreads**2, 1 - 1e-9)
    half = series.shape[1] // 2
    changes = (series[:, half:].mean(axis=1) - series[:, :half].mean(axis=1)) / spreads
    errors = np.maximum(changes.std(axis=0, ddof=1) / np.sqrt(len(series)), 0.03)
    is_finite = np.isfinite(series).all()
    return Diagnostics(
        acceptance=float(np.maximum(moved.acceptance, moved.hit_a_bound).mean()),
        divergent=float(moved.is_divergent.mean()),
        r_hat=float((1 - unmixed.max()) ** -0.5) if is_finite else np.inf,
        drift=float(np.max(np.abs(changes.mean(axis=0)) / errors)),
    ), unmixed[:-1]


def _without_stragglers(state: State, logp: Array) -> State:
    """A chain that hardly moves starts again from another's state, if nearly all others move.

    It began where the user's own sampler had stuck, which its draws therefore overstate. Where many
    stick, as in a funnel's neck, that is real mass, and they stay.
    """
    is_stuck = (np.diff(logp, axis=2) != 0).mean(axis=2) < _STUCK
    sources = np.tile(np.arange(is_stuck.shape[1]), (len(is_stuck), 1))
    for source, stuck in zip(sources, is_stuck):
        if stuck.mean() <= _FEW_STRAGGLERS:
            source[stuck] = np.flatnonzero(~stuck)[: stuck.sum()]
    return state.take((np.arange(len(sources))[:, None], sources))


def _new_metric(old: Metric, chosen: Array, points: Array, gradients: Array) -> Metric:
    """Where there are too few states for all of its axes, only its overall size changes."""
    new = Metric.of(points, gradients)
    if new.axes.shape != old.axes.shape or new.axes.shape[1] != new.axes.shape[2]:
        sizes = np.median(old.force(gradients).std(axis=1), axis=1)
        new = replace(old, scales=old.scales / np.clip(sizes, 1e-2, 1e2)[:, None, None])
    names = "scales", "axes", "stretches"
    return Metric(
        *(np.where(chosen[:, None, None], getattr(new, x), getattr(old, x)) for x in names)
    )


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
