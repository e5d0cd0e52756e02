"""Labels, lists, counts and tables as plain text. It has no markup, so a user's text stays text."""

import numbers
import textwrap
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sized
from itertools import islice, takewhile
from typing import Any, NamedTuple, SupportsIndex

import numpy as np
import pandas as pd
from rich.cells import cell_len

# Labels, lists and counts as they stand in a message.

Items = Collection[Any]


def printable(value: object) -> str:
    """Text with control characters spelled out, so that it cannot steer a terminal."""
    text = f"({', '.join(map(str, value))})" if isinstance(value, tuple) else str(value)
    if hasattr(value, "isoformat"):
        text = text.removesuffix(" 00:00:00")
    if text.isprintable():
        return text
    return "".join(
        repr(char)[1:-1] if unicodedata.category(char) == "Cc" or char in _BIDI else char
        for char in text
    )


def clipped(value: object, longest: int) -> str:
    text = printable(value)
    return text if len(text) <= longest else f"{text[: longest - 1]}…"


def told_apart(labels: Iterable[Any], longest: int) -> list[str]:
    """Short forms of labels, less the start and the end that all the long ones share."""
    texts = [printable(label) for label in labels]
    long = {text for text in texts if len(text) > longest}
    if len(long) < 2:
        return [clipped(text, longest) for text in texts]
    start = _shared_start(long)
    end = _shared_start([text[start:][::-1] for text in long])

    def short(text: str) -> str:
        middle = text[max(min(start, len(text) - end - longest + 2), 0) : len(text) - end]
        lead = "" if text.startswith(middle) else "…"
        if len(middle) > longest:
            middle = f"{middle[: longest // 2 - 1]}…{middle[-(longest // 2 - 1) :]}"
        return f"{lead}{middle}{'…' * bool(end)}"

    return [short(text) if text in long else text for text in texts]


def _shared_start(texts: Collection[str]) -> int:
    pairs = zip(min(texts), max(texts))
    return sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], pairs))


_BIDI = frozenset(map(chr, [*range(0x202A, 0x202F), *range(0x2066, 0x206A)]))


def first_line(error: BaseException) -> str:
    return printable(str(error).strip().splitlines()[0] if str(error).strip() else repr(error))


def listing(items: Iterable[Any], most: int = 8) -> str:
    """The first few items, and a count of the rest."""
    known = items if isinstance(items, Sized) else list(items)
    shown = ", ".join(printable(item) for item in islice(known, most))
    return shown if len(known) <= most else f"{shown} and {len(known) - most:,} more"


def quoted(items: Iterable[Any], most: int = 8) -> str:
    return listing([f"'{printable(item)}'" for item in items], most)


def named(noun: str, items: Iterable[Any], most: int = 8) -> str:
    """Such as "case 3" or "cases 3, 5"."""
    known = items if isinstance(items, Sized) else list(items)
    return f"{noun}{'' if len(known) == 1 else 's'} {listing(known, most)}"


class Noun(NamedTuple):
    """What a kind of unit is called."""

    word: str
    of: str = ""
    is_ours: bool = True
    """A user's own word has no plural that we know."""

    def naming(self, labels: Items, most: int = 5) -> str:
        """Such as "rows 3, 5", "subject s1, s4" or "group 2 of alpha"."""
        if self == TRIAL:
            return _trials(labels, most)
        word = printable(self.word) + "s" * (self.is_ours and len(labels) != 1)
        return (
            f"{word} {listing(labels, most + (len(labels) == most + 1))}"
            + f" of {printable(self.of)}" * bool(self.of)
        )


TRIAL = Noun("trial")


def _trials(labels: Items, most: int) -> str:
    """Such as "11 successes in row B". A stored label has become text."""
    parts = []
    for label, count in Counter(labels).most_common():
        row, _, outcome = printable(label)[1:-1].rpartition(", ")
        plural = f"{count:,} {outcome}{'e' * outcome.endswith('s')}s"
        parts.append((f"{plural if count > 1 else f'a {outcome}'} in row {row}", count))
    rest = sum(count for _, count in parts[most:])
    text = joined([*(text for text, _ in parts[:most]), *[f"{rest:,} more"] * bool(rest)])
    return f"{len(labels):,} trials ({text})" if len(parts) > 1 else text


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def joined(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def counted(count: SupportsIndex, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


# Plain text for terminals and reprs. It has no markup, so a user's text stays text.

WIDTH = 92
"""It fits a notebook's cell and a code block in the docs."""


def wrapped(text: str, indent: str = "", width: int = WIDTH) -> str:
    return textwrap.fill(
        text, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def missing_as_nan(value: object) -> object:
    return np.nan if value is None or value is pd.NA or value is pd.NaT else value


def cell_text(value: object, blank: bool = False) -> str:
    value = missing_as_nan(value)
    if isinstance(value, bool | np.bool_):
        return "yes" if value else ""
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real):
        number = float(value)
        if np.isnan(number):
            return "" if blank else "n/a"
        return f"{number:.0f}" if 9999 < abs(number) < 1e9 else f"{number + 0.0:.4g}"
    return printable(value)


def data_text(value: object) -> str:
    """A user's own value, with all its digits."""
    if isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, float | np.floating) and np.isfinite(value):
        if value % 1 == 0 and abs(float(value)) < 1e21:
            return str(int(value))
        # A float32 prints as the shortest text that gives it again, which is what was typed.
        return f"{value:.15g}" if isinstance(value, float) else str(value)
    return cell_text(value, blank=True)


def text_table(
    frame: pd.DataFrame, blank: bool = False, decimals: Mapping[str, int] | None = None
) -> str:
    """Numbers to four digits or `decimals`, right-aligned. `blank` leaves missing values empty."""
    columns = [([printable(frame.index.name or ""), *map(printable, frame.index)], False)]
    for name, values in frame.items():
        cells = [printable(name), *(cell_text(value, blank) for value in values)]
        if decimals and name in decimals:
            cells[1:] = [f"{value:.{decimals[name]}f}" for value in values]
        columns.append((cells, values.dtype.kind in "iuf"))
    padded = []
    for cells, right in columns:
        width = max(map(cell_len, cells))
        gaps = [" " * (width - cell_len(cell)) for cell in cells]
        padded.append([gap + cell if right else cell + gap for cell, gap in zip(cells, gaps)])
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded))
