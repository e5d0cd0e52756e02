"""A fitted regression with group effects."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.transforms import Interval

from pminfluence._core import budget
from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.errors import InputError
from pminfluence._core.notes import quietly
from pminfluence._core.wording import counted, listing, printable
from pminfluence._data.cases import Grouping, on_cases
from pminfluence._data.design import covariate_motion, has_covariate
from pminfluence._data.sample import GroupTerm
from pminfluence._fitting.fitted import Fitted, HasEffects, HasVarianceComponents, ObjectiveView
from pminfluence._latent.integrals import Integral
from pminfluence._regression.fitted import FittedRegression, predictors_in
from pminfluence._regression.likelihood import kernel_cost
from pminfluence._regression.mixed.joint import MixedMotion
from pminfluence._regression.mixed.objective import Effects, MixedObjective
from pminfluence._regression.mixed.rows import WORTH, ShiftedRows
from pminfluence._regression.mixed.solving import groupings_in, mixed_priors, solve
from pminfluence._regression.predicting import Rows
from pminfluence._regression.pymc_model import RegressionModel, build_model, safe_name
from pminfluence._regression.solving import Problem, require_q
from pminfluence.families._family import declaration_of

# The group effects in a regression's pm.Model. They are non-centred.


def add_effects(
    problem: Problem, names: dict[str, str], variables: dict[str, Tensor], taken: list[str]
) -> Tensor:
    """In the current model, where the parameters with a prior of their own are `variables`."""
    model, dims, total = pm.modelcontext(None), dict[Any, str](), pt.constant(0.0, dtype="float64")
    for term in problem.sample.group_terms:
        if (groups := term.groups) not in dims:
            dims[groups], labels = safe_name(groups.name, taken), groups.labels
            is_plain = labels.dtype.kind in "iufM"
            model.add_coord(dims[groups], labels if is_plain else pd.Index(map(printable, labels)))
        effects = [safe_name(name, taken) for name in term.effect_names]
        standard = [
            pm.Normal(safe_name(f"{name}_offset", taken), dims=dims[groups]) for name in effects
        ]
        root = _correlation_root(term, names, variables, taken)
        for name, spread, row, column in zip(effects, term.names, root, term.matrix.T):
            effect = pt.add(*(variables[spread] * a * z for a, z in zip(row, standard)))
            effect = pm.Deterministic(name, effect, dims=dims[groups])[groups.codes]
            total = total + (effect if (column == 1).all() else effect * column)
    return total


def _correlation_root(
    term: GroupTerm, names: dict[str, str], variables: dict[str, Tensor], taken: list[str]
) -> list[list[Any]]:
    """From partial correlations, whose Beta laws make an LKJ(2) (Lewandowski et al. 2009)."""
    width = len(term.columns)
    root: list[list[Any]] = [[] for _ in range(width)]
    left: list[Any] = [1.0] * width
    correlations = iter(term.names[width:])
    for j in range(width):
        root[j].append(left[j])
        for i in range(j + 1, width):
            name = next(correlations)
            variable_name = safe_name(f"partial_{names[name]}", taken) if j else names[name]
            partial = (
                variables[name] if name in variables else _beta(variable_name, 1 + (width - j) / 2)
            )
            root[i].append(partial * left[i])
            left[i] = left[i] * pt.sqrt(1 - partial**2)
            if j:
                pm.Deterministic(names[name], sum(a * b for a, b in zip(root[i], root[j])))
    return root


def _stretched_beta(shape: Tensor, size: Tensor) -> Tensor:
    return 2 * pm.Beta.dist(shape, shape, size=size) - 1


def _beta(name: str, shape: float) -> Tensor:
    return pm.CustomDist(
        name, np.float64(shape), dist=_stretched_beta, default_transform=Interval(-1.0, 1.0)
    )


# A fitted regression with group effects.

_TYPICAL_NODES = {1: 40, 2: 500, 3: 2000}


class FittedMixed(FittedRegression, HasEffects, HasVarianceComponents):
    _adds_effects = True

    @classmethod
    def of(cls, problem: Problem, warm: Array | None = None) -> FittedRegression:
        return cls(solve(problem, warm))

    @property
    def objective(self) -> MixedObjective:
        assert isinstance(self.estimate.objective, MixedObjective)
        return self.estimate.objective

    @property
    def _regression(self) -> ShiftedRows:
        return self.objective.rows

    @cached_property
    def _effects(self) -> Effects:
        return Effects.of(self._sample.group_terms, self.objective, self.estimate.point)

    def effects(self) -> pd.DataFrame:
        return self._effects.table()

    def groupings(self) -> dict[str, Grouping]:
        return {
            groups.name: Grouping.by_column(pd.Series(groups.labels[groups.codes]))
            for groups in groupings_in(self._sample.group_terms)
        }

    def ignoring_effects(self) -> Fitted:
        other = copy.copy(self)
        other.__dict__["_adds_effects"] = False
        return other

    def _rows(self, data: Any) -> Rows:
        rows = super()._rows(data)
        if self._adds_effects:
            rows.locations = rows.locations + self._effects.shifts(
                rows.frame if rows.is_new else None
            )
        return rows

    def predict(self, data: Any = None) -> xr.DataArray:
        if data is not None or not self._adds_effects:
            return super().predict(data)
        means = self._regression.means(self._point) + self._effects.shifts(None)
        return on_cases(means, self.labels, "mean")

    def draw(self, rng: np.random.Generator) -> Array:
        return self.objective.simulate(self.estimate.point, rng).response.values

    def em_weights(self) -> Array:
        require_q(self.family, "em_weights")

        def read(integral: Integral) -> Array:
            joint: Any = integral.joint
            return integral.mean(
                lambda *at: joint.rows.em_weights(at[0], joint.shifts(*at)), integral.of_row
            )

        return self.objective.each(read, self.estimate.point[None], over="rows")[0]

    def _build_model(self, labels: pd.Index, is_tabulated: bool = False) -> RegressionModel:
        priors = mixed_priors(self.problem, self.objective.joint)
        return build_model(self.problem, priors, labels, add_effects, is_tabulated)

    def motion(self, covariate: str) -> MixedMotion:
        terms, covariances = self._sample.group_terms, self.objective.joint.covariances
        varying = np.zeros(self.objective.joint.columns.shape)
        for term, (_, _, places) in zip(terms, covariances.each()):
            if has_covariate(term.design, covariate):
                motion = covariate_motion(term.design, covariate, self.counted)
                slopes = np.zeros(term.design.matrix.shape)
                slopes[:, motion.columns] = motion.slopes
                varying[places] = slopes[:, term.columns].T
        is_fixed = has_covariate(self._sample.design, covariate) or not varying.any()
        whitening = covariances.axes / self._regression.coordinates.basis.unit
        return MixedMotion(super().motion(covariate) if is_fixed else None, whitening.T @ varying)

    def parameter_groups(self) -> dict[str, Sequence[str]]:
        groups = super().parameter_groups()
        varying = [name for term in self._sample.group_terms for name in term.names]
        return groups | {"scale": [*groups["scale"], *varying]}

    def predictors(self) -> pd.DataFrame:
        varying = [predictors_in(term.design) for term in self._sample.group_terms]
        table = pd.concat([super().predictors(), *varying], axis=1)
        return table.loc[:, ~table.columns.duplicated()]

    def edges(self) -> dict[str, tuple[float, ...]]:
        names = [name for term in self._sample.group_terms for name in term.names]
        return {name: (0.0,) if name.startswith("sd") else (-1.0, 1.0) for name in names}

    def without_variance(self, name: str) -> tuple[float, int] | None:
        terms = list(self._sample.group_terms)
        i, term = next((i, term) for i, term in enumerate(terms) if name in term.names)
        if (place := term.names.index(name)) >= len(term.columns):
            return None
        terms[i] = replace(term, columns=np.delete(term.columns, place).tolist())
        sample = replace(self._sample, group_terms=tuple(term for term in terms if term.columns))
        kind = FittedMixed if sample.group_terms else FittedRegression
        with quietly():
            return kind.of(replace(self.problem, sample=sample)).loglik, len(term.columns)

    def curvature_tail(self) -> None:
        return None

    def _are_quick(self, problems: list[Problem]) -> list[bool]:
        """In their order, as far as the work goes."""
        n_rows, works = len(self.labels), list[float]()
        nodes = _TYPICAL_NODES.get(self.objective.blocks.width, 40 * self.objective.size)
        for problem in problems:
            is_open = sum(works) <= budget.OTHER_LAWS_WITH_GROUPS
            form = declaration_of(problem.family).form
            one_pass = kernel_cost(form, problem.sample.response) / n_rows if is_open else np.inf
            works.append(n_rows * (nodes * min(one_pass, 2 * WORTH) + 40 * one_pass))
        return (np.cumsum(works) <= budget.OTHER_LAWS_WITH_GROUPS).tolist()

    def _under(self, problem: Problem) -> FittedRegression:
        return FittedMixed(solve(problem, is_rough=True))

    def other_starts(self) -> Array:
        return np.zeros((0, self.objective.size))

    def view(self, objective: str, feasible: bool) -> ObjectiveView:
        if objective == "q":
            raise InputError(
                "objective='q' is for regressions without group effects. Use the default, "
                "objective='likelihood'."
            )
        return super().view(objective, feasible)

    @property
    def _method_name(self) -> str:
        return super()._method_name + " (not REML)" * (self.method == "ml")

    def description(self) -> list[str]:
        formula, law = super().description()
        groupings = groupings_in(self._sample.group_terms)
        sizes = [f"{printable(g.name)} ({counted(len(g.levels), 'group')})" for g in groupings]
        return [formula, law, f"Effects by {listing(sizes)} integrated out {self.objective.method}"]
