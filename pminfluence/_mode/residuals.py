"""Residuals of every kind, and their simulated envelope."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from pminfluence._core.arrays import Array, Seed
from pminfluence._core.errors import UnsupportedError, check_choice, check_count, check_share
from pminfluence._core.notes import Note, quietly
from pminfluence._core.runner import Runner, generator
from pminfluence._data.censoring import Kind
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.objective import (
    Estimate,
    HasTails,
    LocationScale,
    Objective,
    as_location_scale,
)
from pminfluence._mode.simulation import simulate
from pminfluence._results.result import CaseResult, common
from pminfluence._results.units import units_of
from pminfluence._results.verdict import Cutoff, Verdict, above, as_rule, judge
from pminfluence.cutoffs import MeanPlusSD

# Residuals of every kind.

Generator = np.random.Generator


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Residuals(CaseResult):
    """What ``residuals`` returns.

    Attributes
    ----------
    residual : DataArray
    """

    residual: xr.DataArray

    _measures = ("residual",)
    _signed = True


def _ranges(objective: Objective, point: Array) -> tuple[Array, Array, Array, Array]:
    """log F and log(1 − F) at the lower end of each case's range, and then at its upper end."""
    if not isinstance(objective, LocationScale):
        tails = objective.tails_at(point) if isinstance(objective, HasTails) else None
        if tails is None:
            raise UnsupportedError(
                "Quantile residuals need a distribution with a logcdf that fits its density, and "
                "one value for each case. Give it one, or use kind='response' or ArviZ's "
                "posterior predictive checks."
            )
        below, above = np.minimum(tails, 0.0)
        with np.errstate(all="ignore"):
            # A continuous case's two tails add up to 1, and only the smaller is accurate.
            is_point = np.abs(np.logaddexp(below, above)) < 1e-12
            short, beyond = np.log(-np.expm1(above)), np.log(-np.expm1(below))
        return np.where(is_point, below, short), above, below, np.where(is_point, above, beyond)
    response = objective.response
    start = end = objective.log_tails(point)
    if Kind.INTERVAL in response.counts:
        end = objective.log_tails(point, response.widths)
    left, right = response.kinds == Kind.LEFT, response.kinds == Kind.RIGHT
    return (
        np.where(left, -np.inf, start[0]),
        np.where(left, 0.0, start[1]),
        np.where(right, 0.0, end[0]),
        np.where(right, -np.inf, end[1]),
    )


def _quantile(objective: Objective, point: Array, rng: Generator) -> Array:
    below_start, above_start, below_end, above_end = _ranges(objective, point)
    share = np.where(below_start == below_end, 0.5, rng.random(objective.n_cases))
    share = np.maximum(share, 1e-300)
    near, far = np.log1p(-share), np.log(share)
    below = np.logaddexp(below_start + near, below_end + far)
    above = np.logaddexp(above_start + near, above_end + far)
    return np.where(below < above, 1, -1) * _deviates(np.minimum(below, above))


def _deviates(log_tails: Array) -> Array:
    """A tail that is 0 gives a deviate of 38."""
    return special.ndtri_exp(np.where(np.isneginf(log_tails), -726.0, log_tails))


def least_deviates(objective: Objective, point: Array) -> Array:
    """The quantile residuals, with a censored case at the least surprising place in its range."""
    _, above_start, below_end, _ = _ranges(objective, point)
    smaller = np.minimum(np.minimum(below_end, above_start), np.log(0.5))
    return np.where(below_end < above_start, 1, -1) * _deviates(smaller)


def _response(objective: LocationScale, point: Array, rng: Generator) -> Array:
    return objective.response.values + objective.response.widths / 2 - objective.means(point)


def _standardized(objective: LocationScale, point: Array, rng: Generator) -> Array:
    spare = 1 - objective.hat_values(point)
    # A case with leverage 1 is fitted exactly.
    return objective.location_scores(point) / np.sqrt(np.where(spare > 1e-10, spare, np.inf))


def _hazards(objective: LocationScale, point: Array) -> tuple[Array, Array]:
    """Whether each case is an event, and its cumulative hazard: within a range, the expected."""
    kinds, counts = objective.response.kinds, objective.response.counts
    _, above_start, below_end, above_end = _ranges(objective, point)
    if Kind.LEFT in counts and counts.keys() <= {Kind.LEFT, Kind.NONE}:
        return kinds == Kind.NONE, -below_end
    hazards = -above_start
    ranged = (kinds == Kind.LEFT) | (kinds == Kind.INTERVAL)
    # The hazard is a unit exponential, here truncated to a range of this length.
    hazards[ranged] += 1 - 1 / special.exprel(above_start[ranged] - above_end[ranged])
    return kinds != Kind.RIGHT, hazards


def _martingale(objective: LocationScale, point: Array, rng: Generator) -> Array:
    events, hazards = _hazards(objective, point)
    return events - hazards


def _martingale_type(objective: LocationScale, point: Array, rng: Generator) -> Array:
    events, hazards = _hazards(objective, point)
    log_hazards = np.log(np.maximum(hazards, 1e-300))
    if (tiny := hazards < 1e-300).any():
        log_hazards[tiny] = np.minimum(*objective.log_tails(point, objective.response.widths))[tiny]
    martingale = events - hazards
    return np.sign(martingale) * np.sqrt(np.maximum(-2 * (martingale + events * log_hazards), 0))


def _mahalanobis(objective: LocationScale, point: Array, rng: Generator) -> Array:
    return objective.standardized(point) ** 2


KINDS: dict[str, Callable[[LocationScale, Array, Generator], Array]] = {
    "quantile": _quantile,
    "response": _response,
    "standardized": _standardized,
    "martingale": _martingale,
    "martingale_type": _martingale_type,
    "mahalanobis": _mahalanobis,
}
_NORMAL_SCALE = ("quantile", "standardized", "martingale_type")


def residuals_of(kind: str, objective: Objective, point: Array, rng: Generator) -> Array:
    if kind == "quantile":
        return _quantile(objective, point, rng)
    location_scale = as_location_scale(objective, f"The {kind} residual", "use kind='quantile'")
    return KINDS[kind](location_scale, point, rng)


def residuals(
    fit: Fit, kind: str = "quantile", *, cutoff: Cutoff = None, random_seed: Seed = None
) -> Residuals:
    """Each case's residual.

    Parameters
    ----------
    fit : Fit
        A fit of your own model has the kinds ``"quantile"`` and ``"response"``.
    kind : str, default "quantile"
        ``"quantile"`` is standard normal under the model, and is drawn at random within a
        censored case's range or a count's. The others are ``"response"``, ``"standardized"``,
        ``"martingale"``, ``"martingale_type"`` and ``"mahalanobis"``.
    cutoff : float, str or rule from ``pmi.cutoffs``, optional
        On the residual's size. The default is the normal Bonferroni bound at 5% for the kinds on
        a normal scale, and else ``MeanPlusSD(3.5)``.
    random_seed : int, optional

    Returns
    -------
    Residuals

    Notes
    -----
    - ``quantile``: Φ⁻¹(F(y)), drawn at random within a censored case's range or a count's.
    - ``response``: y less the mean, with a censored case at its limit and an interval at its
      middle.
    - ``standardized``: ψ(z) / √((1 − h)·E[ψ²]), with ψ the score for location and h the design's
      hat value.
    - ``martingale``: r = ρ + log(1 − F(y)), with ρ = 0 if right-censored and else 1. If all
      censoring is on the left, F replaces 1 − F. Otherwise a left-censored case or an interval gets
      the expected r in its range.
    - ``martingale_type``: sign(r)·√(−2[r + ρ log(ρ − r)]).
    - ``mahalanobis``: z².

    A ``Categorical`` response has no order, unless its probabilities are differences of cumulative
    ones, or it is one of Bambi's ordinal families. With p the chance of an outcome no more probable
    than the one seen, its residual is Φ⁻¹(1 − p/2), and p stands for its two tails. A posterior
    without its model can't tell codes from counts, so any response with 3 to 12 whole values gets
    that p there.

    A joint family's residuals are scaled by their own root mean square, and judged as normal.

    References
    ----------
    Dunn and Smyth (1996). Randomized quantile residuals. JCGS 5.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> int(pmi.residuals(fit).to_dataframe()["residual"].idxmax())
    16
    """
    fitted = fitted_of(fit)
    check_choice("kind of residual", kind, KINDS)
    units = units_of(fitted)
    with quietly() as caveats:
        plain = not isinstance(fitted.objective, LocationScale)
        if plain and kind == "response" and fitted.observed().shape[1] == 1:
            values = fitted.observed()[:, 0] - fit.predict().values
        else:
            values = residuals_of(
                kind, fitted.objective, fitted.estimate.point, generator(random_seed)
            )
    bound = float(-special.ndtri(0.025 / np.count_nonzero(units.counted)))
    by_bound = kind in _NORMAL_SCALE and cutoff is None
    verdict = judge(
        as_rule(cutoff, bound if by_bound else MeanPlusSD()), np.abs(values), units.counted
    )
    if by_bound:
        verdict = replace(verdict, rule="the normal Bonferroni bound at 5%")
    title = f"{kind.replace('_', '-').capitalize()} residuals"
    return Residuals(
        residual=units.array(values, "residual"),
        **common(title, units, verdict, "residual", caveats),
    )


# A simulated envelope for residuals.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Envelope(CaseResult):
    """What ``envelope`` returns. It has no single ``cutoff``, which is NaN.

    Attributes
    ----------
    residual : DataArray
    lower, center, upper : DataArray
        The band and the median of the simulated residuals of the same rank.
    outside : list
        The labels outside the band, furthest first. The same as ``flagged``.
    level : float
    """

    residual: xr.DataArray
    lower: xr.DataArray
    center: xr.DataArray
    upper: xr.DataArray
    outside: list[Any]
    level: float

    _measures = ("residual", "lower", "center", "upper")

    def _sizes(self) -> Array:
        return _excess(self.residual.values, self.lower.values, self.upper.values)

    def _remarks(self) -> list[str]:
        share = len(self.outside) / np.count_nonzero(self._units.counted)
        return [
            f"{share:.0%} of the residuals lie outside the band. It holds point by point, so about "
            f"{1 - self.level:.0%} do under the true model, often in runs."
        ]


def _excess(values: Array, lower: Array, upper: Array) -> Array:
    return np.maximum(lower - values, values - upper)


def _sorted(kind: str, estimate: Estimate, rng: np.random.Generator) -> Array:
    objective = estimate.objective
    return np.sort(residuals_of(kind, objective, estimate.point, rng)[objective.weights > 0])


def envelope(
    fit: Fit,
    kind: str = "quantile",
    *,
    n_sim: int = 100,
    level: float = 0.9,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Envelope:
    """The band in which the ordered residuals lie if the model is true.

    Responses are simulated from the fit, censored as the data were, and refitted.

    Parameters
    ----------
    fit : Fit
    kind : str, default "quantile"
        As for ``residuals``.
    n_sim : int, default 100
    level : float, default 0.9
        The band's coverage at each rank.
    random_seed, executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    Envelope

    References
    ----------
    Atkinson (1985). Plots, Transformations and Regression.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> band = pmi.envelope(fit, random_seed=1, progressbar=False)
    >>> len(band.to_dataframe())
    28
    """
    fitted = fitted_of(fit)
    check_choice("kind of residual", kind, KINDS)
    check_count("n_sim", n_sim, 2)
    check_share("level", level)
    units, rng, runner = units_of(fitted), generator(random_seed), Runner(executor, progressbar)
    with quietly() as caveats:
        values = residuals_of(kind, fitted.objective, fitted.estimate.point, rng)
    results = simulate(fitted.estimate, partial(_sorted, kind), n_sim, rng, runner, "Simulating")
    simulated = [result for result in results if result is not None]
    if n_failed := n_sim - len(simulated):
        caveats.append(
            Note(
                f"{n_failed} of {n_sim} simulated data sets could not be refitted, and the band "
                "rests on the others. A simpler model, or method='map', fails less often."
            )
        )
    counted = np.flatnonzero(units.counted)
    band = np.full((3, len(values)), np.nan)
    shares = [(1 - level) / 2, 0.5, (1 + level) / 2]
    ranked = counted[np.argsort(values[counted], kind="stable")]
    band[:, ranked] = np.quantile(simulated, shares, axis=0, method="weibull")
    order = above(_excess(values, band[0], band[2]), 0.0, units.counted)
    verdict = Verdict(np.nan, order, f"outside the {level:.0%} band", n_failed=n_failed)
    title = f"Envelope of {kind.replace('_', '-')} residuals"
    fields = common(title, units, verdict, "residual", caveats)
    return Envelope(
        residual=units.array(values, "residual"),
        lower=units.array(band[0], "lower"),
        center=units.array(band[1], "center"),
        upper=units.array(band[2], "upper"),
        outside=list(fields["flagged"]),
        level=level,
        **fields,
    )
