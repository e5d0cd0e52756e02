"""Fits against peers and closed forms, and what a Fit offers."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.formula.api as smf
from cases import FAMILIES, FORMULA, MROZ, MROZ_FLAGGED, SALINITY, censored, sample
from scipy import optimize, stats

import pminfluence as pmi
from pminfluence._fitting import search
from pminfluence._graphs.program import Program


def test_mroz_flags_the_five_known_cases(tobit):
    assert pmi.local_influence(tobit).flagged == MROZ_FLAGGED


def test_least_squares_is_statsmodels(salinity):
    fit, peer = pmi.fit(SALINITY, salinity), smf.ols(SALINITY, salinity).fit()
    np.testing.assert_allclose(fit.params[:3], peer.params, 1e-12)
    np.testing.assert_allclose(fit.predict(), peer.fittedvalues, 1e-12)
    np.testing.assert_allclose(fit.predict(salinity.iloc[:3]), peer.fittedvalues[:3], 1e-12)
    np.testing.assert_allclose(fit.cov("sandwich").iloc[:3, :3], peer.cov_HC0, 1e-10)
    np.testing.assert_allclose(fit.cov("expected"), fit.cov(), atol=1e-10)
    assert fit.loglik == pytest.approx(peer.llf, abs=1e-10)
    assert fit.aic == pytest.approx(peer.aic + 2)
    assert fit.caic == pytest.approx(fit.bic + 4)
    assert fit.hqic == pytest.approx(-2 * peer.llf + 8 * np.log(np.log(28)))
    assert fit.se["sigma"] == pytest.approx(fit.params["sigma"] / np.sqrt(56))


def test_expected_information_of_student_t(salinity):
    fit = pmi.fit(SALINITY, salinity, "student_t(nu=3)")
    design = np.column_stack([np.ones(28), salinity["lag"], salinity["discharge"]])
    variance = fit.params["sigma"] ** 2
    expected = np.linalg.inv(design.T @ design) * variance * 6 / 4
    np.testing.assert_allclose(fit.cov("expected").iloc[:3, :3], expected, 1e-8)
    assert fit.cov("expected").loc["sigma", "sigma"] == pytest.approx(variance / 28)


def test_every_kind_of_censoring_against_scipy():
    data, options = censored(sample(), "mixed")
    fit = pmi.fit(FORMULA, data, "logistic", **options)

    def terms(theta):
        law = stats.logistic(theta[0] + theta[1] * data["x"] + theta[2] * data["z"], theta[3])
        y = data["y"]
        return np.select(
            [data["kind"] == kind for kind in ("none", "left", "right")],
            [law.logpdf(y), law.logcdf(y), law.logsf(y)],
            np.log(law.cdf(y + 1) - law.cdf(y)),
        )

    np.testing.assert_allclose(fit.case_loglik, terms(fit.params.values), 1e-10)
    peer = optimize.minimize(lambda theta: -terms(theta).sum(), [1, 1, 0, 1], tol=1e-9)
    np.testing.assert_allclose(fit.params, peer.x, atol=1e-5)


def test_limits_for_each_row_are_a_censoring_column():
    data = sample().assign(floor=np.resize([-1.0, 0.0, -np.inf], 80))
    words = np.where(data["y"] <= data["floor"], "left", "none")
    written = data.assign(y=np.maximum(data["y"], data["floor"]))
    first, second = pmi.fit(FORMULA, data, left="floor"), pmi.fit(FORMULA, written, censoring=words)
    np.testing.assert_allclose(first.params, second.params, 1e-10)


@pytest.mark.filterwarnings("ignore:weights= counts each row")
def test_a_far_tail_is_finite_and_right():
    data = sample(3000, heavy=False).assign(kind="none", w=1.0)
    base = pmi.fit(FORMULA, data, "student_t(nu=30)")
    data.loc[0, ["kind", "w"]] = "right", 1e-9
    data.loc[0, "y"] = base.predict().values[0] + 40 * base.params["sigma"]
    fit = pmi.fit(FORMULA, data, "student_t(nu=30)", censoring="kind", weights="w")
    z = (data.loc[0, "y"] - fit.predict().values[0]) / fit.params["sigma"]
    assert fit.case_loglik.values[0] / 1e-9 == pytest.approx(stats.t.logsf(z, 30), rel=1e-9)
    assert stats.t.logsf(z, 30) == pytest.approx(-62.5, abs=0.1)


def test_map_is_the_mode_on_the_natural_scale(salinity):
    priors = {"lag": pm.Normal.dist(0, 0.1), "sigma": pm.Gamma.dist(3, 2)}
    fit = pmi.fit("salinity ~ 0 + lag", salinity, priors=priors, method="map")

    def loss(theta):
        own = stats.norm.logpdf(salinity["salinity"], theta[0] * salinity["lag"], theta[1]).sum()
        return -own - stats.norm.logpdf(theta[0], 0, 0.1) - stats.gamma.logpdf(theta[1], 3, 0, 0.5)

    peer = optimize.minimize(loss, [1, 2], method="Nelder-Mead", tol=1e-12)
    np.testing.assert_allclose(fit.params, peer.x, 1e-6)


def test_simulations_are_censored_and_seeded(tobit):
    draws = tobit.simulate(200, random_seed=1)
    assert draws.dims == ("draw", "case")
    expected = stats.norm.cdf(0, tobit.predict(), tobit.params["sigma"]).mean()
    assert float((draws == 0).mean()) == pytest.approx(expected, abs=0.005)
    assert draws.equals(tobit.simulate(200, random_seed=1))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_second_fit_builds_no_kernel(family, monkeypatch):
    def work(seed):
        data, options = censored(sample(150, seed), "left")
        pmi.local_influence(pmi.fit(FORMULA, data, family, **options), "scale")

    work(0)
    monkeypatch.setattr(Program, "__init__", lambda *_: pytest.fail("built a kernel again"))
    work(1)


def test_a_search_that_stops_short_is_an_error(mroz, monkeypatch):
    maximize = search.maximize
    monkeypatch.setattr(search, "maximize", lambda *a, **_: maximize(*a, max_iterations=1))
    with pytest.raises(pmi.FitError, match="did not converge"):
        pmi.fit(MROZ, mroz, "logistic", left=0)


def test_a_fit_pickles_with_the_users_own_function(salinity):
    def halved(values):
        return values / 2

    fit = pmi.fit("salinity ~ halved(lag)", salinity, "student_t(nu=3)").without([5, 16])
    again = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_series_equal(again.params, fit.params)
    assert again.case_loglik.equals(fit.case_loglik)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"formula": "y ~ xx"}, "Unknown column 'xx'.*Choose from: x, z, y, g"),
        ({"family": "gauss"}, "Unknown family 'gauss'.*student_t"),
        ({"family": "student_t(nu=-1)"}, "nu.*positive"),
        ({"family": "slash(" * 200 + "normal" + ")" * 200}, "nested too deeply"),
        ({"formula": "g ~ x"}, "response 'g' must be numeric"),
        (
            {"data": sample().assign(x=lambda d: d["x"].where(d.index != 7, np.inf))},
            "infinite in row 7",
        ),
        ({"formula": "y ~ x + z + I(x - z)"}, r"'x', 'z', 'I\(x - z\)' are collinear"),
        ({"left": 100}, "Every case is censored"),
        ({"data": sample().head(3)}, "3 cases.*4 parameters"),
        ({"weights": -np.ones(80)}, "negative"),
        ({"censoring": np.arange(80) % 2}, "ambiguous"),
        ({"method": "mle"}, "Unknown method"),
        ({"priors": {"w": pm.Normal.dist()}}, "'w'"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(pmi.InputError, match=message):
        pmi.fit(**{"formula": FORMULA, "data": sample(), **changes})


@pytest.mark.parametrize(
    "name",
    ["mroz", "salinity", "cabletv", "rdchem", "skewsim", "sleepstudy", "orthodont", "lalonde"],
)
def test_bundled_data_have_a_source_and_count_from_one(name):
    data = pmi.load_dataset(name)
    assert data.index[0] == 1
    assert data.attrs["source"]
