import numpy as np
import pandas as pd
import pytest
from cases import FORMULA, sample

import pminfluence as pmi

CABLE = "np.sqrt(sub) ~ home + income + inst + svc + tv + air"
ZEROS = "income = 0, inst = 0, svc = 0, tv = 0"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "em", "map"])
@pytest.mark.parametrize("family", ["normal", "skew_t"])
def test_a_zero_coefficient_is_the_smaller_formula(family, method):
    options = {"data": sample(150), "family": family, "left": -1, "scale_by": "g", "method": method}
    fit, smaller = pmi.fit(FORMULA, restrictions="z = 0", **options), pmi.fit("y ~ x", **options)
    pd.testing.assert_series_equal(fit.params.drop("z"), smaller.params, rtol=1e-7)
    assert fit.n_params == smaller.n_params
    for measure in (pmi.local_influence, pmi.case_deletion, pmi.leverage):
        tables = [measure(f).to_dataframe() for f in (fit, smaller)]
        pd.testing.assert_frame_equal(*tables, rtol=1e-6, atol=1e-10)


def test_every_spelling_is_the_same_and_may_be_redundant():
    spellings = ["x + z = 0.5", ["2*x = 1 - 2*z", "x + z = 5e-1"], ([[0, 1, 1]], [0.5])]
    first, *others = (pmi.fit(FORMULA, sample(), restrictions=given) for given in spellings)
    assert first.params["x"] + first.params["z"] == pytest.approx(0.5, abs=1e-14)
    for other in others:
        pd.testing.assert_series_equal(other.params, first.params)


def test_the_summary_of_a_restricted_fit():
    data = sample()
    summary = pmi.fit(FORMULA, data, restrictions="z = 0.2").summary()
    assert summary.loc["z", "note"] == "fixed"
    logliks = [pmi.fit(FORMULA, data, restrictions=f"z = {r}").loglik for r in (0.2001, 0.1999)]
    slope = (logliks[0] - logliks[1]) / 2e-4
    assert summary.attrs["lagrange_multipliers"]["z = 0.2"] == pytest.approx(slope, rel=1e-6)
    variance = summary.loc["sigma", "estimate"] ** 2 * 80 / 78
    assert summary.attrs["unbiased_variance"] == pytest.approx(variance)


def test_restrictions_may_identify_a_collinear_design():
    data = sample().assign(a=lambda d: (d["g"] == "a") * 1.0, b=lambda d: (d["g"] == "b") * 1.0)
    fit, usual = (
        pmi.fit("y ~ x + a + b", data, restrictions="a + b = 0"),
        pmi.fit("y ~ x + g", data),
    )
    assert fit.params["b"] == pytest.approx(usual.params["g[T.b]"] / 2)
    np.testing.assert_allclose(*(pmi.local_influence(f).curvature for f in (fit, usual)), 1e-8)


def test_every_coefficient_may_be_fixed():
    data = sample()
    fit = pmi.fit("y ~ x", data, restrictions="Intercept = 0, x = 1")
    z2 = ((data["y"] - data["x"]) / fit.params["sigma"]) ** 2
    assert z2.mean() == pytest.approx(1)
    np.testing.assert_allclose(
        pmi.diagnose(fit, random_seed=0).table["curvature"], (z2 - 1) ** 2 / 80
    )


def test_lius_cases_on_cable_tv():
    fit = pmi.fit(CABLE, pmi.load_dataset("cabletv"), restrictions=ZEROS)
    ours = pmi.local_influence(fit, "scale")
    options = {"objective": "lagrangian", "cutoff": pmi.cutoffs.Direction()}
    theirs = pmi.local_influence(fit, "scale", **options)
    assert ours.curvature.sel(case=1) == pytest.approx(5.322, abs=1e-3)
    assert theirs.curvature.sel(case=1) == pytest.approx(6.206, abs=1e-3)
    assert theirs.cutoff == pytest.approx(2 / np.sqrt(40))
    assert set(theirs.flagged) == set(
        theirs.direction.case.values[abs(theirs.direction) > theirs.cutoff]
    )
    assert set(theirs.to_dataframe()["curvature"].nlargest(4).index) == {1, 14, 16, 21}


def test_a_covariate_restricted_to_zero_moves_nothing():
    fit = pmi.fit(FORMULA, sample(), restrictions="z = 0")
    with pytest.warns(pmi.InfluenceWarning, match="Nothing moves"):
        result = pmi.local_influence(fit, "covariate", covariate="z")
    assert (result.to_dataframe() == 0).all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"restrictions": "x = 1, x = 2"}, "'x = 2' cannot hold.*'x = 1'"),
        ({"restrictions": "z = 0, x * z = 1"}, r"'x \* z = 1' is not a linear"),
        ({"restrictions": "w = 1"}, "unknown name 'w'"),
        ({"scale_by": ["lone"] + ["rest"] * 79}, "'lone'"),
        ({"scale_by": ["few"] * 3 + ["rest"] * 77}, "'few'.*exactly"),
    ],
)
def test_bad_restrictions_and_groups_are_named(options, message):
    with pytest.raises(pmi.InputError, match=message):
        pmi.fit(FORMULA, sample(), **options)


@pytest.mark.slow
def test_every_draw_obeys_the_restrictions():
    fit = pmi.fit(FORMULA, sample(), restrictions="x + z = 0.5", scale_by="g")
    idata = fit.sample(600, tune=400, cores=1, random_seed=0)
    np.testing.assert_allclose(idata.posterior["x"] + idata.posterior["z"], 0.5)
    assert (
        pmi.agreement(pmi.local_influence(fit), pmi.posterior_influence(idata, fit)).spearman > 0.97
    )
