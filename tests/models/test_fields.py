"""Series, processes and spatial fields, against joint densities written out by hand."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.sparse
from cases import REFERENCE, words
from scipy import integrate, optimize, stats

import pminfluence as pmi
from pminfluence._fitting.fit import fitted_of

N = 36
T = np.arange(float(N))
APART = np.abs(T[:, None] - T)
LATTICE = 1 * (np.abs(T[:, None] // 3 - T // 3) + np.abs(T[:, None] % 3 - T % 3) == 1)
Y = 1 + np.sin(T / 3) + 0.4 * np.random.default_rng(0).normal(size=N)


def positive(name):
    return pm.Gamma(name, 3, 3)


def written(m, s, r):
    return m + 0 * T, s**2 * r**APART


def by_hand(y):
    pm.MvNormal("y", *written(pm.Normal("m"), positive("s"), pm.Beta("r", 2, 2)), observed=y)


def heavy(y):
    mean, scale = written(pm.Normal("m"), positive("s"), pm.Beta("r", 2, 2))
    pm.MvStudentT("y", nu=pm.Gamma("nu", 5, 1), mu=mean, scale=scale, observed=y)


def marginal(y):
    covariance = positive("eta") ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("ell", 4, 1))
    pm.gp.Marginal(cov_func=covariance).marginal_likelihood("y", T[:, None], y, positive("s"))


def autoregression(y, **more):
    rho, first = pm.Normal("rho", shape=3), pm.Normal.dist(0, 5)
    pm.AR("y", rho, positive("s"), constant=True, init_dist=first, observed=y, **more)


def walk(y):
    pm.GaussianRandomWalk(
        "y", pm.Normal("m"), positive("s"), init_dist=pm.Normal.dist(), observed=y
    )


def areas(y, links=LATTICE):
    mean = pm.Normal("m") * np.ones(N)
    pm.CAR("y", mean, links, pm.Beta("r", 2, 2), positive("tau"), observed=y)


def own_density(y):
    def logp(value, m, s):
        steps = value - m - 0.5 * pt.concatenate([[0.0], value[:-1] - m])
        return pm.logp(pm.Normal.dist(0, s), steps).sum()

    pm.CustomDist("y", pm.Normal("m"), positive("s"), logp=logp, observed=y)


def recursive(matrix, pushes, scales):
    """The mean and covariance of y, where matrix · y is normal with those means and scales."""
    inverse = np.linalg.inv(matrix)
    return inverse @ pushes, inverse * scales**2 @ inverse.T


def autoregressive(c, a, b, s):
    matrix = np.eye(N) - (T >= 2)[:, None] * (a * np.eye(N, k=-1) + b * np.eye(N, k=-2))
    return recursive(matrix, c * (T >= 2), np.where(T >= 2, s, 5))


def conditional(m, r, tau):
    return m + 0 * T, np.linalg.inv(tau * (np.diag(LATTICE.sum(axis=1)) - r * LATTICE))


def process(eta, ell, s):
    return 0 * T, eta**2 * np.exp(-((APART / ell) ** 2) / 2) + (s**2 + 1e-6) * np.eye(N)


KINDS = {
    "by hand": (by_hand, written),
    "Student-t": (heavy, written),
    "process": (marginal, process),
    "autoregression": (autoregression, autoregressive),
    "walk": (
        walk,
        lambda m, s: recursive(np.eye(N) - np.eye(N, k=-1), m * (T > 0), np.where(T > 0, s, 1)),
    ),
    "areas": (areas, conditional),
    "sparse areas": (lambda y: areas(y, scipy.sparse.csr_matrix(LATTICE)), conditional),
    "own density": (
        own_density,
        lambda m, s: (m + 0 * T, recursive(np.eye(N) - np.eye(N, k=-1) / 2, T, s)[1]),
    ),
}


def model_of(build, y=Y, coords=None, **more):
    with pm.Model(coords=coords) as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
        build(y, **more)
    return model


def joint_density(kind, params, gone=(), y=Y):
    params, rows = np.asarray(params), np.delete(np.arange(N), list(gone))
    mean, matrix = KINDS[kind][1](*params[: 3 if kind == "Student-t" else None])
    root = stats.Covariance.from_cholesky(np.linalg.cholesky(matrix[rows][:, rows]))
    law = stats.multivariate_normal(mean[rows], root)
    if kind == "Student-t":
        law = stats.multivariate_t(mean[rows], matrix[rows][:, rows], params[3])
    return law.logpdf(y[rows])


@pytest.mark.parametrize("kind", KINDS)
def test_a_term_is_a_difference_of_joint_densities(kind):
    fit = pmi.fit_model(model_of(KINDS[kind][0]))
    p, blocks = fit.params.to_numpy(), np.arange(N) // 5 % 4

    def term(params, rows, gone=()):
        return joint_density(kind, params, gone) - joint_density(kind, params, {*gone, *rows})

    np.testing.assert_allclose(fit.case_loglik, [term(p, [i]) for i in range(N)], 1e-6)
    for by, sets in (
        (None, np.arange(N)[:, None]),
        (blocks, [np.flatnonzero(blocks == b) for b in range(4)]),
    ):
        steps = 1e-4 * np.linalg.cholesky(fit.cov()).T
        scores = [[(term(p + h, rows) - term(p - h, rows)) / 2e-4 for h in steps] for rows in sets]
        curvature = pmi.local_influence(fit, by=by).curvature
        np.testing.assert_allclose(curvature, 2 * np.sum(np.square(scores), axis=1), 1e-4, 1e-7)

    gone = [0, 7, 8, 10, 30]
    fewer = fit.without(gone)
    q, kept = fewer.params.to_numpy(), np.delete(np.arange(N), gone)
    np.testing.assert_allclose(fewer.case_loglik, [term(q, [i], gone) for i in kept], 1e-6)
    fitted = fitted_of(fewer)
    found = fitted.objective.by_clusters(blocks[kept]).case_logliks(fitted.estimate.point[None])[0]
    np.testing.assert_allclose(found, [term(q, rows, gone) for rows in sets], 1e-6)

    # PyMC's CAR leaves out a constant.
    constant = fit.loglik - joint_density(kind, p)
    assert "areas" in kind or abs(constant) < 1e-7
    assert fewer.loglik == pytest.approx(joint_density(kind, q, gone) + constant, abs=1e-6)


@pytest.mark.parametrize("kind", ["autoregression", "process"])
def test_deletion_leaves_a_gap(kind):
    fit = pmi.fit_model(model_of(KINDS[kind][0]), method="ml")
    found = pmi.case_deletion(fit, method="exact", by=np.arange(N) // 6).estimates.sel(case=2)
    gone = np.arange(12, 18)

    def loss(params):
        return -joint_density(kind, params, gone)

    best = optimize.minimize(loss, fit.params, method="Nelder-Mead", tol=1e-9)
    np.testing.assert_allclose(found, best.x, 1e-5, 1e-6)
    fewer = fit.without(gone)
    step = 1e-3 * fewer.cov().to_numpy() @ (1 / fewer.se.to_numpy())
    bend = loss(best.x + step) + loss(best.x - step) - 2 * best.fun
    assert bend == pytest.approx(step @ np.linalg.solve(fewer.cov(), step), rel=1e-4)


def test_missing_values_are_gaps():
    fit = pmi.fit_model(model_of(autoregression)).without([5, 6, 20])
    with pytest.warns(pmi.InfluenceWarning, match="Left out 3 missing responses"):
        gappy = pmi.fit_model(model_of(autoregression, np.where(np.isin(T, [5, 6, 20]), np.nan, Y)))
    np.testing.assert_allclose(gappy.params, fit.params, 1e-6)
    again = pickle.loads(pickle.dumps(gappy))
    np.testing.assert_allclose(*(pmi.local_influence(f).curvature for f in (again, fit)), 1e-4)
    assert (gappy.predict()["case"] == fit.predict()["case"]).all()


def test_residuals_leverage_and_responses():
    fit = pmi.fit_model(model_of(heavy))
    p, row = fit.params.to_numpy(), 9

    def density(value):
        return np.exp(joint_density("Student-t", p, (), np.where(row == T, value, Y)) - fit.loglik)

    below = integrate.quad(density, -np.inf, Y[row])[0] * np.exp(fit.case_loglik.values[row])
    assert pmi.residuals(fit).residual.values[row] == pytest.approx(stats.norm.ppf(below), rel=1e-6)
    up, down = (pmi.fit_model(model_of(heavy, Y + h * (row == T))) for h in (1e-3, -1e-3))
    slope = (up.predict() - down.predict()).values[row] / 2e-3
    assert pmi.leverage(fit).leverage.values[row] == pytest.approx(slope, rel=1e-3)
    move = (up.params - down.params) / 2e-3 * Y.std(ddof=1)
    curvature = pmi.local_influence(fit, "response").curvature.values[row]
    assert curvature == pytest.approx(2 * move @ np.linalg.solve(fit.cov(), move), rel=1e-3)
    with pytest.raises(pmi.InputError, match="jointly distributed"):
        pmi.local_influence(fit, "scale")


@pytest.mark.parametrize("kind", ["Student-t", "autoregression", "own density"])
def test_simulations_have_the_models_law(kind):
    fit = pmi.fit_model(model_of(KINDS[kind][0]))
    p, draws = fit.params.to_numpy(), fit.simulate(400, random_seed=0).values
    mean, matrix = KINDS[kind][1](*p[: 3 if kind == "Student-t" else None])
    whitened = np.linalg.solve(np.linalg.cholesky(matrix), (draws - mean).T)
    if kind == "autoregression":
        assert (draws[:, :2] == Y[:2]).all()
        whitened = whitened[2:]
    squares, size = np.sum(whitened**2, axis=0), len(whitened)
    law = stats.f(size, p[3], scale=size) if kind == "Student-t" else stats.chi2(size)
    assert stats.kstest(squares, law.cdf).pvalue > 1e-3


def huron():
    return pd.read_csv(REFERENCE / "fields" / "huron.data.csv")["level"].to_numpy() - 579


def lake(level, **more):
    rho, first = pm.Normal("rho", shape=3), pm.Normal.dist(level.mean(), 10)
    sigma = pm.HalfNormal("sigma", 2)
    pm.AR("level", rho, sigma, constant=True, init_dist=first, observed=level, **more)


def surface(data, latent):
    places, mean = data[["x", "y"]].to_numpy(), pm.gp.mean.Constant(pm.Normal("mean", 830, 100))
    covariance = pm.HalfNormal("eta", 100) ** 2 * pm.gp.cov.Matern52(2, ls=pm.Gamma("ell", 4, 2))
    given, sigma = {"mean_func": mean, "cov_func": covariance}, pm.HalfNormal("sigma", 20)
    if latent:
        pm.Normal("z", pm.gp.Latent(**given).prior("f", places), sigma, observed=1.0 * data["z"])
    else:
        pm.gp.Marginal(**given).marginal_likelihood("z", places, 1.0 * data["z"], sigma)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["huron", "marginal", "latent"])
def test_references(form):
    folder, name = REFERENCE / "fields", "huron" if form == "huron" else "topo"
    if form == "huron":
        model = model_of(lake, huron())
    else:
        model = model_of(surface, pd.read_csv(folder / "topo.data.csv"), latent=form == "latent")
    fit = pmi.fit_model(model, method="ml", integrate="auto")
    spec, rows = (
        json.loads((folder / f"{name}.json").read_text()),
        pd.read_csv(folder / f"{name}.csv"),
    )
    assert fit.loglik == pytest.approx(spec["loglik"], abs=1e-5)
    for key in ("params", "se"):
        np.testing.assert_allclose(getattr(fit, key)[list(spec[key])], [*spec[key].values()], 1e-4)
    np.testing.assert_allclose(fit.case_loglik, rows["loglik"], 1e-4)
    np.testing.assert_allclose(pmi.local_influence(fit).curvature, rows["curvature"], 1e-4, 1e-6)


@pytest.mark.slow
def test_a_misread_gauge_is_told_from_its_neighbours():
    level, years = huron(), pd.date_range("1875", periods=98, freq="YS")
    level[40] += 4
    model = model_of(lake, level, {"year": years}, dims="year")
    report = pmi.diagnose(model, cutoff="calibrated(n_sim=99)", random_seed=1)
    assert report.flagged == [years[40]]
    assert set(report.table.index[report.table["neighbour"]]) == {years[39], years[41]}
    assert "look odd only beside row 1915-01-01" in words(report)
    assert json.loads(report.to_json())["neighbours"][0]["of"] == "1915-01-01"
    assert "1915-01-01" in report.to_html()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:(Pareto k|R-hat)")
def test_the_posterior():
    model = model_of(autoregression)
    with model:
        idata = pm.sample(200, tune=200, chains=2, cores=1, random_seed=0, progressbar=False)
        pm.compute_log_likelihood(idata, progressbar=False)
    draws = np.dstack([idata["posterior"][name] for name in ("rho", "s")]).reshape(-1, 4)
    terms = [
        joint_density("autoregression", p) - joint_density("autoregression", p, range(6, 12))
        for p in draws
    ]
    found = pmi.posterior_influence(idata, model, by=np.arange(N) // 6).curvature.sel(case=1)
    assert found == pytest.approx(2 * np.var(terms, ddof=1), rel=1e-6)
    with pytest.raises(pmi.InputError, match="Pass the model as well"):
        pmi.posterior_influence(idata)


def heavy_walk(y):
    steps = pm.StudentT.dist(3, sigma=positive("s"))
    pm.RandomWalk("y", init_dist=pm.Normal.dist(), innovation_dist=steps, observed=y)


def garch(y):
    pm.GARCH11("y", positive("s"), 0.2, 0.5, 1.0, observed=y)


def scanned(y):
    def series(s, size):
        def step(last, s):
            value = pm.StudentT.dist(3, mu=last, sigma=s)
            return value, pm.pytensorf.collect_default_updates([value])

        return pytensor.scan(
            step, outputs_info=[pt.zeros((), "float64")], non_sequences=[s], n_steps=N
        )[0]

    pm.CustomDist("y", positive("s"), dist=series, observed=y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("build", [heavy_walk, garch, scanned])
def test_a_series_that_is_not_normal_goes_by_its_steps(build):
    with pytest.warns(pmi.InfluenceWarning, match="taken by their one-step terms"):
        fit = pmi.fit_model(model_of(build))
    s, variances = fit.params["s"], [1.0]
    expected = stats.t.logpdf(np.diff(Y, prepend=0), 3, scale=s)
    if build is heavy_walk:
        expected[0] = stats.norm.logpdf(Y[0])
    if build is garch:
        for value in Y[:-1]:
            variances.append(s + 0.2 * value**2 + 0.5 * variances[-1])
        expected = stats.norm.logpdf(Y, scale=np.sqrt(variances))
    np.testing.assert_allclose(fit.case_loglik, expected, 1e-6)
    assert pmi.local_influence(fit).curvature.size == N


def test_what_cant_be_taken_apart_is_refused():
    with pm.Model() as model:
        pm.Potential("y", -pt.log(pt.sum((Y - pm.Normal("m")) ** 2)))
    with pytest.raises(pmi.InputError, match="term for each case"):
        pmi.fit_model(model)
    with pm.Model() as model:
        process = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, positive("ell")))
        process.marginal_likelihood("y", np.arange(50_000.0)[:, None], np.zeros(50_000), 1.0)
    with pytest.raises(pmi.InputError, match="the limit for that is 3,000"):
        pmi.fit_model(model)
