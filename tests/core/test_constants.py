"""A constant that sets a limit or a tolerance says why it has its value."""

import ast
from itertools import pairwise
from pathlib import Path

import pminfluence

ARITHMETIC = ast.Constant, ast.BinOp, ast.UnaryOp, ast.operator, ast.unaryop, ast.Tuple, ast.Load


def is_number(value):
    parts = list(ast.walk(value))
    constants = [part.value for part in parts if isinstance(part, ast.Constant)]
    is_numeric = constants and all(type(constant) in (int, float) for constant in constants)
    return is_numeric and all(isinstance(part, ARITHMETIC) for part in parts)


def test_every_numeric_constant_has_a_docstring():
    bare = []
    for path in Path(pminfluence.__file__).parent.rglob("*.py"):
        body = ast.parse(path.read_text(encoding="utf-8")).body
        for statement, following in pairwise([*body, None]):
            if isinstance(statement, ast.Assign) and is_number(statement.value):
                name = ast.unparse(statement.targets[0])
                if name != "FORMAT_VERSION" and not isinstance(following, ast.Expr):
                    bare.append(f"{path.name}: {name}")
    assert bare == []
