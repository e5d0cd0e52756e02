"""Messages, exit codes and Ctrl-C; and refusing a bad output path before any work is done."""

import contextlib
import logging
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from pminfluence._core.errors import FitError, InfluenceWarning, InputError
from pminfluence._core.wording import printable, quoted
from pminfluence._report.files import check_writable

# Messages, exit codes and Ctrl-C.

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


# Refusing a bad output path before any work is done.


def check_outputs(options: dict[str, Any]) -> None:
    paths = [options[name] for name in ("csv", "html", "netcdf") if options.get(name) is not None]
    for path in paths:
        if path == "-":
            raise InputError("An output must be a file. For standard output, use --json.")
        if _is_input(Path(path).expanduser(), options["file"]):
            raise InputError(f"{quoted([path])} is the input file. Choose another output path.")
        check_writable(path)
    if len({Path(path).expanduser().resolve() for path in paths}) < len(paths):
        raise InputError("Two outputs name the same file. Give each its own.")
    if sum(bool(options.get(name)) for name in ("json", "details", "markdown", "without")) > 1:
        raise InputError("Choose one of --json, --details, --markdown and --without.")
    if options.get("among") and not options["without"]:
        raise InputError("--among says what the labels of --without are. Add that.")


def _is_input(path: Path, file: str) -> bool:
    with contextlib.suppress(OSError, ValueError):
        source = os.fstat(sys.stdin.fileno()) if file == "-" else Path(file).expanduser().stat()
        return path.is_file() and os.path.samestat(path.stat(), source)
    return False
