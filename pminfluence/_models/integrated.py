"""A user's model with its latent effects integrated out: for the posterior, and at its mode."""

import contextlib
import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from pminfluence._core.arrays import Array
from pminfluence._core.errors import (
    FitError,
    InputError,
    ModelError,
    NotIntegrableError,
    UnsupportedError,
    unknown,
)
from pminfluence._core.notes import Note, warn
from pminfluence._core.wording import counted, first_line, listing
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fitted import Fitted, HasEffects, Samples, able, estimates_of
from pminfluence._fitting.objective import (
    Estimate,
    Perturbation,
    only_for_regressions,
    recorded_tails,
)
from pminfluence._fitting.observed import HasPosterior, ObservedModel
from pminfluence._fitting.search import Maxima, estimate_of, refit
from pminfluence._latent.blocks import Joint, blocks_of, touches
from pminfluence._latent.objective import IntegratedObjective, climb, climb_from_draws, is_quadratic
from pminfluence._models.cases import ModelCases
from pminfluence._models.field import Field
from pminfluence._models.fitted import FittedModel, PymcModel
from pminfluence._models.latent_graph import (
    BENDS,
    BY_EFFECTS,
    BY_POINT,
    TERMS,
    EffectsReader,
    LatentGraph,
    shared_effects,
)
from pminfluence._models.likelihood import VarName
from pminfluence._models.objective import ModelObjective, held_caveats, not_converged
from pminfluence._models.parameters import chosen_effects
from pminfluence._models.sources import read_source

# A user's model as the integrator asks for it.


class ModelJoint(Joint):
    responses: Array | None = None

    def __init__(self, graph: LatentGraph, conditional: ModelObjective) -> None:
        """`conditional` holds the responses, and says which rows count."""
        self.graph, self.conditional = graph, conditional
        self.names = [
            name for name, is_effect in zip(graph.names, graph.names_effect) if not is_effect
        ]
        self.start, self.effects_start = graph.start[~graph.is_effect], graph.start[graph.is_effect]
        self.is_linear = ~graph.is_bounded[~graph.is_effect]
        self.n_rows = conditional.n_cases
        self.is_effects_law, self.is_prior = graph.kinds_of_terms
        self.cost = 0.25 * graph.n_operations

    def on(self, conditional: ModelObjective) -> Self:
        other = copy.copy(self)
        other.conditional, other.n_rows = conditional, conditional.n_cases
        return other

    def take(self, rows: Array) -> Self:
        return self.on(self.conditional.take(rows))

    def simulate(self, point: Array, rng: np.random.Generator) -> Self:
        try:
            effects = self.graph.draw_effects(point, rng)
        except UnsupportedError:
            if (effects := self._draw_normal_effects(point, rng)) is None:
                raise
        other = self.on(self.conditional.simulate(self.graph.whole(point, effects), rng))
        other.effects_start = effects
        return other

    def _draw_normal_effects(self, point: Array, rng: np.random.Generator) -> Any:
        """From their log-density, as for an ICAR. None unless that is a proper normal one."""
        size, weights = (
            len(self.effects_start),
            np.append(np.zeros(self.n_rows), self.is_effects_law),
        )

        def derivatives(effects: Array) -> tuple[Array, Array]:
            products = self.hessian_products(
                point[None], effects[None, None], weights[None, None], np.eye(size)
            )
            return products[1][0, 0], -products[2][0]

        slopes, precision = derivatives(self.effects_start)
        if not (np.isfinite(slopes).all() and np.isfinite(precision).all()):
            return None
        with contextlib.suppress(np.linalg.LinAlgError):
            effects = self.effects_start + Field(slopes, precision, np.inf).draw(0, rng)
            if np.allclose(derivatives(effects)[1], precision):
                return effects
        return None

    @property
    def takes_many_responses(self) -> bool:
        return self.graph.takes_many_responses and not self.graph.largest_matrix

    def side_by_side(self, simulated: Sequence[Self]) -> Self:
        other = copy.copy(self)
        other.responses = np.stack([sample.conditional.y for sample in simulated])
        return other

    def _run(self, wanted: list[int], points: Array, effects: Array, *more: Array) -> Any:
        graph, y = self.graph, self.conditional.y
        if self.responses is not None:
            points, y = points[:, :-1], self.responses[points[:, -1].astype(int)]
        if self.n_rows == graph.n_rows:
            return graph.joint(wanted, points, effects, y, *more)
        kept = np.append(self.conditional.rows, graph.n_rows + np.arange(len(self.is_prior)))
        if more:
            weights = np.zeros((*more[0].shape[:2], graph.n_rows + len(self.is_prior)))
            weights[..., kept] = more[0]
            more = weights, *more[1:]
        terms, *others = graph.joint(wanted, points, effects, y, *more)
        return [terms[..., kept], *others]

    def terms(self, points: Array, effects: Array) -> Array:
        return self._run([TERMS], points, effects)[0]

    def gradients(
        self, points: Array, effects: Array, weights: Array
    ) -> tuple[Array, Array, Array]:
        return self._run([TERMS, BY_POINT, BY_EFFECTS], points, effects, weights)

    def hessian_products(
        self, points: Array, effects: Array, weights: Array, directions: Array
    ) -> tuple[Array, Array, Array]:
        wanted = [TERMS, BY_EFFECTS, BENDS]
        terms, gradients, second_derivatives = self._run(
            wanted, points, effects, weights, directions[None]
        )
        return terms[:, :1], gradients[:, :1], second_derivatives

    def row_omega_gradient(
        self, perturbation: Perturbation, points: Array, effects: Array
    ) -> Array:
        target, read = self.conditional.perturbed_input(perturbation)
        gradients = self.graph.stacked_omega_gradient(target, points, effects, self.conditional.y)
        return np.array([[read(stack) for stack in nodes] for nodes in gradients])

    def row_means(self, points: Array, effects: Array) -> Array:
        self.conditional.require_mean(self.graph.whole(points[0], effects[0, 0]))
        return self.graph.stacked_means(points, effects)[..., self.conditional.rows]

    @property
    def is_simulated(self) -> Array | None:
        return self.conditional.is_simulated

    @property
    def has_order(self) -> Array:
        return self.conditional.has_order

    @property
    def has_continuous_response(self) -> bool:
        return self.conditional.has_continuous_response

    def row_tails(self, points: Array, effects: Array) -> Array | None:
        whole = self.graph.wholes(points, effects)
        tails = recorded_tails(self.conditional, whole.reshape(-1, whole.shape[-1]))
        return None if tails is None else tails.reshape(2, *effects.shape[:2], -1)

    def natural(self, points: Array) -> Array:
        if not len(points):
            return np.zeros((0, len(self.names)))
        natural = self.graph.stacked_natural(points, self.effects_start[None, None])
        return natural[:, 0, ~self.graph.names_effect]

    def points(self, natural: Array) -> Array:
        graph = self.graph
        whole = np.tile(graph.natural(graph.start), (len(natural), 1))
        whole[:, ~graph.names_effect] = natural
        with np.errstate(all="ignore"):
            return graph.unconstrain_all(whole)[:, ~graph.is_effect]

    def jacobian(self, point: Array) -> Array:
        graph = self.graph
        columns = graph.jacobian(graph.whole(point), np.flatnonzero(~graph.is_effect))
        return columns[~graph.names_effect]


def integrated(graph: LatentGraph, conditional: ModelObjective) -> tuple[IntegratedObjective, Any]:
    """And which effects each term touches."""
    if (graph.observed.shape != graph.case_shape and not graph.lacks_a_law) or graph.by_steps:
        raise NotIntegrableError(
            "Effects can't be integrated out of a series, or of a response with several components."
        )
    try:
        return _integrated(graph, conditional)
    except ModelError as error:
        raise _not_on_stacks(first_line(error.__cause__ or error)) from error


def _not_on_stacks(cause: str) -> NotIntegrableError:
    return NotIntegrableError(
        f"The model has an operation that can't be run on many effects at once ({cause})."
    )


def _integrated(graph: LatentGraph, conditional: ModelObjective) -> tuple[IntegratedObjective, Any]:
    joint, rng = ModelJoint(graph, conditional), np.random.default_rng(0)
    # Off the start, at which a factor may be 0; but not so far that a term overflows.
    for size in (0.1, 1e-3, 1e-6):
        point = joint.start + size * rng.uniform(0.5, 1, len(joint.start))
        effects = joint.effects_start + 0.1 * rng.normal(size=len(joint.effects_start))
        terms = joint.terms(point[None], effects[None, None])[0, 0, : joint.n_rows]
        if np.isfinite(terms).all() and (terms != 0).all() and np.abs(terms).max() < 1e8:
            break
    pattern = touches(joint, point, effects, [places.ravel() for places in graph.places().values()])
    blocks = blocks_of(pattern)
    objective = IntegratedObjective(joint, blocks, is_quadratic(joint, point, effects))
    plain = conditional.case_logliks(graph.whole(point, effects)[None])[0]
    if not np.allclose(terms, plain, 1e-4, 1e-8, equal_nan=True):
        raise _not_on_stacks("it gives other terms")
    # So that an operation in the derivatives fails here too.
    graph.find_matrices(point, effects)
    objective.gradient(point)
    joint.cost += graph.largest_matrix / len(blocks.of_term) / 4
    return objective, pattern


# A user's model with its latent effects integrated out: for the posterior, and at its mode.


class IntegratedModel(PymcModel):
    def __init__(self, cases: ModelCases, objective: IntegratedObjective, pattern: Any) -> None:
        self._start(cases, objective, pattern)

    def _start(self, cases: ModelCases, objective: IntegratedObjective, pattern: Any) -> None:
        assert isinstance(objective.joint, ModelJoint)
        PymcModel.__init__(self, cases, objective.joint.conditional)
        self._integrated, self._pattern, self._joint = objective, pattern, objective.joint
        self._graph = objective.joint.graph
        self.conditional = PymcModel(cases, self._objective)

    @property
    def objective(self) -> Any:
        return self._integrated

    def natural_draws(self, posterior: Any) -> Array:
        return self._cases.natural_draws(posterior, self._graph.latent)

    def effects_left_in(self) -> Sequence[str]:
        return ()

    @property
    def effects_in_groups(self) -> Sequence[str]:
        return self._graph.latent

    def integration(self) -> str:
        objective, graph = self._integrated, self._graph
        names = [graph.reporting.name(rv) for rv in graph.rvs if rv.name in graph.latent]
        count = counted(int(graph.is_effect.sum()), "effect")
        return f"{listing(names)} ({count}) integrated out {objective.method}"


class FittedIntegrated(IntegratedModel, FittedModel, HasEffects):
    def __init__(
        self,
        cases: ModelCases,
        objective: IntegratedObjective,
        pattern: Any,
        start: Array | Estimate,
        method: str,
        caveats: list[Note],
        draws: Array | None = None,
    ) -> None:
        """From an estimate, it is a refit. `draws` are the posterior's, with the effects."""
        estimate, self.n_iterations = (
            refit(start, objective) if isinstance(start, Estimate) else None,
            0,
        )
        if estimate is None:
            point = start.point if isinstance(start, Estimate) else start
            objective, maxima = _maximum(objective, point, draws)
            if not maxima.converged[0]:
                raise not_converged(objective, maxima.points[0], cases.graph.priors)
            estimate, self.n_iterations = estimate_of(objective, maxima), int(maxima.iterations[0])
        self._start(cases, objective, pattern)
        self.estimate, self.method, self.dropped = estimate, method, list(cases.dropped)
        self._is_shared = shared_effects(self._graph, pattern)
        if self._is_shared.any():
            reader = EffectsReader.of(self._graph, objective.blocks)
            moves = partial(reader.moves, self._is_shared, self._effects[self._is_shared])
            self._integrated = objective.changed(shared=moves)
            self.estimate = replace(estimate, objective=self._integrated)
        self._given_caveats = caveats
        self.caveats = [*caveats, *(notes := [*held_caveats(self.estimate), *objective.caveats()])]
        for caveat in notes:
            warn(caveat)

    @cached_property
    def _effects(self) -> pd.DataFrame:
        reader = EffectsReader.of(self._graph, self._integrated.blocks)
        return reader.table(self._integrated, self.estimate.point)

    def judged(self) -> pd.DataFrame:
        return pd.concat([estimates_of(self), self._effects[self._is_shared]])

    def effects(self) -> pd.DataFrame:
        return self._effects.copy()

    def ignoring_effects(self) -> Fitted:
        raise only_for_regressions("effects=False", "set the effects to 0 with pm.do")

    def listed(self) -> pd.DataFrame:
        return pd.concat([estimates_of(self), self._effects]).loc[self._graph.names]

    def parameter_groups(self) -> dict[str, Sequence[str]]:
        estimated = set(self.names)
        groups = super().parameter_groups().items()
        return {group: [name for name in names if name in estimated] for group, names in groups}

    def description(self) -> list[str]:
        return [*super().description(), self.integration()]

    def _means(self) -> Array:
        return self._integrated.means(self.estimate.point)

    def draw(self, rng: np.random.Generator) -> Array:
        conditional = self._joint.simulate(self.estimate.point, rng).conditional
        return self._by_case(conditional.y)

    def keeping(self, rows: Array) -> Fitted:
        return self._again(self._integrated.take(rows))

    def shifted(self, row: int, shift: float) -> Fitted:
        joint = self._joint.on(self._objective.shifted(row, shift))
        return self._again(self._integrated.changed(joint=joint))

    def with_responses(self, y: Array) -> Fitted:
        """A fit of the same model, whose graph is not built again."""
        conditional = copy.copy(self._objective)
        conditional.y = y
        return self._again(self._integrated.changed(joint=self._joint.on(conditional)))

    def _again(self, objective: IntegratedObjective) -> Fitted:
        given = self._cases, objective, self._pattern, self.estimate
        return FittedIntegrated(*given, self.method, self._given_caveats)


def _maximum(
    objective: IntegratedObjective, start: Array, draws: Array | None
) -> tuple[IntegratedObjective, Maxima]:
    assert isinstance(objective.joint, ModelJoint)
    is_effect = objective.joint.graph.is_effect
    if draws is not None and (
        climbed := climb_from_draws(objective, draws[:, ~is_effect], draws[:, is_effect])
    ):
        return climbed
    if not np.isfinite(objective.values(start[None])[0]):
        raise FitError(
            "The integrated likelihood is not finite at the starting point. Pass start= with "
            "plausible values, and check the data against the likelihood's range."
        )
    return climb(objective, start)


def integrated_cases(cases: ModelCases) -> tuple[IntegratedObjective, Any]:
    assert isinstance(cases.graph, LatentGraph)
    return integrated(cases.graph, cases.objective)


def read_model(
    model: Any, var_name: VarName, integrate: Any = None, tree: Any = None, data: Any = None
) -> HasPosterior:
    if isinstance(model, Fit | ObservedModel) and data is not None:
        raise InputError(
            "data= goes with a PyMC or Bambi model. A Fit has its own, so leave it out."
        )
    if isinstance(model, Fit):
        model = able(fitted_of(model), Samples, "A posterior")
    if isinstance(model, HasPosterior):
        if var_name not in (None, model.response_name, getattr(model, "var_name", None)):
            raise unknown("observed variable", var_name, [model.response_name])
        if integrate is None or not isinstance(model, PymcModel) or model.conditional:
            return model
        source, var_name = model.source, model.var_name
    else:
        source = read_source(model, tree, data)
    latent = chosen_effects(source.model, integrate, source.reporting)
    if isinstance(model, HasPosterior) and not latent:
        return model
    cases = ModelCases(source, var_name, "none", latent)
    return IntegratedModel(cases, *integrated_cases(cases)) if latent else PymcModel(cases)
