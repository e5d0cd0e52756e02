"""`fit`, and the Fit that it returns."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._checks import check_choice
from pminfluence._data import frames
from pminfluence._data.cases import case_labels, on_cases
from pminfluence._data.censoring import Kind
from pminfluence._data.motion import covariate_motion
from pminfluence._data.restrictions import read_restrictions
from pminfluence._data.sample import read_sample
from pminfluence._errors import InputError, warn
from pminfluence._fitting.fit import Fit, View, check_fit
from pminfluence._fitting.storage import Recipe
from pminfluence._regression import lagrangian
from pminfluence._regression.likelihood import RegressionObjective
from pminfluence._regression.priors import check_priors
from pminfluence._regression.pymc_model import RegressionModel, build_model, variable_names
from pminfluence._regression.q import QObjective, q_estimate
from pminfluence._regression.sampling import natural_draws, sample_regression
from pminfluence._regression.solving import (
    Problem,
    Solution,
    parameter_names,
    priors_of,
    require_q,
    solve,
)
from pminfluence._regression.starts import starting_points
from pminfluence._types import Array
from pminfluence._wording import counted, quoted
from pminfluence.families._family import Family, declaration_of
from pminfluence.families._parse import as_family

METHOD_NAMES = {
    "ml": "maximum likelihood",
    "em": "maximum likelihood (EM)",
    "map": "posterior mode",
}


def fit(
    formula: str,
    data: Any,
    family: Family | str = "normal",
    *,
    left: Any = None,
    right: Any = None,
    censoring: Any = None,
    upper: Any = None,
    restrictions: Any = None,
    scale_by: Any = None,
    weights: Any = None,
    priors: Mapping[str, Any] | None = None,
    method: str = "ml",
) -> Fit:
    """Fit a linear regression, censored or not.

    Parameters
    ----------
    formula : str
        A formulaic formula, such as ``"wage ~ age + np.log(income)"``. It is evaluated as code,
        so never take it from someone you don't trust.
    data : DataFrame
        pandas, polars, or a dict of columns. Its row labels name the cases.
    family : Family or str, default "normal"
        The error law. A shape that is given is held fixed, and one left out is estimated.
    left, right : number, column name or array, optional
        Censoring limits, on the scale of the formula's response. A response at or beyond its
        limit is censored there. An infinite limit is no limit.
    censoring : column name or array, optional
        In place of limits: ``none``, ``left``, ``right`` or ``interval`` (or 0, -1, 1, 2).
    upper : column name or array, optional
        The upper ends of intervals. The response holds the lower ends.
    restrictions : str, list of str or (R, r), optional
        Exact linear restrictions on the coefficients, such as ``"income = 0, a + b = 1"``.
    scale_by : column name or array, optional
        Gives each level its own scale, ``sigma[level]``.
    weights : column name or array, optional
        Non-negative multipliers of each case's log-likelihood.
    priors : dict, optional
        Such as ``{"age": pm.Normal.dist(0, 1)}``. The rest get weak priors scaled to the data.
        ``sample()`` and ``method="map"`` use them.
    method : {"ml", "em", "map"}
        Maximum likelihood by Newton's method or by EM; or the posterior mode on the natural scale.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the data or an argument can't be used.
    FitError
        If the search doesn't converge.
    """
    frame = inspect.currentframe()
    caller = frame and frame.f_back
    scope = {**caller.f_globals, **caller.f_locals} if caller else {}
    columns = {"left": left, "right": right, "censoring": censoring, "upper": upper}
    columns |= {"scale_by": scale_by, "weights": weights}
    return from_arguments(formula, data, family, columns, restrictions, priors, method, scope)


def from_arguments(
    formula: str,
    data: Any,
    family: Any,
    columns: Mapping[str, Any],
    restrictions: Any,
    priors: Any,
    method: str,
    scope: Mapping[str, Any],
) -> "RegressionFit":
    """Stored fits call this by keyword."""
    family = as_family(family)
    check_choice("method", method, METHOD_NAMES)
    table = frames.as_frame(data)
    # Copies, so that the fit doesn't change when the user's arrays later do.
    columns = {
        name: given.copy() if hasattr(given, "copy") else given for name, given in columns.items()
    }
    shapes = [shape.name for shape in declaration_of(family).form.estimated]
    sample = read_sample(formula, table, columns, scope, shapes)
    for note in sample.notes:
        warn(note)
    given_priors = check_priors({} if priors is None else priors, parameter_names(sample, family))
    restricted = read_restrictions(restrictions, sample.design.names, [*given_priors, "Intercept"])
    result = RegressionFit(solve(Problem(sample, family, restricted, method, given_priors)))
    if isinstance(restrictions, tuple | list) and not all(isinstance(r, str) for r in restrictions):
        restrictions = (restricted.matrix, restricted.targets)
    arguments = {"formula": formula, "data": table, "family": str(family), "columns": columns}
    arguments |= {"restrictions": restrictions, "priors": given_priors, "method": method}
    result._recipe = Recipe("fit", {**arguments, "scope": sample.design.formula.context})
    return result


class RegressionFit(Fit):
    def __init__(self, solution: Solution) -> None:
        self._problem = problem = solution.problem
        self._sample = sample = problem.sample
        self._estimate = solution.estimate
        assert isinstance(solution.estimate.objective, RegressionObjective)
        self._regression = solution.estimate.objective
        self._labels = sample.labels
        self._response_name = variable_names(problem)[1]
        self._caveats = [*sample.notes, *solution.caveats]
        self.formula = sample.design.formula.text
        self.family = problem.family
        self.method = problem.method
        self.n_iterations = solution.n_iterations
        self.dropped = sample.dropped.tolist()
        for caveat in solution.caveats:
            warn(caveat)

    @property
    def em_weights(self) -> xr.DataArray:
        require_q(self.family, "em_weights")
        q = QObjective(self._regression, self._estimate.point)
        return on_cases(q.precisions, self._labels, "em_weight")

    def _build_model(self, labels: pd.Index) -> RegressionModel:
        priors = priors_of(self._problem, self._regression.coordinates)
        return build_model(self._problem, priors, labels)

    @cached_property
    def _pymc(self) -> RegressionModel:
        return self._build_model(self._labels)

    @property
    def model(self) -> Any:
        return self._pymc.model

    def sample(self, draws: int = 1000, **kwargs: Any) -> xr.DataTree:
        # ArviZ's converter takes labels that are tuples for a matrix, so they are put back later.
        unlabelled = self._build_model(pd.RangeIndex(self.n_cases))
        return sample_regression(unlabelled, self._estimate, self._labels, draws=draws, **kwargs)

    def predict(self, data: Any = None) -> xr.DataArray:
        if data is None:
            return on_cases(self._regression.means(self._estimate.point), self._labels, "mean")
        labels, means, _ = self._means_at(data)
        return on_cases(means, labels, "mean")

    def _means_at(self, data: Any) -> tuple[pd.Index, Array, Array]:
        """New rows' labels, their means, and the means' gradients (rows × coordinates)."""
        frame = frames.as_frame(data)
        design = self._sample.design.at(frame)
        offsets, gradients = self._regression.error_means(self._estimate.point)
        groups = np.zeros(len(frame), dtype=int)
        if self._sample.levels and (offsets.any() or gradients.any()):
            groups = self._scale_groups(frame)
        n_coefficients = design.shape[1]
        means = design @ self._estimate.natural[:n_coefficients] + offsets[groups]
        gradient = design @ self._estimate.jacobian[:n_coefficients] + gradients[groups]
        return case_labels(frame.index), means, gradient

    def _scale_groups(self, frame: pd.DataFrame) -> Array:
        name = self._recipe.arguments["columns"]["scale_by"]
        if not isinstance(name, str):
            raise InputError(
                "The mean of skewed errors depends on their scale, which new rows have only if "
                "scale_by= names a column. Refit with that."
            )
        values = frames.column(frame, name)
        groups = pd.Index(self._sample.levels).get_indexer(values)
        if (groups < 0).any():
            raise InputError(
                f"The fit has no scale for {quoted(values[groups < 0].unique())} in "
                f"{quoted([name])}. Its levels are {quoted(self._sample.levels)}."
            )
        return groups

    def _refitted(self, **changes: Any) -> "RegressionFit":
        problem = replace(self._problem, **changes)
        same = problem.family == self.family
        return RegressionFit(solve(problem, self._estimate.natural if same else None))

    def _keeping(self, rows: Array) -> Fit:
        return self._refitted(sample=self._sample.take(rows))

    def _shifted(self, row: int, shift: float) -> Fit:
        response = self._sample.response.shifted(row, shift)
        return self._refitted(sample=replace(self._sample, response=response))

    def _draw(self, rng: np.random.Generator) -> Array:
        return self._regression.draw_response(self._estimate.point, rng).values

    @property
    def _table(self) -> pd.DataFrame:
        table, rows = self._sample.table, self._sample.rows
        return table if len(rows) == len(table) else table.iloc[rows]

    def _column(self, given: Any, argument: str) -> pd.Series:
        table = self._sample.table
        if isinstance(given, str) or (np.ndim(given) == 1 and len(given) == len(table)):
            if isinstance(given, pd.Series) and given.index.equals(
                self._recipe.arguments["data"].index
            ):
                given = given.set_axis(table.index)
            return frames.per_row(table, given, argument).iloc[self._sample.rows]
        return frames.per_row(pd.DataFrame(index=self._labels), given, argument)

    def _observed(self) -> Array:
        response = self._sample.response
        return np.column_stack(
            [response.values, response.kinds, response.widths, self._sample.weights]
        )

    def _motion(self, covariate: str) -> Any:
        return covariate_motion(self._sample.design, covariate, self._counted)

    def _parameter_groups(self) -> dict[str, Sequence[str]]:
        return {
            "coefficients": self._sample.design.names,
            "scale": self._sample.scale_names,
            "shape": [shape.name for shape in self._regression.form.estimated],
        }

    def _other_starts(self) -> Array:
        return starting_points(self._regression)

    def _natural_draws(self, posterior: Any) -> Array:
        return natural_draws(posterior, variable_names(self._problem)[0])

    def _view(self, objective: str, feasible: bool = False) -> View:
        if objective == "q":
            require_q(self.family, "objective='q'")
            return q_estimate
        if objective == "lagrangian":
            return lagrangian.lagrangian_view(self._problem, feasible)
        return super()._view(objective)

    def _description(self) -> list[str]:
        counts = self._sample.response.counts
        censored = [
            f"{n:,} {kind.name.lower()}-censored" for kind, n in counts.items() if kind != Kind.NONE
        ]
        cases = counted(self.n_cases, "case") + (f" ({', '.join(censored)})" if censored else "")
        return [self.formula, f"{self.family} errors, {METHOD_NAMES[self.method]}, {cases}"]

    def _details(self) -> dict[str, Any]:
        return lagrangian.restriction_details(self._problem, self._estimate)


def as_regression(fit: Fit, need: str, otherwise: str) -> RegressionFit:
    check_fit(fit)
    if not isinstance(fit, RegressionFit):
        raise InputError(f"{need} is for regressions from pmi.fit. For your own model {otherwise}.")
    return fit
