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

    Notes
    -----
    Calibration simulates responses from the fit, censors them, refits, and records the largest
    measure. With m simulations, a case's ``p_value`` is (1 + the number of maxima as large) / (m +
    1). Where limits are known only for the censored cases, the others' are drawn from the
    Kaplan–Meier estimate of the censoring distribution. An interval is simulated as a cell of the
    grid that its own ends lie on. Refits that fail are counted in ``n_failed``, with a warning.
    Where PyMC can't draw from a distribution, its ``logcdf`` is inverted.

    ``diagnose`` goes on simulating, up to 1,599 times, while some case's p-value can't be told from
    the level of 0.05: that is, while its 99.9% Monte Carlo interval takes in 0.05 (Besag and
    Clifford 1991; Gandy 2009). A case still in doubt is borderline. From 10,000 cases, or where
    refits are slow, a regression needs no simulations. With the estimate held, the curvatures are
    independent, so P(max Cᵢ ≤ c) = Π(1 − pᵢ(c)). Here pᵢ(c) is the chance that case i's curvature
    passes c, which is summed over a grid of that case's possible errors. This is also how
    ``alternatives`` counts flags. It errs towards too few flags under skewed errors if one case has
    a leverage near a half.

    With ten integrated effects or more, or where refits are slow, ``diagnose`` doesn't refit. It
    takes up to six quasi-Newton steps from the estimate, until each simulation is within a seventh
    of a standard error of its maximum, and scores it there. The information is the fit's own,
    unless there are fewer than 30 effects. The integrals use the fewest nodes that give the data's
    ten largest curvatures to 15%. A costly model gets as few as 39 simulations. The report says how
    many were used, and in which way; an ``n_sim`` of your own is always refitted.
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
