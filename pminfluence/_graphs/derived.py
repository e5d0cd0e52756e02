"""Programs of a graph's derivatives, for which only the graph itself is rewritten.

PyTensor's rewrites make a density stable, but on its second derivatives they take far longer than
all the work that follows. So PyTensor differentiates the rewritten density, and that is run as it
is. Only where it gives no number are the derivatives of the original graph rewritten too.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pminfluence._core.types import Array, Tensor
from pminfluence._graphs.backends import CompileKwargs
from pminfluence._graphs.calculus import BUILD_LOCK, NO_DERIVATIVE
from pminfluence._graphs.compiling import rewritten, with_plain_products, without_inner_graphs
from pminfluence._graphs.stacked import StackedProgram, has_loop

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
        was_masked, found = self._quick.is_masked, self._quick(wanted, *inputs)
        if (was_masked and not self._may_rewrite) or not self._lacks_numbers(found, inputs):
            return found
        if not was_masked:
            self._quick.is_masked = True
            return self(wanted, *inputs)
        try:
            again = self._thorough(wanted)(range(len(wanted)), *inputs)
        except NO_DERIVATIVE:
            return found
        return [np.where(np.isfinite(values), values, other) for values, other in zip(found, again)]

    def _lacks_numbers(self, found: list[Array], inputs: Sequence[Any]) -> bool:
        assert self._quick
        with np.errstate(all="ignore"):
            if all(np.isfinite(values.sum()) for values in found):
                return False
            given = [x for x in inputs[: self._n_stacked] if x is not None]
            matters = np.abs(_total(self._quick([0], *inputs)[0])) < _FAR_OUT
            matters = matters & np.isfinite(sum(map(_total, given)))
            return bool((matters & ~np.isfinite(sum(map(_total, found)))).any())


def _total(stack: Array) -> Array:
    return stack.reshape(*stack.shape[:2], -1).sum(axis=2)
