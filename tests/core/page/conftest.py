"""The page, in a browser."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

from goed_fd._core.command import main


@pytest.fixture(scope="session")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("There is no chromium on the PATH, so the page is NOT tested in a browser.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture(scope="session")
def tab(browser):
    """One serves all the tests, as opening it takes longer than most of them."""
    return browser.new_page()


@pytest.fixture
def explore(tab, tmp_path):
    """Opens the page of "my study.npz", and of a design. No script may fail, and nothing may be fetched."""
    faults = []

    def note_error(error):
        faults.append(error)

    def note_request(request):
        if not request.url.endswith("page.html"):
            faults.append(request.url)

    def opened(design=None, width=1280):
        flags = []
        if isinstance(design, str):
            flags = ["--design", design]
        elif design is not None:
            design.save("design.json")
            flags = ["--design", "design.json"]
        assert main(["explore", "my study.npz", "--output", "page.html", *flags]) == 0
        tab.set_viewport_size({"width": width, "height": 1100})
        tab.goto((tmp_path / "page.html").as_uri())
        return tab

    tab.on("pageerror", note_error)
    tab.on("request", note_request)
    yield opened
    tab.remove_listener("pageerror", note_error)
    tab.remove_listener("request", note_request)
    assert faults == []
