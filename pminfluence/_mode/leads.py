"""What surprising cases have in common, in the columns that the model doesn't use."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.types import Array
from pminfluence._data import frames
from pminfluence._fitting.fitted import Fitted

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


def find_leads(fitted: Fitted, *groups: Array) -> list[Lead]:
    """The chance of any lead among unrelated columns is at most 5%, over all the groups."""
    tried = {len(group): group for group in groups if len(group) > 1}
    if not tried:
        return []
    table, counted = fitted.other_columns(), fitted.counted
    leads = [
        _shared(name, values, group, counted)
        for group in tried.values()
        for name, values in table.items()
    ]
    found = sorted(
        (lead for lead in leads if lead and lead.chance * len(leads) <= _LEVEL),
        key=lambda x: x.chance,
    )
    if (observed := fitted.observed()).size:
        response = pd.Series(observed[:, 0])
        found = [lead for lead in found if not _restates(table.loc[:, [lead.column]], response)]
    return [lead for lead in found if lead.positions is found[0].positions][:_MOST_LEADS]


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
