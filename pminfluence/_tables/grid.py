"""Finding the table in a grid of cells: its header, and its rows without titles and notes."""

import re
import statistics
from itertools import islice, zip_longest
from typing import Any

from pminfluence._core.errors import InputError
from pminfluence._core.notes import table_notes
from pminfluence._core.notes.note import warn
from pminfluence._core.wording import counted, quoted
from pminfluence._tables.columns import MISSING_CELLS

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
        warn(table_notes.units_left_out(lines[0], _filled(body[0])))
        body = body[1:]
    if header in body:
        warn(table_notes.repeated_header())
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
            warn(table_notes.joined_header(_filled(names)))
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
        warn(table_notes.footer_left_out(starts))
    return end
