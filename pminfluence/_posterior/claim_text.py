"""A claim such as ``rate[east] > rate[west]``, parsed into its margin. It is never run as code."""

import ast
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pminfluence._core.checks import unknown
from pminfluence._core.errors import InputError
from pminfluence._core.types import Array
from pminfluence._core.wording import clipped, quoted

_FUNCTIONS = {"abs": np.abs, "exp": np.exp, "log": np.log}
_WORDS = (*_FUNCTIONS, "and", "or", "not")
_OPERATORS: dict[type, Callable[..., Array]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_TOKEN = re.compile(
    r"(?P<number>(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)|(?P<word>\w+)|\*\*|[<>=!]=|[-+*/()<>\s]"
)
_SYNONYMS = {"≥": ">=", "≤": "<=", "−": "-", "^": "**"}
_LONGEST, _DEEPEST = 1000, 100
"""Characters, and operations within each other. Far deeper ones would run out of stack."""
_TIE = 1e-150
"""The margin of a tie, on the side that the comparison gives it. Its square is still a number."""
_GRAMMAR = (
    "Write a comparison such as 'b > 0', of the posterior's names, numbers, + - * / **, abs, exp "
    "and log. Join several by and, or."
)

Term = Callable[[Array], Array]
"""Of draws × the names that the claim reads."""


@dataclass(frozen=True, eq=False)
class ParsedClaim:
    text: str
    names: list[str]
    tree: ast.expr

    def margin(self, drawn: Array) -> Term:
        """Positive exactly where the claim is true. `drawn` sets the scale of each comparison."""
        return self._condition(self.tree, drawn)

    def _condition(self, node: ast.expr, drawn: Array) -> Term:
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            inner = self._condition(node.operand, drawn)
            return lambda values: -inner(values)
        if isinstance(node, ast.BoolOp):
            parts = [self._condition(part, drawn) for part in node.values]
            return _joined(parts, np.min if isinstance(node.op, ast.And) else np.max, drawn)
        if isinstance(node, ast.Compare):
            sides = pairwise(map(self._number, [node.left, *node.comparators]))
            parts = [_comparison(op, *pair) for op, pair in zip(node.ops, sides)]
            return _joined(parts, np.min, drawn)
        if isinstance(node, ast.Name) and np.isin(self._number(node)(drawn), (0, 1)).all():
            indicator = self._number(node)
            return lambda values: indicator(values) - 0.5
        raise _refusal(self.text, "compares nothing")

    def _number(self, node: ast.expr) -> Term:
        match node:
            case ast.Constant(value=int() | float() as constant):
                return lambda values: np.full(len(values), float(constant))
            case ast.Name(id=place) if place not in _WORDS:
                return lambda values: values[:, int(place[1:])]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                function, arguments = _OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                function, arguments = _OPERATORS[type(sign)], [operand]
            case ast.Call(ast.Name(id=name), [argument], []) if name in _FUNCTIONS:
                function, arguments = _FUNCTIONS[name], [argument]
            case _:
                raise _refusal(self.text, "has a part that is no number")
        terms = [self._number(argument) for argument in arguments]
        return lambda values: function(*(term(values) for term in terms))


def _comparison(op: ast.cmpop, left: Term, right: Term) -> Term:
    def margin(values: Array) -> Array:
        gaps = left(values) - right(values)
        if isinstance(op, ast.Eq | ast.NotEq):
            gaps = np.abs(gaps)
        gaps = -gaps if isinstance(op, ast.Lt | ast.LtE | ast.Eq) else gaps
        tie = _TIE if isinstance(op, ast.GtE | ast.LtE | ast.Eq) else -_TIE
        return np.where(gaps == 0, tie, gaps)

    return margin


def _joined(parts: list[Term], pick: Callable[..., Array], drawn: Array) -> Term:
    """The margin of `and` is the least of its parts', and that of `or` the greatest."""
    if len(parts) == 1:
        return parts[0]
    spreads = [np.std(part(drawn)) for part in parts]
    scales = [spread if _TIE < spread < np.inf else 1.0 for spread in spreads]
    return lambda values: pick([part(values) / s for part, s in zip(parts, scales)], axis=0)


def parse_claim(text: str, variables: Collection[str]) -> ParsedClaim:
    """Names may hold anything, as Bambi's `1|site_sigma` does, so each is put aside first."""
    if len(text) > _LONGEST:
        raise _refusal(text, "is too long")
    longest_first = sorted(variables, key=len, reverse=True)
    names: list[str] = []
    pieces, place = [], 0
    while place < len(text):
        if name := _name_at(text, place, longest_first):
            names += [name] * (name not in names)
            piece, length = f" _{names.index(name)} ", len(name)
        elif text[place] in _SYNONYMS:
            piece, length = _SYNONYMS[text[place]], 1
        elif not (token := _TOKEN.match(text, place)):
            raise _refusal(text, f"can't have {quoted([text[place]])}")
        elif token["word"] and token["word"] not in _WORDS:
            raise unknown("name in the claim", token["word"], sorted(variables))
        else:
            piece = f" {min(float(token[0]), 1e300)} " if token["number"] else token[0]
            length = len(token[0])
        pieces.append(piece)
        place += length
    try:
        tree = ast.parse(" ".join("".join(pieces).split()), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise _refusal(text, "can't be read") from None
    if _is_deeper(tree, _DEEPEST):
        raise _refusal(text, "is nested too deeply")
    if not names:
        raise _refusal(text, "names nothing in the posterior")
    return ParsedClaim(text, names, tree)


def _is_deeper(node: ast.AST, depth: int) -> bool:
    return depth < 0 or any(_is_deeper(part, depth - 1) for part in ast.iter_child_nodes(node))


def _name_at(text: str, place: int, variables: list[str]) -> str | None:
    """With its element's labels, if it has any."""
    for variable in variables:
        end = place + len(variable)
        if not variable or not text.startswith(variable, place):
            continue
        is_cut = re.fullmatch(r"\w\w", text[end - 1 : end + 1])
        if is_cut or (variable in _FUNCTIONS and text.startswith("(", end)):
            continue
        return text[place : _end_of_labels(text, end)]
    return None


def _end_of_labels(text: str, start: int) -> int:
    if not text.startswith("[", start):
        return start
    depth = 0
    for place in range(start, len(text)):
        depth += (text[place] == "[") - (text[place] == "]")
        if not depth:
            return place + 1
    raise _refusal(text, "has a [ that is never closed")


def _refusal(text: str, fault: str) -> InputError:
    return InputError(f"The claim '{clipped(text, 80)}' {fault}. {_GRAMMAR}")
