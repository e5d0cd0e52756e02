"""One view of the page, of the cases or of one grouping, with its tables and charts."""

import numbers
import re
import shlex
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from pminfluence._core.arrays import Array, largest
from pminfluence._core.wording import (
    cell_text,
    clipped,
    data_text,
    missing_as_nan,
    printable,
    told_apart,
)
from pminfluence._plots.canvas import Ticks, axis_places, label_places
from pminfluence._report.checks import beyond_cutoff
from pminfluence._report.record import Record, Weight
from pminfluence._report.storage import plain
from pminfluence._results.result import chance_text

# The call that gives the exact estimates without some units, in pieces for the page's script.


def call_of(record: Record, grouping: str | None, count: int) -> dict[str, Any]:
    """`labels` are those of the first listed units, as code. The script joins the chosen ones."""
    origin, positions = record.origin, record.moves.positions[:count]
    if origin.command:
        among = ["--among", grouping] if grouping else []
        texts = [printable(label) for label in record.table.index[positions]]
        return {
            "lead": "At the command line",
            "before": shlex.join([*origin.command, *among]) + " ",
            "labels": [shlex.quote(f"--without={text}") for text in texts],
            "between": " ",
            "after": "",
        }
    report = "report" if grouping is None else f"report.groups[{grouping!r}]"
    literals = zip(map(_literal, record.table.index[positions].tolist()), positions.tolist())
    names = [origin.model] if origin.model else []
    names += ["idata"] * (record.posterior is not None) + ["quantities"] * origin.has_functions
    # A stored report has neither the model nor the draws.
    arguments = [
        f"{'model' if name == 'fit' else name}={name}" for name in names
    ] * origin.is_stored
    return {
        "lead": f"In Python, with your own {', '.join(names)}" if arguments else "In Python",
        "before": f"{report}.estimates_without([",
        "labels": [literal or f"{report}.table.index[{i}]" for literal, i in literals],
        "between": ", ",
        "after": f"]{''.join(f', {argument}' for argument in arguments)})",
    }


def _literal(label: Any) -> str | None:
    """As Python code that needs no import, where it can be written so."""
    if isinstance(label, np.generic) and label.dtype.kind in "iufU":
        label = label.item()
    if isinstance(label, tuple):
        parts = list(map(_literal, label))
        return f"({', '.join(filter(None, parts))})" if len(parts) > 1 and all(parts) else None
    return repr(label) if type(label) in (int, float, str, bool) else None


# Tables for the page's template.

_LONGEST = 200
"""Free text would otherwise fill the page."""
_MOST_ESTIMATES = 500
"""More are effects, which nobody reads as a table."""
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?")


def _cell(value: Any, is_data: bool = False) -> dict[str, Any]:
    """A user's own value keeps its digits. Where that is text already, it still sorts by size."""
    value = missing_as_nan(value)
    text = clipped(data_text(value) if is_data else cell_text(value, blank=True), _LONGEST)
    if is_data and isinstance(value, str) and _NUMBER.fullmatch(value):
        value = float(value)
    if not isinstance(value, numbers.Real | np.bool_):
        return {"text": text, "number": None}
    key = "" if np.isnan(number := float(value)) else f"{np.clip(number, -1e300, 1e300):.15g}"
    return {"text": "∞" if text == "inf" and not is_data else text, "number": key}


def grid(
    frame: pd.DataFrame,
    places: Sequence[int] | None = None,
    kinds: Sequence[str] = (),
    is_data: bool = False,
) -> dict[str, Any]:
    """`places` are the rows' places among the listed cases, or −1. `kinds` are by those places."""
    places = [-1] * len(frame) if places is None else places
    return {
        "head": [
            {"text": printable(frame.index.name or "name"), "numeric": False},
            *({"text": printable(n), "numeric": v.dtype.kind in "biuf"} for n, v in frame.items()),
        ],
        "rows": [
            {
                "label": _cell(label, True),
                "place": place,
                "kind": kinds[place] if place >= 0 else "",
                "cells": [_cell(value, is_data) for value in row],
            }
            for label, place, row in zip(frame.index, places, frame.itertuples(False, None))
        ],
    }


def estimates_grid(frame: pd.DataFrame | None) -> dict[str, Any] | None:
    if frame is None or frame.empty:
        return None
    return grid(frame.head(_MOST_ESTIMATES)) | {"n_more": max(len(frame) - _MOST_ESTIMATES, 0)}


# Scatter plots for the page's template, in percentages, so that their text keeps its size.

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


# One view of the page: the cases, or the groups of one grouping.

_MOVE_AT_THE_MODE = (
    "How far an estimate goes without each {noun}, at most, in standard errors. Beyond the dashed "
    "line it drives the fit."
)
_CLAIM = "The claim's probability without each {noun}. It must reach the dashed line, at {bar:g}."
_FOREST_ROWS = 20
"""They fit on a screen."""
_LEVERAGE = "Residual against leverage. A larger point moves an estimate further."


@dataclass(frozen=True, eq=False)
class View:
    record: Record
    name: str | None
    """The grouping's."""
    most: int
    """How many are listed."""

    @property
    def noun(self) -> str:
        return "group" if self.name else "case" if self.record.members is None else "cluster"

    @cached_property
    def positions(self) -> Array:
        return self.record.moves.positions[: self.most]

    @cached_property
    def labels(self) -> pd.Index:
        return self.record.table.index[self.positions]

    def places(self, labels: Any) -> Array:
        return self.labels.get_indexer(pd.Index(labels, tupleize_cols=False))

    @cached_property
    def marks(self) -> Marks:
        record = self.record
        drives = self.labels.isin(record.drivers)
        is_odd = self.labels.isin([*record.flagged, *record.masked])
        is_lost = np.array(record.moves.ways[: len(drives)]) == "none"
        kinds = np.select([is_lost, drives, is_odd], ["lost", "drives", "odd"], "").tolist()
        return Marks(self.positions, [clipped(label, 200) for label in self.labels], kinds)

    @property
    def odd(self) -> str:
        return beyond_cutoff("p_value" in self.record.table)

    def grid(self, frame: pd.DataFrame, is_data: bool = False) -> dict[str, Any]:
        places = self.places(frame.index).tolist()
        return grid(frame.rename_axis(self.name or self.noun), places, self.marks.kinds, is_data)

    def shown(self) -> dict[str, Any]:
        """For the template."""
        record, charts = self.record, self._charts()
        is_led = "move" in charts and (
            record.drivers or not record.flagged or record.moves.is_posterior
        )
        lead = charts.pop("claim" if record.claim else "move" if is_led else "curvature")
        estimates = record.estimates
        return {
            "name": self.name and printable(self.name),
            "noun": self.noun,
            "n_cases": len(record.table),
            "lead": lead,
            "beside": charts.pop("posterior", None),
            "charts": list(charts.values()),
            "remarks": record.sentences(Weight.REMARK),
            "details": record.sentences(Weight.DETAIL),
            "top": self.grid(record.top),
            "rows": self._named_rows(),
            "rows_are_cut": record.rows_are_cut,
            "cases": self.grid(self._listed()),
            "estimates": estimates_grid(estimates),
            "has_refit": estimates is not None and "without" in estimates,
            "alternatives": estimates_grid(self._alternatives()),
        }

    def _alternatives(self) -> pd.DataFrame | None:
        names = {"bic": "BIC", "n_flagged": f"still {self.odd}", "largest_move": "largest move"}
        others = self.record.alternatives
        return None if others is None else others.rename(columns=names)

    def _named_rows(self) -> dict[str, Any] | None:
        if self.record.rows is None:
            return None
        record, named = self.record, self.places(self.record.rows.index)
        places = [place for place in named if place >= 0 and record.cells[place]]
        cells = [record.cells[place] for place in places]
        return self.grid(pd.DataFrame(cells, self.labels[places], record.columns), is_data=True)

    def _listed(self) -> pd.DataFrame:
        """The table's rows, with the move and one verdict in front, and the largest move first."""
        record, sizes = self.record, self.record.moves.sizes
        listed = record.table.iloc[self.positions]
        first: dict[str, Any] = {} if sizes is None else {"move": sizes[self.positions]}
        first["verdict"] = [", ".join(words) for words in self._verdicts]
        for name, group in record.shown_groups.items():
            if (members := group.main_members) is not None:
                labels = np.array([*map(printable, group.table.index), ""])
                first[f"in {printable(name)}"] = labels[members[self.positions]]
        rest = listed.drop(columns=[*listed.select_dtypes(bool), "posterior_move"], errors="ignore")
        table = pd.concat([pd.DataFrame(first, listed.index), rest], axis=1)
        # A driver's curvature can be the smallest of all.
        curvature = np.where(self.labels.isin(record.drivers), np.inf, listed["curvature"])
        return table.iloc[largest(first.get("move", curvature), len(table))]

    def _charts(self) -> dict[str, dict[str, Any]]:
        record, marks, charts = self.record, self.marks, dict[str, Any]()
        table, sizes = record.table, record.moves.sizes
        along = Axis.of_labels(printable(self.name or self.noun), table.index)

        def index_plot(name: str, values: Array, caption: str, cutoff: float = np.nan) -> None:
            levels = [cutoff] if abs(cutoff) < 1e300 else []
            y = Axis.of(name.replace("_", " "), values, also=[0, *levels])
            named = ("lost", "drives", *["odd"] * (name != "leverage"))
            caption = caption.replace("case", self.noun)
            charts[name] = chart(along, y, marks, caption, levels, named)

        if claim := record.claim:
            bars = [claim.required]
            y = Axis.of("probability of the claim", claim.probability.values, also=bars)
            caption = _CLAIM.format(noun=self.name or self.noun, bar=claim.required)
            first_named = self.places([*claim.fewest, *claim.flips])
            first_named = first_named[first_named >= 0].tolist()
            charts["claim"] = chart(along, y, marks, caption, bars, (), first=first_named)
        if sizes is not None and record.posterior is None:
            index_plot("move", sizes, _MOVE_AT_THE_MODE.format(noun=self.noun), 1.0)
        for measure, caption, values, cutoff, against in record.pictures:
            if against is not None:
                names, pair = (
                    ("curvature at the mode", "the posterior's curvature"),
                    (values, against),
                )
                x, y = (Axis.logarithmic(*named, np.append(*pair)) for named in zip(names, pair))
                charts["posterior"] = chart(x, y, marks, caption, is_diagonal=True)
            elif measure == "leverage" and "residual" in table:
                x, y = Axis.of("leverage", values), Axis.of("residual", table["residual"], also=0)
                charts["leverage"] = chart(x, y, marks, _LEVERAGE, [0.0], ["lost", "drives"], sizes)
            elif measure == "direction":
                index_plot("curvature", np.abs(values), caption, cutoff)
                charts["curvature"]["y"]["name"] = "|direction|"
            else:
                index_plot(
                    measure,
                    values,
                    caption,
                    np.nan if measure in ("leverage", "residual") else cutoff,
                )
        return charts

    def data(self, whole: "View") -> dict[str, Any]:
        """For the script. `whole` is the view of the rows."""
        record, listing, count = self.record, self.record.moves, len(self.positions)
        content = {
            "noun": self.noun,
            "name": self.name and printable(self.name),
            "odd": self.odd,
            "nCases": len(record.table),
            "call": call_of(record, self.name, count),
            "claim": self._claim(),
            "forests": list(map(self._forest, range(len(listing.estimates)))),
            "forestOrder": self._forest_order(),
            "labels": self.marks.labels,
            "verdicts": self._verdicts,
            "columns": record.columns,
            "cells": record.cells[:count],
            "isPosterior": record.posterior is not None,
            "params": [clipped(name, 200) for name in listing.estimates.index],
            "estimates": listing.estimates.to_numpy().tolist(),
            "nParams": record.n_estimates,
            "moves": [[float(f"{x:.5g}") for x in row] for row in listing.moves[:count].tolist()],
            "ways": listing.ways[:count].tolist(),
            "refit": self._refit(),
        }
        if self.name and (members := record.main_members) is not None:
            groups = members[whole.positions]
            content["ofCase"] = pd.Index(self.positions).get_indexer(groups).tolist()
        if record.members is not None:
            content["nRows"] = np.bincount(record.members[record.members >= 0])[
                self.positions
            ].tolist()
        return plain(content)

    def _claim(self) -> dict[str, Any] | None:
        if (claim := self.record.claim) is None:
            return None
        return {
            "text": printable(claim.claim),
            "baseline": chance_text(claim.baseline),
            "without": list(map(chance_text, claim.probability.values[self.positions])),
            "fewest": self.places(claim.fewest).tolist(),
            "withoutFewest": claim.fewest and chance_text(claim.fewest_probability),
        }

    def _forest(self, j: int) -> list[list[Any]]:
        """For the units that move that estimate most: their places, estimates and intervals."""
        listing = self.record.moves
        moves, (estimate, scale, *_) = listing.moves[: self.most, j], listing.estimates.iloc[j]
        top = largest(np.abs(moves), _FOREST_ROWS)
        top = top[np.isfinite(moves[top])]
        top = top[np.argsort(moves[top])]
        return [[i, estimate + moves[i] * scale, *listing.ends[i, j]] for i in top.tolist()]

    def _forest_order(self) -> list[int]:
        """What matters most comes first."""
        listing = self.record.moves
        sizes = np.nan_to_num(np.abs(listing.moves)).max(axis=0, initial=0.0)
        is_shown = (sizes > 0) & listing.estimates.notna().all(axis=1).to_numpy()
        return [j for j in np.lexsort((-sizes, np.array(listing.ranks))).tolist() if is_shown[j]]

    @cached_property
    def _verdicts(self) -> list[list[str]]:
        record, facts = self.record, self.record.facts
        listed = record.table.iloc[self.positions]
        words = {
            "drives": record.drivers,
            "drives with others": facts.get("handful") or [],
            self.odd: record.flagged,
            "masked": record.masked,
            "borderline": facts.get("borderline") or [],
            "reverses the claim": record.claim.flips if record.claim else [],
        }
        texts = self.labels.map(_as_stored)
        marks = {word: texts.isin(list(map(_as_stored, cases))) for word, cases in words.items()}
        marks |= {"neighbour": listed["neighbour"].to_numpy()} if "neighbour" in listed else {}
        marks["no estimate without it"] = np.array(self.marks.kinds) == "lost"
        return [[word for word in marks if marks[word][i]] for i in range(len(listed))]

    def _refit(self) -> dict[str, Any] | None:
        """The one set of several cases for which the report has a refit."""
        record = self.record
        estimates, places = record.estimates, self.places([*record.flagged, *record.masked])
        if record.posterior is not None or estimates is None or "without" not in estimates:
            return None
        moves = estimates["move in se"].reindex(record.moves.estimates.index)
        return None if (places < 0).any() else {"cases": places.tolist(), "moves": moves.tolist()}


def _as_stored(label: Any) -> str:
    """A stored report has a label that is a tuple as text in its table, and as a list elsewhere."""
    return printable(tuple(label) if isinstance(label, list) else label)
