"""A calibrated verdict from the posterior alone: each unit's tail under its leave-one-out law."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from pminfluence._core import budget
from pminfluence._core.arrays import blocks, largest
from pminfluence._core.budget import Budget
from pminfluence._core.errors import A_RULE_OF_THUMB, UnsupportedError
from pminfluence._core.notes import posterior_notes
from pminfluence._core.runner import Runner, task_seeds
from pminfluence._core.types import Array
from pminfluence._fitting.abilities import recorded_tails
from pminfluence._fitting.objective import Objective, weighted_terms
from pminfluence._latent.integrals import log_sum
from pminfluence._models.variables import derived_names
from pminfluence._posterior.bridge import pooled_log_weights
from pminfluence._posterior.chains import StoppingRule
from pminfluence._posterior.draws import CHUNK, Draws
from pminfluence._posterior.matching import GOOD_K
from pminfluence._posterior.monte_carlo import spread_out, trusted_k, unreliable_k
from pminfluence._posterior.moves import Moves
from pminfluence._posterior.quantities import quantities_of
from pminfluence._posterior.replicates import replicate_tails
from pminfluence._posterior.settling import Settler, obstacle
from pminfluence._posterior.tails import SQUARES, tails_with_effects, unit_tails
from pminfluence._results.verdict import Verdict

_FEWEST_DRAWS = 300
"""With fewer, the weights' tail can't be smoothed."""
_DRAWS_WITH_EFFECTS = 150
"""For groups in a report. Each takes a search for the effects' modes."""
_MOST_STRAINED = 20
"""Each takes chains, and a report names fewer."""
_POWERS = 0.0, 0.04, 0.25
"""Of a strained unit's likelihood. They crowd near 0, where the posterior changes fastest."""
_SIZE_FOR_TAILS = 3000
"""A small tail probability rests on the few draws that favour it, so it needs many."""
_UNREMARKABLE = 0.1
"""Strained weights overstate a tail, but not one of a surprise by so much."""


@dataclass(frozen=True, eq=False)
class Surprise:
    verdict: Verdict
    deviates: Array
    """Each unit's tail as a normal deviate, which for a single case has the residual's sign."""


def surprise_of(
    draws: Draws, level: float, rng: np.random.Generator, moves: Moves | None = None
) -> Surprise:
    """A report gives its `moves`, whose chains then serve here too. Otherwise more are run."""
    units, sampled = draws.units, draws.posterior.sampled
    count, caveats, unresolved = int(units.counted.sum()), [], np.zeros(0, int)
    if sampled and (reader := _TailReader(draws, moves is not None)).has_tails:
        tails, how = reader.reweighted(), "law"
        pareto_k = _pareto_k(draws) if moves is None else moves.pareto_k.copy()
        chances = np.exp(tails.min(axis=0))
        is_open = chances < _UNREMARKABLE
        pareto_k[~is_open] = np.minimum(pareto_k[~is_open], GOOD_K)
        if moves:
            # A report needs only its verdict, and a flag stands however much smaller the tail is.
            is_open &= len(tails) * count * chances > level
        _mend_strained(reader, tails, pareto_k, is_open, rng, moves)
    else:
        tails, pareto_k, beyond_all = replicate_tails(draws, rng)
        is_short = len(tails) * count * np.exp(tails.min(axis=0)) > level
        unresolved, how = np.flatnonzero(beyond_all & is_short), "predictive draws"
    if np.isnan(tails[:, units.counted]).any():
        raise UnsupportedError(
            f"The model's log-cdf is not defined for {units.name(np.isnan(tails.sum(axis=0)))}, "
            f"so the cutoff can't be calibrated. Use {A_RULE_OF_THUMB}."
        )
    smallest = tails.min(axis=0)
    p_values = np.minimum(len(tails) * count * np.exp(smallest), 1.0)
    flagged = np.flatnonzero((p_values <= level) & units.counted)
    if len(unresolved):
        labels = units.labels[unresolved]
        caveats.append(posterior_notes.too_few_predictive_draws(units.noun, labels, count))
    if (high := (pareto_k > unreliable_k(draws.n_draws)) & (p_values > level)).any():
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


def _pareto_k(draws: Draws) -> Array:
    return np.concatenate([trusted_k(*draws.weights(chunk)) for chunk in draws.chunks()])


class _TailReader:
    """The units' tails, under the same model that gave the draws their terms."""

    def __init__(self, draws: Draws, is_report: bool) -> None:
        self.draws, self.sampled = draws, draws.posterior.with_model
        sampled, clusters = self.sampled, draws.units.clusters
        self._on_sampler_points = bool(draws.auxiliary or draws.are_as_sampled)
        self._objective: Objective
        if self._on_sampler_points:
            assert sampled.sampler_points is not None
            self._objective, self._points = (
                sampled.as_sampled.objective,
                sampled.sampler_points[draws.used],
            )
        else:
            self._objective, self._points = sampled.objective, sampled.points
        observed_model = sampled.as_sampled if self._on_sampler_points else sampled.observed_model
        self._in_turn = clusters.codes is not None and observed_model.is_dependent
        work = self._objective.cost / (1 + self._objective.size)
        if self._in_turn:
            work *= np.bincount(np.asarray(clusters.codes)).max()
        self.n_draws = max(
            (budget.TAILS_IN_A_REPORT if is_report else budget.TAILS) / work, _FEWEST_DRAWS
        )
        if draws.auxiliary and is_report and clusters.codes is not None:
            self.n_draws = _DRAWS_WITH_EFFECTS
        self.are_integrated = bool(draws.auxiliary) or observed_model.is_dependent
        holds_effects = sampled.has_effects and not self.are_integrated
        self.n_weighted = SQUARES if holds_effects else None
        """How many sides are weighted. Fresh effects would misfit any group's cases, so where
        effects are held, the squares are judged under the whole posterior. That is conservative."""

    @property
    def has_tails(self) -> bool:
        by_effects = self.draws.auxiliary and self.draws.units.clusters.codes is not None
        return bool(by_effects) or recorded_tails(self._objective, self._points[:1]) is not None

    def _at(self, points: Array, centres: Array | None) -> Array:
        auxiliary, clusters = self.draws.auxiliary, self.draws.units.clusters
        with np.errstate(all="ignore"):
            if auxiliary and centres is not None:
                return tails_with_effects(auxiliary, points, centres, clusters)
            return unit_tails(self._objective, points, clusters, self._in_turn)

    def _runs(self, count: int) -> list[slice]:
        return list(blocks(count, max(1, 4 * CHUNK // len(self.draws.posterior.labels))))

    def reweighted(self) -> Array:
        """Draw by draw, so the weights are the raw ones."""
        draws, auxiliary = self.draws, self.draws.auxiliary
        chosen = spread_out(draws.n_draws, self.n_draws)
        sums, totals = np.array(-np.inf), np.array(-np.inf)
        for run in (chosen[part] for part in self._runs(len(chosen))):
            tails = self._at(self._points[run], auxiliary.centres[run] if auxiliary else None)
            log_weights = np.zeros(tails.shape)
            log_weights[: self.n_weighted] = -draws.rows(run)
            with np.errstate(all="ignore"):
                sums = np.logaddexp(sums, log_sum(tails + log_weights))
                totals = np.logaddexp(totals, log_sum(log_weights))
        return sums - totals

    def of_units(self, whole: Array, units: Array) -> tuple[Array, Array]:
        """At any of the sampler's points: their tails, and their terms."""
        sampled, points = self.sampled, whole
        if not self._on_sampler_points and sampled.observed_model is not sampled.as_sampled:
            derived = [x for x in derived_names(sampled.model.graph) if x in self._objective.names]
            drawn = sampled.model.constrain(whole, sampled.posterior.isel(chain=[0]), derived)
            points = self._objective.points(sampled.observed_model.natural_draws(drawn))
        tails, terms, clusters = [], [], self.draws.units.clusters
        for run in self._runs(len(whole)):
            law = self.draws.auxiliary.law_at(whole[run], True) if self.draws.auxiliary else None
            tails.append(self._at(points[run], law.centres if law else None)[..., units])
            integrals = (
                law.log_integrals
                if law
                else clusters.of(self._objective, partial(_terms, points[run]))
            )
            terms.append(integrals[:, units])
        return np.hstack(tails), np.vstack(terms)


def _terms(points: Array, objective: Objective) -> Array:
    return weighted_terms(objective, points)


def _mend_strained(
    reader: _TailReader,
    tails: Array,
    pareto_k: Array,
    is_open: Array,
    rng: np.random.Generator,
    moves: Moves | None,
) -> None:
    """Replaces the tails that strained weights make too large, and marks them by a lower k."""
    draws, sampled = reader.draws, reader.sampled
    strained = largest(pareto_k, min(int(np.sum(pareto_k > GOOD_K)), _MOST_STRAINED))
    if moves:
        is_open = is_open & (pareto_k > unreliable_k(draws.n_draws))
        strained = np.array([i for i in strained if i in moves.states and is_open[i]], int)
    if not len(strained) or sampled.sampler_points is None:
        return
    chosen = spread_out(len(sampled.sampler_points), reader.n_draws / (1 if moves else 2))
    before = reader.of_units(sampled.sampler_points[chosen], strained)
    if not sampled.model.suits_chains:
        _by_matching(reader, strained, chosen, before, tails, pareto_k, rng)
        return
    # A power of the sampler's term is no power of an integrated one.
    powers = _POWERS[:1] if moves or reader.are_integrated else _POWERS
    samples = (
        [[moves.states[i]] for i in strained] if moves else _ladders(draws, strained, powers, rng)
    )
    for i, (unit, states) in enumerate(zip(strained, samples)):
        if not states:
            continue
        found = [
            reader.of_units(state[spread_out(len(state), reader.n_draws)], strained[[i]])
            for state in states
        ]
        found.append((before[0][..., [i]], before[1][:, [i]]))
        log_weights = pooled_log_weights([terms[:, 0] for _, terms in found], [*powers, 1.0])
        log_sums = np.logaddexp.reduce(
            np.hstack([x[..., 0] for x, _ in found]) + log_weights, axis=1
        )
        if np.isfinite(log_sums).all():
            tails[: reader.n_weighted, unit], pareto_k[unit] = log_sums[: reader.n_weighted], 0.0


def _ladders(
    draws: Draws, units: Array, powers: Sequence[float], rng: np.random.Generator
) -> list[list[Array]]:
    """For each unit, the states of chains under each of the powers; or none."""
    judged = quantities_of(draws.posterior, None)
    if obstacle(judged):
        return [[] for _ in units]
    settler = Settler(judged, draws, rng, Runner(None, False), Budget())
    sets, each = np.repeat(units, len(powers))[:, None], np.tile(powers, len(units))
    runs = settler.chains(sets, [StoppingRule(judged.is_light, _SIZE_FOR_TAILS)] * len(sets), each)
    ladders = [runs[run] for run in blocks(len(runs), len(powers))]
    return [[run.points for run in ladder if run] * all(ladder) for ladder in ladders]


def _by_matching(
    reader: _TailReader,
    strained: Array,
    chosen: Array,
    before: tuple[Array, Array],
    tails: Array,
    pareto_k: Array,
    rng: np.random.Generator,
) -> None:
    matcher = reader.draws.posterior.matcher
    ratios = before[0] - before[1] - np.log(len(chosen))
    most = int(max(5 * budget.TAILS / (matcher.passes * matcher.model.cost), 3))
    for i, (unit, seed) in enumerate(zip(strained[:most], task_seeds(rng, len(strained)))):
        found = matcher.without(reader.draws.kept_without([unit]), seed)
        if found is None or found.pareto_k >= pareto_k[unit]:
            continue
        log_weights = special.log_softmax(found.log_weights[chosen])
        direct = reader.of_units(found.points[chosen], strained[[i]])[0][..., 0] + log_weights
        # A far tail comes from parameters that only the draws with the case reach.
        log_tail = np.minimum(_steadier_sum(direct, ratios[..., i] - found.log_ratio), 0.0)
        if np.isfinite(log_tail).all():
            tails[:, unit], pareto_k[unit] = log_tail, found.pareto_k


def _steadier_sum(*ways: Array) -> Array:
    """For each side, the log-sum of whichever terms (sides × draws) rest on more of the draws."""
    sums = special.logsumexp(ways, axis=-1)
    sizes = np.nan_to_num(2 * sums - special.logsumexp(np.multiply(ways, 2), axis=-1), nan=-1.0)
    return np.choose(sizes.argmax(axis=0), sums)
