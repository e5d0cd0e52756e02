"""What weights can't settle: by chains, by matched draws, or by sampling again."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pminfluence._core.arrays import blocks, largest
from pminfluence._core.budget import Budget
from pminfluence._core.deadline import deadline, is_late, stoppable
from pminfluence._core.errors import InputError, ModelError, running_model
from pminfluence._core.notes import posterior_notes
from pminfluence._core.notes.note import Note
from pminfluence._core.runner import Runner, task_seeds
from pminfluence._core.types import Array
from pminfluence._models.objective import ModelObjective
from pminfluence._models.resampling import sample_without
from pminfluence._posterior.chains import (
    GOOD_ERROR,
    ChainSetup,
    Run,
    StoppingRule,
    Task,
    run_chains,
)
from pminfluence._posterior.draws import Draws
from pminfluence._posterior.matching import GOOD_K, Matcher, Weighted
from pminfluence._posterior.mixing import UNMIXED_R_HAT, r_hats
from pminfluence._posterior.monte_carlo import (
    leave_out_weights,
    mean_error,
    resampled,
    thinned,
    unreliable_k,
)
from pminfluence._posterior.moves import FAR, Moves, Summary, moves_of, summary_of
from pminfluence._posterior.quantities import Quantities

SIZE_FOR_QUANTILES = 400
"""The effective number of draws at which an end of a 95% interval is good to 0.13 s.d."""
SIZE_FOR_INTERVALS = 1000
"""The same for 0.085 s.d. Chains whose interval is given to the user run so long."""
_SIZE_FOR_FURTHEST = 500
"""Effective draws. With fewer, the weights of crossed groups gave 0.34 for a move of 0.5."""
_USUAL_PASSES = 3000
"""What chains spend on an easy unit. With less of the budget left, no more are started."""
_CALL = 6e5
"""Python's own time for a call of the model, in the units of its cost. Up to that much work, more
chains come free; and beyond a few times that, densities gain nothing by sharing a call."""
_FEWEST_CHAINS, _MOST_CHAINS = 16, 48
"""Enough for their spread to give an error; and few enough that each must run for a while."""
_SIDE_BY_SIDE = 12
"""With so many units in a stack, Python's overhead is already small."""
_FEWEST_IN_CLOUD, _MOST_IN_CLOUD = 256, 600
"""Draws that estimate the metric. Each costs a gradient for each unit."""
_FAILED = 2.5
"""Times the error allowed. Chains that end with more have settled nothing."""


class DeletedPosterior(NamedTuple):
    """The posterior without one set of units."""

    summary: Summary
    points: Array | None
    """Draws of the whole model, unless they are the user's own."""
    effective_size: float
    method: str
    is_settled: bool
    pareto_k: float = np.nan


def obstacle(quantities: Quantities) -> Note | None:
    """Why nothing but weights can be had, if so."""
    if (sampled := quantities.posterior.sampled) is None:
        return posterior_notes.needs_the_model()
    if sampled.sampler_points is None:
        return posterior_notes.needs_all_variables()
    return None if quantities.measure else posterior_notes.needs_derived_quantities()


def needs_settling(found: Moves, least_size: Array | float) -> Array:
    """Marks the units whose weights are strained, or leave too large an error."""
    moves, errors = (moment[:, found.quantities.is_light] for moment in found.summary[:2])
    sizes = np.abs(moves).max(axis=1, initial=0.0)
    is_strained = (found.pareto_k > GOOD_K) & (sizes > FAR)
    is_strained |= found.pareto_k > unreliable_k(found.draws.n_draws)
    # Nearly even weights need no chains, however few the draws are.
    least_size = np.minimum(least_size, 0.5 * found.size_if_even)
    if found.draws.auxiliary:
        # Uneven weights fall short of a group's move by more than their error shows.
        is_furthest = np.arange(len(sizes)) == found.sizes.argmax()
        least_size = np.maximum(least_size, _SIZE_FOR_FURTHEST * is_furthest)
    is_noisy = (errors > GOOD_ERROR).any(axis=1) | (found.effective_sizes < least_size)
    return (is_strained | is_noisy) & (found.methods == "psis")


def may_reach(found: Moves, size: float) -> Array:
    """Weights understate a move, and heavy-tailed ones its error too."""
    is_heavy = found.pareto_k > unreliable_k(found.draws.n_draws)
    reach = np.abs(found.moves) + np.where(is_heavy, 5, 3)[:, None] * found.summary.mcse
    return reach.max(axis=1) >= size


@dataclass(frozen=True, eq=False)
class Settler:
    """For quantities that meet no `obstacle`."""

    quantities: Quantities
    draws: Draws
    rng: np.random.Generator
    runner: Runner
    budget: Budget

    @property
    def _points(self) -> Array:
        points = self.quantities.posterior.with_model.sampler_points
        assert points is not None
        return points

    @property
    def by_chains(self) -> bool:
        return self.draws.model.suits_chains

    def settle(
        self, found: Moves, places: Array, least_size: Array | float, by_matching: bool = False
    ) -> None:
        """The likeliest drivers first, as far as the budget goes. The others stay unsettled."""
        urgency = (np.abs(found.moves) + 2 * found.summary.mcse).max(axis=1)[places]
        order = largest(urgency, len(places))
        places, sizes = places[order], np.broadcast_to(least_size, len(order))[order]
        found.is_unsettled[places] = True
        stopping_rules = [StoppingRule(self.quantities.is_light, size) for size in sizes]
        for place, result in zip(
            places, self.without(found.chosen[places, None], stopping_rules, by_matching)
        ):
            if result is None or (
                not result.is_settled and _weights_do_better(found, place, result)
            ):
                continue
            assert result.points is not None
            found.put(place, result.summary, result.method, result.is_settled)
            found.effective_sizes[place] = result.effective_size
            found.states[int(found.chosen[place])] = result.points
            if result.method == "matched":
                found.pareto_k[place] = result.pareto_k

    def settle_by_sampling(self, found: Moves) -> None:
        """Those that are still unsettled."""
        if not len(places := np.flatnonzero(found.is_unsettled)):
            return
        results, caveats = self.sampled_again(found.chosen[places, None])
        found.caveats += caveats
        for place, result in zip(places.tolist(), results):
            if result:
                found.put(place, result.summary, result.method)
                found.effective_sizes[place] = result.effective_size

    def without(
        self, sets: Any, stopping_rules: list[StoppingRule], by_matching: bool = False
    ) -> list[DeletedPosterior | None]:
        """None for each set of units that the budget or the time limit didn't reach."""
        if by_matching or not self.by_chains:
            return self._matched(sets)
        runs = zip(self.chains(sets, stopping_rules), stopping_rules)
        return [self._of_run(run, stopping_rule) if run else None for run, stopping_rule in runs]

    @cached_property
    def _setup(self) -> ChainSetup:
        posterior, points, measure = (
            self.quantities.posterior,
            self._points,
            self.quantities.measure,
        )
        assert measure
        model, n_chains = self.draws.model, posterior.n_chains
        count = np.clip(4 * points.shape[1], _FEWEST_IN_CLOUD, _MOST_IN_CLOUD)
        cloud = points[thinned(len(points), n_chains, count)]
        gradients = model.logp_and_gradient(cloud, np.ones(model.n_cases))[1]
        # Not so where the density ends or jumps, as at a hard bound.
        errors = mean_error(gradients.reshape(n_chains, -1, points.shape[1]))
        has_mean_zero = model.is_smooth and (np.abs(gradients.mean(axis=0)) <= 6 * errors).all()
        directions = points.T @ self.quantities.standard / len(points) if has_mean_zero else None
        return ChainSetup(model, cloud, measure, directions, deadline())

    def chains(
        self, sets: Any, stopping_rules: list[StoppingRule], powers: Array | None = None
    ) -> list[Run | None]:
        """Without each set; or with its likelihood to the power given."""
        runs: list[Run | None] = []
        powers = np.zeros(len(sets)) if powers is None else powers
        while (n_left := len(sets) - len(runs)) and not is_late():
            if not (count := self.budget.affords(_USUAL_PASSES, 1.0, 0, n_left)):
                break
            size = int(
                np.clip(3 * _CALL / self._setup.model.cost / _FEWEST_CHAINS, 1, _SIDE_BY_SIDE)
            )
            # Enough at a time for an executor's workers, and no more, for each holds its weights.
            stacks = [
                slice(len(runs) + run.start, len(runs) + run.stop) for run in blocks(count, size)
            ][:16]
            allowance = min(self.budget.left / count, self.budget.most_for_one)
            tasks = [
                self._task(sets[stack], stopping_rules[stack], powers[stack], allowance, seed)
                for stack, seed in zip(stacks, task_seeds(self.rng, len(stacks)))
            ]
            with stoppable(False):
                found = self.runner.map(run_chains, self._setup, tasks, "Running short chains")
            runs += [run for stack in found for run in stack]
            self.budget.spend(sum(run.passes for stack in found for run in stack))
        return runs + [None] * (len(sets) - len(runs))

    def _task(
        self,
        sets: Any,
        stopping_rules: list[StoppingRule],
        powers: Array,
        allowance: float,
        seed: int,
    ) -> Task:
        draws, rng, cost = self.draws, np.random.default_rng(seed), self._setup.model.cost
        n_chains = int(np.clip(_CALL / cost / len(sets), _FEWEST_CHAINS, _MOST_CHAINS))
        terms = [draws.columns(members).sum(axis=1) for members in sets]
        log_weights = leave_out_weights(np.transpose(terms) * (1 - powers), draws.efficiency)[0]
        # No draw starts more than a few chains, which would all need the same luck to move.
        tops = np.sort(log_weights, axis=0)[-_FEWEST_CHAINS]
        chances, points = np.exp(np.minimum(log_weights - tops, 1.0)), self._points[draws.used]
        starts = [points[resampled(unit_chances, n_chains, rng)] for unit_chances in chances.T]
        weights = [
            np.maximum(draws.kept_without(members), power) for members, power in zip(sets, powers)
        ]
        return Task(np.array(weights), np.array(starts), stopping_rules, allowance, seed)

    def _of_run(self, run: Run, stopping_rule: StoppingRule) -> DeletedPosterior | None:
        if not np.isfinite(run.moves).all():
            return None
        errors = np.hypot(run.errors, self._error_of_the_draws(run.moves))
        summary = summary_of(run.values, run.moves, errors)
        is_settled = run.meets(stopping_rule, _FAILED) and bool(run.has_arrived)
        return DeletedPosterior(summary, run.points, run.effective_size, "chains", is_settled)

    def _error_of_the_draws(self, moves: Array) -> Array:
        """A move is from the user's mean, in units of their s.d., and both have errors."""
        before = self.quantities.standard
        return mean_error(self.draws.by_chain(before + moves * before**2 / 2))

    def _matched(self, sets: Any) -> list[DeletedPosterior | None]:
        matcher, measure = self.quantities.posterior.matcher, self.quantities.measure
        assert measure
        if self.draws.changed:
            matcher = Matcher(self.draws.changed, self._points, self.quantities.posterior.n_chains)
        with np.errstate(all="ignore"):
            count = 0 if matcher.whole_frame is None else len(sets)
        count = self.budget.affords(matcher.passes, 1.0, 3, count)
        self.budget.spend(count * matcher.passes)
        found: list[DeletedPosterior | None] = []
        for run in blocks(count, 16):
            seeds = task_seeds(self.rng, run.stop - run.start)
            tasks = [
                (self.draws.kept_without(members), seed) for members, seed in zip(sets[run], seeds)
            ]
            matched = self.runner.map(match, matcher, tasks, "Matching draws")
            found += [
                result and self._of_matched(result, measure(result.points)) for result in matched
            ]
        return found + [None] * (len(sets) - count)

    def _of_matched(self, matched: Weighted, values: Array) -> DeletedPosterior | None:
        weights = np.exp(matched.log_weights)
        (moves,), (errors,) = moves_of(self.quantities.standard, values, weights[:, None])
        if not np.isfinite(moves).all():
            return None
        picks = resampled(weights, len(weights), self.rng)
        is_settled = matched.pareto_k <= unreliable_k(len(weights))
        summary, size = summary_of(values[picks], moves, errors), 1 / np.sum(weights**2)
        given = summary, matched.points[picks], size
        return DeletedPosterior(*given, "matched", is_settled, matched.pareto_k)

    def sampled_again(self, sets: Any) -> tuple[list[DeletedPosterior | None], list[Note]]:
        """By PyMC's own sampler, with as many chains and draws."""
        draws, posterior, measure = self.draws, self.quantities.posterior, self.quantities.measure
        assert measure
        objective, n_chains = posterior.with_model.as_sampled.objective, posterior.n_chains
        shared = objective, n_chains, len(self._points) // n_chains
        seeds = task_seeds(self.rng, len(sets))
        tasks = [(draws.kept_without(members), seed) for members, seed in zip(sets, seeds)]
        results: list[DeletedPosterior | None] = []
        caveats = []
        for units, result in zip(sets, self.runner.map(_sample, shared, tasks, "Sampling again")):
            named = draws.units.noun, draws.units.labels[np.asarray(units)]
            if isinstance(result, InputError):
                caveats.append(posterior_notes.sampling_failed(*named, result))
                results.append(None)
                continue
            points, n_divergences = result
            moves = (values := measure(points)).mean(axis=0)
            errors = mean_error(draws.by_chain(values))
            size = float(np.min(values.var(axis=0) / np.maximum(errors, 1e-150) ** 2))
            summary = summary_of(values, moves, np.hypot(errors, self._error_of_the_draws(moves)))
            results.append(DeletedPosterior(summary, points, size, "refit", True))
            r_hat = r_hats(values, n_chains).max()
            if n_divergences or r_hat > UNMIXED_R_HAT:
                high = r_hat if r_hat > UNMIXED_R_HAT else None
                caveats.append(posterior_notes.sampling_was_poor(*named, n_divergences, high))
        return results, caveats


def settler_for(
    quantities: Quantities, draws: Draws, rng: np.random.Generator, runner: Runner, budget: Budget
) -> Settler | None:
    return None if obstacle(quantities) else Settler(quantities, draws, rng, runner, budget)


def _weights_do_better(found: Moves, place: int, other: DeletedPosterior) -> bool:
    """As they may in a model that mixes slowly, for the user has far more draws."""
    if other.method == "matched":
        return other.pareto_k > found.pareto_k[place]
    is_reliable = found.pareto_k[place] <= unreliable_k(found.draws.n_draws)
    return is_reliable and found.summary.mcse[place].max() < other.summary.mcse.max()


def match(matcher: Matcher, task: tuple[Array, int]) -> Weighted | None:
    return matcher.without(*task)


def _sample(shared: tuple[ModelObjective, int, int], task: tuple[Array, int]) -> Any:
    objective, n_chains, n_draws = shared
    try:
        with running_model("the model without those cases"):
            return sample_without(objective, task[0], n_chains, n_draws, task[1])
    except ModelError as error:
        return InputError(str(error.__cause__))
