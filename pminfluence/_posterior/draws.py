"""Each unit's term at each draw, and the weights that leave the unit out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pminfluence._core.arrays import Array, blocks
from pminfluence._core.budget import Budget, check_time
from pminfluence._core.errors import InputError, UnsupportedError, check_choice
from pminfluence._core.notes import Code, Note
from pminfluence._core.wording import quoted
from pminfluence._data.posterior_trees import variables_in
from pminfluence._fitting.objective import SCHEMES, Objective, Perturbation, omega_gradient
from pminfluence._fitting.observed import perturbations_of
from pminfluence._models.case_model import CaseModel, Effects
from pminfluence._models.fitted import effects_left_in
from pminfluence._posterior.auxiliary import Auxiliary, SummedOut, passes_per_draw
from pminfluence._posterior.monte_carlo import efficiency_of, leave_out_weights, thinned
from pminfluence._posterior.reading import Posterior, read_posterior
from pminfluence._results.units import Units

CHUNK = 2**18
"""The number of values that are worked on at a time, which stay in the cache."""
_HELD_VALUES = 2**23
"""Draws × cases, 64 MB, up to which terms and weights are kept and not worked out again."""
_FEWEST_AUXILIARY, _MOST_AUXILIARY = 500, 2000
"""Draws for the groups' weights in a report. Their errors fall little with more, for what is
skipped is correlated with what is kept."""
_COST_OF_A_WEIGHT = 200
"""For one unit at one draw, with its smoothing and its summaries, in the units of a model's
cost."""
_PASSES_IN_DOUBT = 10_000
"""About what chains spend on a change that lies near a bar."""
_FEWEST_WEIGHTED, _FREE_VALUES = 500, 2**21
"""Enough draws for a curvature good to a tenth; and draws × units that take under a second."""


class _CasesOnDemand:
    """Stands for draws × cases where that is too large to hold. It gives runs of whole columns."""

    def __init__(self, model: CaseModel, points: Array) -> None:
        self._model, self._points, self.shape = model, points, (len(points), model.n_cases)
        self._held, self._start = np.zeros((len(points), 0)), 0

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        draws, cases = index
        if not self._start <= cases.start < cases.stop <= self._start + self._held.shape[1]:
            # Always as many, so that one graph serves.
            width = max(_HELD_VALUES // 2 // len(self._points), cases.stop - cases.start)
            self._start = min(cases.start, self.shape[1] - width)
            self._held = self._model.log_likelihood(self._points, self._start + np.arange(width))
        return self._held[draws, cases.start - self._start : cases.stop - self._start]


class Assumption(NamedTuple):
    """Another prior, or a wider likelihood."""

    code: str
    """The new law, as PyMC has it."""
    wording: str
    """Such as "with the prior on b widened to Normal(0, 5)"."""
    obstacle: Note | None = None


@dataclass(frozen=True, eq=False)
class Draws:
    posterior: Posterior
    units: Units
    omega_gradients: list[Any]
    """For each way in which a unit moves: draws × units, chain after chain. Never written to."""
    parameters: Array
    names: list[str]
    """What the draws' covariances are taken with."""
    caveats: list[Note]
    used: Array | slice = field(default_factory=lambda: slice(None))
    """Which of the posterior's draws these are."""
    auxiliary: Auxiliary | None = None
    are_as_sampled: bool = False
    """Whether the terms are the PyMC model's own, and not a `Fit`'s."""
    changed: CaseModel | None = None
    assumptions: Sequence[Assumption] = ()
    """Where the units are trials, priors or likelihoods: the model whose cases they are; and each
    of the last two."""
    points: Array | None = None
    """Of all the draws, where that model has more coordinates than the user's."""
    summed: SummedOut | None = None
    given_summed: SummedOut | None = None
    """The rows' own discrete variables: where the weights sum them out, and where they can't."""
    smoother: Callable[[Array], tuple[Array, Array]] | None = None
    """In place of our own Pareto smoothing."""
    _on_all: list["Draws"] = field(default_factory=list, init=False)
    _weights: dict[int, tuple[Array, Array]] = field(default_factory=dict, init=False)

    @property
    def n_draws(self) -> int:
        return len(self.parameters)

    @property
    def are_held(self) -> bool:
        return isinstance(self.omega_gradients[0], np.ndarray)

    @property
    def model(self) -> CaseModel:
        return self.changed or self.posterior.with_model.model

    @property
    def add_up(self) -> bool:
        """The terms of a series' cases, or of groups that share some, don't add up to a set's."""
        sampled = self.posterior.sampled
        return not (self.units.clusters.overlap or (sampled and sampled.are_cases_one_draw))

    def by_chain(self, values: Array) -> Array:
        return values.reshape(self.posterior.n_chains, -1, values.shape[-1])

    @cached_property
    def efficiency(self) -> float:
        return efficiency_of(self.parameters, self.posterior.n_chains)

    def chunks(self) -> list[slice]:
        return list(blocks(len(self.units.labels), max(1, CHUNK // self.n_draws)))

    def centred(self, omega_gradients: Any, chunk: slice) -> tuple[Array, Array]:
        """Columns less their means, which is exactly 0 for a constant one; and the means."""
        check_time()
        values = omega_gradients[:, chunk]
        if (broken := ~np.isfinite(values).all(axis=0)).any():
            raise UnsupportedError(
                f"The log-likelihood of {self.units.name(chunk.start + np.flatnonzero(broken))} is "
                "not finite at some draws. Check those rows, and that the draws are this model's."
            )
        centred = np.subtract(values, values[0], dtype=float)
        means = centred.mean(axis=0)
        centred -= means
        return centred, means + values[0]

    @property
    def log_ratios(self) -> Any:
        """Minus the raw log weights."""
        exact = self.auxiliary or self.summed
        return exact.log_ratios if exact else self.omega_gradients[0]

    def smoothed(self, ratios: Array) -> tuple[Array, Array]:
        return (
            self.smoother(ratios) if self.smoother else leave_out_weights(ratios, self.efficiency)
        )

    def weights(self, chunk: slice) -> tuple[Array, Array]:
        """The log weights that leave out each unit of a chunk, and Pareto k."""
        if (cached := self._weights.get(chunk.start)) is None:
            cached = self.smoothed(self.centred(self.log_ratios, chunk)[0])
            if np.prod(self.omega_gradients[0].shape) <= _HELD_VALUES:
                self._weights[chunk.start] = cached
        return cached

    def rows(self, chosen: Array) -> Array:
        """The log ratios at some of these draws."""
        if self.are_held:
            return self.log_ratios[chosen]
        sampled = self.posterior.with_model
        assert sampled.sampler_points is not None
        return self.model.log_likelihood(sampled.sampler_points[self.used][chosen])

    def columns(self, units: Any) -> Array:
        """The log ratios of some units."""
        return np.hstack([self.log_ratios[:, slice(unit, unit + 1)] for unit in units])

    def kept_without(self, units: Any) -> Array:
        everyone = np.ones(self.model.n_cases)
        if self.units.copies is not None:
            return everyone - np.bincount(units, minlength=len(everyone))
        return self.units.clusters.weights_without(everyone, [units])[0]

    def on_all_draws(self, sets: Sequence[Any], budget: Budget) -> "tuple[Draws, Any] | None":
        """Terms of those sets of units at every draw, and the sets in the new terms' own numbers.
        None if these have every draw already, or the others would cost more than chains.
        """
        posterior, model = self.posterior, self.model
        if (
            self.n_draws == len(posterior.parameters)
            or self.summed
            or self.given_summed
            or self.changed
        ):
            return None
        points, chosen = posterior.with_model.sampler_points, np.unique(np.concatenate(sets))
        assert points is not None
        whole = replace(self, parameters=posterior.parameters, used=slice(None))
        if self.auxiliary:
            passes = (passes_per_draw(self.auxiliary.effects) + 1) * len(points)
            if not self._on_all and passes > min(0.8 * budget.left, _PASSES_IN_DOUBT * len(sets)):
                return None
            if not self._on_all:
                budget.spend(passes)
                auxiliary = Auxiliary.of(model, self.auxiliary.effects, points)
                self._on_all.append(
                    replace(whole, omega_gradients=[auxiliary.integrated], auxiliary=auxiliary)
                )
            return (
                (self._on_all[0], sets) if np.isfinite(self._on_all[0].log_ratios).all() else None
            )
        cases = np.arange(model.n_cases)[self.units.clusters.cases_of(chosen)]
        if len(points) * len(cases) > _HELD_VALUES:
            return None
        budget.spend(
            len(points) * (len(cases) / model.n_cases + _COST_OF_A_WEIGHT * len(sets) / model.cost)
        )
        # A graph is built for each count of cases, so only a few counts are used.
        terms = model.log_likelihood(
            points, np.resize(cases, 4 ** int(np.ceil(np.log(len(cases) + 15) / np.log(4))))
        )
        marks = np.array([self.kept_without([unit])[cases] == 0 for unit in chosen], float)
        whole = replace(
            whole, omega_gradients=[terms[:, : len(cases)] @ marks.T], units=self.units.take(chosen)
        )
        places = [np.searchsorted(chosen, units) for units in sets]
        return whole, np.array(places) if isinstance(sets, np.ndarray) else places

    def serving(self, involving: Callable[[Effects], Array]) -> "Draws":
        """Quantities that involve the units' own effects need the terms that the sampler saw."""
        if self.auxiliary and involving(self.auxiliary.effects).any():
            terms = self.auxiliary.given_effects
            return replace(self, omega_gradients=[terms], auxiliary=None, are_as_sampled=True)
        if self.summed and involving(self.summed.effects).any():
            return replace(self, summed=None, given_summed=self.summed)
        return self


def read_draws(
    idata: Any,
    model: Any = None,
    scheme: str = "case_weight",
    covariate: Any = None,
    var_name: Any = None,
    by: Any = None,
    integrate: Any = None,
    data: Any = None,
) -> Draws:
    """With the model's own terms: integrated by quadrature if `integrate` asks for that."""
    check_choice("scheme", scheme, SCHEMES)
    if model is None and (scheme != "case_weight" or covariate is not None):
        raise InputError("Every scheme but case weights needs the model. Pass it as model=.")
    posterior = read_posterior(idata, model, var_name, integrate, data, by_quadrature=True)
    return exact_draws(posterior, posterior.units(by), scheme, covariate)


def exact_draws(
    posterior: Posterior, units: Units, scheme: str = "case_weight", covariate: Any = None
) -> Draws:
    sampled, caveats = posterior.sampled, list(posterior.caveats)
    is_clustered, terms = units.clusters.codes is not None, posterior.terms
    if sampled is None:
        drawn = variables_in(posterior.tree, "posterior")
        held = [key for key, values in drawn.items() if len(units.labels) in values.shape[2:]]
    else:
        observed_model, held = sampled.observed_model, list(effects_left_in(sampled.observed_model))
        perturbations = perturbations_of(observed_model, scheme, covariate)
        if (
            scheme != "case_weight"
            or sampled.is_integrated
            or (is_clustered and observed_model.is_dependent)
        ):
            terms = None
        if units.clusters.overlap and observed_model.is_dependent:
            raise UnsupportedError(
                "Some cases are in several of those groups, so they have no integrated terms. Use "
                "posterior_deletion."
            )
    if terms is not None:
        omega_gradients = [units.clusters.sum(terms)]
    else:
        objective, points = posterior.with_model.objective, posterior.with_model.points
        omega_gradients = [
            units.clusters.of(objective, partial(_omega_gradient, points, perturbation), scheme)
            for perturbation in perturbations
        ]
    if is_clustered and held:
        caveats.append(
            Note(
                f"These figures hold the latent effects {quoted(held)} fixed, so a group with an "
                "effect of its own seems to move nothing else, and its Pareto k is high. Pass the "
                "model, and leave integrate= at 'auto'.",
                Code.EFFECTS_HELD,
            )
        )
    return Draws(posterior, units, omega_gradients, posterior.parameters, posterior.names, caveats)


def _omega_gradient(points: Array, perturbation: Perturbation, objective: Objective) -> Array:
    return omega_gradient(objective, points, perturbation)


def deletion_draws(
    posterior: Posterior, units: Units, values: Array, names: list[str], budget: Budget
) -> Draws:
    """With the cheapest terms that give exact weights. `values` are the quantities'."""
    sampled, caveats = posterior.sampled, list(posterior.caveats)
    is_plain = (
        sampled and not sampled.has_effects and sampled.observed_model is not sampled.as_sampled
    )
    if sampled is None or is_plain or sampled.sampler_points is None or sampled.model.graph.probe:
        return replace(
            exact_draws(posterior, units), parameters=values, names=names, caveats=caveats
        )
    model, points = sampled.model, sampled.sampler_points
    if units.copies is not None and (trials := sampled.trial_model):
        used = _afforded(posterior, len(units.labels), budget)
        terms = [_terms(trials, points[used], units)]
        return Draws(posterior, units, terms, values[used], names, caveats, used, changed=trials)
    if effects := sampled.effects_of(units.clusters.codes):
        each = passes_per_draw(effects) + 1
        most = min(len(points), _MOST_AUXILIARY) if budget.is_limited else len(points)
        count = budget.affords(each, 0.03, _FEWEST_AUXILIARY, most)
        some = thinned(len(points), posterior.n_chains, count)
        auxiliary = Auxiliary.of(model, effects, points[some])
        budget.spend(each * len(some))
        if np.isfinite(auxiliary.log_ratios).all():
            terms = [auxiliary.integrated]
            return Draws(posterior, units, terms, values[some], names, caveats, some, auxiliary)
    used = _afforded(posterior, len(units.labels), budget)
    points = points[used]
    if posterior.terms is not None and sampled.observed_model is sampled.as_sampled:
        omega_gradients: Any = units.clusters.sum(posterior.terms[used])
    else:
        omega_gradients = _terms(model, points, units)
    summed = SummedOut.of(model, sampled.own_discrete, points, units.clusters)
    given = values[used], names, caveats, used
    return Draws(posterior, units, [omega_gradients], *given, are_as_sampled=True, summed=summed)


def _afforded(posterior: Posterior, n_units: int, budget: Budget) -> Array | slice:
    """The draws to weight. A move's error goes with its size, and one among many units is small."""
    n_draws, fewest = len(posterior.parameters), max(_FEWEST_WEIGHTED, _FREE_VALUES // n_units)
    count = budget.affords(
        1 + _COST_OF_A_WEIGHT * n_units / posterior.with_model.model.cost, 0.05, fewest, n_draws
    )
    return slice(None) if count == n_draws else thinned(n_draws, posterior.n_chains, count)


def _terms(model: CaseModel, points: Array, units: Units) -> Any:
    if units.clusters.codes is None and len(points) * model.n_cases > _HELD_VALUES:
        return _CasesOnDemand(model, points)
    sums = np.empty((len(points), len(units.labels)))
    for run in blocks(len(points), max(1, 4 * CHUNK // model.n_cases)):
        sums[run] = units.clusters.sum(model.log_likelihood(points[run]))
    return sums
