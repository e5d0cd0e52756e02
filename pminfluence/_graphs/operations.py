"""The NumPy function that does a PyTensor node's work."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
import scipy.special
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.type import TensorType
from scipy.sparse import issparse

from pminfluence._core.compat import IfElse
from pminfluence._core.types import Array


class NotVectorisedError(NotImplementedError):
    """The graph has an operation that NumPy would have to run element by element."""


def _softplus(x: Array) -> Array:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


_OF_TWO = {ps.Add: operator.add, ps.Mul: operator.mul, ps.AND: operator.and_, ps.OR: operator.or_}
_ELEMENTWISE: dict[type, Callable[..., Any]] = {
    ps.Add: lambda *terms: reduce(operator.add, terms),
    ps.Mul: lambda *factors: reduce(operator.mul, factors),
    ps.AND: lambda *terms: reduce(operator.and_, terms),
    ps.OR: lambda *terms: reduce(operator.or_, terms),
    ps.Sub: operator.sub,
    ps.Neg: operator.neg,
    ps.TrueDiv: operator.truediv,
    ps.Identity: lambda x: x,
    ps.Second: lambda like, x: np.broadcast_arrays(like, x)[1],
    ps.Clip: np.clip,
    ps.Softplus: _softplus,
    ps.Log1mexp: _log1mexp,
    ps.TriGamma: lambda x: scipy.special.zeta(2, x),
}


def _elementwise(node: Any) -> Callable[..., Any]:
    kind, dtype = type(node.op.scalar_op), node.outputs[0].dtype
    if kind is ps.Cast:
        return partial(np.asarray, dtype=float if dtype.startswith("float") else dtype)
    if kind in _OF_TWO and len(node.inputs) == 2:
        return _OF_TWO[kind]
    path = (getattr(node.op.scalar_op, "nfunc_spec", None) or [""])[0]
    library = scipy.special if "scipy" in path else np
    function = _ELEMENTWISE.get(kind) or getattr(library, path.split(".")[-1], None)
    if function is None:
        raise NotVectorisedError(str(node.op))
    if dtype.startswith("float") and not any(x.dtype.startswith("float") for x in node.inputs):
        # NumPy would give the logarithm of a small integer in half precision.
        return lambda *inputs: function(*(np.asarray(x, dtype=float) for x in inputs))
    return function


def numpy_function(node: Any) -> Callable[..., Any]:
    op = node.op
    if isinstance(op, Elemwise):
        return _elementwise(node)
    if isinstance(op, DimShuffle) and not op.drop:
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        return lambda x: np.asarray(x).transpose(op.shuffle)[index]
    if isinstance(op, Sum):
        return partial(np.add.reduce, axis=op.axis, dtype=node.outputs[0].dtype)
    if (
        isinstance(op, Blockwise)
        and isinstance(op.core_op, Dot)
        and op.signature == "(m,k),(k,n)->(m,n)"
    ):
        return np.matmul
    if hasattr(op, "inner_inputs") or isinstance(op, (Blockwise, IfElse)):
        raise NotVectorisedError(str(op))
    return performed(node)


def performed(node: Any) -> Callable[..., Any]:
    """By the operation's own Python code."""
    op = node.op

    def perform(*inputs: Any) -> Any:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        arrays = [
            np.asarray(x) if isinstance(variable.type, TensorType) and not issparse(x) else x
            for x, variable in zip(inputs, node.inputs)
        ]
        op.perform(node, arrays, storage)
        return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]

    return perform
