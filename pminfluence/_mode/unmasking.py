"""Outliers that hide each other, and cases that stand out only beside another."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cache

import numpy as np
import xarray as xr
from scipy import special, stats

from pminfluence._core import budget
from pminfluence._core.arrays import Array, Seed, largest
from pminfluence._core.errors import FitError, InputError, UnsupportedError, check_share
from pminfluence._core.notes import Note, quietly
from pminfluence._core.runner import Runner, generator, task_seeds
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fitted import Fitted, HasDesign
from pminfluence._fitting.objective import CASE_WEIGHT, Estimate, prepare_scores, recorded_tails
from pminfluence._fitting.search import refit
from pminfluence._results.result import CaseResult, common
from pminfluence._results.units import units_of
from pminfluence._results.verdict import Verdict, above

# Each case's tail as a prediction from the plausible ones, for any model with a cdf.

_SHARE = 0.75
"""The bulk, as in least trimmed squares: up to a quarter of the cases may be bad."""
_FEWEST_STARTS, _MOST_STARTS = 10, 100
"""Enough for one to be free of bad cases, in a small model."""
_STEPS = 4
"""Concentration steps gain most in the first few (Rousseeuw and Van Driessen 2006)."""
_DRAWS = 256
"""Antithetic Sobol points, which come in powers of two."""


def plausibility(
    estimate: Estimate, level: float, rng: np.random.Generator, runner: Runner
) -> tuple[Array, bool]:
    """`level` is for one case. Also says whether the set of plausible cases settled."""
    objective = estimate.objective
    if recorded_tails(objective, estimate.point[None]) is None:
        raise UnsupportedError(
            "unmask needs a distribution with a logcdf, and one value for each case. Give it one, "
            "or read pareto_k in posterior_influence."
        )
    count = int(np.clip(budget.ROBUST_STARTS / objective.cost / 20, _FEWEST_STARTS, _MOST_STARTS))
    trimmed = runner.map(_trimmed, estimate, [None, *task_seeds(rng, count)], "Trimming")
    if not (trimmed := [candidate for candidate in trimmed if candidate]):
        raise FitError("No fit of three quarters of the cases has a maximum. Use firmer priors.")
    _, point, kept = max(trimmed, key=lambda candidate: candidate[0])
    counted, near = (
        objective.weights > 0,
        Estimate(objective, point, estimate.information, estimate.held),
    )
    seen: list[bytes] = []
    while kept.tobytes() not in seen:
        seen.append(kept.tobytes())
        if (again := refit(near, objective.reweighted(objective.weights * kept))) is None:
            raise FitError("The plausible cases alone have no maximum. Use firmer priors.")
        near, tails = again, _predicted(estimate, again, kept, level)
        kept = counted & (tails > level)
    is_settled = kept.tobytes() == seen[-1]
    if not is_settled:
        cycle = [np.frombuffer(earlier, bool) for earlier in seen[seen.index(kept.tobytes()) :]]
        tails = np.where(np.any(cycle, axis=0), np.maximum(tails, 1.001 * level), tails)
    return tails, is_settled


def _trimmed(estimate: Estimate, seed: int | None) -> tuple[float, Array, Array] | None:
    """Concentration steps from a few random cases, or with no seed from all."""
    objective = estimate.objective
    counted = np.flatnonzero(objective.weights > 0)
    chosen, size = (
        counted,
        max(int(np.ceil(_SHARE * len(counted))), min(objective.size + 1, len(counted))),
    )
    if seed is not None:
        few = min(2 * objective.size + 2, len(counted) // 2)
        chosen = np.random.default_rng(seed).choice(counted, few, replace=False)
    near: Estimate | None = estimate
    for _ in range(_STEPS):
        kept = np.isin(np.arange(objective.n_cases), chosen)
        if (
            near is None
            or (near := refit(near, objective.reweighted(objective.weights * kept))) is None
        ):
            return None
        terms = np.nan_to_num(objective.case_logliks(near.point[None])[0], nan=-np.inf)
        # A small count has a high probability whatever the fit, so the cases go by their tails.
        tails = np.asarray(recorded_tails(objective, near.point[None]))[:, 0].min(axis=0)
        chosen = counted[np.argsort(-tails[counted], kind="stable")[:size]]
    assert near
    score = float(np.sort(terms[counted])[-size:].sum())
    return score, near.point, np.isin(np.arange(objective.n_cases), chosen)


def _predicted(whole: Estimate, bulk: Estimate, kept: Array, level: float) -> Array:
    """Two-sided, and averaged over the estimates' own error."""
    objective, freedom = whole.objective, max(int(kept.sum()) - len(bulk.root), 3)
    uniform = stats.qmc.Sobol(len(bulk.root), seed=0).random(_DRAWS // 2)
    noise = special.ndtri(np.vstack([uniform, 1 - uniform])) * np.sqrt(kept.sum() / freedom)

    def tails_about(fitted_bulk: Estimate) -> Array:
        with np.errstate(all="ignore"):
            tails = np.asarray(
                recorded_tails(objective, fitted_bulk.point + noise @ fitted_bulk.root)
            )
        means = special.logsumexp(np.nan_to_num(tails, nan=-np.inf), axis=1) - np.log(_DRAWS)
        return np.minimum(2 * np.exp(means.min(axis=0)), 1.0)

    tails = tails_about(bulk)
    # A fitted case pulls the fit to itself, so a doubtful one is tried without itself.
    cook = np.sum(bulk.whitened_delta(CASE_WEIGHT) ** 2, axis=0)
    doubtful = np.flatnonzero(kept & ((tails < 30 * level) | (cook > 0.5)))
    for i in doubtful[np.argsort(-cook[doubtful])[:10]]:
        others = objective.weights * kept * (np.arange(len(kept)) != i)
        if refitted := refit(bulk, objective.reweighted(others)):
            tails[i] = tails_about(refitted)[i]
    return tails


# Outliers that hide each other.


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

    Notes
    -----
    Unmasking first finds the bulk of the data. From each of 100 fits to a few random cases, it
    keeps the 75% of all cases that fit best, refits to those, and repeats. The best such fit has
    too small a scale, which is corrected for the trimming. Each other case is then predicted from
    it, allowing for the error of the estimates. A case whose residual is plausible at the level
    0.05/n is taken back, and this is repeated until nothing changes. Where a slant or a power
    exponential's shape is estimated from few cases, a doubtful case is also tried in a fit that
    includes it. Under heavy tails a cluster must lie further out to be implausible.

    For your own model the starts are 10 to 100, the cases are ranked by their tails, and a
    prediction's tail is averaged over the estimate's normal distribution.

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
        caveats.append(
            Note(
                "Some cases lie so near the bound for an outlier that the search took them out "
                "and put them back in turn. They are not counted as outliers."
            )
        )
    if len(order) and refits:
        with quietly() as notes:
            try:
                clean = fit.without(fitted.labels[order])
            except InputError as error:
                raise FitError(f"There is no fit without {units.name(order)}. {error}") from None
        caveats += [n.under("Without the flagged cases") for n in notes if n not in fitted.caveats]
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


# Cases that stand out only because they are judged given another case, which is off.

_MOST_CASES = 24
"""Each takes a refit, and a report names fewer."""
_CLEAR = 4.0
"""A ratio of curvatures."""


def find_neighbours(
    estimate: Estimate, curvature: Array, cutoff: float, named: Array
) -> dict[int, int]:
    """For each such case among those named, the one that is off.

    Without that one it is ordinary, at the same parameters, and the reverse is clearly not so.
    """
    objective = estimate.objective
    most = int(np.clip(budget.NEIGHBOURS / objective.cost, 5, _MOST_CASES))
    cases = np.union1d(named, largest(curvature, 3))
    cases = cases[largest(curvature[cases], most)].tolist()

    @cache
    def without(case: int) -> Array:
        fewer = objective.reweighted(objective.weights * (np.arange(len(curvature)) != case))
        prepare_scores(fewer, estimate.point, [None])
        return 2 * np.sum(fewer.delta(estimate.point, CASE_WEIGHT, estimate.root) ** 2, axis=0)

    sources: dict[int, int] = {}
    for source in cases if len(named) else ():
        for case in () if source in sources else cases:
            if case == source or case in sources or case in sources.values():
                continue
            left = without(source)[case]
            if left < min(cutoff, curvature[case] / 3):
                bar = max(_CLEAR * left, 0.1 * min(cutoff, curvature[source]))
                if without(case)[source] > bar:
                    sources[case] = source
    return {case: source for case, source in sources.items() if case in named}
