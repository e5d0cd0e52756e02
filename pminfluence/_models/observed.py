"""What the diagnostics may ask of a PyMC model's cases, whether or not it has a mode."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.notes import fit_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.types import Array
from pminfluence._data.grouping import Grouping
from pminfluence._fitting.observed import HasCovariates, HasPosterior, ObservedModel
from pminfluence._fitting.recording import Recording, Responses
from pminfluence._graphs.calculus import BUILD_LOCK
from pminfluence._models import parts
from pminfluence._models.case_model import CaseModel, case_model_of
from pminfluence._models.cases import ModelCases
from pminfluence._models.copies import changed_data
from pminfluence._models.effects import FEW_EFFECTS
from pminfluence._models.groupings import Structure
from pminfluence._models.members import potentials_with_cases
from pminfluence._models.objective import ModelObjective
from pminfluence._models.predictors import columns_behind, named_by, predictors_of
from pminfluence._models.response import error_variables


class PymcModel(HasCovariates, HasPosterior):
    conditional: "PymcModel | None" = None
    """Where effects are integrated out: the model given them, as a sampler sees it."""

    def __init__(self, cases: ModelCases, objective: ModelObjective | None = None) -> None:
        self._cases, self._objective = cases, objective or cases.objective
        self.labels = cases.labels[self._objective.rows]
        self.response_name = cases.name if cases.graph.is_several else cases.graph.response.name
        self.source, self.var_name = cases.source, cases.graph.var_name

    @property
    def objective(self) -> ModelObjective:
        return self._objective

    @property
    def table(self) -> pd.DataFrame:
        return self._cases.table(self._objective.rows)

    def column(self, given: Any, argument: str) -> pd.Series:
        return self._cases.column(given, argument, self._objective.rows)

    def observed(self) -> Array:
        if self._cases.graph.lacks_a_law:
            return np.zeros((len(self.labels), 0))
        return self._objective.by_case(self._objective.y).reshape(len(self.labels), -1)

    def responses(self) -> Responses:
        graph, values = self._cases.graph, self.observed()
        shapes = [np.shape(graph.responses.get(member, ())) for member in graph.members]
        if graph.is_several and shapes == graph.member_shapes:
            values = self._objective.y[self._objective.rows, None]
        return Responses(self.labels, values if values.size else None, self.recording())

    def pymc_model(self) -> Any:
        return self.source.model

    def term_caveats(self) -> list[Note]:
        """Where the cases' terms are not what a user would take them for."""
        graph = self._cases.graph
        caveats = [fit_notes.one_step_terms(self._cases.name)] * graph.is_stepwise
        if passed := [
            potential.name
            for potential in potentials_with_cases(graph.model)
            if potential not in graph.members
        ]:
            judged = [member.name for member in graph.members]
            caveats.append(fit_notes.potential_not_judged(judged, passed))
        sizes = [(rv, np.prod(shape)) for rv, shape in zip(graph.members, graph.member_shapes)]
        if whole := [
            rv.name
            for rv, size in sizes
            if size == 1 and np.size(graph.responses.get(rv, 0)) > 1 and graph.is_several
        ]:
            caveats.append(fit_notes.one_draw_as_one_case(whole))
        return caveats

    def lacking_variables(self, posterior: Any) -> list[str]:
        """The free variables that a posterior leaves out, as it may leave out effects."""
        return [name for name in self._cases.graph.variables if name not in posterior.data_vars]

    def changed_data(self, tree: Any) -> list[str]:
        """The predictors of which a posterior records other values."""
        return list(changed_data(self.source.model, tree)) if self.source.table is None else []

    def coefficients(self) -> Sequence[str]:
        graph = self._cases.graph
        sizes = [int(np.prod(shape)) for shape in graph.variables.values()]
        is_free = [
            not parts.is_bounded(graph.model, rv) and "float" in rv.dtype for rv in graph.rvs
        ]
        return np.array(graph.names)[np.repeat(is_free, sizes)].tolist()

    def error_parameters(self) -> Sequence[str]:
        graph = self._cases.graph
        with BUILD_LOCK:
            variables = error_variables(graph.model, list(graph.responses))
        return [*variables, *(name for name in graph.names if name.partition("[")[0] in variables)]

    def effects_left_in(self) -> Sequence[str]:
        """Latent effects that are treated as parameters."""
        model, reporting = self._cases.graph.model, self.source.reporting
        return [reporting.name(model[name]) for name in self._cases.graph.effects]

    @cached_property
    def case_model(self) -> CaseModel:
        return case_model_of(self._objective)

    @property
    def effects_in_groups(self) -> Sequence[str]:
        """The free variables whose groups this subject reports on."""
        return ()

    def structure(self, effects: Sequence[str], point: Array | None = None) -> Structure:
        graph = self._cases.graph
        if point is None:
            point = np.where(graph.is_continuous, graph.probe_point, graph.start)
        return Structure(self.case_model, () if graph.probe else effects, point)

    def labelled(self, groupings: Mapping[str, Grouping]) -> dict[str, Grouping]:
        """Bambi's labels are text, where the user's column may hold numbers."""
        found, table = dict(groupings), self.table
        for name, grouping in groupings.items():
            if name in table and grouping.is_partition:
                theirs = Grouping.by_column(table[name])
                if grouping.has_the_groups_of(theirs):
                    found[name] = replace(grouping, labels=theirs.labels)
        return found

    @cached_property
    def _groupings(self) -> dict[str, Grouping]:
        return self.labelled(self.structure(self.effects_in_groups).groupings)

    def groupings(self) -> dict[str, Grouping]:
        return self._groupings

    def grouping(self, name: str) -> Grouping | None:
        if name in self.groupings() or name in self.table:
            return self.groupings().get(name)
        return self.labelled(self.structure(self._cases.graph.effects).groupings).get(name)

    def latent_variables(self, effects: Sequence[str], with_shared: bool) -> list[str]:
        """Those with a value for each case or group. A few effects that most cases share, such as
        shrunken coefficients, are among them only `with_shared`.
        """
        graph, found = self._cases.graph, []
        for j, (rv, (name, shape)) in enumerate(zip(graph.rvs, graph.variables.items())):
            if rv.name in effects or (shape and not rv.dtype.startswith("float")):
                is_few = rv.name in effects and np.prod(shape) <= FEW_EFFECTS
                found += [] if is_few and not with_shared and self._reach(j) > 0.5 else [name]
        return found

    def _reach(self, variable: int) -> float:
        """The share of the cases whose term the variable's first value enters."""
        graph = self._cases.graph
        points = np.tile(np.where(graph.is_continuous, graph.probe_point, graph.start), (2, 1))
        points[1, graph.first_coordinates[variable]] += 0.1
        return float(np.mean(np.diff(self._objective.case_logliks(points), axis=0) != 0))

    def recording(self) -> Recording | None:
        whole = self._cases.graph.recording()
        return whole and whole.take(self._objective.rows)

    def components(self) -> Sequence[int | None]:
        return self._cases.components()

    @property
    def _places(self) -> Array:
        """Of the cases, among the response's values."""
        source = self._objective
        return source.by_case(np.arange(source.y.size)) if self._cases.graph.probe else source.rows

    @cached_property
    def _predictors(self) -> pd.DataFrame:
        graph = self._cases.graph
        shapes = graph.member_shapes if graph.is_several else [self._cases.case_shape]
        frames = [
            pd.DataFrame(
                predictors_of(graph.model, member, shape), pd.RangeIndex(int(np.prod(shape)))
            )
            for member, shape in zip(graph.members, shapes)
        ]
        frame = pd.concat(frames, ignore_index=True).iloc[self._places]
        if self._cases.source.table is not None:
            table = self.table
            frame = table[columns_behind([column.to_numpy() for _, column in frame.items()], table)]
        elif self._cases.source.data is not None:
            frame = named_by(frame, self.table)
        return frame.reset_index(drop=True)

    def predictors(self) -> pd.DataFrame:
        return self._predictors

    def other_columns(self) -> pd.DataFrame:
        table = self.table
        responses = columns_behind(list(self.observed().T), table)
        return table.drop(
            columns=[*self._predictors, *responses, self._cases.name], errors="ignore"
        )

    def motion(self, covariate: str) -> Any:
        return self._cases.motion(covariate, self._objective.rows)

    def natural_draws(self, posterior: Any) -> Array:
        return self._cases.natural_draws(posterior)

    def all_points(self, posterior: Any) -> Array:
        """On the sampler's scale."""
        return self._objective.points(self._cases.natural_draws(posterior))


def effects_left_in(model: ObservedModel) -> Sequence[str]:
    return model.effects_left_in() if isinstance(model, PymcModel) else ()
