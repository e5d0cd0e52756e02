"""A report's findings from its settled sections. With draws, every verdict is the posterior's."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._conclusions.agreement import CLEAR_RATIO
from pminfluence._core import budget
from pminfluence._core.arrays import Array, largest
from pminfluence._core.budget import check_time
from pminfluence._core.notes import Code, Note, quietly
from pminfluence._core.runner import generator
from pminfluence._core.wording import TRIAL, Noun, counted, joined, listing, printable
from pminfluence._data.frames import are_positions
from pminfluence._data.posterior_trees import variables_in
from pminfluence._fitting.fitted import Fitted
from pminfluence._mode.causes import NO_CAUSES, causes_among, find_leads
from pminfluence._posterior.assumptions import (
    assumed_result,
    has_wider_laws,
    not_varied,
)
from pminfluence._posterior.claims import (
    PROBABILITY,
    probabilities,
)
from pminfluence._posterior.deletion import (
    PosteriorDeletion,
    deletion_result,
    unsettled_notes,
)
from pminfluence._posterior.influence import (
    PosteriorInfluence,
    kl_columns,
    posterior_leverage,
)
from pminfluence._posterior.outcomes import Outcomes
from pminfluence._posterior.reading import NEEDS_ALL_VARIABLES, NEEDS_THE_MODEL, Posterior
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
    Moves,
    Picture,
    Rank,
    Record,
    Weight,
    no_moves,
)
from pminfluence._report.sections import Section, Sections, can_cross, line_of_trials
from pminfluence._report.settings import (
    SEARCH_SEED,
    Settings,
)
from pminfluence._report.wording import cutoff_text
from pminfluence._results.claim import plain_data, tipping_text
from pminfluence._results.result import Check, as_table, result_table, unchecked
from pminfluence._results.verdict import NOT_JUDGED, Verdict, is_rule_of_thumb, judge
from pminfluence.cutoffs import Calibrated

_FEWEST_FOR_ROBUST = 15
"""Among fewer cases, a bulk can't be told from the rest."""
_MOST_STORED = 50
"""Units whose every figure is stored."""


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
        **kl_columns(section.influence),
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
            (outcomes.side_changes * can_cross(section.judged) > 0).any(axis=1)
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
    moves = Moves.of_outcomes(outcomes, ranks, can_cross(outcomes.quantities))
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
    trials = line_of_trials(posterior, bys)
    others = {
        str(trials): trials,
        "priors": posterior.has_priors or not posterior.sampled,
        "likelihood": has_wider_laws(posterior) or not posterior.sampled,
    }
    names = [*(x.checks.index[0] for x in (rows, *groups.values())), *filter(others.get, others)]
    return replace(rows, groups=groups, checks=as_table(dict.fromkeys(names, unchecked(cause))))
