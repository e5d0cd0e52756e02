"""From a grid of cells to a table: its header, its rows, and the types of its columns."""

import re
import statistics
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.arrays import Array
from pminfluence._core.errors import InputError
from pminfluence._core.notes import Note, warn
from pminfluence._core.wording import counted, quoted
from pminfluence._data import frames
from pminfluence._tables.limits import warn_of_cells

# From cells to columns of numbers, truth values or text.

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
        role = "a decimal mark" if separator == ";" else "a thousands separator"
        warn_of_cells(
            f"The column {quoted([column.name])} has a comma in row {row}",
            [example],
            f", which was read as {role}. If that is wrong, name the decimal mark with --decimal "
            "(decimal= in Python).",
        )
        return "," if separator == ";" else "."
    raise InputError(
        f"The column {quoted([column.name])} has {quoted([example])} in row {row}, which may have "
        "decimals or thousands. Please name the decimal mark with --decimal (decimal= in Python)."
    )


# Finding the table in a grid of cells: its header, and its rows without titles and notes.

Row = list[Any]

_LOOK_AHEAD = 200
"""No title or preamble is longer."""
_NUMERIC = re.compile(r"[<>≤≥=\s(+\-−$€£]*[\d.,]*\d[\d.,'’\s]*([eE][-+]?\d+)?[\s%)€]*")
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


def _filled(row: Row) -> list[Any]:
    return [cell for cell in row if cell != ""]


def _is_number(cell: Any) -> bool:
    return (
        bool(_NUMERIC.fullmatch(cell)) if isinstance(cell, str) else isinstance(cell, int | float)
    )


def tidy(grid: list[Row], separator: str | None) -> tuple[list[str], list[tuple[Any, ...]]]:
    """The names and the columns. `separator` is None for a workbook."""
    by_whitespace = separator == " "
    lines, rows = [], []
    for line, row in enumerate(grid, 1):
        cells = [cell.strip() if isinstance(cell, str) else cell for cell in row]
        if cells.count("") < len(cells):
            lines.append(line)
            rows.append(cells)
    if len(rows) < 2:
        raise InputError(
            "The file has no rows of data. It needs a header, and a row for each case."
        )
    if by_whitespace:
        rows = [row[1:] if row[0] == "#" and len(row) > 1 else row for row in rows]
    top = _header_row(rows[:_LOOK_AHEAD], lines, by_whitespace)
    header = rows[top]
    if not by_whitespace and (both := _two_rows(rows, lines, top)):
        top, header = both
    body, lines = rows[top + 1 :], lines[top + 1 :]
    names = _filled(header)
    if all(map(_is_number, names)) and not all(re.fullmatch(r"\d{4}", str(n)) for n in names):
        raise InputError(
            f"The first row ({quoted(names, 4)}) is no header. Add a row of column names."
        )

    body = body[: _end(body, header, by_whitespace)]
    # R leaves out the name of its column of row names.
    is_longer = all(len(row) == len(header) + 1 and row[-1] != "" for row in body)
    if is_longer and _has_row_names(body, separator):
        header = ["", *header]
    for line, row in zip(lines, body):
        if separator and len(row) != len(header) and (by_whitespace or _filled(row[len(header) :])):
            raise InputError(
                f"Line {line} has {counted(len(row), 'value')}, but the header has "
                f"{counted(len(header), 'name')}. Put quotes around values that hold the "
                "separator, write NA for a missing one, or name the separator with --sep (sep= in "
                "Python)."
            )
    if len(body) > 2 and _holds_units(body[0], body[1]):
        warn_of_cells(f"Left out line {lines[0]}", _filled(body[0]), ", as units under the header.")
        body = body[1:]
    if header in body:
        warn(Note("The header is repeated among the rows. The repeats were left out."))
        body = [row for row in body if row != header]
    kept = _columns([header, *body])
    titles = [" ".join(str(c[0]).removeprefix("# ").split()) for c in kept]
    return [title or f"column_{i}" for i, title in enumerate(titles, 1)], [c[1:] for c in kept]


def _columns(rows: list[Row]) -> list[tuple[Any, ...]]:
    """Those that have a value. A lone note far to the right doesn't fill up all the other rows."""
    usual = statistics.median_high(map(len, rows))
    far = {j for row in rows for j in range(usual, len(row)) if row[j] != ""}
    columns = [*islice(zip_longest(*rows, fillvalue=""), usual)]
    columns += [tuple(row[j] if j < len(row) else "" for row in rows) for j in sorted(far)]
    return [column for column in columns if column.count("") < len(column)]


def _holds_units(row: Row, following: Row) -> bool:
    above_numbers = [str(cell) for cell, below in zip(row, following) if _is_number(below)]
    words = [cell for cell in above_numbers if cell == "-" or cell.lower() not in MISSING_CELLS]
    if set(_filled(row)) == {"-"}:
        return True
    return not any(map(_is_number, row)) and len(words) >= max(2, len(above_numbers) / 2)


def _two_rows(rows: list[Row], lines: list[int], top: int) -> tuple[int, Row] | None:
    """The last row and the names of a header of two rows, where one leaves columns unnamed."""
    for first in (top, top - 1):
        if not 0 <= first < len(rows) - 2 or lines[first + 1] != lines[first] + 1:
            continue
        body = rows[first + 2 : first + _LOOK_AHEAD]
        used = [
            j for j, column in enumerate(zip_longest(*body, fillvalue="")) if _filled(list(column))
        ]
        upper, lower, chosen = (
            [str(row[j]) if j < len(row) else "" for j in used]
            for row in (rows[first], rows[first + 1], rows[top])
        )
        # An unnamed first column holds row names, unless the row above names it.
        lacking = "" in (chosen if first < top and upper[0] else chosen[1:])
        is_words = all(not _is_number(c) or re.fullmatch(r"(19|20)\d\d", c) for c in lower)
        heads = [c for c, j in zip(lower, used) if j < len(body[0]) and _is_number(body[0][j])]
        is_header = is_words and any(c.lower() not in MISSING_CELLS for c in heads)
        # A first row of data can be all years and words too, but then so are the next.
        is_header &= not all(re.fullmatch(r"\D*|(19|20)\d\d", str(cell)) for cell in body[0])
        if not (lacking or len(set(chosen)) < len(chosen)) or not is_header:
            continue
        names, heading = [], ""
        for above, below in zip(upper, lower):
            heading = above or heading * bool(below)
            names.append(" ".join(dict.fromkeys(_filled([heading, below]))))
            heading *= bool(below) and above != below
        is_title = len(_filled(upper)) == 1 and upper[0]
        if not is_title and "" not in names[1:] and len(set(names)) == len(names):
            warn(
                Note(
                    f"The header has two rows, which were joined into {quoted(_filled(names), 6)}."
                )
            )
            places = dict(zip(used, names))
            return first + 1, [places.get(j, "") for j in range(max(map(len, body)))]
    return None


def _has_row_names(body: list[Row], separator: str | None) -> bool:
    """Text or whole numbers; and not the first half of a number with a decimal comma."""
    first = [str(row[0]) for row in body]
    if len(set(first)) < len(first):
        return False
    if all(name.isdecimal() for name in first):
        return separator != "," or list(map(int, first)) == sorted(map(int, first))
    return not any(map(_is_number, first))


def _header_row(rows: list[Row], lines: list[int], by_whitespace: bool) -> int:
    counts = [len(_filled(row)) for row in rows]
    width = statistics.median_high(counts[len(counts) // 2 :])
    numbers = [sum(map(_is_number, row)) for row in rows]
    usual = statistics.median_low(numbers[len(numbers) // 2 :])

    def is_data(i: int) -> bool:
        wide = counts[i] == width if by_whitespace else counts[i] > width / 2
        return wide and numbers[i] > usual / 2

    def could_head(i: int) -> bool:
        if by_whitespace:
            return width - 1 <= counts[i] <= width
        return counts[i] >= width - 1 or counts[i] > width / 2

    first = next((i for i in range(len(rows) - 1) if could_head(i)), 0)
    start = next((i for i in range(first + 1, len(rows)) if is_data(i)), None)
    if start is None:
        return next((i for i in range(first, len(rows) - 1) if counts[i] >= width), first)
    candidates = [i for i in range(first, start) if could_head(i)]
    if by_whitespace:
        return candidates[-1]
    longest = max(len(row) for row in rows[start:])
    # The fullest row, and of two such the one after a gap.
    return max(
        candidates,
        key=lambda i: (
            min(counts[i], longest),
            len(rows[i]) <= longest,
            not str(rows[i][0]).startswith("#"),
            lines[i + 1] == lines[i] + 1,
            -i,
        ),
    )


def _end(body: list[Row], header: Row, by_whitespace: bool) -> int:
    """Where the notes and totals under a table begin."""
    end, width = len(body), len(_filled(header))
    mostly_numbers = sum(any(map(_is_number, row)) for row in body[:50]) > len(body[:50]) / 2

    def is_note(row: Row) -> bool:
        cells = _filled(row)
        if _is_number(cells[0]) or not isinstance(cells[0], str):
            return False
        if _SUMMARY.fullmatch(cells[0]):
            return True
        if by_whitespace:
            return len(row) != len(body[0]) and sum(map(_is_number, row)) < len(row) / 3
        wordy = " " in cells[0] and not any(map(_is_number, cells[1:]))
        return mostly_numbers and wordy and (len(cells) == 1 or len(cells) < width / 2)

    while end > 1 and len(body) - end < 10 and is_note(body[end - 1]):
        end -= 1
    if end < len(body):
        starts = [str(_filled(row)[0])[:40] for row in body[end:]]
        footer = f"Left out {counted(len(starts), 'line')} under the table, as notes or totals"
        warn_of_cells(footer, starts, ".", 8)
    return end
