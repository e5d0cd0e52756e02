"""Each law's mean in a contrast, against the mean of simulated responses."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from exact_posteriors import tree_of

import pminfluence as pmi
from pminfluence._core.compat import as_datatree, as_native
from pminfluence._posterior.quantities import quantities_of
from pminfluence._posterior.reading import read_posterior

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
exp, sigmoid, own = pt.exp, pt.sigmoid, pmi.distributions


def shares(m):
    return pt.special.softmax(pt.stack([m, -m, 0 * m], axis=-1), axis=-1)


def cut(law, lower=None, upper=None):
    return pm.Truncated, law, lower, upper


# A hurdle's counts are drawn by rejection, and PyMC sets aside room for every try.
FEW_TRIES = {"max_n_steps": 100}
# For a linear predictor m: the law and its arguments.
LAWS = {
    "normal": lambda m: (pm.Normal, m, 2),
    "student_t": lambda m: (pm.StudentT, 5, {"mu": m, "sigma": 2}),
    "laplace": lambda m: (pm.Laplace, m, 1),
    "asymmetric_laplace": lambda m: (pm.AsymmetricLaplace, {"kappa": exp(m), "mu": m, "b": 2}),
    "logistic": lambda m: (pm.Logistic, m, 1),
    "gumbel": lambda m: (pm.Gumbel, m, exp(m)),
    "moyal": lambda m: (pm.Moyal, m, exp(m)),
    "skew_normal": lambda m: (pm.SkewNormal, {"mu": m, "sigma": 2, "alpha": 3 * m}),
    "skew_student_t": lambda m: (pm.SkewStudentT, 5, 3, {"mu": m, "sigma": exp(m)}),
    "ex_gaussian": lambda m: (pm.ExGaussian, m, 1, {"nu": exp(m)}),
    "lognormal": lambda m: (pm.LogNormal, m, 0.7),
    "gamma": lambda m: (pm.Gamma, 3, exp(m)),
    "inverse_gamma": lambda m: (pm.InverseGamma, 5, exp(m)),
    "exponential": lambda m: (pm.Exponential, exp(m)),
    "weibull": lambda m: (pm.Weibull, 1.5, exp(m)),
    "wald": lambda m: (pm.Wald, exp(m), 3),
    "rice": lambda m: (pm.Rice, exp(m), 0.7),
    "pareto": lambda m: (pm.Pareto, 4 + exp(m), 1),
    "half_normal": lambda m: (pm.HalfNormal, exp(m)),
    "half_student_t": lambda m: (pm.HalfStudentT, 6, exp(m)),
    "beta": lambda m: (pm.Beta, exp(m), 2),
    "kumaraswamy": lambda m: (pm.Kumaraswamy, exp(m), 2),
    "uniform": lambda m: (pm.Uniform, -3, 3 + exp(m)),
    "triangular": lambda m: (pm.Triangular, -3, 3, m),
    "bernoulli": lambda m: (pm.Bernoulli, sigmoid(m)),
    "binomial": lambda m: (pm.Binomial, 7, sigmoid(m)),
    "beta_binomial": lambda m: (pm.BetaBinomial, {"n": 7, "alpha": exp(m), "beta": 2}),
    "poisson": lambda m: (pm.Poisson, exp(m)),
    "negative_binomial": lambda m: (pm.NegativeBinomial, exp(m), 2),
    "geometric": lambda m: (pm.Geometric, sigmoid(m)),
    "zero_inflated_poisson": lambda m: (pm.ZeroInflatedPoisson, sigmoid(m), exp(m)),
    "zero_inflated_binomial": lambda m: (pm.ZeroInflatedBinomial, 0.7, 7, sigmoid(m)),
    "zero_inflated_nb": lambda m: (pm.ZeroInflatedNegativeBinomial, 0.7, exp(m), 2),
    "hurdle_poisson": lambda m: (pm.HurdlePoisson, sigmoid(m), 2 * exp(m), FEW_TRIES),
    "hurdle_nb": lambda m: (pm.HurdleNegativeBinomial, 0.7, 3 * exp(m), 2, FEW_TRIES),
    "hurdle_gamma": lambda m: (pm.HurdleGamma, sigmoid(m), 3, exp(m)),
    "hurdle_lognormal": lambda m: (pm.HurdleLogNormal, 0.7, m, 0.6),
    "normal_mixture": lambda m: (pm.NormalMixture, [0.3, 0.7], pt.stack([m, -2 * m], axis=-1), 1),
    "mixture": lambda m: (pm.Mixture, [0.3, 0.7], [pm.Normal.dist(m), pm.Gamma.dist(3, exp(m))]),
    "truncated_normal": lambda m: (pm.TruncatedNormal, m, 1, {"lower": 1.5}),
    "truncated_normal_within": lambda m: cut(pm.Normal.dist(m, 2), -1, 4),
    "truncated_t": lambda m: cut(pm.StudentT.dist(6, mu=m, sigma=2), None, 0.5),
    "truncated_logistic": lambda m: cut(pm.Logistic.dist(m, 1), -0.5, 3),
    "truncated_laplace": lambda m: cut(pm.Laplace.dist(m, 1), 0.3),
    "truncated_lognormal": lambda m: cut(pm.LogNormal.dist(m, 1), 0.5, 4),
    "truncated_gamma": lambda m: cut(pm.Gamma.dist(3, exp(m)), 1),
    "truncated_inverse_gamma": lambda m: cut(pm.InverseGamma.dist(3, exp(m)), None, 2),
    "truncated_exponential": lambda m: cut(pm.Exponential.dist(exp(m)), 0.2, 3),
    "truncated_beta": lambda m: cut(pm.Beta.dist(exp(m), 2), 0.1, 0.8),
    "truncated_poisson": lambda m: cut(pm.Poisson.dist(3 * exp(m)), 2, 7),
    "truncated_nb": lambda m: cut(pm.NegativeBinomial.dist(3 * exp(m), 2), None, 6),
    "truncated_binomial": lambda m: cut(pm.Binomial.dist(7, sigmoid(m)), 2),
    "categorical": lambda m: (pm.Categorical, shares(m)),
    "ordered_logistic": lambda m: (pm.OrderedLogistic, m, [-0.5, 1.0]),
    "ordered_probit": lambda m: (pm.OrderedProbit, m, [-0.5, 1.0]),
    "multinomial": lambda m: (pm.Multinomial, 7, shares(m)),
    "dirichlet_multinomial": lambda m: (pm.DirichletMultinomial, 7, 5 * shares(m)),
    "dirichlet": lambda m: (pm.Dirichlet, 9 * shares(m)),
    "mv_normal": lambda m: (pm.MvNormal, 3 * shares(m), np.eye(3)),
    "our_skew_normal": lambda m: (own.SkewNormal, {"mu": m, "sigma": exp(m), "alpha": 3}),
    "our_skew_t": lambda m: (own.SkewT, {"mu": m, "sigma": exp(m), "alpha": 3, "nu": 6}),
}
ON_PYMC_5 = "rice", "hurdle_gamma", "hurdle_nb", "truncated_t", "dirichlet_multinomial", "wald"


def variable(name, m, **options):
    law, *given = LAWS[name](m)
    keywords = given.pop() if isinstance(given[-1], dict) else {}
    return law("y", *given, **keywords, **options) if options else law.dist(*given, **keywords)


def simulated(name, m, count):
    """A truncated law's by rejection, for PyMC's own way is slow until it is compiled."""
    law, *given = LAWS[name](m := pt.as_tensor(np.full(count, m)))
    if law is not pm.Truncated:
        return pm.draw(variable(name, m), random_seed=1, mode="FAST_COMPILE")
    base, lower, upper = given
    y = pm.draw(base, 3, random_seed=1, mode="FAST_COMPILE").ravel()
    return y[(y >= (lower or -np.inf)) & (y <= (upper or np.inf))]


def as_means(y, name):
    """For each response, what its mean is taken of."""
    if name.startswith(("categorical", "ordered", "cumulative", "sratio")):
        return np.eye(3)[np.asarray(y, int)]
    return y / 7 if "nomial" in name and "negative" not in name else y


def first_draw(tree, model, stated):
    return quantities_of(read_posterior(tree, model), {"q": stated}).values[0]


def assert_near(ours, before, after):
    error = np.sqrt(before.var(axis=0) / len(before) + after.var(axis=0) / len(after))
    truth = after.mean(axis=0) - before.mean(axis=0)
    assert np.abs(ours - truth).max() < 4 * error.max() < 0.2 * np.abs(truth).max()


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.pymc] * (x in ON_PYMC_5)) for x in LAWS]
)
def test_of_each_pymc_likelihood(name):
    x = np.linspace(-0.5, 0.5, 6)
    with pm.Model() as model:
        variable(name, pm.Normal("b") * pm.Data("x", x), observed=simulated(name, 0.0, 20)[:6])
    tree = tree_of(b=np.linspace(1.0, 1.1, 40).reshape(2, 20))
    count = 5000 if name == "dirichlet_multinomial" else 40_000
    before, after = (as_means(simulated(name, m, count), name) for m in (-0.5, 1.0))
    assert_near(first_draw(tree, model, pmi.contrast("x", -0.5, 1)), before, after)
    assert_near(first_draw(tree, model, pmi.prediction({"x": [1.0, 1.0]})), 0 * before, after)


@pytest.mark.parametrize(
    ("law", "said"),
    [
        (lambda m: (pm.Cauchy, m, 1), "'cauchy', has no mean"),
        (lambda m: cut(pm.Gumbel.dist(m, 1), -1), "a truncated 'gumbel'"),
    ],
)
def test_a_law_with_no_known_mean_is_refused(law, said):
    with pm.Model() as model:
        kind, *given = law(pm.Normal("b") * pm.Data("x", np.arange(6.0)))
        kind("y", *given, observed=np.arange(6.0))
    with pytest.raises(pmi.InputError, match=said):
        first_draw(tree_of(b=np.linspace(0, 1, 40).reshape(2, 20)), model, pmi.contrast("x", 0, 1))


FAMILIES = {
    **dict.fromkeys(["gaussian", "t", "laplace", "asymmetriclaplace"], "real"),
    **dict.fromkeys(["gamma", "wald", "exponential", "weibull"], "size"),
    **dict.fromkeys(["hurdle_gamma", "hurdle_lognormal"], "amount"),
    **dict.fromkeys(["poisson", "negativebinomial", "hurdle_poisson"], "count"),
    **dict.fromkeys(["zero_inflated_poisson", "zero_inflated_negativebinomial"], "count"),
    "hurdle_negativebinomial": "count",
    **dict.fromkeys(["binomial", "beta_binomial", "zero_inflated_binomial"], "p(count, n)"),
    **dict.fromkeys(["categorical", "cumulative", "sratio"], "grade"),
    **dict.fromkeys(["multinomial", "dirichlet_multinomial"], "c(count, coin, rest)"),
    "beta": "share",
    "bernoulli": "coin",
    "gaussian, truncated": "truncated(size, 0.05)",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.pymc] * (x in ("sratio", "zero_inflated_binomial")))
        for x in FAMILIES
    ],
)
def test_of_each_bambi_family(name):
    bambi, family, i = pytest.importorskip("bambi"), name.partition(",")[0], np.arange(12)
    data = pd.DataFrame({"x": np.sin(i), "real": np.cos(i), "size": 0.2 + i / 5, "n": 7})
    data = data.assign(count=i % 4, coin=i % 2, share=(i + 1) / 14, amount=i % 3 * 0.7)
    data = data.assign(rest=7 - i % 4 - i % 2, grade=pd.Categorical(i % 3, ordered=True))
    priors = dict.fromkeys(["Intercept", "x"], bambi.Prior("Normal", mu=0, sigma=1))
    link = {"link": "log"} if family in ("gamma", "wald") else {}
    model = bambi.Model(
        f"{FAMILIES[name]} ~ x", data, family=family, auto_scale=False, priors=priors, **link
    )
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        model.build()
        names = [rv.name.removesuffix("_centered") for rv in model.backend.model.free_RVs]
        prior = as_datatree(model.prior_predictive(draws=1, random_seed=1))["prior"].to_dataset()
        fixed = {
            "x": 0.8,
            "Intercept": 2 if "hurdle" in name else 0.3,
            "psi": 0.7,
            "nu": 6,
            "sigma": 0.7,
            "kappa": 1.5,
        }
        fixed["threshold"] = np.array([-0.5, 1.0])
        one = xr.Dataset({x: prior[x] * 0.0 + fixed.get(x, 2.0) for x in names})
        one["x"] = one["x"] * (1 - np.arange(one["x"].size) if one["x"].ndim > 2 else 1)
        draws = one.isel(draw=np.zeros(2000, int)).assign_coords(draw=np.arange(2000))
        responses = []
        for x in -1.0, 1.0:
            given = as_native(xr.DataTree.from_dict({"posterior": draws}))
            tree = as_datatree(
                model.predict(given, "response", data.assign(x=x), inplace=False, random_seed=1)
            )
            group = tree["predictions" if "predictions" in tree else "posterior_predictive"]
            (y,) = (
                y.values
                for key, y in group.items()
                if key.startswith(FAMILIES[name][:2]) or key == FAMILIES[name]
            )
            y = as_means(y.reshape(-1, *y.shape[3:]), family)
            # Bambi's own draws are not truncated.
            responses.append(y[y > 0.05] if "truncated" in name else y)
        some = draws.isel(draw=slice(40))
        some["x"] = some["x"] * (1 + some["draw"] / 100)
        ours = first_draw(
            xr.DataTree.from_dict({"posterior": some}), model, pmi.contrast("x", -1, 1)
        )
    assert_near(ours, *responses)
