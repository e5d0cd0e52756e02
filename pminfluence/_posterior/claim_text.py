"""A claim such as ``rate[east] > rate[west]``, parsed into its margin. It is never run as code."""

import ast
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, TypeGuard

import numpy as np

from pminfluence._core.arrays import Array
from pminfluence._core.errors import InputError, unknown
from pminfluence._core.wording import clipped, quoted

_FUNCTIONS = {"abs": np.abs, "exp": np.exp, "log": np.log}
_SUMMARIES: dict[str, Callable[..., Array]] = {"max": np.max, "min": np.min}
_SUMMARIES |= {"mean": np.mean, "sum": np.sum}
_CALLED = (*_FUNCTIONS, *_SUMMARIES, "rank")
_WORDS = (*_CALLED, "and", "or", "not")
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
    r"(?P<number>(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)|(?P<word>\w+)|\*\*|[<>=!]=|[-+*/()<>,\s]"
)
_SYNONYMS = {"≥": ">=", "≤": "<=", "−": "-", "^": "**"}
_LONGEST, _DEEPEST = 1000, 100
"""Characters, and operations within each other. Far deeper ones would run out of stack."""
_TIE = 1e-150
"""The margin of a tie, on the side that the comparison gives it. Its square is still a number."""
_GRAMMAR = (
    "Write a comparison such as 'b > 0', of the posterior's names, numbers, + - * / **, abs, exp, "
    "log, max, min, mean, sum and rank. Join several by and, or. Put an odd name in `backticks`."
)

Term = Callable[[Array], Array]
"""Of draws × the elements that the claim reads. It gives a column for each element of its own."""


class Reference(NamedTuple):
    """What a name in a claim stands for, as columns of the values."""

    own: Sequence[int]
    whole: Sequence[int]
    """Its variable's, if it is ranked."""
    labels: Sequence[str]
    """Of its own elements."""


@dataclass(frozen=True, eq=False)
class ParsedClaim:
    text: str
    names: list[str]
    tree: ast.expr

    @property
    def ranked(self) -> set[str]:
        calls = [x for x in ast.walk(self.tree) if isinstance(x, ast.Call)]
        given = [x for call in calls if getattr(call.func, "id", "") == "rank" for x in call.args]
        return {self.names[int(x.id[1:])] for x in given if _is_name(x)}

    def margin(self, references: Sequence[Reference], drawn: Array) -> Term:
        """One number for each draw, positive exactly where the claim is true. `drawn` sets the
        scale of each comparison.
        """
        condition = _Reading(self, references, drawn).condition(self.tree)
        return lambda values: condition(values)[:, 0]


def _is_name(node: ast.expr) -> TypeGuard[ast.Name]:
    return isinstance(node, ast.Name) and node.id not in _WORDS


@dataclass(frozen=True, eq=False)
class _Reading:
    claim: ParsedClaim
    references: Sequence[Reference]
    drawn: Array

    def condition(self, node: ast.expr) -> Term:
        drawn, text = self.drawn, self.claim.text
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            inner = self.condition(node.operand)
            return lambda values: -inner(values)
        if isinstance(node, ast.BoolOp):
            parts = list(map(self.condition, node.values))
            return _joined(parts, np.min if isinstance(node.op, ast.And) else np.max, drawn)
        if isinstance(node, ast.Compare):
            sides = list(pairwise(map(self._number, [node.left, *node.comparators])))
            for op, (left, right) in zip(node.ops, sides):
                if isinstance(op, ast.Eq | ast.NotEq) and _never_meet(left(drawn), right(drawn)):
                    raise InputError(
                        f"The claim {quoted([text])} asks whether a continuous quantity equals a "
                        "value, which it never does, whatever the data. Write an inequality, such "
                        "as 'b > 0' or 'abs(b) > 0.1'."
                    )
            parts = [_comparison(op, *pair) for op, pair in zip(node.ops, sides)]
            return _joined(parts, np.min, drawn)
        if isinstance(node, ast.Name) and np.isin(self._number(node)(drawn), (0, 1)).all():
            indicator = self._number(node)
            return lambda values: indicator(values) - 0.5
        raise _refusal(text, "compares nothing")

    def _number(self, node: ast.expr) -> Term:
        term, labels = self._vector(node)
        if len(labels) > 1:
            raise InputError(
                f"A claim needs one number for each draw, and {quoted(self.claim.names)} has the "
                f"elements {quoted(labels)}. Name one, or take their max, min, mean or sum."
            )
        return term

    def _vector(self, node: ast.expr) -> tuple[Term, Sequence[str]]:
        """With its elements' labels, if it has several."""
        match node:
            case ast.Constant(value=int() | float() as constant):
                return lambda values: np.full((len(values), 1), float(constant)), ()
            case ast.Name(id=place) if _is_name(node):
                own, _, labels = self.references[int(place[1:])]
                return lambda values: values[:, own], labels if len(own) > 1 else ()
            case ast.Call(ast.Name(id="rank"), [argument], []):
                return self._rank(argument), ()
            case ast.Call(ast.Name(id=name), [_, *_] as arguments, []) if name in _SUMMARIES:
                parts, summary = [self._vector(x)[0] for x in arguments], _SUMMARIES[name]
                return lambda values: summary(np.hstack([x(values) for x in parts]), 1)[:, None], ()
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                function, arguments = _OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                function, arguments = _OPERATORS[type(sign)], [operand]
            case ast.Call(ast.Name(id=name), [argument], []) if name in _FUNCTIONS:
                function, arguments = _FUNCTIONS[name], [argument]
            case _:
                raise _refusal(self.claim.text, "has a part that is no number")
        terms, elements = zip(*map(self._vector, arguments))
        if len({tuple(x.partition("[")[2] for x in own) for own in elements if own}) > 1:
            raise _refusal(self.claim.text, "joins two vectors that have other labels")
        return lambda values: function(*(term(values) for term in terms)), max(elements, key=len)

    def _rank(self, node: ast.expr) -> Term:
        """The largest is first, and equal ones share the better place."""
        own, whole, _ = self.references[int(node.id[1:])] if _is_name(node) else ((), (), ())
        if len(own) != 1 or len(whole) < 2:
            raise _refusal(self.claim.text, "must rank one element, as in rank(skill[north])")
        return lambda values: 1.0 + np.sum(values[:, whole] > values[:, own], 1, keepdims=True)


def _never_meet(left: Array, right: Array) -> bool:
    """A count may be a value that no draw has, and a spike gives some draws that are."""
    gaps = left - right
    return bool(gaps.all() and (gaps % 1).any() and len(np.unique(gaps)) > len(gaps) / 20)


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
        if written := _quoted_at(text, place) or _name_at(text, place, longest_first):
            name = written[1:].replace("`", "", 1) if written[0] == "`" else written
            names += [name] * (name not in names)
            piece, length = f" _{names.index(name)} ", len(written)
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


def _quoted_at(text: str, place: int) -> str | None:
    """Its element's labels may stand within the backticks, or after them."""
    if text[place] != "`":
        return None
    if (end := text.find("`", place + 1)) < 0:
        raise _refusal(text, "has a ` that is never closed")
    return text[place : _end_of_labels(text, end + 1)]


def _name_at(text: str, place: int, variables: list[str]) -> str | None:
    """With its element's labels, if it has any."""
    for variable in variables:
        end = place + len(variable)
        if not variable or not text.startswith(variable, place):
            continue
        is_cut = re.fullmatch(r"\w\w", text[end - 1 : end + 1])
        if is_cut or (variable in _CALLED and text.startswith("(", end)):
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
