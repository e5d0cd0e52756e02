"""The posterior's calibrated verdict, leverage, prior sensitivity and robust errors."""

import arviz_stats
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from exact_posteriors import SHAPE, FreeScale, KnownScale, Studies, line, tree_of
from scipy import special, stats

import pminfluence as pmi
from pminfluence._core.notes import quietly

pytestmark = pytest.mark.filterwarnings("ignore:Pareto k")


def calibrated(*given, **options):
    return pmi.posterior_influence(*given, cutoff="calibrated", **options)


def assert_p_values(result, tails, rtol=0.15):
    np.testing.assert_allclose(result.p_value, np.minimum(np.multiply(tails, len(tails)), 1), rtol)


def test_p_values_are_those_of_students_law():
    x, y = line(12)
    y[4] += 12
    known = FreeScale(x, y)
    result = calibrated(known.idata, known.model)
    assert result.flagged == [4]
    assert np.isnan(result.cutoff)
    assert result.p_value.values[4] == pytest.approx(12 * known.tail(4), rel=0.2)
    y[4] -= 8.5
    known = FreeScale(x, y)
    assert_p_values(calibrated(known.idata, known.model), [known.tail(i) for i in range(12)], 0.25)


@pytest.mark.slow
@pytest.mark.parametrize("integrate", ["auto", None])
def test_a_study_far_from_the_others(integrate):
    rng = np.random.default_rng(2)
    errors = rng.uniform(0.5, 1, 10)
    known = Studies(rng.normal(0, np.hypot(0.5, errors)) + 6 * (np.arange(10) == 3), errors)
    result = calibrated(known.idata, known.model, integrate=integrate)
    assert result.flagged == [3]
    assert result.p_value.values[3] == pytest.approx(10 * known.tail(3), rel=0.3)


def test_counts_and_limits_take_their_whole_range():
    y = np.array([0, 0, 1, 2, 2, 3, 1, 2, 4, 9])
    rate = np.random.default_rng(0).gamma(1 + y.sum(), 1 / 11, SHAPE)
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 1, 1), observed=y)
    laws = stats.nbinom(1 + y.sum() - y, 10 / 11)
    assert laws.cdf(0).min() > 0.05 / len(y)
    tails = np.minimum(laws.cdf(y), laws.sf(y - 1))
    assert_p_values(calibrated(tree_of(rate=rate), model), tails)

    y = np.array([20, 20, 21, 22, 22, 23, 21, 22, 24, 36])
    rate = np.random.default_rng(0).gamma(1 + y.sum(), 1 / 11, SHAPE)
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 1, 1), observed=y)
    laws = stats.nbinom(1 + y.sum() - y, 10 / 11)
    tails = 2 * np.minimum(laws.cdf(y), laws.sf(y - 1))
    assert_p_values(calibrated(tree_of(rate=rate), model), tails)

    y = np.array([-3.0, 0.2, 0.5, -0.4, 1.0, 1.0, 0.1, -0.3])
    with pm.Model() as model:
        pm.Censored("y", pm.Normal.dist(pm.Normal("m", 0, 0.01)), -3, 1, observed=y)
    found = calibrated(tree_of(m=np.random.default_rng(0).normal(0, 0.01, SHAPE)), model)
    assert_p_values(found, 2 * special.ndtr(-np.abs(y)), 0.02)


def test_a_regressions_limits(tobit, tobit_posterior):
    result = calibrated(tobit_posterior, tobit)
    assert set(result.flagged) == {185, 349, 366, 394, 408}
    hats = pmi.leverage(tobit).leverage
    assert result.leverage.sum() == pytest.approx(tobit.n_params, rel=0.15)
    assert result.leverage.size == hats.size


def with_predictions(known):
    made = np.random.default_rng(1).normal(known.beta @ known.X.T)
    tree = known.idata.copy()
    tree["posterior_predictive"] = xr.Dataset({"y": (("chain", "draw", "y_dim_0"), made)})
    tree["observed_data"] = xr.Dataset({"y": ("y_dim_0", known.y)})
    return tree


@pytest.mark.filterwarnings("ignore:The p-value of")
def test_predictive_draws_give_arvizs_loo_pit():
    x, y = line(10)
    y[2] = 0.5 * x[2] + 3
    tree = with_predictions(KnownScale(x, y))
    pit = arviz_stats.loo_pit(tree)["y"].values
    expected = np.minimum(20 * (np.minimum(pit, 1 - pit) + 1 / 4000), 1)
    assert (expected < 1).any()
    np.testing.assert_allclose(calibrated(tree).p_value, expected, atol=2e-3)


def test_predictive_draws_resolve_an_outlier_among_many():
    x, y = line(400)
    y[7] = 0.5 * x[7] + 6
    known = KnownScale(x, y)
    assert calibrated(with_predictions(known)).flagged == [7]
    with pytest.raises(pmi.InputError, match="needs the model, or the groups"):
        calibrated(known.idata)


@pytest.mark.slow
def test_a_law_with_no_cdf_is_simulated():
    y = np.array([0.1, -0.4, 0.3, 0.2, -0.1, 0.0, 0.5, 2.8])

    def logp(value, m):
        return pm.logp(pm.Normal.dist(m, 0.5), value)

    def random(m, rng, size):
        return rng.normal(m, 0.5, size)

    with pm.Model() as model:
        pm.CustomDist("y", pm.Flat("m"), logp=logp, random=random, observed=y)
    m = np.random.default_rng(0).normal(y.mean(), 0.5 / np.sqrt(8), SHAPE)
    assert calibrated(tree_of(m=m), model).flagged == [7]


def test_a_cluster_that_is_off_together():
    x, y = line(100)
    y[:10] += 1.8
    known = KnownScale(x, y)
    with quietly():
        assert calibrated(known.idata, known.model, by=np.arange(100) // 10).flagged == [0]


def test_leverage_is_the_hat_value():
    known = KnownScale(*line())
    found = pmi.posterior_influence(known.idata, known.model).leverage
    np.testing.assert_allclose(found, np.diag(known.X @ known.cov @ known.X.T), 0.15)
    assert pmi.posterior_influence(known.idata).leverage is None


def test_the_priors_pull_is_that_of_power_scaling():
    known = KnownScale(*line(slope=2), prior=0.3, shape=(4, 5000))
    exact = (known.exact(power=1.001)[0] - known.mean) / 0.001 / known.sd
    found = pmi.posterior_influence(known.idata, known.model).prior_sensitivity
    np.testing.assert_allclose(found, exact, atol=0.05 * np.abs(exact).max())
    tree = known.idata.copy()
    assert pmi.posterior_influence(tree).prior_sensitivity is None
    priors = stats.norm.logpdf(known.beta, 0, 0.3)
    tree["log_prior"] = xr.Dataset({"beta": (("chain", "draw", "beta_dim_0"), priors)})
    np.testing.assert_allclose(pmi.posterior_influence(tree).prior_sensitivity, found, 1e-8)

    # For a small shift of a normal law, ArviZ's distance is a fixed multiple of the shift.
    theirs = arviz_stats.psense(tree, group="prior")["beta"].values
    assert theirs.argmax() == np.abs(found.values).argmax()
    total = tree["log_prior"]["beta"].sum("beta_dim_0")
    weights = np.exp(total.azstats.power_scale_lw(alpha=1.01, dim=["chain", "draw"]))
    means = tree["posterior"]["beta"].weighted(weights).mean(["chain", "draw"]).values
    slopes = (means - known.beta.mean(axis=(0, 1))) / 0.01 / known.beta.std(axis=(0, 1))
    np.testing.assert_allclose(found, slopes, atol=0.02 * np.abs(exact).max())


def test_robust_errors_are_the_sandwichs():
    x, y = line(400)
    known = KnownScale(x, y * (1 + np.abs(x)), shape=(4, 5000))
    scores = known.X * (known.y - known.X @ known.mean)[:, None] @ known.cov
    found = pmi.posterior_influence(known.idata).robust_se
    np.testing.assert_allclose(found, np.sqrt(np.sum(scores**2, axis=0)), 0.05)
    sums = scores.reshape(40, 10, 2).sum(axis=1)
    found = pmi.posterior_influence(known.idata, by=np.arange(400) // 10).robust_se
    np.testing.assert_allclose(found, np.sqrt(np.sum(sums**2, axis=0)), 0.05)


def test_mean_field_draws_are_noticed_and_the_mode_leads():
    x, y = line()
    y[4] += 7
    known = KnownScale(x + 10, y)
    spreads = np.diag(np.linalg.inv(known.cov)) ** -0.5
    idata = tree_of(beta=np.random.default_rng(1).normal(known.mean, spreads, (*SHAPE, 2)))
    with pytest.warns(pmi.InfluenceWarning, match="may be variational"):
        pmi.posterior_deletion(idata, known.model, method="psis", cases=[0])
    with pytest.warns(pmi.InfluenceWarning, match="may be variational"):
        report = pmi.diagnose(known.model, idata, cutoff=9)
    assert report.drivers == np.flatnonzero(np.abs(known.dfbetas()).max(axis=1) >= 1).tolist()
    assert "posterior_move" not in report.table
