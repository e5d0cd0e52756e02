"""Case weights, which count a row so many times, and precisions, which narrow its error."""

import numpy as np
import pandas as pd

from pminfluence._core.errors import InputError
from pminfluence._core.notes import data_notes
from pminfluence._core.types import Array
from pminfluence._core.wording import named
from pminfluence._data import frames
from pminfluence._data.table_rules import TableRules


def read_weights(
    weights: pd.Series | None,
    precision: pd.Series | None,
    labels: pd.Index,
    table_rules: TableRules,
) -> tuple[Array, Array | None]:
    """As in R, a row with a precision of 0 doesn't count."""
    counts = np.ones(len(labels))
    if weights is not None:
        counts = _checked(
            weights, labels, "weight", "weights=", "multiply each case's log-likelihood"
        )
        if precision is None and (counts != np.round(counts)).any():
            table_rules.note(data_notes.fractional_weights())
    if precision is None:
        return counts, None
    precisions = _checked(
        precision, labels, "precision", "precision=", "divide each error's variance"
    )
    return counts * (precisions > 0), np.where(precisions > 0, precisions, precisions.max())


def _checked(given: pd.Series, labels: pd.Index, noun: str, argument: str, job: str) -> Array:
    values, plural = frames.numbers(given, argument), f"{noun.capitalize()}s"
    frames.check_finite(values, labels, f"The {noun}", f"{plural} must be finite.")
    if (values < 0).any():
        raise InputError(
            f"The {noun} is negative in {named('row', labels[values < 0])}. {plural} {job}, and "
            "must be 0 or more."
        )
    if not values.any():
        raise InputError(f"Every {noun} is 0, so there is nothing to fit. Check {argument}.")
    return values
