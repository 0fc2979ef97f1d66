"""What a long job says that it is doing, on a terminal and in a log. The clock is the test's own."""

import io
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from goed_fd._core import progress as module
from goed_fd._core.progress import announce, progress

HOUR = 3600


class Job(io.StringIO):
    """Standard error and the clock of a new process. With `watched`, a real thread refreshes the display."""

    def __init__(self, patch, terminal=False, watched=False):
        super().__init__()
        self.now = 1000.0
        self.terminal = terminal
        self.times = []
        self.spoke = threading.Event()
        patch.setattr(sys, "stderr", self)
        patch.setattr(module, "monotonic", lambda: self.now)
        patch.setattr(module, "_reporter", module._Reporter())
        patch.delenv("GOED_PROGRESS", raising=False)
        patch.setenv("COLUMNS", "80")
        if not watched:
            patch.setattr(module._reporter, "_watch", lambda finished: None)

    def isatty(self):
        return self.terminal

    def write(self, text):
        super().write(text)
        self.times.append(self.now - 1000)
        self.spoke.set()

    def work(self, seconds):
        """Let time pass, and refresh as the thread would."""
        for _ in range(int(seconds)):
            self.now += 1
            module._reporter.refresh()
        self.now += seconds % 1

    def screen(self):
        """The line that a terminal shows."""
        line = ""
        for part in self.getvalue().split("\r"):
            line = part + line[len(part) :]
        return line.rstrip()


@pytest.mark.parametrize("terminal", [True, False])
def test_quick_jobs_are_silent(monkeypatch, terminal):
    job = Job(monkeypatch, terminal)
    for _ in range(5):
        with announce("Checking"):
            for _ in progress(range(10), "Solving"):
                job.work(0.15)
        job.work(5)
    assert list(progress([], "Solving")) == []
    assert job.getvalue() == ""


@pytest.mark.parametrize("terminal", [True, False])
def test_a_job_speaks_in_the_middle_of_one_long_call(monkeypatch, terminal):
    job = Job(monkeypatch, terminal, watched=True)
    with announce("Checking the derivatives, run 2 of 4"):
        job.now += 3
        assert job.spoke.wait(60)
    assert "Checking the derivatives, run 2 of 4 (3 s)" in job.getvalue()
    for thread in threading.enumerate():
        if thread.name == "goed_fd progress":
            thread.join(60)
            assert not thread.is_alive()


def test_a_terminal_has_one_line_that_is_rewritten_and_wiped(monkeypatch):
    job = Job(monkeypatch, terminal=True)
    screens = []
    with announce("Checking"):
        for _ in progress("abcd", "Solving"):
            for _ in progress(range(2), "Too brief to show"):
                job.work(0.3)
            job.work(39.4)
            screens.append(job.screen())
        job.work(2 * HOUR)
        assert job.screen() == "Checking (2 h 2 min)"
        with announce("A long text " * 20):
            job.work(1)
            assert 70 < len(job.screen()) < 80
    assert screens[0] == "Checking: Solving (40 s)"
    assert screens[2].startswith("Checking: Solving, 50% (2 min 0 s, about ")
    assert job.screen() == ""
    assert "\n" not in job.getvalue() and "brief" not in job.getvalue()


def test_a_log_names_each_long_step(monkeypatch):
    job = Job(monkeypatch)
    for run in (1, 2):
        with announce(f"Run {run} of 2"):
            job.work(5)
    for _ in progress(range(4), "Solving"):
        job.work(3)
    assert job.getvalue().splitlines() == [
        "goed_fd: Run 1 of 2 (2 s)",
        "goed_fd: Run 2 of 2 (6 s)",
        "goed_fd: Solving (11 s)",
    ]


def test_many_short_steps_are_one_long_job(monkeypatch):
    job = Job(monkeypatch)
    for _ in range(30):
        with announce("Solving"):
            job.now += 0.125
    assert job.getvalue() == "goed_fd: Solving (2 s)\n"


@given(st.integers(1, 300), st.sampled_from([0, 1, 30]), st.booleans())
def test_a_log_of_hours_has_signs_of_life_and_no_flood(steps, pause, labels_differ):
    with pytest.MonkeyPatch.context() as patch:
        job = Job(patch)
        for step in range(steps):
            for _ in progress(range(600 // steps), f"Step {step * labels_differ}"):
                job.now += 18
            job.now += pause
    hours = (job.now - 1000) / HOUR
    assert job.times[0] == 18
    assert np.diff([*job.times, hours * HOUR]).max() < 0.6 * HOUR
    assert len(job.times) == job.getvalue().count("\n") <= 15 + 6 * hours
    assert "\r" not in job.getvalue() and "s left" not in job.getvalue()


@pytest.mark.parametrize("terminal", [True, False])
@pytest.mark.parametrize("reason", ["switched off", "another rank"])
def test_silence(monkeypatch, terminal, reason):
    job = Job(monkeypatch, terminal)
    if reason == "switched off":
        monkeypatch.setenv("GOED_PROGRESS", "0")
    else:
        monkeypatch.setattr(module, "world", lambda: SimpleNamespace(rank=1, size=2))
    with announce("Checking"):
        for _ in progress(range(3), "Solving"):
            job.work(10)
    assert job.getvalue() == ""


def test_an_error_ends_the_steps_inside_it(monkeypatch):
    job = Job(monkeypatch, terminal=True)
    unfinished = progress(range(3), "Solving")
    with pytest.raises(ZeroDivisionError), announce("Checking"):
        next(unfinished)
        job.work(5)
        assert job.screen() == "Checking: Solving (5 s)"
        raise ZeroDivisionError
    job.work(5)
    assert job.screen() == ""
    assert list(unfinished) == [1, 2]


@pytest.mark.parametrize("stream", [None, io.TextIOWrapper(io.BytesIO())])
def test_a_job_outlives_its_standard_error(monkeypatch, stream):
    job = Job(monkeypatch)
    if stream is not None:
        stream.close()
    monkeypatch.setattr(sys, "stderr", stream)
    done = []
    for item in progress(range(3), "Solving"):
        job.work(10)
        done.append(item)
    assert done == [0, 1, 2]
