"""Makes a user's own graph callable."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue, local_check_parameter_to_ninf_switch
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Prod
from pytensor.tensor.rewriting.basic import constant_folding, topo_constant_folding

from pminfluence._core.compat import inlined
from pminfluence._core.types import Array, Tensor
from pminfluence._graphs.backends import CompileKwargs
from pminfluence._graphs.calculus import BUILD_LOCK
from pminfluence._graphs.operations import NotVectorisedError, numpy_function
from pminfluence._graphs.precision import in_double
from pminfluence._graphs.program import Program

_FEW_ELEMENTS = 100
"""On so few, PyTensor's own folding is quick enough."""
_NOT_FOR_NUMPY = [
    "fusion",
    "inplace",
    "cxx_only",
    "BlasOpt",
    "numba",
    "local_pow_to_nested_squaring",
]


@node_rewriter([OpFromGraph])
def _inline(graph: Any, node: Any) -> Any:
    return inlined(node)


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
    return graph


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
    with BUILD_LOCK, np.errstate(all="ignore"):
        graph = rewritten(inputs, tensors)
        try:
            return Program(graph.inputs, graph.outputs)
        except NotVectorisedError:
            options = {"on_unused_input": "ignore", **(compile_kwargs or {})}
            function = pm.compile(*in_double(inputs, tensors), **options)
    lock = threading.Lock()

    def call(*values: Any) -> list[Array]:
        with lock, np.errstate(all="ignore"):
            return function(*values)

    return call
