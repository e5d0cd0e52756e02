"""Contrasts, against the predictor written out."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from exact_posteriors import SHAPE, NamedLine, tree_of, with_a_far_row
from scipy import special

import pminfluence as pmi
from pminfluence._core.compat import as_native
from pminfluence._posterior.quantities import quantities_of
from pminfluence._posterior.reading import read_posterior

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:R-hat is above 1.01")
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


X, W = np.random.default_rng(0).uniform(1, 5, (2, 30))
B = np.linspace(0.5, 1.5, 40)
GROUP = np.arange(30) % 3


def values_of(stated, model, tree=None):
    """At each draw. Those need not be the posterior's."""
    with warnings.catch_warnings(action="ignore", category=pmi.InfluenceWarning):
        tree = tree_of(b=B.reshape(2, 20)) if tree is None else tree
        return quantities_of(read_posterior(tree, model), {"q": stated}).values.squeeze()


def model_of(term, **data):
    with pm.Model(coords={"row": range(30)}) as model:
        given = [pm.Data(name, values, dims="row") for name, values in ({"x": X} | data).items()]
        pm.Normal("y", pm.Normal("b") * term(*given), 1, observed=X, dims="row")
    return model


@pytest.mark.pymc
@pytest.mark.parametrize(
    ("term", "slope"),
    [
        (lambda x: (x - x.mean()) / x.std(), 1 / X.std()),
        (lambda x: (x - x.min()) / (x.max() - x.min()), 1 / np.ptp(X)),
        (lambda x: x / pt.sqrt(x @ x), (X @ X) ** -0.5),
        (lambda x: x / pt.sort(x)[15], 1 / np.sort(X)[15]),
        (lambda x: x / x[0], 1 / X[0]),
        (lambda x: pt.stack([x, 2 * x], axis=1).sum(axis=1), 3),
    ],
)
def test_a_statistic_of_the_data_stays_as_it_was_fitted(term, slope):
    model = model_of(term)
    for at in None, {"x": [2.0]}, pd.DataFrame({"x": X, "other": "a"}):
        np.testing.assert_allclose(values_of(pmi.contrast("x", 1, 3, at=at), model), 2 * slope * B)
    assert (model["x"].get_value() == X).all()


def test_a_groups_mean_stays_and_a_groups_own_predictor_moves():
    means = np.eye(3)[GROUP].T / 10
    within = model_of(lambda x: x - (means @ x)[GROUP])
    np.testing.assert_allclose(values_of(pmi.contrast("x", 1, 3), within), 2 * B)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") * pm.Data("u", [1.0, 2, 4])[GROUP], observed=X)
    doubled = pmi.contrast("u", lambda u: u, lambda u: 2 * u)
    np.testing.assert_allclose(values_of(doubled, model), 7 / 3 * B)


@pytest.mark.parametrize(
    "twin", [X**2, (X - 3) ** 3, np.log(X), np.float32(X * W), (X - X.mean()) * (W - 3), 1 - X]
)
def test_a_column_that_was_computed_from_the_predictor_must_be_set_too(twin):
    model = model_of(lambda x, w, z: x + w + z, w=W, z=twin)
    for stated in pmi.contrast("x", 1, 2), pmi.prediction({"x": 2}):
        with pytest.raises(pmi.InputError, match="'z' is a function of 'x'"):
            values_of(stated, model)
    both = pmi.contrast(["x", "z"], [1, 5], [2, 8])
    np.testing.assert_allclose(values_of(both, model), 4 * B, 1e-6)
    with pytest.raises(pmi.InputError, match="An array in the model is a function of 'x'"):
        values_of(pmi.contrast("x", 1, 2), model_of(lambda x, w: x + w + twin, w=W))


def test_a_balanced_design_has_no_twins():
    arm = np.arange(30) % 2
    model = model_of(lambda x, *rest: x + sum(rest), arm=arm, group=GROUP, first=GROUP == 0)
    np.testing.assert_allclose(values_of(pmi.contrast("arm", 0, 0.5), model), B / 2)


def test_subgroups_weights_and_new_rows():
    model, effects = model_of(lambda x, w: x * w, w=W), np.outer(B, W)
    new = {"x": [1.0, 2.0], "w": [3.0, 7.0]}
    for stated, truth in [
        (pmi.contrast("x", 0, 1, rows=W > 3), effects[:, W > 3].mean(axis=1)),
        (pmi.contrast("x", 0, 1, weights=X), effects @ X / X.sum()),
        (pmi.contrast("x", 0, 1, at={"w": 2}), 2 * B),
        (pmi.contrast("x", 0, 1, at={"w": [3, 7]}, weights=[3, 1]), 4 * B),
        (pmi.contrast("x", lambda x: x, lambda x: 2 * x, at=new), 8.5 * B),
        (pmi.prediction(pd.DataFrame(new | {"people": [1, 3]}), weights="people"), 11.25 * B),
        (pmi.prediction({"x": 2}), 2 * W.mean() * B),
    ]:
        np.testing.assert_allclose(values_of(stated, model), truth)
    for stated, said in [
        (pmi.prediction({"x": [1.0, 2.0]}), "lacks 'w'"),
        (pmi.prediction(new | {"v": [1, 2]}), "Unknown pm.Data"),
        (pmi.prediction({"x": [1, 2], "w": [1, 2, 3]}), "can't be set"),
        (pmi.prediction({"x": [1, np.nan], "w": 1}), "gaps"),
        (pmi.prediction(new, weights=[1, -1]), "below 0"),
        (pmi.contrast("x", 0, 1, rows=W > 9), "No row"),
        (pmi.contrast("x", 0, 1, rows=W), "True or False"),
    ]:
        with pytest.raises(pmi.InputError, match=said):
            values_of(stated, model)


@pytest.mark.parametrize("count", [1, 4, 30])
def test_new_rows_are_never_paired_with_fitted_ones(count):
    with pytest.raises(pmi.InputError, match="something else for each fitted row"):
        values_of(pmi.prediction({"x": np.ones(count)}), model_of(lambda x: x * W))


def test_a_predictor_that_acts_through_a_latent_value_is_refused():
    with pm.Model() as model:
        x, b = pm.Data("x", X), pm.Normal("b")
        pm.Normal("y", pm.Normal("latent", b * x, 1) + x, 1, observed=W)
    tree = tree_of(b=B.reshape(2, 20), latent=np.outer(B, X).reshape(2, 20, 30))
    with pytest.raises(pmi.InputError, match="enters the law of 'latent'"):
        values_of(pmi.contrast("x", 0, 1), model, tree)


def test_rows_count_by_their_trials():
    n = np.where(W > 3, 100, 5)
    with pm.Model() as model:
        logit = pm.Normal("b") * pm.Data("x", X) * (pm.Data("w", W) - 3)
        pm.Binomial("y", pm.Data("n", n), logit_p=logit, observed=n // 2)
    effects = special.expit(np.outer(B, W - 3)) - 0.5
    for at in None, {"w": W, "n": n}:
        ours = values_of(pmi.contrast("x", 0, 1, at=at), model)
        np.testing.assert_allclose(ours, effects @ n / n.sum())


@pytest.mark.slow
def test_of_a_regressions_fit():
    data = pd.DataFrame({"x": X, "arm": np.tile(["a", "b"], 15), "y": X**2 + W, "n": 1 + GROUP})
    formula = "y ~ I(x - x.mean()) + I(x**2) + arm"
    fit = pmi.fit(formula, data, family="skew_normal(alpha=3)", weights="n")
    tree = fit.sample(draws=100, tune=100, chains=1, **QUIET)
    drawn = read_posterior(tree, fit).parameters
    first, linear, square, arm, sigma = drawn.T
    more = pmi.contrast("x", lambda x: x, lambda x: x + 1)
    truth = linear + square * np.average(2 * X + 1, weights=data["n"])
    np.testing.assert_allclose(values_of(more, fit, tree), truth)
    error = sigma * 3 * np.sqrt(2 / np.pi / 10)
    truth = first + linear * (2 - X.mean()) + 4 * square + arm + error
    np.testing.assert_allclose(
        values_of(pmi.prediction({"x": [2], "arm": ["b"]}), fit, tree), truth
    )


@pytest.mark.slow
def test_a_bambi_term_that_takes_a_statistic_is_refused(trial):
    idata, model = fitted("cured ~ I(x - np.mean(x))", trial, "bernoulli")
    with pytest.raises(pmi.InputError, match=r"center\(\)"):
        values_of(pmi.contrast("x", 0, 1), model, idata)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("cured ~ scale(x) * arm", "bernoulli"),
        ("visits ~ arm + bs(x, df=4)", "negativebinomial"),
        ("visits ~ arm + x + (x | site)", "poisson"),
    ],
)
def test_it_agrees_with_bambis_own_comparisons(trial, formula, family):
    import bambi

    data = trial.assign(site=np.repeat(list("abcde"), 16))
    idata, model = fitted(formula, data, family)
    theirs = bambi.interpret.comparisons(
        model, idata, {"arm": ["control", "drug"]}, average_by="all"
    )
    ours = values_of(pmi.contrast("arm", "control", "drug"), model, idata)
    assert ours.mean() == pytest.approx(getattr(theirs, "summary", theirs)["estimate"].item())
    again = values_of(pmi.contrast("arm", "control", "drug", at=data[::-1]), model, idata)
    np.testing.assert_allclose(again, ours)


@pytest.mark.slow
def test_a_worker_in_another_process_can_work_it_out():
    known, effect = with_a_far_row(), {"q": pmi.contrast("x", 1, 3)}
    given = known.idata, known.model
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        theirs = pmi.posterior_deletion(*given, quantities=effect, executor=executor, **QUIET)
    ours = pmi.posterior_deletion(*given, quantities=effect, **QUIET)
    assert "chains" in ours.method and np.allclose(ours.estimates, theirs.estimates)
