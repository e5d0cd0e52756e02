"""Checks of plain arguments."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

from pminfluence._core.errors import InputError
from pminfluence._core.wording import listing, quoted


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
