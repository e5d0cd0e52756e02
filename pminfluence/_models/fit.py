"""`fit_model`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pminfluence._core.arrays import Array
from pminfluence._core.budget import check_allowance
from pminfluence._core.errors import NotDifferentiableError, check_choice
from pminfluence._core.notes import Note, warn
from pminfluence._core.wording import Items, counted, named, quoted
from pminfluence._fitting.fit import Fit
from pminfluence._fitting.storage import Recipe
from pminfluence._models.cases import ModelCases
from pminfluence._models.fitted import METHOD_NAMES, FittedField, FittedModel, PymcModel
from pminfluence._models.integrated import FittedIntegrated, integrated_cases
from pminfluence._models.latent_graph import LatentGraph
from pminfluence._models.likelihood import VarName
from pminfluence._models.objective import finite_start, starting_point
from pminfluence._models.parameters import Reporting, chosen_effects, free_variables
from pminfluence._models.sources import Source, read_source

_HESSIANS = 40
"""About what the mode costs, with its curvatures and the posterior's beside them."""


def fit_model(
    model: Any,
    *,
    var_name: VarName = None,
    method: str = "map",
    start: Mapping[str, Any] | None = None,
    integrate: str | Sequence[str] | None = "auto",
    data: Any = None,
) -> Fit:
    """Find the mode of any PyMC or Bambi model with continuous parameters.

    Parameters
    ----------
    model : pm.Model or bambi.Model
        It is never changed. Case labels come from its coords, or from Bambi's data frame.
    var_name : str or list of str, optional
        Whose cases are studied. The default is every observed variable's, and those of a
        ``pm.Potential`` that holds data. With several they are labelled ``(variable, label)``.
    method : {"map", "ml"}
        The posterior mode on the natural scale, with no Jacobian; or the maximum without priors.
    start : dict, optional
        Starting values on the natural scale, by variable.
    integrate : "auto", list of str or None, default "auto"
        The latent effects to integrate out: those that are found, such as group effects and imputed
        values, or the free variables named. With ``None`` they are parameters of a joint mode,
        which hides what a group does to the fit. ``method="ml"`` keeps the effects' own law.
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

    Notes
    -----
    Let L be the log-likelihood with the effects integrated out. The term of a unit u, a row or any
    set of rows, is ℓᵤ = L(all the data) − L(the data without u). Case weights perturb L to L +
    ω·ℓᵤ, so ω = −1 is deletion. The terms needn't add up to L, and a cluster's is not the sum of
    its rows'. The other schemes move y, x or the scale inside L, and the fitted mean includes the
    conditional effect. Calibration draws new effects.

    Effects that share no term are independent blocks. Where the joint density is quadratic in them,
    or the block is large, L is Laplace's, and ℓᵤ = Σ log pᵢ + ½ log det(1 − A) − ½ gᵀ(1 − A)⁻¹g at
    the mode, with g and A the unit's whitened score and information in the effects. Both are exact
    in the first case. In the second the term is a further approximation, but exact deletion doesn't
    use it. A small block gets a trapezoid rule about its mode, even near it and geometric far out.
    The spacing and the reach grow finer and longer until no term moves by 1e-7, or 1e-5 for two
    effects and 1e-4 for three.

    A formula's effects reach each row through its location alone. There the information is the mean
    conditional one less the variance of the conditional score (Louis 1982), which three nodes an
    axis give exactly under normal errors. Crossed effects are factored by a Schur complement. The
    coordinates of a covariance are the entries of its triangular factor, of either sign, so a
    variance of 0 is an ordinary maximum. A row's residual comes from the distribution of its
    location given the other rows.

    Where the rows are jointly distributed, as in a series, a unit's term is again L(all the data) −
    L(the data without u). Let g and −P be the gradient and Hessian of a normal log-density in the
    responses. Then ℓᵤ = ½ log det(Pᵤᵤ/2π) − ½ gᵤᵀPᵤᵤ⁻¹gᵤ, and Student's distribution has a like
    form. The distribution is accepted if g and P predict the density at two far moves of the data,
    to 1e-9. If P has the bandwidth b, 2b + 1 Hessian-vector products give all of it, and a further
    one checks it.

    Case j is the neighbour of case i if three things hold, with the parameters kept at their
    estimates. Without i, j's curvature is under the cutoff. It is also under a third of what it
    was. And i's curvature without j is at least four times j's without i.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     y = pm.Poisson("y", pm.Gamma("rate", 1, 0.5), observed=[2, 3, 1, 12])
    >>> pmi.fit_model(model).params.round(2).to_dict()
    {'rate': 4.0}
    """
    source = read_source(model, None, data)
    return fit_source(source, model, source.all_observed(var_name), method, start, integrate)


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
    source: Source,
    var_name: VarName,
    method: str,
    start: Any,
    integrate: Any,
    draws: Array | None,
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
    caveats = PymcModel(cases).term_caveats()
    if integrate is None and (effects := PymcModel(cases).effects_left_in()):
        caveats.append(
            Note(
                f"This is the joint mode, with the latent effects {quoted(effects)} as parameters. "
                "That distorts their scale, and hides what a group does to the fit. Use "
                "integrate='auto'."
            )
        )
    if cases.dropped:
        caveats.append(_missing_left_out(cases.dropped, kept is not None))
    if method == "ml" and (
        terms := [p.name for p in model.potentials if p not in cases.graph.members]
    ):
        caveats.append(
            Note(
                f"method='ml' counts the Potential {quoted(terms)} as likelihood. If it is a "
                "prior, take it out of the model."
            )
        )
    for caveat in caveats:
        warn(caveat)
    point = starting_point(cases.graph, start)
    if start is None:
        point = finite_start(cases.objective, point)
    result: FittedModel
    if isinstance(cases.graph, LatentGraph):
        objective, pattern = integrated_cases(cases)
        check_allowance(_HESSIANS * objective.coarser()[0].cost)
        point = point[~cases.graph.is_effect]
        result = FittedIntegrated(cases, objective, pattern, point, method, caveats, draws)
    else:
        # A scan's Hessian takes longer to compile than the sampler took in all.
        check_allowance(np.inf if cases.graph.has_loop else _HESSIANS * cases.objective.cost)
        kind = FittedField if cases.graph.probe else FittedModel
        result = kind(cases, cases.objective, point, method, caveats, start is not None)
    arguments = {"model": model, "var_name": var_name, "method": method, "start": start}
    arguments |= {"centres": source.reporting.centres, "offsets": source.reporting.offsets}
    arguments |= {"table": source.table, "kept": kept, "integrate": integrate}
    result.recipe = Recipe("fit_model", arguments)
    return result


def _missing_left_out(cases: Items, whole_rows: bool) -> Note:
    rows = f"{counted(len(cases), 'row')} with missing values"
    what = rows if whole_rows else counted(len(cases), "missing response")
    return Note(f"Left out {what}: {named('case', cases)}.")
