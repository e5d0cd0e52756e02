"""One call that says which cases drive a fit."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from pminfluence._core.checks import check_share
from pminfluence._core.deadline import limited_to
from pminfluence._core.errors import InputError, NotIntegrableError
from pminfluence._core.notes import fit_notes, influence_notes, posterior_notes, report_notes
from pminfluence._core.notes.note import Code, Note, quietly, warn, warned
from pminfluence._core.notes.optional import faults_in, needs_a_fit, optional
from pminfluence._core.notes.report_notes import Part
from pminfluence._core.runner import Runner, generator
from pminfluence._core.threads import keeps_settings
from pminfluence._core.types import Seed
from pminfluence._data.posterior_trees import is_posterior, opened, typical_draw
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._graphs.backends import CompileKwargs, checked
from pminfluence._models.fit import fit_source
from pminfluence._models.members import VarName
from pminfluence._models.parts import free_variables
from pminfluence._models.sources import Source, held_by, is_model, read_source
from pminfluence._posterior.alignment import aligned_draws
from pminfluence._posterior.claim_quantities import read_claim
from pminfluence._posterior.quantities import Choice
from pminfluence._posterior.reading import Posterior, read_posterior
from pminfluence._report.beside_the_mode import PosteriorAtMode
from pminfluence._report.composing import contents_of
from pminfluence._report.contents import Origin
from pminfluence._report.examination import examine, main_scheme
from pminfluence._report.findings import Findings
from pminfluence._report.posterior_section import PosteriorSections, posterior_sections
from pminfluence._report.report import Report
from pminfluence._report.settings import Settings
from pminfluence._report.without_mode import examine_posterior
from pminfluence._results.verdict import Cutoff, as_rule
from pminfluence.cutoffs import Calibrated

_LEAST_HESSIANS = 200
"""What the mode's half costs at the least, with its simulations, refits and integrals."""
_SEVERAL_BUDGETS, _MINUTE = 3, 6e10
"""If that is more than both, a report with a posterior does without it."""


@keeps_settings
def diagnose(
    fit_or_model: Any,
    idata: Any = None,
    *,
    cutoff: Cutoff = "calibrated",
    var_name: VarName = None,
    by: Any = None,
    integrate: str | Sequence[str] | None = "auto",
    quantities: Choice = None,
    claim: str | Callable[[xr.Dataset], Any] | None = None,
    probability: float = 0.95,
    data: Any = None,
    at_mode: bool = True,
    time_limit: float | None = None,
    compile_kwargs: Mapping[str, Any] | None = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Report:
    """Say which cases drive a fit, and how.

    Parameters
    ----------
    fit_or_model : Fit, pm.Model, bambi.Model, posterior or path
        A model without a proper mode is judged by its posterior alone. So is a posterior from any
        sampler, or its netCDF file, if it has a ``log_likelihood`` group. An object with ``.model``
        and ``.idata``, as in PyMC-Marketing and CausalPy, gives both.
    idata : InferenceData or DataTree, optional
        The model's posterior. The drivers are then those of its means.
    cutoff : float, str or rule from ``pmi.cutoffs``, default "calibrated"
        What counts as surprising. The default simulates further while a verdict is in doubt; an
        ``n_sim`` that you give is obeyed. Where the model gives no way to simulate, the default
        falls back to the rule of thumb and says so.
    var_name : str or list of str, optional
        Whose cases to judge. The default is every observed variable's, and those of a ``Potential``
        that holds data. With several they are labelled ``(variable, label)``.
    by : column name, dimension or array, optional
        Judge clusters of cases.
    integrate : "auto", list of str or None, default "auto"
        As for ``fit_model``. The report then has a part for each grouping. ``None`` gives the
        joint mode. A ``Fit`` is judged as it was fitted.
    quantities : list of str, or dict, optional
        As for ``posterior_deletion``: judge the drivers by these. The default is the parameters
        that belong to no case or group, and every scalar ``Deterministic``.
    claim : str or function, optional
        As for ``claim_influence``, such as ``"b > 0.5"``. The headline is then about it.
    probability : float, default 0.95
        That the claim must reach.
    data : DataFrame, optional
        A row for each case, in the model's order. It gives the labels, the columns of ``by``, and
        the page's data.
    at_mode : bool, default True
        ``False`` gives the posterior's half alone, which is far quicker for a hierarchical model.
        No mode is sought, and ``flagged`` goes by each response's leave-one-out tail.
    time_limit : float, optional
        Seconds. The report then gives what is finished, with a note of what is not. Its first
        measure of the cases is always finished.
    compile_kwargs : dict, optional
        As in ``pm.sample``, such as ``{"mode": "NUMBA"}``: PyTensor then compiles a model's
        gradients and Hessians so. By default they run as NumPy calls, which is quicker for a
        single report.
    random_seed, executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    Report

    References
    ----------
    Cook (1986). Assessment of local influence. JRSS B 48.

    Vehtari, Simpson, Gelman, Yao and Gabry (2024). Pareto smoothed importance sampling. JMLR 25.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> pmi.diagnose(fit, random_seed=1, progressbar=False).drivers
    [16]
    """
    given, idata = _model_and_posterior(fit_or_model, idata)
    if quantities is not None and idata is None:
        raise InputError("quantities= are of a posterior. Pass that as well, as idata.")
    if claim is not None and idata is None:
        raise InputError("claim= is about a posterior. Pass that as well, as idata.")
    check_share("probability", probability)
    if not at_mode and idata is None:
        raise InputError("at_mode=False leaves only the posterior. Pass that as well, as idata.")
    if time_limit is not None and not (isinstance(time_limit, Real) and time_limit > 0):
        raise InputError(f"time_limit must be a number of seconds above 0, not {time_limit!r}.")
    may_fall_back = cutoff is None or (isinstance(cutoff, str) and cutoff == "calibrated")
    rule, runner = as_rule(cutoff, Calibrated()), Runner(executor, progressbar)
    settings = Settings(rule, may_fall_back, by, quantities, generator(random_seed), runner)
    with quietly() as caveats, limited_to(time_limit), runner.step("Diagnosing"):
        problem = _read(given, idata, var_name, integrate, data, checked(compile_kwargs), runner)
        if claim is not None and problem.posterior:
            stated = read_claim(problem.posterior, claim, quantities, float(probability))
            settings = replace(settings, claim=stated)
        found = _findings(problem, at_mode, settings)
    # The report doesn't show the direction, and says itself where reweighting fails.
    unsaid: list[Code[...]] = [influence_notes.tied_direction]
    if found.section:
        unsaid += [posterior_notes.high_pareto_k, posterior_notes.p_value_too_large]
        unsaid.append(posterior_notes.effects_held)
    if found.fit is None:
        unsaid.append(fit_notes.joint_mode)
    caveats += problem.posterior.caveats if problem.posterior else []
    issued = [note for note in caveats if note.code not in unsaid]
    warned(issued)
    earlier = fitted_of(found.fit).caveats if found.fit else []
    notes = [*found.notes, *earlier, *issued]
    faults = faults_in([*notes, *(note for part in found.groups.values() for note in part.notes)])
    tracebacks = tuple(fault.traceback for fault in faults)
    fit, posterior = found.fit or found.set_aside, problem.posterior
    origin = Origin(
        None if given is None else "fit" if isinstance(given, Fit) else "model",
        has_functions=quantities is not None and not isinstance(quantities, str | Sequence),
    )
    return Report(
        contents_of(found, notes).made_of(origin),
        fit,
        tracebacks,
        posterior,
        type(idata),
        quantities,
    )


def _model_and_posterior(given: Any, idata: Any) -> tuple[Any, Any]:
    if isinstance(given, Fit) or is_model(given):
        return given, idata
    if not is_posterior(given) and (held := held_by(given)):
        return held[0], held[1] if idata is None else idata
    if idata is None and isinstance(given, str | os.PathLike):
        return None, opened(given, "idata.to_netcdf(path)")
    if idata is None and is_posterior(given):
        return None, given
    if is_posterior(given) and (isinstance(idata, Fit) or is_model(idata)):
        return idata, given
    raise InputError(
        "diagnose takes a Fit, a pm.Model, a bambi.Model, a posterior, or an object with .model "
        f"and .idata, not {type(given).__name__}. Make a Fit with pmi.fit(formula, data)."
    )


@dataclass(frozen=True, eq=False)
class _Problem:
    given: Any
    """The user's Fit or model, or None."""
    source: Source | None
    posterior: Posterior | None
    var_name: VarName
    integrate: Any


def _read(
    given: Any,
    idata: Any,
    var_name: VarName,
    integrate: Any,
    data: Any,
    compile_kwargs: CompileKwargs,
    runner: Runner,
) -> _Problem:
    source, posterior = None, None
    with runner.step("Reading the model"):
        tree = None if idata is None else aligned_draws(idata)
        if is_model(given):
            source = read_source(given, tree, data, compile_kwargs)
            var_name = source.all_observed(var_name)
            posterior = None if tree is None else read_posterior(tree, source, var_name, integrate)
        elif tree is not None:
            posterior = read_posterior(tree, given, var_name, None, data)
        elif data is not None:
            raise InputError("data= goes with a model or a posterior. A Fit has its own.")
    if source is None and compile_kwargs is not None:
        warn(report_notes.not_compiled())
    return _Problem(given, source, posterior, var_name, integrate)


def _findings(problem: _Problem, at_mode: bool, settings: Settings) -> Findings:
    """The posterior's sections come first, and the mode's are then set beside them."""
    if (posterior := problem.posterior) is None:
        fit = _fit(problem, settings.runner)
        return examine(fit, settings.bys(fitted_of(fit).groupings), {}, None, settings)
    bys = settings.bys(posterior.sampled.groupings if posterior.sampled else dict)
    sections, notes, set_aside = PosteriorSections(), list[Note](), None
    sampled = posterior.sampled
    # A joint law has no term for a case, and draws that are not the posterior's mislead.
    can_lead = (
        sampled
        and posterior.draws_match_model
        and sampled.observed_model.objective.is_sum_over_cases
    )
    if at_mode and sampled and (can_lead or not settings.claim):
        if can_lead:
            is_asked = settings.quantities is not None or settings.claim
            lacking = partial(report_notes.lacks, Part.POSTERIOR_MOVES, "case")
            with nullcontext() if is_asked else optional(notes, lacking):
                sections = posterior_sections(posterior, bys, settings)
        with optional(notes, report_notes.no_mode), needs_a_fit():
            fit = set_aside = _fit(problem, settings.runner)
            settings = replace(settings, work=_work_of_sampling(posterior))
            beside = PosteriorAtMode(posterior, fitted_of(fit), main_scheme(fit), settings.work / 8)
            if not (sections and (far := beside.far_mode())):
                with settings.runner.step("Examining the mode"):
                    found = examine(fit, bys, sections, beside, settings)
                found.notes += notes
                return found
            notes.append(report_notes.far_mode(*far))
    found = examine_posterior(sections or posterior_sections(posterior, bys, settings), settings)
    found.set_aside = set_aside
    found.notes[:0] = notes
    return found


def _work_of_sampling(posterior: Posterior) -> float:
    return posterior.budget().left * posterior.with_model.model.cost


def _fit(problem: _Problem, runner: Runner) -> Fit:
    """From a draw of the posterior, which also tells which of several modes is meant."""
    if (source := problem.source) is None:
        return problem.given
    start, draws, most_cost = None, None, np.inf
    if problem.posterior:
        names = [source.reporting.name(rv) for rv in free_variables(source.model)]
        start = typical_draw(problem.posterior.tree, names, source.model.named_vars_to_dims)
        draws = problem.posterior.with_model.sampler_points
        if problem.integrate == "auto":
            most_work = max(_SEVERAL_BUDGETS * _work_of_sampling(problem.posterior), _MINUTE)
            most_cost = most_work / _LEAST_HESSIANS
    fit = partial(fit_source, source, problem.given, problem.var_name, "map", start)
    with runner.step("Finding the mode"):
        try:
            return fit(problem.integrate, draws, most_cost)
        except NotIntegrableError as error:
            if problem.integrate != "auto":
                raise
            warn(report_notes.not_integrated(error))
            return fit(None, None, most_cost)
