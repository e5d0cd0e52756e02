"""Plots of where the estimates go."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.arrays import Array, largest
from pminfluence._core.errors import InputError, check_choice
from pminfluence._core.wording import told_apart
from pminfluence._mode.drivers import move_sizes
from pminfluence._plots.canvas import CASE_VISUALS, Canvas, Panel
from pminfluence._posterior.deletion import PosteriorDeletion
from pminfluence._posterior.outcomes import GOOD_ERROR
from pminfluence._results.claim import ClaimInfluence
from pminfluence._results.result import CaseResult, Interval, intervals_text, result_table

# The forest plot of leave-one-out intervals.

_MOST_ROWS = 40
"""They fill a printed page."""
_ROW_HEIGHT = 0.24
"""In inches: a line of text."""


def plot_forest(
    result: PosteriorDeletion,
    quantity: str | None = None,
    *,
    plot_collection: Any = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> Any:
    """Plot a quantity's 95% interval with all the data, and without each case or group.

    An interval is set off if it changes its side of 0, or if its mean moves by a posterior s.d. Of
    more than 40, those are shown whose ends move furthest. One from too few effective draws, as a
    report may leave it, is marked "roughly".

    Parameters
    ----------
    result : what ``posterior_deletion`` or ``prior_influence`` returns
    quantity : str, optional
        The default is the one that moves most.
    plot_collection, backend, visuals, **pc_kwargs
        As for ``plot_influence``, with the visuals ``interval``, ``reference`` and ``zero`` in
        place of ``cutoff``.

    Returns
    -------
    arviz_plots.PlotCollection

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> idata = fit.sample(random_seed=1, progressbar=False)
    >>> plots = pmi.plot_forest(pmi.posterior_deletion(idata, fit, progressbar=False), "discharge")
    """
    if not isinstance(result, PosteriorDeletion):
        raise InputError(
            "plot_forest takes what posterior_deletion or prior_influence returns, or a report's "
            ".deletion. For case_deletion use plot_deletion."
        )
    table = result_table(result)
    assert table.intervals is not None
    names, moves = table.intervals.index, np.nan_to_num(np.abs(result.dfbetas.values))
    if quantity is not None:
        check_choice("quantity", quantity, names)
    j = int(moves.max(axis=0).argmax()) if quantity is None else names.get_loc(quantity)
    whole = Interval.in_summary(table.intervals.iloc[j])
    each = np.column_stack([x.values[:, j] for x in (result.estimates, result.low, result.high)])
    shown = np.sort(
        largest(np.nan_to_num(np.abs(each - whole).max(axis=1), nan=np.inf), _MOST_ROWS)
    )
    intervals = [whole, *(Interval(*row) for row in each[shown])]
    is_set_off = np.array([interval.side != whole.side for interval in intervals])
    is_set_off[1:] |= moves[shown, j] >= 1

    visual_names = ["points", "flagged", "labels", "interval", "reference", "zero"]
    size = 7.5, 1.3 + _ROW_HEIGHT * len(intervals)
    canvas = Canvas(1, visual_names, plot_collection, backend, visuals, pc_kwargs, size)
    (panel,), levels = canvas.panels, -np.arange(len(intervals), dtype=float)
    means, lows, highs = np.transpose(intervals)
    span, reach = np.array([0.6, levels[-1] - 0.6]), np.nanmax(highs) - np.nanmin(lows)
    panel.guide("reference", "line", np.full(2, whole.estimate), span)
    right = np.nanmax(highs)
    if np.nanmin(lows) - reach / 4 < 0 < right + reach / 4:
        panel.draw("zero", "line", np.zeros(2), span, color="#333333", width=0.8)
        right = max(right, 0.0)
    is_rough = [False, *result._has_rough_ends[shown, j]]  # noqa: SLF001
    errors = np.array([GOOD_ERROR, *result._text_errors[shown, j]])  # noqa: SLF001
    texts = [
        intervals_text(whole, interval, error=error)[1]
        for interval, error in zip(intervals, errors * table.intervals.iloc[j, 1])
    ]
    texts = [f"{'roughly ' * bool(x)}{text}" for x, text in zip(is_rough, texts)]
    texts = ["unsettled" if np.isnan(mean) else text for mean, text in zip(means, texts)]
    for level, low, high, is_off, text in zip(levels, lows, highs, is_set_off, texts):
        style = {"color": canvas.colour(int(is_off)), "width": 1.5 if level else 3.5}
        panel.draw("interval", "line", np.array([low, high]), np.full(2, level), **style)
        panel.text(right + 0.6 * reach, level, text, "right")
    # An unseen point makes room for the figures.
    panel.points("points", np.array([right + 0.58 * reach]), np.zeros(1), alpha=0.0)
    panel.points(
        "points", means[~is_set_off], levels[~is_set_off], alpha=1.0, size=1.5 * panel.size
    )
    panel.points("flagged", means[is_set_off], levels[is_set_off], colour=1)

    is_prior, noun = table.units.noun == "prior", table.units.noun
    labels = told_apart(table.units.labels[shown], 28)
    panel.ticks("y", levels, ["as fitted" if is_prior else "all the data", *labels])
    title = "With each prior changed" if is_prior else f"Without each {noun}"
    if len(shown) < len(each):
        title += f": the {len(shown)} of {len(each):,} that matter most"
    panel.frame(title, f"{names[j]}: posterior mean and 95% interval", "")
    return canvas.collection


# Each estimate, and where it goes without the top cases.

_MOST_PANELS = 6
"""Two rows of three, on one screen."""
_MOST_CASES = 6
"""More lines can't be told apart by colour."""


def plot_deletion(
    result: CaseResult,
    params: str | Sequence[str] | None = None,
    *,
    plot_collection: Any = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> Any:
    """Plot each estimate with its 95% interval, and where it goes without each of the top cases.

    Those are the six cases that move any of these estimates furthest. A move of a standard error
    or more, or of a posterior s.d., is set off, and each point is labelled with its move.

    Parameters
    ----------
    result : what ``case_deletion`` or ``posterior_deletion`` returns
    params : list of str, optional
        A panel for each. The default is the six that move most.
    plot_collection, backend, visuals, **pc_kwargs
        As for ``plot_influence``, with the visuals ``estimate``, ``interval``, ``reference`` and
        ``moves`` in place of ``cutoff``.

    Returns
    -------
    arviz_plots.PlotCollection

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> plots = pmi.plot_deletion(pmi.case_deletion(fit))
    """
    per_case = result_table(result)
    if (intervals := per_case.intervals) is None:
        raise InputError(
            "plot_deletion takes what case_deletion or posterior_deletion returns. For other "
            "results use plot_influence."
        )
    deleted: Any = result
    without, moves = deleted.estimates.values, -deleted.dfbetas.values
    if params is None:
        columns = np.sort(largest(np.nan_to_num(np.abs(moves)).max(axis=0), _MOST_PANELS))
    else:
        names = [params] if isinstance(params, str) else list(params)
        if not names:
            raise InputError("params= is empty. Name at least one, or leave it out.")
        for name in names:
            check_choice("parameter", name, list(intervals.index))
        columns = intervals.index.get_indexer(names)
    sizes = move_sizes(moves[:, columns])
    rows = largest(sizes, _MOST_CASES)
    texts = ["all", *(f"without {label}" for label in told_apart(per_case.units.labels[rows], 20))]
    names = [*CASE_VISUALS, "estimate", "interval", "reference", "moves"]
    canvas = Canvas(len(columns), names, plot_collection, backend, visuals, pc_kwargs, (6.0, 3.2))
    for panel, j in zip(canvas.panels, columns):
        _draw(panel, intervals.iloc[j], without[rows, j], moves[rows, j])
        panel.ticks("y", -np.arange(len(texts)), texts)
        panel.frame(intervals.index[j], f"estimate; moves in {intervals.columns[1]}", "")
    return canvas.collection


def _draw(panel: Panel, full: pd.Series, without: Array, moves: Array) -> None:
    estimate, _, low, high = full
    levels, colour = -1.0 - np.arange(len(without)), panel.canvas.colour(0)
    for end in (low, estimate, high):
        panel.guide("reference", "line", np.full(2, end), np.array([0.4, levels[-1] - 0.4]))
    panel.draw("interval", "line", np.array([low, high]), np.zeros(2), color=colour, width=3)
    panel.points("estimate", np.array([estimate]), np.zeros(1), alpha=1.0, size=3 * panel.size)
    is_far = np.abs(moves) >= 1
    for end, level, is_named in zip(without, levels, is_far):
        ends, shade = np.array([estimate, end]), panel.canvas.colour(int(is_named))
        panel.draw("moves", "line", ends, np.full(2, level), color=shade, width=1)
    panel.points("points", without[~is_far], levels[~is_far], alpha=1.0)
    panel.points("flagged", without[is_far], levels[is_far], colour=1)
    for move, level in zip(moves, levels):
        # On the side of the estimate that the move leaves free.
        text = "no estimate" if np.isnan(move) else f"{move:+.2f}"
        panel.text(estimate, level, f"  {text}  ", "right" if move > 0 else "left")


# Percent change against the shift of one response.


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


def plot_priors(
    claim: Any,
    *,
    plot_collection: Any = None,
    backend: str | None = None,
    visuals: Mapping[str, Any] | None = None,
    **pc_kwargs: Any,
) -> Any:
    """Plot a claim's probability against the width of each prior, with the bar that it must reach.

    Parameters
    ----------
    claim : ClaimInfluence or Report
        What ``claim_influence`` returns, or a report with a claim.
    plot_collection, backend, visuals, **pc_kwargs
        As for ``plot_influence``, with the visuals ``lines``, ``labels`` and ``reference``.

    Returns
    -------
    arviz_plots.PlotCollection

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> idata = fit.sample(random_seed=1, progressbar=False)
    >>> plots = pmi.plot_priors(pmi.claim_influence(idata, fit, "lag > 0.6", progressbar=False))
    """
    result = claim if isinstance(claim, ClaimInfluence) else getattr(claim, "claim", None)
    if not isinstance(result, ClaimInfluence) or result.prior_curves.empty:
        raise InputError(
            "plot_priors takes what claim_influence returns for a model with priors, or a report "
            "with such a claim."
        )
    names = ["lines", "labels", "reference"]
    canvas = Canvas(1, names, plot_collection, backend, visuals, pc_kwargs)
    (panel,), curves = canvas.panels, result.prior_curves
    # The priors that matter most get the clearest colours, and their names the best places.
    curves = curves.loc[
        :, (curves - result.baseline).abs().max().sort_values(ascending=False).index
    ]
    lines = [curve.dropna() for _, curve in curves.items()]
    joined, doublings = pd.concat(lines), np.log2(curves.index.to_numpy())
    panel.frame(result.claim, "the prior's width, as a multiple of its own", "probability")
    panel.guide("reference", "line", doublings[[0, -1]], np.full(2, result.required))
    for i, line in enumerate(lines):
        panel.draw(
            "lines", "line", np.log2(line.index.to_numpy()), line.to_numpy(), color=canvas.colour(i)
        )
    starts = np.cumsum([0, *map(len, lines[:-1])])
    furthest = starts + [np.abs(line.to_numpy() - result.baseline).argmax() for line in lines]
    panel.label(
        np.log2(joined.index.to_numpy()),
        joined.to_numpy(),
        furthest,
        list(curves),
        range(len(lines)),
    )
    steps = np.arange(np.ceil(doublings[0]), doublings[-1] + 1e-9).astype(int).tolist()
    panel.ticks("x", steps, [f"1/{2**-k}" if k < 0 else 2**k for k in steps])
    return canvas.collection
