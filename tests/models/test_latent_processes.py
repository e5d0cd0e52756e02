"""Latent processes, against the normal law that they give the responses."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats
from scipy.interpolate import BSpline

import pminfluence as pmi

pytestmark = pytest.mark.slow
N = 30
T = np.arange(float(N))
LINE = 1 * (np.abs(T[:, None] - T) == 1)
BASIS = BSpline.design_matrix(T, np.linspace(-15, 45, 13), 3).toarray()
Y = 1 + np.sin(T / 4) + 0.3 * np.random.default_rng(0).normal(size=N)


def walk(tau):
    return pm.GaussianRandomWalk("f", 0, tau, init_dist=pm.Normal.dist(), shape=N)


def areas(tau):
    return tau * pm.ICAR("f", LINE)


def spline(tau):
    return BASIS @ pt.cumsum(tau * pm.Normal("f", shape=BASIS.shape[1]))


def basis_process(tau):
    covariance = tau**2 * pm.gp.cov.ExpQuad(1, 5.0)
    return pm.gp.HSGP([40], c=4.0, cov_func=covariance).prior("f", T[:, None])


STEPS = BASIS @ np.tri(BASIS.shape[1])
KINDS = {
    walk: lambda tau: 1 + tau**2 * np.minimum(T[:, None], T),
    areas: lambda tau: tau**2 * np.linalg.inv(np.diag(LINE.sum(0)) - LINE + (0.001 * N) ** -2),
    spline: lambda tau: tau**2 * STEPS @ STEPS.T,
    basis_process: lambda tau: tau**2 * np.exp(-((T[:, None] - T) ** 2) / 50),
}


def fit_of(process, response):
    with pm.Model() as model:
        response(pm.Normal("m", 0, 5) + process(pm.Gamma("tau", 2, 2)))
    return pmi.fit_model(model, integrate="auto")


@pytest.mark.parametrize("process", KINDS)
def test_under_a_normal_response(process):
    fit = fit_of(process, lambda mean: pm.Normal("y", mean, pm.Gamma("s", 2, 4), observed=Y))

    def loglik(params, gone=()):
        (m, tau, s), rows = params, np.delete(np.arange(N), list(gone))
        covariance = KINDS[process](tau) + s**2 * np.eye(N)
        return stats.multivariate_normal.logpdf(Y[rows] - m, cov=covariance[rows][:, rows])

    def loss(p):
        priors = stats.gamma.logpdf(p[1:], 2, scale=[1 / 2, 1 / 4]).sum() - p[0] ** 2 / 50
        return -loglik(p, [7]) - priors

    p = fit.params[["m", "tau", "s"]].to_numpy()
    terms = [loglik(p) - loglik(p, [i]) for i in range(N)]
    np.testing.assert_allclose(fit.case_loglik, terms, atol=1e-5)
    without = pmi.case_deletion(fit, method="exact", cases=[7]).estimates
    best = optimize.minimize(loss, p, method="Nelder-Mead", tol=1e-9).x
    np.testing.assert_allclose(without.sel(case=7, param=["m", "tau", "s"]), best, atol=1e-4)

    draws = fit.simulate(300, random_seed=0).values - p[0]
    precision = np.linalg.inv(KINDS[process](p[1]) + p[2] ** 2 * np.eye(N))
    squares = np.sum(draws @ precision * draws, axis=1)
    assert stats.kstest(squares, stats.chi2(N).cdf).pvalue > 1e-3


@pytest.mark.parametrize("process", [walk, spline])
def test_a_wild_count_stands_out(process):
    counts = np.random.default_rng(1).poisson(np.exp(2 + np.sin(T / 4)))
    counts[20] += 25
    fit = fit_of(process, lambda mean: pm.Poisson("y", pt.exp(mean), observed=counts))
    assert fit.case_loglik.values.argmin() == 20
