"""The one engine: the posterior after each of some changes, with an honest error.

Each change takes the cheapest means that reaches the caller's tolerance: weights on the user's
draws; then short chains, or matched draws where those don't suit; then, outside a report, PyMC's
own sampler. What none of them reaches is unsettled, and its figures are withheld.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pminfluence._core.arrays import Array, Seed, blocks, largest
from pminfluence._core.budget import (
    COMPILING,
    PASSES_OF_CHAINS,
    Budget,
    deadline,
    is_late,
    stoppable,
)
from pminfluence._core.errors import InputError, ModelError, running_model
from pminfluence._core.notes import Note
from pminfluence._core.runner import Runner, generator, task_seeds
from pminfluence._core.wording import counted, first_line
from pminfluence._models.case_model import sample_without
from pminfluence._models.objective import ModelObjective
from pminfluence._models.prior_model import log_priors
from pminfluence._posterior.chains import RUNAWAY, Run, Setup, Task, run_chains
from pminfluence._posterior.checks import OUT_OF_TIME, UNMIXED_R_HAT, r_hats
from pminfluence._posterior.draws import CHUNK
from pminfluence._posterior.evidence import Ladder
from pminfluence._posterior.matching import Matcher, Weighted
from pminfluence._posterior.monte_carlo import (
    Summary,
    are_usable,
    evenness,
    leave_out_weights,
    mean_error,
    resampled,
    spread_out,
    summary_of,
    thinned,
)
from pminfluence._posterior.outcomes import (
    GOOD_ELPD,
    GOOD_ELPD_SHARE,
    GOOD_ERROR,
    UNSETTLED,
    Changes,
    Goal,
    Outcomes,
    Tolerance,
)
from pminfluence._posterior.quantities import Quantities
from pminfluence._posterior.reading import NEEDS_ALL_VARIABLES, NEEDS_THE_MODEL
from pminfluence._posterior.weights import Weighting, weigh

# The changes that reweighting would get wrong with no sign of it.

_LEAST_MASS = 0.01
"""That an unvisited region must hold after a change, beside the draws' own."""
_DOUBT = 3.0
"""In the log of that mass, which a few states give only roughly."""
_TYPICAL = 64
"""Draws at which a change's usual term is taken."""


def unseen_points(changes: Changes) -> dict[int, Array]:
    """By a change's place: points of the regions that it gives mass to, and no draw visits."""
    draws, by_change = changes.draws, dict[int, list[Array]]()
    if (regions := draws.posterior.regions) is None:
        return {}
    if draws.given_summed is not None:
        # The quantities read a row's own discrete variable, which is not free to follow its prior.
        stuck = changes.sum(draws.units.clusters.sum(1.0 * draws.given_summed.is_stuck[None]))[0]
        by_change = {place: [regions.cloud] for place in np.flatnonzero(stuck).tolist()}
    if len(regions.modes) or len(regions.beyond_bounds):
        with np.errstate(all="ignore"):
            for place, points in _gaining(changes):
                by_change.setdefault(place, []).append(points)
    return {place: np.vstack(points) for place, points in by_change.items()}


def _gaining(changes: Changes) -> list[tuple[int, Array]]:
    draws, whole = changes.draws, changes.draws.posterior.with_model.model
    regions, everyone = draws.posterior.regions, np.ones(whole.n_cases)
    assert regions

    def terms_at(points: Array) -> Array:
        return changes.sum(draws.units.clusters.sum(draws.model.log_likelihood(points)))

    typical = regions.cloud[spread_out(len(regions.cloud), _TYPICAL)]
    terms, logp = terms_at(typical), whole.logp(typical, everyone)
    usual, least = np.median(logp[:, None] - terms, axis=0), np.min(logp[:, None] - terms, axis=0)
    # A relabelling, or a mode that differs elsewhere, leaves a unit's own term as it was.
    misfit = 2 * terms.min(axis=0) - np.median(terms, axis=0) - 1
    gains = []
    for points, log_volume in zip(regions.modes, regions.log_volumes):
        there = terms_at(points).mean(axis=0)
        log_mass = whole.logp(points, everyone).mean() - there + log_volume - usual
        is_gaining = (there < misfit) & (log_mass > np.log(_LEAST_MASS) - _DOUBT)
        gains += [(place, points) for place in np.flatnonzero(is_gaining).tolist()]
    beyond = regions.beyond_bounds if draws.changed is None else regions.beyond_bounds[:0]
    for run in blocks(len(beyond), max(1, CHUNK // whole.n_cases)):
        is_barred = np.isneginf(whole.log_likelihood(beyond[run]))
        counts = changes.sum(draws.units.clusters.sum(1.0 * is_barred))
        bars_alone = (counts > 0) & (counts >= is_barred.sum(axis=1)[:, None])
        for place in np.flatnonzero(bars_alone.any(axis=0)).tolist():
            points = beyond[run][bars_alone[:, place]]
            is_likely = whole.logp(points, changes.kept(place)) > least[place] + np.log(_LEAST_MASS)
            gains += [(place, points[is_likely])] * bool(is_likely.any())
    return gains


def rest_on_rescaled_priors(outcomes: Outcomes) -> list[int]:
    """Bambi scales its default priors by the data's spreads, so its refit has other priors. These
    are the changes after which that would move a mean by more than its error may be.

    A normal prior that is c times as wide is the old one to the power 1/c², and no mean moves by
    more s.d. than the log of their ratio has.
    """
    draws, changes, sampled = (
        outcomes.draws,
        outcomes.changes,
        outcomes.quantities.posterior.with_model,
    )
    scalings, points = sampled.prior_scalings, sampled.points_for_priors
    if draws.changed or not scalings or points is None:
        return []

    def spreads_left(columns: Array) -> Array:
        """Columns × changes, as shares of the whole data's."""
        standard = ((columns - columns.mean(axis=0)) / columns.std(axis=0)).T
        count = len(columns) - changes.sum(draws.units.clusters.sum(np.ones((1, len(columns)))))
        sums, squares = (changes.sum(draws.units.clusters.sum(standard**k)) for k in (1, 2))
        return np.sqrt(np.maximum((len(columns) - squares) / count - (sums / count) ** 2, 1e-24))

    powers = np.ones((len(scalings), len(changes)))
    for row, (response, predictors) in zip(powers, scalings.values()):
        widths = np.ones((1, len(changes))) if predictors is None else 1 / spreads_left(predictors)
        widths = widths * (1.0 if response is None else spreads_left(response))
        row[:] = np.abs(widths**-2.0 - 1).max(axis=0)
    # A change of a fifth in a weak prior's width is far below Monte Carlo error.
    places = np.flatnonzero(powers.max(axis=0) > 0.4).tolist()
    affected = []
    for place in places:
        own = (
            outcomes.points[place][0.0].reshape(-1, points.shape[1])
            if place in outcomes.points
            else points
        )
        logs = log_priors(sampled.model, list(scalings), own[spread_out(len(own), 4 * _TYPICAL)])
        if np.linalg.norm(logs.std(axis=0) * powers[:, place]) > 2 * GOOD_ERROR:
            affected.append(place)
    return affected


# The one engine: the posterior after each of some changes, with an honest error.

_CHAINS_FAILED = Note(
    "Short chains could not follow the posterior there. Sample the changed model yourself."
)
_MAY_BE_IMPROPER = Note(
    "The posterior may then be improper, for short chains run off. Give a firmer prior."
)
_UNSEEN_REGION = Note(
    "The posterior then reaches a region that the draws never visit, such as another mode. "
    "Sample the changed model yourself, from many starting points."
)

_CALL = 6e5
"""Python's own time for a call of the model, in the units of its cost. Up to that much work, more
chains come free; and beyond a few times that, densities gain nothing by sharing a call."""
_FEWEST_CHAINS, _MOST_CHAINS = 16, 48
"""Enough for their spread to give an error; and few enough that each must run for a while."""
_SIDE_BY_SIDE = 12
"""With so many changes in a stack, Python's overhead is already small."""
_FEWEST_IN_CLOUD, _MOST_IN_CLOUD = 256, 600
"""Draws that estimate the metric. Each costs a gradient for each change."""
_FIRST_FEW = 3
"""Changes that may take an interval across 0, which are tried before the others."""
_RUNG_SIZE, _MOST_LADDER_ROUNDS = 400, 7
"""Effective draws at each power of a unit's likelihood. Each round may double the powers."""
_STOPPING_BIAS = 1.25
"""A ladder stops as soon as its error looks small, which favours errors that came out low."""
_MOST_DIVERGENT = 0.005
"""The share of PyMC's draws, as for the short chains."""


@dataclass(frozen=True, eq=False)
class Work:
    """What a call may spend, and with which random numbers."""

    rng: np.random.Generator
    runner: Runner
    budget: Budget

    @classmethod
    def unlimited(cls, random_seed: Seed, runner: Runner | None = None) -> Self:
        return cls(generator(random_seed), runner or Runner(None, False), Budget())


def obstacle(quantities: Quantities) -> Note | None:
    """Why nothing but weights can be had, if so."""
    if (sampled := quantities.posterior.sampled) is None:
        return NEEDS_THE_MODEL
    if sampled.sampler_points is None:
        return NEEDS_ALL_VARIABLES
    return (
        None
        if quantities.measure
        else Note(
            "The model doesn't give these quantities: write them as functions of its variables."
        )
    )


def settle(
    changes: Changes,
    quantities: Quantities,
    wanted: Tolerance,
    work: Work,
    earlier: Outcomes | None = None,
) -> Outcomes:
    """`earlier` are of the same changes for other quantities, whose chains may serve again."""
    with work.runner.step("Reweighting the draws"):
        outcomes = weigh(changes, quantities, work.rng, work.budget, wanted.with_elpd)
    if "psis" not in wanted.methods:
        outcomes.methods[:] = UNSETTLED
    with stoppable(False):
        settler = _Settler(outcomes, wanted, work)
        outcomes.methods[[*settler.unseen, *settler.barred]] = UNSETTLED
        if not (remedy := obstacle(quantities)):
            settler.refine(earlier)
        settler.finish(remedy)
    return outcomes


class _Settler:
    def __init__(self, outcomes: Outcomes, wanted: Tolerance, work: Work) -> None:
        self._outcomes, self._wanted, self._work = outcomes, wanted, work
        self._changes, self._quantities = outcomes.changes, outcomes.quantities
        self._draws, self._posterior = outcomes.draws, outcomes.quantities.posterior
        self.unseen = unseen_points(outcomes.changes)
        """By a change's place: points that it gives weight to, and that no draw comes near."""
        made = (
            [self._draws.assumptions[i] for i in outcomes.chosen] if self._draws.assumptions else []
        )
        self.barred: dict[int, Note] = {
            place: x.obstacle for place, x in enumerate(made) if x.obstacle
        }
        """The changes that no method can make, each with the cause."""
        outcomes.causes.update(self.barred)
        self._is_tried = np.isin(np.arange(len(outcomes.changes)), list(self.barred))
        self._lacks_draws = ~np.isin(np.arange(len(outcomes.changes)), list(self.unseen))
        self._counts = self._changes.sum(self._draws.units.counted)[:, None] > 0
        own = self._quantities.effective_sizes
        self._enough = np.minimum(wanted.most_size, own / 2)

    def _whole_goal(self) -> Goal:
        wanted, judged, outcomes = self._wanted, self._quantities, self._outcomes
        printed = wanted.printed(outcomes.moves) if callable(wanted.printed) else wanted.printed
        zero, one = judged.scale.indicators
        goal = Goal(
            replace(wanted, clearing=False),
            self._enough,
            judged.is_light,
            one - zero,
            np.broadcast_to(printed, outcomes.moves.shape),
        )
        return replace(goal, tolerance=wanted) if self._may_clear(goal) else goal

    def _goal(self, with_ends: bool = True) -> Goal:
        goal = self._whole_goal()
        return goal if with_ends and not self._deciders(goal).any() else goal.without_ends()

    def _may_clear(self, goal: Goal) -> bool:
        """Unless a change that will be refined no further is past its bar."""
        if not np.any(clearing := self._wanted.clearing):
            return False
        outcomes = self._outcomes
        places = np.flatnonzero((np.logical_or(*self._reversals(goal)) & clearing).any(axis=1))
        own = replace(goal, is_printed=goal.is_printed[places])
        is_open = outcomes.is_unsettled[places] | own.is_open(outcomes.summary.take(places))
        return bool(np.all(is_open & ~self._is_tried[places]))

    def _reversals(self, goal: Goal) -> tuple[Array, Array]:
        """By the figures as they stand: the means past a bar, and the intervals that cross."""
        crosses = (self._outcomes.side_changes > 0) & ~np.isnan(self._wanted.zeros)
        return goal.is_past(self._outcomes.moves) & self._counts, crosses & self._counts

    def _deciders(self, goal: Goal) -> Array:
        """Marks the changes that answer the caller."""
        outcomes, wanted = self._outcomes, self._wanted
        if not np.any(wanted.deciding):
            return np.zeros(len(self._changes), bool)
        (is_past, crosses), is_bound = self._reversals(goal), outcomes.is_unsettled[:, None]
        is_past &= is_bound | ~goal.in_doubt(outcomes.summary)
        crosses &= is_bound | ~goal.ends_in_doubt(outcomes.summary, wanted.zeros)
        return ((is_past | crosses) & wanted.deciding).any(axis=1)

    def _is_open(self, with_ends: bool = True) -> Array:
        outcomes = self._outcomes
        is_open = outcomes.is_unsettled | self._goal(with_ends).is_open(outcomes.summary)
        return (is_open | self._has_rough_elpd()) & self._counts[:, 0]

    def _waiting(self) -> tuple[Array, bool]:
        """And whether only their intervals are in doubt. Those wait, for another may decide."""
        is_open = self._is_open() & ~self._is_tried
        if not np.any(self._wanted.deciding):
            return is_open, False
        is_urgent = is_open & self._is_open(with_ends=False)
        return (is_urgent, False) if is_urgent.any() else (is_open, True)

    def _next(self) -> Array:
        """The furthest first. Of intervals the likeliest few, and then twice as many each time."""
        outcomes, (is_open, are_ends) = self._outcomes, self._waiting()
        places, count = np.flatnonzero(is_open), len(is_open)
        reach = np.abs(outcomes.moves) + 4 * outcomes.summary.mcse
        if are_ends:
            reach = np.where(np.isnan(self._wanted.zeros), -np.inf, outcomes.side_changes)
            count = max(int(self._is_tried.sum()), _FIRST_FEW)
        return places[largest(reach[places].max(axis=1), count)]

    def _has_rough_elpd(self) -> Array:
        outcomes = self._outcomes
        allowed = np.maximum(GOOD_ELPD, GOOD_ELPD_SHARE * np.abs(outcomes.elpd))
        return ~(outcomes.elpd_mcse <= allowed) & self._wanted.with_elpd

    def refine(self, earlier: Outcomes | None) -> None:
        outcomes, methods, model = self._outcomes, self._wanted.methods, self._draws.model
        if earlier:
            self._reuse(earlier)
        # Once some are refined, another may turn out to be the one that is printed.
        while len(places := self._next()):
            if self._by_all_draws():
                continue
            was_decided = self._deciders(self._goal()).any()
            if "matched" in methods and not (model.suits_chains and "chains" in methods):
                self._by_matching(places)
            elif "chains" in methods and model.suits_chains:
                self._by_chains(places)
            self._is_tried[places] = True
            # Weights that seemed to decide were wrong, so these intervals matter after all.
            if was_decided and not self._deciders(self._goal()).any():
                self._is_tried[places] = outcomes.is_unsettled[places]
        if "refit" in methods and not self._draws.changed and not self._work.budget.is_limited:
            places = np.flatnonzero(outcomes.is_unsettled | self._has_rough_elpd())
            # PyMC's chains would each stay in one mode, and might agree; or would never end.
            hopeless = [_MAY_BE_IMPROPER]
            hopeless += [_UNSEEN_REGION] * bool(model.is_continuous.all())
            self._by_sampling(
                [i for i in places.tolist() if outcomes.causes.get(i) not in hopeless]
            )

    def finish(self, remedy: Note | None) -> None:
        outcomes, sampled = self._outcomes, self._posterior.sampled
        outcomes.methods[self._has_rough_elpd()] = UNSETTLED
        if sampled and not self._wanted.with_elpd:
            for place in rest_on_rescaled_priors(outcomes):
                outcomes.methods[place], outcomes.causes[place] = (
                    UNSETTLED,
                    Note(
                        "Bambi scales its default priors by the data, and would then choose "
                        "others that matter. Fit again in Bambi, or state the priors."
                    ),
                )
        goal, judged = self._goal(), self._quantities
        outcomes.is_decided = bool(self._deciders(goal).any())
        outcomes.doubts = goal.in_doubt(outcomes.summary)
        outcomes.end_doubts = goal.ends_in_doubt(outcomes.summary, -judged.means / judged.scales)
        doubts = outcomes.doubts | (outcomes.end_doubts & ~np.isnan(goal.tolerance.zeros))
        outcomes.is_unchecked = outcomes.is_unsettled | doubts.any(axis=1)
        otherwise = (
            OUT_OF_TIME
            if is_late()
            else Note(
                "A report's limit on work was reached. pmi.posterior_deletion and "
                "pmi.claim_influence have none."
            )
        )
        if not (self._work.budget.is_limited or is_late()):
            otherwise = Note("Use method='auto'.")
        for place in np.flatnonzero(outcomes.is_unchecked).tolist():
            outcomes.causes.setdefault(place, remedy or otherwise)

    def _known(self, place: int) -> Summary | None:
        """Where the outcome's own draws are wanted, the weights are no help."""
        outcomes, wanted = self._outcomes, self._wanted
        is_of_use = outcomes.methods[place] == "psis" and not (
            wanted.with_elpd or wanted.least_size
        )
        # A set was chosen by those very weights, so their error favours it.
        is_of_use &= self._changes.are_single
        return Summary(*(part[place].copy() for part in outcomes.summary)) if is_of_use else None

    def _put(self, place: int, summary: Summary, method: str, points: Array) -> None:
        outcomes = self._outcomes
        # Matched draws are the user's own again, so the better of the two must do.
        if method == "matched" and (known := self._known(place)):
            summary = min(summary, known, key=lambda own: np.max(own.mcse))
        outcomes.summary.put(
            place, summary.pooled(self._known(place) if method == "chains" else None)
        )
        outcomes.points[place], outcomes.methods[place] = {0.0: points}, method

    def _measured(self, points: Array) -> Array:
        assert self._quantities.measure
        return self._quantities.measure(points.reshape(-1, points.shape[2])).reshape(
            *points.shape[:2], -1
        )

    def _by_all_draws(self) -> bool:
        """On large data the weights were of some of the draws, which settles most changes."""
        outcomes, changes, work = self._outcomes, self._changes, self._work
        places = np.flatnonzero(self._is_open() & ~self._is_tried & self._lacks_draws)
        if "psis" not in self._wanted.methods or not len(places) or is_late():
            return False
        self._lacks_draws[places] = False
        given: Any = changes.sets
        sets: Any = given[places] if isinstance(given, np.ndarray) else [given[i] for i in places]
        if whole := self._draws.on_all_draws(sets, work.budget):
            again = weigh(Changes(*whole), self._quantities, work.rng, work.budget)
            outcomes.summary.put(places, again.summary)
            outcomes.methods[places], outcomes.pareto_k[places] = again.methods, again.pareto_k
        return bool(whole)

    def _reuse(self, earlier: Outcomes) -> None:
        for place in np.flatnonzero(self._is_open() & ~self._is_tried).tolist():
            if earlier.methods[place] == "chains":
                points = earlier.points[place][0.0]
                summary = summary_of(self._measured(points), self._quantities.scale)
                if np.isfinite(summary).all() and self._goal().of(place, self._known(place))(
                    summary
                ):
                    self._put(place, summary, "chains", points)
            elif place in earlier.diagnostics and not earlier.diagnostics[place].are_good:
                self._is_tried[place], self._outcomes.causes[place] = True, self._failure(place)

    def _failure(self, place: int) -> Note:
        return _UNSEEN_REGION if place in self.unseen else _CHAINS_FAILED

    @cached_property
    def _points(self) -> Array:
        points = self._draws.points
        points = self._posterior.with_model.sampler_points if points is None else points
        assert points is not None
        return points

    @cached_property
    def _setup(self) -> Setup:
        points, judged, model = self._points, self._quantities, self._draws.model
        assert judged.measure
        n_chains = self._posterior.n_chains
        count = np.clip(4 * points.shape[1], _FEWEST_IN_CLOUD, _MOST_IN_CLOUD)
        cloud = points[thinned(len(points), n_chains, count)]
        gradients = model.logp_and_gradient(cloud, np.ones(model.n_cases))[1]
        # Not so where the density ends or jumps.
        errors = mean_error(gradients.reshape(n_chains, -1, gradients.shape[1]))
        has_mean_zero = model.is_smooth and (np.abs(gradients.mean(axis=0)) <= 6 * errors).all()
        directions = points[:, model.is_continuous].T @ judged.standard / len(points)
        return Setup(
            model,
            cloud,
            judged.measure,
            judged.scale,
            directions if has_mean_zero else None,
            deadline(),
        )

    def _by_chains(self, places: Array) -> None:
        outcomes, goal = self._outcomes, self._whole_goal()
        # A change's own weights can't excuse its interval, for its chains may show them wrong.
        n_others = (deciders := self._deciders(goal)).sum() - deciders
        goals = [
            (goal.without_ends() if n_others[place] else goal).of(place, self._known(place))
            for place in places
        ]
        if self._wanted.with_elpd:
            goals = [
                replace(
                    own,
                    tolerance=replace(
                        self._wanted, least_size=max(self._wanted.least_size, _RUNG_SIZE)
                    ),
                )
                for own in goals
            ]
        others = [self.unseen.get(place) for place in places]
        for place, run in zip(
            places.tolist(), self._chains(places, np.zeros(len(places)), goals, others)
        ):
            outcomes.diagnostics[place] = run.diagnostics
            if run.diagnostics.are_good and np.isfinite(run.summary).all():
                self._put(place, run.summary, "chains", run.points)
            elif not run.summary.sd.max() < RUNAWAY:
                outcomes.causes[place] = _MAY_BE_IMPROPER
            elif run.passes < self._work.budget.most_for_one and not is_late():
                outcomes.causes[place] = self._failure(place)
        if self._wanted.with_elpd:
            self._climb([place for place in places.tolist() if place in outcomes.points], goals[0])

    def _chains(
        self,
        places: Sequence[int] | Array,
        powers: Array,
        goals: Sequence[Callable[[Summary], bool]],
        others: Sequence[Array | None],
    ) -> list[Run]:
        """With what each change leaves out to that power, for as many of the first as the budget
        and the time allow. Some chains start at the `others`.
        """
        runs, budget = list[Run](), self._work.budget
        while (n_left := len(places) - len(runs)) and not is_late():
            if not (count := budget.affords(PASSES_OF_CHAINS, 1.0, 0, n_left)):
                break
            setup = self._setup
            size = int(np.clip(3 * _CALL / setup.model.cost / _FEWEST_CHAINS, 1, _SIDE_BY_SIDE))
            # Enough at a time for an executor's workers, and no more, for each holds its weights.
            stacks = [
                slice(len(runs) + run.start, len(runs) + run.stop) for run in blocks(count, size)
            ][:16]
            allowance = min(3 * budget.left / (count + 2), budget.most_for_one)
            tasks = [
                self._task(
                    places[stack], powers[stack], goals[stack], others[stack], allowance, seed
                )
                for stack, seed in zip(stacks, task_seeds(self._work.rng, len(stacks)))
            ]
            # By the work alone, so that one seed gives one answer whatever was compiled before.
            if count * PASSES_OF_CHAINS * setup.model.cost > COMPILING:
                setup = replace(setup, model=self._setup.model.compiled(setup.cloud[:4]))
            done = self._work.runner.map(run_chains, setup, tasks, "Running short chains")
            runs += [run for stack in done for run in stack]
            budget.spend(sum(run.passes for stack in done for run in stack))
        return runs

    def _task(
        self,
        places: Sequence[int] | Array,
        powers: Array,
        goals: Sequence[Callable[[Summary], bool]],
        others: Sequence[Array | None],
        allowance: float,
        seed: int,
    ) -> Task:
        draws, rng = self._draws, np.random.default_rng(seed)
        cost = self._setup.model.cost + min(self._points.shape[1], 300) ** 2 / 3
        n_chains = int(np.clip(_CALL / cost / len(places), _FEWEST_CHAINS, _MOST_CHAINS))
        terms = np.transpose([self._changes.log_ratio(place) for place in places])
        log_weights = leave_out_weights(terms * (1 - powers), draws.efficiency)[0]
        # No draw starts more than a few chains, which would all need the same luck to move.
        tops = np.sort(log_weights, axis=0)[-_FEWEST_CHAINS]
        chances, points = np.exp(np.minimum(log_weights - tops, 1.0)), self._points[draws.used]
        starts = np.array([points[resampled(own, n_chains, rng)] for own in chances.T])
        for own, elsewhere in zip(starts, others):
            if elsewhere is not None:
                own[::2, : elsewhere.shape[1]] = elsewhere[
                    rng.integers(len(elsewhere), size=len(own[::2]))
                ]
        weights = [power + (1 - power) * self._changes.kept(i) for i, power in zip(places, powers)]
        return Task(np.array(weights), starts, goals, allowance, seed)

    def _ladder(self, place: int) -> Ladder:
        kept = self._changes.kept(place)
        ladder = Ladder(
            self._draws.model,
            kept,
            self._points.reshape(self._posterior.n_chains, -1, self._points.shape[1]),
        )
        ladder.add(0.0, self._outcomes.points[place][0.0])
        return ladder

    def _climb(self, places: list[int], goal: Goal) -> None:
        """Chains at powers in between, until the evidences with and without are joined."""
        ladders = {place: self._ladder(place) for place in places}
        for _ in range(_MOST_LADDER_ROUNDS):
            if not (rungs := [(i, power) for i, own in ladders.items() for power in own.wanted()]):
                break
            chosen, powers = zip(*rungs)
            # From both sides, so that chains which can't cross between them disagree.
            below = [ladders[place].points_below(power) for place, power in rungs]
            runs = self._chains(chosen, np.array(powers), [goal] * len(rungs), below)
            for (place, power), run in zip(rungs, runs):
                ladders[place].add(power, run.points if run.diagnostics.are_good else None)
        for place, ladder in ladders.items():
            self._put_evidence(place, ladder)

    def _put_evidence(self, place: int, ladder: Ladder) -> None:
        outcomes, (elpd, error) = self._outcomes, ladder.evidence()
        error *= _STOPPING_BIAS
        outcomes.points[place] = ladder.points
        outcomes.causes[place] = _CHAINS_FAILED
        if error <= max(GOOD_ELPD, GOOD_ELPD_SHARE * abs(elpd)):
            outcomes.elpd[place], outcomes.elpd_mcse[place] = elpd, error
        else:
            outcomes.elpd_mcse[place] = np.inf

    def _by_matching(self, places: Array) -> None:
        outcomes, budget, posterior = self._outcomes, self._work.budget, self._posterior
        for place in places.tolist():
            outcomes.causes[place] = self._failure(place)
        # It holds the discrete variables, and its one map can't reach another region.
        places = np.array(
            [i for i in places if i not in self.unseen and not self._draws.summed], int
        )
        changed = self._draws.changed
        matcher = (
            Matcher(changed, self._points, posterior.n_chains) if changed else posterior.matcher
        )
        with np.errstate(all="ignore"):
            if not len(places) or is_late() or matcher.whole_frame is None:
                return
        count = budget.affords(matcher.passes, 1.0, 3, len(places))
        budget.spend(count * matcher.passes)
        for place in places[count:].tolist():
            del outcomes.causes[place]
        for run in (places[part] for part in blocks(count, 16) if not is_late()):
            tasks = list(zip(map(self._changes.kept, run), task_seeds(self._work.rng, len(run))))
            done = self._work.runner.map(_match, matcher, tasks, "Matching draws")
            for place, matched in zip(run.tolist(), done):
                if matched is not None:
                    self._put_matched(place, matched)

    def _put_matched(self, place: int, matched: Weighted) -> None:
        outcomes, judged, n_chains = self._outcomes, self._quantities, self._posterior.n_chains
        log_weights = matched.log_weights[:, None]
        if not are_usable(evenness(log_weights), matched.pareto_k, len(log_weights)):
            return
        values = self._measured(matched.points[None])[0]
        offsets = (values - judged.standard).reshape(n_chains, -1, values.shape[1])
        weighting = Weighting(values, n_chains, judged.scale, values.mean(axis=0))
        summary = weighting.of(log_weights).take(0).with_further_error(mean_error(offsets))
        if np.isfinite(summary).all():
            picks = resampled(np.exp(matched.log_weights), len(values), self._work.rng)
            self._put(
                place,
                summary,
                "matched",
                matched.points[picks].reshape(n_chains, -1, matched.points.shape[1]),
            )
            if self._wanted.with_elpd:
                outcomes.elpd[place] = -matched.log_ratio
                outcomes.elpd_mcse[place] = weighting.error_of_evidence(log_weights)[0]

    def _by_sampling(self, places: list[int]) -> None:
        """By PyMC's own sampler, with as many chains and draws."""
        outcomes, n_chains = self._outcomes, self._posterior.n_chains
        objective = self._posterior.with_model.as_sampled.objective
        shared = objective, n_chains, len(self._points) // n_chains
        tasks = list(zip(map(self._changes.kept, places), task_seeds(self._work.rng, len(places))))
        for place, result in zip(
            places, self._work.runner.map(_sample, shared, tasks, "Sampling again")
        ):
            if isinstance(result, InputError):
                outcomes.causes[place] = Note(f"Sampling again failed: {first_line(result)}")
                continue
            points, n_divergences = result
            values = self._measured(points.reshape(n_chains, -1, points.shape[1]))
            r_hat = r_hats(np.hstack([values.reshape(len(points), -1), points]), n_chains).max()
            if n_divergences > _MOST_DIVERGENT * len(points) or r_hat > UNMIXED_R_HAT:
                outcomes.causes[place] = Note(
                    f"Sampling again had {counted(n_divergences, 'divergence')} and an R-hat of "
                    f"{r_hat:.2f}. The model may need a firmer prior without those data."
                )
                continue
            summary = summary_of(values, self._quantities.scale)
            self._put(place, summary, "refit", points.reshape(n_chains, -1, points.shape[1]))
            if self._wanted.with_elpd:
                self._put_evidence(place, self._ladder(place))


def _match(matcher: Matcher, task: tuple[Array, int]) -> Weighted | None:
    return matcher.without(*task)


def _sample(shared: tuple[ModelObjective, int, int], task: tuple[Array, int]) -> Any:
    objective, n_chains, n_draws = shared
    try:
        with running_model("the model without those cases"):
            return sample_without(objective, task[0], n_chains, n_draws, task[1])
    except ModelError as error:
        return InputError(str(error.__cause__))
