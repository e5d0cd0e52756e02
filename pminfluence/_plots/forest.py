"""The forest plot of leave-one-out intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pminfluence._core.arrays import largest
from pminfluence._core.checks import check_choice
from pminfluence._core.errors import InputError
from pminfluence._core.threads import keeps_settings
from pminfluence._core.wording import told_apart
from pminfluence._plots.canvas import Canvas
from pminfluence._posterior.deletion import PosteriorDeletion
from pminfluence._results.intervals import Interval, intervals_text
from pminfluence._results.result import result_table

_MOST_ROWS = 40
"""They fill a printed page."""
_ROW_HEIGHT = 0.24
"""In inches: a line of text."""


@keeps_settings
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
    names, moves = table.intervals.index, np.abs(result.dfbetas.values)
    if quantity is not None:
        check_choice("quantity", quantity, names)
    j = int(moves.max(axis=0).argmax()) if quantity is None else names.get_loc(quantity)
    whole = Interval.in_summary(table.intervals.iloc[j])
    each = np.column_stack([x.values[:, j] for x in (result.estimates, result.low, result.high)])
    shown = np.sort(largest(np.abs(each - whole).max(axis=1), _MOST_ROWS))
    intervals = [whole, *(Interval(*row) for row in each[shown])]
    is_set_off = np.array([interval.side != whole.side for interval in intervals])
    is_set_off[1:] |= moves[shown, j] >= 1

    visual_names = ["points", "flagged", "labels", "interval", "reference", "zero"]
    size = 7.5, 1.3 + _ROW_HEIGHT * len(intervals)
    canvas = Canvas(1, visual_names, plot_collection, backend, visuals, pc_kwargs, size)
    (panel,), levels = canvas.panels, -np.arange(len(intervals), dtype=float)
    means, lows, highs = np.transpose(intervals)
    span, reach = np.array([0.6, levels[-1] - 0.6]), highs.max() - lows.min()
    panel.guide("reference", "line", np.full(2, whole.estimate), span)
    right = highs.max()
    if lows.min() - reach / 4 < 0 < highs.max() + reach / 4:
        panel.draw("zero", "line", np.zeros(2), span, color="#333333", width=0.8)
        right = max(right, 0.0)
    is_rough = [False, *result._has_rough_interval[shown]]  # noqa: SLF001
    texts = [
        f"{'roughly ' * bool(x)}{text}" for x, text in zip(is_rough, intervals_text(*intervals))
    ]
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
