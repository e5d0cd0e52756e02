"""A user's free variables as one vector, on the sampler's scale and on their own."""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import clone
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs
from scipy.sparse import issparse

from pminfluence._arrays import blocks
from pminfluence._errors import InputError, from_inside
from pminfluence._graphs.calculus import BUILD_LOCK, NO_DERIVATIVE, gradient
from pminfluence._graphs.compiling import compiled
from pminfluence._graphs.stacked import StackedProgram
from pminfluence._models import parts
from pminfluence._types import Array, Tensor

_IN_CACHE = 2**17
MANY_POINTS = 200
"""Fewer don't repay building a graph that takes many at once."""


def frozen(outputs: Sequence[Tensor]) -> list[Tensor]:
    tensors = [pt.as_tensor(output) for output in outputs]
    data = [
        x for x in graph_inputs(tensors) if isinstance(x, SharedVariable) and hasattr(x, "ndim")
    ]
    constants = {
        x: x.type.make_constant(value)
        if issparse(value := x.get_value())
        else pt.constant(value, dtype=x.dtype)
        for x in data
    }
    return graph_replace(tensors, constants) if constants else tensors


def without_draws(output: Tensor) -> Tensor:
    """PyMC's formulas read shapes off random variables, which must not be left in the graph."""
    with pytensor.config.change_flags(cxx=""):
        copied = clone([], [output], copy_inputs=False)[1][0]
        return rewrite_graph(copied, include=("ShapeOpt", "canonicalize"))


def wide(dtype: Any) -> Any:
    return np.dtype(float if np.dtype(dtype).kind == "f" else dtype)


def dot(left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    return pt.add(0.0, *((a * b).sum() for a, b in zip(left, right)))


class ModelParameters:
    title = "the model"
    """What an error says that it was working on."""

    def __init__(self, model: Any, reporting: parts.Reporting | None) -> None:
        self.model, self.reporting = model, reporting or parts.Reporting()
        self.rvs = parts.free_variables(model)
        if not self.rvs:
            raise InputError("The model has no free parameter, so no case can influence it.")
        self._values = [model.rvs_to_values[rv] for rv in self.rvs]
        self._functions: dict[Hashable, Any] = {}
        self.known: dict[Hashable, bool] = {}
        """What numerical checks have shown of the model."""
        with BUILD_LOCK, pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            initial = model.initial_point(random_seed=0)
        self._shapes = [initial[value.name].shape for value in self._values]
        self._ends = np.cumsum([int(np.prod(shape)) for shape in self._shapes])
        self.start = self.flatten([initial[value.name] for value in self._values])
        transformed = [parts.is_bounded(model, rv) for rv in self.rvs]
        self.is_bounded = (
            self.flatten([np.full(s, t) for s, t in zip(self._shapes, transformed)]) > 0
        )
        self.variables = {
            self.reporting.name(rv): np.shape(value)
            for rv, value in zip(self.rvs, self._natural()(*self._split(self.start)))
        }
        self.names = [
            element
            for name, shape in self.variables.items()
            for element in parts.element_names(name, parts.axis_labels(model, name, shape))
        ]

    @staticmethod
    def flatten(pieces: Sequence[Array]) -> Array:
        return np.concatenate([np.ravel(piece) for piece in pieces], dtype=float)

    @property
    def first_coordinates(self) -> Array:
        return np.append(0, self._ends[:-1])

    @property
    def is_continuous(self) -> Array:
        kinds = [value.dtype.startswith("float") for value in self._values]
        return np.repeat(kinds, np.diff(self._ends, prepend=0))

    def _split(self, point: Array) -> list[Array]:
        pieces = zip(np.split(point, self._ends[:-1]), self._shapes, self._values)
        return [
            piece.reshape(shape).astype(wide(value.dtype), copy=False)
            for piece, shape, value in pieces
        ]

    def _function(self, key: Hashable, build: Callable[[], tuple[Any, Any]]) -> Any:
        """None if PyTensor lacks a derivative that the function needs."""
        with BUILD_LOCK:
            if key not in self._functions:
                function = None
                with from_inside(self.title), contextlib.suppress(*NO_DERIVATIVE):
                    inputs, outputs = build()
                    function = from_inside(self.title)(compiled(inputs, frozen(outputs)))
                self._functions[key] = function
            return self._functions[key]

    def on_stack(
        self,
        key: Hashable,
        build: Callable[[], tuple[list[Tensor], list[Tensor]]],
        wanted: Sequence[int],
        points: Array,
        *plain: Array,
    ) -> list[Array]:
        """Flat outputs at many points. `build` gives the further inputs, and the outputs."""
        with BUILD_LOCK:
            if ("stacked", key) not in self._functions:
                point = pt.tensor(dtype="float64", shape=self.start.shape)
                inputs, outputs = build()
                pieces = self._as_pieces([point], [0] * len(self._values))
                outputs = graph_replace(frozen(outputs), pieces, strict=False)
                self._functions["stacked", key] = StackedProgram([point, *inputs], outputs, 1)
        with from_inside(self.title):
            return _in_runs(self._functions["stacked", key], wanted, points, *plain)

    def _as_pieces(self, vectors: Sequence[Tensor], chosen: Sequence[int]) -> dict[Tensor, Tensor]:
        """Each variable's value, as the next piece of the vector that is chosen for it."""
        pieces, starts = {}, [0] * len(vectors)
        for own, value, shape in zip(chosen, self._values, self._shapes):
            piece = vectors[own][starts[own] : (end := starts[own] + int(np.prod(shape)))]
            pieces[value] = value.type.filter_variable(piece.reshape(shape).astype(value.dtype))
            starts[own] = end
        return pieces

    def _in_values(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return self.model.replace_rvs_by_values(list(tensors))

    def _natural_tensors(self) -> list[Tensor]:
        return self._in_values([self.reporting.forward(self.model, rv) for rv in self.rvs])

    def _natural(self) -> Any:
        return self._function("natural", lambda: (self._values, self._natural_tensors()))

    def shape_of(self, variable: Tensor) -> tuple[int, ...]:
        function = self._function(variable, lambda: (self._values, self._in_values([variable])))
        return np.shape(function(*self._split(self.start))[0])

    def natural(self, point: Array) -> Array:
        return self.flatten(self._natural()(*self._split(point)))

    def _pushforward(
        self, key: str, tensors: Callable[[], list[Tensor]], point: Array, directions: Array
    ) -> Any:
        def build() -> tuple[Any, Any]:
            outputs = tensors()
            along, dummies = [v.type() for v in self._values], [o.type() for o in outputs]
            pulled = gradient(dot(outputs, dummies), self._values)
            pushed = gradient(dot(pulled, along), dummies)
            zeros = {dummy: pt.zeros_like(output) for dummy, output in zip(dummies, outputs)}
            return [*self._values, *along], graph_replace(pushed, zeros, strict=False)

        function = self._function(("pushforward", key), build)
        return (function(*self._split(point), *self._split(direction)) for direction in directions)

    def jacobian(self, point: Array, coordinates: Array | None = None) -> Array:
        places = np.arange(len(point))
        axes: Any = ((places == j) * 1.0 for j in (places if coordinates is None else coordinates))
        columns = self._pushforward("natural", self._natural_tensors, point, axes)
        return np.column_stack([self.flatten(column) for column in columns])

    def _unconstraining(self) -> tuple[list[Tensor], list[Tensor]]:
        natural, shapes = (
            pt.tensor(dtype="float64", shape=(len(self.names),)),
            self.variables.values(),
        )
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)]).tolist()
        typed = {
            rv: natural[start:end].reshape(shape).astype(rv.dtype)
            for rv, start, end, shape in zip(self.rvs, ends, ends[1:], shapes)
        }
        own = [self.reporting.backward(self.model, rv, typed[rv]) for rv in self.rvs]
        free = dict(zip(self.rvs, replace_rvs_by_values(own, rvs_to_values=typed)))
        values = [
            transform.forward(free[rv], *rv.owner.inputs) if transform else free[rv]
            for rv in self.rvs
            for transform in [self.model.rvs_to_transforms.get(rv)]
        ]
        return [natural], replace_rvs_by_values(values, rvs_to_values=free)

    def unconstrain(self, natural: Array) -> Array:
        function = self._function("unconstrain", self._unconstraining)
        return self.flatten(function(np.asarray(natural, dtype=float)))

    def unconstrain_all(self, natural: Array) -> Array:
        if len(natural) < MANY_POINTS:
            return np.array([self.unconstrain(own) for own in natural])
        with BUILD_LOCK:
            if "unconstrain all" not in self._functions:
                inputs, outputs = self._unconstraining()
                self._functions["unconstrain all"] = StackedProgram(inputs, frozen(outputs), 1)
        return np.hstack(
            _in_runs(self._functions["unconstrain all"], range(len(self.rvs)), natural)
        )


def _in_runs(
    program: StackedProgram, wanted: Sequence[int], points: Array, *plain: Array
) -> list[Array]:
    width, results = (
        max(program.widest, points.shape[1], *(own.size for own in plain)),
        list[Array](),
    )
    for run in blocks(len(points), max(1, _IN_CACHE // width)):
        found = [own.reshape(len(own), -1) for own in program(wanted, points[run, None], *plain)]
        results = results or [np.empty((len(points), own.shape[1])) for own in found]
        for result, own in zip(results, found):
            result[run] = own
    return results
