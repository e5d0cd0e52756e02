"""Deletion, subsets, clusters, leverage and predictions against peers and brute force."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import FAMILIES, FORMULA, SALINITY, censored, sample

import pminfluence as pmi


def test_least_squares_is_statsmodels(salinity):
    fit, peer = pmi.fit(SALINITY, salinity), smf.ols(SALINITY, salinity).fit().get_influence()
    np.testing.assert_allclose(pmi.leverage(fit).leverage, peer.hat_matrix_diag, 1e-10)
    exact = pmi.case_deletion(fit, method="exact", params="coefficients")
    np.testing.assert_allclose(exact.estimates[:, :3], peer.params_not_obsi, 1e-9)
    np.testing.assert_allclose(exact.estimates[:, 3] ** 2 * 27 / 24, peer.sigma2_not_obsi, 1e-9)
    np.testing.assert_allclose(exact.dfbetas[:, :3], peer.dfbeta / fit.se.values[:3], 1e-7)
    np.testing.assert_allclose(exact.cook, peer.cooks_distance[0] * 3 * 28 / 25, 1e-8)
    np.testing.assert_allclose(exact.displacement, 28 * np.log1p(exact.cook / 28), 1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_exact_deletion_is_a_fit_without_the_case(family):
    data, options = censored(sample(120), "left")
    fit = pmi.fit(FORMULA, data, family, **options)
    result = pmi.case_deletion(fit, method="exact", cases=[9, 2])
    assert result.cook["case"].values.tolist() == [2, 9]
    after = pmi.fit(FORMULA, data.drop(9), family, **options).params
    np.testing.assert_allclose(result.estimates[1], after, atol=1e-6)
    move = after - fit.params
    assert result.cook[1] == pytest.approx(move @ np.linalg.solve(fit.cov(), move), rel=1e-5)
    assert result.relative_change[1] == pytest.approx(
        np.linalg.norm(move) / np.linalg.norm(fit.params), rel=1e-5
    )


def test_one_step_deletion_is_near_the_exact(tobit):
    one_step, exact = (pmi.case_deletion(tobit, method=m) for m in ("one_step", "exact"))
    np.testing.assert_allclose(one_step.cook, pmi.local_influence(tobit).curvature / 2)
    np.testing.assert_allclose(one_step.to_dataframe(), exact.to_dataframe(), 0.1)
    np.testing.assert_allclose(one_step.dfbetas, exact.dfbetas, 0.1, 0.01)


@pytest.mark.filterwarnings("ignore:weights= counts each row")
def test_a_subsets_curvature_is_that_of_the_profile_likelihood():
    data, options = sample(), {"family": "student_t(nu=4)", "left": -1}
    fit = pmi.fit(FORMULA, data, **options)
    total = 0
    for step in (0.01, -0.01):
        moved = pmi.fit(FORMULA, data, weights=1 + step * (data.index == 3), **options).params["x"]
        total += 2 * (
            fit.loglik - pmi.fit(FORMULA, data, restrictions=f"x = {moved}", **options).loglik
        )
    assert pmi.local_influence(fit, params=["x"]).curvature[3] == pytest.approx(
        total / 1e-4, rel=1e-4
    )


@pytest.mark.filterwarnings("ignore:weights= counts each row")
def test_a_cluster_moves_together():
    data = sample().assign(site=np.resize(list("qwertyui"), 80))
    fit = pmi.fit(FORMULA, data, "logistic")
    deleted = pmi.case_deletion(fit, method="exact", by="site")
    assert deleted.cook["case"].values.tolist() == list("qwertyui")
    without = fit.without(data.index[data["site"] == "r"])
    np.testing.assert_allclose(deleted.estimates.sel(case="r"), without.params, 1e-7)
    ends = [
        pmi.fit(FORMULA, data, "logistic", weights=1 + s * (data["site"] == "r"))
        for s in (1e-3, -1e-3)
    ]
    slope = (ends[0].params - ends[1].params) / 2e-3
    found = pmi.local_influence(fit, by=data["site"]).curvature.sel(case="r")
    assert found == pytest.approx(2 * slope @ np.linalg.solve(fit.cov(), slope), rel=1e-5)


def test_covariates_move_together_and_through_their_terms():
    data, formula = sample(), "y ~ x * z + I(x**2)"
    fit = pmi.fit(formula, data)
    x, z, both = (
        pmi.local_influence(fit, "covariate", covariate=c) for c in ("x", "z", ["x", "z"])
    )
    np.testing.assert_allclose(both.curvature, x.curvature + z.curvature)
    step = 1e-4 * data["x"].std() * (data.index == 5)
    ends = [pmi.fit(formula, data.assign(x=data["x"] + s)).params for s in (step, -step)]
    slope = (ends[0] - ends[1]) / 2e-4
    assert x.curvature[5] == pytest.approx(2 * slope @ np.linalg.solve(fit.cov(), slope), rel=1e-6)


def test_leverage_and_predictions_are_slopes_of_refits():
    data, new = sample(120), sample(3, seed=5).set_axis(["p", "q", "r"])
    fit = pmi.fit(FORMULA, data, "skew_t")
    slopes = []
    for case in (0, 1):
        ends = [
            pmi.fit(FORMULA, data.assign(y=data["y"] + s * (data.index == case)), "skew_t")
            for s in (1e-3, -1e-3)
        ]
        own = (ends[0].predict() - ends[1].predict())[case] / 2e-3
        assert pmi.leverage(fit).leverage[case] == pytest.approx(own.item(), rel=1e-4)
        slopes.append(ends[0].predict(new) - ends[1].predict(new))
    directions = pmi.prediction_influence(fit, at=new).directions
    assert directions.dims == ("row", "case")
    np.testing.assert_allclose(directions[:, 0] / directions[:, 1], slopes[0] / slopes[1], 1e-4)
    np.testing.assert_allclose((directions**2).sum("case"), 1)


def test_large_data_get_the_top_displacements_and_nothing_n_by_n():
    fit = pmi.fit(FORMULA, sample(30_000), left=0)
    tracemalloc.start()
    with pytest.warns(pmi.InfluenceWarning, match="200 largest"):
        table = pmi.case_deletion(fit).to_dataframe()
    pmi.local_influence(fit, "scale"), pmi.leverage(fit), pmi.prediction_influence(fit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30_000**2 / 10
    assert set(table.dropna().index) == set(table["cook"].nlargest(200).index)


@pytest.mark.parametrize(
    ("cutoff", "expected"),
    [
        (None, lambda c: c.mean() + 3.5 * c.std()),
        ("mean_plus_sd(2)", lambda c: c.mean() + 2 * c.std()),
        (pmi.cutoffs.TimesMean(3), lambda c: 3 * c.mean()),
        (0.5, lambda c: 0.5),
    ],
)
def test_cutoffs(tobit, cutoff, expected):
    result = pmi.local_influence(tobit, cutoff=cutoff)
    curvature = result.to_dataframe()["curvature"].sort_values(ascending=False)
    assert result.cutoff == pytest.approx(expected(curvature))
    assert result.flagged == curvature.index[curvature > result.cutoff].tolist()
    assert "349" in repr(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.cutoff = 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "weights"}, "Unknown scheme.*case_weight, scale, response, covariate"),
        ({"scheme": "covariate"}, "needs covariate="),
        ({"params": ["agee"]}, "Did you mean 'age'"),
        ({"params": "shape"}, "selects nothing"),
        ({"cutoff": "strict"}, "Unknown cutoff.*calibrated"),
        ({"cutoff": "calibrated(n_sim=5)"}, "at least 19"),
        ({"objective": "lagrangian"}, "uncensored"),
        ({"by": [1, 2]}, "one value for each"),
    ],
)
def test_bad_arguments_are_named(tobit, options, message):
    with pytest.raises(pmi.InputError, match=message):
        pmi.local_influence(tobit, **options)
