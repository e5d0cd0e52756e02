"""From cells to columns of numbers, truth values or text."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.errors import InputError
from pminfluence._core.notes import table_notes
from pminfluence._core.notes.note import warn
from pminfluence._core.types import Array
from pminfluence._core.wording import quoted
from pminfluence._data import frames

_MISSING = {
    *("", "na", "n/a", "n.a.", "nan", "null", "<na>", ".", "?", "–", "—", "\\n"),
    *("#n/a", "#na", "#nv", "#null!", "#div/0!", "#value!", "#num!", "#ref!"),
}
_MISSING_NUMBER = {
    "none",
    "nil",
    "missing",
    "unknown",
    "-",
    "--",
    "---",
    "..",
    "...",
    "n.a",
    "-nan",
}
"""In a column of text these may be levels, as "none" is of a censoring column."""
MISSING_CELLS = _MISSING | _MISSING_NUMBER
_PLAIN = str.maketrans("０１２３４５６７８９．，－＋＜＞−–", "0123456789.,-+<>--")
_BEFORE = r"(?:[<>≤≥]=?\s*)?[-+]?(?:[$€£¥]\s?)?[-+]?"
_AFTER = r"(?:[eE][-+]?[0-9]+)?\s?[%€$£]?"


def _pattern(point: str, group: str) -> str:
    grouped = (
        rf"[1-9][0-9]{{0,2}}(?:[{group} '’][0-9]{{3}})+|[1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}}"
    )
    digits = rf"(?:(?:[0-9]+|{grouped})(?:[{point}][0-9]*)?|[{point}][0-9]+)"
    return rf"{_BEFORE}{digits}{_AFTER}|[-+]?(?i:inf|infinity)"


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@dataclass(frozen=True, eq=False)
class _Column:
    name: str
    raw: pd.Series
    text: pd.Series
    """With typographic signs and spaces made plain."""
    missing: Array
    valid: dict[str, Array]
    """Marks the cells that are numbers under each decimal mark."""

    @property
    def is_numeric(self) -> bool:
        numbers = int(np.count_nonzero(self.valid["."] | self.valid[","]))
        return numbers > 0 and 2 * numbers >= int(np.count_nonzero(~self.missing))

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell proves."""
        dot, comma = self.valid["."], self.valid[","]
        return {
            mark for mark, has_mark in ((".", dot & ~comma), (",", comma & ~dot)) if has_mark.any()
        }


@dataclass(frozen=True)
class Typing:
    decimal: str | None
    separator: str | None
    """None for a workbook, whose cells may already have a type."""
    as_text: set[int]
    missing: list[str] | None
    """The user's own words for it."""

    def are_missing(self, cells: pd.Series, usual: set[str]) -> Array:
        if self.missing is None:
            return cells.str.lower().isin(usual).to_numpy(bool)
        return cells.isin(["", *self.missing]).to_numpy(bool)


def typed_columns(
    names: list[str], cells: list[tuple[Any, ...]], typing: Typing
) -> tuple[pd.DataFrame, dict[int, pd.Series]]:
    """And by position, the cells of each column that was typed from text."""
    columns = [
        _as_written(column, typing) if j in typing.as_text else _column(name, column, typing)
        for j, (name, column) in enumerate(zip(names, cells))
    ]
    untyped = {j: column for j, column in enumerate(columns) if isinstance(column, _Column)}
    proved = set().union(*(column.marks for column in untyped.values() if column.is_numeric))
    for j, column in untyped.items():
        columns[j] = (
            _numbers(column, typing, proved) if column.is_numeric else _words(column, typing)
        )
    table = pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)
    return table, {j: column.raw for j, column in untyped.items()}


def _as_written(cells: tuple[Any, ...], typing: Typing) -> pd.Series:
    text = pd.Series([str(cell) for cell in cells], dtype=object)
    return text.mask(typing.are_missing(text, {""}))


def _column(name: str, cells: tuple[Any, ...], typing: Typing) -> Any:
    if typing.separator is None:
        gaps = typing.are_missing(pd.Series([str(c) for c in cells], dtype=object), MISSING_CELLS)
        given = [None if is_gap else cell for cell, is_gap in zip(cells, gaps)]
        kinds = {type(cell) for cell in given if cell is not None}
        if kinds == {int}:
            return frames.exact_integers(given)
        if kinds and str not in kinds:
            return pd.Series(given)
        cells = tuple(_spelled(c, typing.decimal) for c in cells)
    raw = pd.Series(cells, dtype="string[pyarrow]")
    text = raw
    if not "".join(cells).isascii():
        raw = raw.str.replace("[\u00a0\u202f\u2009]", " ", regex=True)
        text = raw.str.translate(_PLAIN)
    text = text.str.replace(r"^\((.*)\)$|^([0-9].*)-$", r"-\1\2", regex=True).str.removeprefix("'")
    valid = {mark: text.str.fullmatch(f"(?:{p})").to_numpy(bool) for mark, p in _NUMBER.items()}
    missing = typing.are_missing(raw, MISSING_CELLS)
    return _Column(
        name, raw, text, missing, {mark: is_valid & ~missing for mark, is_valid in valid.items()}
    )


def _spelled(cell: Any, decimal: str | None) -> str:
    """A workbook's number among text, written so that it can't pass for thousands."""
    if not isinstance(cell, float):
        return str(cell)
    text = repr(cell) + "0" * bool(re.fullmatch(r"-?\d+\.\d{3}", repr(cell)))
    return text.replace(".", decimal or ".")


def _numbers(column: _Column, typing: Typing, proved: set[str]) -> Any:
    text, decimal = column.text, typing.decimal
    mark = decimal or _decimal_mark(column, proved, typing.separator)
    with_comma = column.valid[","] & (~column.valid["."] if mark == "." else True)
    if decimal:
        with_comma &= decimal == ","
    is_number = column.valid[decimal] if decimal else column.valid["."] | column.valid[","]
    if decimal and (wrong := ~is_number & (column.valid["."] | column.valid[","])).any():
        raise InputError(
            f"The column {quoted([column.name])} has {quoted(text[wrong], 1)} in row "
            f"{wrong.argmax() + 1}, which is no number with the decimal mark '{decimal}'. Correct "
            "it, or leave the mark to be detected."
        )
    if with_comma.any():
        text = text.mask(with_comma, text.str.replace(".", "", regex=False).str.replace(",", "."))
    text = text.str.replace(r"[ ,'’$€£¥]", "", regex=True).str.replace(r"^\+", "", regex=True)
    present = ~column.missing
    limits = text.str.contains("^[<>≤≥]").to_numpy(bool)
    if (present & (limits | ~is_number)).any():
        # Numbers are made plain only where no two that differ then look the same.
        plain = text.where(is_number, column.raw)
        is_lossless = limits.any() or plain.nunique() == column.raw.nunique()
        return (plain if is_lossless else column.raw).astype(object).where(present, np.nan)
    percent = text.str.endswith("%").to_numpy(bool)
    text = text.str.removesuffix("%")
    if present.all() and not percent.any() and text.str.fullmatch(r"-?[0-9]{1,18}").all():
        return text.astype("int64[pyarrow]").to_numpy("int64")
    values = text.where(present).astype("float64[pyarrow]").to_numpy(float, na_value=np.nan)
    is_long = (np.abs(values) >= frames.LONGEST_EXACT).any()
    if is_long and not percent.any() and text[present].str.fullmatch(r"-?[0-9]{1,300}").all():
        return frames.exact_integers(
            int(cell) if is_given else None for cell, is_given in zip(text, present)
        )
    return np.where(percent, values / 100, values)


def _words(column: _Column, typing: Typing) -> pd.Series:
    lowered = column.raw.str.lower()
    present = ~typing.are_missing(column.raw, _MISSING)
    if not present.any():
        return pd.Series(np.nan, column.raw.index)
    if lowered[present].isin(["true", "false"]).all():
        truth = lowered == "true"
        return truth.astype(bool) if present.all() else truth.astype("boolean").where(present)
    return column.raw.astype(object).where(present, np.nan)


def _decimal_mark(column: _Column, proved: set[str], separator: str | None) -> str:
    """How to read cells such as 1,234 and 1.234, which are numbers under either mark."""
    either = column.valid["."] & column.valid[","]
    either &= column.text.str.contains("[.,]").to_numpy(bool)
    marks = column.marks or proved
    if len(marks) == 1 or not either.any():
        return min(marks, default=".")
    example = column.text[either].iloc[0]
    commas = column.text[either].str.contains(",").any()
    row = int(either.argmax()) + 1
    if not column.marks and not commas and separator != ";":
        return "."
    if not column.marks and commas and separator in (",", ";"):
        warn(table_notes.guessed_comma(column.name, example, row, separator == ";"))
        return "," if separator == ";" else "."
    raise InputError(
        f"The column {quoted([column.name])} has {quoted([example])} in row {row}, which may have "
        "decimals or thousands. Please name the decimal mark with --decimal (decimal= in Python)."
    )
