"""Averages over posterior draws, for many columns at once."""

import numpy as np
from arviz_stats.base import array_stats
from scipy import fft

from pminfluence._core.types import Array
from pminfluence._posterior.pareto import smoothed

_BLOCKS = 64
"""Enough batches to estimate a variance, each longer than usual autocorrelations."""
_COLLAPSED, _EVEN = 0.05, 0.95
"""Effective shares of the draws, beyond which weights are plainly bad or good."""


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


def efficiency_of(values: Array, n_chains: int) -> float:
    """The columns' mean effective sample size, over the number of draws."""
    moving = values[:, np.ptp(values, axis=0) > 0][:, :200]
    if not moving.size:
        return 1.0
    chains = moving.reshape(n_chains, -1, moving.shape[1])
    sizes = array_stats.ess(chains, chain_axis=0, draw_axis=1, method="mean")
    return float(np.nan_to_num(np.mean(sizes) / len(moving), nan=1.0))


def spread_out(n_draws: int, count: float) -> Array:
    return np.unique(np.linspace(0, n_draws - 1, int(min(count, n_draws))).astype(int))


def thinned(n_draws: int, n_chains: int, count: float) -> Array:
    """About `count` of the draws, as many from each chain."""
    length = n_draws // n_chains
    chosen = spread_out(length, max(count // n_chains, 8))
    return (length * np.arange(n_chains)[:, None] + chosen).ravel()


def resampled(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Positions in proportion to the weights, by systematic resampling."""
    ends = np.cumsum(weights)
    places = (np.arange(count) + rng.random()) / count * ends[-1]
    return np.minimum(np.searchsorted(ends, places), len(weights) - 1)


def leave_out_weights(terms: Array, efficiency: float) -> tuple[Array, Array]:
    """Pareto-smoothed log weights (draws × columns) for leaving out each term, and Pareto k."""
    columns = np.ascontiguousarray(terms.T, dtype=float)
    with np.errstate(all="ignore"):
        log_weights, shapes = smoothed(-columns, efficiency)
    peaks = log_weights.max(axis=1)
    are_fitted = np.isfinite(shapes) & np.isfinite(peaks)
    for i in np.flatnonzero(~(are_fitted & ((shapes > 0.7) | (peaks < np.log(0.2))))):
        column, is_fitted = columns[i], are_fitted[i]
        # No tail could be fitted: the largest weights are equal, or a few swamp all the others.
        log_weights[i] = -column - np.logaddexp.reduce(-column)
        is_even = evenness(log_weights[i]) > _COLLAPSED
        shapes[i] = (shapes[i] if is_fitted else 0.0) if is_even else np.inf
    return log_weights.T, shapes


def evenness(log_weights: Array) -> Array:
    """The share of the draws that the weights are worth."""
    return 1 / np.exp(2 * log_weights).sum(axis=0) / len(log_weights)


def trusted_k(log_weights: Array, shapes: Array) -> Array:
    """Weights that are all but equal can have a tail of any shape, and it does no harm."""
    return np.where(evenness(log_weights) > _EVEN, np.minimum(shapes, 0.5), shapes)


def unreliable_k(n_draws: int) -> float:
    return float(min(1 - 1 / np.log10(n_draws), 0.7))
