"""Two likelihoods can be ranked only if they are of the same responses, recorded in one way."""

import numpy as np
import pandas as pd

from pminfluence._conclusions.agreement import aligned
from pminfluence._core.errors import InputError
from pminfluence._core.notes import influence_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.types import Array
from pminfluence._core.wording import listing
from pminfluence._fitting.recording import Responses


def comparable(
    a: Responses, b: Responses, what: str, kind: influence_notes.Compared
) -> tuple[Array, list[Note]]:
    """Where each of a's cases stands in b, and what could not be checked."""
    order = aligned(a.labels, b.labels, what)
    if a.values is not None and b.values is not None:
        width = min(a.values.shape[1], b.values.shape[1])
        _check_same(a.labels, a.values[:, :width], b.values[order, :width], what)
    if a.recording is None or b.recording is None:
        return order, [influence_notes.recording_unknown(what, kind)]
    _check_same(a.labels, a.recording.matrix(), b.recording.matrix()[order], what)
    if a.recording.is_discrete != b.recording.is_discrete:
        return order, [influence_notes.probability_against_density(what)]
    return order, []


def _check_same(labels: pd.Index, first: Array, second: Array, what: str) -> None:
    same = np.isclose(first, second, 1e-12, 0, equal_nan=True).all(axis=1)
    if not same.all():
        raise InputError(
            f"The {what} are not of the same responses: the value, censoring or weight differs at "
            f"{listing(labels[~same], 5)}. Their likelihoods can't be compared. Fit both to the "
            "same response, on the same scale and with the same censoring."
        )
