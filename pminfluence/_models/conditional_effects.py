"""The integrated effects' conditional means and errors, on their own scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pminfluence._core.types import Array
from pminfluence._latent.blocks import Blocks
from pminfluence._latent.integrals import Integral
from pminfluence._latent.objective import IntegratedObjective
from pminfluence._models.effects import FEW_EFFECTS
from pminfluence._models.latent_graph import LatentGraph


def _variables(graph: LatentGraph) -> list[tuple[Array, tuple[int, ...]]]:
    """Each latent variable's places, and its own shape, which a constraint makes larger."""
    shapes = [s for rv, s in zip(graph.rvs, graph.variables.values()) if rv.name in graph.latent]
    return list(zip(graph.places().values(), shapes))


def shared_effects(graph: LatentGraph, pattern: Any) -> Array:
    """Marks a few effects that most rows share, such as shrunken coefficients."""
    reach = pattern[: graph.n_rows].sum(axis=0) / graph.n_rows
    marks = [
        np.full(
            np.prod(shape),
            variable.shape == shape
            and variable.size <= FEW_EFFECTS
            and reach[variable].max() > 0.5,
        )
        for variable, shape in _variables(graph)
    ]
    return np.concatenate(marks)


@dataclass(frozen=True, eq=False)
class EffectsReader:
    graph: LatentGraph
    of_value: Array
    """Each value's block."""

    @classmethod
    def of(cls, graph: LatentGraph, blocks: Blocks) -> "EffectsReader":
        places = [
            variable.ravel()
            if variable.shape == shape
            else np.full(np.prod(shape), variable.flat[0])
            for variable, shape in _variables(graph)
        ]
        return cls(graph, blocks.of_effect[np.concatenate(places)])

    def _natural(self, points: Array, effects: Array) -> Array:
        return self.graph.stacked_natural(points, effects)[..., self.graph.names_effect]

    def table(self, objective: IntegratedObjective, point: Array) -> pd.DataFrame:
        def read(integral: Integral) -> Array:
            values = self._natural(integral.points, integral.effects)
            variances = integral.covariance(values, values, self.of_value)
            return np.vstack([integral.mean(self._natural, self.of_value), np.sqrt(variances)])

        names = [
            name for name, is_effect in zip(self.graph.names, self.graph.names_effect) if is_effect
        ]
        found = objective.for_effects.each(read, point[None]).T
        return pd.DataFrame(found, pd.Index(names, name="param"), ["estimate", "se"])

    def moves(self, chosen: Array, fitted: pd.DataFrame, integral: Integral) -> Array:
        means = integral.mean(self._natural, self.of_value)[:, chosen]
        return (means - fitted["estimate"].to_numpy()) / fitted["se"].to_numpy()
