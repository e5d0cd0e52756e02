"""Every family that Bambi has built in, through one battery."""

import warnings

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from bambi.defaults.families import BUILTIN_FAMILIES

import pminfluence as pmi
from pminfluence._models import bambi_model


def table():
    rng, n = np.random.default_rng(0), 60
    x = rng.normal(size=n)
    real, is_zero = x / 2 + rng.normal(size=n), rng.random(n) < 0.3
    positive, counts = np.exp(real / 2), rng.negative_binomial(3, 3 / (3 + np.exp(1 + x / 3)))
    shares = np.array([rng.multinomial(10, own) for own in rng.dirichlet([2, 3, 4], n)])
    return pd.DataFrame(
        {
            **{"x": x, "real": real + rng.exponential(size=n), "positive": positive, "n": 10},
            **{"share": positive / (1 + positive), "angle": np.tanh(real / 2), "count": counts},
            **{"flag": 1 * (real > 0), "level": pd.cut(real, [-9, -0.5, 0.5, 9], labels=[*"abc"])},
            **{"hurdled": positive * ~is_zero, "inflated": counts * ~is_zero},
            **dict(zip("abc", shares.T)),
            "fewer": shares[:, 2] * ~is_zero,
        }
    )


FAMILIES = {
    "real": ["asymmetriclaplace", "exgaussian", "gaussian", "laplace", "t"],
    "positive": ["exponential", "gamma", "lognormal", "wald", "weibull"],
    "hurdled": ["hurdle_gamma", "hurdle_lognormal"],
    "count": ["negativebinomial", "poisson"],
    "inflated": [
        f"{kind}_{law}"
        for kind in ("hurdle", "zero_inflated")
        for law in ("negativebinomial", "poisson")
    ],
    "p(a, n)": ["beta_binomial", "binomial"],
    "p(fewer, n)": ["zero_inflated_binomial"],
    "c(a, b, c)": ["dirichlet_multinomial", "multinomial"],
    "level": ["categorical", "cumulative", "sratio"],
    **{"flag": ["bernoulli"], "share": ["beta"], "angle": ["vonmises"]},
}
RESPONSES = {family: response for response, own in FAMILIES.items() for family in own}
WITH_A_CORNER = ("asymmetriclaplace", "laplace")


def model_of(family, data):
    link = "log" if family in ("gamma", "wald") else None
    model = bmb.Model(f"{RESPONSES[family]} ~ x", data, family=family, link=link)
    model.build()
    return model


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")
@pytest.mark.parametrize("family", [own for own in BUILTIN_FAMILIES if own not in WITH_A_CORNER])
def test_a_report_moves_as_a_model_without_the_row_does(family):
    """Bambi scales its priors by the data, so the refits are of the likelihood alone."""
    model = model_of(family, data := table())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", category=FutureWarning, module="pminfluence")
        report = pmi.diagnose(model, cutoff="calibrated(n_sim=19)", random_seed=1)
    assert np.isfinite(report.table[["curvature", "p_value"]]).all(axis=None)
    fit, row = pmi.fit_model(model, method="ml"), report.table["curvature"].idxmax()
    expected = pmi.fit_model(model_of(family, data.drop(row)), method="ml").params
    np.testing.assert_allclose(fit.without([row]).params, expected, rtol=1e-5, atol=1e-6)
    if RESPONSES[family] == "level":
        assert (report.table["residual"] >= 0).all() == (family == "categorical")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")
@pytest.mark.parametrize("family", WITH_A_CORNER)
def test_a_law_with_a_corner_is_judged_by_its_posterior(family):
    data = table()
    data.loc[7, "real"] = 30
    model = model_of(family, data)
    idata = model.fit(300, tune=300, chains=2, cores=1, random_seed=1, progressbar=False)
    assert pmi.diagnose(model, idata, random_seed=1).drivers[:1] == [7]


@pytest.mark.pymc
def test_an_untested_release_that_fails_says_so(monkeypatch):
    model = model_of("gaussian", table())
    assert pmi.fit_model(model).n_cases == 60
    del model.center_predictors
    monkeypatch.setattr(bambi_model, "version", lambda name: "0.99.1")
    with pytest.raises(pmi.InputError, match=r"Bambi 0\.99\.1 is not tested"):
        pmi.fit_model(model)
