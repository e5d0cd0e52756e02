"""Plots with a point for each case."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pminfluence._conclusions.agreement import CLEAR_RATIO, agreement
from pminfluence._conclusions.comparison import ComparisonInfluence
from pminfluence._core.arrays import Seed, largest
from pminfluence._core.errors import InputError, UnsupportedError, check_choice
from pminfluence._core.runner import Runner
from pminfluence._core.wording import counted, printable
from pminfluence._data import frames
from pminfluence._data.censoring import Kind
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.objective import as_location_scale
from pminfluence._mode.deletion import Removal
from pminfluence._mode.drivers import Screen, SingleMoves, find_drivers
from pminfluence._mode.local import leverage
from pminfluence._mode.residuals import Envelope, residuals
from pminfluence._plots.canvas import CASE_VISUALS, Canvas, Panel, axis_places
from pminfluence._results.result import CaseResult, result_table
from pminfluence._results.units import units_of

# The index plot.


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


# Which cases favour which model.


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


# Two measures against each other.

_DECADES = 6
"""Smaller values would squeeze the ones that matter into a corner."""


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


# Residual against leverage.

_MOVES = 0.1, 0.25, 0.5, 1.0, 2.0
"""Where a point's size steps up. Backends differ in how they take a size for each point."""
_AREAS = 0.5, 1.2, 2.5, 5.0, 9.0, 15.0
"""A few sizes of marker that the eye can tell apart."""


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


# EM weights against distance.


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


# The quantile plot with its simulated band.

_MOST_NAMED = 8
"""The points outside lie close together, so their labels soon collide."""
_BAND_POINTS = 2000
"""More than a figure has pixels across."""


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
