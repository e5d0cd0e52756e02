"""`read_table`: from a file of any format to a data frame."""

import gzip
import io
import os
import sys
import zipfile
import zlib
from pathlib import Path
from typing import Any

import pandas as pd

from pminfluence._checks import check_choice
from pminfluence._data import frames
from pminfluence._errors import InputError, warn
from pminfluence._tables.columns import typed_columns
from pminfluence._tables.decoding import decode
from pminfluence._tables.delimited import split_text
from pminfluence._tables.grid import tidy
from pminfluence._tables.workbook import sheet_rows
from pminfluence._wording import named, quoted

MAX_UNPACKED = 2**32


def read_table(
    path: Any,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    index: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, whitespace-separated, xlsx, Parquet or Stata file.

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
        A workbook's sheet, by name or counted from 1.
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
    if content[:4] == b"PAR1" or content[:11] == b"<stata_dta>" or name.lower().endswith(".dta"):
        table = _binary_table(content, name)
    elif content[:2] == b"PK" and zipfile.is_zipfile(io.BytesIO(content)):
        grid = tidy(sheet_rows(content, name, sheet), None)
        table = typed_columns(*grid, decimal, None)
    elif content[:4] in (b"\xd0\xcf\x11\xe0", b"PK\x03\x04"):
        raise InputError(
            f"{quoted([name])} is an old, damaged or password-protected workbook. Save it as xlsx "
            "or CSV."
        )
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
        warn(
            f"The column of labels has duplicates or gaps, in {named('row', table.index[odd], 4)}. "
            "So cases are known by their data rows, counted from 1."
        )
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
        if content[:2] == b"\x1f\x8b":
            with gzip.open(io.BytesIO(content)) as file:
                content = b""
                while piece := file.read(2**26):
                    content += piece
                    if len(content) > MAX_UNPACKED:
                        raise OSError("It unpacks to more than 4 GB")
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot read {quoted([path])}. {cause}. Check the path and the file."
        ) from None
    return content, name.removesuffix(".gz")


def _binary_table(content: bytes, name: str) -> pd.DataFrame:
    try:
        if content[:4] == b"PAR1":
            table = pd.read_parquet(io.BytesIO(content))
        else:
            table = _stata_table(content)
    except MemoryError:
        raise
    except Exception as error:
        # Each reader has errors of its own for a damaged file.
        raise InputError(f"{quoted([name])} is damaged ({error}). Export it again.") from None
    if any(level is not None and level not in table for level in table.index.names):
        table = table.reset_index()
    return table.rename(columns=lambda column: str(column).strip())


def _stata_table(content: bytes) -> pd.DataFrame:
    """Value labels make a factor only if every value has one: 99 "top-coded" is still a number."""
    plain = pd.read_stata(io.BytesIO(content), convert_categoricals=False, preserve_dtypes=False)
    labelled = pd.read_stata(io.BytesIO(content), order_categoricals=False)
    for name, values in plain.items():
        own = labelled[name]
        if own.dtype == "category" and all(isinstance(level, str) for level in own.cat.categories):
            plain[name] = own
        elif values.dtype.kind == "O":
            plain[name] = values.where(values.str.strip() != "")
    return plain
