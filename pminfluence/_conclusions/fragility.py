"""How few cases a conclusion rests on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pminfluence._arrays import largest
from pminfluence._checks import check_choice, check_share
from pminfluence._conclusions.fewest import Goal, fewest
from pminfluence._conclusions.posterior_fragility import posterior_fragility
from pminfluence._errors import InputError
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fitted import Fitted
from pminfluence._fitting.refits import generator
from pminfluence._fitting.search import refit
from pminfluence._influence.screen import Screen
from pminfluence._influence.units import Clusters
from pminfluence._layout import wrapped
from pminfluence._posterior.reading import read_posterior
from pminfluence._posterior.trees import is_posterior
from pminfluence._threads import keeps_settings
from pminfluence._types import Array, Seed
from pminfluence._wording import counted, listing, printable, quoted

_MOST_LEVERS = 10
_LARGE = 1e6
_SAFETY = 3.0
"""A move of the estimate also changes its standard error, which a first-order guess leaves out."""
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
    fit : Fit or None
        That refit. A posterior has none: its set is confirmed by its weights or by chains.
    share : float
        Their share of the cases.
    """

    param: str
    change: str
    cases: list[Any]
    achieved: bool
    fit: Fit | None
    share: float
    _before: tuple[float, float]
    _after: tuple[float, float]
    _max_share: float

    def __repr__(self) -> str:
        unit, how = (
            ("se", "A refit without them moves it")
            if self.fit
            else ("s.d.", "Without them its posterior mean goes")
        )
        ends = (f"{value:.4g} ({unit} {error:.3g})" for value, error in (self._before, self._after))
        move = "from {} to {}".format(*ends)
        name, count = printable(self.param), counted(len(self.cases), "case")
        if not self.achieved:
            return wrapped(
                f"No set of up to {self._max_share:.0%} of the cases was found whose removal "
                f"changes the {self.change} of {name}. The closest, {count}, moves it {move}."
            )
        return wrapped(
            f"The {self.change} of {name} rests on {count} ({self.share:.1%} of the data): "
            f"{listing(self.cases, 12)}. {how} {move}."
        )


@keeps_settings
def fragility(
    fit: Any,
    param: str,
    change: str = "sign",
    *,
    level: float = 0.05,
    max_share: float = 0.3,
    model: Any = None,
    data: Any = None,
    random_seed: Seed = None,
) -> Fragility:
    """The fewest cases found whose removal changes an estimate's sign or its significance.

    Parameters
    ----------
    fit : Fit, InferenceData or DataTree
        For a posterior, the estimate is its mean.
    param : str
    change : {"sign", "significance"}
        Significance is by the two-sided Wald test. An estimate that has it must lose it, and one
        that lacks it must gain it. In a posterior, the central interval must take in 0,
        or leave it.
    level : float, default 0.05
        Of that test.
    max_share : float, default 0.3
        The largest share of the cases that may be removed.
    model : Fit, pm.Model or bambi.Model, optional
        A posterior's. Without it the draws can only be reweighted.
    data : DataFrame, optional
        For a posterior, as in ``posterior_influence``.
    random_seed : int, optional
        For a posterior.

    Returns
    -------
    Fragility
    """
    check_choice("change", change, ("sign", "significance"))
    check_share("level", level)
    check_share("max_share", max_share)
    if is_posterior(fit):
        posterior = read_posterior(fit, model, data=data)
        found = posterior_fragility(
            posterior, param, change, level, max_share, generator(random_seed)
        )
        return Fragility(
            param=param,
            change=change,
            cases=posterior.labels[found.positions].tolist(),
            achieved=found.achieved,
            fit=None,
            share=len(found.positions) / posterior.units(None).counted.sum(),
            _before=found.before,
            _after=found.after,
            _max_share=max_share,
        )
    fitted = fitted_of(fit)
    if model is not None or data is not None:
        raise InputError(
            "model= and data= go with a posterior. A Fit knows its own, so leave them out."
        )
    check_choice("parameter", param, fitted.names)
    estimate, j = fitted.estimate, fitted.names.get_loc(param)
    value, error = estimate.natural[j], estimate.standard_errors[j]
    if not error or param in fitted.parameter_groups()["scale"]:
        raise InputError(
            f"{quoted([param])} is {'a scale' if error else 'fixed'}, so its {change} can't "
            "change. Name an estimated coefficient."
        )
    sign, critical = np.sign(value) or 1.0, float(-special.ndtri(level / 2))
    goals = _goals(estimate, Screen.of(estimate), j, change, critical)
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
        _after=(refitted.params[param], refitted.se[param]),
        _max_share=max_share,
    )


def within_reach(fitted: Fitted, screen: Screen, param: str, change: str, most: int) -> bool:
    """Whether a search is worth its refits: one without the likeliest cases gets a third there,
    or in large data, where that is a good guide, three quarters.
    """
    estimate, j = fitted.estimate, fitted.names.get_loc(param)
    objective = estimate.objective
    is_large = objective.cost > _LARGE
    if is_large and _is_far_from_changing(screen, j, change, most):
        return False
    for goal in _goals(estimate, screen, j, change, -special.ndtri(0.025)):
        gains, margin = np.nan_to_num(goal.gains([estimate])), goal.margin([estimate])
        top = largest(gains, most)
        if goal.openings or (2 * gains[top].sum() >= margin and not is_large):
            return True
        weights = Clusters().weights_without(objective.weights, [top])[0]
        after = refit(estimate, objective.reweighted(weights))
        if after is None or goal.margin([after]) < margin * (1 / 4 if is_large else 2 / 3):
            return True
    return False


def _is_far_from_changing(screen: Screen, j: int, change: str, most: int) -> bool:
    """Whether so many cases, each like the most influential one, would close only a small part of
    the gap between the Wald statistic and the change.
    """
    estimate = screen.estimate
    distance = abs(estimate.natural[j]) / estimate.standard_errors[j]
    gap = distance if change == "sign" else abs(distance + special.ndtri(0.025))
    ((_, falls, shares),) = screen.by_parameter(np.array([j]))
    fall, share = (most * np.abs(own / screen.spare).max() for own in (falls, shares))
    return bool(share < 0.05 and _SAFETY * (fall + distance * share) < gap)


def _goals(
    estimate: Estimate, screen: Screen, j: int, change: str, critical: float
) -> list[Goal[Any]]:
    value = estimate.natural[j]
    sign = np.sign(value) or 1.0
    if change == "sign":
        aims = [(sign, 0.0)]
    elif abs(value) > critical * estimate.standard_errors[j]:
        aims = [(sign, critical)]
    else:
        aims = [(-sign, -critical), (sign, -critical)]
    at_first = _effects(screen, j, with_errors=change != "sign")
    openings = screen.levers(screen.shares(screen.directions[[j]])[0], _MOST_LEVERS)

    def goal(sign: float, bound: float) -> Goal[Any]:
        """The conclusion that sign · estimate exceeds bound · standard error."""

        def margin(estimates: Sequence[Estimate]) -> float:
            (own,) = estimates
            return float(sign * own.natural[j] - bound * own.standard_errors[j])

        def gains(estimates: Sequence[Estimate]) -> Array:
            (own,) = estimates
            falls, widenings = (
                at_first if own is estimate else _effects(Screen.of(own), j, bound != 0)
            )
            return sign * falls + bound * widenings

        return Goal(margin, gains, [slice(None)], openings)

    return [goal(*aim) for aim in aims]


def _effects(screen: Screen, j: int, with_errors: bool) -> tuple[Array, Any]:
    """About how much parameter j falls, and its standard error grows, without each case."""
    estimate, along = screen.estimate, screen.directions[j]
    error = estimate.standard_errors[j]
    if not with_errors:
        return error * screen.scores(along[None])[0] / screen.spare, 0.0
    # The variance grows by the case's own share of the information, and by the change of the
    # information as the estimate moves. Both only guide the search: refits decide.
    up, down = (estimate.objective.gradient(estimate.point + s * along) for s in (_NUDGE, -_NUDGE))
    bend = (up + down - 2 * estimate.objective.gradient(estimate.point)) / _NUDGE**2
    falls, drifts = screen.scores(np.array([along, estimate.root @ bend @ estimate.root]))
    growth = (screen.shares(along[None])[0] - drifts) / screen.spare
    return error * falls / screen.spare, error * (np.sqrt(np.maximum(1 + growth, 0.01)) - 1)
