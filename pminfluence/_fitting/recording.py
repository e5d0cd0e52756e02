"""How each response was recorded, which says what kind of number its likelihood is."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.types import Array

FORMAT_VERSION = 1
_PARTS = ("censoring", "width", "weight", "is_discrete")


@dataclass(frozen=True, eq=False)
class Recording:
    kinds: Array
    widths: Array
    weights: Array
    is_discrete: bool = False

    def matrix(self) -> Array:
        return np.column_stack([self.kinds, self.widths, self.weights])

    def take(self, rows: Array) -> Self:
        return type(self)(self.kinds[rows], self.widths[rows], self.weights[rows], self.is_discrete)

    def store(self, tree: xr.DataTree, response: str, labels: pd.Index) -> None:
        """With a posterior, so that it can be held against another without its model."""
        values = np.column_stack([self.matrix(), np.full(len(labels), self.is_discrete)])
        coords = {"case": labels, "recorded_part": list(_PARTS)}
        recorded = xr.DataArray(
            values, coords, list(coords), attrs={"format_version": FORMAT_VERSION}
        )
        tree["recording"] = xr.Dataset({response: recorded})

    @classmethod
    def stored(cls, tree: xr.DataTree, response: str, labels: pd.Index) -> Self | None:
        recorded = tree["recording"].get(response) if "recording" in tree.children else None
        if recorded is None or recorded.attrs.get("format_version") != FORMAT_VERSION:
            return None
        kinds, widths, weights, is_discrete = np.asarray(recorded).T
        return (
            cls(kinds, widths, weights, bool(is_discrete[0])) if len(kinds) == len(labels) else None
        )


class Responses(NamedTuple):
    """Whatever is not known is None."""

    labels: pd.Index
    values: Array | None
    recording: Recording | None
