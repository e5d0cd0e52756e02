"""Arrays, and passes over many rows: in pieces that stay in the cache, on several cores."""

import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeAlias, TypeVar

import numpy as np
import numpy.typing as npt
import scipy.sparse
from threadpoolctl import ThreadpoolController

# Type aliases shared by every layer.

Array: TypeAlias = npt.NDArray[Any]
Tensor: TypeAlias = Any
"""A PyTensor variable, or a number that PyTensor converts to one."""
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


# Passes over large data on several cores, and never on more than the user allows.

Item = TypeVar("Item")
Result = TypeVar("Result")
MANY_ROWS = 80_000
"""On fewer, handing pieces to threads costs more than it saves."""
_MOST_COLUMNS = 100
"""With more, the time goes to matrix products, which BLAS shares out itself."""
_MOST_THREADS = 4
"""Between NumPy's calls a thread holds Python's lock, so more would only wait for it."""
_PIECES_AT_ONCE = 32
"""Enough to keep every thread busy, without holding all the results."""
_HELD = ContextVar[int | None]("cores", default=None)
_IN_USE = threading.Lock()


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def n_threads() -> int:
    """BLAS's own limit follows its environment variables and `threadpoolctl`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [library["num_threads"] for library in _blas().info()]
    return min(_MOST_THREADS, cores or 1, *(limits or [1]))


def _pays(n_rows: int, n_columns: int) -> bool:
    """In a wide design the products take the time, and BLAS shares those out by itself."""
    return n_rows >= MANY_ROWS and n_columns <= _MOST_COLUMNS


@contextmanager
def cores_for(n_rows: int, n_columns: int) -> Iterator[int]:
    """Takes the cores from BLAS, whose idle threads would spin on them, and says how many."""
    if (held := _HELD.get()) is not None:
        yield held
    elif (
        not _pays(n_rows, n_columns)
        or (count := n_threads()) == 1
        or not _IN_USE.acquire(blocking=False)
    ):
        yield 1
    else:
        token = _HELD.set(count)
        try:
            with _blas().limit(limits=1):
                yield count
        finally:
            _HELD.reset(token)
            _IN_USE.release()


def on_cores(
    function: Callable[[Item], Result], pieces: Iterable[Item], n_rows: int, n_columns: int = 1
) -> Iterator[Result]:
    """Like `map`. The pieces and their order are the caller's, whatever the threads."""
    if not _pays(n_rows, n_columns) or (_HELD.get() or n_threads()) == 1:
        yield from map(function, pieces)
        return

    def alone(piece: Item) -> Result:
        _HELD.set(1)
        return function(piece)

    waiting = iter(pieces)
    while some := list(itertools.islice(waiting, _PIECES_AT_ONCE)):
        with cores_for(n_rows, n_columns) as count, ThreadPoolExecutor(count) as pool:
            futures = [pool.submit(copy_context().run, alone, piece) for piece in some]
        yield from (future.result() for future in futures)


# Passes over many rows, in pieces that stay in the cache.

BLOCK_ROWS = 16_384
"""A block's few working columns then stay in the processor's cache."""
_PRODUCT_ROWS = 1024
"""BLAS multiplies a narrow design twice as fast in pieces this short."""
_NARROW = 32
"""With more columns than this, BLAS is faster on the whole matrix."""


def blocks(n_rows: int, size: int = BLOCK_ROWS) -> Iterator[slice]:
    return (slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size))


def blocks_for_cores(n_rows: int) -> Iterator[slice]:
    """Longer in large data, so that threads seldom wait for Python's lock."""
    return blocks(n_rows, BLOCK_ROWS * (2 if n_rows >= 4 * MANY_ROWS else 1))


def weighted_gram(columns: Array, weights: Array) -> Array:
    """One matrix, or one for each row of `weights`."""

    def part(rows: slice) -> Array:
        return cross(columns[:, rows] * weights[..., None, rows], columns[:, rows])

    count = weights.shape[-1]
    size = BLOCK_ROWS if len(columns) * weights.size <= _NARROW * count else _PRODUCT_ROWS * 4
    zeros = np.zeros((*weights.shape[:-1], len(columns), len(columns)))
    return sum(on_cores(part, blocks(count, size), count, len(columns)), zeros)


def gram_of(columns: Array) -> Array:
    """As a general product, which BLAS does faster than a symmetric one for few rows."""
    pieces = (columns[:, rows] for rows in blocks(columns.shape[1]))
    return sum((cross(piece.copy(), piece) for piece in pieces), np.zeros((len(columns),) * 2))


def cross(left: Array, right: Array) -> Array:
    """left @ rightᵀ. Short runs go to BLAS in one call, during which other threads can work."""
    whole = right.shape[-1] - right.shape[-1] % _PRODUCT_ROWS
    if whole <= _PRODUCT_ROWS or left.ndim > 3 or len(right) > _NARROW:
        return left @ right.T
    runs = left[..., :whole].reshape(*left.shape[:-1], -1, _PRODUCT_ROWS).swapaxes(-2, -3)
    product = runs @ right[:, :whole].reshape(len(right), -1, _PRODUCT_ROWS).transpose(1, 2, 0)
    return product.sum(axis=-3) + left[..., whole:] @ right[:, whole:].T


def qr_triangle(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def largest(sizes: Array, count: int) -> Array:
    """The positions of the largest values, in falling order, with NaN last."""
    keys = np.where(np.isnan(sizes), np.inf, -sizes)
    chosen = np.arange(len(keys))
    if count < len(keys):
        chosen = np.sort(np.argpartition(keys, count)[:count])
    return chosen[np.argsort(keys[chosen], kind="stable")]


def ranks_within(codes: Array) -> Array:
    """How many earlier entries have the same code."""
    sizes, ranks = np.bincount(codes), np.empty(len(codes), int)
    starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    ranks[np.argsort(codes, kind="stable")] = np.arange(len(codes)) - starts
    return ranks


def membership(codes: Array, n_groups: int) -> Any:
    """Sparse marks, groups × items. An item has one code or a row of them, and -1 is no group."""
    codes = codes.reshape(len(codes), -1) if codes.ndim > 1 else codes[:, None]
    is_member = codes >= 0
    ends = np.append(0, np.cumsum(is_member.sum(axis=1)))
    entries = np.ones(ends[-1]), codes[is_member], ends
    return scipy.sparse.csc_array(entries, (n_groups, len(codes))).tocsr()


def group_sums(members: Any, values: Array) -> Array:
    """Along the last axis, for the groups of a `membership`."""
    sums = (members @ values.reshape(-1, values.shape[-1]).T).T
    return sums.reshape(*values.shape[:-1], members.shape[0])
