"""The file of a saved criterion."""

import io
import json
import zipfile

import numpy as np
import pytest

import goed_fd as goed
from goed_fd._core.criteria import storage
from studies import NAMES, boreholes, study


@pytest.mark.parametrize("name", NAMES)
def test_a_loaded_criterion_and_a_loaded_design_are_the_saved_ones(name, tmp_path):
    criterion, definition = study(name, boreholes(), np.random.default_rng(0), rows=2)
    criterion.save(tmp_path / "study.npz")
    loaded = goed.load(tmp_path / "study.npz")
    assert loaded([1, 4]) == criterion([1, 4]) == pytest.approx(definition([1, 4]))
    assert (loaded.worth([2]) == criterion.worth([2])).all()
    design = goed.place_sensors(loaded, budget=21, survive=1)
    assert design == goed.place_sensors(criterion, budget=21, survive=1)
    design.save(tmp_path / "design.json")
    assert str(goed.Design.load(tmp_path / "design.json")) == str(design)
    assert ("deviation" in str(design)) == (name not in ("D", "Exceedance", "places"))
    design.to_csv(tmp_path / "crew.csv")
    sheet = goed.Sensors.from_file(tmp_path / "crew.csv")
    assert (sheet.names, sheet.sites, list(sheet.site_cost)) == (design.names, design.sites, list(design.site_cost))
    loaded.save(tmp_path / "again.npz")
    assert (tmp_path / "again.npz").read_bytes() == (tmp_path / "study.npz").read_bytes()
    assert all(array.dtype != object for array in np.load(tmp_path / "study.npz", allow_pickle=False).values())


def test_costs_may_be_changed_and_the_noise_may_not():
    criterion, _ = study("Gl", boreholes(), np.random.default_rng(0))
    criterion.sensors.site_cost = [0, 0, 99, 99, 99]
    assert list(goed.place_sensors(criterion, budget=10)) == [0, 1]
    criterion.sensors.noise_std = np.ones(5)
    with pytest.warns(UserWarning, match="sensors.noise_std has changed"):
        criterion([0])


def rewritten(path, header=None, **members):
    arrays = dict(np.load(path))
    text = json.dumps(json.loads(arrays["header"].tobytes()) | (header or {}))
    np.savez(path, **arrays | {"header": np.frombuffer(text.encode(), np.uint8)} | members)


def with_a_false_shape(path):
    content = io.BytesIO()
    np.lib.format.write_array_header_1_0(content, {"descr": "|u1", "fortran_order": False, "shape": (10**15,)})
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.npy", content.getvalue())


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:900]), "not a whole saved criterion"),
        (lambda path: np.savez(path, x=np.ones(3)), "does not say that it is one"),
        (lambda path: rewritten(path, {"version": 3}), "version 3.*Upgrade"),
        (lambda path: rewritten(path, array0=np.ones((4, 1, 6))), "shape"),
        (lambda path: rewritten(path, array0=np.full((5, 1, 6), np.nan)), "not finite"),
        (lambda path: rewritten(path, array0=np.array([print], dtype=object)), "holds object"),
        (lambda path: rewritten(path, {"probability": 0.5}), "do not fit"),
        (lambda path: rewritten(path, filler=np.zeros(10**5)), "would unpack to"),
        (with_a_false_shape, "not a whole saved criterion"),
    ],
)
def test_a_damaged_file_is_refused(damage, words, tmp_path, monkeypatch):
    study("Gq", boreholes(), np.random.default_rng(0))[0].save(path := tmp_path / "study.npz")
    damage(path)
    monkeypatch.setattr(storage, "MAX_UNPACKED_BYTES", 10**5)
    with pytest.raises(ValueError, match=words):
        goed.load(path)
