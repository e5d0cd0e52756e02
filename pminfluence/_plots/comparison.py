"""Which cases favour which model."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pminfluence._conclusions.comparison import ComparisonInfluence
from pminfluence._core.errors import InputError
from pminfluence._core.threads import keeps_settings
from pminfluence._core.wording import counted
from pminfluence._plots.axes import axis_places
from pminfluence._plots.canvas import CASE_VISUALS, Canvas
from pminfluence._plots.influence import case_axis, draw_index
from pminfluence._results.result import result_table


@keeps_settings
def plot_comparison(
    result: ComparisonInfluence,
    x: Any = None,
    *,
    plot_collection: Any = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> Any:
    """Plot each case's difference between two models. Above 0 it favours the first.

    Parameters
    ----------
    result : what ``comparison_influence`` returns
    x, plot_collection, backend, visuals, **pc_kwargs
        As for ``plot_influence``. The line at 0 is the visual ``reference``, and the rings
        around the fewest that reverse the choice are ``flips``.

    Returns
    -------
    arviz_plots.PlotCollection

    Examples
    --------
    >>> data = pmi.load_dataset("salinity")
    >>> normal = pmi.fit("salinity ~ lag + discharge", data)
    >>> heavy = pmi.fit("salinity ~ lag + discharge", data, "student_t(nu=4)")
    >>> plots = pmi.plot_comparison(pmi.comparison_influence(normal, heavy))
    """
    if not isinstance(result, ComparisonInfluence):
        raise InputError("plot_comparison takes what pmi.comparison_influence(a, b) returns.")
    axis, (first, second) = case_axis(result, x), result._names  # noqa: SLF001
    names = [*CASE_VISUALS, "cutoff", "reference", "flips"]
    canvas = Canvas(1, names, plot_collection, backend, visuals, pc_kwargs)
    (panel,) = canvas.panels
    draw_index(panel, result, "difference", axis)
    panel.draw("reference", "hline", 0.0, color="#777777", width=0.8)
    winner = second if result.winner == "b" else first
    title = f"{winner} wins by {result.margin:.3g} ± {result.se:.2g} in {result.criterion}"
    if result.flips:
        units = result_table(result).units
        title += f", and loses without the {counted(len(result.flips), units.noun)} ringed"
        places = units.labels.get_indexer(pd.Index(result.flips, tupleize_cols=False))
        x, y = axis_places(axis)[0], result.difference.values
        clear = "none" if canvas.backend == "matplotlib" else "rgba(0,0,0,0)"
        style = {"facecolor": clear, "edgecolor": "#333333", "width": 1, "size": 6 * panel.size}
        panel.draw("flips", "scatter", x[places], y[places], **style)
        is_new = ~units.labels[places].isin(result.flagged)
        panel.label(x, y, places[is_new], units.labels[places[is_new]])
    panel.frame(title, axis.name, f"← {second}   favours   {first} →")
    return canvas.collection
