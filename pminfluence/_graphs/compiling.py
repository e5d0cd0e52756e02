"""Makes a user's own graph callable: rewritten for stability, in double precision, perhaps
compiled."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue, local_check_parameter_to_ninf_switch
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor.basic import MakeVector, Split
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Prod, Sum
from pytensor.tensor.rewriting.basic import constant_folding, topo_constant_folding
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.type import TensorType

from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.compat import INDEXING_BY_ARRAYS, inner_graph
from pminfluence._core.errors import InputError, ModelError, UnsupportedError, running_model
from pminfluence._core.wording import first_line
from pminfluence._graphs.calculus import BUILD_LOCK
from pminfluence._graphs.operations import (
    NotVectorisedError,
    is_made_by,
    numpy_function,
    scalar_type,
)
from pminfluence._graphs.plan import Plan, Shapes
from pminfluence._graphs.program import Program

# A graph on stacks, compiled by the back end of PyTensor's that `compile_kwargs` chooses.

CompileKwargs = Mapping[str, Any] | None
"""Arguments of `pytensor.function`. None stands for NumPy calls, which need no compiling."""


def checked(compile_kwargs: Any) -> CompileKwargs:
    """Tried on a small graph, so that a wrong name or a missing package is told at once."""
    if compile_kwargs is None:
        return None
    example = "such as {'mode': 'NUMBA'}"
    if not isinstance(compile_kwargs, Mapping):
        raise InputError(f"compile_kwargs must be a dict, {example}, not {compile_kwargs!r}.")
    try:
        with BUILD_LOCK, running_model("compile_kwargs"):
            x = pt.dvector()
            pytensor.function([x], x + 1, **{"on_unused_input": "ignore", **compile_kwargs})
    except (ModelError, TypeError) as error:
        raise InputError(
            f"PyTensor can't compile with that compile_kwargs: "
            f"{first_line(error.__cause__ or error).rstrip('.')}. Give what pm.sample takes, "
            f"{example}, and install that back end."
        ) from error
    return dict(compile_kwargs)


class Compiled:
    """Called like the plan, which still serves where this gives no number: it can keep an infinite
    branch that a switch doesn't take out of a derivative.
    """

    def __init__(
        self,
        plan: Plan,
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor],
        n_stacked: int,
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        self.plan, self.widths, self._n_stacked = plan, plan.widths, n_stacked
        self._used = [i for i, x in enumerate(inputs) if x in plan.shapes]
        batched = {
            x: pt.tensor(dtype=x.dtype, shape=(None, *plan.shapes[x]))
            for x in inputs[:n_stacked]
            if x in plan.shapes
        }
        arguments = [batched.get(inputs[i], inputs[i]) for i in self._used]
        with BUILD_LOCK, _on_the_back_end():
            results = vectorize_graph(_without_splits(outputs, plan.shapes), batched)
            options = {"on_unused_input": "ignore", **compile_kwargs}
            self._function = pytensor.function(arguments, results, **options)
        self._is_batched = [new.ndim > old.ndim for new, old in zip(results, outputs)]

    def __call__(self, *inputs: Any) -> list[Array]:
        stacks = [inputs[i] for i in self._used if i < self._n_stacked]
        plain = [inputs[i] for i in self._used if i >= self._n_stacked]
        shape = np.broadcast_shapes(*(x.shape[:2] for x in stacks))
        count = shape[0] * shape[1]
        flat = [
            np.broadcast_to(x, shape + x.shape[2:]).reshape(count, *x.shape[2:]) for x in stacks
        ]
        # A compiled function keeps its storage, so threads take turns. And Numba would compile
        # again for an array that is strided or read-only.
        with BUILD_LOCK, _on_the_back_end():
            batches = [
                self._function(*(np.array(x[run], order="C") for x in flat), *map(np.array, plain))
                for run in _powers_of_two(count)
            ]
        results = [
            np.concatenate(parts).reshape(shape + parts[0].shape[1:])
            if is_batched
            else np.asarray(parts[0])[None, None]
            for parts, is_batched in zip(zip(*batches), self._is_batched)
        ]
        return results if all(np.isfinite(x.sum()) for x in results) else self.plan(*inputs)


def _without_splits(outputs: Sequence[Tensor], shapes: Shapes) -> list[Tensor]:
    """With slices in their place, since JAX can't run a Split that PyTensor has vectorised."""
    new: dict[Tensor, Tensor] = {}
    for node in toposort(outputs):
        inputs = [new.get(x, x) for x in node.inputs]
        if not isinstance(node.op, Split):
            new.update(zip(node.outputs, node.clone_with_new_inputs(inputs, False).outputs))
            continue
        sizes = np.array([shapes[x] for x in node.outputs])
        axis = int((sizes != shapes[node.inputs[0]]).any(axis=0).argmax())
        ends = np.cumsum([0, *sizes[:, axis]]).tolist()
        for x, start, end in zip(node.outputs, ends, ends[1:]):
            piece = inputs[0][(*[slice(None)] * axis, slice(start, end))]
            new[x] = pt.specify_shape(piece, shapes[x])
    return [new.get(x, x) for x in outputs]


@contextmanager
def _on_the_back_end() -> Iterator[None]:
    try:
        with running_model("the compiled graph"):
            yield
    except ModelError as error:
        raise UnsupportedError(
            "The back end that compile_kwargs names can't run this model: "
            f"{first_line(error.__cause__ or error).rstrip('.')}. Name another, or leave it out."
        ) from error


def _powers_of_two(count: int) -> Iterator[slice]:
    """Runs of few lengths, because JAX compiles again for each."""
    start = 0
    while start < count:
        end = start + 2 ** ((count - start).bit_length() - 1)
        yield slice(start, end)
        start = end


# A single-precision graph, built again in double.


def _is_single(variable: Any) -> bool:
    return type(variable.type) is TensorType and variable.type.dtype in ("float16", "float32")


def in_double(
    inputs: Sequence[Tensor], outputs: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    casts = [x for x in ancestors(outputs, inputs) if is_made_by(x, ps.Cast)]
    if not any(map(_is_single, [*inputs, *casts])):
        return list(inputs), list(outputs)
    wider = {x: x.type.clone(dtype="float64")() for x in inputs if _is_single(x)}

    def of(x: Any) -> Any:
        if isinstance(x, Constant) and _is_single(x) and x not in wider:
            wider[x] = x.type.clone(dtype="float64").make_constant(np.asarray(x.data, float))
        return wider.get(x, x)

    for node in toposort(outputs, blockers=inputs):
        rebuilt = _again(node, [*map(of, node.inputs)])
        wider.update(
            zip(node.outputs, [x.astype("float64") if _is_single(x) else x for x in rebuilt])
        )
    return [*map(of, inputs)], [*map(of, outputs)]


def _again(node: Any, inputs: list[Any]) -> list[Any]:
    if scalar_type(node) is ps.Cast and _is_single(node.outputs[0]):
        return [inputs[0].astype("float64")]
    if isinstance(node.op, MakeVector):
        return [pt.stack(inputs)] if inputs else node.outputs
    op = node.op
    if getattr(op, "dtype", None) == "float32" and hasattr(op, "acc_dtype"):
        op = op.clone(dtype="float64", acc_dtype="float64")
    try:
        return op.make_node(*inputs).outputs
    except (TypeError, ValueError, AssertionError):
        # An operation with a graph inside takes only the types that it was made for.
        narrow = [
            x.astype(old.dtype) if _is_single(old) else x for x, old in zip(inputs, node.inputs)
        ]
        return node.op.make_node(*narrow).outputs


# Makes a user's own graph callable.

_FEW_ELEMENTS = 100
"""On so few, PyTensor's own folding is quick enough."""
_NOT_FOR_NUMPY = [
    "fusion",
    "inplace",
    "cxx_only",
    "BlasOpt",
    "numba",
    "scan",
    "local_pow_to_nested_squaring",
]


@node_rewriter([OpFromGraph])
def _inline(graph: Any, node: Any) -> Any:
    return inner_graph(node.op, node.inputs)


@node_rewriter([CheckParameterValue])
def _check_to_nan(graph: Any, node: Any) -> Any:
    """A check outside the density would raise at one wild proposal, and stop the whole stack."""
    value, *conditions = node.inputs
    if not value.dtype.startswith("float"):
        return None
    return [pt.switch(pt.all(conditions), value, np.array(np.nan, value.dtype))]


@node_rewriter(None)
def _fold(graph: Any, node: Any) -> Any:
    """Without a compiler, PyTensor folds some elementwise operations one element at a time."""
    if isinstance(node.op, Elemwise) and all(isinstance(x, Constant) for x in node.inputs):
        kind = node.outputs[0].type
        if max(x.data.size for x in node.inputs) > _FEW_ELEMENTS and len(node.outputs) == 1:
            with contextlib.suppress(NotVectorisedError):
                data = numpy_function(node)(*(x.data for x in node.inputs))
                return [kind.make_constant(np.array(data, dtype=kind.dtype))]
    return constant_folding.transform(graph, node)


@cache
def _rewrites() -> Any:
    stages = optdb.query(RewriteDatabaseQuery(["fast_run"], exclude=_NOT_FOR_NUMPY))
    folding = in2out(_fold, ignore_newtrees=True, name="folding")
    for stage in stages:
        if topo_constant_folding in (last := getattr(stage, "final_rewriters", ())):
            stage.final_rewriters = [
                folding if rewrite is topo_constant_folding else rewrite for rewrite in last
            ]
    return stages


def rewritten(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> FunctionGraph:
    """PyMC's densities rely on PyTensor's rewrites to be stable."""
    with BUILD_LOCK, np.errstate(all="ignore"):
        graph = FunctionGraph(list(inputs), list(map(pt.as_tensor, outputs)), clone=True)
        with pytensor.config.change_flags(cxx="", traceback__limit=0):
            in2out(_inline).rewrite(graph)
            in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
            in2out(_check_to_nan).rewrite(graph)
            wider = in_double(graph.inputs, graph.outputs)
            if wider != (graph.inputs, graph.outputs):
                graph = FunctionGraph(*wider, clone=True)
            _rewrites().rewrite(graph)
            # Those rewrites unwrap further inner graphs, and bring in some of their own.
            in2out(_inline).rewrite(graph)
            in2out(_with_stable_steps, ignore_newtrees=True).rewrite(graph)
    return graph


@node_rewriter([Scan])
def _with_stable_steps(graph: Any, node: Any) -> Any:
    op = node.op
    inputs = [x.type() for x in op.inner_inputs]
    step = rewritten(inputs, inner_graph(op, inputs))
    outputs = [old.type.filter_variable(new) for old, new in zip(op.inner_outputs, step.outputs)]
    return Scan(step.inputs, outputs, op.info).make_node(*node.inputs).outputs


@node_rewriter([Prod])
def _without_zeros(graph: Any, node: Any) -> Any:
    op = node.op
    plain = Prod(axis=op.axis, dtype=op.dtype, acc_dtype=op.acc_dtype, no_zeros_in_input=True)
    return [plain(*node.inputs)]


def with_plain_products(graph: FunctionGraph) -> FunctionGraph:
    """PyTensor's gradient of a product that may have zeros has no derivative of its own. This one
    has, and gives no number at a zero, where the original graph then serves.
    """
    in2out(_without_zeros, ignore_newtrees=True).rewrite(graph)
    return graph


def without_inner_graphs(
    inputs: Sequence[Tensor], outputs: Sequence[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    if not any(x.owner and isinstance(x.owner.op, OpFromGraph) for x in ancestors(outputs)):
        return list(inputs), list(outputs)
    with BUILD_LOCK, pytensor.config.change_flags(cxx="", traceback__limit=0):
        graph = FunctionGraph(list(inputs), list(outputs), clone=True)
        while any(isinstance(node.op, OpFromGraph) for node in graph.apply_nodes):
            if not in2out(_inline).rewrite(graph)[1]:
                break
    return graph.inputs, graph.outputs


def compiled(
    inputs: Sequence[Tensor], outputs: Sequence[Tensor], compile_kwargs: CompileKwargs = None
) -> Callable[..., list[Array]]:
    """A graph that NumPy would run slowly goes to PyTensor's own backend."""
    tensors = [pt.as_tensor(output) for output in outputs]
    if not any(is_made_by(x, Scan) for x in ancestors(tensors)):
        with BUILD_LOCK, np.errstate(all="ignore"), contextlib.suppress(NotVectorisedError):
            graph = rewritten(inputs, tensors)
            return Program(graph.inputs, graph.outputs)
    return by_pytensor(inputs, tensors, compile_kwargs)


def by_pytensor(
    inputs: Sequence[Tensor], outputs: Sequence[Tensor], compile_kwargs: CompileKwargs = None
) -> Callable[..., list[Array]]:
    with BUILD_LOCK, np.errstate(all="ignore"):
        options = {"on_unused_input": "ignore", **(compile_kwargs or {})}
        function = pm.compile(*in_double(inputs, outputs), **options)
    lock = threading.Lock()

    def call(*values: Any) -> list[Array]:
        with lock, np.errstate(all="ignore"):
            return function(*values)

    return call


# A graph of a vector, rebuilt to work out only some of its elements.


def at_rows(vector: Tensor, rows: Tensor) -> Tensor:
    """`vector[rows]`, with the indexing moved up to the data as far as the operations allow.

    PyMC's checks of parameters are dropped, since each reads every row. So it is only for points
    that pass them, as a posterior's draws do.
    """

    @cache
    def take(x: Tensor, axis: int) -> Tensor:
        if x.type.shape[axis] == 1:
            return x
        if x.owner is None:
            return x.take(rows, axis=axis)
        op, inputs = x.owner.op, x.owner.inputs
        core = getattr(op, "core_op", op)
        if isinstance(op, CheckParameterValue | SpecifyShape):
            return take(inputs[0], axis)
        if isinstance(op, Elemwise) and len(x.owner.outputs) == 1:
            return op(*(take(tensor, axis) for tensor in inputs))
        if isinstance(op, DimShuffle):
            return op(take(inputs[0], op.new_order[axis]))
        if isinstance(op, Sum) and op.axis is not None:
            kept = [axis for axis in range(inputs[0].ndim) if axis not in op.axis]
            return op(take(inputs[0], kept[axis]))
        if isinstance(core, Dot) and axis == 0 and inputs[0].ndim == 2:
            return op(take(inputs[0], 0), inputs[1])
        if axis == 0 and _picks_rows(x):
            return inputs[0][take(inputs[1], 0)]
        return x.take(rows, axis=axis)

    return take(vector, 0)


def _picks_rows(x: Tensor) -> bool:
    """Whether it is `table[index]`, with a vector of whole numbers for the first axis."""
    if not isinstance(x.owner.op, INDEXING_BY_ARRAYS):
        return False
    _, index, *more = x.owner.inputs
    is_first = len(getattr(x.owner.op, "idx_list", [0])) == 1
    return is_first and not more and index.ndim == 1 and "int" in index.dtype
