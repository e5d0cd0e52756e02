"""The page as a user explores it."""

import io
import re
import shlex
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import MROZ_FLAGGED, sample
from click.testing import CliRunner
from exact_posteriors import KnownScale, Sites, line

import pminfluence as pmi
from pminfluence.cli import main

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


def assert_gives(page, part, table, allowed=0.011, column="without"):
    """In the unit of the moves."""
    scales = (table["without"] - table["with"]) / table["move"]
    assert ((without(page, part) - table[column]) / scales).abs().max(skipna=False) < allowed


def assert_shows(page, part, fit, refit):
    shown = without(page, part)
    assert len(shown) == len(fit.params)
    assert ((shown - refit.params) / fit.se).abs().max(skipna=False) < 0.011


def tab_to(page, selector, most):
    for _ in range(most):
        page.keyboard.press("Tab")
        if page.evaluate("selector => document.activeElement.matches(selector)", selector):
            return
    pytest.fail(f"{selector} is more than {most} stops away")


def called(page, part, report, **names):
    return eval(page.inner_text(f"{part} pre"), {"report": report, **names})


@pytest.mark.parametrize("size", [(1300, 850), (375, 740)])
def test_the_first_screen_has_the_answer_and_a_picture(visit, wages, size):
    page = visit(wages, *size)
    assert page.inner_text(".verdict").startswith("age is -0.169 [")
    assert page.locator(".checks .status").all_inner_texts() == ["steady", "changes"]
    assert "wage ~ age" in page.inner_text(".model")
    assert page.inner_text(".picture:visible h2") == "With another likelihood"
    box = page.locator(".picture:visible" if size[0] > 1000 else ".checks").bounding_box()
    assert box["y"] + box["height"] < size[1]
    assert page.evaluate("document.documentElement.scrollWidth") <= size[0]


def test_choosing_a_point_marks_it_everywhere(visit, wages, mroz):
    page = visit(wages)
    place = row(page, 394).get_attribute("data-i")
    page.locator(f'.lead circle[data-i="{place}"]').click(force=True)
    assert page.inner_text("#chosen h2") == "Case 394"
    assert page.locator("tr.chosen th").all_text_contents() == ["394"] * (3 + len(wages.fit.params))
    for plot in page.locator("figure").all():
        ring, point = plot.locator(".ring"), plot.locator(f'circle[data-i="{place}"]')
        assert all(ring.get_attribute(name) == point.get_attribute(name) for name in ("cx", "cy"))
    names, values = (page.locator(f"#chosen .row {tag}").all_inner_texts() for tag in ("dt", "dd"))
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
    table = called(page, "#ticked", wages)
    assert table["without"].tolist() == fit.without([349, 408]).params.tolist()
    assert_gives(page, "#ticked", table, column="summed")
    assert page.locator(".lead circle.ticked").count() == 2

    page.get_by_role("button", name=re.compile("Tick the . surprising")).click()
    suspects = [*MROZ_FLAGGED, *wages.masked]
    assert page.inner_text("#ticked .basis") == f"A refit without all {len(suspects)}."
    assert_shows(page, "#ticked", fit, fit.without(suspects))
    assert_gives(page, "#ticked", called(page, "#ticked", wages))
    page.get_by_role("button", name="Untick all").click()
    assert not page.locator("input:checked").count()


def test_searching_and_sorting(visit, wages):
    page = visit(wages)
    shown = page.locator(".whole tbody tr:visible th")
    page.fill("input[type=search]", "349")
    assert shown.all_inner_texts() == ["349"]
    page.fill("input[type=search]", "Drives")
    assert {*map(int, shown.all_inner_texts())} == {*wages.drivers}
    page.fill("input[type=search]", "flagged")
    assert {*map(int, shown.all_inner_texts())} == {*wages.flagged}
    page.fill("input[type=search]", f"{wages.table.loc[394, 'curvature']:.4g}")
    assert "394" in shown.all_inner_texts()
    page.fill("input[type=search]", "")
    page.locator(".whole").get_by_role("button", name="move").click()
    assert shown.first.inner_text() == str(wages.drivers[0])
    for expected in (wages.table["residual"].idxmax(), wages.table["residual"].idxmin()):
        page.locator(".whole").get_by_role("button", name="residual").click()
        assert shown.first.inner_text() == str(expected)


def test_by_keyboard_alone(visit, wages):
    page = visit(wages)
    tab_to(page, ".lead .frame", 40)
    for key in ("Home", "ArrowDown", "Space"):
        page.keyboard.press(key)
    assert page.inner_text("#chosen h2") == f"Case {wages.drivers[1]}"
    tab_to(page, "section .scroll", 40)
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
    assert_gives(page, "#chosen", called(page, "#chosen", sleep))
    page.locator("section:visible summary").click()
    cutoffs = [f"is {part.cutoff:.3g} (" for part in (sleep.groups["subject"], sleep)]
    assert [cutoff in page.inner_text("main") for cutoff in cutoffs] == [True, False]
    page.locator("#relatives button").first.click()
    assert page.inner_text("nav [aria-pressed=true]") == "Cases"
    assert data.loc[int(page.inner_text("#chosen h2").split()[1]), "subject"] == "s331"
    page.fill("section:visible input[type=search]", "s331")
    assert page.locator("section:visible .whole tbody tr:visible").count() == 10


@pytest.fixture(scope="module")
def sites():
    known, quantities = Sites(), {"twice": lambda draws: 2 * draws["mu"]}
    options = {"claim": "twice > 0.5", "probability": 0.9, "quantities": quantities}
    report = pmi.diagnose(known.model, known.idata, at_mode=False, **options)
    return known, quantities, report


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_posterior_s_call_gives_the_page_s_figures(visit, sites, is_stored):
    known, quantities, report = sites
    names = {}
    if is_stored:
        report = pmi.read_report(report.to_datatree())
        names = {"model": known.model, "idata": known.idata, "quantities": quantities}
    page = visit(report)
    page.get_by_role("button", name="By site").click()
    row(page, "s3").locator("input").check()
    assert_gives(page, "#ticked", called(page, "#ticked", report, **names))
    row(page, "s5").locator("input").check()
    table, law = called(page, "#ticked", report, **names), known.law([2], [3, 5])
    assert table.loc["twice", "without"] == pytest.approx(law.mean(), abs=0.1 * law.std())
    assert "sum of 2 single moves" in page.inner_text("#ticked .basis")
    assert_gives(page, "#ticked", table, column="summed")


def test_a_stored_fit_s_call_gives_the_page_s_figures(visit, wages):
    stored = pmi.read_report(wages.to_datatree())
    page = visit(stored)
    assert_gives(page, "#chosen", called(page, "#chosen", stored, fit=wages.fit))
    assert_gives(page, "#chosen", stored.estimates_without(408))
    for label in (349, 185):
        row(page, label).locator("input").check()
    assert_gives(page, "#ticked", called(page, "#ticked", stored, fit=wages.fit), column="summed")
    page.get_by_role("button", name=re.compile("Tick the . surprising")).click()
    assert_gives(page, "#ticked", called(page, "#ticked", stored, fit=wages.fit))
    with pytest.raises(pmi.InputError, match="Pass model= as well"):
        stored.estimates_without([408, 349])


def test_the_command_s_call_is_a_command(visit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table, stored = tmp_path / "my data.csv", tmp_path / "report.nc"
    data = sample(40).assign(name=[f"-o'{i}" for i in range(40)], code=np.arange(40) + 980)
    data.assign(code=data["code"].map("{:05}".format)).to_csv(table, index=False)
    arguments = ["diagnose", table, "y ~ x", "--id", "name", "--cutoff", 1, "--netcdf", stored]
    arguments += ["--columns", "code"]
    assert CliRunner().invoke(main, list(map(str, arguments))).exit_code == 0
    page = visit(pmi.read_report(stored))
    assert re.search(r"code\s+0\d{4}", page.inner_text("#chosen .row"))
    _, *words = shlex.split(page.inner_text("#chosen pre"))
    printed = CliRunner().invoke(main, words).stdout
    assert_gives(page, "#chosen", pd.read_csv(io.StringIO(printed), sep=r"\s+"), 0.02)


def test_the_call_can_be_copied(visit, wages):
    page = visit(wages, permissions=["clipboard-read"])
    page.get_by_role("button", name="Copy").click()
    assert page.evaluate("navigator.clipboard.readText()") == "report.estimates_without([408])"


def test_it_leads_with_the_claim_a_forest_and_the_priors(visit, sites):
    known, _, report = sites
    page, claim = visit(report), report.groups["site"].claim
    assert page.inner_text(".verdict").startswith("twice > 0.5 holds")
    assert page.inner_text(".lead:visible .y-name") == "probability of the claim"
    assert page.inner_text("#chosen h2") == f"site {claim.fewest[0]}"
    texts = page.locator(".forest:visible tbody tr").all_inner_texts()
    shown = {text.split("\t")[0]: re.findall(r"-?\d+\.\d+", text) for text in texts}
    for j in range(10):
        law, figures = known.law([2], [j]), [float(x.replace("−", "-")) for x in shown[f"s{j}"]]
        assert figures[:3] == pytest.approx([law.mean(), *law.interval(0.95)], abs=0.4 * law.std())
        assert figures[3] == pytest.approx(law.sf(0.5), abs=0.05)


def test_each_check_opens_its_own_picture(visit, sites):
    report = sites[2]
    page, titles = visit(report), []
    for name in report.checks.index:
        page.locator(".checks").get_by_role("link", name=name).click()
        titles += page.locator(".picture:visible h2").all_inner_texts()
        if name == "priors":
            n_points = report.claim.prior_curves.count()
            assert page.locator(".picture:visible .join").count() == (n_points - 1).sum()
    assert titles == [
        *("Without each case", "Without each site", "With other priors", "With another likelihood")
    ]
    _, law = page.locator(".forest:visible tbody tr").all_inner_texts()
    mean = float(re.search(r"Student-t errors\s+(\S+)", law)[1])
    assert mean == pytest.approx(report.likelihood.estimates.item(), abs=0.05)


def test_the_forest_is_of_the_estimate_that_is_picked(visit, wages):
    page = visit(wages)
    page.get_by_role("link", name="rows").click()
    page.get_by_role("combobox").select_option("sigma")
    name, _, figure = page.locator(".forest:visible tbody tr").nth(1).inner_text().split("\t")
    assert name == "408"
    exact = wages.fit.without(408).params["sigma"]
    assert float(figure.split()[0]) == pytest.approx(exact, abs=0.01)


def test_the_forest_marks_any_case_that_is_chosen(visit, wages):
    page = visit(wages)
    page.get_by_role("link", name="rows").click()
    for label in 408, 3:
        row(page, label).click()
        name, _, figure = page.inner_text(".forest:visible tr.chosen").split("\t")
        exact = wages.fit.without(label).params["age"]
        assert name == str(label)
        assert float(figure.split()[0].replace("−", "-")) == pytest.approx(exact, abs=0.001)


def test_the_forest_by_keyboard_with_copy_close_behind(visit, wages):
    page = visit(wages)
    tab_to(page, "[data-opens]", 4)
    page.keyboard.press("Enter")
    tab_to(page, ".forest .scroll", 6)
    for key in "Home", "ArrowDown":
        page.keyboard.press(key)
    second = page.locator(".forest:visible tr[data-i] th").nth(1).inner_text()
    assert page.inner_text("#chosen h2") == f"Case {second}"
    for place in ".forest:visible .scroll", ".lead .frame", ".whole":
        page.locator(place).press("ArrowDown")
        tab_to(page, "#chosen .quiet button", 2)
        assert page.evaluate("document.activeElement.textContent") == "Copy"


def test_every_table_sorts_its_figures_as_numbers(visit):
    data = sample(80)
    data["y"] += 2000 * data["x"] - 3 * data["z"] - 14
    page = visit(pmi.diagnose(pmi.fit("y ~ x + z", data), cutoff=1.0))
    for name, columns in ("What moves each", [1, 3, 4]), ("The top cases", [-1]):
        table = page.get_by_role("region", name=name)
        for j in columns:
            table.locator("thead button").nth(j).click()
            texts = [text.split("\t")[j] for text in table.locator("tbody tr").all_inner_texts()]
            figures = [float(re.search(r"[-+]?\d[\d.]*", x.replace(",", ""))[0]) for x in texts]
            assert len(set(figures)) > 2 and figures == sorted(figures, reverse=True)


def test_a_search_finds_each_figure_that_is_shown_of_a_case(visit, wages):
    page = visit(wages)
    page.get_by_role("link", name="rows").click()
    cells = page.locator("tr.chosen:visible td, #chosen dd, #chosen .moves td:nth-child(n+4)")
    texts = set(filter(None, cells.all_inner_texts()))
    assert len(texts) > 25
    for text in texts:
        page.fill("input[type=search]", text)
        assert row(page, 408).is_visible(), text


@pytest.mark.parametrize("has_scripts", [True, False])
def test_a_words_meaning_opens_in_place(visit, wages, has_scripts):
    page = visit(wages, java_script_enabled=has_scripts)
    word = page.get_by_role("button", name="standard errors").first
    before = word.bounding_box()
    word.click()
    assert page.inner_text(":popover-open").startswith(
        "standard errors: The estimate's uncertainty"
    )
    assert word.bounding_box() == before
    page.keyboard.press("Escape")
    assert not page.locator(":popover-open").count()
    assert "sigma belongs to the error distribution" in page.inner_text("main")
    assert "flagged" not in page.inner_text("main").partition("What the words mean")[0]


def test_the_page_of_draws_alone_promises_only_what_they_give(visit):
    x, y = line()
    report = pmi.diagnose(KnownScale(np.append(0.01 * x, 40), np.append(y, 20)).idata)
    page = visit(report)
    assert "its figures are withheld" in page.inner_text("#chosen")
    assert not page.locator("#chosen :is(pre, .moves)").count()
    for i in 2, 3:
        page.locator(".whole tbody input").nth(i).check()
    assert "exact" not in page.inner_text("#panel") and "reweighting" in page.inner_text("#ticked")
    assert called(page, "#ticked", report)["without"].notna().all()


def test_a_stored_report_keeps_its_time_axis(visit):
    times = pd.date_range("2020-03-01", periods=40, freq="2D", tz="Europe/Paris")
    for labels in times, pd.Index(np.arange(40) ** 2, dtype="Int64"):
        report = pmi.diagnose(pmi.fit("y ~ x", sample(40).set_axis(labels)), cutoff=1.0)
        pages = visit(report), visit(pmi.read_report(report.to_datatree()))
        assert len({page.inner_html(".lead") for page in pages}) == 1


def test_a_print_has_the_ticks_of_every_view(visit, sleep):
    page = visit(sleep)
    for view in "By subject", "Cases":
        page.get_by_role("button", name=view).click()
        for i in 0, 1:
            page.locator("section:visible .whole tbody input").nth(i).check()
    page.emulate_media(media="print")
    page.wait_for_selector(".printed")
    titles = page.locator(".printed.ticked h2").all_inner_texts()
    assert titles == ["Without the 2 ticked cases", "Without the 2 ticked groups"]


def test_a_print_with_scripts_off_breaks_no_figure(visit, awkward):
    page = visit(awkward, 700, 1000, java_script_enabled=False)
    page.emulate_media(media="print")
    broken = """[...document.querySelectorAll("td[data-v]")].filter(cell => {
        const range = document.createRange();
        range.selectNodeContents(cell);
        return range.getClientRects().length > 1 || cell.scrollWidth > cell.clientWidth + 1;
    }).length"""
    assert page.locator("td[data-v]:visible").count() > 200 and not page.evaluate(broken)
    assert page.evaluate("document.documentElement.scrollWidth") <= 700
    assert "These are the 30 of 60 that come first" in page.inner_text("main")


@pytest.fixture(scope="module")
def awkward():
    data = sample(60, heavy=False)
    notes = {f"a long note {j}": np.arange(60) * 1000.25 for j in range(40)}
    data = data.assign(
        level=["a", "b"] * 29 + ["a", "lone"], y=data["y"] + 9 * (np.arange(60) == 3)
    )
    exact = {"single": np.float32(0.1), "long": 1234567890123456.0, "id": 2**62 + 1}
    data = pd.concat([pd.DataFrame(exact | notes, data.index), data], axis=1)
    data.index = [f"St Mary's General Hospital, ward {i}, east wing" for i in range(60)]
    with pytest.warns(pmi.InfluenceWarning, match="rests on case"):
        return pmi.diagnose(
            pmi.fit("y ~ x + level", data), cutoff=0.3, columns=[*exact, *notes][:27]
        )


def test_the_data_are_shown_as_they_are(visit, awkward):
    page = visit(awkward)
    names, values = (page.locator(f"#chosen .row {tag}").all_inner_texts() for tag in ("dt", "dd"))
    assert set(names[-3:]) == {"y", "x", "level"} and len(names) == 30
    assert values[:3] == ["0.1", "1234567890123456", str(2**62 + 1)]


def test_a_case_that_an_estimate_needs_is_marked_as_the_largest(visit, awkward):
    page = visit(awkward)
    (lost,) = page.locator(".lead circle.lost").all()
    heights = [float(x.get_attribute("cy")[:-1]) for x in page.locator(".lead circle[cy]").all()]
    assert float(lost.get_attribute("cy")[:-1]) == min(heights)
    assert re.search(
        "ward 59.*∞.*no estimate", page.locator(".whole tbody tr").first.inner_text(), re.S
    )


def test_long_labels_are_told_apart_and_stay_in_sight(visit, awkward):
    page = visit(awkward, 375, 740)
    labels = page.locator(".lead .name:not(.crowded)")
    assert 1 < labels.count() == len(set(labels.all_text_contents()))
    for a, b in combinations([label.bounding_box() for label in labels.all()], 2):
        left, right = sorted([a, b], key=lambda box: box["x"])
        assert left["x"] + left["width"] <= right["x"] + 3 or abs(a["y"] - b["y"]) > 9
    page.locator(".whole").evaluate("box => { box.scrollLeft = 400; }")
    box = page.locator(".whole tbody th").first.bounding_box()
    assert 0 <= box["x"] < 30 and box["width"] < 200


def test_a_print_has_all_of_a_search_and_of_a_wide_table(visit, awkward):
    page = visit(awkward, 700, 1000)
    page.fill("input[type=search]", "east wing")
    page.fill("input[type=search]", "ward 4")
    page.emulate_media(media="print")
    page.wait_for_selector(".printed")
    assert page.locator(".whole + .printed table").first.locator("tbody tr").count() == 11
    heads = page.locator(".printed thead th").all_inner_texts()
    assert all(heads) and "a long note 20" in heads
    assert page.evaluate("document.documentElement.scrollWidth") <= 700


@pytest.mark.parametrize(("scheme", "size"), [("light", (1300, 850)), ("dark", (375, 740))])
def test_axe_finds_nothing(visit, axe, sites, sleep, scheme, size):
    for report in sites[2], sleep:
        page = visit(report, *size, color_scheme=scheme)
        page.locator("section:visible summary").click()
        page.locator("section:visible .whole input").first.check()
        page.evaluate(axe)
        for link in page.locator("[data-opens]").all():
            link.dispatch_event("click")
            assert not page.evaluate("axe.run('.picture:not([hidden])')")["violations"]
        found = page.evaluate("axe.run()")["violations"]
        assert not [(x["id"], [node["html"][:200] for node in x["nodes"][:3]]) for x in found]


def test_users_text_stays_text(visit):
    data = sample(120, heavy=False).rename(columns={"x": "<i>x</i>"})
    data.loc[:3, "y"] += 12
    data.index = [*HOSTILE, *(f"r{i}" for i in range(116))]
    data["<b>note</b>"] = data["</title>"] = np.resize(HOSTILE, 120)
    fit = pmi.fit(
        "y ~ `<i>x</i>` + z + (1 | `</title>`)",
        data.assign(y=data["y"] + np.resize([0, 1, 2, 3], 120)),
    )
    report = pmi.diagnose(fit, cutoff=1.0, columns="<b>note</b>", random_seed=0)
    page = visit(report)
    page.get_by_role("button", name="Cases").click()
    for label in HOSTILE:
        page.fill("section:visible input[type=search]", label)
        page.locator("section:visible .whole tbody tr:visible th").get_by_text(
            label, exact=True
        ).click()
        assert page.inner_text("#chosen h2") == f"Case {label}"
        assert all(own in page.inner_text("#chosen") for own in ("<b>note</b>", "<i>x</i>"))
        assert called(page, "#chosen", report)["without"].equals(fit.without([label]).params)
    page.get_by_role("button", name="By </title>").click()
    assert_gives(page, "#chosen", called(page, "#chosen", report))
    assert not page.locator("img, b, i").count()
    assert page.locator("script").count() == 2


def test_dates_are_labels_in_the_call(visit):
    data = sample(40).set_axis(pd.date_range("2020-01-01", periods=40, freq="12h"))
    report = pmi.diagnose(pmi.fit("y ~ x", data), cutoff=1.0)
    page = visit(report)
    assert_gives(page, "#chosen", called(page, "#chosen", report))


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
    assert all(own in text for own in ("subject s331", "All cases", "All groups by subject"))
    assert page.locator(".lead:visible").count() == 2
    assert page.locator(".forest:visible tbody tr").count() == 21 + 19 + 2 * (
        "With another" in text
    )
    assert not page.locator("button:not(.word):visible, input:visible, #panel:visible").count()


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
    page.wait_for_selector(".printed")
    assert not is_dark()
    assert page.locator(".lead:visible").count() == 2
    assert page.locator(".whole + .printed table:first-child tbody tr").count() == 30 + 18
    assert not page.locator("input:visible").count()


def test_on_a_phone_the_panel_opens_and_closes(visit, wages):
    page = visit(wages, 375, 740, has_touch=True)
    assert not page.is_visible("#panel")
    page.locator(".lead .frame").evaluate("frame => frame.scrollIntoView({block: 'end'})")
    page.locator(".lead circle.drives").last.tap(force=True)
    assert page.inner_text("#chosen h2") == "Case 408"
    plot, panel = (page.locator(x).bounding_box() for x in (".lead .frame", "#panel"))
    assert plot["y"] >= -1 and plot["y"] + plot["height"] <= panel["y"]
    page.click("#close")
    assert not page.is_visible("#panel")
