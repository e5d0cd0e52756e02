"""The exceptions, and the warning with how it is issued."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pminfluence._wording import first_line


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""


class FitError(RuntimeError):
    """The fit cannot be had. The message names the cause and the remedy."""


class NoMaximumError(InputError, FitError):
    """The data admit no maximum, which is both a fault of the input and a failed fit."""


class NotIntegrableError(InputError):
    """The latent effects can't be integrated out, though the model may have a joint mode."""


class InfluenceWarning(UserWarning):
    """A caveat on a fit or a result."""


for _public in (InputError, FitError, InfluenceWarning):
    _public.__module__ = "pminfluence"


@contextmanager
def from_inside(what: str) -> Iterator[None]:
    """A user's model runs PyMC's code, PyTensor's and their own, which may raise anything."""
    try:
        yield
    except (InputError, FitError, MemoryError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"PyMC or PyTensor failed on {what}, with {type(error).__name__}: "
            f"{first_line(error).rstrip('.')}. Check that model.debug() passes. If it does, the "
            "model has an operation that can't be used here, and another way to write it may work."
        ) from error


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def quietly() -> Iterator[list[str]]:
    """Collects caveats in place of issuing them. Unlike a warnings filter, it is thread-safe."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Issue an InfluenceWarning that points at the user's own line."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("pminfluence."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InfluenceWarning, stacklevel=level)


def warned(messages: Iterable[str]) -> tuple[str, ...]:
    """Issues each caveat once, and returns them for a result to keep."""
    distinct = tuple(dict.fromkeys(messages))
    for message in distinct:
        warn(message)
    return distinct
