"""Case deletion: the estimate without each case, and how far that lies from the full one."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pminfluence._core.arrays import Array, Seed, blocks, largest
from pminfluence._core.errors import FitError, InputError, check_choice
from pminfluence._core.notes import Note, warn
from pminfluence._core.runner import Runner
from pminfluence._core.wording import listing, named, quoted
from pminfluence._data.cases import locate
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fitted import Fitted, ObjectiveView, Predicts, able, select, view_of
from pminfluence._fitting.objective import CASE_WEIGHT, ClosedFormDeletion, Estimate, Integrated
from pminfluence._fitting.search import refit_many, search
from pminfluence._mode.simulation import null_of
from pminfluence._results.result import CaseResult, common, title_of
from pminfluence._results.units import Clusters, Units, units_of
from pminfluence._results.verdict import Cutoff, Null, Rule, as_rule, judge
from pminfluence.cutoffs import MeanPlusSD

# The estimate without each case, and how far that lies from the full one.

_STACKED_ROWS = 100_000
"""Refits share calls until Python's overhead is small beside the arithmetic."""
_STACKED_COST = 3e7
"""The same bound for a model whose rows are costly."""
_SHORT_STEP = 0.25
"""Up to this Cook's distance the one-step estimate is a safe start for a refit."""


@dataclass(frozen=True, eq=False)
class Removal:
    estimate: Estimate
    clusters: Clusters = Clusters()  # noqa: RUF009
    params: Array | None = None
    known: dict[int, Array] = field(default_factory=dict)
    """The refits so far, by unit."""

    def scores(self, units: Array | None = None) -> Array:
        """Whitened, so that a column's squared length is the one-step Cook's distance."""
        point, root = self.estimate.point, self.estimate.root
        scores = self.clusters.of(
            self.estimate.objective, lambda piece: piece.delta(point, CASE_WEIGHT, root)
        )
        return scores if units is None or len(units) == scores.shape[1] else scores[:, units]

    def one_step(self, scores: Array) -> Array:
        moves = -self.estimate.root.T @ scores
        moves += self.estimate.point[:, None]
        return moves.T

    def cook(self, whitened: Array) -> Array:
        """From scores, or from moves that `whiten` has put on their scale."""
        if self.params is not None:
            whitened = self.estimate.spanning(self.params).T @ whitened
        return np.einsum("kn,kn->n", whitened, whitened)

    def whiten(self, points: Array) -> Array:
        """The moves to those points as measured on the natural scale, times the information."""
        estimate = self.estimate
        is_known = np.asarray(np.isfinite(points).all(axis=1))
        moves = estimate.objective.tangent(
            estimate.point,
            points if is_known.all() else np.where(is_known[:, None], points, estimate.point),
        )
        whitened = (estimate.root @ estimate.information) @ moves.T
        whitened[:, ~is_known] = np.nan
        return whitened

    def at_hand(self, units: Array) -> Array:
        """The refits that a closed form gives or that were made already, and else NaN."""
        objective = self.estimate.objective
        if self.clusters.codes is None and isinstance(objective, ClosedFormDeletion):
            points = objective.without_each(self.estimate.point, units)
        else:
            points = np.full((len(units), objective.size), np.nan)
        for row in np.flatnonzero(np.isin(units, list(self.known))):
            points[row] = self.known[units[row]]
        return points

    def exact(self, units: Array, skipped: Array, runner: Runner) -> Array:
        """NaN where the unit is marked as skipped, or its refit failed."""
        objective, points = self.estimate.objective, self.at_hand(units)
        points[skipped] = np.nan
        rows = np.flatnonzero(np.isnan(points[:, 0]) & ~skipped)
        if len(new := np.setdiff1d(units[rows], list(self.known))):
            starts = np.tile(self.estimate.point, (len(new), 1))
            if objective.is_sum_over_cases:
                scores = self.scores(new)
                starts = self.one_step(scores * (np.sum(scores**2, axis=0) < _SHORT_STEP))
            self.known.update(zip(new.tolist(), self._refits(new[:, None], starts, runner)))
        if len(rows):
            points[rows] = [self.known[unit] for unit in units[rows].tolist()]
        return points

    def without_sets(self, sets: Sequence[Sequence[int]], runner: Runner) -> Array:
        """The maximum without each set of units, or NaN where there is none."""
        return self._refits(sets, np.tile(self.estimate.point, (len(sets), 1)), runner)

    def _refits(self, sets: Any, starts: Array, runner: Runner) -> Array:
        tasks = [(sets[stack], starts[stack]) for stack in self._stacks(len(sets))]
        return np.vstack([starts[:0], *runner.map(_refit, self, tasks, "Deleting cases")])

    def moves(self, points: Array) -> Array:
        """How far each parameter goes to those points, in standard errors; NaN for a NaN point."""
        estimate, is_known = self.estimate, np.isfinite(points).all(axis=1)
        moves = np.full((len(points), len(estimate.natural)), np.nan)
        errors = np.where(estimate.standard_errors > 0, estimate.standard_errors, np.inf)
        moves[is_known] = (estimate.objective.natural(points[is_known]) - estimate.natural) / errors
        return moves

    def shared_moves(self, units: Array, points: Array) -> Array:
        """Of the shared effects, at each point and without its unit."""
        objective, pieces = self.estimate.objective, []
        if not (isinstance(objective, Integrated) and len(units)):
            return np.zeros((len(units), 0))
        usable = np.where(np.isfinite(points), points, self.estimate.point)
        for stack in blocks(len(units), max(1, _STACKED_ROWS // objective.n_cases)):
            weights = self.clusters.weights_without(objective.weights, units[stack, None])
            pieces.append(objective.shared_moves(usable[stack], weights))
        return np.vstack(pieces)

    def displacement(self, points: Array, runner: Runner) -> Array:
        """2[objective(θ̂) − objective(point)], with the parameters outside `params` maximised."""
        objective = self.estimate.objective
        if self.params is None and objective.values_are_cheap:
            # On a stack, so that the top is rounded as the others are.
            count = np.clip(len(points), 1, objective.size + 1)
            top = objective.values(np.tile(self.estimate.point, (count, 1)))[0]
            others = objective.values(points)
        else:
            top = objective.values(self.estimate.point[None])[0]
            tasks = [points[stack] for stack in self._stacks(len(points))]
            others = np.concatenate([[], *runner.map(_value, self, tasks, "Displacement")])
        return np.maximum(2 * (top - others), 0.0)

    def _stacks(self, count: int) -> list[slice]:
        """Refits that share kernel calls. The same for any executor, so the digits are too."""
        objective = self.estimate.objective
        size = min(_STACKED_ROWS // objective.n_cases, int(_STACKED_COST / objective.cost))
        return list(blocks(count, max(size, 1)))


def _refit(removal: Removal, task: tuple[Any, Array]) -> Array:
    (sets, starts), estimate = task, removal.estimate
    weights = removal.clusters.weights_without(estimate.objective.weights, sets)
    objective = estimate.objective
    if isinstance(objective, Integrated):
        objective = objective.for_searches()
    refits = refit_many(estimate, objective, weights, starts=starts)
    return np.array([again.point if again else np.nan * estimate.point for again in refits])


def _value(removal: Removal, points: Array) -> Array:
    estimate = removal.estimate
    if removal.params is None:
        return estimate.objective.values(points)
    kept = estimate.directions(removal.params)
    maxima = search(estimate.objective, points, held=estimate.held, constraints=kept)
    return np.where(maxima.converged, maxima.values, np.nan)


# Case deletion.

_ALL_DISPLACEMENTS = 3000
"""Each takes a pass over the data, so all of them cost the square of this."""
_TOP_DISPLACEMENTS = 200
"""Beyond the largest few hundred, a displacement is near Cook's distance anyway."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CaseDeletion(CaseResult):
    """What ``case_deletion`` returns.

    Attributes
    ----------
    cook : DataArray
        The generalised Cook's distance, not divided by the number of parameters. It is infinite
        for a case without which a parameter has no estimate.
    displacement : DataArray
        Twice the fall of the objective on all the data: LD, or QD.
    relative_change : DataArray
        The length of the change in the estimates, over the length of the estimates.
    estimates : DataArray
        The estimates without each case (case × param).
    dfbetas : DataArray
        The full estimate less that one, over the full fit's standard error (case × param).
    """

    cook: xr.DataArray
    displacement: xr.DataArray
    relative_change: xr.DataArray
    estimates: xr.DataArray
    dfbetas: xr.DataArray

    _measures = ("cook", "displacement", "relative_change")


@dataclass(frozen=True, eq=False)
class _LargestCook:
    view: ObjectiveView
    exact: bool
    clusters: Clusters
    params: Array | None
    needed: Array

    def __call__(self, estimate: Estimate, rng: np.random.Generator) -> float | None:
        removal = Removal(self.view(estimate), self.clusters, self.params)
        if self.exact:
            points = removal.exact(np.arange(len(self.needed)), self.needed, Runner(None, False))
            cook = removal.cook(removal.whiten(points))
        else:
            cook = removal.cook(removal.scores())
        cook = cook[~self.needed & ~np.isnan(cook)]
        return float(cook.max()) if len(cook) else None


def case_deletion(
    fit: Fit,
    *,
    method: str = "one_step",
    objective: str = "likelihood",
    params: str | Sequence[str] | None = None,
    cases: Any = None,
    by: Any = None,
    cutoff: Cutoff = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> CaseDeletion:
    """How far the estimates move without each case.

    Parameters
    ----------
    fit : Fit
    method : {"one_step", "exact"}
        One Newton step from the full fit, or a refit for each case.
    objective, params, by
        As for ``local_influence``.
    cases : list of labels, optional
        Give the result for these alone. A rule of thumb still takes its cutoff from all cases,
        by their one-step distances.
    cutoff : float, str or rule from ``pmi.cutoffs``, default ``MeanPlusSD(3.5)``
        On the scale of ``cook``.
    random_seed : int, optional
        For a calibrated cutoff.
    executor : concurrent.futures.Executor, optional
        Runs the refits.
    progressbar : bool, default True
        Shown only on a terminal or in a notebook.

    Returns
    -------
    CaseDeletion
        Above 3,000 cases ``displacement`` is given for ``cases``, or else for the 200 largest
        ``cook``, unless sums give it for all.

    Notes
    -----
    - One step: θ̂₍ᵢ₎ = θ̂ − I⁻¹sᵢ on the unconstrained scale, with sᵢ the case's score. ``cook`` =
      sᵢᵀI⁻¹sᵢ.
    - Exact: A refit from θ̂. ``cook`` = (θ̂₍ᵢ₎ − θ̂)ᵀI(θ̂₍ᵢ₎ − θ̂) on the scale of ``fit.params``,
      not divided by k.
    - ``displacement``: 2[objective(θ̂) − objective(θ̂₍ᵢ₎)] on all the data. With ``params=``, the
      others are maximised out.
    - ``relative_change``: ‖θ̂₍ᵢ₎ − θ̂‖ / ‖θ̂‖.
    - ``dfbetas``: (θ̂ − θ̂₍ᵢ₎) / se. Unlike R's, the standard error is the full fit's.

    A displacement takes a pass over the data. So above 3,000 cases it is given only for ``cases=``
    or the 200 largest ``cook``, except for least squares and Q, where sums give it for all.

    References
    ----------
    Cook and Weisberg (1982). Residuals and Influence in Regression.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> pmi.case_deletion(fit, method="exact", progressbar=False).flagged
    [16]
    """
    fitted = fitted_of(fit)
    check_choice("method", method, ("one_step", "exact"))
    rule, units = as_rule(cutoff, MeanPlusSD()), units_of(fitted, by)
    view, selected = view_of(fitted, objective, feasible=True), select(fitted, params, objective)
    removal = Removal(view(fitted.estimate), units.clusters, selected)
    chosen = None if cases is None else np.sort(locate(units.labels, cases))
    if chosen is not None and not len(chosen):
        raise InputError("cases= is empty. Give at least one label, or leave it out.")
    runner = Runner(executor, progressbar)
    needed = fitted.objective.indispensable(removal.estimate.point, units.clusters.codes)
    statistic = _LargestCook(view, method == "exact", units.clusters, selected, needed)
    null = null_of(fitted.estimate, statistic, random_seed, runner)
    title = title_of("Case deletion", method, objective=objective, on=params)
    return deletion_of(
        fitted, removal, units, chosen, needed, method == "exact", runner, title, rule, null
    )


def deletion_of(
    fitted: Fitted,
    removal: Removal,
    units: Units,
    cases: Array | None,
    all_needed: Array,
    exact: bool,
    runner: Runner,
    title: str,
    rule: Rule = np.inf,
    null: Null | None = None,
) -> CaseDeletion:
    """`cases` holds positions, and `all_needed` marks the indispensable ones among all units."""
    estimate, selected = removal.estimate, removal.params
    chosen = np.arange(len(units.labels)) if cases is None else cases
    needed, population = all_needed[chosen], None
    if cases is not None:
        if estimate.objective.is_sum_over_cases and not isinstance(rule, float):
            population = removal.cook(removal.scores())[units.counted & ~all_needed]
        units = units.take(chosen)

    if exact:
        points = removal.exact(chosen, needed, runner)
        cook = removal.cook(removal.whiten(points))
    else:
        scores = removal.scores(chosen)
        points, cook = removal.one_step(scores), removal.cook(scores)
    is_known = ~np.isnan(cook) & ~needed
    caveats = _caveats(units, needed, ~is_known & ~needed)

    points[~is_known] = estimate.point
    estimates = estimate.objective.natural(points)
    estimates[~is_known] = np.nan
    changes = estimate.natural - estimates
    selection = slice(None) if selected is None else selected
    relative = np.sqrt(np.einsum("nk,nk->n", changes[:, selection], changes[:, selection]))
    relative /= np.linalg.norm(estimate.natural[selection]) or 1.0
    errors = fitted.estimate.standard_errors
    changes /= np.where(errors > 0, errors, np.inf)

    displaced = np.flatnonzero(is_known)
    cheap = estimate.objective.values_are_cheap and selected is None
    if cases is None and not cheap and len(displaced) > _ALL_DISPLACEMENTS:
        displaced = displaced[largest(cook[displaced], _TOP_DISPLACEMENTS)]
        caveats.append(
            Note(
                "Each displacement takes a pass over the data, so it is given for the "
                f"{_TOP_DISPLACEMENTS} largest Cook's distances and is NaN for the rest. Name "
                "others with cases=."
            )
        )
    displacement = np.full(len(chosen), np.nan)
    displacement[displaced] = removal.displacement(
        points if len(displaced) == len(points) else points[displaced], runner
    )
    if len(lost := displaced[np.isnan(displacement[displaced])]):
        caveats.append(
            Note(
                f"The displacement of {named(units.noun, units.labels[lost])} could not be found, "
                "and is NaN. Read cook."
            )
        )
    cook[needed] = displacement[needed] = relative[needed] = np.inf

    verdict = judge(rule, cook, units.counted, null=null, population=population)
    return CaseDeletion(
        cook=units.array(cook, "cook"),
        displacement=units.array(displacement, "displacement"),
        relative_change=units.array(relative, "relative_change"),
        estimates=units.array(estimates, "estimates", param=fitted.names),
        dfbetas=units.array(changes, "dfbetas", param=fitted.names),
        _intervals=intervals_of(fitted.params, fitted.se),
        **common(title, units, verdict, "cook", caveats),
    )


def intervals_of(estimates: pd.Series, errors: pd.Series) -> pd.DataFrame:
    reach = -special.ndtri(0.025) * errors
    columns = {"estimate": estimates, "standard errors": errors}
    return pd.DataFrame(columns | {"lower": estimates - reach, "upper": estimates + reach})


def _caveats(units: Units, needed: Array, failed: Array) -> list[Note]:
    caveats = []
    if needed.any():
        caveats.append(
            Note(
                f"A coefficient rests on {named(units.noun, units.labels[needed])} alone (leverage "
                "1), so there is no deletion estimate, and Cook's distance is infinite. Merge the "
                "rare level with another, or read that coefficient as a description of it."
            )
        )
    if failed.any():
        caveats.append(
            Note(
                f"The refit without {named(units.noun, units.labels[failed])} has no maximum or "
                "did not converge, so its results are NaN. That is strong influence in itself: "
                "try fit.without() to see why."
            )
        )
    return caveats


# Percent changes of the estimates, when cases are left out or a response is moved.


def percent_change(fit: Fit, cases: Any) -> pd.Series:
    """The change of each estimate in a refit without some cases: 100 (new − old) / old.

    Parameters
    ----------
    fit : Fit
    cases : label or list of labels

    Returns
    -------
    pandas.Series
        A positive value is a move away from 0.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> round(float(pmi.percent_change(fit, [16])["discharge"]))
    94
    """
    fitted = fitted_of(fit)
    after = fit.without(cases).params.reindex(fitted.names)
    if len(lost := after.index[after.isna()]):
        warn(Note(f"Without those cases {quoted(lost)} has no estimate, so its change is NaN."))
    return pd.Series(_percent(fit, after.to_numpy()), fitted.names, name="percent_change")


def contamination(
    fit: Fit,
    case: Any,
    shifts: Any,
    *,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """The percent change of each estimate when one response is moved, by a refit for each shift.

    Parameters
    ----------
    fit : Fit
    case : label
    shifts : array
        In the response's units. A censored case's limit is moved.
    executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    pandas.DataFrame
        Shift × param, with changes as in ``percent_change``.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> pmi.contamination(fit, 16, [-2, 2], progressbar=False)["discharge"].round().tolist()
    [34.0, -34.0]
    """
    fitted = fitted_of(fit)
    rows = locate(fitted.labels, case)
    if len(rows) != 1:
        raise InputError("contamination moves one response. Give a single label.")
    given = np.ravel(shifts)
    if given.dtype.kind not in "iuf" or not len(given) or not np.isfinite(given).all():
        raise InputError("shifts must be finite numbers, such as np.linspace(-10, 10, 21).")
    runner = Runner(executor, progressbar)
    after = np.array(runner.map(_shifted, (fit, rows[0]), given.tolist(), "Contaminating"))
    if (failed := np.isnan(after).any(axis=1)).any():
        warn(
            Note(f"There is no fit at the shifts {listing(given[failed])}, so their rows are NaN.")
        )
    return pd.DataFrame(_percent(fit, after), pd.Index(given, name="shift"), fitted.names)


def _shifted(shared: tuple[Fit, int], shift: float) -> Array:
    fit, row = shared
    try:
        return able(fitted_of(fit), Predicts, "contamination").shifted(row, shift).estimate.natural
    except FitError:
        return np.full(len(fitted_of(fit).names), np.nan)


def _percent(fit: Fit, after: Array) -> Array:
    before = fitted_of(fit).params.to_numpy()
    with np.errstate(all="ignore"):
        return np.where(after == before, 0.0, 100 * (after - before) / before)
