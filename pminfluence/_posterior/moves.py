"""Where posterior means go without each unit: by PSIS, by matched draws, or by sampling again."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pminfluence._arrays import blocks
from pminfluence._errors import InputError, ModelError, running_model
from pminfluence._fitting.refits import Runner, task_seeds
from pminfluence._models.objective import ModelObjective
from pminfluence._models.resampling import sample_without
from pminfluence._notes import posterior_notes
from pminfluence._notes.note import Note
from pminfluence._posterior.checks import r_hats
from pminfluence._posterior.matching import GOOD_K, Matcher, Weighted
from pminfluence._posterior.monte_carlo import mean_error, trusted_k, unreliable_k
from pminfluence._posterior.quantities import Quantities
from pminfluence._types import Array

_FAR = 0.5
"""In posterior s.d. Reweighting alone falls short of a move beyond this, whatever its k."""
_BATCHES = 40
_HELD_VALUES = 2**24


@dataclass(eq=False)
class Moves:
    """For the chosen units, in posterior s.d."""

    quantities: Quantities
    chosen: Array
    moves: Array
    mcse: Array
    pareto_k: Array
    methods: Array
    caveats: list[Note] = field(default_factory=list)

    @property
    def sizes(self) -> Array:
        return np.abs(self.moves).max(axis=1)

    @property
    def is_strained(self) -> Array:
        return (self.methods == "psis") & ((self.pareto_k > GOOD_K) | (self.sizes > _FAR))

    @property
    def is_unreliable(self) -> Array:
        is_high = self.pareto_k > unreliable_k(len(self.quantities.values))
        return (is_high & (self.methods != "refit")) | (
            (self.methods == "psis") & (self.sizes > _FAR)
        )


def reweighted(quantities: Quantities, chosen: Array) -> Moves:
    draws = quantities.draws
    if draws.sampled and draws.sampled.subject.is_dependent and quantities.involve_effects:
        draws = draws.given_effects()
    standard = quantities.standard(quantities.values)
    moves, mcse = np.empty((2, len(chosen), standard.shape[1]))
    pareto_k = np.empty(len(chosen))
    for chunk in draws.chunks():
        if (own := slice(*np.searchsorted(chosen, [chunk.start, chunk.stop]))).start < own.stop:
            log_weights, shapes = draws.weights(chunk)
            columns = chosen[own] - chunk.start
            moves[own], mcse[own] = _moves(standard, standard, np.exp(log_weights[:, columns]))
            pareto_k[own] = trusted_k(log_weights, shapes)[columns]
    return Moves(quantities, chosen, moves, mcse, pareto_k, np.full(len(chosen), "psis", object))


def _moves(before: Array, after: Array, weights: Array) -> tuple[Array, Array]:
    """From standardised values, and a column of weights for each unit. The error is by batch means,
    and counts that of the standard deviation.
    """
    moves = weights.T @ after
    runs = np.array_split(np.arange(len(before)), min(_BATCHES, len(before)))
    squares = np.zeros(moves.shape)
    for run in (slice(own[0], own[-1] + 1) for own in runs):
        own, old = weights[run], before[run]
        error = own.T @ after[run] - own.sum(axis=0)[:, None] * moves
        error -= (old.sum(axis=0) + moves * (old**2 - 1).sum(axis=0) / 2) / len(before)
        squares += error**2
    return moves, np.sqrt(squares * len(runs) / (len(runs) - 1))


def why_not_matched(quantities: Quantities) -> Note | None:
    if (sampled := quantities.draws.sampled) is None:
        return posterior_notes.needs_the_model()
    if sampled.matcher is None:
        return posterior_notes.needs_all_variables()
    return None if quantities.can_follow else posterior_notes.needs_derived_quantities()


def _match(matcher: Matcher, task: tuple[Array, bool, int]) -> Weighted | None:
    return matcher.without(*task)


def match(found: Moves, places: Array, rng: np.random.Generator, runner: Runner) -> None:
    """Replaces those units' moves, where the draws can be matched and that is no worse."""
    quantities, draws = found.quantities, found.quantities.draws
    matcher = draws.with_model.matcher
    assert matcher
    with np.errstate(all="ignore"):
        if matcher.whole_frame is None:
            return
    standard, limit = quantities.standard(quantities.values), unreliable_k(len(matcher.points))
    tasks = [
        (draws.kept_without([unit]), quantities.involve_effects, seed)
        for unit, seed in zip(found.chosen[places], task_seeds(rng, len(places)))
    ]
    for run in blocks(len(places), max(8, _HELD_VALUES // matcher.points.size)):
        for i, own in zip(places[run], runner.map(_match, matcher, tasks[run], "Matching draws")):
            if own is None or own.pareto_k > max(limit, found.pareto_k[i]):
                continue
            after = quantities.standard(quantities.at(own.points))
            moves, mcse = _moves(standard, after, np.exp(own.log_weights)[:, None])
            if np.isfinite(moves).all():
                found.moves[i], found.mcse[i] = moves[0], mcse[0]
                found.pareto_k[i], found.methods[i] = own.pareto_k, "matched"


def _sample(shared: tuple[ModelObjective, int, int], task: tuple[Array, int]) -> Any:
    objective, n_chains, n_draws = shared
    try:
        with running_model("the model without those cases"):
            return sample_without(objective, task[0], n_chains, n_draws, task[1])
    except ModelError as error:
        return InputError(str(error.__cause__))


def sampled_again(
    quantities: Quantities, sets: Any, rng: np.random.Generator, runner: Runner
) -> tuple[list[Array | None], list[Note]]:
    """The quantities' draws without each set of units, or None; and the caveats."""
    draws = quantities.draws
    assert draws.sampled
    shared = (
        draws.sampled.as_sampled.objective,
        draws.n_chains,
        len(draws.parameters) // draws.n_chains,
    )
    tasks = [(draws.kept_without(own), seed) for own, seed in zip(sets, task_seeds(rng, len(sets)))]
    results: list[Array | None] = []
    caveats = []
    for units, own in zip(sets, runner.map(_sample, shared, tasks, "Sampling again")):
        noun, labels = draws.units.noun, draws.units.labels[np.asarray(units)]
        if isinstance(own, InputError):
            caveats.append(posterior_notes.sampling_failed(noun, labels, own))
            results.append(None)
            continue
        results.append(values := quantities.at(own[0]))
        worst = r_hats(values, draws.n_chains).max()
        if own[1] or worst > 1.05:
            r_hat = worst if worst > 1.05 else None
            caveats.append(posterior_notes.sampling_was_poor(noun, labels, own[1], r_hat))
    return results, caveats


def resample(found: Moves, places: Array, rng: np.random.Generator, runner: Runner) -> None:
    quantities, draws = found.quantities, found.quantities.draws
    results, caveats = sampled_again(quantities, found.chosen[places, None], rng, runner)
    before = quantities.standard(quantities.values)
    for i, values in zip(places, results):
        if values is not None:
            moves = (after := quantities.standard(values)).mean(axis=0)
            errors = [
                mean_error(draws.by_chain(own)) for own in (after, before + moves * before**2 / 2)
            ]
            found.moves[i], found.mcse[i], found.methods[i] = moves, np.hypot(*errors), "refit"
    found.caveats += caveats
