"""How large a table may be. A file is measured in pieces, so that a refusal takes little memory."""

import re
from collections import Counter
from itertools import islice
from typing import IO

from pminfluence._core.errors import InputError
from pminfluence._core.notes import Note, warn
from pminfluence._core.wording import Items, quoted

MOST_UNPACKED = 10**9
"""A small archive can unpack to more than the machine's memory."""
MOST_CELLS = 50_000_000
"""Of text or a workbook. Each is a Python object on its way, so that many take about 7 GB."""
MOST_R_TEXTS = 2_000_000
"""R's reader parses each text cell by itself, in Python, so that many take about a minute."""
_R_TEXT = re.compile(rb"\0(?:\x04\0|\0\x80|\0\x40)\x09\0\0|\0\0\0\x09\xff{4}")
"""How R's format opens a text: in ASCII, UTF-8 or Latin-1, or as missing."""
_PIECE = 2**24
"""A file is measured in pieces, so that measuring takes little memory."""
_SEPARATORS = (b"\t", b";", b"|", b",")


def check_unpacked(size: int, name: str) -> None:
    if size > MOST_UNPACKED:
        raise InputError(
            f"{quoted([name])} unpacks to more than {MOST_UNPACKED / 1e9:g} GB, the limit. "
            "Keep only the rows and columns that the model needs, or save it as Parquet."
        )


def check_cells(count: int, name: str) -> None:
    if count > MOST_CELLS:
        raise InputError(
            f"{quoted([name])} has more than {MOST_CELLS:,} cells, the limit: reading more "
            "takes over 7 GB. Delete stray cells far from the table, keep only the rows and "
            "columns that the model needs, or save it as Parquet."
        )


def check_r_texts(content: bytes, name: str) -> None:
    if next(islice(_R_TEXT.finditer(content), MOST_R_TEXTS, None), None):
        raise InputError(
            f"{quoted([name])} has more than {MOST_R_TEXTS:,} cells of text, the limit for an R "
            "file: reading more takes minutes. In R, keep only the columns that the model needs, "
            "or save it by arrow::write_parquet or write.csv."
        )


def check_stream(file: IO[bytes], name: str, is_packed: bool, is_text: bool) -> None:
    counts, size = Counter[bytes](), 0
    while (is_packed or is_text) and (piece := file.read(_PIECE)):
        size += len(piece)
        if is_packed:
            check_unpacked(size, name)
        if is_text:
            counts.update({mark: piece.count(mark) for mark in (*_SEPARATORS, b"\n", b"\r")})
            ends = max(counts[b"\n"], counts[b"\r"])
            if not (between := max(counts[mark] for mark in _SEPARATORS)):
                counts[b" "] += len(piece.split())
            check_cells(max(ends + between, counts[b" "]), name)


def warn_of_cells(before: str, cells: Items, after: str, most: int = 4) -> None:
    """A report is passed on, and its model may not use these cells. So it omits them."""
    shown = f" ({quoted(cells, most)})" if len(cells) else ""
    warn(Note(before + shown + after, without_cells=before + after))
