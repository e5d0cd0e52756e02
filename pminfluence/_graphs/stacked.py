"""Runs a user's graph on a stack of inputs at once.

A stacked array has two more axes in front, which broadcast. By default the graph runs as NumPy
calls: compiled code is up to five times as quick on small data and no quicker on large, but one
function takes longer to compile than a whole report takes without it.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan

from pminfluence._core.arrays import blocks
from pminfluence._core.types import Array, Tensor
from pminfluence._graphs.backends import Compiled, CompileKwargs
from pminfluence._graphs.compiling import compiled, rewritten
from pminfluence._graphs.op_types import is_made_by
from pminfluence._graphs.operations import NotVectorisedError
from pminfluence._graphs.plan import Plan
from pminfluence._graphs.stacked_operations import looped

_IN_CACHE = 2**16
"""Half a megabyte for an array, so that a step's operands stay in the cache."""
_SHARING_A_PASS = 2**20
"""Nodes share their point's work, which is worth arrays this much larger."""


class Runs(Protocol):
    def __call__(self, wanted: Sequence[int], *inputs: Any) -> list[Array]: ...

    def widths(self, wanted: Sequence[int], *inputs: Any) -> list[int]: ...


def has_loop(outputs: Sequence[Tensor]) -> bool:
    return any(is_made_by(x, Scan) for x in ancestors(outputs))


class StackedProgram:
    """The first `n_stacked` inputs are stacks, and so is every output. Shapes may not change."""

    def __init__(
        self,
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor],
        n_stacked: int,
        is_rewritten: bool = False,
        compile_kwargs: CompileKwargs = None,
    ) -> None:
        self._compile_kwargs = compile_kwargs
        self._given = self._graph = list(inputs), list(outputs)
        self._n_stacked, self.is_masked = n_stacked, False
        self._has_loop = not is_rewritten and has_loop(outputs)
        if not (is_rewritten or self._has_loop):
            graph = rewritten(inputs, outputs)
            self._graph = graph.inputs, graph.outputs
        self._plans: dict[tuple[tuple[int, ...], bool], Any] = {}

    def __call__(self, wanted: Sequence[int], *inputs: Any) -> list[Array]:
        """Only the work for the wanted outputs is done, so an input that they lack may be None."""
        with np.errstate(all="ignore"):
            return self._plan(wanted, inputs)(*inputs)

    def widths(self, wanted: Sequence[int], *inputs: Any) -> list[int]:
        """As a plan's."""
        with np.errstate(all="ignore"):
            return getattr(self._plan(wanted, inputs), "widths", [0] * len(inputs))

    def _plan(self, wanted: Sequence[int], inputs: Sequence[Any]) -> Callable[..., list[Array]]:
        if (key := (tuple(wanted), self.is_masked)) not in self._plans:
            try:
                self._plans[key] = self._on_stacks(wanted, inputs)
            except NotVectorisedError:
                self._plans[key] = self._one_by_one(wanted)
        return self._plans[key]

    def _on_stacks(self, wanted: Sequence[int], given: Sequence[Any]) -> Plan | Compiled:
        if self._has_loop:
            raise NotVectorisedError("Scan")
        inputs, outputs, count = self._graph[0], self._graph[1], self._n_stacked
        outputs = [outputs[i] for i in wanted]
        first = Plan(inputs, outputs, count)
        first(*(x if x is None else x[:1, :1] for x in given[:count]), *given[count:])
        for i, (variable, x) in enumerate(zip(inputs, given)):
            if x is not None:
                first.shapes[variable] = np.shape(x)[2 * (i < count) :]
        plan = Plan(inputs, outputs, count, first.shapes, self.is_masked)
        if self._compile_kwargs is None:
            return plan
        if known := self._plans.get((tuple(wanted), False)):
            known.plan = plan
            return known
        return Compiled(plan, inputs, outputs, count, self._compile_kwargs)

    def _one_by_one(self, wanted: Sequence[int]) -> Callable[..., list[Array]]:
        inputs, outputs = self._given
        function = compiled(inputs, [outputs[i] for i in wanted], self._compile_kwargs)
        flags = [i < self._n_stacked for i in range(len(inputs))]

        def call(*values: Any) -> list[Array]:
            filled = [
                np.zeros((1, 1, *variable.type.shape)) if x is None else x
                for variable, x in zip(inputs, values)
            ]
            return looped(function, flags)(*filled)

        return call


def in_pieces(
    program: Runs, wanted: Sequence[int], stacks: Sequence[Any], *plain: Any
) -> list[Array]:
    """In pieces that stay in the cache, with the outputs flat and on the whole stack."""
    shape = np.broadcast_shapes(*(x.shape[:2] for x in stacks if x is not None))
    widths = program.widths(wanted, *stacks, *plain)
    by_second = max([1, *(w for w, x in zip(widths, stacks) if x is not None and x.shape[1] > 1)])
    second = min(shape[1], max(_IN_CACHE // by_second, min(8, _SHARING_A_PASS // by_second), 1))
    first = max(1, _IN_CACHE // max(second * by_second, *widths))
    results: list[Array] = []
    for a in blocks(shape[0], first):
        for b in blocks(shape[1], second):
            pieces = [
                x if x is None else x[a if len(x) > 1 else _ALL, b if x.shape[1] > 1 else _ALL]
                for x in stacks
            ]
            found = [
                piece.reshape(*piece.shape[:2], -1) for piece in program(wanted, *pieces, *plain)
            ]
            results = results or [np.empty((*shape, piece.shape[2])) for piece in found]
            for result, piece in zip(results, found):
                result[a, b] = piece
    return results


_ALL = slice(None)
