"""Where the posterior goes without each unit, as far as weights on its draws can show."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pminfluence._core.arrays import blocks
from pminfluence._core.budget import Budget
from pminfluence._core.notes.note import Note
from pminfluence._core.types import Array
from pminfluence._posterior.auxiliary import Auxiliary
from pminfluence._posterior.draws import CHUNK, Draws
from pminfluence._posterior.matching import GOOD_K
from pminfluence._posterior.monte_carlo import (
    evenness,
    leave_out_weights,
    mean_error,
    resampled,
    trusted_k,
    unreliable_k,
)
from pminfluence._posterior.quantities import INTERVAL, Measure, Quantities, check_size
from pminfluence._results.intervals import Interval

FAR = 0.5
"""In posterior s.d. Strained weights fall short of a move beyond this."""
_FEWEST_FOR_ENDS = 150
"""Effective draws. With fewer, the error of an interval's end is above a fifth of a s.d."""
_BATCHES = 40
"""Enough to estimate a variance to a quarter, each longer than usual autocorrelations."""
_UNEVEN = 0.5
"""Weights worth less than this share of the draws have their tail judged with the quantities'."""
_FEWEST_FRESH, _MOST_FRESH = 16, 250
"""Pairs of draws with fresh effects, for each group of a report."""


class Summary(NamedTuple):
    """Of the posterior without each unit (units × quantities), in s.d. from the means with it."""

    moves: Array
    mcse: Array
    sd: Array
    low: Array
    high: Array

    def interval(self, judged: Quantities, j: int) -> Interval:
        """Of one unit's summary: that quantity, on its own scale."""
        standard = np.array([self.moves[j], self.low[j], self.high[j]])
        return Interval(*(judged.means[j] + standard * judged.scales[j]).tolist())


@dataclass(eq=False)
class Moves:
    """For the chosen units. It is filled in further as units are settled."""

    quantities: Quantities
    draws: Draws
    chosen: Array
    summary: Summary
    pareto_k: Array
    effective_sizes: Array
    size_if_even: float
    """The effective number of draws under equal weights. No weights are worth more."""
    methods: Array
    is_unsettled: Array
    states: dict[int, Array] = field(default_factory=dict)
    """By a unit's position: points of the posterior without it, where chains gave some."""
    caveats: list[Note] = field(default_factory=list)

    @property
    def moves(self) -> Array:
        return self.summary.moves

    @property
    def sizes(self) -> Array:
        return np.abs(self.moves).max(axis=1)

    @property
    def has_rough_interval(self) -> Array:
        """A report settles the means of most units, but not the ends of their intervals."""
        is_heavy = (self.methods == "psis") & (self.pareto_k > unreliable_k(self.draws.n_draws))
        least_size = min(_FEWEST_FOR_ENDS, 0.5 * self.size_if_even)
        return self.is_unsettled | is_heavy | (self.effective_sizes < least_size)

    def intervals(self, place: int, j: int) -> tuple[Interval, Interval]:
        """Of one quantity: with all the units, and without that one."""
        without = Summary(*(part[place] for part in self.summary))
        return self.quantities.interval(j), without.interval(self.quantities, j)

    def put(self, place: int, summary: Summary, method: str, is_settled: bool = True) -> None:
        for whole, part in zip(self.summary, summary):
            whole[place] = part
        self.methods[place], self.is_unsettled[place] = method, not is_settled


def reweighted(
    quantities: Quantities, draws: Draws, chosen: Array, rng: np.random.Generator, budget: Budget
) -> Moves:
    check_size(quantities, len(chosen))
    fresh = None
    if (auxiliary := draws.auxiliary) and (
        is_involved := quantities.involving(auxiliary.effects)
    ).any():
        fresh = _Fresh.of(auxiliary, quantities.measure, is_involved, len(chosen), rng, budget)
        draws = draws if fresh else draws.given_effects()
    weighting = Weighting(quantities.standard[draws.used], draws, quantities.is_light)
    summary = Summary(*np.empty((5, len(chosen), len(quantities.names))))
    pareto_k, shares = np.empty((2, len(chosen)))
    for chunk in draws.chunks():
        if (
            places := slice(*np.searchsorted(chosen, [chunk.start, chunk.stop]))
        ).start == places.stop:
            continue
        columns = chosen[places] - chunk.start
        log_weights, shapes = (weighted[..., columns] for weighted in draws.weights(chunk))
        found, pareto_k[places], shares[places] = weighting.of(log_weights, shapes)
        if fresh:
            found = fresh.applied(
                found, quantities.standard[draws.used], chosen[places], log_weights, rng
            )
        for whole, part in zip(summary, found):
            whole[places] = part
    is_short = np.abs(summary.moves).max(axis=1) > FAR
    return Moves(
        quantities=quantities,
        draws=draws,
        chosen=chosen,
        summary=summary,
        pareto_k=pareto_k,
        effective_sizes=shares * weighting.effective_size,
        size_if_even=weighting.effective_size,
        methods=np.full(len(chosen), "psis", object),
        is_unsettled=(pareto_k > unreliable_k(draws.n_draws)) | is_short,
    )


class Weighting:
    """Summaries of the quantities' draws under columns of weights."""

    def __init__(self, values: Array, draws: Draws, is_light: Array) -> None:
        """`values` may be some of the draws. Moves are from their own means, which takes their
        Monte Carlo error out of the difference.
        """
        self.values, self._efficiency = values - values.mean(axis=0), draws.efficiency
        self._order = np.argsort(self.values, axis=0)
        self._sizes = np.sqrt(1 + np.max(self.values[:, is_light] ** 2, axis=1, initial=0.0))
        variances, errors = self.values.var(axis=0), mean_error(draws.by_chain(self.values))
        sizes = variances[errors > 0] / errors[errors > 0] ** 2
        self.effective_size = float(sizes.min(initial=len(values)))
        """Of the quantity that mixed worst."""

    def of(self, log_weights: Array, shapes: Array) -> tuple[Summary, Array, Array]:
        """Also Pareto k, and the share of the draws that the weights are worth."""
        weights = np.exp(log_weights)
        shares, shapes = evenness(log_weights), trusted_k(log_weights, shapes)
        # A heavy tail of weight times quantity counts like one of the weights.
        if (is_uneven := shares < _UNEVEN).any():
            products = log_weights[:, is_uneven] + np.log(self._sizes)[:, None]
            shapes[is_uneven] = np.fmax(
                shapes[is_uneven], leave_out_weights(-products, self._efficiency)[1]
            )
        moves, errors = moves_of(self.values, self.values, weights)
        # Where a few draws have all the weight, they agree with themselves.
        least = np.sqrt(np.maximum(1 / shares - 1, 0.0) / len(weights)) * (shapes > GOOD_K)
        spreads = np.sqrt(np.maximum(weights.T @ self.values**2 - moves**2, 0.0))
        ends = [self._quantiles(weights, order) for order in (self._order, self._order[::-1])]
        return Summary(moves, np.maximum(errors, least[:, None]), spreads, *ends), shapes, shares

    def _quantiles(self, weights: Array, order: Array) -> Array:
        """At the first end of each order. Nearly always a short run of it holds enough weight."""
        rows, found = np.ascontiguousarray(weights.T), np.empty((weights.shape[1], order.shape[1]))
        short = int(2.5 * INTERVAL[0] * len(order)) + 1
        for j, ranks in enumerate(order.T):
            counts = np.sum(np.cumsum(rows[:, ranks[:short]], axis=1) < INTERVAL[0], axis=1)
            if (is_beyond := counts == short).any():
                counts[is_beyond] = np.sum(
                    np.cumsum(rows[is_beyond][:, ranks], axis=1) < INTERVAL[0], 1
                )
            found[:, j] = self.values[ranks[counts], j]
        return found


def moves_of(before: Array, after: Array, weights: Array) -> tuple[Array, Array]:
    """From standardised values, and a column of weights for each unit. The error is by batch means,
    and counts that of the standard deviation.
    """
    moves = weights.T @ after
    runs = np.array_split(np.arange(len(before)), min(_BATCHES, len(before)))
    squares = np.zeros(moves.shape)
    for run in (slice(batch[0], batch[-1] + 1) for batch in runs):
        run_weights, old = weights[run], before[run]
        error = run_weights.T @ after[run] - run_weights.sum(axis=0)[:, None] * moves
        error -= (old.sum(axis=0) + moves * (old**2 - 1).sum(axis=0) / 2) / len(before)
        squares += error**2
    return moves, np.sqrt(squares * len(runs) / (len(runs) - 1))


def summary_of(values: Array, moves: Array, errors: Array) -> Summary:
    """Of one sample of the quantities, without weights."""
    low, high = np.quantile(values, INTERVAL, axis=0)
    return Summary(moves, errors, values.std(axis=0, ddof=1), low, high)


@dataclass(frozen=True, eq=False)
class _Fresh:
    """For quantities that involve a group's effects. Without the group those follow their prior.

    Only the change that fresh effects make is taken from the few draws that get them.
    """

    auxiliary: Auxiliary
    measure: Measure
    is_involved: Array
    offsets: Array
    n_pairs: int

    @classmethod
    def of(
        cls,
        auxiliary: Auxiliary,
        measure: Measure | None,
        is_involved: Array,
        n_units: int,
        rng: np.random.Generator,
        budget: Budget,
    ) -> "_Fresh | None":
        most = _MOST_FRESH if budget.is_limited else len(auxiliary.points)
        n_pairs = budget.affords(2 * n_units, 0.2, _FEWEST_FRESH, most)
        if measure is None or 2 * n_pairs * n_units > budget.left:
            return None
        if (offsets := auxiliary.fresh_offsets(rng)) is None:
            return None
        budget.spend(2 * n_pairs * n_units)
        return cls(auxiliary, measure, is_involved, offsets, n_pairs)

    def applied(
        self,
        found: Summary,
        values: Array,
        units: Array,
        log_weights: Array,
        rng: np.random.Generator,
    ) -> Summary:
        size = 2 * self.n_pairs * self.auxiliary.points.shape[1]
        for run in blocks(len(units), max(1, 8 * CHUNK // size)):
            picks = [
                resampled(np.exp(unit_weights), self.n_pairs, rng)
                for unit_weights in log_weights.T[run]
            ]
            points = np.vstack(
                [self._pairs(unit, picked) for unit, picked in zip(units[run], picks)]
            )
            after = self.measure(points).reshape(len(picks), 2, self.n_pairs, -1)
            before = values[np.array(picks)]
            changes = after.mean(axis=1) - before
            flat = after.reshape(len(picks), 2 * self.n_pairs, -1)
            ends = np.quantile(flat, INTERVAL, axis=1) - np.quantile(before, INTERVAL, axis=1)
            variances = found.sd[run] ** 2 + flat.var(axis=1) - before.var(axis=1)
            news = Summary(
                found.moves[run] + changes.mean(axis=1),
                np.sqrt(found.mcse[run] ** 2 + changes.var(axis=1) / self.n_pairs),
                np.sqrt(np.maximum(variances, 0.0)),
                found.low[run] + ends[0],
                found.high[run] + ends[1],
            )
            for whole, new in zip(found, news):
                whole[run] = np.where(self.is_involved, new, whole[run])
        return found

    def _pairs(self, unit: int, picks: Array) -> Array:
        """Antithetic: each draw with the effects an offset above the prior's centre, and below."""
        effects, points = self.auxiliary.effects, np.tile(self.auxiliary.points[picks], (2, 1))
        centres, offsets = self.auxiliary.prior.centres[picks, unit], self.offsets[picks, unit]
        is_real = effects.is_real[unit]
        fresh = np.vstack([centres + offsets, centres - offsets])
        points[:, effects.coordinates[unit, is_real]] = fresh[:, is_real]
        return points
