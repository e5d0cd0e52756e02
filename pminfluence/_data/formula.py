"""Parsing a formula, and finding the columns, functions and constants that it uses."""

import ast
import copy
import re
import types
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from pminfluence._core.errors import InputError
from pminfluence._core.notes import Note
from pminfluence._core.wording import first_line, printable, quoted
from pminfluence._data import frames
from pminfluence._data.frames import CURRENT, TableRules, matching_columns

# What R users type inside a formula's calls, as Python.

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
                matches = matching_columns(frame, aliases.get(name, name))
                return bool(matches) and pd.api.types.is_bool_dtype(frame.iloc[:, matches[0]])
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


# Arithmetic that a formula takes for set operations on its terms, and so loses.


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
            table_rules.note(
                Note(
                    f"In a formula, {a} / {b} means {a} + {a}:{b}, and that was fitted. For the "
                    f"ratio, write I({a} / {b})."
                )
            )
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
        table_rules.note(
            Note(
                f"The formula names {quoted(dict.fromkeys(lost))}, but its operators take that out "
                "again, so it is not in the model. For arithmetic, use I(...)."
            )
        )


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


# What a formula may hold when it comes from a command line, which may be someone else's.

FUNCTIONS = (
    *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "abs", "sign"),
    *("round", "floor", "ceiling", "sin", "cos", "tan", "asin", "acos", "atan", "tanh"),
    *("pmin", "pmax", "ifelse", "mean", "median", "sd", "as_numeric", "as_integer", "c"),
    *("I", "Q", "C", "relevel", "cut", "offset", "center", "scale", "standardize", "lag"),
    *("poly", "bs", "cr", "cs", "cc", "Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *("contr.treatment", "contr.SAS", "contr.sum", "contr.helmert", "contr.diff", "contr.poly"),
    *("np.log", "np.log2", "np.log10", "np.log1p", "np.exp", "np.expm1", "np.sqrt", "np.cbrt"),
    *("np.square", "np.power", "np.abs", "np.sign", "np.round", "np.floor", "np.ceil", "np.sin"),
    *("np.cos", "np.tan", "np.arcsin", "np.arctan", "np.arcsinh", "np.tanh", "np.minimum"),
    *("np.maximum", "np.clip", "np.where", "np.mean", "np.median", "np.std", "pd.cut", "pd.qcut"),
)
CONSTANTS = ("np.pi", "np.inf")
METHODS = (
    *("mean", "median", "std", "min", "max", "abs", "round", "clip", "astype", "between", "isin"),
    *("isna", "notna", "isnull", "notnull", "fillna"),
)
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.List, ast.Tuple, ast.keyword)
_SIGNS = (ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.expr_context)


def check_vocabulary(code: str) -> None:
    """On the very tree that formulaic would run, so that the two can't read it differently."""
    waiting: list[ast.AST] = [ast.parse(sanitize_variable_names(code, {}, {}), mode="eval").body]
    while waiting:
        match node := waiting.pop():
            case ast.Name() | ast.Constant(value=int() | float() | None):
                pass
            # formulaic pastes a call's text into more code, where a quote would end the string.
            case ast.Constant(value=str(text)) if not set(text) & set("'\"\\"):
                pass
            case ast.Attribute() if ast.unparse(node) in (*FUNCTIONS, *CONSTANTS):
                pass
            case ast.Call(function, arguments, keywords) if ast.unparse(function) in FUNCTIONS:
                waiting += [*arguments, *keywords]
            case ast.Call(ast.Attribute(column, method), arguments, keywords) if method in METHODS:
                waiting += [column, *arguments, *keywords]
            case _ if isinstance(node, (*_OPERATIONS, *_SIGNS)):
                waiting += ast.iter_child_nodes(node)
            case _:
                part = ast.unparse(node.func if isinstance(node, ast.Call) else node)
                raise InputError(
                    f"The command doesn't run {quoted([part])}, in {quoted([code])}. It takes "
                    "arithmetic, comparisons and the functions that its manual lists, such as log, "
                    "sqrt, I, C and poly. For any other code, call pmi.fit in Python."
                )


# Takes lme4's group terms, such as (x | g), out of a formula's text.

_QUOTED_TEXT = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")
_FACTOR = re.compile(r"(?:C|factor|as\.factor)\((.*)\)")
_EXAMPLE = "Write it like 'y ~ x + (1 | g)' or 'y ~ x + (x | g)'."


class Bar(NamedTuple):
    formula: str
    """Of the response and the terms that vary by group."""
    columns: tuple[str, ...]
    """Each combination of their values is a group."""
    is_correlated: bool


def _masked(text: str) -> str:
    """The signs that stand outside all quotes and brackets, with those brackets, in place."""
    depth, kept = 0, []
    for sign in _QUOTED_TEXT.sub(lambda match: "_" * len(match[0]), text):
        depth -= sign in ")]}"
        kept.append(sign if depth <= 0 else "_")
        depth += sign in "([{"
    return "".join(kept)


def _split(text: str, sign: str) -> list[str]:
    ends = [i for i, letter in enumerate(_masked(text)) if letter == sign]
    return [text[a + 1 : b].strip() for a, b in zip([-1, *ends], [*ends, len(text)])]


def split_bars(formula: object) -> tuple[object, list[Bar]]:
    """The formula without its group terms, and those."""
    if (
        not isinstance(formula, str)
        or "|" not in formula
        or len(sides := _split(formula, "~")) != 2
    ):
        return formula, []
    (response, rest), bars = sides, list[Bar]()
    for bar in reversed([*re.finditer(r"\(_*\)", _masked(rest))]):
        start, end = bar.span()
        before, inside, after = rest[:start].rstrip(), rest[start + 1 : end - 1], rest[end:].strip()
        if "|" not in _masked(inside) or re.search(r"[\w`.]$", rest[:start]):
            continue
        if before[-1:] not in "+" or after[:1] not in ("", "+", "-"):
            raise InputError(
                f"The group term {quoted([rest[start:end]])} must be added with a +, and can't be "
                f"crossed with another term. {_EXAMPLE}"
            )
        bars[:0] = _bars(response, inside)
        rest = f"{before.removesuffix('+').strip() or '1'} {after}"
    return (f"{response} ~ {rest.strip()}" if bars else formula), bars


def _bars(response: str, inside: str) -> Iterator[Bar]:
    terms, *between, groups = _split(inside, "|")
    if between not in ([], [""]) or not terms or not groups:
        raise InputError(f"Cannot read the group term {quoted([f'({inside})'])}. {_EXAMPLE}")
    columns: tuple[str, ...] = ()
    for level in _split(groups, "/"):
        columns += tuple(_column(name, inside) for name in _split(level, ":"))
        yield Bar(f"{response} ~ {terms}", tuple(dict.fromkeys(columns)), not between)


def _column(name: str, inside: str) -> str:
    if wrapped := _FACTOR.fullmatch(name):
        name = wrapped[1].strip()
    if not re.fullmatch(r"`[^`]+`|[\w.]+", name):
        raise InputError(
            f"After the bar of {quoted([f'({inside})'])} comes a column's name, or a/b for b "
            "within a, or a:b for their combinations. For crossed groups write (1 | a) + (1 | b). "
            "Make anything else a column, and put `backticks` around a name with spaces."
        )
    return name.strip("`")


# Parsing a formula, and finding the columns, functions and constants that it uses.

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
        table_rules.note(
            Note(
                f"The first column, {quoted([frame.columns[0]])}, holds row names, so the "
                "formula's dot leaves it out. To use it, name it."
            )
        )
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
    if not table_rules.runs_any_code:
        check_vocabulary(code)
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
        table_rules.note(
            Note(
                f"In {printable(code)}, {name} was taken for the column {quoted([column])}, and "
                f"not for your variable {name}. If you meant the variable, give it another name."
            )
        )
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
