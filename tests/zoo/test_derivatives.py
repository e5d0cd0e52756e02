"""Derivatives of the rewritten density are those of the original, however the calls are stacked."""

import numpy as np
import pytest
from zoo import BAMBI, ZOO, model_of

from pminfluence._fitting.objective import CASE_WEIGHT
from pminfluence._models.graph import ModelGraph
from pminfluence._models.objective import ModelObjective

pytestmark = pytest.mark.slow
SMOOTH = [name for name in ZOO if name not in (*BAMBI, "change_point")]


def objective_and_point(name):
    objective = ModelObjective(ModelGraph(model_of(name, True), None, "sampler"))
    return objective, objective.graph.probe_point


def differences(function, point, directions):
    ends = [[function(point + size * 1e-4 * own) for own in directions] for size in (-2, -1, 1, 2)]
    return np.tensordot([1, -8, 8, -1], ends, 1) / 12e-4


@pytest.mark.parametrize("name", SMOOTH)
def test_they_are_the_slopes_of_pymcs_density(name):
    objective, point = objective_and_point(name)
    model, graph = objective.graph.model, objective.graph
    logp = model.compile_logp(mode="FAST_COMPILE")
    names = [model.rvs_to_values[rv].name for rv in graph.rvs]

    def density(at):
        return logp({key: own[0, 0] for key, own in zip(names, graph.as_stacks(at[None, None]))})

    directions = np.random.default_rng(0).normal(size=(2, len(point)))
    value, gradient, information = (own[0] for own in objective.derivatives(point[None]))
    assert value == pytest.approx(density(point), rel=1e-7)
    np.testing.assert_allclose(directions @ gradient, differences(density, point, directions), 1e-6)
    bends = differences(objective.gradient, point, directions)
    np.testing.assert_allclose(-directions @ information, bends, atol=1e-7 * np.abs(bends).max())


@pytest.mark.parametrize("name", ["logistic", "hurdle", "survival"])
def test_they_equal_the_rewritten_derivatives(name):
    (quick, point), (thorough, _) = objective_and_point(name), objective_and_point(name)
    thorough.graph = graph = ModelGraph(model_of(name, True), None, "sampler")
    graph.differentiable.stable = None
    left = np.eye(len(point))
    found, expected = (
        [*own.derivatives(point[None]), own.delta(point, CASE_WEIGHT, left)]
        for own in (quick, thorough)
    )
    for own, other in zip(found, expected):
        np.testing.assert_allclose(own, other, rtol=1e-10, atol=1e-12 * np.abs(other).max())


@pytest.mark.parametrize("name", ["negative_binomial", "ordinal", "mixture"])
def test_simulations_side_by_side_are_those_one_by_one(name):
    objective, point = objective_and_point(name)
    rng = np.random.default_rng(0)
    drawn = [objective.simulate(point, rng) for _ in range(3)]
    points = point + 0.1 * rng.normal(size=(3, len(point)))
    together = objective.side_by_side(drawn, points)
    for i, own in enumerate(drawn):
        fresh = objective_and_point(name)[0]
        fresh.y = own.y
        for found, expected in zip(together, fresh.derivatives(points[[i]])):
            np.testing.assert_allclose(found[i], expected[0], rtol=1e-10, atol=1e-10)
        np.testing.assert_allclose(own.case_logliks(points), fresh.case_logliks(points))
