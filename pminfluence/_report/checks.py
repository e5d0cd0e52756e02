"""What a basis has found, and for each kind of change whether that alters the conclusion."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pminfluence._conclusions.fragility import Fragility, intervals_in
from pminfluence._core.arrays import Array, largest
from pminfluence._core.notes import Code, Note
from pminfluence._core.wording import Noun, capitalised, listing, printable
from pminfluence._data.cases import Grouping
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fitted import judged_estimates
from pminfluence._mode.causes import NO_CAUSES, Causes, Lead
from pminfluence._posterior.outcomes import GOOD_ERROR, LEAST_CHANCE, UNSETTLED
from pminfluence._report.record import Moves, Rank, Record, Weight, are_subjects
from pminfluence._results.claim import ClaimInfluence, chance_or_bound
from pminfluence._results.result import (
    CHANGES,
    STEADY,
    UNCHECKED,
    Check,
    Handful,
    Interval,
    chance_text,
    from_to,
    unchecked,
)
from pminfluence._results.units import Units

# What a basis has found of one kind of unit. From here on a report knows no basis.


class Part(Enum):
    """The parts that a report can do without, each with its name in a sentence."""

    POSTERIOR_CURVATURE = "Cook's curvature beside the posterior's"
    POSTERIOR_LEVERAGE = "leverage"
    PRIOR = "the prior's pull"
    WIDTHS = "other priors"
    TIPPING = "the width at which a prior would tip the claim"
    WIDER_LAWS = "a wider likelihood"
    NEIGHBOURS = "the search for cases that look odd only beside another"
    RESIDUALS = "residuals"
    LEVERAGE = "the leverage ∂ŷ/∂y, and gives each case's share of the information instead"
    MASKED = "the search for masked cases"
    REFIT = "a fit without the cases named"
    LEADS = "leads"
    HANDFUL = "the search for a few {noun}s that drive the fit together"
    SINGLE_MOVES = "each {noun}'s own move"
    FRAGILITY = "the search for conclusions that rest on a few cases"
    CAUSES = "the reasons why the cases named stand out"
    CHANCE = "the chance of such influence in data that follow the model"
    OTHER_LAWS = "fits with other error distributions"

    def lacking(self, noun: str) -> Note:
        return Note(f"The report lacks {self.value.format(noun=noun)}.", self)


def beyond_cutoff(is_calibrated: bool) -> str:
    """The one word for the units beyond the cutoff."""
    return "surprising" if is_calibrated else "flagged"


class Chances(NamedTuple):
    """A claim's probability after each change."""

    values: Array
    errors: Array
    is_bound: Array
    """Marks those of weights that can't be used, which fall short of the truth."""


@dataclass(frozen=True, eq=False)
class Kind:
    """Of change: all that a line of the checklist rests on."""

    noun: Noun
    labels: pd.Index
    moves: Moves
    change: Callable[[int], str] | None = None
    """One of them in words, by its position, if it is not to leave a unit out."""
    manner: str = ""
    """What is done to each, if they are not left out."""
    sequel: str = ""
    """What is said besides, if none of them alters the conclusion."""
    remedies: Sequence[str] = ()
    """What is said of the one that does."""
    chances: Chances | None = None
    gap: str = ""
    """Why there can be no all-clear, and what to do."""
    open: Collection[int] = ()
    """The positions of those that are not known well enough."""
    lost: dict[int, str] = field(default_factory=dict)
    """By position, the parameter that then has no estimate."""
    total: int | None = None
    """How many count, if not one for each label."""

    @property
    def count(self) -> int:
        return self.labels.nunique() if self.total is None else self.total

    def name(self, positions: Collection[int] | Array, most: int = 5) -> str:
        return self.noun.naming(self.labels[list(positions)], most)

    def subject(self, positions: Collection[int] | Array, most: int = 5) -> str:
        """At the start of a sentence, where a user's own word stays as it is."""
        text = self.name(positions, most)
        return capitalised(text) if self.noun.is_ours else text

    def after(self, position: int) -> str:
        return self.change(position) if self.change else f"without {self.name([position])}"


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """Units are known by their positions."""

    record: Record
    units: Units
    kind: Kind
    used_columns: Array
    """Marks those of the data that the model is made of."""
    drivers: Array
    flagged: Array
    masked: Collection[int] = ()
    borderline: Collection[int] = ()
    neighbours: Collection[int] = ()
    handful: Handful | None = None
    fragile: list[Fragility] = field(default_factory=list)
    causes: Causes = NO_CAUSES
    leads: list[Lead] = field(default_factory=list)
    remarks: list[tuple[str, Weight]] = field(default_factory=list)
    """What only this basis can say."""
    notes: list[Note] = field(default_factory=list)
    groups: dict[str, "Findings"] = field(default_factory=dict)
    assumptions: dict[str, Kind | Check] = field(default_factory=dict)
    """The priors and the likelihood: their changes, or else their line as it stands."""

    @property
    def movers(self) -> Array:
        return named(self.drivers, self.handful.positions if self.handful else ())

    @property
    def named(self) -> Array:
        return named(self.movers, self.flagged, self.masked, self.borderline)

    @property
    def odd(self) -> str:
        return beyond_cutoff("p_value" in self.record.table)

    @property
    def parts(self) -> dict[str | None, "Findings"]:
        return {None: self} | {name: self.groups[name] for name in self.groups if self.adds(name)}

    def adds(self, grouping: str) -> bool:
        return self.groups[grouping].record.adds_to(self.record)


def named(*groups: Any) -> Array:
    return pd.unique(np.concatenate([np.array(list(group), int) for group in groups]))


def noun_of(name: str | None, by: Any, of_cases: str) -> Noun:
    if by is None:
        return Noun(of_cases)
    if isinstance(by, Grouping) and by.noun:
        return by.noun
    word = name or (by if isinstance(by, str) else None)
    return Noun(word, is_ours=False) if word else Noun("cluster")


def of_the_mode(fit: Fit | None, n_cases: int) -> dict[str, Any]:
    """The fields of a record that only say what the mode is."""
    facts = {
        "model": fit and "; ".join(fitted_of(fit).description()),
        "params": fit and fit.params.to_dict(),
        "se": fit and fit.se.to_dict(),
        "loglik": fit and fit.loglik,
        "n_cases": fit.n_cases if fit else n_cases,
        "dropped": fit.dropped if fit else [],
    }
    if fit is None:
        return {"facts": facts}
    estimates = judged_estimates(fitted_of(fit))
    effects = None if fit.effects.empty else fit.effects.drop(estimates.index, errors="ignore")
    description = fit.summary().attrs["description"]
    return {"facts": facts, "estimates": estimates, "effects": effects, "description": description}


# For each kind of change: whether one of them alters the conclusion, and how that is known.

_BORDERLINE = 2
"""Errors from the bar."""
_OWN_NAMES = "rows", "priors", "likelihood", "clusters"


class Line(NamedTuple):
    check: Check
    positions: list[int]
    """Of the changes that it names as altering the conclusion, the first of them in full."""


def line_name(name: str | None, noun: Noun, units: Units) -> str:
    """A grouping that has one of the other checks' names gets a longer one."""
    if name is None and units.clusters.codes is None:
        return "rows"
    return "clusters" if name is None and noun.is_ours else _apart(name or noun.word)


def _apart(name: str) -> str:
    return f"{name} (grouping)" if name in _OWN_NAMES else name


def other_checks(findings: Findings) -> dict[str, Check]:
    """Of the groupings that could not be judged, and of the assumptions."""
    checks = {
        _apart(n.about): unchecked(n) for n in findings.notes if n.code is Code.GROUPING_LEFT_OUT
    }
    for name, kind in findings.assumptions.items():
        checks[name] = (
            kind if isinstance(kind, Check) else _judged(kind, findings.record.claim).check
        )
    return checks


def of_units(findings: Findings) -> Line:
    """A set of units counts where no single one does."""
    claim, kind, handful = findings.record.claim, findings.kind, findings.handful
    check, positions = _judged(kind, claim)
    if check.status == CHANGES:
        return Line(check, positions)
    if claim and claim.fewest:
        units, after = kind.noun.naming(claim.fewest, 10), claim.fewest_probability
        more = f" Without {units} together it is {chance_text(after, 0.01)}."
    elif claim:
        more = ""
    elif handful and kind.moves.are_concluding[handful.param]:
        text = f"No one {kind.noun.word} does, but {together(findings)}."
        return Line(check._replace(status=CHANGES, text=text), handful.positions)
    else:
        subjects = kind.moves.names[are_subjects(kind.moves.ranks)]
        flips = [flip for flip in findings.fragile if flip.param in subjects and flip.cases[1:]]
        more = "".join(
            f" Without {kind.noun.naming(flip.cases)} together, {printable(flip.param)}'s "
            f"interval {crossing(*intervals_in(flip))}."
            for flip in sorted(flips, key=lambda flip: len(flip.cases))[:1]
        )
    return Line(check._replace(text=check.text + more), [])


def together(findings: Findings) -> str:
    handful, moves = findings.handful, findings.kind.moves
    assert handful
    j, opening = handful.param, f"without {findings.kind.name(handful.positions)} together"
    if np.isnan(handful.move):
        return f"{opening}, {printable(moves.names[j])} has no estimate"
    before, scale = moves.before(j), moves.estimates.iloc[j, 1]
    after = Interval(before.estimate + handful.move * scale)
    change = from_to(before, after, GOOD_ERROR * abs(handful.move) * scale * moves.is_posterior)
    return f"{opening}, {printable(moves.names[j])} goes {change} ({moves.amount(handful.move)})"


def crossing(before: Interval, after: Interval) -> str:
    if np.isnan(after.low):
        return "no longer leaves out 0" if before.side else "leaves out 0"
    sides = before.side, after.side
    return f"{'changes its side of' if all(sides) else 'leaves out' if sides[1] else 'takes in'} 0"


def effect(kind: Kind, place: int, j: int) -> str:
    """Such as "without row 7, b goes from … to …, so its interval takes in 0"."""
    moves, position = kind.moves, int(kind.moves.positions[place])
    if moves.ways[place] == "none":
        name = kind.lost.get(position)
        text = f"{printable(name)} has no estimate" if name else "a refit finds no maximum"
    else:
        text = moves.effect(place, j)
        if moves.crossings[place, j]:
            text += f", so its interval {crossing(moves.before(j), moves.after(place, j))}"
    return f"{kind.after(position)}, {text}"


def _judged(kind: Kind, claim: ClaimInfluence | None) -> Line:
    if claim and kind.chances:
        values = np.append(kind.chances.values[~kind.chances.is_bound], np.nan)
        low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
        positions, text = _against_the_claim(kind, kind.chances, claim)
    else:
        low, high = kind.moves.lead_range()
        positions, text = _against_the_estimates(kind)
    status = CHANGES if positions else UNCHECKED if kind.gap else STEADY
    if status == UNCHECKED:
        text = kind.gap
    elif count := len(set(kind.open) - set(positions)):
        text += f" {count:,} more {'is' if count == 1 else 'are'} unchecked."
    more = (
        kind.remedies[positions[0]]
        if positions and kind.remedies
        else kind.sequel * (status == STEADY)
    )
    return Line(Check(status, low, high, f"{text} {more}".strip()), positions)


def _also(kind: Kind, positions: list[int]) -> str:
    if kind.change:
        return "".join(f" It also changes {kind.after(position)}." for position in positions[:1])
    return f" It also changes without {kind.name(positions, 3)}." * bool(positions)


def _against_the_estimates(kind: Kind) -> tuple[list[int], str]:
    moves = kind.moves
    sizes = np.nan_to_num(np.abs(moves.moves)) * np.isfinite(moves.errors)
    is_far, crosses = sizes >= 1, (moves.crossings > 0) & moves.are_concluding
    is_lost = moves.ways == "none"
    cells = np.argwhere((is_far & moves.are_concluding) | crosses | is_lost[:, None])
    if not len(cells):
        sizes = sizes * moves.are_concluding
        place, j = np.unravel_index(sizes.argmax(), sizes.shape) if sizes.size else (0, 0)
        is_near = sizes.max(initial=0) >= 1 - GOOD_ERROR / 2
        near = (
            f" {capitalised(effect(kind, int(place), int(j)))}, which is borderline."
            if is_near
            else ""
        )
        return [], _steadiness(kind, is_far) + near
    places, js = cells.T
    # What the analysis is for comes first; then a far move, and then the clearest crossing.
    is_subject = are_subjects(moves.ranks)[js] & ~is_lost[places]
    is_large = is_far[places, js] | is_lost[places]
    ranks = np.where(is_lost[places], Rank.OTHER, moves.ranks[js])
    scores = np.where(is_large, sizes[places, js], moves.crossings[places, js])
    cells = cells[np.lexsort((-scores, ranks, ~is_large, ~is_subject))]
    place, j = cells[0]
    margin = max(
        moves.crossings[place, j], (sizes[place, j] - 1) / (moves.errors[place, j] + 1e-99)
    )
    is_borderline = margin < _BORDERLINE and moves.ways[place] not in (UNSETTLED, "none")
    positions = list(dict.fromkeys(moves.positions[cells[:, 0]].tolist()))
    text = f"{capitalised(effect(kind, place, j))}{', which is borderline' * bool(is_borderline)}."
    return positions, text + _also(kind, positions[1:])


def _none_of(kind: Kind, verb: str) -> str:
    if kind.count > 1:
        return f"None of the {kind.count:,} {verb}s"
    return f"The one {printable(kind.noun.word)} doesn't {verb}"


def _steadiness(kind: Kind, is_far: Array) -> str:
    moves = kind.moves
    if len(kind.labels) == 1:
        return f"{capitalised(kind.after(0))}, the conclusion stays."
    text = f"{_none_of(kind, 'change')} the conclusion{kind.manner}"
    driven = moves.names[is_far.any(axis=0) & (moves.ranks == Rank.ERROR_LAW)]
    n_driving = int(is_far[:, moves.ranks == Rank.ERROR_LAW].any(axis=1).sum())
    return (
        text
        + f"; {n_driving:,} move{'s' * (n_driving == 1)} only {listing(driven, 2)}"
        * bool(n_driving)
        + "."
    )


def _against_the_claim(
    kind: Kind, chances: Chances, claim: ClaimInfluence
) -> tuple[list[int], str]:
    values, errors, is_bound = chances
    against = (claim.baseline - values) * (1 if claim.holds else -1)
    is_flip = (values >= claim.required) != claim.holds
    positions = np.flatnonzero(is_flip)[largest(against[is_flip], int(is_flip.sum()))].tolist()

    def told(i: int) -> str:
        after = chance_or_bound(claim, values[i], max(errors[i], 0.01), is_bound[i])
        is_near = abs(values[i] - claim.required) < _BORDERLINE * errors[i] and not is_bound[i]
        return (
            f" {capitalised(kind.after(i))} it is {after}{', which is borderline' * bool(is_near)}."
        )

    nearest, furthest = int(against.argmax()), int(np.abs(against).argmax())
    if positions:
        text = told(nearest) + _also(kind, positions[1:])
    else:
        is_one = len(values) == 1
        text = f"{_none_of(kind, 'reverse')} that{kind.manner}." * (not is_one)
        text += told(nearest) * bool(is_one or against[nearest] >= LEAST_CHANCE)
    # The other direction is news too: a claim that just fails may rest on one unit.
    if furthest != nearest and abs(against[furthest]) >= LEAST_CHANCE:
        text += told(furthest)
    return positions, text.strip()


def not_known(kind: Kind, positions: Array, cause: object) -> str:
    change = kind.after(positions[0]) if kind.change else f"without {kind.name(positions, 3)}"
    return f"What happens {change} is not known well enough. {cause}"


def only_informers(kind: Kind, alone: dict[int, str]) -> str:
    verb, them = ("alone informs", "it") if len(alone) == 1 else ("each alone inform", "one")
    names = listing(dict.fromkeys(alone.values()), 3)
    return (
        f"{kind.subject(alone, 3)} {verb} a parameter ({names}), "
        f"so leaving {them} out is no check. See the trials."
    )


def no_all_clear(cause: object) -> str:
    return f"Nothing was found, but that is no all-clear. {cause}"


def moves_the_lead(findings: Findings) -> bool:
    """Whether a change of any kind is known to alter the first estimate itself."""
    kinds = [part.kind for part in findings.parts.values()]
    kinds += [kind for kind in findings.assumptions.values() if isinstance(kind, Kind)]
    name = findings.kind.moves.names[findings.kind.moves.lead]
    together = [x.kind.moves.names[x.handful.param] for x in findings.parts.values() if x.handful]
    return name in together or any(
        ((np.abs(x.moves) >= 1) | (x.crossings > 0))[:, x.names == name].any()
        for x in (kind.moves for kind in kinds)
    )
