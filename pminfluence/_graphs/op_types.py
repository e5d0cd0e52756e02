"""Which kind of operation a PyTensor node does."""

from typing import Any

from pytensor.tensor import subtensor
from pytensor.tensor.elemwise import Elemwise

from pminfluence._core.compat import INCREMENTING_BY_A_VECTOR, INDEXING_BY_ARRAYS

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
