"""The NumPy function that does a PyTensor node's work."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.special
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.type import TensorType
from scipy.sparse import issparse

from pminfluence._core.types import Array


class NotVectorisedError(NotImplementedError):
    """The graph has an operation that NumPy would have to run element by element."""


def _softplus(x: Array) -> Array:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


_OF_TWO = {"Add": operator.add, "Mul": operator.mul, "AND": operator.and_, "OR": operator.or_}
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: reduce(operator.add, terms),
    "Mul": lambda *factors: reduce(operator.mul, factors),
    "AND": lambda *terms: reduce(operator.and_, terms),
    "OR": lambda *terms: reduce(operator.or_, terms),
    "Sub": operator.sub,
    "Neg": operator.neg,
    "TrueDiv": operator.truediv,
    "Identity": lambda x: x,
    "Second": lambda like, x: np.broadcast_arrays(like, x)[1],
    "Clip": np.clip,
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
    "TriGamma": lambda x: scipy.special.zeta(2, x),
}


def scalar_name(node: Any) -> str:
    return type(node.op.scalar_op).__name__ if isinstance(node.op, Elemwise) else ""


def _elementwise(node: Any) -> Callable[..., Any]:
    name, dtype = scalar_name(node), node.outputs[0].dtype
    if name == "Cast":
        return partial(np.asarray, dtype=float if dtype.startswith("float") else dtype)
    if name in _OF_TWO and len(node.inputs) == 2:
        return _OF_TWO[name]
    path = (getattr(node.op.scalar_op, "nfunc_spec", None) or [""])[0]
    library = scipy.special if "scipy" in path else np
    function = _ELEMENTWISE.get(name) or getattr(library, path.split(".")[-1], None)
    if function is None:
        raise NotVectorisedError(name)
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
    if type(op).__name__ == "Sum":
        return partial(np.add.reduce, axis=op.axis, dtype=node.outputs[0].dtype)
    if (
        type(getattr(op, "core_op", None)).__name__ == "Dot"
        and op.signature == "(m,k),(k,n)->(m,n)"
    ):
        return np.matmul
    if hasattr(op, "inner_inputs") or hasattr(op, "core_op") or type(op).__name__ == "IfElse":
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
