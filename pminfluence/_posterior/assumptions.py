"""The posterior under other priors, and under wider likelihoods."""

import itertools
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.arrays import Array, Seed
from pminfluence._core.errors import InputError, UnsupportedError
from pminfluence._core.notes import Note
from pminfluence._core.runner import Runner
from pminfluence._core.wording import listing, printable, quoted
from pminfluence._data.posterior_trees import flat, is_from_bambi, stored_priors
from pminfluence._models.case_model import CaseModel
from pminfluence._models.prior_model import (
    PriorModel,
    code_of,
    is_cut_short,
    laws_for,
    power_text,
    prior_names,
)
from pminfluence._models.wider_model import WiderModel, wider_laws
from pminfluence._posterior.deletion import (
    PosteriorDeletion,
    against_drivers,
    deletion_result,
    unsettled_notes,
)
from pminfluence._posterior.draws import Assumption, Draws
from pminfluence._posterior.monte_carlo import thinned
from pminfluence._posterior.outcomes import GOOD_ERROR, Changes, Outcomes, Tolerance
from pminfluence._posterior.quantities import (
    Choice,
    Quantities,
    asked_or_usual,
)
from pminfluence._posterior.reading import (
    NEEDS_ALL_VARIABLES,
    NEEDS_THE_MODEL,
    Posterior,
    read_question,
)
from pminfluence._posterior.settling import Work, settle
from pminfluence._results.units import Units

USUAL_SCALES = 2.0, 0.5
"""A report makes each prior twice and half as wide."""
NOTABLE_MOVE = 0.2
"""In posterior s.d. Twice as wide, a normal prior has lost three quarters of its pull."""
_INSIDE = 0.9
"""Of a uniform law's width. Draws that all lie within it have no use for a wider range."""
_FEWEST_WEIGHTED, _SHARE_WEIGHTED = 400, 0.1
"""Draws at which a wider likelihood is worked out, and the share of a budget that more may take."""
_NO_MASS = 1e4
"""Stands for an infinite term, where a new prior has no mass. Its weight is 0 all the same."""


@dataclass(frozen=True, eq=False)
class _Assumed(Units):
    word: str = ""

    @property
    def noun(self) -> str:
        return self.word


def _units(word: str, labels: Sequence[str]) -> Units:
    return _Assumed(pd.Index(labels, name="case"), np.ones(len(labels), bool), word=word)


def prior_influence(
    idata: Any,
    model: Any = None,
    *,
    quantities: Choice = None,
    scale: float = 2,
    priors: Mapping[str, Any] | None = None,
    power: float | None = None,
    var_name: str | Sequence[str] | None = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> PosteriorDeletion:
    """Where the posterior goes when each prior in turn is made wider or narrower, or replaced.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : Fit, pm.Model or bambi.Model, optional
        Without it the draws need a ``log_prior`` group, all of whose variables are taken. They can
        then only be reweighted, which fails for the priors that matter most.
    quantities : list of str, or dict, optional
        As for ``posterior_deletion``. The default is what a report judges.
    scale : float, default 2
        Each prior is made so many times as wide about its centre. A law that has no such
        parameter, and a ``Potential``, is raised to the power 1 / scale².
    priors : dict, optional
        From a free variable's name to another law for it, such as ``pm.Normal.dist(0, 2.5)``.
        The result then has those alone, each changed while the others stay.
    power : float, optional
        In place of ``scale``: each top-level prior is raised to it, on its variable's own scale.
    var_name
        As for ``posterior_influence``.
    random_seed, executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    PosteriorDeletion
        Its cases are the priors, by their variables' names, and ``alternatives`` has their new
        laws. Those that move a mean by 0.2 posterior s.d. are flagged.

    References
    ----------
    Kallioinen, Paananen, Bürkner and Vehtari (2024). Detecting and diagnosing prior and likelihood
    sensitivity with power-scaling. Statistics and Computing 34.

    Examples
    --------
    >>> import pymc as pm
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> idata = fit.sample(random_seed=1, progressbar=False)
    >>> sceptical = {"discharge": pm.Normal.dist(0, 0.05)}
    >>> pmi.prior_influence(idata, fit, priors=sceptical, random_seed=1, progressbar=False).flagged
    ['discharge']
    """
    for name, size, least in ("scale", scale, 1e-150), ("power", 0 if power is None else power, 0):
        if isinstance(size, bool) or not (isinstance(size, Real) and least <= float(size) < np.inf):
            bound = "above 0, such as 2" if least else "from 0 up, such as 0.5"
            raise InputError(f"{name} must be a number {bound}, not {size!r}.")
    if (scale != 2) + (priors is not None) + (power is not None) > 1:
        raise InputError("Give only one of scale, power and priors.")
    work = Work.unlimited(random_seed, Runner(executor, progressbar))
    with work.runner.step("Reading the model"):
        posterior = read_question(idata, model, var_name, needs_cases=False)
        judged = asked_or_usual(posterior, quantities)
        if priors is not None:
            draws = _replaced(judged, priors)
        elif power is not None:
            draws = _powered(judged, [float(power)])
        else:
            draws = widened(judged, [float(scale)])
    return _result(draws, judged, work, "Prior influence")


def likelihood_influence(
    idata: Any,
    model: Any,
    *,
    laws: Any = None,
    quantities: Choice = None,
    var_name: str | Sequence[str] | None = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> PosteriorDeletion:
    """Where the posterior goes under a wider likelihood, without sampling again.

    Parameters
    ----------
    idata : InferenceData or DataTree
    model : Fit, pm.Model or bambi.Model
    laws : list of str or Family, optional
        The default is ``"student_t"`` for a normal or log-normal response, ``"negative_binomial"``
        for a Poisson and ``"beta_binomial"`` for a binomial, also when censored. The first two take
        any of ``pmi.families`` with independent errors. A skewed law is centred to keep the mean.
    quantities : list of str, or dict, optional
        As for ``posterior_deletion``. The default is what a report judges, but for the errors'
        scale, whose meaning changes with the law.
    var_name : str or list of str, optional
        The observed variables to widen, each in turn. The default is all.
    random_seed, executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    PosteriorDeletion
        Its cases are the laws, such as ``"student_t"``, or with several variables
        ``"y: student_t"``. ``alternatives`` has the line of PyMC that uses each, with its new
        shapes' priors. Those that move a mean by 0.2 posterior s.d. are flagged.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> idata = fit.sample(random_seed=1, progressbar=False)
    >>> pmi.likelihood_influence(idata, fit, random_seed=1, progressbar=False).flagged
    ['student_t']
    """
    listed = laws if laws is None or isinstance(laws, list | tuple) else [laws]
    work = Work.unlimited(random_seed, Runner(executor, progressbar))
    with work.runner.step("Reading the model"):
        posterior = read_question(idata, model, var_name)
        judged = asked_or_usual(posterior, quantities)
        if quantities is None:
            judged = judged.take(np.flatnonzero(keep_their_meaning(posterior, judged.names)))
        draws = under_wider_laws(judged, work, listed)
    return _result(draws, judged, work, "Likelihood influence")


def _result(draws: Draws, judged: Quantities, work: Work, title: str) -> PosteriorDeletion:
    wanted = Tolerance(against_drivers(judged), end_error=GOOD_ERROR)
    outcomes = settle(Changes.each(draws), judged, wanted, work)
    return assumed_result(outcomes, title, [*judged.posterior.caveats, *judged.caveats()])


def assumed_result(
    outcomes: Outcomes, title: str, caveats: Sequence[Note] = ()
) -> PosteriorDeletion:
    notes = [*caveats, *outcomes.draws.caveats, *unsettled_notes(outcomes)]
    return deletion_result(outcomes, NOTABLE_MOVE, notes, title)


# Terms for each change of an assumption, where deletion has them for each case.


def _draws(
    judged: Quantities,
    units: Units,
    terms: Array,
    assumptions: Sequence[Assumption],
    model: CaseModel | None,
    caveats: Sequence[Note] = (),
) -> Draws:
    least = np.where(np.isfinite(terms), terms, np.inf).min(axis=0)
    terms = np.where(np.isfinite(least), np.where(np.isposinf(terms), least + _NO_MASS, terms), 0.0)
    apart = Note("None of the draws lies in its range. Sample again with it.")
    made = [x if np.isfinite(y) else x._replace(obstacle=apart) for x, y in zip(assumptions, least)]
    given = judged.values, judged.names, list(caveats)
    return Draws(judged.posterior, units, [terms], *given, changed=model, assumptions=made)


def _points(posterior: Posterior) -> Array | None:
    return posterior.sampled.points_for_priors if posterior.sampled else None


def _lacking(posterior: Posterior) -> UnsupportedError:
    if not posterior.sampled and is_from_bambi(posterior.tree):
        return UnsupportedError(
            "Bambi's priors need its model: a stored log_prior is of another intercept than the "
            "one that was sampled. Pass the model as well."
        )
    return UnsupportedError(
        "Changing a prior needs the model, and draws of all its variables. Pass both; or for a "
        "power, a posterior with its log_prior group, which pm.stats.compute_log_prior adds."
    )


def _as_power(name: str, power: float) -> Assumption:
    wording = f"with the prior on {printable(name)} to the power {power:.3g}"
    return Assumption(power_text(power), wording)


def _powered(judged: Quantities, powers: Sequence[float], chosen: Any = None) -> Draws:
    """Each power of each top-level prior; or the `chosen` pairs of a name and a power."""
    posterior = judged.posterior
    if (points := _points(posterior)) is not None:
        graph = posterior.with_model.model.graph
        names = [prior_names(graph)[j] for j in graph.top_level]
    elif stored := stored_priors(posterior.tree):
        names = list(stored)
    else:
        raise _lacking(posterior)
    if not (pairs := chosen or list(itertools.product(names, powers))):
        raise UnsupportedError(
            "No prior of this model has fixed parameters. Use scale= or priors=."
        )
    model = None
    if points is None:
        terms = np.column_stack([(1 - k) * flat(stored[name]).sum(axis=1) for name, k in pairs])
    else:
        own = [graph.rvs[j].name for j in graph.top_level]
        changes = [(names.index(name), power) for name, power in pairs]
        terms = (
            model := PriorModel(posterior.with_model.model, "power", own, changes)
        ).log_likelihood(points)
    units = _units("prior", [name for name, _ in pairs])
    return _draws(judged, units, terms, [_as_power(*pair) for pair in pairs], model)


def widened(
    judged: Quantities,
    scales: Sequence[float] = USUAL_SCALES,
    chosen: Sequence[tuple[str, float]] = (),
) -> Draws:
    """Each scale of each prior; or the `chosen` pairs of a name and a scale."""
    if (points := _points(posterior := judged.posterior)) is None:
        return _powered(judged, [x**-2 for x in scales], [(name, x**-2) for name, x in chosen])
    sampled = posterior.with_model
    widths, caveats = (
        sampled.widths,
        [not_varied(sampled.unvaried_priors)] * bool(sampled.unvaried_priors),
    )
    if not (names := [width.name for width in widths]):
        raise UnsupportedError(
            str(caveats[0])
            if caveats
            else "This model's priors are flat, so they have no width. Give others in priors=."
        )
    changes = [(names.index(name), x) for name, x in chosen or itertools.product(names, scales)]

    def under(pairs: Sequence[tuple[int, float]]) -> PriorModel:
        return PriorModel(sampled.model, "scale", [width.term.name for width in widths], pairs)

    made = []
    for j, scale in changes:
        obstacle = None
        if (
            widths[j].is_uniform
            and scale > 1
            and np.isinf(under([(j, _INSIDE)]).log_likelihood(points)).any()
        ):
            obstacle = Note("The draws reach its bound, and can't go beyond. Sample again with it.")
        made.append(as_wide(posterior, names[j], scale)._replace(obstacle=obstacle))
    units, model = _units("prior", [names[j] for j, _ in changes]), under(changes)
    return _draws(judged, units, model.log_likelihood(points), made, model, caveats)


def as_wide(posterior: Posterior, name: str, scale: float) -> Assumption:
    widths = posterior.sampled.widths if posterior.sampled else []
    if (width := next((x for x in widths if x.name == name), None)) is None or width.law is None:
        is_potential = width and width.term in posterior.with_model.model.graph.model.potentials
        wording = f"with the Potential {printable(name)} to the power {scale**-2:.3g}"
        plain = _as_power(name, scale**-2)
        return plain._replace(wording=wording) if is_potential else plain
    code, verb = width.code(scale), "widened" if scale > 1 else "narrowed"
    return Assumption(code, f"with the prior on {printable(name)} {verb} to {printable(code)}")


def not_varied(names: Sequence[str]) -> Note:
    return Note(
        f"The prior on {listing(names, 5)} has no width that is known, for it holds other "
        "variables. Sample again with another, to see what it does."
    )


def _replaced(judged: Quantities, priors: Any) -> Draws:
    if (points := _points(posterior := judged.posterior)) is None:
        raise _lacking(posterior)
    graph = (whole := posterior.with_model.model).graph
    laws = laws_for(graph, priors)
    names, own = [prior_names(graph)[j] for j in laws], [graph.rvs[j].name for j in laws]
    model = PriorModel(whole, tuple(laws.values()), own, [(j, 0.0) for j in range(len(laws))])
    terms = model.log_likelihood(points)
    if (is_apart := ~np.isfinite(terms).any(axis=0)).any():
        raise UnsupportedError(
            f"The prior for {quoted(np.array(names)[is_apart])} has no mass at any of the draws. "
            "Check its parameters, or sample again with it."
        )
    caveats = [
        Note(
            f"The new prior for {quoted([name])} reaches beyond that variable's range in the "
            "model, and is cut off there. To widen the range, sample again."
        )
        for name, (place, law) in zip(names, laws.items())
        if is_cut_short(graph, place, law)
    ]
    made = [
        Assumption(code_of(law), f"with the new prior on {printable(name)}")
        for name, law in zip(names, laws.values())
    ]
    return _draws(judged, _units("prior", names), terms, made, model, caveats)


def keep_their_meaning(posterior: Posterior, names: Sequence[str]) -> Array:
    """Marks the quantities that are not of the errors' scale or shape, if some are not."""
    of_errors = posterior.sampled.observed_model.error_parameters() if posterior.sampled else []
    is_kept = ~pd.Index(names).isin(of_errors)
    if not is_kept.any():
        raise UnsupportedError(
            f"{listing(names, 3)} is of the errors' scale, which means another thing under a wider "
            "likelihood. Judge a quantity that keeps its meaning, such as a coefficient."
        )
    return is_kept


def has_wider_laws(posterior: Posterior) -> bool:
    """Counts with a parameter each can't show any further spread."""
    if (sampled := posterior.sampled) is None:
        return False
    is_saturated = len(sampled.sole_informers) == len(posterior.labels)
    return not is_saturated and bool(wider_laws(sampled.model.graph))


def under_wider_laws(judged: Quantities, work: Work, laws: Sequence[Any] | None = None) -> Draws:
    if (sampled := judged.posterior.sampled) is None or (points := sampled.sampler_points) is None:
        remedy = NEEDS_ALL_VARIABLES if sampled else NEEDS_THE_MODEL
        raise UnsupportedError(f"The likelihood is unknown. {remedy}")
    graph = sampled.model.graph
    if not (wider := wider_laws(graph, laws)):
        raise UnsupportedError(
            f"No wider law is known for {graph.title}. There is one for a normal, log-normal, "
            "Poisson or binomial response."
        )
    model = WiderModel(sampled.model, wider).fitted_to(points, work.rng)
    count = work.budget.affords(1 + len(wider), _SHARE_WEIGHTED, _FEWEST_WEIGHTED, len(points))
    used = thinned(len(points), judged.posterior.n_chains, count)
    work.budget.spend(len(used) * (1 + len(wider)) / 2)
    points, is_several = model.completed(points, work.rng), len({x.response for x in wider}) > 1
    labels = [f"{x.response}: {x.law}" if is_several else x.law for x in wider]
    made = [
        Assumption(x.code(graph), f"with {x.words}" + f" for {printable(x.response)}" * is_several)
        for x in wider
    ]
    draws = _draws(judged, _units("law", labels), model.log_likelihood(points[used]), made, model)
    return replace(draws, parameters=judged.values[used], used=used, points=points)
