"""A single-precision graph, built again in double."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.type import TensorType

from pminfluence._core.types import Tensor
from pminfluence._graphs.op_types import is_made_by, scalar_type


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
        found = _again(node, [*map(of, node.inputs)])
        wider.update(
            zip(node.outputs, [x.astype("float64") if _is_single(x) else x for x in found])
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
