"""Which model wins, and which cases decide that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._conclusions.agreement import aligned
from pminfluence._conclusions.comparable import comparable
from pminfluence._core.arrays import largest
from pminfluence._core.checks import check_choice, check_share
from pminfluence._core.compat import as_datatree
from pminfluence._core.errors import InputError
from pminfluence._core.notes import influence_notes
from pminfluence._core.notes.note import Note, quietly, warned
from pminfluence._core.threads import keeps_settings
from pminfluence._core.types import Array
from pminfluence._core.wording import counted, listing, quoted
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fitted import CRITERIA, Fitted
from pminfluence._fitting.objective import weighted_terms
from pminfluence._fitting.recording import Responses
from pminfluence._mode.flips import case_flips, cluster_flips
from pminfluence._mode.local import local_influence
from pminfluence._models.observed import effects_left_in
from pminfluence._posterior.draws import Draws, read_draws
from pminfluence._posterior.influence import leave_out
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
    criterion : str
    flips : list
        The fewest labels found whose removal changes the winner. It is empty if none were found.
    confirmed : bool
        Whether refits without ``flips`` show the change. Posteriors are not sampled again.
    """

    difference: xr.DataArray
    winner: str
    margin: float
    criterion: str
    flips: list[Any]
    confirmed: bool
    _names: tuple[str, str]
    _max_share: float

    _measures = ("difference",)
    _signed = True

    def _remarks(self) -> list[str]:
        name = self._names[self.winner == "b"]
        lead = f"The winner is {name}, by {self.margin:.4g} in {self.criterion}."
        if not self.flips:
            return [
                f"{lead} No set of up to {self._max_share:.0%} of the cases was found to reverse "
                "that."
            ]
        how = "confirmed by refits" if self.confirmed else "by subtraction, without sampling again"
        cases = f"{counted(len(self.flips), 'case')} ({listing(self.flips)})"
        return [f"{lead} Leaving out {cases} reverses that, {how}."]


def _same_cases(a: Fitted, b: Fitted, what: str) -> tuple[Array, list[Note]]:
    return comparable(a.responses(), b.responses(), what, "fits")


def _two_posteriors(
    idatas: tuple[Any, Any], models: Any, var_name: str | None, by: Any, integrate: Any
) -> tuple[Draws, Draws, Array, list[Note]]:
    given = (None, None) if models is None else models
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise InputError(
            "models= takes the two posteriors' models, as in models=[model_a, model_b]."
        )
    first, second = (
        read_draws(idata, model, var_name=var_name, by=by, integrate=integrate)
        for idata, model in zip(idatas, given)
    )
    a, b = (
        Responses(posterior.labels, posterior.observed, posterior.recording())
        for posterior in (first.posterior, second.posterior)
    )
    order, caveats = comparable(
        a, b, "posteriors", "posteriors" if models is None else "posteriors with models"
    )
    if models is None and any(
        "__obs__" in as_datatree(idata)["log_likelihood"].dims for idata in idatas
    ):
        caveats.append(influence_notes.bambi_positions())
    if by is not None:
        order = aligned(first.units.labels, second.units.labels, "posteriors")
    return first, second, order, caveats


def _terms(fitted: Fitted, clusters: Clusters) -> Array:
    point = fitted.estimate.point[None]
    return clusters.of(fitted.objective, lambda objective: weighted_terms(objective, point))[0]


def _elpd(draws: Draws) -> tuple[Array, list[Note]]:
    kl, _, _, caveats = leave_out(draws)
    return draws.omega_gradients[0].mean(axis=0, dtype=float) - kl, [*draws.caveats, *caveats]


@keeps_settings
def compare(
    fits: Mapping[Any, Fit],
    idatas: Mapping[Any, Any] | None = None,
    *,
    criterion: str = "aic",
    by: Any = None,
    integrate: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Rank fits of the same responses.

    Parameters
    ----------
    fits : dict
        Fits by name.
    idatas : dict, optional
        Their posteriors, by the same names.
    criterion : {"aic", "bic", "caic", "hqic", "elpd_loo"}
        Sets the order.
    by : column name or array, optional
        Clusters: ``top_case`` is then one of those, and ``elpd_loo`` leaves out one at a time.
    integrate : "auto" or list of str, optional
        For ``elpd_loo``, as in ``posterior_influence``.

    Returns
    -------
    pandas.DataFrame
        By name, best first: ``loglik``, ``n_params``, the four criteria, ``top_case`` and its
        case-weight ``curvature`` (which a joint family lacks); with posteriors, ``elpd_loo`` and
        ``elpd_se``.

    References
    ----------
    Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using leave-one-out cross-
    validation and WAIC. Statistics and Computing 27.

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
            elpd, caveats = _elpd(read_draws(idatas[name], fit, by=by, integrate=integrate))
            row |= {"elpd_loo": elpd.sum(), "elpd_se": np.sqrt(len(elpd)) * elpd.std()}
            notes += [influence_notes.of_a_model(name, caveat) for caveat in caveats]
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
    var_name: str | None = None,
    max_share: float = 0.3,
    cutoff: Cutoff = None,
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
        and show whether both censor and weight the same cases.
    by : column name or array, optional
        Compare clusters, each left out whole.
    integrate : "auto" or list of str, optional
        For posteriors, as in ``posterior_influence``. A ``Fit`` is taken as it was fitted.
    var_name : str, optional
        The posteriors' observed variable, if there are several.
    max_share : float, default 0.3
        The largest share of the cases that ``flips`` may hold.
    cutoff : float, str or rule from ``pmi.cutoffs``, default ``MeanPlusSD(3.5)``
        On the size of ``difference``.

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
        first, second, order, caveats = _two_posteriors((a, b), models, var_name, by, integrate)
        units = first.units
        (elpd_a, notes_a), (elpd_b, notes_b) = _elpd(first), _elpd(second)
        caveats += [influence_notes.of_a_side("a", note) for note in notes_a]
        caveats += [influence_notes.of_a_side("b", note) for note in notes_b]
        difference, criterion, names = elpd_a - elpd_b[order], "elpd_loo", ["", ""]
        lead = difference.sum()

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
    verdict = judge(rule, np.abs(difference), units.counted)
    return ComparisonInfluence(
        difference=units.array(difference, "difference"),
        winner="a" if sign > 0 else "b",
        margin=float(abs(lead)),
        criterion=criterion,
        flips=flips,
        confirmed=isinstance(a, Fit) and bool(flips),
        _names=(shown[0], shown[1]),
        _max_share=max_share,
        **common(
            f"Comparison of {shown[0]} with {shown[1]}", units, verdict, "difference", caveats
        ),
    )
