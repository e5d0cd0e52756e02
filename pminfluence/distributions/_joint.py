"""Elliptical laws for the whole error vector: a density c · g(s) / σⁿ, with s = ‖e‖² / σ²."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from scipy import special

from pminfluence._core.arrays import Array, Tensor
from pminfluence.distributions._random import LocationScaleRV


@dataclass(frozen=True)
class Generator:
    """The density generator g. `n` is the dimension, and `shape` its one fixed shape, if any."""

    shape: float = 0.0

    def log_height(self, s: Tensor, n: Tensor, shape: Tensor) -> Tensor:
        raise NotImplementedError

    def log_radial_mass(self, n: Array) -> Array:
        """log ∫ s^(n/2 − 1) g(s) ds."""
        raise NotImplementedError

    def draw_square(self, rng: np.random.Generator, n: int, size: Any) -> Array:
        raise NotImplementedError

    @property
    def tail_index(self) -> float:
        return np.inf

    def log_constant(self, n: Any) -> Array:
        return special.gammaln(n / 2) - n / 2 * np.log(np.pi) - self.log_radial_mass(n)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        """Error vectors along the last axis: a uniform direction times a random length."""
        normal = rng.standard_normal(size)
        square = self.draw_square(rng, size[-1], (*size[:-1], 1))
        return normal * np.sqrt(square / np.sum(normal**2, axis=-1, keepdims=True))


class NormalGenerator(Generator):
    def log_height(self, s: Tensor, n: Tensor, shape: Tensor) -> Tensor:
        return -s / 2

    def log_radial_mass(self, n: Array) -> Array:
        return n / 2 * np.log(2) + special.gammaln(n / 2)

    def draw_square(self, rng: np.random.Generator, n: int, size: Any) -> Array:
        return rng.chisquare(n, size)


class LogisticGenerator(Generator):
    def log_height(self, s: Tensor, n: Tensor, shape: Tensor) -> Tensor:
        return -s - 2 * pt.softplus(-s)

    def log_radial_mass(self, n: Array) -> Array:
        # Dirichlet's eta function, which is continuous through the pole of zeta at 1.
        order = np.where(n == 4, 1 + 1e-9, n / 2 - 1)
        eta = -np.expm1((1 - order) * np.log(2)) * special.zeta(order)
        return special.gammaln(n / 2) + np.log(eta)

    def draw_square(self, rng: np.random.Generator, n: int, size: Any) -> Array:
        square = np.empty(size)
        pending = np.ones(size, dtype=bool)
        while pending.any():
            square[pending] = rng.standard_gamma(n / 2, pending.sum())
            pending &= rng.random(size) > special.expit(square) ** 2
        return square


class StudentGenerator(Generator):
    def log_height(self, s: Tensor, n: Tensor, shape: Tensor) -> Tensor:
        return -(shape + n) / 2 * pt.log1p(s / shape)

    def log_radial_mass(self, n: Array) -> Array:
        return n / 2 * np.log(self.shape) + special.betaln(n / 2, self.shape / 2)

    def draw_square(self, rng: np.random.Generator, n: int, size: Any) -> Array:
        return rng.chisquare(n, size) * self.shape / rng.chisquare(self.shape, size)

    @property
    def tail_index(self) -> float:
        return self.shape


class PowerGenerator(Generator):
    def log_height(self, s: Tensor, n: Tensor, shape: Tensor) -> Tensor:
        return -(s**shape) / 2

    def log_radial_mass(self, n: Array) -> Array:
        order = n / (2 * self.shape)
        return order * np.log(2) + special.gammaln(order) - np.log(self.shape)

    def draw_square(self, rng: np.random.Generator, n: int, size: Any) -> Array:
        return (2 * rng.standard_gamma(n / (2 * self.shape), size)) ** (1 / self.shape)


class JointRV(LocationScaleRV):
    """One draw of all n responses. Its parameters are their locations and their scales."""

    def _signature(self) -> str:
        return "(n),(n)->(n)"

    def rng_fn(self, rng: np.random.Generator, mu: Array, sigma: Array, size: Any) -> Array:
        shape = np.broadcast_shapes(mu.shape, sigma.shape, (*(size or ()), 1))
        return mu + sigma * self.law.draw(rng, shape)


@_logprob.register(JointRV)
def _log_density(op: JointRV, values: Any, *inputs: Tensor, **_: Any) -> Tensor:
    mu, sigma = inputs[2:]
    n = int(sigma.type.shape[-1])
    square = pt.sum(((values[0] - mu) / sigma) ** 2, axis=-1)
    height = op.law.log_height(square, np.float64(n), np.float64(op.law.shape))
    return op.law.log_constant(n) + height - pt.log(sigma).sum(axis=-1)
