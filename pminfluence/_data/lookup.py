"""A value for each case, from whatever the user names or gives, as for ``by=``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.checks import unknown
from pminfluence._core.errors import InputError
from pminfluence._core.types import Array
from pminfluence._core.wording import quoted
from pminfluence._data import frames
from pminfluence._data.written import as_labels


@dataclass(frozen=True, eq=False)
class Lookup:
    table: pd.DataFrame
    """Every row, fitted or not, by its case label."""
    index: pd.Index
    """The same rows as the user labelled them, with the names of the levels or dimensions."""
    rows: Array
    """The positions of the fitted cases."""
    shape: tuple[int, ...] = ()
    """The response's, if it has several dimensions."""
    by_order: bool = False
    """Whether a series is taken in its order, because the cases never had labels."""

    def column(self, given: Any, argument: str) -> pd.Series:
        if isinstance(given, str):
            return self._named(given).iloc[self.rows]
        if len(self.shape) > 1 and isinstance(given, xr.DataArray) and given.dims != ("case",):
            given = self._spread(given, argument)
        elif len(self.shape) > 1 and getattr(given, "shape", None) == self.shape:
            given = np.asarray(given).ravel()
        elif isinstance(given, pd.DataFrame):
            return _crossed([self.column(value, argument) for _, value in given.items()])
        elif isinstance(given, list | tuple) and self._is_several(given):
            return _crossed([self.column(value, argument) for value in given])
        elif isinstance(given, list | tuple) and np.shape(given) == self.shape:
            given = np.ravel(given)
        if np.ndim(given) != 1 or len(given) != len(self.table):
            fitted = pd.DataFrame(index=self.table.index[self.rows])
            if isinstance(given, pd.Series) and given.index.equals(self.index[self.rows]):
                given = given.array
            return frames.per_row(fitted, given, argument)
        if isinstance(given, pd.Series) and (self.by_order or given.index.equals(self.index)):
            if self.by_order and frames.are_positions(given.index.sort_values()):
                frames.note_two_readings(given, given.index.argsort(), argument, by_index=False)
            given = given.array
        return frames.per_row(self.table, given, argument).iloc[self.rows]

    def _is_several(self, given: Any) -> bool:
        is_short = 0 < len(given) != len(self.rows) and len(given) != len(self.table)
        if not is_short or (self.shape[:1] == (len(given),) and np.ndim(given[0])):
            return False
        if all(isinstance(value, str) for value in given):
            return len(given) <= self.table.shape[1] + self.index.nlevels
        return all(isinstance(value, str | pd.Series | np.ndarray) for value in given)

    def _named(self, name: str) -> pd.Series:
        if frames.matching_columns(self.table, name):
            return as_labels(self.table, name)
        levels = [level for level in self.index.names if level is not None]
        for level in levels:
            if frames.loose(level) == frames.loose(name):
                return pd.Series(self.index.get_level_values(level), self.table.index, name=name)
        raise unknown("column", name, [*self.table.columns, *levels])

    def _spread(self, given: xr.DataArray, argument: str) -> Array:
        """Over the response's dimensions, by their names and labels."""
        if given.shape == self.shape and not set(given.dims) & set(self.index.names):
            return given.values.ravel()
        try:
            axes = {
                dim: xr.DataArray(self.index.get_level_values(dim).to_numpy(), dims="_cell")
                for dim in given.dims
            }
            if all(dim in given.coords for dim in given.dims):
                return given.sel(axes).values
            codes = {
                dim: axis.copy(data=pd.factorize(axis.values)[0]) for dim, axis in axes.items()
            }
            return given.isel(codes).values
        except (KeyError, IndexError):
            raise InputError(
                f"The array given as {argument}= has other dimensions or labels than the response, "
                f"whose dimensions are {quoted(self.index.names)}. Give it those."
            ) from None


def _crossed(columns: list[pd.Series]) -> pd.Series:
    """A tuple for each case, which is missing where any of its parts is."""
    if len(columns) == 1:
        return columns[0]
    cells = pd.Series(list(zip(*(column.tolist() for column in columns))), columns[0].index, object)
    return cells.mask(np.any([column.isna() for column in columns], axis=0))
