import arviz_plots as azp
import numpy as np
import pytest
from cases import FORMULA, MROZ, MROZ_FLAGGED, sample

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
    return {
        "influence": ({HOSTILE: local, "deletion": pmi.case_deletion(tobit)},),
        "agreement": (local, pmi.local_influence(tobit, params="coefficients")),
        "envelope": (pmi.envelope(tobit, n_sim=19, random_seed=0),),
        "weights": (heavy,),
        "contamination": (tables,),
        "comparison": (pmi.comparison_influence(tobit, heavy),),
    }


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["matplotlib", "plotly", "bokeh", "none"])
@pytest.mark.parametrize(
    "plot", ["influence", "agreement", "envelope", "weights", "contamination", "comparison"]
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
