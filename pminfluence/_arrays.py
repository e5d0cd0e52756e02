"""Passes over many rows, in pieces that stay in the cache."""

from collections.abc import Iterator

import numpy as np

from pminfluence._types import Array

BLOCK_ROWS = 16_384
PRODUCT_ROWS = 4096
"""BLAS multiplies a narrow design twice as fast in pieces this short."""


def blocks(n_rows: int, size: int = BLOCK_ROWS) -> Iterator[slice]:
    return (slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size))


def weighted_gram(columns: Array, weights: Array) -> Array:
    """One matrix, or one for each row of `weights`."""
    gram = np.zeros((*weights.shape[:-1], len(columns), len(columns)))
    for rows in blocks(weights.shape[-1], PRODUCT_ROWS):
        gram += (columns[:, rows] * weights[..., None, rows]) @ columns[:, rows].T
    return gram


def gram_of(columns: Array) -> Array:
    """As a general product, which BLAS does faster than a symmetric one for few rows."""
    pieces = (columns[:, rows] for rows in blocks(columns.shape[1], PRODUCT_ROWS))
    return sum((piece.copy() @ piece.T for piece in pieces), np.zeros((len(columns),) * 2))


def qr_triangle(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def largest(sizes: Array, count: int) -> Array:
    """The positions of the largest values, in falling order, with NaN last."""
    keys = np.where(np.isnan(sizes), np.inf, -sizes)
    chosen = np.arange(len(keys))
    if count < len(keys):
        chosen = np.sort(np.argpartition(keys, count)[:count])
    return chosen[np.argsort(keys[chosen], kind="stable")]
