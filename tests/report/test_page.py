"""The page's size and figures, and users' text in every output."""

import csv
import html
import json
import re

import numpy as np
import pytest
from cases import sample

import pminfluence as pmi

HOSTILE = ["<script>document.title='hit'</script>", "$x$ [bold]", "=SUM(A1)", "\x1b[31mred"]


@pytest.fixture(scope="module")
def report():
    data = sample(200, heavy=False).rename(columns={"x": "<i>x</i>"})
    data.loc[:3, "y"] += 12
    data.index = [*HOSTILE, *(f"r{i}" for i in range(196))]
    return pmi.diagnose(pmi.fit("y ~ `<i>x</i>` + z", data), random_seed=0)


@pytest.mark.slow
def test_text_stays_text(report, tmp_path):
    assert set(report.flagged) == set(HOSTILE)
    assert all(label in repr(report) for label in HOSTILE[:3])
    assert "\x1b" not in repr(report)
    page = report.to_html()
    assert page.count("<script>") == 1
    assert "<i>" not in page
    assert not re.search(r"(src|href)=\"(?!data:|#picture-)", page)
    assert html.escape(page[:200]) in report._repr_html_()
    report.to_csv(tmp_path / "cases.csv")
    with (tmp_path / "cases.csv").open() as file:
        assert [row["case"] for row in csv.DictReader(file)][:3] == [*HOSTILE[:2], "'=SUM(A1)"]
    assert set(json.loads(report.to_json())["flagged"]) == set(HOSTILE)


@pytest.mark.slow
def test_wide_rows_leave_it_small():
    data = sample(3000)
    notes = {f"note{j}": [f"{i} <é>" * 40 for i in range(3000)] for j in range(40)}
    page = pmi.diagnose(
        pmi.fit("y ~ x + z", data.assign(**notes)), cutoff=1.0, columns=list(notes)
    ).to_html()
    assert len(page.encode()) < 3_000_000
    assert re.search(r"The top \d+ of 3,000 cases", page)


@pytest.mark.slow
def test_the_moves_listed_are_those_of_refits():
    fit = pmi.fit("y ~ x + z", sample(2500), left=0)
    page = pmi.diagnose(fit, cutoff=1.0).to_html()
    (view,) = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])
    assert {"refit", "step"} == set(view["ways"])
    chosen = [*map(int, view["labels"][:60])]
    exact = -pmi.case_deletion(fit, method="exact", cases=chosen).dfbetas.sel(case=chosen).values
    for moves, way, expected in zip(view["moves"], view["ways"], exact):
        allowed = 1e-4 if way == "refit" else 0.03
        np.testing.assert_allclose(moves, expected, atol=allowed * np.abs(expected).max())


def test_a_report_refits_without_its_cases(report, tmp_path):
    assert report.rows_of(HOSTILE[:2]).tolist() == [True] * 2 + [False] * 198
    assert report.without(HOSTILE[0]).params.equals(report.fit.without(HOSTILE[0]).params)
    with pytest.raises(pmi.InputError, match="No case is labelled"):
        report.without("absent")
    with pytest.raises(pmi.InputError, match="has no fit"):
        pmi.read_report(report.to_datatree()).without(HOSTILE[0])
