"""The exceptions and the warning, and helpers for their messages."""

import difflib
import inspect
import numbers
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import Any


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""


class FitError(RuntimeError):
    """The fit cannot be had. The message names the cause and the remedy."""


class NoMaximumError(InputError, FitError):
    """The data admit no maximum, which is both a fault of the input and a failed fit."""


class InfluenceWarning(UserWarning):
    """A caveat on a fit or a result."""


for _public in (InputError, FitError, InfluenceWarning):
    _public.__module__ = "pminfluence"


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


def printable(value: object) -> str:
    """Text with control characters spelled out, so that it cannot steer a terminal."""
    text = f"({', '.join(map(str, value))})" if isinstance(value, tuple) else str(value)
    if hasattr(value, "isoformat"):
        text = text.removesuffix(" 00:00:00")
    if text.isprintable():
        return text
    return "".join(
        repr(char)[1:-1] if unicodedata.category(char) == "Cc" or char in _BIDI else char
        for char in text
    )


_BIDI = frozenset(map(chr, [*range(0x202A, 0x202F), *range(0x2066, 0x206A)]))


def first_line(error: Exception) -> str:
    return printable(str(error).strip().splitlines()[0] if str(error).strip() else repr(error))


def listing(items: Iterable[Any], most: int = 8) -> str:
    """The first few items, and a count of the rest."""
    known = items if isinstance(items, Sized) else list(items)
    shown = ", ".join(printable(item) for item in islice(known, most))
    return shown if len(known) <= most else f"{shown} and {len(known) - most:,} more"


def quoted(items: Iterable[Any], most: int = 8) -> str:
    return listing([f"'{printable(item)}'" for item in items], most)


def named(noun: str, items: Iterable[Any], most: int = 8) -> str:
    """Such as "case 3" or "cases 3, 5"."""
    known = items if isinstance(items, Sized) else list(items)
    return f"{noun}{'' if len(known) == 1 else 's'} {listing(known, most)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def unknown(kind: str, name: object, valid: Iterable[Any]) -> InputError:
    """The error for a wrong name, which lists the right ones."""
    choices = [str(choice) for choice in valid]
    close = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {quoted(close)}?" if close else ""
    return InputError(
        f"Unknown {kind} {quoted([name])}.{hint} Choose from: {listing(choices, 30) or 'none'}."
    )


def check_choice(kind: str, name: object, valid: Iterable[str]) -> None:
    choices = list(valid)
    if not isinstance(name, str) or name not in choices:
        raise unknown(kind, name, choices)


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_share(name: str, value: object) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
