"""A fitted regression with group effects."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core import budget
from pminfluence._core.errors import InputError
from pminfluence._core.notes.note import quietly
from pminfluence._core.types import Array
from pminfluence._core.wording import counted, listing, printable
from pminfluence._data import frames
from pminfluence._data.cases import on_cases
from pminfluence._data.grouping import Grouping
from pminfluence._data.motion import covariate_motion, has_covariate
from pminfluence._fitting.fit_abilities import HasEffects, HasVarianceComponents, ObjectiveView
from pminfluence._fitting.fitted import Fitted
from pminfluence._latent.integrals import Integral
from pminfluence._regression.fitted import FittedRegression, predictors_in
from pminfluence._regression.likelihood import kernel_cost
from pminfluence._regression.mixed.building import groupings_in
from pminfluence._regression.mixed.effects import Effects
from pminfluence._regression.mixed.interpolation import WORTH
from pminfluence._regression.mixed.joint import MixedMotion
from pminfluence._regression.mixed.objective import MixedObjective
from pminfluence._regression.mixed.pymc_model import add_effects
from pminfluence._regression.mixed.rows import ShiftedRows
from pminfluence._regression.mixed.solving import mixed_priors, solve
from pminfluence._regression.predicting import Rows
from pminfluence._regression.pymc_model import RegressionModel, build_model
from pminfluence._regression.solving import Problem, require_q
from pminfluence.families._family import declaration_of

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
                first_derivatives = np.zeros(term.design.matrix.shape)
                first_derivatives[:, motion.columns] = motion.first_derivatives
                varying[places] = first_derivatives[:, term.columns].T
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

    def other_columns(self) -> pd.DataFrame:
        table, terms = super().other_columns(), self._sample.group_terms
        names = [n for term in terms for n in (*term.groups.levels, *term.design.variables)]
        used = {j for name in names for j in frames.matching_columns(table, name)}
        return table.iloc[:, [j for j in range(table.shape[1]) if j not in used]]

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
