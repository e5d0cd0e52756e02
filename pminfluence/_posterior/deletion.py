"""The posterior without each case, and its draws without some."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import Array, Seed, largest
from pminfluence._core.budget import Budget
from pminfluence._core.errors import FitError, InputError, check_choice
from pminfluence._core.notes import Note, warned
from pminfluence._core.runner import Runner, generator
from pminfluence._core.wording import capitalised, joined, printable, quoted
from pminfluence._data.cases import locate
from pminfluence._data.posterior_trees import is_from_bambi, is_posterior
from pminfluence._models.graph import derived_names
from pminfluence._posterior.draws import deletion_draws
from pminfluence._posterior.outcomes import GOOD_ERROR, Changes, Outcomes, Tolerance
from pminfluence._posterior.quantities import Choice, Quantities, quantities_of, usual_quantities
from pminfluence._posterior.reading import Posterior, read_posterior, read_question
from pminfluence._posterior.settling import Work, obstacle, settle
from pminfluence._results.result import CaseResult, Interval, common, from_to
from pminfluence._results.units import Units
from pminfluence._results.verdict import Cutoff, Rule, as_rule, judge

# The posterior without each case.

_MOST_TOLD = 5
"""Of the flagged cases, whose moves a printed result spells out."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PosteriorDeletion(CaseResult):
    """What ``posterior_deletion`` returns.

    Attributes
    ----------
    estimates : DataArray
        The posterior means without each case (case × param).
    dfbetas : DataArray
        The mean with all the cases less that one, over the posterior s.d. (case × param).
    mcse : DataArray
        The Monte Carlo standard error of ``dfbetas``.
    sd, low, high : DataArray
        The posterior s.d. without each case, and the ends of the central 95% interval
        (case × param).
    low_mcse, high_mcse : DataArray
        The Monte Carlo standard errors of those ends, in posterior s.d.
    move : DataArray
        The largest size among a case's ``dfbetas``. With ``method="psis"``, an unsettled case has
        its weights' move here, which falls short of the truth.
    method : DataArray
        Which served: ``"psis"``, ``"chains"``, ``"matched"`` or ``"refit"``. Where none did, it is
        ``"unsettled"``, and the case's figures are NaN.
    pareto_k : DataArray
        Of the case's weights, whichever method served.
    alternatives : dict
        Where the cases are priors or likelihoods: each one's new law, as PyMC code.
    """

    estimates: xr.DataArray
    dfbetas: xr.DataArray
    mcse: xr.DataArray
    sd: xr.DataArray
    low: xr.DataArray
    high: xr.DataArray
    low_mcse: xr.DataArray
    high_mcse: xr.DataArray
    move: xr.DataArray
    method: xr.DataArray
    pareto_k: xr.DataArray
    alternatives: dict[Any, str]
    _has_rough_ends: Array
    _text_errors: Array
    _reach: Array
    """The moves; and for an unsettled unit its weights', which fall short of the truth."""
    _wordings: list[str]
    """Of each change, if it is not to leave a unit out."""

    _measures = ("move", "pareto_k", "method")

    def _sizes(self) -> Array:
        return np.abs(self._reach).max(axis=1)

    def _remarks(self) -> list[str]:
        assert self._intervals is not None
        remarks = []
        for i in largest(self._sizes(), min(max(len(self.flagged), 1), _MOST_TOLD)):
            j = int(np.abs(self._reach[i]).argmax())
            row, error = self._intervals.iloc[j], self._text_errors[i, j]
            after = Interval(*(x.values[i, j] for x in (self.estimates, self.low, self.high)))
            after = Interval(after.estimate) if self._has_rough_ends[i, j] else after
            move = f"goes {from_to(Interval.in_summary(row), after, error * row.iloc[1])}"
            if np.isnan(after.estimate):
                move = f"moves by {self._reach[i, j]:+.1f} posterior s.d. or more"
            without = f"without {self._units.name(np.array([i]))}"
            change = capitalised(self._wordings[i] if self._wordings else without)
            remarks.append(f"{change}, {printable(self._intervals.index[j])} {move}.")
        return remarks


def posterior_deletion(
    idata: Any,
    model: Any = None,
    *,
    quantities: Choice = None,
    cases: Any = None,
    by: Any = None,
    integrate: str | Sequence[str] | None = "auto",
    var_name: str | Sequence[str] | None = None,
    data: Any = None,
    method: str = "auto",
    cutoff: Cutoff = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> PosteriorDeletion:
    """Where the posterior goes without each case.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : Fit, pm.Model or bambi.Model, optional
        Without it the draws can only be reweighted, which fails for the cases that matter most.
    quantities : list of str, or dict, optional
        Names in the posterior, ``Deterministic`` ones included; or a dict from a name to a function
        of the posterior ``Dataset``. The default is every free variable but the integrated effects.
    cases : list of labels, optional
        Give the result for these alone.
    by, var_name, data
        As for ``posterior_influence``. For binomial counts, ``by="trial"`` leaves out one success
        or one failure of each row.
    integrate : "auto", list of str or None, default "auto"
        Which variables are latent effects, and so are no default quantities. Either way a group
        takes its own effects with it.
    method : {"auto", "psis", "chains", "matched", "refit"}
        ``"auto"`` reweights the draws. Where that fails or is noisy it runs short chains
        without the case, and where those fail too it samples again. A model that chains don't
        suit has its draws matched instead. The others take that one way for every case.
    cutoff : float, str or rule from ``pmi.cutoffs``, default 1
        On the scale of ``move``.
    random_seed, executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    PosteriorDeletion

    References
    ----------
    Vehtari, Simpson, Gelman, Yao and Gabry (2024). Pareto smoothed importance sampling. JMLR 25.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> idata = fit.sample(random_seed=1, progressbar=False)
    >>> pmi.posterior_deletion(idata, fit, random_seed=1, progressbar=False).flagged
    [16]
    """
    check_choice("method", method, ("auto", "psis", "chains", "matched", "refit"))
    rule, work = as_rule(cutoff, 1.0), Work.unlimited(random_seed, Runner(executor, progressbar))
    with work.runner.step("Reading the model"):
        posterior = read_posterior(idata, model, var_name, integrate, data)
        judged = quantities_of(posterior, quantities)
        units = posterior.units(by, may_be_trials=True)
        chosen = None if cases is None else np.sort(locate(units.labels, cases))
        if chosen is not None and not len(chosen):
            raise InputError("cases= is empty. Give at least one label, or leave it out.")
        draws = deletion_draws(posterior, units, judged.values, judged.names, work.budget)
    if method not in ("auto", "psis") and (remedy := obstacle(judged)):
        raise InputError(
            f"method='{method}' needs the model, and draws of all its variables. {remedy}"
        )
    if method == "chains" and not draws.model.suits_chains:
        raise InputError(
            "method='chains' needs a gradient, few discrete variables, and cases that are "
            "independent given the parameters. Use method='auto'."
        )
    wanted = Tolerance(against_drivers(judged), end_error=GOOD_ERROR)
    wanted = wanted if method == "auto" else replace(wanted, methods=(method,))
    outcomes = settle(Changes.each(draws, chosen), judged, wanted, work)
    caveats = [*posterior.caveats, *judged.caveats(), *unsettled_notes(outcomes)]
    result = deletion_result(outcomes, rule, caveats)
    # Weights alone are asked for to rank the units, and the unsettled ones then matter most.
    return (
        replace(result, move=result.move.copy(data=outcomes.sizes)) if method == "psis" else result
    )


def against_drivers(judged: Quantities) -> Array:
    """A unit drives the fit if some mean moves by a posterior s.d."""
    return np.outer([-1.0, 1.0], np.ones(len(judged.names)))


def unsettled_notes(outcomes: Outcomes) -> list[Note]:
    draws, by_cause = outcomes.draws, dict[Note, list[int]]()
    for place in np.flatnonzero(
        outcomes.is_unsettled & draws.units.counted[outcomes.chosen]
    ).tolist():
        by_cause.setdefault(outcomes.causes[place], []).append(outcomes.chosen[place])
    return [
        unsettled_note(
            joined([draws.assumptions[i].wording for i in units])
            if draws.assumptions
            else f"without {draws.units.name(np.array(units))}",
            cause,
        )
        for cause, units in by_cause.items()
    ]


def deletion_result(
    outcomes: Outcomes,
    rule: Rule = 1.0,
    caveats: Sequence[Note] = (),
    title: str = "Posterior deletion",
) -> PosteriorDeletion:
    judged, summary = outcomes.quantities, outcomes.stated
    units, names = outcomes.draws.units.take(outcomes.chosen), pd.Index(judged.names)
    made = [outcomes.draws.assumptions[i] for i in outcomes.chosen if outcomes.draws.assumptions]
    # An unsettled unit whose weights already pass the cutoff is still named.
    verdict = judge(rule, outcomes.sizes, units.counted)
    by_quantity = {
        "estimates": judged.means + summary.moves * judged.scales,
        "dfbetas": 0.0 - summary.moves,
        "mcse": summary.mcse,
        "sd": summary.sd * judged.scales,
        "low": judged.means + summary.low * judged.scales,
        "high": judged.means + summary.high * judged.scales,
        "low_mcse": summary.low_mcse,
        "high_mcse": summary.high_mcse,
    }
    arrays: dict[str, Any] = {
        name: units.array(values, name, param=names) for name, values in by_quantity.items()
    }
    return PosteriorDeletion(
        _intervals=judged.summary.rename(columns={"sd": "posterior s.d."}),
        _has_rough_ends=outcomes.has_rough_ends,
        _text_errors=outcomes.text_errors,
        _reach=outcomes.moves,
        _wordings=[x.wording for x in made],
        alternatives={label: x.code for label, x in zip(units.labels, made)},
        **arrays,
        move=units.array(np.abs(summary.moves).max(axis=1), "move"),
        method=units.array(outcomes.methods.astype(str), "method"),
        pareto_k=units.array(outcomes.pareto_k, "pareto_k"),
        **common(title, units, verdict, "move", caveats),
    )


def unsettled_note(change: str, cause: Note) -> Note:
    return Note(
        f"{capitalised(change)} the posterior is unsettled, and those figures are withheld. {cause}"
    )


# Draws of the posterior without some units.

_WORTH = 1000
"""The effective number of the new draws."""


def posterior_without(
    idata: Any,
    model: Any,
    cases: Any,
    *,
    by: Any = None,
    var_name: str | Sequence[str] | None = None,
    data: Any = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Any:
    """Draws of the posterior without all those cases, from short chains that start at yours.

    They are worth about 1,000 independent draws. A model that chains don't suit has its draws
    matched instead, and where either fails it is sampled again.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : Fit, pm.Model or bambi.Model
    cases : label or list of labels
        Of groups, with ``by``. A group's own effects then follow their prior. With
        ``by="trial"``, a label such as ``("B", "success")`` stands once for each trial that goes.
    by, var_name, data
        As for ``posterior_influence``.
    random_seed, executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    InferenceData or DataTree, as ``idata`` is
        Its ``posterior`` has your variables, ``Deterministic`` ones included, with their
        dimensions and as many chains. Each is several short ones, end to end. Its attributes give
        the ``method`` and the ``effective_size``. The groups that hold your data and your prior's
        draws are kept.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> idata = fit.sample(random_seed=1, progressbar=False)
    >>> other = pmi.posterior_without(idata, fit, [16], random_seed=1, progressbar=False)
    >>> round(float(other["posterior"]["discharge"].mean()), 1)
    -0.6
    """
    posterior = read_question(idata, model, var_name, data)
    warned(posterior.caveats)
    runner, units = Runner(executor, progressbar), posterior.units(by, may_be_trials=True)
    tree = tree_without(posterior, units, cases, generator(random_seed), runner)
    return in_type(type(idata if is_posterior(idata) else model), tree)


def in_type(kind: type, tree: xr.DataTree) -> Any:
    if issubclass(kind, xr.DataTree):
        return tree
    return kind(**{name: group.to_dataset() for name, group in tree.children.items()})


def tree_without(
    posterior: Posterior, units: Units, cases: Any, rng: np.random.Generator, runner: Runner
) -> xr.DataTree:
    chosen = np.sort(units.locate(cases)).tolist()
    if not chosen:
        raise InputError("cases is empty. Give at least one label.")
    judged = usual_quantities(posterior, units.are_groups)
    if remedy := obstacle(judged):
        raise InputError(f"New draws need the model, and draws of all its variables. {remedy}")
    wanted = Tolerance(printed=False, least_size=_WORTH, methods=("chains", "matched", "refit"))
    without = without_all(judged, units, chosen, wanted, Work(rng, runner, Budget()))
    if without.is_unsettled[0]:
        raise FitError(
            f"The posterior without {units.name(np.array(chosen))} can't be had. "
            f"{without.causes[0]}"
        )
    groups = {name: group.to_dataset() for name, group in posterior.tree.children.items()}
    # What has a value for each of the user's draws says nothing of these.
    kept = {n: x for n, x in groups.items() if n.startswith("prior") or "draw" not in x.dims}
    return xr.DataTree.from_dict({"posterior": _as_dataset(posterior, without), **kept})


def without_all(
    judged: Quantities, units: Units, chosen: list[int], wanted: Tolerance, work: Work
) -> Outcomes:
    draws = deletion_draws(judged.posterior, units, judged.values, judged.names, work.budget)
    return settle(Changes(draws, [chosen]), judged, wanted, work)


def _as_dataset(posterior: Posterior, outcomes: Outcomes) -> xr.Dataset:
    points = np.concatenate(outcomes.points[0][0.0])
    given, model = posterior.with_model.posterior, posterior.with_model.model
    graph = model.graph
    # Bambi's predict may have written values for other rows into the draws.
    derived = [
        name
        for name in derived_names(graph)
        if name in given
        and np.prod(given[name].shape[2:]) == np.prod(graph.shape_of(graph.model[name]))
    ]
    if not is_from_bambi(posterior.tree):
        derived += [x for x in derived_names(graph) if x not in given and not graph.model[x].ndim]
    count = len(points) // posterior.n_chains * posterior.n_chains
    drawn = model.constrain(points[:count], given, derived)
    lacking = [name for name in given.data_vars if name not in drawn]
    warned(
        [
            Note(
                f"The new draws lack {quoted(lacking)}, which the model's parameters don't "
                "determine."
            )
        ]
        * bool(lacking)
    )
    # Bambi reads draws by the order of their dimensions.
    laid_out = {name: drawn[name].transpose(*x.dims) for name, x in given.items() if name in drawn}
    laid_out |= {name: drawn[name] for name in derived if name not in given}
    attrs = given.attrs | {
        "method": outcomes.methods[0],
        "effective_size": outcomes.summary.sizes.min(),
    }
    return xr.Dataset(laid_out, attrs=attrs)
