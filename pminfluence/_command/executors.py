"""Where the command's refits run."""

import multiprocessing
import signal
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import contextmanager

from pminfluence._core.errors import FitError, InputError
from pminfluence._core.wording import quoted


@contextmanager
def executor_for(jobs: int | None, scheduler: str | None) -> Iterator[Executor | None]:
    if jobs and scheduler:
        raise InputError("Give --jobs or --scheduler, not both.")
    if scheduler:
        with _cluster(scheduler) as executor:
            yield executor
    elif jobs and jobs > 1:
        with _processes(jobs) as executor:
            yield executor
    else:
        yield None


@contextmanager
def _processes(jobs: int) -> Iterator[Executor]:
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(
        jobs, multiprocessing.get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN)
    )
    try:
        yield pool
    except BaseException as error:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        if isinstance(error, BrokenExecutor):
            raise FitError("A worker process died, perhaps for memory. Use fewer --jobs.") from None
        raise
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Run: pip install 'pminfluence[dask]'") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"No Dask scheduler answers at {quoted([address])}. Check the address, and that it "
            "runs."
        ) from None
    with client:
        if not client.nthreads():
            raise InputError(f"The Dask cluster at {quoted([address])} has no workers. Start some.")
        yield client.get_executor()
