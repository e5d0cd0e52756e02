"""One set of weights for samples that were drawn under several powers of a unit's likelihood."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from pminfluence._core.types import Array


def pooled_log_weights(terms: Sequence[Array], powers: Sequence[float]) -> Array:
    """For the posterior without the unit, by multistate bridge sampling (Shirts and Chodera 2008).

    `terms` are the unit's log-likelihoods in each sample, and `powers` rise from 0. A far tail of
    the unit's law comes from parameters that only the higher powers reach.
    """
    sizes = np.array([len(term) for term in terms])
    logs = np.outer(powers, np.concatenate(terms)) + np.log(sizes)[:, None]

    def deviance(log_constants: Array) -> tuple[float, Array]:
        shifted = logs - np.append(0.0, log_constants)[:, None]
        mixture = np.logaddexp.reduce(shifted)
        expected = np.exp(shifted - mixture).sum(axis=1)
        total = mixture.sum() + sizes[1:] @ log_constants
        return total, (sizes - expected)[1:]

    # Thermodynamic integration gives the start, which stands where the samples don't overlap.
    means = np.array([np.median(term) for term in terms])
    start = np.cumsum(np.diff(powers) * (means[1:] + means[:-1]) / 2)
    log_constants = optimize.minimize(
        deviance, start, jac=True, method="BFGS", options={"gtol": 1e-3}
    ).x
    log_weights = -np.logaddexp.reduce(logs - np.append(0.0, log_constants)[:, None])
    return log_weights - np.logaddexp.reduce(log_weights)
