"""Many refits: in a few large batches, on any executor, with a progress bar."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from pminfluence._core.arrays import Seed
from pminfluence._core.budget import check_time
from pminfluence._core.errors import InputError
from pminfluence._core.notes import quietly

_BATCHES = 8
"""An executor gets the data this many times at most, however many refits there are."""


@dataclass(frozen=True)
class Runner:
    executor: Executor | None = None
    progressbar: bool = True

    def __post_init__(self) -> None:
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError(
                "executor must be a concurrent.futures.Executor, or None. In place of a "
                "multiprocessing pool, use concurrent.futures.ProcessPoolExecutor."
            )
        if hasattr(self.executor, "get_executor"):
            raise InputError("executor is a Dask client. Pass client.get_executor().")

    def map(
        self, function: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any], title: str
    ) -> list[Any]:
        """function(shared, task) for each task. A task's result can't depend on its batch."""
        results: list[Any] = []
        parcel = _Parcel(shared)
        with self._progress(title, len(tasks)) as advance:
            if self.executor is None:
                for task in tasks:
                    check_time()
                    results += _run_batch(function, parcel, [task])
                    advance(1)
                return results
            size = -(-len(tasks) // _BATCHES) or 1
            futures = [
                self.executor.submit(_run_batch, function, parcel, tasks[i : i + size])
                for i in range(0, len(tasks), size)
            ]
            try:
                for future in futures:
                    check_time()
                    batch = future.result()
                    results += batch
                    advance(len(batch))
            except BaseException:
                for future in futures:
                    future.cancel()
                raise
        return results

    @contextmanager
    def step(self, title: str) -> Iterator[None]:
        """Names what is being done, while it has no count of tasks."""
        with self._progress(title, None):
            yield

    @contextmanager
    def _progress(self, title: str, total: int | None) -> Iterator[Callable[[int], None]]:
        console = Console(stderr=True)
        is_seen = console.file.isatty() or console.is_jupyter
        if not (self.progressbar and is_seen and (total is None or total > 1)):
            yield lambda count: None
            return
        with _display(console) as progress:
            task = progress.add_task(title, total=total)
            try:
                yield lambda count: progress.advance(task, count)
            finally:
                progress.remove_task(task)


_shown: ContextVar[Progress | None] = ContextVar("shown", default=None)


@contextmanager
def _display(console: Console) -> Iterator[Progress]:
    """A step within another is a further line of the same display."""
    if (progress := _shown.get()) is not None:
        yield progress
        return
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn()
    with Progress(
        *columns, TimeElapsedColumn(), console=console, transient=True, redirect_stdout=False
    ) as progress:
        token = _shown.set(progress)
        try:
            yield progress
        finally:
            _shown.reset(token)


class _Parcel:
    """Opaque, so that Dask doesn't search the data for tasks of its own."""

    def __init__(self, content: Any) -> None:
        self.content = content

    @cached_property
    def _packed(self) -> bytes:
        # cloudpickle, because a model may hold the user's own functions.
        return cloudpickle.dumps(self.content)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (self._packed,)


def _unpack(packed: bytes) -> _Parcel:
    return _Parcel(pickle.loads(packed))


def _run_batch(
    function: Callable[[Any, Any], Any], parcel: _Parcel, tasks: Sequence[Any]
) -> list[Any]:
    with quietly():
        return [function(parcel.content, task) for task in tasks]


def generator(random_seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise InputError(
            f"random_seed must be a whole number of at least 0, a NumPy Generator or None, not "
            f"{random_seed!r}."
        ) from None


def task_seeds(random_seed: Seed, count: int) -> list[int]:
    """A seed for each task, so that its numbers don't depend on who runs it."""
    return generator(random_seed).integers(2**63, size=count).tolist()
