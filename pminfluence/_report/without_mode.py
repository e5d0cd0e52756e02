"""A report that rests on the posterior alone: what is surprising, and why, with no mode."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pminfluence._core import budget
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
from pminfluence._report.posterior_section import PosteriorSection, PosteriorSections
from pminfluence._report.settings import SEARCH_SEED, Settings
from pminfluence._results.result import common, result_table
from pminfluence._results.verdict import Rule, Verdict, is_rule_of_thumb, judge
from pminfluence.cutoffs import Calibrated, MeanPlusSD


def examine_posterior(sections: PosteriorSections, settings: Settings) -> Findings:
    leverage, notes = None, list[Note]()
    lacking = partial(report_notes.lacks, Part.POSTERIOR_LEVERAGE, "case")
    with settings.runner.step("Simulating for leverage"), optional(notes, lacking):
        posterior = sections[None].draws.posterior
        leverage = posterior_leverage(
            posterior, generator(SEARCH_SEED), budget.LEVERAGE_IN_A_REPORT
        )
    parts = {
        name: examine_section(section, settings, leverage) for name, section in sections.items()
    }
    found = parts.pop(None)
    found.notes += notes
    found.groups = {name: part for name, part in parts.items() if name}
    return found


def examine_section(
    section: PosteriorSection, settings: Settings, leverage: Array | None = None
) -> Findings:
    """`leverage` is each case's."""
    units, posterior = section.draws.units, section.draws.posterior
    unknown = np.full(len(units.labels), np.nan)
    with settings.runner.step("Judging what is surprising"):
        rule, deviates, notes = _verdict(section, settings, unknown)
    verdict, result = rule, section.influence
    if not isinstance(verdict, Verdict):
        direction = result.direction.values
        verdict = judge(verdict, result.curvature.values, units.counted, direction=direction)
    result = replace(result, **common(result_table(result).title, units, verdict, "curvature"))
    if leverage is not None:
        leverage = units.clusters.sum(leverage[None])[0]
        result = replace(result, leverage=units.array(leverage, "leverage"))
    found = Findings(result, section.drivers, posterior=result, notes=notes).led_by(section)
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
    section: PosteriorSection, settings: Settings, unknown: Array
) -> tuple[Rule | Verdict, Array, list[Note]]:
    if not isinstance(rule := settings.rule, Calibrated):
        return rule, unknown, []
    rng = settings.rng if rule.random_seed is None else generator(rule.random_seed)
    notes: list[Note] = []
    falls_back = section.draws.posterior.sampled is not None and not is_late()
    with settings.calibrating(
        notes, report_notes.not_calibrated if falls_back else report_notes.not_judged
    ):
        check_time()
        found = surprise_of(section.draws, rule.level, rng, section.moves)
        return found.verdict, found.deviates, notes
    if falls_back:
        return MeanPlusSD(), unknown, notes
    return Verdict(np.nan, np.zeros(0, int), "not judged"), unknown, notes


def _predictors(posterior: Posterior, table: pd.DataFrame | None) -> pd.DataFrame:
    if posterior.sampled:
        return posterior.sampled.observed_model.predictors()
    if table is None:
        return pd.DataFrame()
    responses = variables_in(posterior.tree, "observed_data")
    return table.drop(columns=list(responses), errors="ignore").reset_index(drop=True)
