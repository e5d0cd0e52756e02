"""The fewest cases without which an estimate changes its sign or significance, or another fit
wins."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pminfluence._core import budget
from pminfluence._core.arrays import Array, largest
from pminfluence._core.errors import FitError, InputError, check_choice
from pminfluence._core.notes import quietly
from pminfluence._core.wording import quoted
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fitted import Fitted, criterion_of, penalty_of
from pminfluence._fitting.objective import CASE_WEIGHT, Estimate, weighted_terms
from pminfluence._fitting.search import refit, refit_many
from pminfluence._mode.drivers import Screen
from pminfluence._results.fewest import (
    Goal,
    Overturning,
    Sets,
    search_sets,
)
from pminfluence._results.result import Interval
from pminfluence._results.units import Clusters, Units

# The fewest cases without which an estimate changes its sign or its significance.

_MOST_LEVERS = 10
"""Each opens a search of its own, at several refits."""
_LARGE = 1e6
"""Above this cost the data are so large that first-order changes are a good guide."""
_SAFETY = 3.0
"""A move of the estimate also changes its standard error, which a first-order guess leaves out."""
_NUDGE = 0.05
"""In standard errors: the step by which the search's guide to the standard error is found."""


def fit_fragility(
    fit: Fit, units: Units, param: str, change: str, level: float, max_share: float
) -> tuple[Overturning, Fit]:
    """The set found, and the refit without it."""
    fitted = fitted_of(fit)
    check_choice("parameter", param, fitted.names)
    estimate, j = fitted.estimate, fitted.names.get_loc(param)
    value, error = estimate.natural[j], estimate.standard_errors[j]
    if not error or param in fitted.parameter_groups()["scale"]:
        raise InputError(
            f"{quoted([param])} is {'a scale' if error else 'fixed'}, so its {change} can't "
            "change. Name an estimated coefficient."
        )
    sign, critical = np.sign(value) or 1.0, float(-special.ndtri(level / 2))
    goals = _goals(estimate, Screen.of(estimate), j, change, critical)
    n_counted = int(units.counted.sum())
    n_needed = fit.n_params + 1 if units.clusters.codes is None else 2
    limit = min(int(max_share * n_counted + 1e-9), n_counted - n_needed)
    positions, achieved = fewest(goals[0], [estimate], limit, units.clusters)
    for goal in goals[1:]:
        most = len(positions) - 1 if achieved else limit
        other, reached = fewest(goal, [estimate], most, units.clusters)
        if reached:
            positions, achieved = other, True
    refitted = fit.without(fitted.labels[units.clusters.cases_of(positions)].tolist())
    after = refitted.params[param], refitted.se[param]
    z = after[0] / (after[1] or np.nan)
    if change == "sign":
        confirmed = sign * z <= 0
    else:
        was_significant = abs(value) > critical * error
        confirmed = sign * z <= critical if was_significant else abs(z) >= critical
    intervals = Interval.wald(value, error, level), Interval.wald(*after, level)
    return Overturning(positions, bool(achieved and confirmed), *intervals), refitted


def within_reach(fitted: Fitted, screen: Screen, param: str, change: str, most: int) -> bool:
    """Whether a search is worth its refits: one without the likeliest cases gets a third there,
    or in large data, where that is a good guide, three quarters.
    """
    estimate, j = fitted.estimate, fitted.names.get_loc(param)
    objective = estimate.objective
    is_large = objective.cost > _LARGE
    if is_large and _is_far_from_changing(screen, j, change, most):
        return False
    for goal in _goals(estimate, screen, j, change, -special.ndtri(0.025)):
        gains, margin = np.nan_to_num(goal.gains([estimate])), goal.margin([estimate])
        top = largest(gains, most)
        if goal.openings or (2 * gains[top].sum() >= margin and not is_large):
            return True
        weights = Clusters().weights_without(objective.weights, [top])[0]
        after = refit(estimate, objective.reweighted(weights))
        if after is None or goal.margin([after]) < margin * (1 / 4 if is_large else 2 / 3):
            return True
    return False


def _is_far_from_changing(screen: Screen, j: int, change: str, most: int) -> bool:
    """Whether so many cases, each like the most influential one, would close only a small part of
    the gap between the Wald statistic and the change.
    """
    estimate = screen.estimate
    distance = abs(estimate.natural[j]) / estimate.standard_errors[j]
    gap = distance if change == "sign" else abs(distance + special.ndtri(0.025))
    ((_, falls, shares),) = screen.by_parameter(np.array([j]))
    fall, share = (most * np.abs(changes / screen.spare).max() for changes in (falls, shares))
    return bool(share < 0.05 and _SAFETY * (fall + distance * share) < gap)


def _goals(
    estimate: Estimate, screen: Screen, j: int, change: str, critical: float
) -> list[Goal[Any]]:
    value = estimate.natural[j]
    sign = np.sign(value) or 1.0
    if change == "sign":
        aims = [(sign, 0.0)]
    elif abs(value) > critical * estimate.standard_errors[j]:
        aims = [(sign, critical)]
    else:
        aims = [(-sign, -critical), (sign, -critical)]
    at_first = _effects(screen, j, with_errors=change != "sign")
    openings = screen.levers(screen.shares(screen.directions[[j]])[0], _MOST_LEVERS)

    def goal(sign: float, bound: float) -> Goal[Any]:
        """The conclusion that sign · estimate exceeds bound · standard error."""

        def margin(estimates: Sequence[Estimate]) -> float:
            (estimate,) = estimates
            return float(sign * estimate.natural[j] - bound * estimate.standard_errors[j])

        def gains(estimates: Sequence[Estimate]) -> Array:
            (current,) = estimates
            falls, widenings = (
                at_first if current is estimate else _effects(Screen.of(current), j, bound != 0)
            )
            return sign * falls + bound * widenings

        return Goal(margin, gains, [slice(None)], openings)

    return [goal(*aim) for aim in aims]


def _effects(screen: Screen, j: int, with_errors: bool) -> tuple[Array, Any]:
    """About how much parameter j falls, and its standard error grows, without each case."""
    estimate, along = screen.estimate, screen.directions[j]
    error = estimate.standard_errors[j]
    if not with_errors:
        return error * screen.scores(along[None])[0] / screen.spare, 0.0
    # The variance grows by the case's own share of the information, and by the change of the
    # information as the estimate moves. Both only guide the search: refits decide.
    up, down = (estimate.objective.gradient(estimate.point + s * along) for s in (_NUDGE, -_NUDGE))
    second_derivative = (up + down - 2 * estimate.objective.gradient(estimate.point)) / _NUDGE**2
    falls, drifts = screen.scores(
        np.array([along, estimate.root @ second_derivative @ estimate.root])
    )
    growth = (screen.shares(along[None])[0] - drifts) / screen.spare
    return error * falls / screen.spare, error * (np.sqrt(np.maximum(1 + growth, 0.01)) - 1)


def fewest(
    goal: Goal[Sequence[Estimate]], estimates: Sequence[Estimate], limit: int, clusters: Clusters
) -> tuple[list[int], bool]:
    """The positions found, and whether the refit without them overturns the conclusion."""
    weights = estimates[0].objective.weights
    tries = int(np.clip(budget.FRAGILITY_STEP / sum(e.objective.cost for e in estimates), 1, 8))

    def refits(sets: Sets, starts: Sequence[Estimate]) -> list[Sequence[Estimate] | None]:
        kept = clusters.weights_without(np.ones(len(weights)), sets)
        points = [
            refit_many(near, full.objective, full.objective.weights * kept[:, order])
            for full, near, order in zip(estimates, starts, goal.orders)
        ]
        return [refits if all(refits) else None for refits in zip(*points)]

    if clusters.codes is not None:
        by_case = goal.gains
        goal = replace(
            goal,
            gains=lambda points: clusters.sum(np.nan_to_num(by_case(points))[None])[0],
            openings=(),
        )
    counted = clusters.sum(1.0 * (weights > 0)[None])[0] > 0
    positions, _, achieved = search_sets(goal, estimates, refits, counted, tries, limit)
    return positions, achieved


# The fewest cases or clusters without which the other of two fits wins.


def case_flips(
    a: Fitted, b: Fitted, order: Array, criterion: str, sign: float, limit: int, jacobians: Array
) -> list[Any]:
    """`jacobians` put b's terms on a's scale."""

    def margin(estimates: Sequence[Estimate]) -> float:
        n_cases = int(np.count_nonzero(estimates[0].objective.weights))
        first, second = (
            penalty_of(fit, criterion, n_cases) - 2 * estimate.objective.loglik(estimate.point)
            for fit, estimate in zip((a, b), estimates)
        )
        return sign * (second - 2 * jacobians @ (estimates[0].objective.weights > 0) - first) + 1e-9

    def falls(estimate: Estimate) -> Array:
        """Of twice the maximum, without each case: its own term, less what the refit regains."""
        terms = weighted_terms(estimate.objective, estimate.point[None])[0]
        cook = np.sum(estimate.whitened_delta(CASE_WEIGHT) ** 2, axis=0)
        return 2 * terms - cook

    def gains(estimates: Sequence[Estimate]) -> Array:
        return sign * (falls(estimates[0]) - falls(estimates[1])[order] - 2 * jacobians)

    limit = min(
        limit, int(np.count_nonzero(a.counted)) - max(a.objective.size, b.objective.size) - 1
    )
    goal = Goal(margin, gains, [slice(None), np.argsort(order)])
    estimates = [a.estimate, b.estimate]
    positions, achieved = fewest(goal, estimates, limit, Clusters())
    if not achieved:
        return []
    labels = a.labels[positions].tolist()
    with quietly():
        first, second = (
            criterion_of(fit.without(fit.labels.get_indexer(a.labels[positions])), criterion)
            for fit in (a, b)
        )
    second -= 2 * np.delete(jacobians, positions).sum()
    return labels if sign * (second - first) < 0 else []


def cluster_flips(
    a: Fitted, b: Fitted, units: Units, ranked: Array, criterion: str, sign: float, jacobians: Array
) -> list[Any]:
    """Takes the clusters out in that order."""
    assert units.clusters.codes is not None
    for count in range(1, len(ranked) + 1):
        labels = a.labels[is_out := np.isin(units.clusters.codes, ranked[:count])]
        try:
            with quietly():
                first, second = (fit.without(fit.labels.get_indexer(labels)) for fit in (a, b))
        except (FitError, InputError):
            # Without these clusters one of the models has no fit, so they reverse nothing.
            continue
        lead = criterion_of(second, criterion) - criterion_of(first, criterion)
        if sign * (lead - 2 * jacobians[~is_out].sum()) < 0:
            return units.labels[ranked[:count]].tolist()
    return []
