"""What the report says drives a fit, on data whose story is known."""

import json
import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import reports
from cases import FORMULA, MROZ_FLAGGED, sample, words

import pminfluence as pmi
from pminfluence._mode import drivers

QUICK = {"cutoff": "calibrated(n_sim=39)", "random_seed": 0}


def verdict(report):
    return json.loads(report.to_json())["verdict"]


def noise(n=40, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(n, 2)), columns=["x", "y"])


def slope(data):
    return np.polyfit(data["x"], data["y"], 1)[0]


@pytest.mark.parametrize("family", ["normal", "student_t(nu=5)", "joint_student_t(nu=4)"])
def test_a_far_row_on_the_line_drives_the_fit(family):
    data = noise()
    data.loc[7] = [60.0, 25.0]
    report = pmi.diagnose(pmi.fit("y ~ x", data, family), **QUICK)
    headline = " ".join(repr(report).split())
    assert report.drivers[0] == report.table["leverage"].idxmax() == 7
    assert report.table.index[report.table["drives"]].tolist() == sorted(report.drivers)
    assert "far x (60, where the others lie from" in headline
    assert "to be expected" not in words(report)
    assert "so its interval takes in 0" in report.checks["text"]["rows"]
    if family == "normal":
        assert re.search(
            rf"x goes from {slope(data):.3f} \S+ \S+ to {slope(data.drop(7)):.3f}", headline
        )


def test_two_far_rows_that_hide_each_other():
    data = noise()
    data.loc[[7, 8]] = [[60.0, 25.0], [61.0, 25.5]]
    report = pmi.diagnose(pmi.fit("y ~ x", data), **QUICK)
    assert not report.drivers
    assert json.loads(report.to_json())["handful"] == [7, 8]
    assert f"to {slope(data.drop([7, 8])):.3f}" in report.checks["text"]["rows"]


@pytest.mark.filterwarnings("ignore:A coefficient rests on")
def test_a_lone_level_leaves_no_estimate_and_hides_no_other_driver():
    data = noise(60).assign(site=["a", "b"] * 29 + ["a", "moon"])
    data.loc[3, "x"] = 999.0
    report = pmi.diagnose(pmi.fit("y ~ x + site", data), **QUICK)
    assert report.drivers == [59, 3]
    for phrase in ("site[T.moon] has no estimate", "a rare site ('moon'", "a far x (999,"):
        assert phrase in words(report)
    assert "whose significance rests on" not in words(report)


def test_a_cluster_drives_the_fit():
    data = noise(200).assign(site=np.repeat(list("abcdefghij"), 20))
    data.loc[data["site"] == "d", "y"] += 5
    fit = pmi.fit("y ~ x", data)
    report = pmi.diagnose(fit, by="site", **QUICK)
    rest = pmi.fit("y ~ x", data[data["site"] != "d"])
    assert report.drivers[0] == "d"
    assert f"to {rest.params['Intercept']:.2f}" in words(report)
    assert list(report.checks.index) == ["site", "likelihood"]
    design = np.column_stack([np.ones(200), data["x"]])
    hats = pd.Series(np.diag(design @ np.linalg.pinv(design))).groupby(data["site"]).sum()
    np.testing.assert_allclose(report.table["leverage"], hats, 1e-8)


@pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")
def test_a_discrete_response_has_the_hat_values_of_its_glm():
    rng = np.random.default_rng(1)
    dose = rng.normal(size=80)
    y = rng.random(80) < 1 / (1 + np.exp(-1.5 * dose))
    dose[5], y[5] = 30, False
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Flat("a") + pm.Flat("b") * pm.Data("dose", dose), observed=y)
    report = pmi.diagnose(model, **QUICK)
    design = np.column_stack([np.ones(80), dose])
    p = 1 / (1 + np.exp(-design @ report.fit.params))
    weighted = design * np.sqrt(p * (1 - p))[:, None]
    hats = np.diag(weighted @ np.linalg.pinv(weighted))
    np.testing.assert_allclose(report.table["leverage"], hats, 1e-6)
    assert report.drivers[0] == 5
    assert "a far dose (30," in verdict(report)[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")
def test_drivers_are_those_of_exact_deletion():
    shares = reports.drivers_found(18)
    assert shares["equal exact deletion"] == shares["also by the screen alone"] == 1
    assert shares["have a driver"] > 0.25


def test_what_was_not_refitted_is_not_denied(monkeypatch):
    monkeypatch.setattr(drivers, "_most_refits", lambda removal: 3)
    report = pmi.diagnose(pmi.fit(FORMULA, sample(200, 1, heavy=False)), cutoff=1e9)
    assert report.checks["status"]["rows"] == "unchecked"
    assert "197 more cases may drive the fit" in report.caveats[0]


@pytest.mark.slow
def test_a_significance_that_rests_on_one_case_is_never_missed():
    rng, n_fragile = np.random.default_rng(5), 0
    for _ in range(25):
        data = pd.DataFrame({"x": rng.standard_t(1.5, 30), "y": rng.normal(size=30)})
        data["y"] += 0.15 * data["x"]
        fit = pmi.fit("y ~ x", data)
        verdicts = {
            own.summary().loc["x", "p_value"] < 0.05 for own in [fit, *map(fit.without, range(30))]
        }
        found = json.loads(pmi.diagnose(fit, cutoff=1e9).to_json())["fragile"]
        assert bool(found) == (len(verdicts) == 2)
        n_fragile += bool(found)
    assert n_fragile >= 5


def test_in_small_data_a_driver_is_said_to_be_expected():
    fits = [pmi.fit("y ~ x", noise(12, seed)) for seed in range(8)]
    found = [pmi.diagnose(fit, cutoff=1e9) for fit in fits]
    assert sum("to be expected" in words(report) for report in found) >= 2
    assert all(report.drivers for report in found if "to be expected" in words(report))


def test_the_mroz_report(tobit):
    report = pmi.diagnose(tobit, random_seed=0)
    assert report.flagged == MROZ_FLAGGED
    assert report.drivers == [408, 349, 185]
    for phrase in ("Surprising: 5 of 753", "hours is alike", "are masked"):
        assert phrase in words(report)
    assert not any(word in words(report).lower() for word in ("delete", "remove", "drop"))
    assert report.checks["status"].to_dict() == {"rows": "steady", "likelihood": "changes"}


@pytest.mark.slow
def test_on_clean_data_nothing_stands_out():
    fits = [pmi.fit(FORMULA, sample(200, seed, heavy=False)) for seed in range(12)]
    found = [pmi.diagnose(fit, random_seed=0) for fit in fits]
    clean = [x for x in found if set(x.checks["status"]) == {"steady"} and not x.flagged + x.masked]
    assert len(clean) >= 9
    assert all(
        len(repr(own).splitlines()) <= 18 and "that holds" in verdict(own)[0] for own in clean
    )


def test_a_conclusion_that_rests_on_one_case_is_named():
    data = sample(40, heavy=False).assign(w=np.append(8.0, np.resize([0.1, -0.1], 39)))
    data.loc[0, "y"] += 6
    report = pmi.diagnose(pmi.fit(f"{FORMULA} + w", data), **QUICK)
    assert re.search(
        r"Without row 0, w goes .* so its interval takes in 0", report.checks["text"]["rows"]
    )
