"""The checks behind a report that rests on the posterior alone."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pminfluence._conclusions.causes import causes_among
from pminfluence._errors import InputError, from_inside
from pminfluence._fitting.refits import generator
from pminfluence._influence.verdict import Rule, Verdict
from pminfluence._posterior.draws import Draws
from pminfluence._posterior.influence import influence_of
from pminfluence._posterior.leverage import posterior_leverage
from pminfluence._posterior.surprise import surprise_of
from pminfluence._report.findings import Findings
from pminfluence._report.settings import Settings
from pminfluence._report.view import view_of
from pminfluence._types import Array
from pminfluence.cutoffs import Calibrated, MeanPlusSD

_LEVERAGE_WORK = 1e8


def examine_posterior(names: list[str], draws: Sequence[Draws], settings: Settings) -> Findings:
    found, *parts = (_examine(own, settings) for own in draws)
    found.groups = dict(zip(names, parts))
    return found


def _examine(draws: Draws, settings: Settings) -> Findings:
    units, sampled = draws.units, draws.sampled
    unknown = np.full(len(units.labels), np.nan)
    rule, deviates, notes = _verdict(draws, settings, unknown)
    leverage = posterior_leverage(draws, generator(0), _LEVERAGE_WORK)
    posterior = influence_of(draws, rule=rule, leverage=leverage)
    view = view_of(draws, settings.quantities, np.zeros(0, int), settings.runner)
    found = Findings(posterior, view.drivers, posterior=posterior, view=view, notes=notes)
    found.borderline = rule.borderline if isinstance(rule, Verdict) else ()
    if len(found.named):
        table = pd.DataFrame()
        with found.trying("the causes"):
            table = sampled.subject.predictors() if sampled else _stored_predictors(draws)
        quoted = deviates if units.clusters.codes is None else unknown
        leverage = unknown if leverage is None else leverage
        found.causes = causes_among(table, units, found.named, leverage, deviates, quoted)
    return found


def _verdict(
    draws: Draws, settings: Settings, unknown: Array
) -> tuple[Rule | Verdict, Array, list[str]]:
    if not isinstance(rule := settings.rule, Calibrated):
        return rule, unknown, []
    rng = settings.rng if rule.random_seed is None else generator(rule.random_seed)
    try:
        with from_inside("the responses' tails"):
            found = surprise_of(draws, rule.level, rng)
    except InputError as error:
        if not settings.may_fall_back:
            raise
        if draws.sampled is None:
            return Verdict(np.nan, np.zeros(0, int), "not judged"), unknown, [str(error)]
        note = f"The cutoff can't be calibrated, so it fell back to the rule of thumb. {error}"
        return MeanPlusSD(), unknown, [note]
    return found.verdict, found.deviates, []


def _stored_predictors(draws: Draws) -> pd.DataFrame:
    if (table := draws.units.table) is None:
        return pd.DataFrame()
    responses = (
        draws.tree["observed_data"].data_vars if "observed_data" in draws.tree.children else ()
    )
    return table.drop(columns=list(responses), errors="ignore").reset_index(drop=True)
