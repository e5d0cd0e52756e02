"""What `diagnose` returns."""

import html
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import Array, Seed
from pminfluence._core.budget import Budget
from pminfluence._core.errors import InputError
from pminfluence._core.notes import quietly, warn
from pminfluence._core.runner import Runner, generator
from pminfluence._core.wording import TRIAL, printable, quoted
from pminfluence._data.cases import Grouping, locate
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fitted import judged_estimates
from pminfluence._mode.local import local_influence
from pminfluence._models.fit import fit_model
from pminfluence._posterior.deletion import (
    PosteriorDeletion,
    in_type,
    tree_without,
    unsettled_note,
    without_all,
)
from pminfluence._posterior.draws import deletion_draws
from pminfluence._posterior.outcomes import GOOD_ERROR, Changes, Tolerance
from pminfluence._posterior.quantities import Choice, Quantities, quantities_of, usual_quantities
from pminfluence._posterior.reading import Posterior, read_question
from pminfluence._posterior.settling import Work
from pminfluence._posterior.weights import weigh
from pminfluence._report import storage, text
from pminfluence._report.beside_the_mode import main_scheme
from pminfluence._report.files import check_holds_no_input, write_whole
from pminfluence._report.record import Record
from pminfluence._report.settings import search_stream
from pminfluence._report.storage import as_csv, as_json, summary, with_groups
from pminfluence._results.claim import ClaimInfluence
from pminfluence._results.result import Interval, result_table
from pminfluence._results.units import Clusters, Units, units_of

# A report's estimates without a set of its units: what the page's call gives.

_EXACT_WAYS = ("refit", "psis", "chains", "matched")


def _table(before: pd.Series, scales: Any, after: Array) -> pd.DataFrame:
    """`after` has each estimate, and the ends of its interval."""
    table = pd.DataFrame(after, before.index.rename("param"), ["without", "low", "high"])
    table.insert(0, "with", before.to_numpy())
    return table.assign(
        move=(table["without"] - table["with"]) / np.where(scales > 0, scales, np.nan)
    )


def as_listed(record: Record, positions: Array) -> pd.DataFrame | None:
    """For one unit, the report's own figures, if those are no mere guide."""
    table = record.moves
    (place,) = table.places(positions[:1])
    if len(positions) > 1 or place < 0 or table.ways[place] not in _EXACT_WAYS:
        return None
    before, scales = table.estimates.iloc[:, 0], table.estimates.iloc[:, 1].to_numpy()
    means = before.to_numpy() + table.moves[place] * scales
    return _table(before, scales, np.column_stack([means, table.ends[place]]))


def beside_the_sum(table: pd.DataFrame, record: Record, positions: Array) -> pd.DataFrame:
    """For several units, adds what the page shows at once: the sum of their single moves."""
    if len(positions) == 1:
        return table
    moves, places = record.moves, record.moves.places(positions)
    total = np.nan if (places < 0).any() else moves.moves[places].sum(axis=0)
    return table.assign(summed=moves.estimates.iloc[:, 0] + total * moves.estimates.iloc[:, 1])


def _refusal(fault: str) -> InputError:
    return InputError(
        f"That model is not the report's: {fault}. Pass the one that the report was made of, with "
        "its rows in the same order."
    )


def _units_of(record: Record, cases: Units) -> Units:
    """The report's own, in the model that the user gave."""
    labels, members = record.table.index, record.members
    if len(cases.labels) != (count := len(labels if members is None else members)):
        raise _refusal(f"it has {len(cases.labels):,} cases, and the report {count:,}")
    if members is not None:
        return Units(labels, np.ones(len(labels), bool), None, Clusters(members))
    # A stored label may have become text.
    if not labels.equals(cases.labels) and [*map(printable, labels)] != [
        *map(printable, cases.labels)
    ]:
        raise _refusal("its cases have other labels, or another order")
    return cases


def _units_in(record: Record, posterior: Posterior) -> Units:
    trials = posterior.trials if record.noun == TRIAL else None
    return _units_of(record, trials or posterior.units(None))


def _check_same(what: str, given: Any, stored: Any, tolerance: Any) -> None:
    if (np.abs(np.asarray(given) - np.asarray(stored)) > tolerance).any():
        raise _refusal(f"its {what} are not the report's")


def check_fit(record: Record, fit: Fit) -> None:
    """Rows in another order give the same estimates, but not the same curvatures."""
    fitted, stored = fitted_of(fit), record.estimates
    units = _units_of(record, units_of(fitted))
    given = judged_estimates(fitted).rename(index=printable)
    if stored is not None:
        if set(given.index) != set(stored.index.map(printable)):
            raise _refusal(f"its parameters are {quoted(given.index)}")
        given = given.loc[stored.index.map(printable)]
        tolerance = 0.02 * stored["se"] + 1e-6 * stored["estimate"].abs()
        _check_same("estimates", given["estimate"], stored["estimate"], tolerance.to_numpy())
    by = None if record.members is None else Grouping(units.labels, record.members[:, None])
    with quietly():
        curvature = local_influence(fit, main_scheme(fit), by=by).curvature.values
    known = record.table["curvature"].to_numpy()
    _check_same("cases", curvature, known, 0.02 * np.abs(known) + 1e-3 * np.nanmedian(known))


def check_posterior(record: Record, judged: Quantities) -> None:
    """The draws may be new ones, so each figure is held to its Monte Carlo error, and loosely."""
    posterior, stored = judged.posterior, record.posterior
    units = _units_in(record, posterior)
    if stored is None or judged.names != stored.index.tolist():
        return
    _check_same(
        "means",
        judged.means,
        stored["mean"],
        np.where(judged.is_light, 0.5 * judged.scales, np.inf),
    )
    budget = posterior.budget()
    with quietly():
        draws = deletion_draws(posterior, units, judged.values, judged.names, budget)
        moves = weigh(Changes.each(draws), judged, search_stream("check"), budget)
    # Weights fall short of a large move, so all large ones count as alike.
    given, known = np.minimum([moves.sizes, record.table["posterior_move"]], 0.5)
    tolerance = 0.03 + 8 * moves.summary.mcse.max(axis=1) + 0.3 * np.maximum(given, known)
    _check_same("cases", given, known, tolerance)


def by_a_refit(fit: Fit, rows: Array) -> pd.DataFrame:
    fitted = fitted_of(fit)
    before = judged_estimates(fitted)
    after = judged_estimates(fitted_of(fit.without(fitted.labels[rows]))).reindex(before.index)
    intervals = np.array([Interval.wald(*pair) for pair in after.to_numpy()])
    return _table(before["estimate"], before["se"].to_numpy(), intervals)


def judged_again(record: Record, posterior: Posterior, quantities: Choice) -> Quantities:
    """A stored report has its quantities' names alone."""
    assert record.posterior is not None
    if quantities is not None:
        return quantities_of(posterior, quantities)
    names = record.posterior.index.tolist()
    if record.origin.has_functions:
        raise InputError(
            f"The report judges {quoted(names)}, by functions that a file can't hold. Pass the "
            "same quantities= again."
        )
    usual = usual_quantities(posterior, record.members is not None)
    return usual if usual.names == names else quantities_of(posterior, names)


def in_the_posterior(
    record: Record,
    judged: Quantities,
    positions: Array,
    rng: np.random.Generator,
    runner: Runner,
) -> pd.DataFrame:
    units = _units_in(record, judged.posterior)
    wanted, work = Tolerance(end_error=GOOD_ERROR), Work(rng, runner, Budget())
    without = without_all(judged, units, positions.tolist(), wanted, work)
    intervals = np.array([without.interval(0, j) for j in range(len(judged.names))])
    if without.is_unsettled[0]:
        warn(unsettled_note(f"without {units.name(positions)}", without.causes[0]))
        intervals[:] = np.nan
    return _table(judged.summary["mean"], judged.scales, intervals)


# What `diagnose` returns.


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What a conclusion rests on. It prints as a checklist, and shows as a page in a notebook."""

    _record: Record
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
        return self._record.caveats

    @property
    def checks(self) -> pd.DataFrame:
        """A row for each kind of change: the rows, each grouping, the priors and the likelihood.

        ``status`` is ``"changes"`` if one such change alters the conclusion, ``"steady"`` if every
        one was judged and none does, and else ``"unchecked"``. ``text`` says what was found, or why
        it wasn't checked and what to do. ``low`` and ``high`` are the range, over the changes that
        were settled, of the claim's probability or else of the first quantity.
        """
        return self._record.checks

    @property
    def table(self) -> pd.DataFrame:
        """Every measure for every case, in the data's order."""
        return self._record.table

    @property
    def drivers(self) -> list[Any]:
        """The labels without which some estimate moves by a standard error or more, or has no
        estimate; largest move first. With a posterior, the estimates are its means.
        """
        return list(self._record.drivers)

    @property
    def flagged(self) -> list[Any]:
        """The labels beyond the cutoff, most influential first."""
        return list(self._record.flagged)

    @property
    def masked(self) -> list[Any]:
        """With no draws, the further labels that ``unmask`` finds implausible."""
        return list(self._record.masked)

    @property
    def alternatives(self) -> pd.DataFrame | None:
        """For a regression with no draws, the other error laws tried, best BIC first.

        ``n_flagged`` counts the cases that each still flags, and ``largest_move`` is that of a
        coefficient, in this fit's standard errors.
        """
        return self._record.alternatives

    @property
    def groups(self) -> dict[str, "Report"]:
        """A report for each of the model's groupings, with groups as its cases; and for binomial
        counts, one of their ``"trials"``.
        """
        return {name: replace(self, _record=group) for name, group in self._record.groups.items()}

    @property
    def deletion(self) -> PosteriorDeletion | None:
        """The ``posterior_deletion`` result behind the report, for all its cases or groups.

        None unless a posterior leads the report, and in one that was read from a file.
        """
        return self._record.results.get("deletion")

    @property
    def claim(self) -> ClaimInfluence | None:
        """The ``claim_influence`` result for ``claim=``, if one was given."""
        return self._record.claim

    @property
    def priors(self) -> PosteriorDeletion | None:
        """The ``prior_influence`` result behind the report.

        Each prior is at twice or at half its width, whichever moves a mean further. None where
        the priors are unknown, in a grouping's report, and in one read from a file.
        """
        return self._record.results.get("priors")

    @property
    def likelihood(self) -> PosteriorDeletion | None:
        """The ``likelihood_influence`` result behind the report.

        None where there is no wider law, in a grouping's report, and in one read from a file.
        """
        return self._record.results.get("likelihood")

    @property
    def cutoff(self) -> float:
        """On the scale of ``curvature``. NaN where the posterior alone flags by ``p_value``."""
        return self._record.cutoff

    @property
    def fit(self) -> Fit | None:
        """None if the mode was not found or left out, or the report was read from a file."""
        return self._fit

    def rows_of(self, cases: Any) -> Array:
        """Marks the data's rows that belong to one label or several: of cases, or of groups."""
        positions, members = locate(self.table.index, cases), self._record.members
        if self._record.noun == TRIAL:
            raise InputError(
                "A trial is only a part of a row. Lower that row's counts and fit again, or call "
                "posterior_without."
            )
        if members is None and self._record.is_clustered:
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
        record, model = self._record, self._fit if model is None else model
        copies = self.table["count"].to_numpy() if record.noun == TRIAL else None
        positions = Units(self.table.index, np.ones(len(self.table), bool), copies=copies).locate(
            cases
        )
        if not len(positions):
            raise InputError("cases is empty. Give at least one label.")
        if record.moves.estimates.empty and record.has_checklist:
            raise InputError(record.verdict[0])
        if record.posterior is None and model is not None:
            fit = model if isinstance(model, Fit) else fit_model(model)
            if fit is not self._fit:
                check_fit(record, fit)
            table = by_a_refit(fit, self.rows_of(cases))
            return beside_the_sum(table, record, positions)
        if (listed := as_listed(record, positions)) is not None:
            return listed
        posterior = self._posterior if idata is None else read_question(idata, model)
        if posterior is None or record.posterior is None:
            needed = "model=" if record.posterior is None else "model= and idata="
            raise InputError(f"A stored report can't work that out alone. Pass {needed} as well.")
        quantities = self._quantities if quantities is None else quantities
        judged = judged_again(record, posterior, quantities)
        if posterior is not self._posterior:
            check_posterior(record, judged)
        rng, runner = generator(random_seed), Runner(None, progressbar)
        table = in_the_posterior(record, judged, positions, rng, runner)
        return beside_the_sum(table, record, positions)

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
        return text.details_of(self._record)

    def to_markdown(self) -> str:
        """The printed report, with all its notes, to paste into a paper."""
        return text.as_markdown(self._record)

    def to_html(self, path: str | PathLike[str] | None = None) -> str | None:
        """Write one page to explore, which needs no network. Without a path, return it.

        It holds the data's rows for the 1,000 cases that it lists.
        """
        from pminfluence._report.page.render import render

        page = render(self._record)
        if path is None:
            return page
        self._write(path, page.encode())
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
        self._write(path, as_csv(with_groups(self._record)))

    def to_json(self) -> str:
        """The estimates and the verdict as one JSON object."""
        return as_json(summary(self._record))

    def to_datatree(self) -> xr.DataTree:
        """The report as the groups of its netCDF file."""
        return storage.as_datatree(self._record)

    def to_netcdf(self, path: str | PathLike[str]) -> None:
        """Store the report for ``read_report``: whole or not at all, and with checksums."""
        self._write(path, storage.as_netcdf(self._record))

    def _write(self, path: str | PathLike[str], content: bytes) -> None:
        check_holds_no_input(path, self._record.columns)
        write_whole(path, content)


def printed(report: Report, details: str) -> str:
    """`details` is how the reader gets the rest."""
    return text.as_text(report._record, details)  # noqa: SLF001


def made_by(report: Report, command: Sequence[str]) -> Report:
    record = report._record  # noqa: SLF001
    return replace(report, _record=record.made_of(record.origin._replace(command=command)))
