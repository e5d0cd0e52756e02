"""A simulated envelope for residuals."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pminfluence._core.checks import check_choice, check_count, check_share
from pminfluence._core.notes import influence_notes
from pminfluence._core.notes.note import quietly
from pminfluence._core.runner import Runner, generator
from pminfluence._core.threads import keeps_settings
from pminfluence._core.types import Array, Seed
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._mode.residuals import KINDS, residuals_of
from pminfluence._mode.simulation import simulate
from pminfluence._results.result import CaseResult, common
from pminfluence._results.units import units_of
from pminfluence._results.verdict import Verdict, above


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


@keeps_settings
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
        caveats.append(influence_notes.band_on_fewer_simulations(n_failed, n_sim))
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
