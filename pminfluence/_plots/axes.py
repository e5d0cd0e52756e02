"""Where labels, numbers or dates stand along an axis."""

from datetime import datetime

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, date2num, num2date

from pminfluence._core.types import Array
from pminfluence._core.wording import printable, told_apart
from pminfluence._data import frames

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
