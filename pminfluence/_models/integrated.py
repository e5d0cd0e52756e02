"""A user's model with its latent effects integrated out: for the posterior, and at its mode."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.checks import unknown
from pminfluence._core.errors import FitError, InputError
from pminfluence._core.notes.note import Note, warn
from pminfluence._core.types import Array
from pminfluence._core.wording import counted, listing
from pminfluence._fitting.estimate import Estimate
from pminfluence._fitting.fit import Fit, fitted_of
from pminfluence._fitting.fit_abilities import HasEffects, Samples, able
from pminfluence._fitting.fitted import Fitted, estimates_of
from pminfluence._fitting.newton import Maxima
from pminfluence._fitting.objective import only_for_regressions
from pminfluence._fitting.observed import HasPosterior, ObservedModel
from pminfluence._fitting.search import estimate_of, refit
from pminfluence._latent.objective import IntegratedObjective
from pminfluence._latent.search import climb, climb_from_draws
from pminfluence._models.cases import ModelCases
from pminfluence._models.conditional_effects import EffectsReader, shared_effects
from pminfluence._models.effects import chosen_effects
from pminfluence._models.fitted import FittedModel
from pminfluence._models.joint import ModelJoint, integrated
from pminfluence._models.latent_graph import LatentGraph
from pminfluence._models.members import VarName
from pminfluence._models.observed import PymcModel
from pminfluence._models.search import held_caveats, not_converged
from pminfluence._models.sources import read_source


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
            objective, found = _maximum(objective, point, draws)
            if not found.converged[0]:
                raise not_converged(objective, found.points[0], cases.graph.priors)
            estimate, self.n_iterations = estimate_of(objective, found), int(found.iterations[0])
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
        found := climb_from_draws(objective, draws[:, ~is_effect], draws[:, is_effect])
    ):
        return found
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
