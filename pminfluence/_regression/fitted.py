"""A fitted regression."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.errors import FitError, InputError
from pminfluence._core.notes.note import quietly, warn
from pminfluence._core.runner import Runner
from pminfluence._core.types import Array
from pminfluence._core.wording import counted
from pminfluence._data import frames
from pminfluence._data.cases import on_cases
from pminfluence._data.censoring import Kind
from pminfluence._data.design import Design
from pminfluence._data.lookup import Lookup
from pminfluence._data.motion import covariate_motion
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fit_abilities import (
    CurvatureTail,
    HasDesign,
    HasErrorLaw,
    ObjectiveView,
    OtherLaw,
    Samples,
)
from pminfluence._fitting.fitted import Fitted
from pminfluence._fitting.objective import only_for_regressions
from pminfluence._fitting.observed import HasCovariates
from pminfluence._fitting.recording import Recording, Responses
from pminfluence._fitting.storage import Recipe
from pminfluence._regression import lagrangian
from pminfluence._regression.curvature_tail import curvature_tail
from pminfluence._regression.likelihood import RegressionObjective
from pminfluence._regression.other_laws import is_quick, other_problems
from pminfluence._regression.predicting import Rows
from pminfluence._regression.pymc_model import RegressionModel, build_model, variable_names
from pminfluence._regression.q import QObjective, q_estimate
from pminfluence._regression.readmission import readmit
from pminfluence._regression.sampling import natural_draws, sample_regression
from pminfluence._regression.solving import (
    Problem,
    Solution,
    priors_of,
    require_q,
    solve,
)
from pminfluence._regression.starts import starting_points
from pminfluence._regression.trimming import trimmed_fit
from pminfluence.families import Normal

METHOD_NAMES = {
    "ml": "maximum likelihood",
    "em": "maximum likelihood (EM)",
    "map": "posterior mode",
}


class FittedRegression(HasErrorLaw, HasDesign, Samples, HasCovariates):
    recipe: Recipe

    def __init__(self, solution: Solution) -> None:
        self.problem = problem = solution.problem
        self._sample = sample = problem.sample
        caveats, dropped = [*sample.notes, *solution.caveats], sample.dropped.tolist()
        super().__init__(solution.estimate, problem.method, solution.n_iterations, dropped, caveats)
        self.labels, self.response_name = sample.labels, variable_names(problem)[1]
        self.formula, self.family = sample.design.formula.text, problem.family
        for caveat in solution.caveats:
            warn(caveat)

    @classmethod
    def of(cls, problem: Problem, warm: Array | None = None) -> "FittedRegression":
        return cls(solve(problem, warm))

    @property
    def _regression(self) -> RegressionObjective:
        assert isinstance(self.objective, RegressionObjective)
        return self.objective

    @property
    def _point(self) -> Array:
        """Without the coordinates of any group effects."""
        return self.estimate.point[: self._regression.size]

    def em_weights(self) -> Array:
        require_q(self.family, "em_weights")
        return QObjective(self._regression, self.estimate.point).precisions

    def _build_model(self, labels: pd.Index, is_tabulated: bool = False) -> RegressionModel:
        priors = priors_of(self.problem, self._regression.coordinates)
        return build_model(self.problem, priors, labels, None, is_tabulated)

    @cached_property
    def _pymc(self) -> RegressionModel:
        return self._build_model(self.labels)

    def pymc_model(self) -> Any:
        return self._pymc.model

    def sample(self, draws: int, **kwargs: Any) -> xr.DataTree:
        # ArviZ's converter takes labels that are tuples for a matrix, so they are put back later.
        is_pymcs = kwargs.get("nuts_sampler", "pymc") == "pymc" and "backend" not in kwargs
        unlabelled = self._build_model(pd.RangeIndex(len(self.labels)), is_pymcs)
        tree = sample_regression(unlabelled, self.estimate, self.labels, draws=draws, **kwargs)
        self.recording().store(tree, self.response_name, self.labels)
        return tree

    def predict(self, data: Any = None) -> xr.DataArray:
        if data is None:
            return on_cases(self._regression.means(self._point), self.labels, "mean")
        labels, means, _ = self.means_at(data)
        return on_cases(means, labels, "mean")

    def predict_observed(self, data: Any = None) -> xr.DataArray:
        response = self._sample.response
        if response.limits is None and response.is_censored:
            raise InputError(
                "The mean of what would be recorded needs every row's limits, and this fit knows "
                "only those of its censored rows. Give the limits by left= or right=."
            )
        if not any(np.isfinite(side).any() for side in response.limits or ()):
            return self.predict(data)
        rows = self._rows(data)
        return on_cases(rows.recorded_means(), rows.labels, "mean")

    def means_at(self, data: Any) -> tuple[pd.Index, Array, Array]:
        rows = self._rows(data)
        return rows.labels, *rows.means()

    def _rows(self, data: Any) -> Rows:
        return Rows(self._sample, self._regression, self._point, self.recipe.arguments, data)

    def _refitted(self, **changes: Any) -> "FittedRegression":
        problem = replace(self.problem, **changes)
        same = problem.family == self.family
        return self.of(problem, self.estimate.natural if same else None)

    def keeping(self, rows: Array) -> Fitted:
        return self._refitted(sample=self._sample.take(rows))

    def shifted(self, row: int, shift: float) -> Fitted:
        response = self._sample.response.shifted(row, shift)
        return self._refitted(sample=replace(self._sample, response=response))

    def draw(self, rng: np.random.Generator) -> Array:
        return self._regression.draw_response(self.estimate.point, rng).values

    @property
    def table(self) -> pd.DataFrame:
        table, rows = self._sample.table, self._sample.rows
        return table if len(rows) == len(table) else table.iloc[rows]

    def column(self, given: Any, argument: str) -> pd.Series:
        sample = self._sample
        index = self.recipe.arguments["data"].index
        return Lookup(sample.table, index, sample.rows).column(given, argument)

    def observed(self) -> Array:
        return self._sample.response.values[:, None]

    def responses(self) -> Responses:
        return Responses(self.labels, self.observed(), self.recording())

    def recording(self) -> Recording:
        response = self._sample.response
        return Recording(response.kinds, response.widths, self._sample.weights)

    def terms(self) -> dict[str, list[str]]:
        return self._sample.design.terms

    def motion(self, covariate: str) -> Any:
        return covariate_motion(self._sample.design, covariate, self.counted)

    def error_parameters(self) -> Sequence[str]:
        shapes = self._regression.form.estimated
        return [*self._sample.scale_names, *(shape.name for shape in shapes)]

    def parameter_groups(self) -> dict[str, Sequence[str]]:
        return {
            "coefficients": self._sample.design.names,
            "scale": self._sample.scale_names,
            "shape": [shape.name for shape in self._regression.form.estimated],
        }

    def predictors(self) -> pd.DataFrame:
        return predictors_in(self._sample.design)

    def other_columns(self) -> pd.DataFrame:
        table, formula = self.table, self._sample.design.formula
        names = [*formula.variables(formula.response), *formula.predictors]
        given = self._sample.argument_columns
        names += [name for key in given.keys() - {"scale_by"} for name in given[key]]
        used = {j for name in names for j in frames.matching_columns(table, name)}
        return table.iloc[:, [j for j in range(table.shape[1]) if j not in used]]

    def curvature_tail(self) -> CurvatureTail | None:
        return curvature_tail(self.estimate) if self.objective.is_sum_over_cases else None

    def other_laws(self) -> list[OtherLaw]:
        return self._other_laws

    @cached_property
    def _other_laws(self) -> list[OtherLaw]:
        laws, problems = [], other_problems(self.problem)
        for problem, quick in zip(problems, self._are_quick(problems)):
            fitted = None
            # A law under which these data have no fit is reported as such.
            with quietly(), contextlib.suppress(FitError, InputError):
                fitted = self._under(problem) if quick else None
            laws.append(OtherLaw(str(problem.family), fitted, not quick))
        return laws

    def _are_quick(self, problems: list[Problem]) -> list[bool]:
        return [is_quick(problem) for problem in problems]

    def _under(self, problem: Problem) -> "FittedRegression":
        return self.of(problem)

    def mean_coefficients(self) -> pd.Series:
        coefficients, objective = self.params[list(self.coefficients())], self._regression
        if not any(shape.is_slant for shape in objective.form.shapes):
            return coefficients
        basis, point = objective.coordinates.basis, self._point
        if objective.tail_index(point) <= 1:
            return coefficients
        offset = np.mean(basis.sharpened(objective.means(point) - objective.locations(point)))
        return coefficients + basis.axes @ basis.constant * offset / basis.unit

    def other_starts(self) -> Array:
        return starting_points(self._regression)

    def natural_draws(self, posterior: Any) -> Array:
        return natural_draws(posterior, variable_names(self.problem)[0])

    def coefficients(self) -> Sequence[str]:
        return self._sample.design.names

    def view(self, objective: str, feasible: bool) -> ObjectiveView:
        if objective == "lagrangian":
            return lagrangian.lagrangian_view(self.problem, feasible)
        require_q(self.family, "objective='q'")
        return q_estimate

    def plausibility(
        self, level: float, rng: np.random.Generator, runner: Runner
    ) -> tuple[Array, bool]:
        with quietly():
            judged = self if self.objective.is_sum_over_cases else self._refitted(family=Normal())
        point, kept = trimmed_fit(judged.estimate, rng, runner)
        return readmit(judged.estimate, point, kept, level / np.count_nonzero(self.counted))

    def description(self) -> list[str]:
        counts = self._sample.response.counts
        censored = [
            f"{n:,} {kind.name.lower()}-censored" for kind, n in counts.items() if kind != Kind.NONE
        ]
        cases = counted(len(self.labels), "case") + (
            f" ({', '.join(censored)})" if censored else ""
        )
        return [self.formula, f"{self.family} errors, {self._method_name}, {cases}"]

    @property
    def _method_name(self) -> str:
        return METHOD_NAMES[self.method]

    def restriction_details(self) -> dict[str, Any]:
        return lagrangian.restriction_details(self.problem, self.estimate)


def predictors_in(design: Design) -> pd.DataFrame:
    variables = design.variables.reset_index(drop=True)
    # A term such as log(x) can be far where x is not.
    made = [
        j
        for j, name in enumerate(design.names)
        if name not in variables and name != "Intercept" and "[" not in name
    ]
    terms = pd.DataFrame(design.matrix[:, made], columns=[design.names[j] for j in made])
    return pd.concat([variables, terms], axis=1)


def as_regression(fit: Fit, need: str, otherwise: str) -> FittedRegression:
    fitted = fitted_of(fit)
    if not isinstance(fitted, FittedRegression):
        raise only_for_regressions(need, otherwise)
    return fitted
