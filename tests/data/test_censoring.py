"""Censoring as people record it."""

import numpy as np
import pandas as pd
import pytest
from cases import assert_same_fit, wells
from scipy import integrate, stats

import pminfluence as pmi


def told(text):
    return pytest.warns(pmi.InfluenceWarning, match=text)


@pytest.fixture
def data():
    return wells()


@pytest.fixture
def plain(data):
    return pmi.fit("lead ~ depth", data, left=0.7)


@pytest.mark.parametrize(
    ("response", "limit", "advice"),
    [
        ("log(lead)", "dl", "left='log(dl)'"),
        ("np.sqrt(lead)", 0.7, "left='np.sqrt(0.7)'"),
        ("log10(lead / depth)", "dl", "left='log10(dl / depth)'"),
    ],
)
def test_a_limit_on_the_raw_scale_is_refused_and_the_advice_works(data, response, limit, advice):
    with pytest.raises(pmi.InputError) as caught:
        pmi.fit(f"{response} ~ site", data, left=limit)
    assert advice in str(caught.value)
    fit = pmi.fit(f"{response} ~ site", data, left=advice.split("'")[1])
    assert f"({data['below'].sum()} left-censored)" in repr(fit)


def test_a_raw_limit_is_noticed_where_values_were_substituted(data):
    data["lead"] = data["lead"].mask(data["below"], 0.35)
    with told(r"censors \d+% of the rows.*log\(dl\)"):
        pmi.fit("log(lead) ~ depth", data, left="dl")
    pmi.fit("log(lead) ~ depth", data, left=np.log(0.7))


def test_an_upper_end_on_the_raw_scale(data):
    data = data.assign(low=np.floor(data["true"]) + 1, high=np.floor(data["true"]) + 2)
    with pytest.raises(pmi.InputError, match=r"upper='log\(high\)'"):
        pmi.fit("log(low) ~ depth", data, censoring="interval", upper="high")
    options = {"censoring": ["interval"] * 48, "upper": np.log(data["high"])}
    assert_same_fit(
        pmi.fit("log(low) ~ depth", data, censoring="interval", upper="log(high)"),
        pmi.fit("log(low) ~ depth", data, **options),
    )


@pytest.mark.parametrize("limit", [0.1, 0.7, 1.3])
@pytest.mark.parametrize("form", ["{}", "log({})"])
def test_single_precision_on_either_side_still_censors(data, limit, form):
    data = data.assign(lead=data["true"].clip(0.7) - 0.7 + limit, dl=limit)
    data["lead"] = data["lead"].round(3)
    formula, left = f"{form.format('lead')} ~ depth", form.format("dl")
    for name in ("lead", "dl"):
        found = pmi.fit(formula, data.astype({name: "float32"}), left=left)
        assert_same_fit(found, pmi.fit(formula, data, left=left), 1e-6)


def test_a_value_that_is_near_by_chance_stays_observed(data):
    data.loc[data["true"].idxmax(), "lead"] = 0.7 + 1.23456789e-8
    assert f"({data['below'].sum()} left" in repr(pmi.fit("lead ~ depth", data, left=0.7))


def test_a_limit_that_censors_nothing_gets_a_word(data):
    with told("censors no row: the smallest response is 0.7,"):
        pmi.fit("lead ~ depth", data, left=0.69)


@pytest.mark.parametrize("kind", [bool, int, float, "boolean"])
@pytest.mark.parametrize("side", ["left", "right"])
def test_a_flag_is_no_limit(data, kind, side):
    with pytest.raises(pmi.InputError, match=f"censoring='{side}', censored='below'"):
        pmi.fit("lead ~ depth", data.astype({"below": kind}), **{side: "below"})


def test_flags_codes_and_remarks(data, plain):
    below = data["below"]
    data = data.assign(
        status=2 - below, word=below.map({True: "Yes", False: "no"}), cens=below * 1
    ).assign(remark=np.where(below, "<", None), signs=np.where(below, "<=", "="))
    for options in (
        *({"censoring": "left", "censored": own} for own in ("below", "word", "status == 1")),
        {"censoring": "left", "censored": below.to_numpy()},
        {"censoring": "left", "censored": "remark == '<'"},
        {"censored": "below", "left": "dl"},
        *({"censoring": own} for own in ("remark", "signs", "-cens")),
    ):
        assert_same_fit(pmi.fit("lead ~ depth", data, **options), plain)
    for options, message in (
        ({"censoring": "left", "censored": "status"}, "status == 1"),
        ({"censored": "below"}, "needs their side"),
        ({"censoring": "left"}, "Add censored="),
    ):
        with pytest.raises(pmi.InputError, match=message):
            pmi.fit("lead ~ depth", data, **options)


def test_a_missing_status_is_not_taken_for_observed(data):
    data["status"] = (2.0 - data["below"]).mask(data.index == 5)
    with told("Left out 1 row"):
        assert pmi.fit("lead ~ depth", data, censoring="left", censored="status == 1").dropped == [
            5
        ]


def test_codes_of_the_other_sign(data):
    data = data.assign(
        lead=data["lead"].clip(upper=2), cens=data["below"] * 1 - (data["true"] >= 2)
    )
    with told("sides may be swapped"):
        pmi.fit("lead ~ depth", data, censoring="cens")
    expected = pmi.fit("lead ~ depth", data, left=0.7, right=2)
    assert_same_fit(pmi.fit("lead ~ depth", data, censoring="-cens"), expected)


def test_blank_non_detects_are_never_just_left_out(data, plain):
    below = data["below"]
    data = data.assign(lead=data["lead"].mask(below), remark=np.where(below, "ND", ""))
    data = data.assign(kind=np.where(below, "left", "none"), dl=data["dl"].where(below))
    for options in ({"censoring": "remark"}, {"censoring": "kind"}, {"censored": "below"}):
        assert_same_fit(pmi.fit("lead ~ depth", data, left="dl", **options), plain)
    with pytest.raises(pmi.InputError, match="give it by left="):
        pmi.fit("lead ~ depth", data, censoring="kind")
    with told("Left out"), told("If they are non-detects"):
        pmi.fit("lead ~ depth", data)


@pytest.mark.parametrize(
    "mark",
    [
        "ND<0.7",
        "nd (<0.7)",
        "<0.7 U",
        "0.7 U",
        "< LOD (0.7)",
        "<LOQ=0.7",
        "≤ .7",
        "ND (0.7)",
        "ND",
        "n.d.",
        "BDL",
        "<LOD",
        "not detected",
        "BLQ",
    ],
)
def test_laboratory_marks(data, plain, mark):
    data["lead"] = data["lead"].astype(str).mask(data["below"], mark)
    options = {} if "7" in mark else {"left": "dl"}
    with told("read as censored"):
        assert_same_fit(pmi.fit("lead ~ depth", data, **options), plain)
    if options:
        with pytest.raises(pmi.InputError, match="give it by left="):
            pmi.fit("lead ~ depth", data)


def test_blank_ends_of_intervals(data):
    low = np.floor(data["true"])
    data = data.assign(low=low.where(low > 0), high=(low + 1).where(low < 2), kind="interval")
    ends = data.fillna({"low": -np.inf, "high": np.inf})
    with told("read as right-censored"):
        found = pmi.fit("low ~ depth", data, censoring="kind", upper="high")
    assert_same_fit(found, pmi.fit("low ~ depth", ends, censoring="kind", upper="high"))


def test_non_detects_in_a_predictor(data):
    data["zinc"] = data["true"].round(1).astype(str).mask(data["true"] < 1.3, "<1.3")
    data["rooms"] = ["1", "2", "3", ">3"] * 12
    data["age"] = ["<18", "18-65", ">65"] * 16
    with pytest.raises(pmi.InputError, match="<1.3"):
        pmi.fit("depth ~ zinc", data)
    with told("'>3', and got a level for each"):
        pmi.fit("depth ~ rooms", data)
    assert pmi.fit("depth ~ age + C(rooms)", data).n_params == 7


@pytest.mark.parametrize("family", ["normal", "student_t(nu=1.5)", "skew_normal(alpha=4)"])
@pytest.mark.parametrize("right", [None, 2.5])
def test_the_mean_of_what_is_recorded(data, family, right):
    fit = pmi.fit("lead ~ depth", data, family, left="dl", right=right, precision="depth")
    rows = pd.DataFrame({"depth": [1.0, 5.0, 20.0], "dl": [0.7, 1.0, 0.2]})
    law = {"n": stats.norm, "t": lambda *a: stats.t(1.5, *a), "k": lambda *a: stats.skewnorm(4, *a)}
    expected = []
    for depth, limit in rows.to_numpy():
        location = fit.params["Intercept"] + fit.params["depth"] * depth
        own = law[family[family[0] == "s"]](location, fit.params["sigma"] / np.sqrt(depth))
        expected.append(limit + integrate.quad(own.sf, limit, right or np.inf, epsabs=1e-11)[0])
    np.testing.assert_allclose(fit.predict(rows, kind="observed"), expected, 1e-7)
    np.testing.assert_allclose(fit.predict(kind="observed"), fit.predict(data, kind="observed"))


def test_the_recorded_mean_needs_every_limit(data):
    fit = pmi.fit("lead ~ depth", data, censoring="left", censored="below")
    with pytest.raises(pmi.InputError, match="every row's limits"):
        fit.predict(kind="observed")


def test_the_scale_of_a_limit_for_bare_non_detects(data):
    marked = data.assign(lead=data["lead"].astype(str).mask(data["below"], "ND"))
    with pytest.raises(pmi.InputError, match=r"left='log\(dl\)'"):
        pmi.fit("log(lead) ~ depth", marked, left="dl")
    with pytest.raises(pmi.InputError, match=r"right='I\(1 / dl\)'"):
        pmi.fit("1 / lead ~ depth", data, left="dl")


def test_a_status_code_as_a_limit_gets_a_word(data):
    with told("censored='status == 1'"):
        pmi.fit("lead ~ depth", data.assign(status=2 - data["below"]), right="status")
