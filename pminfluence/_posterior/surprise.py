"""A calibrated verdict from the posterior alone: each unit's tail under its leave-one-out law."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from scipy import special

from pminfluence._core import budget
from pminfluence._core.arrays import Array, blocks, largest, ranks_within
from pminfluence._core.errors import A_RULE_OF_THUMB, UnsupportedError
from pminfluence._core.notes import Code, Note
from pminfluence._core.wording import named
from pminfluence._data.posterior_trees import counterpart, flat
from pminfluence._fitting.objective import HasTails, Objective, recorded_tails, weighted_terms
from pminfluence._latent.integrals import log_sum
from pminfluence._models.graph import derived_names
from pminfluence._posterior.auxiliary import Auxiliary
from pminfluence._posterior.draws import CHUNK, Draws
from pminfluence._posterior.evidence import pooled_log_weights
from pminfluence._posterior.monte_carlo import are_usable, evenness, spread_out, thinned
from pminfluence._posterior.outcomes import Changes, Outcomes, Tolerance
from pminfluence._posterior.quantities import quantities_of
from pminfluence._posterior.reading import stored_terms
from pminfluence._posterior.settling import Work, settle
from pminfluence._results.units import Clusters
from pminfluence._results.verdict import Verdict

# How far out each unit lies at given draws, as log-probabilities: sides × draws × units.

FAR_OUT = -1e6
"""Stands for a log-probability of −∞, so that sums and differences stay finite."""
SQUARES = 2
"""The side of a cluster's tails that is of its deviates' squares."""


def unit_tails(objective: Objective, points: Array, clusters: Clusters, in_turn: bool) -> Array:
    """A case's are below and above it. A cluster's are of its cases' normal deviates: their sum
    each way, and their squares. Dependent cases' deviates are independent if taken `in_turn`.
    """
    if clusters.codes is None:
        return np.clip(np.asarray(recorded_tails(objective, points)), FAR_OUT, 0.0)
    tails = np.empty((2, len(points), len(clusters.codes)))
    ranks = ranks_within(clusters.codes) if in_turn else np.zeros(len(clusters.codes), int)
    for rank in range(ranks.max() + 1):
        truncated = objective.reweighted(objective.weights * (ranks <= rank))
        tails[..., ranks == rank] = np.asarray(recorded_tails(truncated, points))[
            ..., ranks == rank
        ]
    deviates = _deviates(tails) * (objective.weights > 0)
    sizes = np.maximum(clusters.sum(1.0 * (objective.weights > 0)[None]), 1)
    assert isinstance(objective, HasTails)
    sums = [
        special.log_ndtr(clusters.sum(deviate * objective.has_order) / np.sqrt(sizes))
        for deviate in deviates
    ]
    return np.stack(
        [*sums, _beyond(clusters.sum(_squares(tails) * (objective.weights > 0)), sizes)]
    )


def tails_with_effects(
    auxiliary: Auxiliary, points: Array, centres: Array, clusters: Clusters
) -> Array:
    """Of units together with their effects, which stand at their conditional modes `centres`.

    Twice the fall of the effects' log-prior from its peak is at most χ² in their number. With the
    cases' squared deviates it is χ² in the number of cases: for normal laws, exactly the group's
    Mahalanobis distance with its effects integrated out.
    """
    model, effects = auxiliary.model, auxiliary.effects
    at_modes = effects.placed(points, centres)
    prior = model.unit_gradients(at_modes, effects, False)[0]
    falls = np.nan_to_num(np.maximum(2 * (auxiliary.law_at(points, False).log_peaks - prior), 0.0))
    of_effects = _beyond(falls, np.maximum(effects.is_real.sum(axis=1), 1))
    if (tails := recorded_tails(model.objective, at_modes)) is None:
        return of_effects[None]
    distances = falls + clusters.sum(_squares(tails))
    if clusters.codes is not None:
        return np.stack([of_effects, _beyond(distances, np.bincount(clusters.codes))])
    deviates = np.sqrt(distances) * np.where(tails[0] < tails[1], -1, 1)
    return np.maximum(special.log_ndtr([deviates, -deviates]), FAR_OUT)


def _deviates(tails: Array) -> Array:
    return special.ndtri_exp(np.clip(tails, FAR_OUT, -1e-12))


def _squares(tails: Array) -> Array:
    """A count or a censored case stands in the middle of its range of probabilities."""
    nearer, further = tails.min(axis=0), np.minimum(tails.max(axis=0), -1e-300)
    beyond = np.minimum(np.log(-np.expm1(further)), nearer)
    return _deviates(np.logaddexp(nearer, beyond) - np.log(2)) ** 2


def _beyond(squares: Array, freedom: Array) -> Array:
    with np.errstate(divide="ignore"):
        logs = np.log(special.chdtrc(freedom, squares))
    # Past the smallest double, the leading term keeps the units in their order.
    return np.maximum(np.where(np.isneginf(logs), -squares / 2, logs), FAR_OUT)


# Each unit's tails from predictive draws, for a law whose cdf is not at hand.

_HELD_VALUES = 2**24
"""Replicates of the data take at most 128 MB."""
_MOST_CATEGORIES = 12
"""A response with more values is summarised as a measurement."""


def replicate_tails(draws: Draws, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Their logarithms (sides × units); which units' weights can't be used; and which lie beyond
    every draw.
    """
    if sampled := draws.posterior.sampled:
        if sampled.sampler_points is None:
            raise UnsupportedError(
                "A calibrated cutoff needs all of the model's variables among the draws."
            )
        draws = draws.serving(lambda _: np.ones(1, bool))
    draws, observed, replicates = _replicates(draws, rng)
    clusters, (count, _, width) = draws.units.clusters, replicates.shape
    if clusters.codes is not None:
        observed = clusters.sum(observed.T).T
        replicates = np.stack([clusters.sum(replicates[..., j]) for j in range(width)], axis=-1)
    may_lack_order = draws.posterior.sampled is None and width == 1 and clusters.codes is None
    categories = _categories(observed, replicates) if may_lack_order else np.zeros(0)
    tails = np.empty((2, width, len(observed)))
    is_strained, beyond_all = np.empty((2, len(observed)), bool)
    for chunk in draws.chunks():
        log_weights, shapes = draws.weights(chunk)
        weights, simulated, y = np.exp(log_weights), replicates[:, chunk], observed[chunk]
        sides = np.stack([simulated <= y, simulated >= y])
        found, is_empty = np.einsum("tsnc,sn->tcn", sides, weights), ~sides.any(axis=1).mT
        # The response itself counts as one more draw.
        least = np.full(found.shape, 1 / count)
        if width == 1 and clusters.codes is None:
            # Even Cauchy's tail is no more than its density times the distance from the centre.
            density = np.sum(
                weights * np.exp(np.minimum(draws.omega_gradients[0][:, chunk], 700)), axis=0
            )
            bound = density * np.abs(y - np.median(simulated, axis=0))[:, 0]
            least = np.where(is_empty, np.clip(bound, 1e-300, least), least)
        if len(categories):
            tails[:, 0, chunk] = _by_rarity(
                simulated[..., 0], y[:, 0], weights, categories, density
            )
            beyond_all[chunk] = False
        else:
            tails[..., chunk], beyond_all[chunk] = found + least, np.any(is_empty, axis=(0, 1))
        is_strained[chunk] = ~are_usable(evenness(log_weights), shapes, count)
    return np.log(tails).reshape(2 * width, -1), is_strained, beyond_all


def _categories(observed: Array, replicates: Array) -> Array:
    """A few whole numbers may be the codes of a choice, which the draws alone can't tell."""
    values = np.union1d(observed, replicates[:20])
    is_few = 2 < len(values) <= _MOST_CATEGORIES and np.ptp(values) <= _MOST_CATEGORIES
    if not (is_few and (values == np.round(values)).all()):
        return np.zeros(0)
    values = np.union1d(observed, replicates)
    return values if len(values) <= _MOST_CATEGORIES else np.zeros(0)


def _by_rarity(
    replicates: Array, y: Array, weights: Array, categories: Array, mass: Array
) -> Array:
    """Tails by the chance of an outcome no more probable than the one seen, whose own is `mass`.
    That holds for counts too.
    """
    chances = np.array(
        [np.sum(weights * (replicates == category), axis=0) for category in categories]
    )
    is_seen = categories[:, None] == y
    seen = np.sum(chances * is_seen, axis=0)
    p = np.sum(np.where(chances <= seen, np.where(is_seen, mass, chances), 0.0), axis=0)
    # Outcomes that were never drawn may each be as probable.
    p += mass * np.sum((chances == 0) & ~is_seen, axis=0) * (seen == 0)
    half = np.clip(p, 1e-300, 1.0) / 2
    return np.where(y < categories @ chances, [half, 1 - half], [1 - half, half])


def _replicates(draws: Draws, rng: np.random.Generator) -> tuple[Draws, Array, Array]:
    """The draws that have one; the responses (cases × components); and the replicates."""
    n_draws = draws.n_draws
    if sampled := draws.posterior.sampled:
        assert sampled.sampler_points is not None
        observed_model = sampled.as_sampled
        objective, observed = observed_model.objective, observed_model.observed()
        if not observed.size:
            raise UnsupportedError(
                f"The cases of {objective.graph.title} don't come from one observed variable, so "
                "no new ones can be drawn. Choose an observed variable by var_name=, or use "
                f"{A_RULE_OF_THUMB}."
            )
        chosen = thinned(n_draws, draws.posterior.n_chains, max(_HELD_VALUES / observed.size, 400))
        made = [
            objective.by_case(objective.simulate(point, rng).y)
            for point in sampled.sampler_points[draws.used][chosen]
        ]
        fewer = replace(
            draws, omega_gradients=[draws.rows(chosen)], parameters=draws.parameters[chosen]
        )
        return fewer, observed, np.reshape(made, (len(chosen), *observed.shape))
    stored = stored_terms(draws.posterior.tree)
    parts = [_stored(draws, name, stored[name]) for name in draws.posterior.responses]
    if len({values.shape[1] for values, _ in parts}) > 1:
        raise UnsupportedError("The responses have different shapes. Choose one by var_name=.")
    return (
        draws,
        np.vstack([values for values, _ in parts]),
        np.hstack([notes for _, notes in parts]) if len(parts) > 1 else parts[0][1],
    )


def _stored(draws: Draws, name: str, terms: xr.DataArray) -> tuple[Array, Array]:
    n_draws, n_cases = flat(terms).shape
    made, given = (
        counterpart(draws.posterior.tree, group, name, terms)
        for group in ("posterior_predictive", "observed_data")
    )
    if made is None or given is None:
        raise UnsupportedError(
            "A calibrated cutoff needs the model, or the groups posterior_predictive and "
            f"observed_data. Add either, or use {A_RULE_OF_THUMB}."
        )
    if (values := flat(made)).shape != (n_draws, given.size) or given.size % n_cases:
        raise UnsupportedError(
            "The posterior_predictive group must have a value for each draw and each response. "
            "Draw it again on the fitted data, with all the draws."
        )
    return given.values.reshape(n_cases, -1), values.reshape(n_draws, n_cases, -1)


# A calibrated verdict from the posterior alone: each unit's tail under its leave-one-out law.

_FEWEST_DRAWS = 300
"""With fewer, the weights' tail can't be smoothed."""
_FEWEST_IN_A_REPORT = 120
"""For groups, and for many rows, whose tails depend little on which draws are taken."""
_STRAINED_K = 0.5
"""Above it the weights' variance is infinite."""
_MOST_STRAINED = 20
"""Each takes chains, and a report names fewer."""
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
    draws: Draws, level: float, rng: np.random.Generator, outcomes: Outcomes | None = None
) -> Surprise:
    """A report gives its `outcomes`, whose chains then serve here too. Otherwise more are run."""
    units, sampled = draws.units, draws.posterior.sampled
    count, caveats, unresolved = int(units.counted.sum()), [], np.zeros(0, int)
    if sampled and (reader := _TailReader(draws, outcomes is not None)).has_tails:
        tails, how = reader.reweighted(), "law"
        n_tests = len(tails) * count - reader.never_low(level / count)[units.counted].sum()
        chances = np.exp(tails.min(axis=0))
        is_strained = chances < _UNREMARKABLE
        if outcomes:
            # A report needs only its verdict, and a flag stands however much smaller the tail is.
            is_strained &= (n_tests * chances > level) & (outcomes.methods != "psis")
            is_strained &= outcomes.pareto_k > _STRAINED_K
        else:
            outcomes = _settled(draws, is_strained, rng)
        is_strained &= np.isin(np.arange(len(chances)), outcomes.chosen if outcomes else [])
        if outcomes:
            is_strained[_mend(reader, tails, is_strained, outcomes)] = False
            is_strained[outcomes.chosen[~outcomes.is_unsettled]] = False
    elif outcomes and sampled and sampled.has_loop:
        raise UnsupportedError(
            "Drawing from a scan is slow. For it, call pmi.posterior_influence with "
            "cutoff='calibrated'."
        )
    else:
        tails, is_strained, beyond_all = replicate_tails(draws, rng)
        n_tests = len(tails) * count
        is_short = n_tests * np.exp(tails.min(axis=0)) > level
        unresolved, how = np.flatnonzero(beyond_all & is_short), "predictive draws"
    if np.isnan(tails[:, units.counted]).any():
        raise UnsupportedError(
            f"The model's log-cdf is not defined for {units.name(np.isnan(tails.sum(axis=0)))}, "
            f"so the cutoff can't be calibrated. Use {A_RULE_OF_THUMB}."
        )
    smallest = tails.min(axis=0)
    p_values = np.minimum(n_tests * np.exp(smallest), 1.0)
    flagged = np.flatnonzero((p_values <= level) & units.counted)
    if len(unresolved):
        noun = draws.posterior.case_noun if units.clusters.codes is None else units.noun
        labels = units.labels[unresolved]
        caveats.append(
            Note(
                f"No predictive draw is as far out as {named(noun, labels)}, but the draws "
                f"are too few to call that surprising among {count:,}. Sample more of them."
            )
        )
    if (high := is_strained & (p_values > level)).any():
        caveats.append(
            Note(
                f"The p-value of {named(units.noun, units.labels[high])} is likely too large: "
                "reweighting can't take it out of the "
                f"posterior.{'' if sampled is not None else ' Pass the model as well.'}",
                Code.P_VALUE_TOO_LARGE,
            )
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


def _settled(draws: Draws, is_remarkable: Array, rng: np.random.Generator) -> Outcomes | None:
    """Those with a small tail and weights of an infinite variance, which overstate it."""
    pareto_k = np.concatenate([draws.weights(chunk)[1] for chunk in draws.chunks()]) * is_remarkable
    strained = largest(pareto_k, min(int(np.sum(pareto_k > _STRAINED_K)), _MOST_STRAINED))
    if not len(strained):
        return None
    judged = quantities_of(draws.posterior, None)
    # The ladder of powers that gives an elpd also reaches the parameters of a far tail.
    wanted = Tolerance(
        printed=False, least_size=_SIZE_FOR_TAILS, with_elpd=True, methods=("chains", "matched")
    )
    return settle(Changes.each(draws, np.sort(strained)), judged, wanted, Work.unlimited(rng))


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
        self.n_draws = max(budget.TAILS / work, _FEWEST_DRAWS)
        if is_report:
            self.n_draws = max(budget.TAILS_IN_A_REPORT / work, _FEWEST_IN_A_REPORT)
        if draws.auxiliary and is_report and clusters.codes is not None:
            self.n_draws = _FEWEST_IN_A_REPORT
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

    def never_low(self, bar: float) -> Array:
        """Marks the rows whose lower tail can't fall to the bar, as a small count's can't. Such a
        test needs no share of the level (Tarone 1990).
        """
        if self.draws.auxiliary or self.draws.units.clusters.codes is not None:
            return np.zeros(len(self.draws.units.labels), bool)
        assert isinstance(self._objective, HasTails)
        with np.errstate(all="ignore"):
            floors = self._objective.least_tails(self._points[spread_out(len(self._points), 16)])
        return np.exp(floors).mean(axis=0) > bar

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


def _mend(reader: _TailReader, tails: Array, is_strained: Array, outcomes: Outcomes) -> list[int]:
    """Replaces the tails that strained weights make too large. Gives the units that it mended."""
    units, mended = outcomes.chosen, []
    places = [place for place in outcomes.points if is_strained[units[place]]]
    if not places or (draws := reader.sampled.sampler_points) is None:
        return []
    before = reader.of_units(draws[spread_out(len(draws), reader.n_draws / 2)], units[places])
    for i, place in enumerate(places):
        # A power of the sampler's term is no power of an integrated one.
        powers = [0.0] if reader.are_integrated else sorted(outcomes.points[place].keys() - {1.0})
        samples = [np.concatenate(outcomes.points[place][power]) for power in powers]
        parts = [
            reader.of_units(x[spread_out(len(x), reader.n_draws)], units[[place]]) for x in samples
        ]
        parts.append((before[0][..., [i]], before[1][:, [i]]))
        log_weights = pooled_log_weights([terms[:, 0] for _, terms in parts], [*powers, 1.0])
        log_sums = np.logaddexp.reduce(
            np.hstack([x[..., 0] for x, _ in parts]) + log_weights, axis=1
        )
        if np.isfinite(log_sums).all():
            tails[: reader.n_weighted, units[place]] = log_sums[: reader.n_weighted]
            mended.append(int(units[place]))
    return mended
