"""Parsing a formula, and finding the columns and functions that it uses."""

import ast
import re
import types
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import formulaic
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from pminfluence._data.frames import matching_columns
from pminfluence._errors import InputError
from pminfluence._wording import first_line, quoted

_BUILTINS = {"abs": abs, "round": round, "int": int, "float": float, "str": str}


@dataclass(frozen=True)
class ParsedFormula:
    text: str
    response: Any
    terms: Any
    uses: dict[str, tuple[str, ...]]
    """For each factor's expression, the columns that it reads."""
    context: dict[str, Any]
    """The user's own functions and modules that the formula calls."""

    def variables(self, side: Any) -> list[str]:
        names = (n for term in side for factor in term.factors for n in self.uses[factor.expr])
        return list(dict.fromkeys(names))

    def factors_using(self, name: str) -> list[str]:
        return [expression for expression, names in self.uses.items() if name in names]


def is_wrapped_factor(expression: str) -> bool:
    return expression.startswith("C(")


def parse_formula(text: object, frame: pd.DataFrame, scope: Mapping[str, Any]) -> ParsedFormula:
    if not isinstance(text, str) or text.count("~") < 1:
        raise InputError(
            f"The formula {quoted([text])} has no '~'. Write it as text, like 'y ~ x1 + x2'."
        )
    available = {"__formulaic_variables_available__": [str(name) for name in frame.columns]}
    try:
        formula = formulaic.Formula.from_spec(text, context=available)
    except (FormulaicError, SyntaxError, RecursionError) as error:
        raise InputError(
            f"Cannot read the formula {quoted([text])}: {first_line(error).rstrip('.')}. Write it "
            "like 'y ~ x1 + x2', with `backticks` around a name that has spaces or signs."
        ) from None
    response, terms = getattr(formula, "lhs", ()), getattr(formula, "rhs", ())
    if isinstance(terms, tuple) or isinstance(response, tuple) or len(response) != 1:
        raise InputError(
            f"The formula {quoted([text])} must have one response before the '~', and no '|'. "
            "For group effects, bring a Bambi or PyMC model to fit_model."
        )
    context: dict[str, Any] = {}
    uses = {
        factor.expr: _columns_read(factor, frame, {**_BUILTINS, **scope}, context)
        for term in (*response, *terms)
        for factor in term.factors
    }
    return ParsedFormula(text, response, terms, uses, context)


def _columns_read(
    factor: Any, frame: pd.DataFrame, scope: Mapping[str, Any], context: dict[str, Any]
) -> tuple[str, ...]:
    """Also notes in `context` what the factor takes from the user's scope."""
    method = factor.eval_method.value
    if method != "python":
        return (factor.expr,) if method == "lookup" else ()
    names = re.findall(r"`([^`]*)`", factor.expr)
    nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", " (0) ", factor.expr).strip(), mode="eval")))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = [call.func for call in calls]
    names += [
        str(call.args[0].value)
        for call in calls
        if getattr(call.func, "id", "") == "Q"
        and call.args
        and isinstance(call.args[0], ast.Constant)
    ]
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    for node in nodes:
        if not isinstance(node, ast.Name) or node.id in bound:
            continue
        value = scope.get(node.id)
        if node not in called and node.id in frame.columns:
            names.append(node.id)
        elif node.id in TRANSFORMS:
            if node not in called and node.id != "np" and matching_columns(frame, node.id):
                names.append(node.id)
        elif callable(value) or isinstance(value, types.ModuleType):
            context[node.id] = value
        elif node not in called:
            names.append(node.id)
    return tuple(dict.fromkeys(names))
