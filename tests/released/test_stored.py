"""What earlier releases stored opens with the same numbers. See stored/README.md."""

import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import store
import xarray as xr
from cases import SALINITY

import pminfluence as pmi

STORED = Path(__file__).parent / "stored"
OPEN_FIRST = """
import json, multiprocessing, pickle, sys, warnings
import pymc
warnings.filterwarnings("error", "This release reaches other estimates")

def numbers(path):
    assert "pminfluence" not in sys.modules
    fit = pickle.load(open(path, "rb"))
    import store
    return store.numbers(fit)

with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
    print(json.dumps(pool.map(numbers, sys.argv[1:], chunksize=1)))
"""


def files():
    """This stack's; and from every stack, the fits that hold plain data alone."""
    own = STORED.glob(f"*/{store.stack()}/*.pickle")
    plain = "*/*/without.pickle", "*-2/*/priors.pickle", "*/*/groups.pickle"
    return sorted({*own, *(path for pattern in plain for path in STORED.glob(pattern))})


def test_there_are_files_for_this_stack():
    if sys.version_info[:2] not in ((3, 11), (3, 12)):
        pytest.skip("Fits that hold code were stored on Python 3.11 and 3.12.")
    assert {path.stem for path in files()} >= {"priors", "function", "without", "model"}


@pytest.mark.slow
def test_each_stored_fit_opens_before_the_library_is_imported():
    """Each has a process of its own, forked once PyMC is imported, which takes most of the time."""
    command = [sys.executable, "-c", OPEN_FIRST, *files()]
    done = subprocess.run(command, cwd=STORED.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for path, found in zip(files(), json.loads(done.stdout), strict=True):
        stored = json.loads(path.with_name("numbers.json").read_text())[path.stem]
        assert found.pop("cases") == stored["cases"], path
        assert list(found["params"]) == list(stored["params"]), path
        for name, values in found.items():
            expected = pd.Series(stored[name])
            np.testing.assert_allclose(pd.Series(values), expected, 1e-7, err_msg=f"{path} {name}")


@pytest.mark.filterwarnings("ignore:weights= counts each row")
def test_a_stored_fit_is_that_of_its_call(salinity):
    stored = pickle.loads((STORED / "format-1" / "fit.pickle").read_bytes())
    options = {"left": 5, "restrictions": "trend = 0", "weights": np.linspace(1, 2, 28)}
    fit = pmi.fit(f"{SALINITY} + trend", salinity, "student_t(nu=3)", **options).without([16])
    pd.testing.assert_series_equal(stored.params, fit.params)


@pytest.mark.parametrize(
    "path", sorted(STORED.glob("format-1/misread/*.pickle")), ids=lambda p: p.stem
)
def test_what_format_1_misread_opens_as_the_model_that_it_was(path):
    stored = json.loads(path.with_name("numbers.json").read_text())[path.stem]
    content = path.read_bytes()
    for _ in range(2):
        with pytest.warns(pmi.InfluenceWarning, match="is the model that it was. A new fit would"):
            fit = pickle.loads(content)
        assert fit.params.to_dict() == pytest.approx(stored["params"])
        assert fit.loglik == pytest.approx(stored["loglik"])
        content = pickle.dumps(fit)


@pytest.mark.parametrize("name", ["function", "model"])
def test_another_stacks_code_is_not_loaded(name):
    path = next(
        p for p in STORED.glob(f"format-2/*/{name}.pickle") if p.parent.name != store.stack()
    )
    first = json.loads(path.with_name("numbers.json").read_text())[name]["params"]
    with pytest.raises(pmi.InputError, match="It holds (code|a graph)") as caught:
        pickle.loads(path.read_bytes())
    assert all(f"{key} = {value:.10g}" in str(caught.value) for key, value in first.items())


@pytest.mark.slow
def test_priors_are_stored_as_plain_data(salinity):
    priors = [
        *(pm.StudentT.dist(3, mu=1, sigma=2), pm.Laplace.dist(-5, 2), pm.Cauchy.dist(0, 2.5)),
        *(pm.Gamma.dist(3, 7), pm.Exponential.dist(3), pm.HalfCauchy.dist(2), pm.Flat.dist()),
        *(pm.HalfNormal.dist(0.3), pm.HalfStudentT.dist(4, 2), pm.Uniform.dist(-3, 3)),
        *(pm.LogNormal.dist(0, 1), pm.Beta.dist(2, 3), pm.InverseGamma.dist(3, 2)),
        pm.TruncatedNormal.dist(0, 1, lower=0),
        pm.Truncated.dist(pm.Logistic.dist(0, 2), lower=0),
    ]
    for prior in priors:
        fit = pmi.fit(SALINITY, salinity, priors={"lag": prior}, method="map")
        assert b"pytensor" not in pickle.dumps(fit), prior
        np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).params, fit.params, 1e-6)


def assert_has(found, stored):
    """All that was stored. Later formats have further keys."""
    if not isinstance(stored, dict):
        assert found == stored
        return
    for key in stored.keys() - {"format_version"}:
        assert_has(found[key], stored[key])


@pytest.mark.parametrize("version", range(1, 9))
def test_a_stored_report_opens(version):
    report = pmi.read_report(STORED / f"format-{version}" / "report.nc")
    stored = json.loads((STORED / f"format-{version}" / "report.json").read_text())
    found = json.loads(report.to_json())
    kept = ["verdict", "flagged", "masked", "cutoff", "rule", "params", "se", "params_without"]
    assert_has(found, {key: stored[key] for key in kept} if version == 1 else stored)
    assert report.drivers == [3, 16]
    assert report.checks["status"]["rows"] == ("changes" if version >= 8 else "unchecked")
    assert ("stored in format 1" in repr(report)) == (version == 1)
    assert report.to_html().count("<figure") >= 3


def test_a_stored_csv_is_that_of_its_report(tmp_path):
    pmi.read_report(STORED / "format-8" / "games.nc").to_csv(tmp_path / "games.csv")
    stored = pd.read_csv(STORED / "format-8" / "games.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "games.csv")[list(stored)], stored)


def test_a_stored_report_has_its_trials_and_its_other_priors():
    report = pmi.read_report(STORED / "format-8" / "counts.nc")
    assert set(report.groups["trials"].claim.fewest) == {"(B, success)"}
    assert "None of the 1,000 reverses that" in report.checks["text"]["trials"]
    assert "rate narrowed to Beta(4, 4)" in report.to_html()


def test_a_stored_report_has_its_groups(tmp_path):
    folder = STORED / "format-2-groups"
    report = pmi.read_report(folder / "groups.nc")
    assert len(report.groups["subject"].table) == 27
    assert "All groups by subject" in report.to_html()
    report.to_csv(tmp_path / "groups.csv")
    stored = pd.read_csv(folder / "groups.csv").drop(columns="format_version")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "groups.csv")[list(stored)], stored)


@pytest.mark.parametrize(
    ("folder", "leading"),
    [("format-2-groups", "subject"), ("format-3", None), ("format-4", "subject")],
)
def test_a_stored_report_knows_which_view_leads(folder, leading):
    assert pmi.read_report(STORED / folder / "groups.nc")._record.leading_grouping == leading


def test_a_stored_report_has_its_listing():
    report = pmi.read_report(STORED / "format-3" / "groups.nc")
    stored = xr.load_datatree(STORED / "format-3" / "groups.nc")
    for group in ("listing", "groups/grouping_1/listing"):
        before = stored[group].to_dataset()
        assert report.to_datatree()[group].to_dataset()[list(before)].equals(before)
    assert '"refit"' in report.to_html()


def test_a_stored_report_has_its_posterior():
    folder = STORED / "format-2-posterior"
    report = pmi.read_report(folder / "posterior_report.nc")
    stored = json.loads((folder / "posterior_report.json").read_text())
    found = json.loads(report.to_json())
    assert_has(found, stored)
    assert report.drivers == [16]
    assert '"isPosterior":true' in report.to_html()
    assert {"means", "posterior_deletion"} <= set(report.to_datatree().children)


def test_a_stored_report_has_cases_in_two_groups():
    report = pmi.read_report(STORED / "format-5" / "games.nc")
    stored = json.loads((STORED / "format-5" / "games.json").read_text())
    found = json.loads(report.to_json())
    assert [found["groups"]["team"].pop(key) for key in ("claim", "priors")] == [None] * 2
    assert found["groups"]["team"].pop("checks")["team"]["status"] == "unchecked"
    assert_has(found, stored)
    assert sum(report.groups["team"].rows_of(team).sum() for team in "ABCDEF") == 2 * 30
    assert "All groups by team" in report.to_html()


def test_a_stored_report_has_the_rows_of_its_clusters():
    report = pmi.read_report(STORED / "format-6" / "clusters.nc")
    subjects = pmi.load_dataset("orthodont")["subject"]
    np.testing.assert_array_equal(report.rows_of("M09"), subjects == "M09")


def test_a_stored_report_has_its_claim():
    folder = STORED / "format-7"
    report, stored = pmi.read_report(folder / "games.nc"), (folder / "games.json").read_text()
    found, stored = json.loads(report.to_json()), json.loads(stored)
    assert_has(found, {key: stored[key] for key in ("claim", "priors", "verdict")})
    assert "half its weight" in " ".join(repr(report.claim).split())
    assert report.groups["team"].claim.fewest == stored["groups"]["team"]["claim"]["fewest"]
    assert repr(report).startswith("The probability of advantage > 0")
    assert "What does this claim rest on?" in report.to_html()


@pytest.mark.parametrize("version", [7, 8])
def test_a_stored_report_prints_its_own_words(version):
    report = pmi.read_report(STORED / f"format-{version}" / "games.nc")
    verdict = json.loads((STORED / f"format-{version}" / "games.json").read_text())["verdict"]
    assert " ".join(repr(report).split()).startswith(verdict[0])
    assert ("status" in repr(report)) == (version >= 8) and "team" in report.checks.index


def test_a_stored_posterior_knows_its_censoring():
    posterior = xr.load_datatree(STORED / "format-2-groups" / "posterior.nc")
    other = posterior.copy(deep=True)
    other["recording"]["salinity"].values[:, 0] = 0
    with pytest.raises(pmi.InputError, match="censor"):
        pmi.comparison_influence(posterior, other)


def test_a_report_comes_back_whole(tmp_path):
    report = store.report()
    report.to_datatree().to_netcdf(tmp_path / "report.nc")
    again = pmi.read_report(tmp_path / "report.nc")
    assert (repr(again), again.to_json()) == (repr(report), report.to_json())
    # Only the call differs, since a stored report has no fit.
    pages = [re.sub(r'"call":{.*?},"claim"', "", x.to_html()) for x in (again, report)]
    assert pages[0] == pages[1]
    pd.testing.assert_frame_equal(again.table, report.table)
    pd.testing.assert_frame_equal(again.alternatives, report.alternatives)
    assert again.to_datatree().equals(report.to_datatree())
    for path in (tmp_path / "absent.nc", STORED / "README.md"):
        with pytest.raises(pmi.InputError, match="Cannot read"):
            pmi.read_report(path)
