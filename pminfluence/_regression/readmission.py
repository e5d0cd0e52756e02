"""From a trimmed fit, back to every case that is a plausible prediction."""

import numpy as np
from scipy import special

from pminfluence._core.errors import FitError
from pminfluence._core.types import Array
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.search import best_row, search
from pminfluence._regression.likelihood import RegressionObjective

_WIDENING = 1.65
"""The s.d. of a normal law over that of its central three quarters."""
_ROUNDS = 30
"""The set settles in a few, but it could cycle."""
_MOST_TRIALS = 10
"""Each takes a refit."""
_CHANCE_LOSS = 10.83
"""The 0.1% point of χ² with one degree of freedom."""
_FEW_CASES = 1e6
"""An objective's cost above which the cases are too many for a few to set a shape."""


def readmit(estimate: Estimate, point: Array, kept: Array, bound: float) -> tuple[Array, bool]:
    """Each case's tail probability, once the plausible cases are the fitted ones."""
    objective = estimate.objective
    assert isinstance(objective, RegressionObjective)
    counted, held, point = objective.weights > 0, objective.may_be_held, point.copy()
    trimmed = objective.derivatives(point[None], (objective.weights * kept)[None])
    information = trimmed.information[0] / _WIDENING**2
    point[objective.coordinates.scales] += np.log(_WIDENING)
    seen: list[Array] = []
    settled, form = True, objective.form
    has_short_tails = objective.coordinates.slant is not None or (
        bool(form.estimated) and not form.law.is_scale_mixture
    )
    for _ in range(_ROUNDS):
        covariance = _covariance(information / _usual_weight(objective), held)
        tails = objective.surprise(point, covariance, kept)
        if seen and has_short_tails and objective.cost < _FEW_CASES:
            doubtful = np.flatnonzero(counted & (tails < bound))
            for case in doubtful[np.argsort(-tails[doubtful])][:_MOST_TRIALS]:
                tails[case] = max(tails[case], _tail_by_refit(estimate, point, kept, case))
        plausible = counted & ~(tails < bound)
        if seen and (plausible == kept).all():
            break
        if not settled:
            tails[kept] = np.maximum(tails[kept], bound * (1 + 1e-9))
            break
        if any((plausible == earlier).all() for earlier in seen):
            plausible, settled = plausible | kept, False
        kept = plausible
        seen.append(kept)
        if (kept == counted).all():
            point, information, held = estimate.point, estimate.information, estimate.held
            continue
        starts = np.array([point, estimate.point])
        found = search(objective, starts, np.tile(objective.weights * kept, (2, 1)))
        if not found.converged.any():
            raise FitError(
                f"The best-fitting {np.count_nonzero(kept):,} cases have no fit of their own, as "
                "when they lie exactly on a plane or a level of theirs is all censored. So the "
                "rest can't be judged by them. Use case_deletion."
            )
        best = best_row(found)
        point, information, held = found.points[best], found.information[best], found.held[best]
    return tails, settled


def _tail_by_refit(estimate: Estimate, point: Array, kept: Array, case: int) -> float:
    """A prediction's tail probability, allowing for the doubt in a shape that shortens a tail.

    Without the last cases of the short tail the shape runs off, which makes those very cases look
    impossible. So a case's deviance is taken in the fit that has it. What that fit costs the rest
    is added only beyond what chance gives, because they were chosen for fitting each other.
    """
    objective = estimate.objective
    assert isinstance(objective, RegressionObjective)
    is_case = np.arange(objective.n_cases) == case
    rest, both = objective.weights * (kept & ~is_case), objective.weights * (kept | is_case)
    found = search(
        objective, np.array([point, estimate.point] * 2), np.array([both, both, rest, rest])
    )
    values = np.nan_to_num(found.values, nan=-np.inf)
    having = found.points[values[:2].argmax()]
    loss = max(2 * (values[2:].max() - objective.values(having[None], rest[None])[0]), 0.0)
    deviance = objective.take(np.array([case])).squared_deviates(having)[0]
    excess = max(loss / _usual_weight(objective) - _CHANCE_LOSS, 0.0)
    return float(2 * special.ndtr(-np.sqrt(deviance + excess)))


def _usual_weight(objective: RegressionObjective) -> float:
    """A row is one draw whatever its weight, so the weights' common factor must not matter."""
    return float(objective.weights.sum() / np.count_nonzero(objective.weights))


def _covariance(information: Array, held: Array) -> Array:
    """What the kept cases say nothing about gets a huge variance, so the others may decide it."""
    free = np.ix_(~held, ~held)
    curvatures, axes = np.linalg.eigh(information[free])
    covariance = np.zeros_like(information)
    covariance[free] = axes / np.maximum(curvatures, 1e-14 * curvatures.max()) @ axes.T
    return covariance
