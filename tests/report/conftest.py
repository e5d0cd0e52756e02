import os
import shutil
from pathlib import Path

import pytest

TOOLS = Path(__file__).parents[2] / ".venv-browser"


def needed(name, *paths):
    """The first that is there. `make test` installs them, and CI insists."""
    if found := next((str(path) for path in paths if path and Path(path).exists()), None):
        return found
    return (pytest.fail if "CI" in os.environ else pytest.skip)(f"needs {name}: run .ci/browser")


@pytest.fixture(scope="module")
def axe():
    return Path(needed("axe-core", TOOLS / "node_modules/axe-core/axe.min.js")).read_text("utf-8")


@pytest.fixture
def firefox():
    from selenium import webdriver

    options = webdriver.FirefoxOptions()
    options.binary_location = needed("Firefox", *map(shutil.which, ["firefox", "firefox-esr"]))
    options.add_argument("-headless")
    path = needed("geckodriver", shutil.which("geckodriver"), TOOLS / "gecko/bin/geckodriver")
    with webdriver.Firefox(options, webdriver.FirefoxService(path)) as driver:
        driver.set_window_size(1300, 950)
        yield driver


@pytest.fixture(scope="module")
def browser():
    """The system's Chromium, or else Playwright's. `make test` installs one, and CI insists."""
    from playwright import sync_api as playwright

    found = filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"]))
    with playwright.sync_playwright() as driver:
        try:
            own = driver.chromium.launch(executable_path=next(found, None))
        except playwright.Error:
            if "CI" in os.environ:
                raise
            pytest.skip("needs Chromium: run .ci/browser")
        yield own
        own.close()


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a report's page. Any console message, error or request fails the test."""
    faults, contexts = [], []

    def open_page(report, width=1300, height=850, **options):
        path = tmp_path / f"report-{len(contexts)}.html"
        report.to_html(path)
        contexts.append(browser.new_context(viewport={"width": width, "height": height}, **options))
        page = contexts[-1].new_page()
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda own: own.url == path.as_uri() or faults.append(own.url))
        page.goto(path.as_uri())
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not faults
