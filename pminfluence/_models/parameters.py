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

from pminfluence._core.deadline import check_time
from pminfluence._core.errors import InputError, running_model
from pminfluence._core.types import Array, Tensor
from pminfluence._graphs.calculus import BUILD_LOCK, NO_DERIVATIVE, gradient, kept
from pminfluence._graphs.compiling import compiled
from pminfluence._graphs.derived import Derived, Differentiable
from pminfluence._graphs.stacked import Runs, StackedProgram, in_pieces
from pminfluence._models import parts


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
        with BUILD_LOCK, pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            initial = model.initial_point(random_seed=0)
        self._shapes = [initial[value.name].shape for value in self._values]
        self._ends = np.cumsum([int(np.prod(shape)) for shape in self._shapes])
        self._kinds = [wide(value.dtype) for value in self._values]
        self.start = self.flatten([initial[value.name] for value in self._values])
        transformed = [parts.is_bounded(model, rv) for rv in self.rvs]
        self.is_bounded = (
            self.flatten([np.full(s, t) for s, t in zip(self._shapes, transformed)]) > 0
        )
        found = self._forward("natural", self._natural_tensors)(
            range(len(self.rvs)), *self.as_stacks(self.start[None, None])
        )
        self.variables = {self.reporting.name(rv): x.shape[2:] for rv, x in zip(self.rvs, found)}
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

    def coordinates_of(self, variable: int) -> Array:
        """That variable's places in a point, in its own shape."""
        places = np.arange(self.first_coordinates[variable], self._ends[variable])
        return places.reshape(self._shapes[variable])

    @property
    def is_continuous(self) -> Array:
        kinds = [value.dtype.startswith("float") for value in self._values]
        return np.repeat(kinds, np.diff(self._ends, prepend=0))

    def _split(self, point: Array) -> list[Array]:
        return [stack[0, 0, ...] for stack in self.as_stacks(point[None, None])]

    def as_stacks(self, points: Array) -> list[Array]:
        """Each variable's piece of points that have two axes in front."""
        pieces = zip([0, *self._ends], self._ends, self._shapes, self._kinds)
        return [
            points[..., start:end].reshape(points.shape[:2] + shape).astype(kind, copy=False)
            for start, end, shape, kind in pieces
        ]

    def _function(self, key: Hashable, build: Callable[[], tuple[Any, Any]]) -> Any:
        """None if PyTensor lacks a derivative that the function needs."""

        def function() -> Any:
            with contextlib.suppress(*NO_DERIVATIVE):
                inputs, outputs = build()
                return running_model(self.title)(compiled(inputs, frozen(outputs)))
            return None

        return self.built(key, function)

    def _run(
        self, program: Runs, wanted: Sequence[int], stacks: Sequence[Any], *plain: Any
    ) -> list[Array]:
        check_time()
        with running_model(self.title):
            return in_pieces(program, wanted, stacks, *plain)

    def on_stack(
        self,
        key: Hashable,
        build: Callable[[], tuple[list[Tensor], list[Tensor]]],
        wanted: Sequence[int],
        points: Array,
        *plain: Array,
    ) -> list[Array]:
        """Flat outputs at many points. `build` gives the further inputs, and the outputs."""

        def program() -> StackedProgram:
            inputs, outputs = build()
            return StackedProgram([*self._values, *inputs], frozen(outputs), len(self._values))

        stacked = self.built(("stacked", key), program)
        stacks = self.as_stacks(points[:, None])
        found = self._run(stacked, wanted, stacks, *plain)
        return [result[:, 0] for result in found]

    def _as_pieces(self, vectors: Sequence[Tensor], chosen: Sequence[int]) -> dict[Tensor, Tensor]:
        """Each variable's value, as the next piece of the vector that is chosen for it."""
        pieces, starts = {}, [0] * len(vectors)
        for is_chosen, value, shape in zip(chosen, self._values, self._shapes):
            piece = vectors[is_chosen][
                starts[is_chosen] : (end := starts[is_chosen] + int(np.prod(shape)))
            ]
            pieces[value] = value.type.filter_variable(piece.reshape(shape).astype(value.dtype))
            starts[is_chosen] = end
        return pieces

    def _in_values(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return self.model.replace_rvs_by_values(list(tensors))

    def _natural_tensors(self) -> list[Tensor]:
        return self._in_values([self.reporting.forward(self.model, rv) for rv in self.rvs])

    def built(self, key: Hashable, build: Callable[[], Any]) -> Any:
        return kept(self._functions, key, running_model(self.title)(build))

    def _graph_of(self, key: str, tensors: Callable[[], list[Tensor]]) -> Differentiable:
        return self.built((key, "graph"), lambda: Differentiable(self._values, frozen(tensors())))

    def _forward(self, key: str, tensors: Callable[[], list[Tensor]]) -> StackedProgram:
        return self.built(key, lambda: self._graph_of(key, tensors).program(len(self._values)))

    def values_of(
        self, key: str, tensors: Callable[[], list[Tensor]], points: Array
    ) -> list[Array]:
        """Each tensor of the parameters alone, flat, at each point."""
        program = self._forward(key, tensors)
        wanted = range(len(self._graph_of(key, tensors).given[1]))
        return [x[:, 0] for x in self._run(program, wanted, self.as_stacks(points[:, None]))]

    def shape_of(self, variable: Tensor) -> tuple[int, ...]:
        function = self._function(variable, lambda: (self._values, self._in_values([variable])))
        return np.shape(function(*self._split(self.start))[0])

    def natural(self, point: Array) -> Array:
        return self.naturals(point[None])[0]

    def naturals(self, points: Array) -> Array:
        if not len(points):
            return np.zeros((0, len(self.names)))
        return np.hstack(self.values_of("natural", self._natural_tensors, points))

    def _pushforward(
        self, key: str, tensors: Callable[[], list[Tensor]], point: Array, directions: Array
    ) -> list[Array]:
        """How each tensor moves along each direction, flat."""

        def derive(values: list[Tensor], outputs: list[Tensor]) -> Any:
            along, dummies = [v.type() for v in values], [o.type() for o in outputs]
            pulled = gradient(dot(outputs, dummies), values)
            pushed = gradient(dot(pulled, along), dummies)
            zeros = {dummy: pt.zeros_like(output) for dummy, output in zip(dummies, outputs)}
            total = pt.add(0.0, *(output.sum() for output in outputs))
            return [*values, *along], [], [total, *graph_replace(pushed, zeros, strict=False)]

        graph = self._graph_of(key, tensors)
        program = self.built((key, "pushforward"), lambda: Derived(graph, derive))
        some = directions if len(directions) else np.zeros((1, len(point)))
        stacks = [*self.as_stacks(point[None, None]), *self.as_stacks(some[None])]
        found = self._run(program, range(1, 1 + len(graph.given[1])), stacks)
        return [result[0, : len(directions)] for result in found]

    def jacobian(self, point: Array, coordinates: Array | None = None) -> Array:
        places = np.arange(len(point))
        axes = 1.0 * (places == (places if coordinates is None else coordinates)[:, None])
        return np.hstack(self._pushforward("natural", self._natural_tensors, point, axes)).T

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
        sampled = [self.reporting.backward(self.model, rv, typed[rv]) for rv in self.rvs]
        free = dict(zip(self.rvs, replace_rvs_by_values(sampled, rvs_to_values=typed)))
        values = [
            transform.forward(free[rv], *rv.owner.inputs) if transform else free[rv]
            for rv in self.rvs
            for transform in [self.model.rvs_to_transforms.get(rv)]
        ]
        return [natural], replace_rvs_by_values(values, rvs_to_values=free)

    def unconstrain(self, natural: Array) -> Array:
        return self.unconstrain_all(np.asarray(natural, dtype=float)[None])[0]

    def unconstrain_all(self, natural: Array) -> Array:
        def build() -> StackedProgram:
            inputs, outputs = self._unconstraining()
            return StackedProgram(inputs, frozen(outputs), 1)

        if not len(natural):
            return np.zeros((0, len(self.start)))
        program = self.built("unconstrain", build)
        return np.concatenate(self._run(program, range(len(self.rvs)), [natural[:, None]]), 2)[:, 0]
