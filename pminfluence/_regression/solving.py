"""From a sample and a family to the maximum."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy.optimize

from pminfluence._core.arrays import Array, cores_for, weighted_gram
from pminfluence._core.errors import FitError, InputError, NoMaximumError
from pminfluence._core.notes import Note
from pminfluence._core.wording import counted, listing, named, quoted
from pminfluence._data.censoring import Kind
from pminfluence._data.restrictions import Restrictions
from pminfluence._data.sample import Sample
from pminfluence._fitting.objective import Estimate, Irregular, Objective
from pminfluence._fitting.search import best_row, drifting, estimate_of, search
from pminfluence._regression.coordinates import Basis, Coordinates, least_squares_basis
from pminfluence._regression.em import em_ends
from pminfluence._regression.joint import JointObjective
from pminfluence._regression.likelihood import LeastSquaresObjective, RegressionObjective
from pminfluence._regression.priors import Priors, into_support, log_prior, resolve_priors
from pminfluence.distributions._symmetric import NormalLaw
from pminfluence.families._catalogue import Normal
from pminfluence.families._family import Family, declaration_of

# Recognises data that admit no maximum, and names the reason.

_GLANCE = 500
"""So many rows beyond the number of columns usually settle a question at once."""


def check_enough_cases(sample: Sample, n_params: int) -> None:
    weighted = sample.weights > 0
    n_cases = int(np.count_nonzero(weighted))
    if n_cases < max(n_params, 2):
        raise InputError(
            f"There are fewer cases than parameters: {counted(n_cases, 'case')} for "
            f"{counted(n_params, 'parameter')}. Use more data or a smaller model."
        )
    if not _pinned(sample).any():
        raise InputError(
            "Every case is censored, so the scale can't be estimated. Check that the limits are "
            "the right way round, and on the scale of the formula's response."
        )


def _pinned(sample: Sample) -> Array:
    """The cases that bound their location on both sides."""
    return (np.abs(sample.response.kinds) != 1) & (sample.weights > 0)


def check_finite_coefficients(sample: Sample, basis: Basis) -> None:
    """A direction that moves only censored cases, all further past their limits, has no end."""
    pinned, columns = _pinned(sample), basis.sharpened(basis.columns)
    if not len(columns) or not sample.response.is_censored:
        return
    for rows in (slice(len(columns) + _GLANCE), slice(None)):
        sizes, axes = np.linalg.eigh(weighted_gram(columns[:, rows], pinned[rows]))
        loose = axes[:, sizes < 1e-12 * pinned[rows].sum() + 1e-300]
        if not loose.size:
            return
    one_sided = ~pinned & (sample.weights > 0)
    gains = (loose.T @ columns[:, one_sided] * sample.response.kinds[one_sided]).T
    gains[np.abs(gains) < 1e-7] = 0.0
    solution = scipy.optimize.linprog(
        -gains.sum(axis=0), -gains, np.zeros(len(gains)), bounds=(-1, 1)
    )
    if not solution.success or solution.fun > -1e-5:
        return
    moved = np.flatnonzero(one_sided)[gains @ solution.x > 1e-7]
    moves = np.abs(basis.axes @ loose @ solution.x) * np.linalg.norm(sample.design.matrix, axis=0)
    coefficients = [
        name for name, move in zip(sample.design.names, moves) if move > 1e-6 * moves.max()
    ]
    raise NoMaximumError(
        f"The estimate of {quoted(coefficients)} is infinite, because {_describe(sample, moved)} "
        "are all censored. Merge or drop that level, or use method='map'."
    )


def _describe(sample: Sample, rows: Array) -> str:
    cases = named("case", sample.labels[rows])
    for name, values in sample.design.variables.items():
        levels = values.iloc[rows].unique()
        if len(levels) <= 3 and (values.isin(levels) & (sample.weights > 0)).sum() == len(rows):
            return f"the cases where {quoted([name])} is {quoted(levels)} ({cases})"
    return f"the cases that inform it ({cases})"


def check_scales(sample: Sample, basis: Basis) -> None:
    """A scale whose cases can all be fitted exactly goes to 0, and the likelihood to infinity."""
    response, pinned = sample.response, _pinned(sample)
    for group, name in enumerate(sample.scale_names):
        member = sample.weights > 0
        if sample.groups is not None:
            member &= sample.groups == group
        rows = np.flatnonzero(member & pinned)
        if sample.levels and len(rows) < 2:
            raise NoMaximumError(
                f"The group {quoted([sample.levels[group]])} is too small to have a scale: it has "
                f"{counted(len(rows), 'uncensored case')}. Merge it with another, or drop "
                "scale_by=."
            )
        if response.widths[rows].any():
            continue
        for chosen in (rows[: len(basis.columns) + _GLANCE], rows):
            residuals = response.values[chosen] - basis.anchor[chosen]
            gamma = np.linalg.lstsq(basis.columns[:, chosen].T, residuals, rcond=1e-10)[0]
            rounding = (
                1e-12 * basis.unit * residuals.any() + 1e-14 * np.abs(response.values[chosen]).max()
            )
            if np.abs(residuals - gamma @ basis.columns[:, chosen]).max() > rounding:
                break
        else:
            beyond = (basis.anchor + gamma @ basis.columns - response.values) * response.kinds
            if (beyond[member & ~pinned] >= -rounding).all():
                raise _exact_fit(sample, group, name, len(rows))


def _exact_fit(sample: Sample, group: int, name: str, size: int) -> NoMaximumError:
    consequence = f"so {quoted([name])} goes to 0 and the likelihood is unbounded"
    if sample.levels:
        return NoMaximumError(
            f"The {size:,} cases of the group {quoted([sample.levels[group]])} can be fitted "
            f"exactly, {consequence}. Merge the group with another, or drop scale_by=."
        )
    return NoMaximumError(
        f"The formula fits the response exactly (a perfect fit), {consequence}. Check whether the "
        "response is constant, or is computed from the covariates."
    )


# Starting values for a regression.

_PILOT_ROWS = 4_000
"""Enough to tell the starts apart."""
_PILOT_SHARE = 24
"""A smaller part would leave several steps to take on the whole data."""
_SMALL_SAMPLE = 300
"""In so few cases the maximum often lies at an extreme shape, so those are tried."""


def starting_points(objective: RegressionObjective) -> Array:
    """Several starts; or, for a large sample, the best maximum of a part of it."""
    if isinstance(objective, LeastSquaresObjective):
        # The basis is centred at that maximum, and has its scale as the unit.
        return np.zeros((1, objective.size))
    fewest = _PILOT_ROWS + 40 * objective.size
    if objective.n_cases <= 4 * fewest:
        return _starts(objective)
    size = max(fewest, objective.n_cases // _PILOT_SHARE)
    rows = np.sort(
        np.random.default_rng(0).choice(objective.n_cases, size, replace=False, shuffle=False)
    )
    pilot = objective.take(rows)
    if not pilot.weights.any():
        return _starts(objective)
    maxima = search(pilot, starting_points(pilot))
    if not maxima.converged.any():
        return _starts(objective)
    best = maxima.points[best_row(maxima), None]
    whole, part = (
        np.abs(candidate.residuals(slice(None))).max() for candidate in (objective, pilot)
    )
    if whole < 3 * part:
        return best
    # The part lacks the outliers that may rule the whole, and so may be the worse start.
    candidates = np.vstack([best, _starts(objective, robust=False)[:1]])
    return candidates[np.nan_to_num(objective.values(candidates), nan=-np.inf).argmax(), None]


def _starts(objective: RegressionObjective, robust: bool = True) -> Array:
    coordinates, form = objective.coordinates, objective.form
    residuals = objective.residuals(slice(None))
    basis = coordinates.basis
    residuals = basis.sharpened(residuals + objective.response.widths / (2 * basis.unit))
    centres = [_centre(objective, np.zeros(coordinates.n_axes), residuals, np.mean)]
    if robust and not isinstance(form.law, NormalLaw):
        columns = basis.sharpened(basis.columns)
        gamma = _least_absolute(columns, residuals, objective.weights)
        left = residuals - gamma @ columns
        centres.append(_centre(objective, gamma, left, lambda squares: 2 * np.median(squares)))

    starts = []
    for centre, shapes in itertools.product(
        centres, itertools.product(*(s.starts for s in form.estimated))
    ):
        values = [shape.domain.unconstrain(value) for shape, value in zip(form.estimated, shapes)]
        start = np.append(centre, values)[None]
        slants = _slants(objective, shapes, extreme=centre is centres[0])
        starts += [coordinates.slanted(start, alpha) for alpha in slants] or [start]
    return np.vstack(starts)


def _slants(
    objective: RegressionObjective, shapes: tuple[float, ...], extreme: bool
) -> list[float]:
    """In a small sample the highest mode is often at an infinite slant, so one start is near it."""
    coordinates, form = objective.coordinates, objective.form
    if coordinates.slant is not None:
        small = extreme and objective.n_cases <= _SMALL_SAMPLE
        return [shapes[0], 8 * shapes[0]] if small else [shapes[0]]
    if form.shapes and form.shapes[0].is_slant:
        return [coordinates.shape_arguments(np.zeros((1, objective.size)))[0]]
    return []


def _centre(
    objective: RegressionObjective,
    gamma: Array,
    residuals: Array,
    average: Callable[[Array], float],
) -> Array:
    basis = objective.coordinates.basis
    squares = residuals**2 + basis.sharpened(objective.response.widths / basis.unit) ** 2 / 12
    counted = objective.weights > 0
    spreads = []
    for group in range(objective.coordinates.n_scales):
        group_squares = squares[
            counted if objective.groups is None else counted & (objective.groups == group)
        ]
        spreads.append((average(group_squares) if len(group_squares) else 0.0) or 1.0)
    return np.append(gamma, 0.5 * np.log(spreads))


def _least_absolute(columns: Array, residuals: Array, weights: Array) -> Array:
    """Roughly, by reweighting. One wild response can't drag it as it does least squares."""
    gamma, previous = np.zeros(len(columns)), np.inf
    for _ in range(50):
        sizes = np.abs(residuals - gamma @ columns)
        typical = np.median(sizes)
        if not 0 < typical < 0.98 * previous:
            break
        previous = typical
        robust_weights = weights / np.maximum(sizes, 0.5 * typical)
        gamma = np.linalg.lstsq(
            weighted_gram(columns, robust_weights), columns @ (robust_weights * residuals)
        )[0]
    return gamma


# From a sample and a family to the maximum.

Fate = Literal["slant", "edge", "undetermined"]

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
    check_enough_cases(sample, n_params)
    basis = least_squares_basis(sample, problem.restrictions)
    if problem.method != "map":
        check_finite_coefficients(sample, basis)
    check_scales(sample, basis)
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
    maxima = search(objective, starts)
    best = best_row(maxima)
    caveats = _cusp_caveats(objective, maxima.points[best], sample, maxima.converged[best])
    if not maxima.converged[best]:
        raise failure(objective, maxima.points[best], problem)
    estimate = estimate_of(objective, maxima, best)
    if objective.cost < _CHEAP:
        # The search's information dates from before its last step, which may be 1e-8 long.
        estimate = Estimate.at(objective, estimate.point, estimate.held)
    caveats += held_caveats(estimate, problem.family)
    return Solution(problem, estimate, int(maxima.iterations[best] + em_steps[best]), caveats)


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
        return [
            Note(
                "With eta below 1 the density has no second derivative at 0, and the residual of "
                f"{named('case', sample.labels[near])} is within {_NEAR_THE_CUSP} scales of it. "
                "Standard errors and curvature then hold only for tiny changes. Use eta of 1 or "
                "more, or student_t for heavy tails."
            )
        ]
    return []


def failure(objective: Objective, point: Array, problem: Problem) -> FitError:
    unsettled = drifting(objective, point)
    detail = listing([f"{name} (at {value:.3g})" for name, value in unsettled], 4)
    detail = f" It was still moving in {detail}." if unsettled else ""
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
        fate: Fate = "undetermined"
        if not objective.may_be_held[j]:
            fate = "slant"
        elif x >= objective.upper[j] or x <= objective.lower[j]:
            fate = "edge"
        caveats.append(_shape_held(name, value, fate, str(family)))
    return caveats


def _shape_held(name: str, value: float, fate: Fate, family: str) -> Note:
    end = "infinity" if abs(value) >= 10 else "the end of its range"
    why = {
        "slant": f"The slant delta / {name} ran off to infinity, so {name}",
        "edge": f"The shape {name} ran off towards {end}, and",
        "undetermined": f"The data don't determine the shape {name}, so it",
    }[fate]
    return Note(
        f"{why} is held at {value:.4g}. Its standard error is given as 0, and the other errors and "
        "all diagnostics are conditional on it. Use method='map', give it a fixed value, or use a "
        f"simpler family than {family}, such as normal."
    )
