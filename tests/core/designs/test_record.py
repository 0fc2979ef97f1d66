"""Design files that are damaged are refused."""

import json

import numpy as np
import pytest

import goed_fd as goed
from goed_fd._core.candidates.sensors import fingerprint
from studies import RELEASED

VERSION_1 = RELEASED / "design_1.json"


def test_the_digest_of_the_candidates_is_the_released_one():
    design = goed.Design.load(VERSION_1)
    assert design._candidates == fingerprint(goed.Sensors([(0.25, 0.5), (0.5, 0.5), (0.75, 0.25)], 1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 5}, "Upgrade"),
        ({"format": "other"}, "not a whole design"),
        ({"indices": [1, 1]}, "repeated"),
        ({"points": [[0, 0]]}, "points"),
        ({"value": "small"}, "value"),
        ({"names": "ab"}, "names"),
    ],
)
def test_a_damaged_design_is_refused(tmp_path, change, message):
    text = json.dumps(json.loads(VERSION_1.read_text(encoding="utf-8")) | change)
    for content, expected in ((text, message), (text[:-20], "not a whole design")):
        (tmp_path / "design.json").write_text(content, encoding="utf-8")
        with pytest.raises(ValueError, match=expected):
            goed.Design.load(tmp_path / "design.json")


def test_the_digest_of_irregular_points_is_the_released_one():
    """Round coordinates would hide a change in how they are rounded."""
    sensors = goed.Sensors(1e3 * np.sqrt(np.arange(1, 201)).reshape(100, 2), 1)
    assert fingerprint(sensors) == "8acb9f3c48249f09f369912b726af908109066723d4eef22f85053ce8ce20b8d"
