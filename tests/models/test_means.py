"""The mean and tails of every PyMC law that a response may have, against its own draws."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.distributions import continuous, discrete

from pminfluence._models.graph import ModelGraph
from pminfluence._models.objective import ModelObjective
from pminfluence._models.response import mean_of

LAWS = {
    "AsymmetricLaplace": {"kappa": 2.0, "mu": 1.0, "b": 3.0},
    "Beta": {"alpha": 2.0, "beta": 5.0},
    "Cauchy": {"alpha": 1.0, "beta": 2.0},
    "ChiSquared": {"nu": 3.0},
    "ExGaussian": {"mu": 1.0, "sigma": 2.0, "nu": 4.0},
    "Exponential": {"lam": 3.0},
    "Gamma": {"alpha": 2.0, "beta": 5.0},
    "Gumbel": {"mu": 1.0, "beta": 2.0},
    "HalfCauchy": {"beta": 2.0},
    "HalfNormal": {"sigma": 2.0},
    "HalfStudentT": {"nu": 6.0, "sigma": 2.0},
    "InverseGamma": {"alpha": 6.0, "beta": 2.0},
    "Kumaraswamy": {"a": 2.0, "b": 5.0},
    "Laplace": {"mu": 1.0, "b": 2.0},
    "LogNormal": {"mu": 1.0, "sigma": 0.5},
    "Logistic": {"mu": 1.0, "s": 2.0},
    "LogitNormal": {"mu": 1.0, "sigma": 2.0},
    "Moyal": {"mu": 1.0, "sigma": 2.0},
    "Normal": {"mu": 1.0, "sigma": 2.0},
    "Pareto": {"alpha": 6.0, "m": 2.0},
    "Rice": {"nu": 3.0, "sigma": 2.0},
    "SkewNormal": {"alpha": 3.0, "mu": 1.0, "sigma": 2.0},
    "SkewStudentT": {"a": 6.0, "b": 3.0, "mu": 1.0, "sigma": 2.0},
    "StudentT": {"nu": 6.0, "mu": 1.0, "sigma": 2.0},
    "Triangular": {"lower": 1.0, "upper": 5.0, "c": 2.0},
    "Uniform": {"lower": 1.0, "upper": 5.0},
    "VonMises": {"mu": 0.5, "kappa": 20.0},
    "Wald": {"mu": 2.0, "lam": 3.0, "alpha": 4.0},
    "Weibull": {"alpha": 2.0, "beta": 5.0},
    "Bernoulli": {"p": 0.3},
    "BetaBinomial": {"alpha": 2.0, "beta": 5.0, "n": 9},
    "Binomial": {"n": 9, "p": 0.3},
    "Categorical": {"p": [0.2, 0.3, 0.5]},
    "DiscreteUniform": {"lower": 2, "upper": 7},
    "DiscreteWeibull": {"q": 0.7, "beta": 1.5},
    "Geometric": {"p": 0.3},
    "HyperGeometric": {"N": 20, "k": 7, "n": 5},
    "NegativeBinomial": {"mu": 4.0, "alpha": 2.0},
    "Poisson": {"mu": 4.0},
    "OrderedLogistic": {"eta": 0.5, "cutpoints": np.array([-1.0, 1.0])},
    "OrderedProbit": {"eta": 0.5, "cutpoints": np.array([-1.0, 1.0])},
    "ZeroInflatedPoisson": {"psi": 0.7, "mu": 4.0},
    "ZeroInflatedBinomial": {"psi": 0.7, "n": 9, "p": 0.3},
    "ZeroInflatedNegativeBinomial": {"psi": 0.7, "mu": 4.0, "alpha": 2.0},
    "HurdlePoisson": {"psi": 0.7, "mu": 1.5},
    "HurdleNegativeBinomial": {"psi": 0.7, "mu": 1.5, "alpha": 2.0},
    "HurdleGamma": {"psi": 0.7, "alpha": 2.0, "beta": 5.0},
    "HurdleLogNormal": {"psi": 0.7, "mu": 1.0, "sigma": 0.5},
    "NormalMixture": {"w": [0.3, 0.7], "mu": [1.0, 4.0], "sigma": 2.0},
    "MvNormal": {"mu": [1.0, 4.0], "cov": np.eye(2)},
    "MvStudentT": {"nu": 6.0, "mu": np.array([1.0, 4.0]), "scale": np.eye(2)},
    "Dirichlet": {"a": [2.0, 5.0]},
    "Multinomial": {"n": 9, "p": [0.3, 0.7]},
    "DirichletMultinomial": {"n": 9, "a": [2.0, 5.0]},
}
# The mean of a truncated response is that before truncation. The others can't be drawn here.
LEFT_OUT = {"TruncatedNormal", "Flat", "HalfFlat", "Interpolated", "PolyaGamma"}
WITHOUT_CDF = {"AsymmetricLaplace", "HalfStudentT", "Rice", "SkewNormal", "VonMises"}
WRONG_CDF = {"Wald"}


def test_every_law_is_listed():
    assert {*continuous.__all__, *discrete.__all__} - LEFT_OUT <= {*LAWS, "Lognormal"}


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_a_mean_is_that_of_the_draws_or_unknown(name):
    law = getattr(pm, name).dist(**LAWS[name], size=20_000)
    if (mean := mean_of(law)) is None:
        assert name not in ("Normal", "ExGaussian", "Rice", "Wald", "SkewStudentT", "Poisson")
        return
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        draws = pm.draw(law, random_seed=0)
        found = np.broadcast_to(mean.eval(), draws.shape)[0]
    assert np.all(np.abs(found - draws.mean(axis=0)) < 4.5 * draws.std(axis=0) / np.sqrt(20_000))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in LAWS if not name.startswith(("Mv", "Di", "Mu"))])
def test_the_tails_are_those_of_the_draws_or_unknown(name):
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        draws = pm.draw(getattr(pm, name).dist(**LAWS[name], size=20_000), random_seed=0)
    with pm.Model() as model:
        pm.Normal("unused")
        getattr(pm, name)("y", **LAWS[name], observed=draws[:30])
    objective = ModelObjective(ModelGraph(model, None, "natural"))
    if (tails := objective.tails_at(np.zeros(1))) is None:
        assert name in WITHOUT_CDF | WRONG_CDF
        return
    shares = np.mean([draws[:, None] <= draws[:30], draws[:, None] >= draws[:30]], axis=1)
    if name == "Categorical":  # It has no order, so its p is that of a choice no more probable.
        chances = np.take(LAWS[name]["p"], draws)
        p = np.mean(chances[:, None] <= chances[:30], axis=0)
        shares = np.array([1 - p / 2, p / 2])
    np.testing.assert_allclose(np.exp(tails), shares, atol=2.3 / np.sqrt(20_000))
