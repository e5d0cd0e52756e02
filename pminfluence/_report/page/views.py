"""One view of the page: the cases, or the groups of one grouping."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.arrays import largest
from pminfluence._core.types import Array
from pminfluence._core.wording import clipped, printable
from pminfluence._report.contents import CAPTIONS, Contents
from pminfluence._report.exports import plain
from pminfluence._report.findings import beyond_cutoff
from pminfluence._report.page.calls import call_of
from pminfluence._report.page.charts import Axis, Marks, chart
from pminfluence._report.page.grids import estimates_grid, grid
from pminfluence._report.sentences import Weight
from pminfluence._results.intervals import chance_text
from pminfluence._results.result import result_table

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
    contents: Contents
    name: str | None
    """The grouping's."""
    most: int
    """How many are listed."""

    @property
    def noun(self) -> str:
        return "group" if self.name else "case" if self.contents.members is None else "cluster"

    @cached_property
    def positions(self) -> Array:
        return self.contents.listing.positions[: self.most]

    @cached_property
    def labels(self) -> pd.Index:
        return self.contents.table.index[self.positions]

    def places(self, labels: Any) -> Array:
        return self.labels.get_indexer(pd.Index(labels, tupleize_cols=False))

    @cached_property
    def marks(self) -> Marks:
        contents = self.contents
        drives = self.labels.isin(contents.drivers)
        is_odd = self.labels.isin([*contents.flagged, *contents.masked])
        is_lost = np.array(contents.listing.ways[: len(drives)]) == "none"
        kinds = np.select([is_lost, drives, is_odd], ["lost", "drives", "odd"], "").tolist()
        return Marks(self.positions, [clipped(label, 200) for label in self.labels], kinds)

    @property
    def odd(self) -> str:
        return beyond_cutoff("p_value" in self.contents.table)

    def grid(self, frame: pd.DataFrame, is_data: bool = False) -> dict[str, Any]:
        places = self.places(frame.index).tolist()
        return grid(frame.rename_axis(self.name or self.noun), places, self.marks.kinds, is_data)

    def sentences(self, weight: Weight) -> list[str]:
        told = zip(self.contents.verdict[1:], self.contents.weights)
        return [text for text, its in told if its == weight]

    def shown(self) -> dict[str, Any]:
        """For the template."""
        contents, charts = self.contents, self._charts()
        is_led = "move" in charts and (contents.drivers or not contents.flagged)
        lead = charts.pop("claim" if contents.claim else "move" if is_led else "curvature")
        estimates = contents.estimates
        return {
            "name": self.name and printable(self.name),
            "noun": self.noun,
            "n_cases": len(contents.table),
            "lead": lead,
            "beside": charts.pop("posterior", None),
            "charts": list(charts.values()),
            "remarks": self.sentences(Weight.REMARK),
            "details": self.sentences(Weight.DETAIL),
            "top": self.grid(contents.top),
            "rows": self._named_rows(),
            "rows_are_cut": contents.rows_are_cut,
            "cases": self.grid(self._listed()),
            "estimates": estimates_grid(estimates),
            "has_refit": estimates is not None and "without" in estimates,
            "alternatives": estimates_grid(self._alternatives()),
        }

    def _alternatives(self) -> pd.DataFrame | None:
        names = {"bic": "BIC", "n_flagged": f"still {self.odd}", "largest_move": "largest move"}
        others = self.contents.alternatives
        return None if others is None else others.rename(columns=names)

    def _named_rows(self) -> dict[str, Any] | None:
        if self.contents.rows is None:
            return None
        listing, named = self.contents.listing, self.places(self.contents.rows.index)
        places = [place for place in named if place >= 0 and listing.cells[place]]
        cells = [listing.cells[place] for place in places]
        return self.grid(pd.DataFrame(cells, self.labels[places], listing.columns), is_data=True)

    def _listed(self) -> pd.DataFrame:
        """The table's rows, with the move and one verdict in front, and the largest move first."""
        contents, sizes = self.contents, self.contents.listing.sizes
        listed = contents.table.iloc[self.positions]
        first: dict[str, Any] = {} if sizes is None else {"move": sizes[self.positions]}
        first["verdict"] = [", ".join(words) for words in self._verdicts]
        for name, group in contents.shown_groups.items():
            if (members := group.main_members) is not None:
                labels = np.array([*map(printable, group.table.index), ""])
                first[f"in {printable(name)}"] = labels[members[self.positions]]
        rest = listed.drop(columns=[*listed.select_dtypes(bool), "posterior_move"], errors="ignore")
        table = pd.concat([pd.DataFrame(first, listed.index), rest], axis=1)
        # A driver's curvature can be the smallest of all.
        curvature = np.where(self.labels.isin(contents.drivers), np.inf, listed["curvature"])
        return table.iloc[largest(first.get("move", curvature), len(table))]

    def _charts(self) -> dict[str, dict[str, Any]]:
        contents, marks, charts = self.contents, self.marks, dict[str, Any]()
        table, sizes = contents.table, contents.listing.sizes
        along = Axis.of_labels(printable(self.name or self.noun), table.index)

        def index_plot(name: str, values: Array, caption: str, cutoff: float = np.nan) -> None:
            levels = [cutoff] if abs(cutoff) < 1e300 else []
            y = Axis.of(name.replace("_", " "), values, also=[0, *levels])
            named = ("lost", "drives", *["odd"] * (name != "leverage"))
            caption = caption.replace("case", self.noun)
            charts[name] = chart(along, y, marks, caption, levels, named)

        if claim := contents.claim:
            bars = [claim.required]
            y = Axis.of("probability of the claim", claim.probability.values, also=bars)
            caption = _CLAIM.format(noun=self.name or self.noun, bar=claim.required)
            first_named = self.places([*claim.fewest, *claim.flips])
            first_named = first_named[first_named >= 0].tolist()
            charts["claim"] = chart(along, y, marks, caption, bars, (), first=first_named)
        if sizes is not None and contents.posterior is None:
            index_plot("move", sizes, _MOVE_AT_THE_MODE.format(noun=self.noun), 1.0)
        for results, caption in contents.pictures:
            first, *others = map(result_table, results)
            values = first.columns[first.judged]
            if others:
                pair = first.columns[first.measure], others[0].columns[others[0].measure]
                names = "curvature at the mode", "the posterior's curvature"
                x, y = (Axis.logarithmic(*named, np.append(*pair)) for named in zip(names, pair))
                charts["posterior"] = chart(x, y, marks, caption, is_diagonal=True)
            elif first.measure == "leverage" and "residual" in table:
                x, y = Axis.of("leverage", values), Axis.of("residual", table["residual"], also=0)
                charts["leverage"] = chart(x, y, marks, _LEVERAGE, [0.0], ["lost", "drives"], sizes)
            elif caption in (CAPTIONS["leverage"], CAPTIONS["residual"]):
                index_plot(first.measure, values, caption)
            else:
                name = "curvature" if first.judged == "direction" else first.measure
                values = np.abs(values) if first.judged == "direction" else values
                index_plot(name, values, caption, results[0].cutoff)
                if first.judged == "direction":
                    charts[name]["y"]["name"] = "|direction|"
        return charts

    def data(self, whole: "View") -> dict[str, Any]:
        """For the script. `whole` is the view of the rows."""
        contents, listing, count = self.contents, self.contents.listing, len(self.positions)
        content = {
            "noun": self.noun,
            "name": self.name and printable(self.name),
            "odd": self.odd,
            "nCases": len(contents.table),
            "call": call_of(contents, self.name, count),
            "claim": self._claim(),
            "forests": list(map(self._forest, range(len(listing.estimates)))),
            "forestOrder": self._forest_order(),
            "labels": self.marks.labels,
            "verdicts": self._verdicts,
            "columns": listing.columns,
            "cells": listing.cells[:count],
            "isPosterior": contents.posterior is not None,
            "params": [clipped(name, 200) for name in listing.estimates.index],
            "estimates": listing.estimates.to_numpy().tolist(),
            "nParams": listing.n_params,
            "moves": [[float(f"{x:.5g}") for x in row] for row in listing.moves[:count].tolist()],
            "ways": listing.ways[:count],
            "refit": self._refit(),
        }
        if self.name and (members := contents.main_members) is not None:
            groups = members[whole.positions]
            content["ofCase"] = pd.Index(self.positions).get_indexer(groups).tolist()
        if contents.members is not None:
            content["nRows"] = np.bincount(contents.members[contents.members >= 0])[
                self.positions
            ].tolist()
        return plain(content)

    def _claim(self) -> dict[str, Any] | None:
        if (claim := self.contents.claim) is None:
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
        listing = self.contents.listing
        moves, (estimate, scale, *_) = listing.moves[: self.most, j], listing.estimates.iloc[j]
        top = largest(np.abs(moves), _FOREST_ROWS)
        top = top[np.isfinite(moves[top])]
        top = top[np.argsort(moves[top])]
        return [[i, estimate + moves[i] * scale, *listing.ends[i, j]] for i in top.tolist()]

    def _forest_order(self) -> list[int]:
        """What matters most comes first."""
        listing = self.contents.listing
        sizes = np.nan_to_num(np.abs(listing.moves)).max(axis=0, initial=0.0)
        is_shown = (sizes > 0) & listing.estimates.notna().all(axis=1).to_numpy()
        return [j for j in np.lexsort((-sizes, np.array(listing.ranks))).tolist() if is_shown[j]]

    @cached_property
    def _verdicts(self) -> list[list[str]]:
        contents, facts = self.contents, self.contents.facts
        listed = contents.table.iloc[self.positions]
        words = {
            "drives": contents.drivers,
            "drives with others": facts.get("handful") or [],
            self.odd: contents.flagged,
            "masked": contents.masked,
            "borderline": facts.get("borderline") or [],
            "reverses the claim": contents.claim.flips if contents.claim else [],
        }
        texts = self.labels.map(_as_stored)
        marks = {word: texts.isin(list(map(_as_stored, cases))) for word, cases in words.items()}
        marks |= {"neighbour": listed["neighbour"].to_numpy()} if "neighbour" in listed else {}
        marks["no estimate without it"] = np.array(self.marks.kinds) == "lost"
        return [[word for word in marks if marks[word][i]] for i in range(len(listed))]

    def _refit(self) -> dict[str, Any] | None:
        """The one set of several cases for which the report has a refit."""
        contents = self.contents
        estimates, places = contents.estimates, self.places([*contents.flagged, *contents.masked])
        if contents.posterior is not None or estimates is None or "without" not in estimates:
            return None
        moves = estimates["move in se"].reindex(contents.listing.estimates.index)
        return None if (places < 0).any() else {"cases": places.tolist(), "moves": moves.tolist()}


def _as_stored(label: Any) -> str:
    """A stored report has a label that is a tuple as text in its table, and as a list elsewhere."""
    return printable(tuple(label) if isinstance(label, list) else label)
