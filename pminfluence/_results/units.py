"""What a result runs over: the cases, or clusters of them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pminfluence._core.arrays import Array, group_sums, membership
from pminfluence._core.errors import InputError, UnsupportedError
from pminfluence._core.notes import warn
from pminfluence._core.wording import TRIAL, Noun
from pminfluence._data.cases import Grouping, case_labels, locate, on_cases
from pminfluence._data.variables import rounded_labels
from pminfluence._fitting.objective import Dependent, Objective
from pminfluence._fitting.observed import ObservedModel


@dataclass(frozen=True, eq=False)
class Clusters:
    codes: Array | None = None
    """Each case's cluster, or None where every case stands alone. Where clusters overlap, each
    case has a row of them, filled up with -1. Only the posterior's diagnostics take those."""

    @property
    def overlap(self) -> bool:
        return self.codes is not None and self.codes.ndim > 1

    @cached_property
    def _membership(self) -> Any:
        assert self.codes is not None
        return membership(self.codes, self.codes.max() + 1)

    def sum(self, by_case: Array) -> Array:
        """Adds up the columns of each cluster."""
        if self.codes is None:
            return by_case
        # In pieces, because SciPy copies the dense factor.
        step = max(1, 2**20 // len(self.codes))
        starts = range(0, max(len(by_case), 1), step)
        return np.vstack([group_sums(self._membership, by_case[i : i + step]) for i in starts])

    def of(
        self, objective: Objective, ask: Callable[[Objective], Array], scheme: str = "case_weight"
    ) -> Array:
        """What an objective gives for each case, but for each cluster."""
        if self.codes is not None and scheme == "case_weight" and isinstance(objective, Dependent):
            return ask(objective.by_clusters(self.codes))
        return self.sum(ask(objective))

    def weights_without(self, weights: Array, sets: Any) -> Array:
        """A row of case weights for each set of units, with those units' set to 0."""
        rows = np.tile(weights, (len(sets), 1))
        for row, units in zip(rows, sets):
            row[self.cases_of(units)] = 0.0
        return rows

    def cases_of(self, units: Any) -> Any:
        """An index of those units' cases."""
        if self.codes is None:
            return list(units)
        return np.isin(self.codes, units).reshape(len(self.codes), -1).any(axis=1)


@dataclass(frozen=True, eq=False)
class Units:
    labels: pd.Index
    counted: Array
    """Marks the units with a positive weight, which alone enter a cutoff."""
    table: pd.DataFrame | None = None
    clusters: Clusters = Clusters()
    are_groups: bool = False
    """Whether the clusters are ones that the model has effects for."""
    copies: Array | None = None
    """Where each is one of a row's like trials: how many of those there are."""
    sole_informers: dict[int, str] = field(default_factory=dict)
    """The rows that a report doesn't count, for each alone informs that parameter."""

    @property
    def available(self) -> Array:
        """How often each may be left out."""
        return self.counted * (1 if self.copies is None else self.copies)

    @property
    def total(self) -> int:
        return int(self.available.sum())

    @property
    def noun(self) -> str:
        if self.clusters.codes is None:
            return "case" if self.copies is None else TRIAL.word
        return "group" if self.are_groups else "cluster"

    def name(self, chosen: Array) -> str:
        return Noun(self.noun).naming(self.labels[chosen], 8)

    def locate(self, cases: Any) -> Array:
        """A trial's label stands as often as such trials go."""
        positions = locate(self.labels, cases, with_repeats=self.copies is not None)
        counts = np.bincount(positions, minlength=len(self.labels))
        if self.copies is not None and (counts > self.copies).any():
            i = int((counts > self.copies).argmax())
            raise InputError(
                f"The data have only {self.name(np.repeat(i, self.copies[i]))}. Leave out no more."
            )
        return positions

    def positions(self, labels: Any) -> Array:
        return self.labels.get_indexer(pd.Index(labels, tupleize_cols=False))

    def array(self, values: Array, name: str, **others: Any) -> xr.DataArray:
        return on_cases(values, self.labels, name, **others)

    def take(self, rows: Array) -> "Units":
        table = None if self.table is None else self.table.iloc[rows]
        copies = None if self.copies is None else self.copies[rows]
        labels, counted = self.labels[rows], self.counted[rows]
        return replace(self, labels=labels, counted=counted, table=table, copies=copies)

    def clustered(self, by: pd.Series) -> "Units":
        if note := rounded_labels(by):
            warn(note)
        grouping = Grouping.by_column(by)
        if (is_missing := grouping.members[:, 0] < 0).any():
            raise InputError(f"by= is missing for {self.name(is_missing)}. Give each a cluster.")
        if len(grouping.labels) < 2:
            raise InputError("by= puts every case in one cluster. Name a column that varies.")
        return self.grouped(grouping)

    def grouped(self, grouping: Grouping) -> "Units":
        members = grouping.members
        clusters = Clusters(members[:, 0] if grouping.is_partition else members)
        labels = case_labels(pd.Index(np.asarray(grouping.labels), tupleize_cols=False))
        return Units(labels, clusters.sum(1.0 * self.counted[None])[0] > 0, None, clusters)


def units_of(observed_model: ObservedModel, by: Any = None, may_overlap: bool = False) -> Units:
    cases = Units(observed_model.labels, observed_model.counted, observed_model.table)
    if by is None:
        return cases
    grouping = observed_model.grouping(by) if isinstance(by, str) else by
    if not isinstance(grouping, Grouping):
        return cases.clustered(observed_model.column(by, "by"))
    if not (grouping.is_partition or may_overlap):
        raise UnsupportedError(
            "Some cases are in several of those groups, or in none, and this measure needs each "
            "in one. Use posterior_deletion, or diagnose with the posterior."
        )
    return replace(cases.grouped(grouping), are_groups=grouping is by)
