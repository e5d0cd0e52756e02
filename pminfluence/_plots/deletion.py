"""Each estimate, and where it goes without the top cases."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.arrays import largest
from pminfluence._core.checks import check_choice
from pminfluence._core.errors import InputError
from pminfluence._core.threads import keeps_settings
from pminfluence._core.types import Array
from pminfluence._core.wording import told_apart
from pminfluence._mode.drivers import move_sizes
from pminfluence._plots.canvas import CASE_VISUALS, Canvas, Panel
from pminfluence._results.result import CaseResult, result_table

_MOST_PANELS = 6
"""Two rows of three, on one screen."""
_MOST_CASES = 6
"""More lines can't be told apart by colour."""


@keeps_settings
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
