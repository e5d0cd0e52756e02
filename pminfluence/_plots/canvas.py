"""A PlotCollection's panels, and drawing on them through any ArviZ backend."""

import html
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from arviz_base import rcParams
from arviz_plots import PlotCollection
from matplotlib.dates import AutoDateLocator, date2num, num2date

from pminfluence._core.arrays import Array
from pminfluence._core.errors import InputError, check_choice
from pminfluence._core.wording import printable, told_apart
from pminfluence._data import frames

# Which points to draw, and where their labels go.

_Box = tuple[float, float, float]
"""A label's left end, right end and height."""

_MOST_POINTS = 20_000
"""More make a slow figure, and look the same as one point for each cell."""
_CELLS = 400
"""Along each axis, so that a cell is smaller than a marker."""
_LETTER, _LINE, _GAP = 0.016, 0.042, 0.014
"""As shares of a panel's width and height."""


def _span(values: Array) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    if not len(finite):
        return 0.0, 1.0
    return float(finite.min()), float(np.ptp(finite) or 0.1 * abs(finite[0]) or 0.1)


def thinned(x: Array, y: Array) -> Array:
    """The finite points; of very many, one in each cell of a grid too fine to see."""
    shown = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if len(shown) <= _MOST_POINTS:
        return shown
    cells = np.zeros(len(shown), dtype=np.int64)
    for values in (x[shown], y[shown]):
        start, length = _span(values)
        cells = cells * (_CELLS + 1) + ((values - start) / length * _CELLS).astype(np.int64)
    occupant = np.full((_CELLS + 1) ** 2, -1)
    occupant[cells] = shown
    return np.sort(occupant[occupant >= 0])


def label_places(
    x: Array, y: Array, chosen: Array, lengths: Sequence[int], room: float, line: float = _LINE
) -> list[tuple[float, float, str]]:
    """For each label a place and an alignment, clear of other labels and of the points.

    `room` is how far the panel reaches beyond the points, upwards and to the right.
    """
    (left, width), (bottom, height) = _span(x), _span(y)
    across, up = (x - left) / width, (y - bottom) / height
    shown = thinned(x, y)
    points = np.column_stack([across[shown], across[shown], up[shown]])
    named = np.column_stack([across[chosen], across[chosen], up[chosen]])
    labels = np.zeros((0, 3))

    def clashes(box: _Box, others: Array, reach: float) -> bool:
        sideways = (others[:, 0] < box[1]) & (box[0] < others[:, 1])
        return bool((sideways & (np.abs(others[:, 2] - box[2]) < reach)).any())

    def cost(box: _Box) -> int:
        outside = box[0] < -0.04 or box[1] > 1 + room or not -0.03 < box[2] < 0.99 + room
        # A label on another named point would be read as that one's.
        misleads = clashes(box, labels, line) or clashes(box, named, line / 2)
        return 4 * misleads + 2 * outside + clashes(box, points, line / 2)

    places = []
    for i, length in zip(chosen, lengths):
        starts = (across[i] + _GAP, across[i] - _GAP - length * _LETTER)
        levels = up[i] + line * np.array([0.0, 0.7, -0.7, 1.4, -1.4])
        start, end, level = min(
            ((s, s + length * _LETTER, h) for h in levels for s in starts), key=cost
        )
        labels = np.vstack([labels, (start, end, level)])
        anchor, side = (start, "left") if start > across[i] else (end, "right")
        places.append((left + width * anchor, bottom + height * level, side))
    return places


# A PlotCollection's panels, and drawing on them through any ArviZ backend.

_MOST_LABELS = 20
"""More would hide the points."""
_LONGEST_LABEL = 24
"""In letters: about a quarter of a panel's width."""
_MUTED = "#777777"
_POINT_SIZES = {"matplotlib": 16, "plotly": 36, "bokeh": 6, "none": 16}
_TEXT_SIZES = {"matplotlib": 10, "plotly": 12, "bokeh": 12, "none": 10}
_FRAME = ("title", "xlabel", "ylabel")


class Canvas:
    def __init__(
        self,
        n_panels: int,
        names: Sequence[str],
        plot_collection: Any,
        backend: str | None,
        visuals: Mapping[str, Any] | None,
        pc_kwargs: Mapping[str, Any],
        size: tuple[float, float] = (7.5, 4.2),
    ) -> None:
        """`names` are the visuals that this plot has, and `size` is one panel's, in inches."""
        if backend is None:
            backend = plot_collection.backend if plot_collection else rcParams["plot.backend"]
        check_choice("backend", backend, _POINT_SIZES)
        try:
            self.tools = import_module(f"arviz_plots.backend.{backend}")
        except ImportError as error:
            raise InputError(
                f"The {backend} backend is not installed. Run: pip install 'pminfluence[{backend}]'"
            ) from error
        self.backend, self.visuals = backend, dict(visuals or {})
        for name in self.visuals:
            check_choice("visual", name, [*names, *_FRAME])
        self.collection = plot_collection or self._collect(n_panels, dict(pc_kwargs), size)
        plots = self.collection.viz["plot"]
        arrays = plots.data_vars.values() if isinstance(plots, xr.DataTree) else [plots]
        targets = [target for array in arrays for target in array.values.flat]
        if len(targets) < n_panels:
            raise InputError(
                f"The plot needs {n_panels} panels, but plot_collection has {len(targets)}."
            )
        self.panels = [Panel(self, target, i) for i, target in enumerate(targets[:n_panels])]

    def _collect(self, n_panels: int, options: dict[str, Any], size: tuple[float, float]) -> Any:
        wrap = options.setdefault("col_wrap", 2 if n_panels < 5 else 3) or n_panels
        columns, rows = min(n_panels, wrap), -(-n_panels // wrap)
        shrink = 1.0 if columns == 1 else 0.78
        figure = options["figure_kwargs"] = dict(options.get("figure_kwargs") or {})
        if "figsize" not in figure:
            inches = np.array([size[0] * shrink * columns, size[1] * max(shrink, 0.9) * rows])
            in_dots = self.backend in ("plotly", "bokeh")
            figure["figsize"] = tuple((inches * (100 if in_dots else 1)).tolist())
            figure["figsize_units"] = "dots" if in_dots else "inches"
        if self.backend == "matplotlib":
            figure.setdefault("layout", "constrained")
        panels = xr.Dataset({"panels": ("panel", np.zeros(n_panels))}, {"panel": range(n_panels)})
        return PlotCollection.wrap(panels, cols=["panel"], backend=self.backend, **options)

    def colour(self, index: int) -> Any:
        return self.tools.get_default_aes("color", index + 1, {})[index]

    def plain(self, value: object) -> str:
        """A user's text, such that the backend reads no mathematics or markup in it."""
        text = printable(value)
        if self.backend == "matplotlib":
            return text.replace("$", r"\$")
        if self.backend == "plotly":
            return html.escape(text, quote=False).replace("$", "&#36;")
        if self.backend == "bokeh":
            return re.sub(r"(\$(?=\$)|\\(?=[\[(]))", "\\1\u200b", text)
        return text


@dataclass(eq=False)
class Panel:
    canvas: Canvas
    target: Any
    index: int
    room: float = 0.04

    @property
    def size(self) -> float:
        """A plain point's."""
        return _POINT_SIZES[self.canvas.backend]

    def draw(self, visual: str, function: str, *data: Any, **style: Any) -> None:
        given = self.canvas.visuals.get(visual, {})
        if given is False:
            return
        style |= {} if given is True else given
        if function in _FRAME:
            data = (style.pop("text", data[0]),)
        artist = getattr(self.canvas.tools, function)(*data, self.target, **style)
        viz = self.canvas.collection.viz
        if visual not in viz.children:
            viz[visual] = xr.DataTree()
        holder = np.empty((), dtype=object)
        holder[()] = artist
        viz[visual][f"panel_{self.index}_{len(viz[visual].data_vars)}"] = xr.DataArray(holder)

    def frame(self, title: object, xlabel: object, ylabel: object) -> None:
        for name, text in zip(_FRAME, (title, xlabel, ylabel)):
            self.draw(name, name, self.canvas.plain(text))

    def points(self, visual: str, x: Array, y: Array, colour: int = 0, **style: Any) -> None:
        shown = thinned(x, y)
        size = self.size * (1.0 if colour == 0 else 1.4)
        if len(shown):
            style = {"size": size, "alpha": 1.0 if colour else 0.6, "width": 0, **style}
            self.draw(
                visual, "scatter", x[shown], y[shown], color=self.canvas.colour(colour), **style
            )

    def guide(self, visual: str, function: str, *data: Any) -> None:
        dashed = self.canvas.tools.get_default_aes("linestyle", 2, {})[1]
        self.draw(visual, function, *data, color=_MUTED, linestyle=dashed, width=1)

    def label(
        self, x: Array, y: Array, chosen: Array, texts: Sequence[Any], colours: Any = None
    ) -> None:
        """Names the chosen points, which come most important first."""
        names = told_apart(texts[:_MOST_LABELS], _LONGEST_LABEL)
        places = label_places(x, y, chosen[:_MOST_LABELS], [len(name) for name in names], self.room)
        for i, (name, (across, up, side)) in enumerate(zip(names, places)):
            style = {} if colours is None else {"color": self.canvas.colour(colours[i])}
            self.text(across, up, name, side, **style)

    def text(self, x: float, y: float, text: str, side: str, **style: Any) -> None:
        style |= {"size": _TEXT_SIZES[self.canvas.backend], "horizontal_align": side}
        self.draw("labels", "text", x, y, self.canvas.plain(text), **style)

    def cases(
        self, x: Array, y: Array, flagged: Array, labels: Any, most: int = _MOST_LABELS
    ) -> None:
        """All cases as points, with the flagged ones set off and named."""
        rest = np.ones(len(x), dtype=bool)
        rest[flagged] = False
        flagged = flagged[np.isfinite(x[flagged] + y[flagged])]
        self.points("points", x[rest], y[rest])
        self.points("flagged", x[flagged], y[flagged], colour=1)
        self.label(x, y, flagged[:most], labels[flagged[:most]])

    def ticks(self, axis: str, places: Any, texts: Sequence[Any]) -> None:
        labels = [self.canvas.plain(text) for text in texts]
        getattr(self.canvas.tools, f"{axis}ticks")(np.asarray(places, float), labels, self.target)


CASE_VISUALS = ("points", "flagged", "labels")


# Where labels, numbers or dates stand along an axis.

Ticks = tuple[Array, list[str]]


def axis_places(axis: pd.Series, most: int = 6) -> tuple[Array, Ticks | None]:
    """Numbers and dates stand at their values. Anything else stands in order, and is named."""
    if frames.is_numeric(axis):
        return frames.floats(axis), None
    if axis.dtype.kind == "M" and axis.nunique() > 1:
        times = pd.DatetimeIndex(axis).tz_localize(None)
        locator = AutoDateLocator(minticks=most // 2, maxticks=most)
        ticks = locator.tick_values(times.min(), times.max())
        ticks = [x for x in ticks if date2num(times.min()) <= x <= date2num(times.max())]
        dates = [date.replace(tzinfo=None) for date in num2date(ticks)]
        is_yearly = all(date == datetime(date.year, 1, 1) for date in dates)
        texts = [date.year if is_yearly else pd.Timestamp(date).round("ms") for date in dates]
        return date2num(times.to_numpy()), (np.array(ticks), [printable(text) for text in texts])
    codes, levels = pd.factorize(axis, sort=not axis.is_unique)
    names = told_apart(levels[: most * 2], 16)
    count = most * 2 if sum(map(len, names)) < 8 * most + 2 else most - 1
    ticks = np.unique(np.linspace(0, len(levels) - 1, min(len(levels), count)).round()).astype(int)
    texts = told_apart(levels[ticks], 16)
    return np.where(codes < 0, np.nan, codes), (ticks, texts)
