"""Parsing a formula, and finding the columns, functions and constants that it uses."""

import ast
import copy
import re
import types
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from pminfluence._core.errors import InputError
from pminfluence._core.notes import data_notes
from pminfluence._core.wording import first_line, printable, quoted
from pminfluence._data import frames
from pminfluence._data.operators import check_operators, context_of, split_sides
from pminfluence._data.spelling import OWN_NAMES, as_python, syntax_of, with_python_calls
from pminfluence._data.table_rules import CURRENT, TableRules

_ONLY_CALLED = ("c", "cut", "offset", "sd", "sign")
"""Where these are not called, a column is meant."""
_ROW_NAMES = re.compile(r"|unnamed:? ?0|\.\.\.1|row\.?_?names?|column_1", re.IGNORECASE)


@dataclass(frozen=True)
class ParsedFormula:
    text: str
    response: Any
    terms: Any
    offsets: Any
    """The terms whose coefficient is 1."""
    uses: dict[str, tuple[str, ...]]
    """For each factor's expression, the columns that it reads."""
    context: dict[str, Any]
    """The user's own functions, modules and constants that the formula uses."""

    @property
    def predictors(self) -> list[str]:
        return self.variables([*self.terms, *self.offsets])

    @property
    def names(self) -> dict[str, Any]:
        return {**OWN_NAMES, **self.context}

    def variables(self, side: Any) -> list[str]:
        names = (n for term in side for factor in term.factors for n in self.uses[factor.expr])
        return list(dict.fromkeys(names))

    def factors_using(self, name: str) -> list[str]:
        return [expression for expression, names in self.uses.items() if name in names]


def is_wrapped_factor(expression: str) -> bool:
    return expression.startswith("C(")


def parse_formula(
    text: object,
    frame: pd.DataFrame,
    scope: Mapping[str, Any],
    table_rules: TableRules,
    taken: Collection[str] = (),
) -> ParsedFormula:
    """A dot leaves out the columns that are `taken` by other arguments."""
    if not isinstance(text, str) or text.count("~") < 1:
        raise InputError(
            f"The formula {quoted([text])} has no '~'. Write it as text, like 'y ~ x1 + x2'."
        )
    columns = [str(name) for name in frame.columns]
    try:
        code = _as_code(text, frame, scope, table_rules)
        response, terms = _sides(text, code, columns)
        context: dict[str, Any] = {}
        uses = _uses(response, frame, scope, context, table_rules)
        terms = _without_strays(
            text, code, frame, terms, [*taken, *sum(uses.values(), ())], table_rules
        )
        kept = {factor.expr for term in terms for factor in term.factors}
        numeric = {
            str(name)
            for name, values in frame.items()
            if frames.is_numeric(values) and values.dtype != bool
        }
        check_operators(code, columns, kept, numeric, table_rules)
    except (FormulaicError, SyntaxError, RecursionError) as error:
        raise InputError(
            f"Cannot read the formula {quoted([text])}: {first_line(error).rstrip('.')}. Write it "
            "like 'y ~ x1 + x2', with `backticks` around a name that has spaces or signs, and "
            "arithmetic inside I(...)."
        ) from None
    uses |= _uses(terms, frame, scope, context, table_rules)
    offsets = [] if "offset" in context else [term for term in terms if _is_offset(term)]
    if offsets:
        terms = formulaic.Formula([term for term in terms if term not in offsets])
    return ParsedFormula(text, response, terms, formulaic.Formula(offsets), uses, context)


def _as_code(
    text: str, frame: pd.DataFrame, scope: Mapping[str, Any], table_rules: TableRules
) -> str:
    response, rest, is_arithmetic = split_sides(text)
    if is_arithmetic and table_rules.mends(f"It takes the response for I({printable(response)})."):
        text = f"I({response}) {rest}"
    code, plain = (
        with_python_calls(text, partial(as_python, frame=frame, scope=scope, powers=powers))
        for powers in (True, False)
    )
    if table_rules.version == CURRENT:
        return code
    if code != plain:
        table_rules.mends("It takes a ^ between numbers for a power.")
    return text


def _sides(text: str, code: str, columns: list[str]) -> tuple[Any, Any]:
    try:
        formula = formulaic.Formula.from_spec(code, context=context_of(columns))
    except (StopIteration, TypeError):
        # formulaic has no error of its own for this.
        raise InputError(
            f"Cannot read the formula {quoted([text])}: an operator has no term on one side, as "
            "when a minus takes them all out. Write arithmetic inside I(...)."
        ) from None
    response, terms = getattr(formula, "lhs", ()), getattr(formula, "rhs", ())
    if isinstance(terms, tuple) or isinstance(response, tuple) or len(response) != 1:
        raise InputError(
            f"The formula {quoted([text])} must have one response before the '~', and a '|' only "
            "in a group term's brackets, as in 'y ~ x + (1 | g)'. For a sum, write I(a + b)."
        )
    return response, terms


def _without_strays(
    text: str, code: str, frame: pd.DataFrame, terms: Any, taken: list[str], table_rules: TableRules
) -> Any:
    """The terms, without what only a dot brought in and is no predictor."""
    row_names = [
        j
        for j, name in enumerate(frame.columns[:1])
        if _ROW_NAMES.fullmatch(str(name).strip()) and frame.iloc[:, j].is_unique
        if frame.iloc[:, j].dtype.kind != "f" or not (frame.iloc[:, j] % 1).any()
    ]
    strays = {*row_names, *(j for name in taken for j in frames.matching_columns(frame, name))}
    if not strays or "." not in code:
        return terms
    others = [str(name) for j, name in enumerate(frame.columns) if j not in strays]
    fewer = _sides(text, code, others)[1]
    left_out = [str(term) for term in terms if term not in fewer and len(term.factors) == 1]
    message = f"The dot leaves out {quoted(left_out)}, as row names or as part of the response."
    if not left_out or not table_rules.mends(message):
        return terms
    if {str(frame.columns[j]) for j in row_names} & {name.strip("`") for name in left_out}:
        table_rules.note(data_notes.row_names_left_out(frame.columns[0]))
    return fewer


def _is_offset(term: Any) -> bool:
    marked = [factor.expr.startswith("offset(") for factor in term.factors]
    if any(marked) and len(marked) > 1:
        raise InputError(
            f"The offset in {quoted([term])} can't be crossed with another term. Write it by "
            "itself, as in 'y ~ x + offset(z)'."
        )
    return any(marked)


def _uses(
    terms: Any,
    frame: pd.DataFrame,
    scope: Mapping[str, Any],
    context: dict[str, Any],
    table_rules: TableRules,
) -> dict[str, tuple[str, ...]]:
    return {
        factor.expr: columns_read(factor.expr, frame, scope, context, table_rules)
        if factor.eval_method.value == "python"
        else (factor.expr,) * (factor.eval_method.value == "lookup")
        for term in terms
        for factor in term.factors
    }


def columns_read(
    code: str,
    frame: pd.DataFrame,
    scope: Mapping[str, Any],
    context: dict[str, Any],
    table_rules: TableRules,
) -> tuple[str, ...]:
    """Also notes in `context` what the code takes from the user's scope."""
    tree, aliases = syntax_of(code)
    nodes, names = list(ast.walk(tree)), list(aliases.values())
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = [call.func for call in calls]
    names += [
        str(call.args[0].value)
        for call in calls
        if getattr(call.func, "id", "") == "Q"
        and call.args
        and isinstance(call.args[0], ast.Constant)
    ]
    bound = {*aliases, *(node.arg for node in nodes if isinstance(node, ast.arg))}
    rivals = []
    for node in nodes:
        if not isinstance(node, ast.Name) or node.id in bound:
            continue
        name, value, is_called = node.id, scope.get(node.id), node in called
        is_like_a_column = not is_called and bool(frames.matching_columns(frame, name))
        if not is_called and name in frame.columns:
            names.append(name)
        elif name in ("TRUE", "FALSE"):
            continue
        elif name in TRANSFORMS:
            names += [name] * (is_like_a_column and name != "np")
        elif callable(value) or isinstance(value, types.ModuleType):
            # The math module's functions take no columns.
            if not (name in OWN_NAMES and getattr(value, "__module__", "") == "math"):
                context[name] = value
        elif is_like_a_column:
            names.append(name)
            rivals += [name] * (name in scope and np.isscalar(value))
        elif name in scope and not is_called:
            context[name] = _constant(name, value, frame)
        elif not is_called and (name not in OWN_NAMES or name in _ONLY_CALLED):
            names.append(name)
    for name in rivals if len(set(names)) > 1 else ():
        column = frames.column(frame, name).name
        table_rules.note(data_notes.column_hides_variable(code, name, column))
    return tuple(dict.fromkeys(names))


def _constant(name: str, value: Any, frame: pd.DataFrame) -> Any:
    has_rows = isinstance(value, pd.DataFrame) or (
        isinstance(value, list | np.ndarray | pd.Series) and np.shape(value)[:1] == (len(frame),)
    )
    if has_rows:
        raise InputError(
            f"The formula uses your variable {quoted([name])}, which is a table or has a value "
            "for each row. Those can't follow the rows that are left out or predicted. Put the "
            "values in the data, and name their column."
        )
    return copy.deepcopy(value)
