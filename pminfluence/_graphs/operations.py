"""The NumPy function that does a PyTensor node's work, on arrays and on stacks of them."""

import contextlib
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.scalar as ps
import scipy.special
from pytensor.raise_op import Assert
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc, ExtractDiag, Join, MakeVector, Split
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.math import All, Dot, Max, Min, Prod, Sum
from pytensor.tensor.math import Any as AnyTrue
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax
from pytensor.tensor.subtensor import indices_from_subtensor
from pytensor.tensor.type import TensorType
from scipy import special
from scipy.sparse import issparse

from pminfluence._core.arrays import Array
from pminfluence._core.compat import (
    INCREMENTING_BY_A_VECTOR,
    INDEXING_BY_ARRAYS,
    SOFTMAX_GRADIENT,
    SOLVERS,
    IfElse,
    SolveTriangular,
)
from pminfluence._graphs.smooth import SmoothOp

# Which kind of operation a PyTensor node does.

INDEXING = (subtensor.Subtensor, *INDEXING_BY_ARRAYS)
INCREMENTING = (subtensor.IncSubtensor, subtensor.AdvancedIncSubtensor, *INCREMENTING_BY_A_VECTOR)


def scalar_type(node: Any) -> type | None:
    """The type of an elementwise node's scalar Op, such as `pytensor.scalar.Add`."""
    return type(node.op.scalar_op) if isinstance(node.op, Elemwise) else None


def core_op(op: Any) -> Any:
    """What a Blockwise repeats, or else the Op itself."""
    return getattr(op, "core_op", op)


def is_made_by(variable: Any, kinds: type | tuple[type, ...]) -> bool:
    """Whether it is the result of such an Op, or of an elementwise one with such a scalar Op."""
    op = getattr(variable.owner, "op", None)
    return isinstance(op.scalar_op if isinstance(op, Elemwise) else op, kinds)


# The NumPy function that does a PyTensor node's work.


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


# The NumPy function that does a node's work on stacks, which have two more axes in front.

Function = Callable[..., Any]
_SMALL_MATRIX = 16
"""Below this size NumPy inverts a whole stack sooner than SciPy is called for each matrix."""
_MANY = 2000
"""On fewer elements a short cut's checks cost more than it saves."""
_SHORT_AXIS = 8
"""Up to this length, combining an axis's slices in pairs is faster than NumPy's reduction."""
_REDUCTIONS: dict[type, Function] = {
    **{Sum: np.add.reduce, Prod: np.multiply.reduce},
    **{All: np.all, AnyTrue: np.any, Max: np.max, Min: np.min},
}
_PAIRWISE: dict[type, Function] = {Sum: np.add, Max: np.maximum, Min: np.minimum}
_ALONG_AN_AXIS: dict[type, Function] = {
    Softmax: special.softmax,
    LogSoftmax: special.log_softmax,
    **dict.fromkeys(
        SOFTMAX_GRADIENT, lambda dy, y, axis: dy * y - np.sum(dy * y, axis, keepdims=True) * y
    ),
}
_MOVING_THE_FIRST = (*INDEXING, ExtractDiag, Repeat, Reshape, Split, Alloc)


def stacked_function(node: Any, flags: Sequence[bool]) -> tuple[Function, bool]:
    """`flags` marks the stacked inputs. Also says whether the results are stacks."""
    op, kind = node.op, type(node.op)
    if hasattr(op, "inner_inputs") or isinstance(op, IfElse):
        raise NotVectorisedError(str(op))
    if isinstance(op, Elemwise):
        is_switch = scalar_type(node) is ps.Switch and flags[1]
        return _switch if is_switch else numpy_function(node), any(flags)
    if not any(flags):
        return (performed(node) if hasattr(op, "core_op") else numpy_function(node)), False
    if isinstance(op, SmoothOp):
        return partial(_smooth, node, flags), True
    if isinstance(op, Shape | Shape_i):
        asked = getattr(op, "i", slice(None))
        return (lambda x: np.array(x.shape[2:], dtype=np.int64)[asked]), False
    if isinstance(op, SpecifyShape) or (isinstance(op, Assert) and not any(flags[1:])):
        return (lambda x, *_: x), True
    if isinstance(op, DimShuffle):
        order = [0, 1, *(2 + axis for axis in (*op.shuffle, *op.drop))]
        index = (
            ...,
            *(None if axis == "x" else slice(None) for axis in op.new_order),
            *[0] * len(op.drop),
        )
        return (lambda x: x.transpose(order)[index]), True
    if kind in _REDUCTIONS:
        axes = range(node.inputs[0].ndim) if op.axis is None else op.axis
        shifted = tuple(2 + axis for axis in axes)
        return partial(_reduced, kind, shifted), True
    if kind in _ALONG_AN_AXIS and isinstance(op.axis, int):
        return partial(
            _ALONG_AN_AXIS[kind], axis=op.axis % node.outputs[0].ndim - node.outputs[0].ndim
        ), True
    if isinstance(op, CumOp) and op.axis is not None:
        running = np.cumsum if op.mode == "add" else np.cumprod
        return (lambda x: running(x, axis=2 + op.axis % (x.ndim - 2))), True
    is_dense = all(type(x.type) is TensorType for x in node.inputs)
    if isinstance(core_op(op), Dot) and is_dense and all(x.ndim >= 2 for x in node.inputs):
        return _product, True
    if isinstance(core_op(op), SOLVERS):
        return partial(_solve, node, flags), True
    if isinstance(op, INCREMENTING) and not any(flags[2:]):
        return _Scatter(node, flags), True
    if isinstance(op, _MOVING_THE_FIRST) and not any(flags[1:]):
        return _Gather(node, flags, [0]), True
    if isinstance(op, Join | MakeVector):
        has_axis = isinstance(op, Join) and not hasattr(op, "axis")
        return _Gather(node, flags, range(has_axis, len(flags))), True
    function = performed(node)
    if len(node.outputs) > 1:
        return looped(function, flags), True
    several = looped(lambda *inputs: [function(*inputs)], flags)
    return (lambda *inputs: several(*inputs)[0]), True


def _reduced(kind: type, axes: tuple[int, ...], x: Array) -> Array:
    """NumPy is very slow along a short last axis, such as a mixture's components."""
    is_short = axes == (x.ndim - 1,) and 1 < x.shape[-1] <= _SHORT_AXIS and x.size > _MANY
    if is_short and (kind is not Sum or x.dtype == float) and kind in _PAIRWISE:
        return reduce(_PAIRWISE[kind], np.moveaxis(x, -1, 0))
    return _REDUCTIONS[kind](x, axis=axes)


def _switch(condition: Any, chosen: Array, other: Any) -> Array:
    """A check of parameters nearly always holds for all, and then nothing need be copied."""
    if chosen.size > _MANY and chosen.dtype == float and np.all(condition):
        return np.broadcast_to(chosen, np.broadcast(condition, chosen, other).shape)
    return np.where(condition, chosen, other)


def _smooth(node: Any, flags: Sequence[bool], *inputs: Array) -> Any:
    """It is elementwise, but its inputs may have fewer axes than its results."""
    ndim = node.outputs[0].ndim + 2
    return performed(node)(
        *(
            np.expand_dims(x, tuple(range(2, 2 + ndim - x.ndim))) if is_stacked else x
            for x, is_stacked in zip(inputs, flags)
        )
    )


def _product(a: Array, b: Array) -> Array:
    # One large product is much faster than many small ones.
    if b.ndim == 2:
        return (a.reshape(-1, len(b)) @ b).reshape(*a.shape[:-1], -1)
    if a.ndim == 2 and b.shape[-1] == 1:
        return (b.reshape(-1, a.shape[1]) @ a.T).reshape(*b.shape[:-2], -1, 1)
    if a.ndim == b.ndim == 4 and a.shape[1] == b.shape[-1] == 1:
        return (b[..., 0] @ a[:, 0].mT)[..., None]
    return a @ b


def _solve(node: Any, flags: Sequence[bool], a: Array, b: Array) -> Array:
    """The nodes that share a large matrix are solved together."""
    solver = core_op(node.op)
    is_triangular = isinstance(solver, SolveTriangular) and not solver.unit_diagonal
    matrices, sides = _as_stack(a, flags[0]), _as_stack(b, flags[1])
    is_shared = matrices.ndim == 4 and matrices.shape[1] == 1 and sides.ndim == 2 + solver.b_ndim
    if is_triangular and (not is_shared or a.shape[-1] < _SMALL_MATRIX):
        return _solve_triangular(solver, a, b)
    if not is_shared:
        return looped(lambda *arguments: [performed(node)(*arguments)], flags)(a, b)[0]
    sides = np.moveaxis(sides, 2, 1)
    results = np.full((max(len(matrices), len(sides)), *sides.shape[1:]), np.nan)
    for i, result in enumerate(results):
        with contextlib.suppress(ValueError, np.linalg.LinAlgError):
            flat = sides[i % len(sides)].reshape(len(result), -1)
            result[...] = performed(node)(matrices[i % len(matrices), 0], flat).reshape(
                result.shape
            )
    return np.moveaxis(results, 1, 2)


def _solve_triangular(solver: Any, a: Array, b: Array) -> Array:
    usable: Any = np.isfinite(a).all(axis=(-2, -1)) & np.diagonal(a, 0, -2, -1).all(axis=-1)
    a = np.where(
        usable[..., None, None], np.tril(a) if solver.lower else np.triu(a), np.eye(a.shape[-1])
    )
    inverse = np.where(usable[..., None, None], np.linalg.inv(a), np.nan)
    return (inverse @ b[..., None])[..., 0] if solver.b_ndim == 1 else inverse @ b


def looped(function: Function, flags: Sequence[bool]) -> Function:
    def call(*inputs: Any) -> list[Array]:
        shape = np.broadcast_shapes(
            *(x.shape[:2] for x, is_stacked in zip(inputs, flags) if is_stacked)
        )
        results = [
            function(
                *(
                    x[i % len(x), j % x.shape[1]] if is_stacked else x
                    for x, is_stacked in zip(inputs, flags)
                )
            )
            for i, j in np.ndindex(shape)
        ]
        return [
            np.reshape(column, (*shape, *np.shape(column[0])))
            for column in map(list, zip(*results))
        ]

    return call


def _as_stack(x: Any, is_stacked: bool) -> Array:
    return x if is_stacked else np.asarray(x)[None, None]


def _flat(x: Array, shape: tuple[int, ...] | None = None) -> Array:
    if shape is not None and shape != x.shape[:2]:
        x = np.broadcast_to(x, (*shape, *x.shape[2:]))
    return x.reshape(*x.shape[:2], -1)


def _common(stacks: Sequence[Array]) -> tuple[int, int]:
    return max(len(stack) for stack in stacks), max(stack.shape[1] for stack in stacks)


def _as_run(places: Array) -> Array | slice:
    """Flat, and as a slice where they follow each other, which needs no copy."""
    flat = places.ravel()
    is_run = len(flat) and (np.diff(flat) == 1).all()
    return slice(flat[0], flat[-1] + 1) if is_run else flat


def _taken(x: Array, run: Array | slice) -> Array:
    return x[..., run] if isinstance(run, slice) else x.take(run, axis=-1)


class _LastPlan:
    """An index is usually the same in every call, but it may be made of the responses."""

    def __init__(self) -> None:
        self._last: tuple[Sequence[Any], Any] | None = None

    def __call__(self, index: Sequence[Any], make: Callable[[], Any]) -> Any:
        last = self._last
        if not (last and all(a is b or np.array_equal(a, b) for a, b in zip(last[0], index))):
            last = self._last = index, make()
        return last[1]


class _Gather:
    """An operation that only moves elements. Run once on their numbers, it shows where to."""

    def __init__(self, node: Any, flags: Sequence[bool], moved: Sequence[int]) -> None:
        self._function, self._flags, self._moved = performed(node), flags, moved
        self._is_single, self._plan = len(node.outputs) == 1, _LastPlan()

    def _places(self, inputs: Sequence[Any], stacks: Sequence[Array]) -> list[tuple[Any, Any]]:
        numbered, start = list(inputs), 0
        for i, one in zip(self._moved, (stack[0, 0] for stack in stacks)):
            numbered[i] = start + np.arange(one.size, dtype=float).reshape(one.shape)
            start += one.size
        found = self._function(*numbered)
        places = [
            np.asarray(numbers).astype(int) for numbers in ([found] if self._is_single else found)
        ]
        return [(_as_run(moved), moved.shape) for moved in places]

    def __call__(self, *inputs: Any) -> Any:
        stacks = [_as_stack(inputs[i], self._flags[i]) for i in self._moved]
        index = [x for i, x in enumerate(inputs) if i not in self._moved]
        plan = self._plan(index, partial(self._places, inputs, stacks))
        if len(stacks) == 1:
            source = _flat(stacks[0])
        else:
            shape = _common(stacks)
            source = np.concatenate([_flat(stack, shape) for stack in stacks], axis=-1)
        results = [
            _taken(source, run).reshape(source.shape[:2] + result_shape)
            for run, result_shape in plan
        ]
        return results[0] if self._is_single else results


class _Scatter:
    def __init__(self, node: Any, flags: Sequence[bool]) -> None:
        self._op, self._flags, self._plan = node.op, flags, _LastPlan()

    def _planned(self, shape: tuple[int, ...], index: Sequence[Any]) -> tuple[Any, ...]:
        if getattr(self._op, "idx_list", None) is not None and not isinstance(
            self._op, INCREMENTING_BY_A_VECTOR
        ):
            index = indices_from_subtensor(index, self._op.idx_list)
        size = int(np.prod(shape))
        places = np.asarray(np.arange(size).reshape(shape)[tuple(index)])
        order = np.argsort(places.ravel(), kind="stable")
        targets, starts = np.unique(places.ravel()[order], return_index=True)
        if self._op.set_instead_of_inc or len(targets) == places.size:
            return places.shape, _as_run(places), None
        return places.shape, _as_run(targets), (_as_run(order), starts)

    def __call__(self, target: Any, values: Any, *index: Any) -> Array:
        target, values = map(_as_stack, (target, values), self._flags)
        indexed_shape, places, adding = self._plan(
            index, partial(self._planned, target.shape[2:], index)
        )
        shape = _common([target, values])
        if values.shape[2:] != indexed_shape:
            padding = (1,) * (len(indexed_shape) + 2 - values.ndim)
            values = values.reshape(*values.shape[:2], *padding, *values.shape[2:])
            values = np.broadcast_to(values, (*values.shape[:2], *indexed_shape))
        values = _flat(values)
        result = np.empty((*shape, target[0, 0].size), target.dtype)
        result[...] = _flat(target)
        if adding is not None:
            values = np.add.reduceat(_taken(values, adding[0]), adding[1], axis=-1)
        if self._op.set_instead_of_inc:
            result[..., places] = values
        else:
            result[..., places] += values
        return result.reshape(*shape, *target.shape[2:])
