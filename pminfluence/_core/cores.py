"""Passes over large data on several cores, and never on more than the user allows."""

import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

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
    limits = [_MOST_THREADS, cores or 1, *(library["num_threads"] for library in _blas().info())]
    for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        if (given := os.environ.get(name, "").partition(",")[0].strip()).isdecimal():
            limits.append(int(given))
    return max(min(limits), 1)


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
    if not _pays(n_rows, n_columns):
        yield from map(function, pieces)
        return
    waiting = iter(pieces)
    while some := list(itertools.islice(waiting, _PIECES_AT_ONCE)):
        with cores_for(n_rows, n_columns) as count:
            results = _together(function, some, min(count, len(some)))
        yield from results


def _together(
    function: Callable[[Item], Result], pieces: Sequence[Item], count: int
) -> list[Result]:
    if count == 1:
        return list(map(function, pieces))
    results: list[Any] = [None] * len(pieces)
    waiting = deque(enumerate(pieces))

    def work() -> None:
        _HELD.set(1)
        while True:
            try:
                i, piece = waiting.popleft()
            except IndexError:
                return
            results[i] = function(piece)

    with ThreadPoolExecutor(count - 1) as pool:
        helpers = [pool.submit(copy_context().run, work) for _ in range(count - 1)]
        try:
            copy_context().run(work)
        finally:
            waiting.clear()
        for helper in helpers:
            helper.result()
    return results
