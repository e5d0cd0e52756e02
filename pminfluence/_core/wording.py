"""Labels, lists and counts as they stand in a message."""

import unicodedata
from collections.abc import Collection, Iterable, Sized
from itertools import islice, takewhile
from typing import Any, SupportsIndex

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


def counted(count: SupportsIndex, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
