"""Clusters, row labels, named restrictions, and what may be ranked with what."""

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import wells

import pminfluence as pmi

SHORT = {"draws": 200, "tune": 200, "chains": 1, "random_seed": 1, "progressbar": False}


def line(x, y, response=pm.Normal, **coords):
    with pm.Model(coords=coords) as model:
        mean = pm.Normal("a", 0, 20) + pm.Normal("b", 0, 10) * np.asarray(x)
        dims = tuple(coords) or None
        response("y", mean, pm.HalfNormal("s", 5), observed=np.asarray(y), dims=dims)
    return model


def curvature(fit, by):
    return np.sort(pmi.local_influence(fit, by=by).curvature)


@pytest.mark.parametrize("coords", [{}, {"row": range(48)}])
def test_a_sorted_series_beside_positions_has_two_readings(coords):
    data = wells().sort_values("depth")
    fit = pmi.fit_model(line(data["depth"], data["true"], **coords))
    with pytest.warns(pmi.InfluenceWarning, match=r"to_numpy\(\)"):
        curvature(fit, data["site"])


def test_a_series_that_is_the_tables_own_column_has_one_reading():
    data = wells()
    fit, shuffled = pmi.fit("true ~ depth", data), data.sort_values("depth")
    np.testing.assert_allclose(curvature(fit, shuffled["site"]), curvature(fit, "site"))
    with pytest.warns(pmi.InfluenceWarning, match="matched by its index"):
        curvature(pmi.fit("true ~ depth", shuffled.reset_index()), shuffled["site"])


def test_clusters_by_a_dimension_or_an_array_of_the_responses_shape():
    x, y = (wells()[name].to_numpy().reshape(6, 8) for name in ("depth", "true"))
    fit = pmi.fit_model(line(x, y, well=list("abcdef"), visit=range(8)))
    areas = np.repeat([0, 0, 1, 1, 2, 2], 8)
    np.testing.assert_allclose(curvature(fit, "well"), curvature(fit, np.repeat(range(6), 8)))
    by_well = xr.DataArray([2, 2, 1, 1, 0, 0], {"well": list("fedcba")})
    across = xr.DataArray(areas.reshape(6, 8).T, dims=("visit", "well"))
    for by in (areas.reshape(6, 8), areas.reshape(6, 8).tolist(), by_well, across):
        np.testing.assert_allclose(curvature(fit, by), curvature(fit, areas))


def test_clusters_by_levels_and_several_columns():
    data = wells().assign(half=np.arange(48) // 24, row=np.arange(48))
    data.loc[3, "depth"] = np.nan
    with pytest.warns(pmi.InfluenceWarning, match="Left out"):
        fit = pmi.fit("true ~ depth", data.set_index(["site", "row"]))
    np.testing.assert_allclose(curvature(fit, "site"), curvature(fit, data["site"].to_numpy()))
    both = (data["site"] + data["half"].astype(str)).to_numpy()
    np.testing.assert_allclose(curvature(fit, ["site", "half"]), curvature(fit, both))
    assert ("p", 1) in pmi.local_influence(fit, by=["site", "half"]).to_dataframe().index


@pytest.mark.slow
def test_rows_that_bambi_left_out_are_listed_and_shift_no_name():
    data = wells().set_axis([f"w{i}" for i in range(48)])
    data.loc["w20", "true"], data.loc["w3", "depth"] = 30, np.nan
    with pytest.warns(pmi.InfluenceWarning, match="1 row with missing values: case w3"):
        fit = pmi.fit_model(bmb.Model("true ~ depth", data, dropna=True))
    assert (pmi.local_influence(fit).flagged, fit.dropped) == (["w20"], ["w3"])
    np.testing.assert_allclose(curvature(fit, data["site"].to_numpy()), curvature(fit, "site"))


@pytest.mark.slow
def test_your_own_model_is_held_to_the_same_censoring_and_weights():
    data = wells().assign(count=np.arange(48) % 2 + 1)
    x, y = data["depth"], data["lead"]

    def censored(name, *parameters, **options):
        return pm.Censored(name, pm.Normal.dist(*parameters), lower=0.7, **options)

    def potential(name, mu, sigma, observed, dims):
        return pm.Potential(name, pm.logp(pm.Normal.dist(mu, sigma), observed))

    plain, limited, hidden = (
        pmi.fit_model(line(x, y, own), method="ml") for own in (pm.Normal, censored, potential)
    )
    tobit = pmi.fit("lead ~ depth", data, left=0.7)
    counted = pmi.fit("lead ~ depth", data, weights="count")
    by_bambi = pmi.fit_model(bmb.Model("weighted(lead, count) ~ depth", data), method="ml")
    for a, b in ((tobit, limited), (counted, by_bambi)):
        assert np.ptp(pmi.compare({"a": a, "b": b})["loglik"]) < 1e-6
    for other in (tobit, limited, counted, by_bambi):
        with pytest.raises(pmi.InputError, match="censoring or weight"):
            pmi.compare({"a": plain, "b": other})
    with pytest.warns(pmi.InfluenceWarning, match="can't be checked"):
        pmi.comparison_influence(tobit, hidden)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(R-hat|Pareto|divergence):pminfluence.InfluenceWarning")
def test_posteriors_are_held_to_it_too_and_arviz_takes_them():
    data = wells().set_axis(range(5, 53))
    fits = [pmi.fit("lead ~ depth", data, left=left) for left in (0.7, None)]
    tobit, plain = (fit.sample(native=True, **SHORT) for fit in fits)
    with pytest.raises(pmi.InputError, match="censoring or weight"):
        pmi.comparison_influence(tobit, plain)
    assert "depth" in az.summary(plain).index
    assert az.loo(plain) is not None
    pm.sample_posterior_predictive(plain, model=fits[1].model, progressbar=False)

    model = bmb.Model("lead ~ depth", data, family="t")
    heavy = model.fit(**SHORT)
    found = pmi.comparison_influence(plain, heavy, models=[fits[1], model])
    assert found.difference["case"].values.tolist() == list(range(5, 53))
    model.compute_log_likelihood(heavy)
    with (
        pytest.warns(pmi.InfluenceWarning, match="can't be checked"),
        pytest.warns(pmi.InfluenceWarning, match="cases named are positions"),
    ):
        pmi.comparison_influence(heavy, heavy)


def test_labelled_restrictions_go_by_their_labels():
    data = wells().assign(z=np.arange(48) % 7)
    fit = pmi.fit("true ~ depth + z", data)
    expected = pmi.hypothesis_test(fit, "depth = 2 * z")
    row = {"z": -2, "Intercept": 0, "depth": 1}
    for given in (pd.Series(row), row, [pd.Series(row)], {"depth": 1, "z": -2}):
        pd.testing.assert_frame_equal(pmi.hypothesis_test(fit, (given, 0)), expected)
    restricted = pmi.fit("true ~ depth + z", data, restrictions=(pd.Series(row), 0))
    assert restricted.params["depth"] == pytest.approx(2 * restricted.params["z"])
    with pytest.raises(pmi.InputError, match="finite column for each"):
        pmi.hypothesis_test(fit, (pd.Series({"a": 0, "b": 1, "c": 0}), 0))


def test_spaces_inside_a_level_count():
    data = wells().assign(g=["0", "1 2", "12"] * 16)
    with pytest.warns(pmi.InfluenceWarning, match="kept apart"):
        fit = pmi.fit("true ~ g", data)
    for name in ("g[T.1 2]", "g[T.12]"):
        wald = pmi.hypothesis_test(fit, f"{name} = 0").loc["wald", "statistic"]
        assert wald == pytest.approx((fit.params[name] / fit.se[name]) ** 2)
    with pytest.raises(pmi.InputError, match="unknown name"):
        pmi.hypothesis_test(pmi.fit("true ~ g", data[data["g"] != "1 2"]), "g[T.1 2] = 0")


@pytest.mark.parametrize(
    ("hypothesis", "smaller"),
    [
        ("depth:site = 0", "depth + site + C(zone)"),
        ("factor(zone) = 0", "depth * site"),
        ("zone = site = depth:site = 0", "depth"),
    ],
)
def test_a_terms_name_stands_for_its_columns(hypothesis, smaller):
    data = wells().assign(zone=np.arange(48) % 4)
    formula = "true ~ depth * site + C(zone)"
    fit, null = pmi.fit(formula, data), pmi.fit(f"true ~ {smaller}", data)
    found = pmi.hypothesis_test(fit, hypothesis).loc["likelihood_ratio"]
    assert found["statistic"] == pytest.approx(2 * (fit.loglik - null.loglik))
    assert found["df"] == fit.n_params - null.n_params
    assert pmi.fit(formula, data, restrictions=hypothesis).loglik == pytest.approx(null.loglik)
