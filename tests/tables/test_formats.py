"""Workbooks as people lay them out, and the files of other programs."""

import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
import xlwt
from cases import assert_same_fit, wells
from odf import opendocument, table, text

import pminfluence as pmi


def told(message):
    return pytest.warns(pmi.InfluenceWarning, match=message)


def save(rows, path, merged=(), hidden=()):
    """`merged` holds (top, bottom, left, right), counted from 0."""
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for top, bottom, left, right in merged:
            book.active.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
        for row in hidden:
            book.active.row_dimensions[row + 1].hidden = True
    elif path.suffix == ".xls":
        sheet = (book := xlwt.Workbook()).add_sheet("data")
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                if cell is not None:
                    sheet.write(i, j, cell)
        sheet.merged_ranges.extend(merged)
    else:
        book = opendocument.OpenDocumentSpreadsheet()
        book.spreadsheet.addElement(sheet := table.Table(name="data"))
        spans = {
            (top, left): (bottom - top + 1, right - left + 1) for top, bottom, left, right in merged
        }
        for i, row in enumerate(rows):
            sheet.addElement(
                line := table.TableRow(visibility="filter" if i in hidden else "visible")
            )
            for j, cell in enumerate(row):
                down, across = spans.get((i, j), (1, 1))
                value = (
                    {"valuetype": "float", "value": cell} if isinstance(cell, int | float) else {}
                )
                value = {"valuetype": "string"} if isinstance(cell, str) else value
                line.addElement(
                    own := table.TableCell(
                        numberrowsspanned=down, numbercolumnsspanned=across, **value
                    )
                )
                if cell is not None:
                    own.addElement(text.P(text=str(cell)))
    book.save(str(path))
    return path


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_merged_cells_and_a_header_of_two_rows(tmp_path, suffix):
    rows = [["site", "lead", None, "zinc", None], [None, "before", "after", "before", "after"]]
    rows += [[site, i, i + 0.5, 2 * i, 7.25] for i, site in enumerate(["p", None, None, "q", None])]
    merged = [(0, 1, 0, 0), (0, 0, 1, 2), (0, 0, 3, 4), (2, 4, 0, 0), (5, 6, 0, 0)]
    with told("header has two rows"):
        found = pmi.read_table(save(rows, tmp_path / f"t.{suffix}", merged))
    assert list(found) == ["site", "lead before", "lead after", "zinc before", "zinc after"]
    assert found["site"].tolist() == list("pppqq")
    assert found["lead after"].tolist() == [0.5, 1.5, 2.5, 3.5, 4.5]


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("site,lead,\n,2020,2021", ["site", "lead 2020", "lead 2021"]),
        ("site,lead,lead\n,low,high", ["site", "lead low", "lead high"]),
        (",lead,zinc\nsite,mean,mean", ["site", "lead mean", "zinc mean"]),
    ],
)
def test_a_header_of_two_rows_in_text(tmp_path, header, names):
    (path := tmp_path / "t.csv").write_text(f"{header}\np,1.5,2\nq,2.5,3\nr,3.5,5\n")
    with told("header has two rows"):
        found = pmi.read_table(path)
    assert (list(found), len(found)) == (names, 3)


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
def test_hidden_rows_are_read_with_a_word(tmp_path, suffix):
    rows = [["x", "y"], *([i, i * i] for i in range(5))]
    with told("2 hidden rows.*lines 3, 4"):
        assert len(pmi.read_table(save(rows, tmp_path / f"t.{suffix}", hidden=[2, 3]))) == 5


def test_formulas_without_a_value(tmp_path):
    rows = [["x", "y"], *([i, i * i] for i in range(4)), [4, "=A6^2"]]
    with told("formula in cell B6"):
        found = pmi.read_table(save(rows, tmp_path / "t.xlsx"))
    np.testing.assert_array_equal(found["y"], [0, 1, 4, 9, np.nan])


@pytest.mark.parametrize("sep", [" ", "\t", ";"])
def test_row_names_as_r_writes_them(tmp_path, sep):
    data = wells()[["true", "depth"]].sort_values("depth")
    lines = [['"true"', '"depth"'], *([f'"{i}"', str(a), str(b)] for i, a, b in data.itertuples())]
    (path := tmp_path / "t.txt").write_text("\n".join(map(sep.join, lines)))
    with told("holds row names"):
        found = pmi.fit("true ~ .", pmi.read_table(path, decimal="."))
    assert_same_fit(found, pmi.fit("true ~ depth", data))


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels(tmp_path, suffix):
    data = pd.DataFrame({"zone": [0, 1, 2, 1], "age": [20, 30, 99, 40]})
    labels = {"zone": {0: "low", 1: "high", 2: "high"}, "age": {99: "top-coded"}}
    path = tmp_path / f"t.{suffix}"
    if suffix == "dta":
        data.to_stata(path, write_index=False, value_labels=labels)
    else:
        pyreadstat.write_sav(data, path, variable_value_labels=labels)
    with told("several codes have the same label .'high'"):
        found = pmi.read_table(path)
    assert found["zone"].tolist() == ["low", "high (1)", "high (2)", "high (1)"]
    assert found["age"].tolist() == [20, 30, 99, 40]


WRITERS = {
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "rds": lambda data, path: rdata.write_rds(path, data),
    "RData": lambda data, path: rdata.write_rda(path, {"wells": data}, compression="xz"),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_programs_files(tmp_path, suffix, monkeypatch):
    data = wells()[["true", "depth", "site"]].astype({"site": object})
    WRITERS[suffix](data, path := tmp_path / f"t.{suffix}")
    formula = "true ~ depth + site"
    assert_same_fit(pmi.fit(formula, pmi.read_table(path)), pmi.fit(formula, data))
    for module in ("pyreadstat", "rdata"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(pmi.InputError, match=r"pminfluence\[files\]"):
        pmi.read_table(path)


def test_rs_classes_are_read_as_r_shows_them():
    data = pmi.read_table(Path(__file__).parent / "r" / "classes.rds")
    found = {name: [None if pd.isna(x) else x for x in own] for name, own in data.items()}
    assert [own and own.hour for own in found.pop("zoned")] == [23, None, 23]
    assert found == {
        "plain": [1.5, None, 3],
        "long": [9007199254740993, None, -7],
        "declared": [1, None, None],
        "sex": ["man", "woman", None],
        "grade": ["a", "b", "a"],
        "age": [30, 99, 41],
        "scaled": [-1, 0, 1],
        "matrix.a": [1, 2, 3],
        "matrix.b": [4, 5, 6],
        "day": [pd.Timestamp("2020-01-01"), None, pd.Timestamp("2020-01-03")],
        "clock": [pd.Timedelta(hours=1), pd.Timedelta(hours=13.5), None],
        "utc": [pd.Timestamp("2020-01-01 23:00")] * 3,
        "parsed": [pd.Timestamp("2020-03-01 23:05:09"), None, pd.Timestamp("1999-12-31")],
        "level": ["low", None, "high"],
        "flag": [True, None, False],
        "word": ["NA", None, "b"],
    }
    assert data["sex"].cat.categories.tolist() == ["woman", "man"] and data["level"].cat.ordered


@pytest.mark.parametrize(
    ("suffix", "form"), [("sav", "TIME8"), ("sav", "DTIME11"), ("por", "TIME8")]
)
def test_durations_go_past_a_day(tmp_path, suffix, form):
    stays, path = pd.DataFrame({"STAY": [3600.0, 90_000.0, np.nan]}), tmp_path / f"stays.{suffix}"
    getattr(pyreadstat, f"write_{suffix}")(stays, str(path), variable_format={"STAY": form})
    hours = pmi.read_table(path)["STAY"] / pd.Timedelta(hours=1)
    np.testing.assert_array_equal(hours, [1, 25, np.nan])
