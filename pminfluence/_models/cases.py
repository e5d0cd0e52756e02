"""A user's model seen case by case: labels, covariates, and posterior draws in its coordinates."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._checks import unknown
from pminfluence._data.case_frames import frame_labels
from pminfluence._data.cases import case_labels
from pminfluence._data.lookup import Lookup
from pminfluence._errors import InputError
from pminfluence._fitting.grouping import Grouping
from pminfluence._fitting.recording import Recording
from pminfluence._fitting.subject import Subject
from pminfluence._models import parts
from pminfluence._models.case_model import CaseModel, case_model_of
from pminfluence._models.copies import changed_data
from pminfluence._models.effects import FEW_EFFECTS
from pminfluence._models.fields.objective import FieldObjective
from pminfluence._models.groupings import Structure
from pminfluence._models.members import VarName, potentials_with_cases
from pminfluence._models.objective import DataMotion, ModelObjective
from pminfluence._models.predictors import columns_behind, named_by, predictors_of
from pminfluence._models.sources import Source
from pminfluence._notes import fit_notes
from pminfluence._notes.note import Note
from pminfluence._types import Array
from pminfluence._wording import quoted


class ModelCases:
    def __init__(
        self, source: Source, var_name: VarName, priors: str, latent: Sequence[str] = ()
    ) -> None:
        self.source, self._member_labels = source, list[tuple[str, pd.Index]]()
        self.graph = graph = source.graph(var_name, priors, latent)
        self.name, observed = parts.whole_variable(source.model, graph.response)
        self.case_shape = graph.observed.shape if graph.probe else graph.case_shape
        if np.prod(self.case_shape) == 1:
            raise InputError(
                f"The likelihood of {quoted([self.name])} is one term. It is no normal or "
                "Student-t density of observed values, and no sum of one-step terms without gaps. "
                "Write it with a term for each case, such as its density given the earlier ones."
            )
        self.objective = ModelObjective(graph)
        if graph.probe:
            is_case = np.ones(self.case_shape, bool) if observed is None else observed
            self.objective = FieldObjective(graph, np.flatnonzero(is_case))
        elif not graph.is_several:
            observed = parts.observed_cases(graph.response, observed, self.case_shape)
        shape = self.case_shape if observed is None or graph.is_several else observed.shape
        axes = parts.axis_labels(source.model, self.name, shape)
        if source.kept is not None and shape == (source.kept.sum(),):
            shape, observed = source.kept.shape, source.kept
        has_table = source.table is not None and shape == (len(source.table),)
        index = parts.cell_labels(axes)
        if graph.is_several:
            self.name, index, observed = self._of_several()
            shape, has_table = observed.shape, False
        table = source.table if has_table else pd.DataFrame(index=index)
        if (frame := source.data) is not None:
            table = self._users_rows(frame, index if table is None else table.index, observed)
        assert table is not None
        self._whole = table.set_axis(case_labels(table.index))
        self._shape = shape
        self._given_index = table.index
        self._rows = np.arange(len(table)) if observed is None else np.flatnonzero(observed)
        self.labels = self._whole.index[self._rows]
        self.dropped = self._whole.index.delete(self._rows).tolist()

    def _users_rows(self, frame: pd.DataFrame, index: pd.Index, is_observed: Any) -> pd.DataFrame:
        """The frame's rows under their own labels. Several variables each have all its rows."""
        graph = self.graph
        if not graph.is_several:
            response = None
            if graph.observed.shape == self.case_shape and not graph.lacks_a_law:
                response = np.full(len(index), np.nan)
                rows = slice(None) if is_observed is None else is_observed.ravel()
                response[rows] = self.objective.by_case(graph.observed)
            return frame.set_axis(frame_labels(frame, index, response))
        labels, pieces = list[Any](), []
        for member, (name, own) in zip(graph.members, self._member_labels):
            response = graph.responses.get(member, np.zeros(0)).ravel()
            own = frame_labels(frame, own, response if len(response) == len(own) else None)
            labels += [(name, label) for label in case_labels(own).tolist()]
            pieces.append(frame)
        return pd.concat(pieces).set_axis(pd.Index(labels, dtype=object, tupleize_cols=False))

    def _of_several(self) -> tuple[str, pd.Index, Array]:
        """Their names; a label for each value, missing or not; and which are observed."""
        graph, names, labels, masks = self.graph, [], list[Any](), []
        for member, shape in zip(graph.members, graph.member_shapes):
            name, observed = parts.whole_variable(graph.model, member)
            observed = parts.observed_cases(member, observed, shape)
            masks.append(np.ones(shape, bool) if observed is None else observed)
            axes = parts.axis_labels(graph.model, name, masks[-1].shape or (1,))
            self._member_labels.append((name, parts.cell_labels(axes)))
            own = case_labels(parts.cell_labels(axes)).tolist()
            is_plain = list(graph.responses) == [member]
            labels += own if is_plain else [(name, label) for label in own]
            names.append(name)
        index = pd.Index(labels, dtype=object, tupleize_cols=False)
        return " and ".join(names), index, np.concatenate([own.ravel() for own in masks])

    def _with_data(self) -> pd.DataFrame:
        """Bambi's data frame; or else the response, and each pm.Data with a value for each case."""
        table = self._whole
        if len(table.columns):
            return table
        for data in self._data():
            if data.get_value().shape == self._shape:
                table = table.assign(**{data.name: data.get_value().ravel()})
        if (
            self.source.table is None
            and not self.graph.lacks_a_law
            and self.graph.observed.shape == self.case_shape
        ):
            response = pd.Series(self.objective.by_case(self.graph.observed), self._rows)
            table = table.assign(**{self.name: response.reindex(range(len(table))).to_numpy()})
        return table

    def table(self, rows: Array) -> pd.DataFrame:
        return self._with_data().iloc[self._rows[rows]]

    def column(self, given: Any, argument: str, rows: Array) -> pd.Series:
        index = self._given_index
        by_order = (
            self.source.table is None
            and self.source.data is None
            and isinstance(index, pd.RangeIndex)
        )
        lookup = Lookup(self._with_data(), index, self._rows[rows], self._shape, by_order)
        return lookup.column(given, argument)

    def _data(self) -> list[Any]:
        return [data for data in self.source.model.data_vars if hasattr(data, "get_value")]

    def components(self) -> Sequence[int | None]:
        size = (
            self.graph.observed.size // int(np.prod(self.case_shape)) * (not self.graph.is_several)
        )
        return range(size) if size > 1 else [None]

    def motion(self, covariate: str, rows: Array) -> DataMotion:
        choices: dict[str, tuple[str, int | None, Array]] = {}
        for data in self._data():
            values = data.get_value()
            if values.shape == self._shape:
                choices[data.name] = data.name, None, values
            elif values.ndim == 2 and values.shape[:1] == self._shape:
                columns = parts.axis_labels(self.source.model, data.name, values.shape)[1]
                for j, label in enumerate(columns):
                    choices[f"{data.name}[{label}]"] = data.name, j, values[:, j]
        if self.source.table is not None and (names := self.graph.design_slopes):
            choices = {name: (name, None, self._whole[name].to_numpy(float)) for name in names}
        if not choices:
            raise InputError(
                "The covariate scheme needs a pm.Data with a row for each case, or a numeric "
                "predictor of Bambi's, and this model has none. Wrap the predictor in pm.Data."
            )
        if covariate not in choices:
            position = re.fullmatch(r"(.*)\[(\d+)\]", str(covariate))
            wanted = position and (position[1], int(position[2]))
            found = [name for name, choice in choices.items() if choice[:2] == wanted]
            if not found:
                raise unknown("covariate", covariate, choices)
            covariate = found[0]
        name, column, values = choices[covariate]
        spread = float(np.std(values.ravel()[self._rows[rows]], ddof=1))
        if not spread > 0:
            raise InputError(
                f"The covariate {quoted([covariate])} is constant. Name one that varies."
            )
        is_fitted_only = name in self.graph.design_slopes
        return DataMotion(
            name, column, np.arange(len(self._rows)) if is_fitted_only else self._rows, spread
        )

    def natural_draws(self, posterior: Any, skipped: Sequence[str] = ()) -> Array:
        pieces = []
        for rv, (name, shape) in zip(self.graph.rvs, self.graph.variables.items()):
            if rv.name in skipped:
                continue
            draws = posterior[name].transpose("chain", "draw", ...) if name in posterior else None
            dims = self.source.model.named_vars_to_dims.get(name) or ()
            if draws is not None and set(dims) == set(draws.dims[2:]):
                draws = draws.transpose("chain", "draw", *dims)
            if draws is None or draws.shape[2:] != shape:
                fault = "lacks" if draws is None else "has another shape for"
                raise InputError(
                    f"The posterior is not this model's: it {fault} {quoted([name])}. Pass the one "
                    "that was sampled from this model, with all of its variables."
                    + " Bambi keeps it if you pass omit_offsets=False."
                    * name.endswith("_offset")
                )
            pieces.append(draws.values.reshape(draws.shape[0] * draws.shape[1], -1))
        return np.hstack(pieces, dtype=float)


class ModelSubject(Subject):
    def __init__(self, cases: ModelCases, objective: ModelObjective | None = None) -> None:
        self._cases, self._own = cases, objective or cases.objective
        self.labels = cases.labels[self._own.rows]
        self.response_name = cases.name if cases.graph.is_several else cases.graph.response.name
        self.source, self.var_name = cases.source, cases.graph.var_name

    @property
    def objective(self) -> ModelObjective:
        return self._own

    @property
    def table(self) -> pd.DataFrame:
        return self._cases.table(self._own.rows)

    def column(self, given: Any, argument: str) -> pd.Series:
        return self._cases.column(given, argument, self._own.rows)

    def observed(self) -> Array:
        if self._cases.graph.lacks_a_law:
            return np.zeros((len(self.labels), 0))
        return self._own.by_case(self._own.y).reshape(len(self.labels), -1)

    def all_observed(self) -> Array:
        graph = self._cases.graph
        shapes = [np.shape(graph.responses.get(own, ())) for own in graph.members]
        if graph.is_several and shapes == graph.member_shapes:
            return self._own.y[self._own.rows, None]
        return self.observed()

    @property
    def is_dependent(self) -> bool:
        return super().is_dependent or self._cases.graph.probe is not None

    def term_caveats(self) -> list[Note]:
        graph = self._cases.graph
        caveats = [fit_notes.one_step_terms(self._cases.name)] * graph.is_stepwise
        if passed := [
            own.name for own in potentials_with_cases(graph.model) if own not in graph.members
        ]:
            judged = [own.name for own in graph.members]
            caveats.append(fit_notes.potential_not_judged(judged, passed))
        sizes = [(rv, np.prod(shape)) for rv, shape in zip(graph.members, graph.member_shapes)]
        if whole := [
            rv.name
            for rv, size in sizes
            if size == 1 and np.size(graph.responses.get(rv, 0)) > 1 and graph.is_several
        ]:
            caveats.append(fit_notes.one_draw_as_one_case(whole))
        return caveats

    def coords(self) -> Mapping[str, Any]:
        return self.source.model.coords

    def lacking_variables(self, posterior: Any) -> list[str]:
        return [name for name in self._cases.graph.variables if name not in posterior.data_vars]

    def changed_data(self, tree: Any) -> list[str]:
        return list(changed_data(self.source.model, tree)) if self.source.table is None else []

    def coefficients(self) -> Sequence[str]:
        graph = self._cases.graph
        sizes = [int(np.prod(shape)) for shape in graph.variables.values()]
        is_free = [
            not parts.is_bounded(graph.model, rv) and "float" in rv.dtype for rv in graph.rvs
        ]
        return np.array(graph.names)[np.repeat(is_free, sizes)].tolist()

    def effects_left_in(self) -> Sequence[str]:
        model, reporting = self._cases.graph.model, self.source.reporting
        return [reporting.name(model[name]) for name in self._cases.graph.effects]

    @cached_property
    def case_model(self) -> CaseModel:
        return case_model_of(self._own)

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
        for name, own in groupings.items():
            if name in table and own.is_partition:
                theirs = Grouping.by_column(table[name])
                if own.has_the_groups_of(theirs):
                    found[name] = replace(own, labels=theirs.labels)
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
        return float(np.mean(np.diff(self._own.case_logliks(points), axis=0) != 0))

    def recording(self) -> Recording | None:
        whole = self._cases.graph.recording()
        return whole and whole.take(self._own.rows)

    def components(self) -> Sequence[int | None]:
        return self._cases.components()

    @property
    def _places(self) -> Array:
        """Of the cases, among the response's values."""
        own = self._own
        return own.by_case(np.arange(own.y.size)) if self._cases.graph.probe else own.rows

    @cached_property
    def _predictors(self) -> pd.DataFrame:
        graph = self._cases.graph
        shapes = graph.member_shapes if graph.is_several else [self._cases.case_shape]
        frames = [
            pd.DataFrame(predictors_of(graph.model, own, shape), pd.RangeIndex(int(np.prod(shape))))
            for own, shape in zip(graph.members, shapes)
        ]
        frame = pd.concat(frames, ignore_index=True).iloc[self._places]
        if self._cases.source.table is not None:
            table = self.table
            frame = table[columns_behind([own.to_numpy() for _, own in frame.items()], table)]
        elif self._cases.source.data is not None:
            frame = named_by(frame, self.table)
        return frame.reset_index(drop=True)

    def predictors(self) -> pd.DataFrame:
        return self._predictors

    def motion(self, covariate: str) -> Any:
        return self._cases.motion(covariate, self._own.rows)

    def natural_draws(self, posterior: Any) -> Array:
        return self._cases.natural_draws(posterior)

    def whole_points(self, posterior: Any) -> Array:
        """On the sampler's scale."""
        return self._own.points(self._cases.natural_draws(posterior))
