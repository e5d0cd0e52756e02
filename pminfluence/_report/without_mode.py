"""A report that rests on the posterior alone: what is surprising, and why, with no mode."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pminfluence._core.deadline import check_time, is_late
from pminfluence._core.notes import report_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.notes.optional import optional
from pminfluence._core.notes.report_notes import Part
from pminfluence._core.runner import generator
from pminfluence._core.types import Array
from pminfluence._data.posterior_trees import variables_in
from pminfluence._mode.causes import NO_CAUSES, causes_among
from pminfluence._posterior.leverage import posterior_leverage
from pminfluence._posterior.reading import Posterior
from pminfluence._posterior.surprise import surprise_of
from pminfluence._report.findings import Findings
from pminfluence._report.settings import SEARCH_SEED, Settings
from pminfluence._report.view import View, Views
from pminfluence._results.result import common, sheet_of
from pminfluence._results.verdict import Rule, Verdict, is_rule_of_thumb, judge
from pminfluence.cutoffs import Calibrated, MeanPlusSD

_LEVERAGE_WORK = 1e7
"""Enough to tell a high leverage from a usual one, which is all that the report says of it."""


def examine_posterior(views: Views, settings: Settings) -> Findings:
    leverage, notes = None, list[Note]()
    lacking = partial(report_notes.lacks, Part.POSTERIOR_LEVERAGE, "case")
    with settings.runner.step("Simulating for leverage"), optional(notes, lacking):
        posterior = views[None].draws.posterior
        leverage = posterior_leverage(posterior, generator(SEARCH_SEED), _LEVERAGE_WORK)
    parts = {name: examine_view(view, settings, leverage) for name, view in views.items()}
    found = parts.pop(None)
    found.notes += notes
    found.groups = {name: part for name, part in parts.items() if name}
    return found


def examine_view(view: View, settings: Settings, leverage: Array | None = None) -> Findings:
    """`leverage` is each case's."""
    units, posterior = view.draws.units, view.draws.posterior
    unknown = np.full(len(units.labels), np.nan)
    with settings.runner.step("Judging what is surprising"):
        rule, deviates, notes = _verdict(view, settings, unknown)
    verdict, result = rule, view.influence
    if not isinstance(verdict, Verdict):
        direction = result.direction.values
        verdict = judge(verdict, result.curvature.values, units.counted, direction=direction)
    result = replace(result, **common(sheet_of(result).title, units, verdict, "curvature"))
    if leverage is not None:
        leverage = units.clusters.sum(leverage[None])[0]
        result = replace(result, leverage=units.array(leverage, "leverage"))
    found = Findings(result, view.drivers, posterior=result, notes=notes).led_by(view)
    found.by_rule_of_thumb = not isinstance(rule, Verdict) and is_rule_of_thumb(rule)
    found.borderline = verdict.borderline
    if len(found.named):
        quoted = deviates if units.clusters.codes is None else unknown
        leverage = unknown if leverage is None else leverage
        found.causes = NO_CAUSES
        with found.trying(Part.CAUSES):
            table = _predictors(posterior, units.table)
            found.causes = causes_among(table, units, found.named, leverage, deviates, quoted)
    return found


def _verdict(
    view: View, settings: Settings, unknown: Array
) -> tuple[Rule | Verdict, Array, list[Note]]:
    if not isinstance(rule := settings.rule, Calibrated):
        return rule, unknown, []
    rng = settings.rng if rule.random_seed is None else generator(rule.random_seed)
    notes: list[Note] = []
    falls_back = view.draws.posterior.sampled is not None and not is_late()
    with settings.calibrating(
        notes, report_notes.not_calibrated if falls_back else report_notes.not_judged
    ):
        check_time()
        found = surprise_of(view.draws, rule.level, rng, view.moves)
        return found.verdict, found.deviates, notes
    if falls_back:
        return MeanPlusSD(), unknown, notes
    return Verdict(np.nan, np.zeros(0, int), "not judged"), unknown, notes


def _predictors(posterior: Posterior, table: pd.DataFrame | None) -> pd.DataFrame:
    if posterior.sampled:
        return posterior.sampled.subject.predictors()
    if table is None:
        return pd.DataFrame()
    responses = variables_in(posterior.tree, "observed_data")
    return table.drop(columns=list(responses), errors="ignore").reset_index(drop=True)
