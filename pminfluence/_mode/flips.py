"""The fewest cases or clusters without which the other of two fits wins."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pminfluence._core.errors import FitError, InputError
from pminfluence._core.notes.note import quietly
from pminfluence._core.types import Array
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.fitted import Fitted, criterion_of, penalty_of
from pminfluence._fitting.objective import CASE_WEIGHT, weighted_terms
from pminfluence._mode.fragility import fewest
from pminfluence._results.fewest import Goal
from pminfluence._results.units import Clusters, Units


def case_flips(
    a: Fitted, b: Fitted, order: Array, criterion: str, sign: float, limit: int
) -> list[Any]:
    def margin(estimates: Sequence[Estimate]) -> float:
        n_cases = int(np.count_nonzero(estimates[0].objective.weights))
        first, second = (
            penalty_of(fit, criterion, n_cases) - 2 * estimate.objective.loglik(estimate.point)
            for fit, estimate in zip((a, b), estimates)
        )
        return sign * (second - first) + 1e-9

    def falls(estimate: Estimate) -> Array:
        """Of twice the maximum, without each case: its own term, less what the refit regains."""
        terms = weighted_terms(estimate.objective, estimate.point[None])[0]
        cook = np.sum(estimate.whitened_delta(CASE_WEIGHT) ** 2, axis=0)
        return 2 * terms - cook

    def gains(estimates: Sequence[Estimate]) -> Array:
        return sign * (falls(estimates[0]) - falls(estimates[1])[order])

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
    return labels if sign * (second - first) < 0 else []


def cluster_flips(
    a: Fitted, b: Fitted, units: Units, ranked: Array, criterion: str, sign: float
) -> list[Any]:
    """Takes the clusters out in that order."""
    assert units.clusters.codes is not None
    for count in range(1, len(ranked) + 1):
        labels = a.labels[np.isin(units.clusters.codes, ranked[:count])]
        try:
            with quietly():
                first, second = (fit.without(fit.labels.get_indexer(labels)) for fit in (a, b))
        except (FitError, InputError):
            # Without these clusters one of the models has no fit, so they reverse nothing.
            continue
        if sign * (criterion_of(second, criterion) - criterion_of(first, criterion)) < 0:
            return units.labels[ranked[:count]].tolist()
    return []
