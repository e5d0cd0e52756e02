"""Cases that stand out only because they are judged given another case, which is off."""

from functools import cache

import numpy as np

from pminfluence._core import budget
from pminfluence._core.arrays import largest
from pminfluence._core.types import Array
from pminfluence._fitting.abilities import prepare_scores
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.objective import CASE_WEIGHT

_MOST_CASES = 24
"""Each takes a refit, and a report names fewer."""
_CLEAR = 4.0
"""A ratio of curvatures."""


def find_neighbours(
    estimate: Estimate, curvature: Array, cutoff: float, named: Array
) -> dict[int, int]:
    """For each such case among those named, the one that is off.

    Without that one it is ordinary, at the same parameters, and the reverse is clearly not so.
    """
    objective = estimate.objective
    most = int(np.clip(budget.NEIGHBOURS / objective.cost, 5, _MOST_CASES))
    cases = np.union1d(named, largest(curvature, 3))
    cases = cases[largest(curvature[cases], most)].tolist()

    @cache
    def without(case: int) -> Array:
        fewer = objective.reweighted(objective.weights * (np.arange(len(curvature)) != case))
        prepare_scores(fewer, estimate.point, [None])
        return 2 * np.sum(fewer.delta(estimate.point, CASE_WEIGHT, estimate.root) ** 2, axis=0)

    sources: dict[int, int] = {}
    for source in cases if len(named) else ():
        for case in () if source in sources else cases:
            if case == source or case in sources or case in sources.values():
                continue
            left = without(source)[case]
            if left < min(cutoff, curvature[case] / 3):
                bar = max(_CLEAR * left, 0.1 * min(cutoff, curvature[source]))
                if without(case)[source] > bar:
                    sources[case] = source
    return {case: source for case, source in sources.items() if case in named}
