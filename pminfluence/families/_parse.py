"""From a family's text to its object."""

from dataclasses import fields

from pminfluence._core.call_syntax import Call, parse_call
from pminfluence._core.checks import unknown
from pminfluence._core.errors import InputError
from pminfluence.families._family import CATALOGUE, Family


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
