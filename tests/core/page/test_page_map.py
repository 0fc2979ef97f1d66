"""The page's map, and its layout on a phone and on paper."""

import itertools
import re

import numpy as np
import pytest

import goed_fd as goed
from studies import saved

CENTRES = """markers => markers.map(marker => {
    const box = marker.getBoundingClientRect();
    const [x, y] = [box.x + box.width / 2, box.y + box.height / 2];
    return {index: +marker.dataset.index, x, y, onTop: document.elementFromPoint(x, y) === marker};
})"""


def designed(points, count, **options):
    """Each candidate reads an unknown of its own, and the first are the best."""
    sensors = goed.Sensors(points, 0.1, names=[f"W{index}" for index in range(len(points))])
    same = np.eye(len(points))
    criterion = goed.from_matrices(sensors, same, same, gradient=np.arange(len(points), 0, -1))
    criterion.save("my study.npz")
    return goed.place_sensors(criterion, count, "greedy", **options)


def markers(page, selector=".marker"):
    page.evaluate("new Promise(requestAnimationFrame)")
    return {marker["index"]: marker for marker in page.eval_on_selector_all(f"#map {selector}", CENTRES)}


def pixel(page, index):
    marker = markers(page)[index]
    return np.array([marker["x"], marker["y"]])


def read_off_the_axes(page, index):
    """A marker's coordinates, as a reader would find them from the axes' numbers."""
    script = "ticks => ticks.map(tick => [+tick.textContent, tick.getBoundingClientRect().toJSON()])"
    coordinates = []
    for position, (look, start, length) in zip(
        pixel(page, index), [("across", "x", "width"), ("up", "y", "height")], strict=True
    ):
        ticks = page.eval_on_selector_all(f"#map .tick.{look}", script)
        pixels = [box[start] + box[length] / 2 for _, box in ticks]
        coordinates.append(np.polyval(np.polyfit(pixels, [value for value, _ in ticks], 1), position))
    return coordinates


@pytest.mark.parametrize("width", [1280, 360])
def test_no_sensor_and_none_of_the_best_candidates_is_hidden(width, explore):
    random = np.random.default_rng(0)
    clusters = np.array([(0, 0), (3000, 1000), (6000, 3000)])
    points = clusters[np.arange(60) % 3] + random.normal(size=(60, 2)) * 5
    page = explore(designed(points, 11, fixed=[0, 1, 59]), width)
    found = markers(page)
    assert [index for index in [*range(15), 59] if not found[index]["onTop"]] == []
    assert set(markers(page, "rect.existing")) == {0, 1, 59} and set(markers(page, "circle.new")) == {*range(2, 10)}
    assert set(page.locator("#map .of-sensor").all_text_contents()) == {f"W{index}" for index in [*range(10), 59]}
    boxes = page.eval_on_selector_all("#map .name", "names => names.map(name => name.getBoundingClientRect().toJSON())")
    for one, other in itertools.combinations(boxes, 2):
        assert one["right"] <= other["left"] or other["right"] <= one["left"] or abs(one["y"] - other["y"]) > 12
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_the_axes_stay_true_through_zooming_and_panning(explore):
    points = np.array([(433_000, 5_612_000), (433_090, 5_612_060), (432_000, 5_611_000), (438_000, 5_614_000)])
    page = explore(designed(points, 1))
    start = pixel(page, 0)
    assert read_off_the_axes(page, 3) == pytest.approx(points[3], abs=15)

    page.mouse.move(*start)
    page.mouse.wheel(0, -900)
    page.wait_for_selector("#map.zoomed")
    assert pixel(page, 0) == pytest.approx(start, abs=15) and 3 not in markers(page)
    assert read_off_the_axes(page, 1) == pytest.approx(points[1], abs=1)

    before = pixel(page, 0)
    page.mouse.move(*before)
    page.mouse.down()
    page.mouse.move(*(before + (120, -40)), steps=3)
    page.mouse.up()
    assert pixel(page, 0) - before == pytest.approx((120, -40), abs=1)
    assert page.inner_text("#count") == "1"  # a drag is no click
    page.click('#map [data-index="1"]')
    assert page.inner_text("#count") == "2"
    page.click("#show-all")
    assert pixel(page, 0) == pytest.approx(start)


def test_a_pinch_zooms(explore):
    page = explore(designed([(0.4, 0.5), (0.6, 0.5), (0, 0), (1, 1)], 1))
    left, right = pixel(page, 0), pixel(page, 1)
    middle = (left + right) / 2
    session = page.context.new_cdp_session(page)
    for event, reach in (("touchStart", 20), ("touchMove", 30), ("touchMove", 40)):
        fingers = [{"x": middle[0] + side * reach, "y": middle[1]} for side in (-1, 1)]
        session.send("Input.dispatchTouchEvent", {"type": event, "touchPoints": fingers})
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    page.wait_for_selector("#map.zoomed")
    assert pixel(page, 1) - pixel(page, 0) == pytest.approx(2 * (right - left), abs=1)


def test_a_section_in_depth_is_stretched_and_says_so(explore):
    points = [(east, 0, -depth) for east in (0, 2000, 5000) for depth in (10, 20, 30)]
    page = explore(designed(points, 2))
    assert read_off_the_axes(page, 5) == pytest.approx((2000, -30), rel=0.01)
    across = pixel(page, 6)[0] - pixel(page, 0)[0]
    down = pixel(page, 2)[1] - pixel(page, 0)[1]
    (stretch,) = re.findall(r"z is stretched (\d+) times", page.inner_text("#caption"))
    assert float(stretch) == pytest.approx((down / 20) / (across / 5000), rel=0.05)
    page.select_option("#plane", "From above")
    assert page.locator("#map .number").all_text_contents() == ["2"]


@pytest.mark.parametrize("point", [[3.0], [0.0, 0.0], [1.0, 2.0, 3.0]])
def test_a_single_candidate_has_a_map(point, explore):
    assert markers(explore(designed([point], 1)))[0]["onTop"]


def test_rounding_across_a_line_is_not_stretched(explore):
    page = explore(designed([(0, 0.3), (1, 0.1 + 0.2), (2, 0.3)], 1))
    assert pixel(page, 0)[1] == pytest.approx(pixel(page, 1)[1])
    assert page.locator("#rows td:last-child").all_text_contents() == ["0.3"] * 3


def test_goals_fit_a_phone(explore):
    page = explore(goed.place_sensors(saved("goals"), 3, "greedy", fixed=[4], survive=1), width=360)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    worth = page.locator("#headings th", has_text="worth").bounding_box()
    assert worth["x"] + worth["width"] <= 360


@pytest.mark.parametrize(("count", "paper"), [(5, "A4"), (110, "Letter")])
def test_it_prints_on_one_sheet(count, paper, explore):
    page = explore(designed(np.random.default_rng(0).random((150, 2)) * (1e3, 2e3), count))
    page.fill("#filter", "W7")
    assert len(re.findall(rb"/Type /Page\b", page.pdf(format=paper))) == 1
    names = page.locator("#printed td:nth-child(2)").all_text_contents()
    unlisted = re.findall(r"\d+", page.text_content("#unlisted"))
    assert names == [f"W{index}" for index in range(count - sum(map(int, unlisted)))] and len(names) >= min(count, 90)
