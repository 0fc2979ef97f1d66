"""What a long job says that it is doing."""

import os
from pathlib import Path

import pytest
from jupyter_client.manager import run_kernel

ROOT = Path(__file__).parents[1]


@pytest.mark.serial
def test_a_notebook_shows_progress():
    code = "import time, goed_fd._core.progress as p\nfor _ in p.progress(range(3), 'Solving'): time.sleep(0.6)"
    shown = []
    environment = {name: value for name, value in os.environ.items() if name != "GOED_PROGRESS"}
    with run_kernel(env=environment, cwd=ROOT) as kernel:
        kernel.execute_interactive(code, timeout=120, output_hook=lambda message: shown.append(message["content"]))
    text = "".join(content["text"] for content in shown if content.get("name") == "stdout")
    assert "\rSolving" in text and "100%" in text and "\x1b" not in text
