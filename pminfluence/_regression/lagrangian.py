"""Restrictions seen through Lagrange multipliers, as in Liu et al."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pminfluence._core.errors import InputError
from pminfluence._data.restrictions import read_restrictions
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.fit_abilities import ObjectiveView
from pminfluence._fitting.objective import Perturbation, omega_gradient
from pminfluence._regression.basis import Basis, least_squares_basis
from pminfluence._regression.likelihood import RegressionObjective
from pminfluence._regression.solving import Problem
from pminfluence.families._catalogue import JointNormal, Normal


def is_plain_normal(problem: Problem) -> bool:
    normal = isinstance(problem.family, Normal | JointNormal)
    is_plain = not (problem.sample.response.is_censored or problem.sample.group_terms)
    return normal and is_plain and problem.method != "map"


def lagrangian_view(problem: Problem, feasible: bool) -> ObjectiveView:
    """The restricted estimate in the unrestricted space, with block-diagonal information."""
    if not is_plain_normal(problem):
        raise InputError(
            "objective='lagrangian' is for maximum likelihood with normal, uncensored errors and "
            "no group effects. Use objective='likelihood', which gives the curvature of the "
            "restricted fit."
        )
    if feasible:
        return _block_diagonal
    sample = problem.sample
    try:
        basis = least_squares_basis(sample, read_restrictions(None, sample.design.names))
    except InputError:
        raise InputError(
            "objective='lagrangian' uses the unrestricted information, and without the "
            "restrictions this design is collinear. Use objective='likelihood'."
        ) from None
    return partial(_unrestricted, basis)


def _unrestricted(basis: Basis, estimate: Estimate) -> Estimate:
    restricted = estimate.objective
    assert isinstance(restricted, RegressionObjective)
    coordinates = replace(restricted.coordinates, basis=basis)
    objective = type(restricted)(
        restricted.names, coordinates, restricted.response, restricted.weights, restricted.groups
    )
    point = coordinates.points(estimate.natural[None])[0]
    return _block_diagonal(Estimate.at(objective, point, np.zeros(objective.size, bool)))


def _block_diagonal(estimate: Estimate) -> Estimate:
    assert isinstance(estimate.objective, RegressionObjective)
    is_coefficient = np.arange(len(estimate.point)) < estimate.objective.coordinates.n_axes
    blocks = estimate.information * np.equal.outer(is_coefficient, is_coefficient)
    return replace(estimate, information=blocks)


def restriction_details(problem: Problem, estimate: Estimate) -> dict[str, Any]:
    """The multipliers λ of ℓ − λᵀ(Rβ − r); and for plain normal errors, the unbiased variance."""
    restrictions, sample, objective = problem.restrictions, problem.sample, estimate.objective
    details: dict[str, Any] = {}
    if not len(restrictions):
        return details
    first_derivatives = omega_gradient(
        objective, estimate.point[None], Perturbation("response", in_sd=False)
    )[0]
    # A prior is on the free coefficients alone, so the others' scores are the likelihood's.
    bound = np.setdiff1d(np.arange(len(sample.design.names)), restrictions.free)
    scores = -first_derivatives @ sample.design.matrix[:, bound]
    multipliers = np.linalg.solve(restrictions.matrix[:, bound].T, scores)
    texts = restrictions.texts
    texts = tuple(t if texts.count(t) == 1 else f"{t} ({i + 1})" for i, t in enumerate(texts))
    details["lagrange_multipliers"] = dict(zip(texts, multipliers.tolist()))
    if is_plain_normal(problem) and sample.groups is None and (sample.weights == 1).all():
        n = len(sample.labels)
        details["unbiased_variance"] = estimate.natural[-1] ** 2 * n / (n - len(restrictions.free))
    return details
