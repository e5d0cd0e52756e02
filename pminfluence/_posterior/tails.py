"""How far out each unit lies at given draws, as log-probabilities: sides × draws × units."""

import numpy as np
from scipy import special

from pminfluence._core.arrays import ranks_within
from pminfluence._core.types import Array
from pminfluence._fitting.abilities import HasTails, recorded_tails
from pminfluence._fitting.objective import Objective
from pminfluence._posterior.auxiliary import Auxiliary
from pminfluence._results.units import Clusters

FAR_OUT = -1e6
"""Stands for a log-probability of −∞, so that sums and differences stay finite."""
SQUARES = 2
"""The side of a cluster's tails that is of its deviates' squares."""


def unit_tails(objective: Objective, points: Array, clusters: Clusters, in_turn: bool) -> Array:
    """A case's are below and above it. A cluster's are of its cases' normal deviates: their sum
    each way, and their squares. Dependent cases' deviates are independent if taken `in_turn`.
    """
    if clusters.codes is None:
        return np.clip(np.asarray(recorded_tails(objective, points)), FAR_OUT, 0.0)
    tails = np.empty((2, len(points), len(clusters.codes)))
    ranks = ranks_within(clusters.codes) if in_turn else np.zeros(len(clusters.codes), int)
    for rank in range(ranks.max() + 1):
        truncated = objective.reweighted(objective.weights * (ranks <= rank))
        tails[..., ranks == rank] = np.asarray(recorded_tails(truncated, points))[
            ..., ranks == rank
        ]
    deviates = _deviates(tails) * (objective.weights > 0)
    sizes = np.maximum(clusters.sum(1.0 * (objective.weights > 0)[None]), 1)
    assert isinstance(objective, HasTails)
    sums = [
        special.log_ndtr(clusters.sum(deviate * objective.has_order) / np.sqrt(sizes))
        for deviate in deviates
    ]
    return np.stack([*sums, _beyond(clusters.sum(_least_squares(deviates)), sizes)])


def tails_with_effects(
    auxiliary: Auxiliary, points: Array, centres: Array, clusters: Clusters
) -> Array:
    """Of units together with their effects, which stand at their conditional modes `centres`.

    Twice the fall of the effects' log-prior from its peak is at most χ² in their number. With the
    cases' squared deviates it is χ² in the number of cases: for normal laws, exactly the group's
    Mahalanobis distance with its effects integrated out.
    """
    model, effects = auxiliary.model, auxiliary.effects
    at_modes = effects.placed(points, centres)
    prior = model.unit_gradients(at_modes, effects, False)[0]
    falls = np.nan_to_num(np.maximum(2 * (auxiliary.law_at(points, False).log_peaks - prior), 0.0))
    of_effects = _beyond(falls, np.maximum(effects.is_real.sum(axis=1), 1))
    if (tails := recorded_tails(model.objective, at_modes)) is None:
        return of_effects[None]
    distances = falls + clusters.sum(_least_squares(_deviates(tails)))
    if clusters.codes is not None:
        return np.stack([of_effects, _beyond(distances, np.bincount(clusters.codes))])
    deviates = np.sqrt(distances) * np.where(tails[0] < tails[1], -1, 1)
    return np.maximum(special.log_ndtr([deviates, -deviates]), FAR_OUT)


def _deviates(tails: Array) -> Array:
    return special.ndtri_exp(np.clip(tails, FAR_OUT, -1e-12))


def _least_squares(deviates: Array) -> Array:
    """A count or a censored case stands at the least surprising place in its range."""
    return np.minimum(deviates.min(axis=0), 0.0) ** 2


def _beyond(squares: Array, freedom: Array) -> Array:
    with np.errstate(divide="ignore"):
        logs = np.log(special.chdtrc(freedom, squares))
    # Past the smallest double, the leading term keeps the units in their order.
    return np.maximum(np.where(np.isneginf(logs), -squares / 2, logs), FAR_OUT)
