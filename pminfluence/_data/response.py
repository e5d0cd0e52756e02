"""From the response's columns and the censoring arguments to a `Response`."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.arrays import Array
from pminfluence._core.errors import InputError
from pminfluence._core.notes import Note
from pminfluence._core.wording import counted, named, quoted
from pminfluence._data import frames
from pminfluence._data.censoring import (
    SIGNS,
    Kind,
    Response,
    Scale,
    at_their_limits,
    check_not_a_flag,
    check_scale,
    check_upper_scale,
    is_remarks,
    note_no_effect,
    note_swapped_sides,
    read_flags,
    read_kinds,
    read_mark,
    response_at_limits,
    response_of_kinds,
    split_marks,
)
from pminfluence._data.design import Arguments, materialize
from pminfluence._data.formula import ParsedFormula
from pminfluence._data.frames import TableRules

ARGUMENTS = ("left", "right", "censoring", "censored", "upper")
_SIDES = {"left": Kind.LEFT, "right": Kind.RIGHT, "interval": Kind.INTERVAL}


def read_limit(arguments: Arguments, side: str, given: Any) -> Any:
    """A number, or one for each row."""
    is_number = isinstance(given, numbers.Real | np.bool_) or getattr(given, "ndim", 1) == 0
    limit = given if is_number else arguments.read(side, given)
    if not isinstance(limit, pd.Series) and np.isnan(limit):
        raise InputError(f"{side}= is NaN. Give a number, or leave it out.")
    return limit


def limit_values(limit: Any, side: str, n_rows: int) -> Array:
    if isinstance(limit, pd.Series):
        return frames.numbers(limit, f"{side}=")
    return np.broadcast_to(float(limit), n_rows)


class ResponseReader:
    """Works on the whole table, because what counts as missing depends on the censoring."""

    def __init__(
        self, given: Mapping[str, Any], arguments: Arguments, table_rules: TableRules
    ) -> None:
        self.given, self.table_rules, self.table = given, table_rules, arguments.frame
        self.limits = {n: read_limit(arguments, n, given[n]) for n in SIGNS if n in given}
        self.upper = arguments.read("upper", given["upper"]) if "upper" in given else None
        self.kinds: pd.Series | None = None
        self.takes_limits = True
        """Whether limits may stand beside the kinds, as they do in a laboratory's file."""
        if "censored" in given:
            flags = arguments.read("censored", given["censored"])
            kinds = read_flags(self._with_blank_remarks(flags)) * self._side_of_flags()
            self.kinds = pd.Series(kinds, flags.index, name=flags.name)
        elif "censoring" in given and not self._only_names_the_side():
            self.kinds = self._read_kinds(arguments, given["censoring"])
        elif self.upper is not None:
            raise InputError(
                "upper= holds the upper ends of intervals, and needs a censoring= column that "
                "marks them. For a ceiling on the response, use right=."
            )

    def _with_blank_remarks(self, flags: pd.Series) -> pd.Series:
        """`remark == "<"` of nullable text is missing for a blank, which is no non-detect."""
        if flags.dtype.kind != "b" or not flags.hasnans:
            return flags
        for _, column in self.table.items():
            is_text = pd.api.types.infer_dtype(column) == "string"
            if is_text and np.array_equal(column.isna(), flags.isna()):
                remarks = column[flags.fillna(False).to_numpy(bool)].unique()
                are_marks = all((mark := read_mark(x)) and mark[0] for x in remarks)
                if are_marks and self.table_rules.mends(
                    "It takes a blank remark for a measured value."
                ):
                    return flags.fillna(False)
        return flags

    def _only_names_the_side(self) -> bool:
        side = self.given["censoring"]
        is_side = isinstance(side, str) and list(self.limits) == [side]
        return is_side and not frames.matching_columns(self.table, side)

    def _side_of_flags(self) -> Kind:
        side = self.given.get("censoring", next(iter(self.limits)) if len(self.limits) == 1 else "")
        if not isinstance(side, str) or side.strip().lower() not in _SIDES:
            raise InputError(
                "censored= says which rows are censored, and needs their side: censoring='left' "
                "for values below the recorded one, or censoring='right' for those above it."
            )
        return _SIDES[side.strip().lower()]

    def _read_kinds(self, arguments: Arguments, given: Any) -> pd.Series:
        if (
            isinstance(given, str)
            and given in _SIDES
            and not frames.matching_columns(self.table, given)
        ):
            if given == "interval" and self.upper is not None:
                return pd.Series(float(Kind.INTERVAL), self.table.index)
            raise InputError(
                f"censoring={given!r} gives the side, but not which rows. Add censored=, such as "
                "censored='status == 1'. Or give the limit, by left= or right=."
            )
        codes = arguments.read("censoring", given)
        self.takes_limits = is_remarks(codes)
        return pd.Series(read_kinds(codes), codes.index, name=codes.name)

    def needed(self, formula: ParsedFormula) -> list[pd.Series]:
        """Reads the response's columns, and returns all in which a gap leaves a row out."""
        self.formula, self.columns, self.marks = formula, {}, None
        for name in formula.variables(formula.response):
            values = frames.column(self.table, name)
            if not frames.is_numeric(values) and (split := split_marks(values)):
                (values, self.marks), self.marked = split, name
            self.columns[name] = values
        if not self.columns:
            raise InputError(f"The response of {quoted([formula.text])} uses no column. Name one.")
        if self.marks is not None and self.kinds is not None:
            if ((self.marks != Kind.NONE) & (self.marks != self.kinds.to_numpy())).any():
                raise InputError(
                    "The response has limits written as < or >, with which censoring= disagrees. "
                    "Correct one of them, or leave out censoring=."
                )
            self.marks = None

        blank = np.any([values.isna() for values in self.columns.values()], axis=0)
        kinds = self.marks if self.kinds is None else self.kinds.to_numpy()
        self.to_fill = np.zeros(len(blank), bool) if kinds is None else self._to_fill(blank, kinds)
        if self.kinds is not None and self.limits and not (self.takes_limits or self.to_fill.any()):
            raise InputError("Give either limits (left=, right=) or a censoring= column, not both.")
        self.n_blank = int(np.sum(blank & ~self.to_fill))
        self._note_remarks(blank & ~self.to_fill)
        needed = [column.isna().mask(self.to_fill, False) for column in self.columns.values()]
        if self.kinds is not None:
            needed.append(self.kinds.isna())
        elif not self.to_fill.any():
            needed += [
                limit.isna() for limit in self.limits.values() if isinstance(limit, pd.Series)
            ]
        return needed

    def _to_fill(self, blank: Array, kinds: Array) -> Array:
        """The censored rows without a number. To leave them out would bias every estimate."""
        censored = blank & (np.nan_to_num(kinds) != Kind.NONE)
        known = np.zeros(len(blank), dtype=bool)
        if self.upper is not None:
            known |= self.upper.notna().to_numpy() & (kinds != Kind.RIGHT)
            censored &= known | (kinds != Kind.INTERVAL)
        for side, limit in self.limits.items():
            known |= (kinds == SIGNS[side]) & np.isfinite(limit_values(limit, side, len(blank)))
        if (lacking := censored & ~known).any():
            side = "right" if (kinds[lacking] == Kind.RIGHT).all() else "left"
            self.table_rules.refuse(
                f"The response of {named('row', self.table.index[lacking])} is censored, but has "
                "no number. To leave such rows out would bias the estimates. Put their limit in "
                f"the response, or give it by {side}=."
            )
        keeps = (censored & known).any() and self.table_rules.mends(
            "It keeps censored rows that are blank."
        )
        return censored & known & keeps

    def _note_remarks(self, blank: Array) -> None:
        for name, values in self.table.items() if blank.any() and self.kinds is None else ():
            words = (
                values[blank].dropna().astype(str).unique() if values.dtype.kind in "OUT" else ()
            )
            if remarks := [text for text in words if (mark := read_mark(text)) and mark[0]]:
                self.table_rules.note(
                    Note(
                        f"Rows without a response have {quoted(remarks, 3)} in {quoted([name])}. "
                        "If they are non-detects, to leave them out biases the estimates. Give "
                        f"censoring={quoted([name])}, and their limit by left=."
                    )
                )

    def response(self, rows: Any, labels: pd.Index) -> Response:
        scale, to_fill = self._scale(rows, labels), self.to_fill[rows]
        ends = {
            s: limit_values(limit, s, len(self.table))[rows] for s, limit in self.limits.items()
        }
        for side, end in ends.items():
            check_not_a_flag(side, self.limits[side], end, scale.values, self.table_rules)
            scale = replace(scale, values=at_their_limits(side, scale, end, self.table_rules))
            check_scale(side, self.given[side], scale, end, self.table_rules)
        left, right = (
            ends.get(side, np.broadcast_to(sign * np.inf, len(labels)))
            for side, sign in SIGNS.items()
        )
        if self.kinds is not None:
            kinds = self.kinds.to_numpy()[rows].astype(np.int8)
            return self._of_kinds(scale, kinds, left, right, rows, labels)
        if self.marks is not None:
            return self._of_marks(scale, self.marks[rows], to_fill, left, right, labels)
        response = response_at_limits(scale.values, left, right, labels)
        for side, end in ends.items():
            note_no_effect(side, scale.values, end, self.n_blank, self.table_rules)
        return response

    def _scale(self, rows: Any, labels: pd.Index) -> Scale:
        formula = self.formula
        columns = {
            name: frames.numbers(values.iloc[rows], f"The response {quoted([name])}")
            for name, values in self.columns.items()
        }
        code = str(formula.response[0])
        is_plain = list(columns) == [formula.response[0].factors[0].expr]

        def evaluate(columns: Mapping[str, Array]) -> Array:
            if is_plain:
                return next(iter(columns.values()))
            matrix, _ = materialize(formula.response, pd.DataFrame(columns), formula)
            if matrix.shape != (len(labels), 1):
                raise InputError(f"The response of {quoted([formula.text])} must be one column.")
            return matrix[:, 0]

        return Scale(code, evaluate(columns), {} if is_plain else columns, evaluate)

    def _of_kinds(
        self, scale: Scale, kinds: Array, left: Array, right: Array, rows: Any, labels: pd.Index
    ) -> Response:
        values, upper, to_fill = scale.values, None, self.to_fill[rows]
        for kind, is_beyond in ((Kind.LEFT, left), (Kind.RIGHT, right)):
            values = np.where((kinds == kind) & np.isfinite(is_beyond), is_beyond, values)
        if self.upper is not None:
            upper = frames.numbers(self.upper.iloc[rows], "upper=")
            is_interval = kinds == Kind.INTERVAL
            if not self._is_on_the_scale():
                check_upper_scale(self.given["upper"], scale, upper, is_interval, self.table_rules)
            is_open = self.upper.iloc[rows].isna().to_numpy() & is_interval
            upper = np.where(is_open, np.inf, upper)
            values = np.where(
                to_fill & np.isnan(values), np.where(is_interval, -np.inf, upper), values
            )
            if is_open.any():
                self.table_rules.note(
                    Note(
                        f"{counted(int(is_open.sum()), 'interval')} without an upper end "
                        f"{'was' if int(is_open.sum()) == 1 else 'were'} read as right-censored."
                    )
                )
        note_swapped_sides(values, kinds, self.table_rules)
        return _with_limits(response_of_kinds(values, kinds, upper, labels), left, right)

    def _is_on_the_scale(self) -> bool:
        """An upper end that is written with the response's own function."""
        given = self.given["upper"]
        return isinstance(given, str) and not frames.matching_columns(self.table, given)

    def _of_marks(
        self,
        scale: Scale,
        kinds: Array,
        to_fill: Array,
        left: Array,
        right: Array,
        labels: pd.Index,
    ) -> Response:
        values = scale.values
        if scale.raw:
            # A decreasing function of the response, such as 1 / y, turns "below" into "above".
            falls = scale.falls(self.marked)
            if to_fill.any() and falls.any():
                raise InputError(
                    f"The response {quoted([scale.code])} turns low values into high ones, so a "
                    "limit for its non-detects is ambiguous. Write each with its number, as <0.5."
                )
            kinds = np.where(falls, -kinds, kinds).astype(np.int8)
        values = np.where(to_fill, np.where(kinds == Kind.LEFT, left, right), values)
        left, right = (
            np.where(np.isnan(left), -np.inf, left),
            np.where(np.isnan(right), np.inf, right),
        )
        response = response_at_limits(values, left, right, labels)
        if (clash := kinds * response.kinds < 0).any():
            raise InputError(
                f"The limit written into the response of {named('row', labels[clash])} lies beyond "
                "the opposite limit given by left= or right=. Correct one of them."
            )
        if count := int(np.count_nonzero(kinds)):
            self.table_rules.note(_marked_responses(count, bool(to_fill.any())))
        kinds = np.where(kinds != Kind.NONE, kinds, response.kinds)
        marked = response_of_kinds(response.values, kinds, None, labels)
        return _with_limits(marked, left, right) if to_fill.any() else marked


def _with_limits(response: Response, left: Array, right: Array) -> Response:
    """Keeps the limits for simulations and predictions, if they alone explain the censoring."""
    values, kinds = response.values, response.kinds
    explained = np.select(
        [kinds == Kind.LEFT, kinds == Kind.RIGHT, kinds == Kind.NONE],
        [values == left, values == right, (left <= values) & (values <= right)],
        False,
    )
    is_known = explained.all() and response.is_censored
    return replace(response, limits=(left, right)) if is_known else response


def _marked_responses(count: int, by_words: bool) -> Note:
    how = "marked as beyond a limit" if by_words else "written with < or >"
    return Note(
        f"{counted(count, 'response')} {how} {'was' if count == 1 else 'were'} read as censored at "
        "that limit."
    )
