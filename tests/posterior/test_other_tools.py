"""What Bambi, PyMC, ArviZ and Stan really give and take."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from exact_posteriors import SHAPE, KnownScale, line, tree_of
from scipy import special, stats

import pminfluence as pmi
from pminfluence._core.compat import as_datatree

SHORT = {"draws": 400, "tune": 400, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore:R-hat", "ignore:The sampler had")


@pytest.fixture(scope="module")
def in_bambi():
    import bambi

    rng, g, h = np.random.default_rng(0), np.arange(60) % 5, np.arange(60) % 3
    data = pd.DataFrame({"g": np.array(list("ABCDE"))[g], "h": np.array(list("pqr"))[h]})
    data["x"] = 3 + rng.normal(size=60)
    data["y"] = data["x"] + 2 * rng.normal(size=(5, 3))[g, h] + rng.normal(size=60)
    model = bambi.Model("y ~ x + (h | g)", data)
    return model, model.fit(**SHORT)


@pytest.mark.slow
def test_bambi_predicts_from_the_draws_without_a_row(in_bambi):
    model, idata = in_bambi
    used = idata.copy()
    model.predict(used, data=model.data.head(4))
    with pytest.warns(pmi.InfluenceWarning, match="The new draws lack 'mu'"):
        other = pmi.posterior_without(used, model, [7], random_seed=0)
    assert "observed_data" in as_datatree(other)
    means = []
    for draws in idata, other:
        found = as_datatree(model.predict(draws, data=model.data, inplace=False))
        group = next(
            found[g] for g in ("predictions", "posterior") if g in found and "mu" in found[g]
        )
        means.append(group["mu"].mean(["chain", "draw"]).values)
    others = (model.data["g"] != model.data["g"][7]).to_numpy()
    np.testing.assert_allclose(means[0][others], means[1][others], atol=0.15)


@pytest.mark.slow
def test_bambis_draws_need_its_own_model(in_bambi):
    model, idata = in_bambi
    with pytest.raises(pmi.InputError, match="bambi.Model itself"):
        pmi.loo(idata, model.backend.model)
    tree = as_datatree(idata).copy()
    tree["log_prior"] = tree["posterior"].to_dataset()[["Intercept"]]
    with pytest.raises(pmi.InputError, match="another intercept"):
        pmi.prior_influence(tree)


def test_a_log_prior_serves_alone():
    known = KnownScale(*line(), prior=0.4)
    tree = tree_of(beta=known.beta)
    tree["log_prior"] = tree_of(beta=stats.norm.logpdf(known.beta, 0, 0.4))["posterior"]
    found = pmi.prior_influence(tree, power=0.5).dfbetas.values[0]
    np.testing.assert_allclose(
        found, (known.mean - known.exact(power=0.5)[0]) / known.sd, atol=0.03
    )


def test_a_ranking_is_arvizs_own():
    x, y = line(slope=1)
    known = {"shrunk": KnownScale(x, y, 0.15), "free": KnownScale(x, y)}
    ours = pmi.compare(
        {n: k.idata for n, k in known.items()}, models=[k.model for k in known.values()]
    )
    theirs = az.compare({name: pmi.loo(k.idata, k.model) for name, k in known.items()})
    assert (list(ours.index), list(ours)[: theirs.shape[1]]) == (["free", "shrunk"], list(theirs))
    assert ours.loc["shrunk", "elpd_diff"] == pytest.approx(
        theirs.loc["shrunk", "elpd_diff"], rel=0.3
    )
    az.plot_compare(ours)


def test_stacking_survives_units_of_very_low_density():
    """Each model predicts half of the rows, so each gets half of the weight."""
    rng, is_first = np.random.default_rng(0), np.arange(20) < 10
    trees = {
        name: tree_of(
            -900 - 30 * side + 0.01 * rng.normal(size=(*SHAPE, 20)), a=rng.normal(size=SHAPE)
        )
        for name, side in {"a": is_first, "b": ~is_first}.items()
    }
    with pytest.warns(pmi.InfluenceWarning, match="can't be checked"):
        table = pmi.compare(trees)
    np.testing.assert_allclose(table[["weight", "elpd"]], [[0.5, -18300]] * 2, 1e-3)


def test_loo_keeps_the_measured_k_and_the_weights():
    x, y = line()
    x[7], y[7] = 12, -3
    known = KnownScale(x, y)
    result = pmi.loo(known.idata, known.model)
    assert result.influence_pareto_k[7] > 0.7
    assert result.pareto_k[7] == 0
    if hasattr(result, "log_weights"):
        terms = known.idata["log_likelihood"]["y"].values.transpose(2, 0, 1)
        elpd = special.logsumexp(result.log_weights.values + terms, axis=(1, 2))
        np.testing.assert_allclose(np.delete(elpd, 7), np.delete(result.elpd_i.values, 7))
        assert result.p_loo_i.sum() == pytest.approx(result.p)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["compound", "plain"])
def test_a_models_own_draws_are_not_doubted(sampler):
    x, y = line()
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b")
        pm.Normal("y", a + b * x, 1, observed=y)
        steps = [pm.NUTS([a]), pm.Slice([b])] if sampler == "compound" else pm.HamiltonianMC()
        idata = pm.sample(step=steps, **SHORT)
    assert not [text for text in pmi.posterior_influence(idata, model).caveats if "model's" in text]


def test_a_frozen_model_is_read():
    optimization = pytest.importorskip("pymc.model.transform.optimization")
    known = KnownScale(*line())
    freeze = getattr(optimization, "freeze_model", optimization.freeze_dims_and_data)
    np.testing.assert_allclose(pmi.fit_model(freeze(known.model)).params, known.mean, atol=1e-6)


def test_only_what_can_be_equal_is_compared_so():
    known = KnownScale(*line())
    for claim in "beta[1] != 0", "beta[0] == beta[1]":
        with pytest.raises(pmi.InputError, match="inequality"):
            pmi.claim_influence(known.idata, None, claim)
    spike = {"kept": lambda draws: draws["beta"][..., 1] * (draws["beta"][..., 0] > 0)}
    found = pmi.claim_influence(
        known.idata, known.model, "kept == 0", quantities=spike, max_cases=0
    )
    assert found.baseline == np.mean(known.beta[..., 0] <= 0)


def test_stans_densities_are_no_quantities():
    known = KnownScale(*line())
    terms = known.idata["log_likelihood"]["y"].values
    tree = tree_of(terms, beta=known.beta, lprior=terms[..., 0], lp__=terms.sum(axis=2))
    assert pmi.posterior_deletion(tree).estimates["param"].values.tolist() == ["beta[0]", "beta[1]"]


@pytest.mark.parametrize("has_model", [True, False])
def test_elements_with_repeated_labels_go_by_position(has_model):
    known = KnownScale(*line())
    with pm.Model(coords={"term": ["u", "u"]}) as model:
        pm.Normal("y", known.X @ pm.Normal("beta", 0, 10, dims="term"), 1, observed=known.y)
    tree = known.idata.copy()
    tree["posterior"] = xr.Dataset(
        {"beta": (("chain", "draw", "term"), known.beta)}, {"term": ["u", "u"]}
    )
    found = pmi.posterior_deletion(tree, model if has_model else None)
    assert found.dfbetas["param"].values.tolist() == ["beta[0]", "beta[1]"]
    np.testing.assert_allclose(found.dfbetas, known.dfbetas(), atol=0.1)


def test_a_model_whose_unknowns_are_all_discrete():
    y, grid = np.array([3, 4, 2, 5, 3, 4, 3, 6]), np.arange(1, 13)
    with pm.Model() as model:
        pm.Poisson("y", pm.DiscreteUniform("k", 1, 12), observed=y)
    terms = stats.poisson.logpmf(y, grid[:, None])
    draws = np.random.default_rng(0).choice(grid, SHAPE, p=special.softmax(terms.sum(axis=1)))
    found = pmi.posterior_deletion(tree_of(k=draws), model).estimates.values[:, 0]
    exact = grid @ special.softmax(terms.sum(axis=1, keepdims=True) - terms, axis=0)
    np.testing.assert_allclose(found, exact, atol=0.07)
