"""The page as a user explores it."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import MROZ_FLAGGED, sample

import pminfluence as pmi

pytestmark = pytest.mark.slow
HOSTILE = [
    "</script><script>alert(1)</script>",
    "<img src=x onerror=alert(2)>",
    "<!--",
    "'\"&amp;\\",
]


@pytest.fixture(scope="module")
def wages(tobit):
    return pmi.diagnose(tobit, random_seed=1)


@pytest.fixture(scope="module")
def sleep():
    data = pmi.load_dataset("sleepstudy")
    data["reaction"] += 300 * (data["subject"] == "s331")
    fit = pmi.fit("reaction ~ days + (1 | subject)", data)
    return pmi.diagnose(fit, cutoff="calibrated(n_sim=39)", random_seed=0)


def row(page, label):
    name = page.locator("th").filter(has_text=re.compile(f"^{label}$"))
    return page.locator("section:visible .whole tbody tr").filter(has=name)


def without(page, part):
    """The estimates that a part of the panel shows."""
    texts = [own.split("\t") for own in page.locator(f"{part} .moves tbody tr").all_inner_texts()]
    return pd.Series({own[0]: float(own[-2].replace("−", "-")) for own in texts})


def assert_shows(page, part, fit, refit):
    shown = without(page, part)
    assert len(shown) == len(fit.params)
    assert ((shown - refit.params) / fit.se).abs().max(skipna=False) < 0.011


def called(page, part, report):
    return eval(page.inner_text(f"{part} pre"), {"report": report, "pd": pd})


@pytest.mark.parametrize("size", [(1300, 850), (375, 740)])
def test_the_first_screen_has_the_answer_and_a_picture(visit, wages, size):
    page = visit(wages, *size)
    assert page.inner_text(".verdict").startswith("Cases 408, 349, 185 drive the fit.")
    box = page.locator(".lead .frame").bounding_box()
    assert box["y"] + box["height"] < size[1]
    assert page.evaluate("document.documentElement.scrollWidth") <= size[0]


def test_choosing_a_point_marks_it_everywhere(visit, wages, mroz):
    page = visit(wages)
    place = row(page, 394).get_attribute("data-i")
    page.locator(f'.lead circle[data-i="{place}"]').click(force=True)
    assert page.inner_text("#chosen h2") == "Case 394"
    assert page.locator("tr.chosen th").all_inner_texts() == ["394"] * 3
    for plot in page.locator("figure").all():
        ring, point = plot.locator(".ring"), plot.locator(f'circle[data-i="{place}"]')
        assert all(ring.get_attribute(name) == point.get_attribute(name) for name in ("cx", "cy"))
    names, values = (page.locator(f"#chosen .row {own}").all_inner_texts() for own in ("dt", "dd"))
    assert float(dict(zip(names, values))["wage"]) == pytest.approx(mroz.loc[394, "wage"])
    assert page.inner_text("#chosen .basis") == "A refit without it."
    assert_shows(page, "#chosen", wages.fit, wages.fit.without(394))


def test_ticking_tells_sums_from_refits(visit, wages):
    page, fit = visit(wages), wages.fit
    for label in (349, 408):
        row(page, label).locator("input").check()
    assert "sum of 2 single moves (2 by a refit), not a refit" in page.inner_text("#ticked .basis")
    added = fit.without(349).params + fit.without(408).params - fit.params
    assert ((without(page, "#ticked") - added) / fit.se).abs().max() < 0.011
    assert called(page, "#ticked", wages).params.equals(fit.without([349, 408]).params)
    assert page.locator(".lead circle.ticked").count() == 2

    page.get_by_role("button", name=re.compile("Tick the . flagged")).click()
    suspects = [*MROZ_FLAGGED, *wages.masked]
    assert page.inner_text("#ticked .basis") == f"A refit without all {len(suspects)}."
    assert_shows(page, "#ticked", fit, fit.without(suspects))
    page.get_by_role("button", name="Untick all").click()
    assert not page.locator("input:checked").count()


def test_searching_and_sorting(visit, wages):
    page = visit(wages)
    shown = page.locator(".whole tbody tr:visible th")
    page.fill("input[type=search]", "349")
    assert shown.all_inner_texts() == ["349"]
    page.fill("input[type=search]", "Drives")
    assert {*map(int, shown.all_inner_texts())} == {*wages.drivers}
    page.fill("input[type=search]", "")
    for expected in (wages.table["residual"].idxmax(), wages.table["residual"].idxmin()):
        page.locator(".whole").get_by_role("button", name="residual").click()
        assert shown.first.inner_text() == str(expected)


def test_by_keyboard_alone(visit, wages):
    page = visit(wages)
    for key in ("Tab", "Tab", "Home", "ArrowDown", "Space"):
        page.keyboard.press(key)
    assert page.inner_text("#chosen h2") == f"Case {wages.drivers[1]}"
    page.keyboard.press("Tab")
    for key in ("Home", "ArrowDown", "ArrowDown", "Space"):
        page.keyboard.press(key)
    assert page.inner_text("#ticked h2") == "Without the 2 ticked cases"


def test_a_view_for_each_grouping(visit, sleep):
    page = visit(sleep)
    assert page.inner_text("nav [aria-pressed=true]") == "By subject"
    assert page.inner_text("#chosen h2") == "subject s331"
    data = pmi.load_dataset("sleepstudy")
    refit = sleep.fit.without(data.index[data["subject"] == "s331"])
    assert_shows(page, "#chosen", sleep.fit, refit)
    assert called(page, "#chosen", sleep).params.equals(refit.params)
    page.locator("#chosen p button").first.click()
    assert page.inner_text("nav [aria-pressed=true]") == "Cases"
    assert data.loc[int(page.inner_text("#chosen h2").split()[1]), "subject"] == "s331"


def test_the_posteriors_call_gives_its_moves(visit):
    fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
    idata = fit.sample(2000, chains=2, cores=1, random_seed=0)
    report = pmi.diagnose(fit, idata, cutoff=1.0, random_seed=0)
    page = visit(report)
    assert page.inner_text("#chosen h2") == "Case 16"
    assert page.inner_text("#chosen .basis").startswith("From short chains")
    first, last = page.inner_text("#chosen pre").splitlines()
    names = {"pmi": pmi, "report": report, "idata": idata, "model": fit}
    exec(first, names)
    exact = eval(last, names).estimates.to_pandas().iloc[0]
    assert ((without(page, "#chosen") - exact) / fit.se).abs().max(skipna=False) < 0.5


def test_users_text_stays_text(visit):
    data = sample(120, heavy=False).rename(columns={"x": "<i>x</i>"})
    data.loc[:3, "y"] += 12
    data.index = [*HOSTILE, *(f"r{i}" for i in range(116))]
    data["<b>note</b>"] = data["</title>"] = np.resize(HOSTILE, 120)
    fit = pmi.fit(
        "y ~ `<i>x</i>` + z + (1 | `</title>`)",
        data.assign(y=data["y"] + np.resize([0, 1, 2, 3], 120)),
    )
    report = pmi.diagnose(fit, cutoff=1.0, random_seed=0)
    page = visit(report)
    page.get_by_role("button", name="Cases").click()
    for label in HOSTILE:
        page.fill("section:visible input[type=search]", label)
        page.locator("section:visible .whole tbody tr:visible th").get_by_text(
            label, exact=True
        ).click()
        assert page.inner_text("#chosen h2") == f"Case {label}"
        assert all(own in page.inner_text("#chosen") for own in ("<b>note</b>", "<i>x</i>"))
        assert label not in called(page, "#chosen", report).case_loglik["case"]
    page.get_by_role("button", name="By </title>").click()
    assert called(page, "#chosen", report).n_cases == 90
    assert not page.locator("img, b, i").count()
    assert page.locator("script").count() == 2


def test_dates_are_labels_in_the_call(visit):
    data = sample(40).set_axis(pd.date_range("2020-01-01", periods=40, freq="12h"))
    report = pmi.diagnose(pmi.fit("y ~ x", data), cutoff=1.0)
    page = visit(report)
    assert_shows(page, "#chosen", report.fit, called(page, "#chosen", report))


@pytest.mark.parametrize(
    "name", ["format-1/report", "format-2/report", "format-2-posterior/posterior_report"]
)
def test_an_older_report_can_be_explored(visit, name):
    report = pmi.read_report(Path(__file__).parents[1] / "released" / "stored" / f"{name}.nc")
    page = visit(report)
    row(page, 16).click()
    assert without(page, "#chosen").notna().sum() == 4
    page.locator(".whole tbody tr").last.click()
    assert "has no moves for case" in page.inner_text("#chosen .basis")


def test_with_scripts_off_all_is_there(visit, sleep):
    page = visit(sleep, java_script_enabled=False)
    text = page.inner_text("body")
    assert all(own in text for own in ("group s331", "All cases", "All groups by subject"))
    assert page.locator(".lead:visible").count() == 2
    assert not page.locator("button:visible, input:visible, aside:visible").count()


def test_light_dark_and_print(visit, sleep):
    page = visit(sleep, color_scheme="dark")

    def is_dark():
        return (
            page.evaluate("getComputedStyle(document.body).backgroundColor") != "rgb(255, 255, 255)"
        )

    assert is_dark()
    page.click("#theme")
    assert not is_dark()
    page.click("#theme")
    page.emulate_media(media="print")
    assert not is_dark()
    assert page.locator(".lead:visible").count() == 2
    assert page.locator(".whole tbody tr:visible").count() == 30 + 18
    assert not page.locator("input:visible").count()


def test_on_a_phone_the_panel_opens_and_closes(visit, wages):
    page = visit(wages, 375, 740, has_touch=True)
    assert not page.is_visible("aside")
    page.locator(".lead circle.drives").last.tap(force=True)
    assert page.inner_text("#chosen h2") == "Case 408"
    page.click("#close")
    assert not page.is_visible("aside")
