"""An elementwise function as one PyTensor Op, with an output for each partial derivative wanted.

Second derivatives of a nested expression grow far faster than the expression. Behind this Op a
function is differentiated once, in its own arguments, and graphs that call it stay small.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node, vectorize_graph
from pytensor.graph.rewriting.basic import node_rewriter

from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.compat import PULLBACK
from pminfluence._graphs.calculus import gradient, register_once, scalars

Partial = tuple[int, ...]
"""The inputs that a derivative is taken in: () is the value, (0, 2) a mixed second derivative."""


@dataclass(frozen=True)
class Smooth:
    """A twice differentiable function of numbers. Call it on tensors."""

    ruled: ClassVar[tuple[int, ...]] = ()
    """Inputs whose derivatives come from `rule`, and not from `evaluate`."""

    def evaluate(self, partials: tuple[Partial, ...], *inputs: Array) -> Sequence[Array]:
        raise NotImplementedError

    def rule(self, index: int, *inputs: Tensor) -> Tensor:
        raise NotImplementedError

    def cost(self, partials: tuple[Partial, ...], n_inputs: int) -> float:
        """The work for one element, roughly, in arithmetic operations."""
        return 20.0

    def __call__(self, *inputs: Tensor) -> Tensor:
        return SmoothOp(self, ((),))(*inputs)


def _sum_to(total: Tensor, like: Tensor) -> Tensor:
    """Undo broadcasting: sum over the axes that `like` lacks or has as length one."""
    if total.ndim > like.ndim:
        total = total.sum(axis=tuple(range(total.ndim - like.ndim)))
    axes = [axis for axis, flat in enumerate(like.broadcastable) if flat]
    return total.sum(axis=axes, keepdims=True) if axes else total


class SmoothOp(Op):
    __props__ = ("function", "partials")

    def __init__(self, function: Smooth, partials: tuple[Partial, ...]) -> None:
        self.function = function
        self.partials = partials

    def __setstate__(self, state: dict[str, Any]) -> None:
        _register_rewrites()
        self.__dict__.update(state)

    def make_node(self, *inputs: Tensor) -> Any:
        _register_rewrites()
        tensors = [pt.as_tensor(value).astype("float64") for value in inputs]
        widest = pt.add(*tensors) if any(x.ndim for x in tensors) else tensors[0]
        return Apply(self, tensors, [widest.type() for _ in self.partials])

    def perform(self, node: Any, inputs: Sequence[Array], storage: list[list[Any]]) -> None:
        shape = np.broadcast_shapes(*(np.shape(value) for value in inputs))
        for cell, result in zip(storage, self.function.evaluate(self.partials, *inputs)):
            cell[0] = np.empty(shape)
            cell[0][...] = result

    def _derivative(self, partial: Partial, index: int, inputs: Sequence[Tensor]) -> Tensor:
        if index not in self.function.ruled:
            return SmoothOp(self.function, (tuple(sorted((*partial, index))),))(*inputs)
        dummies = scalars(len(inputs))
        slope = self.function.rule(index, *dummies)
        if partial:
            slope = gradient(slope, dummies)[partial[0]]
        return vectorize_graph(slope, dict(zip(dummies, inputs)))

    def _pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        live = [
            (partial, cotangent)
            for partial, cotangent in zip(self.partials, cotangents)
            if not isinstance(cotangent.type, DisconnectedType)
        ]
        if any(len(partial) == 2 for partial, _ in live):
            reason = "only two derivatives are available"
            return [grad_not_implemented(self, i, x, reason) for i, x in enumerate(inputs)]
        return [
            _sum_to(sum(weight * self._derivative(p, i, inputs) for p, weight in live), value)
            for i, value in enumerate(inputs)
        ]


setattr(SmoothOp, PULLBACK, SmoothOp._pullback)  # noqa: SLF001


@_vectorize_node.register(SmoothOp)
def _vectorize(op: SmoothOp, node: Any, *inputs: Tensor) -> Any:
    core = node.outputs[0].ndim
    aligned = [
        pt.expand_dims(new, tuple(range(new.ndim - old.ndim, new.ndim + core - 2 * old.ndim)))
        if new.ndim > old.ndim and core > old.ndim
        else new
        for new, old in zip(inputs, node.inputs)
    ]
    return op.make_node(*aligned)


def shared_calls(nodes: Iterable[Any]) -> dict[Tensor, Tensor]:
    """What replaces their outputs, so that a function's value and derivatives come of one call."""
    calls, replacements = defaultdict[Any, list[Any]](list), dict[Tensor, Tensor]()
    for node in nodes:
        if isinstance(node.op, SmoothOp):
            calls[node.op.function, *node.inputs].append(node)
    for (function, *inputs), siblings in calls.items():
        if len(siblings) > 1:
            partials = tuple(sorted({partial for node in siblings for partial in node.op.partials}))
            shared = dict(zip(partials, SmoothOp(function, partials).make_node(*inputs).outputs))
            for node in siblings:
                replacements.update(zip(node.outputs, map(shared.__getitem__, node.op.partials)))
    return replacements


@node_rewriter([SmoothOp])
def _share_one_call(graph: Any, node: Any) -> dict[Tensor, Tensor] | None:
    return shared_calls(x for x in graph.apply_nodes if x.inputs == node.inputs) or None


@node_rewriter([SmoothOp])
def _teach_jax(graph: Any, node: Any) -> None:
    """JAX is optional, and slow to import."""
    import_module("pminfluence._graphs.in_jax")


def _register_rewrites() -> None:
    # After the last merge of equal subgraphs, at 49, which makes siblings' inputs identical.
    register_once("pminfluence_shared_calls", _share_one_call, "fast_run", 49.01)
    register_once("pminfluence_jax", _teach_jax, "jax", 49.03)
