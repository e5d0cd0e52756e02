"""What every family is: a law, and the shapes that a user may fix."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from enum import Enum
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from pminfluence._core.arrays import Array, Tensor
from pminfluence._core.call_syntax import number_text
from pminfluence._core.errors import InputError
from pminfluence._graphs.calculus import BUILD_LOCK, scalars, taylor_terms
from pminfluence._graphs.program import Program
from pminfluence.distributions._joint import Generator
from pminfluence.distributions._law import Law
from pminfluence.distributions._symmetric import NormalLaw

# Shape parameters: their ranges, their unconstrained scales, their starts and weak priors.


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


# What the rest of the library knows of a family.


@dataclass(frozen=True)
class Form:
    """A family apart from the values of its fixed shapes. Kernels are built once a form."""

    law: Law
    shapes: tuple[Shape, ...]
    free: tuple[bool, ...]

    def standardize(self, sigma: Tensor, shapes: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """The law's own scale and shapes, from the family's."""
        if self.shapes and self.shapes[0].in_response_units:
            delta = shapes[0]
            return pt.sqrt(sigma**2 + delta**2), [delta / sigma]
        return sigma, list(shapes)

    @cached_property
    def estimated(self) -> tuple[Shape, ...]:
        return tuple(shape for shape, free in zip(self.shapes, self.free) if free)


@dataclass(frozen=True)
class Declaration:
    form: Form
    values: tuple[float | None, ...]
    """Each shape's fixed value, or None where it is estimated."""
    generator: Generator | None = None
    """Set for a joint family, whose errors are not independent."""


# What every family is: a law, and the shapes that a user may fix.

CATALOGUE: dict[str, type["Family"]] = {}


@dataclass(frozen=True, repr=False)
class Family:
    """An error law. Its ``str`` is the text that ``family=`` and the command line take.

    A shape that is given is held fixed, and one left out is estimated.
    """

    _name: ClassVar[str]
    _law: ClassVar[Law]
    _generator: ClassVar[type[Generator] | None] = None

    def __init_subclass__(cls) -> None:
        CATALOGUE[cls._name] = cls

    def __post_init__(self) -> None:
        for name, value in self._declared_shapes().items():
            domain = shape_named(name).domain
            if value is None and self._generator:
                raise InputError(
                    f"{self._name} needs {name}, which can't be estimated: under a joint family, "
                    f"all the errors are a single observation. Write {self._name}({name}=3), for "
                    "example."
                )
            number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if value is not None and not (number and domain.contains(value)):
                raise InputError(
                    f"{name} of {self._name} must be {domain.value}, not {value!r}."
                    + ("" if self._generator else " Leave it out to estimate it.")
                )

    def _declared_shapes(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "base"}

    def _parts(self) -> tuple[Law, dict[str, float | None]]:
        return self._law, self._declared_shapes()

    def _declaration(self) -> Declaration:
        if self._generator:
            generator = self._generator(*map(float, self._declared_shapes().values()))
            return Declaration(Form(NormalLaw(), (), ()), (), generator)
        law, shapes = self._parts()
        values = tuple(None if value is None else float(value) for value in shapes.values())
        free = tuple(value is None for value in values)
        return Declaration(Form(law, tuple(map(shape_named, shapes)), free), values)

    def _shapes(self) -> dict[str, float | None]:
        return self._declared_shapes() if self._generator else self._parts()[1]

    def _fixing(self, values: dict[str, float]) -> "Family":
        return type(self)(**{**self._declared_shapes(), **values})

    def _arguments(self) -> list[str]:
        shapes = self._declared_shapes().items()
        return [f"{name}={number_text(value)}" for name, value in shapes if value is not None]

    def __repr__(self) -> str:
        arguments = ", ".join(self._arguments())
        return f"{self._name}({arguments})" if arguments else self._name


def declaration_of(family: Family) -> Declaration:
    return family._declaration()  # noqa: SLF001


def shapes_of(family: Family) -> dict[str, float | None]:
    return family._shapes()  # noqa: SLF001


def with_shapes(family: Family, values: dict[str, float]) -> Family:
    """The same family with those shapes fixed."""
    return family._fixing(values)  # noqa: SLF001
