"""Messages, exit codes and Ctrl-C."""

import logging
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from pminfluence._core.errors import FitError, InfluenceWarning, InputError
from pminfluence._core.wording import printable

_FLAGS = {"restrictions": "restrict", "scale_by": "scale-by", "var_name": "var-name"}
_FLAGS |= {"quantities": "quantity"}
_ARGUMENT = re.compile(rf"\b(left|right|censoring|upper|weights|{'|'.join(_FLAGS)})=(?=[ .,)]|$)")


def _say(prefix: str, message: object) -> None:
    """On standard error, with the library's arguments spelled as flags."""
    text = _ARGUMENT.sub(lambda match: f"--{_FLAGS.get(match[1], match[1])}", str(message))
    text = re.sub(r" \(\w+= in Python\)", "", text).replace("method='map'", "--method map")
    click.echo(f"{prefix}: {printable(text)}", err=True)


def show(text: str) -> None:
    """On standard output, whose encoding may lack some of the user's letters."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    click.echo(text.encode(encoding, "backslashreplace").decode(encoding))


@contextmanager
def reporting_failures() -> Iterator[Callable[[], None]]:
    """Yields a check for Ctrl-C, because PyMC's sampler swallows it and returns half a run."""
    interrupted = threading.Event()

    def check() -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt

    def interrupt(*details: Any) -> None:
        interrupted.set()
        check()

    def show_warning(message: Any, category: type[Warning], *details: Any, **more: Any) -> None:
        if issubclass(category, InfluenceWarning):
            _say("Warning", message)

    in_charge = threading.current_thread() is threading.main_thread()
    earlier = signal.signal(signal.SIGINT, interrupt) if in_charge else None
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", InfluenceWarning)
            warnings.showwarning = show_warning
            yield check
    except BaseException as error:
        if interrupted.is_set():
            click.echo("Interrupted.", err=True)
            sys.exit(130)
        if isinstance(error, BrokenPipeError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(141)
        if isinstance(error, MemoryError):
            error = FitError("Out of memory. Use fewer rows or terms, or leave out --posterior.")
        if not isinstance(error, InputError | FitError):
            raise
        _say("Error", error)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        logging.disable(logging.NOTSET)
        if earlier is not None:
            signal.signal(signal.SIGINT, earlier)
