"""A calibrated verdict from the posterior alone: each unit's tail under its leave-one-out law."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from pminfluence._arrays import blocks, largest
from pminfluence._errors import UnsupportedError
from pminfluence._fitting.objective import Objective
from pminfluence._fitting.refits import task_seeds
from pminfluence._influence.verdict import Verdict
from pminfluence._latent.blocks import ranks_within
from pminfluence._latent.integrals import log_sum
from pminfluence._models.density import IntegratedDensity
from pminfluence._models.variables import derived_names, posterior_at
from pminfluence._notes import posterior_notes
from pminfluence._posterior.draws import CHUNK, Draws
from pminfluence._posterior.matching import GOOD_K
from pminfluence._posterior.monte_carlo import spread_out, trusted_k, unreliable_k
from pminfluence._posterior.replicates import replicate_tails
from pminfluence._types import Array

_WORK = 2e9
_FEWEST_DRAWS = 300
_MOST_MATCHED = 20


@dataclass(frozen=True, eq=False)
class Surprise:
    verdict: Verdict
    deviates: Array
    """Each unit's tail as a normal deviate, which for a single case has the residual's sign."""


def surprise_of(draws: Draws, level: float, rng: np.random.Generator) -> Surprise:
    units, sampled = draws.units, draws.sampled
    count, caveats, unresolved = int(units.counted.sum()), [], np.zeros(0, int)
    if sampled and sampled.objective.recorded_tails(sampled.points[:1]) is not None:
        tails, pareto_k = _reweighted_tails(draws)
        _match(draws, tails, pareto_k, rng)
        how = "law"
    else:
        tails, pareto_k, beyond_all = replicate_tails(draws, rng)
        is_short = len(tails) * count * np.exp(tails.min(axis=0)) > level
        unresolved, how = np.flatnonzero(beyond_all & is_short), "predictive draws"
    if np.isnan(tails[:, units.counted]).any():
        raise UnsupportedError(
            f"The model's log-cdf is not defined for {units.name(np.isnan(tails.sum(axis=0)))}, so "
            "the cutoff can't be calibrated. Use a rule-of-thumb cutoff."
        )
    smallest = tails.min(axis=0)
    p_values = np.minimum(len(tails) * count * np.exp(smallest), 1.0)
    flagged = np.flatnonzero((p_values <= level) & units.counted)
    if len(unresolved):
        caveats.append(
            posterior_notes.too_few_predictive_draws(units.noun, units.labels[unresolved], count)
        )
    if (high := (pareto_k > unreliable_k(len(draws.slopes[0]))) & (p_values > level)).any():
        caveats.append(
            posterior_notes.p_value_too_large(units.noun, units.labels[high], sampled is not None)
        )
    deviates = -special.ndtri_exp(np.minimum(smallest, np.log(0.5)))
    return Surprise(
        Verdict(
            np.nan,
            flagged[np.argsort(smallest[flagged], kind="stable")],
            f"calibrated at level {level:g} by each {units.noun}'s leave-one-out {how}",
            p_values=p_values,
            caveats=tuple(caveats),
            borderline=tuple(unresolved.tolist()),
        ),
        np.where(tails.argmin(axis=0) == 0, -deviates, deviates),
    )


def _unit_tails(draws: Draws, objective: Objective, points: Array) -> Array:
    """Sides × points × units. A cluster's are of its deviates' sum each way, and of squares."""
    clusters = draws.units.clusters
    if clusters.codes is None:
        return np.minimum(np.asarray(objective.recorded_tails(points)), 0.0)
    tails = np.empty((2, len(points), len(clusters.codes)))
    # Taken one after another, dependent cases have independent deviates.
    is_dependent = draws.sampled and draws.sampled.subject.is_dependent
    ranks = ranks_within(clusters.codes) * bool(is_dependent)
    for rank in range(ranks.max() + 1):
        own = objective.reweighted(objective.weights * (ranks <= rank))
        tails[..., ranks == rank] = np.asarray(own.recorded_tails(points))[..., ranks == rank]
    counted = objective.weights > 0
    deviates = np.where(counted, special.ndtri_exp(np.clip(tails, -1e6, -1e-12)), 0.0)
    sizes = np.maximum(np.bincount(clusters.codes, counted), 1)
    sums = [special.log_ndtr(clusters.sum(own) / np.sqrt(sizes)) for own in deviates]
    squares = clusters.sum(np.minimum(deviates.min(axis=0), 0.0) ** 2)
    return np.stack([*sums, np.maximum(stats.chi2.logsf(squares, sizes), -1e6)])


def _n_draws(draws: Draws, objective: Objective) -> float:
    assert draws.sampled
    codes, work = draws.units.clusters.codes, objective.cost / (1 + objective.size)
    if codes is not None and draws.sampled.subject.is_dependent:
        work *= np.bincount(codes).max()
    return max(_WORK / work, _FEWEST_DRAWS)


def _reweighted_tails(draws: Draws) -> tuple[Array, Array]:
    """Draw by draw, so the weights are the raw ones, cut off at the largest smoothed one."""
    sampled = draws.with_model
    terms = draws.slopes[0]
    caps, pareto_k = np.empty((2, terms.shape[1]))
    for chunk in draws.chunks():
        log_weights, shapes = draws.weights(chunk)
        pareto_k[chunk] = trusted_k(log_weights, shapes)
        caps[chunk] = np.ptp(log_weights, axis=0) - terms[:, chunk].max(axis=0)
    chosen = spread_out(len(terms), _n_draws(draws, sampled.objective))
    sums, totals = np.array(-np.inf), np.array(-np.inf)
    with np.errstate(all="ignore"):
        for run in blocks(len(chosen), max(1, CHUNK // len(draws.labels))):
            log_weights = np.minimum(-terms[chosen[run]], caps)
            tails = _unit_tails(draws, sampled.objective, sampled.points[chosen[run]])
            sums = np.logaddexp(sums, log_sum(np.maximum(tails, -1e6) + log_weights))
            totals = np.logaddexp(totals, log_sum(log_weights[None]))
    return sums - totals, pareto_k


def _match(draws: Draws, tails: Array, pareto_k: Array, rng: np.random.Generator) -> None:
    """Replaces the tails of the units for which reweighting is strained."""
    sampled = draws.with_model
    strained = largest(pareto_k, min(int(np.sum(pareto_k > GOOD_K)), _MOST_MATCHED))
    if not len(strained) or (matcher := sampled.matcher) is None:
        return
    subject, objective = sampled.subject, sampled.objective
    if sampled.integrated and not subject.is_dependent:
        if draws.units.clusters.codes is not None:
            return
        subject = sampled.integrated
        assert isinstance(matcher.density, IntegratedDensity)
        objective = matcher.density.objective
    graph, most = matcher.density.graph, int(max(5 * _WORK / matcher.cost, 3))
    derived = [name for name in derived_names(graph) if name in objective.names]
    like, count = sampled.posterior.isel(chain=[0]), _n_draws(draws, objective) / 5
    chosen = spread_out(len(matcher.points), count)

    def tails_at(whole: Array) -> tuple[Array, Array]:
        posterior = posterior_at(graph, whole[chosen], like, derived)
        points = objective.points(subject.natural_draws(posterior))
        runs = blocks(len(points), max(1, CHUNK // len(draws.labels)))
        found = [_unit_tails(draws, objective, points[run])[..., strained] for run in runs]
        return points, np.maximum(np.hstack(found), -1e6)

    with np.errstate(all="ignore"):
        points, before = tails_at(matcher.points)
        terms = (
            draws.slopes[0][chosen]
            if subject is sampled.subject
            else objective.case_logliks(points)
        )
        ratios = before - terms[:, strained] - np.log(len(chosen))
        for i, (unit, seed) in enumerate(zip(strained[:most], task_seeds(rng, len(strained)))):
            found = matcher.without(draws.kept_without([unit]), False, seed)
            if found is None or found.pareto_k >= pareto_k[unit]:
                continue
            log_weights = found.log_weights[chosen] - special.logsumexp(found.log_weights[chosen])
            direct = tails_at(found.points)[1][..., i] + log_weights
            # A far tail comes from parameters that only the draws with the case reach.
            own = np.minimum(_steadier_sum(direct, ratios[..., i] - found.log_ratio), 0.0)
            if np.isfinite(own).all():
                tails[:, unit], pareto_k[unit] = own, found.pareto_k


def _steadier_sum(*ways: Array) -> Array:
    """For each side, the log-sum of whichever terms (sides × draws) rest on more of the draws."""
    sums = special.logsumexp(ways, axis=-1)
    sizes = np.nan_to_num(2 * sums - special.logsumexp(np.multiply(ways, 2), axis=-1), nan=-1.0)
    return np.choose(sizes.argmax(axis=0), sums)
