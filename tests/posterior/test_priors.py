"""Other priors, against conjugate posteriors, quadrature and ArviZ."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from exact_posteriors import SHAPE, NamedLine, Studies, line, tree_of
from scipy import stats

import pminfluence as pmi
from pminfluence._posterior.reading import read_question

QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def sceptical():
    return NamedLine(*line(slope=2.0), prior_b=0.2)


def assert_law(result, prior, law):
    found = {
        name: getattr(result, name).sel(case=prior, param="b")
        for name in vars(result)
        if name in ("estimates", "sd", "low", "high")
    }
    assert float(found["estimates"]) == pytest.approx(law.mean(), abs=0.12 * law.std())
    assert float(found["sd"]) == pytest.approx(law.std(), rel=0.1)
    assert [found["low"], found["high"]] == pytest.approx(law.interval(0.95), abs=0.3 * law.std())


@pytest.mark.pymc
@pytest.mark.parametrize("power", [0.0, 0.5, 2])
def test_a_power_of_each_prior(sceptical, power):
    result = pmi.prior_influence(sceptical.idata, sceptical.model, power=power, **QUIET)
    widening = (power or 1e-12) ** -0.5
    assert_law(result, "a", sceptical.slope(priors=(10 * widening, 0.2)))
    assert_law(result, "b", sceptical.slope(priors=(10, 0.2 * widening)))
    assert result.flagged == ["b"] and result.method.values.tolist() == ["psis", "chains"]
    assert f"With the prior on b to the power {power:g}, b goes from" in repr(result)


@pytest.mark.pymc
def test_another_law(sceptical):
    priors = {"b": pm.Normal.dist(0, 2.5)}
    result = pmi.prior_influence(sceptical.idata, sceptical.model, priors=priors, **QUIET)
    assert result.move["case"].values.tolist() == ["b"]
    assert_law(result, "b", sceptical.slope(priors=(10, 2.5)))


@pytest.mark.slow
def test_another_law_in_other_processes(sceptical):
    given = {"priors": {"b": pm.Normal.dist(0, 2.5), "a": pm.Normal.dist(3, 0.1)}, **QUIET}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        far = pmi.prior_influence(sceptical.idata, sceptical.model, executor=pool, **given)
    here = pmi.prior_influence(sceptical.idata, sceptical.model, **given)
    assert far.estimates.values == pytest.approx(here.estimates.values)


def test_a_law_with_a_bound_inside_the_posterior():
    known = NamedLine(*line())
    flat = known.slope(priors=(10, 1e6))
    priors = {"b": pm.Uniform.dist(flat.mean() + flat.std(), 10)}
    result = pmi.prior_influence(known.idata, known.model, priors=priors, **QUIET)
    law = stats.truncnorm(1, np.inf, flat.mean(), flat.std())
    assert result.estimates.sel(param="b").item() == pytest.approx(
        law.mean(), abs=0.05 * flat.std()
    )


def counts(shape=3.0, rate=2.0):
    y = np.array([4, 7, 5])
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", shape, rate), observed=y)
    return model, tree_of(rate=np.random.default_rng(0).gamma(shape + 16, 1 / (rate + 3), SHAPE))


def test_the_power_is_of_the_density_with_no_jacobian():
    model, idata = counts()
    result = pmi.prior_influence(idata, model, power=0.5, **QUIET)
    # With the Jacobian the shape would be 1.5, and the mean 0.125 less.
    assert result.estimates.item() == pytest.approx((2 + 16) / (1 + 3), abs=0.06)


def test_a_law_beyond_the_range_is_told():
    model, idata = counts()
    with pytest.warns(pmi.InfluenceWarning, match="cut off"):
        pmi.prior_influence(idata, model, priors={"rate": pm.Normal.dist(0, 10)}, **QUIET)


def test_flat_priors_and_the_groups_law_are_no_cases():
    known = Studies(
        np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    )
    result = pmi.prior_influence(known.idata, known.model, **QUIET)
    assert result.move["case"].values.tolist() == ["tau"] and result.flagged == ["tau"]
    masses = known._given_tau(())[0] * np.exp(3 * known.GRID**2 / 200)
    exact = masses @ known.GRID / masses.sum()
    assert result.estimates.sel(case="tau", param="tau").item() == pytest.approx(exact, abs=0.35)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::pminfluence.InfluenceWarning")
def test_the_law_of_missing_values_is_no_prior():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 12))
    with pm.Model() as model:
        filled = pm.Normal("x", pm.Normal("m"), observed=np.where(np.arange(12) < 2, np.nan, x))
        pm.Normal("y", pm.Normal("b") * filled, observed=y)
    drawn = {"m": SHAPE, "b": SHAPE, "x_unobserved": (*SHAPE, 2)}
    idata = tree_of(**{name: rng.normal(0, 0.3, shape) for name, shape in drawn.items()})
    widths = read_question(idata, model, None).sampled.widths
    assert [width.name for width in widths] == ["m", "b"]


def with_log_prior(known):
    drawn = known.idata["posterior"].to_dataset()
    logs = {
        name: drawn[name].copy(data=stats.norm.logpdf(drawn[name], 0, scale))
        for name, scale in zip("ab", known.priors)
    }
    terms = stats.norm.logpdf(known.y, np.stack([drawn["a"], drawn["b"]], -1) @ known.X.T)
    groups = {"posterior": drawn, "log_prior": xr.Dataset(logs)}
    groups["log_likelihood"] = xr.Dataset({"y": (("chain", "draw", "row"), terms)})
    return xr.DataTree.from_dict(groups)


def test_it_agrees_with_arviz_where_the_weights_are_good():
    psense = pytest.importorskip("arviz_stats.psense")
    known = NamedLine(*line(slope=1.0), prior_b=0.6)
    idata = with_log_prior(known)
    ours = pmi.prior_influence(idata, known.model, power=0.8, **QUIET)
    theirs = psense.power_scale_dataset(
        idata, "prior", [0.8, 1.25], ["chain", "draw"], group_var_names=["b"], group_coords=None
    )["b"].sel(alpha=0.8)
    assert ours.method.sel(case="b") == "psis"
    # ArviZ resamples the draws, which adds an error of about 0.016 s.d.
    allowed = 0.05 * known.slope().std()
    assert ours.estimates.sel(case="b", param="b").item() == pytest.approx(
        theirs.mean(), abs=allowed
    )
    alone = pmi.prior_influence(idata, power=0.8, **QUIET)
    assert alone.estimates.values == pytest.approx(ours.estimates.values)


def test_with_no_model_a_far_move_has_a_large_error(sceptical):
    result = pmi.prior_influence(with_log_prior(sceptical), power=0.5, **QUIET)
    law, wider = sceptical.slope(), sceptical.slope(priors=[2**0.5 * x for x in sceptical.priors])
    move, error = (x.sel(case="b", param="b") for x in (result.dfbetas, result.mcse))
    assert 0.3 < abs(move - (law.mean() - wider.mean()) / law.std()) < 2 * error
    assert repr(result).count("[") == 1, "The interval after it is too rough to be printed."


def test_bad_priors_are_refused(sceptical):
    for given, said in [
        ({"priors": {"c": pm.Normal.dist()}}, "Unknown free variable"),
        ({"priors": {"b": 3}}, "made by .dist"),
        ({"priors": {"b": pm.Normal.dist(sceptical.model["a"])}}, "fixed parameters"),
        ({"priors": {"b": pm.Poisson.dist(3)}}, "doesn't fit"),
        ({"priors": {"b": pm.Uniform.dist(50, 60)}}, "no mass"),
        ({"priors": ["b"]}, "takes a dict"),
        ({"power": -1}, "from 0 up"),
    ]:
        with pytest.raises(pmi.InputError, match=said):
            pmi.prior_influence(sceptical.idata, sceptical.model, **given)
