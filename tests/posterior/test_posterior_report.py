"""A report in the posterior's terms."""

import json
import pickle
import re
import sys

import growth
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import words
from click.testing import CliRunner
from exact_posteriors import SHAPE, FreeScale, KnownScale, Studies, line, tree_of
from rich.progress import Progress
from scipy import stats

import pminfluence as pmi
from pminfluence._core.budget import Budget
from pminfluence._core.notes import quietly
from pminfluence._fitting.fit import fitted_of
from pminfluence._posterior import draws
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
    assert "Without row 4, at_three goes from -1.2" in text
    after = report.estimates_without(4).loc["beta[1]", "without"]
    assert after == pytest.approx(far_row.exact([4])[0][1], abs=0.01)
    assert "It has a far x (25" in text
    np.testing.assert_allclose(report.table["curvature"], pmi.local_influence(report.fit).curvature)
    assert "rank correlation" in text and report.table["exact_cook"].isna().all()
    stored = json.loads(report.to_json())
    assert stored["posterior"]["beta[1]"]["sd"] == pytest.approx(far_row.sd[1], rel=0.05)
    assert (stored["mode_drivers"], stored["unsettled"]) == (None, [])
    report.to_datatree().to_netcdf(tmp_path / "report.nc")
    again = pmi.read_report(tmp_path / "report.nc")
    assert (repr(again), again.to_json()) == (repr(report), report.to_json())
    assert again.to_datatree().equals(report.to_datatree())
    assert "<h2>The posterior</h2>" in again.to_html()


def test_quantities_choose_what_is_judged(far_row):
    centre = far_row.X[:, 1] @ np.ones(40)
    without = far_row.exact([4])[0] - far_row.mean
    crossing = -without[0] / without[1]
    unmoved = {"crossing": lambda d: d["beta"][..., 0] + crossing * d["beta"][..., 1]}
    report = pmi.diagnose(far_row.model, far_row.idata, quantities=unmoved, **QUICK)
    assert abs(crossing) < centre
    assert report.drivers == []
    assert report.checks["status"]["rows"] == "steady"
    with pytest.raises(pmi.InputError, match="Pass that as well"):
        pmi.diagnose(far_row.model, quantities="beta")


def test_clean_data_say_little():
    known = FreeScale(*ordinary())
    report = pmi.diagnose(known.model, known.idata, **QUICK)
    assert list(report.checks["status"][:2]) == ["steady"] * 2 and "that holds" in words(report)
    assert "robust standard" not in words(report) and "Check those data" not in words(report)


def test_the_prior_and_the_robust_error_are_told():
    x, y = line(200, slope=2)
    known = KnownScale(x, 2 * x + (y - 2 * x) * (1 + np.abs(x)), prior=0.15)
    text = words(pmi.diagnose(known.model, known.idata, cutoff=99))
    assert re.search(r"With the prior on beta \w+ to Normal\(0, [\d.]+\), at_three goes from", text)
    assert "The robust standard error of beta[1] is" in text


def test_draws_alone_as_stan_stores_them(far_row, tmp_path):
    terms = far_row.idata["log_likelihood"]["y"].values
    tree = tree_of(beta=far_row.beta, log_lik=terms)
    tree["constant_data"] = xr.Dataset({"x": ("log_lik_dim_0", far_row.X[:, 1])})
    report = pmi.diagnose(tree)
    text = words(report)
    assert (report.drivers, report.flagged, report.fit) == ([4], [], None)
    assert "posterior s.d. or more. It has a far x" in text
    assert "is surprising is unchecked" in text
    assert "case 4 the posterior is unsettled, and those figures are withheld. Pass the" in text

    made = np.random.default_rng(1).normal(far_row.beta @ far_row.X.T)
    tree["posterior_predictive"] = tree_of(y_hat=made)["posterior"]
    tree["observed_data"] = xr.Dataset({"y": ("y_dim_0", far_row.y)})
    tree.to_netcdf(path := tmp_path / "stan.nc")
    assert pmi.diagnose(path).table["p_value"].min() < 0.05
    page = tmp_path / "page.html"
    arguments = ["diagnose", str(path), "--quantity", "beta[1]", "--json", "--html", str(page)]
    assert json.loads(CliRunner().invoke(main, arguments).stdout)["drivers"] == [4]
    assert "leave-one-out predictive draws" in page.read_text()
    claim = ["diagnose", str(path), "--claim", "beta[1] < -0.2", "--probability", "0.9"]
    stored = json.loads(CliRunner().invoke(main, [*claim, "--json"]).stdout)["claim"]
    assert stored["baseline"] == np.mean(far_row.beta[..., 1] < -0.2) and stored["required"] == 0.9
    forms = {
        flag: CliRunner().invoke(main, [*claim, flag]).stdout
        for flag in ("--markdown", "--details")
    }
    assert all(text.startswith("beta[1] < -0.2 ") for text in forms.values())
    assert "| --- |" in forms["--markdown"] and "curvature" in forms["--details"]
    assert all("unchecked" in text for text in forms.values())
    for arguments, message in [
        ([str(path), "--left", "0"], "--left is for a table"),
        (["mroz"], "needs a FORMULA"),
        ([str(path), "--probability", "0.9"], "Add --claim"),
        ([str(path), "--json", "--details"], "Choose one"),
        (["mroz", "wage ~ age", "--claim", "age > 0"], "Add --posterior"),
        ([str(tmp_path / "absent.nc")], "no such file"),
    ]:
        done = CliRunner().invoke(main, ["diagnose", *arguments])
        assert done.exit_code == 2 and message in done.stderr


def test_a_clean_posterior_alone_never_says_that_nothing_stands_out():
    report = pmi.diagnose(KnownScale(*ordinary()).idata)
    assert report.drivers == []
    assert "holds" not in repr(report) and "no all-clear" in report.checks["text"]["rows"]
    assert set(report.checks["status"]) == {"unchecked"}


@pytest.mark.slow
def test_a_twelve_sigma_study_among_ten_needs_no_good_mode():
    rng = np.random.default_rng(2)
    errors = rng.uniform(0.5, 1, 10)
    known = Studies(rng.normal(0, np.hypot(0.5, errors)) + 12 * (np.arange(10) == 3), errors)
    report = pmi.diagnose(known.model, known.idata, integrate=None, random_seed=1)
    assert "joint mode" in report.caveats[0] and "joint mode" not in repr(report)
    assert (report.drivers, report.flagged) == ([3], [3])
    assert "rule of thumb" not in words(report)


def test_a_far_mode_is_told():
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
    assert "The mode is far from the posterior's bulk: in sigma" in words(report)
    assert report.fit.params["sigma"] == pytest.approx(np.sqrt(squares / 60))
    assert {"curvature", "exact_cook", "leverage"} <= set(report.table)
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
    assert "rates[1] goes from" in words(report)


def test_the_posteriors_half_stands_alone(far_row, monkeypatch):
    monkeypatch.setattr("pminfluence._report.diagnose.fit_source", None)
    report = pmi.diagnose(far_row.model, far_row.idata, at_mode=False)
    assert (report.drivers, report.flagged[0], report.fit, report.caveats) == ([4], 4, None, ())
    exact = far_row.exact([4])[0] @ [1, 3]
    assert report.deletion.estimates.sel(case=4, param="at_three") == pytest.approx(exact, abs=0.03)
    assert pmi.diagnose(far_row.model, far_row.idata, at_mode=False).table.equals(report.table)
    with pytest.raises(pmi.InputError, match="Pass that as well"):
        pmi.diagnose(far_row.model, at_mode=False)


def test_far_rows_that_hide_each_other():
    x, y = line(60)
    x[:3], y[:3] = 40, -20
    known = KnownScale(x, y)
    report = pmi.diagnose(known.model, known.idata, at_mode=False)
    assert json.loads(report.to_json())["handful"] == [0, 1, 2]
    assert f"to {known.exact([0, 1, 2])[0][1]:.2f}" in words(report)


def test_what_the_report_says_rests_on_a_few_cases_does():
    known = KnownScale(*line(200, 0.15, seed=3))
    report = pmi.diagnose(known.model, known.idata, quantities=["beta[1]"], at_mode=False)
    found = json.loads(report.to_json())["fragile"]
    (cases,) = [own["cases"] for own in found if own["param"] == "beta[1]"]
    mean, cov = known.exact(cases)
    assert known.mean[1] / known.sd[1] > 1.96 > mean[1] / np.sqrt(cov[1, 1])


def test_rows_that_are_too_many_to_hold_give_the_same_report(monkeypatch):
    model, idata = growth.hierarchy(400, 20)
    held = pmi.diagnose(model, idata, at_mode=False)
    monkeypatch.setattr("pminfluence._posterior.draws._HELD_VALUES", 2**19)
    monkeypatch.setattr("pminfluence._posterior.draws._terms", summing_groups_only)
    pd.testing.assert_frame_equal(pmi.diagnose(model, idata, at_mode=False).table, held.table)


def test_many_rows_are_weighted_on_fewer_draws_and_that_is_told(monkeypatch):
    x, y = line(3000)
    y[4] += 30
    known = KnownScale(x, y)
    monkeypatch.setattr(Budget, "of_sampling", lambda *given: Budget(50_000.0))
    report = pmi.diagnose(known.model, known.idata, at_mode=False)
    assert "reweighting 696 of its 4,000 draws" in words(report)
    exact = np.array([known.mean - known.exact([i])[0] for i in range(200)]) / known.sd
    found = report.deletion
    errors = np.abs(found.dfbetas.values[:200, :2] - exact)
    assert np.mean(errors < 2 * found.mcse.values[:200, :2]) > 0.85 and errors.max() < 0.15
    assert report.flagged[0] == 4


def test_an_end_near_0_leaves_no_doubt_of_the_rows_that_hardly_move_it(monkeypatch):
    x, y = line(6000)
    first = KnownScale(x, y)
    known = KnownScale(x, y - (first.mean[1] - 2.25 * first.sd[1]) * x)
    monkeypatch.setattr(Budget, "of_sampling", lambda *given: Budget(20_000.0))
    report = pmi.diagnose(known.model, known.idata, quantities=["beta[1]"], at_mode=False)
    assert "of its 4,000 draws" in words(report) and report.checks["status"]["rows"] == "steady"
    exact = [known.exact([i]) for i in range(100)]
    lows = [mean[1] - 1.96 * cov[1, 1] ** 0.5 for mean, cov in exact]
    assert report.deletion.low.values[:100, 0] == pytest.approx(lows, abs=0.1 * known.sd[1])


def summing_groups_only(model, points, units, real=draws._terms):
    terms = real(model, points, units)
    assert isinstance(terms, np.ndarray) == (units.clusters.codes is not None)
    return terms


def test_a_spent_budget_is_told(far_row, monkeypatch):
    monkeypatch.setattr(Budget, "of_sampling", lambda *given: Budget(100.0))
    report = pmi.diagnose(far_row.model, far_row.idata, at_mode=False)
    assert json.loads(report.to_json())["unsettled"] == [4]
    assert "or more" in report.checks["text"]["rows"] and np.isnan(report.deletion.move[4])
    assert "pmi.posterior_deletion" in words(report)


def test_a_time_limit_gives_what_is_finished():
    model, idata = growth.hierarchy(400, 20)
    with quietly():
        report = pmi.diagnose(model, idata, time_limit=1e-6)
    assert len(report.table) == 400
    assert "The time limit left part of this report undone" in words(report)
    assert "The report lacks the groups by site. The time limit" in words(report)
    assert "steady" not in set(report.checks["status"][1:])


def test_progress_names_each_step(far_row, monkeypatch):
    steps, real = [], Progress.add_task
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(Progress, "add_task", lambda *a, **k: steps.append(a[1]) or real(*a, **k))
    pmi.diagnose(far_row.model, far_row.idata, at_mode=False, progressbar=False)
    assert not steps
    pmi.diagnose(far_row.model, far_row.idata, at_mode=False)
    assert steps[:3] == ["Diagnosing", "Reading the model", "Reweighting the draws"]


def test_labels_and_columns_come_from_a_frame(far_row):
    frame = pd.DataFrame({"dose": far_row.X[:, 1], "cure": far_row.y}, range(101, 141))
    frame["site"] = np.repeat(list("abcde"), 8)
    given = far_row.model, far_row.idata
    report = pmi.diagnose(*given, data=frame, **QUICK)
    assert report.drivers == [105]
    assert "position" not in words(report)
    assert "Row 4 is position 4 (from 0)" in words(pmi.diagnose(*given, at_mode=False))
    assert "It has a far dose (25" in words(report)
    assert pickle.loads(pickle.dumps(report.fit)).case_loglik["case"][0] == 101
    assert pmi.diagnose(*given, data=frame, by="site", at_mode=False).drivers == ["a"]
    assert pmi.diagnose(far_row.idata, data=frame, by="site").drivers == ["a"]
    for other, message in [
        (frame.sort_values("dose"), "another order"),
        (frame[1:], "has 39 rows"),
    ]:
        with pytest.raises(pmi.InputError, match=message):
            pmi.posterior_deletion(*given[::-1], data=other)


@pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")
@pytest.mark.parametrize(
    ("harm", "opening"),
    [
        (lambda beta: beta[0].__iadd__(1), "R-hat is above 1.01 for beta"),
        (lambda beta: beta[0].__setitem__(..., beta[0, 0]), "1 of the 4 chains never moved"),
        (
            lambda beta: beta[0].__setitem__(..., beta[0, :, ::-1].copy()),
            "The components of 'beta'",
        ),
        (lambda beta: beta[:, ::2].__setitem__(..., beta[:, ::2, ::-1].copy()), "The components"),
    ],
)
def test_bad_draws_are_said_first(harm, opening):
    x, y = ordinary()
    known = KnownScale(x, y + 4)
    harm(beta := known.beta.copy())
    idata = tree_of(stats.norm.logpdf(known.y, beta @ known.X.T), beta=beta)
    for report in (pmi.diagnose(idata), pmi.diagnose(known.model, idata, cutoff=9)):
        assert words(report).startswith(opening)
        assert set(report.checks["status"]) == {"unchecked"}


def test_a_stuck_sampler_is_refused_and_a_gap_elsewhere_is_not(far_row):
    with pytest.raises(pmi.InputError, match="never move"):
        pmi.diagnose(far_row.model, tree_of(beta=0 * far_row.beta + 1))
    terms, other = far_row.idata["log_likelihood"]["y"].values, far_row.beta[..., 0].copy()
    other[0, 0] = np.nan
    with pytest.warns(pmi.InfluenceWarning, match="'other' is not finite"):
        assert pmi.diagnose(tree_of(terms, beta=far_row.beta, other=other)).drivers == [4]


def test_limits_and_numbers_of_trials_are_no_predictors():
    trials, x = np.append(900, np.full(19, 10)), np.linspace(-1, 1, 20)
    with pm.Model() as model:
        mean = pm.Normal("b") * x
        pm.Binomial("k", trials, logit_p=mean, observed=trials // 2)
        pm.Censored("y", pm.Normal.dist(mean), None, 1.0 * trials, observed=x)
    predictors = fitted_of(pmi.fit_model(model)).predictors()
    np.testing.assert_array_equal(predictors, np.tile(x, 2)[:, None])
