"""From a sample with group terms to the maximum, at which a variance may be 0."""

from dataclasses import replace

import numpy as np

from pminfluence._core.errors import FitError
from pminfluence._core.notes import fit_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.types import Array
from pminfluence._fitting.approach import approach
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.newton import Maxima, maximize
from pminfluence._fitting.search import best_row, search
from pminfluence._latent.rules import rough_grids
from pminfluence._latent.schur import check_size
from pminfluence._regression.coordinates import Coordinates
from pminfluence._regression.mixed.building import check_groups, joint_of, single_row_caveats
from pminfluence._regression.mixed.joint import MixedJoint
from pminfluence._regression.mixed.objective import MixedObjective
from pminfluence._regression.mixed.priors import MixedPrior, with_effects
from pminfluence._regression.mixed.starts import starting_points, wide_start
from pminfluence._regression.priors import Priors, log_prior
from pminfluence._regression.solving import (
    Problem,
    Solution,
    coordinates_of,
    failure,
    held_caveats,
    priors_of,
)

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
    found = None
    if warm is not None and len(warm) == len(objective.names):
        objective, found = _climb(objective, objective.points(warm[None]))
    if found is None or not found.converged[0]:
        objective, found = _climb(objective, starting_points(objective))
    if not found.converged[0] or _vanishing(objective, found.points[0]).any():
        again = _climb(objective, wide_start(objective, found.points[0]))
        is_higher = again[1].values[0] > found.values[0] + 1e-6 + objective.value_error
        if again[1].converged[0] and (is_higher or not found.converged[0]):
            objective, found = again
    if not found.converged[0]:
        raise _failure(objective, found.points[0], problem)
    estimate = _estimate(objective, found)
    caveats = [*single_row_caveats(problem.sample), *_edge_caveats(estimate, problem)]
    is_shape = np.arange(objective.size) < objective.rows.size
    caveats += held_caveats(replace(estimate, held=estimate.held & is_shape), problem.family)
    caveats += objective.caveats()
    if not (objective.is_exact or objective.grid):
        caveats.append(fit_notes.laplace_approximation())
    return Solution(problem, estimate, int(found.iterations[0]), caveats)


def _rough_solution(problem: Problem, objective: MixedObjective) -> Solution | None:
    rough = objective.changed(grid=rough_grids(objective.blocks.width)[-1], grid_error=1e-3)
    found = search(rough, starting_points(rough))
    point, information, held, converged = (
        values[best_row(found)]
        for values in (found.points, found.information, found.held, found.converged)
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
        found = maximize(rough, starts, max_iterations=10 if len(starts) > 1 else 4)
        best = int(np.nan_to_num(found.values, nan=-np.inf).argmax())
        starts, iterations = found.points[[best]], int(found.iterations[best])
        objective = _trusting_moments(objective.ready_for(starts), starts[0])
    elif objective.is_exact and objective.has_cheap_gradients and len(starts) == 1:
        starts = _by_gradients(objective, starts)
    found = search(objective, starts)
    for _ in range(3):
        best = best_row(found)
        found = Maxima(*(values[[best]] for values in vars(found).values()))
        iterations += int(found.iterations[0])
        if objective.is_exact and found.converged[0]:
            break
        before, objective = objective, objective.ready_for(found.points)
        if objective.grid:
            objective = _trusting_moments(objective, found.points[0])
        if (before.grid, before.by_moments) == (objective.grid, objective.by_moments):
            break
        found = search(objective, found.points)
    found.iterations[0] = max(iterations, found.iterations[0])
    return objective, found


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


def _estimate(objective: MixedObjective, found: Maxima) -> Estimate:
    is_zero = _vanishing(objective, found.points[0])
    point, held = np.where(is_zero, 0.0, found.points[0]), found.held[0] | is_zero
    objective, information = objective.with_axes(found.information[0], held), found.information[0]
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
        caveats.append(
            fit_notes.covariance_held(term.groups.name, names, values[at_edge], not values.any())
        )
    return caveats


def _failure(objective: MixedObjective, point: Array, problem: Problem) -> FitError:
    return FitError(
        f"{failure(objective, point, problem)} With group effects, each group also needs more rows "
        "than effects, and a slope's variable must vary within groups."
    )
