"""A report leads with the user's question, and prints in a few lines."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import words
from exact_posteriors import FreeScale, KnownScale, NamedLine, Sites, line, with_a_far_row

import pminfluence as pmi
from pminfluence._results.result import Interval, chance_text, intervals_text

QUIET = {"random_seed": 1, "progressbar": False}


def opening(report):
    assert len(repr(report).splitlines()) <= 25
    return " ".join([*repr(report).split("\n\n")[0].split(), *report.checks["text"]])


@pytest.mark.parametrize(
    ("interval", "text"),
    [
        ((1.1034, -0.0612, 2.2719), "1.10 [-0.06, 2.27]"),
        ((1794.3, 552.1, 3036.6), "1794 [552, 3037]"),
        ((0.5, -0.0004, 1.0), "0.50 [-0.0004, 1.00]"),
        ((1000.00123, 1000.00023, 1000.00223), "1000.0012 [1000.0002, 1000.0022]"),
        ((3.21e-9, 1.1e-9, 5.32e-9), "3.21e-09 [1.1e-09, 5.32e-09]"),
        ((2.5,), "2.50"),
    ],
)
def test_an_interval_has_the_digits_of_its_width(interval, text):
    assert intervals_text(Interval(*interval)) == [text]


@pytest.mark.filterwarnings("ignore::pminfluence.InfluenceWarning")
def test_rough_ends_lose_a_digit_that_the_posteriors_own_keep():
    """A tenth of the slope's s.d. is just under 0.1, and with no model only weights can be had."""
    x, y = line()
    x[7], y[7] = 2.5, -1.0
    known = KnownScale(x / 5.2, y)
    report = pmi.diagnose(known.idata, **QUIET)
    error = max(getattr(report.deletion, end)[7, 1] for end in ("low_mcse", "high_mcse"))
    assert 0.1 * known.sd[1] < 0.1 < error * known.sd[1]
    stored = pmi.read_report(report.to_datatree())
    for text in repr(report), repr(stored):
        (row,) = re.findall(r"^beta\[1\] .* row 7 .*", text, re.MULTILINE)
        assert [len(x) for x in re.findall(r"\.(\d+)", row)] == [2, 2, 2, 1, 1, 1, 1]


def test_no_probability_is_certain():
    assert [chance_text(p) for p in (0, 0.4321, 0.9494, 1)] == [
        "under 0.001",
        "0.43",
        "0.949",
        "over 0.999",
    ]


def test_an_interval_that_changes_its_side_is_told_with_both():
    known = with_a_far_row()
    report = pmi.diagnose(known.model, known.idata, **QUIET)
    (flip,) = json.loads(report.to_json())["fragile"]
    assert (flip["cases"], flip["direction"]) == (["r5"], "gains")
    for key, law in ("before", known.slope()), ("after", known.slope([5])):
        ends = [flip[key]["low"], flip[key]["high"]]
        assert ends == pytest.approx(law.interval(0.95), abs=0.35 * law.std())
    before, after = intervals_text(*(Interval(**flip[key]) for key in ("before", "after")))
    assert f"b goes from {before} to {after}" in opening(report)
    assert "so its interval leaves out 0" in opening(report) and not re.search(
        r"the mode\b", repr(report)
    )

    b = report.posterior_without("r5", **QUIET)["posterior"]["b"]
    assert float(b.mean()) == pytest.approx(known.slope([5]).mean(), abs=0.02)
    with pytest.raises(pmi.InputError, match="has no draws"):
        pickle.loads(pickle.dumps(report)).posterior_without("r5")


def test_a_fit_s_report_has_the_same_shape():
    known = with_a_far_row()
    data = pd.DataFrame({"x": known.X[:, 1], "y": known.y})
    report, again = pmi.diagnose(pmi.fit("y ~ x", data), **QUIET), pmi.fit("y ~ x", data.drop(5))
    (flip,) = json.loads(report.to_json())["fragile"]
    assert flip["after"]["low"] == pytest.approx(again.params["x"] - 1.959964 * again.se["x"])
    assert "Without row 5, x goes from" in opening(report)
    assert "so its interval leaves out 0" in opening(report)
    assert "moved most by" in repr(report) and "curvature" not in repr(report)


def test_a_scale_comes_after_what_the_analysis_is_for():
    x, y = line(200)
    x[3], y[3] = 0.0, 12.0
    known = FreeScale(x, y)
    with known.model:
        pm.Deterministic("effect", known.model["beta"][1])
    report = pmi.diagnose(known.model, known.idata, at_mode=False, **QUIET)
    assert opening(report).startswith("effect is") and "1 moves only sigma" in opening(report)
    assert report.checks["status"]["rows"] == "steady" and report.drivers == report.flagged == [3]
    assert "Row 3 drives the fit, through the errors' scale" in words(report)


def test_a_prior_that_matters_is_told_whatever_the_cases_do():
    x, y = line(slope=3.0)
    x[7], y[7] = 3, -20
    known = NamedLine(x, y, prior_b=0.25)
    report = pmi.diagnose(known.model, known.idata, **QUIET)
    assert report.checks["status"]["priors"] == "changes" and report.drivers[0] == "r7"
    stored = json.loads(report.to_json())["priors"]["b"]
    law = known.slope(priors=(10, float(stored["law"].removeprefix("Normal(0, ")[:-1])))
    assert stored["mean"] == pytest.approx(law.mean(), abs=0.15 * law.std())
    assert report.priors.flagged == ["b"]
    vague = KnownScale(*line())
    assert "prior on" not in words(pmi.diagnose(vague.model, vague.idata, **QUIET))


@pytest.mark.slow
@pytest.mark.pymc
def test_a_claim_leads_and_is_stored(tmp_path):
    known = Sites()
    report = pmi.diagnose(known.model, known.idata, claim="mu > 0.25", probability=0.9, **QUIET)
    by_site = report.groups["site"].claim
    exact = [known.law([1], [j]).sf(0.25) for j in range(10)]
    assert by_site.probability.values == pytest.approx(exact, abs=0.05)
    assert opening(report).startswith("mu > 0.25 ")
    assert report.checks["text"]["site"].startswith("Without site s3 it is")
    assert json.loads(report.to_json())["groups"]["site"]["claim"]["flips"][0] == "s3"

    report.to_netcdf(tmp_path / "report.nc")
    again = pmi.read_report(tmp_path / "report.nc")
    assert again.to_json() == report.to_json() and repr(again) == repr(report)
    assert again.details() == report.details()
    assert repr(again.groups["site"].claim) == repr(by_site)
    report.to_csv(tmp_path / "table.csv")
    table = pd.read_csv(tmp_path / "table.csv")
    assert {"claim_probability", "claim_probability[site]"} <= set(table)
    assert table["claim_probability"].to_numpy() == pytest.approx(report.claim.probability.values)


def test_a_claim_needs_a_posterior_and_a_known_name():
    known = KnownScale(*line())
    with pytest.raises(pmi.InputError, match="about a posterior"):
        pmi.diagnose(known.model, claim="at_three > 0")
    with pytest.raises(pmi.InputError, match="Did you mean 'at_three'"):
        pmi.diagnose(known.model, known.idata, claim="at_tree > 0")


def test_markdown_keeps_a_user_s_text_as_text():
    markdown = pytest.importorskip("markdown_it")
    x, y = line()
    x[5], y[5] = 6.0, -3.0
    for label in "<b>*a*|[b](c)$x$", "_a_ `b` &amp; \\":
        data = pd.DataFrame({"x_1": x, "y": y}, [label if i == 5 else f"r{i}" for i in range(40)])
        text = pmi.diagnose(pmi.fit("y ~ x_1", data), **QUIET).to_markdown()
        tokens = markdown.MarkdownIt().enable("table").parse(text)
        inline = [token.children for token in tokens if token.children]
        assert {child.type for children in inline for child in children} == {"text"}
        assert f"row {label}" in [children[0].content for children in inline] and "x_1 goes" in text


def test_a_printed_deletion_says_what_moved():
    known = with_a_far_row()
    result = pmi.posterior_deletion(known.idata, known.model, **QUIET)
    after = [
        float(x.sel(case="r5", param="b")) for x in (result.estimates, result.low, result.high)
    ]
    assert "Without case r5, b goes from" in repr(result)
    assert "to {:.2f} [{:.2f}, {:.2f}].".format(*after) in repr(result)
    assert np.isfinite(after).all()
