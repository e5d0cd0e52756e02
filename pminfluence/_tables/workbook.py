"""From a workbook to rows of cells."""

import datetime
import io
import posixpath
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from pminfluence._core.errors import InputError, unknown
from pminfluence._core.notes import Note, warn
from pminfluence._core.wording import counted, named, quoted
from pminfluence._tables.limits import check_cells, check_unpacked

# What a sheet says beside its values, which the fast readers leave out.

Cell = tuple[int, int]
"""Row and column, from 0."""

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell [^>]*?ref=.([A-Z]+\d+):([A-Z]+\d+)")
_HIDDEN = re.compile(rb"<(?:\w+:)?row( [^>]*?\bhidden=.(?:1|true)[^>]*)>")
_FORMULA = re.compile(
    rb"<(?:\w+:)?c( [^>]*)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^<]*<[^>]*>)\s*(?:<(?:\w+:)?v>([^<]*))?"
)
_PLACE = re.compile(rb" r=.(\w+)")


@dataclass(frozen=True)
class Markup:
    merged: list[tuple[Cell, Cell]] = field(default_factory=list)
    hidden: list[int] = field(default_factory=list)
    unworked: dict[str, Cell] = field(default_factory=dict)
    """Formulas that no spreadsheet program has worked out, by their cells' names."""


def _cell(name: bytes) -> Cell:
    from openpyxl.utils.cell import coordinate_to_tuple

    row, column = coordinate_to_tuple(name.decode())
    return row - 1, column - 1


def xlsx_markup(content: bytes, title: str) -> Markup:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return Markup()
        book = archive.read("xl/workbook.xml")
        sheet = next(
            s
            for s in ElementTree.fromstring(book).iterfind(".//{*}sheet")
            if s.get("name") == title
        )
        key = next(value for name, value in sheet.items() if name.endswith("}id"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
        text = archive.read(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"))
    formulas = _FORMULA.findall(text)
    # Some writers store 0 for every formula, and ask the spreadsheet to work them out on opening.
    are_stand_ins = b"fullCalcOnLoad" in book and all(value == b"0" for _, value in formulas)
    unworked = [
        place[1]
        for head, value in formulas
        if (are_stand_ins or not (value or b't="str"' in head)) and (place := _PLACE.search(head))
    ]
    return Markup(
        [(_cell(first), _cell(last)) for first, last in _MERGED.findall(text)],
        [int(place[1]) - 1 for head in _HIDDEN.findall(text) if (place := _PLACE.search(head))],
        {name.decode(): _cell(name) for name in unworked},
    )


def _count(element: ElementTree.Element, name: str) -> int:
    return int(element.get(f"{_TABLE}number-{name}", "1"))


def ods_extent(content: bytes) -> int:
    """The cells up to each sheet's last values, which its reader would hold all at once."""
    total = row = height = width = 0
    with zipfile.ZipFile(io.BytesIO(content)) as archive, archive.open("content.xml") as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag == f"{_TABLE}table-row":
                row, column = row + _count(element, "rows-repeated"), 0
                for cell in element:
                    column += _count(cell, "columns-repeated")
                    if any(name.endswith("value-type") for name in cell.attrib):
                        height, width = row, max(width, column)
                element.clear()
            elif element.tag == f"{_TABLE}table":
                total, row, height, width = total + height * width, 0, 0, 0
    return total


def ods_markup(content: bytes, title: str) -> Markup:
    from openpyxl.utils.cell import get_column_letter

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        tables = ElementTree.fromstring(archive.read("content.xml")).iter(f"{_TABLE}table")
    table = next(sheet for sheet in tables if sheet.get(f"{_TABLE}name") == title)
    markup, row = Markup(), 0
    for line in table.iter(f"{_TABLE}table-row"):
        column, n_rows = 0, _count(line, "rows-repeated")
        if line.get(f"{_TABLE}visibility", "visible") != "visible":
            markup.hidden.extend(range(row, row + n_rows))
        for cell in line:
            down, across = _count(cell, "rows-spanned") - 1, _count(cell, "columns-spanned") - 1
            if down or across:
                markup.merged.append(((row, column), (row + down, column + across)))
            has_value = len(cell) or any(name.endswith("value-type") for name in cell.attrib)
            if cell.get(f"{_TABLE}formula") and not has_value:
                markup.unworked[f"{get_column_letter(column + 1)}{row + 1}"] = row, column
            column += _count(cell, "columns-repeated")
        row += n_rows
    return markup


# From a workbook to rows of cells.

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
        warn(
            Note(
                f"Read the sheet {quoted([next(iter(tables))])}, the only one with a table of "
                "numbers."
            )
        )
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
        warn(
            Note(
                f"No value is stored for the formula in {named('cell', markup.unworked, 4)}, so "
                "that is read as missing. Open the workbook in a spreadsheet program, and save it."
            )
        )
    if hidden := [row + 1 for row in markup.hidden if row < len(grid) and _is_filled(grid[row])]:
        warn(
            Note(
                f"The sheet has {counted(len(hidden), 'hidden row')}, as after a filter: "
                f"{named('line', hidden, 4)}. All rows were read. To leave some out, delete them."
            )
        )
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
