"""The quantile plot with its simulated band."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pminfluence._core.errors import InputError
from pminfluence._core.threads import keeps_settings
from pminfluence._mode.envelope import Envelope
from pminfluence._plots.canvas import CASE_VISUALS, Canvas
from pminfluence._results.result import result_table

_MOST_NAMED = 8
"""The points outside lie close together, so their labels soon collide."""
_BAND_POINTS = 2000
"""More than a figure has pixels across."""


@keeps_settings
def plot_envelope(
    envelope: Envelope,
    *,
    plot_collection: Any = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> Any:
    """Plot the ordered residuals against normal quantiles, with their simulated band.

    Parameters
    ----------
    envelope : what ``envelope`` returns
    plot_collection, backend, visuals, **pc_kwargs
        As for ``plot_influence``, with the visuals ``band`` and ``center``.

    Returns
    -------
    arviz_plots.PlotCollection

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> plots = pmi.plot_envelope(pmi.envelope(fit, random_seed=1, progressbar=False))
    """
    if not isinstance(envelope, Envelope):
        raise InputError("plot_envelope takes what pmi.envelope(fit) returns.")
    table = envelope.to_dataframe().dropna().sort_values("residual", kind="stable")
    quantiles = special.ndtri((np.arange(len(table)) + 0.625) / (len(table) + 0.25))
    names = [*CASE_VISUALS, "band", "center"]
    canvas = Canvas(1, names, plot_collection, backend, visuals, pc_kwargs, (6.2, 5.0))
    (panel,) = canvas.panels
    grid = np.linspace(quantiles[0], quantiles[-1], _BAND_POINTS)
    knots = np.unique(np.searchsorted(quantiles, grid).clip(max=len(table) - 1))
    lower, center, upper = table[["lower", "center", "upper"]].to_numpy()[knots].T
    band = {"color": canvas.colour(0), "alpha": 0.2}
    panel.draw("band", "fill_between_y", quantiles[knots], lower, upper, **band)
    panel.guide("center", "line", quantiles[knots], center)
    outside = table.index.get_indexer(pd.Index(envelope.outside, tupleize_cols=False))
    panel.cases(quantiles, table["residual"].to_numpy(), outside, table.index, _MOST_NAMED)
    panel.frame(
        f"{result_table(envelope).title}, {envelope.level:.0%}", "normal quantile", "residual"
    )
    return canvas.collection
