"""Runs of rows, divided by the row function that each needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pminfluence._core.types import Array
from pminfluence._regression.kernels import Row

Part = tuple[Row, Array | None, Sequence[Any]]
"""A row function, the rows of a block that it serves (None for all), and its data."""
_PADDING = -1
"""Marks the places that only fill a stack up."""


@dataclass(frozen=True, eq=False)
class Block:
    rows: slice
    residuals: Array
    parts: list[Part]


def side_by_side(simulated: Sequence[Block]) -> Block:
    """The same rows in many data sets, as one block with a leading axis for those.

    They censor different cases, so a part's rows are padded to one length. That keeps a kernel's
    work on the shapes to once for each data set.
    """
    residuals = np.stack([block.residuals for block in simulated])
    shares: dict[Row, dict[int, Part]] = {}
    for i, block in enumerate(simulated):
        for part in block.parts:
            shares.setdefault(part[0], {})[i] = part
    parts = [_padded(row, share, *residuals.shape) for row, share in shares.items()]
    return Block(simulated[0].rows, residuals, parts)


def _padded(row: Row, shares: dict[int, Part], n_sets: int, n_rows: int) -> Part:
    every = np.arange(n_rows)
    indices = {i: every if index is None else index for i, (_, index, _) in shares.items()}
    counts = np.zeros(n_sets, dtype=int)
    counts[list(indices)] = [len(index) for index in indices.values()]
    is_real = np.arange(counts.max()) < counts[:, None]

    def joined(pieces: Sequence[Any], filler: Any) -> Array:
        whole = np.full(is_real.shape, filler)
        whole[is_real] = np.concatenate(pieces)
        return whole

    data = [
        joined(pieces, pieces[0][0]) if np.ndim(pieces[0]) else pieces[0]
        for pieces in zip(*(parts for _, _, parts in shares.values()))
    ]
    return row, None if counts.min() == n_rows else joined([*indices.values()], _PADDING), data


def take(values: Array, index: Array | None) -> Array:
    """Along the last axis."""
    if index is None:
        return values
    if index.ndim == 1:
        return values.take(index, axis=-1)
    return np.take_along_axis(values, index, axis=-1)


def put(outputs: Array, index: Array | None, results: Sequence[Any]) -> None:
    """Writes a part's results into their rows of a block's outputs."""
    if index is None:
        for output, result in zip(outputs, results):
            output[...] = result
    elif index.ndim > 1:
        is_real = index != _PADDING
        places = (index + outputs.shape[-1] * np.arange(len(index))[:, None])[is_real]
        for output, result in zip(outputs, results):
            output.reshape(-1)[places] = np.broadcast_to(result, index.shape)[is_real]
    elif outputs.shape[1:-1] == (1,):
        for output, result in zip(outputs, results):
            # NumPy scatters faster between flat arrays.
            output[0][index] = np.ravel(result)
    else:
        for output, result in zip(outputs, results):
            output[..., index] = result
