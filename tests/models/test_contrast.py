"""Contrasts, against the predictor written out."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from exact_posteriors import SHAPE, NamedLine, tree_of, with_a_far_row
from scipy import special

import pminfluence as pmi
from pminfluence._core.compat import as_native

QUIET = {"random_seed": 1, "progressbar": False}


def assert_same(idata, model, stated, by_hand, **options):
    quantities = {"ours": stated, "by hand": by_hand}
    result = pmi.posterior_deletion(idata, model, quantities=quantities, **options, **QUIET)
    ours, theirs = np.split(result.estimates.values, 2, axis=1)
    assert ours == pytest.approx(theirs, rel=1e-6)
    return result


@pytest.mark.pymc
def test_of_a_pm_data():
    known = with_a_far_row()
    result = assert_same(known.idata, known.model, pmi.contrast("x", 1, 3), lambda d: 2 * d["b"])
    assert result.method.sel(case="r5") == "chains"
    x = known.X[:, 1]
    known = NamedLine(x, known.y + 5)
    shifted = pmi.contrast("x", 0, 2 * x + 1, "ratio")

    def ratio(d):
        return (d["a"] + d["b"] * (2 * x.mean() + 1)) / d["a"]

    assert_same(known.idata, known.model, shifted, ratio, cases=["r1"])
    for stated, said in [(("z", 0, 1), "Unknown pm.Data"), (("x", "low", 1), "can't be set")]:
        with pytest.raises(pmi.InputError, match=said):
            pmi.posterior_deletion(
                known.idata, known.model, quantities={"c": pmi.contrast(*stated)}
            )
    with pytest.raises(pmi.InputError, match="Unknown kind"):
        pmi.contrast("x", 0, 1, "odds")


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=80), "arm": np.tile(["control", "drug"], 40)})
    linear = 0.7 * data["x"] + (data["arm"] == "drug")
    data["cured"] = (rng.logistic(size=80) < linear).astype(int)
    data["visits"] = rng.poisson(np.exp(linear)) * (rng.random(80) < 0.7)
    return data


def fitted(formula, data, family):
    bambi = pytest.importorskip("bambi")
    model = bambi.Model(formula, data, family=family)
    return model.fit(draws=500, tune=500, chains=2, cores=1, **QUIET), model


def linear(draws, data, on_drug):
    x = xr.DataArray(data["x"].to_numpy(), dims="row")
    return (
        draws["Intercept"] + draws["x"] * x + on_drug * draws["arm"].squeeze("arm_dim", drop=True)
    )


@pytest.mark.slow
@pytest.mark.pymc
def test_of_a_bambi_column_and_a_function_that_calls_predict(trial):
    idata, model = fitted("cured ~ x + arm", trial, "bernoulli")

    def by_hand(draws):
        chances = [special.expit(linear(draws, trial, on_drug)) for on_drug in (0, 1)]
        return (chances[1] - chances[0]).mean("row")

    def by_predict(draws):
        given, means = as_native(xr.DataTree.from_dict({"posterior": draws})), []
        for arm in ("control", "drug"):
            found = model.predict(given, data=trial.assign(arm=arm), inplace=False)
            group = "predictions" if "predictions" in found else "posterior"
            means.append(found[group]["p"].mean("__obs__"))
        return means[1] - means[0]

    effect, given = pmi.contrast("arm", "control", "drug"), {"method": "chains", "cases": [3]}
    for stated in effect, by_predict:
        assert assert_same(idata, model, stated, by_hand, **given).method.item() == "chains"
    result = pmi.claim_influence(
        idata, model, "effect > 0.2", quantities={"effect": effect}, max_cases=0
    )
    assert result.baseline == (by_hand(idata["posterior"]) > 0.2).mean()
    priors = pmi.prior_influence(idata, model, **QUIET)
    assert set(priors.move["case"].values) == {"Intercept", "x", "arm"}
    other = pmi.posterior_without(idata, model, [3], **QUIET)
    assert type(other) is type(idata) and "Intercept" in other["posterior"]
    for stated, said in [
        (("arm", "control", "x"), "Unknown level"),
        (("cured", 0, 1), "predictor"),
    ]:
        with pytest.raises(pmi.InputError, match=said):
            pmi.posterior_deletion(idata, model, quantities={"c": pmi.contrast(*stated)})


@pytest.mark.slow
def test_the_mean_of_a_bambi_family_with_extra_zeros(trial):
    idata, model = fitted("visits ~ x + arm", trial, "zero_inflated_poisson")

    def by_hand(draws):
        rates = [np.exp(linear(draws, trial, on_drug)) for on_drug in (0, 1)]
        return draws["psi"] * (rates[1] - rates[0]).mean("row")

    assert_same(idata, model, pmi.contrast("arm", "control", "drug"), by_hand, cases=[3])


def test_of_categories_it_is_each_one_s_probability():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=12), rng.integers(3, size=12)
    with pm.Model() as model:
        logits = pm.Data("x", x)[:, None] * pm.Normal("b", shape=3)
        pm.Categorical("y", logit_p=logits, observed=y)
    prior = rng.normal(size=(100_000, 3))
    logs = special.log_softmax(x[:, None] * prior[:, None], axis=2)[:, np.arange(12), y].sum(axis=1)
    idata = tree_of(b=rng.choice(prior, SHAPE, p=special.softmax(logs)))

    def by_hand(draws):
        return special.softmax(draws["b"].values, axis=-1) - 1 / 3

    assert_same(idata, model, pmi.contrast("x", 0, 1), by_hand, cases=[3])
