"""The search for a small set of units whose removal overturns a conclusion."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from pminfluence._core.arrays import Array, largest
from pminfluence._results.result import Interval

_MOST_TO_PRUNE = 25
"""Trying to put a case back takes a refit."""
Found = TypeVar("Found")
Sets = Sequence[tuple[int, ...]]


@dataclass(frozen=True, eq=False)
class Goal(Generic[Found]):
    """A conclusion, which is drawn from what a refit finds."""

    margin: Callable[[Found], float]
    """Positive as long as the conclusion stands."""
    gains: Callable[[Found], Array]
    """About how much the margin falls without each case."""
    orders: Sequence[Array | slice] = ()
    """For each of several estimates, the place of each of its cases among the first one's."""
    openings: Sequence[tuple[int, ...]] = ()
    """Sets of cases that may matter together, though none gains much alone."""


class Overturning(NamedTuple):
    """A set of units that was tried against a conclusion about one estimate."""

    positions: list[int]
    achieved: bool
    before: Interval
    after: Interval
    error: float = 0.0
    """Of Monte Carlo, which their digits must allow for."""


@dataclass(frozen=True, eq=False)
class _State:
    removed: tuple[int, ...]
    found: Any
    margin: float


def likeliest(gains: Array, available: Array, count: int) -> Array:
    """The units that gain most, each as often as it is available."""
    order = largest(np.where(available > 0, gains, -np.inf), count)
    ends = np.minimum(np.cumsum(available[order]), count)
    return np.repeat(order, np.diff(ends, prepend=0))


def search_sets(
    goal: Goal[Found],
    first: Found,
    refits: Callable[[Sets, Found], Sequence[Found | None]],
    available: Array,
    tries: int,
    limit: int,
    is_hurried: bool = False,
) -> tuple[list[int], Found, bool]:
    """Each step removes half as many cases as a linear prediction says are needed, and refits. When
    few are needed, several candidates are refitted and the best two sets go on. A hurried search
    leaps for longer, and doesn't try to put cases back.
    """

    def without_each(sets: Sets, start: _State) -> list[_State]:
        tried = zip(sets, refits(sets, start.found))
        return [
            _State(removed, state, goal.margin(state))
            for removed, state in tried
            if state is not None
        ]

    def without(removed: tuple[int, ...], start: _State) -> _State | None:
        return next(iter(without_each([removed], start)), None)

    def proposals(state: _State, room: int) -> list[tuple[int, ...]]:
        gains = np.nan_to_num(goal.gains(state.found))
        left = available - np.bincount(state.removed, minlength=len(gains))
        order = likeliest(gains, left, room)
        enough = np.cumsum(gains[order]) >= state.margin
        needed = int(enough.argmax()) + 1 if enough.any() else room
        candidates = likeliest(gains, np.minimum(left, 1), tries + 3).tolist()
        singles = [(*state.removed, case) for case in candidates]
        # The last few of many like trials are within Monte Carlo error, and need no more halving.
        is_last = available.max() > 1 and needed <= len(state.removed) // 16
        if needed < (2 if is_last else 4 if is_hurried else 8):
            return singles
        return [(*state.removed, *order[: needed if is_last else needed // 2].tolist()), *singles]

    def successors(state: _State, most: int) -> list[_State]:
        waiting, tried = proposals(state, most - len(state.removed)), list[_State]()
        is_leap = waiting and len(waiting[0]) > len(state.removed) + 1
        if is_leap and (after := without(waiting.pop(0), state)):
            return [after]
        while waiting and (count := tries - len(tried)):
            tried += without_each(waiting[:count], state)
            del waiting[:count]
        return tried

    def onward(start: _State, most: int) -> _State:
        beam = [start]
        while beam[0].margin > 0 and len(beam[0].removed) < most:
            distinct = {
                tuple(sorted(s.removed)): s for state in beam for s in successors(state, most)
            }
            if not distinct:
                break
            ranked = sorted(distinct.values(), key=lambda state: state.margin)
            size = len(ranked[0].removed)
            beam = [s for s in ranked if len(s.removed) == size][: 1 + (tries > 1)]
        return beam[0]

    whole = _State((), first, goal.margin(first))
    best = onward(whole, limit)
    for opening in goal.openings:
        most = len(best.removed) - 1 if best.margin <= 0 else limit
        if len(opening) <= most and (opened := without(opening, whole)):
            other = onward(opened, most)
            best = other if other.margin <= max(best.margin, 0) else best
    latest = list(dict.fromkeys(reversed(best.removed)))[:_MOST_TO_PRUNE]
    for case in latest if best.margin <= 0 and not is_hurried else ():
        place = best.removed.index(case)
        others = best.removed[:place] + best.removed[place + 1 :]
        if others and (smaller := without(others, best)) and smaller.margin <= 0:
            best = smaller
    return list(best.removed), best.found, best.margin <= 0
