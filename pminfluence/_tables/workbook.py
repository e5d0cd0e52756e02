"""From a workbook to rows of cells."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pminfluence._core.checks import unknown
from pminfluence._core.errors import InputError
from pminfluence._core.notes import table_notes
from pminfluence._core.notes.note import warn
from pminfluence._core.wording import quoted
from pminfluence._tables.limits import check_cells, check_unpacked
from pminfluence._tables.markup import Markup, ods_extent, ods_markup, xlsx_markup

Grid = list[list[Any]]
Sheets = tuple[dict[str, Grid], Callable[[str], Markup]]


def sheet_rows(content: bytes, name: str, sheet: str | int | None) -> Grid:
    with _parsing(name):
        is_zip = zipfile.is_zipfile(io.BytesIO(content))
        members = zipfile.ZipFile(io.BytesIO(content)).infolist() if is_zip else []
        check_unpacked(sum(member.file_size for member in members), name)
        parts = [member.filename for member in members]
        if "content.xml" in parts:
            check_cells(ods_extent(content), name)
        is_other = not is_zip or "content.xml" in parts or "xl/workbook.bin" in parts
        grids, markup_of = (
            _other(content, sheet, parts) if is_other else _xlsx(content, name, sheet)
        )
    if (title := _with_the_table(grids, name)) is None:
        return []
    with _parsing(name):
        markup = markup_of(title)
    return _as_shown(grids[title], markup)


@contextmanager
def _parsing(name: str) -> Iterator[None]:
    """A damaged workbook raises whatever its parser meets."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"{quoted([name])} is not a readable workbook ({error}). It may be damaged or "
            "password-protected. Save it as xlsx or CSV."
        ) from error


def _xlsx(content: bytes, name: str, sheet: str | int | None) -> Sheets:
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        visible = [title for title, rows in sheets.items() if rows.sheet_state == "visible"]
        grids = {}
        for title in visible if sheet is None else [choose(list(sheets), sheet)]:
            # Some programs store a wrong size, which would cut the table short.
            sheets[title].reset_dimensions()
            grids[title] = _filled_rows(sheets[title], name)
    return grids, lambda title: xlsx_markup(content, title)


def _filled_rows(sheet: Any, name: str) -> Grid:
    """Each up to its last value. openpyxl would fill it up to its last formatted cell, which may be
    the 16,384th, and has no public way not to.
    """
    count = 0

    def filled(cells: list[dict[str, Any]], *limits: Any) -> list[Any]:
        nonlocal count
        values = {
            cell["column"]: cell["value"] for cell in cells if cell["value"] not in (None, "")
        }
        count += (width := max(values, default=0))
        check_cells(count, name)
        return [values.get(column, "") for column in range(1, width + 1)]

    sheet._get_row = filled  # noqa: SLF001
    return [list(row) for row in sheet.iter_rows(values_only=True)]


def _other(content: bytes, sheet: str | int | None, parts: Sequence[str]) -> Sheets:
    """xls, xlsb and ods."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    visible = [
        metadata.name
        for metadata in book.sheets_metadata
        if metadata.visible == SheetVisibleEnum.Visible
    ]
    titles = visible if sheet is None else [choose(book.sheet_names, sheet)]
    sheets = {title: book.get_sheet_by_name(title) for title in titles}
    grids = {
        title: [list(map(_as_in_xlsx, row)) for row in rows.to_python(skip_empty_area=False)]
        for title, rows in sheets.items()
    }
    if "content.xml" in parts:
        return grids, lambda title: ods_markup(content, title)
    return grids, lambda title: Markup(list(sheets[title].merged_cell_ranges or ()))


def _as_in_xlsx(cell: Any) -> Any:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return int(cell)
    return datetime.datetime.combine(cell, datetime.time()) if type(cell) is datetime.date else cell


def _with_the_table(grids: dict[str, Grid], name: str) -> str | None:
    filled = {title: rows for title, rows in grids.items() if any(map(_is_filled, rows))}
    tables = {title: rows for title, rows in filled.items() if _has_numbers(rows)} or filled
    if len(tables) > 1:
        raise InputError(
            f"{quoted([name])} has tables on the sheets {quoted(tables)}. Choose one with --sheet "
            "(sheet= in Python)."
        )
    if len(filled) > 1:
        warn(table_notes.chosen_sheet(next(iter(tables))))
    return next(iter(tables), None)


def _as_shown(grid: Grid, markup: Markup) -> Grid:
    def put(row: int, column: int, value: Any) -> None:
        grid[row] += [""] * (column + 1 - len(grid[row]))
        grid[row][column] = value

    for (top, left), (bottom, right) in markup.merged:
        # Across columns it is a title or a heading, and only down a column a shared value.
        if left == right and top < len(grid) and left < len(grid[top]):
            for row in range(top + 1, min(bottom + 1, len(grid))):
                if _is_filled(grid[row]):
                    put(row, left, grid[top][left])
    if markup.unworked:
        for row, column in markup.unworked.values():
            if row < len(grid):
                put(row, column, "#N/A")
        warn(table_notes.formulas_without_values(markup.unworked))
    if hidden := [row + 1 for row in markup.hidden if row < len(grid) and _is_filled(grid[row])]:
        warn(table_notes.hidden_rows(hidden))
    return grid


def choose(titles: list[str], sheet: str | int, noun: str = "sheet") -> str:
    for title in titles:
        if isinstance(sheet, str) and title.strip().casefold() == sheet.strip().casefold():
            return title
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        return titles[int(sheet) - 1]
    raise unknown(noun, sheet, titles)


def _is_filled(row: list[Any]) -> bool:
    return any(cell != "" for cell in row)


def _has_numbers(rows: Grid) -> bool:
    return sum(any(isinstance(cell, int | float) for cell in row) for row in rows[:200]) > 2
