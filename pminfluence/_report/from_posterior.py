"""A report's findings from the posterior. With draws, every verdict is made here."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._conclusions.agreement import CLEAR_RATIO
from pminfluence._conclusions.fragility import Fragility, fragility_result
from pminfluence._core import budget
from pminfluence._core.arrays import Array, largest
from pminfluence._core.budget import Budget, check_time, stoppable
from pminfluence._core.errors import UnsupportedError
from pminfluence._core.notes import Code, Note, optional, quietly
from pminfluence._core.runner import generator
from pminfluence._core.wording import TRIAL, Noun, counted, joined, listing, printable
from pminfluence._data.cases import Grouping
from pminfluence._data.frames import are_positions
from pminfluence._data.posterior_trees import variables_in
from pminfluence._fitting.fitted import Fitted
from pminfluence._mode.causes import NO_CAUSES, causes_among, find_leads
from pminfluence._posterior.assumptions import (
    assumed_result,
    has_wider_laws,
    keep_their_meaning,
    not_varied,
    under_wider_laws,
    widened,
)
from pminfluence._posterior.claims import (
    PROBABILITY,
    Assumed,
    Claim,
    ClaimJudge,
    probabilities,
    usual_limit,
)
from pminfluence._posterior.deletion import (
    PosteriorDeletion,
    against_drivers,
    deletion_result,
    unsettled_notes,
)
from pminfluence._posterior.draws import Draws, deletion_draws
from pminfluence._posterior.influence import (
    PosteriorInfluence,
    influence_of,
    posterior_leverage,
    prior_sensitivity,
)
from pminfluence._posterior.outcomes import GOOD_ERROR, Changes, Outcomes, Tolerance
from pminfluence._posterior.quantities import (
    Quantities,
    asked_or_usual,
)
from pminfluence._posterior.reading import NEEDS_ALL_VARIABLES, NEEDS_THE_MODEL, Posterior
from pminfluence._posterior.removal import find_flips, find_handful
from pminfluence._posterior.settling import Work, settle
from pminfluence._posterior.surprise import surprise_of
from pminfluence._report.beside_the_mode import Mode
from pminfluence._report.checks import (
    Chances,
    Findings,
    Kind,
    Part,
    line_name,
    named,
    no_all_clear,
    not_known,
    noun_of,
    of_the_mode,
    only_informers,
)
from pminfluence._report.record import (
    CAPTIONS,
    MOST_PRINTED,
    Moves,
    Picture,
    Rank,
    Record,
    Weight,
    are_subjects,
    no_moves,
    ranks_of,
    table_order,
)
from pminfluence._report.settings import (
    MOST_AGAINST_A_CLAIM,
    SEARCH_SEED,
    Settings,
    few_cases,
    search_stream,
)
from pminfluence._report.wording import cutoff_text
from pminfluence._results.claim import ClaimInfluence, plain_data, relabelled, tipping_text
from pminfluence._results.result import SEVERAL, Check, Handful, as_table, result_table, unchecked
from pminfluence._results.units import Units
from pminfluence._results.verdict import NOT_JUDGED, Verdict, is_rule_of_thumb, judge
from pminfluence.cutoffs import Calibrated, Direction

_ROWS_SHARE = 0.6
"""Of the budget, where groups are still to come."""
_ASSUMPTIONS_SHARE = 0.4
"""Of the budget, which the priors and the likelihood get besides."""
_TIPPING_PASSES = 15 * budget.PASSES_OF_CHAINS
"""For the width at which a claim tips. No status rests on it."""
_FEWEST_FOR_ROBUST = 15
"""Among fewer cases, a bulk can't be told from the rest."""
_MOST_STORED = 50
"""Units whose every figure is stored."""


@dataclass(eq=False)
class Section:
    """The posterior without each unit of one kind."""

    name: str | None
    noun: Noun
    terms: Draws
    """Before any quantity decided which of them to weight by, so that a claim can use them too."""
    outcomes: Outcomes
    ranks: Array
    influence: PosteriorInfluence
    handful: Handful | None = None
    fragile: list[Fragility] = field(default_factory=list)
    claim: ClaimInfluence | None = None
    claim_outcomes: Outcomes | None = None
    notes: list[Note] = field(default_factory=list)

    @property
    def judged(self) -> Quantities:
        return self.outcomes.quantities

    @property
    def units(self) -> Units:
        return self.terms.units

    @cached_property
    def table(self) -> pd.DataFrame:
        columns = {
            "robust se": self.influence.robust_se,
            "prior pull": self.influence.prior_sensitivity,
        }
        return self.judged.summary.assign(
            **{k: x.values for k, x in columns.items() if x is not None}
        )

    def trying(self, part: Part) -> AbstractContextManager[None]:
        return optional(self.notes, part.lacking(self.noun.word))


@dataclass(eq=False)
class Sections:
    """All the changes that a report settles."""

    by_name: dict[str | None, Section]
    """The report's own units stand under None."""
    priors: Outcomes | None = None
    laws: Outcomes | None = None
    of_claim: Assumed = field(default_factory=Assumed)


def settled(posterior: Posterior, bys: dict[str | None, Any], settings: Settings) -> Sections:
    """The rows come first, and are finished whatever the time limit."""
    sampled, runner, allowance = posterior.sampled, settings.runner, Budget()
    if sampled and sampled.sampler_points is not None:
        allowance = posterior.budget()

    def work(*part: object) -> Work:
        return Work(search_stream(*part), runner, allowance)

    by_case = [name for name in bys if name and _is_by_case(bys[name])]
    groupings = [name for name in bys if name and name not in by_case]
    with stoppable(False), allowance.up_to(_ROWS_SHARE if groupings else 1.0):
        rows = _section(posterior, None, bys[None], settings, work("moves", None))
    sections = Sections({None: rows})
    further = Budget(
        _ASSUMPTIONS_SHARE * (allowance.left + allowance.spent), allowance.most_for_one
    )
    with runner.step("Widening the priors"), rows.trying(Part.WIDTHS), further.up_to(0.6):
        check_time()
        if posterior.has_priors:
            changes, own = (
                Changes.each(widened(rows.judged)),
                replace(work("priors"), budget=further),
            )
            sections.priors = settle(
                changes, rows.judged, _of_assumptions(rows.judged, rows.ranks, settings), own
            )
    with runner.step("Widening the likelihood"), rows.trying(Part.WIDER_LAWS):
        check_time()
        if has_wider_laws(posterior):
            sections.laws = _under_wider_laws(rows, settings, replace(work("laws"), budget=further))
    for name in groupings:
        lacking = f"The report lacks the groups by {printable(name)}."
        with optional(rows.notes, Note(lacking, Code.GROUPING_LEFT_OUT, name)):
            check_time()
            section = _section(posterior, name, bys[name], settings, work("moves", name))
            sections.by_name[name] = section
    if trials := _line_of_trials(posterior, bys):
        lacking = "The report lacks the single trials."
        with optional(rows.notes, Note(lacking, Code.GROUPING_LEFT_OUT, trials)):
            check_time()
            given = posterior.trials, settings, work("moves", trials)
            sections.by_name[trials] = _section(posterior, trials, *given)
    if settings.claim:
        with runner.step("Judging the claim"):
            own = replace(work("claim"), budget=allowance.as_much_again())
            _add_claim(sections, settings.claim, own)
    allowance.left += further.left
    for section in sections.by_name.values():
        with runner.step("Looking for a few that matter together"):
            _add_sets(section, work("sets", section.name))
    for name in by_case:
        noun = noun_of(name, bys[name], "")
        sections.by_name[name] = _relabelled(rows, name, noun, posterior.units(bys[name]))
    sections.by_name = {
        name: sections.by_name[name] for name in bys if name in sections.by_name
    } | sections.by_name
    return sections


def _line_of_trials(posterior: Posterior, bys: dict[str | None, Any]) -> str | None:
    """Its name, if the rows are counts of several."""
    model = posterior.sampled and bys[None] is None and posterior.sampled.trial_model
    if not (model and model.has_counts):
        return None
    return "single trials" if "trials" in bys else "trials"


def _under_wider_laws(rows: Section, settings: Settings, work: Work) -> Outcomes:
    if (claim := settings.claim) and not claim.keeps_its_meaning:
        raise UnsupportedError(
            "The claim is of the errors' scale, which means another thing under a wider likelihood."
        )
    is_kept = keep_their_meaning(rows.judged.posterior, rows.judged.names)
    judged = rows.judged.take(np.flatnonzero(is_kept))
    wanted = _of_assumptions(judged, ranks := rows.ranks[is_kept], settings)
    if settings.claim:
        # The page shows the interval of what the claim is about under each law.
        is_lead = np.arange(len(ranks)) == ranks.argmin()
        wanted = replace(wanted, printed=is_lead, end_error=1.2 * GOOD_ERROR)
    return settle(Changes.each(under_wider_laws(judged, work)), judged, wanted, work)


def _of_assumptions(judged: Quantities, ranks: Array, settings: Settings) -> Tolerance:
    """Their lines print the lead's range, and what changes the conclusion. A claim has its own."""

    def printed(moves: Array) -> Array:
        is_lead = np.arange(len(ranks)) == ranks.argmin()
        return (np.abs(moves) >= 0.8) & (ranks < Rank.ERROR_LAW) | is_lead & (
            (moves == moves.min(axis=0)) | (moves == moves.max(axis=0))
        )

    wanted = _wanted(judged, ranks, settings)
    if settings.claim:
        return Tolerance(np.zeros((0, len(ranks))), printed=False)
    bars = np.where(ranks < Rank.ERROR_LAW, wanted.bars, np.nan)
    return (
        wanted if settings.quantities is not None else replace(wanted, bars=bars, printed=printed)
    )


def _section(
    posterior: Posterior, name: str | None, by: Any, settings: Settings, work: Work
) -> Section:
    if isinstance(by, Units):
        units, noun = by, TRIAL
    else:
        units, noun = posterior.units(by), noun_of(name, by, posterior.case_noun)
    judged = asked_or_usual(posterior, settings.quantities, units.clusters.codes is not None)
    draws = deletion_draws(posterior, units, judged.values, judged.names, work.budget)
    prior, notes, ranks = None, judged.caveats(), _ranks(judged, settings)
    with optional(notes, Part.PRIOR.lacking(noun.word)):
        prior = prior_sensitivity(draws)
    influence = influence_of(
        draws, prior=prior, with_direction=isinstance(settings.rule, Direction)
    )
    if by is None and posterior.sampled and (alone := posterior.sampled.sole_informers):
        counted = units.counted & ~np.isin(np.arange(len(units.labels)), list(alone))
        draws = replace(draws, units=replace(units, counted=counted, sole_informers=alone))
    outcomes = settle(Changes.each(draws), judged, _wanted(judged, ranks, settings), work)
    return Section(name, noun, draws, outcomes, ranks, influence, notes=notes)


def _ranks(judged: Quantities, settings: Settings) -> Array:
    names, posterior = pd.Index(judged.names), judged.posterior
    if settings.quantities is not None:
        return np.full(len(names), Rank.ASKED)
    if (sampled := posterior.sampled) is None:
        ranks = ranks_of(names, names, ["Intercept"], [])
    else:
        model, variables = sampled.observed_model, names.str.partition("[").get_level_values(0)
        ranks = ranks_of(names, model.coefficients(), model.intercepts(), model.error_parameters())
        is_derived = ~names.isin(posterior.names) & variables.isin(sampled.derived)
        ranks[is_derived & (ranks != Rank.ERROR_LAW) & ~names.isin(model.intercepts())] = Rank.ASKED
        ranks[is_derived & (variables != names)] = Rank.COEFFICIENT
        ranks[variables.isin(sampled.standard_deviates())] = Rank.AUXILIARY
    claimed = settings.claim.quantities.inputs if settings.claim else ()
    return np.where(names.isin(claimed), Rank.ASKED, ranks)


def _wanted(judged: Quantities, ranks: Array, settings: Settings) -> Tolerance:
    """What a report says: the drivers, the figures that it prints, and with no claim whether any
    interval crosses 0. Of quantities that the user named, every figure is wanted.
    """
    decides = (ranks < Rank.ERROR_LAW) & (settings.claim is None)
    zeros = np.where(_can_cross(judged) & decides, -judged.means / judged.scales, np.nan)
    wanted = Tolerance(
        against_drivers(judged), zeros, decides, clearing=decides, end_error=1.2 * GOOD_ERROR
    )
    if settings.quantities is not None:
        return wanted
    printed = partial(_printed, ranks)
    return replace(wanted, printed=printed, end_error=2.5 * GOOD_ERROR, end_size=0, least_news=0.5)


def _printed(ranks: Array, moves: Array) -> Array:
    """The lead's range, the table's rows, and what drives the fit or nearly."""
    sizes, lead = np.abs(moves), ranks.argmin()
    marks = (sizes >= 0.8) & (ranks != Rank.AUXILIARY)
    shown = table_order(ranks, sizes.max(axis=0))[:MOST_PRINTED]
    marks[sizes.argmax(axis=0)[shown], shown] = True
    marks[[moves[:, lead].argmin(), moves[:, lead].argmax()], lead] = True
    return marks


def _can_cross(judged: Quantities) -> Array:
    """The model's coefficients; and of the other quantities, those with draws of either sign."""
    names, posterior = pd.Index(judged.names), judged.posterior
    can_change = (judged.values.min(axis=0) < 0) & (judged.values.max(axis=0) > 0)
    if posterior.sampled:
        is_coefficient = names.isin(posterior.sampled.observed_model.coefficients())
        can_change = np.where(names.isin(posterior.names), is_coefficient, can_change)
    return can_change & (judged.spreads > 0)


def _add_claim(sections: Sections, claim: Claim, work: Work) -> None:
    rows, judge = sections.by_name[None], ClaimJudge(claim, work, only_extremes=True)
    assumed = sections.of_claim
    with rows.trying(Part.WIDTHS):
        assumed.priors = sections.priors and judge.after_each(
            sections.priors.draws, sections.priors
        )
    with rows.trying(Part.WIDER_LAWS):
        assumed.laws = sections.laws and judge.after_each(sections.laws.draws, sections.laws)
    for name, section in sections.by_name.items():
        own = replace(judge, work=replace(work, rng=search_stream("claim", name)))
        with stoppable(False):
            section.claim_outcomes = own.after_each(section.terms, section.outcomes)
    if assumed.priors:
        with rows.trying(Part.TIPPING):
            check_time()
            few = Budget(passes := min(work.budget.left / 2, _TIPPING_PASSES), passes / 2)
            seeker = replace(judge, work=Work(search_stream("tipping"), work.runner, few))
            seeker.seek_tipping(assumed, [])
    for name, section in reversed(sections.by_name.items()):
        own = replace(judge, work=replace(work, rng=search_stream("fewest", name)))
        most = usual_limit(section.units)
        most = most if section.noun == TRIAL else min(most, MOST_AGAINST_A_CLAIM)
        assert section.claim_outcomes
        with stoppable(False), quietly() as notes:
            caveats = [] if name else claim.caveats()
            section.claim = own.result(section.claim_outcomes, most, assumed, caveats)
        rows.notes += [note.under("For the claim") for note in notes]


def _add_sets(section: Section, work: Work) -> None:
    """They are sought only where they are news: with no claim, and no one unit that decides."""
    outcomes, judged, units = section.outcomes, section.judged, section.units
    is_concluding, are_trials = section.ranks < Rank.ERROR_LAW, section.noun == TRIAL
    most = usual_limit(units) if are_trials else few_cases(units.counted)
    is_open = not (section.claim or outcomes.is_decided)
    with section.trying(Part.HANDFUL):
        if is_open and not are_trials:
            check_time()
            bars = np.where(is_concluding & judged.is_light & (judged.spreads > 0), SEVERAL, np.inf)
            section.handful = find_handful(outcomes, bars, work, section.notes)
    with section.trying(Part.FRAGILITY):
        check_time()
        chosen = _can_cross(judged) & is_concluding
        for_sets = chosen & are_subjects(section.ranks) & (is_open and not section.handful)
        share = (most or 1) / max(units.total, 1)
        section.fragile = [
            fragility_result(judged.names[j], change, units, overturned, share, None)
            for j, change, overturned in find_flips(outcomes, chosen, for_sets, most or 1, work)
        ]


def _is_by_case(grouping: Grouping) -> bool:
    return grouping.is_partition and len(grouping.labels) == len(grouping.members)


def _relabelled(section: Section, name: str, noun: Noun, units: Units) -> Section:
    """Groups of one case each are the cases, in their order, under other labels."""
    draws, pulls = replace(section.outcomes.draws, units=units), section.influence.prior_sensitivity
    influence = influence_of(
        draws,
        prior=None if pulls is None else pulls.values,
        with_direction=not np.isnan(section.influence.c_max),
    )
    return replace(
        section,
        name=name,
        noun=noun,
        terms=replace(section.terms, units=units),
        outcomes=replace(section.outcomes, changes=Changes.each(draws)),
        influence=influence,
        fragile=[],
        claim=section.claim and relabelled(section.claim, units),
        notes=[],
    )


def findings_of(sections: Sections, settings: Settings, seek_mode: Any) -> Findings:
    """The mode is sought last, for no verdict waits on it."""
    rows, leverage = sections.by_name[None], None
    posterior = rows.judged.posterior
    verdicts = {name: _surprise(section, settings) for name, section in sections.by_name.items()}
    with settings.runner.step("Simulating for leverage"), rows.trying(Part.POSTERIOR_LEVERAGE):
        check_time()
        leverage = posterior_leverage(
            posterior, generator(SEARCH_SEED), budget.LEVERAGE_IN_A_REPORT
        )
    mode = seek_mode(rows.notes)
    parts = {
        name: _findings(section, *verdicts[name], leverage, mode, settings)
        for name, section in sections.by_name.items()
    }
    findings = parts.pop(None)
    record, assumptions = (
        findings.record,
        {"priors": _priors(sections), "likelihood": _likelihood(sections)},
    )
    # The report says in its own words where they are unreliable.
    with quietly():
        if priors := sections.priors:
            sizes = pd.Series(np.where(priors.is_unsettled, np.inf, priors.sizes))
            further = sizes.groupby(priors.draws.units.labels, sort=False).idxmax().to_numpy()
            record.results["priors"] = assumed_result(priors.take(further), "Prior influence")
            record.facts["priors"] = _facts(record.results["priors"])
        if sections.laws:
            record.results["likelihood"] = assumed_result(sections.laws, "Likelihood influence")
            record.facts["likelihood"] = _facts(record.results["likelihood"])
    return replace(
        findings,
        groups={name: part for name, part in parts.items() if name},
        assumptions={name: kind for name, kind in assumptions.items() if kind},
    )


def _surprise(section: Section, settings: Settings) -> tuple[Verdict, Array]:
    """And each unit's tail as a normal deviate, where that is known."""
    units, influence = result_table(section.influence).units, section.influence
    unknown = np.full(len(units.labels), np.nan)
    if section.noun == TRIAL:
        return NOT_JUDGED, unknown
    if not isinstance(rule := settings.rule, Calibrated):
        direction = influence.direction.values
        return judge(rule, influence.curvature.values, units.counted, direction=direction), unknown
    own = settings.stream("surprise", section.name)
    rng = own if rule.random_seed is None else generator(rule.random_seed)
    with (
        settings.runner.step("Judging what is surprising"),
        settings.calibrating(section.notes),
    ):
        check_time()
        draws = (
            replace(section.outcomes.draws, units=units)
            if section.units.sole_informers
            else section.outcomes.draws
        )
        surprise = surprise_of(draws, rule.level, rng, section.outcomes)
        section.notes += [
            x for x in surprise.verdict.caveats if x.code is not Code.P_VALUE_TOO_LARGE
        ]
        return surprise.verdict, surprise.deviates
    return NOT_JUDGED, unknown


def _findings(
    section: Section,
    verdict: Verdict,
    deviates: Array,
    leverage: Array | None,
    mode: Mode | None,
    settings: Settings,
) -> Findings:
    units, outcomes, posterior = section.units, section.outcomes, section.judged.posterior
    moves, are_trials = _moves(outcomes, section.ranks), section.noun == TRIAL
    is_by_case, sizes = (
        units.clusters.codes is None and not are_trials,
        outcomes.sizes * units.counted,
    )
    drivers = largest(sizes, int(np.count_nonzero(sizes >= 1)))
    leverage = None if leverage is None or are_trials else units.clusters.sum(leverage[None])[0]
    residuals = deviates if is_by_case and np.isfinite(deviates).any() else None
    at_mode, beside = None, section.influence
    with section.trying(Part.POSTERIOR_CURVATURE):
        at_mode, beside = (mode and mode.beside(section.name, beside, section.notes)) or (
            None,
            beside,
        )
    curvature = (at_mode or beside).curvature.values
    columns = {
        "curvature": curvature,
        "conformal": (at_mode or beside).conformal.values,
        "p_value": verdict.p_values,
        "exact_cook": mode and np.nan,
        "posterior_curvature": beside.curvature.values,
        "mcse": beside.mcse.values,
        **{name: getattr(section.influence, name).values for name in ("kl", "pareto_k")},
        "flagged": np.isin(np.arange(len(sizes)), verdict.order),
        "drives": sizes >= 1,
        "leverage": leverage,
        "posterior_move": np.abs(outcomes.stated.moves).max(axis=1),
        "residual": residuals,
        "count": units.copies,
        "claim_probability": section.claim and section.claim.probability.values,
    }
    table = pd.DataFrame({name: x for name, x in columns.items() if x is not None}, units.labels)
    named_units, causes, leads = named(drivers, verdict.order, verdict.borderline), NO_CAUSES, []
    if section.handful or section.claim or outcomes.is_decided:
        crossing = np.flatnonzero(
            (outcomes.side_changes * _can_cross(section.judged) > 0).any(axis=1)
        )
        flips = units.positions(section.claim.flips) if section.claim else crossing
        named_units = named(
            named_units, flips[:20], section.handful.positions if section.handful else ()
        )
    if len(named_units) and not are_trials:
        with section.trying(Part.CAUSES):
            unknown, predictors = np.full(len(sizes), np.nan), _predictors(posterior, units.table)
            given = (
                unknown if leverage is None else leverage,
                deviates,
                deviates if is_by_case else unknown,
            )
            causes = causes_among(predictors, units, named_units, *given)
    if is_by_case and posterior.sampled:
        with section.trying(Part.LEADS):
            leads = find_leads(posterior.sampled.observed_model, verdict.order)
    deletion = deletion_result(outcomes)
    of_mode = of_the_mode(mode.fit if mode else None, len(sizes))
    of_mode["facts"] |= {
        "masked": None,
        "posterior": section.table.to_dict("index"),
        "unsettled": units.labels[_unsettled(outcomes)].tolist(),
    }
    if section.claim or outcomes.is_decided:
        of_mode["facts"]["handful"] = None
    record = Record(
        **of_mode,
        title=_title(posterior),
        noun=section.noun,
        table=table,
        moves=moves,
        members=units.clusters.codes,
        is_clustered=units.clusters.codes is not None,
        cutoff=verdict.cutoff,
        rule=verdict.rule,
        drivers=units.labels[drivers].tolist(),
        flagged=units.labels[verdict.order].tolist(),
        pictures=list(_pictures(table, verdict, section.influence, at_mode is not None)),
        posterior=section.table,
        posterior_deletion=_stored(deletion, named(named_units, largest(sizes, 15))[:_MOST_STORED]),
        claim=section.claim,
        results={"deletion": deletion},
    )
    remarks = [
        *((str(note), Weight.REMARK) for note in unsettled_notes(outcomes)),
        (_robust(section), Weight.REMARK),
        (_unjudged(section), Weight.REMARK),
        (_method(section, verdict, settings, named_units), Weight.DETAIL),
        (mode.agreement(at_mode, beside) if mode and at_mode else "", Weight.DETAIL),
    ]
    if is_rule_of_thumb(settings.rule) and len(verdict.order):
        remarks.append(("A rule of thumb flags some in most clean data.", Weight.FINDING))
    return Findings(
        record=record,
        units=units,
        kind=_of_units(section, moves),
        used_columns=posterior.used_columns() if units.table is not None else np.zeros(0, bool),
        drivers=drivers,
        flagged=verdict.order,
        borderline=verdict.borderline,
        handful=section.handful,
        fragile=section.fragile,
        causes=causes,
        leads=leads,
        remarks=remarks,
        notes=section.notes,
    )


def _moves(outcomes: Outcomes, ranks: Array) -> Moves:
    moves = Moves.of_outcomes(outcomes, ranks, _can_cross(outcomes.quantities))
    return moves.blank_for(list(outcomes.draws.units.sole_informers))


def _unsettled(outcomes: Outcomes) -> Array:
    positions = np.flatnonzero(outcomes.is_unsettled & outcomes.draws.units.counted)
    return positions[largest(outcomes.sizes[positions], len(positions))]


def _kind(
    noun: Noun, moves: Moves, outcomes: Outcomes, of_claim: Outcomes | None, **more: Any
) -> Kind:
    """With what is not known well enough of those changes, or else any doubt of the draws."""
    kind = Kind(noun, outcomes.draws.units.labels, moves, **more)
    if of_claim:
        errors = of_claim.summary.mcse[:, PROBABILITY] * of_claim.quantities.scales[PROBABILITY]
        chances = kind.chances or Chances(probabilities(of_claim), errors, of_claim.is_unsettled)
        kind, is_open = replace(kind, chances=chances), of_claim.is_unchecked
    else:
        # A doubt of the errors' scale alone is none of the conclusion.
        doubts = (outcomes.doubts | outcomes.end_doubts)[:, moves.are_concluding].any(axis=1)
        is_open = outcomes.is_unsettled | (outcomes.is_unchecked & doubts)
    if (is_open := is_open & outcomes.draws.units.counted).any():
        gap = not_known(kind, np.flatnonzero(is_open), (of_claim or outcomes).cause_among(is_open))
        return replace(kind, gap=gap, open=np.flatnonzero(is_open).tolist())
    doubt = outcomes.quantities.posterior.doubt
    return replace(kind, gap=no_all_clear(doubt)) if doubt else kind


def _of_units(section: Section, moves: Moves) -> Kind:
    chances = None
    if claim := section.claim:
        # The search for the fewest may have settled one of them better.
        reach, is_bound = plain_data(claim)["columns"]["reach"], np.isnan(claim.probability.values)
        chances = Chances(reach, np.nan_to_num(claim.mcse.values), is_bound)
    given = section.noun, moves, section.outcomes, section.claim_outcomes
    kind = _kind(*given, chances=chances, total=section.units.total)
    if alone := section.units.sole_informers:
        told = only_informers(kind, alone)
        kind = replace(kind, sequel=told, gap=kind.gap if kind.total else told)
    cuts = [note for note in section.notes if note.code in (Code.SEARCH_CUT_SHORT, Part.HANDFUL)]
    return replace(kind, gap=no_all_clear(cuts[0])) if cuts and not kind.gap else kind


def _lacking(rows: Section, part: Part) -> Check | None:
    notes = [note for note in rows.notes if note.code is part]
    return unchecked(notes[0].cause) if notes else None


def _priors(sections: Sections) -> Kind | Check | None:
    rows, outcomes = sections.by_name[None], sections.priors
    sampled = rows.judged.posterior.sampled
    unvaried = sampled.unvaried_priors if sampled and not _lacking(rows, Part.WIDTHS) else []
    if outcomes is None or (rows.claim and not sections.of_claim.priors):
        if sampled is None or sampled.points_for_priors is None:
            return unchecked(
                f"The priors are unknown. {NEEDS_ALL_VARIABLES if sampled else NEEDS_THE_MODEL}"
            )
        return unchecked(not_varied(unvaried)) if unvaried else _lacking(rows, Part.WIDTHS)
    draws = outcomes.draws
    if not (unvaried or np.ptp(draws.omega_gradients[0]) > 0):
        return None
    kind = _kind(
        Noun("prior"),
        _moves(outcomes, rows.ranks),
        outcomes,
        sections.of_claim.priors,
        change=lambda position: draws.assumptions[position].wording,
        manner=" at twice or half its width",
        sequel=tipping_text(rows.claim) if rows.claim else "",
    )
    return replace(kind, gap=kind.gap or (str(not_varied(unvaried)) if unvaried else ""))


def _likelihood(sections: Sections) -> Kind | Check | None:
    rows, outcomes = sections.by_name[None], sections.laws
    if rows.judged.posterior.sampled is None:
        return unchecked(f"The likelihood is unknown. {NEEDS_THE_MODEL}")
    if outcomes is None or (rows.claim and not sections.of_claim.laws):
        return _lacking(rows, Part.WIDER_LAWS)
    made, ranks = (
        outcomes.draws.assumptions,
        rows.ranks[np.isin(rows.judged.names, outcomes.quantities.names)],
    )
    return _kind(
        Noun("law"),
        _moves(outcomes, ranks),
        outcomes,
        sections.of_claim.laws,
        change=lambda position: made[position].wording,
        manner=" under a wider law",
        remedies=[f"To fit that: {printable(x.code)}" for x in made],
    )


def _facts(result: PosteriorDeletion) -> dict[str, Any]:
    """For each new law, the quantity that it moves most."""
    facts = {}
    for i, name in enumerate(result.move.get_index("case")):
        j = int(np.nan_to_num(np.abs(result.dfbetas.values[i])).argmax())
        figures = {"mean": result.estimates, "low": result.low, "high": result.high}
        facts[name] = {
            "quantity": result.dfbetas.get_index("param")[j],
            "move": -result.dfbetas.values[i, j],
            **{key: values.values[i, j] for key, values in figures.items()},
            "method": result.method.values[i],
            "law": result.alternatives[name],
        }
    return facts


def _stored(deletion: PosteriorDeletion, positions: Array) -> xr.Dataset:
    names = "estimates", "dfbetas", "mcse", "sd", "low", "high", "method", "pareto_k"
    return xr.Dataset({name: getattr(deletion, name)[np.sort(positions)] for name in names})


def _title(posterior: Posterior) -> str:
    draws = counted(len(posterior.parameters), "draw")
    if posterior.sampled and isinstance(model := posterior.sampled.observed_model, Fitted):
        return f"{model.description()[0]}; and its posterior, from {draws}"
    cases = counted(len(posterior.labels), "case")
    return f"The posterior of a model of {listing(posterior.responses, 4)}: {cases}, {draws}"


def _pictures(
    table: pd.DataFrame, verdict: Verdict, own: PosteriorInfluence, has_mode: bool
) -> Iterator[Picture]:
    yield Picture("move", CAPTIONS["move"], table["posterior_move"].to_numpy(), 1.0)
    caption = "How sharply the posterior answers to each case's weight."
    measure = "direction" if verdict.on_direction else "curvature"
    caption = caption if np.isnan(verdict.cutoff) else CAPTIONS["curvature"]
    yield Picture(measure, caption, getattr(own, measure).values, verdict.cutoff)
    if has_mode:
        pair = table["curvature"].to_numpy(), table["posterior_curvature"].to_numpy()
        yield Picture("posterior", CAPTIONS["posterior"], pair[0], against=pair[1])
    for name in table.columns.intersection(["residual", "leverage"]):
        yield Picture(name, CAPTIONS[name], table[name].to_numpy())


def _predictors(posterior: Posterior, table: pd.DataFrame | None) -> pd.DataFrame:
    if posterior.sampled:
        return posterior.sampled.observed_model.predictors()
    if table is None:
        return pd.DataFrame()
    responses = list(variables_in(posterior.tree, "observed_data"))
    used = table.loc[:, posterior.used_columns()]
    return used.drop(columns=responses, errors="ignore").reset_index(drop=True)


def _robust(section: Section) -> str:
    table = section.table[section.ranks < Rank.ERROR_LAW]
    if "robust se" not in table or section.units.counted.sum() < _FEWEST_FOR_ROBUST:
        return ""
    ratios = (table["robust se"] / table["sd"]).loc[lambda x: x >= CLEAR_RATIO]
    if (ratios := ratios.sort_values(ascending=False)).empty:
        return ""
    row, by_case = table.loc[ratios.index[0]], section.units.clusters.codes is None
    more = f" The same holds for {listing(ratios.index[1:], 4)}." * (len(ratios) > 1)
    return (
        f"The {'' if by_case else 'cluster-'}robust standard error of {printable(row.name)} is "
        f"{ratios.iloc[0]:.1f} times its posterior s.d. ({row['robust se']:.3g} against "
        f"{row['sd']:.3g}), so its interval is too narrow if the model is off.{more}"
    )


def _unjudged(section: Section) -> str:
    if (posterior := section.judged.posterior).sampled:
        return ""
    lacking = ["leverage", f"{section.noun.word}s that hide each other"]
    lacking += ["the prior's pull"] * ("prior pull" not in section.table)
    if not variables_in(posterior.tree, "sample_stats"):
        lacking.append("whether the draws are the true posterior's (variational ones mislead)")
    return f"Without the model, this report can't judge {joined(lacking)}."


def _method(section: Section, verdict: Verdict, settings: Settings, named_units: Array) -> str:
    used, n_draws = section.terms.n_draws, len(section.judged.values)
    some = f"{used:,} of " if used < n_draws else ""
    text = f"The posterior's moves come from reweighting {some}its {counted(n_draws, 'draw')}"
    for way, words in (("chains", "short chains"), ("matched", "matched draws")):
        if count := int(np.sum(section.outcomes.methods == way)):
            text += f", and for {count:,} of them from {words}"
    measure = "direction" if verdict.on_direction else "the posterior's curvature"
    text += (
        f". {cutoff_text(measure, verdict.cutoff, verdict.rule, is_rule_of_thumb(settings.rule))}"
    )
    # A case with no label goes by its position, which a reader may count from 1.
    if section.noun.word == "row" and len(named_units) and are_positions(section.units.labels):
        text += f" Row {named_units[0]} is position {named_units[0]} (from 0) in the data."
    return text.strip()


def unmixed_record(posterior: Posterior, bys: dict[str | None, Any], cause: Note) -> Record:
    """Of draws that say nothing of the posterior. It has the labels, and no figure."""

    def record(name: str | None) -> Record:
        units, noun = posterior.units(bys[name]), noun_of(name, bys[name], posterior.case_noun)
        columns = {"curvature": np.nan, "conformal": np.nan, "flagged": False, "drives": False}
        return Record(
            **of_the_mode(None, len(units.labels)),
            title=_title(posterior),
            noun=noun,
            table=(table := pd.DataFrame(columns, units.labels)),
            top=table.iloc[:0, :1],
            moves=no_moves(True),
            members=units.clusters.codes,
            is_clustered=units.clusters.codes is not None,
            posterior=pd.DataFrame(columns=["mean", "sd", "2.5%", "97.5%"], dtype=float),
            checks=as_table({line_name(name, noun, units): unchecked(cause)}),
            verdict=[f"{cause} Until then nothing can be checked."],
            caveats=tuple(map(str, posterior.caveats)),
        )

    rows, groups = record(None), {name: record(name) for name in bys if name}
    trials = _line_of_trials(posterior, bys)
    others = {
        str(trials): trials,
        "priors": posterior.has_priors or not posterior.sampled,
        "likelihood": has_wider_laws(posterior) or not posterior.sampled,
    }
    names = [*(x.checks.index[0] for x in (rows, *groups.values())), *filter(others.get, others)]
    return replace(rows, groups=groups, checks=as_table(dict.fromkeys(names, unchecked(cause))))
