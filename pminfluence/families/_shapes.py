"""Shape parameters: their ranges, their unconstrained scales, their starts and weak priors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum
from functools import cache

import numpy as np
import pytensor.tensor as pt

from pminfluence._core.types import Array, Tensor
from pminfluence._graphs.calculus import BUILD_LOCK, scalars, taylor_terms
from pminfluence._graphs.program import Program


class Domain(Enum):
    """A parameter's range, with the map onto it from the unconstrained scale."""

    LINE = "a finite number"
    WIDE_LINE = "a finite real number"
    POSITIVE = "a positive number"
    FROM_ONE = "at least 1"
    SHARE = "strictly between 0 and 1"

    def constrain(self, x: Tensor) -> Tensor:
        maps = {
            Domain.LINE: lambda x: x,
            Domain.WIDE_LINE: pt.sinh,
            Domain.POSITIVE: pt.exp,
            Domain.FROM_ONE: lambda x: 1 + pt.exp(x),
            Domain.SHARE: pt.sigmoid,
        }
        return maps[self](x)

    def unconstrain(self, value: Array | float) -> Array:
        maps: dict[Domain, Callable[[Array], Array]] = {
            Domain.LINE: lambda v: v,
            Domain.WIDE_LINE: np.arcsinh,
            Domain.POSITIVE: np.log,
            Domain.FROM_ONE: lambda v: np.log(v - 1),
            Domain.SHARE: lambda v: np.log(v) - np.log1p(-v),
        }
        with np.errstate(all="ignore"):
            return maps[self](np.asarray(value, dtype=float))

    def value_and_derivative(self, x: Array) -> list[Array]:
        return _program(self)(x)

    def contains(self, value: float) -> bool:
        return bool(
            np.isfinite(self.unconstrain(value)) or (self is Domain.FROM_ONE and value == 1)
        )


@cache
def _program(domain: Domain) -> Program:
    with BUILD_LOCK:
        (x,) = scalars(1)
        return Program([x], taylor_terms(domain.constrain(x), [x], 1))


@dataclass(frozen=True)
class Shape:
    name: str
    domain: Domain
    limits: tuple[float, float]
    """An estimate that reaches one of these has run off, and is held there."""
    starts: tuple[float, ...]
    prior: tuple[str, tuple[tuple[str, float], ...]]
    """The name of a PyMC distribution, and its keywords."""
    is_slant: bool = False
    """Whether 0 means symmetry, where the likelihood can have a saddle."""
    in_response_units: bool = False


_SHAPES = {
    shape.name: shape
    for shape in (
        Shape("nu", Domain.POSITIVE, (0.1, 1e6), (5.0,), ("Gamma", (("alpha", 2), ("beta", 0.1)))),
        Shape("q", Domain.POSITIVE, (0.1, 1e4), (4.0,), ("Gamma", (("alpha", 2), ("beta", 0.2)))),
        Shape(
            "eta", Domain.POSITIVE, (0.6, 20), (1.0,), ("LogNormal", (("mu", 0.25), ("sigma", 0.5)))
        ),
        Shape(
            "weight",
            Domain.SHARE,
            (1e-7, 1 - 1e-4),
            (0.1, 0.5),
            ("Beta", (("alpha", 2), ("beta", 4))),
        ),
        Shape(
            "ratio",
            Domain.FROM_ONE,
            (1.001, 1e9),
            (3.0,),
            ("TruncatedNormal", (("mu", 3), ("sigma", 5), ("lower", 1))),
        ),
        Shape(
            "alpha",
            Domain.WIDE_LINE,
            (-1e3, 1e3),
            (2.0, -2.0),
            ("StudentT", (("nu", 4), ("sigma", 3))),
            is_slant=True,
        ),
        Shape(
            "delta",
            Domain.LINE,
            (-np.inf, np.inf),
            (2.0, -2.0),
            ("Normal", (("sigma", 3),)),
            is_slant=True,
            in_response_units=True,
        ),
    )
}


def shape_named(name: str) -> Shape:
    """`base_q`, the q of an inner slash, is a q like any other."""
    return replace(_SHAPES[name.replace("base_", "")], name=name)
