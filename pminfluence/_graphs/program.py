"""Runs a PyTensor graph as a sequence of NumPy calls.

That needs no C compiler, starts in a fraction of a second, and keeps no state, so threads can share
a program. A graph written for scalars serves arrays of any shape by broadcasting, and whatever
depends on scalars alone (a trigamma of a shape) is computed once and not once a row.
"""

import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from pminfluence._core.arrays import Array, Tensor
from pminfluence._graphs.operations import numpy_function, scalar_type
from pminfluence._graphs.smooth import Smooth, SmoothOp


@dataclass(eq=False)
class _Value:
    """An input, a constant, or one result of a call."""

    call: "_Call | None" = None
    constant: Any = None
    is_constant: bool = False
    per_row: bool = False

    def equals(self, number: float) -> bool:
        return self.is_constant and np.ndim(self.constant) == 0 and self.constant == number


@dataclass(eq=False)
class _Call:
    function: Any
    arguments: tuple[_Value, ...]
    results: dict[Hashable, _Value] = field(default_factory=dict)


class _Trace:
    """Collects calls, without repeats, constant work, or sums with 0 and products with 1.

    PyTensor's own rewrites take up to a minute on these Hessians, and leave them no smaller.
    """

    def __init__(self) -> None:
        self.calls: dict[Hashable, _Call] = {}
        self._numbers: dict[Hashable, _Value] = {}

    def constant(self, data: Any) -> _Value:
        if isinstance(data, np.ndarray | np.generic | float):
            data = np.asarray(data)
            data = data.astype(float) if data.dtype.kind == "f" else data
            if data.ndim == 0:
                known = _Value(constant=data[()], is_constant=True)
                return self._numbers.setdefault((data.dtype, data.item()), known)
        return _Value(constant=data, is_constant=True)

    def call(
        self, kind: Hashable, function: Any, arguments: Sequence[_Value], result: Hashable = None
    ) -> _Value:
        call = self.calls.setdefault((kind, *arguments), _Call(function, tuple(arguments)))
        per_row = any(argument.per_row for argument in arguments)
        return call.results.setdefault(result, _Value(call, per_row=per_row))

    def apply(self, kind: Hashable, function: Any, *arguments: _Value) -> _Value:
        if all(argument.is_constant for argument in arguments):
            with np.errstate(all="ignore"):
                return self.constant(function(*(argument.constant for argument in arguments)))
        return self.call(kind, function, arguments)

    def product(self, *factors: _Value) -> _Value:
        """Gathers the factors that are the same for every row, so that rows meet them once."""
        if any(factor.equals(0) for factor in factors):
            return self.constant(0.0)
        parts = [part for factor in factors for part in self._scalar_and_rows(factor)]
        result = self.constant(1.0)
        for part in sorted(parts, key=lambda part: not part.is_constant):
            if not part.per_row:
                result = self._times(result, part)
        rows = self.constant(1.0)
        for part in parts:
            if part.per_row:
                rows = self._times(rows, part)
        return self._times(result, rows)

    def _scalar_and_rows(self, value: _Value) -> Sequence[_Value]:
        call = value.call
        scaled = call and call.function is operator.mul and not call.arguments[0].per_row
        return call.arguments if call and scaled and value.per_row else [value]

    def _times(self, a: _Value, b: _Value) -> _Value:
        if a.equals(1) or b.equals(1):
            return b if a.equals(1) else a
        if (ps.Mul, b, a) in self.calls:
            a, b = b, a
        return self.apply(ps.Mul, operator.mul, a, b)

    def total(self, *terms: _Value) -> _Value:
        result = self.constant(0.0)
        for term in sorted(terms, key=lambda term: term.per_row):
            if not term.equals(0):
                result = (
                    term if result.equals(0) else self.apply(ps.Add, operator.add, result, term)
                )
        return result

    def simplified(self, kind: type, arguments: Sequence[_Value]) -> _Value | None:
        """The result of an operation on real scalars, where algebra gives it more cheaply."""
        first, last = arguments[0], arguments[-1]
        if kind in (ps.Second, ps.Identity):
            return last
        if kind is ps.Mul:
            return self.product(*arguments)
        if kind is ps.Add:
            return self.total(*arguments)
        if kind is ps.Neg or (kind is ps.Sub and first.equals(0)):
            return self.product(self.constant(-1.0), last)
        if (kind is ps.Sub and last.equals(0)) or (kind is ps.Pow and last.equals(1)):
            return first
        if kind is ps.Sqr or (kind is ps.Pow and last.equals(2)):
            return self.product(first, first)
        if kind is ps.Pow and last.equals(0):
            return self.constant(1.0)
        if kind is ps.TrueDiv and (first.equals(0) or not last.per_row):
            return self.product(first, self.apply(kind, operator.truediv, self.constant(1.0), last))
        if kind is ps.Switch and arguments[1].equals(0) and last.equals(0):
            return last
        return None

    def results(self, node: Any, arguments: Sequence[_Value]) -> list[_Value]:
        op, output = node.op, node.outputs[0]
        if isinstance(op, SmoothOp) and output.ndim == 0:
            return [self.call(op.function, op.function, arguments, p) for p in op.partials]
        kind = scalar_type(node)
        is_real_scalar = output.ndim == 0 and output.dtype.startswith("float")
        if kind and is_real_scalar and (simple := self.simplified(kind, arguments)):
            return [simple]
        key = (kind, output.dtype) if kind else node
        if len(node.outputs) == 1:
            return [self.apply(key, numpy_function(node), *arguments)]
        return [
            self.call(key, numpy_function(node), arguments, i) for i in range(len(node.outputs))
        ]


Step = tuple[Callable[..., Any], list[int], Any, list[int]]
"""A function; and the places of its arguments, of its result or results, and of what it frees."""


def run(steps: Sequence[Step], values: list[Any]) -> None:
    for function, arguments, results, spent in steps:
        result = function(*[values[i] for i in arguments])
        if type(results) is int:
            values[results] = result
        else:
            for i, part in zip(results, result):
                values[i] = part
        for i in spent:
            values[i] = None


class Program:
    """A graph, ready to call. `per_row` names the scalar inputs that will be large arrays."""

    def __init__(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], per_row: Sequence[Tensor] = ()
    ) -> None:
        trace = _Trace()
        values = {variable: _Value(per_row=variable in per_row) for variable in inputs}
        slots = {value: i for i, value in enumerate(values.values())}

        def value_of(variable: Tensor) -> _Value:
            if isinstance(variable, Constant) and variable not in values:
                values[variable] = trace.constant(variable.data)
            return values[variable]

        tensors = [pt.as_tensor(output) for output in outputs]
        for node in toposort(tensors, blockers=inputs):
            values.update(zip(node.outputs, trace.results(node, [*map(value_of, node.inputs)])))
        wanted = [value_of(tensor) for tensor in tensors]

        def slot(value: _Value) -> int:
            return slots.setdefault(value, len(slots))

        self._outputs = [slot(value) for value in wanted]
        self._steps: list[Step] = []
        self.cost = 0.0
        """The work for one row, roughly, in arithmetic operations."""
        live = set(wanted)
        for call in reversed(trace.calls.values()):
            if not live.intersection(call.results.values()):
                continue
            function, work = call.function, 1.0
            results: Any = [slot(value) for value in call.results.values()]
            if isinstance(function, Smooth):
                partials: Any = tuple(sorted(p for p, v in call.results.items() if v in live))
                results = [slot(call.results[p]) for p in partials]
                work = function.cost(partials, len(call.arguments))
                function = partial(function.evaluate, partials)
            elif None in call.results:
                (results,) = results
            spent = [slot(value) for value in call.arguments if value not in live]
            live.update(call.arguments)
            self._steps.insert(0, (function, [*map(slot, call.arguments)], results, spent))
            self.cost += work * any(value.per_row for value in call.arguments)
        self._blank = [value.constant for value in slots]

    def __call__(self, *inputs: Any) -> list[Array]:
        values = self._blank.copy()
        values[: len(inputs)] = [np.float64(x) if type(x) in (int, float) else x for x in inputs]
        # Both branches of a switch are evaluated, and the one that is not taken may overflow.
        with np.errstate(all="ignore"):
            run(self._steps, values)
        return [values[i] for i in self._outputs]
