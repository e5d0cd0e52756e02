"""The design of rows that the fit has not seen."""

import ast
from dataclasses import replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from pminfluence._core.errors import InputError
from pminfluence._core.types import Array
from pminfluence._core.wording import quoted
from pminfluence._data.design import Design, build_design, undefined_levels
from pminfluence._data.expressions import evaluate
from pminfluence._data.spelling import syntax_of
from pminfluence._data.variables import as_fitted, predictor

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
