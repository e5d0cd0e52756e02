"""Takes lme4's group terms, such as (x | g), out of a formula's text."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from pminfluence._core.errors import InputError
from pminfluence._core.wording import quoted

_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_FACTOR = re.compile(r"(?:C|factor|as\.factor)\((.*)\)")
_EXAMPLE = "Write it like 'y ~ x + (1 | g)' or 'y ~ x + (x | g)'."


class Bar(NamedTuple):
    formula: str
    """Of the response and the terms that vary by group."""
    columns: tuple[str, ...]
    """Each combination of their values is a group."""
    is_correlated: bool


def _masked(text: str) -> str:
    """The signs that stand outside all quotes and brackets, with those brackets, in place."""
    depth, kept = 0, []
    for sign in _QUOTED.sub(lambda found: "_" * len(found[0]), text):
        depth -= sign in ")]}"
        kept.append(sign if depth <= 0 else "_")
        depth += sign in "([{"
    return "".join(kept)


def _split(text: str, sign: str) -> list[str]:
    ends = [i for i, letter in enumerate(_masked(text)) if letter == sign]
    return [text[a + 1 : b].strip() for a, b in zip([-1, *ends], [*ends, len(text)])]


def split_bars(formula: object) -> tuple[object, list[Bar]]:
    """The formula without its group terms, and those."""
    if (
        not isinstance(formula, str)
        or "|" not in formula
        or len(sides := _split(formula, "~")) != 2
    ):
        return formula, []
    (response, rest), bars = sides, list[Bar]()
    for found in reversed([*re.finditer(r"\(_*\)", _masked(rest))]):
        start, end = found.span()
        before, inside, after = rest[:start].rstrip(), rest[start + 1 : end - 1], rest[end:].strip()
        if "|" not in _masked(inside) or re.search(r"[\w`.]$", rest[:start]):
            continue
        if before[-1:] not in "+" or after[:1] not in ("", "+", "-"):
            raise InputError(
                f"The group term {quoted([rest[start:end]])} must be added with a +, and can't be "
                f"crossed with another term. {_EXAMPLE}"
            )
        bars[:0] = _bars(response, inside)
        rest = f"{before.removesuffix('+').strip() or '1'} {after}"
    return (f"{response} ~ {rest.strip()}" if bars else formula), bars


def _bars(response: str, inside: str) -> Iterator[Bar]:
    terms, *between, groups = _split(inside, "|")
    if between not in ([], [""]) or not terms or not groups:
        raise InputError(f"Cannot read the group term {quoted([f'({inside})'])}. {_EXAMPLE}")
    columns: tuple[str, ...] = ()
    for level in _split(groups, "/"):
        columns += tuple(_column(name, inside) for name in _split(level, ":"))
        yield Bar(f"{response} ~ {terms}", tuple(dict.fromkeys(columns)), not between)


def _column(name: str, inside: str) -> str:
    if wrapped := _FACTOR.fullmatch(name):
        name = wrapped[1].strip()
    if not re.fullmatch(r"`[^`]+`|[\w.]+", name):
        raise InputError(
            f"After the bar of {quoted([f'({inside})'])} comes a column's name, or a/b for b "
            "within a, or a:b for their combinations. For crossed groups write (1 | a) + (1 | b). "
            "Make anything else a column, and put `backticks` around a name with spaces."
        )
    return name.strip("`")
