"""A user's model seen case by case: labels, covariates, and posterior draws in its coordinates."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.scalar as ps
from pymc.distributions.censored import CensoredRV
from pymc.distributions.continuous import TruncatedNormalRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph.traversal import ancestors, toposort, walk
from pytensor.tensor.random.op import RandomVariable

from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.compat import INDEXING_BY_ARRAYS
from pminfluence._core.errors import InputError, unknown
from pminfluence._core.wording import quoted
from pminfluence._data.cases import case_labels, columns_behind, frame_labels
from pminfluence._data.frames import Lookup
from pminfluence._graphs.operations import INCREMENTING, INDEXING, is_made_by, scalar_type
from pminfluence._models.field_objective import FieldObjective
from pminfluence._models.likelihood import VarName
from pminfluence._models.objective import DataMotion, ModelObjective
from pminfluence._models.parameters import axis_labels, cell_labels, observed_cases, whole_variable
from pminfluence._models.sources import Source

# The arrays in a user's graph that have a row for each case, under the best names to be had.


def predictors_of(model: Any, response: Tensor, shape: tuple[int, ...]) -> dict[str, Array]:
    """One with no name of its own is called after its coefficient."""
    by_name: dict[str, Array] = {}
    for variable, values in _arrays(model, response):
        name = variable.name or _by_its_coefficient(model, response, variable)
        if values.shape == shape:
            columns = [(name, values.ravel())]
        elif values.ndim == 2 and values.shape[:1] == shape:
            labels = axis_labels(model, variable.name, values.shape)[1]
            columns = [(f"{name}[{j}]", column) for j, column in zip(labels, values.T)]
        else:
            continue
        for name, column in columns:
            if variable.name or np.ptp(column.astype(float)):
                by_name[f"{name} {len(by_name) + 1}" if name in by_name else name] = column
    return by_name


def _by_its_coefficient(model: Any, response: Tensor, array: Tensor) -> str:
    free = set(model.free_RVs)
    for node in toposort([response], blockers=free):
        if array in set(ancestors(node.inputs, free)) and not _is_draw(node.outputs[-1]):
            named = [x for x in ancestors(node.inputs, {*free, *model.deterministics}) if x.name]
            named = [x for x in named if not free.isdisjoint(ancestors([x]))]
            if named:
                return f"predictor of {named[0].name}" if len(named) == 1 else "predictor"
    return "predictor"


def with_predictors(model: Any, response: Tensor) -> set[Tensor]:
    """All that meets a predictor otherwise than by being added to it, and a factor's levels."""
    data, meeting = {x for x, values in _arrays(model, response) if values.size > 1}, set[Tensor]()
    for node in toposort([response]):
        if isinstance(node.op, INDEXING_BY_ARRAYS):
            meeting.update(x for x in ancestors(node.inputs[:1]) if getattr(x, "ndim", 0))
        if not data.isdisjoint(node.inputs):
            data.update(node.outputs)
            if scalar_type(node) not in (ps.Add, ps.Sub) and not _is_draw(node.outputs[-1]):
                meeting.update(ancestors([x for x in node.inputs if x not in data]))
    return meeting


def _predicting_inputs(variable: Tensor) -> list[Tensor]:
    """Censoring limits, bounds of truncation and numbers of trials predict nothing."""
    if (node := variable.owner) is None:
        return []
    if isinstance(node.op, CensoredRV):
        return node.inputs[:1]
    inputs = (
        node.inputs[:-2] if isinstance(node.op, TruncatedRV | TruncatedNormalRV) else node.inputs
    )
    is_law = isinstance(node.op, RandomVariable | SymbolicRandomVariable)
    return [
        x for x in inputs if not (is_law and "int" in getattr(x, "dtype", "") and not _is_draw(x))
    ]


def _is_draw(variable: Tensor) -> bool:
    """As a mixture's component is."""
    return isinstance(getattr(variable.owner, "op", None), RandomVariable | SymbolicRandomVariable)


def _arrays(model: Any, response: Tensor) -> Iterator[tuple[Tensor, Array]]:
    free = set(model.free_RVs)
    graph = list(walk([response], lambda x: [] if x in free else _predicting_inputs(x)))
    picks = [x for x in graph if is_made_by(x, (*INDEXING, *INCREMENTING))]
    indexes = set(ancestors([index for x in picks for index in x.owner.inputs[1:]]))
    for variable in graph:
        if variable.owner or variable in indexes or not hasattr(variable, "dtype"):
            continue
        values = variable.get_value() if hasattr(variable, "get_value") else variable.data
        if isinstance(values, np.ndarray):
            yield variable, values


def named_by(predictors: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """With each array that was made of one of the table's columns replaced by that column."""
    columns: dict[Any, Any] = {}
    for name, values in predictors.items():
        behind = columns_behind([values.to_numpy()], table)
        columns |= {variable: table[variable].array for variable in behind} or {name: values.array}
    return pd.DataFrame(columns, pd.RangeIndex(len(table)))


# A user's model seen case by case: labels, covariates, and posterior draws in its coordinates.


class ModelCases:
    def __init__(
        self, source: Source, var_name: VarName, priors: str, latent: Sequence[str] = ()
    ) -> None:
        self.source, self._member_labels = source, list[tuple[str, pd.Index]]()
        self.graph = graph = source.graph(var_name, priors, latent)
        self.name, observed = whole_variable(source.model, graph.response)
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
            observed = observed_cases(graph.response, observed, self.case_shape)
        shape = self.case_shape if observed is None or graph.is_several else observed.shape
        axes = axis_labels(source.model, self.name, shape)
        if source.kept is not None and shape == (source.kept.sum(),):
            shape, observed = source.kept.shape, source.kept
        has_table = source.table is not None and shape == (len(source.table),)
        index = cell_labels(axes)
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
            predictors = predictors_of(graph.model, graph.response, index.shape).values()
            return frame.set_axis(frame_labels(frame, index, response, predictors))
        labels, pieces = list[Any](), []
        for member, (name, member_labels) in zip(graph.members, self._member_labels):
            response = graph.responses.get(member, np.zeros(0)).ravel()
            predictors = predictors_of(graph.model, member, member_labels.shape).values()
            member_labels = frame_labels(frame, member_labels, response, predictors)
            labels += [(name, label) for label in case_labels(member_labels).tolist()]
            pieces.append(frame)
        return pd.concat(pieces).set_axis(pd.Index(labels, dtype=object, tupleize_cols=False))

    def _of_several(self) -> tuple[str, pd.Index, Array]:
        """Their names; a label for each value, missing or not; and which are observed."""
        graph, names, labels, masks = self.graph, [], list[Any](), []
        for member, shape in zip(graph.members, graph.member_shapes):
            name, observed = whole_variable(graph.model, member)
            observed = observed_cases(member, observed, shape)
            masks.append(np.ones(shape, bool) if observed is None else observed)
            axes = axis_labels(graph.model, name, masks[-1].shape or (1,))
            self._member_labels.append((name, cell_labels(axes)))
            cell_names = case_labels(cell_labels(axes)).tolist()
            is_plain = list(graph.responses) == [member]
            labels += cell_names if is_plain else [(name, label) for label in cell_names]
            names.append(name)
        index = pd.Index(labels, dtype=object, tupleize_cols=False)
        return " and ".join(names), index, np.concatenate([mask.ravel() for mask in masks])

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
                columns = axis_labels(self.source.model, data.name, values.shape)[1]
                for j, label in enumerate(columns):
                    choices[f"{data.name}[{label}]"] = data.name, j, values[:, j]
        if self.source.table is not None and (names := self.graph.design_derivatives):
            choices = {name: (name, None, self._whole[name].to_numpy(float)) for name in names}
        if not choices:
            raise InputError(
                "The covariate scheme needs a pm.Data with a row for each case, or a numeric "
                "predictor of Bambi's, and this model has none. Wrap the predictor in pm.Data."
            )
        if covariate not in choices:
            position = re.fullmatch(r"(.*)\[(\d+)\]", str(covariate))
            wanted = position and (position[1], int(position[2]))
            matches = [name for name, choice in choices.items() if choice[:2] == wanted]
            if not matches:
                raise unknown("covariate", covariate, choices)
            covariate = matches[0]
        name, column, values = choices[covariate]
        spread = float(np.std(values.ravel()[self._rows[rows]], ddof=1))
        if not spread > 0:
            raise InputError(
                f"The covariate {quoted([covariate])} is constant. Name one that varies."
            )
        is_fitted_only = name in self.graph.design_derivatives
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
