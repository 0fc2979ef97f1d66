"""The page keeps a design's constraints: in what it offers, in its command and in its sheet."""

import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import goed_fd as goed
from goed_fd._core.command import main
from goed_fd._core.designs.design import request_of
from studies import CALLED, saved, study


def indices(page, selector):
    return page.eval_on_selector_all(selector, "all => all.map(one => +one.dataset.index)")


def completed(page, capsys):
    """The design that the page's command gives."""
    assert main([*shlex.split(page.inner_text("#command"))[1:], "--save", "whole.json"]) == 0
    assert capsys.readouterr().err == ""
    return goed.Design.load("whole.json")


@pytest.mark.parametrize(
    "limits",
    [
        {"k": 4, "survive": 1, "forbidden": [2, 5], "min_distance": 1.5},
        {"budget": 45.5, "fixed": [6], "quotas": [("b", 1, None), ([2, 3, 4], 0, 1)]},
        {"k": 5, "budget": 70, "target_std": 100.0},
    ],
    ids=["spacing", "quotas", "target"],
)
def test_the_command_asks_for_what_the_design_did(limits, explore, capsys):
    design = goed.place_sensors(saved(), **limits)
    whole = completed(explore(design), capsys)
    assert request_of(whole) == replace(request_of(design), fixed=tuple(design))


@pytest.mark.parametrize("seed", range(4))
def test_the_page_offers_just_the_candidates_that_the_searches_allow(seed, explore):
    random = np.random.default_rng(seed)
    sites = [f"S{site}" for site in random.integers(0, 5, 8)] if seed % 2 else None
    sensors = goed.Sensors(random.random((8, 2)), 1.0, sites=sites).with_instruments(a={}, b={"noise_std": 2.0})
    criterion, _ = study("Gl", sensors, random)
    criterion.save("my study.npz")
    rules = {"min_distance": 0.35, "forbidden": [1, 12], "quotas": [([0, 1, 2, 3, 4], 1, 1)]}
    design = goed.place_sensors(criterion, 2, "greedy", **rules)

    def is_allowed(index):
        try:
            return bool(goed.place_sensors(criterion, 3, "greedy", fixed=[*design, index], **rules))
        except ValueError:
            return False

    allowed = [index for index in range(16) if index not in list(design) and is_allowed(index)]
    allowed.sort(key=lambda index: -criterion.worth(design)[index])
    page = explore(design)
    assert 0 < len(allowed) < 12
    assert indices(page, "#rows tr")[2 : 2 + len(allowed)] == allowed
    assert indices(page, "#rows tr:not(.chosen):has(td:first-child input:enabled)") == allowed


def test_another_kind_may_share_a_sensors_place(explore):
    sensors = goed.Sensors([0.0, 0.0, 0.0, 0.5, 2.0], 1.0, kinds=["dip", "logger", "dip", "logger", "dip"])
    criterion, _ = study("Gl", sensors, np.random.default_rng(0))
    criterion.save("my study.npz")
    page = explore(goed.place_sensors(criterion, 1, fixed=[0], min_distance=1.0))
    assert sorted(indices(page, "#rows .open")) == [1, 4]
    assert page.locator("#rows .barred", has_text="too near #0").count() == 2


def test_clicks_leave_existing_and_forbidden_candidates_as_they_are(explore):
    design = goed.place_sensors(saved(), 2, fixed=[2], forbidden=[5, 3])
    page = explore(design)
    command = page.inner_text("#command")
    for index, status in ((2, "existing"), (5, "forbidden")):
        page.click(f'#map [data-index="{index}"]')
        assert status in page.inner_text("#hint")
        page.click(f'#map [data-index="{index}"]', button="right")
        assert page.inner_text("#command") == command
    page.click("#clear")
    assert indices(page, "#rows .chosen") == [2] and indices(page, "#rows .out") == [3, 5]
    page.click("#restore")
    assert page.inner_text("#command") == command


def test_a_budget_that_is_passed_and_a_quota_that_is_not_met_are_named(explore):
    page = explore(goed.place_sensors(saved(), budget=14, quotas=[([4], 1, None)]))
    assert page.inner_text("#unmet") == ""
    page.uncheck("#box-0-4")
    page.check("#box-0-7")
    assert "3 over the budget" in page.inner_text("#unmet") and "at least 1 among" in page.inner_text("#unmet")


def test_the_sheet_and_the_command_follow_the_clicks(explore, capsys):
    criterion = saved()
    page = explore(goed.place_sensors(criterion, 2, fixed=[6, 7]))
    page.click('circle[data-index="4"]', button="right")
    for index in (1, 2, 3):
        page.check(f"#box-0-{index}")
    with page.expect_download() as download:
        page.click("#download")
    goed.place_sensors(criterion, 5, fixed=[6, 7], forbidden=[0, 4, 5]).to_csv("crew.csv")
    assert download.value.path().read_bytes() == Path("crew.csv").read_bytes()
    assert goed.Sensors.from_file(download.value.path()).names == [CALLED[index] for index in (6, 7, 1, 2, 3)]
    page.fill("#size", "6")
    assert completed(page, capsys) == goed.place_sensors(criterion, 6, fixed=[6, 7, 1, 2, 3], forbidden=[4])
