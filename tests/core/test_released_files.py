"""Every file that a release has written opens whole. Never write the files in tests/released again."""

import json

import numpy as np
import pytest

import goed_fd as goed
from studies import RELEASED


@pytest.mark.parametrize("path", sorted(RELEASED.glob("design_*.json")), ids=lambda path: path.stem)
def test_a_released_design_file_opens_whole(path, tmp_path):
    released, design = json.loads(path.read_text(encoding="utf-8")), goed.Design.load(path)
    design.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text(encoding="utf-8"))
    assert {key: again[key] for key in released} | {"version": released["version"]} == released
    assert design.bound == released.get("bound") and f"design of {len(design)} sensors" in str(design)


@pytest.mark.parametrize(("sheet", "design"), [("crew_with_kinds", "design_2"), ("crew_with_sites", "design_3_crew")])
def test_a_released_sheet_opens_whole(sheet, design):
    design, sheet = goed.Design.load(RELEASED / f"{design}.json"), goed.Sensors.from_csv(RELEASED / f"{sheet}.csv")
    assert (sheet.names, sheet.kinds, sheet.sites) == (design.names, design.kinds, design.sites)
    assert np.array_equal(sheet.site_cost, design.site_cost)
    for name in ("points", "noise_std", "bias_std", "cost"):
        assert np.hstack(getattr(sheet, name)).tolist() == np.hstack(getattr(design, name)).tolist()


VALUES = json.loads((RELEASED / "criterion_1_values.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", VALUES)
def test_a_released_criterion_has_the_values_that_it_had(name):
    criterion, expected = goed.load(RELEASED / f"criterion_1_{name}.npz"), VALUES[name]
    assert [criterion(design) for design in ([], [1], [0, 2, 7])] == pytest.approx(expected["values"], rel=1e-10)
    assert criterion.worth([5]) == pytest.approx(expected["worth"], rel=1e-9)
    assert criterion.standard_error([0, 2, 7]) == pytest.approx(expected["standard_error"], rel=1e-9)


def assert_same(found, expected):
    """Values of JSON, whose numbers may differ by rounding."""
    if isinstance(expected, dict):
        assert_same([found[key] for key in expected], list(expected.values()))
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    else:
        assert found == (pytest.approx(expected, rel=1e-8) if isinstance(expected, float) else expected)


@pytest.mark.parametrize("name", VALUES)
def test_a_released_criterion_gives_its_released_design(name, tmp_path):
    """Between them, the design's fields show all that the criterion's file holds but its outline."""
    released = json.loads((RELEASED / f"design_3_{name}.json").read_text(encoding="utf-8"))
    criterion = goed.load(RELEASED / f"criterion_1_{name}.npz")
    goed.place_sensors(criterion, 3, "exhaustive", survive=released["survive"]).save(tmp_path / "design.json")
    del released["version"], released["bound"]
    assert_same(json.loads((tmp_path / "design.json").read_text(encoding="utf-8")), released)


def test_a_released_criterion_keeps_the_outline_of_its_mesh():
    segments = goed.plot.worth(goed.load(RELEASED / "criterion_1_Gl.npz"), kind="dip").collections[-1].get_segments()
    assert np.linalg.norm(np.diff(segments, axis=1), axis=2).sum() == pytest.approx(4)
