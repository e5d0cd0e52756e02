"""From a sample with group terms to the maximum, at which a variance may be 0."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import scipy.linalg

from pminfluence._core.arrays import Array, qr_triangle
from pminfluence._core.errors import FitError, InputError
from pminfluence._core.notes import Note
from pminfluence._core.wording import Items, counted, listing, quoted
from pminfluence._data import frames
from pminfluence._data.sample import Groups, GroupTerm, Sample
from pminfluence._fitting.objective import Estimate
from pminfluence._fitting.search import Maxima, approach, best_row, maximize, search
from pminfluence._latent.integrals import rough_grids
from pminfluence._latent.sparse import check_size
from pminfluence._regression.coordinates import Coordinates
from pminfluence._regression.mixed.covariances import (
    Covariance,
    Covariances,
    MixedPrior,
    with_effects,
)
from pminfluence._regression.mixed.joint import MixedJoint
from pminfluence._regression.mixed.objective import MixedObjective
from pminfluence._regression.mixed.rows import ShiftedRows
from pminfluence._regression.priors import Priors, log_prior
from pminfluence._regression.solving import (
    Problem,
    Solution,
    coordinates_of,
    failure,
    held_caveats,
    parameter_names,
    priors_of,
)
from pminfluence._regression.solving import starting_points as plain_starts
from pminfluence.distributions._symmetric import NormalLaw
from pminfluence.families._family import declaration_of

# From a sample with group terms to its objective, refusing what the data can't estimate.

MOST_CORRELATED = 10
"""Their covariance already has 55 parameters."""


def groupings_in(terms: Sequence[GroupTerm]) -> list[Groups]:
    return list(dict.fromkeys(term.groups for term in terms))


def check_groups(problem: Problem) -> None:
    sample, family = problem.sample, problem.family
    if declaration_of(family).generator:
        raise InputError(
            f"The errors of {family} have one joint distribution, which takes no group effects. "
            f"Use {str(family).removeprefix('joint_')}, whose errors are independent."
        )
    if problem.method == "em":
        raise InputError(
            "method='em' is for regressions without group effects. The default, method='ml', finds "
            "the same maximum."
        )
    is_counted = sample.weights > 0
    is_plain = isinstance(declaration_of(family).form.law, NormalLaw) and (
        sample.precision is None or not np.ptp(sample.precision)
    )
    for term in sample.group_terms:
        _check_term(term, is_counted, is_plain)
    for a, b in combinations(sample.group_terms, 2):
        if set(a.slopes) & set(b.slopes) and _are_same(a.groups, b.groups):
            raise InputError(
                f"{quoted([a.groups.name])} and {quoted([b.groups.name])} make the same groups, so "
                "their effects can't be told apart. Leave one out."
            )


def _are_same(a: Groups, b: Groups) -> bool:
    if len(a.levels) != len(b.levels):
        return False
    as_b = np.empty(len(a.levels), int)
    as_b[a.codes] = b.codes
    return bool((as_b[a.codes] == b.codes).all())


def _check_term(term: GroupTerm, is_counted: Array, is_plain: bool) -> None:
    """`is_plain` says that the errors are normal, and that no precision tells them from effects."""
    groups, name = term.groups, quoted([term.groups.name])
    sizes = np.bincount(groups.codes[is_counted])
    if np.count_nonzero(sizes) < 2:
        raise InputError(
            f"{name} has only one group, so the variance between groups has no estimate. Name a "
            "column that varies, or leave the term out."
        )
    if len(term.columns) > MOST_CORRELATED:
        raise InputError(
            f"The term by {name} has {len(term.columns):,} correlated effects in each group, and "
            f"the limit is {MOST_CORRELATED}. For an effect of each level of a within g, write "
            "(1 | g/a)."
        )
    if sizes.max() > 1:
        return
    values = groups.levels.iloc[:, 0]
    is_number = groups.levels.shape[1] == 1 and frames.is_numeric(values)
    if is_number and (is_plain or values.dtype.kind == "f"):
        raise InputError(
            f"{name} is a number that differs in every row, so each group has one row. After the "
            "bar comes the column that says who or what was measured. For a slope that varies by "
            "group, write (x | g)."
        )
    if is_plain and not np.ptp(term.matrix, axis=0).all():
        raise InputError(
            f"Each group of {name} has one row, so under normal errors its effect can't be told "
            "from the row's error. Name a column whose values repeat, or leave the term out."
        )


def single_row_caveats(sample: Sample) -> list[Note]:
    return [
        Note(
            f"Each group of {quoted([groups.name])} has one row, so its effect can hardly be told "
            "from that row's error: only their assumed distributions or weights separate them. "
            "Check that this is the grouping that you meant."
        )
        for groups in groupings_in(sample.group_terms)
        if len(groups.levels) == len(groups.codes)
    ]


def joint_of(problem: Problem, coordinates: Coordinates) -> MixedJoint:
    sample, terms = problem.sample, problem.sample.group_terms
    names = parameter_names(sample, problem.family)
    fixed = names[: -sum(len(term.names) for term in terms)]
    rows = ShiftedRows(fixed, coordinates, sample.response, sample.weights, sample.groups)
    shares = coordinates.basis.sharpened(sample.weights / sample.weights.sum(), 2)
    whitenings = [_whitening(term, shares) for term in terms]
    unit, groupings = coordinates.basis.unit, groupings_in(terms)
    covariances = Covariances(
        [Covariance(unit * whitening) for whitening in whitenings], coordinates.size
    )
    columns = np.vstack([whitening.T @ term.matrix.T for term, whitening in zip(terms, whitenings)])
    groups = [term.groups for term in terms for _ in term.columns]
    codes = np.array([grouping.codes for grouping in groups])
    return MixedJoint(
        names, rows, covariances, columns, codes, np.array([*map(groupings.index, groups)])
    )


def _whitening(term: GroupTerm, shares: Array) -> Array:
    matrix = term.matrix * np.sqrt(shares)[:, None]
    triangle, sizes = qr_triangle(matrix), np.linalg.norm(matrix, axis=0)
    if len(triangle) < len(sizes) or (np.abs(np.diag(triangle)) <= 1e-12 * sizes).any():
        raise InputError(
            f"Of the {counted(len(sizes), 'column')} that vary by {quoted([term.groups.name])} "
            f"({quoted(term.slopes)}), one is 0 or a combination of the others. Take it out of the "
            "term."
        )
    triangle *= np.sign(np.diag(triangle))[:, None]
    return scipy.linalg.solve_triangular(triangle, np.eye(len(sizes)))


# Starting values for a regression with group effects.

_PILOT_ROWS = 5_000
"""Enough to tell the starts apart."""
_PILOT_SHARE = 24
"""A smaller part would leave several steps to take on the whole data."""
_FEWEST_BLOCKS = 200
"""With fewer groups, the pilot's variances would be a poor start."""
_FINALISTS = 3
"""Each is a whole fit with integrals."""


def starting_points(objective: MixedObjective) -> Array:
    """A few; or, for many independent groups, the best maximum of some of them."""
    blocks = objective.blocks
    share = max(_PILOT_ROWS / objective.n_cases, 1 / _PILOT_SHARE, _FEWEST_BLOCKS / blocks.count)
    if share < 0.25:
        is_chosen = np.random.default_rng(0).random(blocks.count) < share
        rows = np.flatnonzero(is_chosen[blocks.of_term[: objective.n_cases]])
        pilot = MixedObjective(objective.joint.part(rows)[0])
        maxima = search(pilot, starting_points(pilot))
        if maxima.converged.any():
            return _off_the_edge(objective, maxima.points[best_row(maxima), None])
    starts = np.array([_split(objective, start) for start in plain_starts(objective.rows)])
    if objective.prior:
        starts = objective.prior.into_support(starts)
    if len(starts) <= _FINALISTS:
        return starts
    maxima = maximize(objective, starts, max_iterations=3)
    return maxima.points[np.argsort(-np.nan_to_num(maxima.values, nan=-np.inf))[:_FINALISTS]]


def _off_the_edge(objective: MixedObjective, points: Array, share: float = 0.02) -> Array:
    """With each factor's diagonal at least that share of the errors' scale."""
    a, b = objective.joint.covariances.entries
    diagonal = objective.rows.size + np.flatnonzero(a == b)
    least = share * np.exp(points[:, objective.rows.coordinates.scales].mean(axis=1, keepdims=True))
    points, scales = points.copy(), points[:, diagonal]
    points[:, diagonal] = np.copysign(np.maximum(np.abs(scales), least), scales)
    return points


def wide_start(objective: MixedObjective, point: Array) -> Array:
    """For a second search, where the first ended at an edge."""
    return _off_the_edge(objective, point[None], 1.0)


def _split(objective: MixedObjective, point: Array) -> Array:
    """Shares a plain regression's scale between errors and effects, by the residuals' moments."""
    rows, joint = objective.rows, objective.joint
    basis, weights = rows.coordinates.basis, rows.weights
    residuals = rows.residuals(slice(None)) - point[: len(basis.columns)] @ basis.columns
    residuals = basis.sharpened(residuals + rows.response.widths / (2 * basis.unit))
    if rows.coordinates.slant is not None:
        residuals -= np.median(residuals)
    if not objective.is_exact:
        residuals = np.clip(residuals, *np.quantile(residuals, [0.02, 0.98]))
    total = np.average(residuals**2, weights=weights) or 1.0
    error, variances = total, np.zeros(len(joint.columns))
    parts = np.zeros(joint.columns.shape)
    for _ in range(2):
        for j, (column, codes) in enumerate(zip(basis.sharpened(joint.columns), joint.places)):
            residuals = residuals + parts[j]
            sizes = np.bincount(codes, weights * column**2)
            sums = np.bincount(codes, weights * column * residuals)
            slopes, count = (
                sums / np.where(sizes > 0, sizes, 1.0),
                np.count_nonzero(sizes),
            )
            explained, spare = slopes @ sums, weights.sum() - count
            left = weights @ residuals**2 - explained
            error = max(left / spare, 1e-8 * total) if spare > 0 else total / 2
            variances[j] = np.maximum(
                (explained - count * error) / (sizes.sum() or 1.0), 0.02 * error
            )
            parts[j] = column * (sums / (sizes + error / variances[j]))[codes]
            residuals = residuals - parts[j]
    start, (a, b) = point.copy(), joint.covariances.entries
    narrowing = np.sqrt(min(error / total, 1.0))
    start[rows.coordinates.scales] += np.log(narrowing)
    if rows.coordinates.slant is not None and rows.form.shapes[0].in_response_units:
        start[rows.coordinates.slant] *= narrowing
    if rows.form.shapes and rows.form.shapes[0].is_slant:
        # So that the errors' centre, which shrinks with their scale, stays where it was.
        medians = [np.mean(rows.error_centres(values)) for values in (point, start)]
        start[: len(basis.columns)] += basis.constant * (medians[0] - medians[1])
    return np.append(start, np.sqrt(variances[a]) * (a == b))


# From a sample with group terms to the maximum, at which a variance may be 0.

_VANISHING = 1e-6
"""As a share of the errors' scale."""
_AGREEMENT = 3e-3
"""An information this near the exact one gives the same two digits of a curvature."""
_ROUGH = 1e-2
"""An integral's error that is small beside a simulation's own."""


def mixed_priors(problem: Problem, joint: MixedJoint) -> Priors:
    if problem.priors:
        return problem.priors
    fixed = priors_of(problem, joint.rows.coordinates)
    return with_effects(fixed, problem.sample.group_terms, joint.covariances)


def objective_of(problem: Problem, coordinates: Coordinates) -> tuple[Problem, MixedObjective]:
    joint, prior = joint_of(problem, coordinates), None
    if problem.method == "map":
        priors, fixed = mixed_priors(problem, joint), list(joint.rows.names)
        problem, joint.rows.prior = (
            replace(problem, priors=priors),
            log_prior(priors, fixed, coordinates),
        )
        prior = MixedPrior.of(
            joint.rows.prior, priors, joint.names[len(fixed) :], joint.covariances
        )
    objective = MixedObjective(joint, prior)
    check_size(joint, objective.blocks)
    return problem, objective


def solve(problem: Problem, warm: Array | None = None, is_rough: bool = False) -> Solution:
    """`warm` holds natural values to start from. A search that `is_rough` keeps to few nodes, which
    leaves the estimates good to a hundredth of a standard error, and the likelihood as it is.
    """
    check_groups(problem)
    problem, objective = objective_of(problem, coordinates_of(problem))
    if is_rough and objective.grid and (solution := _rough_solution(problem, objective)):
        return solution
    maxima = None
    if warm is not None and len(warm) == len(objective.names):
        objective, maxima = _climb(objective, objective.points(warm[None]))
    if maxima is None or not maxima.converged[0]:
        objective, maxima = _climb(objective, starting_points(objective))
    if not maxima.converged[0] or _vanishing(objective, maxima.points[0]).any():
        again = _climb(objective, wide_start(objective, maxima.points[0]))
        is_higher = again[1].values[0] > maxima.values[0] + 1e-6 + objective.value_error
        if again[1].converged[0] and (is_higher or not maxima.converged[0]):
            objective, maxima = again
    if not maxima.converged[0]:
        raise _failure(objective, maxima.points[0], problem)
    estimate = _estimate(objective, maxima)
    caveats = [*single_row_caveats(problem.sample), *_edge_caveats(estimate, problem)]
    is_shape = np.arange(objective.size) < objective.rows.size
    caveats += held_caveats(replace(estimate, held=estimate.held & is_shape), problem.family)
    caveats += objective.caveats()
    if not (objective.is_exact or objective.grid):
        caveats.append(
            Note(
                "With crossed, nested or many effects, the integral is exact only for normal, "
                "uncensored errors. Here it is Laplace's approximation, which can be far off "
                "where groups have few rows, or are mostly censored. Check the estimates with "
                "fit.sample()."
            )
        )
    return Solution(problem, estimate, int(maxima.iterations[0]), caveats)


def _rough_solution(problem: Problem, objective: MixedObjective) -> Solution | None:
    rough = objective.changed(grid=rough_grids(objective.blocks.width)[-1], grid_error=1e-3)
    maxima = search(rough, starting_points(rough))
    point, information, held, converged = (
        values[best_row(maxima)]
        for values in (maxima.points, maxima.information, maxima.held, maxima.converged)
    )
    if not converged or _vanishing(rough, point).any():
        return None
    settled = rough.ready_for(point[None]).with_axes(information, held)
    return Solution(problem, Estimate(settled, point, information, held), 0, [])


def _climb(objective: MixedObjective, starts: Array) -> tuple[MixedObjective, Maxima]:
    """The best search, on nodes and steps that are fitted to where it ends."""
    iterations = 0
    if objective.grid:
        rough = _trusting_moments(objective.changed(grid_error=1e-3), starts[0])
        maxima = maximize(rough, starts, max_iterations=10 if len(starts) > 1 else 4)
        best = int(np.nan_to_num(maxima.values, nan=-np.inf).argmax())
        starts, iterations = maxima.points[[best]], int(maxima.iterations[best])
        objective = _trusting_moments(objective.ready_for(starts), starts[0])
    elif objective.is_exact and objective.has_cheap_gradients and len(starts) == 1:
        starts = _by_gradients(objective, starts)
    maxima = search(objective, starts)
    for _ in range(3):
        best = best_row(maxima)
        maxima = Maxima(*(values[[best]] for values in vars(maxima).values()))
        iterations += int(maxima.iterations[0])
        if objective.is_exact and maxima.converged[0]:
            break
        before, objective = objective, objective.ready_for(maxima.points)
        if objective.grid:
            objective = _trusting_moments(objective, maxima.points[0])
        if (before.grid, before.by_moments) == (objective.grid, objective.by_moments):
            break
        maxima = search(objective, maxima.points)
    maxima.iterations[0] = max(iterations, maxima.iterations[0])
    return objective, maxima


def _by_gradients(objective: MixedObjective, start: Array) -> Array:
    """With crossed effects a Hessian is differenced, and takes a new factor for each scale."""
    information = objective.coarser()[-1].derivatives(start).information[0]
    guess = Estimate(objective, start[0], information, np.zeros(objective.size, bool))
    return approach(guess, objective, start)


def _trusting_moments(objective: MixedObjective, point: Array) -> MixedObjective:
    """Louis's information is a difference, which magnifies a grid's error where groups are well
    determined. A difference of gradients along the effects' scale shows whether it holds.
    """
    objective = objective.changed(by_moments=True)
    information, move = objective.derivatives(point[None]).information[0], np.zeros(len(point))
    move[objective.rows.size :] = 1e-4 * point[objective.rows.size :]
    second_derivative = (
        move @ (objective.gradient(point - move) - objective.gradient(point + move)) / 2
    )
    gap = abs(move @ information @ move - second_derivative)
    return objective.changed(by_moments=bool(gap <= _AGREEMENT * (abs(second_derivative) + 1e-8)))


def _vanishing(objective: MixedObjective, point: Array) -> Array:
    size, scales = objective.rows.size, objective.rows.coordinates.scales
    least, each = _VANISHING * np.exp(point[scales].max()), objective.joint.covariances.each()
    marks = [term.vanishing(point[size:][places], least) for term, places, _ in each]
    return np.concatenate([np.zeros(size, bool), *marks])


def _estimate(objective: MixedObjective, maxima: Maxima) -> Estimate:
    is_zero = _vanishing(objective, maxima.points[0])
    point, held = np.where(is_zero, 0.0, maxima.points[0]), maxima.held[0] | is_zero
    objective, information = objective.with_axes(maxima.information[0], held), maxima.information[0]
    if not objective.is_exact:
        information = objective.changed(by_moments=False).derivatives(point[None]).information[0]
    for grid, error in objective.grids_tried[:-1]:
        rough = objective.changed(grid=grid, grid_error=error)
        if error < _ROUGH and _trusting_moments(rough, point).by_moments:
            objective.for_simulations = {"grid": grid, "grid_error": error}
            break
    return Estimate(objective, point, information, held)


def _edge_caveats(estimate: Estimate, problem: Problem) -> list[Note]:
    objective, caveats = estimate.objective, []
    assert isinstance(objective, MixedObjective)
    covariances, held = (
        values[objective.rows.size :] for values in (estimate.point, estimate.held)
    )
    for term, (covariance, places, _) in zip(
        problem.sample.group_terms, objective.joint.covariances.each()
    ):
        if not held[places].any():
            continue
        values, edge = (
            covariance.natural(covariances[None, places])[0],
            covariance.at_edge(covariances[places]),
        )
        at_edge = np.flatnonzero(edge)[: None if values.any() else covariance.width]
        names = [term.names[j] for j in at_edge]
        caveats.append(_covariance_held(term.groups.name, names, values[at_edge], not values.any()))
    return caveats


def _failure(objective: MixedObjective, point: Array, problem: Problem) -> FitError:
    return FitError(
        f"{failure(objective, point, problem)} With group effects, each group also needs more rows "
        "than effects, and a slope's variable must vary within groups."
    )


def _covariance_held(grouping: str, names: Items, values: Items, is_zero: bool) -> Note:
    where = listing([f"{name} at {value:.0f}" for name, value in zip(names, values)])
    remedy = "Make the effects independent with ||, leave a slope out"
    return Note(
        f"The maximum has {where or f'the covariance by {quoted([grouping])} singular'}, and it "
        "is held there. A held parameter's standard error is given as 0, and the other errors and "
        "the diagnostics at the mode are conditional on it. "
        f"{'Leave the term out' if is_zero else remedy}, or use method='map'."
    )
