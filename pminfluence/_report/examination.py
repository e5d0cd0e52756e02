"""The checks behind a report, in their order."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._conclusions.agreement import agreement
from pminfluence._conclusions.fragility import fragility
from pminfluence._core import budget
from pminfluence._core.arrays import largest
from pminfluence._core.notes import report_notes
from pminfluence._core.notes.note import Note, quietly
from pminfluence._core.notes.optional import needs_a_fit, optional
from pminfluence._core.notes.report_notes import Part
from pminfluence._core.runner import Runner, generator
from pminfluence._core.types import Array
from pminfluence._data.grouping import Grouping
from pminfluence._fitting.abilities import prepare_scores
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fit_abilities import HasDesign
from pminfluence._fitting.objective import Perturbable
from pminfluence._fitting.search import refit
from pminfluence._mode.alternatives import try_other_laws
from pminfluence._mode.calibration import calibrate
from pminfluence._mode.causes import NO_CAUSES, find_causes
from pminfluence._mode.deletion import deletion_of
from pminfluence._mode.drivers import (
    SingleMoves,
    are_all_refitted,
    chance_of_a_driver,
    chance_of_a_handful,
    confirm_drivers,
    find_drivers,
    find_handful,
)
from pminfluence._mode.fragility import within_reach
from pminfluence._mode.leads import find_leads
from pminfluence._mode.leverage import information_leverage, leverage
from pminfluence._mode.local import LocalInfluence, local_influence
from pminfluence._mode.neighbours import find_neighbours
from pminfluence._mode.removal import Removal
from pminfluence._mode.residuals import residuals
from pminfluence._mode.screen import Screen
from pminfluence._mode.simulation import coarsest
from pminfluence._mode.unmasking import unmasked
from pminfluence._report.beside_the_mode import PosteriorAtMode
from pminfluence._report.findings import Findings
from pminfluence._report.posterior_section import PosteriorSection, PosteriorSections
from pminfluence._report.settings import MOST_COEFFICIENTS, SEARCH_SEED, Settings, few_cases
from pminfluence._report.without_mode import examine_section
from pminfluence._results.drivers import SEVERAL
from pminfluence._results.result import common, result_table
from pminfluence._results.units import units_of
from pminfluence._results.verdict import is_rule_of_thumb
from pminfluence.cutoffs import Calibrated

_MOST_EXACT = 10
"""Each takes a refit, and the table shows no more."""
_MANY_CASES = 500_000
"""With more, the search for masked cases would take longer than all the rest."""


Judged = tuple[LocalInfluence, tuple[int, ...], list[Note]]
"""With the borderline positions, and any note."""


def main_scheme(fit: Fit) -> str:
    return "case_weight" if fitted_of(fit).objective.is_sum_over_cases else "response"


def examine(
    fit: Fit,
    bys: dict[str | None, Any],
    sections: PosteriorSections,
    beside: PosteriorAtMode | None,
    settings: Settings,
) -> Findings:
    """A grouping that the mode can't judge is left to the posterior, or else to a note."""
    names = [
        name for name in bys if name is None or _suits_the_mode(fit, bys[name], sections.get(name))
    ]
    judged = dict(zip(names, surprises(fit, settings, [bys[name] for name in names])))
    if beside:
        beside = replace(
            beside, kinds=[result_table(findings[0]).units for findings in judged.values()]
        )
    found = _examine(fit, sections.get(None), beside, judged[None], settings)
    for name in filter(None, bys):
        if name in judged:
            kind_settings = replace(settings, by=bys[name])
            found.groups[name] = _examine(
                fit, sections.get(name), beside, judged[name], kind_settings
            )
        elif name in sections:
            found.groups[name] = examine_section(sections[name], settings)
        else:
            found.notes.append(report_notes.overlapping_groups(name))
    return found


def _suits_the_mode(fit: Fit, grouping: Grouping, section: PosteriorSection | None) -> bool:
    sampled = section and section.draws.posterior.sampled
    holds_effects = sampled and sampled.effects and not fitted_of(fit).is_dependent
    return grouping.is_partition and not holds_effects


def _examine(
    fit: Fit,
    section: PosteriorSection | None,
    beside: PosteriorAtMode | None,
    judged: Judged,
    settings: Settings,
) -> Findings:
    fitted, runner = fitted_of(fit), settings.runner
    local, borderline, notes = judged
    units = result_table(local).units
    estimate = fitted.estimate
    removal, screen = Removal(estimate, units.clusters), Screen.of(estimate, units.clusters)
    needed = fitted.objective.indispensable(estimate.point, units.clusters.codes)
    is_chosen = section is not None and section.is_chosen
    if section and not is_chosen and not are_all_refitted(removal, units.counted):
        guesses = np.where(units.counted, np.maximum(section.moves.sizes, 1e-9), 0.0)
        drivers = confirm_drivers(removal, screen, needed, guesses, settings.work / 10, runner)
    else:
        drivers = find_drivers(removal, screen, units.counted & (not is_chosen), needed, runner)
    found = Findings(local, drivers, fit, borderline=borderline, notes=notes)
    found.by_rule_of_thumb = local.p_value is None and is_rule_of_thumb(settings.rule)
    if beside:
        with found.trying(Part.POSTERIOR_CURVATURE):
            found.posterior = beside.influence(units, section, notes)
            found.agreement = agreement(local, found.posterior)
    if section:
        found.led_by(section).mode_drivers = drivers
    elif settings.quantities is not None:
        notes.append(report_notes.quantities_unused())
    if drivers.n_unsettled:
        notes.append(report_notes.more_may_drive(units.noun, drivers.n_unsettled))

    if settings.by is None:
        _add_for_cases(found, fit, settings)
    if "leverage" not in found.others:
        found.information_leverage = information_leverage(screen, units)
    if not section:
        with found.trying(Part.HANDFUL):
            _add_handful(found, fit, removal, screen, runner)
    top = largest(local.curvature.values, int(np.clip(len(local.flagged), 3, _MOST_EXACT)))
    others = [*borderline[:3], *found.mode_only, *found.neighbours, *found.neighbours.values()]
    shown = np.union1d(top, np.append(found.movers, others)).astype(int)
    found.exact = deletion_of(fitted, removal, units, shown, needed, True, runner, "Case deletion")
    if not found.section:
        with found.trying(Part.SINGLE_MOVES):
            single = SingleMoves(removal, screen, needed, drivers)
            found.single_moves = single if len(single.sizes) else None
    if settings.by is None and not section:
        with found.trying(Part.FRAGILITY):
            _add_fragility(found, fit, screen)
    if len(found.named):
        leverage = result_table(found.information_leverage or found.others["leverage"]).columns[
            "leverage"
        ]
        found.causes = NO_CAUSES
        with found.trying(Part.CAUSES):
            found.causes = find_causes(fitted, screen, units, found.named, leverage, needed)
        with found.trying(Part.CHANCE), needs_a_fit():
            _add_chance(found, removal, runner)
    if local.flagged:
        level = getattr(settings.rule, "level", Calibrated.level)
        with found.trying(Part.OTHER_LAWS):
            found.alternatives = try_other_laws(
                fitted, units, level, generator(SEARCH_SEED), runner
            )
    return found


def _add_for_cases(found: Findings, fit: Fit, settings: Settings) -> None:
    with found.trying(Part.NEIGHBOURS):
        _add_neighbours(found, fit)
    with found.trying(Part.RESIDUALS):
        found.others["residual"] = residuals(fit, random_seed=settings.rng)
    # A discrete response has no ∂ŷ/∂y, and the information's leverage is the usual one.
    objective = fitted_of(fit).objective
    if isinstance(objective, Perturbable) and objective.has_continuous_response:
        with found.trying(Part.LEVERAGE):
            found.others["leverage"] = leverage(fit)
    with found.trying(Part.MASKED):
        _add_masked(found, fit, settings.runner)
    with found.trying(Part.REFIT):
        _add_refit(found, fit)
    with found.trying(Part.LEADS):
        suspects = map(found.positions, (found.main.flagged, found.suspects))
        found.leads = find_leads(fitted_of(fit), *suspects)


def surprises(fit: Fit, settings: Settings, bys: list[Any]) -> list[Judged]:
    rule, scheme, fitted = settings.rule, main_scheme(fit), fitted_of(fit)
    if fitted.is_dependent and len(bys) > 1:
        codes = [units_of(fitted, by).clusters.codes for by in bys]
        prepare_scores(fitted.objective, fitted.estimate.point, codes)
    if not isinstance(rule, Calibrated):
        return [(local_influence(fit, scheme, by=by, cutoff=rule), (), []) for by in bys]
    results = [local_influence(fit, scheme, by=by) for by in bys]
    measured = [(result_table(result).units, result.curvature.values) for result in results]
    rng = settings.rng if rule.random_seed is None else generator(rule.random_seed)
    notes: list[Note] = []
    with settings.calibrating(notes, report_notes.not_calibrated):
        verdicts = calibrate(
            fitted_of(fit), scheme, measured, rule, rng, settings.runner, settings.work / 4
        )
    if notes:
        return [(result, (), list(notes)) for result in results]
    judged: list[Judged] = []
    for result, verdict in zip(results, verdicts):
        fields = common(
            result_table(result).title, result_table(result).units, verdict, "curvature"
        )
        judged.append((replace(result, **fields), verdict.borderline, []))
    if (is_drawn := fitted_of(fit).objective.is_simulated) is not None:
        held = dict.fromkeys(
            label[0] for label in fitted_of(fit).labels[~is_drawn] if isinstance(label, tuple)
        )
        judged[0][2].append(report_notes.not_simulated(held))
    return judged


def _add_neighbours(found: Findings, fit: Fit) -> None:
    """Their flags pass to the case that is off."""
    fitted, main = fitted_of(fit), found.main
    if not (fitted.is_dependent and len(found.named)):
        return
    sources = find_neighbours(
        coarsest(fitted.estimate, [found.units.clusters]),
        main.curvature.values,
        main.cutoff,
        found.named,
    )
    flagged = dict.fromkeys(sources.get(i, i) for i in found.positions(main.flagged).tolist())
    found.main, found.neighbours = replace(main, flagged=found.labels(list(flagged))), sources
    found.borderline = tuple(i for i in found.borderline if i not in sources)


def _add_masked(found: Findings, fit: Fit, runner: Runner) -> None:
    if fitted_of(fit).is_dependent or not isinstance(fitted_of(fit), HasDesign):
        return
    with needs_a_fit():
        found.unmasking = unmasked(fit, 0.05, SEARCH_SEED, runner, fit.n_cases < _MANY_CASES)


def _add_refit(found: Findings, fit: Fit) -> None:
    if not found.suspects:
        return
    fitted = fitted_of(fit)
    is_plain = fit.params.index.equals(fitted.names) and not fitted.estimate.held.any()
    if is_plain and len(fitted.labels) >= _MANY_CASES and not fitted.is_dependent:
        # Weights of 0 need no second copy of the data.
        weights = fitted.objective.weights.copy()
        weights[found.positions(found.suspects)] = 0
        if without := refit(fitted.estimate, fitted.objective.reweighted(weights)):
            found.refit = pd.DataFrame(
                {"params": without.natural, "se": without.standard_errors}, fitted.names
            )
            return
    with quietly() as caveats, needs_a_fit():
        other = fit.without(found.suspects)
    found.refit = pd.DataFrame({"params": other.params, "se": other.se})
    found.notes += [report_notes.without_the_named(c) for c in caveats if c not in fitted.caveats]


def _handful_bars(fit: Fit) -> Array:
    """A shape's standard error says little about how far it can go."""
    fitted = fitted_of(fit)
    is_shape = fitted.names.isin(fitted.parameter_groups().get("shape", ()))
    return np.where(is_shape | ~(fitted.se.values > 0), np.inf, SEVERAL)


def _add_handful(
    found: Findings, fit: Fit, removal: Removal, screen: Screen, runner: Runner
) -> None:
    """A handful is news only where it moves an estimate much further than the cases named do."""
    fitted, drivers = fitted_of(fit), found.at_the_mode
    known = np.nan_to_num(np.abs(drivers.moves)).max(axis=0, initial=0.0)
    if found.refit is not None:
        known = np.fmax(known, found.estimates()["move in se"].abs().to_numpy())
    known = known[: len(fitted.names)]
    bars = np.maximum(_handful_bars(fit), 2 * known)
    handful = find_handful(removal, screen, found.units.counted, bars, runner)
    lost = drivers.positions[np.isnan(drivers.moves).any(axis=1)]
    if handful and not np.isin(handful.positions, lost).any():
        found.handful = handful


def _add_chance(found: Findings, removal: Removal, runner: Runner) -> None:
    """Only where the drivers look ordinary: a far case drives simulated data too."""
    assert found.causes and found.fit
    drivers = found.at_the_mode.positions.tolist()
    movers = drivers or (found.handful.positions if found.handful else [])
    is_odd = any(i in found.causes.far or i in found.causes.sole_source for i in movers)
    ordinary = np.setdiff1d(movers, found.positions(found.suspects))
    if is_odd or not len(ordinary) or removal.estimate.objective.cost > budget.QUICK_COST:
        return
    if drivers:
        found.chance_of_a_driver = chance_of_a_driver(removal, SEARCH_SEED, runner)
    elif len(ordinary) == len(movers):
        given = found.units.counted, _handful_bars(found.fit), SEARCH_SEED
        found.chance_of_a_handful = chance_of_a_handful(removal, *given, runner)


def _add_fragility(found: Findings, fit: Fit, screen: Screen) -> None:
    fitted = fitted_of(fit)
    coefficients = fitted.parameter_groups()["coefficients"]
    names = [name for name in coefficients if name != "Intercept" and fit.se[name] > 0]
    if (most := few_cases(fitted.counted)) is None or not names:
        return
    share = (most + 0.5) / np.count_nonzero(fitted.counted)
    if len(names) > MOST_COEFFICIENTS:
        found.notes.append(report_notes.few_coefficients_checked(MOST_COEFFICIENTS))
    for name in names[:MOST_COEFFICIENTS]:
        significant = abs(fit.params[name]) > 1.96 * fit.se[name]
        # An estimate that is not significant has no sign to lose.
        for change in ("significance", "sign") if significant else ("significance",):
            if not within_reach(fitted, screen, name, change, most):
                break
            result = None
            unknown = partial(report_notes.fragility_unknown, name)
            with optional(found.notes, unknown), needs_a_fit(), quietly():
                result = fragility(fit, name, change, max_share=share)
            if result is None or not result.achieved:
                break
            found.fragile.append(result)
