"""What is judged in a posterior: its variables, or functions of its draws."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._checks import unknown
from pminfluence._errors import InputError, UnsupportedError
from pminfluence._models.variables import derived_names, posterior_at
from pminfluence._posterior.draws import Draws
from pminfluence._posterior.trees import SAMPLE_DIMS, cell_names, flat, variables_in
from pminfluence._types import Array
from pminfluence._wording import first_line, quoted

Choice = str | Sequence[str] | Mapping[str, Callable[[xr.Dataset], Any]] | None
Reader = Callable[[xr.Dataset], tuple[list[str], Array]]
_MOST_MOVES = 5e7


@dataclass(frozen=True, eq=False)
class Quantities:
    draws: Draws
    names: list[str]
    values: Array
    readers: list[Reader]
    are_parameters: bool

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
        return np.where(self.spreads > 0, self.spreads, least)

    @cached_property
    def summary(self) -> pd.DataFrame:
        low, high = np.quantile(self.values, [0.025, 0.975], axis=0)
        columns = {"mean": self.means, "sd": self.spreads, "2.5%": low, "97.5%": high}
        return pd.DataFrame(columns, pd.Index(self.names, name="param"))

    def standard(self, values: Array) -> Array:
        return (values - self.means) / self.scales

    def at(self, points: Array) -> Array:
        """At other points of the sampler's."""
        assert self._derived is not None
        return self._at(points, self._derived)

    def _at(self, points: Array, derived: Sequence[str]) -> Array:
        sampled = self.draws.with_model
        posterior = posterior_at(sampled.joint.graph, points, sampled.posterior, derived)
        return np.hstack([read(posterior)[1] for read in self.readers])

    @cached_property
    def _derived(self) -> list[str] | None:
        """The model's further variables that it takes to work these out; None if it can't."""
        if (sampled := self.draws.sampled) is None or (matcher := sampled.matcher) is None:
            return None
        if self.are_parameters:
            bound = set(self.draws.names) - set(sampled.joint.graph.names)
            return [name for name in derived_names(sampled.joint.graph) if name in bound]
        known = derived_names(sampled.joint.graph)
        named = [name for name in known if any(own.startswith(name) for own in self.names)]
        for derived in (named, known):
            # A quantity may read a variable that is not among these.
            with contextlib.suppress(UnsupportedError):
                gaps = np.abs(self._at(matcher.points, derived) - self.values)
                if np.mean(gaps <= 1e-3 * self.spreads + 1e-5 * np.abs(self.values)) > 0.999:
                    return derived
        return None

    @property
    def can_follow(self) -> bool:
        """Whether the model gives them at other points."""
        return self._derived is not None

    @cached_property
    def involve_effects(self) -> bool:
        """Those that matching integrates out."""
        sampled = self.draws.with_model
        if sampled.integrated is None or sampled.whole is None:
            return False
        if self.are_parameters and sampled.subject.is_dependent:
            return False
        matcher = sampled.matcher
        assert matcher
        shuffled = np.where(matcher.density.moving, matcher.points, matcher.points[::-1])
        return not self.can_follow or not np.array_equal(self.at(shuffled), self.at(matcher.points))


def quantities_of(draws: Draws, chosen: Choice) -> Quantities:
    posterior = xr.Dataset(variables_in(draws.tree, "posterior"))
    if chosen is None:
        if not draws.names:
            raise UnsupportedError(
                "The posterior has no parameter to judge. Pass one with its posterior group, or "
                "name a variable in quantities=."
            )
        return Quantities(
            draws, draws.names, draws.parameters, [_parameters(draws, draws.names)], True
        )
    items = [chosen] if isinstance(chosen, str) else chosen
    if not isinstance(items, Mapping | Sequence) or not items:
        raise InputError(
            "quantities takes a list of names in the posterior, or a dict from a name to a "
            "function of the posterior, such as {'gap': lambda draws: draws['b'] - draws['a']}."
        )
    if isinstance(items, Mapping):
        readers = [_function(name, own) for name, own in items.items()]
        are_parameters = False
    else:
        posterior = _with_derived(draws, posterior, items)
        own = set(draws.names) if draws.sampled else set()
        among = [_matching(name, draws.names) if own else [] for name in dict.fromkeys(items)]
        readers = [
            _parameters(draws, names) if names else _variable(name, posterior)
            for name, names in zip(dict.fromkeys(items), among)
        ]
        are_parameters = all(among)
    found = [read(posterior) for read in readers]
    names = [name for own_names, _ in found for name in own_names]
    values = np.hstack([own_values for _, own_values in found], dtype=float)
    if (broken := ~np.isfinite(values).all(axis=0)).any():
        raise UnsupportedError(
            f"{quoted(np.array(names)[broken])} is not finite at some draws, so it has no "
            "posterior mean. Choose another quantity."
        )
    if len(names) * len(draws.units.labels) > _MOST_MOVES:
        raise UnsupportedError(
            f"{len(names):,} quantities for each of {len(draws.units.labels):,} cases are too "
            "many. Choose some by a function, such as {'some': lambda d: d['mu'][..., :10]}."
        )
    first = np.unique(names, return_index=True)[1]
    if len(first) < len(names):
        raise InputError("quantities names something twice. Name each once.")
    return Quantities(draws, names, values, readers, are_parameters)


def _matching(name: Any, names: Sequence[str]) -> list[str]:
    return [name] if name in names else [own for own in names if own.startswith(f"{name}[")]


def _parameters(draws: Draws, names: list[str]) -> Reader:
    def read(posterior: xr.Dataset) -> tuple[list[str], Array]:
        assert draws.sampled
        subject = draws.sampled.subject
        places = {name: j for j, name in enumerate(subject.objective.names)}
        return names, subject.natural_draws(posterior)[:, [places[name] for name in names]]

    return read


def _with_derived(draws: Draws, posterior: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """A Deterministic that the sampler did not keep."""
    absent = {str(name).partition("[")[0] for name in names} - set(posterior.data_vars)
    if not absent or (sampled := draws.sampled) is None or sampled.whole is None:
        return posterior
    derived = [name for name in derived_names(sampled.joint.graph) if name in absent]
    if not derived:
        return posterior
    found = posterior_at(sampled.joint.graph, sampled.whole, posterior, derived)[derived]
    return posterior.assign(found.assign_coords({dim: posterior[dim] for dim in SAMPLE_DIMS}))


def _variable(name: Any, given: xr.Dataset) -> Reader:
    key = name if name in given.data_vars else str(name).partition("[")[0]
    if key not in given.data_vars:
        raise unknown("variable in quantities", name, list(map(str, given.data_vars)))
    if not (names := _matching(name, cells := cell_names(key, given[key]))):
        raise unknown("element in quantities", name, cells)

    def read(posterior: xr.Dataset) -> tuple[list[str], Array]:
        if key not in posterior.data_vars:
            raise UnsupportedError(f"The model has no variable {quoted([key])}.")
        own = posterior[key].transpose(*given[key].dims)
        return names, flat(own)[:, np.isin(cells, names)]

    return read


def _function(name: Any, function: Any) -> Reader:
    if not callable(function):
        raise InputError(
            f"The quantity {quoted([name])} must be a function of the posterior, such as "
            "lambda draws: draws['b'] - draws['a']."
        )

    def read(posterior: xr.Dataset) -> tuple[list[str], Array]:
        try:
            found = function(posterior)
        except MemoryError:
            raise
        except Exception as error:
            # The function is the user's, and may raise anything.
            raise UnsupportedError(
                f"The quantity {quoted([name])} failed on the posterior: {first_line(error)}. It "
                f"gets a Dataset of {quoted(posterior.data_vars)}."
            ) from error
        leading = tuple(posterior.sizes[dim] for dim in SAMPLE_DIMS)
        if isinstance(found, np.ndarray) and found.shape[:2] == leading:
            found = xr.DataArray(found, dims=[*SAMPLE_DIMS, *map(str, range(found.ndim - 2))])
        is_drawn = isinstance(found, xr.DataArray) and set(SAMPLE_DIMS) <= set(found.dims)
        if not is_drawn or found.dtype.kind not in "biuf":
            raise InputError(
                f"The quantity {quoted([name])} must give a number for each chain and draw. Don't "
                "average over the draws: its posterior mean is what is judged."
            )
        return cell_names(name, found), flat(found)

    return read
