"""The slash of any symmetric law: Z / U^(1/q), with U uniform."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pminfluence._core.arrays import Array, Tensor
from pminfluence.distributions._integral import Integral
from pminfluence.distributions._law import Law
from pminfluence.distributions._symmetric import NEGLIGIBLE

MAX_DEPTH = 4
"""How many slashes may be nested. Every second one multiplies the work by about a hundred."""


@dataclass(frozen=True)
class _Mixture(Integral):
    """∫ w(s) e⁻ˢ f(z e⁻ˢ) ds, where w is the density of s = −log(U) / q. Smooth at z = 0.

    Two nested slashes make s a sum of two exponentials, and so still need only one integral.
    """

    base: Law
    layers: int

    def _log_mixing(self, s: Tensor, *rates: Tensor) -> Tensor:
        if self.layers == 1:
            return pt.log(rates[0]) - rates[0] * s
        first, second = rates
        gap = (first - second) * s / 2
        close = pt.abs(gap) < 0.02
        size = pt.switch(close, 1.0, pt.abs(gap))
        log_sinhc = pt.switch(
            close,
            gap**2 * (1 / 6 - gap**2 * (1 / 180 - gap**2 / 2835)),
            size + pt.log1p(-pt.exp(-2 * size)) - pt.log(2 * size),
        )
        return pt.log(first * second) + pt.log(s) - (first + second) / 2 * s + log_sinhc

    def log_integrand(self, s: Tensor, *inputs: Tensor) -> Tensor:
        z, rates, rest = inputs[0], inputs[1 : 1 + self.layers], inputs[1 + self.layers :]
        return self._log_mixing(s, *rates) - s + self.base.logpdf(z * pt.exp(-s), *rest)

    def breaks(self, *inputs: Tensor) -> list[Tensor]:
        z, rates, rest = inputs[0], inputs[1 : 1 + self.layers], inputs[1 + self.layers :]
        slow, fast = pt.minimum(rates[0], rates[-1]) + 1, pt.maximum(rates[0], rates[-1]) + 1
        # Far out, the mass lies where z e⁻ˢ is near 1.
        knee = pt.log(pt.maximum(pt.abs(z), 1.0))
        rise = self.base.logpdf(0.0 * z, *rest) - self.base.logpdf(z, *rest)
        fall = NEGLIGIBLE + 4 * (self.layers - 1)
        end = pt.minimum(knee + fall / slow, (fall + rise) / slow)
        layer = pt.switch(fast > 10 * slow, fall / fast, 0.0)
        inner = [layer, pt.maximum(layer, knee - 2), pt.maximum(layer, knee + 1)]
        return [0.0 * end, *(pt.minimum(s, end) for s in inner), end]


@dataclass(frozen=True)
class SlashLaw(Law):
    """Its shapes are q, then the base's."""

    base: Law

    @property
    def depth(self) -> int:
        return 1 + getattr(self.base, "depth", 0)

    @property
    def shape_names(self) -> tuple[str, ...]:
        inner = self.base.shape_names
        return ("q", *(f"base_{name}" if name.endswith("q") else name for name in inner))

    def conditions(self, *shapes: Tensor) -> list[Tensor]:
        return [shapes[0] > 0, *self.base.conditions(*shapes[1:])]

    def log_density(self, z: Tensor, *shapes: Tensor) -> Tensor:
        if isinstance(self.base, SlashLaw):
            return _Mixture(self.base.base, 2)(z, *shapes)
        return _Mixture(self.base, 1)(z, *shapes)

    def log_tail(self, depth: Tensor, *shapes: Tensor) -> Tensor:
        """By parts, F(−x) = F_base(−x) + x f(x) / q."""
        base = self.base.logcdf(-depth, *shapes[1:])
        density = self.logpdf(depth, *shapes)
        return density + pt.log(depth / shapes[0] + pt.exp(base - density))

    def draw(self, rng: np.random.Generator, size: Any, *shapes: Any) -> Array:
        stretch = np.exp(rng.standard_exponential(size) / shapes[0])
        return self.base.draw(rng, size, *shapes[1:]) * stretch

    def tail_index(self, *shapes: float) -> float:
        return min(shapes[0], self.base.tail_index(*shapes[1:]))

    def peak_order(self, *shapes: float) -> float:
        return self.base.peak_order(*shapes[1:])

    @property
    def is_scale_mixture(self) -> bool:
        return self.base.is_scale_mixture

    def size_biased(self, *shapes: Tensor) -> tuple[Tensor, Tensor, Sequence[Tensor]]:
        q = shapes[0]
        mass, factor, rest = self.base.size_biased(*shapes[1:])
        return mass * q / (q + 2), factor, (q + 2, *rest)
