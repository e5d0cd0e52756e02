"""How a Bambi model's design moves with each numeric column of its data."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.errors import ModelError, running_model
from pminfluence._core.types import Array

Slopes = dict[str, list[tuple[Array, Array]]]
"""For each variable, the design's columns that it enters, with their slopes in it."""


def design_slopes(terms: Iterable[tuple[Any, set[str]]], data: pd.DataFrame) -> Slopes:
    """A variable is left out if any of its terms can't be moved, as a factor can't. `terms` are
    formulae's, each with the variables that it uses.
    """
    found: Slopes = {}
    immovable = set()
    for term, names in terms:
        for name in sorted(names & set(data.columns)):
            values = data[name]
            if values.dtype.kind not in "iuf" or values.nunique() < 2:
                continue
            try:
                # A term is any Python function, which may raise or warn at moved values.
                with warnings.catch_warnings(), running_model("a term of the formula"):
                    warnings.simplefilter("error")
                    found.setdefault(name, []).extend(_slopes(term, data, name))
            except (ModelError, Warning):
                immovable.add(name)
    return {name: own for name, own in found.items() if own and name not in immovable}


def _slopes(term: Any, data: pd.DataFrame, name: str) -> list[tuple[Array, Array]]:
    values = data[name].to_numpy(float)
    sizes = np.where(values != 0, np.minimum(np.abs(values), values.std()), values.std())
    steps = 1e-5 * sizes
    here, up, down = (
        np.asarray(term.eval_new_data(data.assign(**{name: values + own * steps})), float).reshape(
            len(data), -1
        )
        for own in (0, 1, -1)
    )
    slopes = (up - down) / (2 * steps[:, None])
    return [(a, b) for a, b in zip(here.T, slopes.T) if b.any()]


def slopes_of_array(array: Array, columns: list[tuple[Array, Array]]) -> Array | None:
    """For an array in the model's graph that has some of those columns, centred or not."""
    if array.dtype.kind not in "iuf" or array.shape[:1] != columns[0][0].shape:
        return None
    matrix = array.reshape(len(array), -1)
    slopes = np.zeros(matrix.shape)
    for own, target in zip(matrix.T, slopes.T):
        for column, slope in columns:
            if any(
                np.allclose(own, column - shift, 0, 1e-6 * np.ptp(column))
                for shift in (0, column.mean())
            ):
                target[:] = slope
    return slopes.reshape(array.shape) if slopes.any() else None
