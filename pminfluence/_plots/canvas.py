"""A PlotCollection's panels, and drawing on them through any ArviZ backend."""

import html
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr
from arviz_base import rcParams
from arviz_plots import PlotCollection

from pminfluence._core.checks import check_choice
from pminfluence._core.errors import InputError
from pminfluence._core.types import Array
from pminfluence._core.wording import printable, told_apart
from pminfluence._plots.placement import label_places, thinned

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
