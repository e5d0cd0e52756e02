"""`data=`: the user's frame beside a model or a posterior, with a row for each case."""

import numpy as np
import pandas as pd

from pminfluence._core.errors import InputError
from pminfluence._core.types import Array
from pminfluence._core.wording import quoted
from pminfluence._data import frames


def frame_labels(frame: pd.DataFrame, known: pd.Index, response: Array | None) -> pd.Index:
    """The frame's index; or the labels that the cases have, if it only numbers its rows."""
    if len(frame) != len(known):
        raise InputError(
            f"data= has {len(frame):,} rows, and the response has {len(known):,} cases. Pass the "
            "rows that the model was built on, in their order."
        )
    if response is not None:
        _check_order(frame, np.asarray(response, float))
    has_labels = not frames.are_positions(known)
    if has_labels and frames.are_positions(frame.index):
        return known
    if has_labels and not known.equals(frame.index) and known.isin(frame.index).all():
        raise InputError(
            "data= has the cases' labels in another order than the model. Pass the frame as it was "
            "when the model was built."
        )
    return frame.index


def _check_order(frame: pd.DataFrame, response: Array) -> None:
    def is_close(a: Array, b: Array) -> bool:
        # The model may hold single precision.
        return np.allclose(a, b, 1e-6, 0, equal_nan=True)

    columns = {
        name: frames.floats(column) for name, column in frame.items() if frames.is_numeric(column)
    }
    ordered = np.sort(response)
    alike = [name for name, column in columns.items() if is_close(np.sort(column), ordered)]
    if alike and not any(is_close(columns[name], response) for name in alike):
        raise InputError(
            f"data= has the response's values in {quoted(alike[:1])}, but in another order, so its "
            "rows are not the cases. Pass the frame as it was when the model was built."
        )
