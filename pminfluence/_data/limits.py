"""Limits that don't do what they were meant to: a flag, the wrong scale, rounding, or no effect."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.notes import data_notes
from pminfluence._core.types import Array
from pminfluence._core.wording import counted, printable, quoted
from pminfluence._data.censoring import Kind
from pminfluence._data.table_rules import TableRules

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
        table_rules.note(data_notes.limit_like_a_status(side, name, sorted(map(int, levels))))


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
            table_rules.note(data_notes.limit_on_another_scale(side, float(share), advice))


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
    table_rules.note(
        data_notes.limit_censors_nothing(side, end, int(np.sum(values == end)), n_blank)
    )


def note_swapped_sides(values: Array, kinds: Array, table_rules: TableRules) -> None:
    seen = values[kinds == Kind.NONE]
    for side, sign in SIGNS.items() if len(seen) > 3 else ():
        signed = sign * values[kinds == sign]
        if len(signed) > 1 and np.quantile(signed, 0.9) <= np.quantile(sign * seen, 0.1):
            table_rules.note(data_notes.swapped_sides(side))
            return
