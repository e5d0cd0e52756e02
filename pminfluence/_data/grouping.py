"""The groups that a model itself puts its cases in."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pminfluence._core.types import Array


@dataclass(frozen=True, eq=False)
class Grouping:
    labels: pd.Index
    members: Array
    """Cases × the most groups that a case is in, filled up with -1. A game is in two teams."""

    @classmethod
    def of(cls, labels: pd.Index, members: Array) -> Self:
        """With only the groups that have a case, in the order of their first cases."""
        members = members.reshape(len(members), -1)
        used = pd.unique(members[members >= 0])
        numbers = np.full(len(labels) + 1, -1)
        numbers[used] = np.arange(len(used))
        return cls(labels[used], numbers[members])

    @classmethod
    def by_column(cls, values: pd.Series) -> Self:
        codes, levels = pd.factorize(values)
        return cls(pd.Index(np.asarray(levels), tupleize_cols=False), codes[:, None])

    @property
    def is_partition(self) -> bool:
        return self.members.shape[1] == 1 and bool((self.members >= 0).all())

    def has_the_groups_of(self, other: "Grouping") -> bool:
        return np.array_equal(self.members, other.members)
