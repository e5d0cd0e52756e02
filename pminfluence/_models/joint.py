"""A user's model as the integrator asks for it."""

import contextlib
import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from pminfluence._core.errors import ModelError, NotIntegrableError, UnsupportedError
from pminfluence._core.types import Array
from pminfluence._core.wording import first_line
from pminfluence._fitting.abilities import recorded_tails
from pminfluence._fitting.objective import Perturbation
from pminfluence._latent.blocks import blocks_of, touches
from pminfluence._latent.joint import Joint
from pminfluence._latent.objective import IntegratedObjective
from pminfluence._latent.search import is_quadratic
from pminfluence._models.field import Field
from pminfluence._models.latent_graph import BENDS, BY_EFFECTS, BY_POINT, TERMS, LatentGraph
from pminfluence._models.objective import ModelObjective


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
            found = self.hessian_products(
                point[None], effects[None, None], weights[None, None], np.eye(size)
            )
            return found[1][0, 0], -found[2][0]

        first_derivatives, precision = derivatives(self.effects_start)
        if not (np.isfinite(first_derivatives).all() and np.isfinite(precision).all()):
            return None
        with contextlib.suppress(np.linalg.LinAlgError):
            effects = self.effects_start + Field(first_derivatives, precision, np.inf).draw(0, rng)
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
        terms, first_derivatives, second_derivatives = self._run(
            wanted, points, effects, weights, directions[None]
        )
        return terms[:, :1], first_derivatives[:, :1], second_derivatives

    def row_omega_gradient(
        self, perturbation: Perturbation, points: Array, effects: Array
    ) -> Array:
        target, read = self.conditional.perturbed_input(perturbation)
        first_derivatives = self.graph.stacked_omega_gradient(
            target, points, effects, self.conditional.y
        )
        return np.array([[read(stack) for stack in nodes] for nodes in first_derivatives])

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
        found = self.graph.stacked_natural(points, self.effects_start[None, None])
        return found[:, 0, ~self.graph.names_effect]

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
        f"The model has an operation that can't be run on many effects at once ({cause}). Use "
        "integrate=None."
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
