"""The distributions under JAX and nutpie."""

import numpy as np
import pymc as pm
import pytest

import pminfluence as pmi
from pminfluence import distributions

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:R-hat")]
Y = np.array([-2.0, -1.1, -0.3, 0.2, 0.4, 0.9, 1.7, 3.0])
LAWS = {
    "SkewNormal": lambda shape: {"alpha": shape},
    "SkewT": lambda shape: {"alpha": shape - 3, "nu": shape},
    "ContaminatedNormal": lambda shape: {"weight": 1 / (1 + shape), "ratio": 3.0},
    "PowerExponential": lambda shape: {"eta": shape},
    "Slash": lambda shape: {"q": shape, "base": "student_t(nu=3)"},
}


@pytest.mark.parametrize("name", LAWS)
def test_jax_gives_the_density_and_its_gradient(name):
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    with pm.Model() as model:
        shapes = LAWS[name](pm.Gamma("shape", 4, 2))
        law = getattr(distributions, name).dist(pm.Normal("mu"), pm.HalfNormal("sigma"), **shapes)
        pm.Censored("y", law, -2.0, 3.0, observed=Y)
    point = np.array([0.6, 0.1, 0.3])
    value, slopes = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))(list(point))
    logp = model.compile_logp(mode="FAST_COMPILE")

    def at(x):
        return logp({own.name: np.array(v) for own, v in zip(model.value_vars, x)})

    assert float(value) == pytest.approx(at(point), rel=1e-12)
    expected = [(at(point + step) - at(point - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(slopes, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("sampler", ["numpyro", "nutpie"])
def test_a_censored_fit_samples(sampler, salinity):
    pytest.importorskip(sampler)
    fit = pmi.fit("salinity ~ lag", salinity, "student_t(nu=4)", left=7)
    options = {"chains": 1, "tune": 300, "random_seed": 0, "progressbar": False}
    idata = fit.sample(300, nuts_sampler=sampler, **options)
    lag = idata.posterior["lag"].values
    assert abs(lag.mean() - fit.params["lag"]) < 0.5 * fit.se["lag"]
    assert lag.std() == pytest.approx(fit.se["lag"], rel=0.4)
    assert idata.log_likelihood["salinity"].shape == (1, 300, 28)
