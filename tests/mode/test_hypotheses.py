import json

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import FORMULA, MROZ, REFERENCE, SALINITY, sample
from scipy import optimize, stats

import pminfluence as pmi

REFERENCES = sorted(REFERENCE.glob("salinity_*.json"))


@pytest.mark.parametrize("path", REFERENCES, ids=lambda path: path.stem)
def test_adding_trend(salinity, path):
    spec = json.loads(path.read_text())
    fit = pmi.fit(f"{SALINITY} + trend", salinity, spec["fit"].get("family", "normal"))
    table = pmi.hypothesis_test(fit, "trend = 0")
    assert table["statistic"].to_dict() == pytest.approx(spec["adding_trend"], rel=1e-4)
    np.testing.assert_allclose(table["p_value"], stats.chi2.sf(table["statistic"], 1))


@pytest.mark.parametrize(
    ("family", "hypothesis", "null"),
    [
        (
            "normal",
            "age = 0, education + youngkids = -1",
            {"restrictions": "age = 0, education + youngkids = -1"},
        ),
        ("logistic", ([0, 1, 0, 0, 0], 1000), {"restrictions": "age = 1000"}),
        ("student_t", "nu = 8", {"family": "student_t(nu=8)"}),
        ("skew_t", "alpha = 0", {"family": "student_t"}),
    ],
)
@pytest.mark.filterwarnings("ignore:The observed information is not positive definite")
def test_the_likelihood_ratio_is_that_of_two_fits(mroz, family, hypothesis, null):
    full, smaller = (pmi.fit(MROZ, mroz, left=0, **{"family": family, **o}) for o in ({}, null))
    row = pmi.hypothesis_test(full, hypothesis).loc["likelihood_ratio"]
    assert row["statistic"] == pytest.approx(2 * (full.loglik - smaller.loglik), rel=1e-7)
    assert row["df"] == full.n_params - smaller.n_params


@pytest.mark.parametrize(
    ("family", "slant"), [("skew_normal", "alpha"), ("sahu_skew_normal", "delta")]
)
def test_no_score_statistic_at_a_slant_of_zero(mroz, tobit, family, slant):
    fit = pmi.fit(MROZ, mroz, family, left=0)
    with pytest.warns(pmi.InfluenceWarning, match="no score statistic.*singular"):
        statistics = pmi.hypothesis_test(fit, f"{slant} = 0")["statistic"]
    assert np.isnan(statistics["score"])
    assert statistics["likelihood_ratio"] == pytest.approx(2 * (fit.loglik - tobit.loglik))


def test_far_from_the_estimate_the_score_statistic_is_the_classical_one(salinity):
    with pytest.warns(pmi.InfluenceWarning, match="uses the expected information"):
        table = pmi.hypothesis_test(pmi.fit(SALINITY, salinity), "lag = 0")
    full, smaller = (smf.ols(f, salinity).fit() for f in (SALINITY, "salinity ~ discharge"))
    assert table.loc["score", "statistic"] == pytest.approx(28 * (1 - full.ssr / smaller.ssr))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", ["skew_normal", "sahu_skew_normal"])
def test_no_information_rescues_the_score_at_a_slant_of_zero(family, seed):
    fit = pmi.fit(FORMULA, sample(150, seed), family)
    with pytest.warns(pmi.InfluenceWarning, match="no score statistic"):
        table = pmi.hypothesis_test(fit, f"{fit.params.index[-1]} = 0")
    assert np.isnan(table.loc["score", "statistic"])


def test_a_hypothesis_across_a_coefficient_and_the_scale():
    data = sample()
    fit = pmi.fit("y ~ 0 + x", data)
    null = optimize.minimize_scalar(
        lambda b: -stats.norm.logpdf(data["y"], b * data["x"], b + 0.2).sum(), bounds=(0.1, 9)
    )
    found = pmi.hypothesis_test(fit, "sigma = x + 0.2").loc["likelihood_ratio", "statistic"]
    assert found == pytest.approx(2 * (fit.loglik + null.fun), abs=1e-6)


@pytest.mark.slow
def test_the_likelihood_ratio_holds_its_level():
    fits = (pmi.fit(FORMULA, sample(100, seed, heavy=False), left=-0.5) for seed in range(400))
    p = [pmi.hypothesis_test(f, "x = 1, z = -0.5")["p_value"].iloc[0] for f in fits]
    assert stats.binomtest(int(np.sum(np.array(p) < 0.05)), 400, 0.05).pvalue > 0.01
    assert stats.kstest(p, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("z = 0", "already holds"),
        ("z = 1", "contradicts"),
        ("sigma = -1", "outside its range"),
        ("w = 0", "unknown name 'w'"),
    ],
)
def test_hypotheses_that_cannot_be_tested(hypothesis, message):
    with pytest.raises(pmi.InputError, match=message):
        pmi.hypothesis_test(pmi.fit(FORMULA, sample(), restrictions="z = 0"), hypothesis)


def test_goldfeld_quandt():
    data = pmi.load_dataset("rdchem")
    fit = pmi.fit("rdintens ~ sales + profmarg", data, restrictions="sales = 5e-5", scale_by="size")
    assert pmi.goldfeld_quandt(fit, "sales").p_value == pytest.approx(0.0116, abs=5e-5)
    data = sample(41).sort_values("z")
    lower, upper = (smf.ols(FORMULA, half).fit() for half in (data[:20], data[20:]))
    ratio = upper.scale / lower.scale
    found = pmi.goldfeld_quandt(pmi.fit(FORMULA, sample(41)), "z")
    assert found == pytest.approx((ratio, stats.f.sf(ratio, upper.df_resid, lower.df_resid)))
