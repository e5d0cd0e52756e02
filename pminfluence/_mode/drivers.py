"""The units whose removal moves an estimate far, alone or as a handful. Refits decide."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pminfluence._core import budget
from pminfluence._core.arrays import Array, Seed, blocks, largest
from pminfluence._core.runner import Runner
from pminfluence._fitting.objective import CASE_WEIGHT, Estimate, JointLaw
from pminfluence._fitting.search import refit
from pminfluence._mode.deletion import Removal
from pminfluence._mode.simulation import quickest, simulate
from pminfluence._results.result import Drivers, Handful, handful_size
from pminfluence._results.units import Clusters

# About how far each unit's removal moves the estimates. It only says what to refit.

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


# The units whose removal moves an estimate far, alone or as a handful. Refits decide.

_SAFETY = 2.5
"""How many times its guessed move a unit is allowed for, before the refits show more."""
_LIKELY = 0.6
"""With two guesses of a move, the posterior's and one step's, less need be allowed for."""
_FEWEST_REFITS = 5
"""However costly the model, the cases that a report prints are refitted."""


def _most_refits(removal: Removal) -> int:
    return max(30, int(budget.REFITTING_CANDIDATES / removal.estimate.objective.cost))


def move_sizes(moves: Array) -> Array:
    return np.where(np.isnan(moves).any(axis=1), np.inf, np.abs(moves).max(axis=1))


def find_drivers(
    removal: Removal, screen: Screen, counted: Array, needed: Array, runner: Runner
) -> Drivers:
    """Refits without every unit if that is quick, and else down the screen's order until the
    guesses are far too small, by the measure of how they have erred so far.
    """
    if not counted.any():
        return Drivers(np.zeros(0, int), np.zeros((0, len(removal.estimate.natural))), 0)
    refit_all = bool(counted.sum() * removal.estimate.objective.cost <= budget.REFITTING_ALL)
    reach = np.where(needed | refit_all, np.inf, 0.0 if refit_all else screen.reach)
    point = removal.estimate.point
    if not refit_all and removal.shared_moves(np.zeros(1, int), point[None]).size:
        held = np.broadcast_to(point, (len(counted), len(point)))
        reach = reach + np.abs(removal.shared_moves(np.arange(len(counted)), held)).max(axis=1)
    waiting, room, safety = counted.copy(), _most_refits(removal) + needed.sum(), _SAFETY
    tried, moves = [], []
    units = np.union1d(
        largest(np.where(counted, reach, -1.0), 3), np.flatnonzero(reach * safety >= 1)
    )
    while len(units := units[waiting[units]]) and room:
        if len(units) > room:
            units = units[np.lexsort((-screen.leverage[units], -reach[units]))[:room]]
        waiting[units], room = False, room - len(units)
        tried.append(units)
        points = removal.exact(units, needed[units], runner)
        moves.append(np.hstack([removal.moves(points), removal.shared_moves(units, points)]))
        errors = np.minimum(move_sizes(moves[-1]), 2) / np.maximum(reach[units], 0.05)
        safety = max(safety, 2 * errors.max())
        units = np.flatnonzero(reach * safety >= 1)
    return _among(np.concatenate(tried), np.vstack(moves), len(units))


def _among(units: Array, moves: Array, n_unsettled: int) -> Drivers:
    sizes = move_sizes(moves)
    order = largest(sizes, int(np.count_nonzero(sizes >= 1)))
    return Drivers(units[order], moves[order], len(units), n_unsettled)


def find_handful(
    removal: Removal, screen: Screen, counted: Array, bars: Array, runner: Runner
) -> Handful | None:
    """The few units that together move a parameter most for their number, if past its bar."""
    most = handful_size(int(counted.sum()))
    if counted.sum() < 2 * most + 1:
        return None
    promise: dict[tuple[int, ...], tuple[float, float, int]] = {}
    for j, falls, shares in screen.by_parameter(np.flatnonzero(np.isfinite(bars))):
        guesses = dict.fromkeys(screen.levers(shares, most), np.inf)
        guesses |= _pulling_together(falls * counted / screen.spare, falls, shares, most)
        for units, guess in guesses.items():
            if _SAFETY * guess >= bars[j]:
                key, candidate = tuple(sorted(units)), (guess, shares[list(units)].sum(), j)
                promise[key] = max(promise.get(key, candidate), candidate)
    sets = sorted(promise, key=promise.__getitem__, reverse=True)[: _most_refits(removal)]
    best, highest = None, (0.0, 0)
    for units, moves in zip(sets, removal.moves(removal.without_sets(sets, runner))):
        sizes = np.where(np.abs(moves) >= bars, np.abs(moves), 0.0)
        j, size = int(sizes.argmax()), sizes.max()
        guess, _, aimed_at = promise[units]
        if np.isnan(moves).any() and np.isinf(guess):
            j, size = aimed_at, np.inf
        if (merit := (size / len(units), -len(units))) > highest:
            best, highest = Handful(list(units), j, float(moves[j])), merit
    return best


def _pulling_together(
    alone: Array, falls: Array, shares: Array, most: int
) -> dict[tuple[int, ...], float]:
    """The units that pull hardest each way, short of most of the information; and their move."""
    guesses = {}
    for sign in (1, -1):
        top = largest(sign * alone, most)
        top = top[sign * alone[top] > 0]
        held = np.cumsum(np.maximum(shares[top], 0))
        for count in np.flatnonzero(held < 0.5)[1:] + 1:
            guess = sign * falls[top[:count]].sum() / (1 - held[count - 1])
            guesses[tuple(top[:count].tolist())] = float(guess)
    return guesses


@dataclass(frozen=True, eq=False)
class _HasDriver:
    clusters: Clusters

    def __call__(self, estimate: Estimate, rng: np.random.Generator) -> bool:
        screen = Screen.of(estimate, self.clusters)
        return bool((screen.largest_steps() >= screen.spare).any())


@dataclass(frozen=True, eq=False)
class _HasHandful:
    clusters: Clusters
    counted: Array
    bars: Array

    def __call__(self, estimate: Estimate, rng: np.random.Generator) -> bool:
        removal, screen = Removal(estimate, self.clusters), Screen.of(estimate, self.clusters)
        return bool(find_handful(removal, screen, self.counted, self.bars, Runner(None, False)))


def chance_of_a_handful(
    removal: Removal, counted: Array, bars: Array, seed: Seed, runner: Runner
) -> float:
    statistic = _HasHandful(removal.clusters, counted, bars)
    simulated = simulate(removal.estimate, statistic, 30, seed, runner, "Simulating handfuls")
    return float(np.nanmean(np.array(simulated, dtype=float)))


def chance_of_a_driver(removal: Removal, seed: Seed, runner: Runner) -> float:
    """Roughly, the share of data sets from the fit that have one."""
    statistic = _HasDriver(removal.clusters)
    estimate, refits = quickest(removal.estimate, [removal.clusters])
    given = estimate, statistic, 100, seed, runner, "Simulating drivers"
    simulated = simulate(*given, refits, [removal.clusters.codes])
    return float(np.nanmean(np.array(simulated, dtype=float)))


@dataclass(frozen=True, eq=False)
class SingleMoves:
    """In standard errors. No refit is made here."""

    removal: Removal
    screen: Screen
    needed: Array
    drivers: Drivers

    @cached_property
    def sizes(self) -> Array:
        """Each unit's largest move, which is infinite where there is no estimate without it."""
        sizes = self.screen.largest_steps() / self.screen.spare
        refitted = np.fromiter(self.removal.known, int)
        for units, moves in (
            (refitted, self.removal.moves(self.removal.at_hand(refitted))),
            (self.drivers.positions, self.drivers.moves),
        ):
            sizes[units] = move_sizes(moves)
        return sizes

    def extremes(self, param: int) -> list[int]:
        """The units that take a parameter lowest and highest, by one step."""
        if param >= len(self.screen.directions):
            return []
        ((_, falls, _),) = self.screen.by_parameter(np.array([param]))
        steps = np.nan_to_num(falls / self.screen.spare)
        return [int(steps.argmin()), int(steps.argmax())]

    def of(self, units: Array) -> tuple[Array, Array]:
        """Units × parameters, with NaN where there is no estimate; and the marks of the refits."""
        points = self.removal.at_hand(units)
        is_refit = np.isfinite(points).all(axis=1) | np.isin(units, list(self.removal.known))
        moves = self.removal.moves(points)
        if not is_refit.all():
            moves[~is_refit] = self.screen.steps(units[~is_refit])
        moves[self.needed[units]] = np.nan
        return moves, is_refit | self.needed[units]
