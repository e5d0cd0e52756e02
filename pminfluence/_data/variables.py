"""A formula's columns, of any dtype, as the numbers and levels that its terms are made of."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.arrays import Array
from pminfluence._core.errors import InputError
from pminfluence._core.notes import Note
from pminfluence._core.wording import counted, printable, quoted
from pminfluence._data import frames
from pminfluence._data.censoring import check_predictor
from pminfluence._data.formula import ParsedFormula, is_wrapped_factor
from pminfluence._data.frames import TableRules, as_labels

# Dates as a number of days, which is what a trend needs.

_TIME = r"(?:[ T]\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d{{1,2}}\1\d{{1,2}}{_TIME}|\d{{4}}-(?:0\d|1[0-2])")
_YEAR_LAST = re.compile(rf"(\d{{1,2}})([-/.])(\d{{1,2}})\2(?:\d{{4}}|\d\d){_TIME}")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_IN_WORDS = re.compile(
    rf"(?:\d{{1,2}}[- ]?{_MONTH}[- ]?(?:\d\d)?\d\d|{_MONTH} (?:\d{{1,2}},? )?\d{{4}}){_TIME}", re.I
)


def _texts(values: pd.Series) -> tuple[Array, list[str]]:
    codes, levels = pd.factorize(values)
    return codes, [str(level).strip() for level in levels]


def _are_dates(texts: list[str]) -> bool:
    return any(all(map(form.fullmatch, texts)) for form in (_YEAR_FIRST, _YEAR_LAST, _IN_WORDS))


def is_text_dates(values: pd.Series) -> bool:
    """Python's own dates and pandas's periods count as text. A categorical is meant as levels."""
    if values.dtype.kind in "biufmM" or isinstance(values.dtype, pd.CategoricalDtype):
        return False
    return _are_dates(_texts(values.iloc[:20])[1]) and _are_dates(_texts(values)[1])


def day_comes_first(values: pd.Series) -> bool:
    """In dates such as 05/01/2020."""
    texts = _texts(values)[1] if values.dtype.kind not in "mM" else []
    parts = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    if not parts:
        return False
    first, second = (max(int(match[place]) for match in parts) > 12 for place in (1, 3))
    if first == second and not (parts[0][2] == "." and not first):
        raise InputError(
            f"The dates in {quoted([values.name])} ({quoted(texts, 3)}) don't show whether the "
            "day or the month comes first. Convert them by pd.to_datetime(..., format=...), or "
            "write them as 2020-01-31."
        )
    return not second


def as_times(values: pd.Series, day_first: bool) -> pd.Series:
    """Durations stay, and dates lose their time zone."""
    if values.dtype.kind == "m":
        return values
    if values.dtype.kind == "M":
        return pd.to_datetime(values, utc=True).dt.tz_localize(None)
    codes, texts = _texts(values)
    try:
        if not _are_dates(texts):
            raise ValueError
        day_first &= not _YEAR_FIRST.fullmatch(texts[0])
        times = pd.to_datetime(texts, format="mixed", dayfirst=day_first, utc=True)
    except ValueError:
        raise InputError(
            f"The column {quoted([values.name])} must hold dates, but not all of "
            f"{quoted(texts, 3)} are. Correct them, or convert them by pd.to_datetime."
        ) from None
    return pd.Series(times.tz_localize(None)[codes], values.index)


def days_since(times: pd.Series, origin: pd.Timestamp | None) -> Array:
    spans = times if origin is None else times - origin
    return np.asarray(spans / pd.Timedelta(days=1), dtype=float)


# A formula's columns, of any dtype, as the numbers and levels that its terms are made of.

_TAKES_NUMBERS = re.compile(r"(?:poly|bs|cr|cs|cc|center|scale|standardize)\((?:`[^`]*`|\w+)[,)]")


@dataclass(frozen=True)
class Trend:
    origin: pd.Timestamp | None
    """None for durations."""
    day_first: bool

    def days(self, values: pd.Series) -> Any:
        return days_since(as_times(values, self.day_first), self.origin)


def prepare(
    formula: ParsedFormula, columns: dict[str, pd.Series], n_rows: int, table_rules: TableRules
) -> tuple[pd.DataFrame, dict[str, Trend]]:
    """Complete columns as floats and plain categoricals, indexed by position."""
    prepared: dict[str, Any] = {}
    trends: dict[str, Trend] = {}
    for name, values in columns.items():
        role, only_a_factor = f"The column {quoted([name])}", is_only_a_factor(formula, name)
        if frames.is_numeric(values):
            prepared[name] = _numbers(values, only_a_factor)
            if only_a_factor and (note := rounded_labels(values)):
                table_rules.note(note)
        elif trend := _trend(formula, name, values, table_rules):
            prepared[name], trends[name] = trend.days(values), trend
        elif values.dtype.kind in "mM":
            prepared[name] = values.array
        else:
            if not only_a_factor:
                frames.check_stray_words(values, role)
                frames.check_text_numbers(values, role)
                check_predictor(values, role, table_rules)
            if not isinstance(values.dtype, pd.CategoricalDtype):
                values = values.astype(object).astype(str)
            levels = pd.Categorical(values).remove_unused_categories()
            prepared[name] = tidied(levels, role, table_rules)
    return pd.DataFrame(prepared, index=pd.RangeIndex(n_rows), copy=False), trends


def predictor(table: pd.DataFrame, name: str, formulas: Sequence[ParsedFormula]) -> pd.Series:
    is_labels = all(
        is_only_a_factor(formula, name) for formula in formulas if name in formula.predictors
    )
    return as_labels(table, name) if is_labels else frames.column(table, name)


def is_only_a_factor(formula: ParsedFormula, name: str) -> bool:
    return all(map(is_wrapped_factor, formula.factors_using(name)))


def _numbers(values: pd.Series, only_a_factor: bool) -> Any:
    # Floats, because integers overflow without a word in a power or a product.
    keep = only_a_factor or pd.api.types.is_bool_dtype(values)
    if keep and pd.api.types.infer_dtype(values) == "integer":
        return frames.exact_integers(values.tolist())
    return np.array(values.tolist()) if keep else frames.floats(values)


def rounded_labels(values: pd.Series) -> Note | None:
    """Long identifiers that arrive as floats have lost their last digits already."""
    if values.dtype.kind != "f":
        return None
    longest = 2 ** (np.finfo(getattr(values.dtype, "numpy_dtype", values.dtype)).nmant + 1)
    is_long = values.abs().between(longest, np.inf, "left").any()
    return (
        Note(
            f"The labels in {quoted([values.name])} are floats with more digits than a float can "
            "hold, "
            "so different ones may have become one. Read them from their source as text or as "
            "integers."
        )
        if is_long
        else None
    )


def may_be_a_trend(formula: ParsedFormula, name: str) -> bool:
    return all(
        factor == name or _TAKES_NUMBERS.match(factor) for factor in formula.factors_using(name)
    )


def _trend(
    formula: ParsedFormula, name: str, values: pd.Series, table_rules: TableRules
) -> Trend | None:
    is_time = values.dtype.kind in "mM"
    if not may_be_a_trend(formula, name):
        if is_time and name in formula.uses:
            raise InputError(
                f"The column {quoted([name])} holds dates or durations, which can't be a trend and "
                "stand inside another term as well. For the trend write "
                f"I(({name} - {name}.min()).dt.days)."
            )
        return None
    if not is_time and not is_text_dates(values):
        return None
    if not is_time and not table_rules.dates_as_days:
        table_rules.has_text_dates = True
        table_rules.note(
            Note(
                f"The column {quoted([name])} holds dates as text, and got a level for each of its "
                f"{values.nunique():,} dates. For a trend, convert it by pd.to_datetime. To keep "
                f"the levels, write C({name})."
            )
        )
        return None
    # Such a term was once made of the dates' nanoseconds.
    if name not in formula.uses and is_time and not table_rules.mends("It counts dates in days."):
        return None
    day_first = day_comes_first(values)
    origin = None if values.dtype.kind == "m" else as_times(values, day_first).min()
    table_rules.note(_dates_as_trend(name, origin))
    return Trend(origin, day_first)


def tidied(levels: pd.Categorical, role: str, table_rules: TableRules) -> pd.Categorical:
    """Merges levels that differ only in the spaces around them, and tells of other near twins."""
    names = levels.categories
    if not all(isinstance(name, str) for name in names):
        return levels
    codes, bare = pd.factorize(names.str.strip())
    twins = list(names[np.bincount(codes)[codes] > 1])
    if twins and table_rules.mends(f"It takes {quoted(twins, 6)} without the spaces around them."):
        table_rules.note(
            Note(
                f"{role} has the levels {quoted(twins, 6)}, which were merged: only spaces differ."
            )
        )
        merged = pd.Categorical.from_codes(codes[levels.codes], bare, levels.ordered)
        levels = (
            merged.reorder_categories(bare.sort_values())
            if names.is_monotonic_increasing
            else merged
        )
    names = levels.categories
    codes = pd.factorize(pd.Index([_skeleton(name) for name in names], object))[0]
    if (alike := np.bincount(codes)[codes] > 1).any():
        ordered = names[alike][np.argsort(codes[alike], kind="stable")]
        table_rules.note(
            Note(
                f"{role} has {counted(len(ordered), 'level')} that differ only in letter case, "
                f"spaces, dots or the width of letters ({quoted(ordered, 6)}). They were kept "
                "apart. If they are spellings of one level, make them the same."
            )
        )
    return levels


def _skeleton(name: str) -> str:
    """Without letter case, the letters' width, spaces, or a dot that is no decimal point."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s\u200b-\u200d]+|(?<=[^\W\d])\.|[.,;]+$", "", plain) or name


def as_fitted(name: str, values: pd.Series, fitted: pd.Series, formula: ParsedFormula) -> Any:
    """New, complete values of a variable, in the form that it has in the fit."""
    if fitted.dtype.kind in "mM":
        is_text = fitted.dtype.kind == "M" and values.dtype.kind != "M"
        return (as_times(values, day_comes_first(values)) if is_text else values).array
    if fitted.dtype != "category" and not is_only_a_factor(formula, name):
        numbers = frames.numbers(values, f"The column {quoted([name])}")
        is_flag = fitted.dtype == bool and np.isin(numbers, (0, 1)).all()
        return numbers.astype(bool) if is_flag else numbers
    known = fitted.cat.categories if fitted.dtype == "category" else fitted.unique()
    codes, given = pd.factorize(values)
    levels = known_as(given, known)
    matched = pd.Index(levels, tupleize_cols=False)[codes]
    if fitted.dtype != "category":
        return matched.to_numpy()
    unseen = [level for level in dict.fromkeys(levels) if level not in known]
    return (
        pd.Categorical(matched, [*known, *unseen])
        if unseen
        else pd.Categorical(matched, dtype=fitted.dtype)
    )


def known_as(given: Iterable[Any], known: Iterable[Any]) -> list[Any]:
    """Each level as the fit spells it, or as it is if the fit has none such."""
    spellings: dict[Any, list[Any]] = {}
    for level in known:
        for key in _keys(level):
            spellings.setdefault(key, []).append(level)
    return [
        next(
            (spellings[key][0] for key in _keys(column) if len(spellings.get(key, ())) == 1), column
        )
        for column in given
    ]


def _keys(level: Any) -> list[tuple[int, Any]]:
    """Ever looser ways to know a level: 1.0, 1 and "1" are the same one."""
    keys: list[tuple[int, Any]] = [(0, str(level)), (1, printable(level).strip())]
    try:
        # Not a float, which would make one of two long identifiers.
        number = Decimal(str(level * 1 if isinstance(level, bool | np.bool_) else level))
    except ArithmeticError:
        return keys
    return [*keys, (2, number)] if number.is_finite() else keys


def _dates_as_trend(column: str, origin: Any) -> Note:
    since = "" if origin is None else f" since {printable(origin)}"
    return Note(f"The column {quoted([column])} is a trend, counted in days{since}.")
