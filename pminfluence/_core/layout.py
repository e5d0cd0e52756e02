"""Plain text for terminals and reprs. It has no markup, so a user's text stays text."""

import numbers
import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd
from rich.cells import cell_len

from pminfluence._core.wording import printable

WIDTH = 92
"""It fits a notebook's cell and a code block in the docs."""


def wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(
        text, WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def missing_as_nan(value: object) -> object:
    return np.nan if value is None or value is pd.NA or value is pd.NaT else value


def cell_text(value: object, blank: bool = False) -> str:
    value = missing_as_nan(value)
    if isinstance(value, bool | np.bool_):
        return "yes" if value else ""
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real):
        number = float(value)
        if np.isnan(number):
            return "" if blank else "n/a"
        return f"{number:.0f}" if 9999 < abs(number) < 1e9 else f"{number + 0.0:.4g}"
    return printable(value)


def data_text(value: object) -> str:
    """A user's own value, with all its digits."""
    if isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, float | np.floating) and np.isfinite(value):
        if value % 1 == 0 and abs(float(value)) < 1e21:
            return str(int(value))
        # A float32 prints as the shortest text that gives it again, which is what was typed.
        return f"{value:.15g}" if isinstance(value, float) else str(value)
    return cell_text(value, blank=True)


def text_table(
    frame: pd.DataFrame, blank: bool = False, decimals: Mapping[str, int] | None = None
) -> str:
    """Numbers to four digits or `decimals`, right-aligned. `blank` leaves missing values empty."""
    columns = [([printable(frame.index.name or ""), *map(printable, frame.index)], False)]
    for name, values in frame.items():
        cells = [printable(name), *(cell_text(value, blank) for value in values)]
        if decimals and name in decimals:
            cells[1:] = [f"{value:.{decimals[name]}f}" for value in values]
        columns.append((cells, values.dtype.kind in "iuf"))
    padded = []
    for cells, right in columns:
        width = max(map(cell_len, cells))
        gaps = [" " * (width - cell_len(cell)) for cell in cells]
        padded.append([gap + cell if right else cell + gap for cell, gap in zip(cells, gaps)])
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded))
