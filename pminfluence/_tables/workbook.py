"""From an xlsx workbook to rows of cells."""

import io
import warnings
from typing import Any

from pminfluence._checks import unknown
from pminfluence._errors import InputError, warn
from pminfluence._wording import quoted


def sheet_rows(content: bytes, name: str, sheet: str | int | None) -> list[list[Any]]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {own.title: own for own in book.worksheets}
            titles = [t for t, own in sheets.items() if own.sheet_state == "visible"]
            if sheet is not None:
                titles = [_title(list(sheets), sheet)]
            grids = {title: _cells(sheets[title]) for title in titles}
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # A damaged workbook raises whatever its parser meets.
        raise InputError(
            f"{quoted([name])} is not a readable xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from None
    filled = {title: rows for title, rows in grids.items() if any(map(_is_filled, rows))}
    tables = {title: rows for title, rows in filled.items() if _has_numbers(rows)} or filled
    if len(tables) > 1:
        raise InputError(
            f"{quoted([name])} has tables on the sheets {quoted(tables)}. Choose one with --sheet "
            "(sheet= in Python)."
        )
    if len(filled) > 1:
        warn(f"Read the sheet {quoted(tables)}, the only one with a table of numbers.")
    return next(iter(tables.values()), [])


def _title(titles: list[str], sheet: str | int) -> str:
    for title in titles:
        if isinstance(sheet, str) and title.strip().casefold() == sheet.strip().casefold():
            return title
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        return titles[int(sheet) - 1]
    raise unknown("sheet", sheet, titles)


def _cells(sheet: Any) -> list[list[Any]]:
    # Some programs store a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    return [["" if c is None else c for c in row] for row in sheet.iter_rows(values_only=True)]


def _is_filled(row: list[Any]) -> bool:
    return any(cell != "" for cell in row)


def _has_numbers(rows: list[list[Any]]) -> bool:
    return sum(any(isinstance(cell, int | float) for cell in row) for row in rows[:200]) > 2
