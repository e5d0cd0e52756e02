"""Two measures of influence, side by side."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import special, stats

from pminfluence._core.arrays import Array
from pminfluence._core.errors import InputError
from pminfluence._core.wording import listing
from pminfluence._results.result import CaseResult, common, result_table
from pminfluence._results.verdict import Verdict, above

CLEAR_RATIO = 1.5
"""Two measures that are closer than this factor tell the same story."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Agreement(CaseResult):
    """What ``agreement`` returns. It has no single ``cutoff``, which is NaN.

    Attributes
    ----------
    a, b : DataArray
        The first measure of each result.
    ratio : DataArray
        b / a, and 1 where both are 0.
    spearman : float
        Their rank correlation.
    disagree : list
        Between Cook's curvature and the posterior's, or two posteriors': the labels where they
        differ by more than Monte Carlo error, at a family-wise 5%. For other results, the labels
        that only one of them flags. The same as ``flagged``.
    """

    a: xr.DataArray
    b: xr.DataArray
    ratio: xr.DataArray
    spearman: float
    disagree: list[Any]

    _measures = ("a", "b", "ratio")

    def _sizes(self) -> Array:
        return np.fmax(np.abs(self.a.values), np.abs(self.b.values))

    def _remarks(self) -> list[str]:
        median = np.nanmedian(self.ratio.values[self._units.counted])
        return [f"Rank correlation {self.spearman:.3f}, median ratio {median:.3g}."]


def aligned(first: Any, second: Any, what: str) -> Array:
    """Where each of the first labels stands among the second."""
    positions = second.get_indexer(first)
    if len(first) != len(second) or (positions < 0).any():
        odd = [*first[positions < 0], *second[first.get_indexer(second) < 0]]
        raise InputError(
            f"The {what} are not of the same cases: only one has {listing(odd, 5)}. Use the same "
            "rows, with the same labels and the same by=, for both."
        )
    return positions


def agreement(a: CaseResult, b: CaseResult) -> Agreement:
    """Set two results side by side, such as Cook's curvature and the posterior's.

    Where those two differ, the posterior is not Gaussian in that case's direction, or the prior
    matters.

    Parameters
    ----------
    a, b : per-case results
        Of the same cases, in any order.

    Returns
    -------
    Agreement

    Notes
    -----
    A case is named if the two curvatures differ by more than a Bonferroni multiple of the Monte
    Carlo error. A case with a residual near 0 often does: its curvature vanishes, and its posterior
    variance doesn't. Similar cases share their Monte Carlo error, so chance names them in groups. A
    report names only those that also differ by a factor of 1.5, and have a tenth of the largest
    curvature.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> both = pmi.agreement(pmi.local_influence(fit), pmi.case_deletion(fit))
    >>> round(both.spearman, 2)
    1.0
    """
    one, other = result_table(a), result_table(b)
    units = one.units
    order = aligned(units.labels, other.units.labels, "two results")
    first = one.columns[one.measure]
    second = other.columns[other.measure][order]
    with np.errstate(all="ignore"):
        ratio = np.where(first == second, 1.0, second / first)
        gaps = np.nan_to_num(np.abs(second - first))
    usable = units.counted & ~np.isnan(first) & ~np.isnan(second)
    varies = all(len(np.unique(values[usable])) > 1 for values in (first, second))
    spearman = stats.spearmanr(first[usable], second[usable]).statistic if varies else np.nan

    errors = [
        sheet.columns["mcse"][selection] / np.where(values > 0, values, 1.0)
        for sheet, values, selection in ((one, first, slice(None)), (other, second, order))
        if "mcse" in sheet.columns
    ]
    if errors and one.measure == other.measure:
        # A variance that came out low has a low error too, so the larger value sets the size.
        error = np.linalg.norm(errors, axis=0) * np.fmax(first, second)
        bound = -special.ndtri(0.025 / max(int(usable.sum()), 1))
        differing = (gaps > bound * error) & usable
        rule = "apart by more than Monte Carlo error"
    else:
        differing = units.labels.isin(a.flagged) != units.labels.isin(b.flagged)
        rule = "by only one of the two"
    verdict = Verdict(np.nan, above(gaps, -1.0, differing), rule)
    fields = common(f"Agreement of a, {one.title}, with b, {other.title}", units, verdict, "ratio")
    return Agreement(
        a=units.array(first, "a"),
        b=units.array(second, "b"),
        ratio=units.array(ratio, "ratio"),
        spearman=float(spearman),
        disagree=list(fields["flagged"]),
        **fields,
    )
