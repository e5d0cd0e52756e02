"""The checks behind a report that rests on the posterior alone."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from pminfluence._conclusions.causes import NO_CAUSES, causes_among
from pminfluence._fitting.refits import generator
from pminfluence._influence.verdict import Rule, Verdict, is_rule_of_thumb
from pminfluence._notes import report_notes
from pminfluence._notes.note import Note
from pminfluence._notes.optional import optional
from pminfluence._notes.report_notes import Part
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
    leverage = None
    with optional(notes, partial(report_notes.lacks, Part.POSTERIOR_LEVERAGE, units.noun)):
        leverage = posterior_leverage(draws, generator(0), _LEVERAGE_WORK)
    posterior = influence_of(draws, rule=rule, leverage=leverage)
    view = view_of(draws, settings.quantities, np.zeros(0, int), settings.runner, notes)
    found = Findings(posterior, view.drivers, posterior=posterior, view=view, notes=notes)
    found.by_rule_of_thumb = not isinstance(rule, Verdict) and is_rule_of_thumb(rule)
    found.borderline = rule.borderline if isinstance(rule, Verdict) else ()
    if len(found.named):
        quoted = deviates if units.clusters.codes is None else unknown
        leverage = unknown if leverage is None else leverage
        found.causes = NO_CAUSES
        with found.trying(Part.CAUSES):
            table = sampled.subject.predictors() if sampled else _stored_predictors(draws)
            found.causes = causes_among(table, units, found.named, leverage, deviates, quoted)
    return found


def _verdict(
    draws: Draws, settings: Settings, unknown: Array
) -> tuple[Rule | Verdict, Array, list[Note]]:
    if not isinstance(rule := settings.rule, Calibrated):
        return rule, unknown, []
    rng = settings.rng if rule.random_seed is None else generator(rule.random_seed)
    notes: list[Note] = []
    lacking = report_notes.not_calibrated if draws.sampled else report_notes.not_judged
    with settings.calibrating(notes, lacking):
        found = surprise_of(draws, rule.level, rng)
        return found.verdict, found.deviates, notes
    if draws.sampled:
        return MeanPlusSD(), unknown, notes
    return Verdict(np.nan, np.zeros(0, int), "not judged"), unknown, notes


def _stored_predictors(draws: Draws) -> pd.DataFrame:
    if (table := draws.units.table) is None:
        return pd.DataFrame()
    responses = (
        draws.tree["observed_data"].data_vars if "observed_data" in draws.tree.children else ()
    )
    return table.drop(columns=list(responses), errors="ignore").reset_index(drop=True)
