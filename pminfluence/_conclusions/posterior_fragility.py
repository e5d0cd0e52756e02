"""The fewest cases without which a posterior mean changes sign, or its interval takes in 0."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pminfluence._conclusions.fewest import Goal, Sets, search_sets
from pminfluence._errors import InputError
from pminfluence._fitting.refits import Runner
from pminfluence._notes import posterior_notes
from pminfluence._notes.note import warn, warned
from pminfluence._posterior.draws import Draws
from pminfluence._posterior.matching import GOOD_K
from pminfluence._posterior.monte_carlo import evenness, leave_out_weights, trusted_k, unreliable_k
from pminfluence._posterior.moves import sampled_again, why_not_matched
from pminfluence._posterior.quantities import quantities_of
from pminfluence._types import Array
from pminfluence._wording import quoted

_GUIDE_VALUES = 2**22


class Outcome(NamedTuple):
    positions: list[int]
    achieved: bool
    before: tuple[float, float]
    after: tuple[float, float]
    """Those two are a mean and a standard deviation."""


class _Posterior(NamedTuple):
    values: Array
    weights: Array
    pareto_k: float = 0.0
    points: Array | None = None
    """Where the draws were carried to."""

    def moments(self) -> tuple[float, float]:
        mean = float(self.weights @ self.values)
        return mean, float(np.sqrt(self.weights @ (self.values - mean) ** 2))

    def bound(self, sign: float, share: float | None) -> float:
        """Of sign · value: the mean, or that quantile; plus its Monte Carlo error."""
        values, (mean, spread) = sign * self.values, self.moments()
        error = spread / np.sqrt(evenness(np.log(self.weights + 1e-300)) * len(values))
        if share is None:
            return float(sign * mean + error)
        order = np.argsort(values)
        masses = np.cumsum(self.weights[order]) - self.weights[order] / 2
        return float(np.interp(share, masses, values[order]) + 2 * error)


def posterior_fragility(
    draws: Draws, param: str, change: str, level: float, max_share: float, rng: np.random.Generator
) -> Outcome:
    judged = quantities_of(draws, [param])
    if len(judged.names) > 1:
        raise InputError(
            f"{quoted([param])} has several elements. Name one of {quoted(judged.names)}."
        )
    if not judged.spreads[0]:
        raise InputError(f"{quoted([param])} is fixed. Name a parameter that the draws vary in.")
    warned(draws.caveats)
    count, obstacle = len(judged.values), why_not_matched(judged)
    matcher = None if obstacle else draws.with_model.matcher
    matcher = matcher if matcher and matcher.whole_frame is not None else None
    terms = draws.slopes[0]
    if draws.sampled and draws.sampled.subject.is_dependent and judged.involve_effects:
        terms = draws.given_effects().slopes[0]
    whole = _Posterior(judged.values[:, 0], np.full(count, 1 / count))

    def without(removed: tuple[int, ...], start: _Posterior) -> _Posterior | None:
        kept, seed = draws.kept_without(removed), int(rng.integers(2**63))
        if matcher and (found := matcher.without(kept, judged.involve_effects, seed)):
            values = judged.at(found.points)[:, 0]
            return _Posterior(values, np.exp(found.log_weights), found.pareto_k, found.points)
        total = terms[:, list(removed)].sum(axis=1, keepdims=True, dtype=float)
        log_weights, shapes = leave_out_weights(total - total.mean(), draws.efficiency)
        return _Posterior(
            whole.values, np.exp(log_weights[:, 0]), trusted_k(log_weights, shapes)[0]
        )

    def without_each(sets: Sets, start: Any) -> list[Any]:
        return [without(removed, start) for removed in sets]

    def goal(sign: float, share: float | None) -> Goal[_Posterior]:
        critical = 0.0 if share is None else -special.ndtri(share)

        def gains(own: _Posterior) -> Array:
            step = max(1, min(terms.size // _GUIDE_VALUES, count // 500))
            own_terms, (mean, spread) = terms[::step], own.moments()
            if own.points is not None and matcher:
                own_terms = matcher.density.terms(own.points[::step], judged.involve_effects)
            standard, weights = (own.values[::step] - mean) / spread, own.weights[::step]
            pulls = sign * standard - critical * standard**2 / 2
            pulls = weights * (pulls - np.average(pulls, weights=weights)) / weights.sum()
            return spread * pulls @ own_terms

        return Goal(lambda own: own.bound(sign, share), gains)

    sign = float(np.sign(whole.moments()[0]) or 1.0)
    if change == "sign":
        goals = [goal(sign, None)]
    elif np.quantile(sign * whole.values, level / 2) > 0:
        goals = [goal(sign, level / 2)]
    else:
        goals = [goal(-sign, 1 - level / 2), goal(sign, 1 - level / 2)]
    counted = draws.units.counted
    limit = min(int(max_share * counted.sum() + 1e-9), int(counted.sum()) - 2)
    tries = 3 if matcher and matcher.cost < 3e7 else 1
    aim = goals[0]
    positions, found, achieved = search_sets(aim, whole, without_each, counted, tries, limit)
    for other in goals[1:]:
        most = len(positions) - 1 if achieved else limit
        if (own := search_sets(other, whole, without_each, counted, tries, most))[2]:
            aim, (positions, found, achieved) = other, own

    is_matched = found.points is not None and found.pareto_k <= unreliable_k(count)
    if achieved and not is_matched and not obstacle:
        (values,), caveats = sampled_again(judged, [positions], rng, Runner())
        warned(caveats)
        found = found if values is None else _Posterior(values[:, 0], whole.weights)
        achieved = values is not None and aim.margin(found) <= 0
    elif obstacle:
        achieved = achieved and found.pareto_k <= GOOD_K
        warn(posterior_notes.set_by_reweighting_alone(float(found.pareto_k), obstacle))
    return Outcome(positions, bool(achieved), whole.moments(), found.moments())
