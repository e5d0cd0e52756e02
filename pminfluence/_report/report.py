"""What `diagnose` returns."""

import html
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.errors import InputError
from pminfluence._core.runner import Runner, generator
from pminfluence._core.types import Array, Seed
from pminfluence._data.cases import locate
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._models.fit import fit_model
from pminfluence._posterior.deletion import PosteriorDeletion
from pminfluence._posterior.quantities import Choice
from pminfluence._posterior.reading import Posterior, read_question
from pminfluence._posterior.without import in_type, tree_without
from pminfluence._report import estimates_without, exports, storage, text
from pminfluence._report.contents import Contents
from pminfluence._report.files import write_whole
from pminfluence._results.claim import ClaimInfluence
from pminfluence._results.result import result_table


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """Which cases drive a fit. It prints as sentences, and shows as a page in a notebook."""

    _contents: Contents
    _fit: Fit | None
    _faults: tuple[str, ...] = ()
    _posterior: Posterior | None = None
    _posterior_type: type = xr.DataTree
    _quantities: Choice = None

    def __getstate__(self) -> dict[str, Any]:
        """Without the draws, which are large and which the user has."""
        return vars(self) | {"_posterior": None, "_quantities": None}

    @property
    def faults(self) -> tuple[str, ...]:
        """The traceback of each fault of pminfluence that cost the report a part, for a bug report.

        ``caveats`` says which part. A stored report keeps that, and no traceback.
        """
        return self._faults

    @property
    def caveats(self) -> tuple[str, ...]:
        """What limits the report, and what it could not do."""
        return self._contents.caveats

    @property
    def table(self) -> pd.DataFrame:
        """Every measure for every case, in the data's order."""
        return self._contents.table

    @property
    def drivers(self) -> list[Any]:
        """The labels without which some estimate moves by a standard error or more, or has no
        estimate; largest move first. With a posterior, the estimates are its means.
        """
        return list(self._contents.drivers)

    @property
    def flagged(self) -> list[Any]:
        """The labels beyond the cutoff, most influential first."""
        return list(self._contents.flagged)

    @property
    def masked(self) -> list[Any]:
        """The further labels that ``unmask`` finds implausible."""
        return list(self._contents.masked)

    @property
    def alternatives(self) -> pd.DataFrame | None:
        """For a regression with flagged cases, the other error laws tried, best BIC first.

        ``n_flagged`` counts the cases that each still flags, and ``largest_move`` is that of a
        coefficient, in this fit's standard errors.
        """
        return self._contents.alternatives

    @property
    def groups(self) -> dict[str, "Report"]:
        """A report for each of the model's groupings, with groups as its cases."""
        return {
            name: replace(self, _contents=group) for name, group in self._contents.groups.items()
        }

    @property
    def deletion(self) -> PosteriorDeletion | None:
        """The ``posterior_deletion`` result behind the report, for all its cases or groups.

        None unless a posterior leads the report, and in one that was read from a file.
        """
        return self._contents.all_deletions

    @property
    def claim(self) -> ClaimInfluence | None:
        """The ``claim_influence`` result for ``claim=``, if one was given."""
        return self._contents.claim

    @property
    def priors(self) -> PosteriorDeletion | None:
        """The ``prior_influence`` result behind the report.

        None where the priors are unknown, in a grouping's report, and in one read from a file.
        """
        return self._contents.priors

    @property
    def cutoff(self) -> float:
        """On the scale of ``curvature``. NaN where the posterior alone flags by ``p_value``."""
        return self._contents.cutoff

    @property
    def fit(self) -> Fit | None:
        """None if the model has no mode, or the report was read from a file."""
        return self._fit

    def rows_of(self, cases: Any) -> Array:
        """Marks the data's rows that belong to one label or several: of cases, or of groups."""
        positions, members = locate(self.table.index, cases), self._contents.members
        if members is None and self._contents.is_clustered:
            raise InputError(
                "This report of clusters was stored by a release that kept no record of their "
                "rows. Find them in the column that by= named, or run diagnose again."
            )
        members = np.arange(len(self.table)) if members is None else members
        return np.isin(members, positions).reshape(len(members), -1).any(axis=1)

    def without(self, cases: Any) -> Fit:
        """The refit without one label or several: of cases, or of groups."""
        if self._fit is None:
            raise InputError(
                "This report has no fit: its model has no mode, or it was read from a file. Leave "
                "out the rows that report.rows_of(cases) marks, and fit again."
            )
        return self._fit.without(fitted_of(self._fit).labels[self.rows_of(cases)])

    def estimates_without(
        self,
        cases: Any,
        model: Any = None,
        idata: Any = None,
        *,
        quantities: Choice = None,
        random_seed: Seed = 0,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """The report's estimates ``with`` and ``without`` one label or several, the ends ``low``
        and ``high`` of the 95% interval without them, and the ``move``. For several, ``summed`` is
        the rough figure that the page shows, from adding up their single moves.

        They come from a refit; or with a posterior, from short chains. A stored report has the
        figures of single cases. For a set, give it the ``model`` or the ``Fit``, any ``idata``, and
        any ``quantities`` that were functions.
        """
        contents, rows = self._contents, self.rows_of(cases)
        positions, model = locate(self.table.index, cases), self._fit if model is None else model
        if not len(positions):
            raise InputError("cases is empty. Give at least one label.")
        if contents.posterior is None and model is not None:
            fit = model if isinstance(model, Fit) else fit_model(model, integrate="auto")
            table = estimates_without.by_a_refit(fit, rows)
            return estimates_without.beside_the_sum(table, contents, positions)
        if (listed := estimates_without.as_listed(contents, positions)) is not None:
            return listed
        posterior = self._posterior if idata is None else read_question(idata, model)
        if posterior is None or contents.posterior is None:
            needed = "model=" if contents.posterior is None else "model= and idata="
            raise InputError(f"A stored report can't work that out alone. Pass {needed} as well.")
        quantities = self._quantities if quantities is None else quantities
        judged = estimates_without.judged_again(contents, posterior, quantities)
        rng, runner = generator(random_seed), Runner(None, progressbar)
        table = estimates_without.in_the_posterior(contents, judged, positions, rng, runner)
        return estimates_without.beside_the_sum(table, contents, positions)

    def posterior_without(
        self, cases: Any, *, random_seed: Seed = None, progressbar: bool = True
    ) -> Any:
        """Draws without one label or several, as ``pmi.posterior_without`` gives them."""
        if self._posterior is None or self.deletion is None:
            raise InputError(
                "This report has no draws: it was made without a posterior, or it was stored. "
                "Call pmi.posterior_without(idata, model, cases)."
            )
        units, runner = result_table(self.deletion).units, Runner(None, progressbar)
        tree = tree_without(self._posterior, units, cases, generator(random_seed), runner)
        return in_type(self._posterior_type, tree)

    def __repr__(self) -> str:
        return printed(self, "report.details()")

    def details(self) -> str:
        """All that was found, as text. ``print(report)`` is the short form."""
        return text.details_of(self._contents)

    def to_markdown(self) -> str:
        """The printed report, with all its notes, to paste into a paper."""
        return text.as_markdown(self._contents)

    def to_html(self, path: str | PathLike[str] | None = None) -> str | None:
        """Write one page to explore, which needs no network. Without a path, return it.

        It holds the data's rows for the 1,000 cases that it lists.
        """
        from pminfluence._report.page.render import render

        page = render(self._contents)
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
        """Write ``table``, such that a spreadsheet runs no label as a formula.

        For each grouping it adds the row's group, and that group's curvature and verdicts.
        """
        write_whole(path, exports.as_csv(exports.with_groups(self._contents)))

    def to_json(self) -> str:
        """The estimates and the verdict as one JSON object."""
        return exports.as_json(exports.summary(self._contents))

    def to_datatree(self) -> xr.DataTree:
        """The report as the groups of its netCDF file."""
        return storage.as_datatree(self._contents)

    def to_netcdf(self, path: str | PathLike[str]) -> None:
        """Store the report for ``read_report``: whole or not at all, and with checksums."""
        write_whole(path, storage.as_netcdf(self._contents))


def printed(report: Report, details: str) -> str:
    """`details` is how the reader gets the rest."""
    return text.as_text(text.brief_of(report._contents), details)  # noqa: SLF001


def made_by(report: Report, command: Sequence[str]) -> Report:
    contents = report._contents  # noqa: SLF001
    return replace(report, _contents=contents.made_of(contents.origin._replace(command=command)))
