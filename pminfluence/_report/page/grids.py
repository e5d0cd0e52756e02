"""Tables for the page's template."""

import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.layout import cell_text, data_text, missing_as_nan
from pminfluence._core.wording import clipped, printable

_LONGEST = 200
"""Free text would otherwise fill the page."""
_MOST_ESTIMATES = 500
"""More are effects, which nobody reads as a table."""
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?")


def _cell(value: Any, is_data: bool = False) -> dict[str, Any]:
    """A user's own value keeps its digits. Where that is text already, it still sorts by size."""
    value = missing_as_nan(value)
    text = clipped(data_text(value) if is_data else cell_text(value, blank=True), _LONGEST)
    if is_data and isinstance(value, str) and _NUMBER.fullmatch(value):
        value = float(value)
    if not isinstance(value, numbers.Real | np.bool_):
        return {"text": text, "number": None}
    key = "" if np.isnan(number := float(value)) else f"{np.clip(number, -1e300, 1e300):.15g}"
    return {"text": "∞" if text == "inf" and not is_data else text, "number": key}


def grid(
    frame: pd.DataFrame,
    places: Sequence[int] | None = None,
    kinds: Sequence[str] = (),
    is_data: bool = False,
) -> dict[str, Any]:
    """`places` are the rows' places among the listed cases, or −1. `kinds` are by those places."""
    places = [-1] * len(frame) if places is None else places
    return {
        "head": [
            {"text": printable(frame.index.name or "name"), "numeric": False},
            *({"text": printable(n), "numeric": v.dtype.kind in "biuf"} for n, v in frame.items()),
        ],
        "rows": [
            {
                "label": _cell(label, True),
                "place": place,
                "kind": kinds[place] if place >= 0 else "",
                "cells": [_cell(value, is_data) for value in row],
            }
            for label, place, row in zip(frame.index, places, frame.itertuples(False, None))
        ],
    }


def estimates_grid(frame: pd.DataFrame | None) -> dict[str, Any] | None:
    if frame is None or frame.empty:
        return None
    return grid(frame.head(_MOST_ESTIMATES)) | {"n_more": max(len(frame) - _MOST_ESTIMATES, 0)}
