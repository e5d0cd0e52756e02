"""What a sheet says beside its values, which the fast readers leave out."""

import io
import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from xml.etree import ElementTree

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
