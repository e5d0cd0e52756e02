"""A calibrated verdict on curvature at any size, and one that the seed doesn't decide."""

import numpy as np

from pminfluence._fitting.fitted import CurvatureTail, Fitted
from pminfluence._fitting.refits import Runner
from pminfluence._influence.local import Measure
from pminfluence._influence.simulation import simulate
from pminfluence._influence.units import Units
from pminfluence._influence.verdict import Verdict, above, by_simulation
from pminfluence._types import Array
from pminfluence.cutoffs import Calibrated, _leaves_the_count_open

QUICK_COST = 6e6
"""An objective's cost up to which a few hundred refits take well under a minute."""
_MANY_CASES = 10_000
_MORE_WORK = 6e8
_FIRST_WORK = 1e10
"""These two are in the units of an objective's cost, times the simulations."""
_MOST_SIMULATIONS = 1599


def calibrate(
    fitted: Fitted,
    scheme: str,
    units: Units,
    curvature: Array,
    rule: Calibrated,
    rng: np.random.Generator,
    runner: Runner,
) -> Verdict:
    objective, refits = fitted.objective, True
    first = most = int(rule.n_sim)
    if _leaves_the_count_open(rule):
        slow = objective.cost > QUICK_COST
        by_case = scheme == "case_weight" and units.clusters.codes is None
        large = slow or objective.n_cases >= _MANY_CASES
        if by_case and large and (tail := fitted.curvature_tail()):
            return by_tail(tail, curvature, units.counted, rule.level)
        refits = not (slow and objective.is_sum_over_cases)
        first = min(first, max(int(_FIRST_WORK / objective.cost), round(2 / rule.level) - 1))
        most = int(np.clip(_MORE_WORK / objective.cost, first, _MOST_SIMULATIONS))

    perturbations, view = fitted.perturbations(scheme), fitted.view("likelihood")
    measure = Measure(view, perturbations, None, units.clusters, len(curvature))
    maxima, count = np.zeros(0), first
    while True:
        more = simulate(fitted.estimate, measure, count, rng, runner, "Calibrating", refits)
        maxima = np.append(maxima, np.array(more, dtype=float))
        verdict = by_simulation(rule, curvature, units.counted, maxima)
        count = min(max(100, (len(maxima) + 1) // 200 * 100), most - len(maxima))
        if not verdict.borderline or count < 20:
            return verdict


def flagged_without_refits(
    fitted: Fitted, units: Units, level: float, rng: np.random.Generator, runner: Runner
) -> Array:
    """The positions beyond a cutoff that holds the estimate where it is."""
    perturbations, view = fitted.perturbations("case_weight"), fitted.view("likelihood")
    measure = Measure(view, perturbations, None, units.clusters, len(units.labels))
    curvature = measure.squares(view(fitted.estimate), with_gram=False)[0]
    if units.clusters.codes is None and (tail := fitted.curvature_tail()):
        return by_tail(tail, curvature, units.counted, level).order
    rule = Calibrated(level, round(10 / level) - 1)
    maxima = simulate(fitted.estimate, measure, rule.n_sim, rng, runner, "Calibrating", False)
    return by_simulation(rule, curvature, units.counted, np.array(maxima, dtype=float)).order


def by_tail(tail: CurvatureTail, curvature: Array, counted: Array, level: float) -> Verdict:
    sizes, chances = tail
    cutoff = float(sizes[min(int(np.searchsorted(-chances, -level)), len(sizes) - 1)]) * (1 + 1e-9)
    p_values = np.interp(curvature, sizes, chances)
    text = f"calibrated at level {level:g} from each case's own law"
    return Verdict(cutoff, above(curvature, cutoff, counted), text, p_values=p_values)
