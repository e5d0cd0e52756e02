"""The posterior without a set of units, as the search for the fewest asks for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from pminfluence._core.arrays import blocks, largest
from pminfluence._core.notes import posterior_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.types import Array
from pminfluence._posterior.auxiliary import Auxiliary
from pminfluence._posterior.chains import StoppingRule
from pminfluence._posterior.draws import CHUNK, Draws
from pminfluence._posterior.matching import GOOD_K
from pminfluence._posterior.monte_carlo import evenness, leave_out_weights, spread_out, trusted_k
from pminfluence._posterior.quantities import Quantities
from pminfluence._posterior.settling import (
    SIZE_FOR_INTERVALS,
    SIZE_FOR_QUANTILES,
    DeletedPosterior,
    Settler,
    obstacle,
)
from pminfluence._results.fewest import Goal, Sets, search_sets
from pminfluence._results.intervals import Interval

_GUIDING_DRAWS, _GUIDING_INTEGRALS = 2000, 300
"""Enough to rank the units, and fewer where each takes an integral. Others confirm the set."""
_EVEN_ENOUGH = 0.3
"""The share of the draws that a set's weights must be worth. Pareto k alone passes too many."""
_MOST_UNITS_FOR_TRIES = 2000
"""Up to here, several candidates' chains share a small stack, and cost little more than one."""


class Sample(NamedTuple):
    """Of the first quantity, in the posterior without some units."""

    values: Array
    weights: Array
    size: float
    means: Array
    """Of all the quantities."""
    is_settled: bool = True
    pareto_k: float = 0.0
    points: Array | None = None
    """Unless they are the user's own draws."""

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

    def bound(self, sign: float, share: float | None) -> float:
        """Of sign · value: the mean, or that quantile; plus its Monte Carlo error."""
        error = self.spread / np.sqrt(self.size)
        if share is None:
            return float(sign * self.means[0] + error)
        return float(sign * self.quantile(share if sign > 0 else 1 - share) + 2 * error)


class Fewest(NamedTuple):
    positions: list[int]
    sample: Sample
    achieved: bool
    caveats: list[Note]


@dataclass(frozen=True, eq=False)
class Remover:
    judged: Quantities
    draws: Draws
    settler: Settler | None

    @classmethod
    def of(cls, judged: Quantities, draws: Draws, settler: Settler | None) -> Self:
        if draws.auxiliary and judged.involving(draws.auxiliary.effects).any():
            draws = draws.given_effects()
        return cls(judged, draws, settler and replace(settler, draws=draws))

    @property
    def _is_hurried(self) -> bool:
        return self.settler is not None and self.settler.budget.is_limited

    @cached_property
    def whole(self) -> Sample:
        values = self.judged.values[self.draws.used]
        weights = np.full(len(values), 1 / len(values))
        return Sample(values[:, 0], weights, len(values), values.mean(axis=0))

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
        gains = np.nan_to_num(goal.gains(self.whole)) * self.draws.units.counted
        top, margin = largest(gains, most), goal.margin(self.whole)
        if gains[top].sum() >= margin / 2:
            return True
        (after,) = self._without_each([tuple(top.tolist())], None)
        return not after.is_settled or goal.margin(after) < margin / 2

    def fewest(self, goals: Sequence[Goal[Sample]], limit: int) -> Fewest:
        """The smallest set found that overturns any of the goals, or else the first's closest."""
        counted, settler = self.draws.units.counted, self.settler
        may_try = settler and settler.by_chains and not self._is_hurried
        tries = 3 if may_try and len(counted) <= _MOST_UNITS_FOR_TRIES else 1
        given = self.whole, self._without_each, counted, tries
        goal, (positions, found, achieved) = (
            goals[0],
            search_sets(goals[0], *given, limit, self._is_hurried),
        )
        for other in goals[1:]:
            searched = search_sets(other, *given, len(positions) - 1 if achieved else limit)
            if searched[2]:
                goal, (positions, found, achieved) = other, searched

        caveats = []
        if remedy := obstacle(self.judged):
            caveats.append(posterior_notes.set_by_reweighting_alone(float(found.pareto_k), remedy))
        elif settler and not self._is_hurried and achieved and not found.is_settled:
            (again,), caveats = settler.sampled_again([positions])
            found = self._sample_of(again) if again else found
            achieved = goal.margin(found) <= 0
        elif not found.is_settled:
            caveats.append(posterior_notes.set_unconfirmed(self.draws.units.noun))
        return Fewest(positions, found, bool(achieved and found.is_settled), caveats)

    def _without_each(self, sets: Sets, start: Any) -> list[Sample]:
        samples = [self._reweighted(removed) for removed in sets]
        strained = [i for i, sample in enumerate(samples) if not sample.is_settled]
        if self.settler and strained:
            size = SIZE_FOR_QUANTILES if self._is_hurried else SIZE_FOR_INTERVALS
            rule = StoppingRule(np.ones(len(self.judged.names), bool), size)
            results = self.settler.without([sets[i] for i in strained], [rule] * len(strained))
            for i, result in zip(strained, results):
                samples[i] = self._sample_of(result) if result else samples[i]
        return samples

    def _reweighted(self, removed: tuple[int, ...]) -> Sample:
        total = self.draws.columns(removed).sum(axis=1, keepdims=True, dtype=float)
        log_weights, shapes = leave_out_weights(total - total.mean(), self.draws.efficiency)
        share, shape = evenness(log_weights)[0], trusted_k(log_weights, shapes)[0]
        is_sum = len(removed) == 1 or self.draws.add_up
        is_good = shape <= GOOD_K and (self.settler is None or (share > _EVEN_ENOUGH and is_sum))
        values, weights = self.judged.values[self.draws.used], np.exp(log_weights[:, 0])
        return Sample(values[:, 0], weights, share * len(values), weights @ values, is_good, shape)

    def _sample_of(self, found: DeletedPosterior) -> Sample:
        judged = self.judged
        assert judged.measure and found.points is not None
        # The run's own means are the steadier, for their control variates.
        means = judged.means + found.summary.moves * judged.scales
        values = judged.measure(found.points)[:, 0] * judged.scales[0]
        values += means[0] - values.mean()
        weights = np.full(len(values), 1 / len(values))
        size = found.effective_size
        return Sample(values, weights, size, means, found.is_settled, 0.0, found.points)

    def _terms(self, sample: Sample, chosen: Array) -> Array:
        if sample.points is None:
            return self.draws.rows(chosen)
        model, points = self.judged.posterior.with_model.model, sample.points[chosen]
        if self.draws.auxiliary:
            return Auxiliary.of(model, self.draws.auxiliary.effects, points).integrated
        return self.draws.units.clusters.sum(model.log_likelihood(points))
