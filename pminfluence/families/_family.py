"""What every family is: a law, and the shapes that a user may fix."""

import numbers
from dataclasses import dataclass, fields
from typing import Any, ClassVar

from pminfluence._core.call_syntax import number_text
from pminfluence._core.errors import InputError
from pminfluence.distributions._joint import Generator
from pminfluence.distributions._law import Law
from pminfluence.distributions._symmetric import NormalLaw
from pminfluence.families._declaration import Declaration, Form
from pminfluence.families._shapes import shape_named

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
