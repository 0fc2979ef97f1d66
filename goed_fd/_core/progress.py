"""What a long job says that it is doing: one rewritten line on a terminal or in a notebook, and plain lines in a log.

`progress` and `announce` open a step, and steps may nest. While any is open, a thread shows them a few times a second,
so that a job speaks even in the middle of one long run of the user's model. Only rank 0 shows anything. Nothing here
communicates, so the ranks need not open the same steps.
"""

import os
import shutil
import sys
import threading
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from time import monotonic
from typing import TextIO, TypeVar

from goed_fd._core.ranks import is_root, world

T = TypeVar("T")

_QUIET_SECONDS = 2.0  # A job that ends sooner says nothing.
_PAUSE_SECONDS = 0.5  # Steps that follow each other more closely are parts of one job.
_BRIEF_SECONDS = 1.0  # An inner loop that ends sooner is not shown, as it would only flicker.
_REFRESH_SECONDS = 0.25

# The wait between a log's lines grows with each line, so that their number grows with the logarithm of the time.
_FIRST_WAIT_SECONDS = 2.0
_WAIT_GROWTH = 1.5
_LONGEST_WAIT_SECONDS = 600.0
_WAITS_BEFORE_REPEATING = 3  # A line that names the same steps again is only a sign of life.


@dataclass(eq=False)
class _Step:
    """A part of a job, begun at the time `start`. A loop has a `count` of items, of which some are `done`."""

    label: str
    start: float
    count: int | None = None
    done: int = 0

    def __str__(self) -> str:
        if not self.count or not self.done:
            return self.label
        return f"{self.label}, {100 * self.done // self.count}%"


def _duration(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if hours:
        return f"{hours} h {minutes} min"
    if minutes:
        return f"{minutes} min {seconds} s"
    return f"{seconds} s"


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    # A closed pipe or a full disk must not stop rank 0, for which the other ranks would wait for ever.
    with suppress(OSError, ValueError):
        stream.write(text)
        stream.flush()


class _Line:
    """One line that is rewritten, and wiped at the end. It uses no escape codes, as a notebook would print them."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._text = ""

    def show(self, steps: list[_Step], now: float, elapsed: float) -> None:
        times = _duration(elapsed)
        loop = next((step for step in steps if step.done), None)
        if loop is not None and loop.count and loop.done < loop.count:
            left = (now - loop.start) * (loop.count - loop.done) / loop.done
            times += f", about {_duration(left)} left"
        text = f"{': '.join(map(str, steps))} ({times}) "
        # A carriage return cannot go back over a line that has wrapped.
        text = text[: shutil.get_terminal_size().columns - 1]
        if text != self._text:
            _write(self._stream, "\r" + text.ljust(len(self._text)))
            self._text = text

    def close(self) -> None:
        if self._text:
            _write(self._stream, "\r" + " " * len(self._text) + "\r")
            self._text = ""


class _Log:
    """Whole lines on standard error, at growing intervals. One log serves all the jobs of a process."""

    def __init__(self) -> None:
        self._labels: list[str] = []
        self._last_time = -float("inf")
        self._wait = 0.0

    def show(self, steps: list[_Step], now: float, elapsed: float) -> None:
        labels = [step.label for step in steps]
        wait = self._wait
        if labels == self._labels:
            wait *= _WAITS_BEFORE_REPEATING
        if now < self._last_time + wait:
            return
        _write(sys.stderr, f"goed_fd: {': '.join(map(str, steps))} ({_duration(elapsed)})\n")
        self._labels = labels
        self._last_time = now
        self._wait = min(max(_WAIT_GROWTH * self._wait, _FIRST_WAIT_SECONDS), _LONGEST_WAIT_SECONDS)

    def close(self) -> None:
        """Leave the lines as they are."""


def _in_a_notebook() -> bool:
    if "IPython" not in sys.modules:
        return False
    return hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _on_a_terminal() -> bool:
    comm = world()
    if comm is not None and comm.size > 1:
        # A rank's own standard error is a pipe to mpiexec, so ask where mpiexec writes.
        with suppress(OSError):
            return os.readlink(f"/proc/{os.getppid()}/fd/2").startswith(("/dev/pts", "/dev/tty"))
    with suppress(AttributeError, ValueError):  # Standard error may be None, or closed.
        return sys.stderr.isatty()
    return False


class _Reporter:
    """The open steps of this process, outermost first, and the display that shows them."""

    def __init__(self) -> None:
        self._steps: list[_Step] = []
        self._log = _Log()
        self._display: _Line | _Log = self._log
        self._job_start = 0.0
        self._last_end = -float("inf")
        self._next_refresh = 0.0
        self._finished = threading.Event()
        # The lock is re-entrant because the garbage collector may close an abandoned loop while it is held.
        self._lock = threading.RLock()

    def open(self, step: _Step) -> None:
        with self._lock:
            if not self._steps:
                self._begin(step.start)
            self._steps.append(step)
        self.refresh()

    def close(self, step: _Step) -> None:
        """End a step, and any loop inside it that was left unfinished."""
        with self._lock:
            if step not in self._steps:
                return
            del self._steps[self._steps.index(step) :]
            if not self._steps:
                self._finished.set()
                self._display.close()
                self._last_end = monotonic()

    def refresh(self) -> None:
        """Show the open steps, if that is due."""
        now = monotonic()
        if now < self._next_refresh:
            return
        with self._lock:
            if not self._steps:
                return
            self._next_refresh = now + _REFRESH_SECONDS
            outermost, *inner = self._steps
            shown = [outermost]
            for step in inner:
                is_brief = step.count is not None and now - step.start < _BRIEF_SECONDS
                if not is_brief and step.label != shown[-1].label:
                    shown.append(step)
            self._display.show(shown, now, now - self._job_start)

    def _begin(self, now: float) -> None:
        """Choose the display for an outermost step, and start the thread that refreshes it."""
        if now - self._last_end > _PAUSE_SECONDS:
            self._job_start = now
            self._next_refresh = now + _QUIET_SECONDS
        if _in_a_notebook():
            self._display = _Line(sys.stdout)  # A notebook shows standard error as an alarm.
        elif _on_a_terminal():
            self._display = _Line(sys.stderr)
        else:
            self._display = self._log
        # A notebook sends a thread's output to the cell that started it, so no thread outlives its step.
        self._finished = threading.Event()
        thread = threading.Thread(target=self._watch, args=(self._finished,), name="goed_fd progress", daemon=True)
        with suppress(RuntimeError):  # Where no thread can be had, the steps still show as they open and advance.
            thread.start()

    def _watch(self, finished: threading.Event) -> None:
        while not finished.wait(_REFRESH_SECONDS):
            self.refresh()


_reporter = _Reporter()


@contextmanager
def _opened(label: str, count: int | None) -> Iterator[_Step]:
    step = _Step(label, monotonic(), count)
    try:
        if os.environ.get("GOED_PROGRESS") != "0" and is_root(world()):
            _reporter.open(step)
        yield step
    finally:
        _reporter.close(step)


@contextmanager
def announce(text: str) -> Iterator[None]:
    """Say `text` during a step that has no items to count, if the job turns out to be long."""
    with _opened(text, None):
        yield


def progress(items: Sequence[T], label: str) -> Generator[T, None, None]:
    """Yield `items`, and say `label` with the share of them that is done, if the job turns out to be long.

    The step lasts until the generator ends. So loop over it directly, or close it with `contextlib.closing`.
    """
    with _opened(label, len(items)) as step:
        for item in items:
            yield item
            step.done += 1
            _reporter.refresh()
