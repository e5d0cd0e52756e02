"""Each case's tail as a prediction from the plausible ones, for any model with a cdf."""

import numpy as np
from scipy import special, stats

from pminfluence._core import budget
from pminfluence._core.errors import FitError, UnsupportedError
from pminfluence._core.runner import Runner, task_seeds
from pminfluence._core.types import Array
from pminfluence._fitting.abilities import recorded_tails
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.objective import CASE_WEIGHT
from pminfluence._fitting.search import refit

_SHARE = 0.75
"""The bulk, as in least trimmed squares: up to a quarter of the cases may be bad."""
_FEWEST_STARTS, _MOST_STARTS = 10, 100
"""Enough for one to be free of bad cases, in a small model."""
_STEPS = 4
"""Concentration steps gain most in the first few (Rousseeuw and Van Driessen 2006)."""
_DRAWS = 256
"""Antithetic Sobol points, which come in powers of two."""


def plausibility(
    estimate: Estimate, level: float, rng: np.random.Generator, runner: Runner
) -> tuple[Array, bool]:
    """`level` is for one case. Also says whether the set of plausible cases settled."""
    objective = estimate.objective
    if recorded_tails(objective, estimate.point[None]) is None:
        raise UnsupportedError(
            "unmask needs a distribution with a logcdf, and one value for each case. Give it one, "
            "or read pareto_k in posterior_influence."
        )
    count = int(np.clip(budget.ROBUST_STARTS / objective.cost / 20, _FEWEST_STARTS, _MOST_STARTS))
    found = runner.map(_trimmed, estimate, [None, *task_seeds(rng, count)], "Trimming")
    if not (found := [candidate for candidate in found if candidate]):
        raise FitError("No fit of three quarters of the cases has a maximum. Use firmer priors.")
    _, point, kept = max(found, key=lambda candidate: candidate[0])
    counted, near = (
        objective.weights > 0,
        Estimate(objective, point, estimate.information, estimate.held),
    )
    seen: list[bytes] = []
    while kept.tobytes() not in seen:
        seen.append(kept.tobytes())
        if (again := refit(near, objective.reweighted(objective.weights * kept))) is None:
            raise FitError("The plausible cases alone have no maximum. Use firmer priors.")
        near, tails = again, _predicted(estimate, again, kept, level)
        kept = counted & (tails > level)
    is_settled = kept.tobytes() == seen[-1]
    if not is_settled:
        cycle = [np.frombuffer(earlier, bool) for earlier in seen[seen.index(kept.tobytes()) :]]
        tails = np.where(np.any(cycle, axis=0), np.maximum(tails, 1.001 * level), tails)
    return tails, is_settled


def _trimmed(estimate: Estimate, seed: int | None) -> tuple[float, Array, Array] | None:
    """Concentration steps from a few random cases, or with no seed from all."""
    objective = estimate.objective
    counted = np.flatnonzero(objective.weights > 0)
    chosen, size = (
        counted,
        max(int(np.ceil(_SHARE * len(counted))), min(objective.size + 1, len(counted))),
    )
    if seed is not None:
        few = min(2 * objective.size + 2, len(counted) // 2)
        chosen = np.random.default_rng(seed).choice(counted, few, replace=False)
    near: Estimate | None = estimate
    for _ in range(_STEPS):
        kept = np.isin(np.arange(objective.n_cases), chosen)
        if (
            near is None
            or (near := refit(near, objective.reweighted(objective.weights * kept))) is None
        ):
            return None
        terms = np.nan_to_num(objective.case_logliks(near.point[None])[0], nan=-np.inf)
        # A small count has a high probability whatever the fit, so the cases go by their tails.
        tails = np.asarray(recorded_tails(objective, near.point[None]))[:, 0].min(axis=0)
        chosen = counted[np.argsort(-tails[counted], kind="stable")[:size]]
    assert near
    score = float(np.sort(terms[counted])[-size:].sum())
    return score, near.point, np.isin(np.arange(objective.n_cases), chosen)


def _predicted(whole: Estimate, bulk: Estimate, kept: Array, level: float) -> Array:
    """Two-sided, and averaged over the estimates' own error."""
    objective, freedom = whole.objective, max(int(kept.sum()) - len(bulk.root), 3)
    uniform = stats.qmc.Sobol(len(bulk.root), seed=0).random(_DRAWS // 2)
    noise = special.ndtri(np.vstack([uniform, 1 - uniform])) * np.sqrt(kept.sum() / freedom)

    def tails_about(fitted_bulk: Estimate) -> Array:
        with np.errstate(all="ignore"):
            tails = np.asarray(
                recorded_tails(objective, fitted_bulk.point + noise @ fitted_bulk.root)
            )
        means = special.logsumexp(np.nan_to_num(tails, nan=-np.inf), axis=1) - np.log(_DRAWS)
        return np.minimum(2 * np.exp(means.min(axis=0)), 1.0)

    tails = tails_about(bulk)
    # A fitted case pulls the fit to itself, so a doubtful one is tried without itself.
    cook = np.sum(bulk.whitened_delta(CASE_WEIGHT) ** 2, axis=0)
    doubtful = np.flatnonzero(kept & ((tails < 30 * level) | (cook > 0.5)))
    for i in doubtful[np.argsort(-cook[doubtful])[:10]]:
        others = objective.weights * kept * (np.arange(len(kept)) != i)
        if refitted := refit(bulk, objective.reweighted(others)):
            tails[i] = tails_about(refitted)[i]
    return tails
