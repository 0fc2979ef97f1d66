"""The goed command."""

import shlex
import subprocess
import sys

import pytest

import goed_fd as goed
from goed_fd._core.command import main
from studies import saved


def test_design_prints_and_writes_what_place_sensors_gives(capsys):
    expected = goed.place_sensors(saved(), budget=60, fixed=[7, 6, 2], forbidden=[0, 1, 4], survive=1)
    flags = "--budget 60 --fix Söder 2 @2 --forbid North R --survive 1 --save d.json --csv d.csv"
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
