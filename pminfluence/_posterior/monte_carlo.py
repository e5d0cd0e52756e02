"""Averages over posterior draws, for many columns at once."""

import numpy as np
from arviz_stats.base import array_stats
from scipy import fft

from pminfluence._types import Array

_BLOCKS = 64


def mean_error(series: Array) -> Array:
    """The standard error of each column's mean, from chains × draws × columns.

    Draws are averaged in short blocks, whose autocorrelations are summed by Geyer's initial
    positive sequence. The spread between chains counts, so unmixed chains give large errors.
    """
    n_chains, n_draws, n_columns = series.shape
    length = max(1, n_draws // _BLOCKS)
    count = n_draws // length
    means = series[:, : count * length].reshape(n_chains, count, length, n_columns).mean(axis=2)
    means -= means.mean(axis=(0, 1))
    power = np.abs(fft.rfft(means, 2 * count, axis=1)) ** 2
    covariances = fft.irfft(power.mean(axis=0), 2 * count, axis=0)[:count] / count
    pairs = covariances[: count // 2 * 2].reshape(-1, 2, n_columns).sum(axis=1)
    pairs = np.minimum.accumulate(np.maximum(pairs, 0), axis=0)
    variance = np.maximum(2 * pairs.sum(axis=0) - covariances[0], covariances[0] / 2)
    return np.sqrt(variance / (n_chains * count - 1))


def leave_out_weights(terms: Array, efficiency: float) -> tuple[Array, Array]:
    """Pareto-smoothed log weights (draws × columns) for leaving out each term, and Pareto k."""
    log_weights, shapes = np.empty(terms.shape[::-1]), np.zeros(terms.shape[1])
    for i, column in enumerate(np.ascontiguousarray(terms.T)):
        try:
            with np.errstate(all="ignore"):
                log_weights[i], shapes[i] = array_stats.psislw(column, r_eff=efficiency)
        except ValueError:
            log_weights[i] = np.nan
        if not np.isfinite(log_weights[i]).all():
            # The largest weights are all equal, so they have no tail to smooth.
            log_weights[i], shapes[i] = -column - np.logaddexp.reduce(-column), 0.0
    return log_weights.T, shapes


def unreliable_k(n_draws: int) -> float:
    return float(min(1 - 1 / np.log10(n_draws), 0.7))
