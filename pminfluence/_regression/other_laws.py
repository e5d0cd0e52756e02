"""The error laws that are worth a try where a regression has surprising cases."""

from dataclasses import replace

from pminfluence._core import budget
from pminfluence._regression.likelihood import kernel_cost
from pminfluence._regression.solving import Problem, parameter_names
from pminfluence.families._catalogue import SkewNormal, SkewT, StudentT
from pminfluence.families._family import Family, declaration_of

_PILOTED_CASES = 20_000
"""Above this a part of the data finds the start, so a fit takes few passes over the whole."""


def other_problems(problem: Problem) -> list[Problem]:
    families = [law for law in (StudentT(), SkewNormal(), SkewT()) if law != problem.family]
    return [_under(problem, family) for family in families]


def _under(problem: Problem, family: Family) -> Problem:
    shapes, design = declaration_of(family).form.estimated, problem.sample.design
    renamed = {s.name: f"`{s.name}`" for s in shapes if s.name in design.names}
    design = replace(design, names=tuple(renamed.get(name, name) for name in design.names))
    sample = replace(problem.sample, design=design)
    names = parameter_names(sample, family)
    priors = {renamed.get(name, name): prior for name, prior in problem.given_priors.items()}
    priors = {name: prior for name, prior in priors.items() if name in names}
    method = "map" if problem.method == "map" else "ml"
    return Problem(sample, family, problem.restrictions, method, priors)


def is_quick(problem: Problem) -> bool:
    n_cases, n_columns = problem.sample.design.matrix.shape
    one_pass = kernel_cost(declaration_of(problem.family).form, problem.sample.response)
    one_pass += n_cases * n_columns**2 / 8
    return one_pass * (10 if n_cases > _PILOTED_CASES else 80) <= budget.OTHER_LAWS
