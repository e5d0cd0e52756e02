import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import FAMILIES, FORMULA, SALINITY, censored, sample
from scipy import integrate, stats

import pminfluence as pmi


@pytest.mark.slow
@pytest.mark.parametrize("limits", [{}, {"left": -0.5, "right": 2.5}])
@pytest.mark.parametrize("family", FAMILIES)
def test_quantile_residuals_are_standard_normal(family, limits):
    data = sample(1500)
    data["y"] = pmi.fit(FORMULA, data, family).simulate(random_seed=1)[0].values
    found = pmi.residuals(pmi.fit(FORMULA, data, family, **limits), random_seed=2)
    assert stats.kstest(found.residual, "norm").pvalue > 0.01


def test_least_squares_residuals_are_statsmodels(salinity):
    fit, peer = pmi.fit(SALINITY, salinity), smf.ols(SALINITY, salinity).fit()
    studentized = peer.get_influence().resid_studentized_internal * np.sqrt(28 / 25)
    z = peer.resid / fit.params["sigma"]
    expected = {"response": peer.resid, "standardized": studentized, "quantile": z}
    for kind, values in (expected | {"mahalanobis": z**2}).items():
        np.testing.assert_allclose(pmi.residuals(fit, kind).residual, values, 1e-8)


@pytest.mark.parametrize("side", ["left", "right"])
def test_martingale_residuals(side):
    data, options = censored(sample(), side)
    fit = pmi.fit(FORMULA, data, **options)
    law, event = stats.norm(fit.predict(), fit.params["sigma"]), (data["kind"] == "none") * 1.0
    r = event + (law.logsf if side == "right" else law.logcdf)(data["y"])
    np.testing.assert_allclose(pmi.residuals(fit, "martingale").residual, r, 1e-9)
    typed = np.sign(r) * np.sqrt(-2 * (r + event * np.log(event - r)))
    np.testing.assert_allclose(pmi.residuals(fit, "martingale_type").residual, typed, 1e-7)


def test_a_ranges_martingale_residual_is_the_expected_one():
    data, options = censored(sample(), "mixed")
    fit = pmi.fit(FORMULA, data, **options)
    found = pmi.residuals(fit, "martingale").residual.values
    for kind in ("left", "interval"):
        i = data.index[data["kind"] == kind][0]
        law, y = stats.norm(fit.predict().values[i], fit.params["sigma"]), data["y"][i]
        ends = (y - 30, y) if kind == "left" else (y, y + 1)
        total = integrate.quad(lambda t, law=law: (1 + law.logsf(t)) * law.pdf(t), *ends)[0]
        assert found[i] == pytest.approx(total / np.diff(law.cdf(ends))[0], rel=1e-6)


@pytest.mark.slow
def test_alcantaras_residual_simulation():
    rng = np.random.default_rng(0)
    data, found = pd.DataFrame({"x": rng.normal(size=20)}), []
    for _ in range(150):
        data["y"] = 1 + data["x"] + 2 * rng.normal(size=20) / rng.random(20) ** (1 / 3)
        fit = pmi.fit("y ~ x", data, "slash(normal, q=3)")
        found += pmi.residuals(fit, "standardized").residual.values.tolist()
    assert np.std(found) == pytest.approx(1.06, abs=0.03)
    assert stats.kurtosis(found) == pytest.approx(-1.1, abs=0.15)


@pytest.mark.slow
def test_an_envelope_covers_the_true_model_and_not_a_wrong_one(tobit):
    shares = []
    for seed in range(20):
        fit = pmi.fit(FORMULA, sample(60, seed, heavy=False), left=-0.5)
        shares.append(len(pmi.envelope(fit, n_sim=39, random_seed=seed).outside) / 60)
    assert np.mean(shares) == pytest.approx(0.1, abs=0.05)
    assert set(pmi.envelope(tobit, random_seed=0).outside[:3]) == {185, 349, 408}
