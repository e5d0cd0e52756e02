"""A statistic's distribution under the fitted model: simulate, censor, refit."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pminfluence._core import budget
from pminfluence._core.arrays import Array, Seed, blocks, largest
from pminfluence._core.ascent import ascend
from pminfluence._core.errors import A_RULE_OF_THUMB, FitError
from pminfluence._core.runner import Runner, task_seeds
from pminfluence._fitting.objective import (
    CASE_WEIGHT,
    Estimate,
    Integrated,
    Objective,
    batch_size,
    derivatives_of_each,
)
from pminfluence._fitting.search import BFGS, refit_many
from pminfluence._results.units import Clusters
from pminfluence._results.verdict import Null
from pminfluence.cutoffs import Calibrated

_NEAR_THE_TOP, _MOST_STEPS = 0.02, 6
"""A Newton decrement: a seventh of a standard error. Among many groups one step gets there. Among
ten it overshoots in their scale, and clean data would then be flagged twice as often."""
_AGREEMENT = 0.15
"""Of a coarser objective's curvatures. A cutoff from 199 simulations is hardly more precise."""
_MANY_EFFECTS = 30
"""With fewer, the information changes so much with their scale that keeping the fit's own would
lower the level to 3%."""
_FEWEST_EFFECTS = 10
"""Integrated out. From so many on, steps hold the level: see benchmarks/README.md. Without effects
refits are cheap, and their level is exact."""
Statistic = Callable[[Estimate, np.random.Generator], Any]


def simulate(
    estimate: Estimate,
    statistic: Statistic,
    n_sim: int,
    seed: Seed,
    runner: Runner,
    title: str,
    refits: bool = True,
    clusterings: Sequence[Array | None] = (),
) -> list[Any]:
    """The statistic of each simulated data set, or None where the refit failed. `clusterings` are
    the units whose scores it will ask for.
    """
    seeds = task_seeds(seed, n_sim)
    tasks = [seeds[batch] for batch in blocks(n_sim, batch_size(estimate.objective))]
    batches = runner.map(_replicate, (estimate, statistic, refits, clusterings), tasks, title)
    results = [result for batch in batches for result in batch]
    if (n_failed := sum(result is None for result in results)) > n_sim / 2:
        raise FitError(
            f"{n_failed} of {n_sim} simulated data sets could not be refitted, so the rest say "
            f"little. Use a simpler model or method='map', or {A_RULE_OF_THUMB}."
        )
    return results


def _replicate(
    shared: tuple[Estimate, Statistic, bool, Sequence[Array | None]], seeds: list[int]
) -> list[Any]:
    estimate, statistic, refits, clusterings = shared
    rngs, results = [*map(np.random.default_rng, seeds)], [None] * len(seeds)
    with contextlib.suppress(FitError):
        drawn = [estimate.objective.simulate(estimate.point, rng) for rng in rngs]
        refits_made = (
            refit_many(estimate, estimate.objective, simulated=drawn)
            if refits
            else _step_each(estimate, drawn)
        )
        fits = list(filter(None, refits_made))
        if clusterings and fits and isinstance(first := fits[0].objective, Integrated):
            simulated: list[Any] = [fit.objective for fit in fits]
            first.prepare_scores(simulated, np.array([fit.point for fit in fits]), clusterings)
        for i, (again, rng) in enumerate(zip(refits_made, rngs)):
            with contextlib.suppress(FitError):
                results[i] = None if again is None else statistic(again, rng)
    return results


def _step_each(estimate: Estimate, simulated: Sequence[Objective]) -> list[Estimate | None]:
    """Near each new maximum. A far case then pulls the fit to itself, as it would in a refit."""
    starts = np.tile(estimate.point, (len(simulated), 1))
    rule = BFGS(estimate.root, simulated[0], starts, _NEAR_THE_TOP, simulated=simulated)
    ascend(rule, len(starts), _MOST_STEPS)
    points = rule.points
    stepped = [
        replace(estimate, objective=sample, point=point) for sample, point in zip(simulated, points)
    ]
    if not (
        0 < _n_effects(simulated[0]) < _MANY_EFFECTS and simulated[0].cost <= budget.QUICK_COST
    ):
        return [*stepped]
    informations = derivatives_of_each(simulated[0], simulated, points).information
    return [
        _with_information(refitted, information)
        for refitted, information in zip(stepped, informations)
    ]


def _n_effects(objective: Objective) -> int:
    return objective.n_effects if isinstance(objective, Integrated) else 0


def _with_information(estimate: Estimate, information: Array) -> Estimate:
    """Unless that is not positive definite, as it may not be short of the maximum."""
    renewed = replace(estimate, information=information)
    with contextlib.suppress(FitError):
        if np.isfinite(renewed.root).all():
            return renewed
    return estimate


def quickest(estimate: Estimate, kinds: Sequence[Clusters]) -> tuple[Estimate, bool]:
    """What a report simulates from, and whether it refits."""
    objective = estimate.objective
    is_slow = objective.cost > budget.QUICK_COST and objective.is_sum_over_cases
    if is_slow or _n_effects(objective) >= _FEWEST_EFFECTS:
        return coarsest(estimate, kinds), False
    return estimate, True


def coarsest(estimate: Estimate, kinds: Sequence[Clusters]) -> Estimate:
    """On the cheapest approximation that gives the data's own curvatures nearly as they are."""

    def curvatures(objective: Objective, clusters: Clusters) -> Array:
        scores = clusters.of(
            objective, lambda x: x.delta(estimate.point, CASE_WEIGHT, estimate.root)
        )
        return np.sum(scores**2, axis=0)

    def agrees(objective: Objective, clusters: Clusters) -> bool:
        true = curvatures(estimate.objective, clusters)
        # Only the largest can set a cutoff.
        top = largest(true, min(len(true), 10))
        gaps = np.abs(curvatures(objective, clusters) - true)
        return bool(
            gaps[top].sum() <= _AGREEMENT * true[top].sum() and gaps.max() <= true.max() / 2
        )

    if not isinstance(estimate.objective, Integrated):
        return estimate
    *cheaper, chosen = estimate.objective.coarser()
    for objective in cheaper:
        objective.prepare_scores((), estimate.point[None], [clusters.codes for clusters in kinds])
        if all(agrees(objective, clusters) for clusters in kinds):
            return replace(estimate, objective=objective)
    return replace(estimate, objective=chosen)


def null_of(estimate: Estimate, statistic: Statistic, seed: Seed, runner: Runner) -> Null:
    def maxima(rule: Calibrated) -> Array:
        chosen_seed = rule.random_seed if seed is None else seed
        simulated = simulate(estimate, statistic, rule.n_sim, chosen_seed, runner, "Calibrating")
        return np.array(simulated, dtype=float)

    return maxima
