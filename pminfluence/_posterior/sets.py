"""The few units that move a mean far, or that a conclusion rests on, only when they go together.

Sets are proposed by adding up the units' own moves, and then judged in the posterior without them.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pminfluence._core.arrays import largest
from pminfluence._core.types import Array
from pminfluence._posterior.chains import StoppingRule
from pminfluence._posterior.draws import Draws
from pminfluence._posterior.monte_carlo import leave_out_weights, unreliable_k
from pminfluence._posterior.moves import Moves, Summary, Weighting
from pminfluence._posterior.quantities import Quantities
from pminfluence._posterior.settling import SIZE_FOR_QUANTILES, DeletedPosterior, Settler
from pminfluence._results.drivers import Handful, handful_size
from pminfluence._results.intervals import Interval

_MOST_CONFIRMED = 4
"""Sets that one search may give to chains."""
_SHORTFALL = 1.4
"""Units that pull one way do more together than their sum, by up to about this factor."""
_HIDDEN = 0.6
"""Units that hold all the information about a quantity seem to hold about this much of it."""
_CRITICAL = 1.96
"""The normal law's 97.5% point, for a 95% interval."""
_QUANTILE_ERROR = 2.7
"""The error of a normal 2.5% quantile, in s.d., times the root of the effective size."""


class Flip(NamedTuple):
    quantity: int
    change: str
    positions: list[int]
    after: Interval


class _Proposal(NamedTuple):
    units: list[int]
    quantity: int
    reach: float
    """The guess at their move, as a multiple of the quantity's bar."""
    enough: int
    """So many of the first may pass the bar without the others."""


def by_weights(
    quantities: Quantities, draws: Draws, chosen: Array, sets: Sequence[Sequence[int]]
) -> list[DeletedPosterior]:
    """For the chosen quantities; the others' figures are NaN. Each set is settled if its weights
    are good, and enough for a quantile.
    """
    if draws.auxiliary and quantities.involving(draws.auxiliary.effects)[chosen].any():
        draws = draws.given_effects()
    totals = np.column_stack([draws.columns(members).sum(axis=1, dtype=float) for members in sets])
    log_weights, shapes = leave_out_weights(totals - totals.mean(axis=0), draws.efficiency)
    values = quantities.standard[draws.used]
    weighting = Weighting(values[:, chosen], draws, quantities.is_light[chosen])
    summary, shapes, shares = weighting.of(log_weights, shapes)
    sizes, found = shares * weighting.effective_size, []
    for i, units in enumerate(sets):
        is_good = shapes[i] <= unreliable_k(len(values)) and (draws.add_up or len(units) == 1)
        is_good &= sizes[i] >= min(SIZE_FOR_QUANTILES, weighting.effective_size / 3)
        figures = np.full((len(summary), values.shape[1]), np.nan)
        figures[:, chosen] = [part[i] for part in summary]
        given = Summary(*figures), None, sizes[i]
        found.append(DeletedPosterior(*given, "psis", bool(is_good), shapes[i]))
    return found


def find_handful(found: Moves, settler: Settler | None, bars: Array) -> Handful | None:
    """The few units that together move a mean most for their number, if past its bar."""
    counted = found.draws.units.counted
    most = handful_size(int(counted.sum()))
    if counted.sum() < 2 * most + 1:
        return None
    proposals = [
        candidate
        for j in np.flatnonzero(np.isfinite(bars)).tolist()
        for candidate in _promising(found, j, most, bars[j])
    ]
    proposals.sort(key=lambda proposal: proposal.reach)
    # Of proposals with the same units, the one that reaches furthest is kept.
    distinct = {frozenset(proposal.units): proposal for proposal in proposals}.values()
    proposals = sorted(distinct, key=lambda proposal: -proposal.reach)[:_MOST_CONFIRMED]
    if not proposals or settler is None:
        return None
    handfuls = _confirmed(proposals, settler, bars)
    fewer = [
        proposal._replace(units=proposal.units[: proposal.enough])
        for proposal, handful in zip(proposals, handfuls)
        if handful and proposal.enough < len(proposal.units)
    ]
    handfuls += _confirmed(fewer, settler, bars)
    merits = {
        i: abs(handful.move) / len(handful.positions)
        for i, handful in enumerate(handfuls)
        if handful
    }
    return handfuls[max(merits, key=merits.__getitem__)] if merits else None


def _confirmed(proposals: list[_Proposal], settler: Settler, bars: Array) -> list[Handful | None]:
    """Each one that passes a bar by more than its error."""
    sets = [sorted(proposal.units) for proposal in proposals]
    stopping_rules = [
        StoppingRule(np.arange(len(bars)) == proposal.quantity, bars=bars) for proposal in proposals
    ]
    results = [
        result if result and result.is_settled else None
        for result in settler.without(sets, stopping_rules)
    ]
    handfuls: list[Handful | None] = [None] * len(sets)
    for i, result in enumerate(results):
        if result:
            moves, errors = result.summary[:2]
            sizes = np.where(np.abs(moves) - errors >= bars, np.abs(moves), 0.0)
            if sizes[j := int(sizes.argmax())]:
                handfuls[i] = Handful(sets[i], j, float(moves[j]))
    return handfuls


def _promising(found: Moves, j: int, most: int, bar: float) -> Iterator[_Proposal]:
    """Sets with a guess at their move: those that pull hardest each way, and far units that hide
    each other. Each of m such units holds a share 1/m of the information, and so widens the s.d.
    """
    counted, (moves, errors, spreads, *_) = found.draws.units.counted, found.summary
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


def find_flips(found: Moves, settler: Settler | None, chosen: Array, most: int) -> list[Flip]:
    """For the chosen quantities, up to `most` units without which the 95% interval takes in 0 or
    leaves it, or a clear sign changes.
    """
    judged, flips, doubtful = found.quantities, [], list[tuple[_Claim, list[int]]]()
    for claim in (made for j in chosen for made in _claims(judged, j)):
        falls = claim.falls(found.summary) * found.draws.units.counted
        order = largest(falls, most)
        sets = [
            order[: size + 1].tolist()
            for size in np.flatnonzero(_SHORTFALL * np.cumsum(falls[order]) >= claim.margin)
        ]
        results = by_weights(judged, found.draws, np.array([claim.quantity]), sets) if sets else []
        for units, outcome in zip(sets, results):
            if len(units) == 1 and found.methods[units[0]] != "psis":
                summary = Summary(*(part[units[0]] for part in found.summary))
                size, is_settled = found.effective_sizes[units[0]], not found.is_unsettled[units[0]]
                outcome = outcome._replace(
                    summary=summary, effective_size=size, is_settled=is_settled
                )
            if outcome.is_settled and claim.is_overturned(outcome):
                flips.append(claim.flip(judged, units, outcome))
                break
            is_likely = (
                falls[units].sum() >= claim.margin + _QUANTILE_ERROR / SIZE_FOR_QUANTILES**0.5
            )
            if not outcome.is_settled and (is_likely or units is sets[-1]):
                doubtful.append((claim, units))
                break
    tried = sorted(doubtful, key=lambda pair: len(pair[1]))[: _MOST_CONFIRMED * bool(settler)]
    stopping_rules = [
        StoppingRule(np.arange(len(judged.names)) == result.quantity, SIZE_FOR_QUANTILES)
        for result, _ in tried
    ]
    confirmed = settler.without([units for _, units in tried], stopping_rules) if settler else []
    for (claim, units), result in zip(tried, confirmed):
        if result and result.is_settled and claim.is_overturned(result):
            flips.append(claim.flip(judged, units, result))
    return flips


class _Claim(NamedTuple):
    """That `sign` times the quantity's mean, or an end of its interval, lies above 0."""

    quantity: int
    change: str
    sign: float
    critical: float
    """The end's distance below the mean, in s.d., once the sign is applied."""
    zero: float
    margin: float
    """Those two are in posterior s.d.: where 0 lies from the mean, and how safely it holds."""

    def falls(self, summary: Summary) -> Array:
        """Of the margin without each unit. The mean and s.d. are steadier than the ends."""
        j = self.quantity
        return self.critical * (summary.sd[:, j] - 1) - self.sign * summary.moves[:, j]

    def is_overturned(self, without: DeletedPosterior) -> bool:
        """By more than Monte Carlo error."""
        j, summary = self.quantity, without.summary
        value, error = summary.moves[j], summary.mcse[j]
        if self.critical:
            value = summary.low[j] if self.critical * self.sign > 0 else summary.high[j]
            error = _QUANTILE_ERROR * summary.sd[j] / np.sqrt(without.effective_size)
        return bool(self.sign * (value - self.zero) < -error)

    def flip(self, judged: Quantities, units: list[int], without: DeletedPosterior) -> Flip:
        j, summary = self.quantity, without.summary
        return Flip(j, self.change, units, summary.interval(judged, j))


def _claims(judged: Quantities, j: int) -> list[_Claim]:
    sign, zero = float(np.sign(judged.means[j]) or 1.0), -judged.means[j] / judged.scales[j]
    nearer_end = np.quantile(sign * judged.values[:, j], 0.025) / judged.scales[j]
    if nearer_end <= 0:
        return [_Claim(j, "significance", -sign, -_CRITICAL, zero, -nearer_end)]
    # Only a mean that is clear of 0 has a sign to lose.
    return [
        _Claim(j, "significance", sign, _CRITICAL, zero, nearer_end),
        _Claim(j, "sign", sign, 0.0, zero, abs(zero)),
    ]
