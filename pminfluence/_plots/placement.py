"""Which points to draw, and where their labels go."""

from collections.abc import Sequence

import numpy as np

from pminfluence._core.types import Array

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
