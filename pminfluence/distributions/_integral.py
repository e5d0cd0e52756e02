"""The logarithm of an integral as a smooth function of its inputs.

Differentiating through a quadrature makes a graph that takes a minute to compile. Here the
derivatives of log ∫ exp(h) are integrals too: E[hₐ], and E[hₐᵦ] + Cov(hₐ, hᵦ), under the weight
exp(h). PyTensor supplies the derivatives of h.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytensor.tensor as pt

from pminfluence._core.types import Array, Tensor
from pminfluence._graphs.calculus import BUILD_LOCK, partial_derivatives, scalars
from pminfluence._graphs.program import Program
from pminfluence._graphs.smooth import Partial, Smooth
from pminfluence.distributions._quadrature import log_integrals

_TYPICAL_NODES = 30
"""About what the quadrature uses for a row. It only sets a cost."""


@dataclass(frozen=True)
class Integral(Smooth):
    """log ∫ exp(log_integrand(s, *inputs)) ds. Its `ruled` inputs cut the range from below."""

    def log_integrand(self, s: Tensor, *inputs: Tensor) -> Tensor:
        raise NotImplementedError

    def breaks(self, *inputs: Tensor) -> list[Tensor]:
        """The ends of the first panels, ascending. Nothing that matters lies outside them."""
        raise NotImplementedError

    def log_edge(self, index: int, *inputs: Tensor) -> Tensor:
        """The logarithm of minus the integral's derivative in a ruled input."""
        raise NotImplementedError

    def rule(self, index: int, *inputs: Tensor) -> Tensor:
        return -pt.exp(self.log_edge(index, *inputs) - self(*inputs))

    def cost(self, partials: tuple[Partial, ...], n_inputs: int) -> float:
        return _TYPICAL_NODES * (20 + _integrand(self, n_inputs, _moments(partials)).cost)

    def evaluate(self, partials: tuple[Partial, ...], *inputs: Array) -> Sequence[Array]:
        shape = np.broadcast_shapes(*map(np.shape, inputs))
        if 0 in shape:
            return [np.empty(shape) for _ in partials]
        arguments = [
            value.reshape(())[()] if value.size == 1 else np.broadcast_to(value, shape).ravel()
            for value in map(np.asarray, inputs)
        ]
        ends = _breaks(self, len(inputs))(*arguments)
        breaks = np.empty((len(ends), int(np.prod(shape))))
        for target, end in zip(breaks, ends):
            target[:] = end
        moments = _moments(partials)
        value, means = log_integrals(_integrand(self, len(inputs), moments), breaks, arguments)
        found = {(): value, **dict(zip(moments, means))}
        return [
            (found[p] - found[p[:1]] * found[p[1:]] if len(p) == 2 else found[p]).reshape(shape)
            for p in partials
        ]


def _moments(partials: tuple[Partial, ...]) -> tuple[Partial, ...]:
    return tuple(sorted({*filter(None, partials), *((i,) for p in partials for i in p)}))


@cache
def _breaks(integral: Integral, n_inputs: int) -> Program:
    with BUILD_LOCK:
        inputs = scalars(n_inputs)
        return Program(inputs, integral.breaks(*inputs))


@cache
def _integrand(integral: Integral, n_inputs: int, moments: tuple[Partial, ...]) -> Program:
    with BUILD_LOCK:
        s, *inputs = scalars(1 + n_inputs)
        log_height = integral.log_integrand(s, *inputs)
        slope = partial_derivatives(log_height, inputs)
        factors = [slope(*p) + (slope(p[0]) * slope(p[1]) if p[1:] else 0.0) for p in moments]
        return Program([s, *inputs], [log_height, *factors], per_row=[s])
