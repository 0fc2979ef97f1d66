"""The goed command."""

import shlex
import subprocess
import sys
import warnings

import numpy as np
import pytest

import goed_fd as goed
from goed_fd._core.candidates.lookup import Lookup
from goed_fd._core.command import main
from studies import saved


def test_design_prints_and_writes_what_place_sensors_gives(capsys):
    expected = goed.place_sensors(saved(), budget=60, fixed=[7, 6, 2], forbidden=[0, 1, 4], survive=1)
    flags = "--budget 60 --fix Söder @6 @2 --forbid North R --survive 1 --save d.json --csv d.csv"
    assert main(["design", "my study.npz", *flags.split()]) == 0
    assert capsys.readouterr().out == f"{expected}\n" and goed.Design.load("d.json") == expected
    assert goed.Sensors.from_file("d.csv").names == expected.names


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("design 'my study.npz' --sensors 2 --fix nort", "Did you mean 'North'?"),
        ("design 'my study.npz' --sensors 2 --fix North", "@1 for candidate 1"),
        ("design 'my study.npz' --sensors 99", "more sensors than"),
        ("design 'my study.npz' --sensors two", "invalid int"),
        ("design 'my study.npz'", "give --sensors"),
        ("design 'my study.npz' --sensors 2 --save 'my study.npz'", "would overwrite"),
        ("design 'my study.npz' --sensors 2 --csv nowhere/d.csv", "Cannot write"),
        ("design absent.npz --sensors 2", "absent.npz: No such file"),
        ("explore 'my study.npz'", "--output"),
        ("", "required"),
    ],
)
def test_a_mistake_gives_one_line_and_a_status(arguments, words):
    saved()
    result = subprocess.run([sys.executable, "-m", "goed_fd", *shlex.split(arguments)], capture_output=True, text=True)
    assert result.returncode and not result.stdout and result.stderr.count("\n") == 1 and words in result.stderr


def test_pip_has_installed_the_command():
    assert (
        subprocess.run(["goed", "--version"], capture_output=True, text=True).stdout == f"goed_fd {goed.__version__}\n"
    )


@pytest.mark.parametrize(
    ("names", "word", "index", "advice"),
    [
        (["0001", "0002", "0003"], "2", 2, "'0002', write it in full"),
        (["0001", "0002", "0003"], "0002", 1, None),
        (["0001", "0002", "0003"], "@2", 2, None),
        (["1", "2", "3"], "2", 1, "write @2"),
        (["1", "2", "3"], "3", 2, None),
        (["0", "1", "2"], "2", 2, None),
        (["a", "b", "c"], "2", 2, None),
    ],
)
def test_a_word_with_two_meanings_is_warned_of(names, word, index, advice):
    sensors = goed.Sensors([0, 1, 2], 1.0, names=names)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert Lookup(sensors).one(word) == index
    assert [advice in str(warning.message) for warning in caught] == ([True] if advice else [])
    lookup = Lookup(sensors)
    assert [lookup.one(lookup.word(each)) for each in range(3)] == [0, 1, 2]  # which must not warn


@pytest.mark.filterwarnings("default")
def test_quotas_and_a_site_that_shares_a_screens_name(capsys):
    sensors = goed.Sensors([0, 1, 2, 3], 1.0, names=["A", "AD", "B", "C"], sites=[*"AABC"])
    goed.from_matrices(sensors, np.eye(4), np.eye(4), gradient=[4, 3, 2, 1]).save("study.npz")
    assert main("design study.npz --sensors 2 --forbid A --quota 1 any C --save d.json".split()) == 0
    assert goed.Design.load("d.json").names == ["AD", "C"]
    assert "For the whole site, give @0 @1" in capsys.readouterr().err
    assert main("design study.npz --sensors 2 --quota 1 C".split()) == 1
    assert "--quota takes the least" in capsys.readouterr().err
