"""The fewest cases without which a posterior mean changes sign, or its interval takes in 0."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pminfluence._core.arrays import blocks
from pminfluence._core.budget import Budget
from pminfluence._core.errors import InputError
from pminfluence._core.notes import posterior_notes
from pminfluence._core.notes.note import warn, warned
from pminfluence._core.runner import Runner
from pminfluence._core.types import Array
from pminfluence._core.wording import quoted
from pminfluence._posterior.chains import StoppingRule
from pminfluence._posterior.draws import CHUNK, Draws, deletion_draws
from pminfluence._posterior.matching import GOOD_K
from pminfluence._posterior.monte_carlo import evenness, leave_out_weights, spread_out, trusted_k
from pminfluence._posterior.quantities import Quantities, quantities_of
from pminfluence._posterior.reading import Posterior
from pminfluence._posterior.settling import SIZE_FOR_INTERVALS, DeletedPosterior, Settler, obstacle
from pminfluence._results.fewest import Goal, Overturning, Sets, search_sets

_GUIDING_DRAWS = 2000
"""Enough to rank the units. All the draws, or chains, confirm the set."""


class _Sample(NamedTuple):
    """Of the quantity, in the posterior without some cases."""

    values: Array
    weights: Array
    size: float
    is_settled: bool = True
    pareto_k: float = 0.0
    points: Array | None = None
    """Unless they are the user's own draws."""

    def moments(self) -> tuple[float, float]:
        mean = float(self.weights @ self.values)
        return mean, float(np.sqrt(self.weights @ (self.values - mean) ** 2))

    def bound(self, sign: float, share: float | None) -> float:
        """Of sign · value: the mean, or that quantile; plus its Monte Carlo error."""
        values, (mean, spread) = sign * self.values, self.moments()
        error = spread / np.sqrt(self.size)
        if share is None:
            return float(sign * mean + error)
        order = np.argsort(values)
        masses = np.cumsum(self.weights[order]) - self.weights[order] / 2
        return float(np.interp(share, masses, values[order]) + 2 * error)


@dataclass(frozen=True, eq=False)
class _Remover:
    judged: Quantities
    draws: Draws
    settler: Settler | None

    def reweighted(self, removed: tuple[int, ...]) -> _Sample:
        total = self.draws.columns(removed).sum(axis=1, keepdims=True, dtype=float)
        log_weights, shapes = leave_out_weights(total - total.mean(), self.draws.efficiency)
        share, shape = evenness(log_weights)[0], trusted_k(log_weights, shapes)[0]
        sampled = self.judged.posterior.sampled
        is_sum = len(removed) == 1 or not (sampled and sampled.are_cases_one_draw)
        is_good = shape <= GOOD_K and (self.settler is None or (share > 0.3 and is_sum))
        values, weights = self.judged.values[:, 0], np.exp(log_weights[:, 0])
        return _Sample(values, weights, share * len(values), is_good, shape)

    def sample_of(self, found: DeletedPosterior) -> _Sample:
        judged = self.judged
        assert judged.measure and found.points is not None
        values = judged.measure(found.points)[:, 0]
        # The run's own mean is the steadier, for its control variates.
        values = (
            judged.means[0] + (values - values.mean() + found.summary.moves[0]) * judged.scales[0]
        )
        weights = np.full(len(values), 1 / len(values))
        return _Sample(values, weights, found.effective_size, found.is_settled, 0.0, found.points)

    def without_each(self, sets: Sets, start: Any) -> list[_Sample]:
        samples = [self.reweighted(removed) for removed in sets]
        strained = [i for i, sample in enumerate(samples) if not sample.is_settled]
        if self.settler and strained:
            results = self.settler.without(
                [sets[i] for i in strained],
                [StoppingRule(np.ones(1, bool), SIZE_FOR_INTERVALS)] * len(strained),
            )
            for i, result in zip(strained, results):
                samples[i] = self.sample_of(result) if result else samples[i]
        return samples

    def goal(self, sign: float, share: float | None) -> Goal[_Sample]:
        critical = 0.0 if share is None else -special.ndtri(share)

        def gains(sample: _Sample) -> Array:
            """The covariance of the margin with each term (Nguyen et al. 2024)."""
            (mean, spread), chosen = (
                sample.moments(),
                spread_out(len(sample.values), _GUIDING_DRAWS),
            )
            standard, weights = (sample.values[chosen] - mean) / spread, sample.weights[chosen]
            pulls = sign * standard - critical * standard**2 / 2
            pulls = weights * (pulls - np.average(pulls, weights=weights)) / weights.sum()
            runs = blocks(len(chosen), max(1, 4 * CHUNK // len(self.draws.units.labels)))
            return spread * np.sum(
                [pulls[r] @ self._terms(sample, chosen[r]) for r in runs], axis=0
            )

        return Goal(lambda sample: sample.bound(sign, share), gains)

    def _terms(self, sample: _Sample, chosen: Array) -> Array:
        if sample.points is None:
            return self.draws.rows(chosen)
        return self.judged.posterior.with_model.model.log_likelihood(sample.points[chosen])


def posterior_fragility(
    posterior: Posterior,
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
    budget, remedy = Budget(), obstacle(judged)
    draws = deletion_draws(posterior, posterior.units(None), judged.values, judged.names, budget)
    if draws.auxiliary and judged.involving(draws.auxiliary.effects).any():
        draws = draws.given_effects()
    settler = None if remedy else Settler(judged, draws, rng, Runner(None, False), budget)
    remover, count = _Remover(judged, draws, settler), len(judged.values)
    whole = _Sample(judged.values[:, 0], np.full(count, 1 / count), count)

    sign = float(np.sign(whole.moments()[0]) or 1.0)
    if change == "sign":
        goals = [remover.goal(sign, None)]
    elif np.quantile(sign * whole.values, level / 2) > 0:
        goals = [remover.goal(sign, level / 2)]
    else:
        goals = [remover.goal(-sign, 1 - level / 2), remover.goal(sign, 1 - level / 2)]
    counted = draws.units.counted
    limit = min(int(max_share * counted.sum() + 1e-9), int(counted.sum()) - 2)
    # Several candidates at a step cost little more than one, as long as they share a small stack.
    tries = 3 if settler and settler.by_chains and len(counted) <= 2000 else 1
    aim = goals[0]
    positions, found, achieved = search_sets(
        aim, whole, remover.without_each, counted, tries, limit
    )
    for other in goals[1:]:
        most = len(positions) - 1 if achieved else limit
        if (searched := search_sets(other, whole, remover.without_each, counted, tries, most))[2]:
            aim, (positions, found, achieved) = other, searched

    if remedy:
        achieved = achieved and found.is_settled
        warn(posterior_notes.set_by_reweighting_alone(float(found.pareto_k), remedy))
    elif settler and achieved and not found.is_settled:
        (again,), caveats = settler.sampled_again([positions])
        warned(caveats)
        found = remover.sample_of(again) if again else found
        achieved = again is not None and aim.margin(found) <= 0
    return Overturning(positions, bool(achieved), whole.moments(), found.moments())
