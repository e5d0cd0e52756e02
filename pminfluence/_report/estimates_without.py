"""A report's estimates without a set of its units: what the page's call gives."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.errors import InputError
from pminfluence._core.runner import Runner
from pminfluence._core.types import Array
from pminfluence._core.wording import quoted
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fit_abilities import judged_estimates
from pminfluence._posterior.quantities import Choice, Quantities, quantities_of, usual_quantities
from pminfluence._posterior.reading import Posterior
from pminfluence._posterior.without import deleted_posterior
from pminfluence._report.contents import Contents
from pminfluence._results.intervals import Interval
from pminfluence._results.units import Clusters

_EXACT_WAYS = ("refit", "psis", "chains", "matched")


def _table(before: pd.Series, scales: Any, after: Array) -> pd.DataFrame:
    """`after` has each estimate, and the ends of its interval."""
    table = pd.DataFrame(after, before.index.rename("param"), ["without", "low", "high"])
    table.insert(0, "with", before.to_numpy())
    return table.assign(
        move=(table["without"] - table["with"]) / np.where(scales > 0, scales, np.nan)
    )


def as_listed(contents: Contents, positions: Array) -> pd.DataFrame | None:
    """For one unit, the report's own figures, if those are no mere guide."""
    listing = contents.listing
    (place,) = pd.Index(listing.positions).get_indexer(positions[:1])
    if len(positions) > 1 or place < 0 or listing.ways[place] not in _EXACT_WAYS:
        return None
    before, scales = listing.estimates.iloc[:, 0], listing.estimates.iloc[:, 1].to_numpy()
    means = before.to_numpy() + listing.moves[place] * scales
    return _table(before, scales, np.column_stack([means, listing.ends[place]]))


def beside_the_sum(table: pd.DataFrame, contents: Contents, positions: Array) -> pd.DataFrame:
    """For several units, adds what the page shows at once: the sum of their single moves."""
    if len(positions) == 1:
        return table
    listing = contents.listing
    places = pd.Index(listing.positions).get_indexer(positions)
    moves = np.nan if (places < 0).any() else listing.moves[places].sum(axis=0)
    before, scales = listing.estimates.iloc[:, 0], listing.estimates.iloc[:, 1]
    return table.assign(summed=before + moves * scales)


def _check_rows(n_given: int, n_reported: int) -> None:
    if n_given != n_reported:
        raise InputError(
            f"That model has {n_given:,} cases, and the report {n_reported:,}. Pass the one that "
            "the report was made of."
        )


def by_a_refit(fit: Fit, rows: Array) -> pd.DataFrame:
    fitted = fitted_of(fit)
    _check_rows(len(fitted.labels), len(rows))
    before = judged_estimates(fitted)
    after = judged_estimates(fitted_of(fit.without(fitted.labels[rows]))).reindex(before.index)
    intervals = np.array([Interval.wald(*pair) for pair in after.to_numpy()])
    return _table(before["estimate"], before["se"].to_numpy(), intervals)


def judged_again(contents: Contents, posterior: Posterior, quantities: Choice) -> Quantities:
    """A stored report has its quantities' names alone."""
    assert contents.posterior is not None
    if quantities is not None:
        return quantities_of(posterior, quantities)
    names = contents.posterior.index.tolist()
    if contents.origin.has_functions:
        raise InputError(
            f"The report judges {quoted(names)}, by functions that a file can't hold. Pass the "
            "same quantities= again."
        )
    usual = usual_quantities(posterior, contents.members is not None)
    return usual if usual.names == names else quantities_of(posterior, names)


def in_the_posterior(
    contents: Contents,
    judged: Quantities,
    positions: Array,
    rng: np.random.Generator,
    runner: Runner,
) -> pd.DataFrame:
    units, members = judged.posterior.units(None), contents.members
    _check_rows(len(units.labels), len(contents.table if members is None else members))
    if members is not None:
        counted = np.ones(len(contents.table), bool)
        units = replace(
            units,
            labels=contents.table.index,
            counted=counted,
            table=None,
            clusters=Clusters(members),
        )
    summary = deleted_posterior(judged, units, positions.tolist(), rng, runner).summary
    intervals = np.array([summary.interval(judged, j) for j in range(len(judged.names))])
    return _table(judged.summary["mean"], judged.scales, intervals)
