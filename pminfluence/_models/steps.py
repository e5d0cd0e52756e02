"""The one-step terms of a series, whose log-density PyMC gives as their sum."""

from collections.abc import Callable

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import SpecifyShape

from pminfluence._core.types import Array, Tensor
from pminfluence._graphs.op_types import scalar_type


def summands(total: Tensor) -> Tensor:
    """What was added up, in the order of the series: its first values, and then its steps."""
    return pt.concatenate([part.ravel() for part in _parts(total)])


def _parts(total: Tensor) -> list[Tensor]:
    node = total.owner
    if node is None or (total.ndim and not all(total.broadcastable)):
        return [total]
    if isinstance(node.op, CheckParameterValue):
        return [node.op(part, *node.inputs[1:]) for part in _parts(node.inputs[0])]
    if isinstance(node.op, Sum | DimShuffle | SpecifyShape):
        return _parts(node.inputs[0])
    if scalar_type(node) is ps.Add:
        return [part for summand in node.inputs for part in _parts(summand)]
    return [total]


def _changes(terms: Callable[[Array], Array], y: Array) -> list[tuple[int, Array]]:
    """For a few cases: which terms change when that case gets another's response."""
    base, found = terms(y).ravel(), []
    for i in np.unique(np.linspace(0, y.size - 1, 5).astype(int)):
        moved = y.copy()
        moved.flat[i] = y.max() if y.flat[i] < y.max() else y.min()
        is_same = np.isclose(terms(moved).ravel(), base, 1e-12, 0, equal_nan=True)
        found.append((int(i), np.flatnonzero(~is_same)))
    return found


def are_steps(terms: Callable[[Array], Array], y: Array) -> bool:
    """Whether there is a term for each case, and none depends on a later response."""
    if terms(y).size != y.size:
        return False
    return all(len(changed) and changed[0] == i for i, changed in _changes(terms, y))


def lean_on_others(terms: Callable[[Array], Array], y: Array) -> bool:
    return any((changed != i).any() for i, changed in _changes(terms, y))
