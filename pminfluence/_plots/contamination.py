"""Percent change against the shift of one response."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.checks import check_choice
from pminfluence._core.errors import InputError
from pminfluence._core.threads import keeps_settings
from pminfluence._plots.canvas import Canvas


@keeps_settings
def plot_contamination(
    tables: Mapping[Any, pd.DataFrame] | pd.DataFrame,
    params: str | Sequence[str] | None = None,
    *,
    plot_collection: Any = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> Any:
    """Plot percent change against the shift: a panel for each parameter, a line for each model.

    Parameters
    ----------
    tables : dict
        What ``contamination`` returns, by model name.
    params : list of str, optional
        The default is the parameters that all the models have.
    plot_collection, backend, visuals, **pc_kwargs
        As for ``plot_influence``, with the visuals ``lines``, ``labels`` and ``reference``.

    Returns
    -------
    arviz_plots.PlotCollection

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> plots = pmi.plot_contamination(pmi.contamination(fit, 16, [-2, 2], progressbar=False))
    """
    models = dict(tables) if isinstance(tables, Mapping) else {"": tables}
    if not models or not all(isinstance(table, pd.DataFrame) for table in models.values()):
        raise InputError("plot_contamination takes {'name': pmi.contamination(...), ...}.")
    every = list(dict.fromkeys(name for table in models.values() for name in table))
    shared = [name for name in every if all(name in table for table in models.values())]
    chosen = [params] if isinstance(params, str) else list(params or shared or every)
    for name in chosen:
        check_choice("parameter", name, every)
    names = ["lines", "labels", "reference"]
    canvas = Canvas(len(chosen), names, plot_collection, backend, visuals, pc_kwargs, (6.0, 3.8))
    for panel, param in zip(canvas.panels, chosen):
        lines = {
            i: table[param].sort_index().replace([np.inf, -np.inf], np.nan).dropna()
            for i, table in enumerate(models.values())
            if param in table
        }
        lines = {i: line for i, line in lines.items() if len(line)}
        panel.frame(param, "shift of the response", "change (%)")
        if not lines:
            continue
        joined = pd.concat(lines.values())
        x, y = joined.index.to_numpy(float), joined.to_numpy()
        panel.guide("reference", "line", np.array([x.min(), x.max()]), np.zeros(2))
        for i, line in lines.items():
            panel.draw(
                "lines", "line", line.index.to_numpy(float), line.to_numpy(), color=canvas.colour(i)
            )
        ends = np.cumsum([len(line) for line in lines.values()]) - 1
        panel.label(x, y, ends, [list(models)[i] for i in lines], list(lines))
    return canvas.collection
