"""A model's graph is built once, and again whenever the model changes."""

import gc
import weakref

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pminfluence as pmi
from pminfluence._fitting.fit import fitted_of
from pminfluence._graphs import stacked
from pminfluence._models import likelihood

pytestmark = pytest.mark.pymc
RNG = np.random.default_rng(0)
X = RNG.normal(size=30)
Y = 2 * X + RNG.normal(size=30)


def line():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b", 0, 10) * pm.Data("x", X), 1, observed=pm.Data("seen", Y))
    return model


def slope(x, y, precision=0.01):
    return x @ y / (x @ x + precision)


def draws():
    b = np.random.default_rng(1).normal(slope(X, Y), (X @ X + 0.01) ** -0.5, (2, 300))
    posterior = xr.Dataset({"b": (("chain", "draw"), b)}, {"chain": [0, 1], "draw": range(300)})
    return xr.DataTree.from_dict({"posterior": posterior})


def counting(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls


def test_both_halves_share_the_likelihood_and_a_second_report_builds_nothing(monkeypatch):
    densities = counting(monkeypatch, likelihood, "transformed_conditional_logp")
    rewrites, model = counting(monkeypatch, stacked, "rewritten"), line()
    first = pmi.diagnose(model, draws(), random_seed=1)
    assert first.fit is not None
    assert sum(any(rv.name == "y" for rv in call[0]) for call in densities) == 1
    densities.clear(), rewrites.clear()
    assert pmi.diagnose(model, draws(), random_seed=1).to_json() == first.to_json()
    assert not densities and not rewrites


def test_new_data_are_noticed_and_an_earlier_fit_keeps_its_own():
    model = line()
    before = pmi.fit_model(model)
    pm.set_data({"x": X[:20] + 1, "seen": Y[:20]}, model=model)
    assert pmi.fit_model(model).params["b"] == pytest.approx(slope(X[:20] + 1, Y[:20]))
    assert before.without([0]).params["b"] == pytest.approx(slope(X[1:], Y[1:]))


def test_data_that_are_changed_in_place_are_noticed():
    model = line()
    pmi.fit_model(model)
    model["seen"].get_value(borrow=True)[0] += 10
    assert pmi.fit_model(model).params["b"] == pytest.approx(slope(X, Y + 10 * np.eye(30)[0]))


def test_a_new_term_is_noticed():
    model = line()
    pmi.fit_model(model)
    with model:
        pm.Potential("penalty", -5 * model["b"] ** 2)
    assert pmi.fit_model(model).params["b"] == pytest.approx(slope(X, Y, 10.01))


def test_each_method_has_its_own_priors():
    model = line()
    for method, precision in [("map", 0.01), ("ml", 0), ("map", 0.01)]:
        found = pmi.fit_model(model, method=method).params["b"]
        assert found == pytest.approx(slope(X, Y, precision), rel=1e-10)


def test_labels_belong_to_their_call():
    model, frame = line(), pd.DataFrame({"seen": Y}, [f"r{i}" for i in range(30)])
    assert pmi.local_influence(pmi.fit_model(model, data=frame)).curvature.case[0] == "r0"
    assert pmi.local_influence(pmi.fit_model(model)).curvature.case[0] == 0


def test_a_fits_model_may_be_changed_without_harm():
    model = bmb.Model("y ~ x", pd.DataFrame({"x": X, "y": Y}))
    model.build()
    first = pmi.fit_model(model)
    with first.model as own:
        pm.Potential("penalty", -5 * own["x"] ** 2)
    pd.testing.assert_series_equal(pmi.fit_model(model, method="map").params, first.params)
    assert not fitted_of(first).source.model.potentials


def test_the_graphs_go_with_the_model():
    model = line()
    graph = weakref.ref(fitted_of(pmi.fit_model(model)).objective.graph)
    gc.collect()
    assert graph() is not None
    del model
    gc.collect(), gc.collect()
    assert graph() is None
