"""Outliers that hide each other."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import special

from pminfluence._checks import check_share
from pminfluence._errors import FitError, quietly
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.fit import Fit
from pminfluence._fitting.refits import Runner, generator
from pminfluence._fitting.search import best_row, search
from pminfluence._influence.result import CaseResult, common
from pminfluence._influence.units import units_of
from pminfluence._influence.verdict import Verdict, above
from pminfluence._regression.fit import as_regression
from pminfluence._regression.likelihood import RegressionObjective
from pminfluence._regression.trimming import trimmed_fit
from pminfluence._types import Array, Seed
from pminfluence.families import Normal

_WIDENING = 1.65
"""The s.d. of a normal law over that of its central three quarters."""
_ROUNDS = 30
_MOST_TRIALS = 10
_FEW_CASES = 1e6
"""An objective's cost above which the cases are too many for a few to set the slant."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Unmasking(CaseResult):
    """What ``unmask`` returns.

    Attributes
    ----------
    deviate : DataArray
        How far out each case is as a prediction from the plausible ones, as the size of a normal
        deviate. It stops at 37.
    p_value : DataArray
        Its two-sided tail probability, times the number of cases.
    fit : Fit
        The refit without the flagged cases.
    displacement : float
        Their joint displacement: twice the fall of the objective on all the data at that refit.
    """

    deviate: xr.DataArray
    fit: Fit
    displacement: float

    _measures = ("deviate",)

    def _remarks(self) -> list[str]:
        joint = f"The flagged cases' joint displacement is {self.displacement:.4g}."
        return [joint] if self.flagged else []


def unmask(
    fit: Fit,
    *,
    level: float = 0.05,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Unmasking:
    """Find the cases that a fit of the bulk of the data makes implausible.

    It starts from the best-fitting three quarters, and readmits every case that is a plausible
    prediction. So it finds a group that one-case measures miss, of up to a quarter of the data.

    Parameters
    ----------
    fit : Fit
        A regression from ``fit``. A joint family's cases are judged as under normal errors.
    level : float, default 0.05
        The chance of flagging any case in data from the model.
    random_seed, executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    Unmasking
    """
    fit = as_regression(fit, "unmask", "read pareto_k in posterior_influence")
    check_share("level", level)
    units = units_of(fit)
    with quietly():
        judged = fit if fit._objective.is_sum_over_cases else fit._refitted(family=Normal())
    n_counted = np.count_nonzero(units.counted)
    point, kept = trimmed_fit(
        judged._estimate, generator(random_seed), Runner(executor, progressbar)
    )
    tails, settled = _readmit(judged._estimate, point, kept, level / n_counted)
    deviate = -special.ndtri(np.maximum(tails, 1e-300) / 2) + 0.0
    cutoff = float(-special.ndtri(level / n_counted / 2))
    order = above(deviate, cutoff, units.counted)

    clean: Fit = fit
    caveats, displacement = [], 0.0
    if not settled:
        caveats.append("Some cases lie on the bound, and went in and out. They count as plausible.")
    if len(order):
        with quietly() as notes:
            try:
                clean = fit.without(fit._labels[order])
            except ValueError as error:
                raise FitError(f"There is no fit without {units.name(order)}. {error}") from None
        caveats += [f"Without the flagged cases: {n}" for n in notes if n not in fit._caveats]
        natural = clean.params.reindex(fit._names).fillna(fit.params).to_numpy()
        points = np.vstack([fit._estimate.point, fit._objective.points(natural[None])])
        displacement = float(2 * np.subtract(*fit._objective.values(points)))
    rule = f"the Bonferroni bound at level {level:g}"
    verdict = Verdict(cutoff, order, rule, p_values=np.minimum(n_counted * tails, 1.0))
    return Unmasking(
        deviate=units.array(deviate, "deviate"),
        fit=clean,
        displacement=displacement,
        **common("Unmasking", units, verdict, "deviate", caveats),
    )


def _readmit(estimate: Estimate, point: Array, kept: Array, bound: float) -> tuple[Array, bool]:
    """Each case's tail probability, once the plausible cases are the fitted ones."""
    objective = estimate.objective
    assert isinstance(objective, RegressionObjective)
    counted, held, point = objective.weights > 0, objective.optional, point.copy()
    trimmed = objective.derivatives(point[None], (objective.weights * kept)[None])
    information = trimmed.information[0] / _WIDENING**2
    point[objective.coordinates.scales] += np.log(_WIDENING)
    seen: list[Array] = []
    settled = True
    for _ in range(_ROUNDS):
        covariance = _covariance(information / _usual_weight(objective), held)
        tails = objective.surprise(point, covariance, kept)
        if seen and objective.coordinates.slant is not None and objective.cost < _FEW_CASES:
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
    """A prediction's tail probability, allowing for the doubt in a slant.

    Without the last cases of the short tail the slant runs off, which makes those very cases look
    impossible. So a case's deviance is taken in the fit that has it, plus what that costs the rest.
    """
    objective = estimate.objective
    assert isinstance(objective, RegressionObjective)
    own = np.arange(objective.n_cases) == case
    rest, both = objective.weights * (kept & ~own), objective.weights * (kept | own)
    found = search(
        objective, np.array([point, estimate.point] * 2), np.array([both, both, rest, rest])
    )
    values = np.nan_to_num(found.values, nan=-np.inf)
    having = found.points[values[:2].argmax()]
    loss = max(2 * (values[2:].max() - objective.values(having[None], rest[None])[0]), 0.0)
    deviance = objective.take(np.array([case])).squared_deviates(having)[0]
    return float(2 * special.ndtr(-np.sqrt(deviance + loss / _usual_weight(objective))))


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
