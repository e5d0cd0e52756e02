"""Residual against leverage."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from pminfluence._core.errors import UnsupportedError
from pminfluence._core.runner import Runner
from pminfluence._core.threads import keeps_settings
from pminfluence._core.types import Seed
from pminfluence._core.wording import printable
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._mode.drivers import SingleMoves, find_drivers
from pminfluence._mode.leverage import leverage
from pminfluence._mode.removal import Removal
from pminfluence._mode.residuals import residuals
from pminfluence._mode.screen import Screen
from pminfluence._plots.canvas import CASE_VISUALS, Canvas
from pminfluence._results.units import units_of

_MOVES = 0.1, 0.25, 0.5, 1.0, 2.0
"""Where a point's size steps up. Backends differ in how they take a size for each point."""
_AREAS = 0.5, 1.2, 2.5, 5.0, 9.0, 15.0
"""A few sizes of marker that the eye can tell apart."""


@keeps_settings
def plot_leverage(
    fit: Fit,
    *,
    by: Any = None,
    random_seed: Seed = 0,
    plot_collection: Any = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> Any:
    """Plot each case's residual against its leverage, sized by its move, with the drivers named.

    The move is the largest of any estimate without the case, and a driver's is a standard error or
    more, by a refit. The residual is the quantile residual. For clusters, and where there is none,
    it is the size of the score. Where there is no ∂ŷ/∂y, the leverage is the information's.

    Parameters
    ----------
    fit : Fit
    by : column name or array, optional
        Cluster labels, for a point for each cluster.
    random_seed : int, default 0
        For the residuals of counts and censored cases.
    plot_collection, backend, visuals, **pc_kwargs
        As for ``plot_influence``. The drivers are the visual ``flagged``, and the line at 0 is
        ``reference``.

    Returns
    -------
    arviz_plots.PlotCollection

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> plots = pmi.plot_leverage(fit)
    """
    fitted = fitted_of(fit)
    units = units_of(fitted, by)
    estimate = fitted.estimate
    removal, screen = Removal(estimate, units.clusters), Screen.of(estimate, units.clusters)
    needed = fitted.objective.indispensable(estimate.point, units.clusters.codes)
    drivers = find_drivers(removal, screen, units.counted, needed, Runner(None, True))
    axes = {"x": (screen.leverage, "information leverage"), "y": (screen.residuals, "score")}
    if by is None:
        # Where the model has no such measure the information's serves, as the axis then says.
        with contextlib.suppress(UnsupportedError):
            axes["x"] = leverage(fit).leverage.values, "leverage"
        with contextlib.suppress(UnsupportedError):
            axes["y"] = residuals(fit, random_seed=random_seed).residual.values, "quantile residual"
    (x, xlabel), (y, ylabel) = axes.values()

    canvas = Canvas(1, [*CASE_VISUALS, "reference"], plot_collection, backend, visuals, pc_kwargs)
    (panel,) = canvas.panels
    panel.guide("reference", "line", np.array([np.nanmin(x), np.nanmax(x)]), np.zeros(2))
    steps = np.digitize(SingleMoves(removal, screen, needed, drivers).sizes, _MOVES)
    drives = np.isin(np.arange(len(x)), drivers.positions)
    for step, area in enumerate(_AREAS):
        size = panel.size * (np.sqrt(area) if canvas.backend == "bokeh" else area)
        for visual, is_drawn in (("points", ~drives), ("flagged", drives)):
            is_drawn = is_drawn & (steps == step) & units.counted
            panel.points(
                visual, x[is_drawn], y[is_drawn], int(visual == "flagged"), size=size, alpha=0.65
            )
    named = drivers.positions[np.isfinite((x + y)[drivers.positions])]
    panel.label(x, y, named, [f" {printable(label)} " for label in units.labels[named[:20]]])
    verdict = (
        "the drivers are named" if len(drivers.positions) else f"no {units.noun} drives the fit"
    )
    if drivers.n_unsettled:
        verdict = f"{drivers.n_unsettled:,} more may drive the fit"
    panel.frame(f"Sized by the largest move; {verdict}", xlabel, ylabel)
    return canvas.collection
