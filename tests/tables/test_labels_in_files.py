"""Different labels never become one, and a measurement still reads as numbers."""

import gzip
import io
import pickle
import subprocess
import sys
import zipfile

import hypothesis.strategies as st
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from click.testing import CliRunner
from hypothesis import Phase, example, given, settings
from test_formats import save

import pminfluence as pmi
from pminfluence._fitting.fit import fitted_of
from pminfluence._tables import limits
from pminfluence.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*(one number|maximum has|letter case)")
FORMULA = "y ~ x + (1 | g)"
LONG = [8944500102198304100 + 3 * j for j in range(6)]


def plots(labels):
    rng, codes = np.random.default_rng(1), np.repeat(np.arange(len(labels)), 4)
    x = rng.normal(size=len(codes)).round(2)
    y = x + 2 * rng.normal(size=len(labels))[codes] + rng.normal(size=len(codes)) / 2
    return pd.DataFrame({"g": np.array(labels, object)[codes], "x": x, "y": y.round(2)})


def from_csv(data, **options):
    return pmi.read_table(io.StringIO(data.to_csv(index=False)), **options)


def groups_of(data):
    return fitted_of(pmi.fit(FORMULA, data)).groupings()["g"]


def in_a_workbook(data, path):
    save([list(data), *data.values.tolist()], path)


WRITERS = {
    "csv": lambda data, path: data.to_csv(path, index=False),
    "tsv.gz": lambda data, path: data.to_csv(path, index=False, sep="\t"),
    **dict.fromkeys(["xlsx", "xls", "ods"], in_a_workbook),
    "parquet": lambda data, path: data.to_parquet(path),
    "dta": lambda data, path: data.to_stata(path, write_index=False, version=118),
    "sav": lambda data, path: pyreadstat.write_sav(data, str(path)),
    "xpt": lambda data, path: pyreadstat.write_xport(data, str(path)),
    "rds": lambda data, path: rdata.write_rds(path, data.astype({"g": "string[python]"})),
}
SPELLINGS = [
    "{}",
    "0{}",
    "00{}",
    "+{}",
    "{}.0",
    "{}.1",
    "{}.10",
    "{}e1",
    "{}0",
    "{}%",
    "${}",
    "({})",
]
LABELS = st.lists(
    st.builds(str.format, st.sampled_from([*SPELLINGS, "-{}", "{}-", "a{}"]), st.integers(1, 2))
    | st.builds("{}{}".format, st.sampled_from([10**15, 10**17, 10**18, 10**24]), st.integers(0, 3))
    | st.sampled_from(["true", "TRUE", "False", "inf", "Infinity", "0", "-0", "0.0"]),
    min_size=3,
    max_size=7,
    unique=True,
)


@pytest.mark.parametrize("suffix", WRITERS)
@settings(
    derandomize=True,
    deadline=None,
    max_examples=15,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
@given(labels=LABELS)
@example(labels=["01", "001", "1", "4.1", "4.10"])
@example(labels=[str(own) for own in LONG])
@example(labels=["true", "TRUE", "False"])
def test_the_groups_are_as_many_as_the_labels(tmp_path_factory, suffix, labels):
    path = tmp_path_factory.mktemp("labels") / f"plots.{suffix}"
    WRITERS[suffix](plots(labels), path)
    members = groups_of(pmi.read_table(path)).members[:, 0]
    np.testing.assert_array_equal(members, np.repeat(np.arange(len(labels)), 4))


def with_a_gap(numbers):
    data = plots(numbers)
    return data.to_dict("list") | {"g": [None, *data["g"][1:]]}


def in_parquet(columns):
    pl.DataFrame(columns).write_parquet(file := io.BytesIO())
    return pmi.read_table(io.BytesIO(file.getvalue()))


@pytest.mark.filterwarnings("ignore:Left out 1 row")
@pytest.mark.parametrize(
    "make",
    [
        dict,
        pl.DataFrame,
        pl.LazyFrame,
        pa.table,
        in_parquet,
        lambda columns: pl.DataFrame(columns).to_dicts(),
        lambda columns: from_csv(pd.DataFrame(columns, dtype=object)),
    ],
)
def test_long_integers_beside_a_gap(make):
    assert groups_of(make(with_a_gap(LONG))).labels.tolist() == LONG


def test_labels_that_were_rounded_before_are_told_of():
    data = plots([1e18 + 1e3 * j for j in range(6)]).astype(float)
    with pytest.warns(pmi.InfluenceWarning, match="more digits than a float can hold"):
        pmi.fit(FORMULA, data)


def test_every_use_of_labels_keeps_them_apart():
    given = plots(["4.1", "4.10", "4.2", "4.20"])
    with pytest.warns(
        pmi.InfluenceWarning, match="one number written in several ways .'4.1', '4.10'"
    ):
        data = from_csv(given)
    for formula, options in [("y ~ C(g)", {}), ("y ~ x", {"scale_by": "g"}), (FORMULA, {})]:
        fit, expected = (pmi.fit(formula, own, **options) for own in (data, given))
        pd.testing.assert_series_equal(pickle.loads(pickle.dumps(fit)).params, expected.params)
        np.testing.assert_allclose(fit.predict(data[4:9]), expected.predict(given[4:9]))
    by_cluster = pmi.local_influence(pmi.fit("y ~ x", data), by="g")
    assert by_cluster.curvature.case.values.tolist() == ["4.1", "4.10", "4.2", "4.20"]
    assert len(groups_of(data.sort_values("x")[1:]).labels) == 4
    with pytest.raises(pmi.InputError, match=r"text=\['g'\]"):
        pmi.fit(FORMULA, data.reset_index(drop=True))
    assert from_csv(given, text="g")["g"].tolist() == given["g"].tolist()


def test_a_measurement_still_reads_as_numbers(tmp_path):
    given = plots(["4.1", "4.10", "05", "5", "6.0"])
    data = from_csv(given)
    assert data["g"].tolist() == given["g"].astype(float).tolist()
    expected = pmi.fit("y ~ g", given.astype(float)).params
    pd.testing.assert_series_equal(pmi.fit("y ~ g", data).params, expected)
    data.to_parquet(tmp_path / "again.parquet")


def test_a_new_long_identifier_is_not_taken_for_a_known_one():
    fit = pmi.fit(FORMULA, plots([own + 10**4 * j for j, own in enumerate(LONG)]))
    new = fit.predict(pd.DataFrame({"x": [0.0], "g": [LONG[0] + 1]}))
    assert new.item() == pytest.approx(fit.params["Intercept"])


def test_namibia_can_stay(tmp_path):
    given = plots(["NA", "ZA", "BW", "AO"])
    with pytest.warns(pmi.InfluenceWarning) as told:
        assert pmi.fit(FORMULA, from_csv(given)).n_cases == 12
    assert any("has 'NA'" in str(w.message) and "text= or missing=" in str(w.message) for w in told)
    for options in ({"text": ["G"]}, {"missing": []}, {"missing": "-99"}):
        assert pmi.fit(FORMULA, from_csv(given, **options)).n_cases == 16
    given.to_csv(path := tmp_path / "plots.csv", index=False)
    for flags in (["--text", "g"], ["--missing", "?"]):
        done = CliRunner().invoke(main, ["diagnose", str(path), "y ~ x + g", "--json", *flags])
        assert '"n_cases": 16' in done.stdout


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_ones_own_words_for_missing(tmp_path, suffix):
    given = pd.DataFrame({"g": ["NA", "x", "b"], "n": [1, -99, 3], "id": [7, 8, 9]})
    WRITERS[suffix](given, path := tmp_path / f"codes.{suffix}")
    data = pmi.read_table(path, missing=[-99, "x"], text="id")
    assert data.isna().sum().tolist() == [1, 1, 0] and data["n"].sum() == 4
    assert data["g"][1] == "NA" and data["id"].tolist() == ["7", "8", "9"]
    with pytest.raises(pmi.InputError, match="'ID2'"):
        pmi.read_table(path, text="ID2")


@pytest.mark.parametrize("twins", [["al", "al."], ["AL", "ＡＬ"], ["U.S.", "US"]])
def test_near_twins_are_told_of(twins):
    with pytest.warns(pmi.InfluenceWarning, match="kept apart"):
        assert len(groups_of(plots([*twins, "b", "c"])).labels) == 4


def under_two_gigabytes(path):
    program = (
        "import resource, sys, pminfluence as pmi\n"
        "resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))\n"
        "try: print(pmi.read_table(sys.argv[1]).shape)\n"
        "except pmi.InputError as error: print(error)"
    )
    return subprocess.run(
        [sys.executable, "-c", program, path], capture_output=True, text=True
    ).stdout


def with_rows(path, rows):
    save([["x", "y"], [0, 0]], small := path.with_name("small.xlsx"))
    with zipfile.ZipFile(small) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</sheetData>", rows + b"</sheetData>"))
    return path


@pytest.mark.skipif(sys.platform != "linux", reason="It limits a process's memory")
def test_files_that_unpack_to_much_take_little_memory(tmp_path):
    row = '<row r="{0}"><c r="A{0}"><v>1</v></c><c r="B{0}"><v>2</v></c><c r="XFD{0}" s="0"/></row>'
    wide = with_rows(tmp_path / "wide.xlsx", "".join(map(row.format, range(3, 5002))).encode())
    assert under_two_gigabytes(wide) == "(5000, 2)\n"
    (packed := tmp_path / "huge.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 2**22) * 300)
    assert "more than 50,000,000 cells" in under_two_gigabytes(packed)


@pytest.mark.parametrize("suffix", ["tsv.gz", "xlsx", "ods"])
@pytest.mark.parametrize(("limit", "words"), [("MOST_CELLS", "cells"), ("MOST_UNPACKED", "GB")])
def test_each_limit_holds_for_each_kind_of_file(tmp_path, monkeypatch, suffix, limit, words):
    WRITERS[suffix](plots(range(6)), path := tmp_path / f"plots.{suffix}")
    monkeypatch.setattr(limits, limit, 70)
    with pytest.raises(pmi.InputError, match=f"{words}, the limit"):
        pmi.read_table(path)
