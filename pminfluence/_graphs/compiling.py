"""Makes a user's own graph callable."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import optdb
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

from pminfluence._compat import inlined
from pminfluence._graphs.calculus import BUILD_LOCK
from pminfluence._graphs.operations import NotVectorisedError
from pminfluence._graphs.program import Program
from pminfluence._types import Array, Tensor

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


def rewritten(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> FunctionGraph:
    """PyMC's densities rely on PyTensor's rewrites to be stable."""
    with BUILD_LOCK, np.errstate(all="ignore"):
        graph = FunctionGraph(list(inputs), list(map(pt.as_tensor, outputs)), clone=True)
        with pytensor.config.change_flags(cxx="", traceback__limit=0):
            in2out(_inline).rewrite(graph)
            in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
            optdb.query(RewriteDatabaseQuery(["fast_run"], exclude=_NOT_FOR_NUMPY)).rewrite(graph)
            # Those rewrites unwrap further inner graphs, and bring in some of their own.
            in2out(_inline).rewrite(graph)
    return graph


def compiled(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Callable[..., list[Array]]:
    """A graph that NumPy would run slowly goes to PyTensor's own backend."""
    tensors = [pt.as_tensor(output) for output in outputs]
    with BUILD_LOCK, np.errstate(all="ignore"):
        graph = rewritten(inputs, tensors)
        try:
            return Program(graph.inputs, graph.outputs)
        except NotVectorisedError:
            function = pm.compile(list(inputs), tensors, on_unused_input="ignore")
    lock = threading.Lock()

    def call(*values: Any) -> list[Array]:
        with lock, np.errstate(all="ignore"):
            return function(*values)

    return call
