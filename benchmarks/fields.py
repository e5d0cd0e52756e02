"""python benchmarks/fields.py [speed] [false_alarms]: series and processes."""

import sys
import tracemalloc
import warnings

import numpy as np
import pymc as pm
from common import heading, row, timed
from scipy import signal, stats

import pminfluence as pmi
from pminfluence._fitting.fit import fitted_of


def series(size: int, rng: np.random.Generator) -> np.ndarray:
    """A stationary AR(2), unlike the model's own draws, which start from a wide law."""
    return signal.lfilter([1], [1, -1, 0.25], rng.normal(size=size + 100))[100:]


def autoregression(y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        rho, first = pm.Normal("rho", shape=3), pm.Normal.dist(0, 100)
        pm.AR("y", rho, pm.HalfNormal("sigma", 2), constant=True, init_dist=first, observed=y)
    return model


def sites(size: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0, np.sqrt(size), (size, 2))


def surface(size: int, rng: np.random.Generator) -> np.ndarray:
    apart = np.sqrt(5) / 2 * np.linalg.norm(sites(size)[:, None] - sites(size), axis=2)
    covariance = (1 + apart + apart**2 / 3) * np.exp(-apart) + 0.1 * np.eye(size)
    return np.linalg.cholesky(covariance) @ rng.normal(size=size)


def process(y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        covariance = pm.HalfNormal("eta", 2) ** 2 * pm.gp.cov.Matern52(2, pm.Gamma("ell", 4, 2))
        marginal = pm.gp.Marginal(cov_func=covariance)
        marginal.marginal_likelihood("y", sites(len(y)), y, pm.Gamma("sigma", 2, 4))
    return model


def speed() -> None:
    rng = np.random.default_rng(1)
    pmi.local_influence(pmi.fit_model(autoregression(series(100, rng))))
    heading("Model", "Points", "Fit (s)", "Every row's curvature (s)", "Peak memory (MB)")
    works = [("AR(2)", autoregression(series(n, rng)), n) for n in (10**4, 10**5, 10**6)]
    for name, model, size in [*works, ("Matérn process", process(surface(1000, rng)), 1000)]:
        fitting, fit = timed(lambda model=model: pmi.fit_model(model), 1)
        judging, _ = timed(lambda fit=fit: pmi.local_influence(fit), 1)
        tracemalloc.start()
        pmi.local_influence(pmi.fit_model(model))
        row(name, f"{size:,}", fitting, judging, round(tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()


def false_alarms(count: int = 400) -> None:
    heading("Data", "Data sets", "Simulations", "Any row flagged", "95% interval")
    for name, draw, build, size in [
        ("AR(2), 100 points", series, autoregression, 100),
        ("Matérn surface, 50 sites", surface, process, 50),
    ]:
        rng, alarms = np.random.default_rng(2), 0
        # One graph serves all the data sets.
        first = fitted_of(pmi.fit_model(build(draw(size, rng))))
        for _ in range(count):
            fit = pmi.Fit(first.with_responses(draw(size, rng)))
            alarms += bool(
                pmi.local_influence(fit, cutoff="calibrated(n_sim=19)", random_seed=rng).flagged
            )
        low, high = stats.binomtest(alarms, count).proportion_ci()
        row(name, count, 19, f"{alarms / count:.1%}", f"{low:.1%} to {high:.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pmi.InfluenceWarning)
    for part in sys.argv[1:] or ["speed", "false_alarms"]:
        {"speed": speed, "false_alarms": false_alarms}[part]()
