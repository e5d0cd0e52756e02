"""Linear equations in named parameters, and restrictions Rβ = r solved for the free
coefficients."""

import ast
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.arrays import Array
from pminfluence._core.errors import InputError
from pminfluence._core.wording import listing, quoted
from pminfluence._data.frames import TableRules

# Linear equations in named parameters, from text or from a matrix.

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
Terms = Mapping[str, Sequence[str]]
"""Names that stand for several parameters."""


def equations(
    given: Any, names: Sequence[str], kind: str, terms: Terms, table_rules: TableRules
) -> list[tuple[str, Array]]:
    """Each equation's text, and its row of R followed by its entry of r."""
    if given is None:
        return []
    given = [given] if isinstance(given, str) else given
    if isinstance(given, list | tuple) and all(isinstance(text, str) for text in given):
        spellings = _Spellings(names, terms, table_rules)
        return [row for text in given for row in _read_text(text, spellings, kind)]
    try:
        matrix, targets = given
        matrix = with_labels(matrix)
        if hasattr(matrix, "columns"):
            if not set(matrix.columns) <= set(names):
                raise ValueError
            matrix = matrix.reindex(columns=list(names), fill_value=0)
            if isinstance(targets, pd.Series) and set(targets.index) == set(matrix.index):
                targets = targets if targets.index.equals(matrix.index) else targets[matrix.index]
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


def with_labels(matrix: Any) -> Any:
    """Rows that name their parameters become a frame. Others stay, and go by position."""

    def is_labelled(row: Any) -> bool:
        labels = row.keys() if isinstance(row, Mapping | pd.Series) else ()
        return any(isinstance(label, str) for label in labels)

    if getattr(matrix, "dims", None) and matrix.dims[-1] in matrix.coords:
        matrix = matrix.to_pandas()
    rows = matrix if isinstance(matrix, list | tuple) else [matrix]
    if not any(map(is_labelled, rows)):
        return matrix
    columns = list(dict.fromkeys(name for row in rows for name in dict(row)))
    return pd.DataFrame(
        [[dict(row).get(name, 0) for name in columns] for row in rows], None, columns
    )


def _squeezed(text: str) -> str:
    return re.sub(r"\s", "", text)


class _Spellings:
    """A name may be typed with other spaces than it has, but never split inside a word."""

    def __init__(self, names: Sequence[str], terms: Terms, table_rules: TableRules) -> None:
        self.names, self.table_rules = names, table_rules
        places = {name: [i] for i, name in enumerate(names)}
        for term, members in terms.items():
            for name in (term, *re.findall(r"^C\((\w+)[,)][^:]*$", term)):
                places.setdefault(name, [names.index(member) for member in members])
        for name, place in list(places.items()):
            as_in_r = re.sub(r"(?<!\w)C\(", "factor(", name).replace("**", "^")
            for other in (f"`{name}`", as_in_r):
                places.setdefault(other, place)
        self.places = {name: place for name, place in places.items() if place}

    @property
    def pattern(self) -> str:
        return "|".join(
            r"\s*".join(map(re.escape, name)) + (r"(?![\w.\[(:])" if name[-1].isalnum() else "")
            for name in sorted({*map(_squeezed, self.places)}, key=len, reverse=True)
        )

    def find(self, typed: str) -> list[int]:
        alike = [name for name in self.places if _squeezed(name) == _squeezed(typed)]
        words = re.findall(r"\w+", typed)
        matches = (
            [name for name in alike if name == typed]
            or [name for name in alike if re.findall(r"\w+", name) == words]
            or [name for name in alike if len(re.findall(r"\w+", name)) > len(words)]
        )
        meant = self.places[matches[0]] if len(matches) == 1 else []
        earlier = [i for i, name in enumerate(self.names) if _squeezed(name) == _squeezed(typed)][
            -1:
        ]
        if earlier and earlier != meant:
            other = quoted([self.names[earlier[0]]])
            if not self.table_rules.mends(f"It doesn't take {quoted([typed])} for {other}."):
                return earlier
        return meant


def _describe(row: Array, names: Sequence[str]) -> str:
    terms = [name if c == 1 else f"{c:g} * {name}" for c, name in zip(row, names) if c]
    return f"{' + '.join(terms) or 0} = {row[-1]:g}"


def _read_text(text: str, spellings: _Spellings, kind: str) -> list[tuple[str, Array]]:
    pattern = rf"(?P<name>{spellings.pattern or '(?!)'})|(?P<number>{_NUMBER})|"
    pattern += r"(?P<sign>==|[-+*/()=,;\n])|"
    pattern += r"(?P<other>`[^`]*`|[\w.:]+(?:\[[^\]]*\]|\([^)]*\))?|\S)"
    pieces: list[list[re.Match[str]]] = [[]]
    for token in re.finditer(pattern, text):
        if token.lastgroup == "sign" and token[0] in ",;\n":
            pieces.append([])
        else:
            pieces[-1].append(token)

    rows = []
    for tokens in filter(None, pieces):
        side_text = text[tokens[0].start() : tokens[-1].end()]
        sides = _sides(tokens, side_text, spellings, kind)
        anchor = next((side[0] for side in sides if len(side) == 1), None)
        if anchor is None:
            raise _not_linear(side_text, kind)
        is_plain = all(len(side) == 1 for side in sides)
        forms = [form for side in sides for form in side]
        pairs = pairwise(forms) if is_plain else [(f, anchor) for f in forms if f is not anchor]
        for left, right in pairs:
            row = np.append((left - right)[:-1], (right - left)[-1])
            rows.append((side_text if is_plain else _describe(row, spellings.names), row))
    return rows


def _sides(
    tokens: list[re.Match[str]], text: str, spellings: _Spellings, kind: str
) -> list[list[Array]]:
    """Each side's linear form; or one for each parameter of a term that it names."""
    sides, size = [[""]], len(spellings.names)
    for token in tokens:
        words = [repr(float(token[0])) if token.lastgroup == "number" else token[0]]
        if token.lastgroup == "name":
            words = [f"b{i}" for i in spellings.find(token[0])]
        if token.lastgroup == "other" or not words:
            raise _stranger(token[0], text, spellings.names, kind)
        if len(words) > 1 and len(sides[-1]) > 1:
            raise _not_linear(text, kind)
        if words[0] in ("=", "=="):
            sides.append([""])
        else:
            sides[-1] = [f"{code} {word}" for code in sides[-1] for word in words]
    try:
        if len(sides) < 2:
            raise ValueError
        return [
            [_linear(ast.parse(c.strip(), mode="eval").body, size) for c in side] for side in sides
        ]
    except (SyntaxError, ValueError, RecursionError):
        raise _not_linear(text, kind) from None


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


# Linear restrictions Rβ = r, solved for the coefficients left free.

_ROUNDING = 1e-10
"""What elimination leaves of a zero, relative to the numbers that cancelled."""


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
    given: Any,
    names: Sequence[str],
    keep_free: Collection[str] = (),
    kind: str = "restriction",
    terms: Terms | None = None,
    table_rules: TableRules | None = None,
) -> Restrictions:
    """Redundant restrictions are dropped. `keep_free` names are solved for as a last resort."""
    rows = equations(given, names, kind, terms or {}, table_rules or TableRules())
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
