"""Everyday kinds of model, each with a planted case and a clean twin.

python tests/zoo/zoo.py [NAME ...] samples them again, and stores the draws in draws/.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import special, stats

N, CASE = 80, 20
DRAWS = Path(__file__).parent / "draws"
ZOO = {}
BAMBI = ("categorical", "distributional", "spline", "grouped_counts")


def kind(build):
    ZOO[build.__name__] = build
    return build


def shares(step, size=N):
    """Evenly spread and scrambled, so that a clean twin has no case that is odd by chance."""
    return (np.arange(size) * step % size + 0.5) / size


U, X, W = shares(31), 4 * shares(1) - 2, 2 * shares(13) - 1
Z = special.ndtri(U)
GROUP = np.arange(N) % 10


def put(values, planted, value):
    values = np.array(values)
    if planted:
        values[CASE] = value
    return values


def line(x=X, name=""):
    return pm.Normal(f"a{name}", 0, 5) + pm.Normal(f"b{name}", 0, 5) * x


def scale(name="sigma"):
    return pm.HalfNormal(name, 5)


def bambi(formula, family="gaussian", **columns):
    import bambi as bmb

    formula = bmb.Formula(*formula) if isinstance(formula, tuple) else formula
    return bmb.Model(formula, pd.DataFrame({"x": X, **columns}), family=family)


@kind
def linear(planted):
    pm.Normal("y", line(), scale(), observed=put(1 + X + Z, planted, 9))


@kind
def robust(planted):
    y = put(1 + X + stats.t.ppf(U, 7), planted, -25)
    pm.StudentT("y", nu=7, mu=line(put(X, planted, 40)), sigma=scale(), observed=y)


@kind
def logistic(planted):
    y = put(special.expit(1.5 * X) > U, planted, False)
    pm.Bernoulli("y", logit_p=line(put(X, planted, 15)), observed=y)


@kind
def probit(planted):
    y = put(stats.binom.ppf(U, 20, special.ndtr(0.7 * X)), planted, 19)
    pm.Binomial("y", 20, pm.math.invprobit(line()), observed=y.astype(int))


@kind
def poisson(planted):
    years = 2 + W
    y = put(stats.poisson.ppf(U, years * np.exp(1 + 0.4 * X)), planted, 40)
    pm.Poisson("y", years * pt.exp(line()), observed=y.astype(int))


@kind
def negative_binomial(planted):
    y = put(stats.nbinom.ppf(U, 4, 4 / (4 + np.exp(2 + 0.4 * X))), planted, 120)
    pm.NegativeBinomial("y", pt.exp(line()), pm.Gamma("alpha", 2, 0.2), observed=y.astype(int))


@kind
def beta_binomial(planted):
    p = special.expit(0.8 * X - 1)
    y = put(stats.betabinom.ppf(U, 30, 25 * p, 25 * (1 - p)), planted, 30)
    p, size = pt.sigmoid(line()), pm.Gamma("size", 2, 0.1)
    pm.BetaBinomial("y", p * size, (1 - p) * size, 30, observed=y.astype(int))


@kind
def gamma(planted):
    y, shape = (
        put(stats.gamma.ppf(U, 5) / 5 * np.exp(0.5 * X), planted, 9),
        pm.Gamma("shape", 2, 0.2),
    )
    pm.Gamma("y", shape, shape / pt.exp(line()), observed=y)


@kind
def lognormal(planted):
    pm.LogNormal("y", line(), scale(), observed=put(np.exp(X + 0.4 * Z), planted, 30))


@kind
def inverse_gaussian(planted):
    y = put(stats.invgauss.ppf(U, np.exp(0.3 * X) / 8, scale=8), planted, 0.02)
    pm.Wald("y", mu=pt.exp(line()), lam=pm.HalfNormal("lam", 20), observed=y)


@kind
def proportions(planted):
    p = special.expit(0.7 * X)
    y = put(stats.beta.ppf(U, 30 * p, 30 * (1 - p)), planted, 0.99)
    pm.Beta("y", mu=pt.sigmoid(line()), nu=pm.HalfNormal("nu", 50), observed=y)


@kind
def ordinal(planted):
    y = put(np.digitize(1.5 * X + special.logit(U), [-1.5, 0, 1.5]), planted, 0)
    order = {"transform": pm.distributions.transforms.ordered, "initval": np.array([-1.0, 0, 1])}
    cuts = pm.Normal("cuts", [-1, 0, 1], 3, shape=3, **order)
    eta = pm.Normal("b", 0, 5) * put(X, planted, 12)
    pm.OrderedLogistic("y", eta, cuts, compute_p=False, observed=y)


@kind
def categorical(planted):
    p = special.softmax(np.outer(X, [0, 1.2, -1.2]), axis=1)
    y = put(np.array(list("abc"))[np.sum(p.cumsum(axis=1) < U[:, None], axis=1)], planted, "c")
    return bambi("y ~ x", "categorical", y=y, x=put(X, planted, 12))


@kind
def zero_inflated(planted):
    y = put(stats.poisson.ppf(U, np.exp(1.5 + 0.4 * X)) * (shares(13) > 0.3), planted, 35)
    pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 2), pt.exp(line()), observed=y.astype(int))


@kind
def hurdle(planted):
    y = put(np.exp(0.5 * X + 0.4 * Z) * (shares(13) > 0.3), planted, 40)
    pm.HurdleLogNormal("y", pm.Beta("psi", 2, 2), line(), scale(), observed=y)


@kind
def mixture(planted):
    y = put(np.where(shares(13) < 0.4, -3, 3) + Z, planted, 14)
    order = {"transform": pm.distributions.transforms.ordered, "initval": np.array([-2.0, 2])}
    means = pm.Normal("means", [-2, 2], 3, shape=2, **order)
    pm.NormalMixture("y", pm.Dirichlet("w", np.full(2, 3.0)), means, scale(), observed=y)


@kind
def survival(planted):
    time, end = stats.weibull_min.ppf(U, 2) * np.exp(0.4 * X), 1.6 + W
    time, end = put(time, planted, 9), put(end, planted, 9)
    law = pm.Weibull.dist(pm.Gamma("shape", 3, 1.5), pt.exp(line()))
    pm.Censored("y", law, None, np.where(time >= end, end, np.inf), observed=np.minimum(time, end))


@kind
def truncated(planted):
    y = put(stats.truncnorm.ppf(U, -(2 + X), np.inf, 2 + X), planted, 11)
    pm.TruncatedNormal("y", line(), scale(), lower=0, observed=y)


@kind
def distributional(planted):
    return bambi(("y ~ x", "sigma ~ x"), y=put(X + Z * np.exp(0.4 * X), planted, 6))


@kind
def spline(planted):
    return bambi("y ~ bs(x, df=5)", y=put(np.sin(1.5 * X) + 0.3 * Z, planted, 2))


@kind
def saturation(planted):
    dose = X + 2.2
    mean = pm.LogNormal("top", 2, 1) * dose / (pm.LogNormal("half", 0, 1) + dose)
    pm.Normal("y", mean, scale(), observed=put(10 * dose / (1 + dose) + 0.5 * Z, planted, 10.5))


@kind
def measurement_error(planted):
    true = pm.Normal("true", 0, pm.HalfNormal("spread", 3), shape=N)
    pm.Normal("x", true, 0.3, observed=X + 0.3 * special.ndtri(shares(13)))
    pm.Normal("y", line(true), scale(), observed=put(1 + X + 0.5 * Z, planted, 6))


@kind
def item_response(planted):
    item, ability = np.arange(N) // 10, special.ndtri(shares(3, 10))
    y = put(stats.binom.ppf(U, 20, special.expit(ability[GROUP] - item / 4 + 1)), planted, 20)
    person = pm.Normal("ability", 0, pm.Gamma("spread", 3, 3), shape=10)
    logits = person[GROUP] - pm.Normal("difficulty", 0, 2, shape=8)[item]
    pm.Binomial("y", 20, logit_p=logits, observed=y.astype(int))


@kind
def meta_analysis(planted):
    errors = 0.3 + 0.3 * shares(7, 25)
    y = put(0.5 + np.hypot(errors, 0.4) * special.ndtri(shares(11, 25)), planted, 6)
    effects = pm.Normal("mu", 0, 5) + pm.HalfNormal("tau", 2) * pm.Normal("z", shape=25)
    pm.Normal("y", effects, errors, observed=y)


def many_predictors(planted, coefficients):
    design = np.column_stack([2 * shares(step) - 1 for step in (1, 7, 13, 17, 23, 37)])
    y = put(2 * design[:, 0] - design[:, 1] + 0.5 * Z, planted, 5)
    pm.Normal("y", pm.Normal("a", 0, 5) + design @ coefficients, scale(), observed=y)


@kind
def horseshoe(planted):
    widths = pm.HalfCauchy("tau", 0.5) * pm.HalfCauchy("local", 1, shape=6)
    many_predictors(planted, pm.Deterministic("beta", widths * pm.Normal("z", shape=6)))


@kind
def lasso(planted):
    many_predictors(planted, pm.Laplace("beta", 0, 0.3, shape=6))


@kind
def change_point(planted):
    times = np.arange(N)
    y = put(stats.poisson.ppf(U, np.where(times < 45, 3, 9)), planted, 22)
    before = times < pm.DiscreteUniform("switch", 1, N - 1)
    rate = pt.switch(before, pm.Exponential("early", 0.2), pm.Exponential("late", 0.2))
    pm.Poisson("y", rate, observed=y.astype(int))


@kind
def broken_stick(planted):
    knot = pm.Normal("knot", 0, 0.5)
    mean = line() + pm.Normal("bend", 0, 5) * pt.softplus(5 * (X - knot)) / 5
    pm.Normal("y", mean, scale(), observed=put(2 * np.maximum(X, 0) + 0.3 * Z, planted, 3))


@kind
def grouped_counts(planted):
    rate = np.exp(1.5 + 0.3 * X + 0.4 * special.ndtri(shares(3, 10))[GROUP])
    y = put(stats.poisson.ppf(U, rate), planted, 40).astype(int)
    return bambi("y ~ x + (1 | site)", "poisson", y=y, site=GROUP)


@kind
def directions(planted):
    y = put(0.3 * X + stats.vonmises.ppf(U, 12), planted, 2.6)
    mean = 2 * pt.arctan(pm.Normal("a", 0, 0.5) + pm.Normal("b", 0, 0.5) * X)
    pm.VonMises("y", mean, pm.HalfNormal("kappa", 20), observed=y)


@kind
def median(planted):
    y = put(X + 0.5 * stats.laplace.ppf(U), planted, 14)
    pm.AsymmetricLaplace("y", q=0.5, mu=line(), b=pm.HalfNormal("rate", 5), observed=y)


@kind
def two_outcomes(planted):
    y = put(np.c_[X + Z, X + 0.8 * Z + 0.5 * special.ndtri(shares(13))], planted, [2, -5])
    root = pm.LKJCholeskyCov("root", 2, 2, pm.HalfNormal.dist(3), store_in_trace=False)[0]
    pm.MvNormal("y", X[:, None] * pm.Normal("b", 0, 5, shape=2), chol=root, observed=y)


def model_of(name, planted):
    if name in BAMBI:
        return ZOO[name](planted)
    with pm.Model() as model:
        ZOO[name](planted)
    return model


def posterior_of(name, planted):
    with np.load(DRAWS / f"{name}.npz") as stored:
        drawn = {key[1:]: own for key, own in stored.items() if key[0] == str(int(planted))}
    variables = {
        key: (["chain", "draw", *(f"{key}_dim_{i}" for i in range(own.ndim - 2))], own)
        for key, own in drawn.items()
    }
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})


def prepare(name):
    arrays = {}
    for planted in (False, True):
        model = model_of(name, planted)
        options = {"chains": 2, "cores": 1, "tune": 500, "random_seed": 1, "progressbar": False}
        options |= {"draws": 900, "compute_convergence_checks": False}
        idata = model.fit(**options) if name in BAMBI else pm.sample(model=model, **options)
        free = [*idata.posterior.data_vars] if name in BAMBI else [rv.name for rv in model.free_RVs]
        for key in free:
            own = idata.posterior[key].values[:, ::3]
            arrays[f"{int(planted)}{key}"] = own.astype("float32") if own.dtype == float else own
    np.savez_compressed(DRAWS / f"{name}.npz", **arrays)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for chosen in sys.argv[1:] or ZOO:
        prepare(chosen)
