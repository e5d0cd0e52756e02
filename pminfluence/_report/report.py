"""What `diagnose` returns."""

import html
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

import pandas as pd
import xarray as xr

from pminfluence._fitting.fit import Fit
from pminfluence._layout import text_table, wrapped
from pminfluence._report import exports
from pminfluence._report.files import write_whole
from pminfluence._report.findings import Findings
from pminfluence._report.sentences import estimates_table, headline, sentences, top_cases


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """Which cases drive a fit. It prints as sentences, and shows as a page in a notebook.

    Attributes
    ----------
    caveats : tuple of str
        What limits the report, and what it could not do.
    """

    _found: Findings
    caveats: tuple[str, ...]

    @cached_property
    def table(self) -> pd.DataFrame:
        """Every measure for every case, in the data's order."""
        return self._found.table()

    @property
    def flagged(self) -> list[Any]:
        """The labels beyond the cutoff, most influential first."""
        return list(self._found.main.flagged)

    @property
    def masked(self) -> list[Any]:
        """The further labels that ``unmask`` finds implausible."""
        return self._found.masked

    @property
    def cutoff(self) -> float:
        """On the scale of ``curvature``."""
        return self._found.main.cutoff

    @property
    def fit(self) -> Fit | None:
        """None if the report rests on the posterior alone."""
        return self._found.fit

    def __repr__(self) -> str:
        found = self._found
        parts = []
        if found.fit:
            parts.append("\n".join(map(wrapped, found.fit.summary().attrs["description"])))
        parts += [wrapped(headline(found)), text_table(top_cases(found, self.table))]
        parts.append("\n".join(wrapped(f"- {text}", "  ") for text in sentences(found)))
        if found.fit:
            estimates = estimates_table(found)
            parts.append(text_table(estimates.head(40), blank=True))
            if len(estimates) > 40:
                parts[-1] += f"\n… and {len(estimates) - 40:,} more, in report.fit.summary()"
        return "\n\n".join([*parts, *(wrapped(f"Note: {caveat}") for caveat in self.caveats)])

    def to_html(self, path: str | PathLike[str] | None = None) -> str | None:
        """Write one self-contained page, which needs no network. Without a path, return it."""
        from pminfluence._report.page import render

        page = render(self._found, self.table, self.caveats)
        if path is None:
            return page
        write_whole(path, page.encode())
        return None

    def _repr_html_(self) -> str:
        page = html.escape(self.to_html() or "")
        return (
            f'<iframe title="Influence report" sandbox="allow-scripts" srcdoc="{page}" '
            'style="width: 100%; height: 48rem; border: 0"></iframe>'
        )

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write ``table``, such that a spreadsheet runs no label as a formula."""
        write_whole(path, exports.as_csv(self.table))

    def to_json(self) -> str:
        """The estimates and the verdict as one JSON object."""
        return exports.as_json(exports.summary(self._found, self.table, self.caveats))

    def to_datatree(self) -> xr.DataTree:
        """The groups ``cases``, ``estimates`` and ``deletion``, ready for ``to_netcdf``."""
        return exports.as_datatree(self._found, self.table, self.caveats)
