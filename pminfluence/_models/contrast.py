"""The response's mean with one predictor set to one value, against another."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pminfluence._core.arrays import Array, Tensor, blocks
from pminfluence._core.errors import InputError, UnsupportedError, check_choice, unknown
from pminfluence._core.wording import printable, quoted
from pminfluence._data.posterior_trees import SAMPLE_DIMS, flat
from pminfluence._graphs.stacked import StackedProgram, in_pieces
from pminfluence._models.bambi_model import mean_parameter, predicted_parameters, predictor_names
from pminfluence._models.fitted import PymcModel
from pminfluence._models.parameters import frozen, without_draws
from pminfluence._models.response import mean_of
from pminfluence._models.sampled import Sampled

_HELD_VALUES = 2**22
"""Draws × rows whose means are worked out at a time: 32 MB."""
_OF_CATEGORIES = ("categorical", "multinomial")

Average = Callable[[xr.Dataset], xr.DataArray]
"""The mean over the rows, at each draw."""


@dataclass(frozen=True, eq=False)
class Contrast:
    """What ``contrast`` returns: a value for ``quantities=``."""

    variable: str
    before: Any
    after: Any
    kind: str


def contrast(variable: str, before: Any, after: Any, kind: str = "difference") -> Contrast:
    """An average marginal effect, as a quantity for ``quantities=``.

    It is the response's mean with a predictor set to ``after`` in every row, against ``before``,
    each averaged over all the data's rows. Those stay the same when a case is left out. For a
    censored response it is the mean before censoring, and for categories each one's probability.

    Parameters
    ----------
    variable : str
        A column of a Bambi model's data, or a ``pm.Data``.
    before, after : value, or array with one for each row
    kind : {"difference", "ratio"}

    Returns
    -------
    Contrast

    Examples
    --------
    >>> import pymc as pm
    >>> data = pmi.load_dataset("salinity")
    >>> with pm.Model() as model:
    ...     flow = pm.Data("flow", data.discharge - 24)
    ...     mean = pm.Normal("level", 10, 5) * pm.math.exp(pm.Normal("slope") * flow)
    ...     y = pm.Normal("y", mean, 2.5, observed=data.salinity)
    ...     idata = pm.sample(random_seed=1, progressbar=False)
    >>> effect = {"two more": pmi.contrast("flow", 0, 2)}
    >>> pmi.posterior_deletion(idata, model, quantities=effect, progressbar=False).flagged
    [15]
    """
    if not isinstance(variable, str):
        raise InputError("variable must be the name of a Bambi column, or of a pm.Data.")
    check_choice("kind", kind, ("difference", "ratio"))
    return Contrast(variable, before, after, kind)


def contrast_function(stated: Contrast, sampled: Sampled | None) -> Average:
    if sampled is None or not isinstance(sampled.observed_model, PymcModel):
        raise UnsupportedError(
            "A contrast needs a PyMC or Bambi model. Pass that, or write the quantity as a "
            "function of the draws."
        )
    model = sampled.as_sampled
    average = _of_bambi if model.source.bambi else _of_data
    before, after = (average(model, stated.variable, x) for x in (stated.before, stated.after))

    def function(drawn: xr.Dataset) -> xr.DataArray:
        size = max(1, _HELD_VALUES // len(model.labels) // drawn.sizes["chain"])
        parts = [drawn.isel(draw=run) for run in blocks(drawn.sizes["draw"], size)]
        first, second = (xr.concat(map(mean, parts), "draw") for mean in (before, after))
        return second - first if stated.kind == "difference" else second / first

    return function


def _mean(model: PymcModel) -> Tensor:
    graph = model.case_model.graph
    if graph.is_several or (mean := mean_of(graph.response)) is None:
        raise UnsupportedError(
            "A contrast needs one response, whose mean PyMC knows. Choose one by var_name=, or "
            "write the quantity as a function of the draws."
        )
    return mean


def _of_data(model: PymcModel, name: str, value: Any) -> Average:
    graph = model.case_model.graph
    is_categorical = getattr(graph.response.owner.op, "name", "") in _OF_CATEGORIES
    mean = graph.response.owner.inputs[-1] if is_categorical else _mean(model)
    (mean,) = graph.model.replace_rvs_by_values([mean])
    held = {x.name: x for x in ancestors([mean]) if isinstance(x, SharedVariable) and x.name}
    if name not in held:
        raise unknown("pm.Data in the response's mean", name, held)
    old = held[name].get_value()
    try:
        new = np.broadcast_to(np.asarray(value, dtype=float), old.shape)
    except (ValueError, TypeError):
        raise InputError(
            f"{quoted([name])} can't be set to {printable(value)}. Give a number, or an array of "
            f"its shape, {old.shape}."
        ) from None
    # Whole numbers stay whole, for they may be an index.
    new = new.astype(old.dtype) if (new.astype(old.dtype) == new).all() else new
    if new.dtype != old.dtype and old.dtype.kind != "f":
        raise InputError(
            f"{quoted([name])} holds whole numbers. Give it whole numbers, or build the model "
            "with floats in it."
        )
    mean = graph_replace(mean, {held[name]: pt.constant(new.astype(old.dtype))})
    mean = pt.atleast_2d(mean) if is_categorical else pt.atleast_1d(mean)
    average = mean.mean(axis=0) if is_categorical else mean.mean()
    key = "contrast", name, new.tobytes()

    def at(drawn: xr.Dataset) -> xr.DataArray:
        points = model.all_points(drawn)
        (averages,) = graph.on_stack(key, lambda: ([], [without_draws(average)]), [0], points)
        averages = averages.reshape(drawn.sizes["chain"], drawn.sizes["draw"], -1)
        by_draw = xr.DataArray(averages, dims=[*SAMPLE_DIMS, "category"])
        return by_draw if is_categorical else by_draw.squeeze("category")

    return at


def _of_bambi(model: PymcModel, name: str, value: Any) -> Average:
    source = model.source
    assert source.table is not None
    if name not in (known := predictor_names(source.bambi)):
        raise unknown("predictor", name, known)
    rows = (source.table if source.kept is None else source.table[source.kept]).copy()
    rows[name] = _column(rows[name], value)
    parent, is_the_mean = mean_parameter(source.bambi)
    programs: dict[tuple[str, ...], Callable[..., Array]] = {}

    def at(drawn: xr.Dataset) -> xr.DataArray:
        parameters = predicted_parameters(source.bambi, drawn, rows)
        if is_the_mean or parameters[parent].ndim > 3:
            return parameters[parent].mean("__obs__")
        names = tuple(n for n in map(str, parameters) if n in source.model.named_vars)
        programs[names] = programs.get(names) or _mean_of_parameters(model, names)
        means = programs[names]([flat(parameters[n]) for n in names])
        return (
            parameters[parent]
            .isel(__obs__=0, drop=True)
            .copy(data=means.reshape(parameters.sizes["chain"], -1))
        )

    return at


def _column(old: pd.Series, value: Any) -> Any:
    values = np.asarray(value, dtype=object)
    if values.shape not in ((), old.shape):
        raise InputError(f"Set {quoted([old.name])} to one value, or to one for each of its rows.")
    values = pd.Series(np.broadcast_to(values, old.shape), old.index)
    if old.dtype.kind in "iuf":
        if (numbers := pd.to_numeric(values, errors="coerce")).isna().any():
            raise InputError(f"{quoted([old.name])} is numeric. Set it to a number.")
        return numbers
    if not (is_level := values.isin(levels := old.unique())).all():
        raise unknown(f"level of {quoted([old.name])}", values[~is_level].iloc[0], levels)
    return values.astype(old.dtype)


def _mean_of_parameters(model: PymcModel, names: tuple[str, ...]) -> Callable[..., Array]:
    """For a family whose mean is not its main parameter, as with extra zeros."""
    variables = [model.source.model[name] for name in names]
    slots = [variable.type() for variable in variables]
    mean = graph_replace(_mean(model), dict(zip(variables, slots)), strict=False)
    program = StackedProgram(slots, frozen([without_draws(mean.mean())]), len(slots))
    return partial(_run, program, [slot.ndim for slot in slots])


def _run(program: StackedProgram, ranks: list[int], values: list[Array]) -> Array:
    stacks = [x[:, None] if rank else x for x, rank in zip(values, ranks)]
    return in_pieces(program, [0], stacks)[0][:, 0, 0]
