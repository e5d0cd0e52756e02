"""From a sample and a family to the maximum."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pminfluence._core.cores import cores_for
from pminfluence._core.errors import FitError, InputError
from pminfluence._core.notes import fit_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.types import Array
from pminfluence._core.wording import listing, named
from pminfluence._data.censoring import Kind
from pminfluence._data.restrictions import Restrictions
from pminfluence._data.sample import Sample
from pminfluence._fitting.abilities import Irregular
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.objective import Objective
from pminfluence._fitting.search import best_row, drifting, estimate_of, search
from pminfluence._regression import existence
from pminfluence._regression.basis import least_squares_basis
from pminfluence._regression.coordinates import Coordinates
from pminfluence._regression.em import em_ends
from pminfluence._regression.joint import JointObjective
from pminfluence._regression.least_squares import LeastSquaresObjective
from pminfluence._regression.likelihood import RegressionObjective
from pminfluence._regression.priors import Priors, into_support, log_prior, resolve_priors
from pminfluence._regression.starts import starting_points
from pminfluence.families._catalogue import Normal
from pminfluence.families._family import Family, declaration_of

_CHEAP = 1e6
"""Below this cost, one more information takes about a millisecond."""
_ON_THE_CUSP = 1e-9
"""A standardised residual that is 0 to the precision of the search."""
_NEAR_THE_CUSP = 1e-3
"""So near the density's cusp that its second derivative there is no guide."""


@dataclass(frozen=True, eq=False)
class Problem:
    sample: Sample
    family: Family
    restrictions: Restrictions
    method: str
    given_priors: dict[str, Any]
    priors: Priors | None = None
    """Once resolved they are kept, so that a refit without some cases has the same priors."""


@dataclass(frozen=True, eq=False)
class Solution:
    problem: Problem
    estimate: Estimate
    n_iterations: int
    caveats: list[Note]


def parameter_names(sample: Sample, family: Family) -> list[str]:
    shapes = declaration_of(family).form.estimated
    varying = [name for term in sample.group_terms for name in term.names]
    return [*sample.design.names, *sample.scale_names, *(shape.name for shape in shapes), *varying]


def require_q(family: Family, need: str) -> None:
    declaration = declaration_of(family)
    if declaration.generator or not declaration.form.law.is_scale_mixture:
        raise InputError(
            f"{need} needs an EM Q-function, and {family} has none. The families that have one are "
            "normal, student_t, skew_normal, sahu_skew_normal, skew_t, contaminated_normal, and "
            "slash of the symmetric ones among them."
        )


def coordinates_of(problem: Problem) -> Coordinates:
    """Refuses a problem that has no maximum."""
    sample, declaration = problem.sample, declaration_of(problem.family)
    _check_family(problem)
    n_scales = len(sample.scale_names)
    n_params = len(problem.restrictions.free) + n_scales + len(declaration.form.estimated)
    n_params += sum(len(term.names) for term in sample.group_terms)
    existence.check_enough_cases(sample, n_params)
    basis = least_squares_basis(sample, problem.restrictions)
    if problem.method != "map":
        existence.check_finite_coefficients(sample, basis)
    existence.check_scales(sample, basis)
    return Coordinates(basis, declaration, n_scales)


def solve(problem: Problem, warm: Array | None = None) -> Solution:
    """`warm` holds natural values to start from as well."""
    with cores_for(*problem.sample.design.matrix.shape):
        return _solve(problem, warm)


def _solve(problem: Problem, warm: Array | None) -> Solution:
    sample, declaration = problem.sample, declaration_of(problem.family)
    coordinates = coordinates_of(problem)
    names = parameter_names(sample, problem.family)
    prior = None
    if problem.method == "map":
        priors = priors_of(problem, coordinates)
        problem, prior = replace(problem, priors=priors), log_prior(priors, names, coordinates)
    kind = JointObjective if declaration.generator else _independent_kind(problem)
    objective = kind(names, coordinates, sample.response, sample.weights, sample.groups, prior)

    starts = starting_points(objective)
    if warm is not None and len(warm) == len(names):
        again = coordinates.points(warm[None])
        large = len(starts) == 1 and np.isfinite(again).all()
        starts = again if large else np.vstack([starts, again])
    if prior:
        starts = into_support(prior, starts)
    em_steps = np.zeros(len(starts), dtype=int)
    if problem.method == "em":
        starts, em_steps = em_ends(objective, starts)
    found = search(objective, starts)
    best = best_row(found)
    caveats = _cusp_caveats(objective, found.points[best], sample, found.converged[best])
    if not found.converged[best]:
        raise failure(objective, found.points[best], problem)
    estimate = estimate_of(objective, found, best)
    if objective.cost < _CHEAP:
        # The search's information dates from before its last step, which may be 1e-8 long.
        estimate = Estimate.at(objective, estimate.point, estimate.held)
    caveats += held_caveats(estimate, problem.family)
    return Solution(problem, estimate, int(found.iterations[best] + em_steps[best]), caveats)


def _independent_kind(problem: Problem) -> type[RegressionObjective]:
    sample = problem.sample
    has_one_scale = sample.groups is None and sample.precision is None
    if problem.family != Normal() or problem.method == "map" or not has_one_scale:
        return RegressionObjective
    # A limit that no case has reached may still censor a simulated response.
    limited = sample.response.is_censored or any(
        np.isfinite(side).any() for side in sample.response.limits or ()
    )
    return RegressionObjective if limited else LeastSquaresObjective


def priors_of(problem: Problem, coordinates: Coordinates) -> Priors:
    if problem.priors:
        return problem.priors
    return resolve_priors(problem.given_priors, problem.sample, problem.restrictions, coordinates)


def _check_family(problem: Problem) -> None:
    sample, family, declaration = problem.sample, problem.family, declaration_of(problem.family)
    if problem.method == "em":
        require_q(family, "method='em'")
    if declaration.generator and (sample.response.is_censored or (sample.weights != 1).any()):
        raise InputError(
            f"The errors of {family} have one joint distribution, which takes neither censoring "
            f"nor weights. Use {str(family).removeprefix('joint_')}, whose errors are independent."
        )
    shapes = [np.inf if value is None else value for value in declaration.values]
    if declaration.form.law.peak_order(*shapes) <= 1:
        raise FitError(
            f"The density of {family} has a corner at 0, with no second derivative, and the "
            "maximum puts residuals exactly there. Standard errors and curvature don't exist. Use "
            "eta above 0.5, or student_t for heavy tails."
        )


def _cusp_caveats(
    objective: RegressionObjective, point: Array, sample: Sample, converged: bool
) -> list[Note]:
    if objective.form.law.peak_order(*objective.coordinates.shape_values(point)) >= 2:
        return []
    observed = (sample.response.kinds == Kind.NONE) & (sample.weights > 0)
    sizes = np.where(observed, np.abs(objective.standardized(point)), np.inf)
    if (on_it := sizes < (_ON_THE_CUSP if converged else _NEAR_THE_CUSP)).any():
        raise FitError(
            "With eta below 1 the density has no second derivative at 0, and the residual of "
            f"{named('case', sample.labels[on_it])} is 0, so standard errors and curvature don't "
            "exist. Use eta of 1 or more, or student_t for heavy tails."
        )
    if (near := sizes < _NEAR_THE_CUSP).any():
        return [fit_notes.near_the_cusp(sample.labels[near], _NEAR_THE_CUSP)]
    return []


def failure(objective: Objective, point: Array, problem: Problem) -> FitError:
    unsettled = drifting(objective, point)
    detail = listing([f"{name} (at {value:.3g})" for name, value in unsettled], 4)
    detail = f" It had not converged {detail}." if unsettled else ""
    if any(name in problem.sample.scale_names for name, _ in unsettled):
        detail += " A scale that goes to 0 means that many cases can be fitted exactly."
    remedy = (
        "A mode on the edge of a prior's range has no curvature: use priors that are smooth there."
        if problem.method == "map"
        else "Fix the family's shapes, use a simpler family or formula, or use method='map'."
    )
    return FitError(f"The fit with {problem.family} errors did not converge.{detail} {remedy}")


def held_caveats(estimate: Estimate, family: Family) -> list[Note]:
    objective = estimate.objective
    assert isinstance(objective, Irregular)
    shift = len(objective.names) - objective.size
    caveats = []
    for j in np.flatnonzero(estimate.held).tolist():
        name, value, x = objective.names[j + shift], estimate.natural[j + shift], estimate.point[j]
        fate: fit_notes.Fate = "undetermined"
        if not objective.may_be_held[j]:
            fate = "slant"
        elif x >= objective.upper[j] or x <= objective.lower[j]:
            fate = "edge"
        caveats.append(fit_notes.shape_held(name, value, fate, str(family)))
    return caveats
