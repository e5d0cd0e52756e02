"""Users' own PyMC and Bambi models, at their mode."""

import json
import pickle

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from cases import FAMILIES, FORMULA, REFERENCE, censored, sample
from scipy import stats

import pminfluence as pmi


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_a_fits_own_model_reproduces_it(family):
    data, options = censored(sample(120), "mixed")
    fit = pmi.fit(FORMULA, data, family, **options)
    general = pmi.fit_model(fit.model, method="ml")
    assert general.loglik == pytest.approx(fit.loglik, abs=1e-8)
    np.testing.assert_allclose(general.params[fit.params.index], fit.params, atol=1e-6)
    for scheme in ("case_weight", "scale", "response"):
        np.testing.assert_allclose(
            *(pmi.local_influence(f, scheme).curvature for f in (general, fit)), 1e-5
        )


@pytest.mark.slow
def test_a_censored_fits_model_is_not_calibrated_with_stale_censoring(tobit):
    with pytest.raises(pmi.InputError, match="Pass the Fit"):
        pmi.local_influence(pmi.fit_model(tobit.model), cutoff="calibrated")


def mroz_model(data, likelihood):
    names = ["Intercept", "age", "education", "youngkids", "experience"]
    with pm.Model(coords={"woman": data.index, "term": names}) as model:
        design = pm.Data("X", data.assign(Intercept=1.0)[names].to_numpy(), dims=("woman", "term"))
        beta, sigma = pm.Normal("beta", 0, 10, dims="term"), pm.HalfNormal("sigma", 10)
        latent = likelihood(design @ beta, sigma)
        pm.Censored("wage", latent, lower=0, upper=None, observed=data["wage"], dims="woman")
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "likelihood"),
    [
        ("mroz_normal", lambda mu, sigma: pm.Normal.dist(mu, sigma)),
        ("mroz_t", lambda mu, sigma: pm.StudentT.dist(3.4, mu=mu, sigma=sigma)),
        (
            "mroz_t_free",
            lambda mu, sigma: pm.StudentT.dist(pm.Gamma("nu", 2, 0.1), mu=mu, sigma=sigma),
        ),
    ],
)
def test_hand_written_models_reproduce_the_references(mroz, name, likelihood):
    spec = json.loads((REFERENCE / f"{name}.json").read_text())
    table = pd.read_csv(REFERENCE / f"{name}.csv", index_col=0)
    fit = pmi.fit_model(mroz_model(mroz, likelihood), method="ml")
    assert fit.params.index[1] == "beta[age]"
    assert fit.loglik == pytest.approx(spec["loglik"], abs=1e-5)
    np.testing.assert_allclose(fit.params, list(spec["params"].values()), 1e-5)
    np.testing.assert_allclose(fit.se, list(spec["se"].values()), 1e-4)
    found = {s: pmi.local_influence(fit, s).curvature for s in ("case_weight", "scale", "response")}
    covariate = f"X[{spec['covariate']}]"
    found["covariate"] = pmi.local_influence(fit, "covariate", covariate=covariate).curvature
    found["leverage"] = pmi.leverage(fit).leverage
    for key, values in found.items():
        expected = table[f"likelihood.{key}"]
        assert values["case"].values.tolist() == list(table.index)
        np.testing.assert_allclose(values, expected, 0, 1e-4 * expected.abs().max(), err_msg=key)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["logistic", "poisson"])
def test_glms_are_statsmodels(kind):
    data, rng = sample(150), np.random.default_rng(1)
    design = sm.add_constant(data[["x", "z"]]).to_numpy()
    with pm.Model() as model:
        linear = design @ pm.Normal("beta", shape=3)
        if kind == "logistic":
            y, family = (data["y"] > 1).to_numpy(int), sm.families.Binomial()
            pm.Bernoulli("y", logit_p=linear, observed=y)
        else:
            y, family = rng.poisson(np.exp(0.5 * data["x"])), sm.families.Poisson()
            pm.Poisson("y", pm.math.exp(linear), observed=y)
    fit, peer = pmi.fit_model(model, method="ml"), sm.GLM(y, design, family).fit(tol=1e-14)
    np.testing.assert_allclose(fit.params, peer.params, 1e-7)
    np.testing.assert_allclose(fit.se, peer.bse, 1e-6)
    expected = 2 * peer.get_influence().hat_matrix_diag * peer.resid_pearson**2
    np.testing.assert_allclose(pmi.local_influence(fit).curvature, expected, 1e-6)
    without = sm.GLM(y[1:], design[1:], family).fit(tol=1e-14).params
    np.testing.assert_allclose(
        pmi.case_deletion(fit, method="exact", cases=0).estimates[0], without, 1e-6
    )
    assert "calibrated" in pmi.diagnose(fit, random_seed=0).details()
    for scheme, missing in [("response", "not a continuous"), ("scale", "no scale")]:
        with pytest.raises(pmi.InputError, match=missing):
            pmi.local_influence(fit, scheme)
    with pytest.raises(pmi.InputError, match="needs a pm.Data"):
        pmi.local_influence(fit, "covariate", covariate="x")


@pytest.mark.slow
def test_a_scales_error_is_natural_and_the_model_is_unchanged():
    y = sample()["y"].to_numpy()
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("sigma"), observed=pm.Data("data", y))
    before = model.str_repr(), model.point_logps()
    fit = pmi.fit_model(model, method="ml")
    assert fit.se["sigma"] == pytest.approx(y.std() / np.sqrt(160))
    pmi.diagnose(model, random_seed=0)
    assert (model.str_repr(), model.point_logps()) == before
    assert pmi.contamination(fit, 0, [80]).loc[80, "mu"] == pytest.approx(100 / y.mean())
    pd.testing.assert_series_equal(
        pickle.loads(pickle.dumps(fit.without(3))).params, fit.without(3).params
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The largest eigenvalue is tied")
def test_a_simplex_has_the_multinomials_curvature():
    y = np.repeat([0, 1, 2], [5, 15, 30])
    with pm.Model() as model:
        pm.Categorical("y", pm.Dirichlet("p", np.ones(3)), observed=y)
    fit, p = pmi.fit_model(model), np.array([0.1, 0.3, 0.6])
    np.testing.assert_allclose(fit.params, p, 1e-8)
    np.testing.assert_allclose(fit.se, np.sqrt(p * (1 - p) / 50), 1e-7)
    np.testing.assert_allclose(pmi.local_influence(fit).curvature, 2 * (1 / p[y] - 1) / 50, 1e-7)


def test_a_multivariate_response_for_each_row():
    y, covariance = sample(30)[["x", "y"]].to_numpy(), np.array([[1, 0.5], [0.5, 2]])
    with pm.Model() as model:
        pm.MvNormal("y", pm.Normal("mu", shape=2), covariance, observed=y)
    fit, centred = pmi.fit_model(model, method="ml"), y - y.mean(axis=0)
    distances = np.sum(centred @ np.linalg.inv(covariance) * centred, axis=1)
    np.testing.assert_allclose(pmi.local_influence(fit).curvature, 2 * distances / 30, 1e-7)
    np.testing.assert_allclose(pmi.leverage(fit).leverage, 2 / 30)


@pytest.mark.slow
def test_an_estimated_covariance_matrix():
    y = sample(40)[["x", "y"]].to_numpy()
    with pm.Model() as model:
        root, *_ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
        pm.MvNormal("y", pm.Normal("mu", shape=2), chol=root, observed=y)
    centred = y - y.mean(axis=0)
    d = np.sum(centred @ np.linalg.inv(np.cov(y.T, ddof=0)) * centred, axis=1)
    found = pmi.local_influence(pmi.fit_model(model, method="ml")).curvature
    np.testing.assert_allclose(found, (d**2 + 2) / 40, 1e-6)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_missing_responses_are_left_out():
    with pm.Model(coords={"row": list("abcde")}) as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=[1, np.nan, 2, 3, 10], dims="row")
    with pytest.warns(pmi.InfluenceWarning, match="missing response: case b"):
        found = pmi.local_influence(pmi.fit_model(model, method="ml")).to_dataframe()["curvature"]
    assert found.to_dict() == pytest.approx({"a": 4.5, "c": 2, "d": 0.5, "e": 18})


def test_a_mixtures_leverage_is_that_of_its_mean():
    y = np.append(sample(30)["x"], 6 + sample(20, 1)["x"])
    with pm.Model() as model:
        pm.NormalMixture(
            "y", pm.Dirichlet("w", np.ones(2)), pm.Normal("mu", [0, 6]), sigma=1, observed=y
        )
    np.testing.assert_allclose(
        pmi.leverage(pmi.fit_model(model, method="ml")).leverage, 1 / 50, 1e-6
    )


@pytest.mark.slow
def test_truncated_custom_and_nonlinear_terms_among_several_observed():
    rng = np.random.default_rng(0)
    x, waits = rng.uniform(0, 4, 40), rng.exponential(2, 25)
    y = stats.truncnorm.rvs(-(mu := 3 * np.exp(-0.5 * x)) / 0.5, np.inf, mu, 0.5, random_state=rng)
    with pm.Model() as model:
        rate, top = pm.HalfNormal("rate"), pm.HalfNormal("top", 5)
        pm.Truncated("y", pm.Normal.dist(top * pm.math.exp(-rate * x), 0.5), lower=0, observed=y)
        pm.CustomDist("wait", rate, logp=lambda t, r: pm.math.log(r) - r * t, observed=waits)
    assert pmi.fit_model(model).n_cases == 65
    fits = {name: pmi.fit_model(model, var_name=name, method="ml") for name in ("y", "wait")}
    rate, top = fits["y"].params
    mu = top * np.exp(-rate * x)
    np.testing.assert_allclose(
        fits["y"].case_loglik, stats.truncnorm.logpdf(y, -mu / 0.5, np.inf, mu, 0.5)
    )
    expected = 2 * (1 / rate - waits) ** 2 * fits["wait"].se["rate"] ** 2
    np.testing.assert_allclose(pmi.local_influence(fits["wait"]).curvature, expected, 1e-6)
    assert "nothing is flagged" in pmi.diagnose(fits["wait"]).caveats[0]


def test_a_case_that_alone_decides_a_coefficient_of_a_model():
    data = sample(30)
    with pm.Model() as model:
        mu = pm.Normal("a") + pm.Normal("b") * (data.index == 4) * 1.0
        pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=data["y"])
    fit = pmi.fit_model(model, method="ml")
    with pytest.warns(pmi.InfluenceWarning, match="rests on case 4 alone"):
        assert np.flatnonzero(np.isinf(pmi.case_deletion(fit).cook)).tolist() == [4]
    with pytest.warns(pmi.InfluenceWarning, match="rests on cluster 0 alone"):
        pmi.case_deletion(fit, by=data.index // 5)


def test_a_bambi_model_is_reported_as_bambi_reports_it():
    data = sample().assign(z=lambda d: d["z"] + 50).set_axis([f"r{i}" for i in range(80)])
    general, fit = pmi.fit_model(bmb.Model(FORMULA, data), method="ml"), pmi.fit(FORMULA, data)
    np.testing.assert_allclose(general.params[fit.params.index], fit.params, 1e-7)
    np.testing.assert_allclose(general.se[fit.params.index], fit.se, 1e-6)
    assert pmi.local_influence(general).flagged == pmi.local_influence(fit).flagged


def test_a_normal_draw_with_no_covariance_is_its_independent_cases():
    y = np.array([0.0, 1, 2, 4, 7])
    with pm.Model() as joint:
        pm.MvNormal("y", pm.Normal("mu") * np.ones(5), np.eye(5), observed=y)
    with pm.Model() as apart:
        pm.Normal("y", pm.Normal("mu"), observed=y)
    found, expected = (pmi.local_influence(pmi.fit_model(own)) for own in (joint, apart))
    np.testing.assert_allclose(found.curvature, expected.curvature, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["int32", "int64", "float32"])
def test_a_covariate_of_any_number_type_moves_but_an_index_does_not(mroz, dtype):
    with pm.Model() as model:
        age = pm.Data("age", mroz["age"].to_numpy(dtype))
        group = pm.Data("group", mroz["youngkids"].to_numpy().clip(0, 1))
        mu = pm.Flat("a", shape=2)[group] + pm.Flat("b") * age + pm.Flat("c") * age**2
        pm.Normal("wage", mu, pm.HalfFlat("sigma"), observed=mroz["wage"])
    fits = pmi.fit_model(model), pmi.fit("wage ~ I(youngkids > 0) + age + I(age**2)", mroz)
    np.testing.assert_allclose(
        *(pmi.local_influence(fit, "covariate", covariate="age").curvature for fit in fits), 1e-5
    )
    with pytest.raises(pmi.InputError, match="'group' is an index"):
        pmi.local_influence(fits[0], "covariate", covariate="group")


def test_a_model_that_fails_to_draw_has_no_flags():
    def broken(mu, rng=None, size=None):
        raise OverflowError("out of range")

    with pm.Model() as model:
        square = {"logp": lambda y, mu: -((y - mu) ** 2) / 2, "random": broken}
        pm.CustomDist("y", pm.Normal("mu"), **square, observed=sample()["y"])
    with pytest.warns(pmi.InfluenceWarning, match="doesn't know the mean"):
        note = pmi.diagnose(model).caveats[0]
    assert "nothing is flagged" in note
    assert "out of range" in note


def test_minibatches_are_refused():
    with pm.Model() as model:
        batch = pm.Minibatch(sample()["y"].to_numpy(), batch_size=10)
        pm.Normal("y", pm.Normal("mu"), 1, observed=batch, total_size=80)
    with pytest.raises(pmi.InputError, match="minibatches"):
        pmi.fit_model(model)
