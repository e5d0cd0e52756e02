"""From a formula and a table to the design matrix."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning

from pminfluence._data import frames
from pminfluence._data.formula import ParsedFormula, is_wrapped_factor
from pminfluence._errors import InputError
from pminfluence._types import Array
from pminfluence._wording import first_line, quoted

MAX_COLUMNS = 5_000
MAX_CELLS = 500_000_000


@dataclass(frozen=True, eq=False)
class Design:
    formula: ParsedFormula
    variables: pd.DataFrame
    """The columns that the terms read, under the formula's names for them."""
    matrix: Array
    names: tuple[str, ...]
    spec: Any

    def take(self, rows: Array) -> "Design":
        return replace(self, variables=self.variables.iloc[rows], matrix=self.matrix[rows])

    def evaluate(self, variables: pd.DataFrame) -> Array:
        """The same columns at other values, with the fitted levels, centres and knots."""
        return materialize(self.spec, variables, self.formula)[0]

    def at(self, frame: pd.DataFrame) -> Array:
        """The design of new rows. A row with a missing value is all NaN."""
        columns = {name: frames.column(frame, name) for name in self.variables}
        complete = np.ones(len(frame), dtype=bool)
        for name, values in columns.items():
            complete &= values.notna().to_numpy()
            if self.variables[name].dtype.kind == "f":
                frames.numbers(values, f"The column {quoted([name])}")
        kept = {name: values[complete] for name, values in columns.items()}
        matrix = np.full((len(frame), len(self.names)), np.nan)
        if complete.any():
            matrix[complete] = self.evaluate(prepare(self.formula, kept, int(complete.sum())))
        return matrix


def prepare(formula: ParsedFormula, columns: dict[str, pd.Series], n_rows: int) -> pd.DataFrame:
    """Complete columns of any dtype as floats and plain categoricals, indexed by position."""
    prepared: dict[str, Any] = {}
    for name, values in columns.items():
        only_a_factor = all(map(is_wrapped_factor, formula.factors_using(name)))
        if frames.is_numeric(values):
            # Floats, because integers overflow without a word in a power or a product.
            keep = only_a_factor or pd.api.types.is_bool_dtype(values)
            prepared[name] = np.array(values.tolist()) if keep else frames.floats(values)
        elif values.dtype.kind in "mM" and name in formula.uses:
            raise InputError(
                f"The column {quoted([name])} holds dates or durations. Convert it to a number, "
                f"such as days since the first, or write C({name}) for a level for each."
            )
        elif values.dtype.kind in "mM":
            prepared[name] = values.array
        else:
            if not only_a_factor:
                frames.check_stray_words(values, f"The column {quoted([name])}")
                frames.check_text_numbers(values, f"The column {quoted([name])}")
            if not isinstance(values.dtype, pd.CategoricalDtype):
                values = values.astype(object).astype(str)
            prepared[name] = pd.Categorical(values).remove_unused_categories()
    return pd.DataFrame(prepared, index=pd.RangeIndex(n_rows), copy=False)


def materialize(spec: Any, variables: pd.DataFrame, formula: ParsedFormula) -> tuple[Array, Any]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            built = formulaic.model_matrix(
                spec, variables, context=formula.context, output="pandas", na_action="ignore"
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
    formula: ParsedFormula, variables: pd.DataFrame, labels: pd.Index, reserved: Iterable[str]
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
    return Design(formula, variables, matrix, tuple(names), spec)
