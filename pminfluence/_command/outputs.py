"""Refusing a bad output path before any work is done."""

import contextlib
import os
import sys
from pathlib import Path
from typing import Any

from pminfluence._core.errors import InputError
from pminfluence._core.wording import quoted
from pminfluence._report.files import check_writable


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
