"""The public functions of a regression: its fit, its shapes' profile and the Goldfeld–Quandt
test."""

import inspect
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from pminfluence._core.arrays import Array
from pminfluence._core.errors import FitError, InputError, check_choice, check_count, unknown
from pminfluence._core.notes import Note, quietly, warn, warned
from pminfluence._core.runner import Runner
from pminfluence._core.wording import counted, listing, named
from pminfluence._data import frames
from pminfluence._data.frames import CURRENT, TableRules
from pminfluence._data.restrictions import read_restrictions
from pminfluence._data.sample import read_sample
from pminfluence._fitting.fit import Fit
from pminfluence._fitting.fitted import criterion_of
from pminfluence._fitting.storage import Recipe
from pminfluence._regression.fitted import METHOD_NAMES, FittedRegression, as_regression
from pminfluence._regression.mixed.fitted import FittedMixed
from pminfluence._regression.priors import check_priors
from pminfluence._regression.solving import (
    Problem,
    parameter_names,
)
from pminfluence.families._catalogue import as_family
from pminfluence.families._family import Family, declaration_of, shapes_of, with_shapes

# `fit`.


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

    Notes
    -----
    The search is Newton's method with exact Hessians, in an orthogonal basis of the design, from
    several starts. It has converged when the Newton decrement is tiny, the step is small and I is
    positive definite. Anything else is a ``FitError``. Skewed families start on both sides of α =
    0, which is a saddle.

    For EM, the skew-t error is Δ·T + √(Γ/U)·ε, with U ~ Gamma(ν/2, ν/2) and T half-normal with
    variance 1/U. Then Qᵢ = −½ log Γ − E[U(Y − μ − ΔT)²]/2Γ, and the other scale mixtures are
    special cases with their own U. ``em_weights`` is E[U]. EM creeps near the top, so Newton steps
    finish it.

    Examples
    --------
    >>> data = pmi.load_dataset("salinity")
    >>> fit = pmi.fit("salinity ~ lag + discharge", data, "student_t(nu=4)")
    >>> fit.params.round(2).to_dict()
    {'Intercept': 13.09, 'lag': 0.75, 'discharge': -0.43, 'sigma': 0.9}
    """
    frame = inspect.currentframe()
    caller = frame and frame.f_back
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
    runs_any_code: bool = True,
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

    result = _with_dates_as_needed(fitted, rules, runs_any_code)
    problem = result.problem
    if isinstance(restrictions, tuple | list) and not all(isinstance(r, str) for r in restrictions):
        restrictions = (problem.restrictions.matrix, problem.restrictions.targets)
    arguments = {"formula": formula, "data": table, "family": str(family), "columns": columns}
    arguments |= {"restrictions": restrictions, "priors": problem.given_priors, "method": method}
    arguments |= {"scope": problem.sample.design.formula.context, "rules": rules}
    result.recipe = Recipe("fit", arguments)
    return result


def _with_dates_as_needed(
    fitted: Callable[[TableRules], FittedRegression], rules: int, runs_any_code: bool
) -> FittedRegression:
    """Dates written as text are levels; or a trend, if a level for each can't be fitted."""
    table_rules, caveats = TableRules(rules, runs_any_code=runs_any_code), list[Note]()
    try:
        try:
            with quietly() as caveats:
                return fitted(table_rules)
        except InputError:
            if not table_rules.has_text_dates:
                raise
        table_rules = TableRules(rules, dates_as_days=True, runs_any_code=runs_any_code)
        with quietly() as caveats:
            return fitted(table_rules)
    finally:
        # How the table was read may well be why the fit failed.
        warned([*table_rules.notes, *table_rules.objections, *caveats])


# The likelihood over a grid of fixed shapes.


def profile_shape(
    fit: Fit, *, executor: Executor | None = None, progressbar: bool = True, **grid: Any
) -> pd.DataFrame:
    """Refit with the family's shapes fixed at each point of a grid.

    Parameters
    ----------
    fit : Fit
    **grid
        Values for one shape or several, such as ``nu=[2, 3, 4], q=[3, 5]``. Every combination is
        fitted, and other shapes stay as they are in ``fit``.
    executor, progressbar
        As for ``case_deletion``.

    Returns
    -------
    pandas.DataFrame
        ``loglik``, ``aic`` and ``bic``, indexed by the shapes, best first. Fixed shapes are not
        counted as parameters.

    Examples
    --------
    >>> data = pmi.load_dataset("salinity")
    >>> fit = pmi.fit("salinity ~ lag + discharge", data, "student_t(nu=4)")
    >>> pmi.profile_shape(fit, nu=[3, 30], progressbar=False)["loglik"].round(1).tolist()
    [-44.8, -45.6]
    """
    fitted = as_regression(fit, "profile_shape", "build it once for each value")
    shapes = shapes_of(fitted.family)
    if not shapes:
        raise InputError(f"{fitted.family} has no shapes. Fit a family such as student_t.")
    for name in grid.keys() - shapes.keys():
        raise unknown("shape", name, shapes)
    axes = {name: list(dict.fromkeys(np.ravel(values).tolist())) for name, values in grid.items()}
    points = list(product(*axes.values()))
    if not grid or not points:
        raise InputError(f"Give values for a shape, such as {next(iter(shapes))}=[2, 3, 4].")
    families = [with_shapes(fitted.family, dict(zip(axes, point))) for point in points]
    rows = Runner(executor, progressbar).map(
        _criteria, (type(fitted), fitted.problem), families, "Profiling"
    )
    index = pd.MultiIndex.from_tuples(points, names=list(axes))
    table = pd.DataFrame(
        rows, index if len(axes) > 1 else index.get_level_values(0), ["loglik", "aic", "bic"]
    )
    if len(failed := table.index[table["loglik"].isna()]):
        warn(
            Note(
                f"There is no fit at {counted(len(failed), 'point')} of the grid, left as NaN: "
                f"{listing(failed)}. Fit one by itself to see why."
            )
        )
    return table.sort_values("bic", kind="stable")


def _criteria(
    shared: tuple[type[FittedRegression], Problem], family: Family
) -> tuple[float, float, float]:
    kind, problem = shared
    try:
        fit = kind.of(replace(problem, family=family, priors=None))
    except FitError:
        return np.nan, np.nan, np.nan
    return fit.loglik, criterion_of(fit, "aic"), criterion_of(fit, "bic")


# The Goldfeld–Quandt test.


class GoldfeldQuandt(NamedTuple):
    """What ``goldfeld_quandt`` returns.

    Attributes
    ----------
    statistic : float
        The upper half's residual variance over the lower half's.
    p_value : float
    """

    statistic: float
    p_value: float


def goldfeld_quandt(
    fit: Fit, order_by: Any, *, alternative: str = "increasing", drop: int = 0
) -> GoldfeldQuandt:
    """Test whether the errors' variance changes along a variable.

    Each half is fitted by least squares on the whole design, without the fit's restrictions or
    scale groups. The p-value assumes normal errors.

    Parameters
    ----------
    fit : Fit
        An uncensored regression.
    order_by : column name or array
    alternative : {"increasing", "decreasing", "two-sided"}
    drop : int, default 0
        The number of cases in the middle to leave out.

    Returns
    -------
    GoldfeldQuandt

    References
    ----------
    Goldfeld and Quandt (1965). Some tests for homoscedasticity. JASA 60.

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> round(pmi.goldfeld_quandt(fit, "discharge").p_value, 2)
    0.32
    """
    fitted = as_regression(fit, "goldfeld_quandt", "plot the residuals")
    check_choice("alternative", alternative, ("increasing", "decreasing", "two-sided"))
    check_count("drop", drop, 0)
    sample, keys = fitted.problem.sample, fitted.column(order_by, "order_by")
    if sample.response.is_censored or sample.group_terms:
        raise InputError(
            "The Goldfeld–Quandt test needs independent, uncensored responses. Fit with scale_by= "
            "instead, and test 'sigma[a] = sigma[b]' with hypothesis_test."
        )
    if (missing := keys.isna().to_numpy()).any():
        raise InputError(f"order_by is missing for {named('case', sample.labels[missing])}.")
    order = np.asarray(keys.array.argsort(kind="stable"))
    order = order[fitted.counted[order]]
    half = max(len(order) - drop, 0) // 2
    weights = sample.weights * (1.0 if sample.precision is None else sample.precision)
    values = sample.response.values - sample.design.offset

    def variance(rows: Array) -> tuple[float, int]:
        roots = np.sqrt(weights[rows])
        design, response = sample.design.matrix[rows], values[rows] * roots
        sizes = np.linalg.norm(design, axis=0)
        design = design / np.where(sizes > 0, sizes, 1.0) * roots[:, None]
        solution, _, rank, _ = np.linalg.lstsq(design, response)
        squares = np.sum((response - design @ solution) ** 2)
        if len(rows) <= rank or squares <= 1e-26 * (response @ response):
            raise InputError(
                f"A half of {len(rows)} cases is fitted exactly, so it has no variance. Use more "
                "cases, or fewer terms."
            )
        return squares / (len(rows) - rank), int(len(rows) - rank)

    (lower, lower_df), (upper, upper_df) = variance(order[:half]), variance(order[half + drop :])
    law, ratio = stats.f(upper_df, lower_df), upper / lower
    tails = {"increasing": law.sf(ratio), "decreasing": law.cdf(ratio)}
    return GoldfeldQuandt(float(ratio), float(tails.get(alternative, 2 * min(tails.values()))))
