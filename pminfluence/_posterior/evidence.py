"""log p(y_u | the other rows) for the units that importance weights can't serve.

It is the log of a ratio of two evidences: Z(1) / Z(0), where Z(t) is the model's with the unit's
likelihood to the power t. A mean of that likelihood over draws without the unit fails for the same
want of overlap as the weights. So chains run at a ladder of powers, and bridge sampling (Meng and
Wong 1996) joins each rung to the next. The user's own draws are the rung at 1.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pminfluence._core.arrays import Array
from pminfluence._models.case_model import CaseModel
from pminfluence._posterior.monte_carlo import chains_error

# Bridge sampling between samples that were drawn under several powers of a unit's likelihood.


class Bridge(NamedTuple):
    log_ratio: float
    low_error: float
    high_error: float
    """The Monte Carlo errors that come from each of the two samples."""


def bridged(low: Array, high: Array) -> Bridge:
    """log(Z₁ / Z₀), from log(p₁ / p₀) in a sample of each (Bennett 1976; Meng and Wong 1996).

    It is the c at which both samples agree on their overlap: E₀ expit(ℓ − c) = E₁ expit(c − ℓ).
    Each sample is chains × iterations.
    """

    def overlaps(c: float) -> tuple[Array, Array]:
        return special.log_expit(low - c), special.log_expit(c - high)

    def excess(c: float) -> float:
        first, second = (special.logsumexp(logs) - np.log(logs.size) for logs in overlaps(c))
        return float(first - second)

    ends = min(np.median(low), high.min()) - 50, max(low.max(), high.max()) + 50
    log_ratio = optimize.brentq(excess, *ends, maxiter=2000)
    errors = []
    for logs in overlaps(log_ratio):
        shares = np.exp(logs - logs.max())
        # Samples that hardly meet can't show their own error, which then goes by how far apart.
        gap = max(-np.log(shares.sum()) - logs.max(), 0.0)
        errors.append(float(chains_error(shares[..., None])[0] / shares.mean() + gap))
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


# log p(y_u | the other rows) for the units that importance weights can't serve.

_GOOD_ERROR, _GOOD_SHARE = 0.05, 0.004
"""Of one unit's elpd: so much, or that share of it. A hundred such errors add up to a half."""
_MOST_RUNGS = 48
"""So many span a move of about a hundred posterior s.d."""
_MOST_FAILURES = 2
"""Rungs whose chains fail, as where the posterior jumps from one mode to another on the way."""


class Ladder:
    def __init__(self, model: CaseModel, kept: Array, draws: Array) -> None:
        self._model, self._kept, self._n_failures = model, kept, 0
        self.points: dict[float, Array] = {}
        """By power: chains × iterations × coordinates."""
        self._terms: dict[float, Array] = {}
        self.add(1.0, draws)

    def add(self, power: float, points: Array | None) -> None:
        if points is None:
            self._n_failures += 1
            return
        with np.errstate(all="ignore"):
            terms = self._model.term_of(np.concatenate(points), self._kept).reshape(len(points), -1)
        self.points[power] = points
        # Without the unit, a state may make its data impossible.
        self._terms[power] = np.clip(np.nan_to_num(terms, nan=-np.inf), -1e100, 1e100)

    def points_below(self, power: float) -> Array:
        """Those of the next lower rung that are possible at this one."""
        below = max(other for other in self.points if other < power)
        points, terms = self.points[below], self._terms[below]
        return points[terms >= np.quantile(terms, 0.75)]

    def _bridges(self) -> dict[tuple[float, float], Bridge]:
        terms = self._terms
        return {
            (low, high): bridged((high - low) * terms[low], (high - low) * terms[high])
            for low, high in pairwise(sorted(terms))
        }

    def evidence(self) -> tuple[float, float]:
        """And its Monte Carlo error."""
        bridges = list(self._bridges().values())
        # A rung serves two bridges, and errs the same way in both.
        below, above = ([getattr(b, side) for b in bridges] for side in ("low_error", "high_error"))
        errors = np.append(below, 0.0) + np.append(0.0, above)
        return sum(bridge.log_ratio for bridge in bridges), float(np.linalg.norm(errors))

    def wanted(self) -> list[float]:
        """The powers that halve the gaps which hold most of the error, until that is small."""
        elpd, error = self.evidence()
        if error <= max(_GOOD_ERROR, _GOOD_SHARE * abs(elpd)) or self._n_failures >= _MOST_FAILURES:
            return []
        errors = {gap: b.low_error + b.high_error for gap, b in self._bridges().items()}
        worst, powers = sorted(errors, key=errors.__getitem__, reverse=True), []
        for low, high in worst[: _MOST_RUNGS - len(self.points)]:
            if errors[low, high] >= 0.6 * errors[worst[0]]:
                # In a normal model 1/s.d. of the term is linear in the power, and at this point
                # the overlap is the same each way.
                wide, narrow = (_spread(self._terms[power]) for power in (low, high))
                powers.append(low + (high - low) / (1 + np.clip(wide / narrow, 0.1, 1e4) ** 0.5))
        return powers


def _spread(terms: Array) -> float:
    low, high = np.quantile(terms, [0.1, 0.9])
    return float(high - low) + 1e-300
