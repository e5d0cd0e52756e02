"""What a report says of the posterior beyond its drivers, and of the mode beside it."""

from typing import Any

import numpy as np

from pminfluence._conclusions.agreement import CLEAR_RATIO
from pminfluence._core.arrays import largest
from pminfluence._core.wording import counted, listing, named, printable
from pminfluence._data.frames import are_positions
from pminfluence._data.posterior_trees import variables_in
from pminfluence._posterior.settling import obstacle
from pminfluence._report import phrases
from pminfluence._report.findings import Findings

_FEWEST_FOR_ROBUST = 15
"""Among fewer cases, a bulk can't be told from the rest."""
_MOST_SHOWN = 5
"""Labels that fit in a sentence."""
_MATTERING_SHARE = 0.1
"""Of the largest curvature."""


def beside_the_mode(found: Findings) -> str:
    if not (found.section and found.mode_drivers and found.causes) or found.section.is_chosen:
        return ""
    drivers, noun, parts = found.mode_drivers, found.units.noun, []
    leading = found.drivers.positions[found.drivers_by_rank[:1]]
    for position in [*leading, *found.mode_only[:1]]:
        case = named(noun, found.labels([position]))
        if position not in drivers.positions:
            parts.append(f"Without {case} the mode moves by less than a standard error.")
            continue
        moves = drivers.moves[drivers.positions.tolist().index(position)]
        text = f"Without {case}, {phrases.mode_effect(found, position, moves)}"
        if position not in leading:
            size = found.section.moves.sizes[position]
            text += f", though no posterior mean moves by more than {size:.2f} s.d"
        parts.append(f"{text}.")
    if len(more := found.mode_only[1:]):
        cases = phrases.start(named(noun, found.labels(more), _MOST_SHOWN))
        parts.append(f"{cases} also drive{'s' * (len(more) == 1)} the mode alone.")
    return " ".join(parts)


def unsettled(found: Findings) -> str:
    if not (section := found.section) or not len(section.unsettled):
        return ""
    labels, sampled = found.labels(section.unsettled), section.draws.posterior.sampled
    plain = [
        label if isinstance(label, int | float | str | tuple) else printable(label)
        for label in labels
    ]
    arguments = ["idata", "model", *([f"cases={plain!r}"] if len(plain) <= _MOST_SHOWN else [])]
    if found.units.clusters.codes is not None:
        arguments.append(f"by={found.grouping!r}" if found.grouping else "by=…")
    if sampled and sampled.effects and sampled.observed_model is sampled.as_sampled:
        arguments.append("integrate='auto'")
    call = printable(
        f"pmi.posterior_deletion({', '.join(arguments + ['quantities=…'] * section.is_chosen)})"
    )
    lack = obstacle(section.moves.quantities) if sampled else None
    remedy = f"{call} gives reliable figures, by sampling again if it must."
    cases = named(found.units.noun, labels, _MOST_SHOWN)
    return (
        f"Reweighting can't follow the posterior without {cases}, "
        f"and likely understates {'their' if len(labels) > 1 else 'its'} influence. "
        f"{lack or ('With the model, ' * (not sampled) + remedy)}"
    )


def robust(found: Findings) -> str:
    section = found.section
    if not section or section.robust is None or found.units.counted.sum() < _FEWEST_FOR_ROBUST:
        return ""
    if not len(order := largest(section.robust, int(np.sum(section.robust >= CLEAR_RATIO)))):
        return ""
    row, by_case = section.table.iloc[order[0]], found.units.clusters.codes is None
    more = f" The same holds for {listing(section.table.index[order[1:]], 4)}." * (len(order) > 1)
    return (
        f"The {'' if by_case else 'cluster-'}robust standard error of {printable(row.name)} is "
        f"{section.robust[order[0]]:.1f} times its posterior s.d. ({row['robust se']:.3g} against "
        f"{row['sd']:.3g}), so its interval is too narrow if the model is off.{more}"
    )


def disagreeing(found: Findings) -> list[Any]:
    """Similar cases share their Monte Carlo error, so a gap counts only if it is wide as well."""
    both = found.agreement
    assert both
    rows = found.positions(both.disagree)
    sizes, ratios = np.fmax(both.a.values, both.b.values), both.ratio.values[rows]
    wide = (ratios > CLEAR_RATIO) | (ratios < 1 / CLEAR_RATIO)
    return found.labels(rows[wide & (sizes[rows] >= _MATTERING_SHARE * np.nanmax(sizes))])


def gap(found: Findings) -> str:
    """Where the posterior leads, its own moves are given, and a gap is no news."""
    if (
        found.agreement is None
        or found.section
        or found.is_held
        or not (cases := disagreeing(found))
    ):
        return ""
    ratios = found.agreement.ratio.values[found.positions(cases)]
    span = " to ".join(dict.fromkeys(f"{end:.2g}" for end in (ratios.min(), ratios.max())))
    return (
        f"The posterior's own sensitivity to {named(found.units.noun, cases, 5)} is {span} times "
        f"the curvature, which Monte Carlo error doesn't explain (rank correlation "
        f"{found.agreement.spearman:.3f} overall). The posterior is not Gaussian there, a prior "
        "matters, or the draws are not its own."
    )


def unjudged(found: Findings) -> str:
    if not found.section or (posterior := found.section.draws.posterior).sampled:
        return ""
    lacking = ["leverage", f"{found.units.noun}s that hide each other"]
    lacking += ["the prior's pull"] * (found.section.prior is None)
    if not variables_in(posterior.tree, "sample_stats"):
        lacking.append("whether the draws are the true posterior's (variational ones mislead)")
    return f"Without the model, this report can't judge {phrases.joined(lacking)}."


def positions(found: Findings) -> str:
    """A case with no label goes by its position, which a reader may count from 1."""
    if found.units.noun != "case" or not len(found.named) or not are_positions(found.units.labels):
        return ""
    return f"Case {found.named[0]} is position {found.named[0]} (from 0) in the data."


def method(found: Findings) -> str:
    assert found.section
    used, n_draws = found.section.draws.n_draws, len(found.section.draws.posterior.parameters)
    some = f"{used:,} of " if used < n_draws else ""
    text = f"The posterior's moves come from reweighting {some}its {counted(n_draws, 'draw')}"
    for way, words in (("chains", "short chains"), ("matched", "matched draws")):
        if count := int(np.sum(found.section.moves.methods == way)):
            text += f", and for {counted(count, found.units.noun)} from {words}"
    return f"{text}."
