"""The short chains alone, on densities that are known exactly."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pminfluence._models.integrated import read_model
from pminfluence._posterior.chains import Setup, Task, Transition, diagnose_chains, run_chains
from pminfluence._posterior.monte_carlo import Scale


def chains_on(model, cloud, size=1500, seed=0, allowance=1e6):
    """Without the model's data. The chains start in the cloud, and measure the first coordinate."""
    case_model, rng = read_model(model, None).case_model, np.random.default_rng(seed)
    scale = Scale(np.zeros(1), np.zeros(1), np.full((2, 1), np.nan))
    setup = Setup(case_model, cloud, lambda points: points[:, :1], scale, None, np.inf)
    weights, starts = np.zeros((1, case_model.n_cases)), rng.choice(cloud, (1, 32))
    goals = [lambda summary: summary.sizes[0] > size]
    return run_chains(setup, Task(weights, starts, goals, allowance, seed))[0]


def scores(run, law):
    """The errors of the mean and of the interval's ends, each over its stated error."""
    found = run.summary
    assert run.diagnostics.are_good
    gaps = np.ravel([found.moves, found.low, found.high]) - [law.mean(), *law.interval(0.95)]
    return gaps / np.ravel([found.mcse, found.low_mcse, found.high_mcse])


def with_data(values):
    pm.Normal("y", values, 1, observed=np.zeros(3))


def test_a_correlated_normal_from_far_away():
    cov = 0.9 + 0.1 * np.eye(6)
    with pm.Model() as model:
        with_data(pm.MvNormal("x", np.full(6, 8.0), cov)[0])
    cloud = np.random.default_rng(0).normal(0, 0.3, (300, 6))
    found = np.array([scores(chains_on(model, cloud, seed=i), stats.norm(8)) for i in range(20)])
    assert np.abs(found).max() < 4
    assert 0.6 < np.sqrt(np.mean(found**2)) < 1.25


def test_a_funnel_is_entered_down_to_its_neck():
    with pm.Model() as model:
        with_data(pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 3) / 2), shape=9)[0])
    rng = np.random.default_rng(0)
    cloud = np.c_[rng.normal(2, 0.5, 300), rng.normal(0, 3, (300, 9))]
    assert np.abs(scores(chains_on(model, cloud), stats.norm(0, 3))).max() < 4


def test_a_funnel_that_cannot_be_straightened_is_given_up():
    with pm.Model() as model:
        v, x = pm.Normal("v", 0, 3), pm.Flat("x", shape=9)
        pm.Potential("neck", pm.logp(pm.Normal.dist(0, pm.math.exp(v)), x).sum())
        with_data(x[0])
    rng = np.random.default_rng(0)
    cloud = np.c_[rng.normal(1, 0.3, 300), rng.normal(0, 3, (300, 9))]
    assert not chains_on(model, cloud, allowance=2e5).diagnostics.are_good


def test_heavy_tails():
    with pm.Model() as model:
        with_data(pm.StudentT("x", nu=3, shape=3)[0])
    cloud = np.random.default_rng(0).normal(0, 0.5, (300, 3))
    found = np.array([scores(chains_on(model, cloud, seed=i), stats.t(3)) for i in range(5)])
    assert np.abs(found).max() < 4


def test_a_bound_that_no_transform_knows():
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Potential("wall", pm.math.switch(x[0] > 0, 0, -np.inf))
        with_data(x[1])
    cloud = np.abs(np.random.default_rng(0).normal(1, 0.3, (300, 2)))
    run = chains_on(model, cloud)
    assert run.diagnostics.divergent == 0
    assert np.abs(scores(run, stats.halfnorm())).max() < 4


def test_chains_in_two_modes_say_so():
    with pm.Model() as model:
        with_data(pm.NormalMixture("x", w=[0.9, 0.1], mu=[-50, 50], sigma=0.1))
    rng = np.random.default_rng(0)
    run = chains_on(model, rng.normal(rng.choice([-50, 50], (300, 1)), 0.1))
    assert not run.diagnostics.are_good


@pytest.mark.parametrize("fault", [None, "drift", "divergent", "acceptance", "r_hat"])
def test_each_fault_is_seen(fault):
    rng, shape = np.random.default_rng(0), (16, 64)
    values = rng.normal(size=(*shape, 1))
    values += (fault == "drift") * np.linspace(0, 1, 64)[:, None]
    values += (fault == "r_hat") * rng.normal(size=(16, 1, 1))
    moved = Transition(
        np.full(shape, 0.1 if fault == "acceptance" else 0.8),
        rng.random(shape) < 0.02 * (fault == "divergent"),
        np.zeros(shape, bool),
    )
    assert diagnose_chains(values, rng.normal(size=shape), moved)[0].are_good == (fault is None)
