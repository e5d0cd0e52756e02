"""The units whose removal moves an estimate far, alone or as a handful. Refits decide."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pminfluence._core import budget
from pminfluence._core.arrays import largest
from pminfluence._core.runner import Runner
from pminfluence._core.types import Array, Seed
from pminfluence._fitting.estimate import Estimate
from pminfluence._mode.removal import Removal
from pminfluence._mode.screen import Screen
from pminfluence._mode.simulation import quickest, simulate
from pminfluence._results.drivers import Drivers, Handful, handful_size
from pminfluence._results.units import Clusters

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


def are_all_refitted(removal: Removal, counted: Array) -> bool:
    return bool(counted.sum() * removal.estimate.objective.cost <= budget.REFITTING_ALL)


def find_drivers(
    removal: Removal, screen: Screen, counted: Array, needed: Array, runner: Runner
) -> Drivers:
    """Refits without every unit if that is quick, and else down the screen's order until the
    guesses are far too small, by the measure of how they have erred so far.
    """
    if not counted.any():
        return Drivers(np.zeros(0, int), np.zeros((0, len(removal.estimate.natural))), 0)
    refit_all = are_all_refitted(removal, counted)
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


def confirm_drivers(
    removal: Removal, screen: Screen, needed: Array, guesses: Array, work: float, runner: Runner
) -> Drivers:
    """Beside a posterior, whose moves are the `guesses`; 0 for a unit that doesn't count. Refits
    without the units that it or one step moves far, as many as cost about `work`.
    """
    reach = np.where(needed, np.inf, np.fmax(guesses, screen.largest_steps())) * (guesses > 0)
    n_likely = int(np.count_nonzero(reach >= _LIKELY))
    room = max(_FEWEST_REFITS, int(work / removal.estimate.objective.cost))
    units = largest(reach, min(n_likely, room))
    points = removal.exact(units, needed[units], runner)
    moves = np.hstack([removal.moves(points), removal.shared_moves(units, points)])
    return _among(units, moves, n_likely - len(units))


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
    found = simulate(removal.estimate, statistic, 30, seed, runner, "Simulating handfuls")
    return float(np.nanmean(np.array(found, dtype=float)))


def chance_of_a_driver(removal: Removal, seed: Seed, runner: Runner) -> float:
    """Roughly, the share of data sets from the fit that have one."""
    statistic = _HasDriver(removal.clusters)
    estimate, refits = quickest(removal.estimate, [removal.clusters])
    given = estimate, statistic, 100, seed, runner, "Simulating drivers"
    found = simulate(*given, refits, [removal.clusters.codes])
    return float(np.nanmean(np.array(found, dtype=float)))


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

    def of(self, units: Array) -> tuple[Array, Array]:
        """Units × parameters, with NaN where there is no estimate; and the marks of the refits."""
        points = self.removal.at_hand(units)
        is_refit = np.isfinite(points).all(axis=1) | np.isin(units, list(self.removal.known))
        moves = self.removal.moves(points)
        if not is_refit.all():
            moves[~is_refit] = self.screen.steps(units[~is_refit])
        moves[self.needed[units]] = np.nan
        return moves, is_refit | self.needed[units]
