"""From a formula and a table to the design matrix."""

import math
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning

from pminfluence._core.errors import InputError
from pminfluence._core.types import Array
from pminfluence._core.wording import first_line, quoted
from pminfluence._data import frames
from pminfluence._data.expressions import evaluate
from pminfluence._data.formula import ParsedFormula
from pminfluence._data.variables import Trend

MAX_COLUMNS = 5_000
"""The information has the square of this: 200 MB."""
MAX_CELLS = 500_000_000
"""A design of 4 GB. A larger one is nearly always an identifier read as a factor."""


@dataclass(frozen=True, eq=False)
class Design:
    formula: ParsedFormula
    variables: pd.DataFrame
    """The columns that the terms read, under the formula's names for them."""
    matrix: Array
    offset: Array | float
    """The sum of the terms whose coefficient is 1."""
    names: tuple[str, ...]
    spec: Any
    offset_spec: Any
    source: pd.DataFrame
    """The variables on which the terms were first worked out, whatever was taken since."""
    trends: dict[str, Trend]

    @property
    def terms(self) -> dict[str, list[str]]:
        """Each term's coefficients, but for the intercept's, whose term is the number 1."""
        places = self.spec.term_indices.items()
        return {
            str(term): [self.names[j] for j in columns] for term, columns in places if term.degree
        }

    def take(self, rows: Array) -> "Design":
        offset = self.offset if isinstance(self.offset, float) else self.offset[rows]
        variables, matrix = self.variables.iloc[rows], self.matrix[rows]
        return replace(self, variables=variables, matrix=matrix, offset=offset)

    def evaluate(self, variables: pd.DataFrame) -> Array:
        """The same columns at other values, with the fitted levels, centres and knots; and last
        the offset.
        """
        matrix = materialize(self.spec, variables, self.formula)[0]
        offset = _offset(self.offset_spec, variables, self.formula)[0]
        shape = len(variables), len(self.names)
        return np.column_stack([matrix.reshape(shape), np.broadcast_to(offset, len(variables))])


def _offset(spec: Any, variables: pd.DataFrame, formula: ParsedFormula) -> tuple[Any, Any]:
    if not len(formula.offsets):
        return 0.0, None
    matrix, spec = materialize(spec, variables, formula)
    return matrix.sum(axis=1), spec


def undefined_levels(formula: ParsedFormula, variables: pd.DataFrame) -> dict[str, Array]:
    """The rows for which a term has no level, and which formulaic would put in the baseline."""
    found = {}
    for code in formula.uses.keys() - set(formula.variables([*formula.response, *formula.terms])):
        if not formula.uses[code] or not set(formula.uses[code]) <= set(variables):
            continue
        if re.fullmatch(r"C\([\w`. ]+\)|(?:np\.)?(?:log|sqrt|exp|poly|bs|center|scale)\(.*", code):
            continue
        names = formula.names | {"C": _levels_of}
        try:
            values = evaluate(code, dict(variables.items()), names)
        except Exception:
            # It is evaluated again for the design, where any fault gets its message.
            continue
        if np.ndim(values) == 1 and not frames.is_numeric(values := pd.Series(values)):
            found[code] = values.isna().to_numpy()
    return {code: gaps for code, gaps in sorted(found.items()) if gaps.any()}


def _levels_of(values: Any, *contrasts: Any, levels: Any = None, **_: Any) -> Any:
    values = pd.Series(values)
    return (values if levels is None else values.where(values.isin(levels))).astype("category")


def materialize(spec: Any, variables: pd.DataFrame, formula: ParsedFormula) -> tuple[Array, Any]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            built = formulaic.model_matrix(
                spec, variables, context=formula.names, output="pandas", na_action="ignore"
            )
            matrix = built.__wrapped__.to_numpy(dtype=float)
        except DataMismatchWarning as error:
            raise InputError(
                f"The new rows have a level that the fit has not seen: {first_line(error)}"
            ) from None
        except MemoryError:
            raise
        except Exception as error:
            # A formula is the user's code, so it can raise anything.
            raise InputError(
                f"Cannot evaluate the formula {quoted([formula.text])}: {first_line(error)}"
            ) from error
    return matrix, built.model_spec


def _check_size(formula: ParsedFormula, variables: pd.DataFrame) -> None:
    """Refuse a design that is too large before any of it is built."""
    levels = {
        factor: variables[names[0]].nunique()
        for factor, names in formula.uses.items()
        if len(names) == 1
        and names[0] in variables
        and (
            factor.startswith((f"C({names[0]})", f"C({names[0]},", "C(`", "C(Q("))
            or (factor == names[0] and variables[factor].dtype == "category")
        )
    }
    sizes = {
        str(term): math.prod(max(levels.get(factor.expr, 1) - 1, 1) for factor in term.factors)
        for term in formula.terms
    }
    n_rows, n_columns = len(variables), sum(sizes.values())
    largest = max(sizes, key=sizes.__getitem__, default="")
    an_identifier = n_rows > 10 and sizes.get(largest, 0) >= n_rows - 1
    if n_columns > MAX_COLUMNS or n_rows * n_columns > MAX_CELLS or an_identifier:
        raise InputError(
            f"The design is too large: {n_rows:,} rows by about {n_columns:,} columns. It needs "
            f"more rows than columns, and the limits are {MAX_COLUMNS:,} columns and "
            f"{MAX_CELLS:,} cells. The term {quoted([largest])} makes {sizes[largest]:,} of the "
            "columns, one for each of its levels. If it is an identifier, take it out of the "
            "formula."
        )


def build_design(
    formula: ParsedFormula,
    variables: pd.DataFrame,
    trends: dict[str, Trend],
    labels: pd.Index,
    reserved: Iterable[str],
) -> Design:
    """A column that shares a name in `reserved` with the scale or a shape gets backticks."""
    _check_size(formula, variables)
    for name, values in variables.items():
        if values.dtype.kind == "f":
            role = f"The column {quoted([name])}"
            frames.check_finite(values.to_numpy(), labels, role, "Correct it or leave it empty.")
        elif name in formula.uses and values.dtype == "category" and values.nunique() == 1:
            raise InputError(
                f"The column {quoted([name])} has the one level {quoted(values.unique())}, so it "
                "is collinear with the intercept. Take it out of the formula."
            )
    matrix, spec = materialize(formula.terms, variables, formula)
    matrix = matrix.reshape(len(variables), len(spec.column_names))
    taken = set(reserved)
    names = [f"`{name}`" if name in taken else str(name) for name in spec.column_names]
    if len(set(names)) < len(names):
        raise InputError(f"Two of the coefficients {quoted(names)} share a name. Rename a column.")
    for name, values in zip(names, matrix.T):
        if name not in variables:
            remedy = (
                "A function in it is undefined there: change the term, or leave those rows out."
            )
            frames.check_finite(values, labels, f"The term {quoted([name])}", remedy)
    offset, offset_spec = _offset(formula.offsets, variables, formula)
    frames.check_finite(offset, labels, "The offset", "Change it, or leave those rows out.")
    return Design(
        formula, variables, matrix, offset, tuple(names), spec, offset_spec, variables, trends
    )
