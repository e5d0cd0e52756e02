"""The mode of a user's model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.optimize

from pminfluence._core.checks import unknown
from pminfluence._core.errors import FitError, InputError, NoModeError
from pminfluence._core.notes import fit_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.types import Array
from pminfluence._core.wording import listing, quoted
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.newton import Maxima, maximize
from pminfluence._fitting.objective import Objective
from pminfluence._fitting.search import drifting, estimate_of
from pminfluence._models.graph import ModelGraph
from pminfluence._models.objective import ModelObjective

_MANY_PARAMETERS = 25
"""With more, Hessians cost so much that gradients alone should come near first."""


def starting_point(graph: ModelGraph, start: Any) -> Array:
    """`start` maps variables, or single elements such as `beta[age]`, to natural values."""
    if start is None:
        return graph.start
    if not isinstance(start, Mapping) and not hasattr(start, "items"):
        raise InputError("start must be a dict of parameter values, such as {'sigma': 2.0}.")
    natural = graph.natural(graph.start)
    for name, value in start.items():
        places = [
            i
            for i, label in enumerate(graph.names)
            if label == name or label.startswith(f"{name}[")
        ]
        if not places:
            raise unknown("parameter in start", name, graph.variables)
        try:
            natural[places] = np.broadcast_to(value, graph.variables.get(name, ())).ravel()
        except ValueError:
            raise InputError(
                f"start has the wrong shape for {quoted([name])}. Give it {len(places)} values."
            ) from None
    point = graph.unconstrain(natural)
    if not np.isfinite(point).all():
        raise InputError("start has a value outside its parameter's range. Correct it.")
    return point


def finite_start(objective: ModelObjective, start: Array) -> Array:
    """A prior's centre times a predictor in the thousands may overflow, or leave a law's range."""

    def height(point: Array) -> float:
        value, slope = objective.value_and_gradient(point)
        return value if np.isfinite(value + slope.sum()) else -np.inf

    if np.isfinite(height(start)):
        return start
    rng, is_linear = np.random.default_rng(0), objective.is_linear
    tries = [np.where(is_linear, start * factor, start) for factor in (0.1, 0.01, 1e-3, 0.0)]
    for size in 10.0 ** np.array([-3, -1, 0, 1, 2, 3]):
        steps = np.where(is_linear, size, min(size, 3.0))
        axes = np.eye(len(start))[:20] * steps
        tries += [
            *(tries[3] + axes),
            *(tries[3] - axes),
            *(start + steps * rng.normal(size=(10, len(start)))),
        ]
    heights = [height(point) for point in tries]
    return tries[int(np.argmax(heights))] if np.isfinite(max(heights)) else start


def find_mode(objective: ModelObjective, start: Array, warm: bool) -> tuple[Estimate, int]:
    value, slope = objective.value_and_gradient(start)
    if not np.isfinite(value + slope.sum()):
        raise FitError(
            "The model's log-density or its gradient is not finite at the starting point. Pass "
            "start= with plausible values, and check the data against the likelihood's range."
        )
    starts = [start]
    if not warm and (slants := objective.graph.is_slant).any():
        # Azzalini's slant has no unit, and Sahu's has the response's.
        sizes = {2.0, float(np.std(objective.y))}
        starts = [np.where(slants, sign * size, start) for size in sizes for sign in (1, -1)]
    searches = [_climb(objective, point, warm) for point in starts]
    found = max(searches, key=lambda s: (s.converged[0], np.nan_to_num(s.values[0], nan=-np.inf)))
    if not found.converged[0]:
        raise _failure(objective, found.points[0])
    return estimate_of(objective, found), int(found.iterations[0])


def _climb(objective: ModelObjective, point: Array, warm: bool) -> Maxima:
    iterations = 0
    bounded = objective.graph.is_bounded
    # Group effects start out equal, which would send their scale straight to 0. So scales wait.
    if bounded.any() and not bounded.all() and not warm:
        point, iterations = _approach(objective, point, bounded | objective.graph.is_slant)
    if objective.size > _MANY_PARAMETERS:
        point, more = _approach(objective, point, np.zeros_like(bounded))
        iterations += more
    limit = 30 if objective.size > _MANY_PARAMETERS else 200
    found = maximize(objective, point[None], max_iterations=limit)
    found.iterations += iterations
    return found


def _approach(objective: ModelObjective, point: Array, held: Array) -> tuple[Array, int]:
    """Gets near the maximum: with many parameters, without the cost of Hessians."""
    if objective.size <= _MANY_PARAMETERS:
        found = maximize(objective, point[None], held=held, max_iterations=10)
        return found.points[0], int(found.iterations[0])

    def loss(at: Array) -> tuple[float, Array]:
        value, slope = objective.value_and_gradient(at)
        return (-value, -slope * ~held) if np.isfinite(value + slope.sum()) else (1e300, 0 * at)

    options = {"maxiter": 100 if held.any() else 2000, "maxcor": 30, "ftol": 1e-14}
    with np.errstate(all="ignore"):
        result = scipy.optimize.minimize(loss, point, jac=True, method="L-BFGS-B", options=options)
    return result.x, result.nit


def _failure(objective: ModelObjective, point: Array) -> FitError:
    graph = objective.graph
    natural = objective.natural(point[None])[0]
    collapsed = np.abs(
        objective.jacobian(point)[:, graph.is_bounded & (point < graph.start - 10)]
    ).sum(axis=1)
    vanishing = [
        name
        for name, moves, value in zip(graph.names, collapsed, natural)
        if moves and 0 <= value < 1e-3
    ]
    if vanishing:
        return NoModeError(
            f"The model's joint mode is degenerate: {listing(vanishing, 4)} goes to 0, as a group "
            "scale often does in a hierarchical model. There is no curvature there.",
            "Use posterior_influence, which needs no mode; or for group effects, integrate='auto'.",
        )
    return not_converged(objective, point, graph.priors)


def not_converged(objective: Objective, point: Array, priors: str) -> FitError:
    unsettled = drifting(objective, point)
    detail = listing([f"{name} (at {value:.3g})" for name, value in unsettled], 4)
    remedy = "method='map'" if priors == "none" else "stronger priors"
    where = (
        f": it had not converged {detail}. The mode may be infinite, not identified, on the edge "
        "of a prior's range, or on a corner such as a Laplace density has"
    )
    return NoModeError(
        f"The search for the model's mode did not converge{where if detail else ''}.",
        f"Try start= or {remedy}, or use posterior_influence, which needs no mode.",
    )


def held_caveats(estimate: Estimate) -> list[Note]:
    objective, by_place = estimate.objective, dict[bool, list[int]]()
    for j in np.flatnonzero(estimate.held):
        coordinate = int(np.abs(estimate.jacobian[:, j]).argmax())
        is_zero = estimate.point[j] <= objective.lower[j] and 0 < estimate.natural[coordinate] < 1
        by_place.setdefault(bool(is_zero), []).append(coordinate)
    return [
        fit_notes.parameters_held([objective.names[j] for j in held], estimate.natural[held], zero)
        for zero, held in by_place.items()
    ]
