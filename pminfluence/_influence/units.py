"""What a result runs over: the cases, or clusters of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from pminfluence._data.cases import case_labels, on_cases
from pminfluence._errors import InputError
from pminfluence._fitting.objective import Objective
from pminfluence._fitting.subject import Subject
from pminfluence._types import Array
from pminfluence._wording import named


@dataclass(frozen=True, eq=False)
class Clusters:
    codes: Array | None = None
    """Each case's cluster, or None where every case stands alone."""

    @cached_property
    def _membership(self) -> Any:
        assert self.codes is not None
        n = len(self.codes)
        return scipy.sparse.csr_array((np.ones(n), self.codes, np.arange(n + 1)))

    def sum(self, by_case: Array) -> Array:
        """Adds up the columns of each cluster."""
        if self.codes is None:
            return by_case
        # In pieces, because SciPy copies the dense factor.
        step = max(1, 2**20 // len(self.codes))
        pieces = range(0, max(len(by_case), 1), step)
        return np.vstack([by_case[i : i + step] @ self._membership for i in pieces])

    def of(
        self, objective: Objective, ask: Callable[[Objective], Array], scheme: str = "case_weight"
    ) -> Array:
        """What an objective gives for each case, but for each cluster."""
        is_deleted = self.codes is not None and scheme == "case_weight"
        if is_deleted and (own := objective.by_clusters(np.asarray(self.codes))):
            return ask(own)
        return self.sum(ask(objective))

    def weights_without(self, weights: Array, sets: Any) -> Array:
        """A row of case weights for each set of units, with those units' set to 0."""
        rows = np.tile(weights, (len(sets), 1))
        for row, units in zip(rows, sets):
            row[list(units) if self.codes is None else np.isin(self.codes, units)] = 0.0
        return rows


@dataclass(frozen=True, eq=False)
class Units:
    labels: pd.Index
    counted: Array
    """Marks the units with a positive weight, which alone enter a cutoff."""
    table: pd.DataFrame | None = None
    clusters: Clusters = Clusters()
    are_groups: bool = False
    """Whether the clusters are ones that the model has effects for."""

    @property
    def noun(self) -> str:
        if self.clusters.codes is None:
            return "case"
        return "group" if self.are_groups else "cluster"

    def name(self, chosen: Array) -> str:
        return named(self.noun, self.labels[chosen])

    def array(self, values: Array, name: str, **others: Any) -> xr.DataArray:
        return on_cases(values, self.labels, name, **others)

    def take(self, rows: Array) -> "Units":
        table = None if self.table is None else self.table.iloc[rows]
        return Units(self.labels[rows], self.counted[rows], table, self.clusters, self.are_groups)

    def clustered(self, by: pd.Series) -> "Units":
        codes, levels = pd.factorize(by)
        if (codes < 0).any():
            raise InputError(f"by= is missing for {self.name(codes < 0)}. Give each a cluster.")
        if len(levels) < 2:
            raise InputError("by= puts every case in one cluster. Name a column that varies.")
        labels = case_labels(pd.Index(np.asarray(levels), tupleize_cols=False))
        return Units(labels, np.bincount(codes, self.counted) > 0, None, Clusters(codes))


class Grouping(NamedTuple):
    """As `by`: a grouping that the model itself has effects for."""

    labels: pd.Series


def units_of(subject: Subject, by: Any = None) -> Units:
    cases = Units(subject.labels, subject.counted, subject.table)
    if isinstance(by, Grouping):
        return replace(cases.clustered(by.labels), are_groups=True)
    return cases if by is None else cases.clustered(subject.column(by, "by"))
