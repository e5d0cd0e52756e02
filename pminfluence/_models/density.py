"""A model's posterior density on the sampler's scale, with or without some cases.

A point holds every free variable. `kept` has 1 for each case that counts, and 0 for the others.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.graph.traversal import ancestors

from pminfluence._arrays import blocks
from pminfluence._latent.modes import Modes, find_modes, weighted
from pminfluence._latent.objective import IntegratedObjective
from pminfluence._models.effects import find_effects
from pminfluence._models.fields.objective import FieldObjective
from pminfluence._models.objective import ModelObjective
from pminfluence._types import Array, Tensor

_HELD_VALUES = 2**20


class Density:
    def __init__(self, conditional: ModelObjective) -> None:
        self.conditional, self.graph = conditional, conditional.graph
        self.moving = self.graph.is_continuous
        """Marks the coordinates that `values` is smooth in, and `gradients` are in."""

    @property
    def cost(self) -> float:
        """Of `values` at one point among many, in the units of an objective's."""
        own = self.conditional
        if isinstance(own, FieldObjective):
            return own.cost / (1 + own.size)
        return self.graph.n_operations * (10 + 0.3 * own.n_cases)

    def joint_values(self, points: Array, kept: Array) -> Array:
        own, graph = self.conditional, self.graph
        rest = graph.sampler_rest(points, own.y)
        if isinstance(own, FieldObjective):
            return rest + own.reweighted(kept).logliks(points)
        for run in blocks(len(points), max(1, _HELD_VALUES // own.n_cases)):
            rest[run] += weighted(own.case_logliks(points[run]), kept).sum(axis=1)
        return rest

    def joint_gradients(self, points: Array, kept: Array) -> Array | None:
        """In the continuous coordinates. None if PyTensor can't give them."""
        own, graph = self.conditional, self.graph
        if (slopes := graph.sampler_gradients(points, own.y, own.all_weights(kept))) is None:
            return None
        if isinstance(own, FieldObjective) and len(own.gaps(kept)):
            steps = 1e-4 * points.std(axis=0)
            for j, column in zip(np.flatnonzero(graph.is_continuous), slopes.T):
                move = steps * (np.arange(len(steps)) == j)
                change = own.gap_terms(points + move, kept) - own.gap_terms(points - move, kept)
                column -= change / (2 * steps[j])
        return slopes

    def terms(self, points: Array, given_effects: bool) -> Array:
        return self.conditional.case_logliks(points)

    def values(self, points: Array, kept: Array) -> Array:
        return self.joint_values(points, kept)

    def gradients(self, points: Array, kept: Array) -> Array | None:
        return self.joint_gradients(points, kept)

    def _log_prior(self, rvs: Sequence[Tensor], jacobian: bool) -> Tensor:
        model = self.graph.model
        known = {"rvs_to_values": model.rvs_to_values, "rvs_to_transforms": model.rvs_to_transforms}
        terms = transformed_conditional_logp(rvs, jacobian=jacobian, **known) if rvs else []
        return pt.add(np.float64(0), 0.0, *(term.sum() for term in terms))

    def top_priors(self, points: Array) -> Array:
        """The log-prior on the natural scale, without the laws that have free parameters."""

        def build() -> tuple[list[Tensor], list[Tensor]]:
            model = self.graph.model
            effects, free = find_effects(model), set(model.free_RVs)

            def is_top(rv: Tensor) -> bool:
                is_centred = getattr(model.rvs_to_transforms.get(rv), "name", "") == "centred"
                return is_centred or free.isdisjoint(ancestors(rv.owner.inputs))

            rvs = [rv for rv in self.graph.rvs if rv.name not in effects and is_top(rv)]
            return [], [self._log_prior(rvs, False)]

        return self.graph.on_stack("top priors", build, [0], points)[0][:, 0]


class IntegratedDensity(Density):
    """`values` and `gradients` are of the other parameters, with the effects integrated out."""

    def __init__(self, objective: IntegratedObjective) -> None:
        joint: Any = objective.joint
        super().__init__(joint.conditional)
        self.objective, self.is_outer = objective, ~joint.graph.is_effect
        self.moving = self.moving & self.is_outer
        self._latent = joint.graph.latent

    @property
    def cost(self) -> float:
        return self.objective.cost / (2 * self.objective.size + 1) / 4

    def _lacking(self) -> list[Tensor]:
        """What the objective lacks of the priors and their Jacobians."""
        rvs = [rv for rv in self.graph.rvs if rv.name not in self._latent]
        total = self._log_prior(rvs, True)
        return [total if self.graph.priors == "none" else total - self._log_prior(rvs, False)]

    def terms(self, points: Array, given_effects: bool) -> Array:
        if given_effects:
            return super().terms(points, given_effects)
        return self.objective.case_logliks(points[:, self.is_outer])

    def values(self, points: Array, kept: Array) -> Array:
        own = self.objective.reweighted(kept).values(points[:, self.is_outer])
        return own + self.graph.values_of("lacking", self._lacking, points)[0][:, 0]

    def gradients(self, points: Array, kept: Array) -> Array | None:
        own = self.objective.reweighted(kept).gradients(points[:, self.is_outer])
        lacking = self.graph.gradients_of("lacking", self._lacking, points)
        return (
            own[:, self.moving[self.is_outer]] + lacking[:, self.moving[self.graph.is_continuous]]
        )

    def _modes(self, points: Array, kept: Array) -> Modes:
        own = self.objective
        weights = np.ones((len(points), len(own.blocks.of_term)))
        weights[:, : len(kept)] = kept
        given = points[:, self.is_outer], weights, own.effects_start, own.is_exact, 1e-4
        with np.errstate(all="ignore"):
            return find_modes(own.joint, own.blocks, *given)

    @cached_property
    def _run_length(self) -> int:
        parts = self.objective.blocks
        return max(1, _HELD_VALUES // (parts.width * len(parts.of_term)))

    def standard_effects(self, points: Array) -> tuple[Array, Array]:
        """Each draw's effects as deviates of their conditional law, and those deviates' density."""
        everyone, parts = np.ones(self.objective.n_cases), self.objective.blocks
        standard, logs = (
            parts.gather(points[:, ~self.is_outer]),
            self.joint_values(points, everyone),
        )
        for run in blocks(len(points), self._run_length):
            modes = self._modes(points[run], everyone)
            moves = (standard[run] - modes.centres)[..., None]
            standard[run] = np.linalg.solve(modes.roots.mT, moves)[..., 0]
            logs[run] += modes.log_volumes.sum(axis=1)
        return standard, logs

    def with_effects(self, points: Array, standard: Array, kept: Array) -> tuple[Array, Array]:
        """The inverse of that, at other parameters and without some cases."""
        points, logs, parts = points.copy(), np.zeros(len(points)), self.objective.blocks
        if self.objective.is_exact:
            # Their mean is known, and a deleted group's wide law would magnify its error.
            is_touched = np.isin(np.arange(parts.count), parts.of_term[: len(kept)][kept == 0])
            centred = standard - standard.mean(axis=0) * is_touched[:, None]
            standard, logs = centred, np.sum(centred**2 - standard**2, axis=(1, 2)) / 2
        for run in blocks(len(points), self._run_length):
            modes = self._modes(points[run], kept)
            effects = modes.centres + np.einsum("bgj,bgjd->bgd", standard[run], modes.roots)
            points[run, ~self.is_outer] = parts.scatter(effects)
            logs[run] += modes.log_volumes.sum(axis=1)
        return points, logs + self.joint_values(points, kept)
