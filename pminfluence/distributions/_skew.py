"""Azzalini's skew-normal and skew-t laws."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pminfluence._core.arrays import Array, Tensor
from pminfluence.distributions._integral import Integral
from pminfluence.distributions._law import Law
from pminfluence.distributions._symmetric import NEGLIGIBLE, NormalLaw, StudentLaw, log_t_peak


@dataclass(frozen=True)
class SkewLaw(Law):
    """The law of X₁ given X₂ < αX₁, for a spherical pair (X₁, X₂) with margins `base`."""

    base: Law = NormalLaw()  # noqa: RUF009

    @property
    def shape_names(self) -> tuple[str, ...]:
        return ("alpha", *self.base.shape_names)

    def log_outside(self, square: Tensor, *rest: Tensor) -> Tensor:
        """log P(X₁² + X₂² > square)."""
        raise NotImplementedError

    def negligible_beyond(self, square: Tensor, *rest: Tensor) -> Tensor:
        """How much further than this squared radius the tail integral must reach."""
        raise NotImplementedError

    def conditional(self, z: Tensor, *rest: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        """(c, shapes) such that cX₂ given X₁ = z follows `base` with those shapes."""
        raise NotImplementedError

    def conditions(self, *shapes: Tensor) -> list[Tensor]:
        return self.base.conditions(*shapes[1:])

    def log_density(self, z: Tensor, *shapes: Tensor) -> Tensor:
        alpha, *rest = shapes
        factor, given = self.conditional(z, *rest)
        skewing = self.base.logcdf(alpha * z * factor, *given)
        return np.log(2.0) + self.base.logpdf(z, *rest) + skewing

    def log_tail(self, depth: Tensor, *shapes: Tensor) -> Tensor:
        alpha, *rest = shapes
        return _SkewTail(self)(pt.arcsinh(alpha), depth, *rest) - np.log(np.pi)

    def mirrored(self, sign: Tensor, *shapes: Tensor) -> Sequence[Tensor]:
        return (sign * shapes[0], *shapes[1:])

    def draw(self, rng: np.random.Generator, size: Any, *shapes: Any) -> Array:
        alpha = np.asarray(shapes[0], dtype=float)
        folded, free = np.abs(rng.standard_normal(size)), rng.standard_normal(size)
        return (alpha * folded + free) / np.sqrt(1 + alpha**2)

    def mean(self, *shapes: Tensor) -> Tensor:
        return np.sqrt(2 / np.pi) * shapes[0] / pt.sqrt(1 + shapes[0] ** 2)

    def tail_index(self, *shapes: float) -> float:
        return self.base.tail_index(*shapes[1:])

    def size_biased(self, *shapes: Tensor) -> tuple[Tensor, Tensor, Sequence[Tensor]]:
        mass, factor, rest = self.base.size_biased(*shapes[1:])
        return mass, factor, (shapes[0], *rest)


@dataclass(frozen=True)
class _SkewTail(Integral):
    """π F(−depth) = ∫ P(X₁² + X₂² > depth² cosh²s) / cosh s, from s = asinh α.

    The integrand is positive, so the far tail keeps its relative accuracy where Owen's T cancels.
    """

    law: SkewLaw
    ruled = (0, 1)

    def log_integrand(self, s: Tensor, *inputs: Tensor) -> Tensor:
        _, depth, *rest = inputs
        cosh = pt.cosh(s)
        return self.law.log_outside(depth**2 * cosh**2, *rest) - pt.log(cosh)

    def log_edge(self, index: int, *inputs: Tensor) -> Tensor:
        start, depth, *rest = inputs
        if index == 0:
            return self.log_integrand(start, *inputs)
        return np.log(np.pi) + self.law.logpdf(-depth, pt.sinh(start), *rest)

    def breaks(self, *inputs: Tensor) -> list[Tensor]:
        start, depth, *rest = inputs
        peak = pt.maximum(start, 0.0)
        reach = self.law.negligible_beyond(depth**2 * pt.cosh(peak) ** 2, *rest) / depth**2
        end = pt.minimum(pt.arcsinh(pt.sqrt(pt.sinh(peak) ** 2 + reach)), peak + NEGLIGIBLE)
        start = pt.maximum(start, -end)
        shoulder = pt.switch(end - peak < 2.5, pt.maximum(start, -0.5), peak + 1.5)
        # Near z = 0 the integrand has a faint cliff, which a panel's error estimate would miss.
        cliff = pt.switch(depth < 0.02, pt.clip(-pt.log(depth), shoulder, end), shoulder)
        return [start, pt.switch(start < -1.3, -0.5, start), shoulder, cliff, end]


@dataclass(frozen=True)
class SkewNormalLaw(SkewLaw):
    def log_outside(self, square: Tensor, *rest: Tensor) -> Tensor:
        return -square / 2

    def negligible_beyond(self, square: Tensor, *rest: Tensor) -> Tensor:
        return 2 * NEGLIGIBLE

    def conditional(self, z: Tensor, *rest: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        return 1.0, ()


@dataclass(frozen=True)
class SkewStudentLaw(SkewLaw):
    base: Law = StudentLaw()  # noqa: RUF009

    def log_outside(self, square: Tensor, *rest: Tensor) -> Tensor:
        (nu,) = rest
        return -nu / 2 * pt.log1p(square / nu)

    def negligible_beyond(self, square: Tensor, *rest: Tensor) -> Tensor:
        (nu,) = rest
        return (nu + square) * pt.expm1(2 * NEGLIGIBLE / (nu + 1))

    def conditional(self, z: Tensor, *rest: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        (nu,) = rest
        return pt.sqrt((nu + 1) / (nu + z**2)), (nu + 1,)

    def draw(self, rng: np.random.Generator, size: Any, *shapes: Any) -> Array:
        nu = shapes[1]
        return super().draw(rng, size, *shapes) * np.sqrt(nu / rng.chisquare(nu, size))

    def mean(self, *shapes: Tensor) -> Tensor:
        alpha, nu = shapes
        return 2 * nu / (nu - 1) * pt.exp(log_t_peak(nu)) * alpha / pt.sqrt(1 + alpha**2)
