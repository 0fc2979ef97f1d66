"""The page's numbers are Python's."""

import itertools
import shutil

import numpy as np
import pytest

import goed_fd as goed
from goed_fd._core.command import main
from goed_fd._core.page import packing
from studies import CALLED, NAMES, RELEASED, saved


def number_in(page, selector):
    return float(page.inner_text(selector).replace(",", ""))


def column(page, heading, rows="#rows tr"):
    position = page.locator("#headings th").all_text_contents().index(heading) + 1
    return page.locator(f"{rows} td:nth-child({position})").all_text_contents()


def assert_same_numbers(page, criterion, design):
    value = criterion(design)
    assert float(page.get_attribute("#result", "data-value")) == pytest.approx(value, rel=1e-6, abs=0)
    script = "rows => rows.map(row => [+row.dataset.index, +row.dataset.worth])"
    worth = np.array([worth for _, worth in sorted(page.eval_on_selector_all("#rows tr", script))])
    if criterion.name == "D":
        gains = worth
    elif criterion.name == "Exceedance":
        gains = worth * value
    else:
        gains = worth * (2 - worth) * value  # the headline is a root
    assert gains == pytest.approx(criterion.worth(design), rel=1e-6, abs=1e-9 * abs(value))


def test_a_criterion_too_large_for_a_page_is_refused(monkeypatch, capsys):
    saved()
    monkeypatch.setattr(packing, "MOST_NUMBERS", 10)
    assert main(["explore", "my study.npz", "--output", "page.html"]) == 1
    assert "too large for a page" in (error := capsys.readouterr().err) and "goed design" in error


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("dimension", "rows", "strength"), [(1, 1, 1e4), (3, 2, 1.0)])
def test_clicks_give_pythons_numbers(name, dimension, rows, strength, explore):
    criterion = saved(name, dimension, rows=rows, strength=strength)
    page = explore()
    assert_same_numbers(page, criterion, [])
    for index, design in ((3, [3]), (7, [3, 7]), (5, [3, 7, 5]), (3, [7, 5])):
        page.click(f'circle[data-index="{index}"]')
        assert_same_numbers(page, criterion, design)


def test_worth_is_the_fall_of_the_headline(explore):
    """A reading with a fifth of the goal's deviation as noise takes 96% of the variance, and 80.4% of the deviation."""
    goed.from_matrices(goed.Sensors([0.0, 1.0], 0.2), np.eye(2), np.eye(2), gradient=[1, 0]).save("my study.npz")
    page = explore()
    assert column(page, "worth") == ["80.4%", "0%"] and page.inner_text("#result") == "1"
    page.check("#box-0-0")
    assert page.inner_text("#result") == "0.1961"


def test_each_goal_is_shown_in_its_own_units(explore):
    criterion = saved("goals")
    design = goed.place_sensors(criterion, 3, "greedy", fixed=[4])
    existing = goed.place_sensors(criterion, 1, "greedy", fixed=[4])
    page = explore(design)
    cells = np.reshape(page.locator("#goals td").all_text_contents(), (2, 5))
    expected = [design.goal_std_before, existing.goal_std_after, design.goal_std_after, design.weights]
    assert cells[:, 0].tolist() == ["east", "west"]
    assert cells[:, 1:].astype(float).T == pytest.approx(np.array(expected), rel=1e-3)
    assert f"{existing.std:.4g} with the existing sensors alone" in page.inner_text("#before")


@pytest.mark.parametrize("survive", [1, 2])
def test_the_worst_loss(survive, explore):
    criterion = saved()
    design = goed.place_sensors(criterion, 4, "greedy", survive=survive)
    page = explore(design)
    page.wait_for_function("() => document.getElementById('worst').textContent !== '…'")
    worst = max(map(criterion, itertools.combinations(design, 4 - survive)))
    assert number_in(page, "#worst") == pytest.approx(worst**0.5, rel=1e-3)


@pytest.mark.parametrize("gradient", [[9, 8, 1, 1], [1, 1, 8, 9], [9, 1, 1, 8]])
def test_the_worst_two_are_found_wherever_they_stand(gradient, explore):
    """Each sensor halves the variance of an unknown of its own."""
    criterion = goed.from_matrices(goed.Sensors(np.arange(4.0), 1.0), np.eye(4), np.eye(4), gradient=gradient)
    criterion.save("my study.npz")
    page = explore(goed.place_sensors(criterion, 4, fixed=range(4), survive=2))
    page.wait_for_function("() => document.getElementById('worst').textContent !== '…'")
    assert number_in(page, "#worst") == pytest.approx((81 + 64 + 1) ** 0.5, rel=1e-3)


def test_the_chance_of_a_wrong_call(explore):
    design = goed.place_sensors(saved("Exceedance"), 1, "greedy")
    low, high = (float(part.strip("%")) / 100 for part in explore(design).inner_text("#chance").split(" to "))
    assert (low, high) == pytest.approx((design.value, min(2 * design.value, 0.03)), abs=5e-4)


@pytest.mark.parametrize("name", ["Gs", "goals", "matrices"])
def test_released_files_have_a_page_that_says_what_it_rests_on(name, explore):
    shutil.copy(RELEASED / f"criterion_1_{name}.npz", "my study.npz")
    design = goed.Design.load(RELEASED / f"design_3_{name}.json")
    page = explore(str(RELEASED / f"design_3_{name}.json"))
    assert number_in(page, "#result") == pytest.approx(design.std, rel=1e-3)
    about = page.inner_text("#about")
    assert str(design).splitlines()[-1].split(".")[0] in about and "does not hold its constraints" in about


def test_the_rows_costs_add_up_and_names_stay_text(explore):
    saved()
    page = explore()
    page.click("th >> text=index")
    for index in (6, 3, 2):
        page.press(f"#box-0-{index}", "Space")
    assert page.evaluate("document.activeElement.id") == "box-0-2"
    assert column(page, "cost") == ["10", "11", "12", "3", "14", "15", "16", "17"]
    assert number_in(page, "#cost") == sum(map(float, column(page, "cost", "#rows tr.chosen"))) == 31
    assert column(page, "name") == CALLED and not page.locator("img").count()


@pytest.mark.parametrize(
    ("points", "texts"),
    [
        ([-121.7425, -121.7012, -121.6656], ["-121.7425", "-121.7012", "-121.6656"]),
        ([432_000.25, 432_000.28, 438_000.0], ["432000.25", "432000.28", "438000.00"]),
        ([0.1 + 0.2, 0.3, 1 / 3], ["0.30000", "0.30000", "0.33333"]),
        ([2e-6, 3e-6, 4e-6], ["0.000002", "0.000003", "0.000004"]),
    ],
)
def test_coordinates_have_the_digits_that_tell_places_apart(points, texts, explore):
    goed.from_matrices(goed.Sensors(points, 1.0), np.eye(3), np.eye(3), gradient=[3, 2, 1]).save("my study.npz")
    assert column(explore(), "x") == texts
