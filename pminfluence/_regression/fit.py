"""`fit`."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from pminfluence._core.checks import check_choice
from pminfluence._core.errors import InputError
from pminfluence._core.notes.note import Note, quietly, warned
from pminfluence._core.threads import keeps_settings
from pminfluence._data import frames
from pminfluence._data.restrictions import read_restrictions
from pminfluence._data.sample import read_sample
from pminfluence._data.table_rules import CURRENT, TableRules
from pminfluence._fitting.fit import Fit
from pminfluence._fitting.storage import Recipe
from pminfluence._regression.fitted import METHOD_NAMES, FittedRegression
from pminfluence._regression.mixed.fitted import FittedMixed
from pminfluence._regression.priors import check_priors
from pminfluence._regression.solving import (
    Problem,
    parameter_names,
)
from pminfluence.families._family import Family, declaration_of
from pminfluence.families._parse import as_family


@keeps_settings
def fit(
    formula: str,
    data: Any,
    family: Family | str = "normal",
    *,
    left: Any = None,
    right: Any = None,
    censoring: Any = None,
    censored: Any = None,
    upper: Any = None,
    restrictions: Any = None,
    scale_by: Any = None,
    weights: Any = None,
    precision: Any = None,
    priors: Mapping[str, Any] | None = None,
    method: str = "ml",
) -> Fit:
    """Fit a linear regression, censored or not, with or without group effects.

    Parameters
    ----------
    formula : str
        A formulaic formula, such as ``"wage ~ age + np.log(income)"``. It may use your
        functions and constants, ``offset(...)`` for a term with coefficient 1, and lme4's group
        terms, such as ``(1 | g)`` and ``(x | g)``. It is evaluated as code, so never take it from
        someone you don't trust.
    data : DataFrame
        pandas, polars, or a dict of columns. Its row labels name the cases.
    family : Family or str, default "normal"
        The error law. A shape that is given is held fixed, and one left out is estimated.
    left, right : number, column name, expression or array, optional
        Censoring limits, on the scale of the formula's response, such as ``"log(dl)"``. A
        response at or beyond its limit is censored there. An infinite limit is no limit.
    censoring : column name or array, optional
        In place of limits: ``none``, ``left``, ``right`` or ``interval`` (or 0, -1, 1, 2); or a
        laboratory's remarks ``<``, ``>``, ``=`` and blank. With ``censored``, just the side.
    censored : column name, expression or array, optional
        Which rows are censored: true or 1 for those, or a condition such as ``"status == 1"``.
    upper : column name, expression or array, optional
        The upper ends of intervals. The response holds the lower ends.
    restrictions : str, list of str or (R, r), optional
        Exact linear restrictions on the coefficients, such as ``"income = 0, a + b = 1"``.
    scale_by : column name or array, optional
        Gives each level its own scale, ``sigma[level]``.
    weights : column name or array, optional
        Non-negative multipliers of each case's log-likelihood, such as counts of equal rows.
    precision : column name, expression or array, optional
        Each error's variance is divided by it, as by the ``weights`` of R's ``lm``.
    priors : dict, optional
        Such as ``{"age": pm.Normal.dist(0, 1)}``. The rest get weak priors scaled to the data.
        ``sample()`` and ``method="map"`` use them.
    method : {"ml", "em", "map"}
        Maximum likelihood by Newton's method or by EM; or the posterior mode on the natural scale.
        With group effects too it is maximum likelihood, not REML.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the data or an argument can't be used.
    FitError
        If the search doesn't converge.

    Examples
    --------
    >>> data = pmi.load_dataset("salinity")
    >>> fit = pmi.fit("salinity ~ lag + discharge", data, "student_t(nu=4)")
    >>> fit.params.round(2).to_dict()
    {'Intercept': 13.09, 'lag': 0.75, 'discharge': -0.43, 'sigma': 0.9}
    """
    frame = inspect.currentframe()
    wrapper = frame and frame.f_back
    caller = wrapper and wrapper.f_back
    scope = {**caller.f_globals, **caller.f_locals} if caller else {}
    columns = {"left": left, "right": right, "censoring": censoring, "upper": upper}
    columns |= {"censored": censored, "scale_by": scale_by}
    columns |= {"weights": weights, "precision": precision}
    return Fit(from_arguments(formula, data, family, columns, restrictions, priors, method, scope))


def from_arguments(
    formula: str,
    data: Any,
    family: Any,
    columns: Mapping[str, Any],
    restrictions: Any,
    priors: Any,
    method: str,
    scope: Mapping[str, Any],
    rules: int = CURRENT,
) -> FittedRegression:
    """Stored fits call this by keyword."""
    family = as_family(family)
    check_choice("method", method, METHOD_NAMES)
    table = frames.as_frame(data)
    # Copies, so that the fit doesn't change when the user's arrays later do.
    columns = {
        name: given.copy() if hasattr(given, "copy") else given for name, given in columns.items()
    }
    shapes = [shape.name for shape in declaration_of(family).form.estimated]

    def fitted(table_rules: TableRules) -> FittedRegression:
        sample = read_sample(formula, table, columns, scope, shapes, table_rules)
        names = parameter_names(sample, family)
        given = check_priors({} if priors is None else priors, names)
        design = sample.design
        restricted = read_restrictions(
            restrictions,
            design.names,
            [*given, "Intercept"],
            terms=design.terms,
            table_rules=table_rules,
        )
        sample = replace(sample, notes=(*table_rules.notes, *table_rules.objections))
        kind = FittedMixed if sample.group_terms else FittedRegression
        return kind.of(Problem(sample, family, restricted, method, given))

    result = _with_dates_as_needed(fitted, rules)
    problem = result.problem
    if isinstance(restrictions, tuple | list) and not all(isinstance(r, str) for r in restrictions):
        restrictions = (problem.restrictions.matrix, problem.restrictions.targets)
    arguments = {"formula": formula, "data": table, "family": str(family), "columns": columns}
    arguments |= {"restrictions": restrictions, "priors": problem.given_priors, "method": method}
    arguments |= {"scope": problem.sample.design.formula.context, "rules": rules}
    result.recipe = Recipe("fit", arguments)
    return result


def _with_dates_as_needed(
    fitted: Callable[[TableRules], FittedRegression], rules: int
) -> FittedRegression:
    """Dates written as text are levels; or a trend, if a level for each can't be fitted."""
    table_rules, caveats = TableRules(rules), list[Note]()
    try:
        try:
            with quietly() as caveats:
                return fitted(table_rules)
        except InputError:
            if not table_rules.has_text_dates:
                raise
        table_rules = TableRules(rules, dates_as_days=True)
        with quietly() as caveats:
            return fitted(table_rules)
    finally:
        # How the table was read may well be why the fit failed.
        warned([*table_rules.notes, *table_rules.objections, *caveats])
