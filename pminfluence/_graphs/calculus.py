"""Derivatives of scalar graphs, and the place of our Ops' rewrites in PyTensor's database."""

import threading
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.gradient import NullTypeGradError
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.math import ProdWithoutZeros

from pminfluence._core.arrays import Tensor

# Derivatives of scalar graphs.

NO_DERIVATIVE = NullTypeGradError, NotImplementedError, MethodNotDefined
"""What PyTensor raises for a derivative that it lacks."""


class _BuildLock:
    """Held while a graph is built or rewritten, for PyTensor's configuration is global. The graphs
    are in double precision, whatever the user's floatX.
    """

    def __init__(self) -> None:
        self._lock, self._earlier = threading.RLock(), list[str]()

    def __enter__(self) -> None:
        self._lock.acquire()
        self._earlier.append(pytensor.config.floatX)
        if self._earlier[-1] != "float64":
            pytensor.config.floatX = "float64"

    def __exit__(self, *details: object) -> None:
        if (earlier := self._earlier.pop()) != "float64":
            pytensor.config.floatX = earlier
        self._lock.release()


BUILD_LOCK = _BuildLock()


def scalars(count: int) -> list[Tensor]:
    return [pt.dscalar() for _ in range(count)]


def gradient(output: Tensor, variables: Sequence[Tensor]) -> list[Tensor]:
    """Partial derivatives, which are zero where the output doesn't depend on the variable."""
    # Recording where each new variable was made takes a third of the time.
    with BUILD_LOCK, pytensor.config.change_flags(traceback__limit=0):
        try:
            return list(pt.grad(output, list(variables), disconnected_inputs="ignore"))
        except TypeError as error:
            # For this one PyTensor fails as it passes the lack on, and not with its usual error.
            if any(
                x.owner and isinstance(x.owner.op, ProdWithoutZeros) for x in ancestors([output])
            ):
                raise NotImplementedError("a product's second derivative") from error
            raise


def partial_derivatives(output: Tensor, variables: Sequence[Tensor]) -> Callable[..., Tensor]:
    """A function from positions in `variables` to the derivative in those, built on demand."""

    @cache
    def derivative(*positions: int) -> Tensor:
        if not positions:
            return output
        return gradient(derivative(*positions[:-1]), [variables[positions[-1]]])[0]

    return derivative


def taylor_terms(output: Tensor, variables: Sequence[Tensor], order: int) -> list[Tensor]:
    """The value; then the gradient; then the Hessian's upper triangle, row by row."""
    first = gradient(output, variables) if order >= 1 else []
    second = [gradient(slope, variables[i:]) for i, slope in enumerate(first) if order >= 2]
    return [output, *first, *(entry for row in second for entry in row)]


def kept(cache: dict[Hashable, Any], key: Hashable, build: Callable[[], Any]) -> Any:
    """The one cache of graphs and of what is compiled from them: each is built once."""
    with BUILD_LOCK:
        if key not in cache:
            cache[key] = build()
        return cache[key]


# Our Ops' rewrites, which join PyTensor's database only once a graph has such an Op.


def register_once(name: str, rewriter: Any, tag: str, position: float) -> None:
    """An Op has no other way to bring its rewrites, and the user's sampler picks the mode."""
    if name not in optdb:
        with BUILD_LOCK:
            if name not in optdb:
                optdb.register(name, in2out(rewriter), tag, position=position)
