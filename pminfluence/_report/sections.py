"""Every change that a report tries on a posterior, each settled as well as its words need."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._conclusions.fragility import Fragility, fragility_result
from pminfluence._core import budget
from pminfluence._core.arrays import Array
from pminfluence._core.budget import Budget, check_time, stoppable
from pminfluence._core.errors import UnsupportedError
from pminfluence._core.notes import Code, Note, optional, quietly
from pminfluence._core.wording import TRIAL, Noun, printable
from pminfluence._data.cases import Grouping
from pminfluence._posterior.assumptions import (
    has_wider_laws,
    keep_their_meaning,
    under_wider_laws,
    widened,
)
from pminfluence._posterior.claims import (
    Assumed,
    Claim,
    ClaimJudge,
    usual_limit,
)
from pminfluence._posterior.deletion import (
    against_drivers,
)
from pminfluence._posterior.draws import Draws, deletion_draws
from pminfluence._posterior.influence import (
    PosteriorInfluence,
    influence_of,
    prior_sensitivity,
)
from pminfluence._posterior.outcomes import GOOD_ERROR, Changes, Outcomes, Tolerance
from pminfluence._posterior.quantities import (
    Quantities,
    asked_or_usual,
)
from pminfluence._posterior.reading import Posterior
from pminfluence._posterior.removal import find_flips, find_handful
from pminfluence._posterior.settling import Work, settle
from pminfluence._report.checks import (
    Part,
    noun_of,
)
from pminfluence._report.record import (
    MOST_PRINTED,
    Rank,
    are_subjects,
    ranks_of,
    table_order,
)
from pminfluence._report.settings import (
    MOST_AGAINST_A_CLAIM,
    Settings,
    few_cases,
    search_stream,
)
from pminfluence._results.claim import ClaimInfluence, relabelled
from pminfluence._results.result import SEVERAL, Handful
from pminfluence._results.units import Units
from pminfluence.cutoffs import Direction

_ROWS_SHARE = 0.6
"""Of the budget, where groups are still to come."""
_ASSUMPTIONS_SHARE = 0.4
"""Of the budget, which the priors and the likelihood get besides."""
_TIPPING_PASSES = 15 * budget.PASSES_OF_CHAINS
"""For the width at which a claim tips. No status rests on it."""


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
    if trials := line_of_trials(posterior, bys):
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


def line_of_trials(posterior: Posterior, bys: dict[str | None, Any]) -> str | None:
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
        ranks[variables.isin(sampled.auxiliary_variables())] = Rank.AUXILIARY
    claimed = settings.claim.quantities.inputs if settings.claim else ()
    return np.where(names.isin(claimed), Rank.ASKED, ranks)


def _wanted(judged: Quantities, ranks: Array, settings: Settings) -> Tolerance:
    """What a report says: the drivers, the figures that it prints, and with no claim whether any
    interval crosses 0. Of quantities that the user named, every figure is wanted.
    """
    decides = (ranks < Rank.ERROR_LAW) & (settings.claim is None)
    zeros = np.where(can_cross(judged) & decides, -judged.means / judged.scales, np.nan)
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


def can_cross(judged: Quantities) -> Array:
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
        chosen = can_cross(judged) & is_concluding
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
