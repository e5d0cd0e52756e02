"""Percent changes of the estimates, when cases are left out or a response is moved."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.errors import FitError, InputError
from pminfluence._core.notes import influence_notes
from pminfluence._core.notes.note import warn
from pminfluence._core.runner import Runner
from pminfluence._core.threads import keeps_settings
from pminfluence._core.types import Array
from pminfluence._data.cases import locate
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fit_abilities import Predicts, able


@keeps_settings
def percent_change(fit: Fit, cases: Any) -> pd.Series:
    """The change of each estimate in a refit without some cases: 100 (new − old) / old.

    Parameters
    ----------
    fit : Fit
    cases : label or list of labels

    Returns
    -------
    pandas.Series
        A positive value is a move away from 0.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> round(float(pmi.percent_change(fit, [16])["discharge"]))
    94
    """
    fitted = fitted_of(fit)
    after = fit.without(cases).params.reindex(fitted.names)
    if len(lost := after.index[after.isna()]):
        warn(influence_notes.estimate_lost(lost))
    return pd.Series(_percent(fit, after.to_numpy()), fitted.names, name="percent_change")


@keeps_settings
def contamination(
    fit: Fit,
    case: Any,
    shifts: Any,
    *,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """The percent change of each estimate when one response is moved, by a refit for each shift.

    Parameters
    ----------
    fit : Fit
    case : label
    shifts : array
        In the response's units. A censored case's limit is moved.
    executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    pandas.DataFrame
        Shift × param, with changes as in ``percent_change``.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> pmi.contamination(fit, 16, [-2, 2], progressbar=False)["discharge"].round().tolist()
    [34.0, -34.0]
    """
    fitted = fitted_of(fit)
    rows = locate(fitted.labels, case)
    if len(rows) != 1:
        raise InputError("contamination moves one response. Give a single label.")
    given = np.ravel(shifts)
    if given.dtype.kind not in "iuf" or not len(given) or not np.isfinite(given).all():
        raise InputError("shifts must be finite numbers, such as np.linspace(-10, 10, 21).")
    runner = Runner(executor, progressbar)
    after = np.array(runner.map(_shifted, (fit, rows[0]), given.tolist(), "Contaminating"))
    if (failed := np.isnan(after).any(axis=1)).any():
        warn(influence_notes.shifts_without_fit(given[failed]))
    return pd.DataFrame(_percent(fit, after), pd.Index(given, name="shift"), fitted.names)


def _shifted(shared: tuple[Fit, int], shift: float) -> Array:
    fit, row = shared
    try:
        return able(fitted_of(fit), Predicts, "contamination").shifted(row, shift).estimate.natural
    except FitError:
        return np.full(len(fitted_of(fit).names), np.nan)


def _percent(fit: Fit, after: Array) -> Array:
    before = fitted_of(fit).params.to_numpy()
    with np.errstate(all="ignore"):
        return np.where(after == before, 0.0, 100 * (after - before) / before)
