import tracemalloc

import arviz_stats
import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import FORMULA, MROZ, MROZ_FLAGGED, sample
from exact_posteriors import KnownScale, line
from exact_posteriors import tree_of as exact_tree
from scipy import signal, special, stats

import pminfluence as pmi
from pminfluence._core.budget import Budget

SAMPLING = {
    "draws": 300,
    "tune": 300,
    "chains": 2,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
}
SHORT_RUN = pytest.mark.filterwarnings("ignore:R-hat", "ignore:The sampler had", "ignore:Pareto k")


def tree_of(terms, **parameters):
    dims = ("chain", "draw", "case")
    groups = {"log_likelihood": xr.Dataset({"y": (dims, terms)})}
    if parameters:
        groups["posterior"] = xr.Dataset({k: (dims[:2], v) for k, v in parameters.items()})
    return xr.DataTree.from_dict(groups)


def conjugate(seed, n=20, correlation=0.0, n_draws=1000):
    """y ~ N(mu, 1) with a flat prior, and exact draws from four AR(1) chains."""
    y = stats.norm.ppf((np.arange(n) + 0.5) / n)
    noise = np.random.default_rng(seed).normal(size=(4, n_draws + 100))
    mu = signal.lfilter([np.sqrt((1 - correlation**2) / n)], [1, -correlation], noise)[:, 100:]
    return y, tree_of(stats.norm.logpdf(y, mu[..., None]), mu=mu)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:R-hat")
@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_the_conjugate_model_within_the_stated_error(correlation):
    n, scores = 20, []
    for seed in range(60):
        y, tree = conjugate(seed, n, correlation)
        result = pmi.posterior_influence(tree)
        curvature = 2 * y**2 / n + 1 / n**2
        kl = (np.log(n / (n - 1)) - 1 / n + y**2 / (n - 1)) / 2
        scores.append(
            [(result.curvature - curvature) / result.mcse, (result.kl - kl) / result.kl_mcse]
        )
        np.testing.assert_allclose(result.sensitivity[:, 0], y / np.sqrt(n), 0.15, 0.02)
    assert np.abs(np.mean(scores, axis=(0, 2))).max() < 0.5
    np.testing.assert_allclose(np.std(scores, axis=(0, 2)), 1, atol=0.25)


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_a_divergence_that_weights_fall_short_of_has_no_small_error():
    n_withheld = 0
    for far in np.linspace(2, 12, 11):
        x, y = line()
        x[7], y[7] = far, -far / 2
        known = KnownScale(x, y)
        (mean, cov), result = known.exact([7]), pmi.posterior_influence(known.idata)
        ratio, gap = np.linalg.solve(cov, known.cov), mean - known.mean
        kl = (
            np.trace(ratio) - 2 - np.log(np.linalg.det(ratio)) + gap @ np.linalg.solve(cov, gap)
        ) / 2
        assert abs(result.kl[7] - kl) < 4 * result.kl_mcse[7]
        n_withheld += np.isinf(result.kl_mcse.values).sum()
    assert 0 < n_withheld < 11
    assert np.flatnonzero(pmi.diagnose(known.idata).table["kl"].isna()).tolist() == [7]


@pytest.mark.slow
def test_the_direction_is_the_top_singular_vector_and_kl_is_arvizs(tobit_posterior):
    result = pmi.posterior_influence(tobit_posterior)
    terms = tobit_posterior["log_likelihood"]["wage"].values.reshape(4000, -1)
    _, sizes, axes = np.linalg.svd(terms - terms.mean(axis=0), full_matrices=False)
    np.testing.assert_allclose(abs(result.direction), abs(axes[0]), atol=1e-7)
    assert result.c_max == pytest.approx(2 * sizes[0] ** 2 / 3999)
    loo = arviz_stats.loo(tobit_posterior, pointwise=True)
    np.testing.assert_allclose(result.kl, terms.mean(axis=0) - loo.elpd_i.values, 1e-6)
    np.testing.assert_allclose(result.pareto_k, loo.pareto_k, atol=1e-6)


@pytest.mark.parametrize("scheme", ["case_weight", "scale", "response", "covariate"])
def test_the_posterior_agrees_with_the_curvature_on_mroz(tobit, tobit_posterior, scheme):
    assert not tobit_posterior["sample_stats"]["diverging"].any()
    options = {
        "scheme": scheme,
        "covariate": ["age", "education"] if scheme == "covariate" else None,
    }
    posterior = pmi.posterior_influence(tobit_posterior, tobit, **options)
    both = pmi.agreement(pmi.local_influence(tobit, **options), posterior)
    assert both.spearman > 0.98
    assert float(both.ratio.median()) == pytest.approx(1, abs=0.15)
    if scheme == "case_weight":
        assert set(posterior.flagged) == set(MROZ_FLAGGED)


def test_agreement_names_where_the_posterior_is_not_the_quadratic():
    y, tree = conjugate(0, 21)
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), 1, observed=y)
    both = pmi.agreement(
        pmi.local_influence(pmi.fit_model(model)), pmi.posterior_influence(tree, model)
    )
    exact_ratio = 1 + 1 / (42 * np.maximum(y**2, 1e-300))
    assert set(np.flatnonzero(exact_ratio > 1.3)) <= set(both.disagree)
    assert set(both.disagree) <= set(np.flatnonzero(exact_ratio > 1.05))


@pytest.mark.filterwarnings("ignore:Pareto k")
def test_clusters_add_up_their_terms(tobit, tobit_posterior, mroz):
    result = pmi.posterior_influence(tobit_posterior, tobit, by="experience")
    own = (
        tobit_posterior["log_likelihood"]["wage"].values[..., mroz["experience"] == 3].sum(axis=-1)
    )
    assert result.curvature.sel(case=3) == pytest.approx(2 * own.var(ddof=1))


def test_a_constant_column_has_no_influence_and_bad_chains_are_a_caveat():
    _, tree = conjugate(0)
    terms, mu = tree["log_likelihood"]["y"].values, tree["posterior"]["mu"].values
    terms[..., 3] = -0.1
    mu[0] += 1
    tree = tree_of(terms, mu=mu)
    tree["sample_stats"] = xr.Dataset({"diverging": (("chain", "draw"), mu > 1.6)})
    with pytest.warns(pmi.InfluenceWarning):
        result = pmi.posterior_influence(tree)
    assert result.to_dataframe().loc[3].to_dict() == dict.fromkeys(result.to_dataframe(), 0) | {
        "kl_probability": 0.5
    }
    assert "divergences" in result.caveats[0]
    assert "R-hat is above 1.01 for mu" in repr(result)


@pytest.mark.slow
def test_the_log_likelihood_is_never_copied():
    _, tree = conjugate(0, 6000)
    tracemalloc.start()
    pmi.posterior_influence(tree)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * tree["log_likelihood"]["y"].nbytes


def test_a_posterior_of_another_model_is_refused(tobit_posterior, mroz):
    others = [
        pmi.fit(MROZ, mroz),
        pmi.fit(MROZ, mroz, "student_t", left=0),
        pmi.fit(MROZ, mroz.assign(wage=mroz["wage"] * 2), left=0),
        pmi.fit(MROZ, mroz.head(700), left=0),
    ]
    for other in others:
        with pytest.raises(pmi.InputError, match="not this model's"):
            pmi.diagnose(other, tobit_posterior)


def grouped(spread):
    data = sample(72, heavy=False).assign(g=np.resize(list("abcdefgh"), 72))
    data["y"] += spread * np.resize(np.arange(8), 72) - (data["y"] - data["x"]).groupby(
        data["g"]
    ).transform("mean")
    return data.assign(z=data["z"] + 50).set_axis([f"r{i}" for i in range(72)])


@pytest.mark.slow
@SHORT_RUN
@pytest.mark.parametrize(
    ("formula", "family"),
    [(FORMULA, "gaussian"), ("high ~ x + z", "bernoulli"), ("y ~ x + (1 | g)", "gaussian")],
)
def test_bambis_own_log_likelihood(formula, family):
    data = grouped(0.5).assign(high=lambda d: (d["y"] > 2) * 1)
    model = bmb.Model(formula, data, family=family)
    idata = model.fit(**SAMPLING)
    before = list(idata.posterior.data_vars)
    ours = pmi.posterior_influence(idata, model, integrate=None)
    assert list(idata.posterior.data_vars) == before
    assert not any("not be this model's" in caveat for caveat in ours.caveats)
    assert ours.curvature["case"].values.tolist() == list(data.index)
    theirs = model.compute_log_likelihood(idata, inplace=False)
    for given in (None, model):
        found = pmi.posterior_influence(theirs, given, integrate=None)
        np.testing.assert_allclose(ours.curvature, found.curvature, 1e-7)
        assert not any(name.startswith(("mu[", "p[")) for name in found.sensitivity.param.values)
    assert len(pmi.diagnose(model, idata, by="g", cutoff=9).table) == 8


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
def test_a_degenerate_mode_leaves_the_posterior_alone(centred):
    data = grouped(0.0)
    with pm.Model() as model:
        tau = pm.HalfNormal("tau")
        effects = pm.Normal("u", 0, tau, shape=8) if centred else tau * pm.Normal("u", shape=8)
        mu = data["x"].to_numpy() + effects[np.resize(np.arange(8), 72)]
        pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=data["y"].to_numpy())
    # Exact draws, for a sampler sticks in the centred form.
    means, rng = (
        np.bincount(np.resize(np.arange(8), 72), data["y"] - data["x"]) / 9,
        np.random.default_rng(0),
    )
    within = np.sum((data["y"] - data["x"] - np.resize(means, 72)) ** 2)
    taus, sigmas = (x.ravel() for x in np.meshgrid(*np.linspace([0.002, 0.3], [2, 3], 500).T))
    variances = taus**2 + sigmas**2 / 9
    logs = stats.norm.logpdf(means, 0, variances[:, None] ** 0.5).sum(axis=1) - 64 * np.log(sigmas)
    at = rng.choice(
        len(taus),
        (4, 500),
        p=special.softmax(logs - (within / sigmas**2 + taus**2 + sigmas**2) / 2),
    )
    shares = (taus**2 / variances)[at, None]
    u = rng.normal(shares * means, taus[at, None] * np.sqrt(1 - shares))
    idata = exact_tree(tau=taus[at], sigma=sigmas[at], u=u if centred else u / taus[at, None])
    joint = pytest.warns(pmi.InfluenceWarning, match="joint mode")
    with joint, pytest.raises(pmi.FitError, match="degenerate: tau goes to 0"):
        pmi.fit_model(model, integrate=None)
    report = pmi.diagnose(model, idata, integrate=None)
    assert report.fit is None
    assert "tau goes to 0" in report.to_html()
    residuals = (data["y"] - data["x"]).to_numpy() - u[..., np.resize(np.arange(8), 72)]
    terms = stats.norm.logpdf(residuals, 0, sigmas[at, None])
    np.testing.assert_allclose(report.table["curvature"], 2 * terms.var((0, 1), ddof=1))


@SHORT_RUN
def test_discrete_latents_and_other_priors_get_a_message():
    y = sample(20)["y"].to_numpy()

    def build(spread, discrete):
        with pm.Model() as model:
            shift = 0.1 * pm.Bernoulli("switch", 0.5) if discrete else 0
            pm.Normal("y", pm.Normal("mu", 0, spread) + shift, 1, observed=y)
        return model

    model = build(1, True)
    report = pmi.diagnose(model, pm.sample(model=model, **SAMPLING))
    assert "discrete latent variable switch" in report.caveats[0]
    with pytest.warns(pmi.InfluenceWarning, match="may not be this model's"):
        pmi.posterior_influence(pm.sample(model=build(1, False), **SAMPLING), build(0.3, False))


@pytest.mark.slow
@SHORT_RUN
@pytest.mark.parametrize("family", ["skew_t", "slash(normal, q=3)", "joint_student_t(nu=3)"])
def test_other_families_sample_in_parallel_chains(family, monkeypatch):
    data = sample(120).set_axis(pd.MultiIndex.from_product([list("abc"), range(40)]))
    fit = pmi.fit(FORMULA, data, family, left=-1 if "slash" in family else None)
    idata = fit.sample(**{**SAMPLING, "cores": 2})
    assert idata.posterior["x"].mean().item() == pytest.approx(fit.params["x"], abs=fit.se["x"] / 2)
    passes, spend = [], Budget.spend
    monkeypatch.setattr(Budget, "spend", lambda own, n: (passes.append(n), spend(own, n)))
    assert pmi.diagnose(fit, idata, cutoff=9).table["posterior_curvature"].gt(0).all()
    if family == "skew_t":
        # Each row takes a quadrature, so the report can't afford more gradients than the sampler.
        assert sum(passes) < 2 * idata.sample_stats["n_steps"].sum()


def test_posteriors_are_compared_by_elpd_loo(tobit, tobit_posterior):
    table = pmi.compare({"tobit": tobit}, {"tobit": tobit_posterior})
    assert table.loc["tobit", "elpd_loo"] == pytest.approx(arviz_stats.loo(tobit_posterior).elpd)
    y, first = conjugate(0)
    mu = first["posterior"]["mu"].values * 1.2
    second = tree_of(stats.norm.logpdf(y, mu[..., None], 1.2), mu=mu)
    with pytest.warns(pmi.InfluenceWarning, match="can't be checked"):
        result = pmi.comparison_influence(first, second)
    difference = result.to_dataframe()["difference"]
    assert (result.winner, result.confirmed) == ("a", False)
    assert difference.drop(result.flips).sum() < 0 < difference.drop(result.flips[:-1]).sum()
