import itertools
import pickle

import cloudpickle
import exact
import mpmath as mp
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pminfluence as pmi
from pminfluence._graphs.calculus import scalars, taylor_terms
from pminfluence._graphs.compiling import compiled
from pminfluence.distributions import (
    ContaminatedNormal,
    PowerExponential,
    SkewNormal,
    SkewT,
    Slash,
)


def evaluate(function, dist, z):
    value = pt.dvector()
    return compiled([value], [function(dist, value)])(np.asarray(z, dtype=float))[0]


DEPTHS = np.array([-40, -6, -0.5, -1e-4, 0, 1e-7, 0.02, 1.3, 40])


@pytest.mark.slow
@pytest.mark.parametrize("nu", [None, 0.5, 2.1, 30, 1e6])
@pytest.mark.parametrize("alpha", [-50, -1.2, 0, 0.05, 50])
def test_skew_log_cdf_matches_mpmath(alpha, nu):
    dist = SkewNormal.dist(alpha=alpha) if nu is None else SkewT.dist(alpha=alpha, nu=nu)
    expected = [float(exact.skew_cdf(z, alpha, nu)) for z in DEPTHS]
    np.testing.assert_allclose(evaluate(pm.logcdf, dist, DEPTHS), expected, rtol=1e-8, atol=1e-300)


@pytest.mark.parametrize(("z", "alpha", "nu"), [(-3, 2, 3), (-0.2, -5, 0.5), (-9, 0.7, None)])
def test_skew_log_cdf_is_the_integral_of_the_density(z, alpha, nu):
    if nu is None:
        dist, density = SkewNormal.dist(alpha=alpha), lambda x: exact.skew_normal(x, alpha)
        expected = exact.log_quad(density, [z - 10, z - 1, z - 0.1, z])
    else:
        dist, density = SkewT.dist(alpha=alpha, nu=nu), lambda x: exact.skew_t(x, alpha, nu)
        expected = exact.left_tail(density, z)
    assert evaluate(pm.logcdf, dist, [z])[0] == pytest.approx(float(expected), rel=1e-9)


@pytest.mark.parametrize(("alpha", "nu"), list(itertools.product([-50, 1.5], [0.5, 4, 200])))
def test_skew_t_density_matches_mpmath(alpha, nu):
    expected = [float(exact.skew_t(z, alpha, nu)) for z in DEPTHS]
    found = evaluate(pm.logp, SkewT.dist(alpha=alpha, nu=nu), DEPTHS)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


BASES = {
    "normal": exact.normal,
    "logistic": exact.logistic,
    "student_t(nu=2)": lambda z: exact.student(z, 2),
    "contaminated_normal(weight=0.1, ratio=30)": lambda z: exact.contaminated(z, 0.1, 30),
    "power_exponential(eta=0.6)": lambda z: exact.power(z, 0.6),
    "power_exponential(eta=3)": lambda z: exact.power(z, 3),
}
FAR = np.array([0, 1e-9, -0.7, 2.5, 30, -1e4])


@pytest.mark.slow
@pytest.mark.parametrize("q", [0.5, 3, 40])
@pytest.mark.parametrize("base", BASES)
def test_slash_density_matches_mpmath(base, q):
    expected = [float(exact.slash(BASES[base], z, q)) for z in FAR]
    found = evaluate(pm.logp, Slash.dist(q=q, base=base), FAR)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def slash_normal(z, q):
    z = abs(mp.mpf(z))
    if z == 0:
        return mp.npdf(0) * q / (q + 1)
    order = mp.mpf(q + 1) / 2
    return q * mp.npdf(0) * 2 ** (order - 1) * mp.gammainc(order, 0, z * z / 2) / z ** (q + 1)


@pytest.mark.slow
@pytest.mark.parametrize(("q", "inner"), [(3, 6), (2, 2), (2, 2.001), (1, 300)])
def test_nested_slash_matches_mpmath(q, inner):
    expected = [float(exact.slash(lambda x: mp.log(slash_normal(x, inner)), z, q)) for z in FAR]
    found = evaluate(pm.logp, Slash.dist(q=q, base=f"slash(normal, q={inner})"), FAR)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("eta", [0.3, 0.75, 1, 2, 8])
def test_power_exponential_matches_mpmath(eta):
    z = np.array([0, -1e-6, -0.4, -1.1, -1.5, -(40 ** (1 / eta))])
    dist = PowerExponential.dist(eta=eta)
    tails = [mp.gammainc(1 / (2 * eta), abs(x) ** (2 * eta) / 2, regularized=True) / 2 for x in z]
    np.testing.assert_allclose(
        evaluate(pm.logcdf, dist, z), [float(mp.log(t)) for t in tails], 1e-9
    )
    np.testing.assert_allclose(
        evaluate(pm.logp, dist, FAR), [float(exact.power(x, eta)) for x in FAR]
    )


def test_contaminated_normal_matches_mpmath():
    found = evaluate(pm.logp, ContaminatedNormal.dist(weight=0.2, ratio=4), FAR)
    np.testing.assert_allclose(found, [float(exact.contaminated(z, 0.2, 4)) for z in FAR], 1e-13)


@pytest.mark.parametrize("base", BASES)
def test_slash_tends_to_its_base(base):
    z = [0, 0.5, -1.2]
    gaps = [
        np.abs(
            evaluate(pm.logp, Slash.dist(q=q, base=base), z) - [float(BASES[base](x)) for x in z]
        )
        for q in (1e2, 1e4, 1e6)
    ]
    assert gaps[2].max() < gaps[1].max() / 50 < gaps[0].max() / 2500
    assert gaps[2].max() < 2e-5


BUILDERS = {
    "skew_normal": (lambda m, s, a: SkewNormal.dist(m, s, a), [-2.0]),
    "skew_t": (lambda m, s, a, nu: SkewT.dist(m, s, a, nu=nu), [1.5, 3.0]),
    "contaminated": (
        lambda m, s, w, r: ContaminatedNormal.dist(m, s, weight=w, ratio=r),
        [0.2, 3.0],
    ),
    "power": (lambda m, s, eta: PowerExponential.dist(m, s, eta), [1.6]),
    "slash_t": (lambda m, s, q, nu: Slash.dist(m, s, q=q, base="student_t", nu=nu), [2.0, 4.0]),
    "slash_slash": (
        lambda m, s, q, p: Slash.dist(m, s, q=q, base="slash(normal)", base_q=p),
        [3.0, 3.0],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("function", [pm.logp, pm.logcdf])
@pytest.mark.parametrize("name", BUILDERS)
def test_derivatives_match_differences(name, function):
    build, shapes = BUILDERS[name]
    point = np.array([0.5, 1.3, *shapes])
    value, *variables = scalars(1 + len(point))
    terms = taylor_terms(function(build(*variables), value), variables, 2)
    program = compiled([value, *variables], terms)
    upper = list(zip(*np.triu_indices(len(point))))
    for y in (-9.0, -0.4, 0.5, 2.2):
        found = np.array(program(y, *point))
        slopes = [
            (np.array(program(y, *(point + step))) - np.array(program(y, *(point - step)))) / 2e-5
            for step in 1e-5 * np.eye(len(point))
        ]
        expected = [s[0] for s in slopes] + [slopes[a][1 + b] for a, b in upper]
        np.testing.assert_allclose(found[1:], expected, rtol=2e-6, atol=2e-6)


@pytest.mark.parametrize("name", BUILDERS)
def test_draws_follow_the_distribution(name):
    build, shapes = BUILDERS[name]
    dist = build(0.5, 1.3, *shapes)
    draws = pm.draw(build(np.full(20_000, 0.5), 1.3, *shapes), random_seed=1)
    assert stats.kstest(draws, lambda y: np.exp(evaluate(pm.logcdf, dist, y))).pvalue > 0.001


def test_censoring_on_either_side_keeps_the_far_tail():
    left = pm.Censored.dist(SkewNormal.dist(alpha=2), lower=-40, upper=None)
    right = pm.Censored.dist(SkewNormal.dist(alpha=-2), lower=None, upper=40)
    expected = float(exact.skew_cdf(-40, 2))
    assert evaluate(pm.logp, left, [-40])[0] == pytest.approx(expected, rel=1e-9)
    assert evaluate(pm.logp, right, [40])[0] == pytest.approx(expected, rel=1e-9)


def test_infinite_values_and_bad_shapes():
    dist = SkewT.dist(alpha=1, nu=3)
    assert list(evaluate(pm.logcdf, dist, [-np.inf, np.inf])) == [-np.inf, 0]
    assert evaluate(pm.logp, SkewT.dist(alpha=1, nu=-1), [0.3])[0] == -np.inf
    with pytest.raises(pmi.InputError, match="'nu'"):
        Slash.dist(q=2, base="student_t")
    with pytest.raises(pmi.InputError, match="symmetric base"):
        Slash.dist(q=2, base="skew_t")


def test_shapes_may_differ_by_row():
    alpha, z = np.array([-3.0, 0.5, 8.0]), np.array([-1.0, 2.0, -0.3])
    expected = [float(exact.skew_cdf(x, a, 4)) for x, a in zip(z, alpha)]
    np.testing.assert_allclose(
        evaluate(pm.logcdf, SkewT.dist(alpha=alpha, nu=4), z), expected, 1e-9
    )


@pytest.mark.slow
def test_a_censored_user_model_samples_in_parallel():
    rng = np.random.default_rng(0)
    y = np.clip(stats.skewnorm.rvs(3, size=60, random_state=rng) * 2 + 1, 1, 4.5)
    with pm.Model() as model:
        mu, alpha = pm.Normal("mu", 1, 1), pm.Normal("alpha", 3, 0.5)
        latent = SkewT.dist(mu, 2, alpha, nu=pm.Gamma("nu", 20, 1))
        pm.Censored("y", latent, lower=1, upper=4.5, observed=y)
    model = pickle.loads(cloudpickle.dumps(model))
    idata = pm.sample(
        150, tune=200, chains=2, cores=2, model=model, random_seed=1, progressbar=False
    )
    assert float(idata.posterior["mu"].mean()) == pytest.approx(1, abs=0.5)
