"""`fit_model`."""

from collections.abc import Mapping, Sequence
from typing import Any

from pminfluence._checks import check_choice
from pminfluence._errors import NotDifferentiableError
from pminfluence._fitting.fit import Fit
from pminfluence._fitting.storage import Recipe
from pminfluence._models.cases import ModelCases, ModelSubject
from pminfluence._models.effects import chosen_effects
from pminfluence._models.fields.fitted import FittedField
from pminfluence._models.fitted import METHOD_NAMES, FittedModel
from pminfluence._models.integrated import FittedIntegrated, integrated_cases
from pminfluence._models.latent_graph import LatentGraph
from pminfluence._models.members import VarName
from pminfluence._models.parts import Reporting, free_variables
from pminfluence._models.search import finite_start, starting_point
from pminfluence._models.sources import Source, read_source
from pminfluence._notes import fit_notes
from pminfluence._notes.note import warn
from pminfluence._threads import keeps_settings
from pminfluence._types import Array
from pminfluence._wording import named


@keeps_settings
def fit_model(
    model: Any,
    *,
    var_name: VarName = None,
    method: str = "map",
    start: Mapping[str, Any] | None = None,
    integrate: str | Sequence[str] | None = None,
    data: Any = None,
) -> Fit:
    """Find the mode of any PyMC or Bambi model with continuous parameters.

    Parameters
    ----------
    model : pm.Model or bambi.Model
        It is never changed. Case labels come from its coords, or from Bambi's data frame.
    var_name : str or list of str, optional
        Whose cases are studied. The default is every observed variable's, and with several they
        are labelled ``(variable, label)``. It may also name a ``pm.Potential`` with a term for each
        case.
    method : {"map", "ml"}
        The posterior mode on the natural scale, with no Jacobian; or the maximum without priors.
    start : dict, optional
        Starting values on the natural scale, by variable.
    integrate : "auto" or list of str, optional
        Integrate latent effects out: those that are found, such as group effects and imputed
        values, or the free variables named. Without it they are parameters of a joint mode, which
        hides what a group does to the fit. ``method="ml"`` keeps the effects' own law.
    data : DataFrame, optional
        A row for each case, in the model's order. It gives the labels, and the columns of ``by``.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the model has discrete latent variables, or its likelihood can't be taken apart by case.
    FitError
        If there is no proper mode, as when a group scale goes to 0.
    """
    source = read_source(model, None, data)
    return fit_source(source, model, var_name, method, start, integrate)


def fit_source(
    source: Source,
    given: Any,
    var_name: VarName,
    method: str,
    start: Any,
    integrate: Any,
    draws: Array | None = None,
) -> Fit:
    """`draws` of the posterior, on the sampler's scale, speed the search."""
    result = _fitted(source, var_name, method, start, integrate, draws)
    if source.table is None:
        result.given_model = given
    return Fit(result)


def from_arguments(
    model: Any,
    var_name: VarName,
    method: str,
    start: Any,
    table: Any,
    centres: Any,
    offsets: Any,
    kept: Any = None,
    integrate: Any = None,
) -> FittedModel:
    """Stored fits call this by keyword."""
    source = Source(model, Reporting(centres, offsets), table, kept)
    return _fitted(source, var_name, method, start, integrate, None)


def _fitted(
    source: Source, var_name: VarName, method: str, start: Any, integrate: Any, draws: Array | None
) -> FittedModel:
    model, kept = source.model, source.kept
    check_choice("method", method, METHOD_NAMES)
    if discrete := [rv.name for rv in free_variables(model) if not rv.dtype.startswith("float")]:
        raise NotDifferentiableError(
            f"The model has the discrete latent {named('variable', discrete)}, so it has no mode "
            "with a curvature.",
            "Sum it out of the model, or use posterior_influence.",
        )
    latent = chosen_effects(model, integrate, source.reporting)
    cases = ModelCases(source, var_name, "natural" if method == "map" else "none", latent)
    caveats = ModelSubject(cases).term_caveats()
    if integrate is None and (effects := ModelSubject(cases).effects_left_in()):
        caveats.append(fit_notes.joint_mode(effects))
    if cases.dropped:
        caveats.append(fit_notes.missing_left_out(cases.dropped, kept is not None))
    if method == "ml" and (
        terms := [p.name for p in model.potentials if p not in cases.graph.members]
    ):
        caveats.append(fit_notes.potential_as_likelihood(terms))
    for caveat in caveats:
        warn(caveat)
    point = starting_point(cases.graph, start)
    if start is None:
        point = finite_start(cases.objective, point)
    result: FittedModel
    if isinstance(cases.graph, LatentGraph):
        point = point[~cases.graph.is_effect]
        result = FittedIntegrated(cases, *integrated_cases(cases), point, method, caveats, draws)
    else:
        kind = FittedField if cases.graph.probe else FittedModel
        result = kind(cases, cases.objective, point, method, caveats, start is not None)
    arguments = {"model": model, "var_name": var_name, "method": method, "start": start}
    arguments |= {"centres": source.reporting.centres, "offsets": source.reporting.offsets}
    arguments |= {"table": source.table, "kept": kept, "integrate": integrate}
    result.recipe = Recipe("fit_model", arguments)
    return result
