"""The law of each row's shift, given the other rows."""

from typing import NamedTuple

import numpy as np

from pminfluence._core.types import Array
from pminfluence._latent.integrals import Integral, Quadrature, log_sum
from pminfluence._latent.modes import weighted
from pminfluence._latent.predictor import PredictorJoint
from pminfluence._latent.rules import Grid


class Cavity(NamedTuple):
    shifts: Array
    log_masses: Array
    """Those two are B × Q × n. The nodes are densest where the row's own response puts them, so
    that its smaller tail is accurate however far out it lies.
    """
    means: Array
    variances: Array


def cavity_of(integral: Integral) -> Cavity:
    joint, points = integral.joint, integral.points
    assert isinstance(joint, PredictorJoint)
    shifts = joint.shifts(points, integral.effects)
    if isinstance(integral, Quadrature):
        units = integral.piece.units
        heights = integral.heights_without(units)[..., units.of_row]
        masses = np.exp(logs := heights - log_sum(heights)[:, None])
        means = np.sum(masses * shifts, axis=1)
        return Cavity(shifts, logs, means, np.sum(masses * (shifts - means[:, None]) ** 2, axis=1))
    mode, variances = shifts[:, :1], integral.covariance(shifts, shifts, integral.of_row)[:, None]
    weights = integral.weights[:, None, : joint.n_rows]
    _, first_derivatives, second_derivatives = weighted(
        joint.shifted_terms(points, mode, 2), weights
    )
    spare, spreads = np.maximum(1 + second_derivatives * variances, 1e-15), np.sqrt(variances)
    away = first_derivatives * spreads / spare
    reach = np.nanmax(np.abs(away) + 8 / np.sqrt(spare), initial=8.0)
    nodes, log_weights = Grid(1, 0.35, min(float(reach), 1e6)).rule
    logs = log_weights[:, None] + (np.log(spare / (2 * np.pi)) - spare * (nodes + away) ** 2) / 2
    means = mode - away * spreads
    return Cavity(mode + spreads * nodes, logs, means[:, 0], (variances / spare)[:, 0])
