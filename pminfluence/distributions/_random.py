"""Random variables built on a law: how PyMC draws them and evaluates their densities."""

import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.abstract import _logccdf, _logcdf, _logprob
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify
from pytensor.tensor.random.op import RandomVariable

from pminfluence._core.arrays import Array, Tensor
from pminfluence._graphs.calculus import register_once
from pminfluence._graphs.smooth import SmoothOp
from pminfluence.distributions._law import Law


class LocationScaleRV(RandomVariable):
    """A variable whose first two parameters are its location and scale, drawn by NumPy."""

    __props__ = (*RandomVariable.__props__, "law")

    def __init__(self, law: Any, **properties: Any) -> None:
        self.law = law
        super().__init__(**{"dtype": "float64", "signature": self._signature(), **properties})
        self._print_name = (self.name, f"\\operatorname{{{self.name}}}")

    def __setstate__(self, state: dict[str, Any]) -> None:
        _register_rewrites()
        self.__dict__.update(state)

    def make_node(self, *inputs: Any) -> Any:
        _register_rewrites()
        return super().make_node(*inputs)

    def _signature(self) -> str:
        raise NotImplementedError


@cache
def distribution_of(op: LocationScaleRV) -> Any:
    """The PyMC distribution class of an Op. It takes the parameters as one list."""
    return type(Continuous)(op.name, (Continuous,), {"rv_op": op, "__module__": __name__})


@_support_point.register(LocationScaleRV)
def _start(op: Any, rv: Tensor, rng: Tensor, size: Tensor, mu: Tensor, *_: Tensor) -> Tensor:
    return pt.full_like(rv, mu)


def checked(result: Tensor, law: Law, sigma: Tensor, shapes: Sequence[Tensor]) -> Tensor:
    conditions = [sigma > 0, *law.conditions(*shapes)]
    return check_parameters(result, *conditions, msg="sigma > 0, and shapes in their ranges")


class LawRV(LocationScaleRV):
    """mu + sigma · Z. Its parameters are mu, sigma and the law's shapes."""

    def _signature(self) -> str:
        return ",".join(["()"] * (2 + len(self.law.shape_names))) + "->()"

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        mu, sigma, *shapes, size = arguments
        if size is None:
            size = np.broadcast_shapes(*map(np.shape, (mu, sigma, *shapes)))
        return np.asarray(mu + sigma * self.law.draw(rng, size, *shapes))


def _evaluate(op: LawRV, method: str, value: Tensor, inputs: Any, limits: Any) -> Tensor:
    """A law's function of (value − mu) / sigma, which equals `limits` at −∞ and +∞."""
    _, size, mu, sigma, *shapes = inputs
    infinite = pt.isinf(value)
    z = (pt.switch(infinite, mu, value) - mu) / sigma
    result = getattr(op.law, method)(z, *shapes) - (pt.log(sigma) if method == "logpdf" else 0.0)
    result = pt.switch(infinite, pt.switch(value < 0, *limits), result)
    if not rv_size_is_none(size):
        result = result + pt.zeros(size)
    return checked(result, op.law, sigma, shapes)


@_logprob.register(LawRV)
def _log_density(op: LawRV, values: Any, *inputs: Tensor, **_: Any) -> Tensor:
    return _evaluate(op, "logpdf", values[0], inputs, (-np.inf, -np.inf))


@_logcdf.register(LawRV)
def _log_cdf(op: LawRV, value: Tensor, *inputs: Tensor, **_: Any) -> Tensor:
    return _evaluate(op, "logcdf", value, inputs, (-np.inf, 0.0))


@_logccdf.register(LawRV)
def _log_ccdf(op: LawRV, value: Tensor, *inputs: Tensor, **_: Any) -> Tensor:
    return _evaluate(op, "logsf", value, inputs, (0.0, -np.inf))


class _DrawInNumPy(Op):
    """Stands in for a random variable under Numba, which then treats it like SmoothOp."""

    __props__ = ("random",)

    def __init__(self, random: LocationScaleRV) -> None:
        self.random = random

    def perform(self, node: Any, inputs: Any, storage: Any) -> None:
        self.random.perform(node, inputs, storage)

    def do_constant_folding(self, graph: Any, node: Any) -> bool:
        return False


@node_rewriter([LocationScaleRV])
def _draw_in_numpy(graph: Any, node: Any) -> Any:
    return Apply(_DrawInNumPy(node.op), node.inputs, [out.type() for out in node.outputs]).outputs


def _register_rewrites() -> None:
    register_once("pminfluence_draws", _draw_in_numpy, "numba", 49.02)


@numba_funcify.register(_DrawInNumPy)
@numba_funcify.register(SmoothOp)
def _call_back_into_numpy(op: Op, node: Any, **_: Any) -> Any:
    """One call covers a whole array, so Numba's warning about slow object mode doesn't apply."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*object mode")
        return generate_fallback_impl(op, node)
