"""Which model wins, and which cases decide that."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._conclusions.agreement import aligned
from pminfluence._core.arrays import Array, Seed, largest
from pminfluence._core.compat import arviz_compare
from pminfluence._core.errors import InputError, check_choice, check_share
from pminfluence._core.notes import Note, quietly, warned
from pminfluence._core.runner import Runner
from pminfluence._core.wording import counted, listing, printable, quoted
from pminfluence._data.censoring import Kind
from pminfluence._data.posterior_trees import is_posterior, variables_in
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fitted import CRITERIA, Fitted
from pminfluence._fitting.objective import weighted_terms
from pminfluence._fitting.observed import Responses
from pminfluence._mode.fragility import case_flips, cluster_flips
from pminfluence._mode.local import local_influence
from pminfluence._models.fitted import effects_left_in
from pminfluence._models.sources import held_by
from pminfluence._posterior.loo import CrossValidation, Integrate, cross_validate, standard_error
from pminfluence._posterior.reading import Posterior, read_question
from pminfluence._results.result import CaseResult, common
from pminfluence._results.units import Clusters, Units, units_of
from pminfluence._results.verdict import Cutoff, as_rule, judge
from pminfluence.cutoffs import MeanPlusSD

# Two likelihoods can be ranked only if they are of the same responses, recorded in one way.

_FEWEST_VALUES = 4
"""Some map of ours joins any two responses that have fewer."""
_ROUNDING = 1e-5
"""Of a response's s.d.: what single precision leaves of an exact relation."""
Compared = Literal["fits", "posteriors", "posteriors with models"]


class Alignment(NamedTuple):
    order: Array
    """Where each of the first one's cases stands in the second."""
    jacobians: Array
    """What puts each of the second one's log-densities on the first one's scale, in its order."""
    notes: list[Note]


def comparable(a: Responses, b: Responses, what: str, kind: Compared) -> Alignment:
    order, notes, jacobians = aligned(a.labels, b.labels, what), [], np.zeros(len(b.labels))
    if a.values is not None and b.values is not None:
        width = min(a.values.shape[1], b.values.shape[1])
        first, second = a.values[:, :width], b.values[order, :width]
        if not _are_same(first, second).all() and (rescaling := _rescaling(a, b, order)):
            jacobians[order], relation = rescaling
            text = (
                f"Of the {what}, {relation}. The Jacobian was added, so both are on the first "
                "one's scale."
            )
            notes.append(Note(text))
        else:
            _check_same(a.labels, first, second, what)
    if a.recording is None or b.recording is None:
        return Alignment(order, jacobians, [_recording_unknown(what, kind)])
    # An interval's width changes with the scale.
    columns = [0, 2] if notes else [0, 1, 2]
    _check_same(
        a.labels, a.recording.matrix()[:, columns], b.recording.matrix()[order][:, columns], what
    )
    if a.recording.is_discrete != b.recording.is_discrete:
        notes.append(
            Note(
                f"Of the {what}, one gives each response a probability and the other a density. "
                "Those are comparable only roughly, and only if the response moves in steps of 1."
            )
        )
    return Alignment(order, jacobians, notes)


def _rescaling(a: Responses, b: Responses, order: Array) -> tuple[Array, str] | None:
    """If one continuous response is the log of the other, or in other units: each case's log of
    the Jacobian, and that in words. A censored case has a probability, which needs none.
    """
    assert a.values is not None and b.values is not None
    recordings = a.recording, b.recording
    if any(x is None or x.is_discrete for x in recordings) or {
        a.values.shape[1],
        b.values.shape[1],
    } != {1}:
        return None
    assert a.recording and b.recording
    is_interval = a.recording.kinds == Kind.INTERVAL
    x, y = (
        np.append(values, (values + widths)[is_interval])
        for values, widths in (
            (a.values[:, 0], a.recording.widths),
            (b.values[order, 0], b.recording.widths[order]),
        )
    )
    with np.errstate(all="ignore"):
        relations = {
            "the second response is the first in other units": (x, y, 0 * x),
            "the second response is the log of the first": (np.log(x), y, -np.log(x)),
            "the first response is the log of the second": (x, np.log(y), np.log(y)),
        }
    for relation, (u, v, logs) in relations.items():
        if len(np.unique(x)) >= _FEWEST_VALUES and np.isfinite([u, v]).all() and np.ptp(v):
            slope = np.cov(u, v)[0, 1] / u.var(ddof=1)
            if np.abs(v - v.mean() - slope * (u - u.mean())).max() < _ROUNDING * v.std():
                counts = a.recording.weights * (a.recording.kinds == Kind.NONE)
                return counts * (np.log(abs(slope)) + logs[: len(order)]), relation
    return None


def _are_same(first: Array, second: Array) -> Array:
    # One of the two may have been held in single precision.
    spreads = np.nan_to_num(first, posinf=0.0, neginf=0.0).std(axis=0)
    same = np.isclose(first, second, 1e-6, 1e-6 * spreads, equal_nan=True)
    return (same & np.isclose(first, second, 1e-12, 1e-3 * spreads, equal_nan=True)).all(axis=1)


def _check_same(labels: pd.Index, first: Array, second: Array, what: str) -> None:
    if not (same := _are_same(first, second)).all():
        raise InputError(
            f"The {what} are not of the same responses: the value, censoring or weight differs at "
            f"{listing(labels[~same], 5)}. Their likelihoods can't be compared. Fit both to the "
            "same response with the same censoring. With their models, it may also be in logs or "
            "in other units."
        )


def _recording_unknown(pair: str, compared: Compared) -> Note:
    remedy = {
        "fits": "A Potential or a CustomDist doesn't show it, so check that yourself.",
        "posteriors": "Pass models=, which gives their row labels too.",
        "posteriors with models": "Check that yourself.",
    }[compared]
    return Note(
        f"It can't be checked that the {pair} censor and weight the same cases. If they don't, "
        f"the ranking means nothing, and depends on the response's unit. {remedy}"
    )


# Several posteriors of the same responses, cross-validated over the same units.


class Pointwise(NamedTuple):
    validations: list[CrossValidation]
    """All in the order of the first posterior's units."""
    caveats: list[Note]


def pointwise(
    posteriors: Mapping[Any, Posterior],
    by: Any,
    integrate: Integrate,
    random_seed: Seed,
    runner: Runner,
    heading: Callable[[Any], str] = lambda name: quoted([name]),
) -> Pointwise:
    """`heading` gives what a caveat stands under, from its posterior's name."""
    every, (orders, jacobians, caveats) = list(posteriors.values()), _orders(posteriors)
    kinds = [p.units(None) for p in every] if by is None else _clusters(every, orders, by)
    validations = []
    for (name, posterior), units, order, logs in zip(posteriors.items(), kinds, orders, jacobians):
        validated = cross_validate(posterior, units, integrate, random_seed, runner)
        shifts = units.clusters.sum(logs[None])[0]
        validated = replace(validated, elpd=validated.elpd + shifts, lppd=validated.lppd + shifts)
        validations.append(validated.take(order) if by is None else validated)
        caveats += [note.under(heading(name)) for note in validated.caveats]
    return Pointwise(validations, caveats)


def _orders(posteriors: Mapping[Any, Posterior]) -> tuple[list[Array], list[Array], list[Note]]:
    """Each one's alignment with the first. Unlike responses are refused."""
    (first_name, first), *others = posteriors.items()
    orders, jacobians, caveats = [np.arange(len(first.labels))], [np.zeros(len(first.labels))], []
    for name, other in others:
        a, b = (Responses(p.labels, p.observed, p.recording()) for p in (first, other))
        what = f"posteriors {quoted([first_name])} and {quoted([name])}"
        has_models = first.sampled and other.sampled
        order, logs, notes = comparable(
            a, b, what, "posteriors with models" if has_models else "posteriors"
        )
        orders.append(order)
        jacobians.append(logs)
        caveats += notes
    stored = [variables_in(p.tree, "log_likelihood") for p in posteriors.values() if not p.sampled]
    if any("__obs__" in terms.dims for variables in stored for terms in variables.values()):
        caveats.append(
            Note(
                "Bambi's posteriors number their rows from 0, so the cases named are positions, "
                "and not your data's labels. Pass models= for those."
            )
        )
    return orders, jacobians, caveats


def _clusters(posteriors: Sequence[Posterior], orders: Sequence[Array], by: Any) -> list[Units]:
    """As the first model that knows `by` has them: a pooled model has no groups of its own."""
    refusals = []
    for posterior, order in zip(posteriors, orders):
        try:
            units = posterior.units(by)
        except InputError as refusal:
            refusals.append(refusal)
            continue
        assert units.clusters.codes is not None
        codes = units.clusters.codes[order]
        return [replace(units, clusters=Clusters(codes[np.argsort(other)])) for other in orders]
    raise refusals[0]


def is_with_draws(candidate: object) -> bool:
    """Whether it is a posterior, a pair of a model and one, or an object that holds both."""
    return (
        isinstance(candidate, tuple | list)
        or is_posterior(candidate)
        or hasattr(candidate, "idata")
    )


def read_candidate(name: Any, candidate: Any, var_name: Any, integrate: Integrate) -> Posterior:
    pair = (None, candidate) if is_posterior(candidate) else candidate
    if hasattr(candidate, "idata"):
        pair = held_by(candidate)
    if not isinstance(pair, tuple | list) or len(pair) != 2 or not any(map(is_posterior, pair)):
        raise InputError(
            f"{quoted([name])} must be a pair (model, idata), as the others are. Compare fits "
            "with fits, and posteriors with posteriors."
        )
    return read_question(pair[1], pair[0], var_name, None, integrate)


def ranking(by_unit: Pointwise, names: Sequence[Any]) -> pd.DataFrame:
    validations = [own.take(np.flatnonzero(own.units.counted)) for own in by_unit.validations]
    table = arviz_compare([own.for_arviz() for own in validations])
    ranked = [validations[place] for place in table.index]
    table = table.assign(
        elpd=[own.elpd.sum() for own in ranked],
        n_recomputed=[int(np.sum(own.is_recomputed)) for own in ranked],
        n_unreliable=[int(np.sum(own.is_unreliable)) for own in ranked],
    )
    table.index = pd.Index([names[i] for i in table.index], name="model", tupleize_cols=False)
    table.attrs.update(left_out=ranked[0].units.noun, notes=list(warned(by_unit.caveats)))
    return table


def by_groupings(posteriors: Sequence[Posterior], difference: pd.Series) -> dict[str, pd.Series]:
    """The rows' differences, summed over the groups of each grouping that a model has."""
    sums = {}
    for posterior in posteriors:
        for name, grouping in (posterior.sampled.groupings() if posterior.sampled else {}).items():
            if name not in sums and len(grouping.labels) < len(difference):
                units = posterior.units(grouping)
                by_row = difference.to_numpy()[difference.index.get_indexer(posterior.labels)]
                sums[name] = pd.Series(units.clusters.sum(by_row[None])[0], units.labels)
    return sums


# Which model wins, and which cases decide that.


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


def _same_cases(a: Fitted, b: Fitted, what: str) -> Alignment:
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


def _paired(idatas: Mapping[Any, Any], models: Any) -> dict[Any, tuple[Any, Any]]:
    if isinstance(models, list | tuple) and len(models) == len(idatas):
        models = dict(zip(idatas, models))
    if not isinstance(models, Mapping) or models.keys() != idatas.keys():
        raise InputError(
            f"models= takes a model for each of {quoted(idatas)}, by name or in order."
        )
    return {name: (models[name], idata) for name, idata in idatas.items()}


def _terms(fitted: Fitted, clusters: Clusters) -> Array:
    point = fitted.estimate.point[None]
    return clusters.of(fitted.objective, lambda objective: weighted_terms(objective, point))[0]


def compare(
    fits: Mapping[Any, Any],
    idatas: Mapping[Any, Any] | None = None,
    *,
    criterion: str = "aic",
    models: Mapping[Any, Any] | Sequence[Any] | None = None,
    by: Any = None,
    integrate: str | Sequence[str] | None = "auto",
    var_name: str | Sequence[str] | None = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Rank fits, or posteriors, of the same responses.

    A response may also be the log of the first one's, or in other units. The Jacobian is then
    added, with a warning that says so.

    Parameters
    ----------
    fits : dict
        Fits by name. Or pairs ``(model, idata)`` by name, which are ranked by ``loo``.
    idatas : dict, optional
        The fits' posteriors, by the same names.
    criterion : {"aic", "bic", "caic", "hqic", "elpd_loo"}
        Sets the order of fits.
    models : dict or list, optional
        If ``fits`` has posteriors alone: their models, by the same names or in the same order.
    by : column name or array, optional
        Clusters: ``top_case`` is then one of those, and ``elpd_loo`` leaves out one at a time.
        A name need be known to only one of the pairs' models.
    integrate, var_name, random_seed, executor, progressbar
        As for ``loo``.

    Returns
    -------
    pandas.DataFrame
        By name, best first: ``loglik``, ``n_params``, the four criteria, ``top_case`` and its
        case-weight ``curvature`` (which a joint family lacks); with posteriors, ``elpd_loo`` and
        ``elpd_se``.

        For posteriors: the columns of the installed ArviZ's ``compare``, unrounded, for its
        ``plot_compare``; ``elpd``; and the counts of the units with a high Pareto k that were
        computed another way, ``n_recomputed``, or could not be, ``n_unreliable``.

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
        pairs = fits if models is None else _paired(fits, models)
        read = {name: read_candidate(name, x, var_name, integrate) for name, x in pairs.items()}
        return ranking(pointwise(read, by, integrate, random_seed, runner), list(fits))
    if models is not None:
        raise InputError("models= goes with posteriors. A Fit has its own: leave it out.")
    check_choice("criterion", criterion, [*CRITERIA, *(["elpd_loo"] if idatas else [])])
    if idatas is not None and (not isinstance(idatas, Mapping) or idatas.keys() != fits.keys()):
        raise InputError(f"idatas must be a dict with a posterior for each of {quoted(fits)}.")
    rows, notes, first = [], list[Note](), next(iter(fits))
    for name, fit in fits.items():
        fitted, jacobians = fitted_of(fit), np.zeros(len(fitted_of(fit).labels))
        if name != first:
            what = f"fits {quoted([first])} and {quoted([name])}"
            alignment = _same_cases(fitted_of(fits[first]), fitted, what)
            notes, jacobians = notes + alignment.notes, alignment.jacobians
        shift = jacobians.sum()
        row = {"loglik": fit.loglik + shift, "n_params": fit.n_params}
        row |= {key: getattr(fit, key) - 2 * shift for key in CRITERIA}
        row |= {"top_case": None, "curvature": np.nan}
        if fitted.objective.is_sum_over_cases:
            with quietly():
                curvature = local_influence(fit, by=by).curvature.values
            top, labels = largest(curvature, 1), units_of(fitted, by).labels
            row |= {"top_case": labels[top].tolist()[0], "curvature": curvature[top[0]]}
        if idatas:
            posterior = read_question(idatas[name], fit, var_name, None, integrate)
            validated = cross_validate(
                posterior, posterior.units(by), integrate, random_seed, runner
            )
            elpd = validated.elpd + validated.units.clusters.sum(jacobians[None])[0]
            row |= {"elpd_loo": elpd.sum(), "elpd_se": standard_error(elpd)}
            notes += [caveat.under(quoted([name])) for caveat in validated.caveats]
        rows.append(row)
    table = pd.DataFrame(rows, pd.Index(list(fits), name="model", tupleize_cols=False))
    if any(row["top_case"] is None for row in rows):
        table["top_case"] = pd.Series([row["top_case"] for row in rows], table.index, object)
    table.attrs["notes"] = list(warned(notes))
    return table.sort_values(criterion, ascending=criterion != "elpd_loo", kind="stable")


def comparison_influence(
    a: Any,
    b: Any,
    *,
    criterion: str = "aic",
    models: Sequence[Any] | None = None,
    by: Any = None,
    integrate: str | Sequence[str] | None = "auto",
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
    integrate : "auto", list of str or None, default "auto"
        For posteriors, as in ``loo``. A ``Fit`` is taken as it was fitted.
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
        if integrate not in (None, "auto") and any(
            effects_left_in(fitted_of(fit)) for fit in (a, b)
        ):
            raise InputError("A Fit is taken as it was fitted. Give integrate= to fit_model.")
        units = units_of(fitted_of(a), by)
        order, jacobians, caveats = _same_cases(fitted_of(a), fitted_of(b), "two fits")
        codes = units.clusters.codes
        others = Clusters(None if codes is None else codes[np.argsort(order)])
        difference = _terms(fitted_of(a), units.clusters)
        difference = difference - _terms(fitted_of(b), others)[order if by is None else slice(None)]
        jacobians = jacobians[order]
        difference = difference - units.clusters.sum(jacobians[None])[0]
        lead = getattr(b, criterion) - 2 * jacobians.sum() - getattr(a, criterion)
        names = [str(getattr(fit, "family", "")) for fit in (a, b)]
    else:
        posteriors = _two_posteriors((a, b), models, var_name, integrate)
        given = by, integrate, random_seed, Runner(executor, progressbar)
        (first, second), caveats = pointwise(posteriors, *given, str)
        units, difference = first.units, first.elpd - second.elpd
        criterion, names = "elpd_loo", ["", ""]
        lead = difference.sum()
        if by is None:
            groups = by_groupings(list(posteriors.values()), pd.Series(difference, units.labels))

    sign = 1.0 if lead >= 0 else -1.0
    limit = int(max_share * np.count_nonzero(units.counted) + 1e-9)
    if isinstance(a, Fit) and by is not None:
        ranked = largest(sign * difference, limit)
        flips = cluster_flips(fitted_of(a), fitted_of(b), units, ranked, criterion, sign, jacobians)
    elif isinstance(a, Fit):
        flips = case_flips(fitted_of(a), fitted_of(b), order, criterion, sign, limit, jacobians)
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
