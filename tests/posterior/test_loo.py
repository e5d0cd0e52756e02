"""Cross-validation, against predictive densities that are known exactly."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from exact_posteriors import SHAPE, FreeScale, KnownScale, NamedLine, Sites, line, tree_of
from scipy import special, stats

import pminfluence as pmi
from pminfluence._core.compat import as_native
from pminfluence._posterior.evidence import bridged

pytestmark = pytest.mark.pymc
QUIET = {"random_seed": 1, "progressbar": False}


def pointwise(result):
    return (result.elpd_i if hasattr(result, "elpd_i") else result.loo_i).values


def methods(result):
    return result.pareto_k["method"].values


def normal_elpds(y, cov, units):
    """log p(y_u | the others), where all are jointly normal about 0."""

    def logpdf(rows):
        return stats.multivariate_normal.logpdf(y[rows], cov=cov[np.ix_(rows, rows)])

    every = np.arange(len(y))
    return np.array([logpdf(every) - logpdf(np.setdiff1d(every, unit)) for unit in units])


def test_a_bridge_gives_a_ratio_of_constants_and_its_error():
    rng, scores = np.random.default_rng(0), []
    for _ in range(100):
        # From exp(-x²/2) to exp(-x²/2 + 2x), whose constant is e² times as large.
        found = bridged(2 * rng.normal(0, 1, (8, 100)), 2 * rng.normal(2, 1, (8, 100)))
        scores.append((found.log_ratio - 2) / np.hypot(found.low_error, found.high_error))
    assert abs(np.mean(scores)) < 0.35 and 0.8 < np.std(scores) < 1.3
    apart = bridged(30 * rng.normal(0, 1, (8, 100)), 30 * rng.normal(30, 1, (8, 100)))
    assert apart.low_error > 10


def test_it_equals_arviz_where_k_is_good():
    known = FreeScale(*line(60))
    theirs = az.loo(as_native(known.idata), pointwise=True)
    assert theirs.pareto_k.max() < 0.7
    for ours in pmi.loo(known.idata), pmi.loo(known.idata, known.model, integrate=None):
        assert type(ours) is type(theirs) and set(methods(ours)) == {"psis"}
        assert pointwise(ours) == pytest.approx(pointwise(theirs), abs=1e-6)
        assert ours.pareto_k.values == pytest.approx(theirs.pareto_k.values, abs=1e-6)
        assert ours.se == pytest.approx(theirs.se, abs=1e-6)
        assert str(ours) == str(theirs)


@pytest.mark.parametrize("far", [12, 100])
def test_a_far_row(far):
    x, y = line(slope=2.0)
    x[7], y[7] = far, 0
    known = NamedLine(x, y)
    result = pmi.loo(known.idata, known.model, **QUIET)
    exact = normal_elpds(y, 100 * known.X @ known.X.T + np.eye(40), range(40))
    assert pointwise(result) == pytest.approx(exact, abs=0.15, rel=0.012)
    assert result.pareto_k.sel(case="r7") == 0 and methods(result)[7] == "chains"
    assert not result.warning


def test_a_gross_outlier_under_a_free_scale():
    x, y = line()
    y[3] += 40
    known = FreeScale(x, y)
    beta, squares, freedom, cov = known._least_squares([3])
    scale = np.sqrt(squares / freedom * (1 + known.X[3] @ cov @ known.X[3]))
    exact = stats.t.logpdf(y[3], freedom, known.X[3] @ beta, scale)
    assert pointwise(pmi.loo(known.idata, known.model, **QUIET))[3] == pytest.approx(exact, abs=0.9)


def test_with_no_model_a_high_k_is_named():
    x, y = line()
    x[7], y[7] = 12, 0
    with pytest.warns(pmi.InfluenceWarning, match="elpd of case 7 is unreliable.*Pass the model"):
        result = pmi.loo(KnownScale(x, y).idata)
    assert result.warning and result.pareto_k[7] > 0.7


@pytest.fixture(scope="module")
def sites():
    known = Sites()
    same = known.site[:, None] == known.site
    with pm.Model() as pooled:
        pm.Normal("y", pm.Normal("mu", 0, 5), 1, observed=known.y)
    precision = 60 + 1 / 25
    mu = np.random.default_rng(0).normal(known.y.sum() / precision, precision**-0.5, SHAPE)
    units = [np.flatnonzero(known.site == j) for j in range(10)]
    exact = [normal_elpds(known.y, 25 + v * same + np.eye(60), units) for v in (0.49, 0.0)]
    return known, (pooled, tree_of(mu=mu)), exact


def test_a_new_group_and_a_new_row(sites):
    known, _, (exact, _) = sites
    result = pmi.loo(known.idata, known.model, by="site", **QUIET)
    assert pointwise(result) == pytest.approx(exact, abs=0.12)
    assert result.pareto_k["case"].values[3] == "s3"
    cov = 25 + 0.49 * (known.site[:, None] == known.site) + np.eye(60)
    by_row = pmi.loo(known.idata, known.model, **QUIET)
    assert pointwise(by_row) == pytest.approx(normal_elpds(known.y, cov, range(60)), abs=0.1)
    with pytest.warns(pmi.InfluenceWarning, match="integrate= at 'auto'"):
        held = pmi.loo(known.idata, known.model, by="site", integrate=None, **QUIET)
    assert held.warning and set(methods(held)) == {"unsettled"}


def test_counts_in_unequal_groups():
    sizes, rng = np.array([1, 2, 3, 8, 20, 40]), np.random.default_rng(0)
    group = np.repeat(np.arange(6), sizes)
    y = rng.poisson(np.array([3, 5, 2, 4, 9, 3])[group])
    totals = np.bincount(group, y)
    with pm.Model(coords={"clinic": range(6)}) as model:
        rate = pm.Gamma("rate", 4, pm.Gamma("beta", 2, 2), dims="clinic")
        pm.Poisson("y", rate[group], observed=y)
    grid = np.linspace(1e-3, 6, 6000)[:, None]
    terms = 4 * np.log(grid) - (4 + totals) * np.log(grid + sizes) + special.gammaln(4 + totals)
    terms -= special.gammaln(4) + np.bincount(group, special.gammaln(y + 1))
    whole = terms.sum(axis=1) + stats.gamma.logpdf(grid[:, 0], 2, scale=0.5)
    exact = special.logsumexp(whole) - special.logsumexp(whole[:, None] - terms, axis=0)
    beta = rng.choice(grid[:, 0], SHAPE, p=special.softmax(whole))
    idata = tree_of(beta=beta, rate=rng.gamma(4 + totals, 1 / (beta[..., None] + sizes)))
    assert pointwise(pmi.loo(idata, model, by="clinic", **QUIET)) == pytest.approx(exact, abs=0.1)


def test_rows_that_are_one_draw():
    times, rng = np.arange(30), np.random.default_rng(0)
    kernel, x = 0.7 ** np.abs(times[:, None] - times), np.append(rng.normal(size=29), 25.0)
    y = x + np.linalg.cholesky(kernel) @ rng.normal(size=30) - 20 * (times == 29)
    with pm.Model() as model:
        pm.MvNormal("y", pm.Normal("b", 0, 3) * x, kernel, observed=y)
    precision = x @ np.linalg.solve(kernel, x) + 1 / 9
    b = rng.normal(x @ np.linalg.solve(kernel, y) / precision, precision**-0.5, SHAPE)
    cov = kernel + 9 * np.outer(x, x)
    result = pmi.loo(tree_of(b=b), model, **QUIET)
    assert pointwise(result) == pytest.approx(normal_elpds(y, cov, times), abs=0.15, rel=0.005)
    assert methods(result)[29] == "matched"
    blocks = pmi.loo(tree_of(b=b), model, by=times // 10, **QUIET)
    assert pointwise(blocks) == pytest.approx(normal_elpds(y, cov, times.reshape(3, 10)), abs=0.2)


def test_several_observed_variables():
    first, second = np.array([0.3, -0.5, 9.0]), np.array([0.1, 0.4])
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 2)
        pm.Normal("first", mu, 1, observed=first)
        pm.Normal("second", mu, 1, observed=second)
    y = np.append(first, second)
    idata = tree_of(mu=np.random.default_rng(0).normal(y.sum() / 5.25, 5.25**-0.5, SHAPE))
    exact = normal_elpds(y, 4 + np.eye(5), range(5))
    assert pointwise(pmi.loo(idata, model, **QUIET)) == pytest.approx(exact, abs=0.15, rel=0.012)


@pytest.mark.slow
def test_posteriors_are_compared_as_arviz_does_it(sites):
    known, pooled, (by_sites, by_pooled) = sites
    pairs = {"pooled": pooled, "sites": (known.model, known.idata)}
    ours = pmi.compare(pairs, by="site", **QUIET)
    results = {
        name: pmi.loo(x, model, by=known.site, **QUIET) for name, (model, x) in pairs.items()
    }
    theirs, gaps = az.compare(results), by_sites - by_pooled
    assert list(ours.index) == list(theirs.index) == ["sites", "pooled"]
    sign = np.sign(theirs["elpd_diff"]["pooled"])
    assert ours["elpd_diff"].tolist() == pytest.approx([0, sign * gaps.sum()], abs=0.5)
    assert ours["dse"].tolist() == pytest.approx([0, 10**0.5 * gaps.std()], abs=0.5)
    assert ours["weight"].tolist() == pytest.approx(theirs["weight"].tolist(), abs=0.02)
    assert ours["n_recomputed"]["pooled"] > 0 and not ours["n_unreliable"].any()

    given = {"models": (known.model, pooled[0]), "integrate": "auto", **QUIET}
    both = pmi.comparison_influence(known.idata, pooled[1], by="site", max_share=0.9, **given)
    assert (both.margin, both.se) == pytest.approx(
        ours.loc["pooled", ["elpd_diff", "dse"]].abs().tolist()
    )
    assert both.flips[0] == "s3" and "standard error" in repr(both)
    by_row = pmi.comparison_influence(known.idata, pooled[1], **given)
    assert by_row.groups["site"].idxmax() == "s3"
    assert by_row.groups["site"].sum() == pytest.approx(by_row.margin)
    plot = pmi.plot_comparison(both, backend="none")
    (rings,) = [artist.item() for artist in plot.viz["flips"].data_vars.values()]
    assert rings["y"].tolist() == both.difference.sel(case=both.flips).values.tolist()


def test_unlike_posteriors_are_refused(sites):
    known, pooled, _ = sites
    other = NamedLine(*line(60))
    with pm.Model() as logs:
        pm.Normal("y", pm.Normal("mu", 0, 5), 1, observed=known.y + 1e-3 * known.y**2)
    fit = pmi.fit("y ~ 1", pd.DataFrame({"y": known.y}))
    for rival, said in [
        ((logs, pooled[1]), "not of the same responses"),
        ((other.model, other.idata), "posteriors 'a' and 'b'"),
        (fit, "must be a pair"),
    ]:
        with pytest.raises(pmi.InputError, match=said):
            pmi.compare({"a": pooled, "b": rival}, **QUIET)
