"""A graph of a vector, rebuilt to work out only some of its elements."""

from functools import cache

from pymc.logprob.utils import CheckParameterValue
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import SpecifyShape

from pminfluence._core.compat import INDEXING_BY_ARRAYS
from pminfluence._core.types import Tensor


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
