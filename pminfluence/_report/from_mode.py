"""A report's findings from the mode: all that it works out there, in its order, as a record."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._conclusions.fragility import Fragility, fragility, intervals_in
from pminfluence._core import budget
from pminfluence._core.arrays import Array, largest
from pminfluence._core.notes import Code, Note, needs_a_fit, optional, quietly
from pminfluence._core.runner import Runner, generator
from pminfluence._core.wording import Noun, counted, joined, listing, printable, quoted
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fitted import HasDesign, HasErrorLaw, judged_estimates
from pminfluence._fitting.objective import Perturbable
from pminfluence._fitting.search import refit
from pminfluence._mode.calibration import calibrate
from pminfluence._mode.causes import (
    NO_CAUSES,
    Alternatives,
    Causes,
    Lead,
    find_causes,
    find_leads,
    try_other_laws,
)
from pminfluence._mode.deletion import CaseDeletion, Removal, deletion_of, intervals_of
from pminfluence._mode.drivers import (
    Screen,
    SingleMoves,
    chance_of_a_driver,
    chance_of_a_handful,
    find_drivers,
    find_handful,
)
from pminfluence._mode.fragility import within_reach
from pminfluence._mode.local import LocalInfluence, information_leverage, leverage
from pminfluence._mode.residuals import residuals
from pminfluence._mode.simulation import coarsest
from pminfluence._mode.unmasking import Unmasking, find_neighbours, unmasked
from pminfluence._posterior.influence import PosteriorInfluence, kl_columns
from pminfluence._report.beside_the_mode import Mode, curvatures, main_scheme
from pminfluence._report.checks import (
    Findings,
    Kind,
    Part,
    beyond_cutoff,
    named,
    no_all_clear,
    noun_of,
    of_the_mode,
)
from pminfluence._report.record import (
    CAPTIONS,
    Moves,
    Picture,
    Record,
    Weight,
    listed_positions,
    ranks_of,
)
from pminfluence._report.settings import MOST_COEFFICIENTS, SEARCH_SEED, Settings, few_cases
from pminfluence._report.wording import cutoff_text, figures
from pminfluence._results.result import (
    SEVERAL,
    STEADY,
    Check,
    Drivers,
    Handful,
    Interval,
    common,
    from_to,
    result_table,
    unchecked,
)
from pminfluence._results.units import Units
from pminfluence._results.verdict import NOT_JUDGED, Verdict, is_rule_of_thumb
from pminfluence.cutoffs import Calibrated

# All that a report works out at the mode, in its order.

_MOST_EXACT = 10
"""Each takes a refit, and the table shows no more."""
_MANY_CASES = 500_000
"""With more, the search for masked cases would take longer than all the rest."""


Judged = tuple[LocalInfluence, tuple[int, ...], list[Note]]
"""With the borderline positions, and any note."""


@dataclass(eq=False)
class Examination:
    """Of one kind of unit, which are known by their positions."""

    fit: Fit
    noun: Noun
    local: LocalInfluence
    borderline: tuple[int, ...]
    notes: list[Note]
    drivers: Drivers
    posterior: PosteriorInfluence | None = None
    agreement: str = ""
    """Those two are of draws that can't lead the report."""
    neighbours: dict[int, int] = field(default_factory=dict)
    """The cases that stand out only through another, and that other."""
    single_moves: SingleMoves | None = None
    handful: Handful | None = None
    causes: Causes = NO_CAUSES
    chance_of_a_driver: float = 0.0
    chance_of_a_handful: float = 0.0
    exact: CaseDeletion | None = None
    unmasking: Unmasking | None = None
    refit: pd.DataFrame | None = None
    """The "params" and "se" without the flagged and the masked cases."""
    leads: list[Lead] = field(default_factory=list)
    alternatives: Alternatives | None = None
    fragile: list[Fragility] = field(default_factory=list)
    tried_for_fragility: list[str] = field(default_factory=list)
    others: dict[str, Array] = field(default_factory=dict)
    """The residuals and the leverage."""

    @property
    def units(self) -> Units:
        return result_table(self.local).units

    @property
    def flagged(self) -> Array:
        return self.units.positions(self.local.flagged)

    @property
    def suspects(self) -> Array:
        return named(
            self.flagged, self.units.positions(self.unmasking.flagged if self.unmasking else [])
        )

    @property
    def masked(self) -> Array:
        return self.suspects[len(self.local.flagged) :]

    @property
    def movers(self) -> Array:
        return named(self.drivers.positions, self.handful.positions if self.handful else ())

    @property
    def named(self) -> Array:
        flips = self.units.positions([flip.cases[0] for flip in self.fragile if not flip.cases[1:]])
        return named(self.movers, self.suspects, self.borderline, flips)

    def trying(self, part: Part) -> AbstractContextManager[None]:
        """What can't be had costs the report that part, and gains it a note."""
        return optional(self.notes, part.lacking(self.noun.word))

    def estimates(self) -> pd.DataFrame:
        table = judged_estimates(fitted_of(self.fit))
        if self.refit is not None:
            table["without"], table["se without"] = self.refit["params"], self.refit["se"]
            moves = (table["without"] - table["estimate"]) / table["se"].where(table["se"] > 0)
            table["move in se"] = moves
        return table


def examine(
    fit: Fit, bys: dict[str | None, Any], beside: Mode | None, settings: Settings, notes: list[Note]
) -> dict[str | None, Examination]:
    """`notes` are of what came before. They bear on every kind of unit."""
    names, fitted = [name for name in bys if name is None or bys[name].is_partition], fitted_of(fit)
    exams = {}
    for name, (local, borderline, own) in zip(
        names, surprises(fit, settings, [bys[x] for x in names])
    ):
        noun, judged = (
            noun_of(name, bys[name], fitted.case_noun),
            (local, borderline, [*own, *notes]),
        )
        exams[name] = exam = _examine(fit, noun, judged, replace(settings, by=bys[name]))
        if beside:
            with exam.trying(Part.POSTERIOR_CURVATURE):
                exam.posterior = beside.influence(exam.units, exam.notes)
                exam.agreement = beside.agreement(exam.local, exam.posterior)
    rows = exams[None]
    with rows.trying(Part.OTHER_LAWS):
        level, rng = getattr(settings.rule, "level", Calibrated.level), generator(SEARCH_SEED)
        rows.alternatives = try_other_laws(fitted, rows.units, level, rng, settings.runner)
    rows.notes += [
        Note(
            f"The groups by {printable(name)} are not judged: some cases are in several of them, "
            "or in none. Such groups need the posterior's draws: pass idata as well.",
            Code.GROUPING_LEFT_OUT,
            name,
        )
        for name in bys
        if name and name not in names
    ]
    rows.notes += [
        Note(
            "quantities= was not used, because this report's moves are those of the mode, and not "
            "of a posterior's draws."
        )
    ] * (settings.quantities is not None)
    return exams


def _examine(fit: Fit, noun: Noun, judged: Judged, settings: Settings) -> Examination:
    fitted, runner, (local, borderline, notes) = fitted_of(fit), settings.runner, judged
    units, estimate = result_table(local).units, fitted.estimate
    removal, screen = Removal(estimate, units.clusters), Screen.of(estimate, units.clusters)
    needed = fitted.objective.indispensable(estimate.point, units.clusters.codes)
    drivers = find_drivers(removal, screen, units.counted, needed, runner)
    exam = Examination(fit, noun, local, borderline, notes, drivers)
    if drivers.n_unsettled:
        notes.append(_more_may_drive(units.noun, drivers.n_unsettled))
    if settings.by is None:
        _add_for_cases(exam, fit, settings)
    if "leverage" not in exam.others:
        exam.others["leverage"] = information_leverage(screen, units).leverage.values
    with exam.trying(Part.HANDFUL):
        _add_handful(exam, fit, removal, screen, runner)
    top = largest(local.curvature.values, int(np.clip(len(local.flagged), 3, _MOST_EXACT)))
    others = [*borderline[:3], *exam.neighbours, *exam.neighbours.values()]
    shown = np.sort(named(top, exam.movers, others))
    exam.exact = deletion_of(fitted, removal, units, shown, needed, True, runner, "Case deletion")
    with exam.trying(Part.SINGLE_MOVES):
        single = SingleMoves(removal, screen, needed, drivers)
        exam.single_moves = single if len(single.sizes) else None
    if settings.by is None:
        with exam.trying(Part.FRAGILITY):
            _add_fragility(exam, fit, screen)
    if len(exam.named):
        with exam.trying(Part.CAUSES):
            exam.causes = find_causes(
                fitted, screen, units, exam.named, exam.others["leverage"], needed
            )
        with exam.trying(Part.CHANCE), needs_a_fit():
            _add_chance(exam, removal, runner)
    return exam


def _add_for_cases(exam: Examination, fit: Fit, settings: Settings) -> None:
    with exam.trying(Part.NEIGHBOURS):
        _add_neighbours(exam, fit)
    with exam.trying(Part.RESIDUALS):
        exam.others["residual"] = residuals(
            fit, random_seed=settings.stream("residuals")
        ).residual.values
    # A discrete response has no ∂ŷ/∂y, and the information's leverage is the usual one.
    objective = fitted_of(fit).objective
    if isinstance(objective, Perturbable) and objective.has_continuous_response:
        with exam.trying(Part.LEVERAGE):
            exam.others["leverage"] = leverage(fit).leverage.values
    with exam.trying(Part.MASKED):
        _add_masked(exam, fit, settings.runner)
    with exam.trying(Part.REFIT):
        _add_refit(exam, fit)
    with exam.trying(Part.LEADS):
        exam.leads = find_leads(fitted_of(fit), exam.flagged, exam.suspects)


def surprises(fit: Fit, settings: Settings, bys: list[Any]) -> list[Judged]:
    rule, scheme, fitted = settings.rule, main_scheme(fit), fitted_of(fit)
    if not isinstance(rule, Calibrated):
        return [(local, (), []) for local in curvatures(fit, bys, rule)]
    results = curvatures(fit, bys)
    measured = [(result_table(result).units, result.curvature.values) for result in results]
    rng = settings.stream("cutoff") if rule.random_seed is None else generator(rule.random_seed)
    notes: list[Note] = []
    with settings.calibrating(notes):
        verdicts = calibrate(
            fitted_of(fit), scheme, measured, rule, rng, settings.runner, budget.MODE_ALONE / 4
        )
    if notes:
        verdicts = [NOT_JUDGED] * len(results)
    elif (is_drawn := fitted.objective.is_simulated) is not None:
        verdicts = [
            _of_the_drawn(verdict, is_drawn) if units.clusters.codes is None else verdict
            for verdict, (units, _) in zip(verdicts, measured)
        ]
        held = [label[0] for label in fitted.labels[~is_drawn] if isinstance(label, tuple)]
        notes.append(
            Note(
                f"The cases of {quoted(dict.fromkeys(held))} can't be simulated, so whether they "
                "are surprising is unchecked. Write them as an observed variable, such as "
                "pm.Censored."
            )
        )
    judged: list[Judged] = []
    for result, verdict in zip(results, verdicts):
        fields = common(
            result_table(result).title, result_table(result).units, verdict, "curvature"
        )
        judged.append((replace(result, **fields), verdict.borderline, list(notes)))
    return judged


def _of_the_drawn(verdict: Verdict, is_drawn: Array) -> Verdict:
    """The cutoff is that of the cases that can be simulated, and says nothing of the others."""
    assert verdict.p_values is not None
    return replace(
        verdict,
        order=verdict.order[is_drawn[verdict.order]],
        p_values=np.where(is_drawn, verdict.p_values, np.nan),
        borderline=tuple(i for i in verdict.borderline if is_drawn[i]),
    )


def _add_neighbours(exam: Examination, fit: Fit) -> None:
    """Their flags pass to the case that is off."""
    fitted, main = fitted_of(fit), exam.local
    if not (fitted.is_dependent and len(exam.named)):
        return
    sources = find_neighbours(
        coarsest(fitted.estimate, [exam.units.clusters]),
        main.curvature.values,
        main.cutoff,
        exam.named,
    )
    flagged = dict.fromkeys(sources.get(i, i) for i in exam.flagged.tolist())
    exam.local = replace(main, flagged=exam.units.labels[list(flagged)].tolist())
    exam.neighbours = sources
    exam.borderline = tuple(i for i in exam.borderline if i not in sources)


def _add_masked(exam: Examination, fit: Fit, runner: Runner) -> None:
    if fitted_of(fit).is_dependent or not isinstance(fitted_of(fit), HasDesign):
        return
    with needs_a_fit():
        exam.unmasking = unmasked(fit, 0.05, SEARCH_SEED, runner, fit.n_cases < _MANY_CASES)


def _add_refit(exam: Examination, fit: Fit) -> None:
    if not len(exam.suspects):
        return
    fitted = fitted_of(fit)
    is_plain = fit.params.index.equals(fitted.names) and not fitted.estimate.held.any()
    if is_plain and len(fitted.labels) >= _MANY_CASES and not fitted.is_dependent:
        # Weights of 0 need no second copy of the data.
        weights = fitted.objective.weights.copy()
        weights[exam.suspects] = 0
        if without := refit(fitted.estimate, fitted.objective.reweighted(weights)):
            exam.refit = pd.DataFrame(
                {"params": without.natural, "se": without.standard_errors}, fitted.names
            )
            return
    with quietly() as caveats, needs_a_fit():
        other = fit.without(exam.units.labels[exam.suspects].tolist())
    exam.refit = pd.DataFrame({"params": other.params, "se": other.se})
    exam.notes += [c.under("Without the cases named") for c in caveats if c not in fitted.caveats]


def _handful_bars(fit: Fit) -> Array:
    """A shape's standard error says little about how far it can go."""
    fitted = fitted_of(fit)
    is_shape = fitted.names.isin(fitted.parameter_groups().get("shape", ()))
    return np.where(is_shape | ~(fitted.se.values > 0), np.inf, SEVERAL)


def _add_handful(
    exam: Examination, fit: Fit, removal: Removal, screen: Screen, runner: Runner
) -> None:
    """A handful is news only where it moves an estimate much further than the cases named do."""
    fitted, drivers = fitted_of(fit), exam.drivers
    known = np.nan_to_num(np.abs(drivers.moves)).max(axis=0, initial=0.0)
    if exam.refit is not None:
        known = np.fmax(known, exam.estimates()["move in se"].abs().to_numpy())
    known = known[: len(fitted.names)]
    bars = np.maximum(_handful_bars(fit), 2 * known)
    handful = find_handful(removal, screen, exam.units.counted, bars, runner)
    lost = drivers.positions[np.isnan(drivers.moves).any(axis=1)]
    if handful and not np.isin(handful.positions, lost).any():
        exam.handful = handful


def _add_chance(exam: Examination, removal: Removal, runner: Runner) -> None:
    """Only where the drivers look ordinary: a far case drives simulated data too."""
    drivers = exam.drivers.positions.tolist()
    movers = drivers or (exam.handful.positions if exam.handful else [])
    is_odd = any(i in exam.causes.far or i in exam.causes.sole_source for i in movers)
    ordinary = np.setdiff1d(movers, exam.suspects)
    if is_odd or not len(ordinary) or removal.estimate.objective.cost > budget.QUICK_COST:
        return
    if drivers:
        exam.chance_of_a_driver = chance_of_a_driver(removal, SEARCH_SEED, runner)
    elif len(ordinary) == len(movers):
        given = exam.units.counted, _handful_bars(exam.fit), SEARCH_SEED
        exam.chance_of_a_handful = chance_of_a_handful(removal, *given, runner)


def _add_fragility(exam: Examination, fit: Fit, screen: Screen) -> None:
    fitted = fitted_of(fit)
    coefficients, intercepts = fitted.parameter_groups()["coefficients"], fitted.intercepts()
    names = [name for name in coefficients if name not in intercepts and fit.se[name] > 0]
    if (few := few_cases(fitted.counted)) is None:
        return
    if len(names) > MOST_COEFFICIENTS:
        exam.notes.append(
            Note(
                f"Only the first {MOST_COEFFICIENTS} coefficients were checked for resting on a "
                "handful of cases. Use pmi.fragility for the others."
            )
        )
    limits = dict.fromkeys(names[:MOST_COEFFICIENTS], few)
    # That an intercept rests on a few cases is no news, but the check of single rows covers it.
    limits |= {name: 1 for name in coefficients if name in intercepts and fit.se[name] > 0}
    exam.tried_for_fragility = list(limits)
    for name, most in limits.items():
        share = (most + 0.5) / np.count_nonzero(fitted.counted)
        significant = abs(fit.params[name]) > 1.96 * fit.se[name]
        # An estimate that is not significant has no sign to lose.
        for change in ("significance", "sign") if significant else ("significance",):
            if not within_reach(fitted, screen, name, change, most):
                break
            result = None
            unknown = Note(f"The fragility of {quoted([name])} is unknown.", Code.SEARCH_CUT_SHORT)
            with optional(exam.notes, unknown), needs_a_fit(), quietly():
                result = fragility(fit, name, change, max_share=share)
            if result is None or not result.achieved:
                break
            exam.fragile.append(result)


def _more_may_drive(noun: str, count: int) -> Note:
    return Note(
        f"{counted(count, f'more {noun}')} may drive the fit, but refits without each would take "
        "long. pmi.case_deletion(fit, method='exact') checks them all.",
        Code.SEARCH_CUT_SHORT,
    )


# A report's findings from the mode: the examination's figures as a record, and its own remarks.

_CRITICAL = 1.96
"""The ends of a 95% interval, in standard errors."""
_ERROR_MAY_CHANGE = 0.15
"""About the most that a unit which drives nothing changes a standard error by."""
_NOTABLE_MOVE = 0.25
"""In standard errors."""
_USUAL_CHANCE = 0.05
"""The usual level of a test."""
_NEEDS_DRAWS = "Pass draws of the model's posterior as well."


def findings_of(exams: dict[str | None, Examination], settings: Settings) -> Findings:
    parts = {name: _findings(exam, settings) for name, exam in exams.items()}
    findings, fit = parts.pop(None), exams[None].fit
    assumptions = {
        "priors": fit.method == "map" and unchecked(_NEEDS_DRAWS),
        "likelihood": _likelihood(exams[None], findings.kind.moves),
    }
    return replace(
        findings,
        groups={name: part for name, part in parts.items() if name},
        assumptions={name: kind for name, kind in assumptions.items() if kind},
    )


def _findings(exam: Examination, settings: Settings) -> Findings:
    fitted, units, local, table = fitted_of(exam.fit), exam.units, exam.local, _table(exam)
    of_mode, moves = of_the_mode(exam.fit, len(table)), _moves(exam, table)
    of_mode["facts"] |= {
        "params_without": None if exam.refit is None else exam.refit["params"].to_dict(),
        "mode_drivers": (drivers := units.labels[exam.drivers.positions].tolist()),
        "unsettled": [],
        "neighbours": [
            dict(zip(("case", "of"), units.labels[list(pair)])) for pair in exam.neighbours.items()
        ],
    }
    record = Record(
        **(of_mode | {"estimates": exam.estimates()}),
        title=fitted.description()[0],
        noun=exam.noun,
        table=table,
        moves=moves,
        members=units.clusters.codes,
        is_clustered=units.clusters.codes is not None,
        cutoff=local.cutoff,
        rule=local.rule,
        drivers=drivers,
        flagged=list(local.flagged),
        masked=units.labels[exam.masked].tolist(),
        pictures=list(_pictures(exam)),
        alternatives=exam.alternatives.table() if exam.alternatives else None,
        deletion=_stored(exam.exact) if exam.exact else None,
    )
    kind = Kind(exam.noun, units.labels, moves, gap=_gap(exam, moves), lost=exam.causes.sole_source)
    is_of_thumb = is_rule_of_thumb(settings.rule) and bool(local.flagged)
    remarks = [
        (_expected(exam), Weight.FINDING),
        (_neighbours(exam, kind), Weight.FINDING),
        (_masking(exam, kind), Weight.FINDING),
        ("A rule of thumb flags some in most clean data." * is_of_thumb, Weight.FINDING),
        (_together(exam, kind), Weight.REMARK),
        (_other_laws(exam), Weight.REMARK),
        (_method(exam, settings), Weight.DETAIL),
        (exam.agreement, Weight.DETAIL),
    ]
    return Findings(
        record=record,
        units=units,
        kind=kind,
        used_columns=fitted.used_columns(),
        drivers=exam.drivers.positions,
        flagged=exam.flagged,
        masked=exam.masked,
        borderline=exam.borderline,
        neighbours=list(exam.neighbours),
        handful=exam.handful,
        fragile=exam.fragile,
        causes=exam.causes,
        leads=exam.leads,
        remarks=remarks,
        notes=exam.notes,
    )


def _table(exam: Examination) -> pd.DataFrame:
    local, positions = exam.local, np.arange(len(exam.units.labels))
    is_dependent = fitted_of(exam.fit).is_dependent and exam.units.clusters.codes is None
    exact = np.full(len(positions), np.nan)
    if exam.exact:
        exact[exam.units.positions(result_table(exam.exact).units.labels)] = exam.exact.cook.values
    own = exam.posterior
    columns = {
        "curvature": local.curvature.values,
        "conformal": local.conformal.values,
        "p_value": None if local.p_value is None else local.p_value.values,
        "exact_cook": exact,
        **exam.others,
        "posterior_curvature": own and own.curvature.values,
        **({"mcse": own.mcse.values} | kl_columns(own) if own else {}),
        "flagged": np.isin(positions, exam.flagged),
        "masked": exam.unmasking and np.isin(positions, exam.masked),
        "drives": np.isin(positions, exam.drivers.positions),
        "neighbour": np.isin(positions, list(exam.neighbours)) if is_dependent else None,
    }
    present = {name: np.asarray(x) for name, x in columns.items() if x is not None}
    return pd.DataFrame(present, exam.units.labels)


def _moves(exam: Examination, table: pd.DataFrame) -> Moves:
    """The moves of shared effects are known for the drivers alone."""
    fitted, judged, single, drivers = (
        fitted_of(exam.fit),
        exam.estimates(),
        exam.single_moves,
        exam.drivers,
    )
    coefficients = [
        *fitted.parameter_groups()["coefficients"],
        *judged.index.difference(fitted.names),
    ]
    ranks = ranks_of(judged.index, coefficients, fitted.intercepts(), fitted.error_parameters())
    flips = [flip for flip in exam.fragile if len(flip.cases) == 1]
    first = named(
        exam.units.positions([flip.cases[0] for flip in flips]), exam.named, exam.neighbours
    )
    sizes = single.sizes if single else None
    positions = named(
        listed_positions(table, first, sizes),
        single.extremes(int(ranks.argmin())) if single else (),
    )
    moves, ways = (
        np.full((len(positions), len(judged)), np.nan),
        np.full(len(positions), "", object),
    )
    if single:
        single_moves, is_refit = single.of(positions)
        moves[:, : single_moves.shape[1]] = single_moves
        ways = np.where(
            is_refit, "refit", np.where(np.isnan(moves).all(axis=1), "", "step")
        ).astype(object)
    places = pd.Index(drivers.positions).get_indexer(positions)
    moves[places >= 0, : drivers.moves.shape[1]] = drivers.moves[places[places >= 0]]
    ways[places >= 0] = "refit"
    ways[(ways == "refit") & np.isnan(moves).all(axis=1)] = "none"
    ends = np.full((*moves.shape, 2), np.nan)
    for flip in flips:
        (place,) = pd.Index(positions).get_indexer(exam.units.positions(flip.cases))
        j, after = judged.index.get_loc(flip.param), intervals_in(flip)[1]
        ends[place, j] = after[1:]
        moves[place, j] = (after.estimate - judged["estimate"].iloc[j]) / judged["se"].iloc[j]
    estimates = intervals_of(judged["estimate"], judged["se"])
    return Moves.exact(estimates, ranks, positions, ways, moves, sizes, ends)


def _gap(exam: Examination, moves: Moves) -> str:
    searches = Part.HANDFUL, Part.FRAGILITY, Part.SINGLE_MOVES
    codes = (Code.NOT_THE_POSTERIOR, Code.SEARCH_CUT_SHORT)
    for note in exam.notes:
        if note.code in codes or note.code in searches:
            return no_all_clear(note)
    # Refits have decided that for the coefficients without a row. For the rest it is read off.
    reaches = np.nan_to_num(np.abs(moves.moves)).max(axis=0)
    with np.errstate(all="ignore"):
        scores = np.abs(moves.estimates.iloc[:, 0] / moves.estimates.iloc[:, 1]).to_numpy()
    is_near = np.abs(scores - _CRITICAL) < reaches + _ERROR_MAY_CHANGE * _CRITICAL
    is_near &= moves.names.isin(fitted_of(exam.fit).parameter_groups()["coefficients"])
    is_near &= ~moves.names.isin(exam.tried_for_fragility)
    return (
        f"The interval of {listing(moves.names[is_near], 3)} ends so near 0 that one of them may "
        "take it across. pmi.fragility decides that."
    ) * bool(is_near.any())


def _likelihood(exam: Examination, of_units: Moves) -> Kind | Check | None:
    """By the other error distribution with the best BIC, if that is better than the fit's own."""
    if not isinstance(fitted := fitted_of(exam.fit), HasErrorLaw):
        return unchecked(_NEEDS_DRAWS) if fitted.wider_laws() else None
    if (others := exam.alternatives) is None:
        return unchecked(next(n for n in exam.notes if n.code is Part.OTHER_LAWS))
    gap = _untried(others) and f"{_untried(others)} Try family= yourself."
    if not others.tried or (best := others.tried[0]).bic >= others.fitted_bic:
        text = f"No better by BIC are {joined([law.name for law in others.tried])} errors."
        lead = of_units.before(of_units.lead).estimate
        return unchecked(gap) if gap else Check(STEADY, lead, lead, text)
    estimates, after = of_units.estimates.copy(), best.intervals.reindex(of_units.names).to_numpy()
    # A skewed law's intercept is compared as a mean.
    shifts = (
        (fitted.mean_coefficients() - estimates.iloc[:, 0]).reindex(estimates.index).fillna(0.0)
    )
    estimates.iloc[:, [0, 2, 3]] += shifts.to_numpy()[:, None]
    errors = estimates.iloc[:, 1].to_numpy()
    moved = (after[:, 0] - estimates.iloc[:, 0].to_numpy()) / np.where(errors > 0, errors, np.nan)
    given = np.zeros(1, int), np.array(["refit"], object), moved[None], None, after[None, :, 1:]
    moves = Moves.exact(estimates, of_units.ranks, *given)
    gain = figures(others.fitted_bic - best.bic, 0.0)[0]
    change = f"with {best.name} errors, which are better by {gain} in BIC"
    return Kind(Noun("law"), pd.Index([best.name]), moves, lambda _: change, gap=gap)


def _untried(others: Alternatives) -> str:
    texts = [f"At this size {joined(others.slow)} errors are slow, and were not tried."] * bool(
        others.slow
    )
    return " ".join(
        texts + [f"With {joined(others.failed)} errors no fit was found."] * bool(others.failed)
    )


def _stored(exact: CaseDeletion) -> xr.Dataset:
    measures = {name: ("case", values.to_numpy()) for name, values in exact.to_dataframe().items()}
    moves = {n: (("case", "param"), getattr(exact, n).values) for n in ("estimates", "dfbetas")}
    labels = {"case": result_table(exact).units.labels, "param": exact.estimates.get_index("param")}
    return xr.Dataset(measures | moves, {dim: (dim, own) for dim, own in labels.items()})


def _pictures(exam: Examination) -> Iterator[Picture]:
    local, judged = exam.local, result_table(exam.local).judged
    caption = "How sharply the fit answers to each case's weight."
    caption = caption if np.isnan(local.cutoff) else CAPTIONS["curvature"]
    yield Picture(judged, caption, getattr(local, judged).values, local.cutoff)
    if exam.posterior:
        pair = local.curvature.values, exam.posterior.curvature.values
        yield Picture("posterior", CAPTIONS["posterior"], pair[0], against=pair[1])
    if exam.unmasking and len(exam.masked):
        table = result_table(exam.unmasking)
        yield Picture(
            table.measure, CAPTIONS["deviate"], table.columns[table.judged], exam.unmasking.cutoff
        )
    for name, values in exam.others.items():
        yield Picture(name, CAPTIONS[name], values)


def _odd(exam: Examination) -> str:
    return beyond_cutoff(exam.local.p_value is not None)


def _expected(exam: Examination) -> str:
    chance = exam.chance_of_a_driver or exam.chance_of_a_handful
    what = "a driver" if exam.chance_of_a_driver else "such a handful"
    return (
        f"In data this small, {what} is to be expected: {chance:.0%} of the data sets simulated "
        "from the fit have one."
    ) * (chance >= _USUAL_CHANCE)


def _neighbours(exam: Examination, kind: Kind) -> str:
    parts = []
    for source in dict.fromkeys(exam.neighbours.values()):
        cases = sorted(i for i, own in exam.neighbours.items() if own == source)
        verb = "looks" if len(cases) == 1 else "look"
        parts.append(f"{kind.subject(cases, 6)} {verb} odd only beside {kind.name([source])}.")
    return " ".join(parts)


def _masking(exam: Examination, kind: Kind) -> str:
    return (
        f"{kind.subject(exam.masked, 12)} {'is' if len(exam.masked) == 1 else 'are'} "
        f"masked: implausible under a fit of the bulk of the data, though not {_odd(exam)} alone."
    ) * bool(len(exam.masked))


def _together(exam: Examination, kind: Kind) -> str:
    """Of the refit without the flagged and the masked cases."""
    suspects, table = exam.suspects, exam.estimates()
    if exam.refit is None or (len(suspects) == 1 and suspects[0] in exam.drivers.positions):
        return ""
    kinds = [_odd(exam)] * bool(len(exam.flagged)) + ["masked"] * bool(len(exam.masked))
    several = f"the {len(suspects):,} {' or '.join(kinds)} {exam.noun.word}s together"
    texts = [
        f"{printable(name)} has no estimate" for name in table.index[table["without"].isna()][:1]
    ]
    for name, row in table.iloc[largest(table["move in se"].abs().to_numpy(), 3)].iterrows():
        if abs(move := row["move in se"]) >= _NOTABLE_MOVE:
            change = from_to(Interval.wald(row["estimate"], row["se"]), Interval(row["without"]))
            texts.append(f"{printable(name)} goes {change} ({kind.moves.amount(move)})")
    text = (
        "; ".join(texts[:3]) or f"no estimate moves by as much as {_NOTABLE_MOVE} standard errors"
    )
    return f"Without {kind.name(suspects) if len(suspects) == 1 else several}, {text}."


def _other_laws(exam: Examination) -> str:
    """Whether one of them explains what is surprising."""
    if (others := exam.alternatives) is None or not len(exam.flagged):
        return ""
    better = [law for law in others.tried if law.bic < others.fitted_bic]
    better.sort(key=lambda law: (law.is_extreme, law.n_flagged > 0))
    odd = f"{_odd(exam)} {exam.noun.word}s"
    if not better:
        return f"No other errors that were tried explain the {odd}. {_untried(others)}".strip()
    law = better[0]
    text = f"With {law.name} errors the {odd} are explained: none is left."
    if law.n_flagged:
        text = f"No other errors explain the {odd}: the best, {law.name}, leaves {law.n_flagged:,}."
    return text + " That fit's shape is extreme, so take it as a hint only." * law.is_extreme


def _method(exam: Examination, settings: Settings) -> str:
    local, count, measure = exam.local, exam.drivers.n_refitted, result_table(exam.local).judged
    if measure == "curvature" and not fitted_of(exam.fit).objective.is_sum_over_cases:
        measure = "the curvature of the response scheme"
    which = f"each {exam.units.noun}"
    if count < exam.units.counted.sum():
        which = f"each of the {counted(count, f'likeliest {exam.units.noun}')}"
    cutoff = cutoff_text(measure, local.cutoff, local.rule, is_rule_of_thumb(settings.rule))
    return f"Exact refits without {which} say what drives the fit. {cutoff}".strip()
