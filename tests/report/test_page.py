"""The HTML report in a real browser, and users' text in every output."""

import csv
import html
import json
import re
import shutil
import subprocess

import pytest
from cases import sample

import pminfluence as pmi

HOSTILE = ["<script>document.title='hit'</script>", "$x$ [bold]", "=SUM(A1)", "\x1b[31mred"]
BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
PROBE = """<script>addEventListener("load", () => {
  const column = () => [...table.tBodies[0].rows].map(row => Number(row.cells[1].dataset.v));
  heads[1].click(); const falling = column(); heads[1].click();
  document.body.style.width = "340px";
  document.body.dataset.probe = JSON.stringify({
    title: document.title, falling, rising: column(), text: document.body.innerText,
    drawn: [...document.images].map(image => image.naturalWidth > 0),
    overflow: document.body.scrollWidth - document.body.clientWidth,
    requests: performance.getEntriesByType("resource").length,
  });
});</script>"""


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
    assert not re.search(r"(src|href)=\"(?!data:)", page)
    assert html.escape(page[:200]) in report._repr_html_()
    report.to_csv(tmp_path / "cases.csv")
    with (tmp_path / "cases.csv").open() as file:
        assert [row["case"] for row in csv.DictReader(file)][:3] == [*HOSTILE[:2], "'=SUM(A1)"]
    assert set(json.loads(report.to_json())["flagged"]) == set(HOSTILE)


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_in_a_browser(report, tmp_path):
    path = tmp_path / "report.html"
    path.write_text(report.to_html().replace("</body>", f"{PROBE}</body>"), encoding="utf-8")
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    command = [BROWSER, *flags, f"--user-data-dir={tmp_path}/profile", "--dump-dom", path.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    probe = json.loads(html.unescape(re.search(r'data-probe="([^"]*)"', dom)[1]))
    assert probe["title"].startswith("Influence report")
    assert all(label in probe["text"] for label in HOSTILE[:3])
    assert probe["rising"] == probe["falling"][::-1] == sorted(report.table["curvature"])
    assert set(probe["drawn"]) == {True}
    assert (probe["overflow"], probe["requests"]) == (0, 0)
