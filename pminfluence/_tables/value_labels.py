"""The labels that Stata, SPSS, SAS and haven give to a column's codes."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from pminfluence._core.notes import table_notes
from pminfluence._core.notes.note import warn


def with_value_labels(table: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    """Value labels make a factor only if every value has one: 99 "top-coded" is still a number."""
    for name, values in table.items():
        if values.dtype.kind == "O" and pd.api.types.infer_dtype(values) == "string":
            table[name] = values = values.where(values.str.strip() != "")
        column_labels, codes = (
            labels.get(name, {}),
            sorted(values.dropna().unique()) if name in labels else [],
        )
        if not codes or not all(code in column_labels for code in codes):
            continue
        counts = Counter(column_labels[code] for code in codes)
        texts = [
            column_labels[c]
            if counts[column_labels[c]] == 1
            else f"{column_labels[c]} ({c if isinstance(c, str) else f'{c:g}'})"
            for c in codes
        ]
        if repeated := [text for text, count in counts.items() if count > 1]:
            warn(table_notes.shared_value_labels(name, repeated))
        table[name] = pd.Categorical.from_codes(pd.Index(codes).get_indexer(values), texts)
    return table
