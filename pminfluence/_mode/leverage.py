"""Generalised leverage."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from pminfluence._core.notes.note import quietly
from pminfluence._core.threads import keeps_settings
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fit_abilities import view_of
from pminfluence._fitting.objective import Perturbation, perturbable
from pminfluence._fitting.observed import components_of
from pminfluence._mode.screen import Screen
from pminfluence._results.result import CaseResult, common, title_of
from pminfluence._results.units import Units, units_of
from pminfluence._results.verdict import Cutoff, as_rule, judge
from pminfluence.cutoffs import TimesMean


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Leverage(CaseResult):
    """What ``leverage`` returns.

    Attributes
    ----------
    leverage : DataArray
        ∂ŷᵢ/∂yᵢ. Under heavy tails it can be negative.
    """

    leverage: xr.DataArray

    _measures = ("leverage",)


def information_leverage(screen: Screen, units: Units) -> Leverage:
    """For what has no ∂ŷ/∂y, such as a discrete response or a cluster."""
    verdict = judge(TimesMean(), screen.leverage, units.counted)
    fields = common("Information leverage", units, verdict, "leverage")
    return Leverage(leverage=units.array(screen.leverage, "leverage"), **fields)


@keeps_settings
def leverage(fit: Fit, *, objective: str = "likelihood", cutoff: Cutoff = None) -> Leverage:
    """How strongly each case's fitted mean follows its own response (Wei, Hu and Fung 1998).

    Parameters
    ----------
    fit : Fit
    objective : {"likelihood", "q", "lagrangian"}
    cutoff : float, str or rule from ``pmi.cutoffs``, default ``TimesMean(2)``

    Returns
    -------
    Leverage
        For least squares, the hat values. A multivariate response's components are added up.

    References
    ----------
    Wei, Hu and Fung (1998). Generalized leverage and its applications. Scandinavian Journal of
    Statistics 25.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> pmi.leverage(fit).flagged
    [16, 5]
    """
    fitted = fitted_of(fit)
    rule, units = as_rule(cutoff, TimesMean()), units_of(fitted)
    estimate = view_of(fitted, objective)(fitted.estimate)
    values = np.zeros(fit.n_cases)
    with quietly() as caveats:
        for part in components_of(fitted):
            pulls = estimate.whitened_delta(Perturbation("response", part, in_sd=False))
            means = perturbable(estimate.objective).mean_gradient(
                estimate.point, estimate.root, part
            )
            values += np.einsum("kn,kn->n", means, pulls)
        values += perturbable(estimate.objective).direct_leverage(estimate.point)
    verdict = judge(rule, values, units.counted)
    return Leverage(
        leverage=units.array(values, "leverage"),
        **common(title_of("Leverage", objective=objective), units, verdict, "leverage", caveats),
    )
