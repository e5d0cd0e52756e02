"""The logarithm of an integral as a smooth function of its inputs.

Differentiating through a quadrature makes a graph that takes a minute to compile. Here the
derivatives of log ∫ exp(h) are integrals too: E[hₐ], and E[hₐᵦ] + Cov(hₐ, hᵦ), under the weight
exp(h). PyTensor supplies the derivatives of h.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import legendre

from pminfluence._core.arrays import Array, Tensor
from pminfluence._graphs.calculus import BUILD_LOCK, partial_derivatives, scalars
from pminfluence._graphs.program import Program
from pminfluence._graphs.smooth import Partial, Smooth

# Adaptive Gauss-Legendre quadrature of many positive integrands at once, on the log scale.

_ORDER = 24
"""One panel of so many nodes resolves a smooth peak to the tolerance."""
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
# The integral, then Legendre coefficients halfway and at the end, whose decay predicts its error.
_DEGREES = [_ORDER // 2 - 2, _ORDER // 2 - 1, _ORDER - 2, _ORDER - 1]
_RULES = np.vstack(
    [_WEIGHTS, _WEIGHTS * _ORDER * legendre.legvander(_NODES, _ORDER)[:, _DEGREES].T]
)
_TOLERANCE = 1e-10
"""Second derivatives lose a few digits, and should keep seven."""
_MAX_LEVELS = 40
"""A panel halved so often is 1e-12 of its width, and only rounding is left."""
_MAX_PANELS_A_ROW = 64
"""An integrand that is noise would otherwise double the panels at each level."""
_ROWS_AT_ONCE = 512
"""Their nodes then stay in the processor's cache."""

Integrand = Callable[..., Sequence[Array]]


def log_integrals(
    integrand: Integrand, breaks: Array, arguments: Sequence[Array]
) -> tuple[Array, Array]:
    """For each row, log ∫ exp(h), and the means of further functions under the weight exp(h).

    `integrand(nodes, *arguments)` gives h and those functions. `breaks` (ends × rows) holds the
    ends of the first panels. An argument is a scalar or has a value for each row.
    """
    parts = []
    with np.errstate(all="ignore"):
        for start in range(0, breaks.shape[1], _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            chosen = [value[rows] if value.ndim else value for value in arguments]
            parts.append(_refine(integrand, breaks[:, rows], chosen))
    totals, means = zip(*parts)
    return np.concatenate(totals), np.concatenate(means, axis=1)


def _refine(integrand: Integrand, breaks: Array, arguments: Sequence[Array]) -> tuple[Array, Array]:
    n_rows = breaks.shape[1]
    widths = np.diff(breaks, axis=0)
    # So far out that the range rounds to a point, a sliver gives the logarithm to full accuracy.
    widths[-1] = np.where(widths.sum(axis=0) > 0, widths[-1], 1e-16 * (1e-30 + np.abs(breaks[-1])))
    panel, row = np.nonzero(widths != 0)
    half = widths[panel, row] / 2
    middle = breaks[panel, row] + half

    top = np.full(n_rows, -np.finfo(float).max)
    sums: Array | None = None
    for level in range(_MAX_LEVELS):
        nodes = middle + half * _NODES[:, None]
        log_height, *factors = integrand(nodes, *(a[row] if a.ndim else a for a in arguments))
        previous = top.copy()
        np.maximum.at(top, row, log_height.max(axis=0))
        if sums is None:
            sums = np.zeros((1 + len(factors), n_rows))
        sums *= np.exp(previous - top)

        height = np.exp(log_height - top[row])
        area, *coefficients = np.abs(_RULES @ height) * half
        halfway, last = coefficients[0] + coefficients[1], coefficients[2] + coefficients[3]
        total = sums[0] + np.bincount(row, area, n_rows)
        allowed = (_TOLERANCE + 1e-14 * np.abs(top)) * total
        rough = last * np.minimum(last / halfway, 1.0) > allowed[row]
        if level == _MAX_LEVELS - 1 or len(row) > _MAX_PANELS_A_ROW * n_rows:
            top[row[rough]] = np.nan
            rough[:] = False

        kept = np.where(rough, 0.0, half)
        sums[0] += np.bincount(row, np.where(rough, 0.0, area), n_rows)
        for target, factor in zip(sums[1:], factors):
            moment = _WEIGHTS @ (height * factor)
            if not np.isfinite(moment.sum()):
                moment = _WEIGHTS @ np.where(height > 0, height * factor, 0.0)
            target += np.bincount(row, moment * kept, n_rows)
        if not rough.any():
            break
        row, half = np.tile(row[rough], 2), half[rough] / 2
        middle = np.concatenate([middle[rough] - half, middle[rough] + half])
        half = np.tile(half, 2)
    assert sums is not None
    return top + np.log(sums[0]), sums[1:] / sums[0]


# The logarithm of an integral as a smooth function of its inputs.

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
        by_partial = {(): value, **dict(zip(moments, means))}
        return [
            (
                by_partial[p] - by_partial[p[:1]] * by_partial[p[1:]]
                if len(p) == 2
                else by_partial[p]
            ).reshape(shape)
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
