"""Colourings, coarser rules and a start from the draws give what the plain ways give."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import words

import pminfluence as pmi
from pminfluence._fitting.fit import fitted_of
from pminfluence._fitting.search import maximize
from pminfluence._latent.blocks import Colouring
from pminfluence._mode.simulation import coarsest
from pminfluence._models import integrated
from pminfluence._models.cases import ModelCases
from pminfluence._models.sources import read_source
from pminfluence._results.units import Clusters

QUIET = {"random_seed": 1, "progressbar": False}


def crossed(law):
    """30 people, each with a level and a slope, answer some of 8 items."""
    rng = np.random.default_rng(0)
    person, item = np.nonzero(rng.random((30, 8)) < 0.8)
    x = rng.normal(size=len(item))
    true = rng.normal(size=30)[person] * (1 + x) + rng.normal(size=8)[item]
    with pm.Model() as model:
        effects = pm.Normal("u", 0, pm.Gamma("s", 4, 4, shape=(2, 1)), shape=(2, 30))
        mean = pm.Normal("a") + effects[0, person] + effects[1, person] * x
        mean += pm.Gamma("t", 4, 4) * pm.Normal("z", shape=8)[item]
        if law == "normal":
            pm.Normal("y", mean, pm.HalfNormal("e"), observed=true + rng.normal(size=len(x)))
        else:
            pm.Bernoulli("y", logit_p=mean, observed=rng.logistic(size=len(x)) < true)
    return model, person, item


@pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")
@pytest.mark.parametrize("law", ["normal", "logistic"])
def test_a_colouring_changes_no_number(law, monkeypatch):
    model, person, item = crossed(law)

    def numbers():
        fit = pmi.fit_model(model, integrate="auto")
        curvatures = [pmi.local_influence(fit, by=by).curvature for by in (None, person, item)]
        others = fit.effects, fit.predict(), fit.without([0, 5]).params
        residuals = pmi.residuals(fit, random_seed=1).residual
        return fitted_of(fit).objective.blocks, [
            fit.params,
            fit.se,
            *curvatures,
            *others,
            residuals,
        ]

    blocks, found = numbers()
    assert (len(blocks.directions), len(blocks.colouring.places), blocks.width) == (10, 3, 68)
    monkeypatch.setattr(Colouring, "of", lambda *pattern: None)
    for own, expected in zip(found, numbers()[1]):
        np.testing.assert_allclose(own, expected, rtol=2e-5, atol=1e-6)


def counts(n_groups, far=0.0):
    rng, codes = np.random.default_rng(2), np.repeat(np.arange(n_groups), 8)
    effects = 0.5 * np.append(far, rng.normal(size=n_groups - 1))
    with pm.Model(coords={"site": range(n_groups)}) as model:
        mean = pm.Normal("a", 0, 5) + pm.HalfNormal("tau", 2) * pm.Normal("z", dims="site")[codes]
        pm.Poisson("y", pm.math.exp(mean), observed=rng.poisson(np.exp(1 + effects[codes])))
    return model, codes


def test_the_mode_from_the_draws_is_the_mode(monkeypatch):
    model, codes = counts(20)
    fit, rng = pmi.fit_model(model, integrate="auto"), np.random.default_rng(0)
    # Rough draws do, for they only start the search.
    shape, dims = (2, 200), ("chain", "draw")
    z = rng.normal(fit.effects["estimate"], fit.effects["se"], (*shape, 20))
    posterior = {"a": (dims, rng.normal(fit.params["a"], 0.1, shape)), "z": ((*dims, "site"), z)}
    posterior["tau"] = dims, fit.params["tau"] * rng.lognormal(0.1, 0.2, shape)
    idata = xr.DataTree.from_dict({"posterior": xr.Dataset(posterior, {"site": range(20)})})
    monkeypatch.setattr(integrated, "climb", None)
    with pytest.warns(pmi.InfluenceWarning):
        report = pmi.diagnose(model, idata, cutoff="mean_plus_sd", **QUIET)
    pd.testing.assert_series_equal(report.fit.params, fit.params, rtol=1e-7)
    pd.testing.assert_series_equal(report.fit.se, fit.se, rtol=1e-5)
    expected = pmi.local_influence(fit, by=codes).curvature
    np.testing.assert_allclose(report.groups["site"].table["curvature"], expected, rtol=1e-4)


@pytest.mark.slow
def test_a_search_ends_where_values_and_gradients_disagree_by_a_grids_error():
    rng, codes, x = np.random.default_rng(0), np.repeat(np.arange(12), 6), np.tile(range(6), 12)
    level, slope, noise = rng.normal(size=(3, 12))
    y = level[codes] + 0.3 * slope[codes] * x + rng.normal(0, np.exp(0.6 * noise[codes]))
    with pm.Model() as model:
        u = pm.Normal("u", 0, pm.Gamma("s", 4, 6, shape=(3, 1)), shape=(3, 12))[:, codes]
        pm.Normal("y", pm.Normal("a") + u[0] + u[1] * x, pm.math.exp(u[2]), observed=y)
    cases = ModelCases(read_source(model, None, None), None, "natural", ("u",))
    objective = integrated.integrated_cases(cases)[0].on_rough_grid(0)
    starts = rng.normal([-0.5, -1, -0.5, 0], 0.2, (6, 4))
    maxima = maximize(objective.ready_for(starts).on_rough_grid(0), starts, max_iterations=20)
    assert maxima.converged.all() and np.ptp(maxima.points, axis=0).max() < 1e-3


def test_a_coarser_rule_is_taken_only_where_it_agrees():
    rng, codes = np.random.default_rng(3), np.repeat(np.arange(20), 2)
    y = rng.normal(0, 3, 20)[codes] + rng.normal(0, 3, 40)
    with pm.Model() as two_peaks:
        effects = pm.Normal("u", pm.Normal("a"), pm.Gamma("tau", 9, 3), shape=20)
        pm.StudentT("y", 3, mu=effects[codes], sigma=0.3, observed=y)
    n_nodes = []
    for model in (counts(20)[0], two_peaks):
        estimate = fitted_of(pmi.fit_model(model, integrate="auto")).estimate
        n_nodes.append(len(coarsest(estimate, [Clusters()]).objective.grid.rule[0]))
    assert n_nodes == [7, len(estimate.objective.grid.rule[0])]


@pytest.mark.parametrize(("n_groups", "way"), [(6, "each refitted"), (50, "with no refit")])
def test_the_report_says_how_it_calibrated(n_groups, way):
    report = pmi.diagnose(counts(n_groups, 6.0 * (n_groups > 6))[0], **QUIET)
    assert way in words(report)
    assert report.groups["site"].flagged == [0] * (n_groups > 6)


def test_steps_and_refits_give_the_same_cutoff():
    model = counts(12)[0]
    report = pmi.diagnose(model, **QUIET)
    refitted = pmi.diagnose(model, cutoff=pmi.cutoffs.Calibrated(n_sim=199), **QUIET)
    assert "no refit" in report._record.rule and "refitted" in refitted._record.rule
    for own, other in [(report, refitted), (report.groups["site"], refitted.groups["site"])]:
        assert own.cutoff == pytest.approx(other.cutoff, rel=0.25)
