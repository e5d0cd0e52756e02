"""A report's time limit. It can stop only a part that the report can do without."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pminfluence._core.errors import UnsupportedError

_deadline: ContextVar[float] = ContextVar("deadline", default=float("inf"))
_may_stop: ContextVar[bool] = ContextVar("may_stop", default=False)


class OutOfTimeError(UnsupportedError):
    def __init__(self, message: str = "The time limit was reached. Raise time_limit=.") -> None:
        super().__init__(message)


@contextmanager
def limited_to(seconds: float | None) -> Iterator[None]:
    token = _deadline.set(float("inf") if seconds is None else time.time() + seconds)
    try:
        yield
    finally:
        _deadline.reset(token)


@contextmanager
def stoppable(may_stop: bool = True) -> Iterator[None]:
    token = _may_stop.set(may_stop)
    try:
        yield
    finally:
        _may_stop.reset(token)


def deadline() -> float:
    """By `time.time`, so that a worker in another process can keep to it."""
    return _deadline.get()


def is_late() -> bool:
    return time.time() > deadline()


def check_time() -> None:
    if _may_stop.get() and is_late():
        raise OutOfTimeError
