"""From a formula and a table to the design matrix, also of new rows and of moved ones."""

import ast
import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from pminfluence._core.arrays import Array
from pminfluence._core.errors import InputError, unknown
from pminfluence._core.wording import first_line, named, quoted
from pminfluence._data import frames
from pminfluence._data.formula import (
    OWN_NAMES,
    ParsedFormula,
    as_python,
    columns_read,
    is_wrapped_factor,
    syntax_of,
)
from pminfluence._data.frames import TableRules, loose
from pminfluence._data.variables import Trend, as_fitted, predictor

# Arguments that are a column's name, an expression of columns, or an array.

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
            elif (
                isinstance(values.dtype, pd.StringDtype | pd.ArrowDtype)
                and values.dtype.kind in "OU"
            ):
                # A blank remark is not "<", however the column holds its blanks.
                columns[name] = values.astype(pd.StringDtype(na_value=np.nan))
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


# From a formula and a table to the design matrix.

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
    undefined = {}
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
            undefined[code] = values.isna().to_numpy()
    return {code: gaps for code, gaps in sorted(undefined.items()) if gaps.any()}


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


# The design of rows that the fit has not seen.

_SCALARS = (np.generic, int, float, str, pd.Timestamp, pd.Timedelta)


def design_at(design: Design, frame: pd.DataFrame) -> Array:
    """The columns and then the offset. A row with a missing value or level is all NaN."""
    columns = {name: predictor(frame, name, [design.formula]) for name in design.variables}
    complete = np.ones(len(frame), dtype=bool)
    for values in columns.values():
        complete &= values.notna().to_numpy()
    matrix = np.full((len(frame), len(design.names) + 1), np.nan)
    if not complete.any():
        return matrix
    prepared = {
        name: design.trends[name].days(values[complete])
        if name in design.trends
        else as_fitted(name, values[complete], design.source[name], design.formula)
        for name, values in columns.items()
    }
    variables = pd.DataFrame(prepared, index=pd.RangeIndex(int(complete.sum())))
    if all(code in variables or not design.formula.uses[code] for code in _factors(design)):
        matrix[complete] = design.evaluate(variables)
        return matrix
    design = _with_fitted_summaries(design)
    defined = np.ones(len(variables), dtype=bool)
    for gaps in undefined_levels(design.formula, variables).values():
        defined &= ~gaps
    if defined.any():
        variables = variables[defined].reset_index(drop=True)
        matrix[np.flatnonzero(complete)[defined]] = _row_by_row(design, variables)
    return matrix


def _factors(design: Design) -> list[str]:
    terms = *design.formula.terms, *design.formula.offsets
    return [factor.expr for term in terms for factor in term.factors]


def _row_by_row(design: Design, variables: pd.DataFrame) -> Array:
    """Refuses a term whose value for one row depends on which other rows there are."""
    alone, source = design.evaluate(variables), design.source
    if variables.equals(source.reset_index(drop=True)):
        return alone
    apart = np.vstack([design.evaluate(source), alone])
    together = design.evaluate(pd.concat([source, variables], ignore_index=True))
    size = np.nan_to_num(np.abs(apart[: len(source)]).max(axis=0))
    mixing = ~np.isclose(together, apart, 1e-9, 1e-9 * size, equal_nan=True).all(axis=0)
    if mixing.any():
        names = np.array([*design.names, "offset"])[mixing].tolist()
        raise InputError(
            f"The term {quoted(names, 3)} depends on the other rows, so for new rows it would mean "
            "something else. Use center(), scale() or fixed numbers, or make it a column of the "
            "data."
        )
    return alone


def _with_fitted_summaries(design: Design) -> Design:
    """The same design, with what x.mean() and the like came to in the fit in their place."""
    formula, kept = design.formula, dict[str, Any]()
    frozen = {
        factor.expr: _frozen(factor.expr, design, kept)
        for term in (*formula.terms, *formula.offsets)
        for factor in term.factors
        if factor.eval_method.value == "python"
    }
    if not kept:
        return design

    def side(terms: Any) -> Any:
        made = [
            Term(
                Factor(frozen[f.expr], eval_method="python") if f.expr in frozen else f
                for f in term.factors
            )
            for term in terms
        ]
        return formulaic.Formula(made, _ordering="none")

    other = replace(
        formula,
        terms=side(formula.terms),
        offsets=side(formula.offsets),
        uses={frozen.get(code, code): names for code, names in formula.uses.items()},
        context=formula.context | kept,
    )
    built = build_design(other, design.source, design.trends, design.source.index, ())
    return replace(built, names=design.names)


def _frozen(code: str, design: Design, kept: dict[str, Any]) -> str:
    tree, aliases = syntax_of(code)
    source = design.source
    columns = dict(source.items()) | {alias: source[name] for alias, name in aliases.items()}

    class Freezer(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> Any:
            if any(isinstance(child, ast.Name) and child.id in columns for child in ast.walk(node)):
                try:
                    value = evaluate(ast.unparse(node), columns, design.formula.names)
                except Exception:
                    # Such as a part that needs formulaic's own state, or a lambda's argument.
                    return self.generic_visit(node)
                is_short = isinstance(value, np.ndarray | pd.Series) and value.size < len(source)
                if is_short or isinstance(value, _SCALARS):
                    kept[name := f"_fitted_{len(kept)}_"] = value
                    return ast.Name(name)
            return self.generic_visit(node)

    code = ast.unparse(Freezer().visit(tree))
    for alias, name in aliases.items():
        code = code.replace(alias, f"`{name}`")
    return code


# How the design moves when a covariate does.


@dataclass(frozen=True, eq=False)
class Motion:
    """The derivatives (rows × columns) of some design columns, per s.d. of the covariate."""

    columns: Array
    slopes: Array
    offset: Array | None = None
    """The offset's derivative, if the covariate is in it."""


def has_covariate(design: Design, name: str) -> bool:
    return name in design.names or loose(name) in map(loose, design.variables)


def covariate_motion(design: Design, name: str, counted: Array) -> Motion:
    """`counted` marks the rows over which the standard deviation is taken."""
    formula = design.formula
    variables = [v for v in design.variables if v == name] or [
        v for v in design.variables if loose(v) == loose(name) and name not in design.names
    ]
    if not variables:
        if name not in design.names:
            numeric = [v for v, values in design.variables.items() if values.dtype.kind == "f"]
            others = [column for column in design.names if column != "Intercept"]
            raise unknown("covariate", name, dict.fromkeys([*numeric, *others]))
        index = design.names.index(name)
        spread = _spread(design.matrix[counted, index], name)
        return Motion(np.array([index]), np.broadcast_to(spread, (len(counted), 1)))

    name = variables[0]
    terms = [t for t in formula.terms if any(name in formula.uses[f.expr] for f in t.factors)]
    columns = np.array([i for term in terms for i in design.spec.term_indices[term]], int)
    values = design.variables[name].to_numpy()
    if values.dtype.kind not in "fb" or any(map(is_wrapped_factor, formula.factors_using(name))):
        raise InputError(
            f"The covariate {quoted([name])} is categorical, so it can't move by a small amount. "
            "Name a numeric variable, or one of its columns: "
            f"{quoted(design.names[i] for i in columns)}."
        )
    if name in formula.variables(formula.response):
        raise InputError(
            f"The covariate {quoted([name])} is also part of the response. Name a design column, "
            "or put the response in a column of its own."
        )
    values = values.astype(float)
    spread = _spread(values[counted], name)
    in_offset = name in formula.variables(formula.offsets)
    if (
        len(columns) == 1
        and not in_offset
        and [factor.expr for factor in terms[0].factors] == [name]
    ):
        return Motion(columns, np.broadcast_to(spread, (len(values), 1)))

    def columns_at(moved: Array) -> Array:
        return design.evaluate(design.variables.assign(**{name: moved}))[:, [*columns, -1]]

    slopes = spread * _differentiated(columns_at, values, spread, name)
    return Motion(columns, slopes[:, :-1], slopes[:, -1] if in_offset else None)


def _spread(values: Array, name: str) -> float:
    spread = float(np.std(values, ddof=1))
    if not spread > 0:
        raise InputError(f"The covariate {quoted([name])} is constant. Name one that varies.")
    return spread


def _differentiated(
    columns_at: Callable[[Array], Array], x: Array, spread: float, name: str
) -> Array:
    """By extrapolated differences: a formula is arbitrary code, which nothing can differentiate."""
    low, high = x.min(), x.max()
    base = columns_at(x)
    inward = np.where(x < (low + high) / 2, 1.0, -1.0)
    for moved in (np.arange(len(x)) % 2 == 0, np.arange(len(x)) % 2 == 1):
        others = columns_at(x + 0.01 * spread * inward * moved)[~moved]
        if not np.allclose(others, base[~moved], rtol=1e-13, atol=0):
            raise InputError(
                f"A term mixes the rows of {quoted([name])}, so one case can't move alone. Use "
                "center() or scale(), which keep their fitted values, or name a design column."
            )

    def difference(step: float, one_sided: Array) -> Array:
        a = (x + step * inward) - x
        b = (x + step * inward * np.where(one_sided, 2, -1)) - x
        rise_a, rise_b = columns_at(x + a) - base, columns_at(x + b) - base
        return (rise_a * (b / a)[:, None] - rise_b * (a / b)[:, None]) / (b - a)[:, None]

    slopes, best = np.zeros_like(base), np.full(base.shape, np.inf)
    typical = np.ptp(base, axis=0) / (high - low) + np.finfo(float).tiny
    with np.errstate(all="ignore"):
        for step in 1e-3 * spread * 16.0 ** -np.arange(7):
            # Splines refuse values beyond the data, so steps at the ends go inwards.
            one_sided = (x - step < low) | (x + step > high)
            coarse, fine = difference(step, one_sided), difference(step / 2, one_sided)
            error = np.abs(fine - coarse) / (np.abs(fine) + typical)
            # Steps too small to change a rounded value agree with each other by accident.
            better = (error < best) & (best > 1e-6)
            slopes[better], best[better] = (
                ((4 * fine - coarse) / 3)[better],
                error[better],
            )
            if best.max() <= 1e-6:
                break
    if best.max() > 1e-4:
        raise InputError(
            f"A term has no derivative in {quoted([name])} at {x[best.max(axis=1).argmax()]:g}. "
            "Name one design column as the covariate."
        )
    return slopes
