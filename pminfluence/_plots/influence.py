"""The index plot."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.checks import check_choice
from pminfluence._core.errors import InputError
from pminfluence._core.threads import keeps_settings
from pminfluence._core.wording import printable
from pminfluence._data import frames
from pminfluence._plots.axes import axis_places
from pminfluence._plots.canvas import CASE_VISUALS, Canvas, Panel
from pminfluence._results.result import CaseResult, result_table


@keeps_settings
def plot_influence(
    result: CaseResult | Mapping[Any, CaseResult],
    measure: str | None = None,
    x: Any = None,
    *,
    plot_collection: Any = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> Any:
    """Plot a measure case by case, with its cutoff and the flagged cases named.

    Parameters
    ----------
    result : per-case result, or a dict of them
        A dict gives a panel for each.
    measure : str, optional
        A column of ``result.to_dataframe()``. The default is the one that the cutoff is on.
    x : column name or array, optional
        Plot against this variable, and not against the cases in order.
    plot_collection : arviz_plots.PlotCollection, optional
        Draw on its panels.
    backend : {"matplotlib", "plotly", "bokeh", "none"}, optional
    visuals : dict, optional
        Keywords for each of ``points``, ``flagged``, ``labels``, ``cutoff``, ``title``, ``xlabel``
        and ``ylabel``, or False to leave it out.
    **pc_kwargs
        For ``PlotCollection.wrap``, such as ``col_wrap`` and ``figure_kwargs``.

    Returns
    -------
    arviz_plots.PlotCollection

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> plots = pmi.plot_influence(pmi.local_influence(fit))
    """
    results = dict(result) if isinstance(result, Mapping) else {None: result}
    if not results:
        raise InputError("The dict of results is empty. Give at least one.")
    for shown in results.values():
        per_case = result_table(shown)
        check_choice("measure", measure or per_case.judged, per_case.columns)
    axes = [case_axis(result, x) for result in results.values()]
    names = [*CASE_VISUALS, "cutoff"]
    canvas = Canvas(len(results), names, plot_collection, backend, visuals, pc_kwargs)
    for panel, (title, shown), axis in zip(canvas.panels, results.items(), axes):
        per_case = result_table(shown)
        name = measure or per_case.judged
        draw_index(panel, shown, name, axis)
        panel.frame(per_case.title if title is None else title, axis.name, name.replace("_", " "))
    return canvas.collection


def case_axis(result: CaseResult, x: Any = None) -> pd.Series:
    units = result_table(result).units
    if x is None:
        return pd.Series(units.labels, name=units.noun)
    table = pd.DataFrame(index=units.labels) if units.table is None else units.table
    values = frames.per_row(table, x, "x")
    return values if isinstance(x, str) else values.rename(getattr(x, "name", None) or "x")


def draw_index(panel: Panel, result: CaseResult, measure: str, axis: pd.Series) -> None:
    per_case = result_table(result)
    values = per_case.columns[measure].astype(float)
    labels, (across, ticks) = per_case.units.labels, axis_places(axis)
    if ticks:
        panel.ticks("x", *ticks)
    flagged = labels.get_indexer(pd.Index(result.flagged, tupleize_cols=False))
    if (infinite := np.flatnonzero(np.isposinf(values))).size:
        values[infinite] = 1.1 * np.max(values[np.isfinite(values)], initial=0.0) or 1.0
        flagged = np.concatenate([infinite, flagged[~np.isin(flagged, infinite)]])
        texts = labels.to_numpy(dtype=object, copy=True)
        texts[infinite] = [f"{printable(label)} (∞)" for label in labels[infinite]]
        labels = texts
    panel.cases(across, values, flagged, labels)

    cutoff = result.cutoff if measure == per_case.judged else np.nan
    if measure == "conformal" and per_case.judged == "curvature":
        cutoff = result.cutoff / (per_case.columns["curvature"].sum() or np.nan)
    if abs(cutoff) < 1e300:
        ends = np.array([np.nanmin(across), np.nanmax(across)])
        for sign in (1, -1) if per_case.signed or measure == "direction" else (1,):
            panel.guide("cutoff", "line", ends, np.full(2, sign * cutoff))
