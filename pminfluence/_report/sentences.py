"""The findings that follow the headline, in plain words."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from pminfluence._conclusions.fragility import Fragility
from pminfluence._core.wording import counted, listing, named, printable, quoted
from pminfluence._fitting.fit import fitted_of
from pminfluence._mode.alternatives import Alternative
from pminfluence._mode.leads import Lead
from pminfluence._report import phrases
from pminfluence._report import posterior_sentences as posterior
from pminfluence._report.findings import Findings
from pminfluence._report.headline import (
    group_headline,
    leading_groups,
    leads_with_the_suspects,
    own_headline,
)
from pminfluence._report.phrases import figures, joined, start
from pminfluence._results.drivers import SEVERAL, handful_size
from pminfluence._results.result import result_table

_NOTABLE_MOVE = 0.25
"""In standard errors."""
_MORE_DRIVERS = 2
"""Beside the headline's. The table has the rest."""
_MOST_FRAGILE = 3
"""More make a sentence too long to follow."""
_USUAL_CHANCE = 0.05
"""The usual level of a test."""


def sentences(found: Findings, grouping: str | None = None) -> list[str]:
    makers: list[Callable[[Findings], str]] = [
        *(_neighbours, posterior.beside_the_mode, partial(posterior.unsettled, grouping=grouping)),
        *(_handful, _expected, _masking, _together, _far, _leads, _fragility, _alternatives),
        *(posterior.prior, posterior.robust, posterior.gap, _advice, _passed),
        *(posterior.unjudged, _method),
    ]
    return [
        *_other_parts(found),
        *_more_drivers(found),
        *(text for maker in makers if (text := maker(found))),
    ]


def _other_parts(found: Findings) -> Iterator[str]:
    """Of the cases and the groupings, those that the headline leaves out."""
    leading = leading_groups(found)[:1]
    for name, part in found.wider_groups.items():
        if name in leading:
            yield from _more_drivers(part)
            yield from filter(None, [_handful(part), _expected(part)])
        elif part.stands_out:
            yield group_headline(name, part)
        elif not found.is_clean:
            yield f"No group by {printable(name)} drives the fit or stands out."
        yield from filter(None, [posterior.unsettled(part, name)])
        if len(found.groups) == 1:
            yield from filter(None, [posterior.robust(part)])
    if leading:
        yield own_headline(found)


def _described(found: Findings) -> list[int]:
    """The further drivers that move another estimate, or for another cause."""
    moves, positions = found.drivers.moves, found.drivers.positions.tolist()
    far = found.causes.far if found.causes else {}
    has_none, moved = np.isnan(moves.sum(axis=1)), np.nan_to_num(np.abs(moves)).argmax(axis=1)
    stories: dict[Any, int] = {}
    for k in [*range(len(moves))[:1], *(1 + np.argsort(has_none[1:], kind="stable")).tolist()]:
        if k and positions[k] in found.neighbours:
            continue
        cause = far[positions[k]].name if positions[k] in far else None
        stories.setdefault(None if has_none[k] else (moved[k], cause), k)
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
        f"{what} is to be expected in data this small: about {chance:.0%} of "
        "the data sets simulated from the fit have one. By itself it is no sign of a fault."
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
    return [*drivers[:1].tolist(), *drivers[_described(found)].tolist()]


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
    kind = "flagged" if count == len(found.main.flagged) else "flagged or masked"
    return (
        f"A lead, not a finding: in {'both' if count == 2 else f'all {count:,}'} {kind} cases, "
        f"{joined([_lead(lead) for lead in found.leads])}."
    )


def _fragile(result: Fragility) -> str:
    name, cases = printable(result.param), named("case", result.cases)
    if result.change == "sign":
        return f"the sign of {name} rests on {cases}"
    (value, error), (new, new_error) = result._before, result._after  # noqa: SLF001
    lost = abs(value) / error > abs(new) / new_error
    return f"that {name} is {'' if lost else 'not '}significant at 5% rests on {cases}"


def _fragility(found: Findings) -> str:
    if not found.fragile:
        return ""
    fewest = sorted(found.fragile, key=lambda result: len(result.cases))
    how = "in the posterior" if found.section else "by refits"
    text = f"Confirmed {how}, {'; '.join(map(_fragile, fewest[:_MOST_FRAGILE]))}."
    if more := list(dict.fromkeys(result.param for result in fewest[_MOST_FRAGILE:])):
        text += f" A few cases also decide {listing(more, 5)}: see pmi.fragility."
    return text


def _conclusions(law: Alternative) -> str:
    if law.largest_move < 1:
        text = "No coefficient then moves by a standard error"
    else:
        move = np.copysign(law.largest_move, law.after - law.before)
        text = f"Then {phrases.goes(law.moved, law.before, law.after, move)}"
    if law.changed:
        return f"{text}, and the significance of {listing(law.changed, 5)} changes."
    return f"{text}; no coefficient's significance changes."


def _alternatives(found: Findings) -> str:
    others, noun = found.alternatives, found.units.noun
    if others is None:
        return ""
    parts = []
    better = [law for law in others.tried if law.bic < others.fitted_bic]
    better.sort(key=lambda law: law.is_extreme)
    if better:
        law = next((law for law in better if not law.n_flagged), better[0])
        gain = f"BIC is better by {figures(others.fitted_bic - law.bic, 0.0)[0]}"
        if law.n_flagged:
            parts.append(
                f"No other error law tried explains the flags. Under the best, {law.name}, {gain}, "
                f"but it flags {counted(law.n_flagged, noun)}."
            )
        else:
            parts.append(
                f"With {law.name} errors the flags are explained: none is left, and {gain}."
            )
        parts.append(_conclusions(law))
        if law.is_extreme:
            parts.append("That fit's shape is extreme, so take it as a hint only.")
    elif others.tried:
        names = joined([law.name for law in others.tried])
        parts.append(
            f"Other errors fit no better by BIC ({names}), so they don't explain the flags."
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


def _passed(found: Findings) -> str:
    passed, noun = [], found.units.noun
    if found.is_handful_searched and not len(found.named):
        most = handful_size(int(found.units.counted.sum()))
        far = (
            f"a mean by {SEVERAL:g} s.d." if found.section else f"an estimate by {SEVERAL:g} errors"
        )
        passed.append(f"{most} {noun}s or fewer that move {far}")
    if found.unmasking and not found.masked:
        passed.append("masked cases")
    if (most := found.fragility_searched) and not found.fragile:
        few = "one case" if most == 1 else f"{most} cases or fewer"
        passed.append(f"a coefficient whose significance rests on {few}")
    if (
        found.section
        and found.section.prior is not None
        and not found.units.are_groups
        and not posterior.prior(found)
    ):
        passed.append("a prior that pulls notably, and harder than any case")
    if (
        found.agreement
        and not found.section
        and not found.is_held
        and not posterior.disagreeing(found)
    ):
        passed.append(
            "a clear gap from the posterior's own sensitivity (rank correlation "
            f"{found.agreement.spearman:.3f})"
        )
    return f"Looked for and not found: {'; '.join(passed).removesuffix('.')}." if passed else ""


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
