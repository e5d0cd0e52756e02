"""Models that are written otherwise than the plainest way give the plain one's numbers."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import bambi as bmb
import matplotlib as mpl
import mpmath
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.sparse as ps
import pytest
import scipy.sparse
import xarray as xr
from cases import words
from pytensor.graph.op import Op
from scipy import special, stats

import pminfluence as pmi
from pminfluence._core.notes import quietly

N = 50
X = np.linspace(-2, 2, N)
CLEAN = 1 + X + special.ndtri((np.arange(N) * 19 % N + 0.5) / N)
Y = CLEAN + 9 * (np.arange(N) == 20)
QUICK = {"cutoff": "calibrated(n_sim=39)", "random_seed": 0}


def line(x=X):
    return pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * x


def curvature(model, scheme="case_weight", **options):
    return pmi.local_influence(
        pmi.fit_model(model, method="ml"), scheme, **options
    ).curvature.values


@pytest.fixture(scope="module")
def plain():
    return pmi.fit("y ~ x", pd.DataFrame({"x": X, "y": Y}))


def known_scale(y=Y, coords=None):
    """A model with a scale of 1, and its exact posterior as PyMC would store it."""
    design = np.c_[np.ones(N), X]
    with pm.Model(coords={"term": ["constant", "slope"], "row": range(100, 100 + N)}) as model:
        beta = pm.Flat("beta", dims="term")
        x, seen = pm.Data("x", X, dims="row"), pm.Data("seen", y, dims="row")
        pm.Normal("y", beta[0] + beta[1] * x, 1, observed=seen, dims="row")
    cov = np.linalg.inv(design.T @ design)
    beta = np.random.default_rng(0).multivariate_normal(cov @ design.T @ y, cov, (2, 500))
    rows, terms = {"row": range(100, 100 + N)}, {"term": ["constant", "slope"]}
    groups = {
        "posterior": xr.Dataset({"beta": (("chain", "draw", "term"), beta)}, terms),
        "log_likelihood": xr.Dataset(
            {"y": (("chain", "draw", "row"), stats.norm.logpdf(y, beta @ design.T))}, rows
        ),
        "constant_data": xr.Dataset({"x": ("row", X)}, rows),
        "observed_data": xr.Dataset({"y": ("row", y)}, rows),
    }
    return model, xr.DataTree.from_dict(groups)


def test_a_sparse_design(plain):
    design = ps.as_sparse_variable(scipy.sparse.csr_matrix(np.c_[np.ones(N), X]))
    with pm.Model() as model:
        mean = ps.structured_dot(design, pm.Normal("beta", shape=(2, 1)))[:, 0]
        pm.Normal("y", mean, pm.HalfNormal("s"), observed=Y)
    np.testing.assert_allclose(curvature(model), pmi.local_influence(plain).curvature, 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_named_dimensions():
    import pymc.dims as pmd

    coords = {"site": list("abcde"), "day": range(10), "part": ["low", "high"]}
    x, y = X.reshape(5, 10), Y.reshape(5, 10)
    with pm.Model(coords=coords) as named:
        level = pmd.ZeroSumNormal("level", 2.0, core_dims="site")
        widths = pmd.Gamma("widths", 2, 2, dims=("site", "part"))
        slopes = pmd.Normal("slopes", 0, widths, dims=("part", "site"))
        mean = (
            pmd.Normal("a") + level + slopes.isel(part=0) * pmd.Data("x", x, dims=("site", "day"))
        )
        observed = pmd.as_xtensor(xr.DataArray(y.T, dims=("day", "site")))
        pmd.Normal("y", mean, pmd.HalfNormal("s", 5), observed=observed, dims=("day", "site"))
    with pm.Model(coords=coords) as model:
        level = pm.ZeroSumNormal("level", 2.0, dims="site")
        widths = pm.Gamma("widths", 2, 2, dims=("site", "part"))
        slopes = pm.Normal("slopes", 0, widths.T, dims=("part", "site"))
        mean = pm.Normal("a") + level[:, None] + slopes[0, :, None] * x
        pm.Normal("y", mean.T, pm.HalfNormal("s", 5), observed=y.T, dims=("day", "site"))
    found, expected = (pmi.fit_model(own, integrate="slopes") for own in (named, model))
    pd.testing.assert_series_equal(found.params, expected.params, atol=1e-6)
    found, expected = (pmi.local_influence(own).to_dataframe() for own in (found, expected))
    pd.testing.assert_series_equal(found["curvature"], expected["curvature"], rtol=1e-4)


def test_censored_cases_in_a_potential_are_judged():
    x, y = np.where(np.arange(N) == 20, -6, X), np.where(np.arange(N) == 20, 5, CLEAN)
    seen = y < 2.5
    with pm.Model() as model:
        mean, s = pm.Flat("a") + pm.Flat("b") * x, pm.HalfFlat("s")
        pm.Normal("y", mean[seen], s, observed=y[seen])
        pm.Potential("beyond", pm.logcdf(pm.Normal.dist(-mean[~seen], s), -2.5))
    report = pmi.diagnose(model, **QUICK)
    tobit = pmi.fit("y ~ x", pd.DataFrame({"x": x, "y": np.minimum(y, 2.5)}), right=2.5)
    expected = pmi.local_influence(tobit).curvature.values
    np.testing.assert_allclose(report.table["curvature"], [*expected[seen], *expected[~seen]], 1e-5)
    assert report.drivers[0] == ("beyond", 0)
    assert report.table["p_value"].isna().sum() == np.sum(~seen)
    assert report.table.index[0] == 0
    assert "The cases of 'beyond' can't be simulated" in words(report)
    with pytest.warns(pmi.InfluenceWarning, match="seems to hold cases"):
        assert pmi.fit_model(model, var_name="y").n_cases == seen.sum()
    assert pmi.fit_model(model).n_cases == N


def test_several_observed_variables(plain, tmp_path):
    with pm.Model() as model:
        mean, s = pm.Flat("a") + pm.Flat("b") * X, pm.HalfFlat("s")
        pm.Normal("early", mean[:15], s, observed=Y[:15])
        pm.Normal("late", mean[15:], s, observed=Y[15:])
    report = pmi.diagnose(model, **QUICK)
    assert report.flagged == report.drivers == [("late", 5)]
    np.testing.assert_allclose(
        report.table["curvature"], pmi.local_influence(plain).curvature, 1e-6
    )
    np.testing.assert_allclose(report.table["residual"], pmi.residuals(plain).residual, 1e-6)
    assert pickle.loads(pickle.dumps(report.fit)).without([("late", 5)]).n_cases == N - 1
    report.to_datatree().to_netcdf(tmp_path / "report.nc")
    assert pmi.read_report(tmp_path / "report.nc").flagged == ["(late, 5)"]

    _, tree = known_scale()
    terms = tree["log_likelihood"]["y"]
    tree["log_likelihood"] = xr.Dataset(
        {"early": terms[..., :15].rename(row="a"), "late": terms[..., 15:].rename(row="b")}
    )
    assert pmi.diagnose(tree).drivers == [("late", 120)]


def test_limits_that_are_known_for_the_censored_alone():
    rng = np.random.default_rng(1)
    time, end = rng.exponential(1, 500), rng.exponential(0.5, 500)
    with pm.Model() as model:
        law, upper = pm.Exponential.dist(pm.HalfFlat("rate")), np.where(time > end, end, np.inf)
        pm.Censored("t", law, None, upper, observed=np.minimum(time, end))
    fit = pmi.fit_model(model)
    assert fit.params["rate"] == pytest.approx(np.sum(time < end) / np.minimum(time, end).sum())
    assert fit.simulate(40, random_seed=0).mean() == pytest.approx(
        np.minimum(time, end).mean(), rel=0.1
    )
    assert np.isinf(model["t"].owner.inputs[2].eval()).any()


def test_a_start_where_the_density_is_not_finite():
    x = np.linspace(500, 3000, N)
    counts = stats.poisson.ppf((np.arange(N) * 19 % N + 0.5) / N, np.exp(x / 1000)).astype(int)
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.Normal("a") + pm.Normal("b", 1, 10) * x), observed=counts)
    assert pmi.fit_model(model).params["b"] == pytest.approx(1e-3, rel=0.1)


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_missing_responses_keep_their_rows_without_the_model():
    _, tree = known_scale()
    kept = ~np.isin(np.arange(N), [2, 5])
    terms = tree["log_likelihood"]["y"].values[..., kept]
    whole = np.where(kept, Y, np.random.default_rng(0).normal(size=(2, 500, N)))
    groups = {
        "posterior": tree["posterior"].to_dataset().assign(y=(("chain", "draw", "y_dim_0"), whole)),
        "log_likelihood": xr.Dataset(
            {"y_observed": (("chain", "draw", "y_observed_dim_0"), terms)}
        ),
    }
    with pytest.warns(pmi.InfluenceWarning, match="Left out 2 missing responses"):
        assert pmi.posterior_influence(xr.DataTree.from_dict(groups)).flagged == [20]
    groups["posterior"] = groups["posterior"].drop_vars("y")
    with pytest.warns(pmi.InfluenceWarning, match="are not your rows"):
        pmi.posterior_influence(xr.DataTree.from_dict(groups))
    groups["posterior"]["y_unobserved"] = ("chain", "draw", "gap"), whole[..., ~kept]
    with pytest.warns(pmi.InfluenceWarning, match="are not your rows"):
        assert pmi.posterior_influence(xr.DataTree.from_dict(groups)).flagged == ["y_observed[18]"]


def test_draws_are_matched_by_their_labels():
    model, tree = known_scale()
    expected = pmi.posterior_deletion(tree, model, random_seed=0).dfbetas
    turned = {
        name: own.to_dataset().isel(
            {dim: slice(None, None, -1) for dim in {"term", "row"} & set(own.dims)}
        )
        for name, own in tree.children.items()
    }
    found = pmi.posterior_deletion(xr.DataTree.from_dict(turned), model, random_seed=0).dfbetas
    xr.testing.assert_allclose(found, expected)


def test_the_data_that_the_posterior_records_are_judged():
    model, tree = known_scale()
    expected = pmi.diagnose(SimpleNamespace(model=model, idata=tree), cutoff=1.0)
    assert expected.drivers == [120]
    nudged = {"x": X + 1e-3 * (np.arange(N) == 7)}, None
    for new, coords in (nudged, ({"x": np.zeros(2), "seen": np.zeros(2)}, {"row": [0, 1]})):
        pm.set_data(new, model, coords=coords)
        with pytest.warns(pmi.InfluenceWarning, match="changed after sampling"):
            found = pmi.diagnose(model, tree, cutoff=1.0)
        pd.testing.assert_frame_equal(found.table, expected.table)
        if coords is None:
            with pytest.raises(pmi.InputError, match="other values of 'x'"):
                pmi.diagnose(pmi.fit_model(model), tree)
    assert len(model["x"].get_value()) == 2
    with pytest.raises(pmi.InputError, match="Fit it first"):
        pmi.diagnose(SimpleNamespace(model=model, idata=None))


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ x_offset", "y ~ scale(x_offset) + g:np.exp(x_offset)"])
def test_bambis_predictors_can_be_perturbed(formula):
    data = pd.DataFrame({"x_offset": X, "y": Y, "g": np.resize(["a", "b"], N)})
    data.loc[3, "y"] = np.nan
    with quietly():
        found = curvature(bmb.Model(formula, data, dropna=True), "covariate", covariate="x_offset")
        expected = pmi.local_influence(pmi.fit(formula, data), "covariate", covariate="x_offset")
    np.testing.assert_allclose(found, expected.curvature, 1e-4)


def run_python(code, *arguments, **variables):
    command = [sys.executable, "-c", code, *arguments]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return [float(own) for own in done.stdout.split()]


@pytest.mark.slow
def test_a_custom_law_opens_in_another_process(tmp_path):
    with pm.Model() as model:
        pm.CustomDist("y", line(), logp=lambda y, m: pm.logp(pm.Logistic.dist(m, 1), y), observed=Y)
    fit = pmi.fit_model(model)
    (tmp_path / "fit").write_bytes(pickle.dumps(fit))
    code = "import pickle, sys; print(*pickle.load(open(sys.argv[1], 'rb')).params)"
    assert run_python(code, tmp_path / "fit") == pytest.approx(list(fit.params))


@pytest.mark.slow
def test_single_precision_is_not_used():
    code = """
import numpy as np, pandas as pd, pymc as pm, pminfluence as pmi
x = 50 + np.arange(40.0)
y = x + np.arange(40) * 7 % 5
with pm.Model() as model:
    mean = pm.Normal("a") + pm.Normal("b") * x.astype("float32")
    pm.Normal("y", mean, pm.HalfNormal("s"), observed=y)
for fit in pmi.fit_model(model, method="ml"), pmi.fit("y ~ x", pd.DataFrame({"x": x, "y": y})):
    print(*fit.params, pmi.diagnose(fit, cutoff="calibrated(n_sim=19)").table["curvature"].max())
"""
    single, double = (run_python(code, PYTENSOR_FLAGS=f"floatX=float{n}") for n in (32, 64))
    assert single == pytest.approx(double, rel=1e-12)
    assert single[:3] == pytest.approx(single[4:7], rel=1e-9)


def test_quantile_residuals_and_their_envelope():
    counts = stats.poisson.ppf((np.arange(N) * 19 % N + 0.5) / N, np.exp(1 + X / 2)).astype(int)
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(line()), observed=counts)
    fit = pmi.fit_model(model)
    chances = special.ndtr([pmi.residuals(fit, random_seed=i).residual for i in range(200)])
    law = stats.poisson(fit.predict())
    np.testing.assert_allclose(chances.min(axis=0), law.cdf(counts - 1), atol=0.02)
    np.testing.assert_allclose(chances.max(axis=0), law.cdf(counts), atol=0.02)
    assert len(pmi.envelope(fit, n_sim=40, random_seed=0).outside) < N / 5


@pytest.mark.slow
@pytest.mark.parametrize("size", [0, 8])
def test_unmask_finds_a_cluster(size):
    x, y = X.copy(), CLEAN.copy()
    x[:size], y[:size] = 8 + X[:size] / 10, -4
    with pm.Model() as model:
        pm.Normal("y", line(x), pm.HalfNormal("s", 5), observed=y)
    assert sorted(pmi.unmask(pmi.fit_model(model), random_seed=0).flagged) == list(range(size))


@pytest.mark.parametrize("kind", [KeyError, MemoryError, KeyboardInterrupt])
def test_an_exception_in_the_users_op_is_told_as_the_models(kind):
    class Failing(Op):
        itypes = otypes = (pm.math.zeros((), "float64").type,)

        def perform(self, node, inputs, outputs):
            raise kind("inside")

    with pm.Model() as model:
        pm.Normal("level", Failing()(pm.Normal("a")), observed=Y)
    with pytest.raises(pmi.InputError if kind is KeyError else kind) as caught:
        pmi.diagnose(model)
    if kind is KeyError:
        assert "'level'" in str(caught.value)
        assert isinstance(caught.value.__cause__, KeyError)


@pytest.mark.slow
def test_threads_give_the_same_pages():
    def work(seed):
        fit = pmi.fit("y ~ np.exp(x)", pd.DataFrame({"x": X, "y": Y}))
        return pmi.diagnose(fit, cutoff=1.0, random_seed=seed).to_html()

    first = work(0)
    settings, interval = (
        dict(mpl.rcParams),
        sys.getswitchinterval(),
    )
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as executor:
            pages = list(executor.map(work, [0] * 8))
    finally:
        sys.setswitchinterval(interval)
    assert dict(mpl.rcParams) == settings
    assert pages == [first] * 8


@pytest.mark.parametrize("law", ["poisson", "gamma", "normal", "low"])
def test_a_residual_is_right_where_the_cdf_has_rounded(law):
    y = np.r_[np.tile([3, 4, 5, 6], 10), 60]
    with pm.Model() as model:
        mean = pm.Normal("mean", 4.5, 1e-3)
        if law == "poisson":
            pm.Poisson("y", mean, observed=y)
        elif law == "normal":
            pm.Normal("y", mean, 1, observed=y)
        else:
            y = np.r_[y[:-1], 0.01] if law == "low" else y
            shape = 200 if law == "low" else 8
            pm.Gamma("y", shape, shape / mean, observed=y)
    fit = pmi.fit_model(model)
    mean, found = fit.params["mean"], pmi.residuals(fit, random_seed=0).residual.values[-1]

    def deviate(*gamma):
        return -special.ndtri_exp(float(mpmath.log(mpmath.gammainc(*gamma, regularized=True))))

    if law == "poisson":
        assert deviate(60, 0, mean) - 1e-3 < found < deviate(61, 0, mean)
    elif law == "normal":
        assert found == pytest.approx(60 - mean, abs=1e-4)
    elif law == "gamma":
        assert found == pytest.approx(deviate(8, 480 / mean, mpmath.inf), abs=1e-3)
    else:
        assert found == pytest.approx(-deviate(200, 0, 2 / mean), abs=1e-3)


def test_a_variable_that_predictive_sampling_listed_again_counts_once():
    with pm.Model() as model:
        y = pm.Normal("y", line(), 1, observed=Y)
        twice = pm.Deterministic("twice", 2 * y)
    expected = curvature(model)
    model.observed_RVs += [y, twice]
    np.testing.assert_allclose(curvature(model), expected)
    assert len(model.observed_RVs) == 3
