"""Arguments that are a column's name, an expression of columns, or an array."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from pminfluence._core.errors import InputError
from pminfluence._core.wording import first_line, named, quoted
from pminfluence._data import frames
from pminfluence._data.formula import columns_read
from pminfluence._data.spelling import OWN_NAMES, as_python
from pminfluence._data.table_rules import TableRules

_ASKS_FOR_GAPS = re.compile(r"isna|isnull|notna|notnull|fillna")


def evaluate(code: str, columns: Mapping[str, Any], names: Mapping[str, Any]) -> Any:
    scope = {**TRANSFORMS, **names, **columns}
    with np.errstate(all="ignore"):
        return stateful_eval(code.strip(), scope | {"Q": scope.__getitem__}, None, None, None)


class Arguments:
    def __init__(
        self, frame: pd.DataFrame, scope: Mapping[str, Any], table_rules: TableRules
    ) -> None:
        self.frame, self.scope, self.table_rules = frame, scope, table_rules
        self.context: dict[str, Any] = {}
        """What the expressions take from the user's scope."""
        self.columns: dict[str, tuple[str, ...]] = {}
        """For each argument, the columns that it reads."""

    def read(self, argument: str, given: Any) -> Any:
        """A value for each row; or a number, for an expression of no column."""
        if not isinstance(given, str):
            return frames.per_row(self.frame, given, argument)
        if frames.matching_columns(self.frame, given) or not re.search(
            r"[-+*/^<>=~!&|(`]|^[\d.]", given
        ):
            self.columns[argument] = (given,)
            return frames.column(self.frame, given)
        try:
            code = as_python(given, self.frame, self.scope)
            names = columns_read(code, self.frame, self.scope, self.context, self.table_rules)
        except SyntaxError:
            return frames.column(self.frame, given)
        self.columns[argument] = names
        return self._evaluated(argument, given, code, names)

    def _evaluated(self, argument: str, given: str, code: str, names: tuple[str, ...]) -> Any:
        columns, gaps = {}, np.zeros(len(self.frame), dtype=bool)
        for name in names:
            values = columns[name] = frames.column(self.frame, name).reset_index(drop=True)
            if frames.is_numeric(values) and values.dtype != bool:
                columns[name] = pd.Series(frames.floats(values))
                gaps |= values.isna().to_numpy()
        try:
            result = evaluate(code, columns, {**OWN_NAMES, **self.context})
        except Exception as error:
            # An expression is the user's code, so it can raise anything.
            raise InputError(
                f"Cannot evaluate {argument}={quoted([given])}: {first_line(error).rstrip('.')}. "
                "Give a column's name, or an expression such as 'log(dl)' or 'status == 1'."
            ) from error
        if np.ndim(result) == 0 and argument in ("left", "right"):
            return result
        values = frames.per_row(self.frame, np.asarray(result), argument).rename(given)
        if _ASKS_FOR_GAPS.search(code):
            return values
        if (undefined := values.isna().to_numpy() & ~gaps).any():
            raise InputError(
                f"{argument}={quoted([given])} is undefined in "
                f"{named('row', self.frame.index[undefined])}. Change it, or correct those rows."
            )
        # A comparison with a missing number is false, where it should be unknown.
        return values.astype(float).mask(gaps) if values.dtype == bool and gaps.any() else values
