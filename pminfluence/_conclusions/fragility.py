"""How few cases a conclusion rests on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pminfluence._arrays import largest
from pminfluence._checks import check_choice, check_share
from pminfluence._conclusions.fewest import Goal, fewest
from pminfluence._errors import InputError
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fitted import Fitted
from pminfluence._fitting.objective import CASE_WEIGHT
from pminfluence._fitting.refits import Runner
from pminfluence._influence.removal import Removal
from pminfluence._layout import wrapped
from pminfluence._types import Array
from pminfluence._wording import counted, listing, printable, quoted

_NUDGE = 0.05
"""In standard errors: the step by which the search's guide to the standard error is found."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fragility:
    """What ``fragility`` returns.

    Attributes
    ----------
    param, change : str
    cases : list
        The fewest labels found. A smaller set may exist. If ``achieved`` is false, the set that
        came closest.
    achieved : bool
        Whether a real refit without them shows the change.
    fit : Fit
        That refit.
    share : float
        Their share of the cases.
    """

    param: str
    change: str
    cases: list[Any]
    achieved: bool
    fit: Fit
    share: float
    _before: tuple[float, float]
    _max_share: float

    def __repr__(self) -> str:
        after = self.fit.params[self.param], self.fit.se[self.param]
        move = "from {:.4g} (se {:.3g}) to {:.4g} (se {:.3g})".format(*self._before, *after)
        name, count = printable(self.param), counted(len(self.cases), "case")
        if not self.achieved:
            return wrapped(
                f"No set of up to {self._max_share:.0%} of the cases was found whose removal "
                f"changes the {self.change} of {name}. The closest, {count}, moves it {move}."
            )
        return wrapped(
            f"The {self.change} of {name} rests on {count} ({self.share:.1%} of the data): "
            f"{listing(self.cases, 12)}. A refit without them moves it {move}."
        )


def fragility(
    fit: Fit, param: str, change: str = "sign", *, level: float = 0.05, max_share: float = 0.3
) -> Fragility:
    """The fewest cases found whose removal changes an estimate's sign or its significance.

    Parameters
    ----------
    fit : Fit
    param : str
    change : {"sign", "significance"}
        Significance is by the two-sided Wald test. An estimate that has it must lose it, and one
        that lacks it must gain it.
    level : float, default 0.05
        Of that test.
    max_share : float, default 0.3
        The largest share of the cases that may be removed.

    Returns
    -------
    Fragility
    """
    fitted = fitted_of(fit)
    check_choice("parameter", param, fitted.names)
    check_choice("change", change, ("sign", "significance"))
    check_share("level", level)
    check_share("max_share", max_share)
    estimate, j = fitted.estimate, fitted.names.get_loc(param)
    value, error = estimate.natural[j], estimate.standard_errors[j]
    if not error or param in fitted.parameter_groups()["scale"]:
        raise InputError(
            f"{quoted([param])} is {'a scale' if error else 'fixed'}, so its {change} can't "
            "change. Name an estimated coefficient."
        )
    sign, critical = np.sign(value) or 1.0, float(-special.ndtri(level / 2))
    goals = _goals(estimate, j, change, critical)
    n_counted = int(np.count_nonzero(fitted.counted))
    limit = min(int(max_share * n_counted + 1e-9), n_counted - fit.n_params - 1)
    positions, achieved = fewest(goals[0], [estimate], limit)
    for goal in goals[1:]:
        other, reached = fewest(goal, [estimate], len(positions) - 1 if achieved else limit)
        if reached:
            positions, achieved = other, True

    cases = fitted.labels[positions].tolist()
    refitted = fit.without(cases)
    z = refitted.params[param] / (refitted.se[param] or np.nan)
    if change == "sign":
        confirmed = sign * z <= 0
    else:
        was_significant = abs(value) > critical * error
        confirmed = sign * z <= critical if was_significant else abs(z) >= critical
    return Fragility(
        param=param,
        change=change,
        cases=cases,
        achieved=bool(achieved and confirmed),
        fit=refitted,
        share=len(cases) / n_counted,
        _before=(value, error),
        _max_share=max_share,
    )


def within_reach(fitted: Fitted, param: str, change: str, most: int) -> bool:
    """Whether a search is worth its refits: a linear prediction gets a fifth of the way."""
    estimates = [fitted.estimate]
    if not fitted.objective.is_sum_over_cases:
        return True
    for goal in _goals(fitted.estimate, fitted.names.get_loc(param), change, -special.ndtri(0.025)):
        gains = goal.gains(estimates)
        if 5 * gains[largest(gains, most)].sum() >= goal.margin(estimates):
            return True
    return False


def _goals(estimate: Estimate, j: int, change: str, critical: float) -> list[Goal]:
    value = estimate.natural[j]
    sign = np.sign(value) or 1.0
    if change == "sign":
        return [_goal(j, sign, 0.0)]
    if abs(value) > critical * estimate.standard_errors[j]:
        return [_goal(j, sign, critical)]
    return [_goal(j, -sign, -critical), _goal(j, sign, -critical)]


def _goal(j: int, sign: float, bound: float) -> Goal:
    """The conclusion that sign · estimate exceeds bound · standard error."""

    def margin(estimates: Sequence[Estimate]) -> float:
        (estimate,) = estimates
        return float(sign * estimate.natural[j] - bound * estimate.standard_errors[j])

    def gains(estimates: Sequence[Estimate]) -> Array:
        falls, widenings = _first_order_effects(estimates[0], j, with_errors=bound != 0)
        return sign * falls + bound * widenings

    return Goal(margin, gains, [slice(None)])


def _first_order_effects(estimate: Estimate, j: int, with_errors: bool) -> tuple[Array, Any]:
    """About how much parameter j falls, and its standard error grows, without each case."""
    objective, point, error = estimate.objective, estimate.point, estimate.standard_errors[j]
    if not objective.is_sum_over_cases:
        every = np.arange(objective.n_cases)
        points = Removal(estimate).exact(every, objective.weights == 0, Runner(None, False))
        return (point - points) @ estimate.jacobian[j], 0.0
    along = estimate.natural_root[j] @ estimate.root / (error or 1.0)
    if not with_errors:
        return error * objective.delta(point, CASE_WEIGHT, along[None])[0], 0.0
    # The variance grows by the case's own share of the information, and by the change of the
    # information as the estimate moves. Both only guide the search: refits decide.
    nudged = point + np.outer([1, -1, 0], _NUDGE * along)
    second_difference = np.array([1, 1, -2]) / _NUDGE**2
    own_share = -second_difference @ objective.slopes(nudged, CASE_WEIGHT)
    bend = second_difference @ objective.derivatives(nudged).gradient
    left = np.array([along, estimate.root @ bend @ estimate.root])
    falls, drifts = objective.delta(point, CASE_WEIGHT, left)
    return error * falls, error * (own_share - drifts) / 2
