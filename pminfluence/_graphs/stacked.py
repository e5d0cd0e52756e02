"""Runs a user's graph on a stack of inputs at once.

A stacked array has two more axes in front, which broadcast. By default the graph runs as NumPy
calls: compiled code is up to five times as quick on small data and no quicker on large, but one
function takes longer to compile than a whole report takes without it.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan

from pminfluence._core.arrays import Array, Tensor, blocks
from pminfluence._graphs.calculus import BUILD_LOCK, NO_DERIVATIVE
from pminfluence._graphs.compiling import (
    Compiled,
    CompileKwargs,
    compiled,
    rewritten,
    with_plain_products,
    without_inner_graphs,
)
from pminfluence._graphs.operations import NotVectorisedError, is_made_by, looped
from pminfluence._graphs.plan import Plan, runs_forward
from pminfluence._graphs.smooth import shared_calls

_IN_CACHE = 2**16
"""Half a megabyte for an array, so that a step's operands stay in the cache."""
_SHARING_A_PASS = 2**20
"""Nodes share their point's work, which is worth arrays this much larger."""


class Runs(Protocol):
    def __call__(self, wanted: Sequence[int], *inputs: Any) -> list[Array]: ...

    def widths(self, wanted: Sequence[int], *inputs: Any) -> list[int]: ...


def has_loop(outputs: Sequence[Tensor]) -> bool:
    return bool(_loops(outputs))


def _loops(outputs: Sequence[Tensor]) -> list[Scan]:
    return [x.owner.op for x in ancestors(outputs) if is_made_by(x, Scan)]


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
        self._is_compiled = not is_rewritten and not all(map(runs_forward, _loops(outputs)))
        if not (is_rewritten or self._is_compiled):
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
        if self._is_compiled:
            raise NotVectorisedError("Scan")
        inputs, outputs, count = self._graph[0], self._graph[1], self._n_stacked
        outputs = [outputs[i] for i in wanted]
        with BUILD_LOCK:
            if shared := shared_calls(toposort(outputs, blockers=inputs)):
                outputs = graph_replace(outputs, shared, strict=False)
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
            flat = [
                piece.reshape(*piece.shape[:2], -1) for piece in program(wanted, *pieces, *plain)
            ]
            results = results or [np.empty((*shape, piece.shape[2])) for piece in flat]
            for result, piece in zip(results, flat):
                result[a, b] = piece
    return results


_ALL = slice(None)


# Programs of a graph's derivatives, for which only the graph itself is rewritten. PyTensor's
# rewrites make a density stable, but on its second derivatives they take far longer than all the
# work that follows. So PyTensor differentiates the rewritten density, and that is run as it is.
# Only where it gives no number are the derivatives of the original graph rewritten too.

Derive = Callable[[list[Tensor], list[Tensor]], tuple[list[Tensor], list[Tensor], list[Tensor]]]
"""From a graph's inputs and outputs to stacked inputs, plain inputs and outputs. The first output
is the value, and where that is not finite no derivative matters."""

Change = Callable[[list[Tensor], list[Tensor]], tuple[list[Tensor], list[Tensor]]]
"""From a graph's inputs and outputs to another's."""

_OWN_RULES = ("lop_overrides", "grad_overrides", "pullback_overrides")
_FAR_OUT = 1e12
"""A log-density beyond this is rejected anyway, so its derivatives needn't be finite."""


class Differentiable:
    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        self.given = list(inputs), list(outputs)

    @cached_property
    def stable(self) -> tuple[list[Tensor], list[Tensor]] | None:
        """None where rewriting would lose a rule for the derivatives."""
        operations = {x.owner.op for x in ancestors(self.given[1]) if x.owner}
        if has_loop(self.given[1]) or any(
            getattr(op, name, None) not in (None, "default")
            for op in operations
            for name in _OWN_RULES
        ):
            return None
        graph = with_plain_products(rewritten(*self.given))
        return graph.inputs, graph.outputs

    def beside(self, other: "Differentiable") -> "Differentiable":
        """With the outputs of both. `other` has the first few of these inputs. Neither graph is
        rewritten again.
        """
        both = Differentiable(self.given[0], [*self.given[1], *other.given[1]])
        both.stable = None
        if self.stable and other.stable:
            same = dict(zip(other.stable[0], self.stable[0]))
            more = graph_replace(other.stable[1], same, strict=False)
            both.stable = self.stable[0], [*self.stable[1], *more]
        return both

    def mapped(self, change: Change) -> "Differentiable":
        """With further steps before or after it, which need no rewriting."""
        other = Differentiable(*change(*self.given))
        other.stable = self.stable and change(*self.stable)
        return other

    def program(self, n_stacked: int) -> StackedProgram:
        return StackedProgram(*(self.stable or self.given), n_stacked, self.stable is not None)


class Derived:
    """Called like a StackedProgram. It raises NO_DERIVATIVE when it is made."""

    def __init__(
        self, graph: Differentiable, derive: Derive, compile_kwargs: CompileKwargs = None
    ) -> None:
        self._graph, self._derive, self._compile_kwargs = graph, derive, compile_kwargs
        self._rewritten: dict[tuple[int, ...], StackedProgram] = {}
        self._quick: StackedProgram | None = None
        self._may_rewrite = True
        with BUILD_LOCK:
            try:
                if graph.stable:
                    stacked, plain, outputs = derive(*graph.stable)
                    flat = without_inner_graphs([*stacked, *plain], outputs)
                    self._quick = StackedProgram(*flat, len(stacked), True, compile_kwargs)
                    self._n_stacked = len(stacked)
            except (*NO_DERIVATIVE, TypeError, ValueError):
                # A rewrite may bring in an operation whose gradient PyTensor can't build. The
                # original graph is differentiated below, and a real fault is raised there.
                self._quick = None
            if self._quick is None:
                self._n_stacked = len(self._original[0])

    @cached_property
    def _original(self) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
        return self._derive(*self._graph.given)

    def _thorough(self, wanted: Sequence[int]) -> StackedProgram:
        with BUILD_LOCK:
            if (key := tuple(wanted)) not in self._rewritten:
                stacked, plain, outputs = self._original
                chosen = [outputs[i] for i in wanted]
                self._rewritten[key] = StackedProgram(
                    [*stacked, *plain], chosen, len(stacked), False, self._compile_kwargs
                )
            return self._rewritten[key]

    def widths(self, wanted: Sequence[int], *inputs: Any) -> list[int]:
        if self._quick:
            return self._quick.widths(wanted, *inputs)
        return self._thorough(wanted).widths(range(len(wanted)), *inputs)

    def for_far_points(self) -> "Derived":
        """For a sampler, whose wild proposals overflow and are rejected. If the typical points so
        far had no need of the rewritten derivatives, those are not built for the wild ones.
        """
        other = copy.copy(self)
        other._may_rewrite = bool(self._rewritten)  # noqa: SLF001
        return other

    def __call__(self, wanted: Sequence[int], *inputs: Any) -> list[Array]:
        if not self._quick:
            return self._thorough(wanted)(range(len(wanted)), *inputs)
        was_masked, results = self._quick.is_masked, self._quick(wanted, *inputs)
        if (was_masked and not self._may_rewrite) or not self._lacks_numbers(results, inputs):
            return results
        if not was_masked:
            self._quick.is_masked = True
            return self(wanted, *inputs)
        try:
            again = self._thorough(wanted)(range(len(wanted)), *inputs)
        except NO_DERIVATIVE:
            return results
        return [
            np.where(np.isfinite(values), values, other) for values, other in zip(results, again)
        ]

    def _lacks_numbers(self, results: list[Array], inputs: Sequence[Any]) -> bool:
        assert self._quick
        with np.errstate(all="ignore"):
            if all(np.isfinite(values.sum()) for values in results):
                return False
            given = [x for x in inputs[: self._n_stacked] if x is not None]
            matters = np.abs(_total(self._quick([0], *inputs)[0])) < _FAR_OUT
            matters = matters & np.isfinite(sum(map(_total, given)))
            return bool((matters & ~np.isfinite(sum(map(_total, results)))).any())


def _total(stack: Array) -> Array:
    return stack.reshape(*stack.shape[:2], -1).sum(axis=2)
