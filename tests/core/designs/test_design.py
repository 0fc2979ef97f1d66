"""What a design with instruments of several kinds prints and writes."""

import csv
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

import goed_fd as goed
from goed_fd._core.candidates.sensors import attributes_at, fingerprint, subset
from goed_fd._core.designs.design import require_made_for


@pytest.fixture
def sensors():
    return goed.Sensors(
        [(0, 0), (0, 0), (1, 2)],
        [[0.1, 0.2], 0.5, [0.3, 0.4, 0.125]],
        names=["<b>", "<b>", "C"],
        kinds=["=logger", "dip", "gauge"],
        bias_std=[0.05, 0, 0],
        correlation={"=logger": [[1, 0.5], [0.5, 1]]},
    )


@pytest.fixture
def design(sensors):
    values = dict(value=0.25, empty_value=2.0, full_value=0.16, failure_values=np.ones(3), standard_error=0.02)
    goals = dict(goals=["inflow", "head"], weights=np.array([0.25, 1]))
    deviations = dict(goal_std_before=np.array([2.0, 1]), goal_std_after=np.array([0.6, 0.4]))
    return goed.Design(
        np.arange(3),
        criterion="Gs",
        rests_on="samples",
        _candidates=fingerprint(sensors),
        **attributes_at(sensors, range(3)) | values | goals | deviations,
    )


def test_a_design_prints_all_that_it_holds(design):
    for shown in (str(design), design._repr_html_()):
        for part in ("=logger", "0.125 to 0.4", "0.05", "correlated", "samples", "standard error of 0.5 is 0.02"):
            assert part in shown
        assert "Weighted deviation: 1.414 before, 0.5 after" in shown and "inflow: 2 before, 0.6 after" in shown
    assert "&lt;b&gt;" in design._repr_html_() and "<b>" not in design._repr_html_()


def test_a_design_is_saved_whole(design, tmp_path):
    design.save(tmp_path / "new.json")
    loaded = goed.Design.load(tmp_path / "new.json")
    assert loaded == design == pickle.loads(pickle.dumps(design)) != replace(design, correlation=None)
    assert str(loaded) == str(design) and loaded.correlation["=logger"][0, 1] == 0.5
    record = json.loads((tmp_path / "new.json").read_text(encoding="utf-8"))
    assert record["version"] == 4
    for key, value in {"kinds": ["a"], "weights": [1], "rests_on": "hope", "correlation": [[2]]}.items():
        (tmp_path / "new.json").write_text(json.dumps(record | {key: value}), encoding="utf-8")
        with pytest.raises(ValueError, match=f"not a whole design file.*{key}"):
            goed.Design.load(tmp_path / "new.json")


def test_the_crews_sheet_holds_kinds_and_noise(design, tmp_path):
    design.to_csv(tmp_path / "crew.csv")
    assert next(csv.DictReader((tmp_path / "crew.csv").read_text(encoding="utf-8").splitlines()))["kind"] == "'=logger"
    again = goed.Sensors.from_csv(tmp_path / "crew.csv")
    assert [noise.tolist() for noise in again.noise_std] == [[0.1, 0.2], 0.5, [0.3, 0.4, 0.125]]
    assert (again.kinds, again.bias_std.tolist()) == (design.kinds, [0.05, 0, 0])


def test_a_design_is_refused_by_candidates_of_other_kinds(design, sensors):
    require_made_for(design, sensors)
    with pytest.raises(ValueError, match="other candidates.*wrong kinds"):
        require_made_for(design, subset(sensors, [1, 0, 2]))
