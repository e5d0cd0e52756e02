"""The syntax of families and cutoff rules: ``name(inner, key=1.5)``. Parsed, never evaluated."""

import re
from dataclasses import dataclass
from typing import Any

from pminfluence._core.errors import InputError
from pminfluence._core.wording import quoted

MAX_LENGTH = 500
"""No real call is so long, and Python's parser can exhaust its stack on longer text."""
_TOKEN = re.compile(r"[A-Za-z_][\w-]*|[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\S")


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
    tokens = ["", *reversed(_TOKEN.findall(text))]
    try:
        call = _value(tokens)
        if tokens != [""] or not isinstance(call, Call):
            raise ValueError
    except (ValueError, IndexError):
        raise InputError(
            f"Cannot read the {kind} {quoted([text])}. Write it like {example}."
        ) from None
    return call


def _value(tokens: list[str]) -> Call | float:
    token = tokens.pop()
    if not token[0].isalpha():
        return float(token)
    arguments: list[Any] = []
    keywords: dict[str, Any] = {}
    if tokens[-1] == "(":
        tokens.pop()
        while tokens[-1] != ")":
            if tokens[-2] == "=" and tokens[-1] not in keywords:
                key, _ = tokens.pop(), tokens.pop()
                keywords[key] = _value(tokens)
            else:
                arguments.append(_value(tokens))
            if tokens[-1] != ")" and tokens.pop() != ",":
                raise ValueError
        tokens.pop()
    return Call(token.lower().replace("-", "_"), tuple(arguments), tuple(keywords.items()))


def number_text(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(value)).removesuffix(".0")
