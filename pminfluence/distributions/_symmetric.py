"""The symmetric laws."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pminfluence._core.arrays import Array, Tensor
from pminfluence._graphs.smooth import Partial, Smooth
from pminfluence.distributions._integral import Integral
from pminfluence.distributions._law import Law, log_add

NEGLIGIBLE = 32.0
"""An integral ends where its integrand has fallen by this much on the log scale."""
_LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class _NormalLogCdf(Smooth):
    ruled = (0,)

    def evaluate(self, partials: tuple[Partial, ...], *inputs: Array) -> Sequence[Array]:
        return [special.log_ndtr(inputs[0])]

    def rule(self, index: int, *inputs: Tensor) -> Tensor:
        return pt.exp(NormalLaw().logpdf(*inputs) - self(*inputs))


@dataclass(frozen=True)
class NormalLaw(Law):
    def logpdf(self, z: Tensor, *shapes: Tensor) -> Tensor:
        return -0.5 * z**2 - _LOG_SQRT_2PI

    def logcdf(self, z: Tensor, *shapes: Tensor) -> Tensor:
        return _NormalLogCdf()(z)

    def log_tail(self, depth: Tensor, *shapes: Tensor) -> Tensor:
        return self.logcdf(-depth)

    def draw(self, rng: np.random.Generator, size: Any, *shapes: Any) -> Array:
        return rng.standard_normal(size)

    def size_biased(self, *shapes: Tensor) -> tuple[Tensor, Tensor, Sequence[Tensor]]:
        return 1.0, 1.0, ()


@dataclass(frozen=True)
class LogisticLaw(Law):
    def log_density(self, z: Tensor, *shapes: Tensor) -> Tensor:
        return -pt.softplus(z) - pt.softplus(-z)

    def logcdf(self, z: Tensor, *shapes: Tensor) -> Tensor:
        return -pt.softplus(-z)

    def log_tail(self, depth: Tensor, *shapes: Tensor) -> Tensor:
        return self.logcdf(-depth)

    def draw(self, rng: np.random.Generator, size: Any, *shapes: Any) -> Array:
        return rng.logistic(size=size)


def log_cosh(s: Tensor) -> Tensor:
    return pt.log1p(2 * pt.sinh(s / 2) ** 2)


def log_t_peak(nu: Tensor) -> Tensor:
    """The t log-density at 0. For large ν its series replaces two log-gammas that cancel."""
    exact = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - 0.5 * pt.log(nu / 2)
    x = 1 / nu
    series = x * (-1 / 4 + x**2 * (1 / 24 + x**2 * (-1 / 20 + x**2 * 17 / 112)))
    return pt.switch(nu > 50, series, exact) - _LOG_SQRT_2PI


@dataclass(frozen=True)
class _StudentTail(Integral):
    """∫ cosh(s)^−ν from `start`: the t tail, with z = √ν sinh s."""

    ruled = (0,)

    def log_integrand(self, s: Tensor, *inputs: Tensor) -> Tensor:
        return -inputs[1] * log_cosh(s)

    def log_edge(self, index: int, *inputs: Tensor) -> Tensor:
        return self.log_integrand(inputs[0], *inputs)

    def breaks(self, *inputs: Tensor) -> list[Tensor]:
        start, nu = inputs
        fall = log_cosh(start) + NEGLIGIBLE / nu
        end = pt.minimum(fall + pt.log1p(pt.sqrt(-pt.expm1(-2 * fall))), 709.0)
        return [start, pt.switch(end - start < 10, start, start + 4), end]


@dataclass(frozen=True)
class StudentLaw(Law):
    @property
    def shape_names(self) -> tuple[str, ...]:
        return ("nu",)

    def log_density(self, z: Tensor, *shapes: Tensor) -> Tensor:
        (nu,) = shapes
        return log_t_peak(nu) - (nu + 1) / 2 * pt.log1p(z**2 / nu)

    def log_tail(self, depth: Tensor, *shapes: Tensor) -> Tensor:
        (nu,) = shapes
        start = pt.arcsinh(depth / pt.sqrt(nu))
        return log_t_peak(nu) + 0.5 * pt.log(nu) + _StudentTail()(start, nu)

    def draw(self, rng: np.random.Generator, size: Any, *shapes: Any) -> Array:
        return rng.standard_t(shapes[0], size)

    def tail_index(self, *shapes: float) -> float:
        return shapes[0]

    def size_biased(self, *shapes: Tensor) -> tuple[Tensor, Tensor, Sequence[Tensor]]:
        (nu,) = shapes
        return 1.0, pt.sqrt(1 + 2 / nu), (nu + 2,)


@dataclass(frozen=True)
class ContaminatedLaw(Law):
    @property
    def shape_names(self) -> tuple[str, ...]:
        return ("weight", "ratio")

    def conditions(self, *shapes: Tensor) -> list[Tensor]:
        weight, ratio = shapes
        return [weight > 0, weight < 1, ratio > 0]

    def log_density(self, z: Tensor, *shapes: Tensor) -> Tensor:
        weight, ratio = shapes
        wide = pt.log(weight / ratio) + NormalLaw().logpdf(z / ratio)
        return log_add(wide, pt.log1p(-weight) + NormalLaw().logpdf(z))

    def log_tail(self, depth: Tensor, *shapes: Tensor) -> Tensor:
        weight, ratio = shapes
        wide = pt.log(weight) + NormalLaw().log_tail(depth / ratio)
        return log_add(wide, pt.log1p(-weight) + NormalLaw().log_tail(depth))

    def draw(self, rng: np.random.Generator, size: Any, *shapes: Any) -> Array:
        weight, ratio = shapes
        return rng.standard_normal(size) * np.where(rng.random(size) < weight, ratio, 1.0)

    def size_biased(self, *shapes: Tensor) -> tuple[Tensor, Tensor, Sequence[Tensor]]:
        weight, ratio = shapes
        mass = 1 - weight + weight / ratio**2
        return mass, 1.0, (weight / ratio**2 / mass, ratio)


_FAR_POWER = 1e6
"""Beyond this the tail's asymptotic series is exact to rounding."""


def _even_power(z: Tensor, eta: Tensor) -> Tensor:
    """|z|^(2η). The speck keeps its derivatives from being 0 · ∞ at z = 0."""
    return pt.exp(eta * pt.log(z**2 + 1e-60))


@dataclass(frozen=True)
class _PowerTail(Integral):
    """∫ exp(−x^(2η) / 2) from `depth`, with x = eˢ."""

    ruled = (0,)

    def log_integrand(self, s: Tensor, *inputs: Tensor) -> Tensor:
        return s - pt.exp(2 * inputs[1] * s) / 2

    def log_edge(self, index: int, *inputs: Tensor) -> Tensor:
        return -_even_power(*inputs) / 2

    def rule(self, index: int, *inputs: Tensor) -> Tensor:
        """Far out, the density and the tail cancel to no digit, and a series gives their ratio."""
        eta, is_far = inputs[1], _even_power(*inputs) > _FAR_POWER
        power = pt.switch(is_far, _even_power(*inputs), _FAR_POWER)
        series = pt.log(eta) + (1 - 0.5 / eta) * pt.log(power) + (2 - 1 / eta) / power
        return -pt.exp(pt.switch(is_far, series, self.log_edge(index, *inputs) - self(*inputs)))

    def breaks(self, *inputs: Tensor) -> list[Tensor]:
        depth, eta = inputs
        start = pt.log(depth)
        end = pt.log(_even_power(depth, eta) + 2 * NEGLIGIBLE + 5 / eta) / (2 * eta)
        return [*(pt.maximum(start, s) for s in (-36.0, -8 / pt.maximum(eta, 1.0), 0.0)), end]


@dataclass(frozen=True)
class PowerLaw(Law):
    @property
    def shape_names(self) -> tuple[str, ...]:
        return ("eta",)

    def _log_peak(self, eta: Tensor) -> Tensor:
        power = 1 + 1 / (2 * eta)
        return -power * np.log(2.0) - pt.gammaln(power)

    def log_density(self, z: Tensor, *shapes: Tensor) -> Tensor:
        return self._log_peak(*shapes) - _even_power(z, *shapes) / 2

    def log_tail(self, depth: Tensor, *shapes: Tensor) -> Tensor:
        return self._log_peak(*shapes) + _PowerTail()(depth, *shapes)

    def draw(self, rng: np.random.Generator, size: Any, *shapes: Any) -> Array:
        power = 1 / (2 * np.asarray(shapes[0]))
        return rng.uniform(-1, 1, size) * (2 * rng.standard_gamma(1 + power, size)) ** power

    def peak_order(self, *shapes: float) -> float:
        return 2 * shapes[0]
