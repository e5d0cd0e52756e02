"""Two measures against each other."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._conclusions.agreement import CLEAR_RATIO, agreement
from pminfluence._core.threads import keeps_settings
from pminfluence._plots.canvas import CASE_VISUALS, Canvas
from pminfluence._results.result import CaseResult, result_table

_DECADES = 6
"""Smaller values would squeeze the ones that matter into a corner."""


@keeps_settings
def plot_agreement(
    a: CaseResult,
    b: CaseResult,
    *,
    log: bool | None = None,
    plot_collection: Any = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> Any:
    """Plot one result's measure against another's, naming the cases that either flags.

    Cases on which the two disagree by a factor of more than 1.5 are named as well.

    Parameters
    ----------
    a, b : per-case results
        Such as Cook's curvature and the posterior's, or the influence on two sets of parameters.
    log : bool, optional
        Logarithmic axes, six decades long, with smaller values on the edge. By default, where
        both are the same measure of the same parameters.
    plot_collection, backend, visuals, **pc_kwargs
        As for ``plot_influence``. The line of equality is the visual ``reference``.

    Returns
    -------
    arviz_plots.PlotCollection

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> plots = pmi.plot_agreement(pmi.local_influence(fit), pmi.leverage(fit))
    """
    both = agreement(a, b)
    sheets = result_table(a), result_table(b)
    x, y, labels = both.a.values, both.b.values, sheets[0].units.labels
    alike = sheets[0].measure == sheets[1].measure
    finite = np.concatenate([x, y])
    finite = finite[np.isfinite(finite)]
    log = bool(type(a) is not type(b) and alike if log is None else log)
    log = log and finite.max() > 0 and finite.min() >= 0
    names = [*CASE_VISUALS, "reference"]
    canvas = Canvas(1, names, plot_collection, backend, visuals, pc_kwargs, (6.2, 5.4))
    (panel,) = canvas.panels
    ends = np.array([finite.min(), finite.max()])
    if log:
        x, y, ends = (np.log10(np.maximum(v, ends[1] / 10**_DECADES)) for v in (x, y, ends))
        steps = (1,) if np.ptp(ends) > 2 else (1, 2, 5)
        ticks = np.outer(10 ** np.arange(np.floor(ends[0]), ends[1] + 1), steps).ravel()
        ticks = ticks[(np.log10(ticks) > ends[0] - 0.05) & (np.log10(ticks) < ends[1] + 0.05)]
        for axis in "xy":
            panel.ticks(axis, np.log10(ticks), [f"{tick:g}" for tick in ticks])
    if alike:
        ends[1] += 0.05 * np.ptp(ends)
        panel.room += 0.05
        panel.guide("reference", "line", ends, ends)
    ratios = both.to_dataframe()["ratio"]
    apart = ratios.index[~ratios.between(1 / CLEAR_RATIO, CLEAR_RATIO) & labels.isin(both.disagree)]
    named = list(dict.fromkeys([*a.flagged, *b.flagged, *apart]))
    panel.cases(x, y, labels.get_indexer(pd.Index(named, tupleize_cols=False)), labels)
    axis_names = (f"{per_case.title}: {per_case.measure}" for per_case in sheets)
    panel.frame(f"Rank correlation {both.spearman:.3f}", *axis_names)
    return canvas.collection
