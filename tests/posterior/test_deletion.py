"""The posterior without each case, against posteriors that are known exactly."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from exact_posteriors import SHAPE, FreeScale, KnownScale, Studies, line, tree_of
from scipy import special, stats

import pminfluence as pmi
from pminfluence._core.notes import quietly


def assert_moves(result, expected, spreads):
    """`expected` has the exact means with all the cases, and then without each of the result's."""
    exact = (expected[0] - np.array(expected[1:])) / spreads
    assert np.all(np.abs(result.dfbetas.values - exact) < np.maximum(0.15, 0.05 * np.abs(exact)))


def spreads_of(idata, *names):
    return np.hstack([idata["posterior"][name].std(("chain", "draw")) for name in names])


@pytest.fixture(scope="module")
def far_row():
    x, y = line()
    x[4], y[4] = 25, -10
    return KnownScale(x, y)


def test_a_far_row_is_settled_within_the_stated_error(far_row):
    result = pmi.posterior_deletion(far_row.idata, far_row.model, random_seed=1)
    assert (result.flagged, result.method.values[4]) == ([4], "chains")
    assert set(result.method.values) == {"psis", "chains"}
    scores = (result.dfbetas.values - far_row.dfbetas()) / result.mcse.values
    assert np.abs(scores).max() < 4
    np.testing.assert_allclose(result.estimates[4], far_row.exact([4])[0], atol=0.01)
    with ThreadPoolExecutor(2) as executor:
        again = pmi.posterior_deletion(
            far_row.idata, far_row.model, executor=executor, random_seed=1
        )
    assert again.dfbetas.equals(result.dfbetas)


@pytest.mark.parametrize("method", ["auto", "chains", "matched"])
def test_the_spread_and_the_interval_without_each_case(far_row, method):
    cases = [0, 4, 17]
    result = pmi.posterior_deletion(
        far_row.idata, far_row.model, cases=cases, method=method, random_seed=1
    )
    means, covariances = map(np.array, zip(*(far_row.exact([i]) for i in cases)))
    spreads = np.sqrt(np.diagonal(covariances, 0, 1, 2))
    np.testing.assert_allclose(result.sd, spreads, 0.08)
    for found, side in ((result.low, -1), (result.high, 1)):
        assert np.abs((found - means) / spreads - side * 1.96).max() < 0.25
    assert method == "auto" or set(result.method.values) == {method}


@pytest.mark.parametrize("residual", [3, 4, 5])
def test_a_row_is_judged_alone_as_among_the_others(residual):
    x, y = line()
    x[4], y[4] = 1, 0.5 + residual
    known = KnownScale(x, y, shape=(4, 150))
    alone, together = (
        pmi.posterior_deletion(known.idata, known.model, cases=cases, random_seed=1)
        for cases in ([4], None)
    )
    assert alone.method.item() == together.method.values[4]
    assert np.abs(alone.dfbetas.values - known.dfbetas()[4]).max() < 0.15


@pytest.mark.slow
def test_processes_give_the_same_chains(far_row):
    given = far_row.idata, far_row.model
    options = {"quantities": {"sum": lambda d: d["beta"].sum("beta_dim_0")}, "method": "chains"}
    here = pmi.posterior_deletion(*given, random_seed=1, **options)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        there = pmi.posterior_deletion(*given, executor=executor, random_seed=1, **options)
    np.testing.assert_allclose(there.dfbetas, here.dfbetas, atol=1e-9)


def test_a_dropped_row_that_overflows_does_not_bound_the_chains():
    rng = np.random.default_rng(1)
    x = np.append(3000, rng.normal(size=60))
    y = np.append(1, rng.poisson(np.exp(0.8 * x[1:])))
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.Normal("b", 0, 2) * x), observed=y)
    grids = np.linspace(-0.01, 0.002, 4001), np.linspace(-1, 2, 4001)
    whole, without = (
        special.softmax(stats.poisson.logpmf(y[i:], np.exp(b[:, None] * x[i:])).sum(1) - b**2 / 8)
        for i, b in enumerate(grids)
    )
    idata = tree_of(b=rng.choice(grids[0], SHAPE, p=whole))
    result = pmi.posterior_deletion(idata, model, cases=[0], random_seed=1)
    assert result.method.item() == "chains"
    assert result.estimates.item() == pytest.approx(without @ grids[1], abs=0.02)


def test_a_quantity_with_no_mean_is_told():
    known = KnownScale(*line(slope=0.1))
    with pytest.warns(pmi.InfluenceWarning, match="The tails of 'inverse' are so heavy"):
        pmi.posterior_deletion(known.idata, quantities={"inverse": lambda d: 1 / d["beta"][..., 1]})


def test_the_error_is_that_of_repeated_runs():
    known, rng, runs = KnownScale(*line()), np.random.default_rng(1), []
    for _ in range(40):
        beta = rng.multivariate_normal(known.mean, known.cov, (2, 500))
        tree = tree_of(stats.norm.logpdf(known.y, beta @ known.X.T), beta=beta)
        with quietly():
            result = pmi.posterior_deletion(tree)
        runs.append((result.dfbetas.values - known.dfbetas()) / result.mcse.values)
    assert np.std(runs) == pytest.approx(1, abs=0.2)


def test_without_a_model_it_says_what_is_unreliable(far_row):
    with pytest.warns(pmi.InfluenceWarning, match="Without case 4 .* withheld. Pass the"):
        result = pmi.posterior_deletion(far_row.idata)
    assert result.pareto_k[4] > 0.7 and np.isnan(result.move[4]) and result.flagged == [4]
    with pytest.warns(pmi.InfluenceWarning, match="withheld"):
        ranked = pmi.posterior_deletion(far_row.idata, method="psis")
    assert ranked.move.argmax() == 4 and ranked.dfbetas[4].isnull().all()
    with pytest.raises(pmi.InputError, match="Pass the model"):
        pmi.posterior_deletion(far_row.idata, method="matched")


@pytest.mark.parametrize("size", [12, 3000])
def test_an_outlier_that_makes_the_scale(size):
    x, y = line()
    y[4] += size
    known = FreeScale(x, y)
    result = pmi.posterior_deletion(known.idata, known.model, random_seed=1)
    expected = [known.means(), *(known.means([i]) for i in range(40))]
    assert_moves(result, expected, spreads_of(known.idata, "beta", "sigma"))
    assert result.estimates.values[4, 2] == pytest.approx(expected[5][2], rel=0.02)
    assert "refit" not in result.method.values


@pytest.mark.filterwarnings("ignore:Pareto k")
@pytest.mark.parametrize("size", [60, 300, 3000, 1e6])
def test_collapsed_weights_are_never_trusted(size):
    x, y = line()
    y[4] += size
    assert pmi.posterior_influence(KnownScale(x, y).idata).pareto_k[4] > 0.7


def test_any_quantity(far_row):
    exact = np.array([far_row.exact([i])[0] for i in range(40)])
    given = far_row.idata, far_row.model
    by_name = pmi.posterior_deletion(*given, quantities=["at_three", "beta[1]"])
    np.testing.assert_allclose(by_name.estimates, exact @ [[1, 0], [3, 1]], atol=0.03)
    chance = {"rises": lambda draws: draws["beta"][..., 1] > 0.4}
    mean, cov = far_row.exact([4])
    with quietly():
        found = pmi.posterior_deletion(
            *given, quantities=chance | {"twice": lambda draws: 2 * draws["beta"].values}, cases=4
        )
    assert found.estimates.param.values.tolist() == ["rises", "twice[0]", "twice[1]"]
    rises = stats.norm.sf(0.4, mean[1], np.sqrt(cov[1, 1]))
    np.testing.assert_allclose(found.estimates[0], [rises, *2 * mean], atol=0.03)


def test_a_quantity_that_the_model_lacks_is_not_carried(far_row):
    idata = tree_of(beta=far_row.beta, mine=far_row.beta[..., 1] * 2)
    with pytest.warns(pmi.InfluenceWarning, match="write them as functions"):
        result = pmi.posterior_deletion(idata, far_row.model, quantities="mine")
    assert set(result.method.values) == {"psis", "unsettled"} and np.isnan(result.move[4])


@pytest.mark.parametrize(
    ("quantities", "message"),
    [
        ("betta", "beta"),
        (["beta[7]"], "beta\\[1\\]"),
        ([], "list of names"),
        ({"a": 3}, "must be a function"),
        ({"a": lambda draws: draws["beta"].mean()}, "for each chain and draw"),
        ({"a": lambda draws: draws["gamma"]}, "failed on the posterior"),
        ({"a": lambda draws: draws["beta"] * np.inf}, "not finite"),
    ],
)
def test_bad_quantities(far_row, quantities, message):
    with pytest.raises(pmi.InputError, match=message):
        pmi.posterior_deletion(far_row.idata, quantities=quantities)


def test_a_far_row_in_a_logistic_model():
    rng = np.random.default_rng(1)
    x = rng.normal(size=80)
    y = rng.random(80) < special.expit(1.5 * x)
    x[0], y[0] = 30, False
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * x, observed=y)
    a, b = (own.ravel() for own in np.meshgrid(np.linspace(-2, 2, 201), np.linspace(-1, 6, 1401)))
    terms = special.log_expit((a[:, None] + b[:, None] * x) * (2 * y - 1))
    masses = [
        special.softmax(own.sum(axis=1) - (a**2 + b**2) / 18) for own in (terms, terms[:, 1:])
    ]
    places = rng.choice(len(a), SHAPE, p=masses[0])
    idata = tree_of(a=a[places], b=b[places])
    result = pmi.posterior_deletion(idata, model, cases=[0], random_seed=1)
    assert_moves(result, [own @ np.c_[a, b] for own in masses], spreads_of(idata, "a", "b"))
    assert result.method.item() == "chains"


@pytest.fixture(scope="module")
def studies():
    rng = np.random.default_rng(2)
    errors = rng.uniform(0.5, 1, 10)
    return Studies(rng.normal(0, np.hypot(0.5, errors)) + 12 * (np.arange(10) == 3), errors)


@pytest.mark.slow
@pytest.mark.parametrize("integrate", ["auto", None])
def test_effects_are_drawn_afresh(studies, integrate):
    given = studies.idata, studies.model
    names = ["mu", "tau", "theta"]
    result = pmi.posterior_deletion(*given, quantities=names, integrate=integrate, random_seed=1)
    expected = [studies.means(), *(studies.means([i]) for i in range(10))]
    assert_moves(result, expected, spreads_of(studies.idata, *names))
    assert "refit" not in result.method.values
    if integrate:
        result = pmi.posterior_deletion(*given, integrate=integrate, random_seed=1)
        assert_moves(result, np.array(expected)[:, :2], spreads_of(studies.idata, "mu", "tau"))


@pytest.mark.slow
def test_sampling_again():
    x, y = line(20)
    y[4] += 12
    known, by = FreeScale(x, y), np.arange(20) // 2
    result = pmi.posterior_deletion(
        known.idata, known.model, method="refit", by=by, cases=2, random_seed=1
    )
    expected = [known.means(), known.means([4, 5])]
    assert_moves(result, expected, spreads_of(known.idata, "beta", "sigma"))
    assert result.method.item() == "refit"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["matched", "refit"])
def test_a_block_of_a_series_leaves_a_gap(method):
    y, times = np.random.default_rng(0).normal(size=30).cumsum(), np.arange(30)
    y[20:] += 15
    with pm.Model() as model:
        pm.GaussianRandomWalk("y", pm.Flat("m"), 1.0, init_dist=pm.Normal.dist(0, 9), observed=y)
    drift = np.random.default_rng(1).normal((y[-1] - y[0]) / 29, 29**-0.5, SHAPE)
    options = {"by": times // 10, "method": method, "cases": [1, 2], "random_seed": 1}
    result = pmi.posterior_deletion(tree_of(m=drift), model, **options)
    assert_moves(
        result, [(y[-1] - y[0]) / 29, [(y[-1] - y[0]) / 29], [(y[19] - y[0]) / 19]], 29**-0.5
    )


@pytest.mark.filterwarnings("ignore:R-hat")
def test_a_regressions_own_posterior(tobit, tobit_posterior):
    result = pmi.posterior_deletion(tobit_posterior, tobit, random_seed=1)
    exact = pmi.case_deletion(tobit, method="exact")
    np.testing.assert_allclose(result.dfbetas, exact.dfbetas, 0.1, 0.06)
    assert np.abs(result.dfbetas).max("param").idxmax() == 408


@pytest.mark.slow
@pytest.mark.parametrize(
    ("slope", "change"), [(0.2, "significance"), (0.05, "significance"), (0.1, "sign")]
)
def test_fragility_is_confirmed(slope, change):
    known = KnownScale(*line(200, slope, seed=3))
    result = pmi.fragility(known.idata, "beta[1]", change, model=known.model, random_seed=1)

    def stands(gone, slack):
        mean, cov = known.exact(gone)
        z, before = mean[1] / np.sqrt(cov[1, 1]), known.mean[1] / known.sd[1]
        if change == "sign":
            return z * np.sign(before) > slack
        return abs(z) > 1.96 + slack if abs(before) > 1.96 else abs(z) < 1.96 - slack

    assert result.achieved and result.fit is None
    assert not stands(result.cases, 0.05)
    assert stands(result.cases[: len(result.cases) // 2], 0.0)
    assert "Its posterior mean and interval go from" in " ".join(repr(result).split())
    with warnings.catch_warnings(record=True, action="always") as caught:
        alone = pmi.fragility(known.idata, "beta[1]", change)
    if alone.achieved:
        assert not stands(alone.cases, 0.05)
    else:
        assert "could not be confirmed" in str(caught[-1].message)
