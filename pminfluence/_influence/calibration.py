"""A calibrated verdict on curvature at any size, and one that the seed doesn't decide."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pminfluence._fitting.estimate import Estimate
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
_SIDE_WORK = 1e8
"""These three are in the units of an objective's cost, times the simulations."""
_MOST_SIMULATIONS = 1599


def calibrate(
    fitted: Fitted,
    scheme: str,
    measured: Sequence[tuple[Units, Array]],
    rule: Calibrated,
    rng: np.random.Generator,
    runner: Runner,
) -> list[Verdict]:
    """For each kind of unit with its curvatures, from one set of simulations."""
    objective, refits = fitted.objective, True
    first = most = int(rule.n_sim)
    if _leaves_the_count_open(rule):
        slow = objective.cost > QUICK_COST
        by_case = scheme == "case_weight" and all(u.clusters.codes is None for u, _ in measured)
        large = slow or objective.n_cases >= _MANY_CASES
        if by_case and large and (tail := fitted.curvature_tail()):
            return [by_tail(tail, sizes, units.counted, rule.level) for units, sizes in measured]
        refits = not (slow and objective.is_sum_over_cases)
        first = min(first, max(int(_FIRST_WORK / objective.cost), round(2 / rule.level) - 1))
        most = int(np.clip(_MORE_WORK / objective.cost, first, _MOST_SIMULATIONS))

    perturbations, view = fitted.perturbations(scheme), fitted.view("likelihood")
    measures = [Measure(view, perturbations, None, u.clusters, len(u.labels)) for u, _ in measured]
    rows: list[list[float]] = []
    count = first
    while True:
        statistic = partial(_each, measures)
        more = simulate(fitted.estimate, statistic, count, rng, runner, "Calibrating", refits)
        rows += [own or [np.nan] * len(measures) for own in more]
        verdicts = [
            by_simulation(rule, sizes, units.counted, maxima)
            for (units, sizes), maxima in zip(measured, np.transpose(rows))
        ]
        count = min(max(100, (len(rows) + 1) // 200 * 100), most - len(rows))
        if not any(verdict.borderline for verdict in verdicts) or count < 20:
            return verdicts


def _each(measures: list[Measure], estimate: Estimate, rng: np.random.Generator) -> list[float]:
    return [measure(estimate, rng) for measure in measures]


def flagged_without_refits(
    fitted: Fitted, units: Units, level: float, rng: np.random.Generator, runner: Runner
) -> Array:
    """The positions beyond a cutoff that holds the estimate where it is."""
    perturbations, view = fitted.perturbations("case_weight"), fitted.view("likelihood")
    measure = Measure(view, perturbations, None, units.clusters, len(units.labels))
    curvature = measure.squares(view(fitted.estimate), with_gram=False)[0]
    if units.clusters.codes is None and (tail := fitted.curvature_tail()):
        return by_tail(tail, curvature, units.counted, level).order
    beyond = np.clip(int(_SIDE_WORK / fitted.objective.cost * level), 2, 10)
    rule = Calibrated(level, round(beyond / level) - 1)
    maxima = simulate(fitted.estimate, measure, rule.n_sim, rng, runner, "Calibrating", False)
    return by_simulation(rule, curvature, units.counted, np.array(maxima, dtype=float)).order


def by_tail(tail: CurvatureTail, curvature: Array, counted: Array, level: float) -> Verdict:
    sizes, chances = tail
    cutoff = float(sizes[min(int(np.searchsorted(-chances, -level)), len(sizes) - 1)]) * (1 + 1e-9)
    p_values = np.interp(curvature, sizes, chances)
    text = f"calibrated at level {level:g} from each case's own law"
    return Verdict(cutoff, above(curvature, cutoff, counted), text, p_values=p_values)
