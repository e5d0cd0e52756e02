"""No wrong figure and no false all-clear, where the draws alone would mislead."""

import json

import honesty
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from exact_posteriors import SHAPE, KnownScale, NamedLine, line, tree_of, with_a_far_row
from scipy import special, stats

import pminfluence as pmi
from pminfluence._models.case_model import non_centred
from pminfluence._models.integrated import read_model

pytestmark = pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")
QUICK = {"at_mode": False, "cutoff": np.inf, "random_seed": 0}


def on_a_grid(grid, logs):
    rng = np.random.default_rng(0)
    drawn = rng.choice(grid, SHAPE, p=special.softmax(logs))
    return drawn + (grid[1] - grid[0]) * rng.uniform(0, 1, SHAPE)


def elpd_of(result):
    return (result.elpd_i if hasattr(result, "elpd_i") else result.loo_i).values


@pytest.mark.slow
def test_stated_errors_hold_on_exact_posteriors():
    """benchmarks/honesty.py is the full study, which also goes by bands of k and by method."""
    figures, statuses = honesty.studies(range(5))
    assert len(figures) > 1000 and {"psis", "chains"} <= set(figures["method"])
    assert figures["within_two"].groupby(figures["figure"]).mean().min() >= 0.93
    assert figures["beyond"].mean() < 0.005 and figures["is_withheld"].mean() < 0.02
    assert not (statuses["changes"] & (statuses["status"] == "steady")).any()
    assert (statuses["status"] != "unchecked").all()


@pytest.mark.slow
def test_stated_errors_hold_under_other_assumptions():
    """At 3072 a prior hides a tail that hardly a draw reaches, and at 3111 a likelihood does."""
    figures, statuses = honesty.studies([0, 1, 2, 3, 3072, 3111], honesty.study_of_assumptions)
    assert {"psis", "chains"} <= set(figures["method"]) and figures["within_two"].mean() >= 0.93
    assert not figures["beyond"].any() and not figures["is_withheld"].any()
    assert not (statuses["changes"] & (statuses["status"] != "changes")).any()


def test_a_majority_of_one_is_not_called_steady():
    """Without any of the five high rows, a mode that no draw visits holds half of the mass."""
    y, grid = np.r_[-20.1, -20, -20, -19.9, 19.9, 20, 20, 20, 20.1], np.linspace(-25, 25, 20_001)
    logs = stats.norm.logpdf(grid, 0, 20) + stats.t.logpdf(y[:, None], 3, grid, 0.4).sum(axis=0)
    with pm.Model() as model:
        pm.StudentT("y", nu=3, mu=pm.Normal("centre", 0, 20), sigma=0.4, observed=y)
    idata = tree_of(centre=on_a_grid(grid, logs))
    report = pmi.diagnose(model, idata, claim="centre > 0", **QUICK)
    assert report.claim.baseline == 1 and report.checks["status"]["rows"] != "steady"
    chances = report.claim.probability.values
    assert np.isnan(chances[4:]).all() and (chances[:4] > 0.99).all()
    with pytest.raises(pmi.FitError, match="case 6"):
        pmi.posterior_without(idata, model, [6], random_seed=0)


def test_a_row_that_bounds_the_range_gets_no_figure_from_weights():
    y, grid = np.r_[np.linspace(0.1, 2, 19), 9], np.linspace(0.001, 30, 30_000)
    terms = stats.uniform.logpdf(y[:, None], 0, grid)
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.Exponential("top", 0.1), observed=y)
    drawn = on_a_grid(grid, terms.sum(axis=0) - grid / 10)
    found = pmi.posterior_deletion(tree_of(top=drawn), model, random_seed=0)
    assert special.softmax(terms[:-1].sum(axis=0) - grid / 10) @ grid < 2.2 < 9 <= drawn.min()
    assert found.method.values.tolist() == ["psis"] * 19 + ["unsettled"]
    assert np.isnan(found.estimates[-1]) and "not the model's" not in str(found.caveats)


def test_without_the_model_or_the_time_nothing_is_cleared():
    x, y = line()
    known = KnownScale(x, y)
    assert pmi.diagnose(known.model, known.idata, **QUICK).checks["status"]["rows"] != "unchecked"
    far = KnownScale(np.append(0.01 * x, 40), np.append(y, 20))
    for report in (
        pmi.diagnose(far.idata, claim="beta[1] > 0", **QUICK),
        pmi.diagnose(far.model, far.idata, claim="beta[1] > 0", time_limit=1e-6, **QUICK),
    ):
        assert report.checks["status"]["rows"] != "steady"
        assert np.isnan(report.claim.probability[-1]) and "No single" not in repr(report)


def test_the_checks_give_the_range_of_the_claims_probability(tmp_path):
    known = with_a_far_row()
    report = pmi.diagnose(known.model, known.idata, claim="b > 0", **QUICK)
    exact = [known.slope([i]).sf(0) for i in range(40)]
    rows, priors = (report.checks.loc[name] for name in ("rows", "priors"))
    assert (rows["status"], priors["status"]) == ("changes", "steady") and "r5" in rows["text"]
    np.testing.assert_allclose([rows["low"], rows["high"]], [min(exact), max(exact)], atol=0.04)
    report.to_netcdf(tmp_path / "report.nc")
    pd.testing.assert_frame_equal(pmi.read_report(tmp_path / "report.nc").checks, report.checks)
    assert json.loads(report.to_json())["checks"]["rows"]["status"] == "changes"


def test_a_steady_conclusion_is_called_so_unless_the_chains_disagree():
    known = NamedLine(*line(200, slope=2.0))
    asked = {"claim": "b > 0", **QUICK}
    assert set(pmi.diagnose(known.model, known.idata, **asked).checks["status"][:2]) == {"steady"}
    known.idata["posterior"]["a"].values[0] += 0.08
    assert set(pmi.diagnose(known.model, known.idata, **asked).checks["status"]) == {"unchecked"}


def test_rows_in_a_potential_count_in_the_elpd():
    y = np.random.default_rng(0).normal(size=20)
    with pm.Model() as model:
        mu = pm.Flat("mu")
        pm.Normal("first", mu, 1, observed=y[:8])
        pm.Potential("second", pm.logp(pm.Normal.dist(mu, 1), y[8:]))
    idata = tree_of(mu=np.random.default_rng(0).normal(y.mean(), 20**-0.5, SHAPE))
    exact = stats.norm.logpdf(y, (y.sum() - y) / 19, np.sqrt(20 / 19))
    np.testing.assert_allclose(elpd_of(pmi.loo(idata, model)), exact, atol=0.05)


def test_a_potential_that_weights_the_observed_rows_is_refused():
    y = np.random.default_rng(0).normal(size=20)
    with pm.Model() as model:
        mu = pm.Flat("mu")
        pm.Normal("y", mu, 1, observed=y)
        pm.Potential("weights", np.arange(20) * pm.logp(pm.Normal.dist(mu, 1), y))
    with pytest.raises(pmi.InputError, match="weights"):
        pmi.loo(tree_of(mu=np.random.default_rng(0).normal(0, 0.07, SHAPE)), model)


def test_a_simulator_is_refused_by_name():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Simulator("y", lambda rng, mu, size: rng.normal(mu, 1, size), mu, observed=np.zeros(9))
    with pytest.raises(pmi.InputError, match="can't be judged, for 'y'"):
        pmi.diagnose(model, tree_of(mu=np.random.default_rng(0).normal(size=SHAPE)))


def test_a_rows_own_label_is_summed_out():
    y, grid = np.r_[np.linspace(-1, 1, 14), 4.6, 5, 5.3, 9], np.linspace(0, 12, 6001)
    with pm.Model() as model:
        mu, z = pm.Normal("mu", 5, 3), pm.Bernoulli("z", 0.3, shape=len(y))
        pm.Normal("y", z * mu, 1, observed=y)
    high = np.log(0.3) + stats.norm.logpdf(y, grid[:, None])
    terms = np.logaddexp(high, np.log(0.7) + stats.norm.logpdf(y))
    logs, rng = stats.norm.logpdf(grid, 5, 3) + terms.sum(axis=1), np.random.default_rng(0)
    at = rng.choice(len(grid), SHAPE, p=special.softmax(logs))
    idata = tree_of(mu=grid[at], z=1 * (rng.random((*SHAPE, 18)) < np.exp(high - terms)[at]))
    exact = special.logsumexp(logs) - special.logsumexp(logs[:, None] - terms, axis=0)
    found = pmi.loo(idata, model, random_seed=0)
    is_given = found.pareto_k.values <= 0.7
    assert is_given[:-1].all()
    np.testing.assert_allclose(elpd_of(found)[is_given], exact[is_given], atol=0.3)


@pytest.mark.slow
def test_a_row_that_has_scaled_bambis_priors_is_not_cleared():
    bambi = pytest.importorskip("bambi")
    x, y = line(60, slope=1.0)
    x[4] = 9999
    model = bambi.Model("y ~ x", pd.DataFrame({"x": x, "y": y}))
    idata = model.fit(draws=500, tune=500, chains=2, cores=1, random_seed=0, progressbar=False)
    report = pmi.diagnose(model, idata, claim="x > 0.5", **QUICK)
    assert np.isnan(report.claim.probability[4]) and report.checks["status"]["rows"] == "unchecked"
    assert "Bambi" in report.checks["text"]["rows"]


@pytest.mark.pymc
def test_non_centred_coordinates_have_the_gradient_of_their_density():
    with pm.Model() as model:
        level = pm.Normal("level", pm.Normal("mu"), pm.HalfNormal("tau"), shape=3)
        shift = pm.ZeroSumNormal("shift", pm.HalfNormal("spread"), shape=3)
        start, steps = pm.Normal.dist(), pm.HalfNormal("steps")
        shift += pm.GaussianRandomWalk("walk", sigma=steps, init_dist=start, shape=3)
        shift += pm.AR("echo", [0.5], steps, init_dist=start, shape=3)
        pm.Poisson("y", pm.math.exp(level + shift), observed=[1, 4, 2])
    other, weights = non_centred(read_model(model, None).case_model), np.ones(3)
    point, steps = np.random.default_rng(0).normal(0, 0.5, (1, 15)), 1e-6 * np.eye(15)
    above, below = (other.logp_and_gradient(point + s * steps, weights)[0] for s in (1, -1))
    gradient = other.logp_and_gradient(point, weights)[1][0]
    np.testing.assert_allclose(gradient, (above - below) / 2e-6, atol=1e-6)
    np.testing.assert_allclose(other.inward(other.outward(point)), point)
    assert np.sum(other.outward(point) != point) == 11


def test_an_unsettled_rows_moves_are_lower_bounds_in_every_direction():
    is_false, far = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(60, 8)), rng.normal(size=60)
        X[0], y[0] = np.eye(8)[0] * 15, 15
        mean, without = (np.linalg.lstsq(X[first:], y[first:])[0] for first in (0, 1))
        cov = np.linalg.inv(X.T @ X)
        b = rng.multivariate_normal(mean, cov, SHAPE)
        idata = tree_of(stats.norm.logpdf(y, b @ X.T), b=b)
        report = pmi.diagnose(idata, progressbar=False)
        moves, exact = report._record.moves, (without - mean) / np.sqrt(np.diag(cov))
        assert (moves.positions[0], moves.ways[0]) == (0, "unsettled")
        least = moves.moves[0]
        is_false += [*(np.abs(least) > np.maximum(exact * np.sign(least), 0) + 0.1)]
        far.append(least[0])
        # The row has no bearing on this claim.
        claim = f"b[2] > {mean[2] - 0.5 * cov[2, 2] ** 0.5}"
        assert 0 not in pmi.claim_influence(idata, None, claim=claim, progressbar=False).flips
    assert np.mean(is_false) < 0.05 and max(far) < -2
