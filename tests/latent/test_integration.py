"""Integrated effects, against closed forms, brute-force integrals and fits without the rows."""

import json
import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from cases import words
from scipy import integrate, special, stats

import pminfluence as pmi
from pminfluence._fitting.fit import fitted_of
from pminfluence._models.parameters import find_effects
from pminfluence._results.units import Clusters

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(4)
CODES = np.repeat(np.arange(12), [1, 2, 3, 4, 5, 6] * 2)
OTHER, X = np.arange(len(CODES)) % 5, RNG.normal(size=len(CODES))
Y = (
    1
    + X
    + RNG.permutation(np.linspace(-3, 3, 12))[CODES]
    + (OTHER - 2) / 2
    + RNG.normal(size=len(X))
)
SAME, CROSSED = (np.equal.outer(own, own) for own in (CODES, OTHER))


def scale(name):
    return pm.HalfNormal(name, 5)


def normal_model(effects, y=Y, x=X):
    with pm.Model(coords={"site": list("abcdefghijkl")}) as model:
        mean = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * pm.Data("x", x) + effects()
        pm.Normal("y", mean, scale("sigma"), observed=y)
    return model


def centred():
    return pm.Normal("u", 0, scale("tau"), dims="site")[CODES]


def nested():
    outer = pm.Normal("v", 0, scale("rho"), shape=4)
    return pm.Normal("u", outer[np.arange(12) // 3], scale("tau"), dims="site")[CODES]


def correlated():
    root = pm.LKJCholeskyCov("root", n=2, eta=3, sd_dist=pm.Gamma.dist(3, 2))[0]
    u = pm.MvNormal("u", 0, chol=root, shape=(12, 2))
    return u[CODES, 0] + u[CODES, 1] * X


def slopes_covariance(p):
    loadings = np.column_stack([p["root[0]"] + p["root[1]"] * X, p["root[2]"] * X])
    return loadings @ loadings.T * SAME


FORMS = {
    "centred": (centred, lambda p: p["tau"] ** 2 * SAME),
    "not centred": (
        lambda: pm.Normal("z", dims="site")[CODES] * scale("tau"),
        lambda p: p["tau"] ** 2 * SAME,
    ),
    "zero sum": (
        lambda: pm.ZeroSumNormal("u", scale("tau"), dims="site")[CODES],
        lambda p: p["tau"] ** 2 * (SAME - 1 / 12),
    ),
    "crossed": (
        lambda: centred() + (scale("rho") * pm.Normal("z", shape=5))[OTHER],
        lambda p: p["tau"] ** 2 * SAME + p["rho"] ** 2 * CROSSED,
    ),
    "nested": (
        nested,
        lambda p: p["tau"] ** 2 * SAME + p["rho"] ** 2 * np.equal.outer(CODES // 3, CODES // 3),
    ),
    "correlated": (correlated, slopes_covariance),
}


@pytest.mark.filterwarnings("ignore:The maximum has")
@pytest.mark.parametrize("form", FORMS)
def test_normal_effects_are_the_closed_form(form):
    effects, covariance = FORMS[form]
    fit = pmi.fit_model(normal_model(effects), integrate="auto")
    p, fitted = fit.params, fitted_of(fit)
    assert "integrated out exactly" in repr(fit)

    def loglik(p, kept=slice(None)):
        whole = covariance(p) + p["sigma"] ** 2 * np.eye(len(Y))
        return stats.multivariate_normal.logpdf(
            (Y - p["a"] - p["b"] * X)[kept], cov=whole[kept][:, kept]
        )

    def terms(p, codes):
        return np.array([loglik(p) - loglik(p, codes != own) for own in np.unique(codes)])

    assert fit.loglik == pytest.approx(loglik(p), 1e-9)
    free = fitted.names[fitted.se > 0]
    for codes in (np.arange(len(Y)), CODES, OTHER):
        point = fitted.estimate.point[None]
        found = Clusters(codes).of(fitted.objective, lambda own, at=point: own.case_logliks(at))[0]
        np.testing.assert_allclose(found, terms(p, codes), 1e-7)
        steps = [1e-4 * fit.se[name] * (p.index == name) for name in free]
        scores = np.array(
            [(terms(p + h, codes) - terms(p - h, codes)) / (2 * h.max()) for h in steps]
        )
        expected = 2 * np.einsum("jn,jk,kn->n", scores, fit.cov().loc[free, free], scores)
        np.testing.assert_allclose(
            pmi.local_influence(fit, by=codes).curvature, expected, 1e-4, 1e-7
        )
    groups = fitted.groupings()
    assert len(groups) == 1 + (form in ("crossed", "nested"))
    assert any(
        (own.labels[own.members[:, 0]].factorize()[0] == CODES).all() for own in groups.values()
    )


def test_every_scheme_leverage_and_deletion_are_those_of_refits():
    def fitted(y=Y, x=X):
        return pmi.fit_model(normal_model(centred, y, x), method="ml", integrate="auto")

    fit, step = fitted(), 1e-4 * (np.arange(len(Y)) == 7)
    names = ["a", "b", "tau", "sigma"]
    information = np.linalg.inv(fit.cov().loc[names, names])
    for scheme, options, moved, size in (
        ("response", {}, fitted(y=Y + step), Y.std(ddof=1)),
        ("covariate", {"covariate": "x"}, fitted(x=X + step), X.std(ddof=1)),
    ):
        move = (moved.params - fit.params)[names] * size / 1e-4
        found = pmi.local_influence(fit, scheme, **options).curvature[7]
        assert found == pytest.approx(2 * move @ information @ move, 1e-3)
        if scheme == "response":
            slope = (moved.predict() - fit.predict())[7] / 1e-4
            assert pmi.leverage(fit).leverage[7] == pytest.approx(float(slope), 1e-3)
    assert pmi.local_influence(fit, "scale").curvature.min() > 0
    with pytest.raises(pmi.InputError, match="use leverage"):
        pmi.prediction_influence(fit)
    kept = CODES != 5
    with pm.Model() as model:
        mean = pm.Flat("a") + pm.Flat("b") * X[kept]
        mean += pm.Normal("u", 0, scale("tau"), shape=12)[CODES[kept]]
        pm.Normal("y", mean, scale("sigma"), observed=Y[kept])
    expected = pmi.fit_model(model, method="ml", integrate=["u"]).params[names]
    without = pmi.case_deletion(fit, method="exact", by=CODES).estimates.sel(case=5, param=names)
    np.testing.assert_allclose(without, expected, 1e-6)
    np.testing.assert_allclose(fit.without(np.flatnonzero(~kept)).params[names], expected, 1e-6)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).params, fit.params, 1e-7)
    tests = pmi.hypothesis_test(fit, f"b = {fit.params['b'] + 0.1 * fit.se['b']}")
    np.testing.assert_allclose(tests["statistic"], 0.01, 0.05)

    p, sizes = fit.params, np.bincount(CODES)
    precision = sizes / p["sigma"] ** 2 + p["tau"] ** -2
    means = np.bincount(CODES, Y - p["a"] - p["b"] * X) / p["sigma"] ** 2 / precision
    np.testing.assert_allclose(fit.effects, np.column_stack([means, precision**-0.5]), 1e-7)


COUNTS = RNG.binomial(6, special.expit(Y - 1))
WILD = Y + 12 * (np.arange(len(Y)) == 2)
LAWS = {
    "binomial": (
        lambda eta: pm.Binomial("y", 6, logit_p=eta, observed=COUNTS),
        lambda eta, rows: stats.binom.logpmf(COUNTS[rows], 6, special.expit(eta)),
    ),
    "t": (
        lambda eta: pm.StudentT("y", nu=3, mu=eta, sigma=0.5, observed=WILD),
        lambda eta, rows: stats.t.logpdf(WILD[rows], 3, eta, 0.5),
    ),
}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("nu", [np.inf, 4])
def test_the_terms_at_a_draw_are_the_brute_force_integral(law, nu):
    response, density = LAWS[law]
    with pm.Model() as model:
        z = pm.Normal("z", shape=12) if nu == np.inf else pm.StudentT("z", nu=nu, shape=12)
        response(pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * X + scale("tau") * z[CODES])
    fit = pmi.fit_model(model, integrate="auto")
    assert "adaptive quadrature" in repr(fit)
    a, b, tau, grid = 0.3, 1.4, 2.5, np.sinh(np.linspace(-9, 9, 20_001))

    def log_integral(rows):
        logs = density(a + b * X[rows] + tau * grid[:, None], rows).sum(axis=1)
        return np.log(integrate.simpson(np.exp(logs) * stats.t.pdf(grid, nu), x=grid))

    rows = np.arange(len(X))
    groups = np.array([log_integral(own == CODES) for own in range(12)])
    cases = [
        groups[own] - log_integral((own == CODES) & (rows != i)) for i, own in enumerate(CODES)
    ]
    objective = fitted_of(fit).objective
    point = objective.points(np.array([[{"a": a, "b": b, "tau": tau}[n] for n in objective.names]]))
    ready = objective.ready_for(point)
    np.testing.assert_allclose(ready.case_logliks(point)[0], cases, 0, 1e-5)
    np.testing.assert_allclose(ready.by_clusters(CODES).case_logliks(point)[0], groups, 0, 1e-5)


def test_laplaces_method_says_so_and_its_gradient_is_that_of_its_value():
    with pm.Model() as model:
        eta = pm.Normal("a", 0, 5) + pm.Normal("u", 0, pm.Gamma("tau", 3, 2), shape=12)[CODES]
        eta += pm.Gamma("rho", 3, 2) * pm.Normal("z", shape=5)[OTHER]
        pm.Binomial("y", 6, logit_p=eta, observed=COUNTS)
    fit = pmi.fit_model(model, integrate="auto")
    objective, point = fitted_of(fit).objective, fitted_of(fit).estimate.point + 0.2
    assert "an approximation" in repr(fit)
    slopes = np.subtract(*(objective.values(point + s * np.eye(3)) for s in (1e-5, -1e-5))) / 2e-5
    np.testing.assert_allclose(objective.gradient(point), slopes, 1e-5)
    # A term expands about the full mode, which is rough when a seventh of the rows go at once.
    weights = 1.0 * (np.arange(12)[:, None] != CODES)
    deleted = objective.values(point[None]) - objective.values(np.tile(point, (12, 1)), weights)
    np.testing.assert_allclose(
        objective.by_clusters(CODES).case_logliks(point[None])[0], deleted, 0.05
    )


def test_what_is_no_latent_effect():
    with pm.Model() as model:
        slopes = pm.Normal("slopes", shape=2)
        levels = pm.Normal("levels", 0, 5, shape=12)
        curve = scale("top") * pt.sigmoid(np.column_stack([X, X**2]) @ slopes) + levels[CODES]
        pm.Normal("y", curve, pm.HalfNormal("sigmas", shape=5)[OTHER], observed=Y)
    assert find_effects(model) == ()
    with pytest.warns(pmi.InfluenceWarning, match="joint mode.*integrate='auto'"):
        pmi.fit_model(normal_model(FORMS["not centred"][0]), integrate=None)


def test_an_outlying_group_leads_the_report(tmp_path):
    report = pmi.diagnose(
        normal_model(centred, Y + 25 * (CODES == 10)), cutoff="calibrated(n_sim=39)", random_seed=0
    )
    part = report.groups["site"]
    assert part.flagged == part.drivers[:1] == ["k"]
    assert report.checks["text"]["site"].startswith("Without site k,")
    assert "u[k]" in report.fit.params
    assert "u[k]" not in repr(report)
    assert json.loads(report.to_json())["groups"]["site"]["flagged"] == ["k"]
    report.to_datatree().to_netcdf(tmp_path / "report.nc")
    again = pmi.read_report(tmp_path / "report.nc")
    assert (repr(again), again.to_json()) == (repr(report), report.to_json())
    assert "top groups by site" in again.to_html()


def test_a_row_that_drives_a_shrunken_coefficient():
    design = np.random.default_rng(0).normal(size=(300, 4))
    y = design @ [1, -1, 0.5, 0] + np.random.default_rng(1).normal(size=300)
    design[9], y[9] = [0, 0, 0, 80], 40
    with pm.Model() as model:
        slopes = pm.Normal("beta", 0, scale("tau"), shape=4)
        pm.Normal("y", design @ slopes, scale("sigma"), observed=y)
    report = pmi.diagnose(model, cutoff=1e9)
    assert report.drivers[0] == 9
    assert "beta[3] goes from 0.4" in words(report)


def test_a_group_scale_at_zero_is_held():
    y = Y - (np.bincount(CODES, Y - X) / np.bincount(CODES))[CODES]
    for form in ("centred", "not centred"):
        with pytest.warns(pmi.InfluenceWarning, match="tau at 0, so it is held"):
            fit = pmi.fit_model(normal_model(FORMS[form][0], y), method="ml", integrate="auto")
        plain = pmi.fit("y ~ x", {"y": y, "x": X})
        np.testing.assert_allclose(fit.params[["a", "b", "sigma"]], plain.params, 1e-4, 1e-6)
        assert fit.se["tau"] == 0


@pytest.mark.filterwarnings("ignore:.*Pareto:pminfluence.InfluenceWarning")
def test_the_posterior_on_integrated_terms():
    model = normal_model(centred)
    fit, rng = pmi.fit_model(model, integrate="auto"), np.random.default_rng(0)
    names = ["a", "b", "tau", "sigma"]
    draws = rng.multivariate_normal(
        fit.params[names], 0.01 * fit.cov().loc[names, names], (2, 2000)
    )
    posterior = {name: (("chain", "draw"), draws[..., j]) for j, name in enumerate(names)}
    tree = xr.DataTree.from_dict({"posterior": xr.Dataset(posterior)})
    for by in (None, CODES):
        found = pmi.posterior_influence(tree, model, by=by, integrate="auto").curvature
        expected = pmi.local_influence(fit, by=by).curvature
        np.testing.assert_allclose(100 * found, expected, 0.15, 0.02 * float(expected.max()))
    assert (
        "could not be checked" in pmi.posterior_influence(tree, model, integrate="auto").caveats[0]
    )
    table = pmi.compare({"a": fit}, {"a": tree}, by=CODES)
    assert table.loc["a", "elpd_loo"] == pytest.approx(fit.loglik, abs=0.2)
    result = pmi.comparison_influence(tree, tree, models=[model] * 2, by=CODES, integrate="auto")
    np.testing.assert_array_equal(result.difference, np.zeros(12))

    effects = (("chain", "draw", "site"), rng.normal(size=(2, 2000, 12)))
    whole = xr.DataTree.from_dict({"posterior": xr.Dataset(posterior | {"u": effects})})
    with (
        pytest.warns(pmi.InfluenceWarning, match="not the model's posterior"),
        pytest.warns(pmi.InfluenceWarning, match="hold the latent effects 'u' fixed"),
    ):
        pmi.posterior_influence(whole, model, by=CODES, integrate=None)


def test_groups_decide_between_two_fits():
    mixed, plain = (
        pmi.fit_model(normal_model(centred), integrate="auto"),
        pmi.fit("y ~ x", {"y": Y, "x": X}),
    )
    result = pmi.comparison_influence(mixed, plain, by=CODES)
    assert result.difference.sum() == pytest.approx(mixed.loglik - plain.loglik)
    assert result.winner == "a"
