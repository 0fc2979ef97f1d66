"""The documentation's samples and the demos run, and the installed package runs the README's example."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import goed_fd as goed

pytestmark = pytest.mark.serial
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def samples(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE))


def run(folder, *command, path=ROOT):
    # os.environ is from before MPI started, so the child does not take itself for a part of this job.
    environment = {**os.environ, "PYTHONPATH": str(path), "MPLBACKEND": "agg"}
    result = subprocess.run(
        list(map(str, command)), cwd=folder, env=environment, capture_output=True, text=True, timeout=900
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert "UserWarning" not in result.stderr and "s left" not in result.stderr
    return result.stdout


CLUSTER = ROOT / "docs/how-to/cluster.md"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The file that the page on clusters saves, and that other pages load."""
    folder = tmp_path_factory.mktemp("cluster")
    run(folder, "mpiexec", "-n", "2", sys.executable, "-c", samples(CLUSTER))
    return folder / "study.npz"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if samples(page) and page != CLUSTER], ids=lambda page: page.name
)
def test_samples(page, study, tmp_path):
    shutil.copy(study, tmp_path)
    run(tmp_path, sys.executable, "-c", samples(page))


def test_the_samples_of_the_command(study, tmp_path):
    shutil.copy(study, tmp_path)
    for line in re.findall(r"^goed (.*)", (ROOT / "docs/how-to/command.md").read_text(encoding="utf-8"), re.MULTILINE):
        run(tmp_path, sys.executable, "-m", "goed_fd", *line.split())
    assert {path.name for path in tmp_path.iterdir()} == {"study.npz", "design.json", "crew.csv", "study.html"}


@pytest.mark.parametrize("script", sorted((ROOT / "docs/tutorials").glob("*.py")), ids=lambda script: script.name)
def test_tutorials(script, tmp_path):
    assert "deviation" in run(tmp_path, sys.executable, "-c", script.read_text(encoding="utf-8") + "\nprint(design)")


def test_links_lead_somewhere_and_the_reference_is_whole():
    for page in PAGES:
        for target in re.findall(r'(?:\]\(|src=")(?!http)([^)"#]+)', page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
    reference = (ROOT / "docs/reference/interface.md").read_text(encoding="utf-8")
    assert [name for name in [*goed.__all__, *goed.plot.__all__] if name not in reference] == []


@pytest.mark.parametrize(
    ("launcher", "flags"),
    [([], []), (["mpiexec", "-n", "2"], []), ([], ["--engine", "pyadjoint", "--method", "svd"])],
    ids=["serial", "two ranks", "pyadjoint and SLEPc"],
)
def test_the_tracer_demo(launcher, flags, tmp_path):
    output = run(tmp_path, *launcher, sys.executable, ROOT / "demos/tracer.py", *flags)
    assert output.count("design of 10 sensors") == 1
    ((before, after),) = re.findall(r"(\S+) before, (\S+) after", output)
    assert float(before) ** 2 == pytest.approx(2.18243e-4, rel=1e-3)  # from reference.json
    assert float(after) ** 2 == pytest.approx(1.02752e-7, rel=1e-3)  # the best known design's
    assert plt.imread(tmp_path / "tracer.png").std() > 0


DEMOS = {  # flags, where one number is printed, what a serial run gives for it, and how many figures are drawn
    "deployment": ([], r"existing, (\S+) with the \d+ new", 0.0005472, 1),
    "boreholes": (["--quick"], r"worst loss of 1 sensor: (\S+)", 0.07968, 1),
    "aquifer": (["--quick"], r"put the inflow at (\S+)", 1918, 1),
    "contaminant": ([], r"predicts an exposure of (\S+)", 0.01803, 1),
    "cube": (["--cells", "9"], r"before, (\S+) after", 0.05357, 1),
    "study_criteria": (["--quick"], r"tracer +Gq +\S+ +(\S+)", 0.0005907, 0),
    "study_source": (["--quick"], r"\n +20 +\S+ +(\S+)", 0.000651, 7),
    "study_tracer": (["--quick"], r"\n +20 +(\S+)", 0.01213, 6),
    "study_expansion": (["--quick"], r"\n +3 +(\S+)", 7.758e-07, 0),
}


@pytest.mark.parametrize("name", DEMOS)
def test_the_other_demos(name, tmp_path):
    flags, pattern, expected, figures = DEMOS[name]
    output = run(tmp_path, "mpiexec", "-n", "2", sys.executable, ROOT / f"demos/{name}.py", *flags)
    (printed,) = re.findall(pattern, output)
    assert float(printed) == pytest.approx(expected, rel=2e-3) and not re.search(r"\bnan\b", output)
    assert len(list(tmp_path.rglob("*.png"))) == figures


def test_an_ensemble_of_partitioned_meshes(monkeypatch):
    """Two members of two ranks each need more ranks than the rest of the suite has."""
    monkeypatch.setenv("SCOTCH_PTHREAD_NUMBER", "1")  # as the manual asks, and for the first mesh to be partitioned
    tests = ["tests/pde/test_parallel.py::test_the_serial_result[members of two ranks]", "tests/pde/four_ranks.py"]
    output = run(ROOT, "mpiexec", "-n", "4", sys.executable, "-m", "pytest", "-p", "no:cacheprovider", *tests)
    assert "3 passed" in output


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_installed_package_runs_the_readme(route, tmp_path):
    source, site, pip = tmp_path / "source", tmp_path / "site", [sys.executable, "-m", "pip"]
    shutil.copytree(ROOT / "goed_fd", source / "goed_fd", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    if route == "wheel":
        run(tmp_path, *pip, "wheel", *offline, source)
        (package,) = tmp_path.glob(f"goed_fd-{goed.__version__}-*.whl")
        assert "goed_fd/py.typed" in zipfile.ZipFile(package).namelist()
    else:
        for command in (["init"], ["add", "."], ["-c", "user.name=test", "-c", "user.email=", "commit", "-m", "test"]):
            run(source, "git", *command)
        package = f"git+{source.as_uri()}"
    run(tmp_path, *pip, "install", *offline, "--target", site, package)
    output = run(tmp_path, sys.executable, "-c", samples(PAGES[0]) + "\nprint(goed.__file__)", path=site)
    assert "design of 4 sensors" in output and str(site) in output
