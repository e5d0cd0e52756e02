"""Dates as a number of days, which is what a trend needs."""

import re

import numpy as np
import pandas as pd

from pminfluence._core.errors import InputError
from pminfluence._core.types import Array
from pminfluence._core.wording import quoted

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
