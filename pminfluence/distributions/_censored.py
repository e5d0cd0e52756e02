"""A case's log-likelihood under each kind of censoring, and the response as a PyMC variable."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob

from pminfluence._core.arrays import Array, Tensor
from pminfluence._data.censoring import Kind
from pminfluence.distributions._law import Law
from pminfluence.distributions._random import LocationScaleRV, checked
from pminfluence.distributions._tabulated import TabulatedLaw


def case_loglik(
    law: Law, kind: Kind, residual: Tensor, width: Tensor, sigma: Tensor, shapes: Sequence[Tensor]
) -> Tensor:
    """`residual` is the value, limit or lower end less the location; `width` is an interval's."""
    z = residual / sigma
    if kind == Kind.NONE:
        return law.logpdf(z, *shapes) - pt.log(sigma)
    if kind == Kind.INTERVAL:
        return law.log_between(z, width / sigma, *shapes)
    return (law.logcdf if kind == Kind.LEFT else law.logsf)(z, *shapes)


class ResponseRV(LocationScaleRV):
    """A weighted, censored response. A censored case's value is its limit, which moves with it.

    Its parameters are mu, sigma, the law's shapes, and then constants for each case: the kind of
    censoring, an interval's width, the weight, and the limits at which draws are censored.
    """

    def _signature(self) -> str:
        return ",".join(["()"] * (7 + len(self.law.shape_names))) + "->()"

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        mu, sigma, *shapes, _, _, _, lower, upper, size = arguments
        size = np.broadcast_shapes(np.shape(mu), size or ())
        return np.clip(mu + sigma * self.law.draw(rng, size, *shapes), lower, upper)


class TabulatedResponseRV(ResponseRV):
    """The same, with its integrals from tables. `free` marks the shapes that vary."""

    __props__ = (*ResponseRV.__props__, "free")

    def __init__(self, law: Law, free: tuple[bool, ...], **properties: Any) -> None:
        self.free = free
        super().__init__(law, **properties)


@_logprob.register(ResponseRV)
def _log_density(op: ResponseRV, values: Any, *inputs: Tensor, **_: Any) -> Tensor:
    _, _, mu, sigma, *shapes, kinds, widths, weights, _, _ = inputs
    residual = values[0] - mu
    result = pt.zeros_like(residual)
    law = TabulatedLaw(op.law, op.free) if isinstance(op, TabulatedResponseRV) else op.law
    for kind in np.unique(kinds.data):
        rows = np.flatnonzero(kinds.data == kind)
        width, scale, *shape_values = (
            value if value.broadcastable[-1] else value[..., rows]
            for value in (widths, sigma, *shapes)
        )
        terms = case_loglik(law, Kind(kind), residual[..., rows], width, scale, shape_values)
        result = result[..., rows].set(terms)
    return checked(weights * result, op.law, sigma, shapes)
