"""Formulas as people write them."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import assert_same_fit, is_on_purpose, wells
from hypothesis import given, settings
from hypothesis import strategies as st

import pminfluence as pmi


def told(text):
    return pytest.warns(pmi.InfluenceWarning, match=text)


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    extra = {"volume": rng.uniform(1, 3, 48), "zone": np.arange(48) % 4}
    return wells().assign(**extra, **{"well.depth": lambda own: own["depth"]})


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("true - volume ~ depth", "I(true - volume) ~ depth"),
        ("true / volume ~ depth", "I(true / volume) ~ depth"),
        ("log(true) - log(volume) ~ depth", "np.log(true / volume) ~ depth"),
        ("true^2 ~ depth", "I(true**2) ~ depth"),
        ("-true ~ depth", "I(-true) ~ depth"),
        ("100 * true ~ depth", "I(100 * true) ~ depth"),
        ("true ~ I((depth + 1)^2 / 10^2)", "true ~ I((depth + 1)**2 / 100)"),
        ("true ~ I((depth > 4) ^ below)", "true ~ I((depth > 4) != below)"),
        ("sqrt(true) ~ log(well.depth)", "np.sqrt(true) ~ np.log(depth)"),
        ("true ~ as.factor(zone) + factor(site)", "true ~ C(zone) + site"),
        ("true ~ log(depth, 2) + I(!below)", "true ~ log2(depth) + I(~below)"),
        ("true ~ relevel(site, ref='q')", "true ~ C(site, contr.treatment('q'))"),
        ("true ~ cut(depth, c(0, 4, 10))", "true ~ I(1 * (depth > 4))"),
        ("true ~ poly(depth, 2, raw=TRUE)", "true ~ depth + I(depth**2)"),
        ("true ~ pmax(depth, 4) + ifelse(below, 1, 0)", "true ~ depth.clip(4) + I(1 * below)"),
        ("log(true) ~ depth + offset(log(volume))", "log(true / volume) ~ depth"),
        ("true ~ offset(depth) + offset(volume)", "I(true - depth - volume) ~ 1"),
    ],
)
def test_one_sensible_meaning(data, typed, meant):
    assert_same_fit(pmi.fit(typed, data), pmi.fit(meant, data))


@pytest.mark.parametrize(
    "terms",
    [
        "depth - volume",
        "log(depth) - log(volume)",
        "depth - 5",
        "-depth",
        "1 / depth",
        "depth + depth^2",
        "depth**3",
        "depth*depth",
        "site:depth:depth",
        "log(depth)^2",
    ],
)
def test_arithmetic_that_would_vanish_is_refused(data, terms):
    with pytest.raises(pmi.InputError, match=r"I\("):
        pmi.fit(f"true ~ {terms}", data)


@pytest.mark.parametrize(
    ("terms", "n_coefficients"),
    [
        ("(depth + volume)^2", 4),
        ("depth * volume - depth:volume", 3),
        ("site / depth", 6),
        ("-1 + depth", 1),
        ("0 + site", 3),
        ("site * depth * site", 6),
        (". - zone - site", 3),
    ],
)
def test_set_operations_pass_without_a_word(data, terms, n_coefficients):
    fit = pmi.fit(f"true ~ {terms}", data[["true", "depth", "volume", "zone", "site"]])
    assert len(fit.params) == n_coefficients + 1


ATOMS = st.sampled_from(["a", "b", "c", "log(d)", "1", "0", "2"])
SIGNS = st.sampled_from(["+", "+", "-", "*", ":", "/", "^", "**"])
SIDES = st.recursive(
    ATOMS,
    lambda own: st.builds(str.format, st.sampled_from(["{} {} {}", "({} {} {})"]), own, SIGNS, own),
    max_leaves=5,
)


@pytest.mark.slow
@settings(max_examples=400)
@given(st.one_of(st.just("y"), st.builds("y {} {}".format, SIGNS, st.sampled_from("e2"))), SIDES)
def test_a_formula_never_drops_a_column_without_a_word(response, terms):
    rng, formula = np.random.default_rng(0), f"{response} ~ {terms}"
    data = pd.DataFrame(rng.uniform(1, 2, (40, 6)), columns=list("abcdey"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = pmi.fit(formula, data)
        except pmi.InputError as error:
            assert is_on_purpose(error)
            return
        for name in set(re.findall(r"\b[a-ey]\b", formula)) if not caught else ():
            other = pmi.fit(formula, data.assign(**{name: rng.uniform(1, 2, 40)}))
            assert abs(other.loglik - fit.loglik) > 1e-9, name


@pytest.mark.parametrize("terms", ["depth ^ (depth - depth)", "(depth - depth) / dl"])
def test_an_operator_with_nothing_on_one_side(data, terms):
    with pytest.raises(pmi.InputError, match="no term on one side"):
        pmi.fit(f"true ~ {terms}", data)


def test_the_callers_constants(data):
    knot, edges, codes = 4.0, [0, 3, 10], {"p": 1.0, "q": 2.0, "r": 5.0}
    fit = pmi.fit(
        "true ~ abs(depth - knot) + pd.cut(depth, edges) + as.numeric(site.map(codes))", data
    )
    data["code"] = data["site"].map(codes)
    assert_same_fit(fit, pmi.fit("true ~ abs(depth - 4) + I(1 * (depth > 3)) + code", data))
    before = fit.predict(data)
    edges[1], knot = 6, 0.0
    np.testing.assert_allclose(fit.predict(data), before)
    DL, values = knot, np.arange(48.0)  # noqa: F841
    with told("DL was taken for the column 'dl'"):
        pmi.fit("true ~ I(depth - DL)", data)
    with pytest.raises(pmi.InputError, match="Put the values in the data"):
        pmi.fit("true ~ I(depth * values)", data)


@pytest.mark.parametrize(
    ("term", "kept"),
    [
        ("pd.cut(depth, [3, 6, 9])", "depth > 3"),
        ("C(site.map({'p': 'x', 'q': 'y'}))", "site != 'r'"),
        ("C(site, levels=['q', 'p'])", "site != 'r'"),
    ],
)
def test_rows_without_a_level_are_not_the_baseline(data, term, kept):
    with told("Left out"):
        fit = pmi.fit(f"true ~ {term}", data)
    assert_same_fit(fit, pmi.fit(f"true ~ {term}", data.query(kept)))
    if "levels" not in term:
        assert np.isnan(fit.predict(data)).sum() == len(fit.dropped)


def test_spellings_of_a_level(data):
    last = data.index > 40
    with told("only spaces differ"):
        fit = pmi.fit("true ~ site", data.assign(site=data["site"].mask(last, data["site"] + " ")))
    assert_same_fit(fit, pmi.fit("true ~ site", data))
    with told("letter case.*kept apart"):
        assert pmi.fit("true ~ gene", data.assign(gene=["AA", "Aa", "aa"] * 16)).n_params == 4


@pytest.mark.parametrize("form", [None, "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d %b %Y", "date"])
def test_dates_are_a_trend_in_days(data, form):
    data["day"] = np.arange(48) * 9.0
    dates = pd.Timestamp("2020-01-05") + pd.to_timedelta(data["day"], "D")
    data["date"] = dates.dt.date if form == "date" else dates.dt.strftime(form) if form else dates
    with told("counted in days since 2020-01-05"):
        fit = pmi.fit("true ~ date", data)
    assert_same_fit(fit, pmi.fit("true ~ day", data))
    np.testing.assert_allclose(fit.predict(data[20:23]), fit.predict()[20:23])


def test_a_few_text_dates_stay_levels_and_ambiguous_ones_are_refused(data):
    data["date"] = ["2020-01-05", "2020-02-05", "2020-04-01"] * 16
    with told("got a level for each of its 3 dates"):
        assert_same_fit(pmi.fit("true ~ date", data), pmi.fit("true ~ site", data))
    data["date"] = [f"{1 + i % 12}/{1 + i // 12}/2020" for i in range(48)]
    with pytest.raises(pmi.InputError, match="day or the month"):
        pmi.fit("true ~ date", data)


@pytest.mark.parametrize(
    "term",
    [
        "I((depth - depth.mean()) / depth.std())",
        "I(depth / np.max(`well.depth`))",
        "site:I(depth > median(depth))",
        "bs(depth - depth.min(), df=4) + offset(volume - mean(volume))",
    ],
)
def test_new_rows_keep_the_fits_summaries(data, term):
    fit = pmi.fit(f"true ~ {term}", data).without(0)
    np.testing.assert_allclose(fit.predict(data[4:7]), fit.predict()[3:6])


def test_a_term_that_mixes_rows_is_not_predicted(data):
    fit = pmi.fit("true ~ depth.rank()", data)
    np.testing.assert_allclose(fit.predict(data), fit.predict())
    with pytest.raises(pmi.InputError, match="depends on the other rows"):
        fit.predict(data[:4])


@pytest.mark.parametrize("kind", [str, int, float, "category"])
def test_new_rows_may_spell_a_code_otherwise(data, kind):
    fit = pmi.fit("true ~ C(zone)", data.astype({"zone": kind}))
    for codes in ([0, 1, 2], [0.0, 1.0, 2.0], ["0", "1", "2"]):
        np.testing.assert_allclose(fit.predict({"zone": codes}), fit.predict()[:3])
    with pytest.raises(pmi.InputError, match="has not seen"):
        fit.predict({"zone": [7]})


def test_a_dot_leaves_out_row_names_and_the_flag(data):
    table = data[["lead", "depth", "below"]].reset_index(names="Unnamed: 0")
    with told("holds row names"):
        fit = pmi.fit("lead ~ .", table, censoring="left", censored="below")
    assert_same_fit(fit, pmi.fit("lead ~ depth", data, left=0.7))


def test_a_binary_response_and_weights_that_look_like_rs(data):
    with told("no logistic regression.*Bambi"):
        pmi.fit("below ~ depth", data, "logistic")
    with told("give them as precision="):
        pmi.fit("true ~ depth", data, weights="1 / volume")


def test_precision_is_weighted_least_squares(data):
    peer = smf.wls("true ~ depth", data, weights=1e4 * data["volume"]).fit()
    fit = pmi.fit("true ~ depth", data, precision="1e4 * volume")
    np.testing.assert_allclose(fit.params[:2], peer.params)
    np.testing.assert_allclose([fit.loglik, *fit.se[:2]], [peer.llf, *peer.bse * np.sqrt(46 / 48)])
    hats = np.diag(peer.model.wexog @ np.linalg.pinv(peer.model.wexog))
    np.testing.assert_allclose(pmi.leverage(fit).leverage, hats)
