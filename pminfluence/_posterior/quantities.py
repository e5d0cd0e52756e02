"""What is judged in a posterior: its variables, or functions of its draws."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import Array, blocks
from pminfluence._core.errors import InputError, UnsupportedError, unknown
from pminfluence._core.notes import Note
from pminfluence._core.wording import first_line, quoted
from pminfluence._data.posterior_trees import SAMPLE_DIMS, cell_names, flat, variables_in
from pminfluence._models.case_model import CaseModel, Effects
from pminfluence._models.contrast import Contrast, Prediction, function_of
from pminfluence._models.graph import derived_names
from pminfluence._posterior.monte_carlo import (
    INTERVAL,
    Scale,
    effective_sizes,
    smoothed,
    spread_out,
)
from pminfluence._posterior.reading import Posterior, not_finite_note
from pminfluence._results.result import Interval

Choice = (
    str | Sequence[str] | Mapping[str, Callable[[xr.Dataset], Any] | Contrast | Prediction] | None
)
Reader = Callable[[xr.Dataset], tuple[list[str], Array]]
_MOST_MOVES = 5e7
"""Units times quantities: 400 MB for each array of a result."""
_HELD_VALUES = 2**21
"""Points are constrained in runs of 16 MB, to bound memory."""
_PROBES = 100
"""Draws at which the quantities are worked out again. A rare event's indicator needs some."""
_FAR_OUT = 10.0
"""In posterior s.d.: about as far as a group's effects go without its data."""


@dataclass(frozen=True, eq=False)
class Measure:
    """The quantities at any of the sampler's points, in posterior s.d. from their means."""

    model: CaseModel
    like: xr.Dataset
    """One draw, for its dimensions and labels."""
    derived: list[str]
    readers: list[Reader]
    means: Array
    scales: Array

    def __call__(self, points: Array) -> Array:
        parts = []
        for run in blocks(len(points), max(1, _HELD_VALUES // points.shape[1])):
            posterior = self.model.constrain(
                points[run, : len(self.model.is_continuous)], self.like, self.derived
            )
            parts.append(np.hstack([read(posterior)[1] for read in self.readers], dtype=float))
        return (np.vstack(parts) - self.means) / self.scales


@dataclass(frozen=True, eq=False)
class Quantities:
    posterior: Posterior
    names: list[str]
    values: Array
    readers: list[Reader]
    inputs: Sequence[str] = ()
    """What the readers read, where that is known and is not `names`."""
    least_scales: Array | float = 0.0

    @cached_property
    def means(self) -> Array:
        return self.values.mean(axis=0)

    @cached_property
    def spreads(self) -> Array:
        spreads = self.values.std(axis=0, ddof=1)
        return np.where(spreads > 1e-13 * np.abs(self.means), spreads, 0.0)

    @cached_property
    def scales(self) -> Array:
        """What never varies may yet move, as a chance of 0 does. It is as if one draw differed."""
        least = np.maximum(np.abs(self.means), 1.0) / np.sqrt(len(self.values))
        return np.maximum(np.where(self.spreads > 0, self.spreads, least), self.least_scales)

    @cached_property
    def summary(self) -> pd.DataFrame:
        low, high = np.quantile(self.values, INTERVAL, axis=0)
        columns = {"mean": self.means, "sd": self.spreads, "2.5%": low, "97.5%": high}
        return pd.DataFrame(columns, pd.Index(self.names, name="param"))

    def interval(self, j: int) -> Interval:
        return Interval.in_summary(self.summary.iloc[j])

    @cached_property
    def standard(self) -> Array:
        return (self.values - self.means) / self.scales

    @cached_property
    def scale(self) -> Scale:
        is_indicator = np.isin(self.values, (0, 1)).all(axis=0)
        ends = np.where(is_indicator, (np.array([[0], [1]]) - self.means) / self.scales, np.nan)
        return Scale.of(self.standard.reshape(self.posterior.n_chains, -1, len(self.names)), ends)

    @cached_property
    def effective_sizes(self) -> Array:
        return effective_sizes(self.standard, self.posterior.n_chains)

    def take(self, columns: Array) -> "Quantities":
        names, readers = [self.names[j] for j in columns], self.readers

        def read(drawn: xr.Dataset) -> tuple[list[str], Array]:
            return names, np.hstack([each(drawn)[1] for each in readers])[:, columns]

        least = np.broadcast_to(self.least_scales, len(self.names))[columns]
        return Quantities(
            self.posterior, names, self.values[:, columns], [read], self.inputs or self.names, least
        )

    @cached_property
    def tail_shapes(self) -> Array:
        """Pareto k of each one's distance from its median. An indicator or a count has no tail."""
        distances = np.abs(self.values - np.median(self.values, axis=0)).T
        with np.errstate(all="ignore"):
            shapes = smoothed(np.log(distances), 1.0)[1]
        return np.where((self.values % 1 == 0).all(axis=0), 0.0, np.nan_to_num(shapes, posinf=0.0))

    @property
    def is_light(self) -> Array:
        return self.tail_shapes <= 0.7

    def caveats(self) -> list[Note]:
        heavy = np.array(self.names)[~self.is_light]
        return [
            Note(
                f"The tails of {quoted(heavy)} are so heavy (Pareto k "
                f"{self.tail_shapes.max():.2g}) that its mean and s.d. are mostly noise, and so "
                "are their moves. Read low and high, or judge its logarithm or the chance that it "
                "passes a bound."
            )
        ] * bool(len(heavy))

    @cached_property
    def measure(self) -> Measure | None:
        """None unless the model gives these very values at the draws."""
        if (sampled := self.posterior.sampled) is None or sampled.sampler_points is None:
            return None
        known = derived_names(sampled.model.graph)
        variables = {name.partition("[")[0] for name in self.inputs or self.names}
        like = sampled.posterior.isel(chain=[0], draw=[0])
        probes = spread_out(len(self.values), _PROBES)
        for derived in ([name for name in known if name in variables], known):
            measure = Measure(sampled.model, like, derived, self.readers, self.means, self.scales)
            # A quantity may read a variable that is not among these.
            with contextlib.suppress(UnsupportedError):
                gaps = np.abs(measure(sampled.sampler_points[probes]) - self.standard[probes])
                if np.mean(gaps <= 1e-3 + 1e-5 * np.abs(self.values[probes]) / self.scales) > 0.99:
                    return measure
        return None

    def involving(self, effects: Effects) -> Array:
        """Marks those that change with the effects."""
        if self.measure is None:
            return np.ones(len(self.names), bool)
        whole = self.posterior.with_model.sampler_points
        assert whole is not None
        points = whole[spread_out(len(whole), _PROBES)]
        drawn, before = effects.of(points), self.measure(points)
        if not self.measure.model.is_continuous[effects.coordinates].all():
            others = drawn.min() + (drawn + 1 - drawn.min()) % (np.ptp(drawn) + 1)
            return (self.measure(effects.placed(points, others)) != before).any(axis=0)
        # An indicator that all the draws agree on changes only when the effects go far.
        shifts = _FAR_OUT * drawn.std(axis=0) * np.random.default_rng(0).normal(size=drawn.shape)
        with np.errstate(all="ignore"):
            after = self.measure(effects.placed(points, drawn[::-1] + shifts))
        return (after != before).any(axis=0)


def quantities_of(posterior: Posterior, chosen: Choice) -> Quantities:
    """By default, every parameter but the effects."""
    drawn = xr.Dataset(variables_in(posterior.tree, "posterior"))
    if chosen is None:
        effects = posterior.sampled.effect_variables() if posterior.sampled else []
        return _judged(posterior, _without(posterior, effects), [])
    items = [chosen] if isinstance(chosen, str) else chosen
    if isinstance(items, Contrast | Prediction):
        items = {items.name: items}
    if not isinstance(items, Mapping | Sequence) or not items:
        raise InputError(
            "quantities takes a list of names in the posterior, or a dict from a name to a "
            "function of the posterior, such as {'gap': lambda draws: draws['b'] - draws['a']}."
        )
    if isinstance(items, Mapping):
        readers = [_function(posterior, name, item) for name, item in items.items()]
    else:
        drawn, readers = _with_derived(posterior, drawn, items), []
        for name in dict.fromkeys(items):
            names = _matching(name, posterior.names) if posterior.sampled else []
            readers.append(_parameters(posterior, names) if names else _variable(name, drawn))
    parts = [read(drawn) for read in readers]
    names = [name for element_names, _ in parts for name in element_names]
    values = np.hstack([cell_values for _, cell_values in parts], dtype=float)
    if (broken := ~np.isfinite(values).all(axis=0)).any():
        raise InputError(
            f"{quoted(np.array(names)[broken])} is not finite at some draws, so it has no "
            "posterior mean. Choose another quantity."
        )
    if len(set(names)) < len(names):
        raise InputError("quantities names something twice. Name each once.")
    return Quantities(posterior, names, values, readers)


def check_size(quantities: Quantities, n_units: int) -> None:
    if len(quantities.names) * n_units > _MOST_MOVES:
        raise UnsupportedError(
            f"{len(quantities.names):,} quantities for each of {n_units:,} cases are too many. "
            "Choose some by a function, such as {'some': lambda d: d['mu'][..., :10]}."
        )


def asked_or_usual(posterior: Posterior, chosen: Choice, for_groups: bool = False) -> Quantities:
    if chosen is None:
        return usual_quantities(posterior, for_groups)
    return quantities_of(posterior, chosen)


def usual_quantities(posterior: Posterior, for_groups: bool) -> Quantities:
    """What a report judges: the parameters, and each scalar Deterministic."""
    latent, further = (
        posterior.sampled.usual_variables(for_groups) if posterior.sampled else ([], [])
    )
    judged = _judged(posterior, _without(posterior, latent) or posterior.names, further)
    is_padding = _are_padding(judged)
    return judged.take(np.flatnonzero(~is_padding)) if is_padding.any() else judged


def _are_padding(judged: Quantities) -> Array:
    """As in a correlation matrix: the fixed elements of a continuous variable, and the derived ones
    that repeat another.
    """
    names, varies = pd.Index(judged.names), judged.spreads > 0
    variables = names.str.partition("[").get_level_values(0)
    probes = judged.values[spread_out(len(judged.values), 8)].astype(np.float32)
    is_continuous = variables.isin(variables[(probes % 1 != 0).any(axis=0) & varies])
    is_repeat = pd.DataFrame(probes.T).assign(variable=variables).duplicated().to_numpy()
    return is_continuous & (~varies | is_repeat & ~names.isin(judged.posterior.names))


def _without(posterior: Posterior, variables: Sequence[str]) -> list[str]:
    prefixes = tuple(f"{variable}[" for variable in variables)
    return [n for n in posterior.names if n not in variables and not n.startswith(prefixes)]


def _judged(posterior: Posterior, parameters: list[str], variables: list[str]) -> Quantities:
    """Those parameters; and those further variables, if they vary and are finite."""
    if not parameters:
        raise UnsupportedError(
            "The posterior has no parameter to judge. Pass one with its posterior group, or name a "
            "variable in quantities=."
        )
    places = {name: j for j, name in enumerate(posterior.names)}
    names, values = list(parameters), [posterior.parameters[:, [places[n] for n in parameters]]]
    readers = [_parameters(posterior, parameters)] if posterior.sampled else []
    drawn = xr.Dataset(variables_in(posterior.tree, "posterior")) if variables else xr.Dataset()
    drawn = _with_derived(posterior, drawn, variables)
    for variable in variables:
        element_names, elements = (read := _variable(variable, drawn))(drawn)
        if not np.isfinite(elements).all():
            if (note := not_finite_note([variable])) not in posterior.caveats:
                posterior.caveats.append(note)
        elif variable not in places and _varies(elements.astype(float), values[0]):
            names += element_names
            values.append(elements)
            readers.append(read)
    return Quantities(posterior, names, np.hstack(values, dtype=float), readers)


def _varies(values: Array, parameters: Array) -> bool:
    """By more than rounding, which is all that is left of such as a zero-sum vector's mean."""
    is_tiny = np.abs(values).max() < 1e-12 * np.abs(parameters).max()
    return bool(np.ptp(values, axis=0).any()) and not (
        is_tiny and len(np.unique(values)) < len(values) / 2
    )


def _matching(name: Any, names: Sequence[str]) -> list[str]:
    return (
        [name]
        if name in names
        else [element for element in names if element.startswith(f"{name}[")]
    )


def _parameters(posterior: Posterior, names: list[str]) -> Reader:
    observed_model = posterior.with_model.observed_model
    places = pd.Index(observed_model.objective.names).get_indexer(names)
    read_all = observed_model.natural_draws
    return lambda drawn: (names, read_all(drawn)[:, places])


def _with_derived(posterior: Posterior, drawn: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """A Deterministic that the sampler did not keep."""
    absent = {str(name).partition("[")[0] for name in names} - set(drawn.data_vars)
    if not absent or (sampled := posterior.sampled) is None or sampled.sampler_points is None:
        return drawn
    derived = [name for name in derived_names(sampled.model.graph) if name in absent]
    if not derived:
        return drawn
    constrained = sampled.model.constrain(sampled.sampler_points, drawn, derived)[derived]
    return drawn.assign(constrained.assign_coords({dim: drawn[dim] for dim in SAMPLE_DIMS}))


def _variable(name: Any, given: xr.Dataset) -> Reader:
    key = name if name in given.data_vars else str(name).partition("[")[0]
    if key not in given.data_vars:
        raise unknown("variable in quantities", name, list(map(str, given.data_vars)))
    if not (names := _matching(name, cells := cell_names(key, given[key]))):
        raise unknown("element in quantities", name, cells)

    def read(posterior: xr.Dataset) -> tuple[list[str], Array]:
        if key not in posterior.data_vars:
            raise UnsupportedError(f"The model has no variable {quoted([key])}.")
        ordered = posterior[key].transpose(*given[key].dims)
        return names, flat(ordered)[:, np.isin(cells, names)]

    return read


def _function(posterior: Posterior, name: Any, function: Any) -> Reader:
    if isinstance(function, Contrast | Prediction):
        function = function_of(function, posterior.sampled)
    if not callable(function):
        raise InputError(
            f"The quantity {quoted([name])} must be a function of the posterior, such as "
            "lambda draws: draws['b'] - draws['a']."
        )

    def read(drawn: xr.Dataset) -> tuple[list[str], Array]:
        try:
            given = function(drawn)
        except MemoryError:
            raise
        except Exception as error:
            # The function is the user's, and may raise anything.
            raise UnsupportedError(
                f"The quantity {quoted([name])} failed on the posterior: {first_line(error)}. It "
                f"gets a Dataset of {quoted(drawn.data_vars)}."
            ) from error
        leading = tuple(drawn.sizes[dim] for dim in SAMPLE_DIMS)
        if isinstance(given, np.ndarray) and given.shape[:2] == leading:
            given = xr.DataArray(given, dims=[*SAMPLE_DIMS, *map(str, range(given.ndim - 2))])
        is_drawn = isinstance(given, xr.DataArray) and set(SAMPLE_DIMS) <= set(given.dims)
        if not is_drawn or given.dtype.kind not in "biuf":
            raise InputError(
                f"The quantity {quoted([name])} must give a number for each chain and draw. Don't "
                "average over the draws: its posterior mean is what is judged."
            )
        return cell_names(name, given), flat(given)

    return read
