"""Arithmetic that a formula takes for set operations on its terms, and so loses."""

from collections.abc import Iterator, Sequence
from typing import Any

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode

from pminfluence._core.notes import data_notes
from pminfluence._core.wording import printable, quoted
from pminfluence._data.table_rules import TableRules


def split_sides(formula: str) -> tuple[str, str, bool]:
    """The response, the rest from its ~ on, and whether the response is plain arithmetic."""
    signs = ""
    for token in tokenize(formula):
        if token.kind and token.kind.value == "operator":
            signs += token.token.partition("~")[0]
            if "~" in token.token:
                place = formula.index("~", token.source_start)
                is_arithmetic = bool(set(signs) & set("-*/^")) and not set(signs) & set(":|")
                return formula[:place].strip(), formula[place:], is_arithmetic
    return "", formula, False


def context_of(columns: Sequence[str]) -> dict[str, Any]:
    return {"__formulaic_variables_available__": list(columns)}


def _nodes(root: Any) -> Iterator[Any]:
    waiting = [root]
    while waiting:
        yield (node := waiting.pop())
        waiting += node.args if isinstance(node, ASTNode) else []


def _is_number(node: Any) -> bool:
    return not isinstance(node, ASTNode) and node.kind.value == "value"


def _factors(node: Any, columns: Sequence[str]) -> list[str]:
    """All that is named in that part of the formula."""
    leaves = (child for child in _nodes(node) if not isinstance(child, ASTNode) or not child.args)
    groups = (columns if isinstance(leaf, ASTNode) else [leaf.token] for leaf in leaves)
    return [name for group in groups for name in group]


def _text(node: Any) -> str:
    if not isinstance(node, ASTNode):
        plain = node.kind.value != "name" or node.token.replace(".", "_").isidentifier()
        return printable(node.token if plain else f"`{node.token}`")
    return f"({f' {node.operator.symbol} '.join(map(_text, node.args))})" if node.args else "."


def check_operators(
    formula: str, columns: Sequence[str], kept: set[str], numeric: set[str], table_rules: TableRules
) -> None:
    """`kept` holds the factors of the terms that the formula ends up with."""
    side = DefaultFormulaParser().get_ast(formula, context=context_of(columns)).args[-1]
    levels = {name for name in kept if name.startswith("C(")} | ({*columns} - numeric)
    operations = [node for node in _nodes(side) if isinstance(node, ASTNode)]
    for node in operations:
        if len(node.args) == 2 and (fault := _fault(node, columns, levels)):
            table_rules.refuse(f"In a formula, {fault}")
        elif node.operator.symbol == "/" and {*map(_text, node.args)} <= numeric:
            a, b = map(_text, node.args)
            table_rules.note(data_notes.nesting_is_no_ratio(a, b))
    for node in operations:
        if node.operator.symbol == "-" and len(node.args) == 1 and not _is_number(node.args[0]):
            table_rules.refuse(
                f"In a formula, a minus takes a term out. Write I(-{_text(node.args[0])})."
            )
    has_dot = any(not node.args for node in operations)
    leaves = [
        child for child in _nodes(side) if not isinstance(child, ASTNode) and not _is_number(child)
    ]
    if not has_dot and (lost := [leaf.token for leaf in leaves if leaf.token not in kept]):
        table_rules.note(data_notes.terms_taken_out(dict.fromkeys(lost)))


def _fault(node: Any, columns: Sequence[str], levels: set[str]) -> str:
    """A factor in `levels` is its own square."""
    sign, (left, right) = node.operator.symbol, node.args
    if sign not in ("-", "^", "**", "*", ":", "/"):
        return ""
    first, second = _factors(left, columns), _factors(right, columns)
    if sign == "-" and (absent := [name for name in second if name not in [*first, "0", "1"]]):
        last = next((name for name in first[:1] if name != "1"), "a")
        return (
            f"a minus takes a term out, but {quoted(absent)} is not among the terms before it. "
            f"For a difference, write I({printable(last)} - {_text(right)}). Otherwise correct the "
            "name, or leave it out."
        )
    is_one_term = all(
        child.operator.symbol == ":" for child in _nodes(left) if isinstance(child, ASTNode)
    )
    if sign in ("^", "**") and is_one_term and not levels >= set(first):
        a, b = _text(left), _text(right)
        return f"{a}{sign}{b} is {a} crossed with itself, which is just {a}. Write I({a}**{b})."
    is_product = all(
        child.operator.symbol in ("*", ":")
        for child in _nodes(node)
        if isinstance(child, ASTNode) and child is not node
    )
    if (
        sign in ("*", ":", "/")
        and is_product
        and (twice := [n for n in second if n in first and n not in levels])
    ):
        name = printable(twice[0])
        return f"{name} crossed with itself is just {name}. For its square, write I({name}**2)."
    if sign in ("*", "/") and (_is_number(left) or _is_number(right)):
        return f"{sign} crosses terms, and does no arithmetic. Write I{_text(node)}."
    return ""
