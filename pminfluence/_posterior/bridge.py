"""Bridge sampling between samples that were drawn under several powers of a unit's likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pminfluence._core.types import Array

_BATCHES = 16
"""For the error. States come chain after chain, so a batch is a whole chain or several."""


class Bridge(NamedTuple):
    log_ratio: float
    low_error: float
    high_error: float
    """The Monte Carlo errors that come from each of the two samples."""


def bridged(low: Array, high: Array) -> Bridge:
    """log(Z₁ / Z₀), from log(p₁ / p₀) in a sample of each (Bennett 1976; Meng and Wong 1996).

    It is the c at which both samples agree on their overlap: E₀ expit(ℓ − c) = E₁ expit(c − ℓ).
    """

    def overlaps(c: float) -> tuple[Array, Array]:
        return special.log_expit(low - c), special.log_expit(c - high)

    def excess(c: float) -> float:
        first, second = (special.logsumexp(logs) - np.log(len(logs)) for logs in overlaps(c))
        return float(first - second)

    ends = min(np.median(low), high.min()) - 50, max(low.max(), high.max()) + 50
    log_ratio = optimize.brentq(excess, *ends, maxiter=2000)
    errors = []
    for logs in overlaps(log_ratio):
        shares = np.exp(logs - logs.max())
        means = np.array([batch.mean() for batch in np.array_split(shares, _BATCHES)])
        # Samples that hardly meet can't show their own error, which then goes by how far apart.
        gap = max(-np.log(shares.sum()) - logs.max(), 0.0)
        errors.append(float(means.std(ddof=1) / np.sqrt(_BATCHES) / means.mean() + gap))
    return Bridge(float(log_ratio), *errors)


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
