"""The laws that are named are the laws that were tried: each is run as the PyMC code that it is."""

import json
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import words
from exact_posteriors import SHAPE, NamedLine, line, tree_of
from scipy import optimize, special, stats

import pminfluence as pmi
from pminfluence._models.integrated import read_model
from pminfluence._models.prior_model import PriorModel, width_of
from pminfluence._models.wider_model import WiderModel, wider_laws

QUIET = {"random_seed": 1, "progressbar": False}
LAWS = {name: getattr(pm, name).dist for name in dir(pm) if hasattr(getattr(pm, name), "dist")}
FAST = {"mode": "FAST_COMPILE"}
PRIORS = {
    "Normal(1, 2)": "Normal(1, 4)",
    "HalfNormal(2)": "HalfNormal(4)",
    "TruncatedNormal(1, 2, lower=0)": "TruncatedNormal(1, 4, lower=0, upper=inf)",
    "Truncated(Logistic(1, 2), lower=0)": "Truncated(Logistic(1, 4), lower=0, upper=inf)",
    "LogNormal(1, 2)": "LogNormal(1, 4)",
    "ZeroSumNormal(2, shape=3)": "ZeroSumNormal(4)",
    "MvNormal([0, 1], cov=[[2, 1], [1, 2]])": "MvNormal([0, 1], cov=[[8, 4], [4, 8]])",
    "MvStudentT(3, mu=[0, 1], scale=[[2, 1], [1, 2]])": "MvStudentT(3, mu=[0, 1], scale=[[8, 4], "
    "[4, 8]])",
    "StudentT(3, mu=1, sigma=2)": "StudentT(3, mu=1, sigma=4)",
    "HalfStudentT(3, 2)": "HalfStudentT(3, 4)",
    "Cauchy(1, 2)": "Cauchy(1, 4)",
    "HalfCauchy(2)": "HalfCauchy(4)",
    "Laplace(1, [2, 3])": "Laplace(1, [4, 6])",
    "Exponential(2)": "Exponential(1)",
    "Gamma(8, 2)": "Gamma(2, 0.5)",
    "InverseGamma(8, 2)": "InverseGamma(2, 0.5)",
    "Beta(20, 8)": "Beta(5, 2)",
    "Beta(3, 1)": "Beta(1.5, 0.5)",
    "Dirichlet([8, 8, 8])": "Dirichlet([2, 2, 2])",
    "Uniform(2, 4)": "Uniform(1, 5)",
    "Uniform(0, 1)": "Uniform(0, 2)",
}


def law_of(code):
    return eval(code, LAWS | {"inf": np.inf})


def case_model(model):
    return read_model(model, None).case_model


def near_the_start(graph, count=3):
    return graph.start + 0.3 * np.random.default_rng(0).normal(size=(count, len(graph.start)))


@pytest.mark.pymc
@pytest.mark.parametrize("code", PRIORS)
def test_a_prior_twice_as_wide_is_the_law_that_is_named(code):
    with pm.Model() as model:
        pm.Normal("y", model.register_rv(law_of(code), "b").sum(), observed=[0.0, 1.0])
    graph = (whole := case_model(model)).graph
    assert width_of(graph, graph.rvs[0]).code(2) == PRIORS[code]
    wide = law_of(PRIORS[code].replace("ZeroSumNormal(4", "ZeroSumNormal(4, shape=3"))
    points, changed = near_the_start(graph), PriorModel(whole, "scale", ["b"], [(0, 2.0)])
    for value, term in zip(graph.naturals(points), changed.log_likelihood(points)):
        value = value.reshape(graph.variables["b"])
        ratio = (pm.logp(wide, value) - pm.logp(law_of(code), value)).sum().eval(**FAST)
        assert -term.item() == pytest.approx(ratio, rel=1e-6, abs=1e-6)


@pytest.mark.pymc
def test_a_covariances_scales_are_widened_and_not_its_jacobian():
    def model(rate):
        with pm.Model() as built:
            root = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.Exponential.dist(rate))[0]
            pm.Normal("y", root.sum(), observed=[0.0, 1.0])
        return case_model(built)

    whole, wide = model(2), model(1)
    points, everyone = near_the_start(whole.graph), np.ones(2)
    assert "Exponential(1)" in width_of(whole.graph, whole.graph.rvs[0]).code(2)
    terms = PriorModel(whole, "scale", ["root"], [(0, 2.0)]).log_likelihood(points)[:, 0]
    assert terms == pytest.approx(whole.logp(points, everyone) - wide.logp(points, everyone))


Y = np.array([0.5, 1.0, 3.0, 0.5, 2.0, 7.0])
COUNTS, TRIALS = np.array([1, 0, 4, 2, 6, 6]), np.array([6, 7, 8, 9, 10, 11])
RESPONSES = {
    "normal": lambda x: pm.Normal.dist(x["mu"], x["sigma"]),
    "lognormal": lambda x: pm.LogNormal.dist(x["mu"], x["sigma"]),
    "poisson": lambda x: pm.Poisson.dist(x["mu"]),
    "binomial": lambda x: pm.Binomial.dist(x["n"], x["p"]),
}


def response_model(kind, is_censored, code=None):
    y = Y if "normal" in kind else COUNTS
    with pm.Model() as model:
        b = pm.Normal("b") * np.linspace(0, 1, 6)
        given = {"mu": pt.exp(b), "sigma": pm.HalfNormal("sigma"), "p": pt.sigmoid(b), "n": TRIALS}
        lower, upper = (0.5, 7) if y is Y else (None, 6)
        if code:
            names = {"pm": pm, "pmi": pmi, "np": np, "pt": pt, "lower": lower, "upper": upper}
            eval(code, names | given | {"y": y})
        elif is_censored:
            pm.Censored("y", RESPONSES[kind](given), lower, upper, observed=y)
        else:
            model.register_rv(RESPONSES[kind](given), "y", observed=y)
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "is_censored", "law"),
    [
        *(pytest.param(kind, False, None, marks=pytest.mark.pymc) for kind in RESPONSES),
        *(
            ("normal", True, "skew_normal"),
            ("lognormal", True, "logistic"),
            ("poisson", True, None),
        ),
        *(("normal", False, x) for x in ("skew_t", "sahu_skew_normal", "contaminated_normal")),
        *(("normal", False, x) for x in ("slash", "power_exponential", "student_t(nu=4)")),
    ],
)
def test_a_wider_likelihood_is_the_line_that_is_given(kind, is_censored, law):
    whole = case_model(response_model(kind, is_censored))
    (wider,) = wider_laws(whole.graph, law and [law])
    written = case_model(response_model(kind, is_censored, wider.code(whole.graph)))
    shapes, changed = wider.shapes(whole.graph), WiderModel(whole, [wider])
    theirs = near_the_start(written.graph, 4)
    values = pd.DataFrame(written.graph.naturals(theirs), columns=written.graph.names)
    free = [shape.domain.unconstrain(values[shape.name]) for shape in shapes]
    ours = np.column_stack([theirs[:, :2], *free])
    logp, gradients = changed.logp_and_gradient(ours, np.zeros(1))
    # On the shapes' own scales, since the two may map them to the line in different ways.
    jacobians = [np.log(s.domain.value_and_derivative(x)[1]) for s, x in zip(shapes, free)]
    exact = [written.graph.model.compile_logp(jacobian=False, **FAST)] * 4
    variables = [value.name for value in written.graph.model.value_vars]
    exact = [f(dict(zip(variables, point))) for f, point in zip(exact, theirs)] + theirs[:, 1]
    assert np.ptp(logp - sum(jacobians) - exact) < 1e-5
    steps = 1e-5 * np.eye(ours.shape[1])
    up, down = (changed.logp(ours[0] + sign * steps, np.zeros(1)) for sign in (1, -1))
    assert gradients[0] == pytest.approx((up - down) / 2e-5, abs=2e-4)


@pytest.fixture(scope="module")
def overdispersed():
    """With its exact posterior as a negative binomial, on a grid."""
    y, grid = np.random.default_rng(1).negative_binomial(2, 0.2, 30), np.linspace(1.2, 3, 600)
    extra, mean = np.linspace(0.005, 3, 200)[:, None, None], np.exp(grid)[:, None]
    terms = stats.nbinom.logpmf(y, extra**-2, 1 / (1 + mean * extra**2)).sum(axis=2)
    wide = special.softmax(terms - extra[..., 0] ** 2 / 2 - grid**2 / 18).sum(axis=0)
    narrow = special.softmax(stats.poisson.logpmf(y, mean).sum(axis=1) - grid**2 / 18)
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.Normal("b", 0, 3)), observed=y)
    idata = tree_of(b=np.random.default_rng(2).choice(grid, SHAPE, p=narrow))
    return model, idata, grid, wide, narrow


@pytest.mark.pymc
def test_a_claim_that_overdispersion_reverses(overdispersed, tmp_path):
    model, idata, grid, wide, narrow = overdispersed
    bar = round(grid[np.searchsorted(np.cumsum(narrow), 0.01)], 2)
    report = pmi.diagnose(model, idata, claim=f"b > {bar}", **QUIET)
    assert report.checks["status"]["likelihood"] == "changes"
    assert 'pm.NegativeBinomial("y"' in report.checks["text"]["likelihood"]
    chance = report.claim.likelihood_probability["negative_binomial"]
    assert chance == pytest.approx(wide @ (grid > bar), abs=0.045)
    report.to_netcdf(tmp_path / "report.nc")
    again = pmi.read_report(tmp_path / "report.nc")
    assert (again.to_json(), repr(again.claim)) == (report.to_json(), repr(report.claim))
    assert again.claim.prior_curves.equals(report.claim.prior_curves)
    assert "With another likelihood" in again.to_html()


@pytest.mark.slow
def test_a_wider_likelihood_in_other_processes(overdispersed):
    model, idata, grid, wide, _ = overdispersed
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        result = pmi.likelihood_influence(idata, model, executor=pool, **QUIET)
    assert result.sd.item() == pytest.approx(np.sqrt(wide @ grid**2 - (wide @ grid) ** 2), rel=0.1)


def test_each_observed_variable_is_widened_in_turn():
    with pm.Model() as model:
        b = pm.Normal("b", 0, 10)
        pm.Normal("near", b, 1, observed=np.linspace(-1, 1, 10))
        pm.Normal("far", b, 1, observed=[8.0, 9.0])
        pm.Bernoulli("coin", 0.5, observed=[0, 1])
    idata = tree_of(b=np.random.default_rng(0).normal(17 / 12.01, 12.01**-0.5, SHAPE))
    result = pmi.likelihood_influence(idata, model, laws="student_t(nu=3)", **QUIET)
    grid, near, far = np.linspace(-3, 10, 2000)[:, None], np.linspace(-1, 1, 10), np.array([8, 9])
    for name, (heavy, light) in {"near": (near, far), "far": (far, near)}.items():
        logs = stats.t.logpdf(heavy - grid, 3).sum(1) + stats.norm.logpdf(light - grid).sum(1)
        exact = special.softmax(logs - grid[:, 0] ** 2 / 200) @ grid[:, 0]
        ours = result.estimates.sel(case=f"{name}: student_t(nu=3)").item()
        assert ours == pytest.approx(exact, rel=0.02, abs=0.06)


def test_the_width_that_tips_a_claim():
    known = NamedLine(*line(slope=0.8), prior_b=2)
    bar = round(known.slope().ppf(0.01), 2)
    exact = optimize.brentq(lambda c: known.slope(priors=(10, 2 * c)).sf(bar) - 0.95, 1 / 32, 1)
    report = pmi.diagnose(known.model, known.idata, claim=f"b > {bar}", **QUIET)
    assert report.claim.prior_tipping["b"] == pytest.approx(exact, rel=0.2)
    assert "It falls to 0.95 with the prior on b narrowed to Normal(0, 0." in words(report)
    assert len(pmi.plot_priors(report).viz["lines"].data_vars) == 2


def test_a_uniform_bound_matters_only_where_the_draws_reach_it():
    y = np.array([0.2, 0.9, 1.3, 0.6])
    for high, status in (1, "unchecked"), (20, "steady"):
        with pm.Model() as model:
            pm.Laplace("y", pm.Uniform("b", 0, high), 1, observed=y)
        grid = (np.arange(5000) + 0.5) / 5000 * high
        masses = special.softmax(-np.abs(y - grid[:, None]).sum(axis=1))
        idata = tree_of(b=np.random.default_rng(0).choice(grid, SHAPE, p=masses))
        checks = pmi.diagnose(model, idata, claim="b > 0.001", **QUIET).checks
        assert checks["status"]["priors"] == status and "likelihood" not in checks.index


def test_a_flat_prior_on_a_probability_and_a_bernoulli_have_no_lines():
    with pm.Model() as model:
        pm.Binomial("y", 1, pm.Uniform("p", 0, 1), observed=np.arange(20) < 19)
    idata = tree_of(p=np.random.default_rng(0).beta(20, 2, SHAPE))
    assert list(pmi.diagnose(model, idata, **QUIET).checks.index) == ["rows"]
    with pytest.raises(pmi.InputError, match="No wider law"):
        pmi.likelihood_influence(idata, model)
    with pytest.raises(pmi.InputError, match="flat"):
        pmi.prior_influence(idata, model)


def test_a_potential_with_its_own_scale_is_not_cleared():
    known = NamedLine(*line())
    with pm.Model() as model:
        a, b, tau = pm.Normal("a", 0, 10), pm.Normal("b", 0, 10), pm.HalfNormal("tau")
        pm.Potential("shrink", -1e-6 * (b / (1 + tau)) ** 2)
        pm.Normal("y", a + b * known.X[:, 1], 1, observed=known.y)
    drawn = {name: known.idata["posterior"][name].values for name in "ab"}
    idata = tree_of(**drawn, tau=np.abs(np.random.default_rng(0).normal(size=SHAPE)))
    checks = pmi.diagnose(model, idata, claim="b > -9", **QUIET).checks
    assert checks["status"]["priors"] == "unchecked" and "shrink" in checks["text"]["priors"]


def test_bad_laws_are_refused(overdispersed):
    model, idata = overdispersed[:2]
    for laws, said in ("skew_t", "can take"), ("joint_normal", "together"), ("wide", "Unknown"):
        with pytest.raises(pmi.InputError, match=said):
            pmi.likelihood_influence(idata, model, laws=[laws])
    with pytest.raises(pmi.InputError, match="Pass the model"):
        pmi.likelihood_influence(
            tree_of(np.zeros((*SHAPE, 3)), b=idata["posterior"]["b"].values), None
        )
    for given, said in ({"scale": 0}, "above 0"), ({"scale": 3, "power": 2}, "only one"):
        with pytest.raises(pmi.InputError, match=said):
            pmi.prior_influence(idata, model, **given)


@pytest.mark.slow
def test_bambis_priors_have_the_names_and_laws_that_it_prints():
    x, y = line()
    model = bmb.Model("y ~ x", pd.DataFrame({"x": x, "y": y}))
    with warnings.catch_warnings(action="ignore"):
        idata = model.fit(500, chains=2, cores=1, **QUIET)
    laws = pmi.prior_influence(idata, model, **QUIET).alternatives
    printed = float(str(model).partition("x ~ Normal(mu: 0.0, sigma: ")[2].partition(")")[0])
    assert set(laws) == {"Intercept", "x", "sigma"} and laws["x"] == f"Normal(0, {2 * printed:.4g})"
    report = json.loads(pmi.diagnose(model, idata, **QUIET).to_json())
    assert report["checks"]["likelihood"]["status"] == "steady" and report["likelihood"]


@pytest.mark.parametrize("left", [None, 6])
def test_a_response_against_its_log_and_in_other_units(left):
    data = pmi.load_dataset("salinity")
    fits = {
        "plain": pmi.fit("salinity ~ lag", data, left=left),
        "permille": pmi.fit("I(10 * salinity + 3) ~ lag", data, left=left and 10 * left + 3),
        "log": pmi.fit("np.log(salinity) ~ lag", data, left=left and np.log(left)),
    }
    with pytest.warns(pmi.InfluenceWarning, match="Jacobian"):
        table, pair = pmi.compare(fits), pmi.comparison_influence(fits["log"], fits["plain"])
    a, b, sigma = fits["log"].params
    law, y = stats.lognorm(sigma, scale=np.exp(a + b * data["lag"])), data["salinity"]
    exact = np.where(y <= (left or 0), law.logcdf(left or 1), law.logpdf(y)).sum()
    assert table["loglik"]["log"] == pytest.approx(exact)
    assert table["aic"]["permille"] == pytest.approx(table["aic"]["plain"])
    assert pair.difference.sum() == pytest.approx(exact - fits["plain"].loglik)
    assert pair.margin == pytest.approx(abs(table["aic"]["log"] - table["aic"]["plain"]))
    with pytest.raises(pmi.InputError, match="not of the same responses"):
        pmi.compare({"plain": fits["plain"], "root": pmi.fit("np.sqrt(salinity) ~ lag", data)})
