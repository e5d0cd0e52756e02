import arviz_plots as azp
import numpy as np
import pytest
from cases import FORMULA, MROZ, MROZ_FLAGGED, sample
from exact_posteriors import with_a_far_row

import pminfluence as pmi

HOSTILE = r"$\bad$ <b>x</b>"


@pytest.fixture(scope="module")
def calls(tobit):
    heavy = pmi.fit(MROZ, pmi.load_dataset("mroz"), "student_t(nu=4)", left=0)
    local = pmi.local_influence(tobit)
    tables = {
        HOSTILE: pmi.contamination(tobit, 1, [-5, 5]),
        "t": pmi.contamination(heavy, 1, [0, 5]),
    }
    known = with_a_far_row()
    return {
        "influence": ({HOSTILE: local, "deletion": pmi.case_deletion(tobit)},),
        "agreement": (local, pmi.local_influence(tobit, params="coefficients")),
        "envelope": (pmi.envelope(tobit, n_sim=19, random_seed=0),),
        "weights": (heavy,),
        "contamination": (tables,),
        "deletion": (pmi.case_deletion(tobit),),
        "leverage": (tobit,),
        "forest": (pmi.posterior_deletion(known.idata, known.model, random_seed=1), "b"),
        "priors": (
            pmi.claim_influence(known.idata, known.model, "b > -0.1", max_cases=0, random_seed=1),
        ),
        "comparison": (pmi.comparison_influence(tobit, heavy),),
    }


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["matplotlib", "plotly", "bokeh", "none"])
@pytest.mark.parametrize(
    "plot",
    [
        "influence",
        "agreement",
        "envelope",
        "weights",
        "contamination",
        "comparison",
        "deletion",
        "leverage",
        "forest",
        "priors",
    ],
)
def test_every_plot_on_every_backend(calls, plot, backend, tmp_path):
    collection = getattr(pmi, f"plot_{plot}")(*calls[plot], backend=backend)
    assert isinstance(collection, azp.PlotCollection)
    assert collection.viz["labels"].data_vars
    figure = collection.viz["figure"].item()
    if backend == "matplotlib":
        figure.savefig(tmp_path / "plot.png")
    elif backend == "plotly":
        assert "<b>" not in str(figure.to_dict())


def drawn(collection, visual):
    return [artist.item() for artist in collection.viz[visual].data_vars.values()]


def test_an_index_plot_shows_the_numbers(tobit, mroz):
    result = pmi.local_influence(tobit)
    plot = pmi.plot_influence(result, "conformal", "age", backend="none")
    (flagged,), (cutoff,) = drawn(plot, "flagged"), drawn(plot, "cutoff")
    np.testing.assert_array_equal(flagged["x"], mroz.loc[MROZ_FLAGGED, "age"])
    np.testing.assert_array_equal(flagged["y"], result.conformal.sel(case=MROZ_FLAGGED))
    np.testing.assert_allclose(cutoff["y"], result.cutoff / result.curvature.values.sum())
    assert [label["string"] for label in drawn(plot, "labels")] == list(map(str, MROZ_FLAGGED))


def test_a_forest_plot_shows_each_interval(calls):
    result, _ = calls["forest"]
    plot = pmi.plot_forest(result, "b", backend="none")
    ends = [line["x"] for line in drawn(plot, "interval")[1:]]
    np.testing.assert_allclose(ends, np.c_[result.low.sel(param="b"), result.high.sel(param="b")])
    (flagged,) = drawn(plot, "flagged")
    assert result.estimates.sel(case="r5", param="b").item() in flagged["x"]
    with pytest.raises(pmi.InputError, match="Unknown quantity"):
        pmi.plot_forest(result, "slope")
    with pytest.raises(pmi.InputError, match="use plot_deletion"):
        pmi.plot_forest(calls["deletion"][0], "age")


def test_a_deletion_plot_shows_the_refits(tobit):
    result = pmi.case_deletion(tobit, method="exact")
    plot = pmi.plot_deletion(result, "sigma", backend="none")
    (flagged,), (interval,) = drawn(plot, "flagged"), drawn(plot, "interval")
    refits = [tobit.without(case).params["sigma"] for case in (408, 349, 185)]
    np.testing.assert_allclose(flagged["x"], refits, rtol=1e-8)
    ends = tobit.params["sigma"] + np.array([-1, 1]) * 1.959964 * tobit.se["sigma"]
    np.testing.assert_allclose(interval["x"], ends)
    with pytest.raises(pmi.InputError, match="Unknown parameter"):
        pmi.plot_deletion(result, "sgima")
    with pytest.raises(pmi.InputError, match="use plot_influence"):
        pmi.plot_deletion(pmi.leverage(tobit))


def test_a_case_that_a_coefficient_rests_on_leads_both_plots():
    data = sample(40, heavy=False).assign(only=lambda d: d.index == 7)
    fit = pmi.fit("y ~ x + only", data.rename(index={7: HOSTILE}))
    with pytest.warns(pmi.InfluenceWarning, match="rests on"):
        plot = pmi.plot_deletion(pmi.case_deletion(fit), "x", backend="none")
    assert drawn(plot, "labels")[0]["string"].strip() == "no estimate"
    assert drawn(pmi.plot_leverage(fit, backend="none"), "labels")[0]["string"].strip() == HOSTILE


def test_a_leverage_plot_names_the_drivers_alone(tobit):
    plot = pmi.plot_leverage(tobit, backend="none")
    assert [int(label["string"]) for label in drawn(plot, "labels")] == [408, 349, 185]
    hats = pmi.leverage(tobit)
    assert len(hats.flagged) > 20
    (drivers,), others = drawn(plot, "flagged"), drawn(plot, "points")
    np.testing.assert_allclose(drivers["x"], hats.leverage.sel(case=[185, 349, 408]))
    assert sum(len(own["x"]) for own in others) == 750
    assert drivers["size"] > max(own["size"] for own in others)


def test_visuals_and_a_given_collection(tobit):
    result = pmi.local_influence(tobit)
    plot = pmi.plot_influence(
        result, backend="none", visuals={"labels": False, "points": {"color": "red"}}
    )
    assert "labels" not in plot.viz.children
    assert pmi.plot_influence(result, plot_collection=plot) is plot
    assert [points["facecolor"] == "red" for points in drawn(plot, "points")] == [True, False]
    with pytest.raises(pmi.InputError, match="Unknown visual"):
        pmi.plot_influence(result, visuals={"dots": False})


def test_many_points_are_thinned_but_not_the_extremes():
    result = pmi.local_influence(pmi.fit(FORMULA, sample(100_000)), cutoff=1e9)
    (points,) = drawn(pmi.plot_influence(result, backend="none"), "points")
    assert len(points["y"]) < 20_000
    assert points["y"].max() == result.curvature.max()
