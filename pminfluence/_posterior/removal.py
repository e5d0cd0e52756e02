"""The few units that move a mean far, or overturn a conclusion, only when left out together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pminfluence._core.arrays import Array, blocks, largest
from pminfluence._core.errors import InputError
from pminfluence._core.notes import Code, Note, warned
from pminfluence._core.wording import quoted
from pminfluence._posterior.auxiliary import Auxiliary
from pminfluence._posterior.draws import CHUNK, Draws, deletion_draws
from pminfluence._posterior.monte_carlo import INTERVAL, NORMAL_SLOPE, leave_out_weights, spread_out
from pminfluence._posterior.outcomes import GOOD_ERROR, Changes, Outcomes, Tolerance
from pminfluence._posterior.quantities import Quantities, quantities_of
from pminfluence._posterior.reading import Posterior
from pminfluence._posterior.settling import Work, obstacle, settle
from pminfluence._results.fewest import Goal, Overturning, Sets, likeliest, search_sets
from pminfluence._results.result import Handful, Interval, handful_size
from pminfluence._results.units import Units

# The fewest units without which a conclusion from the posterior is overturned.

_GUIDING_DRAWS, _GUIDING_INTEGRALS = 2000, 300
"""Enough to rank the units, and fewer where each takes an integral. Others confirm the set."""
_MOST_UNITS_FOR_TRIES = 2000
"""Up to here, several candidates' chains share a small stack, and cost little more than one."""


_CONFIRMING = 1.65
"""Errors by which a quantile must have crossed. A search tries many sets, and keeps a lucky one."""


class Sample(NamedTuple):
    """Of the first quantity, in the posterior without some units."""

    values: Array
    weights: Array
    size: float
    means: Array
    errors: Array
    """Those two are of all the quantities."""
    points: Array | None = None
    """Unless they are the user's own draws."""
    cause: Note | None = None
    """Why it is unsettled, if it is."""

    @property
    def spread(self) -> float:
        return float(np.sqrt(self.weights @ (self.values - self.means[0]) ** 2))

    def quantile(self, share: float) -> float:
        order = np.argsort(self.values)
        masses = np.cumsum(self.weights[order]) - self.weights[order] / 2
        return float(np.interp(share, masses, self.values[order]))

    def interval(self, level: float) -> Interval:
        ends = self.quantile(level / 2), self.quantile(1 - level / 2)
        return Interval(float(self.means[0]), *ends)

    def error(self, share: float) -> float:
        """Of that quantile. A normal one's is so many times a mean's."""
        ratio = np.sqrt(2 * np.pi * share * (1 - share) * np.exp(special.ndtri(share) ** 2))
        return float(ratio * max(self.spread / np.sqrt(self.size), self.errors[0]))

    def bound(self, sign: float, share: float | None) -> float:
        """Of sign · value: the mean, or that quantile; plus its Monte Carlo error."""
        if share is None:
            return float(sign * self.means[0] + self.errors[0])
        end = self.quantile(share if sign > 0 else 1 - share)
        return sign * end + _CONFIRMING * self.error(share)


class Fewest(NamedTuple):
    positions: list[int]
    sample: Sample
    achieved: bool
    caveats: list[Note]


@dataclass(frozen=True, eq=False)
class Remover:
    judged: Quantities
    draws: Draws
    """With terms that serve those quantities."""
    wanted: Tolerance
    work: Work

    @cached_property
    def whole(self) -> Sample:
        values = self.judged.values[self.draws.used]
        weights, errors = np.full(len(values), 1 / len(values)), np.zeros(values.shape[1])
        return Sample(values[:, 0], weights, len(values), values.mean(axis=0), errors)

    def goal(self, sign: float, share: float | None) -> Goal[Sample]:
        """That the mean of sign · value, or that quantile of it, lies above 0."""
        critical = 0.0 if share is None else -special.ndtri(share)

        def margin(sample: Sample) -> float:
            # It holds with all the draws, though it may not with the few that are weighted.
            return max(sample.bound(sign, share), 1e-300 if sample is self.whole else -np.inf)

        def gains(sample: Sample) -> Array:
            """The covariance of the margin with each term (Nguyen et al. 2024)."""
            is_dear = sample.points is not None and self.draws.auxiliary
            count = _GUIDING_INTEGRALS if is_dear else _GUIDING_DRAWS
            chosen, spread = spread_out(len(sample.values), count), sample.spread or 1.0
            standard = (sample.values[chosen] - sample.means[0]) / spread
            pulls, weights = sign * standard - critical * standard**2 / 2, sample.weights[chosen]
            pulls = weights * (pulls - np.average(pulls, weights=weights)) / weights.sum()
            runs = blocks(len(chosen), max(1, 4 * CHUNK // len(self.judged.posterior.labels)))
            return spread * np.sum(
                [pulls[run] @ self._terms(sample, chosen[run]) for run in runs], axis=0
            )

        return Goal(margin, gains)

    def is_within_reach(self, goal: Goal[Sample], most: int) -> bool:
        """Whether a search is worth its chains: the likeliest units get half of the way there."""
        gains = np.nan_to_num(goal.gains(self.whole))
        top, margin = likeliest(gains, self.draws.units.available, most), goal.margin(self.whole)
        if gains[top].sum() >= margin / 2:
            return True
        (after,) = self._without_each([tuple(top.tolist())], None, is_guide=True)
        return bool(after.cause) or goal.margin(after) < margin / 2

    def fewest(self, goals: Sequence[Goal[Sample]], limit: int) -> Fewest:
        """The smallest set found that overturns any of the goals, or else the first's closest."""
        units, counted = self.draws.units, self.draws.units.available
        is_hurried = self.work.budget.is_limited
        may_try = not (is_hurried or obstacle(self.judged)) and self.draws.model.suits_chains
        tries = 3 if may_try and len(counted) <= _MOST_UNITS_FOR_TRIES else 1
        tries = tries if units.copies is None else 1
        # In a hurry the weights lead the search, however uneven, and only its result is settled.
        # But a set of trials may be large, and weights would overshoot it by far.
        is_guided = is_hurried and units.copies is None
        guided = self.whole, partial(self._without_each, is_guide=is_guided), counted, tries
        given = self.whole, self._without_each, counted, tries
        positions, after, achieved = search_sets(goals[0], *guided, limit, is_hurried)
        others = list(goals[1:])
        if is_guided and positions and (achieved or after.cause):
            (after,) = self._without_each([tuple(positions)], None)
            achieved = goals[0].margin(after) <= 0
            # The weights misled it, in the set's size or in its units.
            if not (achieved or after.cause):
                positions, after, achieved = search_sets(goals[0], *given, limit, is_hurried)
            elif not after.cause:
                excess = -goals[0].margin(after)
                each = (goals[0].margin(self.whole) + excess) / len(positions)
                # A set that overshoots by more than one of its units does is sought again.
                others += [goals[0]] * (excess > each)
        for other in others:
            most = len(positions) - 1 if achieved else limit
            searched = search_sets(other, *given, most, is_hurried)
            if searched[2] and not (achieved and searched[1].cause):
                positions, after, achieved = searched
        noun = self.draws.units.noun
        caveats = [set_unconfirmed_note(noun, after.cause)] if after.cause else []
        return Fewest(positions, after, achieved and not after.cause, caveats)

    def _without_each(self, sets: Sets, start: Any, is_guide: bool = False) -> list[Sample]:
        judged, changes = self.judged, Changes(self.draws, sets)
        wanted = replace(self.wanted, methods=("psis",)) if is_guide else self.wanted
        outcomes, samples = settle(changes, judged, wanted, self.work), []
        for place, summary in enumerate(map(outcomes.summary.take, range(len(sets)))):
            means, points = judged.means + summary.moves * judged.scales, None
            if place in outcomes.points and outcomes.methods[place] not in ("psis", "unsettled"):
                assert judged.measure
                points = np.concatenate(outcomes.points[place][0.0])
                values = judged.measure(points)[:, 0] * judged.scales[0]
                # The outcome's own means are the steadier.
                values, weights = (
                    values + means[0] - values.mean(),
                    np.full(len(values), 1 / len(values)),
                )
            else:
                total = changes.log_ratio(place)[:, None]
                values = judged.values[self.draws.used, 0]
                weights = np.exp(
                    leave_out_weights(total - total.mean(), self.draws.efficiency)[0][:, 0]
                )
            cause = outcomes.causes[place] if outcomes.is_unsettled[place] else None
            size = self.wanted.most_size if is_guide else summary.sizes[0]
            if points is not None:
                # The chains' tails mix more slowly than their mean.
                of_ends = max(summary.low_mcse[0], summary.high_mcse[0], 1e-9) / NORMAL_SLOPE
                size = np.clip(np.prod(INTERVAL) * (summary.sd[0] / of_ends) ** 2, 1, size)
            errors = (
                np.minimum(summary.mcse, size**-0.5) if is_guide else summary.mcse
            ) * judged.scales
            samples.append(Sample(values, weights, size, means, errors, points, cause))
        return samples

    def _terms(self, sample: Sample, chosen: Array) -> Array:
        if sample.points is None:
            return self.draws.rows(chosen)
        model, points = self.draws.model, sample.points[chosen]
        if self.draws.auxiliary:
            return Auxiliary.of(model, self.draws.auxiliary.effects, points).integrated
        return self.draws.units.clusters.sum(model.log_likelihood(points))


def size_for(units: Units, is_hurried: bool) -> int:
    """The effective draws that confirm a set. Each trial does so little that it takes more."""
    return 2000 if units.copies is not None else _HURRIED_SIZE if is_hurried else 1000


def overturn(
    judged: Quantities,
    draws: Draws,
    change: str,
    level: float,
    limit: int,
    work: Work,
) -> tuple[Overturning, list[Note]]:
    """The fewest without which one quantity's mean changes sign, or its interval its side of 0."""
    zero = -judged.means / judged.scales
    bars, zeros = (zero[None], np.nan) if change == "sign" else (np.zeros((0, 1)), zero)
    wanted = Tolerance(
        bars, zeros, printed=False, most_size=size_for(draws.units, work.budget.is_limited)
    )
    remover = Remover(judged, draws.serving(judged.involving), wanted, work)
    before = remover.whole.interval(level)
    sign = float(np.sign(before.estimate) or 1.0)
    if change == "sign":
        goals = [remover.goal(sign, None)]
    elif before.side:
        goals = [remover.goal(before.side, level / 2)]
    else:
        goals = [remover.goal(-sign, 1 - level / 2), remover.goal(sign, 1 - level / 2)]
    smallest = remover.fewest(goals[: 1 if work.budget.is_limited else 2], limit)
    after = smallest.sample.interval(level)
    error = max(smallest.sample.error(level / 2), GOOD_ERROR * judged.scales[0])
    found = Overturning(smallest.positions, smallest.achieved, before, after, error)
    return found, smallest.caveats


def set_unconfirmed_note(noun: str, cause: Note) -> Note:
    text = f"A few {noun}s may matter together, which could not be confirmed. {cause}"
    return Note(text, Code.SEARCH_CUT_SHORT)


# The few units that move a mean far, or that a conclusion rests on, only when they go together.
# Sets are proposed by adding up the units' own moves, and then judged in the posterior without
# them.

_MOST_CONFIRMED = 4
"""Sets that one search may give to chains."""
_MOST_SEARCHES = 2
"""For a set that takes an interval across 0. A report prints one."""
_SHORTFALL = 1.4
"""Units that pull one way do more together than their sum, by up to about this factor."""
_HIDDEN = 0.6
"""Units that hold all the information about a quantity seem to hold about this much of it."""
_CRITICAL = 1.96
"""The normal law's 97.5% point, for a 95% interval."""
_HURRIED_SIZE = 400
"""Effective draws for a set in a report. An interval's end is then good to 0.13 s.d."""


class Flip(NamedTuple):
    quantity: int
    change: str
    found: Overturning


class _Proposal(NamedTuple):
    units: list[int]
    quantity: int
    reach: float
    """The guess at their move, as a multiple of the quantity's bar."""
    enough: int
    """So many of the first may pass the bar without the others."""


def find_handful(outcomes: Outcomes, bars: Array, work: Work, notes: list[Note]) -> Handful | None:
    """The few units that together move a mean most for their number, if past its bar."""
    counted = outcomes.draws.units.counted
    most = handful_size(int(counted.sum()))
    if counted.sum() < 2 * most + 1:
        return None
    proposals = [
        candidate
        for j in np.flatnonzero(np.isfinite(bars)).tolist()
        for candidate in _promising(outcomes, j, most, bars[j])
    ]
    proposals.sort(key=lambda proposal: proposal.reach)
    # Of proposals with the same units, the one that reaches furthest is kept.
    distinct = {frozenset(proposal.units): proposal for proposal in proposals}.values()
    proposals = sorted(distinct, key=lambda proposal: -proposal.reach)[:_MOST_CONFIRMED]
    if not proposals:
        return None
    handfuls = _confirmed(proposals, outcomes, bars, work, notes)
    fewer = [
        proposal._replace(units=proposal.units[: proposal.enough])
        for proposal, handful in zip(proposals, handfuls)
        if handful and proposal.enough < len(proposal.units)
    ]
    handfuls += _confirmed(fewer, outcomes, bars, work, notes) if fewer else []
    merits = {
        i: abs(handful.move) / len(handful.positions)
        for i, handful in enumerate(handfuls)
        if handful
    }
    return handfuls[max(merits, key=merits.__getitem__)] if merits else None


def _confirmed(
    proposals: list[_Proposal], singles: Outcomes, bars: Array, work: Work, notes: list[Note]
) -> list[Handful | None]:
    """Each one that passes a bar by more than its error."""
    sets = [sorted(proposal.units) for proposal in proposals]
    wanted = Tolerance(np.outer([-1, 1], bars), printed=False, most_size=_HURRIED_SIZE)
    outcomes = settle(Changes(singles.draws, sets), singles.quantities, wanted, work)
    if outcomes.is_unchecked.any():
        noun = singles.draws.units.noun
        notes.append(set_unconfirmed_note(noun, outcomes.cause_among(outcomes.is_unchecked)))
    moves, errors = outcomes.stated[:2]
    sizes = np.where(np.abs(moves) - errors >= bars, np.abs(moves), 0.0)
    return [
        Handful(units, j, float(moves[i, j])) if sizes[i, j] else None
        for i, (units, j) in enumerate(zip(sets, sizes.argmax(axis=1).tolist()))
    ]


def _promising(outcomes: Outcomes, j: int, most: int, bar: float) -> Iterator[_Proposal]:
    """Sets with a guess at their move: those that pull hardest each way, and far units that hide
    each other. Each of m such units holds a share 1/m of the information, and so widens the s.d.
    """
    counted, (moves, errors, spreads, *_) = outcomes.draws.units.counted, outcomes.summary
    # Less their Monte Carlo error, or the noisiest units would seem to hide each other.
    spreads = np.maximum(spreads[:, j] - 2 * errors[:, j], 1.0)
    shares = np.minimum(1 - 1 / spreads**2, 0.95) * counted
    for sign in (1, -1):
        top = largest(sign * moves[:, j] * counted, most)
        held = np.minimum(np.cumsum(shares[top]), 0.9)
        guesses = np.cumsum(sign * moves[top, j] * (1 - shares[top])) / (1 - held)
        if _SHORTFALL * guesses[-1] >= bar:
            count = 2 + int((guesses[1:] >= bar).argmax()) if guesses[-1] >= bar else most
            yield _Proposal(top.tolist(), j, guesses[-1] / bar, count)
    levers = largest(shares, most)
    levers = levers[shares[levers] > 0.4 * shares[levers[0]]]
    if len(levers) > 1 and shares[levers].sum() > _HIDDEN:
        yield _Proposal(levers.tolist(), j, np.inf, len(levers))


def find_flips(
    outcomes: Outcomes, chosen: Array, for_sets: Array, most: int, work: Work
) -> list[Flip]:
    """For the chosen quantities, a unit without which the 95% interval takes in 0 or leaves it, or
    a clear sign changes. For those `for_sets`, the likeliest sets of up to `most` are sought too.
    """
    judged, summary, flips, hopes = outcomes.quantities, outcomes.summary, [], []
    is_judged = outcomes.draws.units.counted & ~outcomes.is_unsettled
    beyond = np.where(outcomes.end_doubts, -np.inf, outcomes.side_changes)
    for j in np.flatnonzero(chosen).tolist():
        before, scale = judged.interval(j), judged.scales[j]
        sign = np.sign(before.estimate) or 1.0
        # The mean and the s.d. are steadier than the ends.
        falls = _CRITICAL * (summary.sd[:, j] - 1) - sign * summary.moves[:, j]
        nearer_end = min(sign * before.low, sign * before.high) / scale
        tests = {"significance": (beyond[:, j], falls * np.sign(nearer_end), abs(nearer_end))}
        if before.side and outcomes.draws.units.copies is None:
            # Only a mean that is clear of 0 has a sign to lose. That takes too many trials to seek.
            against, margin = -sign * summary.moves[:, j], abs(before.estimate) / scale
            tests["sign"] = against - margin, against, margin
        for change, (excess, gains, margin) in tests.items():
            if (excess := np.where(is_judged, excess, -np.inf)).max() > 0:
                unit = int(excess.argmax())
                after, error = outcomes.interval(unit, j), outcomes.text_errors[unit, j] * scale
                flips.append(Flip(j, change, Overturning([unit], True, before, after, error)))
            elif most > 1 and for_sets[j]:
                top = likeliest(gains, outcomes.draws.units.available, most)
                reach = gains[top].sum() / (margin + 0.15)
                hopes += [(reach, j, change)] * bool(_SHORTFALL * reach >= 1)
    for _, j, change in sorted(hopes, reverse=True)[:_MOST_SEARCHES]:
        one = judged.take(np.array([j]))
        overturned, _ = overturn(one, outcomes.draws, change, 0.05, most, work)
        flips += [Flip(j, change, overturned)] * overturned.achieved
    return flips


# The fewest units without which a posterior mean changes sign, or its interval its side of 0.


def posterior_fragility(
    posterior: Posterior,
    units: Units,
    param: str,
    change: str,
    level: float,
    max_share: float,
    rng: np.random.Generator,
) -> Overturning:
    judged = quantities_of(posterior, [param])
    if len(judged.names) > 1:
        raise InputError(
            f"{quoted([param])} has several elements. Name one of {quoted(judged.names)}."
        )
    if not judged.spreads[0]:
        raise InputError(f"{quoted([param])} is fixed. Name a parameter that the draws vary in.")
    warned([*posterior.caveats, *judged.caveats()])
    work, n_counted = Work.unlimited(rng), units.total
    draws = deletion_draws(posterior, units, judged.values, judged.names, work.budget)
    limit = min(int(max_share * n_counted + 1e-9), n_counted - 2)
    smallest, caveats = overturn(judged, draws, change, level, limit, work)
    warned(caveats)
    return smallest
