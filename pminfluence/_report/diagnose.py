"""One call that says which cases drive a fit."""

import os
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

from pminfluence._compat import in_order
from pminfluence._errors import InputError, NotIntegrableError
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.refits import Runner, generator
from pminfluence._fitting.subject import Subject
from pminfluence._influence.verdict import Cutoff, as_rule
from pminfluence._models.fit import fit_source
from pminfluence._models.integrated import as_subject
from pminfluence._models.members import VarName, all_members
from pminfluence._models.parts import free_variables
from pminfluence._models.sources import Source, held_by, is_model, read_source
from pminfluence._notes import fit_notes, influence_notes, posterior_notes, report_notes
from pminfluence._notes.note import Code, Note, quietly, warn, warned
from pminfluence._notes.optional import faults_in, needs_a_fit, optional
from pminfluence._posterior.alignment import aligned_draws
from pminfluence._posterior.draws import Draws, read_by_each
from pminfluence._posterior.quantities import Choice
from pminfluence._posterior.trees import is_posterior, opened, typical_draw
from pminfluence._report.account import account_of
from pminfluence._report.examination import examine, main_scheme
from pminfluence._report.findings import Findings
from pminfluence._report.report import Report
from pminfluence._report.settings import Settings
from pminfluence._report.view import far_from_the_bulk
from pminfluence._report.without_mode import examine_posterior
from pminfluence._threads import keeps_settings
from pminfluence._types import Seed
from pminfluence.cutoffs import Calibrated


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
    by : column name or array, optional
        Judge clusters of cases.
    integrate : "auto", list of str or None, default "auto"
        As for ``fit_model``. The report then has a part for each grouping. ``None`` gives the
        joint mode. A ``Fit`` is judged as it was fitted.
    quantities : list of str, or dict, optional
        As for ``posterior_deletion``: judge the drivers by these.
    random_seed, executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    Report
    """
    given, idata = _model_and_posterior(fit_or_model, idata)
    if quantities is not None and idata is None:
        raise InputError("quantities= are of a posterior. Pass that as well, as idata.")
    idata = None if idata is None else aligned_draws(idata)
    may_fall_back = cutoff is None or (isinstance(cutoff, str) and cutoff == "calibrated")
    rule, runner = as_rule(cutoff, Calibrated()), Runner(executor, progressbar)
    settings = Settings(rule, may_fall_back, by, quantities, generator(random_seed), runner)
    with quietly() as caveats:
        found = _findings(given, idata, var_name, integrate, settings)
    # The report doesn't show the direction, and says itself where reweighting fails.
    unsaid: list[Code[...]] = [influence_notes.tied_direction]
    if found.view:
        unsaid += [posterior_notes.high_pareto_k, posterior_notes.p_value_too_large]
    if found.fit is None:
        unsaid.append(fit_notes.joint_mode)
    issued = [note for note in caveats if note.code not in unsaid]
    warned(issued)
    earlier = fitted_of(found.fit).caveats if found.fit else []
    notes = [*found.notes, *earlier, *issued]
    faults = faults_in([*notes, *(note for part in found.groups.values() for note in part.notes)])
    return Report(
        account_of(found, notes), found.fit or found.set_aside, tuple(f.traceback for f in faults)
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


def _findings(
    given: Any, idata: Any, var_name: VarName, integrate: Any, settings: Settings
) -> Findings:
    asked = var_name if given is None or isinstance(given, Fit) else None

    def read(subject: Subject | None, scheme: str = "case_weight") -> tuple[list[str], list[Draws]]:
        names, bys = settings.units(subject)
        return names, read_by_each(idata, subject, scheme, None, asked, bys, None)

    if given is None:
        return examine_posterior(*read(None), settings)
    source = given
    if not isinstance(given, Fit):
        source = read_source(given, idata)
        if var_name is None and source.table is None:
            var_name = all_members(source.model)
    fit, notes = given if isinstance(given, Fit) else None, list[Note]()
    if fit is None and idata is None:
        fit = _fit(source, given, idata, var_name, integrate)
    elif fit is None:
        with optional(notes, report_notes.no_mode), needs_a_fit():
            fit = _fit(source, given, idata, var_name, integrate)
    if fit is None:
        try:
            subject = as_subject(source, var_name, integrate)
        except NotIntegrableError:
            subject = as_subject(source, var_name)
        found = examine_posterior(*read(subject), settings)
        found.notes[:0] = notes
        return found
    fitted, scheme = fitted_of(fit), main_scheme(fit)
    if idata is None:
        return examine(fit, [None] * len(settings.units(fitted)[1]), settings)
    names, draws = read(fitted, scheme)
    can_lead = scheme == "case_weight" and draws[0].are_true
    if not (can_lead and (far := far_from_the_bulk(fitted, draws[0]))):
        return examine(fit, draws, settings)
    found = examine_posterior(names, draws, settings)
    found.set_aside = fit
    found.notes.insert(0, report_notes.far_mode(*far))
    return found


def _fit(source: Source, given: Any, idata: Any, var_name: VarName, integrate: Any) -> Fit:
    """From a draw of the posterior, which also tells which of several modes is meant."""
    start = None
    if idata is not None:
        names = [source.reporting.name(rv) for rv in free_variables(source.model)]
        start = typical_draw(
            in_order(idata, source.model.coords),
            names,
            source.model.named_vars_to_dims,
        )

    def fit(integrate: Any) -> Fit:
        try:
            return fit_source(source, given, var_name, "map", start, integrate)
        except InputError as error:
            # The posterior may be another model's, which is said when it is read.
            if start is None or isinstance(error, NotIntegrableError):
                raise
            return fit_source(source, given, var_name, "map", None, integrate)

    try:
        return fit(integrate)
    except NotIntegrableError as error:
        if integrate != "auto":
            raise
        warn(report_notes.not_integrated(error))
        return fit(None)
