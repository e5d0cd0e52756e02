"""A PyMC model as the posterior's diagnostics ask for it: no mode, and nothing integrated out."""

import copy
import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.multivariate import ZeroSumNormalRV
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pymc.util import treelist
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pminfluence._core.arrays import Array, Tensor, blocks, group_sums
from pminfluence._core.errors import running_model
from pminfluence._fitting.sampling import run_sampler
from pminfluence._graphs.calculus import BUILD_LOCK, gradient
from pminfluence._graphs.stacked import StackedProgram, in_pieces
from pminfluence._models.field_objective import FieldObjective
from pminfluence._models.graph import SamplerGraph, continuous_among, posterior_at
from pminfluence._models.objective import ModelObjective
from pminfluence._models.parameters import dot, frozen, without_draws

_HELD_VALUES = 2**20
"""Points × cases that are worked out at a time, so that memory doesn't grow with the draws."""
_MOST_DISCRETE = 12
"""Chains move each discrete coordinate by itself, at a pass each."""


@dataclass(frozen=True, eq=False)
class Effects:
    """The coordinates that belong to each unit alone. Given all the others, the units' effects
    are independent, and each unit's enter only its own cases and their own priors.
    """

    coordinates: Array
    """Units × the most that a unit has, filled up with -1."""
    cases: Any
    priors: Any
    """Sparse marks of each unit's terms: units × cases, and units × elements of the priors."""
    n_values: int = 0
    """Of discrete ones, which count from 0."""

    @property
    def is_real(self) -> Array:
        return self.coordinates >= 0

    def of(self, points: Array) -> Array:
        """Points × units × effects, with 0 as the filling."""
        return points[:, self.coordinates] * self.is_real

    def placed(self, points: Array, effects: Array) -> Array:
        moved = points.copy()
        moved[:, self.coordinates[self.is_real]] = effects[:, self.is_real]
        return moved


class CaseModel:
    """A point holds every free variable, on the sampler's scale. `weights` multiply the cases'
    log-likelihoods: one row for all the points, or a row for each.
    """

    is_smooth = True
    """False where other weights may bring in a hard bound that the draws don't show."""
    _is_compiled = False

    def __init__(self, objective: ModelObjective) -> None:
        self.objective, self.graph = objective, objective.graph
        self.n_cases, self.is_continuous = objective.n_cases, self.graph.is_continuous

    @property
    def cost(self) -> float:
        """Of a pass, the density at one point among many: about a nanosecond each."""
        return self.graph.work_per_case * (self.n_cases + len(self.is_continuous) / 4 + 10)

    @property
    def suits_chains(self) -> bool:
        return np.sum(~self.is_continuous) <= _MOST_DISCRETE and self.graph.has_gradient

    def compiled(self, probes: Array) -> "CaseModel":
        """With PyTensor's compiled gradient, if there is one that agrees with NumPy's at those."""
        other, everyone = copy.copy(self), np.ones(self.n_cases)
        other._is_compiled = self.graph.compiled_gradient is not None  # noqa: SLF001
        ours, theirs = (
            np.column_stack(x.logp_and_gradient(probes, everyone)) for x in (self, other)
        )
        return other if np.allclose(ours, theirs, 1e-6, 1e-6) else self

    def allows(self, points: Array) -> Array:
        """Whether each one's discrete variables lie within their priors' ranges."""
        return np.isfinite(self.graph.discrete_priors(points))

    def prior_gradients(self, points: Array) -> Array:
        nothing = np.zeros((1, *self.graph.case_shape))
        return self.graph.density_gradient(points, self.objective.y, nothing, False, False)[1]

    def _runs(self, points: Array) -> list[slice]:
        return list(blocks(len(points), max(1, _HELD_VALUES // self.n_cases)))

    def all_weights(self, weights: Array) -> Array:
        """With the cases that a refit left out, and in the response's shape."""
        weights, shape = np.atleast_2d(weights), self.graph.case_shape
        if weights.shape[1] < np.prod(shape):
            whole = np.zeros((len(weights), int(np.prod(shape))))
            whole[:, self.objective.rows] = weights
            weights = whole
        return weights.reshape(len(weights), *shape)

    def _fitted_terms(self, terms: Array) -> Array:
        return terms if terms.shape[1] == self.n_cases else terms[:, self.objective.rows]

    def constrain(self, points: Array, like: xr.Dataset, derived: Sequence[str] = ()) -> xr.Dataset:
        return posterior_at(self.graph, points, like, derived)

    def log_likelihood(self, points: Array, cases: Array | None = None) -> Array:
        """Points × cases: all, or those given."""
        if cases is None:
            return self.objective.case_logliks(points)
        return self.graph.terms_of_rows(points, self.objective.y, self.objective.rows[cases])

    def term_of(self, points: Array, kept: Array) -> Array:
        """The log-likelihood of the cases that are not kept, given the others."""
        is_gone = kept == 0
        parts = [self.log_likelihood(points[run])[:, is_gone] for run in self._runs(points)]
        return np.vstack(parts).sum(axis=1)

    def terms(self, points: Array) -> tuple[Array, Array, list[Array]]:
        """The cases' log-likelihoods, the rest of the likelihood, and each variable's priors."""
        cases, rest, *priors = self.graph.density_terms(points, self.objective.y)
        return self._fitted_terms(cases), rest, priors

    def logp(self, points: Array, weights: Array) -> Array:
        totals, is_kept = np.empty(len(points)), weights > 0
        for run in self._runs(points):
            cases, rest, priors = self.terms(points[run])
            totals[run] = cases[:, is_kept] @ weights[is_kept] + np.hstack([rest, *priors]).sum(1)
        return totals

    def logp_and_gradient(
        self, points: Array, weights: Array, may_be_far: bool = False
    ) -> tuple[Array, Array]:
        """The gradient is in the continuous coordinates. `may_be_far` is for a sampler's proposals,
        which are rejected where there is no number.
        """
        given = points, self.objective.y, self.all_weights(weights)
        if self._is_compiled and (function := self.graph.compiled_gradient):
            rows = np.broadcast_to(given[2], (len(points), *self.graph.case_shape))
            rows_out = np.array(
                [function(point, given[1], row)[0] for point, row in zip(points, rows)]
            )
            return rows_out[:, 0], rows_out[:, 1:]
        (totals,), gradients = self.graph.density_gradient(*given, False, may_be_far)
        return totals[:, 0], gradients

    def unit_terms(self, points: Array, effects: Effects) -> tuple[Array, Array]:
        """Each unit's log-likelihood, and its effects' log-prior: points × units."""
        sums = []
        for run in self._runs(points):
            cases, _, priors = self.terms(points[run])
            sums.append(
                (group_sums(effects.cases, cases), group_sums(effects.priors, np.hstack(priors)))
            )
        likelihood, prior = map(np.concatenate, zip(*sums))
        return likelihood, prior

    def unit_gradients(
        self, points: Array, effects: Effects, with_cases: bool
    ) -> tuple[Array, Array]:
        """The sum of those two, or the prior alone; and its gradient in each unit's effects."""
        weights, parts = self.all_weights(np.ones(self.n_cases)), []
        places = (np.cumsum(self.is_continuous) - 1)[effects.coordinates]
        for run in self._runs(points):
            if with_cases:
                given = points[run], self.objective.y, weights, True, True
                (cases, _, *priors), gradients = self.graph.density_gradient(*given)
                totals = group_sums(effects.cases, self._fitted_terms(cases))
            else:
                priors, gradients = self.graph.prior_gradient(points[run])
                totals = np.zeros(1)
            totals = totals + group_sums(effects.priors, np.hstack(priors))
            parts.append((totals, gradients[:, places] * effects.is_real))
        values, gradient = map(np.concatenate, zip(*parts))
        return values, gradient


class FieldCaseModel(CaseModel):
    """For jointly distributed cases. One without weight leaves a gap, which is integrated out."""

    objective: FieldObjective

    @property
    def cost(self) -> float:
        return self.objective.cost / (1 + self.objective.size)

    @property
    def suits_chains(self) -> bool:
        """The gaps' gradient is by differences, point by point, which is too slow for them."""
        return False

    def log_likelihood(self, points: Array, cases: Array | None = None) -> Array:
        terms = self.objective.case_logliks(points)
        return terms if cases is None else terms[:, cases]

    def term_of(self, points: Array, kept: Array) -> Array:
        return self.objective.gap_terms(points, kept)

    def logp(self, points: Array, weights: Array) -> Array:
        whole = np.hstack(self.graph.density_terms(points, self.objective.y)).sum(axis=1)
        return whole - self.objective.gap_terms(points, weights)

    def logp_and_gradient(
        self, points: Array, weights: Array, may_be_far: bool = False
    ) -> tuple[Array, Array]:
        field, ones = self.objective, np.ones((1, *self.graph.case_shape))
        (totals,), gradients = self.graph.density_gradient(points, field.y, ones, False, may_be_far)
        # Chains come with a row of weights for each point. Only those of the look run here.
        if np.all(weights):
            return totals[:, 0], gradients
        steps = 1e-4 * points.std(axis=0)
        for j, column in zip(np.flatnonzero(self.is_continuous), gradients.T):
            move = steps * (np.arange(len(steps)) == j)
            up, down = (field.gap_terms(points + shift, weights) for shift in (move, -move))
            column -= (up - down) / (2 * steps[j])
        return totals[:, 0] - field.gap_terms(points, weights), gradients


def case_model_of(objective: ModelObjective) -> CaseModel:
    return (FieldCaseModel if isinstance(objective, FieldObjective) else CaseModel)(objective)


# A model's density in coordinates where each centred effect stands for its standard deviate.
# Without a far group the groups' spread may fall to 0. Centred effects then make a funnel, whose
# neck no step size suits, and in these coordinates there is none.

_LAWS: dict[str, str | None] = {"lognormal": "log"}
_LAWS |= dict.fromkeys(["normal", "studentt", "t", "laplace", "cauchy", "logistic"])
"""Those whose last two parameters are a location and a scale, under that transform."""


def _location_and_scale(model: Any, rv: Tensor) -> list[Tensor]:
    """Any pair would give the same posterior, so a wrong one could only cost time."""
    op, transform = rv.owner.op, getattr(model.rvs_to_transforms.get(rv), "name", None)
    if isinstance(op, ZeroSumNormalRV):
        return [pt.zeros(()), op.dist_params(rv.owner)[0]]
    if isinstance(op, RandomWalkRV) and transform is None:
        steps = _location_and_scale(model, rv.owner.inputs[1])
        return steps and [pt.zeros(()), steps[1].mean()]
    if isinstance(op, AutoRegressiveRV) and transform is None:
        return [pt.zeros(()), rv.owner.inputs[1].mean()]
    is_known = _LAWS.get(getattr(op, "name", ""), "") == transform
    return list(op.dist_params(rv.owner)[-2:]) if is_known else []


def _centred(graph: SamplerGraph) -> list[int]:
    free = set(graph.model.free_RVs)
    scales = [_location_and_scale(graph.model, rv)[1:] for rv in graph.rvs]
    return [j for j, scale in enumerate(scales) if not free.isdisjoint(ancestors(scale))]


def non_centred(model: CaseModel) -> "NonCentred | None":
    graph = model.graph
    return NonCentred(model) if graph.built("centred", lambda: _centred(graph)) else None


@dataclass(frozen=True, eq=False)
class NonCentred:
    model: CaseModel

    @property
    def is_continuous(self) -> Array:
        return self.model.is_continuous

    def allows(self, points: Array) -> Array:
        return self.model.allows(self.outward(points))

    def inward(self, points: Array) -> Array:
        return self._with_shapes(self._run(0, points), points)

    def outward(self, points: Array) -> Array:
        return self._with_shapes(self._run(1, points)[..., :-1], points)

    def _with_shapes(self, own: Array, points: Array) -> Array:
        """A wider likelihood's stand last in a point, and stay as they are."""
        return np.concatenate([own, points[..., len(self.model.graph.start) :]], axis=-1)

    def logp_and_gradient(
        self, points: Array, weights: Array, may_be_far: bool = False
    ) -> tuple[Array, Array]:
        moved = self._run(1, points)
        logp, gradients = self.model.logp_and_gradient(
            self._with_shapes(moved[:, :-1], points), weights, may_be_far
        )
        whole = np.zeros(points.shape)
        whole[:, self.is_continuous] = gradients
        return logp + moved[:, -1], self._with_shapes(self._run(2, points, whole), whole)

    def _run(self, which: int, *points: Array) -> Array:
        graph = self.model.graph
        program, count = graph.built("non-centred", lambda: _programs(graph))[which]
        stacks = [x for own in points for x in graph.as_stacks(own.reshape(-1, 1, own.shape[-1]))]
        with running_model("the priors"):
            outputs = in_pieces(program, range(count), stacks)
        return np.concatenate(outputs, axis=2, dtype=float).reshape(*points[0].shape[:-1], -1)


def _programs(graph: SamplerGraph) -> list[tuple[StackedProgram, int]]:
    """To the deviates; back, with the log of that map's Jacobian; and a gradient's pullback."""
    model, centred = graph.model, _centred(graph)
    values = [model.rvs_to_values[rv] for rv in graph.rvs]
    deviates, gradients = ([value.type() for value in values] for _ in range(2))
    inward, outward, log_jacobian = list(values), dict(zip(values, deviates)), pt.zeros(())
    for j in centred:
        rv, value = graph.rvs[j], values[j]
        given = model.replace_rvs_by_values(_location_and_scale(model, rv))
        location, scale = map(without_draws, given)
        inward[j] = (value - location) / scale
        location, scale = graph_replace([location, scale], outward, strict=False)
        outward[value] = value.type.filter_variable(
            (location + scale * deviates[j]).astype(value.dtype)
        )
        log_jacobian += (pt.log(scale) + pt.zeros_like(deviates[j])).sum()
    moved = list(outward.values())
    total = dot(continuous_among(moved), continuous_among(gradients)) + log_jacobian
    graphs: list[tuple[Any, Any]] = [
        (values, inward),
        (deviates, [*moved, log_jacobian]),
        ([*deviates, *gradients], gradient(total, continuous_among(deviates))),
    ]
    return [(StackedProgram(ins, frozen(outs), len(ins)), len(outs)) for ins, outs in graphs]


# Sampling a user's model again, without some of its cases.

_POINT, _GAPS, _KEPT = (f"pminfluence_{name}" for name in ("point", "gaps", "kept"))


def sample_without(
    objective: ModelObjective, kept: Array, n_chains: int, n_draws: int, seed: int
) -> tuple[Array, int]:
    """The points, chain after chain; and the number of divergences."""
    # PyMC's model contexts, its logger and PyTensor's configuration are all global.
    with BUILD_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pymc|pytensor|arviz")
        logger = logging.getLogger("pymc")
        level = logger.level
        logger.setLevel(logging.CRITICAL)
        try:
            options: dict[str, Any] = {"chains": n_chains, "cores": 1, "random_seed": seed}
            options |= {"progressbar": False, "compute_convergence_checks": False}
            if objective.graph.is_continuous.all():
                options |= {"target_accept": 0.9, "nuts_sampler": "pymc"}
            model = _model_without(objective, kept)
            tree = run_sampler(model, draws=n_draws, var_names=[_POINT], **options)
        finally:
            logger.setLevel(level)
    diverging = tree["sample_stats"].get("diverging")
    points = np.asarray(tree["posterior"][_POINT], dtype=float)
    return points.reshape(n_chains * n_draws, -1), 0 if diverging is None else int(diverging.sum())


def _model_without(objective: ModelObjective, kept: Array) -> Any:
    graph = objective.graph
    given = graph.model, graph.members, graph.rvs, *graph.sampler_terms()[:2]
    model, members, rvs, slot, terms = cloudpickle.loads(cloudpickle.dumps(given))
    for kind in ("potentials", "observed_RVs"):
        setattr(
            model,
            kind,
            treelist(variable for variable in getattr(model, kind) if variable not in members),
        )
    model.free_RVs, model.deterministics = treelist(rvs), treelist()
    with model:
        y = pt.constant(objective.y, dtype=slot.dtype)
        if isinstance(objective, FieldObjective):
            gaps = objective.gaps(kept)
            filling = pm.Flat(_GAPS, shape=len(gaps), initval=objective.y.ravel()[gaps])
            y = pt.set_subtensor(y.ravel()[gaps], filling).reshape(objective.y.shape)
        terms = graph_replace(terms, {slot: slot.type.filter_variable(y)}, strict=False)
        pm.Potential(_KEPT, terms.ravel()[np.flatnonzero(objective.all_weights(kept))].sum())
        pieces = [
            transform.forward(rv, *rv.owner.inputs)
            if (transform := model.rvs_to_transforms.get(rv))
            else rv
            for rv in rvs
        ]
        pm.Deterministic(
            _POINT, pt.concatenate([piece.ravel().astype("float64") for piece in pieces])
        )
    return model
