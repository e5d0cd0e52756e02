"""The exceptions, checks of plain arguments, and how a failure of the user's model is told from
ours."""

import difflib
import numbers
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pminfluence._core.wording import first_line, listing, quoted

# The exceptions, and how a failure of the user's model is told from one of ours.

A_RULE_OF_THUMB = "a rule of thumb, such as cutoff=pmi.cutoffs.MeanPlusSD()"
"""The remedy wherever a cutoff can't be calibrated."""
_WITHOUT_INTEGRALS = (
    "pmi.diagnose(model, idata) needs no such integral. Or pass integrate=None, which holds the "
    "effects fixed, and so understates what a group does."
)


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""


class FitError(RuntimeError):
    """The fit cannot be had. The message names the cause and the remedy."""


class InfluenceWarning(UserWarning):
    """A caveat on a fit or a result."""


for _public in (InputError, FitError, InfluenceWarning):
    _public.__module__ = "pminfluence"


class NoMaximumError(InputError, FitError):
    """The data admit no maximum, which is both a fault of the input and a failed fit."""


class UnsupportedError(InputError):
    """This can't be done for this model. It is the only exception that a report passes over."""


class ModelError(UnsupportedError):
    """The user's graph or function raised an exception, which is this one's `__cause__`."""


class _NoMode(Exception):
    """Its message sends the user to the posterior. A report that has gone there gives `cause`."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause} {remedy}".rstrip())
        self.cause = cause


class NotDifferentiableError(_NoMode, InputError):
    """The model has no gradient in some of its parameters."""


class NotIntegrableError(_NoMode, InputError):
    """The latent effects can't be integrated out, though the model may have a joint mode."""

    def __init__(self, cause: str, remedy: str = _WITHOUT_INTEGRALS) -> None:
        super().__init__(cause, remedy)


class NoModeError(_NoMode, FitError):
    """The search found no proper mode."""


@contextmanager
def running_model(what: str) -> Iterator[None]:
    """Around a call that builds or runs the user's graph, whose code may raise anything."""
    try:
        yield
    except (InputError, FitError, MemoryError, Warning):
        raise
    except Exception as error:
        if is_ours(error):
            raise
        raise ModelError(
            f"PyMC or PyTensor failed on {what}, with {type(error).__name__}: "
            f"{first_line(error).rstrip('.')}. Check that model.debug() passes. If it does, the "
            "model has an operation that can't be used here, and another way to write it may work."
        ) from error


_PASSIVE = {"numpy", "scipy", "pandas", "xarray", *sys.stdlib_module_names}
"""Packages whose exceptions are their caller's doing."""
_RUNS_A_GRAPH = ("pminfluence._graphs.program", "run")
"""The loop that hands a graph's operations to NumPy. What fails in it is the graph."""


def is_ours(error: BaseException) -> bool:
    """Whether pminfluence's own code raised it, and not PyMC's, PyTensor's or the user's."""
    frames = [
        (frame.f_globals.get("__name__", ""), frame.f_code.co_name)
        for frame, _ in traceback.walk_tb(error.__traceback__)
    ]
    packages = [module.partition(".")[0] for module, _ in frames]
    active = [package for package in packages if package not in _PASSIVE]
    return active[-1:] == ["pminfluence"] and _RUNS_A_GRAPH not in frames


# Checks of plain arguments.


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
