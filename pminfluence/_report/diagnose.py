"""One call that says what a conclusion rests on."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from pminfluence._core import budget
from pminfluence._core.arrays import Seed
from pminfluence._core.budget import check_time, limited_to
from pminfluence._core.errors import InputError, check_share
from pminfluence._core.notes import (
    Code,
    Note,
    faults_in,
    needs_a_fit,
    optional,
    quietly,
    warn,
    warned,
)
from pminfluence._core.runner import Runner, generator, task_seeds
from pminfluence._data import frames
from pminfluence._data.posterior_trees import is_posterior, opened, typical_draw
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._graphs.compiling import CompileKwargs, checked
from pminfluence._models.fit import fit_source
from pminfluence._models.integrated import read_model
from pminfluence._models.likelihood import VarName
from pminfluence._models.parameters import free_variables
from pminfluence._models.sources import Source, held_by, is_model, read_source
from pminfluence._posterior.checks import beyond_use
from pminfluence._posterior.claims import read_claim
from pminfluence._posterior.quantities import Choice, quantities_of
from pminfluence._posterior.reading import Posterior, aligned_draws, read_posterior
from pminfluence._report import from_mode, from_posterior
from pminfluence._report.beside_the_mode import Mode
from pminfluence._report.checks import Findings
from pminfluence._report.from_mode import examine
from pminfluence._report.record import Origin
from pminfluence._report.report import Report
from pminfluence._report.sections import settled
from pminfluence._report.settings import Settings
from pminfluence._report.wording import composed
from pminfluence._results.verdict import Cutoff, as_rule
from pminfluence.cutoffs import Calibrated

_TOO_COSTLY = (
    "It would take over half of what sampling did. For it, call "
    "pmi.local_influence(pmi.fit_model(model))."
)
_INTEGRALS_SHARE = 0.05
"""Of what the mode may cost, for the posterior's curvature under the mode's integrals."""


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
    columns: str | Sequence[str] = (),
    at_mode: bool = True,
    time_limit: float | None = None,
    compile_kwargs: Mapping[str, Any] | None = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Report:
    """Check whether a conclusion survives each row, each group, the priors and the likelihood.

    Parameters
    ----------
    fit_or_model : Fit, pm.Model, bambi.Model, posterior or path
        A posterior from any sampler, or its netCDF file, needs a ``log_likelihood`` group. An
        object with ``.model`` and ``.idata``, as in PyMC-Marketing and CausalPy, gives both.
    idata : InferenceData or DataTree, optional
        The model's posterior. Every verdict is then the posterior's, and otherwise the mode's.
    cutoff : float, str or rule from ``pmi.cutoffs``, default "calibrated"
        What counts as surprising. With draws that is each response's leave-one-out tail. At the
        mode the default simulates further while a verdict is in doubt, and an ``n_sim`` that you
        give is obeyed. Where neither can be had, nothing is flagged, and the report says so.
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
        As for ``claim_influence``, such as ``"b > 0.5"``. The conclusion is then whether it holds.
    probability : float, default 0.95
        That the claim must reach.
    data : DataFrame, optional
        A row for each case, in the model's order. It gives the labels, the columns of ``by``, and
        the page's data.
    columns : list of str, optional
        Further columns of the data to show. By default no output holds a value of any column that
        the model doesn't use.
    at_mode : bool, default True
        With draws, whether to find the mode too, for ``report.fit`` and Cook's curvature. No
        verdict depends on it.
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
    is_default_rule = cutoff is None or (isinstance(cutoff, str) and cutoff == "calibrated")
    rule, runner = as_rule(cutoff, Calibrated()), Runner(executor, progressbar)
    (seed,) = task_seeds(generator(random_seed), 1)
    settings = Settings(rule, is_default_rule, by, quantities, seed, runner)
    with quietly() as caveats, limited_to(time_limit), runner.step("Diagnosing"):
        problem = _read(given, idata, var_name, integrate, data, checked(compile_kwargs), runner)
        if claim is not None and problem.posterior:
            stated = read_claim(problem.posterior, claim, quantities, float(probability))
            settings = replace(settings, claim=stated)
        asked, posterior = _named_columns(problem, columns), problem.posterior
        # Single trials have a line in any report of counts.
        if posterior and isinstance(by, str) and posterior.units(by, True) is posterior.trials:
            settings = replace(settings, by=None)
        if posterior and (cause := _why_of_no_use(posterior, settings)):
            findings, fit = None, None
            record = from_posterior.unmixed_record(posterior, _bys(posterior, settings), cause)
        else:
            findings, fit = _findings(problem, at_mode, settings)
    # The report doesn't show the direction, and says itself where reweighting fails.
    unsaid = [Code.TIED_DIRECTION]
    is_at_mode = findings and fit and not findings.kind.moves.is_posterior
    if not is_at_mode:
        unsaid += [Code.HIGH_PARETO_K, Code.EFFECTS_HELD]
    caveats += posterior.caveats if posterior else []
    warned(notes := [note for note in caveats if note.code not in unsaid])
    if findings:
        of_fit = fitted_of(fit).caveats if fit else []
        is_aside = not is_at_mode and fit is not given
        notes += [note.under("At the mode", Code.ASIDE) if is_aside else note for note in of_fit]
        record = composed(findings, notes, asked)
        notes += [note for part in (findings, *findings.groups.values()) for note in part.notes]
    origin = Origin(
        None if given is None else "fit" if isinstance(given, Fit) else "model",
        has_functions=quantities is not None and not isinstance(quantities, str | Sequence),
    )
    tracebacks = tuple(fault.traceback for fault in faults_in(notes))
    return Report(record.made_of(origin), fit, tracebacks, posterior, type(idata), quantities)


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
        warn(
            Note(
                "compile_kwargs= was not used: it is for a pm.Model or a bambi.Model. For a Fit, "
                "pass fit.model."
            )
        )
    return _Problem(given, source, posterior, var_name, integrate)


def _named_columns(problem: _Problem, names: str | Sequence[str]) -> tuple[Any, ...]:
    if not len(names := [names] if isinstance(names, str) else list(names)):
        return ()
    if problem.posterior:
        table = problem.posterior.units(None).table
    else:
        table = read_model(problem.source or problem.given, problem.var_name).table
    return tuple(frames.column(table, name).name for name in names)


def _why_of_no_use(posterior: Posterior, settings: Settings) -> Note | None:
    """Components that change places spoil no quantity that doesn't depend on their order."""
    if not (cause := beyond_use(posterior.caveats)) or not (settings.claim or settings.quantities):
        return cause
    asked = (
        settings.claim.quantities
        if settings.claim
        else quantities_of(posterior, settings.quantities)
    )
    return beyond_use(posterior.caveats, asked.values, posterior.n_chains)


def _bys(posterior: Posterior, settings: Settings) -> dict[str | None, Any]:
    return settings.bys(posterior.sampled.groupings if posterior.sampled else dict)


def _findings(problem: _Problem, at_mode: bool, settings: Settings) -> tuple[Findings, Fit | None]:
    """The posterior is the basis, wherever it can be."""
    if (posterior := problem.posterior) is None:
        fit = _fit(problem, settings.runner)
        bys = settings.bys(fitted_of(fit).groupings)
        return from_mode.findings_of(examine(fit, bys, None, settings, []), settings), fit
    bys, sampled, modes = _bys(posterior, settings), posterior.sampled, list[Mode]()

    def seek_mode(notes: list[Note]) -> Mode | None:
        if at_mode and sampled:
            no_mode = Note("The mode, and Cook's curvature there, are left out.", Code.ASIDE)
            with optional(notes, no_mode), needs_a_fit(), quietly():
                check_time()
                work = _INTEGRALS_SHARE * _work_of_sampling(posterior)
                modes.append(Mode(_fit(problem, settings.runner), posterior, bys, work))
        return next(iter(modes), None)

    # A joint law has no term for a case, and draws that are not the posterior's mislead.
    has_terms = not sampled or sampled.observed_model.objective.is_sum_over_cases
    if not (settings.claim or (has_terms and posterior.draws_match_model)) and (
        mode := seek_mode([])
    ):
        doubts = [] if posterior.draws_match_model else list(filter(None, [posterior.doubt]))
        return from_mode.findings_of(
            examine(mode.fit, bys, mode, settings, doubts), settings
        ), mode.fit
    sections = settled(posterior, bys, settings)
    findings = from_posterior.findings_of(sections, settings, seek_mode)
    return findings, modes[0].fit if modes else None


def _work_of_sampling(posterior: Posterior) -> float:
    """Half of the gradients that the draws record, in the units of a model's cost."""
    return posterior.budget().left / (4 * budget.SHARE) * posterior.with_model.model.cost


def _fit(problem: _Problem, runner: Runner) -> Fit:
    """From a draw of the posterior, which also tells which of several modes is meant."""
    if (source := problem.source) is None:
        return problem.given
    start, draws, work, cost = None, None, np.inf, 0.0
    if problem.posterior:
        names = [source.reporting.name(rv) for rv in free_variables(source.model)]
        start = typical_draw(problem.posterior.tree, names, source.model.named_vars_to_dims)
        draws = problem.posterior.with_model.sampler_points
        if problem.integrate == "auto" and problem.posterior.draws_match_model:
            work = _work_of_sampling(problem.posterior)
            cost = problem.posterior.with_model.model.cost
    with runner.step("Finding the mode"), budget.allowing(work, cost, _TOO_COSTLY):
        given = source, problem.given, problem.var_name, "map", start
        return fit_source(*given, problem.integrate, draws)
