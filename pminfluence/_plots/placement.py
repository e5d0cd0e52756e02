"""Which points to draw, and where their labels go."""

from collections.abc import Sequence

import numpy as np

from pminfluence._types import Array

_MOST_POINTS = 20_000
_CELLS = 400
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
    x: Array, y: Array, chosen: Array, lengths: Sequence[int]
) -> list[tuple[float, float, str]]:
    """For each label a place and an alignment, clear of other labels and of the points."""
    (left, width), (bottom, height) = _span(x), _span(y)
    spots = list(zip((x[chosen] - left) / width, (y[chosen] - bottom) / height))
    taken = [(across - _GAP / 2, across + _GAP / 2, up) for across, up in spots]
    shown = thinned(x, y)
    all_across, all_up = (x[shown] - left) / width, (y[shown] - bottom) / height
    places = []
    for (across, up), length in zip(spots, lengths):
        options: list[tuple[int, int, str, float, float, float]] = []
        for rise in (0.0, 0.7, -0.7, 1.4, -1.4):
            for side, start in (
                ("left", across + _GAP),
                ("right", across - _GAP - length * _LETTER),
            ):
                end, level = start + length * _LETTER, up + rise * _LINE
                clashes = sum(a < end and start < b and abs(c - level) < _LINE for a, b, c in taken)
                under = (
                    (start < all_across) & (all_across < end) & (abs(all_up - level) < _LINE / 2)
                )
                outside = start < -0.04 or end > 1.04 or not -0.03 < level < 1.03
                options.append(
                    (
                        2 * clashes + int(under.any()) + 6 * outside,
                        len(options),
                        side,
                        start,
                        end,
                        level,
                    )
                )
        *_, side, start, end, level = min(options)
        taken.append((start, end, level))
        places.append(
            (left + width * (start if side == "left" else end), bottom + height * level, side)
        )
    return places
