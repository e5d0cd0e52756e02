"""The findings that follow the headline, in plain words."""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import Any

import numpy as np

from pminfluence._core.wording import counted, listing, named, printable, quoted
from pminfluence._fitting.fit import fitted_of
from pminfluence._mode.alternatives import Alternative
from pminfluence._mode.leads import Lead
from pminfluence._report import phrases, question
from pminfluence._report import posterior_sentences as posterior
from pminfluence._report.findings import Findings
from pminfluence._report.headline import (
    Doubts,
    group_headline,
    leading_groups,
    leads_with_the_suspects,
    of_units,
    overview,
)
from pminfluence._report.phrases import figures, joined, start
from pminfluence._report.ranks import foremost
from pminfluence._results.intervals import Interval
from pminfluence._results.result import result_table

_NOTABLE_MOVE = 0.25
"""In standard errors."""
_MORE_DRIVERS = 2
"""Beside the headline's. The table has the rest."""
_USUAL_CHANCE = 0.05
"""The usual level of a test."""


class Weight(IntEnum):
    """Whether a sentence is in the printed report. All are in its details."""

    FINDING = 0
    REMARK = 1
    """Printed if there is room."""
    DETAIL = 2


def sentences(found: Findings, doubts: Doubts) -> list[tuple[str, Weight]]:
    leading = leading_groups(found)[:1]
    first = found.groups[leading[0]] if leading else found
    # A printed report has one basis, and these are the mode's.
    of_the_mode = Weight.DETAIL if found.section else Weight.REMARK
    texts: list[tuple[Iterable[str], Weight]] = [
        ([overview(found, doubts)] if found.claim else [], Weight.FINDING),
        ([posterior.unsettled(part) for part in found.parts], Weight.FINDING),
        ([] if question.does_a_prior_lead(found) else [question.prior(found)], Weight.FINDING),
        (question.other_flips(found, first), Weight.FINDING),
        (_other_parts(found, first), Weight.FINDING),
        ([_neighbours(found), _handful(first), _masking(found)], Weight.FINDING),
        (_more_drivers(first), Weight.REMARK),
        ([_expected(first)], Weight.REMARK),
        ([] if first is found else [*_more_drivers(found), _handful(found)], Weight.REMARK),
        ([] if first is found else [_expected(found)], Weight.REMARK),
        ([posterior.beside_the_mode(found), _together(found), _alternatives(found)], of_the_mode),
        ([_far(found), _leads(found), posterior.gap(found)], Weight.REMARK),
        (map(posterior.robust, found.parts[: 1 + (len(found.groups) == 1)]), Weight.REMARK),
        ([posterior.unjudged(found), _advice(found)], Weight.REMARK),
        (_quiet_parts(found, first), Weight.DETAIL),
        (
            [_method(found)],
            Weight.FINDING if found.by_rule_of_thumb and found.main.flagged else Weight.DETAIL,
        ),
    ]
    return [(text, weight) for some, weight in texts for text in some if text]


def _other_parts(found: Findings, first: Findings) -> Iterator[str]:
    """Of the cases and the groupings, those that stand out and that the headline leaves out."""
    for name, part in found.wider_groups.items():
        if part is not first and part.stands_out:
            yield group_headline(name, part)
    if first is not found and found.stands_out:
        yield of_units(found)


def _quiet_parts(found: Findings, first: Findings) -> Iterator[str]:
    for name, part in found.wider_groups.items():
        if not part.stands_out and not found.is_clean:
            yield f"No group by {printable(name)} drives the fit or stands out."
    if first is not found and not found.stands_out:
        yield of_units(found)


def _described(found: Findings) -> list[int]:
    """The further drivers that move another estimate, or for another cause."""
    moves, positions = found.drivers.moves, found.drivers.positions.tolist()
    far = found.causes.far if found.causes else {}
    stories: dict[Any, int] = {}
    for k in found.drivers_by_rank.tolist():
        if stories and positions[k] in found.neighbours:
            continue
        cause = far[positions[k]].name if positions[k] in far else None
        story = foremost(found.ranks, np.abs(moves[k])), cause
        stories.setdefault(None if np.isnan(moves[k]).any() else story, k)
    return list(stories.values())[1 : 1 + _MORE_DRIVERS]


def _more_drivers(found: Findings) -> Iterator[str]:
    for k in _described(found):
        position = int(found.drivers.positions[k])
        effect = phrases.effect(found, position, found.drivers.moves[k])
        case = named(found.units.noun, found.labels([position]))
        yield f"Without {case}, {effect} {phrases.why(found, position)}".strip()


def _neighbours(found: Findings) -> str:
    parts = []
    for source in dict.fromkeys(found.neighbours.values()):
        cases = found.labels(
            sorted(i for i, neighbours in found.neighbours.items() if neighbours == source)
        )
        one, its = named("case", found.labels([source])), "it is" if len(cases) == 1 else "they are"
        parts.append(
            f"{start(named('case', cases, 6))} {'looks' if len(cases) == 1 else 'look'} odd only "
            f"beside {one}: without that case, {its} ordinary."
        )
    return " ".join(parts)


def _handful(found: Findings) -> str:
    if not (found.handful and len(found.drivers.positions)):
        return ""
    cases = start(named(found.units.noun, found.labels(found.handful.positions)))
    return f"{cases} together do more: {phrases.together(found)}"


def _expected(found: Findings) -> str:
    chance = found.chance_of_a_driver or found.chance_of_a_handful
    if chance < _USUAL_CHANCE:
        return ""
    what = "A driver" if found.chance_of_a_driver else "Such a handful"
    return (
        f"{what} is to be expected in data this small: about {chance:.0%} of the data sets "
        "simulated from the fit have one. By itself it is no sign of a fault."
    )


def _masking(found: Findings) -> str:
    return phrases.masking(found) if found.masked and found.main.flagged else ""


def _together(found: Findings) -> str:
    suspects = found.suspects
    is_told = len(suspects) == 1 and suspects[0] in found.labels(_told(found))
    if found.refit is None or is_told or leads_with_the_suspects(found):
        return ""
    several = f"{phrases.suspects(found)} together"
    opening = f"Without {named('case', suspects) if len(suspects) == 1 else several}"
    if moves := phrases.joint_moves(found, _NOTABLE_MOVE, 3):
        return f"{opening}, {'; '.join(moves)}."
    return f"{opening}, no estimate moves by as much as {_NOTABLE_MOVE} standard errors."


def _told(found: Findings) -> list[int]:
    drivers = found.drivers.positions
    return drivers[[*found.drivers_by_rank[:1], *_described(found)]].tolist()


def _far(found: Findings) -> str:
    if found.causes is None:
        return ""
    told = {*_told(found), *(found.handful.positions if found.handful else ())}
    return phrases.far_together(found, [i for i in found.named.tolist() if i not in told])


def _lead(lead: Lead) -> str:
    if lead.low is None:
        what = "missing"
    elif isinstance(lead.low, str):
        what = quoted([lead.low])
    else:
        ends = [lead.low, lead.high]
        texts = figures(*ends) if isinstance(lead.low, np.number | int | float) else ends
        what = " to ".join(dict.fromkeys(map(printable, texts)))
    share = f"{lead.share:.0%}" if lead.share >= 0.01 else "under 1%"
    return f"{printable(lead.column)} is {what} (as in {share} of all cases)"


def _leads(found: Findings) -> str:
    if not found.leads:
        return ""
    count = len(found.leads[0].positions)
    kind = found.odd if count == len(found.main.flagged) else f"{found.odd} or masked"
    return (
        f"A lead, not a finding: in {'both' if count == 2 else f'all {count:,}'} {kind} cases, "
        f"{joined([_lead(lead) for lead in found.leads])}."
    )


def _conclusions(law: Alternative) -> str:
    if law.largest_move < 1:
        text = "No coefficient then moves by a standard error"
    else:
        move = np.copysign(law.largest_move, law.after - law.before)
        ends = Interval.wald(law.before, (law.after - law.before) / move), Interval(law.after)
        text = f"Then {phrases.goes(law.moved, *ends, phrases.in_se(move))}"
    if law.changed:
        return f"{text}, and the significance of {listing(law.changed, 5)} changes."
    return f"{text}; no coefficient's significance changes."


def _alternatives(found: Findings) -> str:
    others, noun = found.alternatives, found.units.noun
    if others is None:
        return ""
    parts, odd = [], f"{found.odd} {noun}s"
    better = [law for law in others.tried if law.bic < others.fitted_bic]
    better.sort(key=lambda law: law.is_extreme)
    if better:
        law = next((law for law in better if not law.n_flagged), better[0])
        gain = f"BIC is better by {figures(others.fitted_bic - law.bic, 0.0)[0]}"
        if law.n_flagged:
            parts.append(
                f"No other error distribution tried explains the {odd}. Under the best, "
                f"{law.name}, {gain}, but it leaves {counted(law.n_flagged, noun)} {found.odd}."
            )
        else:
            parts.append(
                f"With {law.name} errors the {odd} are explained: none is left, and {gain}."
            )
        parts.append(_conclusions(law))
        if law.is_extreme:
            parts.append("That fit's shape is extreme, so take it as a hint only.")
    elif others.tried:
        names = joined([law.name for law in others.tried])
        parts.append(
            f"Other errors fit no better by BIC ({names}), so they don't explain the {odd}."
        )
    if others.slow:
        parts.append(f"At this size {joined(others.slow)} errors are slow, and were not tried.")
    if others.failed:
        parts.append(f"With {joined(others.failed)} errors no fit was found.")
    return " ".join(parts)


def _advice(found: Findings) -> str:
    if not (found.suspects or (found.causes and found.causes.far)):
        return ""
    text = "Check the data named against their source."
    if found.suspects and found.alternatives is None:
        text += " If they are right, the model may lack something: heavier tails, or a predictor."
    return text


def _method(found: Findings) -> str:
    main, noun = found.main, found.units.noun
    measure = "curvature" if found.fit else "posterior curvature"
    if found.fit and not fitted_of(found.fit).objective.is_sum_over_cases:
        measure = "the curvature of the response scheme"
    if result_table(main).judged != "curvature":
        measure = result_table(main).judged
    text = f"The cutoff on {measure} is {main.cutoff:.3g} ({main.rule})."
    if np.isnan(main.cutoff):
        text = f"What is surprising is {main.rule}." * found.is_judged
    if found.by_rule_of_thumb:
        text += " Such a rule flags something in most clean data sets, so a flag is no evidence."
    if found.section:
        return " ".join(filter(None, [posterior.method(found), text, posterior.positions(found)]))
    count = found.drivers.n_refitted
    which = "" if count == found.units.counted.sum() else f" of the {count:,} likeliest {noun}s"
    return f"Exact refits without each{which or f' {noun}'} say what drives the fit. {text}"
