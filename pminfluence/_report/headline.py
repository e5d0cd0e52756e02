"""The answer: the claim, then what moves the estimates, and then what is surprising."""

from typing import NamedTuple

import numpy as np

from pminfluence._core.deadline import OutOfTimeError
from pminfluence._core.notes.note import Note
from pminfluence._core.notes.optional import faults_in
from pminfluence._core.wording import counted, listing, named, printable
from pminfluence._posterior.mixing import gravest
from pminfluence._report import phrases, question
from pminfluence._report.findings import Findings
from pminfluence._report.phrases import are, start
from pminfluence._report.ranks import Rank

_AS_MUCH = 1.25
"""Moves that are nearer than this ratio are told as alike."""
_MOST_LISTED = 8
"""Of the surprising cases. The table has them all."""


class Doubts(NamedTuple):
    """What forbids an all-clear, whatever was found."""

    bad_draws: Note | None
    has_fault: bool
    is_late: bool

    @classmethod
    def among(cls, notes: list[Note]) -> "Doubts":
        facts = [fact for note in notes for fact in note.facts.values()]
        is_late = any(isinstance(fact, OutOfTimeError) for fact in facts)
        return cls(gravest(notes), bool(faults_in(notes)), is_late)


def headline(found: Findings, doubts: Doubts) -> str:
    """With a claim it is about that alone, and `overview` follows it."""
    text = question.claim(found) if found.claim else overview(found, doubts)
    if doubts.has_fault or doubts.is_late:
        cause = "A fault of pminfluence" if doubts.has_fault else "The time limit"
        text += f" {cause} left part of this report undone: see its notes."
    return f"{doubts.bad_draws} As the draws stand: {text}" if doubts.bad_draws else text


def overview(found: Findings, doubts: Doubts) -> str:
    """With groups, those that stand out come first."""
    leading = leading_groups(found)[:1]
    part = found.groups[leading[0]] if leading else found
    flip = question.leading_flip(found, part)
    firsts = [question.flip_text(flip)] if flip else []
    firsts += [question.prior(found)] * question.does_a_prior_lead(found)
    is_answered = found.claim or Rank.ASKED in (part.leading_rank, flip and flip.rank)
    asked = "" if is_answered else question.asked(found)
    if found.is_clean and not any(doubts):
        otherwise = " otherwise" * bool(firsts or found.is_claim_fragile)
        parts = [*firsts, f"Nothing stands out{otherwise}: {_all_clear(found)}", asked]
    else:
        parts = [asked, *firsts, group_headline(leading[0], part) if leading else of_units(part)]
    return " ".join(filter(None, parts))


def _all_clear(found: Findings) -> str:
    totals = [counted(len(found.units.labels), found.units.noun)]
    totals += [
        f"{len(group.units.labels):,} groups by {printable(name)}"
        for name, group in found.wider_groups.items()
    ]
    other = "is surprising under the model" if found.is_calibrated else "passes the cutoff"
    return f"none of the {' or '.join(totals)} {_moves(found)}, and none {other}."


def leading_grouping(found: Findings) -> str | None:
    """The one that the headline begins with, if not with the cases."""
    if found.is_claim_fragile:
        return question.by_fragility(found)[0].grouping
    return next(iter(leading_groups(found)), None)


def leading_groups(found: Findings) -> list[str]:
    """A grouping doesn't come before cases that stand out if it is only in doubt, or if one case
    does about as much as its whole group.
    """
    names = [name for name, group in found.wider_groups.items() if group.stands_out]
    names.sort(key=lambda name: found.groups[name].leading_rank)
    if len(found.drivers.positions) and found.main.flagged[:1] == found.labels(found.movers[:1]):
        bar = _AS_MUCH * _largest_move(found)
        return [
            name
            for name in names
            if _largest_move(group := found.groups[name]) > bar
            or group.leading_rank < found.leading_rank
        ]
    clear = [n for n in names if len(found.groups[n].movers) or found.groups[n].suspects]
    return clear or ([] if found.stands_out else names)


def _largest_move(found: Findings) -> float:
    return float(np.nan_to_num(np.abs(found.drivers.moves), nan=np.inf).max(initial=0.0))


def group_headline(name: str, part: Findings) -> str:
    text = of_units(part)
    return f"By {printable(name)}: {text[0].lower()}{text[1:]}"


def of_units(found: Findings) -> str:
    parts = [_what_moves(found), _what_surprises(found), _borderline(found)]
    return " ".join(filter(None, parts))


def leads_with_the_suspects(found: Findings) -> bool:
    by_others = (
        len(found.drivers.positions) or found.handful or (found.section and found.section.is_chosen)
    )
    return not by_others and len(found.suspects) > 1 and bool(phrases.joint_moves(found, 1, 1))


def _drivers(found: Findings) -> str:
    noun, order = found.units.noun, found.drivers_by_rank
    drivers, first = found.labels(found.drivers.positions[order]), int(order[0])
    is_of_errors = found.leading_rank == Rank.ERROR_LAW
    what = "the fit, through the errors' scale or shape alone" if is_of_errors else "the fit"
    if len(drivers) == 1:
        opening = f"{start(named(noun, drivers))} drives {what}: without it,"
    else:
        opening = (
            f"{start(named(noun, drivers, 5))} drive {what}. Without {named(noun, drivers[:1])},"
        )
    position = int(found.drivers.positions[first])
    effect = phrases.effect(found, position, found.drivers.moves[first])
    hint = "That suggests a poorly fitting error distribution." * is_of_errors
    return " ".join(filter(None, [opening, effect, hint, phrases.why(found, position)]))


def _what_moves(found: Findings) -> str:
    drivers, noun = found.drivers, found.units.noun
    if len(drivers.positions):
        return _drivers(found)
    if found.handful:
        cases = start(named(noun, found.labels(found.handful.positions)))
        return f"{cases} drive the fit together, though none does alone: {phrases.together(found)}"
    if leads_with_the_suspects(found):
        return (
            f"No single case drives the fit, but without {phrases.suspects(found)} together, "
            f"{'; '.join(phrases.joint_moves(found, 1, 2))}."
        )
    if found.section and drivers.n_unsettled:
        return f"As far as reweighting shows, no single {noun} {_moves(found)}."
    if drivers.n_unsettled:
        return f"None of the {counted(drivers.n_refitted, noun)} checked by a refit drives the fit."
    return f"No single {noun} {_moves(found)}."


def _moves(found: Findings) -> str:
    if found.section is None:
        return "moves an estimate by a standard error"
    what = f"the posterior mean of {listing(found.section.table.index, 3)}"
    return (
        f"moves {what if found.section.is_chosen else 'a posterior mean'} by a standard deviation"
    )


def _what_surprises(found: Findings) -> str:
    flagged, noun = found.main.flagged, found.units.noun
    if flagged:
        how = "surprising under the model" if found.is_calibrated else "beyond the cutoff"
        total = counted(len(found.units.labels), noun)
        return (
            f"{len(flagged):,} of {total} {are(flagged)} {how}: {listing(flagged, _MOST_LISTED)}."
        )
    if found.masked:
        return phrases.masking(found)
    if found.borderline:
        return ""
    if not found.is_judged:
        return f"Whether any {noun} is surprising can't be judged from these draws alone."
    return f"No {noun} {'is surprising' if found.is_calibrated else 'passes the cutoff'}."


def _borderline(found: Findings) -> str:
    if not found.borderline:
        return ""
    assert found.main.p_value is not None
    cases, shown = found.labels(found.borderline), list(found.borderline[:3])
    p_values = ", ".join(f"{p:.2g}" for p in found.main.p_value.values[shown])
    remedy = "another seed" if found.fit else "more draws"
    return (
        f"The verdict on {named(found.units.noun, cases, 3)} is borderline (p = {p_values}): "
        f"{remedy} may change it."
    )
