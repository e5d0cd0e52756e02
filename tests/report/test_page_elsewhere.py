"""The page in Firefox, and in a real JupyterLab with a running kernel."""

import json
import os
import re
import subprocess
import sys
import time

import pytest

import pminfluence as pmi

pytestmark = pytest.mark.slow
CELL = """
import pminfluence as pmi
fit = pmi.fit("salinity ~ lag + discharge", pmi.load_dataset("salinity"))
report = pmi.diagnose(fit, cutoff=1.0, progressbar=False)
report
"""


def figure_of(text):
    """The estimate without the cases, in a row of the panel."""
    return float(text.split()[-2].replace("−", "-"))


def test_in_firefox(firefox, tmp_path):
    from selenium.webdriver.support.select import Select

    def found(selector):
        return [x for x in firefox.find_elements("css selector", selector) if x.is_displayed()]

    names = {}
    exec(CELL, names)
    fit, report = names["fit"], names["report"]
    report.to_html(tmp_path / "report.html")
    firefox.get((tmp_path / "report.html").as_uri())
    assert found("#chosen h2")[0].text == "Case 16"
    assert found(".lead circle.drives")[0].size["width"] > 0
    assert firefox.execute_script("return document.documentElement.scrollWidth <= innerWidth")

    found("input[type=search]")[0].send_keys("17")
    (box,) = found(".whole tbody input")
    box.click()
    first = found("#ticked .moves tbody tr")[0].text
    table = eval(found("#ticked pre")[0].text, {"report": report})
    assert table["without"].tolist() == fit.without(17).params.tolist()
    assert figure_of(first) == pytest.approx(table.loc[first.split()[0], "without"], rel=0.01)
    (copy,) = [button for button in found("#ticked button") if button.text == "Copy"]
    copy.click()
    assert copy.text == "Copied"

    found(".lead .frame")[0].send_keys("\ue011", " ")
    assert found("#ticked h2")[0].text == "Without the 2 ticked cases"
    found(".checks a")[0].click()
    Select(found("select")[0]).select_by_visible_text("discharge")
    assert found(".forest tbody th")[1].text == "16"
    assert len(firefox.print_page()) > 20_000


@pytest.fixture
def lab(tmp_path):
    """The address of a notebook, on a server of this test's own that picks a free port."""
    cells = [{"cell_type": "code", "source": source, "metadata": {}} for source in (CELL, "")]
    cells = [cell | {"outputs": [], "execution_count": None} for cell in cells]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    notebook = {"cells": cells, "metadata": kernel, "nbformat": 4, "nbformat_minor": 4}
    (tmp_path / "report.ipynb").write_text(json.dumps(notebook))
    folders = [f"JUPYTER_{kind}_DIR" for kind in ("CONFIG", "DATA", "RUNTIME")] + ["IPYTHONDIR"]
    command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1"]
    command += ["--port=0", "--LabApp.news_url=None", "--LabApp.extension_manager=readonly"]
    command += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    environment = os.environ | dict.fromkeys(folders, str(tmp_path / "jupyter"))
    with (tmp_path / "server.log").open("w") as log:
        server = subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=log, stderr=log)
    try:
        while not (said := re.search(r"(http://127\S+/lab)(\?token=\w+)", log_of(tmp_path))):
            assert server.poll() is None, log_of(tmp_path)
            time.sleep(0.2)
        yield f"{said[1]}/tree/report.ipynb{said[2]}"
    finally:
        server.terminate()
        server.wait()


def log_of(folder):
    return (folder / "server.log").read_text()


def test_in_jupyterlab(browser, lab):
    with browser.new_context(viewport={"width": 1600, "height": 1500}) as context:
        page = context.new_page()
        page.set_default_timeout(180_000)
        page.goto(lab)
        page.get_by_text("| Idle").wait_for()
        editors = page.locator(".jp-Notebook .cm-content")
        editors.first.click()
        page.keyboard.press("Shift+Enter")

        frame = page.frame_locator('iframe[title="Influence report"]')
        assert frame.locator("#chosen h2").inner_text() == "Case 16"
        frame.locator(".checks").get_by_role("link").first.click()
        frame.locator(".checks .word").first.click()
        assert frame.locator(":popover-open strong").inner_text() == "standard errors:"
        page.keyboard.press("Escape")
        frame.locator(".whole tbody input").first.check()
        first = frame.locator("#ticked .moves tbody tr").first.inner_text()
        frame.locator("#ticked").get_by_role("button", name="Copy").click()

        editors.nth(1).click()
        page.keyboard.press("Control+V")
        page.keyboard.press("Shift+Enter")
        printed = page.locator(".dataframe tbody tr", has_text=first.split()[0]).inner_text()
        assert figure_of(first) == pytest.approx(float(printed.split()[2]), rel=0.01)


def test_a_notebook_s_frame_can_run_no_code_outside_it():
    fit = pmi.fit("salinity ~ lag", pmi.load_dataset("salinity"))
    assert 'sandbox="allow-scripts"' in pmi.diagnose(fit, cutoff=1.0)._repr_html_()
