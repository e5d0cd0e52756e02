"""From bytes to rows of cells."""

import csv
import io
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from pminfluence._core.errors import InputError
from pminfluence._core.wording import quoted

# From bytes to text.


def decode(content: bytes, name: str, encoding: str | None) -> str:
    chosen = encoding or json.detect_encoding(content)
    try:
        text = content.decode(chosen).replace("\ufeff", "").rstrip("\x00\x1a")
    except LookupError:
        raise InputError(
            f"Unknown encoding {quoted([chosen])}. Use a name such as utf-8, cp1252 or utf-16."
        ) from None
    except UnicodeError:
        raise InputError(
            f"{quoted([name])} is not a table in {chosen.removesuffix('-sig')}. If it is text, "
            "name "
            "its encoding with --encoding (encoding= in Python). Excel on a Western Windows "
            "writes cp1252."
        ) from None
    if "\x00" in text:
        raise InputError(
            f"{quoted([name])} is not a table. Save it as CSV, xlsx, Parquet or Stata."
        )
    return unicodedata.normalize("NFC", text)


# From text to rows of cells.

_SEPARATORS = ("\t", ";", "|", ",", " ")
"""A tie goes to the earlier one: a comma or a space is more often part of a value."""
_NAMES = {"tab": "\t", "\\t": "\t", "whitespace": " ", "space": " "}
_SAMPLE_LINES = 300
"""Enough to get past a preamble, and see the delimiter repeat."""


def split_text(text: str, sep: str | None) -> tuple[list[list[str]], str]:
    """The rows, and the separator: a space for any whitespace, and "" for a single column."""
    text = re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text
    if "```" in text:
        text = re.sub(r"(?m)^```\w*$", "", text)
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text):
        text, sep = text[declared.end() :], sep or declared[1]
    text = _without_comments(text)
    separator = _detect(text) if sep is None else _NAMES.get(sep, sep)
    if sep is not None and (len(separator) != 1 or separator in '"\n'):
        raise InputError(
            f"The separator must be one character, tab or whitespace, not {quoted([sep])}."
        )
    try:
        return list(_rows(text, separator)), separator
    except csv.Error as error:
        raise InputError(f"Cannot split the file into cells ({error}). Check its quotes.") from None


def _without_comments(text: str) -> str:
    """As CmdStan writes them: before the header, among the rows and after them. Blank lines stand
    in their place, so that messages count the file's own lines.
    """
    if not (opening := re.match(r"(?:#.*\n)+(?P<header>[^#\n].*)\n", text)):
        return text
    if re.search(r"(^|[\s,;|])[-+]?[\d.]+($|[\s,;|])", opening["header"]):
        # That is a row of data, so the last comment is the header.
        return text
    separator = max(_SEPARATORS[:-1], key=opening["header"].count)
    if not (count := opening["header"].count(separator)):
        return text
    # A label such as "# 12" begins a whole row.
    return re.sub(
        r"(?m)^#(?: .*)?$", lambda line: line[0] * (line[0].count(separator) == count), text
    )


def _rows(text: str, separator: str, strict: bool = True) -> Iterator[list[str]]:
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(
        io.StringIO(text.rstrip("\n") + "\n"), delimiter=separator or "\x1f", skipinitialspace=True
    )
    start = 1
    for row in reader:
        if strict and reader.line_num > start:
            _check_quotes(row, separator, start)
        start = reader.line_num + 1
        yield row


def _check_quotes(row: list[str], separator: str, line: int) -> None:
    """A quote that is never closed would swallow the rows after it without a word."""
    for cell in row:
        later = cell.split("\n")[1:]
        least = max(len(row) - 1, 1)
        if any(
            separator and line.count(separator) >= least and re.search(r"\d", line)
            for line in later
        ):
            raise InputError(
                f"A quote opens on line {line} and takes in the rows after it. Close it or remove "
                "it."
            )


def _detect(text: str) -> str:
    lines = list(
        islice((line for line in io.StringIO(text[:1_000_000]) if line.strip()), _SAMPLE_LINES)
    )
    decimals = all(re.fullmatch(r"\s*([-+<>]?\d+(,\d+)?|NA)\s*", line) for line in lines[1:])
    if lines and decimals and "," not in lines[0]:
        return ""
    best, best_share = "", 0.5
    for separator in _SEPARATORS:
        try:
            counts = [len(row) for row in _rows("".join(lines), separator, strict=False) if row]
        except csv.Error:
            continue
        widths = Counter(count for count in counts if count > 1)
        if not widths:
            continue
        share = widths.most_common(1)[0][1] / len(counts)
        # Short rows are common in a delimited file, and spaces in its text are too.
        if separator == " ":
            share -= 0.3 * bool(best)
        elif separator == "," and best:
            share -= 0.1
        else:
            share = max(share, widths.total() / len(counts) - 0.01)
        if share > best_share or (share == best_share and not best):
            best, best_share = separator, share
    return best
