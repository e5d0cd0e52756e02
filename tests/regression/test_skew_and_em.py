import numpy as np
import pytest
from cases import FORMULA, MROZ, WITH_Q, censored, sample

import pminfluence as pmi
from pminfluence._fitting.fit import fitted_of
from pminfluence._fitting.objective import CASE_WEIGHT
from pminfluence._regression.em import em_path


@pytest.mark.slow
@pytest.mark.parametrize("censoring", ["none", "mixed"])
@pytest.mark.parametrize("family", WITH_Q)
def test_em_climbs_to_newtons_maximum(family, censoring):
    data, options = censored(sample(120), censoring)
    fit = pmi.fit(FORMULA, data, family, **options)
    by_em = pmi.fit(FORMULA, data, family, method="em", **options)
    np.testing.assert_allclose(by_em.params, fit.params, atol=1e-6)

    fitted = fitted_of(fit)
    objective, point = fitted.objective, fitted.estimate.point
    values = objective.values(em_path(objective, point + 0.3))
    assert (np.diff(values) > -1e-9).all()
    assert values[-1] == pytest.approx(fit.loglik, abs=0.05)

    q = fitted.view("q", False)(fitted.estimate)
    axes = np.eye(len(point))[~q.held]
    scores = [own.delta(point, CASE_WEIGHT, axes) for own in (objective, q.objective)]
    np.testing.assert_allclose(*scores, atol=1e-8)


def test_q_deletion_of_normal_errors_is_the_likelihoods():
    fit = pmi.fit(FORMULA, sample())
    for options in ({}, {"method": "exact"}, {"params": "coefficients"}):
        ours, theirs = (pmi.case_deletion(fit, objective=o, **options) for o in ("q", "likelihood"))
        np.testing.assert_allclose(ours.to_dataframe(), theirs.to_dataframe(), 1e-6, 1e-11)


def test_exact_q_deletion_is_weighted_least_squares():
    data = sample()
    fit = pmi.fit(FORMULA, data, "student_t(nu=4)")
    result = pmi.case_deletion(fit, objective="q", method="exact", cases=[3])
    weights, design = fit.em_weights.values, np.column_stack([np.ones(80), data["x"], data["z"]])
    roots = np.sqrt(weights * (data.index != 3))
    beta, squares, *_ = np.linalg.lstsq(design * roots[:, None], data["y"] * roots)
    expected = np.append(beta, np.sqrt(squares / 79))
    np.testing.assert_allclose(result.estimates[0], expected, 1e-8)

    def q(theta):
        squares = weights @ (data["y"] - design @ theta[:3]) ** 2
        return -80 * np.log(theta[3]) - squares / (2 * theta[3] ** 2)

    assert result.displacement.item() == pytest.approx(2 * (q(fit.params.values) - q(expected)))


def test_a_family_without_q_names_those_with_one():
    fit = pmi.fit(FORMULA, sample(), "logistic")
    with pytest.raises(pmi.InputError, match=r"logistic has none.*skew_t"):
        pmi.local_influence(fit, objective="q")


@pytest.mark.parametrize("scheme", ["case_weight", "scale", "response"])
def test_sahu_and_azzalini_are_one_model(mroz, scheme):
    fits = [pmi.fit(MROZ, mroz, family, left=0) for family in ("skew_normal", "sahu_skew_normal")]
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-9)
    np.testing.assert_allclose(*(pmi.local_influence(f, scheme).curvature for f in fits), 1e-6)


@pytest.mark.parametrize("family", ["skew_normal", "sahu_skew_normal", "skew_t"])
def test_mirroring_the_data_mirrors_the_fit(mroz, family):
    fit = pmi.fit(MROZ, mroz, family, left=0)
    mirrored = pmi.fit(MROZ, mroz.assign(wage=-mroz["wage"]), family, right=0)
    signs = np.where(fit.params.index.isin(["sigma", "nu"]), 1, -1)
    np.testing.assert_allclose(mirrored.params * signs, fit.params, 1e-6)


@pytest.mark.filterwarnings("ignore:The shape alpha ran off")
@pytest.mark.parametrize("seed", range(8))
def test_the_slant_beats_every_fixed_one(seed):
    fit = pmi.fit(FORMULA, sample(60, seed, heavy=False), "skew_normal")
    profile = pmi.profile_shape(fit, alpha=[-30, -5, -2, -1, -0.5, 0, 0.5, 1, 2, 5, 30])
    assert fit.loglik >= profile["loglik"].max() - 1e-8
    assert abs(fit.params["alpha"]) > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("family", "shape"), [("skew_normal", "alpha"), ("student_t", "nu")])
def test_a_shape_that_runs_off_is_held_and_named(family, shape):
    data = sample(40)
    rng = np.random.default_rng(0)
    data["y"] = data["x"] + (rng.exponential(size=40) if shape == "alpha" else rng.random(40))
    with pytest.warns(pmi.InfluenceWarning, match=f"{shape} ran off.*method='map'.*fixed value"):
        fit = pmi.fit(FORMULA, data, family)
    assert np.isfinite(fit.se).all()
    fixed = pmi.fit(FORMULA, data, f"{family}({shape}={fit.params[shape]})")
    for measure in (pmi.local_influence, pmi.leverage):
        ours, theirs = (measure(f).to_dataframe().iloc[:, 0] for f in (fit, fixed))
        np.testing.assert_allclose(ours, theirs, 1e-4, 1e-7)
    assert np.isfinite(pmi.diagnose(fit, cutoff=5).table["curvature"]).all()
    assert pmi.fit(FORMULA, data, family, method="map").se[shape] > 0


def test_what_needs_a_mean_says_that_there_is_none():
    fit = pmi.fit(FORMULA, sample(), "skew_t(nu=1)")
    for call in (fit.predict, lambda: pmi.leverage(fit), lambda: pmi.residuals(fit, "response")):
        with pytest.raises(pmi.InputError, match="no mean"):
            call()
    assert pmi.diagnose(fit, cutoff=5).table["leverage"].notna().all()


def test_contamination_is_a_refit_with_the_response_moved():
    data = sample()
    fit = pmi.fit(FORMULA, data, "student_t(nu=4)")
    table = pmi.contamination(fit, 5, [0, 7.5])
    data.loc[5, "y"] += 7.5
    moved = pmi.fit(FORMULA, data, "student_t(nu=4)")
    np.testing.assert_allclose(table.loc[7.5], 100 * (moved.params / fit.params - 1), 1e-6)
    np.testing.assert_allclose(table.loc[0], 0, atol=1e-7)
