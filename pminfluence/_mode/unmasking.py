"""Outliers that hide each other."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import special

from pminfluence._core.checks import check_share
from pminfluence._core.errors import FitError, InputError, UnsupportedError
from pminfluence._core.notes import influence_notes
from pminfluence._core.notes.note import quietly
from pminfluence._core.runner import Runner, generator
from pminfluence._core.threads import keeps_settings
from pminfluence._core.types import Array, Seed
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fit_abilities import HasDesign
from pminfluence._fitting.fitted import Fitted
from pminfluence._mode.plausibility import plausibility
from pminfluence._results.result import CaseResult, common
from pminfluence._results.units import units_of
from pminfluence._results.verdict import Verdict, above


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Unmasking(CaseResult):
    """What ``unmask`` returns.

    Attributes
    ----------
    deviate : DataArray
        How far out each case is as a prediction from the plausible ones, as the size of a normal
        deviate. It stops at 37.
    p_value : DataArray
        Its two-sided tail probability, times the number of cases.
    fit : Fit
        The refit without the flagged cases.
    displacement : float
        Their joint displacement: twice the fall of the objective on all the data at that refit.
    """

    deviate: xr.DataArray
    fit: Fit
    displacement: float

    _measures = ("deviate",)

    def _remarks(self) -> list[str]:
        joint = f"The flagged cases' joint displacement is {self.displacement:.4g}."
        return [joint] if self.flagged else []


@keeps_settings
def unmask(
    fit: Fit,
    *,
    level: float = 0.05,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Unmasking:
    """Find the cases that a fit of the bulk of the data makes implausible.

    It starts from the best-fitting three quarters, and readmits every case that is a plausible
    prediction. So it finds a group that one-case measures miss, of up to a quarter of the data.

    Parameters
    ----------
    fit : Fit
        Of independent cases, whose law has a cdf. A joint family's cases are judged as under normal
        errors.
    level : float, default 0.05
        The chance of flagging any case in data from the model.
    random_seed, executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    Unmasking

    References
    ----------
    Rousseeuw and Van Driessen (2006). Computing LTS regression for large data sets. Data Mining and
    Knowledge Discovery 12.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> pmi.unmask(fit, random_seed=1, progressbar=False).flagged
    [16]
    """
    check_share("level", level)
    return unmasked(fit, level, random_seed, Runner(executor, progressbar))


def unmasked(fit: Fit, level: float, seed: Seed, runner: Runner, refits: bool = True) -> Unmasking:
    """Unless it `refits`, the result has the full fit and no displacement."""
    fitted = fitted_of(fit)
    units = units_of(fitted)
    n_counted = np.count_nonzero(units.counted)
    tails, settled = _plausibility(fitted, level, generator(seed), runner)
    deviate = -special.ndtri(np.maximum(tails, 1e-300) / 2) + 0.0
    cutoff = float(-special.ndtri(level / n_counted / 2))
    order = above(deviate, cutoff, units.counted)

    clean: Fit = fit
    caveats, displacement = [], 0.0
    if not settled:
        caveats.append(influence_notes.cases_on_the_bound())
    if len(order) and refits:
        with quietly() as notes:
            try:
                clean = fit.without(fitted.labels[order])
            except InputError as error:
                raise FitError(f"There is no fit without {units.name(order)}. {error}") from None
        caveats += [
            influence_notes.without_the_flagged(n) for n in notes if n not in fitted.caveats
        ]
        natural = clean.params.reindex(fitted.names).fillna(fit.params).to_numpy()
        points = np.vstack([fitted.estimate.point, fitted.objective.points(natural[None])])
        displacement = float(2 * np.subtract(*fitted.objective.values(points)))
    rule = f"the Bonferroni bound at level {level:g}"
    verdict = Verdict(cutoff, order, rule, p_values=np.minimum(n_counted * tails, 1.0))
    return Unmasking(
        deviate=units.array(deviate, "deviate"),
        fit=clean,
        displacement=displacement,
        **common("Unmasking", units, verdict, "deviate", caveats),
    )


def _plausibility(
    fitted: Fitted, level: float, rng: np.random.Generator, runner: Runner
) -> tuple[Array, bool]:
    """Each case's tail probability, as a prediction from the cases that are plausible at that
    family-wise level; and whether the set of those settled.
    """
    if fitted.is_dependent:
        raise UnsupportedError(
            "unmask is for cases that are independent given the parameters, and so not for a "
            "model with group effects or a series. Cases that hide each other there show in "
            "local_influence(fit, by=...), and under Student-t errors."
        )
    if isinstance(fitted, HasDesign):
        return fitted.plausibility(level, rng, runner)
    return plausibility(fitted.estimate, level / np.count_nonzero(fitted.counted), rng, runner)
