"""A statistic's distribution under the fitted model: simulate, censor, refit."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pminfluence._arrays import blocks
from pminfluence._errors import FitError
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.objective import Objective
from pminfluence._fitting.refits import Runner, task_seeds
from pminfluence._fitting.search import refit_each
from pminfluence._influence.verdict import Null
from pminfluence._types import Array, Seed
from pminfluence.cutoffs import Calibrated

Statistic = Callable[[Estimate, np.random.Generator], Any]


def simulate(
    estimate: Estimate,
    statistic: Statistic,
    n_sim: int,
    seed: Seed,
    runner: Runner,
    title: str,
    refits: bool = True,
) -> list[Any]:
    """The statistic of each simulated data set, or None where the refit failed."""
    seeds = task_seeds(seed, n_sim)
    tasks = [seeds[own] for own in blocks(n_sim, estimate.objective.n_side_by_side)]
    found = runner.map(_replicate, (estimate, statistic, refits), tasks, title)
    results = [result for own in found for result in own]
    if (n_failed := sum(result is None for result in results)) > n_sim / 2:
        raise FitError(
            f"{n_failed} of {n_sim} simulated data sets could not be refitted, so the rest say "
            "little. Use a simpler model or method='map', or a rule-of-thumb cutoff."
        )
    return results


def _replicate(shared: tuple[Estimate, Statistic, bool], seeds: list[int]) -> list[Any]:
    estimate, statistic, refits = shared
    rngs, results = [*map(np.random.default_rng, seeds)], [None] * len(seeds)
    with contextlib.suppress(FitError):
        drawn = [estimate.objective.simulate(estimate.point, rng) for rng in rngs]
        found = refit_each(estimate, drawn) if refits else [_stepped(estimate, x) for x in drawn]
        for i, (again, rng) in enumerate(zip(found, rngs)):
            with contextlib.suppress(FitError):
                results[i] = None if again is None else statistic(again, rng)
    return results


def _stepped(estimate: Estimate, objective: Objective) -> Estimate:
    """A step towards the new maximum, with the old information. A far case then pulls the fit to
    itself, as it would in a refit.
    """
    slope = estimate.root @ objective.gradient(estimate.point)
    point = estimate.point + slope @ estimate.root
    with np.errstate(all="ignore"):
        closer = np.linalg.norm(estimate.root @ objective.gradient(point)) < np.linalg.norm(slope)
    return replace(estimate, objective=objective, point=point if closer else estimate.point)


def null_of(estimate: Estimate, largest: Statistic, seed: Seed, runner: Runner) -> Null:
    def maxima(rule: Calibrated) -> Array:
        own_seed = rule.random_seed if seed is None else seed
        found = simulate(estimate, largest, rule.n_sim, own_seed, runner, "Calibrating")
        return np.array(found, dtype=float)

    return maxima
