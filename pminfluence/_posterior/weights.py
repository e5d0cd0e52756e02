"""Where the posterior goes after each change, as far as weights on its draws can show."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from pminfluence._core.arrays import Array, blocks
from pminfluence._core.budget import Budget
from pminfluence._posterior.auxiliary import Auxiliary
from pminfluence._posterior.draws import CHUNK
from pminfluence._posterior.monte_carlo import (
    INTERVAL,
    NORMAL_SLOPE,
    Scale,
    Summary,
    are_usable,
    effective_sizes,
    evenness,
    resampled,
)
from pminfluence._posterior.outcomes import GOOD_ERROR, UNSETTLED, Changes, Outcomes
from pminfluence._posterior.quantities import Measure, Quantities, check_size

_BATCHES = 40
"""Enough to estimate a variance to a quarter, each longer than usual autocorrelations."""
_CAUTION = 1.1
"""That estimate is noisy and a little low, and where it is too low, it is so for all the rows."""
_FEW_ON_A_SIDE = 20
"""Effective draws. With fewer, the weights that they happen to have don't show the error."""
_FEWEST_FRESH, _MOST_FRESH = 16, 250
"""Pairs of draws with fresh effects, for each group of a report."""


def weigh(
    changes: Changes,
    quantities: Quantities,
    rng: np.random.Generator,
    budget: Budget,
    with_elpd: bool = False,
) -> Outcomes:
    """A change whose weights can't be used is unsettled."""
    check_size(quantities, len(changes))
    draws, fresh = changes.draws, None
    if (auxiliary := draws.auxiliary) and changes.are_single:
        is_involved = quantities.involving(auxiliary.effects)
        if is_involved.any():
            fresh = _Fresh.of(auxiliary, quantities.measure, is_involved, len(changes), rng, budget)
    changes = replace(
        changes, draws=(draws := draws if fresh else draws.serving(quantities.involving))
    )
    values = quantities.standard[draws.used]
    weighting = Weighting(values, draws.posterior.n_chains, quantities.scale)
    summary = Summary(*np.empty((len(Summary._fields), len(changes), values.shape[1])))
    pareto_k, shares, elpd, elpd_mcse = np.full((4, len(changes)), np.nan)
    for places, log_weights, shapes in _weights(changes):
        weighted, pareto_k[places], shares[places] = (
            weighting.of(log_weights),
            shapes,
            evenness(log_weights),
        )
        units = np.ravel(changes.sets[places]) if changes.are_single else np.zeros(0, int)
        summary.put(
            places, fresh.applied(weighted, values, units, log_weights, rng) if fresh else weighted
        )
        lost = ~are_usable(shares[places], shapes, draws.n_draws) & changes.are_single
        if lost.any():
            moves = summary.moves[places]
            moves[lost] = weighting.least_moves(moves[lost], log_weights[:, lost])
        if with_elpd:
            terms = np.transpose([changes.log_ratio(i) for i in range(places.start, places.stop)])
            elpd[places] = special.logsumexp(log_weights + terms, axis=0)
            elpd_mcse[places] = weighting.error_of_evidence(log_weights)
    if len(values) < len(quantities.values):
        _anchor_slight_changes(summary, values, quantities)
    is_usable = are_usable(shares, pareto_k, draws.n_draws)
    is_usable &= draws.add_up or changes.are_single or np.equal([*map(len, changes.sets)], 1)
    methods = np.where(is_usable, "psis", UNSETTLED).astype(object)
    in_doubt = np.zeros(summary.moves.shape, bool)
    doubts = in_doubt, in_doubt, ~is_usable
    return Outcomes(quantities, changes, summary, methods, pareto_k, elpd, elpd_mcse, *doubts)


def _anchor_slight_changes(summary: Summary, some: Array, quantities: Quantities) -> None:
    """A few of the draws show a slight change well, but not the interval that it starts from.
    Where no end can move by an amount that counts, all the draws' interval moves with the change.
    """
    count, scale = len(quantities.values), quantities.scale
    everything = Weighting(quantities.standard, quantities.posterior.n_chains, scale)
    whole = everything.of(np.full((count, 1), -np.log(count)))
    ratios = summary.sd / np.maximum(some.std(axis=0), 1e-150)
    reach = np.abs(summary.moves) + 2 * np.abs(ratios - 1) + 4 * summary.mcse
    is_slight = (reach < GOOD_ERROR) & np.isnan(scale.indicators[0])
    low, high = (summary.moves + ratios * end for end in (whole.low, whole.high))
    anchored = whole._replace(
        moves=summary.moves, mcse=summary.mcse, sd=ratios * whole.sd, low=low, high=high
    )
    for figures, better in zip(summary, anchored):
        np.copyto(figures, better, where=is_slight)


def _weights(changes: Changes) -> Iterator[tuple[slice, Array, Array]]:
    """For a run of the changes at a time: the log weights, and Pareto k."""
    draws = changes.draws
    if not changes.are_single:
        totals = np.transpose([changes.log_ratio(place) for place in range(len(changes))])
        yield slice(0, len(changes)), *draws.smoothed(totals - totals.mean(axis=0))
        return
    units = np.ravel(changes.sets)
    for chunk in draws.chunks():
        first, last = np.searchsorted(units, [chunk.start, chunk.stop]).tolist()
        if first < last:
            log_weights, shapes = draws.weights(chunk)
            columns = units[first:last] - chunk.start
            yield slice(first, last), log_weights[:, columns], shapes[columns]


class Weighting:
    """Summaries of the quantities' draws under columns of weights.

    The delta method's errors are too small just where the weights are uneven, for the draws then
    miss what they would need to show. So each is divided by √s, where s is the share of the draws
    that the weights are worth.
    """

    def __init__(
        self, values: Array, n_chains: int, scale: Scale, origin: Array | float = 0.0
    ) -> None:
        """`values` may be some of the draws. Moves are from their own means, which stand at
        `origin`: that takes their Monte Carlo error out of the difference.
        """
        self._values, self._scale, self._origin = values - values.mean(axis=0), scale, origin
        self._order = np.argsort(self._values, axis=0)
        self._sizes = effective_sizes(self._values, n_chains)
        self._runs = list(blocks(len(values), -(-len(values) // _BATCHES)))
        self._batches = np.zeros((len(values), len(self._runs)))
        for column, run in zip(self._batches.T, self._runs):
            column[run] = 1.0
        self._spreads = np.maximum(self._values.std(axis=0), 1e-150)
        self._is_chance = ~np.isnan(scale.indicators[0])
        zero, one = scale.indicators
        is_true = self._values + origin > (zero + one) / 2
        fewer = np.minimum(is_true.mean(axis=0), 1 - is_true.mean(axis=0)) * self._sizes
        is_rare = self._is_chance & (fewer < _FEW_ON_A_SIDE)
        self._unseen = np.where(is_rare, 2 * (one - zero) * np.sqrt(len(values) / self._sizes), 0.0)
        """Times the largest weight: what draws that are missing on the rare side might have had."""

    def of(self, log_weights: Array) -> Summary:
        weights, shares = np.exp(log_weights), evenness(log_weights)[:, None]
        moves, sizes = weights.T @ self._values, shares * self._sizes
        errors = self._errors(weights, moves) / np.sqrt(shares)
        errors = np.maximum(errors, self._scale.least_errors(moves + self._origin, sizes))
        spreads = np.sqrt(np.maximum(weights.T @ self._values**2 - moves**2, 0.0))
        rows, widths = np.ascontiguousarray(weights.T), np.maximum(spreads / self._spreads, 0.5)
        errors = np.maximum(errors, rows.max(axis=1, keepdims=True) * self._unseen)
        # A posterior that widens has tails which the draws hardly reach.
        sizes = sizes / np.where(self._is_chance, 1.0, np.maximum(widths, 1.0) ** 4)
        (low, low_mcse), (high, high_mcse) = (
            self._end(rows, x) for x in (self._order, self._order[::-1])
        )
        low_mcse, high_mcse = (error * widths / np.sqrt(shares) for error in (low_mcse, high_mcse))
        moves, low, high = (figure + self._origin for figure in (moves, low, high))
        return Summary(moves, errors, spreads, low, high, low_mcse, high_mcse, sizes)

    def least_moves(self, moves: Array, log_weights: Array) -> Array:
        """What weights that can't be used still show. They fall short in the direction in which
        they pick their few draws, and in any other a move is those draws' luck.
        """
        scores = special.ndtri((stats.rankdata(log_weights, axis=0) - 0.5) / len(log_weights))
        correlations = scores.T @ self._values / len(scores) / self._spreads
        counts = evenness(log_weights)[:, None] * len(log_weights)
        luck = 2 * np.sqrt(np.maximum(1 - correlations**2, 0.0) / counts)
        return np.sign(moves) * np.maximum(np.abs(moves) - luck, 0.0)

    def _errors(self, weights: Array, moves: Array) -> Array:
        """By batch means, with that of the standard deviation. A probability's is its own."""
        squares, count = np.zeros(moves.shape), len(weights)
        for run in self._runs:
            own, values = weights[run], self._values[run]
            error = own.T @ values - own.sum(axis=0)[:, None] * moves
            shared = (values.sum(axis=0) + moves * (values**2 - 1).sum(axis=0) / 2) / count
            squares += (error - shared * ~self._is_chance) ** 2
        return _CAUTION * np.sqrt(squares * len(self._runs) / (len(self._runs) - 1))

    def _end(self, rows: Array, order: Array) -> Array:
        """At the first end of each order: the quantile, and the error that the weight beyond it
        gives it at the draws' own slope. Nearly always a short run of the order holds enough.
        """
        share, ends = INTERVAL[0], np.empty((2, len(rows), order.shape[1]))
        totals, squares = share * rows @ self._batches, share**2 * np.sum(rows**2, axis=1)
        short = int(2.5 * share * len(order)) + 1
        for j, ranks in enumerate(order.T):
            chosen = np.arange(len(rows))
            for length in short, len(order):
                tail = (rows if len(chosen) == len(rows) else rows[chosen])[:, ranks[:length]]
                masses = np.cumsum(tail, axis=1)
                counts = np.minimum(np.sum(masses < share, axis=1), length - 1)
                tail *= np.arange(length) <= counts[:, None]
                by_batches = np.sum(
                    (tail @ self._batches[ranks[:length]] - totals[chosen]) ** 2, axis=1
                )
                variances = np.maximum(by_batches, np.sum(tail**2, axis=1) + squares[chosen])
                ends[:, chosen, j] = self._values[ranks[counts], j], np.sqrt(variances)
                if not len(chosen := chosen[masses[:, -1] < share]):
                    break
        near = np.take_along_axis(
            self._values, order[[int(k * share * len(order)) for k in (0.5, 2)]], 0
        )
        ends[1] *= np.maximum(
            np.abs(near[1] - near[0]) / (1.5 * share), NORMAL_SLOPE * self._spreads
        )
        return ends

    def error_of_evidence(self, log_weights: Array) -> Array:
        """Of the log of the weights' mean."""
        excess = np.exp(log_weights) - 1 / len(log_weights)
        squares = np.sum((self._batches.T @ excess) ** 2, axis=0)
        variances = np.maximum(squares, np.sum(excess**2, axis=0))
        return _CAUTION * np.sqrt(variances / evenness(log_weights))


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
        summary: Summary,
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
            variances = summary.sd[run] ** 2 + flat.var(axis=1) - before.var(axis=1)
            noise = changes.var(axis=1) / self.n_pairs
            # A quantile of so few draws errs by 2.7 s.d. over the root of their number.
            of_ends = 2.7 * (after - before[:, None]).std(axis=(1, 2)) / np.sqrt(2 * self.n_pairs)
            news = Summary(
                summary.moves[run] + changes.mean(axis=1),
                np.sqrt(summary.mcse[run] ** 2 + noise),
                np.sqrt(np.maximum(variances, 0.0)),
                summary.low[run] + ends[0],
                summary.high[run] + ends[1],
                np.hypot(summary.low_mcse[run], of_ends),
                np.hypot(summary.high_mcse[run], of_ends),
                1 / (1 / summary.sizes[run] + (of_ends / 2.7) ** 2 / np.maximum(variances, 1.0)),
            )
            for whole, new in zip(summary, news):
                whole[run] = np.where(self.is_involved, new, whole[run])
        return summary

    def _pairs(self, unit: int, picks: Array) -> Array:
        """Antithetic: each draw with the effects an offset above the prior's centre, and below."""
        effects, points = self.auxiliary.effects, np.tile(self.auxiliary.points[picks], (2, 1))
        centres, offsets = self.auxiliary.prior.centres[picks, unit], self.offsets[picks, unit]
        is_real = effects.is_real[unit]
        fresh = np.vstack([centres + offsets, centres - offsets])
        points[:, effects.coordinates[unit, is_real]] = fresh[:, is_real]
        return points
