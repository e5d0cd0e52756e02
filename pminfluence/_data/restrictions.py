"""Linear restrictions Rβ = r: reading them, and solving them for the coefficients left free."""

import ast
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from pminfluence._errors import InputError
from pminfluence._types import Array
from pminfluence._wording import listing, quoted

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Restrictions:
    """The independent restrictions, and their solution β = offset + null_space · β[free]."""

    matrix: Array
    targets: Array
    texts: tuple[str, ...]
    offset: Array
    null_space: Array
    free: Array

    def __len__(self) -> int:
        return len(self.texts)


def read_restrictions(
    given: Any, names: Sequence[str], keep_free: Collection[str] = (), kind: str = "restriction"
) -> Restrictions:
    """Redundant restrictions are dropped. `keep_free` names are solved for as a last resort."""
    rows = equations(given, names, kind)
    size = len(names)
    reluctance = np.array([1e-6 if name in keep_free else 1.0 for name in names])
    reduced: dict[int, Array] = {}
    kept: list[tuple[str, Array]] = []
    for text, original in rows:
        row, magnitude = original.copy(), np.abs(original)
        for pivot, earlier in reduced.items():
            magnitude = magnitude + np.abs(row[pivot] * earlier)
            row = row - row[pivot] * earlier
        row[np.abs(row) <= _ROUNDING * magnitude] = 0.0
        if not row[:-1].any():
            if row[-1]:
                against = (
                    f" It contradicts {quoted(t for t, _ in kept)}." if original[:-1].any() else ""
                )
                raise InputError(
                    f"The {kind} {quoted([text])} cannot hold.{against} Correct or remove it."
                )
            continue
        pivot = size - 1 - int(np.argmax((np.abs(row[:-1]) * reluctance)[::-1]))
        row = row / row[pivot]
        for other, earlier in reduced.items():
            updated = earlier - earlier[pivot] * row
            reduced[other] = np.where(np.abs(updated) <= _ROUNDING * np.abs(earlier), 0.0, updated)
        reduced[pivot] = row
        kept.append((text, original))

    free = np.array([i for i in range(size) if i not in reduced], dtype=int)
    offset, null_space = np.zeros(size), np.eye(size)[:, free]
    for pivot, row in reduced.items():
        offset[pivot], null_space[pivot] = row[-1] + 0.0, 0.0 - row[free]
    system = np.array([row for _, row in kept]).reshape(len(kept), size + 1)
    texts = tuple(text for text, _ in kept)
    return Restrictions(system[:, :-1], system[:, -1], texts, offset, null_space, free)


def equations(given: Any, names: Sequence[str], kind: str) -> list[tuple[str, Array]]:
    """Each equation's text, and its row of R followed by its entry of r."""
    if given is None:
        return []
    if isinstance(given, str):
        return _read_text(given, names, kind)
    if isinstance(given, list | tuple) and all(isinstance(text, str) for text in given):
        return [row for text in given for row in _read_text(text, names, kind)]
    try:
        matrix, targets = given
        if hasattr(matrix, "columns"):
            if not set(matrix.columns) <= set(names):
                raise ValueError
            matrix = matrix.reindex(columns=list(names), fill_value=0)
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        system = np.column_stack([matrix, np.broadcast_to(np.ravel(targets), len(matrix))])
        if system.shape[1] != len(names) + 1 or not np.isfinite(system).all():
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"A {kind} is text such as 'a + b = 1', a list of such, or (R, r), where R has a "
            f"finite column for each of {listing(names, 20)}, and r an entry for each row of R."
        ) from None
    return [(_describe(row, names), row) for row in system]


def _describe(row: Array, names: Sequence[str]) -> str:
    terms = [name if c == 1 else f"{c:g} * {name}" for c, name in zip(row, names) if c]
    return f"{' + '.join(terms) or 0} = {row[-1]:g}"


def _read_text(text: str, names: Sequence[str], kind: str) -> list[tuple[str, Array]]:
    spelled = {re.sub(r"\s", "", name): i for i, name in enumerate(names)}
    spelled = {f"`{name}`": i for name, i in spelled.items()} | spelled
    known = "|".join(
        r"\s*".join(map(re.escape, name)) + (r"(?![\w.\[(:])" if name[-1].isalnum() else "")
        for name in sorted(spelled, key=len, reverse=True)
    )
    pattern = rf"(?P<name>{known or '(?!)'})|(?P<number>{_NUMBER})|(?P<sign>==|[-+*/()=,;\n])|"
    pattern += r"(?P<other>`[^`]*`|[\w.:]+(?:\[[^\]]*\]|\([^)]*\))?|\S)"
    pieces: list[list[re.Match[str]]] = [[]]
    for token in re.finditer(pattern, text):
        if token.lastgroup == "sign" and token[0] in ",;\n":
            pieces.append([])
        else:
            pieces[-1].append(token)

    rows = []
    for tokens in filter(None, pieces):
        own_text = text[tokens[0].start() : tokens[-1].end()]
        code = ""
        for token in tokens:
            word = token[0]
            if token.lastgroup == "other":
                raise _stranger(word, own_text, names, kind)
            if token.lastgroup == "name":
                word = "b" + str(spelled[re.sub(r"\s", "", word)])
            code += " " + (repr(float(word)) if token.lastgroup == "number" else word)
        try:
            sides = [
                _linear(ast.parse(side.strip(), mode="eval").body, len(names))
                for side in re.split("==?", code)
            ]
            if len(sides) < 2:
                raise ValueError
        except (SyntaxError, ValueError, RecursionError):
            raise _not_linear(own_text, kind) from None
        for left, right in pairwise(sides):
            rows.append((own_text, np.append((left - right)[:-1], (right - left)[-1])))
    return rows


def _not_linear(text: str, kind: str) -> InputError:
    return InputError(
        f"The {kind} {quoted([text])} is not a linear equation. Write it like 'a + 2 * b = 1', "
        "with no inequalities, and no products, powers or functions of parameters."
    )


def _stranger(word: str, text: str, names: Sequence[str], kind: str) -> InputError:
    if not re.match(r"[\w`]", word) or word[0].isdigit():
        return _not_linear(text, kind)
    return InputError(
        f"The {kind} {quoted([text])} has the unknown name {quoted([word.strip('`')])}. It must "
        f"be linear in: {listing(names, 30)}."
    )


def _linear(node: ast.expr, size: int) -> Array:
    """The expression's multiple of each name, followed by its constant."""
    form = np.zeros(size + 1)
    match node:
        case ast.Constant(value=float() as number):
            form[-1] = number
            return form
        case ast.Name(id=name) if name[0] == "b":
            form[int(name[1:])] = 1.0
            return form
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
            return _linear(node.operand, size) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(op=operation):
            left, right = _linear(node.left, size), _linear(node.right, size)
            if isinstance(operation, ast.Add | ast.Sub):
                return left + right if isinstance(operation, ast.Add) else left - right
            if isinstance(operation, ast.Mult) and not (left[:-1].any() and right[:-1].any()):
                return left * right[-1] if left[:-1].any() else right * left[-1]
            if isinstance(operation, ast.Div) and right[-1] and not right[:-1].any():
                return left / right[-1]
    raise ValueError
