"""Responses with gaps or without an order, and other inputs that are easily misread."""

import multiprocessing.dummy
import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pminfluence as pmi

pytestmark = [pytest.mark.pymc, pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")]
PEOPLE = [f"p{j}" for j in range(30)]
X = np.random.default_rng(0).normal(size=60)


def tree_of(**groups):
    def dataset(variables):
        return xr.Dataset(
            {
                name: (("chain", "draw", *(f"{name}_{j}" for j in range(own.ndim - 2))), own)
                for name, own in variables.items()
            }
        )

    return xr.DataTree.from_dict({name: dataset(own) for name, own in groups.items()})


def pairs(gaps):
    y = np.random.default_rng(1).normal(size=(30, 2))
    y[25], y[gaps] = [5, -4], np.nan
    with pm.Model(coords={"who": PEOPLE, "side": ["u", "v"]}) as model:
        mean = pm.Normal("m", 0, 10, shape=2)
        pm.MvNormal("y", mean, cov=[[1, 0.5], [0.5, 1]], observed=y, dims=("who", "side"))
    return model


@pytest.mark.parametrize(
    ("gaps", "dropped"), [(([3, 8], [0, 1]), []), (([3, 3], [0, 1]), ["p3"])], ids=["cells", "row"]
)
def test_rows_with_gaps_keep_their_labels(gaps, dropped):
    model = pairs(gaps)
    idata = pm.sample(300, tune=300, model=model, chains=2, cores=1, random_seed=1)
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    for given in ((model,), (model, idata), (idata,)):
        report = pmi.diagnose(*given, random_seed=1)
        assert report.table.index.tolist() == [own for own in PEOPLE if own not in dropped]
        assert report.table["curvature"].idxmax() == "p25"


@pytest.mark.parametrize("law", [pm.Normal, pm.Poisson])
def test_a_gap_through_observe_is_named(law):
    with pm.Model(coords={"who": PEOPLE}) as model:
        law("y", mu=pm.Gamma("rate", 2, 1), dims="who")
    y = np.where(np.arange(30) == 3, np.nan, 2.0)
    with np.errstate(invalid="ignore"):
        observed = pm.observe(model, {"y": y.astype(model["y"].dtype)})
    with pytest.raises(pmi.InputError, match=r"missing \(NaN\) in case p3"):
        pmi.fit_model(observed)


def choices(order):
    """Row 9 chose what was very unlikely. `order` gives the categories' codes."""
    rng, x = np.random.default_rng(1), np.where(np.arange(60) == 9, -3.0, X)
    logits = np.c_[0 * x, 3 * x, 0.5 + 0 * x]
    chosen = np.argmax(logits + rng.gumbel(size=logits.shape), axis=1)
    chosen[9] = 1
    with pm.Model() as model:
        logit_p = pm.Normal("b", 1, 0.1) * logits[:, np.argsort(order)]
        pm.Categorical("y", logit_p=logit_p, observed=np.take(order, chosen))
    return model, logits, chosen


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 0, 2], [0, 2, 1]])
def test_a_choice_is_judged_whatever_its_code(order):
    model, logits, chosen = choices(order)
    fit = pmi.fit_model(model)
    chances = special.softmax(fit.params["b"] * logits, axis=1)
    p = np.sum(chances * (chances <= chances[np.arange(60), chosen, None]), axis=1)
    np.testing.assert_allclose(pmi.residuals(fit).residual, stats.norm.isf(p / 2), atol=1e-9)

    rng = np.random.default_rng(0)
    b = rng.normal(fit.params["b"], fit.se["b"], (2, 400))
    judged = pmi.posterior_influence(tree_of(posterior={"b": b}), model, cutoff="calibrated")
    assert judged.flagged == [9] and judged.p_value[9] == pytest.approx(60 * p[9], rel=0.7)
    by = np.arange(60) // 30
    clusters = pmi.posterior_influence(
        tree_of(posterior={"b": b}), model, by=by, cutoff="calibrated"
    )
    assert clusters.p_value[1] > 0.5

    logs = special.log_softmax(b[..., None, None] * logits, axis=-1)
    alone = tree_of(
        posterior={"b": b},
        log_likelihood={"y": logs[..., np.arange(60), chosen]},
        posterior_predictive={"y": np.take(order, (logs + rng.gumbel(size=logs.shape)).argmax(-1))},
    )
    alone["observed_data"] = xr.Dataset({"y": ("y_0", np.take(order, chosen))})
    assert pmi.posterior_influence(alone, cutoff="calibrated").flagged == [9]


@pytest.mark.parametrize("law", [pm.OrderedLogistic, pm.OrderedProbit])
def test_an_ordinal_response_keeps_its_sides(law):
    y = np.digitize(X + np.random.default_rng(1).logistic(size=60), [-1, 1])
    with pm.Model() as model:
        law("y", pm.Normal("b") * X, np.array([-1.0, 1.0]), observed=y)
    residuals = pmi.residuals(pmi.fit_model(model), random_seed=1).residual.values
    assert residuals[y == 0].mean() < -0.5 < 0.5 < residuals[y == 2].mean()


@pytest.mark.parametrize("shape", [(61,), (61, 1)])
def test_a_differenced_predictor_gives_a_choice_no_order(shape):
    rng = np.random.default_rng(1)
    with pm.Model() as model:
        level = pm.Data("level", rng.normal(size=shape))
        logits = (level[1:] - level[:-1]).reshape((60, 1)) * pm.Normal("b", shape=3)
        pm.Categorical("y", logit_p=logits, observed=rng.integers(3, size=60))
    assert pmi.residuals(pmi.fit_model(model), random_seed=1).residual.min() >= 0


def two_responses(shift=0.0):
    with pm.Model() as model:
        mean = pm.Normal("m")
        pm.Normal("u", mean, observed=X[:30] + shift)
        pm.Normal("v", mean, pm.HalfNormal("s"), observed=X[30:])
    return pmi.fit_model(model)


def test_models_of_two_variables_are_compared_on_their_responses():
    fits = {"a": two_responses(), "b": two_responses()}
    with warnings.catch_warnings():
        warnings.simplefilter("error", pmi.InfluenceWarning)
        pmi.compare(fits)
    with pytest.raises(pmi.InputError, match="not of the same responses"):
        pmi.compare(fits | {"b": two_responses(1.0)})


def test_a_transformed_copy_is_no_parameter():
    s = np.random.default_rng(0).gamma(100, 0.01, (2, 200))
    terms = stats.norm.logpdf(X, 0, s[..., None])
    idata = tree_of(posterior={"s": s, "s_log__": np.log(s)}, log_likelihood={"y": terms})
    with pm.Model() as model:
        pm.Normal("y", 0, pm.HalfNormal("s"), observed=X)
    for given in ((idata,), (model, idata)):
        assert pmi.diagnose(*given, at_mode=False).deletion.estimates.param.values.tolist() == ["s"]


def test_a_minibatch_in_a_potential_is_refused():
    with pm.Model() as model:
        pm.Potential("y", pm.logp(pm.Normal.dist(pm.Normal("m")), pm.Minibatch(X, batch_size=10)))
    with pytest.raises(pmi.InputError, match="minibatches"):
        pmi.fit_model(model)


def test_wrong_kinds_of_argument_get_a_remedy():
    fit = pmi.fit("y ~ x", {"x": X[:30], "y": X[30:]})
    with pytest.raises(pmi.InputError, match="flat list"):
        pmi.case_deletion(fit, cases=[[1, 2]])
    with multiprocessing.dummy.Pool(1) as pool, pytest.raises(pmi.InputError, match="ProcessPool"):
        pmi.case_deletion(fit, executor=pool)
