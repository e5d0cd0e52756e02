"""What R users type inside a formula's calls, as Python."""

import ast
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.algos.tokenize import tokenize

from pminfluence._data.frames import matching_columns

_QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_DOTTED = r"(?<![\w.)\]])[^\W\d]\w*(?:\.\w+)+"
_RENAMED = {"factor": "C", "as.factor": "C", "as.numeric": "as_numeric", "as.integer": "as_integer"}


def as_numeric(values: Any) -> Any:
    if values.dtype.kind == "M":
        return (values - pd.Timestamp(0, tz=values.dt.tz)) / pd.Timedelta(days=1)
    return values.astype(float)


def as_integer(values: Any) -> Any:
    return np.trunc(values.astype(float))


def log(values: Any, base: Any = None) -> Any:
    return np.log(values) if base is None else np.log(values) / np.log(base)


def relevel(values: Any, ref: Any) -> Any:
    levels = values.astype("category")
    if ref not in levels.cat.categories:
        raise ValueError(f"there is no level {ref!r}")
    return levels.cat.set_categories(
        [ref, *(category for category in levels.cat.categories if category != ref)]
    )


def sd(values: Any) -> Any:
    return np.std(values, ddof=1)


def ifelse(condition: Any, yes: Any, no: Any) -> Any:
    return pd.Series(np.where(condition, yes, no), getattr(condition, "index", None))


def offset(values: Any) -> Any:
    """Marks a term whose coefficient is 1."""
    return values * 1.0


OWN_NAMES: dict[str, Any] = {
    **{f.__name__: f for f in (as_numeric, as_integer, log, relevel, sd, ifelse, offset)},
    **{f.__name__: f for f in (abs, round, int, float, str, bool)},
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "expm1", "floor", "sign", "pi")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "tanh")},
    **{name: getattr(np, name) for name in ("mean", "median")},
    **{"ceiling": np.ceil, "pmin": np.minimum, "pmax": np.maximum, "pd": pd},
    **{"cut": pd.cut, "c": lambda *values: list(values)},
    **{"TRUE": True, "FALSE": False},
}
"""What a formula may use, unless the user has something of that name."""


def _outside_quotes(pattern: str, change: Callable[[re.Match[str]], str], code: str) -> str:
    return re.sub(
        f"(?P<quoted>{_QUOTED})|{pattern}", lambda m: m[0] if m["quoted"] else change(m), code
    )


def as_python(code: str, frame: pd.DataFrame, scope: Mapping[str, Any], powers: bool = True) -> str:
    def renamed(match: re.Match[str]) -> str:
        return match[0] if callable(scope.get(match[0])) else _RENAMED[match[0]]

    def in_backticks(match: re.Match[str]) -> str:
        parts = match[0].split(".")
        is_called = match.string[match.end() :].lstrip().startswith("(")
        for count in range(len(parts) - is_called, 1, -1):
            if matching_columns(frame, name := ".".join(parts[:count])):
                return f"`{name}`{match[0][len(name) :]}"
        return match[0]

    code = _outside_quotes(
        rf"(?<![\w.])(?:{'|'.join(map(re.escape, _RENAMED))})(?=\()", renamed, code
    )
    code = _outside_quotes(_DOTTED, in_backticks, code)
    code = _outside_quotes(r"!(?!=)", lambda match: "~", code) if "{" not in code else code
    if powers and "^" in code and not _is_logical(code, frame):
        code = _outside_quotes(r"\^", lambda match: "**", code)
    return code


def _is_logical(code: str, frame: pd.DataFrame) -> bool:
    """Whether each ^ stands between two conditions, as Python's exclusive or."""

    def is_condition(node: ast.expr) -> bool:
        match node:
            case ast.Compare() | ast.UnaryOp(op=ast.Invert()):
                return True
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.BitXor()):
                return is_condition(node.left) and is_condition(node.right)
            case ast.Call(func=ast.Attribute(attr=method)):
                return method.startswith(("is", "not", "between", "contains", "astype"))
            case ast.Name(id=name):
                found = matching_columns(frame, aliases.get(name, name))
                return bool(found) and pd.api.types.is_bool_dtype(frame.iloc[:, found[0]])
        return False

    try:
        tree, aliases = syntax_of(code)
    except SyntaxError:
        return False
    return all(
        is_condition(node)
        for node in ast.walk(tree)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
    )


def syntax_of(code: str) -> tuple[ast.Expression, dict[str, str]]:
    """With a stand-in for each name in backticks, and what each stands for."""
    aliases: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[0][0] != "`":
            return match[0]
        aliases[alias := f"_quoted_{len(aliases)}_"] = match[0][1:-1]
        return f" {alias} "

    return ast.parse(re.sub(_QUOTED, stand_in, code).strip(), mode="eval"), aliases


def with_python_calls(formula: str, change: Callable[[str], str]) -> str:
    """Before formulaic reads them, because it drops the brackets that ^ needs as a power."""
    for token in reversed(list(tokenize(formula))):
        if token.kind and token.kind.value == "python":
            start = formula.index(token.token, token.source_start)
            formula = formula[:start] + change(token.token) + formula[start + len(token.token) :]
    return formula
