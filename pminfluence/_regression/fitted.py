"""A fitted regression."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core import budget
from pminfluence._core.arrays import Array
from pminfluence._core.errors import FitError, InputError
from pminfluence._core.notes import quietly, warn
from pminfluence._core.runner import Runner
from pminfluence._core.wording import counted
from pminfluence._data import frames
from pminfluence._data.cases import on_cases
from pminfluence._data.censoring import Kind
from pminfluence._data.design import Design, covariate_motion
from pminfluence._data.frames import Lookup
from pminfluence._data.restrictions import read_restrictions
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fitted import (
    Averages,
    CurvatureTail,
    Fitted,
    HasDesign,
    HasErrorLaw,
    ObjectiveView,
    OtherLaw,
    Samples,
)
from pminfluence._fitting.objective import (
    Estimate,
    Perturbation,
    omega_gradient,
    only_for_regressions,
)
from pminfluence._fitting.observed import HasCovariates, Recording, Responses
from pminfluence._fitting.storage import Recipe
from pminfluence._regression.coordinates import Basis, least_squares_basis
from pminfluence._regression.curvature_tail import curvature_tail
from pminfluence._regression.em import QObjective, q_estimate
from pminfluence._regression.likelihood import RegressionObjective, kernel_cost
from pminfluence._regression.predicting import Rows
from pminfluence._regression.pymc_model import (
    RegressionModel,
    build_model,
    natural_draws,
    sample_regression,
    variable_names,
)
from pminfluence._regression.solving import (
    Problem,
    Solution,
    parameter_names,
    priors_of,
    require_q,
    solve,
    starting_points,
)
from pminfluence._regression.trimming import readmit, trimmed_fit
from pminfluence.families._catalogue import JointNormal, Normal, SkewNormal, SkewT, StudentT
from pminfluence.families._family import Family, declaration_of

# The error laws that are worth a try where a regression has surprising cases.

_PILOTED_CASES = 20_000
"""Above this a part of the data finds the start, so a fit takes few passes over the whole."""


def other_problems(problem: Problem) -> list[Problem]:
    families = [law for law in (StudentT(), SkewNormal(), SkewT()) if law != problem.family]
    return [_under(problem, family) for family in families]


def _under(problem: Problem, family: Family) -> Problem:
    shapes, design = declaration_of(family).form.estimated, problem.sample.design
    renamed = {s.name: f"`{s.name}`" for s in shapes if s.name in design.names}
    design = replace(design, names=tuple(renamed.get(name, name) for name in design.names))
    sample = replace(problem.sample, design=design)
    names = parameter_names(sample, family)
    priors = {renamed.get(name, name): prior for name, prior in problem.given_priors.items()}
    priors = {name: prior for name, prior in priors.items() if name in names}
    method = "map" if problem.method == "map" else "ml"
    return Problem(sample, family, problem.restrictions, method, priors)


def is_quick(problem: Problem) -> bool:
    n_cases, n_columns = problem.sample.design.matrix.shape
    one_pass = kernel_cost(declaration_of(problem.family).form, problem.sample.response)
    one_pass += n_cases * n_columns**2 / 8
    return one_pass * (10 if n_cases > _PILOTED_CASES else 80) <= budget.OTHER_LAWS


# Restrictions seen through Lagrange multipliers, as in Liu et al.


def is_plain_normal(problem: Problem) -> bool:
    normal = isinstance(problem.family, Normal | JointNormal)
    is_plain = not (problem.sample.response.is_censored or problem.sample.group_terms)
    return normal and is_plain and problem.method != "map"


def lagrangian_view(problem: Problem, feasible: bool) -> ObjectiveView:
    """The restricted estimate in the unrestricted space, with block-diagonal information."""
    if not is_plain_normal(problem):
        raise InputError(
            "objective='lagrangian' is for maximum likelihood with normal, uncensored errors and "
            "no group effects. Use objective='likelihood', which gives the curvature of the "
            "restricted fit."
        )
    if feasible:
        return _block_diagonal
    sample = problem.sample
    try:
        basis = least_squares_basis(sample, read_restrictions(None, sample.design.names))
    except InputError:
        raise InputError(
            "objective='lagrangian' uses the unrestricted information, and without the "
            "restrictions this design is collinear. Use objective='likelihood'."
        ) from None
    return partial(_unrestricted, basis)


def _unrestricted(basis: Basis, estimate: Estimate) -> Estimate:
    restricted = estimate.objective
    assert isinstance(restricted, RegressionObjective)
    coordinates = replace(restricted.coordinates, basis=basis)
    objective = type(restricted)(
        restricted.names, coordinates, restricted.response, restricted.weights, restricted.groups
    )
    point = coordinates.points(estimate.natural[None])[0]
    return _block_diagonal(Estimate.at(objective, point, np.zeros(objective.size, bool)))


def _block_diagonal(estimate: Estimate) -> Estimate:
    assert isinstance(estimate.objective, RegressionObjective)
    is_coefficient = np.arange(len(estimate.point)) < estimate.objective.coordinates.n_axes
    blocks = estimate.information * np.equal.outer(is_coefficient, is_coefficient)
    return replace(estimate, information=blocks)


def restriction_details(problem: Problem, estimate: Estimate) -> dict[str, Any]:
    """The multipliers λ of ℓ − λᵀ(Rβ − r); and for plain normal errors, the unbiased variance."""
    restrictions, sample, objective = problem.restrictions, problem.sample, estimate.objective
    details: dict[str, Any] = {}
    if not len(restrictions):
        return details
    gradients = omega_gradient(
        objective, estimate.point[None], Perturbation("response", in_sd=False)
    )[0]
    # A prior is on the free coefficients alone, so the others' scores are the likelihood's.
    bound = np.setdiff1d(np.arange(len(sample.design.names)), restrictions.free)
    scores = -gradients @ sample.design.matrix[:, bound]
    multipliers = np.linalg.solve(restrictions.matrix[:, bound].T, scores)
    texts = restrictions.texts
    texts = tuple(t if texts.count(t) == 1 else f"{t} ({i + 1})" for i, t in enumerate(texts))
    details["lagrange_multipliers"] = dict(zip(texts, multipliers.tolist()))
    if is_plain_normal(problem) and sample.groups is None and (sample.weights == 1).all():
        n = len(sample.labels)
        details["unbiased_variance"] = estimate.natural[-1] ** 2 * n / (n - len(restrictions.free))
    return details


# A fitted regression.

METHOD_NAMES = {
    "ml": "maximum likelihood",
    "em": "maximum likelihood (EM)",
    "map": "posterior mode",
}


class FittedRegression(HasErrorLaw, HasDesign, Samples, Averages, HasCovariates):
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

    def predictor_columns(self) -> list[str]:
        table, names = self.table, self._sample.design.formula.predictors
        return [table.columns[j] for x in names for j in frames.matching_columns(table, x)[:1]]

    def average_of(self, rows: pd.DataFrame, weights: Array) -> Callable[[xr.Dataset], Array]:
        new, objective, size = self._rows(rows), self.objective, len(self._point)
        return lambda drawn: new.averages(
            objective.points(self.natural_draws(drawn))[:, :size], weights
        )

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

    def used_columns(self) -> Array:
        table, sample = self.table, self._sample
        formula = sample.design.formula
        names = [*formula.variables(formula.response), *formula.predictors]
        names += [name for columns in sample.argument_columns.values() for name in columns]
        for term in sample.group_terms:
            names += [*term.groups.levels, *term.design.variables]
        used = [j for name in names for j in frames.matching_columns(table, name)[:1]]
        return np.isin(np.arange(table.shape[1]), used)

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
            return lagrangian_view(self.problem, feasible)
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
        return restriction_details(self.problem, self.estimate)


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
