"""One view of the page, of the cases or of one grouping, with its tables and charts."""

import numbers
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.arrays import Array, largest
from pminfluence._core.wording import (
    TRIAL,
    cell_text,
    clipped,
    data_text,
    missing_as_nan,
    printable,
)
from pminfluence._report.checks import beyond_cutoff
from pminfluence._report.page.charts import Axis, Marks, chart, forests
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
_PRINTED_LETTERS = 115
"""Beside the labels. With no script to split it, a wider table prints each row on several lines."""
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
    rows: list[dict[str, Any]] = [
        {
            "label": _cell(label, True),
            "place": place,
            "kind": kinds[place] if place >= 0 else "",
            "cells": [_cell(value, is_data) for value in row],
        }
        for label, place, row in zip(frame.index, places, frame.itertuples(False, None))
    ]
    figures = [x["text"] for row in rows for x in row["cells"] if x["number"] is not None]
    width = max([10, *map(len, figures)]) + 2
    return {
        "head": [
            {"text": printable(frame.index.name or "name"), "numeric": False},
            *({"text": printable(n), "numeric": v.dtype.kind in "biuf"} for n, v in frame.items()),
        ],
        "rows": rows,
        "printed_width": width * (width * frame.shape[1] > _PRINTED_LETTERS),
    }


def estimates_grid(frame: pd.DataFrame | None) -> dict[str, Any] | None:
    if frame is None or frame.empty:
        return None
    return grid(frame.head(_MOST_ESTIMATES)) | {"n_more": max(len(frame) - _MOST_ESTIMATES, 0)}


# One view of the page: the cases, or the groups of one grouping.

_MOVE_AT_THE_MODE = (
    "How far an estimate goes without each {noun}, at most, in standard errors. Beyond the dashed "
    "line it drives the fit."
)
_CLAIM = "The claim's probability without each {noun}. It must reach the dashed line, at {bar:g}."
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
        if self.record.noun == TRIAL:
            return TRIAL.word
        return "group" if self.name else "case" if self.record.members is None else "cluster"

    @property
    def word(self) -> str | None:
        """The user's own for one of them, if there is one."""
        return printable(self.name) if self.name and self.record.noun != TRIAL else None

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
        return grid(frame.rename_axis(self.word or self.noun), places, self.marks.kinds, is_data)

    def shown(self) -> dict[str, Any]:
        """For the template."""
        record, charts = self.record, self._charts()
        is_led = "move" in charts and (
            record.drivers or not record.flagged or record.moves.is_posterior
        )
        lead = charts.pop("claim" if record.claim else "move" if is_led else "curvature")
        estimates = record.estimates
        return {
            "name": self.word,
            "noun": self.noun,
            "n_cases": len(record.table),
            "lead": lead,
            "forests": self._forests(),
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
        along = Axis.of_labels(self.word or self.noun, table.index)

        def index_plot(name: str, values: Array, caption: str, cutoff: float = np.nan) -> None:
            levels = [cutoff] if abs(cutoff) < 1e300 else []
            y = Axis.of(name.replace("_", " "), values, also=[0, *levels])
            named = ("lost", "drives", *["odd"] * (name != "leverage"))
            caption = caption.replace("case", self.noun)
            charts[name] = chart(along, y, marks, caption, levels, named)

        if claim := record.claim:
            bars = [claim.required]
            y = Axis.of("probability of the claim", claim.probability.values, also=bars)
            caption = _CLAIM.format(noun=self.word or self.noun, bar=claim.required)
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
            "name": self.word,
            "odd": self.odd,
            "nCases": len(record.table),
            "call": call_of(record, self.name, count),
            "claim": self._claim(),
            "hasModel": record.origin.model is not None,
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
            "without": [
                chance_text(p, 0.01) if p >= 0 else None
                for p in claim.probability.values[self.positions]
            ],
            # A tick can't stand for several like trials.
            "fewest": [] if self.record.noun == TRIAL else self.places(claim.fewest).tolist(),
            "withoutFewest": claim.fewest and chance_text(claim.fewest_probability),
        }

    def _forests(self) -> list[dict[str, Any]]:
        moves, labels = self.record.moves, self.marks.labels
        if (claim := self.record.claim) is None:
            return forests(moves, labels)
        flips = self.places(claim.flips[:5])
        return forests(moves, labels, claim.probability.values[self.positions], flips[flips >= 0])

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
