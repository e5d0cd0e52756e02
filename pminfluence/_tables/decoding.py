"""From bytes to text."""

import codecs
import unicodedata

import charset_normalizer

from pminfluence._core.errors import InputError
from pminfluence._core.notes import table_notes
from pminfluence._core.notes.note import warn
from pminfluence._core.wording import quoted

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"),
]
"""What spreadsheets write, the most common first."""


def decode(content: bytes, name: str, encoding: str | None) -> str:
    chosen = encoding or _marked(content)
    if chosen in (None, "utf-8") and encoding is None:
        content = _without_stray_bytes(content, name)
    chosen = chosen or _guess(content, name)
    try:
        text = content.decode(chosen)
    except LookupError:
        raise InputError(
            f"Unknown encoding {quoted([chosen])}. Use a name such as utf-8, cp1252 or utf-16."
        ) from None
    except UnicodeError:
        raise InputError(
            f"{quoted([name])} is not {chosen} text. Name its encoding with --encoding "
            "(encoding= in Python)."
        ) from None
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(
            f"{quoted([name])} is not a table. Save it as CSV, xlsx, Parquet or Stata."
        )
    return unicodedata.normalize("NFC", text)


def _marked(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:2000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _without_stray_bytes(content: bytes, name: str) -> bytes:
    """A few bad bytes must not turn a whole UTF-8 file into another code page's nonsense."""
    if content.isascii():
        return content
    text = content.decode(errors="replace")
    stray = text.count("\ufffd") - content.count("\ufffd".encode())
    if not 0 < 2 * stray <= len(text) - len(text.encode("ascii", "ignore")) - stray:
        return content
    line = text.count("\n", 0, text.index("\ufffd")) + 1
    warn(table_notes.stray_bytes(name, stray, line))
    return text.encode()


def _guess(content: bytes, name: str) -> str:
    try:
        content.decode()
    except UnicodeDecodeError:
        if b"\x00" in content:
            return "latin-1"
    else:
        return "utf-8"
    lines = [line for line in content.splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:500])
    chosen = "cp1252"
    if not _looks_western(sample):
        best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        chosen = best.encoding if best else chosen
    example = lines[0].decode(chosen, "replace").strip()[:50]
    warn(table_notes.guessed_encoding(name, chosen, example))
    return chosen


def _looks_western(sample: bytes) -> bool:
    """Accents come singly or in pairs, where other scripts fill whole words."""
    try:
        text = sample.decode("cp1252")
    except UnicodeDecodeError:
        return False
    foreign = [not char.isascii() for char in text]
    in_runs = sum(map(all, zip(foreign, foreign[1:], foreign[2:])))
    odd = sum(char in "ƒ„†‡ˆ‹›˜¸¨¤¦¬¯" for char in text)
    return in_runs + odd <= sum(foreign) / 20
