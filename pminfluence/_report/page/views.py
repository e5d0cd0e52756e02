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
from pminfluence._report.page.charts import Axis, Marks, chart
from pminfluence._report.page.grids import grid
from pminfluence._results.result import result_table

_MOVE_AT_THE_MODE = (
    "How far an estimate goes without each {noun}, at most, in standard errors. Beyond the dashed "
    "line it drives the fit."
)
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
        kinds = np.select([drives, is_odd], ["drives", "odd"], "").tolist()
        return Marks(self.positions, [clipped(label, 200) for label in self.labels], kinds)

    def grid(self, frame: pd.DataFrame, exact: bool = False) -> dict[str, Any]:
        places = self.places(frame.index).tolist()
        return grid(frame.rename_axis(self.name or self.noun), places, self.marks.kinds, exact)

    def shown(self) -> dict[str, Any]:
        """For the template."""
        contents, charts = self.contents, self._charts()
        # A driver's curvature can be the smallest of all.
        listed = contents.table.iloc[self.positions]
        sizes = np.where(self.labels.isin(contents.drivers), np.inf, listed["curvature"])
        is_led = "move" in charts and (contents.drivers or not contents.flagged)
        lead = charts.pop("move" if is_led else "curvature")
        return {
            "name": self.name and printable(self.name),
            "noun": self.noun,
            "n_cases": len(contents.table),
            "lead": lead,
            "charts": list(charts.values()),
            "top": self.grid(contents.top),
            "rows": None if contents.rows is None else self.grid(contents.rows, exact=True),
            "rows_are_cut": contents.rows_are_cut,
            "cases": self.grid(listed.iloc[largest(sizes, len(sizes))]),
        }

    def _charts(self) -> dict[str, dict[str, Any]]:
        contents, marks, charts = self.contents, self.marks, dict[str, Any]()
        table, sizes = contents.table, contents.listing.sizes
        along = Axis.of_labels(printable(self.name or self.noun), table.index)

        def index_plot(name: str, values: Array, caption: str, cutoff: float = np.nan) -> None:
            levels = [cutoff] if abs(cutoff) < 1e300 else []
            y = Axis.of(name.replace("_", " "), values, also=[0, *levels])
            named = ("drives",) if name == "leverage" else ("drives", "odd")
            caption = caption.replace("case", self.noun)
            charts[name] = chart(along, y, marks, caption, levels, named)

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
                charts["leverage"] = chart(x, y, marks, _LEVERAGE, [0.0], ["drives"], sizes)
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
        verdicts = [
            [word for word, is_so in verdict.items() if is_so] for verdict in self._verdicts()
        ]
        content = {
            "noun": self.noun,
            "name": self.name and printable(self.name),
            "report": f"report.groups[{self.name!r}]" if self.name else "report",
            "labels": self.marks.labels,
            "literals": listing.literals[:count],
            "positions": self.positions.tolist(),
            "verdicts": verdicts,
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

    def _verdicts(self) -> list[dict[str, bool]]:
        contents, facts = self.contents, self.contents.facts
        listed = contents.table.iloc[self.positions]
        words = {
            "drives": contents.drivers,
            "drives with others": facts.get("handful") or [],
            "surprising" if "p_value" in listed else "flagged": contents.flagged,
            "masked": contents.masked,
            "borderline": facts.get("borderline") or [],
        }
        texts = self.labels.map(_as_stored)
        marks = {word: texts.isin(list(map(_as_stored, cases))) for word, cases in words.items()}
        marks |= {"neighbour": listed["neighbour"].to_numpy()} if "neighbour" in listed else {}
        return pd.DataFrame(marks).to_dict("records")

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
