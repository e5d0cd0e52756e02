"""EM weights against distance."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pminfluence._core.arrays import largest
from pminfluence._core.threads import keeps_settings
from pminfluence._data.censoring import Kind
from pminfluence._fitting.abilities import as_location_scale
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._mode.residuals import residuals
from pminfluence._plots.canvas import CASE_VISUALS, Canvas


@keeps_settings
def plot_weights(
    fit: Fit,
    *,
    plot_collection: Any = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> Any:
    """Plot each case's EM weight against its Mahalanobis distance.

    Censored cases are drawn as triangles, at their limit's distance. The five cases with the
    smallest weights are named.

    Parameters
    ----------
    fit : Fit
        Of a family with a Q-function.
    plot_collection, backend, visuals, **pc_kwargs
        As for ``plot_influence``, with the visual ``censored``.

    Returns
    -------
    arviz_plots.PlotCollection

    Examples
    --------
    >>> data = pmi.load_dataset("salinity")
    >>> fit = pmi.fit("salinity ~ lag + discharge", data, "student_t(nu=4)")
    >>> plots = pmi.plot_weights(fit)
    """
    fitted = fitted_of(fit)
    objective = as_location_scale(fitted.objective, "plot_weights", "use plot_influence")
    weights = fit.em_weights.values
    distances = residuals(fit, "mahalanobis").residual.values
    censored = objective.response.kinds != Kind.NONE
    named = largest(-weights if np.ptp(weights) > 1e-9 else distances * ~censored, 5)
    canvas = Canvas(1, [*CASE_VISUALS, "censored"], plot_collection, backend, visuals, pc_kwargs)
    (panel,) = canvas.panels
    triangle = {"matplotlib": "^", "plotly": "triangle-up"}.get(canvas.backend, "triangle")
    panel.points("points", distances[~censored], weights[~censored])
    panel.points("censored", distances[censored], weights[censored], 2, marker=triangle, alpha=0.6)
    marked = named[~censored[named]]
    panel.points("flagged", distances[marked], weights[marked], 1)
    panel.label(distances, weights, named, fitted.labels[named])
    title = f"{fit.family} errors" + ("; triangles are censored cases" if censored.any() else "")
    panel.frame(title, "Mahalanobis distance z²", "EM weight")
    return canvas.collection
