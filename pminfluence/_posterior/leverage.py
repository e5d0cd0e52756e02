"""Plummer's leverage: the mean divergence between a case's laws under two independent draws."""

import numpy as np

from pminfluence._core import budget
from pminfluence._core.types import Array
from pminfluence._fitting.objective import Objective
from pminfluence._posterior.monte_carlo import spread_out
from pminfluence._posterior.reading import Posterior

_PARTNERS = 8
"""Each draw is set against so many others, which averages out the choice of them."""
_FEWEST, _MOST = 50, 4000
"""Draws: from enough for one digit, to a usual posterior's number."""


def posterior_leverage(
    posterior: Posterior, rng: np.random.Generator, work: float = budget.LEVERAGE
) -> Array | None:
    """For each case. None without a model. One that can't draw responses raises UnsupportedError.

    With y drawn under one draw, and r its log-ratio to the other's density, the divergence has the
    mean of r·tanh(r/2), because the two can be swapped. That is far less noisy than r.
    """
    if (sampled := posterior.sampled) is None:
        return None
    objective: Objective = sampled.observed_model.objective
    points = sampled.points
    if (
        sampled.observed_model is not sampled.as_sampled
        and sampled.has_effects
        and sampled.sampler_points is not None
    ):
        objective, points = sampled.as_sampled.objective, sampled.sampler_points
    elif sampled.observed_model.is_dependent:
        objective = sampled.objective
    count = np.clip(work * (1 + objective.size) / objective.cost, _FEWEST, _MOST)
    chosen, total = spread_out(len(points), count), np.zeros((1, objective.n_cases))
    with np.errstate(all="ignore"):
        objective.case_logliks(points[chosen[:200]])
        for i in chosen:
            partners = rng.integers(len(points), size=_PARTNERS)
            terms = objective.simulate(points[i], rng).case_logliks(points[[i, *partners]])
            ratios = terms[0] - terms[1:]
            total += np.mean(ratios * np.tanh(ratios / 2), axis=0)
    return total[0] * objective.weights / len(chosen)
