"""The posterior without each case."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._checks import check_choice
from pminfluence._data.cases import locate
from pminfluence._errors import InputError
from pminfluence._fitting.refits import Runner, generator
from pminfluence._influence.result import CaseResult, common
from pminfluence._influence.verdict import Cutoff, Rule, as_rule, judge
from pminfluence._notes import posterior_notes
from pminfluence._notes.note import Note
from pminfluence._posterior.draws import read_draws
from pminfluence._posterior.moves import Moves, match, resample, reweighted, why_not_matched
from pminfluence._posterior.quantities import Choice, quantities_of
from pminfluence._threads import keeps_settings
from pminfluence._types import Seed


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
    move : DataArray
        The largest size among a case's ``dfbetas``.
    method : DataArray
        Which served: ``"psis"``, ``"matched"`` or ``"refit"``.
    pareto_k : DataArray
        Of the last reweighting. Above 0.7 only a refit can be trusted.
    """

    estimates: xr.DataArray
    dfbetas: xr.DataArray
    mcse: xr.DataArray
    move: xr.DataArray
    method: xr.DataArray
    pareto_k: xr.DataArray

    _measures = ("move", "pareto_k", "method")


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
    method: str = "auto",
    cutoff: Cutoff = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> PosteriorDeletion:
    """Where the posterior means go without each case.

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
    by, integrate, var_name
        As for ``posterior_influence``.
    method : {"auto", "psis", "matched", "refit"}
        ``"auto"`` reweights the draws. Where that is strained it carries them to the posterior
        without the case and reweights there, and where that fails too it samples again. The others
        take that one way for every case.
    cutoff : float, str or rule from ``pmi.cutoffs``, default 1
        On the scale of ``move``.
    random_seed, executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    PosteriorDeletion
    """
    check_choice("method", method, ("auto", "psis", "matched", "refit"))
    rule, rng, runner = as_rule(cutoff, 1.0), generator(random_seed), Runner(executor, progressbar)
    draws = read_draws(idata, model, var_name=var_name, by=by, integrate=integrate)
    labels, judged = draws.units.labels, quantities_of(draws, quantities)
    chosen = np.arange(len(labels)) if cases is None else np.sort(locate(labels, cases))
    if not len(chosen):
        raise InputError("cases= is empty. Give at least one label, or leave it out.")
    found = reweighted(judged, chosen)
    wanted = found.is_strained if method == "auto" else np.full(len(chosen), method != "psis")
    obstacle = why_not_matched(judged) if wanted.any() else None
    if obstacle and method != "auto":
        raise InputError(f"method='{method}' needs the model's own draws. {obstacle}")
    if wanted.any() and not obstacle:
        if method != "refit":
            match(found, np.flatnonzero(wanted), rng, runner)
            wanted = found.is_unreliable & (method == "auto")
        resample(found, np.flatnonzero(wanted), rng, runner)
    caveats = [note for note in draws.caveats if note.code is not posterior_notes.effects_held]
    if found.is_unreliable.any():
        remedy = why_not_matched(judged)
        if remedy is None and method in ("psis", "matched"):
            remedy = posterior_notes.needs_method_auto()
        unreliable = labels[chosen[found.is_unreliable]]
        caveats.append(posterior_notes.unreliable_moves(draws.units.noun, unreliable, remedy))
    return deletion_result(found, rule, caveats)


def deletion_result(
    found: Moves, rule: Rule = 1.0, caveats: Sequence[Note] = ()
) -> PosteriorDeletion:
    judged = found.quantities
    units, names = judged.draws.units.take(found.chosen), pd.Index(judged.names)
    verdict = judge(rule, found.sizes, units.counted)
    return PosteriorDeletion(
        _intervals=judged.summary.rename(columns={"sd": "posterior s.d."}),
        estimates=units.array(judged.means + found.moves * judged.scales, "estimates", param=names),
        dfbetas=units.array(0.0 - found.moves, "dfbetas", param=names),
        mcse=units.array(found.mcse, "mcse", param=names),
        move=units.array(found.sizes, "move"),
        method=units.array(found.methods.astype(str), "method"),
        pareto_k=units.array(found.pareto_k, "pareto_k"),
        **common("Posterior deletion", units, verdict, "move", [*found.caveats, *caveats]),
    )
