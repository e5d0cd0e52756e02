"""Rules that decide which cases are flagged.

Wherever a function takes ``cutoff=``, it takes one of these, its text (``"calibrated"``,
``"mean_plus_sd(3)"``), or a plain number.
"""

import math
import numbers
from dataclasses import dataclass

from pminfluence._core.arrays import Seed
from pminfluence._core.errors import InputError, check_count, check_share

__all__ = ["Calibrated", "Direction", "MeanPlusSD", "TimesMean"]


@dataclass(frozen=True)
class _RuleOfThumb:
    multiple: float

    def __post_init__(self) -> None:
        if not isinstance(self.multiple, numbers.Real) or not 0 <= float(self.multiple) < math.inf:
            raise InputError(
                f"{type(self).__name__} takes a finite number of at least 0, not {self.multiple!r}."
            )


@dataclass(frozen=True)
class MeanPlusSD(_RuleOfThumb):
    """Flag cases above the mean plus some standard deviations. A rule of thumb.

    Parameters
    ----------
    multiple : float, default 3.5
    """

    multiple: float = 3.5


@dataclass(frozen=True)
class TimesMean(_RuleOfThumb):
    """Flag cases above a multiple of the mean. A rule of thumb.

    Parameters
    ----------
    multiple : float, default 2
    """

    multiple: float = 2.0


@dataclass(frozen=True)
class Direction(_RuleOfThumb):
    """Flag cases whose entry in ``direction`` is larger in size than a multiple of 1/√n.

    Parameters
    ----------
    multiple : float, default 2
    """

    multiple: float = 2.0


class _Usual(int):
    """A number of simulations that the user did not choose."""


@dataclass(frozen=True)
class Calibrated:
    """Flag cases beyond what the *largest* case reaches in data simulated from the fit.

    Each simulation keeps the design and the censoring, and is refitted.

    Parameters
    ----------
    level : float, default 0.05
        The chance that data from the model have any case flagged.
    n_sim : int, default 199
        The number of simulations. If you give none, ``diagnose`` runs more while a verdict is in
        doubt, and needs no refits for large data.
    random_seed : int, optional
        Used if the function that takes this rule is given none.
    """

    level: float = 0.05
    n_sim: int = _Usual(199)
    random_seed: Seed = None

    def __post_init__(self) -> None:
        check_share("level", self.level)
        check_count("n_sim", self.n_sim)
        if self.n_sim < (least := math.ceil(1 / self.level - 1e-9) - 1):
            raise InputError(
                f"{self.n_sim} simulations can flag nothing at level {self.level:g}. Use n_sim of "
                f"at least {least}."
            )


def _leaves_the_count_open(rule: Calibrated) -> bool:
    return isinstance(rule.n_sim, _Usual)
