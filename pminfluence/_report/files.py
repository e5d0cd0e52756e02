"""Output files, which are written whole or not at all."""

import os
import re
import secrets
import shutil
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py

from pminfluence._core.errors import InputError
from pminfluence._core.wording import quoted

_LONGEST_HEADER = 2**20
"""In bytes. A file may have no line ends at all."""
PathName = str | os.PathLike[str]


@contextmanager
def _draft(path: PathName) -> Iterator[tuple[Path, Path]]:
    """A new file beside the target, and the target. A device or a pipe is its own draft."""
    target = draft = Path(path).expanduser()
    try:
        with suppress(FileNotFoundError):
            # It tells of a loop of links, which the checks below take for a new file.
            target.stat()
        if target.is_dir():
            raise IsADirectoryError(0, "It is a folder")
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(0, "It is read-only")
        if target.is_file() or not target.exists():
            target = draft = target.resolve()
            target.with_name(name := f".pminfluence-{secrets.token_hex(6)}").touch(exist_ok=False)
            draft = target.with_name(name)
        yield draft, target
    except OSError as error:
        cause = (
            "Its folder doesn't exist" if isinstance(error, FileNotFoundError) else error.strerror
        )
        raise InputError(f"Cannot write {quoted([path])}. {cause}. Choose another path.") from None
    finally:
        if draft != target:
            draft.unlink(missing_ok=True)


def _open_stream(path: PathName) -> int | None:
    """The descriptor by which this process already writes to that file, as after `>> log`."""
    numbered = re.fullmatch(r"/(?:dev|proc/(?:self|\d+))/fd/(\d+)", os.fspath(path))
    for descriptor in [int(numbered[1])] if numbered else (1, 2):
        with suppress(OSError, ValueError):
            if os.path.samestat(Path(path).expanduser().stat(), os.fstat(descriptor)):
                return descriptor
    return None


def check_holds_no_input(path: PathName, columns: Collection[str] = ()) -> None:
    """Refuses to replace draws, or a table with these columns: what a report is made from."""
    if not os.path.isfile(target := Path(path).expanduser()) or not os.access(target, os.R_OK):  # noqa: PTH113
        return
    with target.open("rb") as file:
        header = file.readline(_LONGEST_HEADER).decode("utf-8-sig", "replace")
    names = {name.strip('" \r\n') for name in re.split(r"[,;|\t]", header)}
    has_draws = False
    # A damaged file has nothing to lose.
    with suppress(OSError), h5py.File(target, "r", locking=False) as stored:
        has_draws = "posterior" in stored or "log_likelihood" in stored
    if has_draws or (columns and names >= set(columns) and "format_version" not in names):
        raise InputError(
            f"{quoted([path])} holds {'draws' if has_draws else 'the data'}, which would be lost. "
            "Choose another path, or delete that file first."
        )


def check_writable(path: PathName) -> None:
    if _open_stream(path) is None:
        check_holds_no_input(path)
        with _draft(path):
            pass


def write_whole(path: PathName, content: bytes) -> None:
    if (descriptor := _open_stream(path)) is not None:
        sys.stdout.flush()
        try:
            with open(descriptor, "wb", closefd=False) as stream:
                stream.write(content)
        except BrokenPipeError:
            raise
        except OSError as error:
            raise InputError(f"Cannot write {quoted([path])}. {error.strerror}.") from None
        return
    with _draft(path) as (draft, target):
        with draft.open("wb") as file:
            file.write(content)
            if draft != target:
                file.flush()
                os.fsync(file.fileno())
        if draft != target:
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
