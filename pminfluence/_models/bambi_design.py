"""How a Bambi model's design moves with each numeric column of its data."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.errors import ModelError, running_model
from pminfluence._core.types import Array

DesignDerivatives = dict[str, list[tuple[Array, Array]]]
"""For each variable, the design's columns that it enters, with their slopes in it."""


def design_derivatives(
    terms: Iterable[tuple[Any, set[str]]], data: pd.DataFrame
) -> DesignDerivatives:
    """A variable is left out if any of its terms can't be moved, as a factor can't. `terms` are
    formulae's, each with the variables that it uses.
    """
    found: DesignDerivatives = {}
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
                    found.setdefault(name, []).extend(_differentiated(term, data, name))
            except (ModelError, Warning):
                immovable.add(name)
    return {name: columns for name, columns in found.items() if columns and name not in immovable}


def _differentiated(term: Any, data: pd.DataFrame, name: str) -> list[tuple[Array, Array]]:
    values = data[name].to_numpy(float)
    sizes = np.where(values != 0, np.minimum(np.abs(values), values.std()), values.std())
    steps = 1e-5 * sizes
    here, up, down = (
        np.asarray(term.eval_new_data(data.assign(**{name: values + sign * steps})), float).reshape(
            len(data), -1
        )
        for sign in (0, 1, -1)
    )
    first_derivatives = (up - down) / (2 * steps[:, None])
    return [(a, b) for a, b in zip(here.T, first_derivatives.T) if b.any()]


def derivatives_of_array(array: Array, columns: list[tuple[Array, Array]]) -> Array | None:
    """For an array in the model's graph that has some of those columns, centred or not."""
    if array.dtype.kind not in "iuf" or array.shape[:1] != columns[0][0].shape:
        return None
    matrix = array.reshape(len(array), -1)
    first_derivatives = np.zeros(matrix.shape)
    for design_column, target in zip(matrix.T, first_derivatives.T):
        for column, slope in columns:
            if any(
                np.allclose(design_column, column - shift, 0, 1e-6 * np.ptp(column))
                for shift in (0, column.mean())
            ):
                target[:] = slope
    return first_derivatives.reshape(array.shape) if first_derivatives.any() else None
