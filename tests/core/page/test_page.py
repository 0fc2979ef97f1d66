"""The page, in a browser."""

import shlex
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import goed_fd as goed
from goed_fd._core.command import main
from goed_fd._core.page import build
from studies import CALLED, NAMES, saved


def test_a_criterion_too_large_for_a_page_is_refused(monkeypatch, capsys):
    saved()
    monkeypatch.setattr(build, "MOST_NUMBERS", 10)
    assert main(["explore", "my study.npz", "--output", "page.html"]) == 1
    assert "too large for a page" in (error := capsys.readouterr().err) and "goed design" in error


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("There is no chromium on the PATH, so the page is NOT tested in a browser.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def explore(browser, tmp_path):
    page, faults = browser.new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: request.url.endswith("page.html") or faults.append(request.url))

    def opened(*flags):
        assert main(["explore", "my study.npz", "--output", "page.html", *flags]) == 0
        page.goto((tmp_path / "page.html").as_uri())
        return page

    yield opened
    page.close()
    assert faults == []


def assert_same_numbers(page, criterion, design):
    value = float(page.get_attribute("#result", "data-value"))
    assert value == pytest.approx(criterion(design), rel=1e-6, abs=0)
    rows = dict(
        page.eval_on_selector_all("#rows tr", "rows => rows.map(row => [+row.dataset.index, +row.dataset.worth])")
    )
    worth = np.array([rows[index] for index in range(8)]) * (1 if criterion.name == "D" else value)
    assert worth == pytest.approx(criterion.worth(design), rel=1e-6, abs=1e-9 * abs(value))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("dimension", "rows", "strength"), [(1, 1, 1e4), (3, 2, 1.0)])
def test_clicks_give_pythons_numbers(name, dimension, rows, strength, explore):
    criterion, page = saved(name, dimension, rows=rows, strength=strength), explore()
    assert_same_numbers(page, criterion, [])
    for index, design in ((3, [3]), (7, [3, 7]), (5, [3, 7, 5]), (3, [7, 5])):
        page.click(f'circle[data-index="{index}"]')
        assert_same_numbers(page, criterion, design)


def test_the_table_the_sheet_and_the_command(explore, capsys):
    criterion = saved()
    goed.place_sensors(criterion, 2, fixed=[6, 7]).save("design.json")
    page = explore("--design", "design.json")
    page.click('circle[data-index="4"]', button="right")
    page.click("th >> text=index")
    for index in (1, 2, 3):
        page.press(f"#box-0-{index}", "Space")
    assert page.evaluate("document.activeElement.id") == "box-0-3" and page.inner_text("#cost") == "59"
    assert_same_numbers(page, criterion, [6, 7, 1, 2, 3])
    assert page.locator("#rows td:nth-child(4)").all_text_contents() == CALLED and not page.locator("img").count()
    with page.expect_download() as download:
        page.click("#download")
    assert goed.Sensors.from_file(download.value.path()).names == [CALLED[index] for index in (6, 7, 1, 2, 3)]
    assert b"'=1+1" in download.value.path().read_bytes()
    page.fill("#size", "6")
    assert main([*shlex.split(page.inner_text("#command"))[1:], "--save", "whole.json"]) == 0
    assert goed.Design.load("whole.json") == goed.place_sensors(criterion, 6, fixed=[6, 7, 1, 2, 3], forbidden=[4])
