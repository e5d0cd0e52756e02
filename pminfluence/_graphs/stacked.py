"""Runs a user's graph on a stack of inputs at once.

A stacked array has two more axes in front, which broadcast. PyTensor's own vectorising loops in
Python over every indexing operation, and those are what a hierarchical model is made of.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from pminfluence._graphs.compiling import compiled, rewritten
from pminfluence._graphs.operations import NotVectorisedError
from pminfluence._graphs.stacked_operations import looped, stacked_function
from pminfluence._types import Array, Tensor


class StackedProgram:
    """The first `n_stacked` inputs are stacks, and so is every output. Shapes may not change."""

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], n_stacked: int) -> None:
        self._graph, self._n_stacked = rewritten(inputs, outputs), n_stacked
        self._given = inputs, outputs
        self._plan = cache(self._planned)
        self.largest = 0
        """The most elements of an array for one node, in the calls so far."""

    @cached_property
    def widest(self) -> int:
        """The most elements of the graph's data, which the arrays for one point seldom exceed."""
        data = [x.data for x in self._graph.variables if isinstance(x, Constant)]
        return max((int(getattr(own, "size", 1)) for own in data), default=1)

    def __call__(self, wanted: Sequence[int], *inputs: Any) -> list[Array]:
        """Only the work for the wanted outputs is done, so an input that they lack may be None."""
        with np.errstate(all="ignore"):
            return self._plan(tuple(wanted))(*inputs)

    def _planned(self, wanted: tuple[int, ...]) -> Callable[..., list[Array]]:
        try:
            return self._with_shapes_known([self._graph.outputs[i] for i in wanted])
        except NotVectorisedError:
            inputs, outputs = self._given
            function = compiled(inputs, [outputs[i] for i in wanted])
            flags = [i < self._n_stacked for i in range(len(inputs))]
            blanks = [np.zeros((1, 1, *x.type.shape)) for x in inputs[: self._n_stacked]]

            def call(*values: Any) -> list[Array]:
                filled = [blanks[i] if x is None else x for i, x in enumerate(values)]
                return looped(function, flags)(*filled)

            return call

    def _with_shapes_known(self, outputs: list[Tensor]) -> Callable[..., list[Array]]:
        """A derivative's graph may do much work on a stack only to read the result's shape."""
        stacks, shapes = set(self._graph.inputs[: self._n_stacked]), list[Tensor]()
        for node in toposort(outputs, blockers=self._graph.inputs):
            if not stacks.isdisjoint(node.inputs):
                is_shape = type(node.op).__name__ in ("Shape", "Shape_i")
                (shapes.extend if is_shape else stacks.update)(node.outputs)
        plans = [self._steps(outputs, {})]

        def call(*given: Any) -> list[Array]:
            if shapes and len(plans) == 1:
                first = [x if x is None else x[:1, :1] for x in given[: self._n_stacked]]
                found = self._steps(shapes, {})(*first, *given[self._n_stacked :])
                plans.append(self._steps(outputs, {x: own[0, 0] for x, own in zip(shapes, found)}))
            return plans[-1](*given)

        return call

    def _steps(self, outputs: list[Tensor], known: dict[Tensor, Any]) -> Callable[..., list[Array]]:
        inputs = [*self._graph.inputs, *known]
        slots = {variable: i for i, variable in enumerate(inputs)}
        stacks = set(inputs[: self._n_stacked])
        blank: list[Any] = [*[None] * len(self._graph.inputs), *known.values()]

        def slot(variable: Tensor) -> int:
            if variable not in slots:
                slots[variable] = len(blank)
                data = variable.data if isinstance(variable, Constant) else None
                is_single = getattr(data, "dtype", None) == np.float32
                blank.append(data.astype(float) if data is not None and is_single else data)
            return slots[variable]

        steps = []
        for node in toposort(outputs, blockers=inputs):
            function, is_stacked = stacked_function(node, [x in stacks for x in node.inputs])
            stacks.update(node.outputs if is_stacked else ())
            steps.append(
                (function, [*map(slot, node.inputs)], [*map(slot, node.outputs)], list[int]())
            )
        ends = [(slot(output), output in stacks) for output in outputs]
        live = {place for place, _ in ends}
        for _, arguments, _, spent in reversed(steps):
            spent += set(arguments) - live
            live.update(arguments)

        def call(*given: Any) -> list[Array]:
            values: list[Any] = [*given, *blank[len(given) :]]
            for function, arguments, results, spent in steps:
                result = function(*[values[i] for i in arguments])
                if isinstance(result, np.ndarray) and result.ndim > 3 and result.shape[1] > 1:
                    self.largest = max(self.largest, result[0, 0].size)
                if len(results) == 1:
                    values[results[0]] = result
                else:
                    for i, part in zip(results, result):
                        values[i] = part
                for i in spent:
                    values[i] = None
            return [values[i] if own else np.asarray(values[i])[None, None] for i, own in ends]

        return call
