"""`read_table`: from a file of any format to a data frame."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from pathlib import Path
from typing import Any

import pandas as pd

from pminfluence._checks import check_choice
from pminfluence._data import frames
from pminfluence._errors import InputError
from pminfluence._notes import table_notes
from pminfluence._notes.note import warn
from pminfluence._tables.columns import typed_columns
from pminfluence._tables.decoding import decode
from pminfluence._tables.delimited import split_text
from pminfluence._tables.grid import tidy
from pminfluence._tables.typed_files import format_of, typed_table
from pminfluence._tables.workbook import sheet_rows
from pminfluence._threads import keeps_settings
from pminfluence._wording import quoted

MAX_UNPACKED = 2**32
_PACKED: list[tuple[bytes, Any]] = [
    (rb"\x1f\x8b", gzip.open),
    (rb"BZh\d1AY&SY", bz2.open),
    (rb"\xfd7zXZ", lzma.open),
]


@keeps_settings
def read_table(
    path: Any,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    index: str | None = None,
) -> pd.DataFrame:
    """Read a table from text, a workbook, or a Parquet, Stata, SPSS, SAS or R file.

    The format, the encoding, the separator, the decimal mark and the header row are detected.
    Where a file is ambiguous, the error names the argument that settles it.

    Parameters
    ----------
    path : path, open file, or "-" for standard input
    sep : str, optional
        One character, or ``"tab"`` or ``"whitespace"``.
    decimal : {".", ","}, optional
    encoding : str, optional
    sheet : str or int, optional
        A workbook's sheet or an R file's data frame, by name or counted from 1.
    index : str, optional
        The column whose values label the rows, as they are written: ``007`` keeps its zeros.

    Returns
    -------
    pandas.DataFrame
        Without ``index``, its rows are labelled from 1. A column with values such as ``<0.5``
        stays text, which ``fit`` reads as censored.
    """
    if decimal is not None:
        check_choice("decimal mark", decimal, (".", ","))
    content, name = _content(path)
    grid = None
    if kind := format_of(content, name):
        table = typed_table(kind, content, name, sheet)
    elif content[:4] in (b"\xd0\xcf\x11\xe0", b"PK\x03\x04"):
        grid = tidy(sheet_rows(content, name, sheet), None)
        table = typed_columns(*grid, decimal, None)
    else:
        rows, separator = split_text(decode(content, name, encoding), sep)
        grid = tidy(rows, separator)
        table = typed_columns(*grid, decimal, separator)
    table.index = pd.RangeIndex(1, len(table) + 1, name=None if "case" in table else "case")
    return table if index is None else _labelled(table, index, grid and grid[1])


def _labelled(table: pd.DataFrame, name: str, cells: Any) -> pd.DataFrame:
    labels = frames.column(table, name)
    if cells:
        written = pd.Series(cells[frames.matching_columns(table, name)[0]], table.index)
        if labels.dtype.kind != "M" and not labels.astype(str).equals(written.astype(str)):
            labels = written.where(written != "")
    return labelled_by(table, labels)


def labelled_by(table: pd.DataFrame, labels: pd.Series) -> pd.DataFrame:
    if (odd := labels.isna() | labels.duplicated()).any():
        warn(table_notes.unusable_label_column(table.index[odd]))
        return table
    return table.set_axis(pd.Index(labels, name=table.index.name))


def _content(path: Any) -> tuple[bytes, str]:
    try:
        if hasattr(path, "read"):
            content, name = path.read(), str(getattr(path, "name", "the file"))
            content = content.encode("utf-8-sig") if isinstance(content, str) else content
        elif not isinstance(path, str | os.PathLike):
            raise InputError(f"read_table takes a path or an open file, not {type(path).__name__}.")
        elif path == "-":
            content, name = sys.stdin.buffer.read(), "standard input"
        else:
            content, name = Path(path).expanduser().read_bytes(), str(path)
        if unpack := next((own for start, own in _PACKED if re.match(start, content)), None):
            with unpack(io.BytesIO(content)) as file:
                content = b""
                while piece := file.read(2**26):
                    content += piece
                    if len(content) > MAX_UNPACKED:
                        raise OSError("It unpacks to more than 4 GB")
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot read {quoted([path])}. {cause}. Check the path and the file."
        ) from None
    return content, name.removesuffix(".gz")
