"""The families. Each is a law, and the shapes that a user may fix."""

import numbers
from dataclasses import dataclass, fields
from typing import Any, ClassVar

from pminfluence._errors import InputError
from pminfluence._text import number_text
from pminfluence.distributions import _joint, _skew, _symmetric
from pminfluence.distributions._law import Law
from pminfluence.distributions._slash import MAX_DEPTH, SlashLaw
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
    _generator: ClassVar[type[_joint.Generator] | None] = None

    def __init_subclass__(cls) -> None:
        CATALOGUE[cls._name] = cls

    def __post_init__(self) -> None:
        for name, value in self._own_shapes().items():
            domain = shape_named(name).domain
            if value is None and self._generator:
                raise InputError(
                    f"{self._name} needs {name}, which has no estimate from one draw of the "
                    f"errors. Write {self._name}({name}=3), for example."
                )
            number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if value is not None and not (number and domain.contains(value)):
                raise InputError(
                    f"{name} of {self._name} must be {domain.value}, not {value!r}."
                    + ("" if self._generator else " Leave it out to estimate it.")
                )

    def _own_shapes(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "base"}

    def _parts(self) -> tuple[Law, dict[str, float | None]]:
        return self._law, self._own_shapes()

    def _fixing(self, values: dict[str, float]) -> "Family":
        return type(self)(**{**self._own_shapes(), **values})

    def _arguments(self) -> list[str]:
        shapes = self._own_shapes().items()
        return [f"{name}={number_text(value)}" for name, value in shapes if value is not None]

    def __repr__(self) -> str:
        arguments = ", ".join(self._arguments())
        return f"{self._name}({arguments})" if arguments else self._name


@dataclass(frozen=True, repr=False)
class Normal(Family):
    """Normal errors, ``normal``. With censoring this is the Tobit model."""

    _name = "normal"
    _law = _symmetric.NormalLaw()


@dataclass(frozen=True, repr=False)
class Logistic(Family):
    """Logistic errors, ``logistic``."""

    _name = "logistic"
    _law = _symmetric.LogisticLaw()


@dataclass(frozen=True, repr=False)
class StudentT(Family):
    """Student-t errors, ``student_t``.

    Parameters
    ----------
    nu : float, optional
        Degrees of freedom.
    """

    _name = "student_t"
    _law = _symmetric.StudentLaw()
    nu: float | None = None


@dataclass(frozen=True, repr=False)
class SkewNormal(Family):
    """Azzalini's skew-normal errors, ``skew_normal``.

    Parameters
    ----------
    alpha : float, optional
        Slant.
    """

    _name = "skew_normal"
    _law = _skew.SkewNormalLaw()
    alpha: float | None = None


@dataclass(frozen=True, repr=False)
class SahuSkewNormal(Family):
    """Skew-normal errors written ``sigma * Z + delta * |T|``, ``sahu_skew_normal``.

    Parameters
    ----------
    delta : float, optional
        The scale of the half-normal part, in the response's units.
    """

    _name = "sahu_skew_normal"
    _law = _skew.SkewNormalLaw()
    delta: float | None = None


@dataclass(frozen=True, repr=False)
class SkewT(Family):
    """Azzalini and Capitanio's skew-t errors, ``skew_t``.

    Parameters
    ----------
    alpha, nu : float, optional
        Slant and degrees of freedom.
    """

    _name = "skew_t"
    _law = _skew.SkewStudentLaw()
    alpha: float | None = None
    nu: float | None = None


@dataclass(frozen=True, repr=False)
class ContaminatedNormal(Family):
    """A mixture of a narrow and a wide normal, ``contaminated_normal``.

    Parameters
    ----------
    weight, ratio : float, optional
        The wide part's share, and its standard deviation over the narrow part's.
    """

    _name = "contaminated_normal"
    _law = _symmetric.ContaminatedLaw()
    weight: float | None = None
    ratio: float | None = None


@dataclass(frozen=True, repr=False)
class PowerExponential(Family):
    """Errors with density proportional to ``exp(-|z| ** (2 * eta) / 2)``, ``power_exponential``.

    Parameters
    ----------
    eta : float, optional
        1 is the normal. A fit needs more than 0.5.
    """

    _name = "power_exponential"
    _law = _symmetric.PowerLaw()
    eta: float | None = None


@dataclass(frozen=True, repr=False)
class Slash(Family):
    """A symmetric error divided by ``U ** (1 / q)`` for uniform U, ``slash(base, q=...)``.

    Parameters
    ----------
    base : Family or str, default normal
        Any symmetric family with independent errors, another slash included.
    q : float, optional
        The tail index. An inner slash's is reported as ``base_q``.
    """

    _name = "slash"
    base: Any = "normal"
    q: float | None = None

    def __post_init__(self) -> None:
        from pminfluence.families._parse import as_family

        object.__setattr__(self, "base", as_family(self.base))
        law = None if self.base._generator else self.base._parts()[0]
        if law is None or isinstance(law, _skew.SkewLaw):
            raise InputError(
                f"The base of a slash must be symmetric with independent errors, and {self.base} "
                "is not. Use normal, logistic, student_t, contaminated_normal, power_exponential "
                "or slash."
            )
        if SlashLaw(law).depth > MAX_DEPTH:
            raise InputError(f"The family is nested too deeply: the limit is {MAX_DEPTH} slashes.")
        super().__post_init__()

    def _parts(self) -> tuple[Law, dict[str, float | None]]:
        base, shapes = self.base._parts()
        law = SlashLaw(base)
        return law, dict(zip(law.shape_names, [self.q, *shapes.values()]))

    def _fixing(self, values: dict[str, float]) -> Family:
        inner = {name.removeprefix("base_"): v for name, v in values.items() if name != "q"}
        return Slash(self.base._fixing(inner), values.get("q", self.q))

    def _arguments(self) -> list[str]:
        return [str(self.base), *super()._arguments()]


@dataclass(frozen=True, repr=False)
class JointNormal(Family):
    """All errors as one multivariate normal draw, ``joint_normal``."""

    _name = "joint_normal"
    _generator = _joint.NormalGenerator


@dataclass(frozen=True, repr=False)
class JointLogistic(Family):
    """All errors as one draw with generator ``exp(-s) / (1 + exp(-s))**2``, ``joint_logistic``."""

    _name = "joint_logistic"
    _generator = _joint.LogisticGenerator


@dataclass(frozen=True, repr=False)
class JointStudentT(Family):
    """All errors as one multivariate t draw, ``joint_student_t(nu=...)``.

    Parameters
    ----------
    nu : float
        Degrees of freedom. They must be given.
    """

    _name = "joint_student_t"
    _generator = _joint.StudentGenerator
    nu: float | None = None


@dataclass(frozen=True, repr=False)
class JointPowerExponential(Family):
    """All errors as one draw with generator ``exp(-s ** eta / 2)``, ``joint_power_exponential``.

    Parameters
    ----------
    eta : float
        1 is the normal. It must be given.
    """

    _name = "joint_power_exponential"
    _generator = _joint.PowerGenerator
    eta: float | None = None


def declaration_of(family: Family) -> Declaration:
    if family._generator:
        generator = family._generator(*map(float, family._own_shapes().values()))
        return Declaration(Form(_symmetric.NormalLaw(), (), ()), (), generator)
    law, shapes = family._parts()
    values = tuple(None if value is None else float(value) for value in shapes.values())
    free = tuple(value is None for value in values)
    return Declaration(Form(law, tuple(map(shape_named, shapes)), free), values)


def shapes_of(family: Family) -> dict[str, float | None]:
    return family._own_shapes() if family._generator else family._parts()[1]


def with_shapes(family: Family, values: dict[str, float]) -> Family:
    """The same family with those shapes fixed."""
    return family._fixing(values)
