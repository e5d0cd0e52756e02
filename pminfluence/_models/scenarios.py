"""A model's mean response at other values of its data, averaged over some rows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import Split
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.sort import ArgSortOp, SortOp

from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.errors import (
    InputError,
    ModelError,
    UnsupportedError,
    running_model,
    unknown,
)
from pminfluence._core.wording import printable, quoted
from pminfluence._data.posterior_trees import SAMPLE_DIMS, flat
from pminfluence._fitting.fitted import Averages
from pminfluence._graphs.calculus import BUILD_LOCK
from pminfluence._graphs.operations import INDEXING
from pminfluence._graphs.stacked import StackedProgram, in_pieces
from pminfluence._models.bambi_model import mean_parameter, predicted_parameters, predictor_names
from pminfluence._models.fitted import PymcModel
from pminfluence._models.means import Mean, observed_mean
from pminfluence._models.parameters import frozen, without_draws
from pminfluence._models.sampled import Sampled

Average = Callable[[xr.Dataset], xr.DataArray]
"""The mean over the rows, at each draw."""
Values = Mapping[str, Any]
Weigh = Callable[[tuple[int, ...]], Array]
"""From the shape of the rows to their weights, which add up to 1."""


class Scenarios(ABC):
    kind: str
    """What a predictor is called."""
    data: dict[str, Any]
    """All of the model's, as fitted."""
    predictors: list[str]
    """Those that the mean depends on."""
    needed: list[str]
    """Those that new rows must have."""
    factors: list[Array]
    """Of the fitted rows' weights: their trials, and their case weights."""

    @abstractmethod
    def converted(self, name: str, value: Any, like: Any) -> Any:
        """`like` has the shape that it must take."""

    @abstractmethod
    def average(self, values: Values, are_new: bool, weigh: Weigh) -> Average:
        """The other data stay as they were fitted."""

    def inputs(self) -> Iterator[tuple[str | None, Array]]:
        """Every array that the mean is made of, with its name if it has one."""
        return ((name, np.asarray(self.data[name])) for name in self.predictors)


def scenarios_of(sampled: Sampled, names: Collection[str]) -> Scenarios:
    """Of several responses, it is of the one whose mean those names enter."""
    if isinstance(model := sampled.observed_model, Averages):
        return _OfRegression(model)
    if not isinstance(model, PymcModel):
        raise UnsupportedError(
            "This model has no mean at other data. Write a function of the draws."
        )
    if sampled.sampler_points is None:
        raise UnsupportedError("The mean needs draws of all the model's variables. Pass those.")
    if sampled.as_sampled.source.bambi:
        return _OfBambi(sampled.as_sampled, sampled.posterior.isel(chain=[0], draw=[0]))
    return _OfData(sampled.as_sampled, names)


def _by_draw(values: Array, drawn: xr.Dataset, is_vector: bool = False) -> xr.DataArray:
    shaped = values.reshape(drawn.sizes["chain"], drawn.sizes["draw"], -1)
    by_category = xr.DataArray(shaped, dims=[*SAMPLE_DIMS, "category"])
    return by_category if is_vector else by_category.squeeze("category")


def _substituted(output: Tensor, new: Mapping[Tensor, Tensor]) -> Tensor:
    """Unlike PyTensor's own, it lets shapes change and lets a variable stand for itself."""
    known = dict(new)
    for node in toposort([output], blockers=new):
        inputs = [known.get(x, x) for x in node.inputs]
        if any(ours is not theirs for ours, theirs in zip(inputs, node.inputs)):
            again = node.clone_with_new_inputs(inputs, strict=False)
            known = dict(zip(node.outputs, again.outputs)) | known
    return known.get(output, output)


def _factors(model: PymcModel, rv: Tensor, mean: Mean | None) -> list[Array]:
    graph, factors = model.case_model.graph, []
    shape = graph.responses[rv].shape
    if mean and mean.trials is not None:
        program = graph.of_values([], [mean.trials]).program(len(graph.rvs))
        factors.append(program([0], *graph.as_stacks(graph.start[None, None]))[0][0, 0])
    if (recording := model.recording()) and recording.weights.size == np.prod(shape):
        factors.append(recording.weights.reshape(shape))
    return factors


class _OfData(Scenarios):
    kind = "pm.Data in the response's mean"

    def __init__(self, model: PymcModel, names: Collection[str]) -> None:
        self._model, self._graph = model, (graph := model.case_model.graph)
        own = graph.model
        self.data = {x.name: np.asarray(x.get_value()) for x in own.data_vars}
        responses = list(graph.responses)
        if len(responses) > 1:
            responses = [rv for rv in responses if {*names} & {x.name for x in self._behind(rv)}]
        if len(responses) != 1:
            raise UnsupportedError(
                f"The mean must be of one observed variable, and {quoted(names)} enters "
                f"{quoted([rv.name for rv in responses]) or 'none'}. Choose one by var_name=, or "
                "write the quantity as a function of the draws."
            )
        (rv,) = responses
        with BUILD_LOCK:
            self._mean = mean = observed_mean(rv)
        self._leaves = set(ancestors([mean.value], own.basic_RVs))
        is_category = mean.is_vector and not rv.owner.op.ndim_supp
        shape = graph.responses[rv].shape
        self._shape = (shape[:-1] if mean.is_vector and not is_category else shape) or (1,)
        everything = set(ancestors([mean.value]))
        self.predictors = [name for name in self.data if own[name] in everything]
        self.needed = [
            name
            for name in self.predictors
            if own[name] in self._leaves and self.data[name].shape[:1] == self._shape[:1]
        ]
        self.factors = _factors(model, rv, mean)

    def _behind(self, rv: Tensor) -> set[Tensor]:
        return set(ancestors(rv.owner.inputs, self._graph.model.observed_RVs))

    def inputs(self) -> Iterator[tuple[str | None, Array]]:
        yield from super().inputs()
        for x in self._leaves:
            if isinstance(x, Constant) and isinstance(x.data, np.ndarray):
                yield None, x.data

    def converted(self, name: str, value: Any, like: Any) -> Array:
        try:
            new = np.broadcast_to(np.asarray(value, dtype=float), np.shape(like))
        except (ValueError, TypeError):
            raise InputError(
                f"{quoted([name])} can't be set to {printable(value)}. Give a number, or an array "
                f"of its shape, {np.shape(like)}."
            ) from None
        if np.isnan(new).any():
            raise InputError(f"The new values of {quoted([name])} have gaps. Give each row one.")
        # Whole numbers stay whole, for they may be an index.
        whole = new.astype(dtype := self.data[name].dtype)
        return whole if dtype.kind == "f" or (whole == new).all() else new

    def _statistics(self, names: Collection[str], output: Tensor) -> tuple[list[Tensor], bool]:
        """What the graph takes of those data's rows together, such as a mean; and whether the
        output follows their rows in any other way.
        """
        model = self._graph.model
        counts = {self._shape[0], *(n for name in names for n in self.data[name].shape[:1])}
        by_row, summaries = {model[name] for name in names}, dict[Tensor, None]()

        def shape_of(x: Tensor) -> tuple[int, ...]:
            # A Deterministic of pymc.dims keeps its wrapping.
            return self._graph.shape_of(getattr(x, "values", x))

        def loses_rows(x: Tensor, given: Tensor) -> bool:
            op = x.owner.op
            if isinstance(op, Elemwise | DimShuffle | Reshape | SpecifyShape | Split):
                return False
            if isinstance(op, INDEXING) and x.ndim >= given.ndim:
                return False
            shape = shape_of(x)
            is_smaller = math.prod(shape) < math.prod(shape_of(given))
            return isinstance(op, SortOp | ArgSortOp) or (is_smaller and counts.isdisjoint(shape))

        for node in toposort([output], blockers=model.basic_RVs):
            varying = [x for x in node.inputs if x in by_row]
            # PyMC checks that all of a law's parameters are in range.
            if isinstance(node.op, Shape | Shape_i | All):
                continue
            for x in (x for x in node.outputs if hasattr(x, "ndim")):
                if not varying:
                    # A mean is a sum over a count, which must be the fitted one too.
                    if summaries.keys() & node.inputs and counts.isdisjoint(shape_of(x)):
                        summaries[x] = None
                elif not all(loses_rows(x, given) for given in varying):
                    by_row.add(x)
                elif set(ancestors([x])).isdisjoint(model.free_RVs):
                    summaries[x] = None
                else:
                    raise UnsupportedError(
                        f"The model takes parameters and {quoted(names)} together over all the "
                        "rows, so one row has no mean by itself. Write the quantity as a function "
                        "of the draws."
                    )
        return list(summaries), output in by_row

    def _at(self, values: Values) -> Tensor:
        model = self._graph.model
        for rv in self._leaves.intersection(model.basic_RVs):
            priors = [
                x for own in ancestors([rv]) if own in model.basic_RVs for x in own.owner.inputs
            ]
            names = [name for name in values if model[name] in set(ancestors(priors))]
            tensors = [x for x in priors if hasattr(x, "ndim")] if names else []
            if any(self._statistics(names, x)[1] for x in tensors):
                raise UnsupportedError(
                    f"{quoted(names)} enters the law of {quoted([rv.name])}, whose values would "
                    "stay as they were. Write that as its mean plus a deviate, or write the "
                    "quantity as a function of the draws."
                )
        held = [*self._statistics(values, self._mean.value)[0], *model.basic_RVs]
        new = {model[name]: pt.constant(value) for name, value in values.items()}
        for name, value in values.items():
            for dim, length in zip(model.named_vars_to_dims.get(name) or (), value.shape):
                if dim in model.dim_lengths:
                    new[model.dim_lengths[dim]] = pt.constant(length, dtype="int64")
        with running_model("the mean at those data"):
            return _substituted(self._mean.value, new | dict(zip(held, held)))

    def _shape_at(self, mean: Tensor) -> tuple[int, ...]:
        graph = self._graph
        with running_model("the mean at those data"):
            program = graph.of_values([], [mean]).program(len(graph.rvs))
            shape = program([0], *graph.as_stacks(graph.start[None, None]))[0].shape[2:]
        return shape[: len(shape) - self._mean.is_vector]

    def _new_shape(self, values: Values) -> tuple[int, ...]:
        """Fitted rows may lie in the graph itself, and go unseen if they are as many."""
        counts = {len(values[name]) for name in self.needed}
        if len(counts) > 1:
            raise InputError(f"In at=, {quoted(self.needed)} must have as many rows each.")
        count = counts.pop() if counts else self._shape[0]
        longer = {name: np.concatenate([values[name]] * 2) for name in self.needed}
        probed, rows = (
            ({**values, **longer}, 2 * count) if count == self._shape[0] else (values, count)
        )
        try:
            is_free = self._shape_at(self._at(probed))[:1] == (rows,)
        except ModelError:
            is_free = False
        if self.needed and not is_free:
            raise UnsupportedError(
                "The mean can't be worked out for those new rows: the model has something else "
                "for each fitted row, or at= has a value that it can't take. Put each predictor "
                "and index in a pm.Data, and give it in at=."
            )
        return (count, *self._shape[1:])

    def average(self, values: Values, are_new: bool, weigh: Weigh) -> Average:
        graph, is_vector = self._graph, self._mean.is_vector
        with BUILD_LOCK:
            weights = weigh(self._new_shape(values) if are_new else self._shape)
            weighted = self._at(values) * (weights[..., None] if is_vector else weights)
            total = weighted.sum(tuple(range(weighted.ndim - is_vector)))
            program = graph.of_values([], [total]).program(len(graph.rvs))
        return partial(_of_points, self._model, program, is_vector)


def _of_points(
    model: PymcModel, program: StackedProgram, is_vector: bool, drawn: xr.Dataset
) -> xr.DataArray:
    stacks = model.case_model.graph.as_stacks(model.all_points(drawn)[:, None])
    return _by_draw(in_pieces(program, [0], stacks)[0], drawn, is_vector)


class _OfTable(Scenarios):
    kind = "predictor"

    def __init__(self, table: pd.DataFrame, predictors: list[str]) -> None:
        self._table, self.predictors, self.needed = table, predictors, predictors
        self.data = dict(table.items())

    def converted(self, name: str, value: Any, like: Any) -> Any:
        old, values = self.data[name], np.asarray(value, dtype=object)
        if values.shape not in ((), np.shape(like)):
            raise InputError(f"Set {quoted([name])} to one value, or to one for each of its rows.")
        new = pd.Series(np.broadcast_to(values, np.shape(like)))
        if name not in self.predictors:
            return new.infer_objects()
        if old.dtype.kind in "iuf":
            if (numbers := pd.to_numeric(new, errors="coerce")).isna().any():
                raise InputError(f"{quoted([name])} is numeric. Set it to a number in each row.")
            return numbers
        if old.dtype.kind != "M" and not (is_level := new.isin(levels := old.unique())).all():
            raise unknown(f"level of {quoted([name])}", new[~is_level].iloc[0], levels)
        return new.astype(old.dtype)

    def average(self, values: Values, are_new: bool, weigh: Weigh) -> Average:
        count = len(next(iter(values.values()))) if are_new else len(self._table)
        rows = (self._table.iloc[[0] * count] if are_new else self._table).reset_index(drop=True)
        return self._of_rows(rows.assign(**values), weigh((count,)))

    @abstractmethod
    def _of_rows(self, rows: pd.DataFrame, weights: Array) -> Average: ...


class _OfRegression(_OfTable):
    def __init__(self, fitted: Averages) -> None:
        super().__init__(fitted.table, fitted.predictor_columns())
        self._fitted, self.factors = fitted, [fitted.objective.weights]

    def _of_rows(self, rows: pd.DataFrame, weights: Array) -> Average:
        average = self._fitted.average_of(rows, weights)
        return lambda drawn: _by_draw(average(drawn), drawn)


class _OfBambi(_OfTable):
    def __init__(self, model: PymcModel, draw: xr.Dataset) -> None:
        source, rv = model.source, model.case_model.graph.response
        assert source.table is not None
        table = source.table if source.kept is None else source.table[source.kept]
        super().__init__(table, predictor_names(source.bambi))
        self._source, (self._parent, is_the_mean) = source, mean_parameter(source.bambi)
        try:
            self._mean: Mean | None = observed_mean(rv)
        except UnsupportedError:
            # Bambi writes a weighted response as a log-density of its own.
            if not (is_the_mean and model.recording()):
                raise
            self._mean = None
        self.factors = _factors(model, rv, self._mean)
        half = len(table) // 2
        self._parameters, some = (
            predicted_parameters(source.bambi, draw, rows) for rows in (table, table[:half])
        )
        whole = self._parameters.isel(__obs__=slice(half))
        if not all(np.allclose(whole[name], some[name], 1e-5) for name in some):
            raise UnsupportedError(
                "A term of the formula takes a statistic of the rows, which Bambi would take of "
                "the changed ones. Write it with center() or scale(), or as a column of the data."
            )

    @cached_property
    def _names(self) -> list[str]:
        return [name for name in map(str, self._parameters) if name in self._source.model]

    def _program(self, weights: Array) -> StackedProgram:
        """Of the law's parameters. A limit that all the fitted rows share serves for any."""
        assert self._mean
        variables = [self._source.model[name] for name in self._names]
        slots = [pt.tensor(dtype=x.dtype, shape=(None,) * x.ndim) for x in variables]
        (mean,) = frozen([_substituted(self._mean.value, dict(zip(variables, slots)))])
        limits = [
            x for x in ancestors([mean]) if np.shape(getattr(x, "data", 0)) == (len(self._table),)
        ]
        shared = {x: pt.constant(x.data[:1]) for x in limits if (x.data == x.data[0]).all()}
        if len(shared) < len(limits) and len(weights) != len(self._table):
            raise UnsupportedError("Each fitted row has its own limits, so at= can't be used.")
        total = (_substituted(mean, shared).T * weights).sum(axis=-1)
        return StackedProgram(slots, [without_draws(total)], len(slots))

    def _of_rows(self, rows: pd.DataFrame, weights: Array) -> Average:
        mean, parent, names, bambi = self._mean, self._parent, self._names, self._source.bambi
        program = self._program(weights) if mean and not mean.is_chances else None
        ranks = [self._source.model[name].ndim for name in names]

        def at(drawn: xr.Dataset) -> xr.DataArray:
            parameters = predicted_parameters(bambi, drawn, rows)
            if mean and program:
                columns = [flat(parameters[name]) for name in names]
                stacks = [x[:, None] if rank else x for x, rank in zip(columns, ranks)]
                return _by_draw(in_pieces(program, [0], stacks)[0], drawn)
            means = parameters[parent].transpose(*SAMPLE_DIMS, "__obs__", ...)
            means = means / means.sum(means.dims[-1:]) if mean else means
            return means.dot(xr.DataArray(weights, dims="__obs__"))

        return at
