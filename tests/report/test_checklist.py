"""The checklist: its statuses and ranges against exact posteriors, and what it leaves unsaid."""

import json
import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import words
from exact_posteriors import SHAPE, KnownScale, NamedLine, Sites, line, tree_of

import pminfluence as pmi
from pminfluence._core.budget import Budget
from pminfluence._posterior.quantities import usual_quantities
from pminfluence._posterior.reading import read_question

QUIET = {"random_seed": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")


def test_a_range_runs_both_ways_and_a_failing_claim_shows_its_fall():
    x, y = line(slope=0.1)
    x[7], y[7] = 5, 5
    known = NamedLine(x, y)
    bar = round(known.slope().ppf(0.1), 2)
    exact = [known.slope([i]).sf(bar) for i in range(len(x))]
    report = pmi.diagnose(known.model, known.idata, claim=f"b > {bar}", probability=0.99, **QUIET)
    status, low, high, text = report.checks.loc["rows"]
    assert (low, high) == pytest.approx((min(exact), max(exact)), abs=0.04) and low < 0.5
    assert status == "steady" and "Without row r7 it is 0." in text
    assert repr(report).startswith(f"b > {bar} does not hold")


def test_with_no_claim_the_range_is_of_the_slope_and_not_of_the_intercept():
    known = NamedLine(*line())
    exact = [known.slope([i]).mean() for i in range(40)]
    report = pmi.diagnose(known.model, known.idata, **QUIET)
    assert repr(report).startswith("b is ")
    ends = report.checks.loc["rows", ["low", "high"]].tolist()
    assert ends == pytest.approx([min(exact), max(exact)], abs=0.1 * known.slope().std())


@pytest.mark.pymc
def test_every_output_has_the_checks(tmp_path):
    known = Sites()
    report = pmi.diagnose(known.model, known.idata, claim="mu > 0.25", probability=0.9, **QUIET)
    assert list(report.checks.index) == ["rows", "site", "priors", "likelihood"]
    assert len(repr(report).splitlines()) <= 25 and not re.search(r"\bz\b", repr(report))
    assert list(report.groups["site"].checks.index) == ["site"]
    report.to_netcdf(tmp_path / "report.nc")
    stored = pmi.read_report(tmp_path / "report.nc")
    pd.testing.assert_frame_equal(stored.checks, report.checks)
    assert json.loads(report.to_json())["checks"]["site"]["status"] == "changes"
    assert "| site | changes |" in report.to_markdown()
    assert '>site</a></th><td class="status">changes<' in stored.to_html()


def test_unmixed_draws_end_the_report(monkeypatch, tmp_path):
    known = Sites()
    idata = known.idata.copy(deep=True)
    idata["posterior"]["mu"].values[0] += 2
    monkeypatch.setattr("pminfluence._report.sections.settle", None)
    report = pmi.diagnose(known.model, idata, claim="mu > 0", **QUIET)
    assert set(report.checks["status"]) == {"unchecked"} and "site" in report.checks.index
    assert repr(report).startswith("R-hat") and report.fit is None and report.claim is None
    assert not report.drivers and report.table["curvature"].isna().all()
    report.to_netcdf(tmp_path / "report.nc")
    report.to_csv(tmp_path / "report.csv")
    stored = pmi.read_report(tmp_path / "report.nc")
    assert (repr(stored), stored.to_json()) == (repr(report), report.to_json())
    assert "R-hat" in stored.to_html() and "R-hat" in stored.details() and stored.to_markdown()
    with pytest.raises(pmi.InputError, match="R-hat"):
        report.estimates_without(0)


def test_switched_labels_spoil_no_quantity_that_ignores_their_order():
    x, y = line(100)
    known = KnownScale(x, y + 4)
    beta = np.concatenate([known.beta[:1, :, ::-1], known.beta[1:]])
    idata = tree_of(known.idata["log_likelihood"]["y"].values, beta=beta)
    total = {"total": lambda draws: draws["beta"].sum(draws["beta"].dims[-1])}
    assert pmi.diagnose(idata).deletion is None
    assert pmi.diagnose(idata, quantities=total).deletion is not None


def test_with_draws_the_mode_is_neither_simulated_nor_refitted(monkeypatch):
    known = NamedLine(*line())
    for name in "calibrate", "find_drivers", "try_other_laws":
        monkeypatch.setattr(f"pminfluence._report.from_mode.{name}", None)
    report, alone = (
        pmi.diagnose(known.model, known.idata, at_mode=at_mode, **QUIET)
        for at_mode in (True, False)
    )
    assert repr(report) == repr(alone) and report.fit and alone.fit is None
    stored = json.loads(report.to_json())
    assert [stored[key] for key in ("masked", "mode_drivers", "alternatives")] == [None] * 3


def test_a_costly_mode_is_left_out_with_its_call(monkeypatch):
    known = NamedLine(*line())
    monkeypatch.setattr(Budget, "of_sampling", lambda *given: Budget(100.0))
    report = pmi.diagnose(known.model, known.idata, **QUIET)
    assert report.fit is None and "pmi.fit_model(model)" in words(report)


def test_a_search_that_proves_costly_is_stopped(monkeypatch):
    known = NamedLine(*line())
    monkeypatch.setattr("pminfluence._models.fit._HESSIANS", 0)
    monkeypatch.setattr("pminfluence._report.diagnose._work_of_sampling", lambda _: 1.0)
    report = pmi.diagnose(known.model, known.idata, **QUIET)
    assert report.fit is None and "over half of what sampling did" in words(report)


@pytest.mark.slow
def test_a_covariance_is_read_as_its_scales_and_correlations():
    y = np.random.default_rng(0).normal(size=(60, 2))
    y[7] = 5
    with pm.Model() as model:
        root = pm.LKJCholeskyCov("root", n=2, eta=1, sd_dist=pm.Exponential.dist(1))[0]
        pm.MvNormal("y", np.zeros(2), chol=root, observed=y)
        idata = pm.sample(chains=4, cores=1, **QUIET)
    report = pmi.diagnose(model, idata, at_mode=False, **QUIET)
    shown = set(re.findall(r"root\w*\[.*?\]", repr(report)))
    assert shown == {"root_stds[0]", "root_stds[1]", "root_corr[0, 1]"}
    (a, b), (_, c) = np.delete(y, 7, 0).T @ np.delete(y, 7, 0)
    after = report.deletion.estimates.sel(case=7, param="root_corr[0, 1]")
    assert after == pytest.approx(b / np.sqrt(a * c), abs=0.03)


def test_a_gaussian_process_has_no_coefficient_for_each_row():
    rng, x = np.random.default_rng(0), np.linspace(0, 3, 12)[:, None]
    with pm.Model() as model:
        kernel = pm.HalfNormal("eta") ** 2 * pm.gp.cov.Matern32(1, 1.0)
        pm.Poisson("y", pm.math.exp(pm.gp.Latent(cov_func=kernel).prior("f", x)), observed=[2] * 12)
    idata = tree_of(eta=rng.gamma(9, 0.1, SHAPE), f_rotated_=rng.normal(size=(*SHAPE, 12)))
    names = usual_quantities(read_question(idata, model), False).names
    assert "eta" in names and "f[0]" not in names


def test_a_fixed_element_does_not_lead():
    rng = np.random.default_rng(0)
    matrix = np.where(np.eye(2, dtype=bool), 1.0, rng.uniform(0.2, 0.6, (*SHAPE, 1, 1)))
    report = pmi.diagnose(tree_of(rng.normal(0, 0.1, (*SHAPE, 20)), corr=matrix), **QUIET)
    assert repr(report).startswith("corr[0, 1] is 0.4")


def test_a_fit_is_checked_under_its_best_other_errors():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200)})
    data["y"] = data["x"] + rng.normal(size=200)
    assert pmi.diagnose(pmi.fit("y ~ x", data), cutoff=9).checks["status"]["likelihood"] == "steady"
    data.loc[data["x"].nlargest(8).index, "y"] -= 12
    report = pmi.diagnose(pmi.fit("y ~ x", data), cutoff=9)
    best = pmi.fit("y ~ x", data, report.alternatives.index[0])
    status, low, high, _ = report.checks.loc["likelihood"]
    assert status == "changes" and low == high == pytest.approx(best.params["x"])


def names_in(model, **draws):
    return read_question(tree_of(**draws), model).with_model.groupings()


def test_a_grouping_with_no_dimension_goes_by_what_the_user_made_of_it():
    rng, group = np.random.default_rng(0), np.arange(30) % 6
    with pm.Model() as model:
        alpha = pm.Deterministic("alpha", pm.HalfNormal("sd") * pm.Normal("alpha_raw", shape=6))
        pm.Normal("y", alpha[group], observed=rng.normal(size=30))
    found = names_in(model, sd=rng.gamma(5, 0.2, SHAPE), alpha_raw=rng.normal(size=(*SHAPE, 6)))
    assert list(found) == ["alpha"] and found["alpha"].noun.naming([2]) == "group 2 of alpha"


@pytest.mark.pymc
def test_a_matrix_has_its_rows_and_its_columns():
    """Each column has a mean of its own, which is no finding about that column."""
    rng = np.random.default_rng(0)
    x, means = rng.normal(size=(12, 4)), np.array([0.0, 3, 6, 9])
    y = means + x + rng.normal(size=x.shape) + 6 * x * (np.arange(12) == 5)[:, None]
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("own", 0, 10, shape=4) + pm.Normal("b", 0, 10) * x, observed=y)

    def exact(is_kept):
        X = np.column_stack([np.tile(np.eye(4), (12, 1)), x.ravel()])[is_kept.ravel()]
        cov = np.linalg.inv(X.T @ X + np.eye(5) / 100)
        return cov @ X.T @ y[is_kept], cov

    drawn = rng.multivariate_normal(*exact(np.ones(y.shape, bool)), SHAPE)
    report = pmi.diagnose(model, tree_of(own=drawn[..., :4], b=drawn[..., 4]), **QUIET)
    assert list(report.groups) == ["rows of y", "columns of y"]
    assert "Without row 5 of y, b goes" in report.checks["text"]["rows of y"]
    assert "own" not in report.checks["text"]["columns of y"] and "cell (5, " in words(report)
    for axis, part in zip(np.indices(y.shape), report.groups.values()):
        means = [exact(axis != i)[0][4] for i in range(axis.max() + 1)]
        assert part.deletion.estimates.sel(param="b").values == pytest.approx(means, abs=0.04)


def test_an_unnamed_predictor_goes_by_its_coefficient():
    x, y = line()
    x[7], y[7] = 25, -10
    known = NamedLine(x, y)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * x, observed=y)
        pm.Deterministic("nothing", (model["a"] + 0.1) - model["a"] - 0.1)
    drawn = {name: known.idata["posterior"][name].values for name in "ab"}
    text = words(pmi.diagnose(model, tree_of(**drawn), **QUIET))
    assert "a far predictor of b (25," in text and "nothing" not in text
