"""What is known of each response (its value, a limit, or an interval), and how people record
that."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.arrays import Array
from pminfluence._core.errors import InputError
from pminfluence._core.notes import Note
from pminfluence._core.wording import counted, listing, named, printable, quoted
from pminfluence._data.frames import TableRules

# The response, with what is known of each case: its value, a limit, or an interval.


class Kind(IntEnum):
    LEFT = -1
    NONE = 0
    RIGHT = 1
    INTERVAL = 2


@dataclass(frozen=True, eq=False)
class Response:
    values: Array
    """The observed value, the limit, or the interval's lower end."""
    kinds: Array
    widths: Array
    """0 for every case but an interval."""
    limits: tuple[Array, Array] | None
    """Every case's left and right limit, or None if they are known for censored cases only."""

    def take(self, rows: Array) -> "Response":
        limits = self.limits and (self.limits[0][rows], self.limits[1][rows])
        return Response(self.values[rows], self.kinds[rows], self.widths[rows], limits)

    @cached_property
    def counts(self) -> dict[Kind, int]:
        counts = {kind: int(np.count_nonzero(self.kinds == kind)) for kind in Kind}
        return {kind: count for kind, count in counts.items() if count}

    @property
    def is_censored(self) -> bool:
        return set(self.counts) != {Kind.NONE}

    def draw_limits(self, rng: np.random.Generator) -> tuple[Array, Array]:
        if self.limits:
            return self.limits
        left = -_kaplan_meier_draws(-self.values - self.widths, self.kinds == Kind.LEFT, rng)
        right = _kaplan_meier_draws(self.values, self.kinds == Kind.RIGHT, rng)
        return left, right

    def censor(
        self, latent: Array, rng: np.random.Generator, rows: Array | slice = slice(None)
    ) -> "Response":
        """What this study would have recorded of those true values, of all cases or some rows."""
        left, right = self.draw_limits(rng)
        recorded = _at_limits(latent, left[rows], right[rows])
        if Kind.INTERVAL not in self.counts:
            return recorded
        # A case recorded as an interval falls in a cell of the grid that its own ends suggest.
        binned = (self.kinds[rows] == Kind.INTERVAL) & (recorded.kinds == Kind.NONE)
        widths, starts = np.where(binned, self.widths[rows], 0.0), self.values[rows]
        cells = np.floor((latent - starts) / np.where(binned, widths, 1.0))
        values = np.where(binned, starts + cells * widths, recorded.values)
        kinds = np.where(binned, Kind.INTERVAL, recorded.kinds).astype(np.int8)
        return Response(values, kinds, widths, None)

    def shifted(self, row: int, shift: float) -> "Response":
        """With one case's value moved, and its limits along with it."""
        move = np.zeros(len(self.values))
        move[row] = shift
        limits = self.limits and (self.limits[0] + move, self.limits[1] + move)
        return replace(self, values=self.values + move, limits=limits)


def _kaplan_meier_draws(values: Array, censored: Array, rng: np.random.Generator) -> Array:
    """Right limits: a censored case's own, and for the rest a draw beyond its value."""
    times, events = np.unique(values[censored], return_counts=True)
    if not len(times):
        return np.broadcast_to(np.inf, values.shape)
    at_risk = len(values) - np.searchsorted(np.sort(values), times)
    survival = np.append(1.0, np.cumprod(1 - events / at_risk))
    passed = np.searchsorted(times, values, side="right")
    target = survival[passed] * rng.random(len(values))
    drawn = np.maximum(np.searchsorted(-survival[1:], -target), passed)
    return np.where(censored, values, np.append(times, np.inf)[drawn])


def _at_limits(values: Array, left: Array, right: Array) -> Response:
    kinds = (values >= right).view(np.int8) - (values <= left).view(np.int8)
    no_widths = np.broadcast_to(0.0, values.shape)
    return Response(np.clip(values, left, right), kinds, no_widths, (left, right))


def response_at_limits(values: Array, left: Array, right: Array, labels: pd.Index) -> Response:
    if (crossed := left >= right).any():
        raise InputError(
            f"The left limit is not below the right limit in {named('row', labels[crossed])}. "
            "left= is the floor of what can be observed, and right= the ceiling."
        )
    return _at_limits(values, left, right)


def response_of_kinds(
    values: Array, kinds: Array, upper: Array | None, labels: pd.Index
) -> Response:
    is_interval = kinds == Kind.INTERVAL
    if not is_interval.any():
        return Response(values, kinds, np.broadcast_to(0.0, values.shape), None)
    if upper is None:
        raise InputError(
            f"The interval of {named('row', labels[is_interval])} has no upper end. "
            "Name the column that holds it with upper=."
        )
    if (wrong := is_interval & ~(upper >= values)).any():
        raise InputError(
            f"The interval's upper end is missing or below its lower end in "
            f"{named('row', labels[wrong])}. The response holds the lower end, and upper= the "
            "other."
        )
    open_below, open_above = is_interval & np.isneginf(values), is_interval & np.isposinf(upper)
    kinds = np.select(
        [open_below, open_above, is_interval & (upper == values)],
        [Kind.LEFT, Kind.RIGHT, Kind.NONE],
        kinds,
    ).astype(np.int8)
    values = np.where(open_below, upper, values)
    widths = np.subtract(upper, values, out=np.zeros(len(values)), where=kinds == Kind.INTERVAL)
    return Response(values, kinds, widths, None)


# How people record censoring: marks in the values, remarks, codes and flags.

NON_DETECTS_IN_A_PREDICTOR = (
    "Only the response can be censored: put in numbers of your choice, with a 0/1 column that "
    "marks them. If they are categories, write C(...) in the formula."
)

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
        table_rules.note(
            Note(
                f"{role} holds numbers, and limits such as {quoted(marked, 3)}, and got a level "
                f"for each. {NON_DETECTS_IN_A_PREDICTOR}"
            )
        )
    else:
        table_rules.refuse(
            f"{role} holds numbers, and limits such as {quoted(marked, 3)}. "
            f"{NON_DETECTS_IN_A_PREDICTOR}"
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
    # Laboratories mark so a value that was measured, but less precisely.
    spellings |= {"e": Kind.NONE, "j": Kind.NONE}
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


# Limits that don't do what they were meant to: a flag, the wrong scale, rounding, or no effect.

_SINGLE = 2.4e-7
"""Two units in the last place of single precision."""
SIGNS = {"left": -1, "right": 1}


@dataclass(frozen=True, eq=False)
class Scale:
    """The response, and the columns that it is made of."""

    code: str
    values: Array
    raw: Mapping[str, Array]
    """Empty if the response is a column as it stands."""
    evaluate: Callable[[Mapping[str, Array]], Array]

    def falls(self, column: str) -> Array:
        """Where the response goes down as that column goes up, as 1 / y does."""
        values = self.raw[column]
        nudged = values + 1e-6 * (np.abs(values) + (values == 0))
        with np.errstate(invalid="ignore"):
            return self.evaluate({**self.raw, column: nudged}) < self.evaluate(self.raw)

    def spelled(self, column: str, given: Any) -> str:
        """The limit as an expression on the response's scale."""
        text = "limit" if np.ndim(given) else str(given)
        name = re.escape(column)
        return printable(re.sub(rf"`{name}`|(?<![\w.]){name}(?![\w(])", lambda _: text, self.code))


def _ties(values: Array, limits: Array, least: float = 0.0) -> Array:
    with np.errstate(invalid="ignore"):
        gaps = np.abs(values - limits)
    return np.isfinite(limits) & (gaps <= _SINGLE * np.maximum(np.abs(limits), least))


def _has_few_digits(values: Array) -> Array:
    short = np.array([float(f"{value:.8g}") == value for value in values], dtype=bool)
    with np.errstate(over="ignore"):
        return short | (values.astype(np.float32) == values)


def at_their_limits(side: str, scale: Scale, limits: Array, table_rules: TableRules) -> Array:
    """The response, with what misses its limit by rounding alone put on it."""
    values = scale.values
    inside = SIGNS[side] * values < SIGNS[side] * limits
    near = np.flatnonzero(inside & _ties(values, limits, float(bool(scale.raw))))
    if not len(near):
        return values
    gaps = np.abs(values[near] - limits[near])
    _, level, counts = np.unique(values[near], return_inverse=True, return_counts=True)
    # Among many values in full precision, one may lie this close by chance.
    rounded = (counts[level] > 1) | (gaps <= 1e-14 * np.abs(limits[near]))
    for source in [*scale.raw.values()] or [values]:
        rounded |= _has_few_digits(source[near])
    near = near[rounded & (gaps <= 1e-4 * np.std(values[np.isfinite(values)]))]
    message = f"It censors {counted(len(near), 'row')} that only rounding keeps from {side}=."
    if len(near) and table_rules.mends(message):
        values = values.copy()
        values[near] = limits[near]
    return values


def check_not_a_flag(
    side: str, given: Any, limits: Array, values: Array, table_rules: TableRules
) -> None:
    is_boolean = getattr(given, "dtype", np.dtype(type(given))).kind == "b"
    levels = set(pd.unique(limits[~np.isnan(limits)]).tolist()) if np.ndim(given) else set()
    if not is_boolean and not (len(levels) > 1 and levels <= {-1, 0, 1, 2}):
        return
    beyond = SIGNS[side] * values > SIGNS[side] * limits
    if not is_boolean and (values == limits).any() and not beyond.any():
        return
    name = getattr(given, "name", side)
    name = "flag" if name == side else printable(name)
    if is_boolean or levels == {0, 1}:
        table_rules.refuse(
            f"{side}= is the limit itself, but it holds only true and false, or 0 and 1, like a "
            f"flag. For a flag, write censoring='{side}', censored='{name}'."
        )
    elif not (values == limits).any():
        table_rules.note(
            Note(
                f"{side}= was taken as the limit itself, though it holds only "
                f"{listing(sorted(map(int, levels)))}. For a status code or a flag, write "
                f"censoring='{side}', censored='{name} == 1'."
            )
        )


def check_scale(
    side: str, given: Any, scale: Scale, limits: Array, table_rules: TableRules
) -> None:
    """A limit that suits the response's own column, and not the response."""
    if _ties(scale.values, limits, 1.0).any():
        return
    sign = SIGNS[side]
    share = np.mean(sign * scale.values >= sign * limits)
    # Such as log(2), which nobody types as a limit on the raw scale.
    is_worked_out = not _has_few_digits(limits[np.isfinite(limits)][:100]).all()
    for name, raw in scale.raw.items():
        ties, beyond = _ties(raw, limits), sign * raw > sign * limits
        variable_side = (
            {"left": "right", "right": "left"}[side] if scale.falls(name).any() else side
        )
        advice = (
            f"A limit is on the scale of the response, {printable(scale.code)}. If yours is on "
            f"that of {quoted([name])}, write {variable_side}='{scale.spelled(name, given)}'."
        )
        raw_share = np.mean(beyond | ties)
        if ties.any() and not (beyond & ~ties).any():
            count = counted(int(ties.sum()), "row")
            table_rules.refuse(f"{side}= equals {quoted([name])} itself in {count}. {advice}")
        elif share and not raw_share and np.isnan(raw).any():
            table_rules.refuse(f"Some of the detected values lie beyond {side}=. {advice}")
        elif not is_worked_out and raw_share <= 0.6 and abs(share - raw_share) > 0.1:
            table_rules.note(Note(f"{side}= censors {float(share):.0%} of the rows. {advice}"))


def check_upper_scale(
    given: Any, scale: Scale, upper: Array, rows: Array, table_rules: TableRules
) -> None:
    """On the wrong scale, the ends still fit the lower ends' own column."""
    rows = rows & np.isfinite(upper) & np.isfinite(scale.values)
    for name, raw in scale.raw.items() if rows.any() else ():
        with np.errstate(all="ignore"):
            other = scale.evaluate({**scale.raw, name: np.where(rows, upper, raw)})[rows]
        lower = scale.values[rows]
        if not (upper[rows] >= raw[rows]).all() or np.allclose(other, upper[rows]):
            continue
        if (other >= lower).all() and np.median(upper[rows] - lower) > np.median(other - lower):
            table_rules.refuse(
                f"upper= fits the scale of {quoted([name])}, but it must be on that of the "
                f"response, {printable(scale.code)}. Write upper='{scale.spelled(name, given)}'."
            )
        elif not (upper[rows] >= lower).all():
            table_rules.refuse(
                f"upper= is below the response, {printable(scale.code)}. If it is on the scale of "
                f"{quoted([name])}, write upper='{scale.spelled(name, given)}'."
            )


def note_no_effect(
    side: str, values: Array, limits: Array, n_blank: int, table_rules: TableRules
) -> None:
    sign = SIGNS[side]
    if not np.isfinite(limits).any() or (sign * values >= sign * limits).any():
        return
    end = sign * np.max(sign * values)
    table_rules.note(_limit_censors_nothing(side, end, int(np.sum(values == end)), n_blank))


def note_swapped_sides(values: Array, kinds: Array, table_rules: TableRules) -> None:
    seen = values[kinds == Kind.NONE]
    for side, sign in SIGNS.items() if len(seen) > 3 else ():
        signed = sign * values[kinds == sign]
        if len(signed) > 1 and np.quantile(signed, 0.9) <= np.quantile(sign * seen, 0.1):
            table_rules.note(
                Note(
                    f"The {side}-censored rows have the "
                    f"{'largest' if side == 'left' else 'smallest'} responses, so the sides may be "
                    "swapped. Here -1 and left mean below the recorded value, and 1 and right "
                    "mean above it. Pharmacometric files use the opposite signs: for those, write "
                    "censoring='-cens'."
                )
            )
            return


def _limit_censors_nothing(side: str, extreme: float, n_extreme: int, n_blank: int) -> Note:
    end, beyond = ("smallest", "below") if side == "left" else ("largest", "above")
    text = (
        f"{side}= censors no row: the {end} response is {extreme:.9g}, in "
        f"{counted(n_extreme, 'row')}. A row is censored where the response is at or {beyond} the "
        "limit."
    )
    if n_blank:
        blanks = counted(n_blank, "row")
        text += f" If the {blanks} without a response lie beyond it, put their limit in."
    return Note(text)
