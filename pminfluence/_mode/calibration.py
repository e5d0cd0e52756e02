"""A calibrated verdict on curvature at any size, and one that the seed doesn't decide."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pminfluence._core import budget
from pminfluence._core.arrays import Array
from pminfluence._core.runner import Runner
from pminfluence._fitting.fitted import CurvatureTail, Fitted, as_it_is, curvature_tail_of
from pminfluence._fitting.objective import Estimate, Integrated
from pminfluence._fitting.observed import perturbations_of
from pminfluence._mode.local import Measure
from pminfluence._mode.simulation import coarsest, quickest, simulate
from pminfluence._results.units import Units
from pminfluence._results.verdict import Verdict, above, by_simulation
from pminfluence.cutoffs import Calibrated, _leaves_the_count_open

_MANY_CASES = 10_000
"""With so many, the largest curvature's law is near its limit, and refits are slow."""
_MOST_SIMULATIONS = 1599
"""One less than a multiple of 20, so that a test at 5% is exact."""


def calibrate(
    fitted: Fitted,
    scheme: str,
    measured: Sequence[tuple[Units, Array]],
    rule: Calibrated,
    rng: np.random.Generator,
    runner: Runner,
    work: float,
) -> list[Verdict]:
    """For each kind of unit with its curvatures, from one set of simulations. Unless the user gave
    their number, they cost about `work`, and more only while a verdict is in doubt.
    """
    objective, kinds = fitted.objective, [units for units, _ in measured]
    first = most = int(rule.n_sim)
    null = NullCurvatures(fitted, scheme, kinds, fitted.estimate, refits=True)
    if _leaves_the_count_open(rule):
        by_case = scheme == "case_weight" and all(u.clusters.codes is None for u in kinds)
        large = objective.cost > budget.QUICK_COST or objective.n_cases >= _MANY_CASES
        if by_case and large and (tail := curvature_tail_of(fitted)):
            return [by_tail(tail, sizes, units.counted, rule.level) for units, sizes in measured]
        estimate, refits = quickest(fitted.estimate, [units.clusters for units in kinds])
        null = replace(null, estimate=estimate, refits=refits)
        first = min(first, max(int(work / null.cost), round(2 / rule.level) - 1))
        most = int(
            np.clip(
                budget.EXTRA_SIMULATIONS / null.cost,
                max(first, min(2 * first + 1, rule.n_sim)),
                _MOST_SIMULATIONS,
            )
        )

    maxima, verdicts = [np.zeros(0) for _ in kinds], dict[int, Verdict]()
    in_doubt, count, done = list(range(len(kinds))), first, 0
    while in_doubt and (count >= 20 or not done):
        more = replace(null, kinds=[kinds[i] for i in in_doubt]).largest(count, rng, runner)
        for i, further in zip(in_doubt, more.T):
            maxima[i] = np.append(maxima[i], further)
            verdicts[i] = by_simulation(rule, measured[i][1], kinds[i].counted, maxima[i])
        in_doubt, done = [i for i in in_doubt if verdicts[i].borderline], done + count
        count = min(max(100, (done + 1) // 200 * 100), most - done)
    how = "refitted" if null.refits else "scored after a few Newton steps, with no refit"
    return [replace(verdict, rule=f"{verdict.rule}, each {how}") for verdict in verdicts.values()]


@dataclass(frozen=True, eq=False)
class NullCurvatures:
    """Those of data simulated from a fit, for each kind of unit."""

    fitted: Fitted
    scheme: str
    kinds: Sequence[Units]
    estimate: Estimate
    refits: bool

    @property
    def cost(self) -> float:
        """Of one simulation, whose search and scores take as long as a few Hessians."""
        objective = self.estimate.objective
        cost = objective.cost_side_by_side if isinstance(objective, Integrated) else objective.cost
        return cost * (4 if self.refits else 3)

    def measure(self, units: Units) -> Measure:
        perturbations = perturbations_of(self.fitted, self.scheme)
        return Measure(as_it_is, perturbations, None, units.clusters, len(units.labels))

    def largest(self, count: int, rng: np.random.Generator, runner: Runner) -> Array:
        """Simulations × kinds, and NaN where a refit failed."""
        measures = [self.measure(units) for units in self.kinds]
        codes = [units.clusters.codes for units in self.kinds] * (self.scheme == "case_weight")
        given = self.estimate, partial(_each, measures), count, rng, runner, "Calibrating"
        simulated = simulate(*given, self.refits, codes)
        return np.array([verdict or [np.nan] * len(measures) for verdict in simulated])


def _each(measures: list[Measure], estimate: Estimate, rng: np.random.Generator) -> list[float]:
    return [measure(estimate, rng) for measure in measures]


def flagged_without_refits(
    fitted: Fitted, units: Units, level: float, rng: np.random.Generator, runner: Runner
) -> Array:
    """The positions beyond a cutoff that holds the estimate where it is."""
    null = NullCurvatures(fitted, "case_weight", [units], fitted.estimate, refits=False)
    curvature = null.measure(units).squares(fitted.estimate, with_gram=False)[0]
    if units.clusters.codes is None and (tail := curvature_tail_of(fitted)):
        return by_tail(tail, curvature, units.counted, level).order
    estimate = coarsest(fitted.estimate, [units.clusters])
    beyond = np.clip(int(budget.SIDE_SIMULATIONS / fitted.objective.cost * level), 2, 10)
    rule = Calibrated(level, round(beyond / level) - 1)
    maxima = replace(null, estimate=estimate).largest(rule.n_sim, rng, runner)
    return by_simulation(rule, curvature, units.counted, maxima[:, 0]).order


def by_tail(tail: CurvatureTail, curvature: Array, counted: Array, level: float) -> Verdict:
    sizes, chances = tail
    cutoff = float(sizes[min(int(np.searchsorted(-chances, -level)), len(sizes) - 1)]) * (1 + 1e-9)
    p_values = np.interp(curvature, sizes, chances)
    text = f"calibrated at level {level:g} from each case's own law"
    return Verdict(cutoff, above(curvature, cutoff, counted), text, p_values=p_values)
