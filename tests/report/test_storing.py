"""A stored report is the one that was written, or it is refused."""

import os

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pminfluence as pmi
from pminfluence._report import reading

DATA = pmi.load_dataset("orthodont")


@pytest.fixture(scope="module")
def report():
    fit = pmi.fit("distance ~ age", DATA)
    return pmi.diagnose(fit, by="subject", cutoff="mean_plus_sd", random_seed=1)


@pytest.fixture
def path(report, tmp_path):
    report.to_netcdf(tmp_path / "report.nc")
    return tmp_path / "report.nc"


def test_a_report_of_clusters_keeps_their_rows(report, path):
    stored, label = pmi.read_report(path), DATA["subject"].iloc[20]
    assert str(stored) == str(report)
    np.testing.assert_array_equal(stored.rows_of(label), DATA["subject"] == label)
    with xr.open_datatree(path) as tree:
        np.testing.assert_array_equal(tree["cases"]["curvature"], report.table["curvature"])


def test_an_older_report_of_clusters_does_not_guess_their_rows(report):
    older = pmi.read_report(report.to_datatree().drop_nodes("members"))
    with pytest.raises(pmi.InputError, match="kept no record of their rows"):
        older.rows_of(older.table.index[0])


def test_damage_anywhere_is_found_before_the_file_is_parsed(path, monkeypatch):
    content = path.read_bytes()
    monkeypatch.setattr(reading, "opened", None)
    for place in [*range(0, len(content), 997), *range(len(content) - 100, len(content), 7)]:
        path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        with pytest.raises(pmi.InputError, match="has changed"):
            pmi.read_report(path)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_file_that_was_cut_short_is_refused(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(pmi.InputError):
        pmi.read_report(path)


def test_a_changed_figure_is_found_in_a_file_that_xarray_wrote(report, tmp_path):
    report.to_datatree().to_netcdf(path := tmp_path / "plain.nc")
    pd.testing.assert_frame_equal(pmi.read_report(path).table, report.table, check_index_type=False)
    with h5py.File(path, "r+") as file:
        file["cases/curvature"][3] *= 1.001
    with pytest.raises(pmi.InputError, match="has changed"):
        pmi.read_report(path)


def test_a_write_that_is_cut_off_leaves_the_old_file(report, path, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    path.write_bytes(b"the old report")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        report.to_netcdf(path)
    assert [own.read_bytes() for own in path.parent.iterdir()] == [b"the old report"]


def test_a_loop_of_links_is_no_path(report, tmp_path):
    (tmp_path / "a").symlink_to("b"), (tmp_path / "b").symlink_to("a")
    for write in (report.to_netcdf, report.to_csv, report.to_html):
        with pytest.raises(pmi.InputError, match="links"):
            write(tmp_path / "a")


@pytest.mark.parametrize(
    "labels",
    [
        ["", "nan", " a", "é\n", "b\0c", *map(str, range(23))],
        pd.date_range("2020-01-01 00:00:00.25", periods=28, freq="37min"),
        np.arange(28) / 7,
        2**63 + np.arange(28, dtype="uint64"),
    ],
    ids=["text", "times", "floats", "long"],
)
def test_no_label_passes_for_damage(labels, tmp_path):
    fit = pmi.fit("salinity ~ lag", pmi.load_dataset("salinity").set_axis(labels))
    report = pmi.diagnose(fit, cutoff="mean_plus_sd")
    report.to_netcdf(tmp_path / "report.nc")
    assert pmi.read_report(tmp_path / "report.nc").drivers == report.drivers
