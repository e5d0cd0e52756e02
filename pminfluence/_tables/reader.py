"""`read_table`: from a file of any format to a data frame."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from pminfluence._core.errors import InputError, check_choice
from pminfluence._core.notes import Note, warn
from pminfluence._core.wording import named, quoted
from pminfluence._data import frames
from pminfluence._data.frames import as_text, merged_cells, record, record_padding, rounded_cells
from pminfluence._tables.delimited import decode, split_text
from pminfluence._tables.grid import Typing, tidy, typed_columns
from pminfluence._tables.limits import check_stream, warn_of_cells
from pminfluence._tables.typed_files import format_of, typed_table
from pminfluence._tables.workbook import sheet_rows

_WORKBOOKS = (b"\xd0\xcf\x11\xe0", b"PK\x03\x04")
_PACKED: list[tuple[bytes, Any]] = [
    (rb"\x1f\x8b", gzip.open),
    (rb"BZh\d1AY&SY", bz2.open),
    (rb"\xfd7zXZ", lzma.open),
]


def read_table(
    path: Any,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    index: str | None = None,
    text: str | Sequence[str] | None = None,
    missing: Any = None,
) -> pd.DataFrame:
    """Read a table from text, a workbook, or a Parquet, Stata, SPSS, SAS or R file.

    The format, the separator, the decimal mark and the header row are detected.
    Where a file is ambiguous, the error names the argument that settles it.

    Parameters
    ----------
    path : path, open file, or "-" for standard input
    sep : str, optional
        One character, or ``"tab"`` or ``"whitespace"``.
    decimal : {".", ","}, optional
    encoding : str, optional
        Needed for text that is not UTF-8 or UTF-16, such as ``"cp1252"``.
    sheet : str or int, optional
        A workbook's sheet or an R file's data frame, by name or counted from 1.
    index : str, optional
        The column whose values label the rows, as they are written: ``007`` keeps its zeros.
    text : str or list of str, optional
        Columns to keep as they are written. In them only an empty cell is missing, and the words
        of ``missing``.
    missing : str, number or list, optional
        What means missing, besides an empty cell, in place of the usual ``NA``, ``null`` and the
        like. With ``[]`` Namibia's ``NA`` stays.

    Returns
    -------
    pandas.DataFrame
        Without ``index``, its rows are labelled from 1. A column with values such as ``<0.5``
        stays text, which ``fit`` reads as censored. ``01`` and ``001`` are one number, but two
        labels wherever the column is named as groups, clusters or a factor.

    Notes
    -----
    - Byte-order marks, UTF-16, any line ends, spaces around values: Read.
    - A code page, such as Windows' cp1252: An error, since its letters are ambiguous. Name it with
      ``--encoding``.
    - A title above the header; empty rows and columns; ``#`` comments in a file that opens with
      one, as CmdStan's: Skipped.
    - A row of units, a repeated header, notes or totals below: Left out, with a warning.
    - Decimal commas, thousands separators, currency signs, ``(1.5)``, ``12%``: Read as numbers:
      here −1.5 and 0.12.
    - ``1,234`` or ``1.234``, where no other number settles the decimal mark: ``1.234`` is a
      decimal, but an error with semicolons. ``1,234`` is a decimal with semicolons and thousands
      with commas, both with a warning; otherwise an error.
    - Empty, ``NA``, ``n/a``, ``NaN``, ``null``, ``.``, ``?``, spreadsheet errors; among numbers
      also ``-``, ``none``, ``missing``: Missing. Rows with a missing value that the model needs are
      left out, with a warning.
    - A label such as Namibia's ``NA``: Missing, and that warning names the word. ``text="country"``
      or ``missing=[]`` keeps it.
    - ``01`` and ``001``, or ``4.1`` and ``4.10``: One number, but two labels in ``(1 | g)``,
      ``C(g)``, ``scale_by=`` and ``by="g"``. For other uses, such as Bambi, or after
      ``reset_index``, read it with ``text=``.
    - Whole numbers of more than 15 digits: Exact, also beside a gap; and so in polars and Arrow
      frames. Labels that arrive as such floats get a warning.
    - ``<0.5`` or ``>100`` in the response: Censored at that limit, and the report says so.
    - A few words in a column of numbers: An error that names the rows, if the model uses that
      column.
    - A header of two rows, where one leaves columns unnamed: Joined, as ``lead before``, with a
      warning.
    - Row names without a name, as R writes them: The column ``column_1``.
    - Cells merged down a column: Each row gets the value.
    - Hidden rows: Read, with a warning. In xls they are not noticed.
    - A formula with no stored value: Missing, with a warning.
    - Value labels: A factor if every value has one. Codes that share a label stay apart.
    - R's ``integer64``, ``IDate``, ``scale()``, matrices, times with a zone, haven's labels and
      declared missing values: As R shows them. Labels of text codes are not read.
    - SPSS's and SAS's times and durations: Durations, also past 24 hours.
    - Several sheets with tables, or data frames in an R file: An error that names them.

    Examples
    --------
    >>> pmi.load_dataset("salinity").to_csv("salinity.csv", sep=";", decimal=",", index=False)
    >>> pmi.read_table("salinity.csv").shape
    (28, 4)
    """
    if decimal is not None:
        check_choice("decimal mark", decimal, (".", ","))
    try:
        content, name = _content(path)
        words = None if missing is None else _as_words(missing, "missing")
        texts = _as_words([] if text is None else text, "text")
        if kind := format_of(content, name):
            table = _as_asked(typed_table(kind, content, name, sheet), texts, words)
            cells: dict[int, pd.Series] = {}
        else:
            if content[:4] in _WORKBOOKS:
                rows, separator = sheet_rows(content, name, sheet), None
            else:
                rows, separator = split_text(decode(content, name, encoding), sep)
            names, columns = tidy(rows, separator)
            kept = _positions(pd.DataFrame(columns=names), texts)
            table, cells = typed_columns(names, columns, Typing(decimal, separator, kept, words))
    except MemoryError:
        raise InputError(
            f"There is not enough memory to read {quoted([path])}. Keep only the rows and columns "
            "that the model needs, or save it as Parquet."
        ) from None
    table.index = pd.RangeIndex(1, len(table) + 1, name=None if "case" in table else "case")
    if index is not None:
        table = _labelled(table, index, None if kind else columns)
    for position, column in cells.items():
        _record_spellings(table, position, column.set_axis(table.index))
    return table


def _as_words(given: Any, argument: str) -> list[str]:
    words = [given] if isinstance(given, str | Real) else given
    if not (np.iterable(words) and all(isinstance(word, str | Real) for word in words)):
        raise InputError(f"{argument}= takes a word or a list of them, not {given!r}.")
    return [str(word).strip() for word in words]


def _positions(table: pd.DataFrame, names: list[str]) -> set[int]:
    for name in names:
        frames.column(table, name)
    return {frames.matching_columns(table, name)[0] for name in names}


def _as_asked(table: pd.DataFrame, texts: list[str], words: list[str] | None) -> pd.DataFrame:
    """For a file whose columns have types of their own."""
    for position in range(table.shape[1]) if words else ():
        values = table.iloc[:, position]
        if (is_missing := as_text(values).isin(words)).any():
            whole = values.dtype.kind in "iu"
            table.isetitem(
                position, (values.convert_dtypes() if whole else values).mask(is_missing)
            )
    for position in _positions(table, texts):
        table.isetitem(position, as_text(table.iloc[:, position]))
    return table


def _record_spellings(table: pd.DataFrame, position: int, cells: pd.Series) -> None:
    name, values = table.columns[position], table.iloc[:, position]
    is_numeric = frames.is_numeric(values)
    merged = merged_cells(values, cells) if is_numeric else cells[:0]
    # Among numbers NA is surely missing.
    words = [] if is_numeric else [cell for cell in cells[values.isna()].unique() if cell]
    record(table, name, pd.concat([merged, rounded_cells(values, cells)]), words)
    if is_numeric:
        record_padding(table, name, cells[values.notna()])
    is_like_labels = (
        len(merged) and merged.value_counts().min() > 1 and cells.nunique() <= len(cells) / 2
    )
    if is_like_labels and not pd.api.types.is_bool_dtype(values):
        alike = merged[values[merged.index] == values[merged.index].iloc[0]].unique()
        warn_of_cells(
            f"The column {quoted([name])} has one number written in several ways",
            alike,
            ". As groups, clusters or a factor they are kept apart. To have them as text, name the "
            "column in text= (--text). If they are one label, write them alike.",
            3,
        )


def _labelled(table: pd.DataFrame, name: str, columns: Any) -> pd.DataFrame:
    labels = frames.column(table, name)
    if columns:
        cells = pd.Series(columns[frames.matching_columns(table, name)[0]], table.index)
        if labels.dtype.kind != "M" and not labels.astype(str).equals(cells.astype(str)):
            labels = cells.where(cells != "")
    return labelled_by(table, labels)


def labelled_by(table: pd.DataFrame, labels: pd.Series) -> pd.DataFrame:
    if (odd := labels.isna() | labels.duplicated()).any():
        warn(
            Note(
                "The column of labels has duplicates or gaps, in "
                f"{named('row', table.index[odd], 4)}. So cases are known by their data rows, "
                "counted from 1."
            )
        )
        return table
    return table.set_axis(pd.Index(labels, name=table.index.name))


def _content(path: Any) -> tuple[bytes, str]:
    try:
        source, name = _source(path)
        with source:
            start = source.read(64)
            unpack = next((opener for mark, opener in _PACKED if re.match(mark, start)), None)
            source.seek(0)
            file = unpack(source) if unpack else source
            start, name = file.read(64), name.removesuffix(".gz")
            file.seek(0)
            is_text = not format_of(start, name) and start[:4] not in _WORKBOOKS
            check_stream(file, name, unpack is not None, is_text)
            file.seek(0)
            return file.read(), name
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot read {quoted([path])}. {cause}. Check the path and the file."
        ) from None


def _source(path: Any) -> tuple[IO[bytes], str]:
    """A file that can be read twice, and its name."""
    if hasattr(path, "read"):
        content, name = path.read(), str(getattr(path, "name", "the file"))
        return io.BytesIO(
            content.encode("utf-8-sig") if isinstance(content, str) else content
        ), name
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes a path or an open file, not {type(path).__name__}.")
    if path == "-":
        return io.BytesIO(sys.stdin.buffer.read()), "standard input"
    expanded = Path(path).expanduser()
    return expanded.open("rb") if expanded.is_file() else io.BytesIO(expanded.read_bytes()), str(
        path
    )
