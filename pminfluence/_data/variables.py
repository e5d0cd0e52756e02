"""A formula's columns, of any dtype, as the numbers and levels that its terms are made of."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.errors import InputError
from pminfluence._core.notes import data_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.wording import printable, quoted
from pminfluence._data import dates, frames, marks
from pminfluence._data.formula import ParsedFormula, is_wrapped_factor
from pminfluence._data.table_rules import TableRules
from pminfluence._data.written import as_labels

_TAKES_NUMBERS = re.compile(r"(?:poly|bs|cr|cs|cc|center|scale|standardize)\((?:`[^`]*`|\w+)[,)]")


@dataclass(frozen=True)
class Trend:
    origin: pd.Timestamp | None
    """None for durations."""
    day_first: bool

    def days(self, values: pd.Series) -> Any:
        return dates.days_since(dates.as_times(values, self.day_first), self.origin)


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
                marks.check_predictor(values, role, table_rules)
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
    return data_notes.labels_rounded(values.name) if is_long else None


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
    if not is_time and not dates.is_text_dates(values):
        return None
    if not is_time and not table_rules.dates_as_days:
        table_rules.has_text_dates = True
        table_rules.note(data_notes.dates_as_levels(name, values.nunique()))
        return None
    # Such a term was once made of the dates' nanoseconds.
    if name not in formula.uses and is_time and not table_rules.mends("It counts dates in days."):
        return None
    day_first = dates.day_comes_first(values)
    origin = None if values.dtype.kind == "m" else dates.as_times(values, day_first).min()
    table_rules.note(data_notes.dates_as_trend(name, origin))
    return Trend(origin, day_first)


def tidied(levels: pd.Categorical, role: str, table_rules: TableRules) -> pd.Categorical:
    """Merges levels that differ only in the spaces around them, and tells of other near twins."""
    names = levels.categories
    if not all(isinstance(name, str) for name in names):
        return levels
    codes, bare = pd.factorize(names.str.strip())
    twins = list(names[np.bincount(codes)[codes] > 1])
    if twins and table_rules.mends(f"It takes {quoted(twins, 6)} without the spaces around them."):
        table_rules.note(data_notes.levels_merged(role, twins))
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
        table_rules.note(data_notes.levels_alike(role, ordered))
    return levels


def _skeleton(name: str) -> str:
    """Without letter case, the letters' width, spaces, or a dot that is no decimal point."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s\u200b-\u200d]+|(?<=[^\W\d])\.|[.,;]+$", "", plain) or name


def as_fitted(name: str, values: pd.Series, fitted: pd.Series, formula: ParsedFormula) -> Any:
    """New, complete values of a variable, in the form that it has in the fit."""
    if fitted.dtype.kind in "mM":
        is_text = fitted.dtype.kind == "M" and values.dtype.kind != "M"
        return (dates.as_times(values, dates.day_comes_first(values)) if is_text else values).array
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
