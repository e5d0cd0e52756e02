"""The maximum of an integrated likelihood, at which a scale may be 0."""

from typing import TypeVar

import numpy as np

from pminfluence._core.types import Array
from pminfluence._fitting.approach import approach
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.newton import Maxima, maximize
from pminfluence._fitting.search import search
from pminfluence._latent.differences import Differenced
from pminfluence._latent.joint import Joint
from pminfluence._latent.objective import IntegratedObjective
from pminfluence._latent.rules import rough_grids

Kind = TypeVar("Kind", bound=Differenced)
_FLAT = 1e-6
"""A change in the log-likelihood that the integrals' own error could cause."""
_PROBES = np.arange(0.0, 22.0)


def is_quadratic(joint: Joint, point: Array, effects: Array) -> bool:
    """Whether every term's third difference vanishes along lines through the effects."""
    rng = np.random.default_rng(0)
    sizes = np.array([0.3, 3.0])[:, None, None] * (1 + np.abs(effects))
    lines = effects + sizes * np.arange(-1.5, 2)[:, None] * rng.normal(size=(2, 1, len(effects)))
    terms = joint.terms(np.tile(point, (2, 1)), lines)
    with np.errstate(all="ignore"):
        third = np.abs(np.diff(terms, 3, axis=1)[:, 0])
        return bool((third <= 1e-11 * (1 + np.abs(terms).max(axis=1))).all())


def climb_from_draws(
    objective: IntegratedObjective, points: Array, effects: Array
) -> tuple[IntegratedObjective, Maxima] | None:
    """The posterior's draws give the start, the first metric and the effects' first modes, so that
    gradients alone get there. None if they don't, as when a scale goes to 0.
    """
    start, held = np.median(points, axis=0), np.zeros(objective.size, bool)
    try:
        information = np.linalg.inv(np.atleast_2d(np.cov(points.T)))
        objective = objective.with_axes(information, held)
    except np.linalg.LinAlgError:
        return None
    rough = objective.changed(effects_start=effects.mean(axis=0), grid=None).ready_for(start[None])
    rough = rough.changed(
        grid=objective.grid and rough_grids(objective.blocks.width)[objective.blocks.width < 3]
    )
    near = approach(Estimate(rough, start, information, held), rough, start[None])
    if (near == start).all():
        return None
    if rough.grid:
        information = rough.coarser()[0].derivatives(near).information[0]
    bounded = _with_bounds(rough.coarser()[0], near[0])
    objective = rough.changed(lower=bounded.lower, upper=bounded.upper).ready_for(near)
    if rough.grid:
        near = approach(Estimate(objective, near[0], information, held), objective, near)
    found = search(objective, near)
    return (objective, found) if found.converged[0] and not found.held[0].any() else None


def climb(objective: Kind, start: Array, may_restart: bool = True) -> tuple[Kind, Maxima]:
    """Also fits the objective's steps, bounds and nodes to where the maximum is."""
    point, iterations = start, 0
    for most in (3, 8):
        objective = objective.with_axes(objective.derivatives(point[None]).information[0])
        found = maximize(objective, point[None], max_iterations=most)
        point, iterations = found.points[0], iterations + int(found.iterations[0])
    objective = _with_bounds(objective, point)
    for _ in range(3):
        before, objective = objective.refinement, objective.ready_for(point[None])
        objective = objective.with_axes(found.information[0], found.held[0] | ~found.converged[0])
        was_done, found = found.converged[0], search(objective, point[None])
        point, iterations = found.points[0], iterations + int(found.iterations[0])
        if not found.converged[0] or (was_done and before == objective.refinement):
            break
    if may_restart and (found.held[0].any() or not found.converged[0]):
        # Near 0 a scale's slope vanishes, which can trap a search that passed by there.
        again = np.where(found.held[0] | objective.may_be_held, start, point)
        other = search(
            objective.with_axes(objective.derivatives(again[None]).information[0]), again[None]
        )
        if other.converged[0] and not other.values[0] < found.values[0] + _FLAT:
            return climb(objective, other.points[0], may_restart=False)
    found.iterations[0] = iterations
    return objective, found


def _with_bounds(objective: Kind, point: Array) -> Kind:
    """Where the likelihood has gone flat, as it does when a group scale nears 0."""
    lower, upper = objective.lower.copy(), objective.upper.copy()
    for j in np.flatnonzero(~objective.is_linear):
        for sign, bounds in ((-1, lower), (1, upper)):
            points = np.tile(point, (len(_PROBES), 1))
            points[:, j] += sign * _PROBES
            logliks = objective.logliks(points[:4])
            # A fall that is steep, or as steady as a growing scale's, never goes flat.
            falls = -np.diff(logliks)
            if not falls.sum() < 50 * objective.n_cases or (
                sign > 0 and falls[2] > max(falls[1], 1)
            ):
                continue
            for end in (12, len(_PROBES)):
                logliks = np.append(logliks, objective.logliks(points[len(logliks) : end]))
                with np.errstate(invalid="ignore"):
                    is_flat = np.abs(np.diff(logliks)) < _FLAT
                if (settled := is_flat[:-1] & is_flat[1:]).any():
                    bounds[j] = points[settled.argmax(), j]
                    break
    is_unseen = (lower == point) & (upper == point)
    lower[is_unseen], upper[is_unseen] = point[is_unseen] - 10, point[is_unseen] + 10
    return objective.changed(lower=lower, upper=upper)
