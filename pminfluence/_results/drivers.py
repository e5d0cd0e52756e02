"""The units whose removal moves an estimate far, alone or as a handful."""

from dataclasses import dataclass

import numpy as np

from pminfluence._core.types import Array

SEVERAL = 3.0
"""In standard errors: how far a handful must move an estimate. For a driver it is 1."""


@dataclass(frozen=True, eq=False)
class Drivers:
    positions: Array
    """Largest move first."""
    moves: Array
    """Drivers × the judged estimates, in standard errors; NaN where there is none without one."""
    n_refitted: int
    n_unsettled: int = 0
    """Units that may drive the fit too, for which there was no time."""


@dataclass(frozen=True, eq=False)
class Handful:
    positions: list[int]
    param: int
    move: float
    """NaN if there is no estimate without them."""


def handful_size(n_units: int) -> int:
    return int(np.clip(n_units // 10, 2, 5))
