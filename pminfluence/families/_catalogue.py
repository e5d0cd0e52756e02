"""The families, and how one is read from its text."""

from dataclasses import dataclass, fields
from typing import Any

from pminfluence._core.call_syntax import Call, parse_call
from pminfluence._core.errors import InputError, unknown
from pminfluence.distributions import _joint, _skew, _symmetric
from pminfluence.distributions._law import Law
from pminfluence.distributions._slash import MAX_DEPTH, SlashLaw
from pminfluence.families._family import CATALOGUE, Family, declaration_of, shapes_of, with_shapes

# From a family's text to its object.


def as_family(family: object) -> Family:
    if isinstance(family, type) and family in CATALOGUE.values():
        family = family()
    if isinstance(family, Family):
        return family
    if not isinstance(family, str):
        raise unknown("family", family, CATALOGUE)
    return _build(parse_call(family, "family", "normal, student_t(nu=3) or slash(normal, q=3)"))


def _build(call: Call) -> Family:
    if call.name not in CATALOGUE:
        raise unknown("family", call.name, CATALOGUE)
    family = CATALOGUE[call.name]
    names = [field.name for field in fields(family)]
    given = dict(zip(names, call.arguments))
    for name, value in call.keywords:
        if name not in names:
            raise unknown(f"shape of {call.name}", name, names)
        given[name] = value
    if len(given) < len(call.arguments) + len(call.keywords):
        raise InputError(
            f"Too many arguments for {call.name}. It takes: {', '.join(names) or 'none'}."
        )
    arguments = {
        name: (_build(value) if name == "base" else value.name)
        if isinstance(value, Call)
        else value
        for name, value in given.items()
    }
    return family(**arguments)


# The families.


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
        object.__setattr__(self, "base", as_family(self.base))
        declaration = declaration_of(self.base)
        law = declaration.form.law
        if declaration.generator or isinstance(law, _skew.SkewLaw):
            raise InputError(
                f"The base of a slash must be symmetric with independent errors, and {self.base} "
                "is not. Use normal, logistic, student_t, contaminated_normal, power_exponential "
                "or slash."
            )
        if SlashLaw(law).depth > MAX_DEPTH:
            raise InputError(f"The family is nested too deeply: the limit is {MAX_DEPTH} slashes.")
        super().__post_init__()

    def _parts(self) -> tuple[Law, dict[str, float | None]]:
        law, shapes = SlashLaw(declaration_of(self.base).form.law), shapes_of(self.base)
        return law, dict(zip(law.shape_names, [self.q, *shapes.values()]))

    def _fixing(self, values: dict[str, float]) -> Family:
        inner = {name.removeprefix("base_"): v for name, v in values.items() if name != "q"}
        return Slash(with_shapes(self.base, inner), values.get("q", self.q))

    def _arguments(self) -> list[str]:
        return [str(self.base), *super()._arguments()]


@dataclass(frozen=True, repr=False)
class JointNormal(Family):
    """All errors as one multivariate normal draw, ``joint_normal``."""

    _name = "joint_normal"
    _generator = _joint.NormalGenerator


@dataclass(frozen=True, repr=False)
class JointLogistic(Family):
    """Joint errors with the generator ``exp(-s) / (1 + exp(-s))**2``, ``joint_logistic``."""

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
    """Joint errors with the generator ``exp(-s ** eta / 2)``, ``joint_power_exponential``.

    Parameters
    ----------
    eta : float
        1 is the normal. It must be given.
    """

    _name = "joint_power_exponential"
    _generator = _joint.PowerGenerator
    eta: float | None = None
