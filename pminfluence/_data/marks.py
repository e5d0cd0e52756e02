"""How people record censoring: marks in the values, remarks, codes and flags."""

import re

import numpy as np
import pandas as pd

from pminfluence._core.errors import InputError
from pminfluence._core.notes import data_notes
from pminfluence._core.types import Array
from pminfluence._core.wording import named, quoted
from pminfluence._data.censoring import Kind
from pminfluence._data.table_rules import TableRules

_LIMIT = r"[lu]?lo[dq]|[mrl]?dl|[pl]?ql|m?rl|lor"
_BELOW = r"n\.?d\.?|b\.?d\.?l\.?|blq|bql|blod|bloq|uj?|not? ?detect(?:ed)?|non-? ?detect(?:ed)?|"
_BELOW += rf"below (?:{_LIMIT}|(?:the )?detection(?: limit)?)|l?lo[dq]"
_ABOVE = rf"alq|aql|tntc|above (?:{_LIMIT})|uloq"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|[-+]?inf"
_MARK = re.compile(
    rf"(?:(?P<below>{_BELOW})|(?P<above>{_ABOVE}))?[\s,:]*[(\[]?\s*(?:(?P<sign>[<>≤≥])=?|=)?\s*"
    rf"(?:(?(sign)(?:{_LIMIT})|(?!))\s*[=:]?)?\s*[(\[]?\s*(?P<number>{_NUMBER})?\s*[)\]]*"
    rf"\s*[(\[]?(?P<after>{_BELOW})?[)\]]?",
    re.IGNORECASE,
)
_CODES = {text: kind for kind in Kind for text in (kind.name.lower(), str(kind.value))}
_FLAGS = dict.fromkeys(["1", "true", "t", "yes", "y"], 1.0)
_FLAGS |= dict.fromkeys(["0", "false", "f", "no", "n"], 0.0)


def read_mark(value: object) -> tuple[Kind, float] | None:
    """The side and the number, NaN if there is none, of text such as 1.5, <0.5, ND or ND<0.5."""
    match = _MARK.fullmatch(str(value).strip())
    if match is None:
        return None
    below = bool(match["below"] or match["after"] or match["sign"] in ("<", "≤"))
    above = bool(match["above"] or match["sign"] in (">", "≥"))
    if (below and above) or not (below or above or match["number"]):
        return None
    return Kind(above - below), float(match["number"] or "nan")


def split_marks(values: pd.Series) -> tuple[pd.Series, Array] | None:
    """The numbers and kinds in a laboratory's column, or None if it has no marks."""
    codes, levels = pd.factorize(values)
    read = [read_mark(level) for level in levels]
    if not any(mark and mark[0] for mark in read):
        return None
    if strange := [i for i, mark in enumerate(read) if mark is None]:
        raise InputError(
            f"The response {quoted([values.name])} has {quoted(levels[strange], 5)} in "
            f"{named('row', values.index[np.isin(codes, strange)])}. Write a number, or a limit "
            "such as <0.5."
        )
    kinds, numbers = np.array([*read, (Kind.NONE, np.nan)], dtype=float)[codes].T
    return pd.Series(numbers, values.index, name=values.name), kinds.astype(np.int8)


def check_predictor(values: pd.Series, role: str, table_rules: TableRules) -> None:
    """Measurements with non-detects would pass for a factor."""
    levels = values.unique()
    if isinstance(values.dtype, pd.CategoricalDtype) or not all(map(read_mark, levels)):
        return
    read = {level: mark for level in levels if (mark := read_mark(level))}
    marked = [level for level, (kind, _) in read.items() if kind]
    numbers = [number for kind, number in read.values() if not kind]
    if not marked or not numbers:
        return
    if len(read) <= 12 and all(number.is_integer() for number in numbers):
        table_rules.note(data_notes.limits_as_levels(role, marked))
    else:
        table_rules.refuse(
            f"{role} holds numbers, and limits such as {quoted(marked, 3)}. "
            f"{data_notes.NON_DETECTS_IN_A_PREDICTOR}"
        )


def _words(values: pd.Series) -> tuple[Array, pd.Index, list[str]]:
    """Each row's level, where a missing one is the last; the levels; and those as plain words."""
    rows, levels = pd.factorize(values)
    words = [str(level).strip().lower().removesuffix(".0") for level in levels]
    return rows, levels, [*("0" if word == "-0" else word for word in words), ""]


def is_remarks(codes: pd.Series) -> bool:
    return not set(_words(codes)[2]) & _CODES.keys()


def read_kinds(codes: pd.Series) -> Array:
    """The kind of censoring that each word, code or remark stands for; NaN where it is unknown."""
    rows, levels, words = _words(codes)
    advice = (
        "Write none, left, right or interval for each row, or <, > and =. For a flag, give its "
        "side and its rows, as in censoring='left', censored='flag'."
    )
    if (written := set(words) - {""}) and written <= {"0", "1", "true", "false"}:
        raise InputError(
            "The censoring column holds only booleans, or only 0s and 1s. That is ambiguous: it "
            f"doesn't say which rows are censored, or on which side. {advice}"
        )
    spellings: dict[str, float] = {**_CODES, "=": Kind.NONE, "==": Kind.NONE}
    # A blank is no censoring, unless other rows spell that out.
    is_spelled = {_CODES.get(word) for word in words} & {Kind.NONE, Kind.INTERVAL}
    spellings[""] = np.nan if is_spelled else Kind.NONE
    for word in written - spellings.keys():
        if (mark := read_mark(word)) and np.isnan(mark[1]):
            spellings[word] = mark[0]
    if strange := [i for i, word in enumerate(words) if word not in spellings]:
        where = named("row", codes.index[np.isin(rows, strange)])
        raise InputError(f"The censoring column has {quoted(levels[strange])} in {where}. {advice}")
    return np.array([spellings[word] for word in words], dtype=float)[rows]


def read_flags(flags: pd.Series) -> Array:
    """1 for a censored row, 0 for another, and NaN where that is missing."""
    rows, levels, words = _words(flags)
    if set(words) - {"", *_FLAGS}:
        raise InputError(
            f"censored= must be true or false for each row, or 1 or 0, but it has "
            f"{quoted(levels, 4)}. Say which value marks a censored row, as in "
            "censored='status == 1'."
        )
    # A column in which only the censored rows are marked.
    blank = np.nan if 0.0 in map(_FLAGS.get, words) else 0.0
    return np.array([_FLAGS.get(word, blank) for word in words])[rows]
