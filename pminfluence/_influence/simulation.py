"""A statistic's distribution under the fitted model: simulate, censor, refit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pminfluence._errors import FitError
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.objective import Objective
from pminfluence._fitting.refits import Runner, task_seeds
from pminfluence._fitting.search import refit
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
    results = runner.map(_replicate, (estimate, statistic, refits), task_seeds(seed, n_sim), title)
    if (n_failed := sum(result is None for result in results)) > n_sim / 2:
        raise FitError(
            f"{n_failed} of {n_sim} simulated data sets could not be refitted, so the rest say "
            "little. Use a simpler model or method='map', or a rule-of-thumb cutoff."
        )
    return results


def _replicate(shared: tuple[Estimate, Statistic, bool], seed: int) -> Any:
    estimate, statistic, refits = shared
    rng = np.random.default_rng(seed)
    try:
        objective = estimate.objective.simulate(estimate.point, rng)
        again = refit(estimate, objective) if refits else _stepped(estimate, objective)
        return None if again is None else statistic(again, rng)
    except FitError:
        return None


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
