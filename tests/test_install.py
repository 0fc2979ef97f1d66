"""The versions of Firedrake that are refused, and what pip installs."""

import contextlib
import os
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest

from goed_fd._pde.versions import require_supported_firedrake

ROOT = Path(__file__).parents[1]


def run(*command, **environment):
    settings = {**os.environ, **{name: str(value) for name, value in environment.items()}}
    return subprocess.run(list(map(str, command)), env=settings, capture_output=True, text=True, timeout=300)


def wheel(folder, name, version, *requirements):
    """An empty distribution."""
    about = f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as archive:
        info = f"{name}-{version}.dist-info"
        archive.writestr(f"{info}/METADATA", about + "".join(f"Requires-Dist: {each}\n" for each in requirements))
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        archive.writestr(f"{info}/RECORD", "")
    return archive.filename


@pytest.mark.serial
@pytest.mark.parametrize("version", ["2025.10.2", "0.13.0"])
def test_an_old_firedrake_is_refused_with_the_cure(tmp_path, version):
    zipfile.ZipFile(wheel(tmp_path, "firedrake", version)).extractall(tmp_path)
    settings = dict(PYTHONPATH=f"{tmp_path}:{ROOT}", XDG_CACHE_HOME=tmp_path, PIP_NO_INDEX=1)
    for command in ([sys.executable, "-c", "import goed_fd; goed_fd.InverseProblem"], [ROOT / "run", "true"]):
        result = run(*command, **settings)
        assert result.returncode and "needs Firedrake 2026.4" in result.stderr
        assert version in result.stderr and "install-firedrake" in result.stderr


@pytest.mark.serial
def test_an_extra_is_installed_in_a_version_that_leaves_firedrake_alone(tmp_path):
    """The newest release of the extra asks for a later Firedrake, which is on offer."""
    (tmp_path / "scripts").mkdir()
    (tmp_path / "goed_fd").mkdir()
    (tmp_path / "goed_fd/__init__.py").touch()
    script = shutil.copy(ROOT / "scripts/install_missing.py", tmp_path / "scripts")
    (tmp_path / "setup.cfg").write_text(
        "[options]\ninstall_requires = numpy\n[options.extras_require]\ntest = addon\n", encoding="utf-8"
    )
    wheel(tmp_path, "addon", "1", "firedrake")
    wheel(tmp_path, "addon", "2", "firedrake>=2099")
    wheel(tmp_path, "firedrake", "2099.1")
    pip = dict(PIP_NO_INDEX=1, PIP_FIND_LINKS=tmp_path, PIP_DRY_RUN=1, PIP_LOG=tmp_path / "log")
    result = run(sys.executable, script, "test", PYTHONPATH=tmp_path, **pip)
    assert result.returncode == 0, result.stderr
    assert "Would install addon-1\n" in (tmp_path / "log").read_text(encoding="utf-8")


@pytest.mark.serial
def test_a_complex_build_is_refused(monkeypatch):
    monkeypatch.setattr("petsc4py.PETSc.ScalarType", np.complex128)
    with pytest.raises(ImportError, match="real, double-precision"):
        require_supported_firedrake()


@pytest.mark.serial
@pytest.mark.parametrize("given", ["new/env", "new/../new/env/", "link/env"])
def test_the_set_up_finds_its_folder_without_gnu_realpath(tmp_path, given):
    """The package manager here notes the folder that it is given, and fails."""
    for name, command in {"realpath": "exit 1", "micromamba": 'echo "$4" >"$NOTE"; exit 1'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{command}\n", encoding="utf-8")
        (tmp_path / name).chmod(0o755)
    if given.startswith("link"):
        (tmp_path / "new").mkdir()
        (tmp_path / "link").symlink_to("new")
    with contextlib.chdir(tmp_path):
        run(ROOT / "scripts/install-firedrake", given, PATH=f"{tmp_path}:{os.environ['PATH']}", NOTE=tmp_path / "note")
    assert (tmp_path / "note").read_text(encoding="utf-8") == f"{tmp_path.resolve()}/new/env\n"


@pytest.mark.serial
def test_the_source_distribution_holds_the_package_and_no_tests(tmp_path):
    """A part of the tests could not run, as they need their helpers, the demos and the manual."""
    for folder in ("goed_fd", "tests"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "MANIFEST.in"):
        shutil.copy(ROOT / name, tmp_path)
    build = "import setuptools.build_meta as backend; backend.build_sdist('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, capture_output=True, check=True)
    with tarfile.open(next(tmp_path.glob("dist/*.tar.gz"))) as archive:
        names = [name.partition("/")[2] for name in archive.getnames()]
    assert "goed_fd/_pde/linalg/sweeps.c" in names and not any(name.startswith("tests") for name in names)
