"""Plots for the page's template, in percentages, so that their text keeps its size."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from pminfluence._core.arrays import Array, largest
from pminfluence._core.wording import clipped, printable, told_apart
from pminfluence._plots.canvas import Ticks, axis_places, label_places
from pminfluence._posterior.outcomes import UNSETTLED
from pminfluence._report.record import Moves
from pminfluence._results.claim import ClaimInfluence
from pminfluence._results.result import chance_text

_MARGIN = 0.06
"""So that no point sits on the frame."""
_CELLS = 200, 100
"""Across and up, so that a cell is about a dot's size."""
_MOST_LABELS = 8
"""More collide on a phone."""
_LETTERS = 38
"""That fit along an axis on a phone."""
_DECADES = 6
"""Smaller values would squeeze the ones that matter into a corner."""
_ZONED = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(\.\d+)?[-+]\d\d:\d\d")


@dataclass(frozen=True, eq=False)
class Axis:
    name: str
    ends: tuple[float, float]
    shares: Array
    """Of the way along, for each case. An infinite value stands at the end."""
    ticks: Ticks

    @classmethod
    def of(cls, name: str, values: Array, ticks: Ticks | None = None, also: Any = ()) -> "Axis":
        values = np.asarray(values, float)
        finite = np.append(values[np.isfinite(values)], also)
        low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
        if high - low <= 1e-9 * abs(high):
            low, high = low - (abs(low) or 1) / 2, high + (abs(high) or 1) / 2
        if ticks is None:
            is_whole = high - low > 1 and bool((finite % 1 == 0).all())
            found = MaxNLocator(5, steps=[1, 2, 5, 10], integer=is_whole).tick_values(low, high)
            slack = _MARGIN * (high - low)
            places = np.array([x for x in found if low - slack <= x <= high + slack])
            ticks = places, [_tick_text(x, high - low) for x in places]
        high += 0.15 * (high - low) * np.isposinf(values).any()
        ends = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
        return cls(name, ends, (np.clip(values, low, high) - ends[0]) / np.ptp(ends), ticks)

    @classmethod
    def of_labels(cls, name: str, labels: pd.Index) -> "Axis":
        # netCDF holds a time with a zone as text. An axis goes by its local time either way.
        if len(labels) and all(isinstance(x, str) and _ZONED.fullmatch(x) for x in labels):
            labels = pd.to_datetime(labels.str[:-6], format="ISO8601")
        places, ticks = axis_places(pd.Series(labels), 5)
        if ticks:
            # As many as a phone has room for.
            step = -(-sum(len(text) + 2 for text in ticks[1]) // _LETTERS) or 1
            ticks = ticks[0][::step], ticks[1][::step]
        return cls.of(name, places, ticks)

    @classmethod
    def logarithmic(cls, name: str, values: Array, both: Array) -> "Axis":
        top = np.max(both[np.isfinite(both)], initial=1e-300)
        values, both = (
            np.log10(np.maximum(series, top / 10**_DECADES)) for series in (values, both)
        )
        ends = np.nanmin(both), np.log10(top)
        powers = np.arange(np.ceil(ends[0]), ends[1])
        ticks = (powers, [f"{10**power:g}" for power in powers]) if len(powers) > 1 else None
        if ticks is None:
            places = np.linspace(*ends, 3)
            ticks = places, [f"{10**place:.2g}" for place in places]
        return cls.of(name, values, ticks, ends)

    def share(self, value: Any) -> Any:
        return (value - self.ends[0]) / np.ptp(self.ends)


def _tick_text(value: float, span: float) -> str:
    value = round(value, 3 - int(np.floor(np.log10(span)))) + 0.0
    for unit, letter in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if 1000 * unit > abs(value) >= unit and span > 10_000 and span >= unit / 10:
            return f"{value / unit:g}{letter}"
    return f"{value:.8g}".replace("-", "−")


@dataclass(frozen=True, eq=False)
class Marks:
    """The listed cases, most important first."""

    positions: Array
    labels: Sequence[str]
    kinds: Sequence[str]


def chart(
    x: Axis,
    y: Axis,
    marks: Marks,
    caption: str,
    levels: Sequence[float] = (),
    named: Collection[str] = ("lost", "drives", "odd"),
    sizes: Array | None = None,
    is_diagonal: bool = False,
    first: Sequence[int] = (),
) -> dict[str, Any]:
    """`levels` get dashed lines, and the cases of the kinds in `named` get their labels,
    after those at the places `first`.
    """
    across, up = x.shares[marks.positions], y.shares[marks.positions]
    shown = np.flatnonzero(np.isfinite(across + up)).tolist()
    radii = np.where(np.array(marks.kinds) == "", 3.0, 4.5)
    if sizes is not None:
        radii = 2 + 6 * np.sqrt(np.minimum(np.nan_to_num(sizes[marks.positions]), 2))
    radii[np.array(marks.kinds) == "lost"] = 7.0
    chosen = pd.unique(np.array([*first, *(i for i in shown if marks.kinds[i] in named)], int))
    chosen = chosen[:_MOST_LABELS]
    short = told_apart(marks.labels, 16)
    texts = [short[i] for i in chosen]
    # The corners give the panel's own extent; and on a phone a letter is wide.
    corners = np.append(across, [0, 1]), np.append(up, [0, 1])
    places = label_places(*corners, chosen, [int(1.5 * len(text)) + 1 for text in texts], 0, 0.075)
    return {
        "caption": caption,
        "x": {"name": x.name, "ticks": _ticks(x, False)},
        "y": {"name": y.name, "ticks": _ticks(y, True)},
        "levels": [_percent(1 - y.share(level)) for level in levels],
        "is_diagonal": is_diagonal,
        "joins": [],
        "cloud": _cloud(x, y, marks.positions),
        "points": [
            (i, _percent(across[i]), _percent(1 - up[i]), f"{radii[i]:.2g}", marks.kinds[i])
            for i in shown[::-1]
        ],
        "labels": [
            (text, _percent(a), _percent(1 - b), side == "left", round(radii[i]))
            for i, text, (a, b, side) in zip(chosen, texts, places)
        ],
        "leaders": [
            [*map(_percent, (across[i], 1 - up[i], a, 1 - b))]
            for i, (a, b, _) in zip(chosen, places)
            if abs(b - up[i]) > 0.01
        ],
    }


def _percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def _ticks(axis: Axis, is_upright: bool) -> list[tuple[str, str]]:
    shares = axis.share(axis.ticks[0])
    return list(zip(map(_percent, 1 - shares if is_upright else shares), axis.ticks[1]))


def _cloud(x: Axis, y: Axis, listed: Array) -> str:
    """The cases that are not listed, as a path through the runs of cells that hold any."""
    is_shown = np.isfinite(x.shares + y.shares)
    is_shown[listed] = False
    held = np.zeros((_CELLS[1] + 1, _CELLS[0] + 3), np.int8)
    rows, columns = (1 - y.shares[is_shown]) * _CELLS[1], x.shares[is_shown] * _CELLS[0]
    held[np.rint(rows).astype(int), 1 + np.rint(columns).astype(int)] = 1
    (rows, starts), (_, ends) = (np.nonzero(np.diff(held) == step) for step in (1, -1))
    return "".join(f"M{a} {row}h{b - a - 1}" for row, a, b in zip(rows, starts, ends))


def prior_curves(claim: ClaimInfluence) -> dict[str, Any] | None:
    """As `plot_priors` draws them. Each is named where it is furthest from the claim's own."""
    if (curves := claim.prior_curves).empty:
        return None
    distances = (curves - claim.baseline).abs()
    lines = [curves[name].dropna() for name in distances.max().sort_values(ascending=False).index]
    whole, starts = pd.concat(lines), np.cumsum([0, *map(len, lines)])
    doublings = np.log2(whole.index.to_numpy(float))
    steps = np.arange(np.ceil(doublings.min()), doublings.max() + 1e-9)
    ticks = steps, [f"1/{2**-k:g}" if k < 0 else f"{2**k:g}" for k in steps]
    x = Axis.of("the prior's width, as a multiple of its own", doublings, ticks)
    y = Axis.of("probability of the claim", whole.to_numpy(), also=[claim.required])
    furthest = starts[:-1] + [np.abs(line.to_numpy() - claim.baseline).argmax() for line in lines]
    names = [printable(line.name) for line in lines for _ in line]
    marks = Marks(np.arange(len(whole)), names, [""] * len(whole))
    caption = (
        "The claim's probability as each prior is made narrower or wider. It must reach the dashed "
        f"line, at {claim.required:g}."
    )
    ends = np.column_stack([x.shares, 1 - y.shares])
    joins = [[*ends[i], *ends[i + 1]] for i in range(len(whole)) if i + 1 not in starts]
    drawn = chart(x, y, marks, caption, [claim.required], first=furthest.tolist())
    return drawn | {"joins": [list(map(_percent, join)) for join in joins]}


_FOREST_ROWS = 20
"""They fit on a screen."""


def forests(
    moves: Moves, labels: Sequence[str], chances: Any = (), first: Any = ()
) -> list[dict[str, Any]]:
    """One for each estimate, with what matters most in front. `labels` and the claim's `chances`
    are of the first listed changes. Those at the places `first` are shown in any case.
    """
    sizes = np.nan_to_num(np.abs(moves.moves)).max(axis=0, initial=0.0)
    is_shown = (sizes > 0) & moves.estimates.notna().all(axis=1).to_numpy()
    order = np.lexsort((-sizes, np.array(moves.ranks), np.arange(len(sizes)) != moves.lead))
    return [_forest(moves, j, labels, chances, first) for j in order.tolist() if is_shown[j]]


def _forest(
    moves: Moves, j: int, labels: Sequence[str], chances: Sequence[float], first: Sequence[int]
) -> dict[str, Any]:
    own, before = moves.moves[: len(labels), j], moves.before(j)
    top = pd.unique(np.array([*first, *largest(np.abs(own), _FOREST_ROWS)], int))[:_FOREST_ROWS]
    top = top[np.isfinite(own[top])]
    places = top[np.argsort(own[top])].tolist()
    after = {i: moves.after(i, j) for i in places if moves.ways[i] != UNSETTLED}
    low, high = (f([before, *after.values()]) for f in (np.nanmin, np.nanmax))
    has_zero = low - (high - low) / 4 < 0 < high + (high - low) / 4
    axis = Axis.of("", np.array([low, high]), also=[0.0] * bool(has_zero))
    told = {i: moves.after_text(i, j) for i in after}

    def row(i: int) -> dict[str, Any]:
        chance = chances[i] if len(chances) else None
        return {
            "place": i,
            "label": labels[i],
            "at": _places(axis, after[i]) if i in after else None,
            "text": told.get(i, f"unsettled: {moves.amount(own[i])} or more"),
            "is_far": abs(own[i]) >= 1,
            "chance": chance is not None and (chance_text(chance, 0.01) if chance >= 0 else "–"),
        }

    return {
        "j": j,
        "name": clipped(moves.names[j], 200),
        "ends": axis.ends,
        "whole": {"at": _places(axis, before), "text": moves.before_text(j)},
        "zero": has_zero and _percent(axis.share(0.0)),
        "rows": list(map(row, places)),
        "has_rough_ends": moves.is_posterior and any(np.isnan(x.low) for x in after.values()),
    }


def _places(axis: Axis, interval: Sequence[float]) -> list[str | None]:
    """Of the estimate and of the interval's lower end; and the interval's length."""
    middle, low, high = axis.share(np.array(interval))
    return [None if np.isnan(x) else _percent(x) for x in (middle, low, high - low)]
