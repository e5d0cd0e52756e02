"""The second tier: a graph that PyTensor compiles with Numba, and keeps in its cache on disk.

It wins where a call has only a few points. On larger stacks NumPy shares the work that they have in
common, and is the faster.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

from pminfluence._errors import ModelError, running_model
from pminfluence._graphs.calculus import BUILD_LOCK
from pminfluence._graphs.plan import Plan
from pminfluence._graphs.stacked_operations import looped
from pminfluence._types import Array, Tensor

_FEW_ENTRIES = 4
_STEP, _ELEMENT, _COMPILING = 3e-6, 0.3e-9, 0.05
"""In seconds for each of a plan's steps: what compiled code saves on a call and on each element,
and what compiling costs."""
_AGREEMENT = 1e-11


class Tiered:
    """Runs a plan until its calls have cost as much as compiling would. A job that has gone on so
    long is likely to go on as long again. Counts decide, not the clock, so every run is the same.
    """

    def __init__(
        self, plan: Plan, inputs: Sequence[Tensor], outputs: Sequence[Tensor], n_stacked: int
    ) -> None:
        self._plan, self._graph, self._n_stacked = plan, (inputs, outputs), n_stacked
        self.widths, self._width = plan.widths, max(plan.widths, default=0)
        self._spent, self._is_tried = 0.0, False
        self._native: Callable[..., list[Array]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_native": None, "_is_tried": False, "_spent": 0.0}

    def __call__(self, *inputs: Any) -> list[Array]:
        stacks = [x for x in inputs[: self._n_stacked] if x is not None]
        if not stacks or (self._is_tried and not self._native):
            return self._plan(*inputs)
        entries = max(map(len, stacks)) * max(x.shape[1] for x in stacks)
        if entries > _FEW_ENTRIES:
            return self._plan(*inputs)
        if self._native:
            return self._natively(self._native, inputs) or self._plan(*inputs)
        found = self._plan(*inputs)
        self._spent += _STEP + _ELEMENT * entries * self._width
        if self._spent >= _COMPILING and _are_finite(found):
            self._compile(inputs, found)
        return found

    def _natively(self, native: Callable[..., list[Array]], inputs: Sequence[Any]) -> list[Array]:
        """Nothing where there is no number, for the plan has its own ways to one."""
        try:
            found = native(*(x for x in inputs if x is not None))
        except (ArithmeticError, ValueError, IndexError, np.linalg.LinAlgError):
            return []
        return found if _are_finite(found) else []

    def _compile(self, given: Sequence[Any], expected: list[Array]) -> None:
        with BUILD_LOCK:
            if self._is_tried:
                return
            self._is_tried = True
            used = [i for i, x in enumerate(given) if x is not None]
            try:
                with warnings.catch_warnings(), running_model("the compiled graph"):
                    warnings.simplefilter("ignore")
                    warnings.filterwarnings("error", ".*object mode")
                    function = _jitted([self._graph[0][i] for i in used], self._graph[1])
                    native = looped(function, [i < self._n_stacked for i in used])
                    found = self._natively(native, given)
            except (ModelError, ImportError, Warning):
                # No Numba, an operation that it lacks, or a cache that can't be written.
                return
            if found and all(map(_agree, found, expected)):
                self._native = native


def _jitted(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Callable[..., Any]:
    """It keeps no state, so threads can share it."""
    mode = Mode("numba", RewriteDatabaseQuery(["fast_run"], exclude=["cxx_only", "BlasOpt"]))
    with pytensor.config.change_flags(cxx="", numba__fastmath=False, traceback__limit=0):
        function = pytensor.function(list(inputs), list(outputs), mode, on_unused_input="ignore")
    jitted, kinds = function.vm.jit_fn, [x.dtype for x in inputs]
    # Numba would compile again for an array that is strided or read-only.
    return lambda *values: jitted(*(np.array(x, own, order="C") for x, own in zip(values, kinds)))


def _are_finite(arrays: Sequence[Array]) -> bool:
    return all(np.isfinite(own.sum()) for own in arrays)


def _agree(found: Array, expected: Array) -> bool:
    """At a maximum a gradient is what is left of large terms, hence the 1."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    allowed = _AGREEMENT * (1 + np.abs(expected).max(initial=0.0))
    return found.shape[2:] == expected.shape[2:] and bool((abs(found - expected) <= allowed).all())
