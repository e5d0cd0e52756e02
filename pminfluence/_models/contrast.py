"""The response's mean over some rows, and that at one value of a predictor against another."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import Array, blocks
from pminfluence._core.errors import (
    InputError,
    UnsupportedError,
    check_choice,
    unknown,
)
from pminfluence._core.wording import joined, quoted
from pminfluence._data.frames import as_frame
from pminfluence._models.sampled import Sampled
from pminfluence._models.scenarios import Average, Scenarios, Values, scenarios_of

_HELD_VALUES = 2**22
"""Draws × rows whose means are worked out at a time: 32 MB."""
_EXACT = 1e-5
"""Of a column's s.d. Single precision, or six digits in a file, leave less than that."""
_MOST_DEGREE = 8
"""Of a polynomial. It follows most other smooth functions as well."""
_MOST_THIRDS = 300
"""Columns that are tried as the other factor of a product, at a decomposition each."""


@dataclass(frozen=True, eq=False)
class Prediction:
    """What ``prediction`` returns: a value for ``quantities=``."""

    at: Any
    weights: Any = None
    rows: Any = None
    changes: Values = field(default_factory=dict)

    name = "prediction"


@dataclass(frozen=True, eq=False)
class Contrast:
    """What ``contrast`` returns: a value for ``quantities=``."""

    before: Prediction
    after: Prediction
    kind: str

    @property
    def name(self) -> str:
        return f"contrast of {joined(list(self.after.changes))}"


def contrast(
    variable: str | Sequence[str],
    before: Any,
    after: Any,
    kind: str = "difference",
    *,
    at: Any = None,
    rows: Any = None,
    weights: Any = None,
) -> Contrast:
    """An average marginal effect, as a quantity for ``quantities=``.

    It is the response's mean with a predictor set to ``after`` in every row, against ``before``,
    each averaged over the data's rows. Those stay the same when a case is left out, and so does
    any statistic that the model takes of them. The mean is that of the response as it is observed,
    but before any censoring. For counts out of trials it is one trial's probability, and for
    categories each one's.

    Parameters
    ----------
    variable : str or list of str
        A column of a formula, or a ``pm.Data``. List with it any that was computed from it.
    before, after : value, array with one for each row, or function of the column
        For a list of variables, a list of those.
    kind : {"difference", "ratio"}
    at : DataFrame or dict, optional
        New rows to average over, as for ``prediction``.
    rows : array of bool, optional
        Marks a subgroup to average over.
    weights : array or column name, optional
        Of the rows. The default is their trials, times the model's own case weights.

    Returns
    -------
    Contrast

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> idata = fit.sample(random_seed=1, progressbar=False)
    >>> effect = {"two more": pmi.contrast("discharge", lambda x: x, lambda x: x + 2)}
    >>> pmi.posterior_deletion(idata, fit, quantities=effect, progressbar=False).flagged
    [16]
    """
    is_one = isinstance(variable, str)
    names: Any = [variable] if is_one else variable
    if (
        not isinstance(names, list | tuple)
        or not names
        or not all(isinstance(x, str) for x in names)
    ):
        raise InputError("variable must be the name of a column or a pm.Data, or a list of those.")
    check_choice("kind", kind, ("difference", "ratio"))
    sides = [[x] if is_one else x for x in (before, after)]
    if not all(isinstance(x, list | tuple) and len(x) == len({*names}) for x in sides):
        raise InputError(f"before and after must each list one value for each of {quoted(names)}.")
    first, second = (Prediction(at, weights, rows, dict(zip(names, x))) for x in sides)
    return Contrast(first, second, kind)


def prediction(at: Any, *, weights: Any = None) -> Prediction:
    """The response's mean, averaged over new rows, as a quantity for ``quantities=``.

    The mean is as for ``contrast``.

    Parameters
    ----------
    at : DataFrame or dict
        Each predictor's values, by the name of its column or its ``pm.Data``. A dict of single
        values sets those in all the fitted rows, and keeps the other predictors.
    weights : array or column name, optional
        Of those rows. The default is their trials and case weights if ``at`` has them.

    Returns
    -------
    Prediction

    Examples
    --------
    >>> fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    >>> idata = fit.sample(random_seed=1, progressbar=False)
    >>> flood = {"in a flood": pmi.prediction({"lag": [10], "discharge": [30]})}
    >>> pmi.posterior_deletion(idata, fit, quantities=flood, progressbar=False).flagged
    [16]
    """
    if at is None:
        raise InputError("at takes a DataFrame or a dict of the predictors' new values.")
    return Prediction(at, weights)


def function_of(stated: Contrast | Prediction, sampled: Sampled | None) -> Average:
    if sampled is None:
        raise UnsupportedError(
            "A contrast or a prediction needs the model. Pass that, or write the quantity as a "
            "function of the draws."
        )
    sides = [stated] if isinstance(stated, Prediction) else [stated.before, stated.after]
    at = sides[0].at
    columns = dict(at if isinstance(at, Mapping) else {} if at is None else as_frame(at).items())
    scenarios = scenarios_of(sampled, sides[0].changes or columns)
    if not isinstance(at, Mapping):
        known = {*scenarios.data, *(x for x in [sides[0].weights] if isinstance(x, str))}
        columns = {k: x for k, x in columns.items() if k in known}
    are_new = any(map(np.ndim, columns.values())) or not (at is None or isinstance(at, Mapping))
    averages = [_average(side, scenarios, sampled, columns, are_new) for side in sides]
    n_rows = max([len(sampled.everyone), *map(np.size, columns.values())])

    def function(drawn: xr.Dataset) -> xr.DataArray:
        size = max(1, _HELD_VALUES // n_rows // drawn.sizes["chain"])
        parts = [drawn.isel(draw=run) for run in blocks(drawn.sizes["draw"], size)]
        first, *others = (xr.concat(map(average, parts), "draw") for average in averages)
        if isinstance(stated, Prediction):
            return first
        return others[0] - first if stated.kind == "difference" else others[0] / first

    return function


def _average(
    stated: Prediction, scenarios: Scenarios, sampled: Sampled, columns: Values, are_new: bool
) -> Average:
    if isinstance(stated.weights, str) and are_new and stated.weights in columns:
        name, stated = stated.weights, replace(stated, weights=columns[stated.weights])
        columns = {key: x for key, x in columns.items() if key != name or key in scenarios.data}
    for name in [*stated.changes, *(key for key in columns if key not in scenarios.data)]:
        if name not in scenarios.predictors:
            raise unknown(scenarios.kind, name, scenarios.predictors)
    _check_twins(scenarios, [*stated.changes, *([] if are_new else columns)])
    given = {*columns, *(name for name, x in stated.changes.items() if not callable(x))}
    if are_new and (lacking := [name for name in scenarios.needed if name not in given]):
        raise InputError(f"at= lacks {quoted(lacking)}. Give each predictor for the new rows.")
    lengths = [len(x) for name, x in columns.items() if np.ndim(x) and name in scenarios.needed]
    count = max(lengths or [np.size(x) for x in columns.values()] or [0])
    if are_new and not count:
        raise InputError("at= has no rows of the model's predictors. Give at least one.")

    def converted(name: str, value: Any) -> Any:
        shape = np.shape(scenarios.data[name])
        if are_new and (name in scenarios.needed or np.shape(value)[:1] == (count,)):
            shape = (count, *shape[1:])
        return scenarios.converted(name, value, np.empty(shape, bool))

    values = {name: converted(name, value) for name, value in columns.items()}
    for name, value in stated.changes.items():
        new = value(values.get(name, scenarios.data[name]).copy()) if callable(value) else value
        values[name] = converted(name, new)
    factors = scenarios.factors
    if are_new:
        known = [(scenarios.data[name], value) for name, value in values.items()]
        factors = [
            np.asarray(next((new for old, new in known if np.array_equal(old, x)), 1.0), float)
            for x in factors
            if np.ptp(x)
        ]
    weigh = partial(_weights, stated, factors, None if are_new else sampled)
    return scenarios.average(values, are_new, weigh)


def _weights(
    stated: Prediction, factors: list[Array], fitted: Sampled | None, shape: tuple[int, ...]
) -> Array:
    """Those of the `fitted` rows may be given as `by=` is: by name, or by label."""

    def read(given: Any, argument: str) -> Array:
        is_by_case = fitted is not None and len(fitted.everyone) == np.prod(shape)
        if fitted and is_by_case and (len(shape) == 1 or isinstance(given, str)):
            return fitted.observed_model.column(given, argument).to_numpy().reshape(shape)
        if np.shape(given) not in (shape, shape[:1]):
            raise InputError(f"{argument}= must have one value for each of the {shape[0]:,} rows.")
        return (np.asarray(given).T * np.ones(shape[::-1], bool)).T

    weights = np.prod([np.ones(shape), *(np.broadcast_to(x, shape) for x in factors)], axis=0)
    if stated.weights is not None:
        numbers = pd.to_numeric(read(stated.weights, "weights").ravel(), errors="coerce")
        weights = np.reshape(numbers, shape).astype(float)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise InputError("weights= must be numbers, none of them missing or below 0.")
    if stated.rows is not None:
        marks = pd.Series(read(stated.rows, "rows").ravel())
        if not marks.isin([0, 1]).all():
            raise InputError("rows= takes True or False for each row, such as data.treated == 1.")
        weights = weights * marks.to_numpy(float).reshape(shape)
    if not weights.any():
        raise InputError("No row has any weight. Check rows= and weights=.")
    return weights / weights.sum()


def _check_twins(scenarios: Scenarios, names: list[str]) -> None:
    """Another input that was computed from a predictor must be set along with it."""
    inputs = list(scenarios.inputs())
    for name in names:
        own = np.asarray(scenarios.data[name])
        if own.ndim != 1 or not (sources := list(_columns(own, len(own)))):
            continue
        others = [(key, z) for key, values in inputs for z in _columns(values, len(own))]
        if not (unset := [(key, z) for key, z in others if key not in names]):
            continue
        thirds = [z for _, z in others[:_MOST_THIRDS]]
        is_twin = _follow(np.transpose([z for _, z in unset]), sources[0], thirds)
        twins = dict.fromkeys(key for (key, _), follows in zip(unset, is_twin) if follows)
        if None in twins:
            raise UnsupportedError(
                f"An array in the model is a function of {quoted([name])}, and would not follow "
                "it. Compute it from the pm.Data within the model."
            )
        if twins:
            raise UnsupportedError(
                f"{quoted(twins)} is a function of {quoted([name])}, and would not follow it. Set "
                f"them together, as in pmi.contrast([{quoted([*names, *twins])}], […], […])."
            )


def _columns(values: Array, n_rows: int) -> Iterator[Array]:
    """Those that vary, as numbers. Text of two levels is a mark."""
    if values.shape[:1] != (n_rows,):
        return
    for column in values.reshape(n_rows, -1).T:
        codes, levels = pd.factorize(column)
        is_numeric = values.dtype.kind in "biuf" and np.isfinite(column).all()
        if len(levels) > 1 and (is_numeric or len(levels) == 2):
            yield (column if is_numeric else codes).astype(float)


def _follow(columns: Array, x: Array, thirds: list[Array]) -> Array:
    """Marks the columns that are exact functions of x, or its product with a third."""
    columns = columns / columns.std(axis=0)

    def fit(*basis: Array) -> Array:
        design = np.column_stack(
            [np.ones(len(x)), *((z - z.mean()) / (z.std() or 1) for z in basis)]
        )
        if len(x) < design.shape[1] + 3 or not np.isfinite(design).all():
            return np.zeros(columns.shape[1], bool)
        return (columns - design @ np.linalg.lstsq(design, columns)[0]).std(axis=0) < _EXACT

    n_values, scaled = len(np.unique(x)), 2 * (x - x.min()) / np.ptp(x) - 1
    # Through a few values some polynomial passes by chance, such as a group's number.
    degree = int(np.clip(n_values - 3, 2 if n_values > 3 else 1, _MOST_DEGREE))
    follows = fit(*np.polynomial.chebyshev.chebvander(scaled, degree).T[1:])
    with np.errstate(all="ignore"):
        for function in np.log, np.log1p, np.sqrt, np.reciprocal, np.square:
            follows |= fit(function(x))
    for third in thirds:
        follows |= fit(x, third, x * third) & ~fit(x, third)
    return follows
