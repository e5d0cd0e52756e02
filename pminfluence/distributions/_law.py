"""A law is a standardised error distribution, written as PyTensor expressions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pminfluence._core.arrays import Array, Tensor
from pminfluence._graphs.calculus import BUILD_LOCK, partial_derivatives, scalars
from pminfluence._graphs.program import Program
from pminfluence._graphs.smooth import Partial, Smooth

_NARROW = 2e-3
"""In a narrower interval the difference of two cdfs cancels, so the density is used."""


@dataclass(frozen=True)
class Law:
    """Symmetric and unimodal, unless a subclass says otherwise. Shapes are passed by position."""

    @property
    def shape_names(self) -> tuple[str, ...]:
        return ()

    def conditions(self, *shapes: Tensor) -> list[Tensor]:
        """What valid shapes satisfy."""
        return [shape > 0 for shape in shapes]

    def log_density(self, z: Tensor, *shapes: Tensor) -> Tensor:
        raise NotImplementedError

    def log_tail(self, depth: Tensor, *shapes: Tensor) -> Tensor:
        """log F(−depth), for depth ≥ 0."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, size: Any, *shapes: Any) -> Array:
        raise NotImplementedError

    def mirrored(self, sign: Tensor, *shapes: Tensor) -> Sequence[Tensor]:
        """The shapes of the law of sign · Z."""
        return shapes

    def mean(self, *shapes: Tensor) -> Tensor:
        return pt.constant(0.0, dtype="float64")

    def tail_index(self, *shapes: float) -> float:
        """Moments exist below this order."""
        return np.inf

    def peak_order(self, *shapes: float) -> float:
        """The log-density falls like |z| to this power near 0. Below 2, its peak is a cusp."""
        return 2.0

    def size_biased(self, *shapes: Tensor) -> tuple[Tensor, Tensor, Sequence[Tensor]]:
        """For a normal scale mixture with precision U: (m, c, shapes*) such that
        E[U | z] f(z; shapes) = m · c f(cz; shapes*).
        """
        raise NotImplementedError

    @property
    def is_scale_mixture(self) -> bool:
        """Whether EM has an E-step for it."""
        return type(self).size_biased is not Law.size_biased

    def logpdf(self, z: Tensor, *shapes: Tensor) -> Tensor:
        return _Method(self, "log_density")(z, *shapes)

    def logcdf(self, z: Tensor, *shapes: Tensor) -> Tensor:
        return _Method(self, "_from_tails")(z, *shapes)

    def _from_tails(self, z: Tensor, *shapes: Tensor) -> Tensor:
        # Unlike abs, a constant sign leaves the right derivative at z = 0.
        sign = _sign(z <= 0)
        tail = _Method(self, "log_tail")(-sign * z, *self.mirrored(sign, *shapes))
        return pt.switch(z <= 0, tail, pt.log1p(-pt.exp(tail)))

    def logsf(self, z: Tensor, *shapes: Tensor) -> Tensor:
        return self.logcdf(-z, *self.mirrored(-1.0, *shapes))

    def log_between(self, z: Tensor, width: Tensor, *shapes: Tensor) -> Tensor:
        """log P(z < Z < z + width), from the nearer tail."""
        middle = z + width / 2
        sign = _sign(middle <= 0)
        facing = self.mirrored(sign, *shapes)
        # A difference of probabilities cancels across a narrow interval, where a two-point
        # Gauss rule on the density is exact to rounding.
        narrow = width < _NARROW
        half = pt.switch(narrow, _NARROW, width) / 2
        outer, inner = (self.logcdf(sign * middle + end, *facing) for end in (-half, half))
        offset = width / (2 * np.sqrt(3.0))
        low, high = (self.logpdf(middle + end, *shapes) for end in (-offset, offset))
        return pt.switch(
            narrow, pt.log(width / 2) + log_add(low, high), inner + pt.log(-pt.expm1(outer - inner))
        )


@dataclass(frozen=True)
class _Method(Smooth):
    """One of a law's functions of (z, shapes), differentiated once for all its callers."""

    law: Law
    name: str

    def evaluate(self, partials: tuple[Partial, ...], *inputs: Array) -> Sequence[Array]:
        return _program(self, partials, len(inputs))(*inputs)

    def cost(self, partials: tuple[Partial, ...], n_inputs: int) -> float:
        return _program(self, partials, n_inputs).cost


@cache
def _program(method: _Method, partials: tuple[Partial, ...], n_inputs: int) -> Program:
    with BUILD_LOCK:
        inputs = scalars(n_inputs)
        derivative = partial_derivatives(getattr(method.law, method.name)(*inputs), inputs)
        return Program(inputs, [derivative(*partial) for partial in partials], per_row=inputs[:1])


def _sign(positive: Tensor) -> Tensor:
    return 2.0 * pt.cast(positive, "float64") - 1.0


def log_add(larger: Tensor, other: Tensor) -> Tensor:
    """log(eᵃ + eᵇ), in a form whose derivatives don't overflow either."""
    return larger + pt.softplus(other - larger)
