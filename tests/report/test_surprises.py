"""The calibrated verdict, what the flagged cases share, and the other error laws."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import reports
from cases import FORMULA, sample, words
from scipy import stats

import pminfluence as pmi
from pminfluence._fitting.fit import fitted_of
from pminfluence._mode.causes import find_leads


def near_the_level():
    rng = np.random.default_rng(6)
    data = pd.DataFrame({"x": rng.normal(size=30), "y": rng.normal(size=30)})
    data.loc[3, "y"] = 3.4
    return pmi.fit("y ~ x", data)


@pytest.mark.slow
def test_a_p_value_near_the_level_is_borderline_whatever_the_seed():
    for seed in range(2):
        text = words(pmi.diagnose(near_the_level(), random_seed=seed))
        assert "The verdict on row 3 is borderline" in text
        assert "by 199 simulations" not in text


def test_a_given_number_of_simulations_is_obeyed():
    fit = near_the_level()
    for cutoff in ("calibrated(n_sim=199)", pmi.cutoffs.Calibrated(n_sim=199)):
        assert "by 199 simulations" in words(pmi.diagnose(fit, cutoff=cutoff, random_seed=0))


@pytest.mark.slow
def test_large_data_are_calibrated():
    data = sample(200_000, heavy=False)
    data.loc[11, "y"] += 14
    report = pmi.diagnose(pmi.fit(FORMULA, data, left=0), random_seed=0)
    assert report.flagged[0] == 11
    assert len(report.flagged) <= 2
    assert "rule of thumb" not in words(report)
    assert "The top 1,000 of 200,000 cases" in report.to_html()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "censored", "heavy"),
    [("normal", True, True), ("student_t", False, True), ("skew_normal", True, False)],
)
def test_the_cutoff_without_refits_is_that_of_refits(family, censored, heavy):
    fit = reports.clean_fit(np.random.default_rng(0), 3000, family, censored, heavy)
    simulated = pmi.local_influence(fit, cutoff="calibrated(0.2, 299)", random_seed=0).cutoff
    chance = np.interp(simulated, *fitted_of(fit).curvature_tail())
    assert chance == pytest.approx(0.2, abs=3 * np.sqrt(0.2 * 0.8 / 299))


def without_a_sampler(law):
    return {
        "logp": lambda y, *own: pm.logp(law.dist(*own), y),
        "logcdf": lambda y, *own, **_: pm.logcdf(law.dist(*own), y),
    }


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:PyMC doesn't know the mean")
@pytest.mark.parametrize("kind", ["positive", "censored", "count"])
def test_a_law_that_pymc_cannot_draw_from_is_inverted(kind):
    rng = np.random.default_rng(0)
    y = rng.poisson(4, 200) if kind == "count" else rng.exponential(size=200)
    with pm.Model() as model:
        rate = pm.HalfFlat("rate")
        if kind == "censored":
            latent = pm.CustomDist.dist(rate, **without_a_sampler(pm.Exponential))
            pm.Censored("y", latent, upper=2, observed=np.minimum(y, 2))
        else:
            law = pm.Poisson if kind == "count" else pm.Exponential
            pm.CustomDist("y", rate, observed=y, dtype=str(y.dtype), **without_a_sampler(law))
    fit = pmi.fit_model(model)
    draws, rate = fit.simulate(50, random_seed=0).values.ravel(), fit.params["rate"]
    law = stats.poisson(rate) if kind == "count" else stats.expon(scale=1 / rate)
    for point in (1, 3, 4, 7) if kind == "count" else (0.01, 0.3, 1, 1.9):
        count = int(np.sum(draws <= point))
        assert stats.binomtest(count, len(draws), law.cdf(point)).pvalue > 1e-3
    assert kind != "censored" or draws.max() == 2
    assert "calibrated at level" in words(pmi.diagnose(fit, cutoff="calibrated(n_sim=19)"))


def test_heavy_tails_explain_their_flags():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.normal(size=300)})
    data["y"] = data["x"] + rng.standard_t(2.5, 300)
    fit, heavy = (pmi.fit("y ~ x", data, family) for family in ("normal", "student_t"))
    report = pmi.diagnose(fit, cutoff="calibrated(n_sim=99)", random_seed=0)
    table = report.alternatives
    assert list(table.index) == ["student_t", "skew_t", "skew_normal"]
    move = ((heavy.params - fit.params) / fit.se)[["Intercept", "x"]].abs().max()
    np.testing.assert_allclose(table.loc["student_t"], [heavy.bic, 0, move], 1e-8)
    assert table.loc["skew_normal", "n_flagged"] > 0
    assert "With student_t errors the surprising rows are explained" in words(report)


def test_leads_are_found_and_chance_gives_few():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 8)), columns=[*"abcdef", "x", "y"])
    data = data.assign(lab=rng.choice(list("pqrstuvw"), 300), twice=2 * data["y"])
    fitted = fitted_of(pmi.fit("y ~ x", data))
    (lead,) = find_leads(fitted, np.flatnonzero(data["lab"] == "q")[:5])
    assert (lead.column, lead.low) == ("lab", "q")
    assert not find_leads(fitted, np.argsort(data["y"].to_numpy())[-4:])
    n_found = sum(bool(find_leads(fitted, rng.choice(300, 4, replace=False))) for _ in range(300))
    assert n_found <= stats.binom.ppf(0.999, 300, 0.05)
