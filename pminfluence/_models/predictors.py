"""The arrays in a user's graph that have a row for each case, under the best names to be had."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pymc.distributions.censored import CensoredRV
from pymc.distributions.continuous import TruncatedNormalRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor.random.op import RandomVariable

from pminfluence._core.types import Array, Tensor
from pminfluence._graphs.op_types import INCREMENTING, INDEXING, is_made_by
from pminfluence._models import parts


def predictors_of(model: Any, response: Tensor, shape: tuple[int, ...]) -> dict[str, Array]:
    named, unnamed = {}, []
    for variable, values in _arrays(model, response):
        if values.shape == shape:
            columns = [(variable.name, values.ravel())]
        elif values.ndim == 2 and values.shape[:1] == shape:
            labels = parts.axis_labels(model, variable.name, values.shape)[1]
            columns = [(f"{variable.name}[{j}]", column) for j, column in zip(labels, values.T)]
        else:
            continue
        for name, column in columns:
            if variable.name:
                named[name] = column
            elif np.ptp(column.astype(float)):
                unnamed.append(column)
    if len(unnamed) == 1:
        return named | {"unnamed predictor": unnamed[0]}
    return named | {f"unnamed predictor {j}": column for j, column in enumerate(unnamed, 1)}


def _predicting_inputs(variable: Tensor) -> list[Tensor]:
    """Censoring limits, bounds of truncation and numbers of trials predict nothing."""
    if (node := variable.owner) is None:
        return []
    if isinstance(node.op, CensoredRV):
        return node.inputs[:1]
    inputs = (
        node.inputs[:-2] if isinstance(node.op, TruncatedRV | TruncatedNormalRV) else node.inputs
    )
    is_law = isinstance(node.op, RandomVariable | SymbolicRandomVariable)
    return [
        x for x in inputs if not (is_law and "int" in getattr(x, "dtype", "") and not _is_draw(x))
    ]


def _is_draw(variable: Tensor) -> bool:
    """As a mixture's component is."""
    return isinstance(getattr(variable.owner, "op", None), RandomVariable | SymbolicRandomVariable)


def _arrays(model: Any, response: Tensor) -> Iterator[tuple[Tensor, Array]]:
    free = set(model.free_RVs)
    graph = list(walk([response], lambda x: [] if x in free else _predicting_inputs(x)))
    picks = [x for x in graph if is_made_by(x, (*INDEXING, *INCREMENTING))]
    indexes = set(ancestors([index for x in picks for index in x.owner.inputs[1:]]))
    for variable in graph:
        if variable.owner or variable in indexes or not hasattr(variable, "dtype"):
            continue
        values = variable.get_value() if hasattr(variable, "get_value") else variable.data
        if isinstance(values, np.ndarray):
            yield variable, values


def columns_behind(arrays: list[Array], table: pd.DataFrame) -> list[Any]:
    """The table's columns that those arrays were made of: in their order, or as a level's mark."""
    found = []
    ranks = [pd.Series(array).rank().to_numpy() for array in arrays]
    marks = [array == array.max() for array in arrays if len(np.unique(array)) == 2]
    for name, values in table.items():
        if values.dtype.kind in "iuf":
            value_ranks = values.rank().to_numpy()
            used = any(
                (value_ranks == r).all() or (value_ranks + r == len(value_ranks) + 1).all()
                for r in ranks
            )
        else:
            codes = pd.factorize(values.astype(str))[0]
            used = any(((codes == codes[mark.argmax()]) == mark).all() for mark in marks)
        found += [name] * bool(used)
    return found


def named_by(predictors: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """With each array that was made of one of the table's columns replaced by that column."""
    columns: dict[Any, Any] = {}
    for name, values in predictors.items():
        behind = columns_behind([values.to_numpy()], table)
        columns |= {variable: table[variable].array for variable in behind} or {name: values.array}
    return pd.DataFrame(columns, pd.RangeIndex(len(table)))
