"""The syntax of families and cutoff rules: ``name(inner, key=1.5)``. Parsed, never evaluated."""

import ast
import re
from dataclasses import dataclass

from pminfluence._core.errors import InputError
from pminfluence._core.wording import quoted

MAX_LENGTH = 500
"""No real call is so long, and Python's parser can exhaust its stack on longer text."""


@dataclass(frozen=True)
class Call:
    name: str
    arguments: tuple["Call | float", ...] = ()
    keywords: tuple[tuple[str, "Call | float"], ...] = ()


def parse_call(text: str, kind: str, example: str) -> Call:
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The {kind} is nested too deeply or too long: {len(text):,} characters, where the "
            f"limit is {MAX_LENGTH}. Write it like {example}."
        )
    try:
        spelled = re.sub(r"(?<=[a-z])-(?=[a-z])", "_", text.strip().lower())
        if not isinstance(call := _value(ast.parse(spelled, mode="eval").body), Call):
            raise ValueError
    except (SyntaxError, ValueError, TypeError, OverflowError, MemoryError):
        raise InputError(
            f"Cannot read the {kind} {quoted([text])}. Write it like {example}."
        ) from None
    return call


def _value(node: ast.expr) -> Call | float:
    match node:
        case ast.Name(name):
            return Call(name)
        case ast.Call(ast.Name(name), arguments, keywords) if all(k.arg for k in keywords):
            if len(named := {str(k.arg): _value(k.value) for k in keywords}) < len(keywords):
                raise ValueError
            return Call(name, tuple(map(_value, arguments)), tuple(named.items()))
    return float(ast.literal_eval(node))


def number_text(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(value)).removesuffix(".0")
