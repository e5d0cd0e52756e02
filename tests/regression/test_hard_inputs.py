from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from cases import FORMULA, MROZ, sample

import pminfluence as pmi

DATA = sample(40)
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*The shape nu ran off", "ignore:.*not be refitted", "ignore:The errors have no mean"
)


def curvature(data=DATA, formula=FORMULA, **options):
    return pmi.local_influence(pmi.fit(formula, data, **options)).to_dataframe()["curvature"]


def report_everything(fit, tmp_path):
    report = pmi.diagnose(fit, cutoff="calibrated(n_sim=19)", random_seed=0)
    report.to_html(tmp_path / "r.html"), report.to_csv(tmp_path / "r.csv"), report.to_json()
    report.to_datatree().to_netcdf(tmp_path / "r.nc")
    stored = xr.load_datatree(tmp_path / "r.nc")
    np.testing.assert_array_equal(stored["cases"]["curvature"], report.table["curvature"])
    assert stored.attrs["verdict"].split()[:6] == repr(report).split()[:6]
    again = pmi.read_report(stored)
    assert again.to_json() == report.to_json() or report.table.index.dtype.kind not in "iuf"
    return report


@pytest.mark.slow
@pytest.mark.parametrize(
    "labels",
    [
        pd.Index([f"row {i}" for i in range(40)]),
        pd.date_range("2020-01-01", periods=40),
        pd.date_range("2020-01-01", periods=40, tz="Europe/Paris"),
        pd.period_range("2020-01", periods=40, freq="M"),
        pd.MultiIndex.from_product([list("ab"), range(20)]),
        pd.CategoricalIndex(range(100, 140)),
        pd.Index([*range(20), *"abcdefghijklmnopqrst"]),
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_results_stay_with_their_rows(labels, tmp_path):
    plain = DATA.assign(y=DATA["y"] + 30 * (DATA.index == 25))
    data = plain.set_axis(labels).assign(x=plain["x"].where(plain.index != 3).values)
    with pytest.warns(pmi.InfluenceWarning, match="Left out 1 row"):
        fit = pmi.fit(FORMULA, data.sample(frac=1, random_state=0))
    assert fit.dropped == [labels[3]]
    report = report_everything(fit, tmp_path)
    assert report.flagged == [labels[25]]
    expected = dict(zip(labels.delete(3), curvature(plain.drop(3))))
    assert report.table["curvature"].to_dict() == pytest.approx(expected)
    assert pmi.case_deletion(fit, cases=report.flagged).flagged == report.flagged
    assert fit.without(labels[25]).n_cases == 38


def test_duplicate_labels_become_positions():
    with pytest.warns(pmi.InfluenceWarning, match="duplicates.*positions"):
        found = curvature(DATA.set_axis(DATA.index // 2))
    pd.testing.assert_series_equal(found, curvature())


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.astype({"k": "int8", "g": pd.CategoricalDtype(["unused", "a", "b"])}),
        lambda d: d.to_dict("list"),
        pl.from_pandas,
    ],
)
def test_column_types(convert):
    data = DATA.assign(k=np.arange(40) * 3, flag=np.arange(40) % 3 == 0)
    formula = "y ~ x + g + flag + I(k * k)"
    expected = curvature(data.astype({"k": float, "flag": float}), formula)
    np.testing.assert_allclose(curvature(convert(data), formula), expected, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sigma", "nu", "case", "draw", "âge", "net income"])
def test_awkward_names(name, tmp_path):
    fit = pmi.fit(f"y ~ `{name}` + z", DATA.rename(columns={"x": name}), "student_t")
    usual = pmi.fit(FORMULA, DATA, "student_t")
    assert fit.params.index.is_unique
    np.testing.assert_allclose(fit.params, usual.params)
    assert len(fit.model.free_RVs) == 5
    found = pmi.local_influence(fit, "covariate", covariate=name).curvature
    np.testing.assert_allclose(
        found, pmi.local_influence(usual, "covariate", covariate="x").curvature
    )
    report_everything(fit, tmp_path)


def test_an_intercept_alone_and_none(tmp_path):
    z = (DATA["y"] - DATA["y"].mean()) / DATA["y"].std(ddof=0)
    report = report_everything(pmi.fit("y ~ 1", DATA), tmp_path)
    np.testing.assert_allclose(report.table["curvature"], (2 * z**2 + (z**2 - 1) ** 2) / 40)
    report = report_everything(pmi.fit("y ~ 0 + x", DATA), tmp_path)
    np.testing.assert_allclose(report.table["leverage"], DATA["x"] ** 2 / (DATA["x"] ** 2).sum())


def test_a_perfect_fit_is_named():
    with pytest.raises(pmi.FitError, match="perfect|exactly"):
        pmi.fit(FORMULA, DATA.assign(y=1 + 2 * DATA["x"]))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"left": -2, "family": "student_t(nu=5)"}])
@pytest.mark.parametrize("method", ["one_step", "exact"])
def test_a_dummy_of_one_case(method, options, tmp_path):
    fit = pmi.fit(f"{FORMULA} + only", DATA.assign(only=DATA.index == 4), **options)
    assert pmi.leverage(fit).leverage[4] == pytest.approx(1)
    with pytest.warns(pmi.InfluenceWarning, match=r"case 4 alone \(leverage 1\)"):
        result = pmi.case_deletion(fit, method=method)
    assert result.flagged[0] == 4
    assert np.isfinite(result.to_dataframe().drop(4)).all(axis=None)
    assert np.isfinite(result.cutoff)
    assert "4 (∞)" in [t.get_text() for t in pmi.plot_influence(result).viz["plot"].item().texts]
    with pytest.warns(pmi.InfluenceWarning, match="case 4 alone"):
        assert "no estimate without it" in report_everything(fit, tmp_path).details()


def test_a_level_that_is_all_censored():
    data = DATA.assign(level=np.where(DATA["y"] < -1, "low", "rest"))
    with pytest.raises(
        pmi.InputError, match=r"level\[T.rest\].*infinite|infinite.*level\[T.rest\]"
    ):
        pmi.fit("y ~ x + level", data, left=-1)


@pytest.mark.parametrize("family", ["normal", "student_t"])
def test_weights_are_repeats(family, tmp_path):
    weights = np.resize([0, 1, 2, 3], 40)
    data = DATA.assign(y=DATA["y"].where(DATA.index != 0, 1e9))
    fit = pmi.fit(FORMULA, data, family, weights=weights)
    repeated = pmi.fit(FORMULA, data.loc[data.index.repeat(weights)].reset_index(), family)
    np.testing.assert_allclose([fit.params, fit.se], [repeated.params, repeated.se], 1e-6)
    report = report_everything(fit, tmp_path)
    assert (report.table["curvature"][weights == 0] == 0).all()
    assert 0 not in report.flagged + report.masked


@pytest.mark.parametrize("family", ["normal", "student_t", "skew_t"])
def test_units_do_not_matter(mroz, family):
    expected = curvature(mroz, MROZ, left=0, family=family)
    for changed in (mroz.assign(wage=mroz["wage"] * 1e6), mroz.assign(age=mroz["age"] + 1e9)):
        np.testing.assert_allclose(curvature(changed, MROZ, left=0, family=family), expected, 1e-6)


def test_a_polynomial_in_calendar_years():
    data = DATA.assign(year=np.arange(1985, 2025))
    found = curvature(data, "y ~ year + I(year**2) + I(year**3)")
    np.testing.assert_allclose(found, curvature(data, "y ~ poly(year, 3)"), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"left": -1}, {"family": "student_t"}, {"family": "logistic"}]
)
def test_one_response_a_million_times_too_large(options, tmp_path):
    data = DATA.assign(y=DATA["y"].where(DATA.index != 7, 2e6))
    fit, clean = pmi.fit(FORMULA, data, **options), pmi.fit(FORMULA, DATA.drop(7), **options)
    found = pmi.case_deletion(fit, method="exact").estimates.sel(case=7)
    np.testing.assert_allclose(found, clean.params, 1e-6)
    report = report_everything(fit, tmp_path)
    assert 7 in report.flagged + report.masked


def test_a_response_near_1e9_keeps_its_digits():
    data = DATA.assign(y=np.round(DATA["y"] * 64) / 64 + 1e9)
    exact = [Fraction(value) for value in data["y"]]
    variance = sum((value - sum(exact) / 40) ** 2 for value in exact) / 40
    assert pmi.fit("y ~ 1", data).params["sigma"] ** 2 == pytest.approx(float(variance), rel=1e-12)


def test_numbers_stored_as_text_are_no_factor():
    data = DATA.assign(k=[f"{i % 20},5" for i in range(40)])
    with pytest.raises(pmi.InputError, match="'k' holds numbers stored as text"):
        pmi.fit("y ~ k", data)
    assert pmi.fit("y ~ C(k)", data).n_params == 21


def test_an_identifier_as_a_factor_is_refused():
    data = sample(50_000).assign(id=lambda d: "r" + d.index.astype(str))
    with pytest.raises(pmi.InputError, match="too large.*'id'.*identifier"):
        pmi.fit("y ~ x + id", data)


@pytest.mark.parametrize("depth", [1.5, 4.0, 30.0])
def test_a_row_censored_far_inside_a_light_tail_changes_nothing(depth):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.uniform(-1, 1, 60), "limit": -np.inf})
    plain = pmi.fit("y ~ 1", data, "power_exponential(eta=20)")
    for nudge in np.linspace(0, 0.1, 12):
        data.loc[60] = depth + nudge
        fit = pmi.fit("y ~ 1", data, "power_exponential(eta=20)", left="limit")
        np.testing.assert_allclose(fit.se, plain.se, 1e-6)
