"""A design's values and files, on every rank."""

import csv
import os
import pickle

import numpy as np
import pytest
from mpi4py import MPI

import goed_fd as goed

NAMES = ["=A1", "+1", "-B", "@x", 'Mühle, "alt"']


@pytest.fixture
def placed(small):
    problem = goed.InverseProblem(small.forward, small.prior, goed.Sensors(small.sensors.points[:5], 0.01, 2.0, NAMES))
    criterion = goed.GqOptimal(problem, small.goal)
    return criterion, goed.place_sensors(criterion, 5, "greedy")


def test_a_design_says_how_good_it_is(placed):
    criterion, _ = placed
    design = goed.place_sensors(criterion, 3, fixed=[4])
    assert (design.empty_value, design.value, design.full_value) == (
        criterion([]),
        criterion(design),
        criterion(range(5)),
    )
    assert design.failure_values.tolist() == [criterion({*design} - {index}) for index in design]
    figures = f"{design.empty_value**0.5:.4g} with no sensor, {criterion([4]) ** 0.5:.4g} with the 1 existing"
    assert f"{figures}, {design.std:.4g} with the 2 new" in str(design) and NAMES[4] in str(design)
    assert len(goed.place_sensors(criterion, target_std=design.std * 1.000001, fixed=[4])) == 3
    assert len(goed.place_sensors(criterion, budget=5)) == 2


def test_save_and_load(placed, folder, small):
    criterion, design = placed
    for each in (goed.place_sensors(criterion, 0), design):
        MPI.COMM_WORLD.barrier()
        each.save(folder / "design.json")
        loaded = goed.Design.load(folder / "design.json")
        assert loaded == each == pickle.loads(pickle.dumps(each)) and str(loaded) == str(each)
    assert criterion(loaded) == design.value and loaded.names == [NAMES[index] for index in design]
    other = goed.InverseProblem(small.forward, small.prior, goed.Sensors(small.sensors.points[4::-1], 0.01))
    for use in (goed.DOptimal(other), lambda d: other.simulate(1.0, d), lambda d: other.posterior(d, np.zeros(5))):
        with pytest.raises(ValueError, match="other candidates"):
            use(loaded)


def test_the_crews_sheet_keeps_names_as_text(placed, folder):
    _, design = placed
    design.to_csv(folder / "crew.csv")
    with open(folder / "crew.csv", encoding="utf-8-sig", newline="") as file:
        assert {row["name"] for row in csv.DictReader(file)} == {"'=A1", "'+1", "'-B", "'@x", NAMES[4]}
    again = goed.Sensors.from_csv(folder / "crew.csv")
    assert again.names == design.names and (again.points == design.points).all()


def test_a_failed_write_loses_nothing_and_reaches_every_rank(placed, folder, monkeypatch):
    _, design = placed
    design.save(folder / "design.json")
    with pytest.raises(FileNotFoundError, match="Cannot write"):
        design.save(folder / "missing" / "design.json")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        design.to_csv(folder / "design.json")
    assert goed.Design.load(folder / "design.json") == design and os.listdir(folder) == ["design.json"]
