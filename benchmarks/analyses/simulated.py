"""Common kinds of model that the real analyses lack, on simulated data."""

import numpy as np
import pymc as pm
from scipy import special

SIMULATED = {}


def simulated(build):
    def model():
        with pm.Model() as built:
            build(np.random.default_rng(0), built)
        return built

    SIMULATED[build.__name__] = model
    return model


@simulated
def nested_counts(rng, model):
    """Overdispersed counts on 60 plots, which lie in 12 sites."""
    plot, rain = np.repeat(np.arange(60), 8), rng.normal(size=480)
    mean = np.exp(1 + 0.3 * rain + rng.normal(0, 0.5, 12)[plot // 5] + rng.normal(0, 0.3, 60)[plot])
    model.add_coords({"site": range(12), "plot": range(60)})
    by_site = pm.HalfNormal("sd_site", 1) * pm.Normal("z_site", dims="site")
    by_plot = pm.HalfNormal("sd_plot", 1) * pm.Normal("z_plot", dims="plot")
    log_mean = (
        pm.Normal("a", 0, 2) + pm.Normal("b_rain") * rain + by_site[plot // 5] + by_plot[plot]
    )
    counts = rng.negative_binomial(5, 5 / (5 + mean))
    pm.NegativeBinomial("y", pm.math.exp(log_mean), pm.Gamma("shape", 2, 0.2), observed=counts)


@simulated
def ratings(rng, model):
    X = rng.normal(size=(800, 3))
    stars = np.digitize(X @ [0.8, -0.4, 0.0] + rng.logistic(size=800), [-2, -0.5, 0.5, 2])
    ordered = pm.distributions.transforms.ordered
    cuts = pm.Normal("cuts", [-2, -1, 1, 2], 2, transform=ordered, initval=[-2, -1, 1, 2])
    pm.OrderedLogistic("y", X @ pm.Normal("b", shape=3), cuts, observed=stars, compute_p=False)


@simulated
def smooth_curve(rng, model):
    """A Gaussian process in 25 basis functions, beside a treatment."""
    time, treated = np.sort(rng.uniform(0, 10, 300)), rng.integers(2, size=300)
    kernel = pm.HalfNormal("height", 2) ** 2 * pm.gp.cov.Matern52(
        1, pm.InverseGamma("length", 5, 8)
    )
    curve = pm.gp.HSGP([25], c=1.5, cov_func=kernel).prior("curve", X=time[:, None])
    y = np.sin(time) + 0.4 * treated + rng.normal(0, 0.5, 300)
    pm.Normal("y", curve + pm.Normal("effect") * treated, pm.HalfNormal("sigma"), observed=y)


@simulated
def sparse_regression(rng, model):
    """Three of 30 predictors matter, under a horseshoe."""
    X = rng.normal(size=(150, 30))
    scales = pm.HalfNormal("overall", 0.1) * pm.HalfStudentT("local", 3, shape=30)
    beta = pm.Deterministic("beta", scales * pm.Normal("z", shape=30))
    y = X[:, :3] @ [1.0, -0.7, 0.5] + rng.normal(size=150)
    pm.Normal("y", pm.Normal("a") + X @ beta, pm.HalfNormal("sigma", 2), observed=y)


@simulated
def choices(rng, model):
    """Among four ways to travel, by their prices."""
    price = rng.gamma(4, 0.5, (1000, 4))
    chances = special.softmax([0, 0.5, -0.3, 0.2] - 0.9 * price, axis=1)
    chosen = (chances.cumsum(axis=1) < rng.random((1000, 1))).sum(axis=1)
    utility = pm.ZeroSumNormal("liking", shape=4) + pm.Normal("by_price") * price
    pm.Categorical("y", logit_p=utility, observed=chosen)
