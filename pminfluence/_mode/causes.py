"""Why a case stands out: its predictors, its residual, columns that the model lacks, or the error
law."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.arrays import Array
from pminfluence._core.errors import FitError, InputError, UnsupportedError
from pminfluence._core.notes import quietly
from pminfluence._core.runner import Runner
from pminfluence._data import frames
from pminfluence._fitting.fitted import Fitted, HasErrorLaw, criterion_of
from pminfluence._fitting.observed import ObservedModel
from pminfluence._mode.calibration import flagged_without_refits
from pminfluence._mode.drivers import Screen
from pminfluence._mode.residuals import least_deviates
from pminfluence._results.result import Interval
from pminfluence._results.units import Units

# Why a case drives a fit: a far predictor, a rare level, its leverage or its residual.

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


NO_CAUSES = Causes({}, {}, {}, np.nan, {}, {})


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


# What surprising cases have in common, in the columns that the model doesn't use.

_LEVEL = 0.05
"""The usual level, shared among all the leads that are tried."""
_MOST_LEADS = 2
"""More would be the same lead through correlated columns."""


@dataclass(frozen=True, eq=False)
class Lead:
    positions: Array
    column: Any
    low: Any
    high: Any
    """Both are the level, for a level; and None, where all the values are missing."""
    share: float
    """Of all cases, those that have the same."""
    chance: float


def find_leads(fitted: ObservedModel, *groups: Array) -> list[Lead]:
    """The chance of any lead among unrelated columns is at most 5%, over all the groups."""
    tried = {len(group): group for group in groups if len(group) > 1}
    if not tried:
        return []
    table, counted = fitted.table.loc[:, ~fitted.used_columns()], fitted.counted
    leads = [
        _shared(name, values, group, counted)
        for group in tried.values()
        for name, values in table.items()
    ]
    kept = sorted(
        (lead for lead in leads if lead and lead.chance * len(leads) <= _LEVEL),
        key=lambda x: x.chance,
    )
    if (observed := fitted.observed()).size:
        response = pd.Series(observed[:, 0])
        kept = [lead for lead in kept if not _restates(table.loc[:, [lead.column]], response)]
    return [lead for lead in kept if lead.positions is kept[0].positions][:_MOST_LEADS]


def _shared(name: Any, values: pd.Series, group: Array, counted: Array) -> Lead | None:
    in_group, m = values.iloc[group], len(group)
    if in_group.isna().all():
        low = high = None
        alike = values.isna()
    elif in_group.isna().any():
        return None
    elif frames.is_numeric(values) or values.dtype.kind in "mM":
        low, high = in_group.min(), in_group.max()
        alike = values.between(low, high)
    elif in_group.astype(str).nunique() == 1:
        low = high = str(in_group.iloc[0])
        alike = values.astype(str) == low
    else:
        return None
    share = float(alike.to_numpy(dtype=bool, na_value=False)[counted].mean())
    chance = share ** (m - 1) * (1 if low == high else m - (m - 1) * share)
    return Lead(group, name, low, high, share, chance)


def _restates(columns: pd.DataFrame, response: pd.Series) -> bool:
    """Such as the response's logarithm, which large responses are bound to share."""
    values = columns.iloc[:, 0]
    if not frames.is_numeric(values) or values.nunique() < 3:
        return False
    with np.errstate(all="ignore"):
        return bool(abs(pd.Series(frames.floats(values)).corr(response, "spearman")) > 0.99)


# Whether another error law explains the surprising cases, and what it does to the conclusions.


@dataclass(frozen=True)
class Alternative:
    name: str
    bic: float
    n_flagged: int
    largest_move: float
    intervals: pd.DataFrame
    """Of each coefficient of the mean."""
    is_extreme: bool
    """A shape ran to the end of its range, or the errors have no mean."""


@dataclass(frozen=True, eq=False)
class Alternatives:
    fitted_bic: float
    tried: list[Alternative]
    """Best BIC first."""
    slow: list[str]
    failed: list[str]

    def table(self) -> pd.DataFrame:
        kinds = {"bic": float, "n_flagged": int, "largest_move": float}
        rows = [[getattr(alternative, column) for column in kinds] for alternative in self.tried]
        names = pd.Index(
            [alternative.name for alternative in self.tried], name="errors", dtype=object
        )
        return pd.DataFrame(rows, names, list(kinds)).astype(kinds)


def try_other_laws(
    fitted: Fitted, units: Units, level: float, rng: np.random.Generator, runner: Runner
) -> Alternatives | None:
    if not isinstance(fitted, HasErrorLaw):
        return None
    tried: list[Alternative] = []
    slow: list[str] = []
    failed: list[str] = []
    for name, other, is_slow in fitted.other_laws():
        if other is None:
            (slow if is_slow else failed).append(name)
            continue
        try:
            with quietly():
                flagged = flagged_without_refits(other, units, level, rng, runner)
                tried.append(_beside(fitted, other, name, len(flagged)))
        except (FitError, InputError):
            failed.append(name)
    return Alternatives(
        criterion_of(fitted, "bic"), sorted(tried, key=lambda x: x.bic), slow, failed
    )


def _beside(fitted: HasErrorLaw, other: HasErrorLaw, name: str, n_flagged: int) -> Alternative:
    before, after = fitted.mean_coefficients(), other.mean_coefficients().to_numpy()
    errors = fitted.se[before.index].to_numpy()
    moves = np.abs(after - before.to_numpy()) / np.where(errors > 0, errors, np.inf)
    # A skewed law's intercept is moved to the mean, whose error is no parameter's.
    own = np.where(after == other.params[before.index], other.se[before.index], errors)
    return Alternative(
        name=name,
        bic=criterion_of(other, "bic"),
        n_flagged=n_flagged,
        largest_move=float(moves.max()),
        intervals=pd.DataFrame(map(Interval.wald, after, own), before.index),
        is_extreme=bool(other.estimate.held.any()) or not np.isfinite(other.predict()).all(),
    )
