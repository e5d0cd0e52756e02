"""The posterior's sections of a report. They need no mode, and stand alone."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._conclusions.fragility import Fragility, fragility_result
from pminfluence._core.arrays import largest
from pminfluence._core.budget import Budget
from pminfluence._core.deadline import OutOfTimeError, check_time, is_late, stoppable
from pminfluence._core.notes import report_notes
from pminfluence._core.notes.note import Note, quietly
from pminfluence._core.notes.optional import optional
from pminfluence._core.notes.report_notes import Part
from pminfluence._core.runner import Runner, generator
from pminfluence._core.types import Array
from pminfluence._data.grouping import Grouping
from pminfluence._posterior.claims import ClaimJudge, usual_limit
from pminfluence._posterior.covariances import prior_sensitivity
from pminfluence._posterior.draws import Draws, deletion_draws
from pminfluence._posterior.influence import PosteriorInfluence, influence_of
from pminfluence._posterior.moves import Moves, reweighted
from pminfluence._posterior.priors import prior_draws, prior_moves
from pminfluence._posterior.quantities import Quantities, quantities_of, usual_quantities
from pminfluence._posterior.reading import Posterior
from pminfluence._posterior.sets import find_flips, find_handful
from pminfluence._posterior.settling import (
    SIZE_FOR_QUANTILES,
    Settler,
    may_reach,
    needs_settling,
    settler_for,
)
from pminfluence._report.ranks import Rank, ranks_in_posterior
from pminfluence._report.settings import (
    MOST_AGAINST_A_CLAIM,
    MOST_COEFFICIENTS,
    SEARCH_SEED,
    Settings,
    few_cases,
)
from pminfluence._results.claim import ClaimInfluence, relabelled
from pminfluence._results.drivers import SEVERAL, Drivers, Handful
from pminfluence._results.fewest import Overturning
from pminfluence._results.units import Units
from pminfluence.cutoffs import Direction

_SIZE_FOR_PRINTING = 200
"""The effective draws behind a driver's interval, whose ends are then good to 0.2 s.d."""
_N_PRINTED = 3
"""The units at the top of a measure, which the report prints whatever they do."""


@dataclass(eq=False)
class PosteriorSection:
    """What the posterior says of one kind of unit."""

    terms: Draws
    """Before any quantity decided which of them to weight by, so that a claim can use them too."""
    moves: Moves
    influence: PosteriorInfluence
    is_chosen: bool
    """Whether the user named the quantities."""
    ranks: Array
    handful: Handful | None = None
    fragile: list[Fragility] = field(default_factory=list)
    priors: Moves | None = None
    """With each top-level prior at half its weight. Only the report's own section has them."""
    claim: ClaimInfluence | None = None
    notes: list[Note] = field(default_factory=list)

    @property
    def draws(self) -> Draws:
        return self.moves.draws

    @property
    def prior(self) -> Array | None:
        """The prior's pull on each quantity, in posterior s.d."""
        pulls = self.influence.prior_sensitivity
        return None if pulls is None else pulls.values

    @property
    def robust(self) -> Array | None:
        """Each quantity's robust standard error, in posterior s.d."""
        errors = self.influence.robust_se
        return None if errors is None else errors.values / self.moves.quantities.scales

    @cached_property
    def table(self) -> pd.DataFrame:
        quantities, columns = self.moves.quantities, {}
        if self.robust is not None:
            columns["robust se"] = self.robust * quantities.spreads
        if self.prior is not None:
            columns["prior pull"] = self.prior
        return quantities.summary.assign(**columns)

    @cached_property
    def unsettled(self) -> Array:
        positions = np.flatnonzero(self.moves.is_unsettled & self.draws.units.counted)
        return positions[largest(self.moves.sizes[positions], len(positions))]

    @cached_property
    def drivers(self) -> Drivers:
        sizes = self.moves.sizes
        order = largest(sizes, int(np.count_nonzero(sizes >= 1)))
        n_settled = int(np.count_nonzero(self.moves.methods != "psis"))
        return Drivers(
            order, self.moves.moves[order], n_settled, int(np.sum(sizes[self.unsettled] < 1))
        )


PosteriorSections = dict[str | None, PosteriorSection]
"""For the report's own units under None, and for each grouping under its name."""


def posterior_sections(
    posterior: Posterior, bys: dict[str | None, Any], settings: Settings
) -> PosteriorSections:
    """Every kind of unit is reweighted before any chains run, so that all get their share of the
    budget, and a time limit leaves the most.
    """
    sampled, runner, budget = posterior.sampled, settings.runner, Budget()
    if sampled and sampled.sampler_points is not None:
        budget = posterior.budget()
    # Not the user's seed, which must not change what is named.
    rng, sections = generator(SEARCH_SEED), PosteriorSections()
    by_case = [name for name in bys if name and _is_by_case(bys[name])]
    groupings = [name for name in bys if name and name not in by_case]
    with runner.step("Reweighting the draws"), stoppable(False):
        sections[None] = _weighted(posterior, posterior.units(bys[None]), settings, rng, budget)
    for name in groupings:
        lacking = partial(report_notes.lacks_grouping, name)
        with runner.step("Reweighting by groups"), optional(sections[None].notes, lacking):
            sections[name] = _weighted(posterior, posterior.units(bys[name]), settings, rng, budget)
    settlers = [
        (section, settler_for(section.moves.quantities, section.draws, rng, runner, budget))
        for section in sections.values()
    ]
    for section, settler in reversed(settlers):
        if settler:
            with runner.step("Settling the largest moves"), _trying(section, Part.SETTLING):
                _settle(section, settler)
    for section, settler in settlers:
        with runner.step("Looking for a few that matter together"):
            _add_sets(section, settler)
    with runner.step("Weakening the priors"), _trying(sections[None], Part.PRIOR):
        _add_priors(sections[None], rng, runner, budget)
    if settings.claim:
        with runner.step("Judging the claim"):
            _add_claim(sections, ClaimJudge(settings.claim, rng, runner, budget.as_much_again()))
    for name in by_case:
        sections[name] = _relabelled(sections[None], posterior.units(bys[name]))
    return {name: sections[name] for name in bys if name in sections}


def _add_priors(
    section: PosteriorSection, rng: np.random.Generator, runner: Runner, budget: Budget
) -> None:
    judged = section.moves.quantities
    if judged.posterior.has_priors and section.prior is not None:
        foremost = section.ranks <= max(section.ranks.min(), Rank.COEFFICIENT)
        section.priors = prior_moves(judged, prior_draws(judged), rng, runner, budget, foremost)


def _add_claim(sections: PosteriorSections, judge: ClaimJudge) -> None:
    """It comes last and has a budget of its own, so that it changes nothing else."""
    by_prior = judge.by_priors(sections[None].notes)
    for name, section in reversed(sections.items()):
        most = min(usual_limit(section.terms.units), MOST_AGAINST_A_CLAIM)
        with stoppable(False), quietly() as notes:
            section.claim = judge.by_units(
                section.terms, most, by_prior, [] if name else judge.claim.caveats()
            )
        sections[None].notes += map(report_notes.of_the_claim, notes)


def _is_by_case(grouping: Grouping) -> bool:
    return grouping.is_partition and len(grouping.labels) == len(grouping.members)


def _relabelled(section: PosteriorSection, units: Units) -> PosteriorSection:
    """Groups of one case each are the cases, in their order, under other labels."""
    draws = replace(section.draws, units=units)
    influence = influence_of(
        draws, prior=section.prior, with_direction=not np.isnan(section.influence.c_max)
    )
    return replace(
        section,
        terms=replace(section.terms, units=units),
        moves=replace(section.moves, draws=draws),
        influence=influence,
        fragile=[],
        priors=None,
        claim=section.claim and relabelled(section.claim, units),
        notes=[],
    )


def _trying(section: PosteriorSection, part: Part) -> Any:
    return optional(section.notes, partial(report_notes.lacks, part, section.draws.units.noun))


def _weighted(
    posterior: Posterior, units: Units, settings: Settings, rng: np.random.Generator, budget: Budget
) -> PosteriorSection:
    if settings.quantities is None:
        judged = usual_quantities(posterior, units.clusters.codes is not None)
    else:
        judged = quantities_of(posterior, settings.quantities)
    draws = deletion_draws(posterior, units, judged.values, judged.names, budget)
    prior, notes = None, judged.caveats()
    with optional(notes, partial(report_notes.lacks, Part.PRIOR, units.noun)):
        prior = prior_sensitivity(draws)
    influence = influence_of(
        draws, prior=prior, with_direction=isinstance(settings.rule, Direction)
    )
    moves = reweighted(judged, draws, np.arange(len(units.labels)), rng, budget)
    is_chosen = settings.quantities is not None
    claimed = settings.claim.quantities.inputs if settings.claim else ()
    ranks = ranks_in_posterior(judged, is_chosen, claimed)
    return PosteriorSection(draws, moves, influence, is_chosen, ranks, notes=notes)


def _settle(section: PosteriorSection, settler: Settler) -> None:
    """Every unit that may drive the fit or is printed; and all, if the user named quantities."""
    moves, counted = section.moves, section.draws.units.counted
    least_sizes = np.full(len(counted), SIZE_FOR_QUANTILES * section.is_chosen)
    if not section.is_chosen:
        least_sizes[largest(moves.sizes, 2)] = _SIZE_FOR_PRINTING
    matters = may_reach(moves, 1.0) | (least_sizes > 0)
    for sizes in (section.influence.curvature.values, moves.sizes):
        matters[largest(sizes, _N_PRINTED)] = True
    moves.is_unsettled = needs_settling(moves, least_sizes) & matters & counted
    places = np.flatnonzero(moves.is_unsettled)
    settler.settle(moves, places, least_sizes[places])
    if n_left := int(np.sum(moves.is_unsettled[places] & (moves.methods[places] == "psis"))):
        if is_late():
            section.notes.append(
                report_notes.lacks(Part.SETTLING, section.draws.units.noun, OutOfTimeError())
            )
        elif settler.by_chains:
            section.notes.append(report_notes.budget_spent(section.draws.units.noun, n_left))


def _add_sets(section: PosteriorSection, settler: Settler | None) -> None:
    moves, judged, units = section.moves, section.moves.quantities, section.draws.units
    with _trying(section, Part.HANDFUL):
        check_time()
        # A handful is news only where it moves a mean much further than the drivers do.
        bars = np.maximum(SEVERAL, 2 * np.abs(section.drivers.moves).max(axis=0, initial=0.0))
        bars = np.where(judged.is_light & (judged.spreads > 0), bars, np.inf)
        section.handful = find_handful(moves, settler, bars)
    if (most := few_cases(units.counted)) is None:
        return
    with _trying(section, Part.FRAGILITY):
        check_time()
        chosen = np.flatnonzero(_can_change_sign(judged))
        if len(chosen) > MOST_COEFFICIENTS:
            section.notes.append(report_notes.few_coefficients_checked(MOST_COEFFICIENTS))
        chosen = chosen[np.argsort(section.ranks[chosen], kind="stable")]
        flips = find_flips(moves, settler, chosen[:MOST_COEFFICIENTS], most)
        section.fragile = [
            fragility_result(
                judged.names[flip.quantity],
                flip.change,
                units,
                Overturning(
                    flip.positions,
                    True,
                    judged.interval(flip.quantity),
                    flip.after,
                ),
                most / units.counted.sum(),
                None,
            )
            for flip in flips
        ]


def _can_change_sign(judged: Quantities) -> Array:
    """The model's coefficients; and of the other quantities, those with draws of either sign."""
    names, posterior = pd.Index(judged.names), judged.posterior
    can_change = (judged.values.min(axis=0) < 0) & (judged.values.max(axis=0) > 0)
    if posterior.sampled:
        is_coefficient = names.isin(posterior.sampled.observed_model.coefficients())
        can_change = np.where(names.isin(posterior.names), is_coefficient, can_change)
    return can_change & (names != "Intercept") & (judged.spreads > 0)
