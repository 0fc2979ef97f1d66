"""What a long job says in a real notebook. The core's tests have the terminal and the log."""

import os
from pathlib import Path

import pytest
from jupyter_client.manager import run_kernel

ROOT = Path(__file__).parents[1]
CELL = """
import time
from goed_fd._core import progress

now = 0.0
progress.monotonic = lambda: now
with progress.announce("Checking"):
    now = 5.0
    while not progress._reporter._display._text:
        time.sleep(0.01)
"""


@pytest.mark.serial
def test_a_notebook_shows_one_line_in_the_middle_of_a_step():
    shown = []
    environment = {name: value for name, value in os.environ.items() if name != "GOED_PROGRESS"}
    with run_kernel(env=environment, cwd=ROOT) as kernel:
        kernel.execute_interactive(CELL, timeout=120, output_hook=lambda message: shown.append(message["content"]))
    text = "".join(content["text"] for content in shown if content.get("name") == "stdout")
    assert [part.strip() for part in text.split("\r")] == ["", "Checking (5 s)", "", ""]
