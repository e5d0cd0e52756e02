"""An estimate with its 95% interval, and the one wording of its move."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

_DIGITS = 3
"""Of an interval's width. Monte Carlo error reaches the last of them."""
_MOST_DECIMALS = 6
"""Numbers that need more are written with an exponent."""


class Interval(NamedTuple):
    """A posterior mean with its central interval, or an estimate with Wald's."""

    estimate: float
    low: float = np.nan
    high: float = np.nan

    @classmethod
    def wald(cls, estimate: float, error: float, level: float = 0.05) -> Self:
        half_width = float(-special.ndtri(level / 2) * error)
        return cls(float(estimate), float(estimate - half_width), float(estimate + half_width))

    @classmethod
    def in_summary(cls, row: pd.Series) -> Self:
        """From a quantity's row in a table of the posterior."""
        return cls(*row[["mean", "2.5%", "97.5%"]])

    @property
    def side(self) -> int:
        """Of 0, on which it lies whole; or 0 if it takes that in."""
        return int(self.low > 0) - int(self.high < 0)


def intervals_text(*intervals: Interval) -> list[str]:
    """Such as "1.10 [-0.06, 2.27]", all to the same decimals. An unknown interval is left out."""
    widths = [width for _, low, high in intervals if 0 < (width := high - low) < np.inf]
    sizes = [abs(value) for interval in intervals for value in interval if np.isfinite(value)]
    magnitude = int(np.floor(np.log10(min(widths, default=max(sizes, default=1.0) or 1.0) / 2)))
    decimals = max(_DIGITS - 2 - magnitude, 0) + (magnitude == 0)

    def number(value: float) -> str:
        if decimals > _MOST_DECIMALS or abs(value) >= 1e9:
            digits = np.log10(abs(value) or 1e-300) - magnitude + _DIGITS - 1
            return f"{value:.{int(np.clip(np.nan_to_num(digits), _DIGITS, 15))}g}"
        # An end that rounds to 0 must still show its side.
        return f"{value:.1g}" if value and not round(value, decimals) else f"{value:.{decimals}f}"

    return [
        number(estimate) + (f" [{number(low)}, {number(high)}]" if high > low else "")
        for estimate, low, high in intervals
    ]


def from_to(before: Interval, after: Interval) -> str:
    return "from {} to {}".format(*intervals_text(before, after))


def chance_text(probability: float) -> str:
    """To two decimals, or three near the ends. Draws can't show that anything is certain."""
    if not 0.001 <= probability <= 0.999:
        return "over 0.999" if probability > 0.5 else "under 0.001"
    return f"{probability:.{2 if 0.1 <= probability <= 0.85 else 3}f}"
