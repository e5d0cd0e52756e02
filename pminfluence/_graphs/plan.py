"""The NumPy calls that run a graph on stacks, less all that its shapes and constants settle."""

import math
import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape

from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.compat import inner_graph
from pminfluence._graphs.operations import NotVectorisedError, scalar_type, stacked_function
from pminfluence._graphs.program import Step, run

Shapes = dict[Tensor, tuple[int, ...]]


@dataclass(eq=False)
class _Slot:
    stacks: frozenset[int] = frozenset()
    """The stacked inputs that it depends on."""
    constant: Any = None
    shape: tuple[int, ...] | None = None
    live: "_Slot | None" = None
    """Outside this mask it is 0, by way of a switch."""
    negated: "_Slot | None" = None

    def is_all(self, number: float) -> bool:
        data = self.constant
        if not isinstance(data, np.ndarray | np.generic) or not data.size:
            return False
        return bool(data.flat[0] == number and (data == number).all())


class Plan:
    """Without `shapes` it runs every node, and records them.

    A derivative multiplies the branch that a switch doesn't take by 0, which gives NaN if that
    branch is infinite. A plan that `is_masked` keeps such products 0, and is otherwise the same.
    """

    def __init__(
        self,
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor],
        n_stacked: int,
        shapes: Shapes | None = None,
        is_masked: bool = False,
    ) -> None:
        self._is_masked, self.shapes = is_masked, {} if shapes is None else shapes
        self._calls: dict[Hashable, tuple[Callable[..., Any], list[_Slot], list[_Slot]]] = {}
        self._numbers: dict[Hashable, _Slot] = {}
        self._slots = {
            x: _Slot(frozenset([i] * (i < n_stacked)), shape=self.shapes.get(x))
            for i, x in enumerate(inputs)
        }
        given = list(self._slots.values())
        for node in toposort(outputs, blockers=inputs):
            arguments = [*map(self._slot, node.inputs)]
            simpler = None if shapes is None else self._simpler(node, arguments)
            slots = [simpler] if simpler else self._results(node, arguments, shapes is None)
            self._slots.update(zip(node.outputs, slots))
        self._finish(given, [*map(self._slot, outputs)])
        del self._calls, self._numbers, self._slots

    def _slot(self, variable: Tensor) -> _Slot:
        if variable not in self._slots:
            assert isinstance(variable, Constant), f"{variable} is not among the inputs"
            self._slots[variable] = self._constant(variable.data)
        return self._slots[variable]

    def _constant(self, data: Any) -> _Slot:
        if not isinstance(data, np.ndarray | np.generic):
            return _Slot(constant=_NONE if data is None else data)
        data = data.astype(float) if data.dtype == np.float32 else data
        slot = _Slot(constant=data, shape=data.shape)
        if data.size != 1:
            return slot
        return self._numbers.setdefault((data.dtype, data.shape, data.tobytes()), slot)

    def _call(self, key: Hashable, function: Any, arguments: list[_Slot], count: int = 1) -> Any:
        stacks = frozenset().union(*(slot.stacks for slot in arguments))
        call = function, arguments, [_Slot(stacks) for _ in range(count)]
        return self._calls.setdefault((key, *arguments), call)[2]

    def _results(self, node: Any, arguments: list[_Slot], records: bool) -> list[_Slot]:
        flags = [bool(slot.stacks) for slot in arguments]
        function, is_stacked = (
            (_Loop(node, flags), True)
            if isinstance(node.op, Scan)
            else stacked_function(node, flags)
        )
        kind, count = scalar_type(node), len(node.outputs)
        if records:
            function = self._recording(function, node.outputs, is_stacked)
        elif not is_stacked and all(slot.constant is not None for slot in arguments):
            folded = function(*map(_data, arguments))
            return [*map(self._constant, [folded] if count == 1 else folded)]
        key = node if records else (kind, node.outputs[0].dtype) if kind else _key_of(node)
        results = self._call(key, function, arguments, count)
        if kind is ps.Neg:
            results[0].negated = arguments[0]
        if self._is_masked and (live := self._live(kind, arguments)):
            if kind is not ps.Switch:
                results = self._call("masked", _masked, [live, *results])
            results[0].live = live
        for result, variable in zip(results, node.outputs):
            result.shape = self.shapes.get(variable)
            result.stacks = result.stacks if is_stacked else frozenset()
        return results

    def _recording(self, function: Any, outputs: Sequence[Tensor], is_stacked: bool) -> Any:
        def call(*inputs: Any) -> Any:
            results = function(*inputs)
            for variable, value in zip(outputs, [results] if len(outputs) == 1 else results):
                if isinstance(value, np.ndarray | np.generic):
                    self.shapes[variable] = value.shape[2 * is_stacked :]
            return results

        return call

    def _simpler(self, node: Any, arguments: list[_Slot]) -> _Slot | None:
        output, kind = node.outputs[0], scalar_type(node)
        if (shape := self.shapes.get(output)) is None or not arguments:
            return None
        if isinstance(node.op, Shape | Shape_i) and arguments[0].shape is not None:
            return self._constant(
                np.array(arguments[0].shape, np.int64)[getattr(node.op, "i", slice(None))]
            )
        if isinstance(node.op, SpecifyShape):
            return arguments[0]
        if kind is ps.Second:
            return self._spread(arguments[1], shape)
        if not (output.ndim == len(shape) and output.dtype == "float64"):
            return None
        is_product = kind is ps.Mul and any(slot.is_all(0) for slot in arguments)
        if is_product or (kind is ps.TrueDiv and arguments[0].is_all(0)):
            return self._constant(np.broadcast_to(0.0, shape))
        if (
            kind in (ps.Softplus, ps.Sigmoid)
            and node.inputs[0].dtype == "float64"
            and arguments[0].stacks
        ):
            return self._logistic(kind, arguments[0])
        if kind in (ps.Add, ps.Mul):
            left = [
                (slot, x)
                for slot, x in zip(arguments, node.inputs)
                if not slot.is_all(kind is ps.Mul)
            ]
            if len(left) == 1 and left[0][1].dtype == "float64":
                return self._spread(left[0][0], shape)
        return None

    def _logistic(self, kind: type | None, x: _Slot) -> _Slot:
        """A Bernoulli term and its slope take both functions of x and of −x. They share e^−|x|."""
        (small,) = self._call("e^-|x|", lambda x: np.exp(-np.abs(x)), [x.negated or x])
        if kind is ps.Sigmoid:
            (result,) = self._call("sigmoid", _sigmoid, [x, small])
        else:
            (rest,) = self._call("log1p", np.log1p, [small])
            (result,) = self._call(
                "softplus", lambda x, remainder: np.maximum(x, 0) + remainder, [x, rest]
            )
        result.shape = x.shape
        return result

    def _spread(self, slot: _Slot, shape: tuple[int, ...]) -> _Slot:
        if slot.shape == shape:
            return slot
        if slot.constant is not None:
            return self._constant(np.broadcast_to(slot.constant, shape))
        kept = 2 * bool(slot.stacks)
        (result,) = self._call(
            ("spread", shape), lambda x: np.broadcast_to(x, np.shape(x)[:kept] + shape), [slot]
        )
        result.shape, result.live = shape, slot.live
        return result

    def _live(self, kind: type | None, arguments: list[_Slot]) -> _Slot | None:
        if kind is ps.Switch:
            condition, *branches = arguments
            if not (branches[0].is_all(0) or branches[1].is_all(0)):
                return None
            test = np.logical_not if branches[0].is_all(0) else _is_true
            mask, kept = self._call(test, test, [condition])[0], branches[branches[0].is_all(0)]
            return self._joined(operator.and_, [mask, kept.live])
        masks = [slot.live for slot in arguments]
        if kind in (ps.Mul, ps.Neg, ps.TrueDiv):
            return self._joined(operator.and_, masks[:1] if kind is ps.TrueDiv else masks)
        return (
            self._joined(operator.or_, masks) if kind in (ps.Add, ps.Sub) and all(masks) else None
        )

    def _joined(self, how: Any, masks: Sequence[_Slot | None]) -> _Slot | None:
        result = None
        for mask in dict.fromkeys(filter(None, masks)):
            result = mask if result is None else self._call(how, how, [result, mask])[0]
        return result

    def _finish(self, inputs: list[_Slot], outputs: list[_Slot]) -> None:
        places = {slot: i for i, slot in enumerate(inputs)}

        def place(slot: _Slot) -> int:
            return places.setdefault(slot, len(places))

        self._ends = [(place(slot), bool(slot.stacks)) for slot in outputs]
        self._steps: list[Step] = []
        needed = set(outputs)
        for function, arguments, results in reversed(self._calls.values()):
            if not needed.isdisjoint(results):
                spent = [place(slot) for slot in arguments if slot not in needed]
                targets = place(results[0]) if len(results) == 1 else [*map(place, results)]
                self._steps.append((function, [*map(place, arguments)], targets, spent))
                needed.update(arguments)
        self._steps.reverse()
        self._blank = [*map(_data, places)]
        self.widths = [0] * len(inputs)
        """For each input, the most elements for one of its entries of any array made from it."""
        for slot in places:
            size = math.prod(slot.shape or ())
            for i in slot.stacks:
                self.widths[i] = max(self.widths[i], size)

    def __call__(self, *inputs: Any) -> list[Array]:
        values: list[Any] = [*inputs, *self._blank[len(inputs) :]]
        run(self._steps, values)
        return [
            values[i] if is_stacked else np.asarray(values[i])[None, None]
            for i, is_stacked in self._ends
        ]


def runs_forward(op: Scan) -> bool:
    """A gradient's scan doesn't. That is called many times at a few points, so it is compiled."""
    info = op.info
    return not (
        info.as_while
        or info.n_mit_mot
        or len(op.inner_outputs) > info.n_mit_sot + info.n_sit_sot + info.n_nit_sot
    )


class _Loop:
    """A scan's steps, each on the whole stack. For many draws that beats compiling it."""

    def __init__(self, node: Any, flags: Sequence[bool]) -> None:
        op = node.op
        if not runs_forward(op) or flags[0]:
            raise NotVectorisedError(str(op))
        self._info, self._flags = op.info, flags
        inputs = [x.type() for x in op.inner_inputs]
        self._step = Plan(inputs, inner_graph(op, inputs), len(inputs))

    def __call__(self, *inputs: Any) -> Any:
        info, n_steps = self._info, int(inputs[0])
        stacks = [x if flag else np.asarray(x)[None, None] for x, flag in zip(inputs, self._flags)]
        shape = np.broadcast_shapes(*(x.shape[:2] for x in stacks))
        all_taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
        ends = np.cumsum([1, info.n_seqs, len(all_taps), info.n_nit_sot])
        _, sequences, starts, lengths, fixed = (stacks[a:b] for a, b in pairwise([0, *ends, None]))
        series = [
            list(np.moveaxis(x[:, :, : -min(taps)], 2, 0)) for x, taps in zip(starts, all_taps)
        ]
        series += [[] for _ in lengths]
        for t in range(n_steps):
            earlier = [past[tap] for past, taps in zip(series, all_taps) for tap in taps]
            for past, value in zip(
                series, self._step(*(x[:, :, t] for x in sequences), *earlier, *fixed)
            ):
                past.append(value)
        kept = [*(x.shape[2] for x in starts), *(int(x.item()) for x in lengths)]
        results = [
            np.stack([np.broadcast_to(x, shape + x.shape[2:]) for x in past[-count:]], axis=2)
            for past, count in zip(series, kept)
        ]
        return results if len(results) > 1 else results[0]


_NONE = object()
"""Stands for a constant that is None."""


def _data(slot: _Slot) -> Any:
    return None if slot.constant is _NONE else slot.constant


def _key_of(node: Any) -> Hashable:
    try:
        hash(node.op)
    except TypeError:
        return node
    return node.op


def _sigmoid(x: Array, small: Array) -> Array:
    return np.maximum(small, x >= 0) / (1 + small)


def _is_true(x: Array) -> Array:
    return np.asarray(x, bool)


def _masked(live: Array, x: Array) -> Array:
    return x if live.all() else np.where(live, x, 0.0)
