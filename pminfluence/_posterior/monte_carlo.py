"""Figures from draws, with their Monte Carlo errors, for many columns at once."""

from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from scipy import special

from pminfluence._core.arrays import Array

# Pareto smoothing (Vehtari et al. 2024) of many rows of log weights at once. ArviZ takes a row at a
# time, which costs more than all else that `posterior_influence` does.

_PRIOR_SHAPE, _PRIOR_DRAWS = 0.5, 10
"""The weak prior on k of Vehtari et al. (2024), as in ArviZ and loo."""


def smoothed(ratios: Array, efficiency: float) -> tuple[Array, Array]:
    """Normalised log weights (rows × draws), and k. That is NaN where no tail can be fitted."""
    count, n_draws = ratios.shape
    size = int(3 * np.sqrt(n_draws / efficiency) if n_draws * efficiency > 225 else n_draws / 5)
    logs = ratios - ratios.max(axis=1, keepdims=True)
    if not 5 <= size < n_draws:
        return logs, np.full(count, np.nan)
    rows = np.arange(count)[:, None]
    top = np.argpartition(logs, -size - 1, axis=1)[:, -size - 1 :]
    top = top[rows, np.argsort(logs[rows, top], axis=1)]
    weights = np.exp(logs[rows, top])
    floor = weights[:, :1]
    shapes, scales = _generalised_pareto(weights[:, 1:] - floor)
    shapes[weights[:, 1] == weights[:, -1]] = np.nan
    hazards = -np.log1p(-(np.arange(size) + 0.5) / size)
    quantiles = floor + scales[:, None] * hazards * special.exprel(shapes[:, None] * hazards)
    logs[rows, top[:, 1:]] = np.minimum(np.log(quantiles), 0.0)
    logs -= np.log(np.exp(logs).sum(axis=1, keepdims=True))
    return logs, shapes


def _generalised_pareto(excess: Array) -> tuple[Array, Array]:
    """Shape and scale for sorted rows, by Zhang and Stephens' (2009) mean over a grid of θ."""
    size = excess.shape[1]
    n_nodes = 30 + int(np.sqrt(size))
    quartile, largest = excess[:, [int(size / 4 + 0.5) - 1, -1]].T[..., None]
    grid = 1 / largest + (1 - np.sqrt(n_nodes / (np.arange(n_nodes) + 0.5))) / (3 * quartile)

    def shape_at(theta: Array) -> Array:
        return np.log1p(-theta[:, None] * excess).mean(axis=1)

    shapes = np.column_stack([shape_at(theta) for theta in grid.T])
    profile = size * (np.log(-grid / shapes) - shapes - 1)
    theta = np.sum(grid * special.softmax(profile, axis=1), axis=1)
    shape = shape_at(theta)
    return (size * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (size + _PRIOR_DRAWS), -shape / theta


# Averages over posterior draws, for many columns at once.

_BLOCKS = 64
"""Enough batches to estimate a variance, each longer than usual autocorrelations."""
_COLLAPSED, _EVEN = 0.05, 0.5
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
    total, first = np.zeros(n_columns), _lagged(means, 0)
    # Most columns end within a few lags, which is far quicker than a Fourier transform.
    columns, last = np.arange(n_columns), np.full(n_columns, np.inf)
    for lag in range(0, count - 1, 2):
        pair = _lagged(means, lag) + _lagged(means, lag + 1)
        last = np.minimum(np.maximum(pair, 0), last)
        total[columns] += last
        if 2 * (is_live := last > 0).sum() <= len(columns):
            columns, last, means = columns[is_live], last[is_live], means[..., is_live]
            if not len(columns):
                break
    variance = np.maximum(2 * total - first, first / 2) / (n_chains * count)
    return np.sqrt(variance / (n_chains * count - 1))


def _lagged(series: Array, lag: int) -> Array:
    return np.einsum("ctj,ctj->j", series[:, lag:], series[:, : series.shape[1] - lag])


def chains_error(series: Array) -> Array:
    """The same, or by the spread of many chains if that says more, as when one is stuck."""
    if len(series) < 8:
        return mean_error(series)
    between = series.mean(axis=1).std(axis=0, ddof=1) / np.sqrt(len(series))
    return np.maximum(mean_error(series), between)


def effective_sizes(values: Array, n_chains: int) -> Array:
    """Of each column's mean. One that never varies has mixed no better than the others."""
    errors = mean_error(values.reshape(n_chains, -1, values.shape[1]))
    sizes = values.var(axis=0) / np.where(np.ptp(values, axis=0) > 0, errors, np.nan) ** 2
    sizes = np.minimum(sizes, len(values))
    return np.where(np.isnan(sizes), np.fmin.reduce(sizes, initial=len(values)), sizes)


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


def are_usable(shares: Array, pareto_k: Array | float, n_draws: int) -> Array:
    """The one test of weights. Even ones can have a tail of any shape, and it does no harm."""
    return (shares >= _EVEN) | (pareto_k <= unreliable_k(n_draws))


def unreliable_k(n_draws: int) -> float:
    return float(min(1 - 1 / np.log10(n_draws), 0.7))


# What is known of some quantities in a changed posterior: each figure, with its error.

INTERVAL = 0.025, 0.975
"""The central 95%, which is what papers report."""
_DISAGREEING = 2.5
"""Errors between two estimates, which chance exceeds once in a hundred."""
NORMAL_SLOPE = 17.1
"""Of a normal law's quantile in the probability, at those ends."""


class Scale(NamedTuple):
    """What the errors of a summary need to know of the user's own draws, for each quantity."""

    mean_error: Array
    spread_error: Array
    """Of their mean and of their s.d., which a move is measured from and in."""
    indicators: Array
    """For a quantity that is only 0 or 1, where those two stand: 2 × quantities. Otherwise NaN."""

    @classmethod
    def of(cls, standard: Array, indicators: Array) -> "Scale":
        """From chains × draws × quantities."""
        return cls(mean_error(standard), mean_error(standard**2) / 2, indicators)

    def least_errors(self, moves: Array, sizes: Array) -> Array:
        """Draws that all agree on an indicator still leave its probability an error. With four
        more on either side, two errors reach the exact binomial bound of 3.7 draws.
        """
        zero, one = self.indicators
        chances = (np.clip((moves - zero) / (one - zero), 0, 1) * sizes + 4) / (sizes + 8)
        return np.nan_to_num((one - zero) * np.sqrt(chances * (1 - chances) / sizes))


class Summary(NamedTuple):
    """Each array is … × quantities, in posterior s.d. from the means of the user's draws."""

    moves: Array
    mcse: Array
    sd: Array
    low: Array
    high: Array
    low_mcse: Array
    high_mcse: Array
    sizes: Array
    """The effective numbers of draws."""

    def take(self, chosen: Array | int) -> "Summary":
        return Summary(*(part[chosen] for part in self))

    def put(self, chosen: Array | slice | int, other: "Summary") -> None:
        for whole, part in zip(self, other):
            whole[chosen] = part

    def pooled(self, other: "Summary | None") -> "Summary":
        """With an independent estimate of the same figures, each by its precision. Where the two
        disagree, that one has missed something and is left out.
        """
        if other is None:
            return self
        figures = {"sizes": self.sizes + other.sizes}
        for name, error in ("moves", "mcse"), ("low", "low_mcse"), ("high", "high_mcse"):
            ours, theirs = (getattr(x, error) ** 2 + 1e-300 for x in (self, other))
            gaps = getattr(self, name) - getattr(other, name)
            share = np.where(
                gaps**2 > _DISAGREEING**2 * (ours + theirs), 1.0, theirs / (ours + theirs)
            )
            figures[name] = share * getattr(self, name) + (1 - share) * getattr(other, name)
            figures[error] = np.sqrt(share * ours)
        return Summary(sd=np.where(self.sizes > other.sizes / 4, self.sd, other.sd), **figures)

    def with_further_error(self, errors: Array) -> "Summary":
        names = "mcse", "low_mcse", "high_mcse"
        return self._replace(**{name: np.hypot(getattr(self, name), errors) for name in names})


def summary_of(
    values: Array, scale: Scale, steadied: Array | None = None, logp: Array | None = None
) -> Summary:
    """Of chains × iterations × quantities. `steadied` have the same means, and less noise."""
    steadied = values if steadied is None else steadied
    flat = values.reshape(-1, values.shape[2])
    moves, spreads = steadied.mean(axis=(0, 1)), flat.std(axis=0, ddof=1)
    near = [share * k for share in INTERVAL[:1] for k in (0.5, 1, 2)]
    outer, low, inner = np.quantile(flat, near, axis=0)
    upper_outer, high, upper_inner = np.quantile(flat, 1 - np.array(near), axis=0)
    slopes = np.abs([inner - outer, upper_inner - upper_outer]) / (1.5 * INTERVAL[0])
    distances = np.abs(values - np.median(flat, axis=0))
    series = [values, steadied, distances, values <= low, values >= high]
    series += [] if logp is None else [logp[..., None]]
    errors = chains_error(np.concatenate(series, axis=2))
    of_values, of_means, of_distances, *of_ends = errors[: 5 * len(moves)].reshape(5, -1)
    sizes = np.where(spreads > 1e-9, (spreads / np.maximum(of_values, 1e-300)) ** 2, np.nan)
    # What never varied has mixed no better than the rest.
    worst = np.fmin.reduce([*sizes, len(flat) if logp is None else (logp.std() / errors[-1]) ** 2])
    sizes = np.where(np.isnan(sizes), worst, np.minimum(sizes, 2 * len(flat)))
    # Too few states lie beyond an end to show how well its tail has mixed.
    in_tails = np.fmin(distances.var(axis=(0, 1)) / np.maximum(of_distances, 1e-150) ** 2, sizes)
    in_tails = np.where(in_tails > 0, np.minimum(in_tails, len(flat)), sizes)
    of_tails = np.maximum(of_ends, np.sqrt(INTERVAL[0] * INTERVAL[1] / in_tails))
    mcse = np.hypot(of_means, np.hypot(scale.mean_error, moves * scale.spread_error))
    mcse = np.where(
        np.isnan(scale.indicators[0]), mcse, np.maximum(of_means, scale.least_errors(moves, sizes))
    )
    low_mcse, high_mcse = np.maximum(slopes, NORMAL_SLOPE * spreads) * of_tails
    return Summary(moves, mcse, spreads, low, high, low_mcse, high_mcse, sizes)
