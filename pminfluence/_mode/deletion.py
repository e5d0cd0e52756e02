"""Case deletion."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pminfluence._core.arrays import largest
from pminfluence._core.checks import check_choice
from pminfluence._core.errors import InputError
from pminfluence._core.notes import influence_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.runner import Runner
from pminfluence._core.threads import keeps_settings
from pminfluence._core.types import Array, Seed
from pminfluence._data.cases import locate
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fit_abilities import ObjectiveView, select, view_of
from pminfluence._fitting.fitted import Fitted
from pminfluence._mode.removal import Removal
from pminfluence._mode.simulation import null_of
from pminfluence._results.result import CaseResult, common, title_of
from pminfluence._results.units import Clusters, Units, units_of
from pminfluence._results.verdict import Cutoff, Null, Rule, as_rule, judge
from pminfluence.cutoffs import MeanPlusSD

_ALL_DISPLACEMENTS = 3000
"""Each takes a pass over the data, so all of them cost the square of this."""
_TOP_DISPLACEMENTS = 200
"""Beyond the largest few hundred, a displacement is near Cook's distance anyway."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CaseDeletion(CaseResult):
    """What ``case_deletion`` returns.

    Attributes
    ----------
    cook : DataArray
        The generalised Cook's distance, not divided by the number of parameters. It is infinite
        for a case without which a parameter has no estimate.
    displacement : DataArray
        Twice the fall of the objective on all the data: LD, or QD.
    relative_change : DataArray
        The length of the change in the estimates, over the length of the estimates.
    estimates : DataArray
        The estimates without each case (case × param).
    dfbetas : DataArray
        The full estimate less that one, over the full fit's standard error (case × param).
    """

    cook: xr.DataArray
    displacement: xr.DataArray
    relative_change: xr.DataArray
    estimates: xr.DataArray
    dfbetas: xr.DataArray

    _measures = ("cook", "displacement", "relative_change")


@dataclass(frozen=True, eq=False)
class _LargestCook:
    view: ObjectiveView
    exact: bool
    clusters: Clusters
    params: Array | None
    needed: Array

    def __call__(self, estimate: Estimate, rng: np.random.Generator) -> float | None:
        removal = Removal(self.view(estimate), self.clusters, self.params)
        if self.exact:
            points = removal.exact(np.arange(len(self.needed)), self.needed, Runner(None, False))
            cook = removal.cook(removal.whiten(points))
        else:
            cook = removal.cook(removal.scores())
        cook = cook[~self.needed & ~np.isnan(cook)]
        return float(cook.max()) if len(cook) else None


@keeps_settings
def case_deletion(
    fit: Fit,
    *,
    method: str = "one_step",
    objective: str = "likelihood",
    params: str | Sequence[str] | None = None,
    cases: Any = None,
    by: Any = None,
    cutoff: Cutoff = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> CaseDeletion:
    """How far the estimates move without each case.

    Parameters
    ----------
    fit : Fit
    method : {"one_step", "exact"}
        One Newton step from the full fit, or a refit for each case.
    objective, params, by
        As for ``local_influence``.
    cases : list of labels, optional
        Give the result for these alone. A rule of thumb still takes its cutoff from all cases,
        by their one-step distances.
    cutoff : float, str or rule from ``pmi.cutoffs``, default ``MeanPlusSD(3.5)``
        On the scale of ``cook``.
    random_seed : int, optional
        For a calibrated cutoff.
    executor : concurrent.futures.Executor, optional
        Runs the refits.
    progressbar : bool, default True
        Shown only on a terminal or in a notebook.

    Returns
    -------
    CaseDeletion
        Above 3,000 cases ``displacement`` is given for ``cases``, or else for the 200 largest
        ``cook``, unless sums give it for all.

    References
    ----------
    Cook and Weisberg (1982). Residuals and Influence in Regression.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> pmi.case_deletion(fit, method="exact", progressbar=False).flagged
    [16]
    """
    fitted = fitted_of(fit)
    check_choice("method", method, ("one_step", "exact"))
    rule, units = as_rule(cutoff, MeanPlusSD()), units_of(fitted, by)
    view, selected = view_of(fitted, objective, feasible=True), select(fitted, params, objective)
    removal = Removal(view(fitted.estimate), units.clusters, selected)
    chosen = None if cases is None else np.sort(locate(units.labels, cases))
    if chosen is not None and not len(chosen):
        raise InputError("cases= is empty. Give at least one label, or leave it out.")
    runner = Runner(executor, progressbar)
    needed = fitted.objective.indispensable(removal.estimate.point, units.clusters.codes)
    statistic = _LargestCook(view, method == "exact", units.clusters, selected, needed)
    null = null_of(fitted.estimate, statistic, random_seed, runner)
    title = title_of("Case deletion", method, objective=objective, on=params)
    return deletion_of(
        fitted, removal, units, chosen, needed, method == "exact", runner, title, rule, null
    )


def deletion_of(
    fitted: Fitted,
    removal: Removal,
    units: Units,
    cases: Array | None,
    all_needed: Array,
    exact: bool,
    runner: Runner,
    title: str,
    rule: Rule = np.inf,
    null: Null | None = None,
) -> CaseDeletion:
    """`cases` holds positions, and `all_needed` marks the indispensable ones among all units."""
    estimate, selected = removal.estimate, removal.params
    chosen = np.arange(len(units.labels)) if cases is None else cases
    needed, population = all_needed[chosen], None
    if cases is not None:
        if estimate.objective.is_sum_over_cases and not isinstance(rule, float):
            population = removal.cook(removal.scores())[units.counted & ~all_needed]
        units = units.take(chosen)

    if exact:
        points = removal.exact(chosen, needed, runner)
        cook = removal.cook(removal.whiten(points))
    else:
        scores = removal.scores(chosen)
        points, cook = removal.one_step(scores), removal.cook(scores)
    found = ~np.isnan(cook) & ~needed
    caveats = _caveats(units, needed, ~found & ~needed)

    points[~found] = estimate.point
    estimates = estimate.objective.natural(points)
    estimates[~found] = np.nan
    changes = estimate.natural - estimates
    selection = slice(None) if selected is None else selected
    relative = np.sqrt(np.einsum("nk,nk->n", changes[:, selection], changes[:, selection]))
    relative /= np.linalg.norm(estimate.natural[selection]) or 1.0
    errors = fitted.estimate.standard_errors
    changes /= np.where(errors > 0, errors, np.inf)

    displaced = np.flatnonzero(found)
    cheap = estimate.objective.values_are_cheap and selected is None
    if cases is None and not cheap and len(displaced) > _ALL_DISPLACEMENTS:
        displaced = displaced[largest(cook[displaced], _TOP_DISPLACEMENTS)]
        caveats.append(influence_notes.few_displacements(_TOP_DISPLACEMENTS))
    displacement = np.full(len(chosen), np.nan)
    displacement[displaced] = removal.displacement(
        points if len(displaced) == len(points) else points[displaced], runner
    )
    if len(lost := displaced[np.isnan(displacement[displaced])]):
        caveats.append(influence_notes.no_displacement(units.noun, units.labels[lost]))
    cook[needed] = displacement[needed] = relative[needed] = np.inf

    verdict = judge(rule, cook, units.counted, null=null, population=population)
    return CaseDeletion(
        cook=units.array(cook, "cook"),
        displacement=units.array(displacement, "displacement"),
        relative_change=units.array(relative, "relative_change"),
        estimates=units.array(estimates, "estimates", param=fitted.names),
        dfbetas=units.array(changes, "dfbetas", param=fitted.names),
        _intervals=intervals_of(fitted.params, fitted.se),
        **common(title, units, verdict, "cook", caveats),
    )


def intervals_of(estimates: pd.Series, errors: pd.Series) -> pd.DataFrame:
    reach = -special.ndtri(0.025) * errors
    columns = {"estimate": estimates, "standard errors": errors}
    return pd.DataFrame(columns | {"lower": estimates - reach, "upper": estimates + reach})


def _caveats(units: Units, needed: Array, failed: Array) -> list[Note]:
    caveats = []
    if needed.any():
        caveats.append(influence_notes.leverage_of_one(units.noun, units.labels[needed]))
    if failed.any():
        caveats.append(influence_notes.refit_failed(units.noun, units.labels[failed]))
    return caveats
