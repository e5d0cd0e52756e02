"""Why a case drives a fit: a far predictor, a rare level, its leverage or its residual."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.errors import UnsupportedError
from pminfluence._core.types import Array
from pminfluence._data import frames
from pminfluence._fitting.fitted import Fitted
from pminfluence._mode.residuals import least_deviates
from pminfluence._mode.screen import Screen
from pminfluence._results.units import Units

_FAR = 3.0
"""In standard deviations of the other cases."""
_RARE = 3
"""In a level with so few cases, each one nearly sets that level's coefficient."""
_LARGE_RESIDUAL = 2.0
"""The usual bar for a standardised residual."""
_HIGH_LEVERAGE = 2.0
"""Times the mean."""


@dataclass(frozen=True)
class Far:
    name: Any
    value: float
    low: float
    high: float
    """The range of the cases that are not far."""
    n_far: int
    distance: float


@dataclass(frozen=True)
class Rare:
    name: Any
    level: Any
    count: int


@dataclass(frozen=True, eq=False)
class Causes:
    """Each is by position, and has only the units to which it applies."""

    far: dict[int, Far]
    rare: dict[int, Rare]
    leverage: dict[int, float]
    mean_leverage: float
    residual: dict[int, float]
    """As a normal deviate, or NaN where it is large but has no such scale."""
    sole_source: dict[int, str]
    """The parameter about which no other unit says anything."""
    is_complete: bool
    """Whether both leverages and residuals were known."""


NO_CAUSES = Causes({}, {}, {}, np.nan, {}, {}, False)


def find_causes(
    fitted: Fitted, screen: Screen, units: Units, named: Array, leverage: Array, needed: Array
) -> Causes:
    sizes, deviates = np.fmax(screen.residuals, screen.scatters), np.full(len(units.labels), np.nan)
    if units.clusters.codes is None:
        # Without a cdf the scores serve, and the report's note on its residuals says so.
        with contextlib.suppress(UnsupportedError):
            sizes = deviates = least_deviates(fitted.objective, fitted.estimate.point)
    causes = causes_among(fitted.predictors(), units, named, leverage, sizes, deviates)
    return replace(causes, sole_source=_sole_sources(fitted, screen, named[needed[named]]))


def causes_among(
    predictors: pd.DataFrame,
    units: Units,
    named: Array,
    leverage: Array,
    sizes: Array,
    deviates: Array,
) -> Causes:
    """`sizes` say how large each residual is, and `deviates` are those that can be quoted."""
    far: dict[int, Far] = {}
    rare: dict[int, Rare] = {}
    for name, values in predictors.items() if units.clusters.codes is None else ():
        if frames.is_numeric(values):
            for i, cause in _far_in(name, frames.floats(values), units.counted, named).items():
                # Of a variable and a term made of it, the variable comes first and is plainer.
                if i not in far or (
                    cause.distance > far[i].distance and not _is_term(cause, far[i])
                ):
                    far[i] = cause
        rare = _rare_in(name, values, units.counted, named) | rare
    mean = float(np.mean(leverage[units.counted]))
    return Causes(
        far=far,
        rare=rare,
        leverage={
            i: leverage[i] for i in named.tolist() if leverage[i] > _HIGH_LEVERAGE * mean > 0
        },
        mean_leverage=mean,
        residual={i: deviates[i] for i in named.tolist() if abs(sizes[i]) >= _LARGE_RESIDUAL},
        sole_source={},
        is_complete=bool(np.isfinite(sizes).any() and np.isfinite(mean)),
    )


def _is_term(term: Far, variable: Far) -> bool:
    return str(variable.name) in str(term.name)


def _far_in(name: Any, values: Array, counted: Array, named: Array) -> dict[int, Far]:
    usable = counted & np.isfinite(values)
    bulk = np.delete(values, named)[np.delete(usable, named)]
    if len(bulk) < 3:
        return {}
    named_values = values[named]
    with np.errstate(all="ignore"):
        distances = np.abs(named_values - bulk.mean()) / bulk.std(ddof=1)
    is_far = ((named_values < bulk.min()) | (named_values > bulk.max())) & (distances >= _FAR)
    usable[named[is_far]] = False
    low, high, count = values[usable].min(), values[usable].max(), int(is_far.sum())
    return {
        i: Far(name, values[i], low, high, count, distance)
        for i, distance in zip(named[is_far].tolist(), distances[is_far])
    }


def _rare_in(name: Any, values: pd.Series, counted: Array, named: Array) -> dict[int, Rare]:
    codes, levels = pd.factorize(values, use_na_sentinel=False)
    if values.dtype.kind == "M" or (frames.is_numeric(values) and len(levels) > 2):
        return {}
    counts = np.bincount(codes, counted).astype(int)
    most = min(_RARE, counts.mean() / 2)
    return {
        i: Rare(name, levels[codes[i]], counts[codes[i]])
        for i in named.tolist()
        if counts[codes[i]] <= most
    }


def _sole_sources(fitted: Fitted, screen: Screen, units: Array) -> dict[int, str]:
    if not len(units):
        return {}
    shares = [by_case[units] for *_, by_case in screen.by_parameter(np.arange(len(fitted.names)))]
    return dict(zip(units.tolist(), fitted.names[np.argmax(np.nan_to_num(shares), axis=0)]))
