"""Tables for the page's template."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.layout import cell_text, data_text, missing_as_nan
from pminfluence._core.wording import clipped, printable

_LONGEST = 200
"""Free text would otherwise fill the page."""


def _cell(value: Any, exact: bool = False) -> dict[str, Any]:
    value = missing_as_nan(value)
    text = clipped(data_text(value) if exact else cell_text(value, blank=True), _LONGEST)
    if not isinstance(value, numbers.Real | np.bool_):
        return {"text": text, "number": None}
    key = "" if np.isnan(number := float(value)) else f"{np.clip(number, -1e300, 1e300):.15g}"
    return {"text": "∞" if text == "inf" else text, "number": key}


def grid(
    frame: pd.DataFrame,
    places: Sequence[int] | None = None,
    kinds: Sequence[str] = (),
    exact: bool = False,
) -> dict[str, Any]:
    """`places` are the rows' places among the listed cases, or −1. `kinds` are by those places."""
    places = [-1] * len(frame) if places is None else places
    return {
        "head": [
            {"text": printable(frame.index.name or ""), "numeric": False},
            *({"text": printable(n), "numeric": v.dtype.kind in "biuf"} for n, v in frame.items()),
        ],
        "rows": [
            {
                "label": _cell(label, True),
                "place": place,
                "kind": kinds[place] if place >= 0 else "",
                "cells": [_cell(value, exact) for value in row],
            }
            for label, place, row in zip(frame.index, places, frame.itertuples(False, None))
        ],
    }
