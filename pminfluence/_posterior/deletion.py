"""The posterior without each case."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import largest
from pminfluence._core.budget import Budget
from pminfluence._core.checks import check_choice
from pminfluence._core.errors import InputError
from pminfluence._core.notes import posterior_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.runner import Runner, generator
from pminfluence._core.threads import keeps_settings
from pminfluence._core.types import Array, Seed
from pminfluence._core.wording import printable
from pminfluence._data.cases import locate
from pminfluence._posterior.draws import deletion_draws
from pminfluence._posterior.moves import Moves, reweighted
from pminfluence._posterior.quantities import Choice, quantities_of
from pminfluence._posterior.reading import read_posterior
from pminfluence._posterior.settling import (
    SIZE_FOR_INTERVALS,
    SIZE_FOR_QUANTILES,
    Settler,
    needs_settling,
    obstacle,
)
from pminfluence._results.intervals import Interval, from_to
from pminfluence._results.result import CaseResult, common
from pminfluence._results.verdict import Cutoff, Rule, as_rule, judge

_MOST_TOLD = 5
"""Of the flagged cases, whose moves a printed result spells out."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PosteriorDeletion(CaseResult):
    """What ``posterior_deletion`` returns.

    Attributes
    ----------
    estimates : DataArray
        The posterior means without each case (case × param).
    dfbetas : DataArray
        The mean with all the cases less that one, over the posterior s.d. (case × param).
    mcse : DataArray
        The Monte Carlo standard error of ``dfbetas``.
    sd, low, high : DataArray
        The posterior s.d. without each case, and the ends of the central 95% interval
        (case × param).
    move : DataArray
        The largest size among a case's ``dfbetas``.
    method : DataArray
        Which served: ``"psis"``, ``"chains"``, ``"matched"`` or ``"refit"``.
    pareto_k : DataArray
        Of the last reweighting. Above 0.7 only chains or a refit can be trusted.
    """

    estimates: xr.DataArray
    dfbetas: xr.DataArray
    mcse: xr.DataArray
    sd: xr.DataArray
    low: xr.DataArray
    high: xr.DataArray
    move: xr.DataArray
    method: xr.DataArray
    pareto_k: xr.DataArray
    _has_rough_interval: Array
    _removal: str
    """Says what was changed, with a place for the label."""

    _measures = ("move", "pareto_k", "method")

    def _remarks(self) -> list[str]:
        assert self._intervals is not None
        remarks = []
        for i in largest(self.move.values, min(max(len(self.flagged), 1), _MOST_TOLD)):
            j = int(np.abs(self.dfbetas.values[i]).argmax())
            before = Interval.in_summary(self._intervals.iloc[j])
            after = Interval(*(x.values[i, j] for x in (self.estimates, self.low, self.high)))
            remarks.append(
                f"{self._removal.format(printable(self._units.labels[i]))}, "
                f"{printable(self._intervals.index[j])} goes {from_to(before, after)}."
            )
        return remarks


@keeps_settings
def posterior_deletion(
    idata: Any,
    model: Any = None,
    *,
    quantities: Choice = None,
    cases: Any = None,
    by: Any = None,
    integrate: str | Sequence[str] | None = None,
    var_name: str | Sequence[str] | None = None,
    data: Any = None,
    method: str = "auto",
    cutoff: Cutoff = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> PosteriorDeletion:
    """Where the posterior goes without each case.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : Fit, pm.Model or bambi.Model, optional
        Without it the draws can only be reweighted, which fails for the cases that matter most.
    quantities : list of str, or dict, optional
        Names in the posterior, ``Deterministic`` ones included; or a dict from a name to a function
        of the posterior ``Dataset``. The default is every free variable but the integrated effects.
    cases : list of labels, optional
        Give the result for these alone.
    by, var_name, data
        As for ``posterior_influence``.
    integrate : "auto" or list of str, optional
        Which variables are latent effects, and so are no default quantities. Either way a group
        takes its own effects with it.
    method : {"auto", "psis", "chains", "matched", "refit"}
        ``"auto"`` reweights the draws. Where that is strained or noisy it runs short chains
        without the case, and where those fail too it samples again. A model that chains don't
        suit has its draws matched instead. The others take that one way for every case.
    cutoff : float, str or rule from ``pmi.cutoffs``, default 1
        On the scale of ``move``.
    random_seed, executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    PosteriorDeletion

    References
    ----------
    Vehtari, Simpson, Gelman, Yao and Gabry (2024). Pareto smoothed importance sampling. JMLR 25.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> idata = fit.sample(random_seed=1, progressbar=False)
    >>> pmi.posterior_deletion(idata, fit, random_seed=1, progressbar=False).flagged
    [16]
    """
    check_choice("method", method, ("auto", "psis", "chains", "matched", "refit"))
    rule, rng, runner = as_rule(cutoff, 1.0), generator(random_seed), Runner(executor, progressbar)
    with runner.step("Reweighting the draws"):
        posterior, budget = read_posterior(idata, model, var_name, integrate, data), Budget()
        judged, units = quantities_of(posterior, quantities), posterior.units(by)
        chosen = np.arange(len(units.labels))
        chosen = chosen if cases is None else np.sort(locate(units.labels, cases))
        if not len(chosen):
            raise InputError("cases= is empty. Give at least one label, or leave it out.")
        draws = deletion_draws(posterior, units, judged.values, judged.names, budget)
        found = reweighted(judged, draws, chosen, rng, budget)
    remedy = None if method == "psis" and not found.is_unsettled.any() else obstacle(judged)
    if remedy and method not in ("auto", "psis"):
        raise InputError(
            f"method='{method}' needs the model, and draws of all its variables. {remedy}"
        )
    if method != "psis" and not remedy:
        _settle(found, method, Settler(judged, found.draws, rng, runner, budget))
    caveats = [*posterior.caveats, *judged.caveats()]
    if found.is_unsettled.any():
        if remedy is None and method != "auto":
            remedy = posterior_notes.needs_method_auto()
        unsettled = units.labels[chosen[found.is_unsettled]]
        caveats.append(posterior_notes.unreliable_moves(units.noun, unsettled, remedy))
    return deletion_result(found, rule, caveats)


def _settle(found: Moves, method: str, settler: Settler) -> None:
    if method == "chains" and not settler.by_chains:
        raise InputError(
            "method='chains' needs continuous variables, a gradient, and cases that are "
            "independent given the parameters. Use method='auto'."
        )
    wanted = needs_settling(found, SIZE_FOR_QUANTILES) | (method != "auto")
    found.is_unsettled = wanted.copy()
    if method != "refit":
        settler.settle(found, np.flatnonzero(wanted), SIZE_FOR_INTERVALS, method == "matched")
    if method == "matched" and settler.by_chains:
        # One affine map can't carry a hierarchy's draws.
        settler.settle(found, np.flatnonzero(found.is_unsettled), SIZE_FOR_INTERVALS)
    if method in ("auto", "refit"):
        settler.settle_by_sampling(found)


def deletion_result(
    found: Moves,
    rule: Rule = 1.0,
    caveats: Sequence[Note] = (),
    title: str = "Posterior deletion",
    removal: str | None = None,
) -> PosteriorDeletion:
    judged, summary = found.quantities, found.summary
    units, names = found.draws.units.take(found.chosen), pd.Index(judged.names)
    verdict = judge(rule, found.sizes, units.counted)
    by_quantity = {
        "estimates": judged.means + summary.moves * judged.scales,
        "dfbetas": 0.0 - summary.moves,
        "mcse": summary.mcse,
        "sd": summary.sd * judged.scales,
        "low": judged.means + summary.low * judged.scales,
        "high": judged.means + summary.high * judged.scales,
    }
    arrays: dict[str, Any] = {
        name: units.array(values, name, param=names) for name, values in by_quantity.items()
    }
    return PosteriorDeletion(
        _intervals=judged.summary.rename(columns={"sd": "posterior s.d."}),
        _has_rough_interval=found.has_rough_interval,
        _removal=removal or f"Without {units.noun} {{}}",
        **arrays,
        move=units.array(found.sizes, "move"),
        method=units.array(found.methods.astype(str), "method"),
        pareto_k=units.array(found.pareto_k, "pareto_k"),
        **common(title, units, verdict, "move", [*found.caveats, *caveats]),
    )
