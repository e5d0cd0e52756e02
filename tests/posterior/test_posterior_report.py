"""A report in the posterior's terms."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import words
from click.testing import CliRunner
from exact_posteriors import SHAPE, FreeScale, KnownScale, Studies, line, tree_of
from scipy import stats

import pminfluence as pmi
from pminfluence._notes.note import quietly
from pminfluence.cli import main

QUICK = {"cutoff": "calibrated(n_sim=39)", "random_seed": 1}


def ordinary():
    x = np.linspace(-1, 1, 100)
    return x, x + stats.norm.ppf((np.arange(100) * 37 % 100 + 0.5) / 100)


@pytest.fixture(scope="module")
def far_row():
    x, y = line()
    x[4], y[4] = 25, -10
    return KnownScale(x, y)


def test_the_posterior_leads_and_the_mode_stands_beside(far_row, tmp_path):
    report = pmi.diagnose(far_row.model, far_row.idata, **QUICK)
    text = words(report)
    assert report.drivers == [4]
    assert "without it, the posterior mean of beta[1] goes from -0.3" in text
    assert f"to {far_row.exact([4])[0][1]:.2f}" in text
    assert "It has a far x (25" in text
    assert "the mode of beta[1] goes from" in text
    stored = json.loads(report.to_json())
    assert stored["posterior"]["beta[1]"]["sd"] == pytest.approx(far_row.sd[1], rel=0.05)
    assert (stored["mode_drivers"], stored["unsettled"]) == ([4], [])
    report.to_datatree().to_netcdf(tmp_path / "report.nc")
    again = pmi.read_report(tmp_path / "report.nc")
    assert (repr(again), again.to_json()) == (repr(report), report.to_json())
    assert again.to_datatree().equals(report.to_datatree())
    assert "<h2>The posterior</h2>" in again.to_html()


def test_quantities_choose_what_is_judged(far_row):
    centre = far_row.X[:, 1] @ np.ones(40)
    without = far_row.exact([4])[0] - far_row.mean
    crossing = -without[0] / without[1]
    unmoved = {"crossing": lambda draws: draws["beta"][..., 0] + crossing * draws["beta"][..., 1]}
    report = pmi.diagnose(far_row.model, far_row.idata, quantities=unmoved, **QUICK)
    assert abs(crossing) < centre
    assert report.drivers == []
    assert "No single case moves the posterior mean of crossing" in words(report)
    with pytest.raises(pmi.InputError, match="Pass that as well"):
        pmi.diagnose(far_row.model, quantities="beta")


def test_clean_data_say_little():
    known = FreeScale(*ordinary())
    text = words(pmi.diagnose(known.model, known.idata, **QUICK))
    assert text.startswith("Nothing stands out: none of the 100 cases moves a posterior mean")
    assert "robust standard" not in text and "The prior moves" not in text


def test_the_prior_and_the_robust_error_are_told():
    x, y = line(200, slope=2)
    known = KnownScale(x, 2 * x + (y - 2 * x) * (1 + np.abs(x)), prior=0.15)
    text = words(pmi.diagnose(known.model, known.idata, cutoff=99))
    assert "The prior moves beta[1] further than any case does. It pulls it down" in text
    assert "The robust standard error of beta[1] is" in text


def test_draws_alone_as_stan_stores_them(far_row, tmp_path):
    terms = far_row.idata["log_likelihood"]["y"].values
    tree = tree_of(beta=far_row.beta, log_lik=terms)
    tree["constant_data"] = xr.Dataset({"x": ("log_lik_dim_0", far_row.X[:, 1])})
    report = pmi.diagnose(tree)
    text = words(report)
    assert (report.drivers, report.flagged, report.fit) == ([4], [], None)
    assert "posterior s.d. or more. It has a far x" in text
    assert "can't be judged from these draws alone" in text
    assert "pmi.posterior_deletion(idata, model, cases=[4" in text

    made = np.random.default_rng(1).normal(far_row.beta @ far_row.X.T)
    tree["posterior_predictive"] = tree_of(y_hat=made)["posterior"]
    tree["observed_data"] = xr.Dataset({"y": ("y_dim_0", far_row.y)})
    tree.to_netcdf(path := tmp_path / "stan.nc")
    assert pmi.diagnose(path).table["p_value"].min() < 0.05
    page = tmp_path / "page.html"
    arguments = ["diagnose", str(path), "--quantity", "beta[1]", "--json", "--html", str(page)]
    assert json.loads(CliRunner().invoke(main, arguments).stdout)["drivers"] == [4]
    assert "leave-one-out predictive draws" in page.read_text()
    for arguments, message in [
        ([str(path), "--left", "0"], "--left is for a table"),
        (["mroz"], "needs a FORMULA"),
        ([str(tmp_path / "absent.nc")], "no such file"),
    ]:
        done = CliRunner().invoke(main, ["diagnose", *arguments])
        assert done.exit_code == 2 and message in done.stderr


def test_a_clean_posterior_alone_never_says_that_nothing_stands_out():
    report = pmi.diagnose(KnownScale(*ordinary()).idata)
    assert report.drivers == []
    assert words(report).startswith("No single case moves a posterior mean")


@pytest.mark.slow
def test_a_twelve_sigma_study_among_ten_without_a_mode():
    rng = np.random.default_rng(2)
    errors = rng.uniform(0.5, 1, 10)
    known = Studies(rng.normal(0, np.hypot(0.5, errors)) + 12 * (np.arange(10) == 3), errors)
    report = pmi.diagnose(known.model, known.idata, integrate=None, random_seed=1)
    assert "posterior alone" in report.caveats[0]
    assert (report.drivers, report.flagged) == ([3], [3])
    assert "rule of thumb" not in words(report)


def test_a_far_mode_is_set_aside():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 42))
    y = rng.normal(size=60)
    with pm.Model() as model:
        pm.Normal("y", X @ pm.Flat("beta", shape=42), pm.HalfFlat("sigma"), observed=y)
    beta, (squares,), *_ = np.linalg.lstsq(X, y)
    sigma = np.sqrt(squares / rng.chisquare(17, SHAPE))
    noise = rng.multivariate_normal(np.zeros(42), np.linalg.inv(X.T @ X), SHAPE)
    idata = tree_of(beta=beta + sigma[..., None] * noise, sigma=sigma)
    with quietly():
        report = pmi.diagnose(model, idata, random_seed=1)
    assert "The mode is far from its bulk: in sigma" in report.caveats[0]
    assert report.fit.params["sigma"] == pytest.approx(np.sqrt(squares / 60))
    assert {"cook", "exact_cook", "leverage"} <= set(report.table)
    assert report.flagged == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:R-hat")
def test_a_change_point_has_a_calibrated_verdict():
    rng, years = np.random.default_rng(0), pd.RangeIndex(1900, 1960)
    y = rng.poisson(np.where(years < 1930, 6, 1.5))
    y[50] = 14
    with pm.Model(coords={"year": years}) as model:
        rates = pm.Gamma("rates", 1, 0.2, shape=2)
        switch = pm.DiscreteUniform("switch", 1, 59)
        pm.Poisson("y", pm.math.switch(np.arange(60) < switch, *rates), observed=y, dims="year")
    sizes, sums = np.arange(1, 60), y.cumsum()[:-1]
    shapes, spans = 1 + np.c_[sums, y.sum() - sums], 0.2 + np.c_[sizes, 60 - sizes]
    logs = -stats.gamma.logpdf(1, shapes, scale=1 / spans).sum(axis=1) - spans.sum(axis=1)
    places = rng.choice(59, SHAPE, p=np.exp(logs - np.logaddexp.reduce(logs)))
    idata = tree_of(rates=rng.gamma(shapes[places], 1 / spans[places]), switch=sizes[places])
    report = pmi.diagnose(model, idata, random_seed=1)
    assert report.flagged == [1950] and 1950 in report.drivers
    assert "posterior mean of rates[1] goes from" in words(report)
