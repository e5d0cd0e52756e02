"""A bug of ours is never hidden, and never blamed on the user's model."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import words
from exact_posteriors import FreeScale, KnownScale, line

import pminfluence as pmi
from pminfluence._core.notes import RAISE_FAULTS
from pminfluence._report.checks import Part

pytestmark = pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")
EXAMINE, ALONE, SECTIONS = "_report.from_mode", "_report.from_posterior", "_report.sections"


def regression(outlier=9.0, n=40):
    x, y = line(n, 0.3)
    y[7] += outlier
    return (pmi.fit("y ~ x", pd.DataFrame({"x": x, "y": y})),)


def small_clean_regression():
    """It has a driver that is no surprise."""
    data = pd.DataFrame({"x": [0, 1, 2, 3, 4, 5.0], "y": [0.3, 0.8, 2.4, 2.7, 3.6, 6.1]})
    return (pmi.fit("y ~ x", data),)


def sampled():
    x, y = line()
    x[7], y[7] = 3.5, -3.0
    known = KnownScale(x, y)
    return known.model, known.idata


def with_a_wide_residual():
    """Its driver moves only the errors' scale, so a handful is still sought."""
    x, y = line(200)
    x[3], y[3] = 0.0, 12.0
    known = FreeScale(x, y)
    return known.model, known.idata


def without_a_mode():
    model, idata = sampled()
    with model:
        pm.Bernoulli("coin", 0.5)
    tosses = np.random.default_rng(0).integers(2, size=(4, 1000))
    idata["posterior"]["coin"] = xr.DataArray(tosses, dims=("chain", "draw"))
    return model, idata


PARTS = {
    Part.POSTERIOR_CURVATURE: ("_report.beside_the_mode.Mode.beside", sampled),
    Part.POSTERIOR_LEVERAGE: (f"{ALONE}.posterior_leverage", without_a_mode),
    Part.PRIOR: (f"{SECTIONS}.prior_sensitivity", sampled),
    Part.WIDTHS: (f"{SECTIONS}.widened", sampled),
    Part.TIPPING: ("_posterior.claims.ClaimJudge.seek_tipping", sampled),
    Part.WIDER_LAWS: (f"{SECTIONS}.under_wider_laws", sampled),
    Part.NEIGHBOURS: (f"{EXAMINE}._add_neighbours", regression),
    Part.RESIDUALS: (f"{EXAMINE}.residuals", regression),
    Part.LEVERAGE: (f"{EXAMINE}.leverage", regression),
    Part.MASKED: (f"{EXAMINE}.unmasked", regression),
    Part.REFIT: ("_fitting.fit.Fit.without", regression),
    Part.LEADS: (f"{EXAMINE}.find_leads", regression),
    Part.HANDFUL: (f"{EXAMINE}.find_handful", regression),
    Part.SINGLE_MOVES: (f"{EXAMINE}.SingleMoves", regression),
    Part.FRAGILITY: (f"{EXAMINE}.within_reach", regression),
    Part.CAUSES: (f"{EXAMINE}.find_causes", regression),
    Part.CHANCE: (f"{EXAMINE}.chance_of_a_driver", small_clean_regression),
    Part.OTHER_LAWS: (f"{EXAMINE}.try_other_laws", regression),
}
OTHERS = {
    "the posterior's handful": (f"{SECTIONS}.find_handful", with_a_wide_residual),
    "the posterior's fragility": (f"{SECTIONS}.find_flips", sampled),
    "one coefficient's fragility": (f"{EXAMINE}.fragility", regression),
    "calibration": (f"{EXAMINE}.calibrate", regression),
    "the posterior's calibration": (f"{ALONE}.surprise_of", without_a_mode),
    "the posterior's causes": (f"{ALONE}.causes_among", without_a_mode),
    "the mode": ("_report.diagnose.fit_source", sampled),
    "the check of the draws": ("_posterior.checks._fails_steins_identity", sampled),
}


def plant(monkeypatch, target):
    def broken(*arguments, **keywords):
        raise KeyError("planted")

    monkeypatch.setattr(f"pminfluence.{target}", broken)


def test_every_optional_part_gets_a_bug():
    assert set(PARTS) == set(Part)


@pytest.mark.parametrize("part", PARTS | OTHERS, ids=str)
def test_a_bug_fails_a_test_and_costs_a_user_one_part(part, monkeypatch):
    target, given = (PARTS | OTHERS)[part]
    arguments, claim = given(), "beta[1] > 0" if part is Part.TIPPING else None
    plant(monkeypatch, target)
    with pytest.raises(KeyError, match="planted"):
        pmi.diagnose(*arguments, claim=claim, random_seed=0)

    monkeypatch.delenv(RAISE_FAULTS)
    report = pmi.diagnose(*arguments, claim=claim, random_seed=0)
    notes = [note for note in report.caveats if "planted" in note]
    assert notes
    assert all("a fault of pminfluence (KeyError" in note for note in notes)
    assert "model.debug" not in words(report)
    assert all("in broken" in traceback for traceback in report.faults)
    assert report.faults
    assert report.drivers
    assert "A fault of pminfluence" in json.loads(report.to_json())["verdict"][0]
    assert "planted" in report.to_html()


def test_a_search_that_crashed_is_no_all_clear(monkeypatch):
    (fit,) = regression(0.0, 200)
    assert pmi.diagnose(fit, random_seed=0).checks["status"]["rows"] == "steady"
    plant(monkeypatch, f"{EXAMINE}.find_handful")
    monkeypatch.delenv(RAISE_FAULTS)
    cut = pmi.diagnose(fit, random_seed=0)
    assert cut.checks["status"]["rows"] == "unchecked" and "A fault of pminfluence" in words(cut)


@pytest.mark.parametrize(
    "target",
    ["_graphs.plan.Plan._finish", "_models.parameters.element_names", f"{EXAMINE}.find_drivers"],
)
def test_a_bug_in_a_needed_part_is_raised_as_it_is(target, monkeypatch):
    """The first two run inside a call on the user's graph."""
    module, _, name = target.rpartition(".")
    scope = {"__name__": f"pminfluence.{module}"}
    exec("def broken(*arguments): raise KeyError('planted')", scope)
    monkeypatch.setattr(f"pminfluence.{module}.{name}", scope["broken"])
    monkeypatch.delenv(RAISE_FAULTS)
    with pytest.raises(KeyError, match="planted"):
        pmi.diagnose(sampled()[0])


def test_what_a_model_cannot_give_is_told():
    x, y = line()
    with pm.Model() as model:
        pm.Potential("y", -((y - pm.Normal("b") * x) ** 2) / 2)
    report = pmi.diagnose(model)
    assert not report.faults
    assert any("The report lacks residuals. Quantile residuals" in n for n in report.caveats)
    assert "nothing is flagged" in report.caveats[0]


def test_draws_that_cannot_be_checked_have_not_passed():
    model, idata = sampled()
    idata["posterior"]["beta"].values[..., 1] = 0.5
    del idata["log_likelihood"]
    assert any("could not be checked" in n for n in pmi.posterior_influence(idata, model).caveats)
