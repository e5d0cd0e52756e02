"""Which model wins, and which cases decide that."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._conclusions.comparable import comparable
from pminfluence._conclusions.elpd import (
    by_groupings,
    is_with_draws,
    pointwise,
    ranking,
    read_candidate,
)
from pminfluence._core.arrays import largest
from pminfluence._core.checks import check_choice, check_share
from pminfluence._core.errors import InputError
from pminfluence._core.notes import influence_notes
from pminfluence._core.notes.note import Note, quietly, warned
from pminfluence._core.runner import Runner
from pminfluence._core.threads import keeps_settings
from pminfluence._core.types import Array, Seed
from pminfluence._core.wording import counted, listing, printable, quoted
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fitted import CRITERIA, Fitted
from pminfluence._fitting.objective import weighted_terms
from pminfluence._mode.flips import case_flips, cluster_flips
from pminfluence._mode.local import local_influence
from pminfluence._models.observed import effects_left_in
from pminfluence._posterior.loo import Integrate, cross_validate, standard_error
from pminfluence._posterior.reading import Posterior, read_question
from pminfluence._results.result import CaseResult, common
from pminfluence._results.units import Clusters, units_of
from pminfluence._results.verdict import Cutoff, as_rule, judge
from pminfluence.cutoffs import MeanPlusSD


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ComparisonInfluence(CaseResult):
    """What ``comparison_influence`` returns.

    Attributes
    ----------
    difference : DataArray
        Each case's log-likelihood under a, less that under b; for posteriors, its ``elpd_loo``.
    winner : {"a", "b"}
    margin : float
        The winner's lead in the criterion.
    se : float
        Its standard error, from the spread of ``difference``.
    groups : dict of Series
        For posteriors compared by row: ``difference`` summed over each of the models' groupings.
    criterion : str
    flips : list
        The fewest labels found whose removal changes the winner. It is empty if none were found.
    confirmed : bool
        Whether refits without ``flips`` show the change. Posteriors are not sampled again.
    """

    difference: xr.DataArray
    winner: str
    margin: float
    se: float
    groups: dict[str, pd.Series]
    criterion: str
    flips: list[Any]
    confirmed: bool
    _names: tuple[str, str]
    _max_share: float

    _measures = ("difference",)
    _signed = True

    def _remarks(self) -> list[str]:
        name = self._names[self.winner == "b"]
        noun, lead = (
            self._units.noun,
            f"The winner is {name}, by {self.margin:.4g} in {self.criterion}",
        )
        doubt = ", which is too little to tell them apart" * (self.margin < 2 * self.se)
        parts = [f"{lead} (standard error {self.se:.3g}){doubt}."]
        if self.flips:
            how = "by subtraction, without sampling again"
            how = "confirmed by refits" if self.confirmed else how
            cases = f"{counted(len(self.flips), noun)} ({listing(self.flips)})"
            parts.append(f"Leaving out {cases} reverses that, {how}.")
        else:
            parts.append(
                f"No set of up to {self._max_share:.0%} of the {noun}s was found to reverse that."
            )
        for grouping, sums in self.groups.items():
            leads = sums * (1 if self.winner == "a" else -1)
            parts.append(
                f"By {printable(grouping)}, the rows of {printable(leads.idxmax())} add the most "
                f"to the margin: {leads.max():.3g}."
            )
        return [" ".join(parts)]


def _same_cases(a: Fitted, b: Fitted, what: str) -> tuple[Array, list[Note]]:
    return comparable(a.responses(), b.responses(), what, "fits")


def _two_posteriors(
    idatas: tuple[Any, Any], models: Any, var_name: Any, integrate: Integrate
) -> dict[str, Posterior]:
    given = (None, None) if models is None else models
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise InputError(
            "models= takes the two posteriors' models, as in models=[model_a, model_b]."
        )
    return {
        side: read_question(idata, model, var_name, None, integrate)
        for side, idata, model in zip("ab", idatas, given)
    }


def _terms(fitted: Fitted, clusters: Clusters) -> Array:
    point = fitted.estimate.point[None]
    return clusters.of(fitted.objective, lambda objective: weighted_terms(objective, point))[0]


@keeps_settings
def compare(
    fits: Mapping[Any, Any],
    idatas: Mapping[Any, Any] | None = None,
    *,
    criterion: str = "aic",
    by: Any = None,
    integrate: str | Sequence[str] | None = None,
    var_name: str | Sequence[str] | None = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Rank fits, or posteriors, of the same responses.

    Parameters
    ----------
    fits : dict
        Fits by name. Or pairs ``(model, idata)`` by name, which are ranked by ``loo``.
    idatas : dict, optional
        The fits' posteriors, by the same names.
    criterion : {"aic", "bic", "caic", "hqic", "elpd_loo"}
        Sets the order of fits.
    by : column name or array, optional
        Clusters: ``top_case`` is then one of those, and ``elpd_loo`` leaves out one at a time.
        A name need be known to only one of the pairs' models.
    integrate : "auto" or list of str, optional
        As for ``loo``. For pairs the default is ``"auto"``.
    var_name, random_seed, executor, progressbar
        As for ``loo``.

    Returns
    -------
    pandas.DataFrame
        By name, best first: ``loglik``, ``n_params``, the four criteria, ``top_case`` and its
        case-weight ``curvature`` (which a joint family lacks); with posteriors, ``elpd_loo`` and
        ``elpd_se``.

        For pairs: ``elpd`` and its ``se``; ``elpd_diff``, by which a model trails the best, and its
        standard error ``dse``; the stacking ``weight``; and the counts of the units with a high
        Pareto k that were computed another way, ``n_recomputed``, or could not be,
        ``n_unreliable``.

    References
    ----------
    Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using leave-one-out cross-
    validation and WAIC. Statistics and Computing 27.

    Yao, Vehtari, Simpson and Gelman (2018). Using stacking to average Bayesian predictive
    distributions. Bayesian Analysis 13.

    Examples
    --------
    >>> data = pmi.load_dataset("salinity")
    >>> normal = pmi.fit("salinity ~ lag + discharge", data)
    >>> heavy = pmi.fit("salinity ~ lag + discharge", data, "student_t(nu=4)")
    >>> pmi.compare({"normal": normal, "t": heavy}).index.tolist()
    ['t', 'normal']
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("compare takes fits by name, such as {'normal': fit_a, 't': fit_b}.")
    runner = Runner(executor, progressbar)
    if any(map(is_with_draws, fits.values())):
        check_choice("criterion", criterion, [*CRITERIA, "elpd_loo"])
        if idatas is not None:
            raise InputError("idatas goes with fits. Each pair has its own, so leave it out.")
        integrate = "auto" if integrate is None else integrate
        read = {name: read_candidate(name, x, var_name, integrate) for name, x in fits.items()}
        return ranking(pointwise(read, by, integrate, random_seed, runner), list(fits))
    check_choice("criterion", criterion, [*CRITERIA, *(["elpd_loo"] if idatas else [])])
    if idatas is not None and (not isinstance(idatas, Mapping) or idatas.keys() != fits.keys()):
        raise InputError(f"idatas must be a dict with a posterior for each of {quoted(fits)}.")
    rows, notes, first = [], list[Note](), next(iter(fits))
    for name, fit in fits.items():
        fitted = fitted_of(fit)
        if name != first:
            what = f"fits {quoted([first])} and {quoted([name])}"
            notes += _same_cases(fitted_of(fits[first]), fitted, what)[1]
        row = {key: getattr(fit, key) for key in ("loglik", "n_params", *CRITERIA)}
        row |= {"top_case": None, "curvature": np.nan}
        if fitted.objective.is_sum_over_cases:
            with quietly():
                curvature = local_influence(fit, by=by).curvature.values
            top, labels = largest(curvature, 1), units_of(fitted, by).labels
            row |= {"top_case": labels[top].tolist()[0], "curvature": curvature[top[0]]}
        if idatas:
            posterior = read_question(idatas[name], fit, var_name, None, integrate)
            found = cross_validate(posterior, posterior.units(by), integrate, random_seed, runner)
            row |= {"elpd_loo": found.elpd.sum(), "elpd_se": standard_error(found.elpd)}
            notes += [influence_notes.of_a_model(name, caveat) for caveat in found.caveats]
        rows.append(row)
    table = pd.DataFrame(rows, pd.Index(list(fits), name="model", tupleize_cols=False))
    if any(row["top_case"] is None for row in rows):
        table["top_case"] = pd.Series([row["top_case"] for row in rows], table.index, object)
    table.attrs["notes"] = list(warned(notes))
    return table.sort_values(criterion, ascending=criterion != "elpd_loo", kind="stable")


@keeps_settings
def comparison_influence(
    a: Any,
    b: Any,
    *,
    criterion: str = "aic",
    models: Sequence[Any] | None = None,
    by: Any = None,
    integrate: str | Sequence[str] | None = None,
    var_name: str | Sequence[str] | None = None,
    max_share: float = 0.3,
    cutoff: Cutoff = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> ComparisonInfluence:
    """Which cases favour which of two models, and how few decide between them.

    Parameters
    ----------
    a, b : Fit or posterior
        Two of one kind, of the same rows and responses.
    criterion : {"aic", "bic", "caic", "hqic"}
        Decides between fits. Between posteriors ``elpd_loo`` does.
    models : pair of models, optional
        The posteriors' models or fits. They give the row labels and any missing log-likelihood,
        and show whether both censor and weight the same cases. With them, a unit with a high
        Pareto k is computed as ``loo`` does.
    by : column name or array, optional
        Compare clusters, each left out whole.
    integrate : "auto" or list of str, optional
        For posteriors, as in ``loo``. By default a group's own effects are held, with a warning. A
        ``Fit`` is taken as it was fitted.
    var_name : str, optional
        The posteriors' observed variable, if there are several.
    max_share : float, default 0.3
        The largest share of the cases that ``flips`` may hold.
    cutoff : float, str or rule from ``pmi.cutoffs``, default ``MeanPlusSD(3.5)``
        On the size of ``difference``.
    random_seed, executor, progressbar
        As for ``loo``.

    Returns
    -------
    ComparisonInfluence

    Examples
    --------
    >>> data = pmi.load_dataset("salinity")
    >>> normal = pmi.fit("salinity ~ lag + discharge", data)
    >>> heavy = pmi.fit("salinity ~ lag + discharge", data, "student_t(nu=4)")
    >>> result = pmi.comparison_influence(normal, heavy)
    >>> result.winner, result.flips
    ('b', [27, 24])
    """
    check_choice("criterion", criterion, CRITERIA)
    check_share("max_share", max_share)
    rule = as_rule(cutoff, MeanPlusSD())
    if isinstance(a, Fit) != isinstance(b, Fit):
        raise InputError("Compare two fits or two posteriors, not one of each.")
    groups = {}
    if isinstance(a, Fit):
        if models is not None:
            raise InputError("models= goes with two posteriors. A Fit has its own: leave it out.")
        if integrate is not None and any(effects_left_in(fitted_of(fit)) for fit in (a, b)):
            raise InputError("A Fit is taken as it was fitted. Give integrate= to fit_model.")
        units = units_of(fitted_of(a), by)
        order, caveats = _same_cases(fitted_of(a), fitted_of(b), "two fits")
        codes = units.clusters.codes
        others = Clusters(None if codes is None else codes[np.argsort(order)])
        difference = _terms(fitted_of(a), units.clusters)
        difference = difference - _terms(fitted_of(b), others)[order if by is None else slice(None)]
        lead = getattr(b, criterion) - getattr(a, criterion)
        names = [str(getattr(fit, "family", "")) for fit in (a, b)]
    else:
        posteriors = _two_posteriors((a, b), models, var_name, integrate)
        given = by, integrate, random_seed, Runner(executor, progressbar)
        units, (first, second), _, _, caveats = pointwise(
            posteriors, *given, influence_notes.of_a_side
        )
        difference, criterion, names = first - second, "elpd_loo", ["", ""]
        lead = difference.sum()
        if by is None:
            groups = by_groupings(list(posteriors.values()), pd.Series(difference, units.labels))

    sign = 1.0 if lead >= 0 else -1.0
    limit = int(max_share * np.count_nonzero(units.counted) + 1e-9)
    if isinstance(a, Fit) and by is not None:
        ranked = largest(sign * difference, limit)
        flips = cluster_flips(fitted_of(a), fitted_of(b), units, ranked, criterion, sign)
    elif isinstance(a, Fit):
        flips = case_flips(fitted_of(a), fitted_of(b), order, criterion, sign, limit)
    else:
        ranked = largest(sign * difference, limit)
        enough = np.cumsum(sign * difference[ranked]) > abs(lead)
        flips = units.labels[ranked[: enough.argmax() + 1]].tolist() if enough.any() else []
    shown = [
        f"{key} ({name})" if names[0] != names[1] and name else key
        for key, name in zip("ab", names)
    ]
    # The information criteria are on twice the scale of a log-likelihood.
    se = standard_error(difference[units.counted]) * (2 if isinstance(a, Fit) else 1)
    verdict = judge(rule, np.abs(difference), units.counted)
    return ComparisonInfluence(
        difference=units.array(difference, "difference"),
        winner="a" if sign > 0 else "b",
        margin=float(abs(lead)),
        se=se,
        groups=groups,
        criterion=criterion,
        flips=flips,
        confirmed=isinstance(a, Fit) and bool(flips),
        _names=(shown[0], shown[1]),
        _max_share=max_share,
        **common(
            f"Comparison of {shown[0]} with {shown[1]}", units, verdict, "difference", caveats
        ),
    )
