"""The pieces that several of a report's sentences share."""

from collections.abc import Sized
from typing import Any

import numpy as np

from pminfluence._conclusions.fragility import Fragility, intervals_in
from pminfluence._core.arrays import largest
from pminfluence._core.types import Array
from pminfluence._core.wording import counted, named, printable, quoted
from pminfluence._fitting.fit import fitted_of
from pminfluence._fitting.fit_abilities import judged_estimates
from pminfluence._mode.causes import Far
from pminfluence._report.findings import Findings
from pminfluence._report.ranks import foremost
from pminfluence._results.intervals import Interval, from_to


def are(items: Sized) -> str:
    return "is" if len(items) == 1 else "are"


def start(text: str) -> str:
    return text[0].upper() + text[1:]


def joined(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def figures(*values: float, least: int = 3) -> list[str]:
    """With digits enough that values which differ read as different, and whole numbers whole."""
    gaps = np.diff(np.unique(values))
    size = max(np.abs(values))
    digits = int(np.clip(np.log10(size / gaps.min()) + 2, least, 15)) if len(gaps) else least + 3
    return [figure(value, digits) for value in values]


def figure(value: float, digits: int) -> str:
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e9 else f"{value + 0.0:.{digits}g}"


def goes(name: Any, before: Interval, after: Interval, move: str) -> str:
    return f"{printable(name)} goes {from_to(before, after)} {move}"


def in_se(move: float) -> str:
    return f"({move:+,.1f} standard errors)"


def in_sd(move: float, is_unsettled: bool = False) -> str:
    return f"({move:+,.1f} posterior s.d.{' or more' if is_unsettled else ''})"


def moved(found: Findings, j: int, move: float, is_first: bool = True) -> str:
    """At the mode. Beside a posterior, the first move of a list says so."""
    judged = judged_estimates(fitted_of(found.fit))
    name, (value, error) = judged.index[j], judged.iloc[j]
    before, after = Interval.wald(value, error), Interval(value + move * error)
    return "the mode of " * bool(found.section and is_first) + goes(
        name, before, after, in_se(move)
    )


def effect(found: Findings, position: int, moves: Array) -> str:
    """What follows "without it", with its full stop."""
    j = foremost(found.ranks, np.abs(moves))
    flip = _flip_of(found, position, j)
    if found.section:
        before, after = found.section.moves.intervals(position, j)
        text = goes(
            found.names[j], before, after, in_sd(moves[j], position in found.section.unsettled)
        )
        text = f"the posterior mean of {text}"
    elif flip:
        text = goes(found.names[j], *intervals_in(flip), in_se(moves[j]))
    else:
        text = mode_effect(found, position, moves)
    if not flip:
        return f"{text}."
    sides = [interval.side for interval in intervals_in(flip)]
    what = "changes its side of" if all(sides) else "leaves out" if sides[1] else "takes in"
    return f"{text}, so its 95% interval then {what} 0."


def _flip_of(found: Findings, position: int, j: int) -> Fragility | None:
    alone = found.labels([position])
    return next((f for f in found.fragile if f.cases == alone and f.param == found.names[j]), None)


def flip_of_first_driver(found: Findings) -> Fragility | None:
    """The headline tells of it with that driver."""
    if not len(order := found.drivers_by_rank):
        return None
    position, moves = int(found.drivers.positions[order[0]]), found.drivers.moves[order[0]]
    return _flip_of(found, position, foremost(found.ranks, np.abs(moves)))


def mode_effect(found: Findings, position: int, moves: Array) -> str:
    assert found.fit and found.causes
    if name := found.causes.sole_source.get(position):
        return f"{printable(name)} has no estimate"
    if np.isnan(moves).any():
        return "a refit finds no maximum"
    j = int(np.abs(moves).argmax()) if found.section else foremost(found.ranks, np.abs(moves))
    return moved(found, j, moves[j])


def joint_moves(found: Findings, least: float, most: int) -> list[str]:
    """Those of the refit without the flagged and the masked cases."""
    if found.refit is None:
        return []
    table = found.estimates()
    lost = table.index[table["without"].isna()]
    moves = table["move in se"].to_numpy()
    chosen = [j for j in largest(np.abs(moves), most) if abs(moves[j]) >= least]
    far = [moved(found, j, moves[j], j == chosen[0]) for j in chosen]
    return [*(f"{printable(name)} has no estimate" for name in lost[:1]), *far][:most]


def far_values(fars: list[Far], n_cases: int) -> str:
    """Such as "age (999, where the others lie from 20 to 70)"."""
    first, values = fars[0], [far.value for far in fars]
    rest = "the others" if first.n_far == len(fars) else f"all but {first.n_far} of the {n_cases:,}"
    ends = [figures(v, first.low, first.high)[0] for v in (min(values), max(values))]
    low, high = figures(first.low, first.high)
    where = f"are {low}" if first.low == first.high else f"lie from {low} to {high}"
    return f"{printable(first.name)} ({' to '.join(dict.fromkeys(ends))}, where {rest} {where})"


def why(found: Findings, position: int) -> str:
    causes, parts = found.causes, []
    assert causes
    if far := causes.far.get(position):
        parts.append(f"a far {far_values([far], int(found.units.counted.sum()))}")
    elif rare := causes.rare.get(position):
        company = f"only {counted(rare.count - 1, 'other')}" if rare.count > 1 else "no other"
        parts.append(f"a rare {printable(rare.name)} ({quoted([rare.level])}, like {company})")
    elif leverage := causes.leverage.get(position):
        parts.append(
            f"a high leverage ({leverage:.2g}, where the mean is {causes.mean_leverage:.2g})"
        )
    if residual := causes.residual.get(position):
        one = "a large residual" if found.units.clusters.codes is None else "large residuals"
        parts.append(one if np.isnan(residual) else f"{one} ({residual:+.1f})")
    if not parts:
        return "Neither its leverage nor its residual is large by itself." * causes.is_complete
    return f"It has {joined(parts)}."


def far_together(found: Findings, positions: Any, opening: str = "") -> str:
    """The predictor in which most of those cases are far."""
    assert found.causes
    by_name: dict[Any, dict[int, Far]] = {}
    for i in positions:
        if far := found.causes.far.get(i):
            by_name.setdefault(far.name, {})[i] = far
    if not by_name:
        return ""
    fars = max(by_name.values(), key=len)
    if not opening or len(fars) < len(positions):
        opening = start(named("case", found.labels(list(fars)), 5))
    text = far_values(list(fars.values()), int(found.units.counted.sum()))
    return f"{opening} {'has' if len(fars) == 1 else 'have'} a far {text}."


def together(found: Findings) -> str:
    """What follows the naming of the handful."""
    handful = found.handful
    assert handful
    if found.section:
        judged, j = found.section.moves.quantities, handful.param
        after = Interval(judged.means[j] + handful.move * judged.scales[j])
        change = goes(found.names[j], judged.interval(j), after, in_sd(handful.move))
        change = f"the posterior mean of {change}."
    elif np.isnan(handful.move):
        change = f"{printable(fitted_of(found.fit).names[handful.param])} has no estimate."
    else:
        change = f"{moved(found, handful.param, handful.move)}."
    return f"without them, {change} {far_together(found, handful.positions, 'They')}".strip()


def masking(found: Findings) -> str:
    masked = found.masked
    return (
        f"{start(named('case', masked, 12))} {are(masked)} masked: implausible under a fit of the "
        f"bulk of the data, though not {found.odd} one at a time."
    )


def suspects(found: Findings) -> str:
    kinds = [found.odd] * bool(found.main.flagged) + ["masked"] * bool(found.masked)
    return f"the {len(found.suspects):,} {' or '.join(kinds)} cases"
