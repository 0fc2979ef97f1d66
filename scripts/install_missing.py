"""Install this checkout, editable, and what it and its extras lack. Firedrake and what it rests on stay as they are.

Usage: python3 scripts/install_missing.py [EXTRA ...]
"""

import configparser
import importlib.util
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).resolve().parents[1]
FOUNDATIONS = ("firedrake", "petsc", "slepc", "petsc4py", "slepc4py")
BUILD_TOOLS = ("pip", "setuptools", "wheel")


def installed(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def applies(requirement: Requirement) -> bool:
    return requirement.marker is None or requirement.marker.evaluate({"extra": ""})


def missing(lists: list[str]) -> list[str]:
    """The requirements in some of setup.cfg's lists that are not met."""
    lacking = []
    for line in "\n".join(lists).splitlines():
        if not line.strip():
            continue
        requirement = Requirement(line)
        if not applies(requirement) or requirement.name in FOUNDATIONS:
            continue
        version = installed(requirement.name)
        if version is None or not requirement.specifier.contains(version, prereleases=True):
            lacking.append(str(requirement))
    return lacking


def pins() -> list[str]:
    """The installed version of Firedrake and of everything that it requires, however indirectly."""
    versions: dict[str, str] = {}
    pending = list(FOUNDATIONS)
    while pending:
        name = canonicalize_name(pending.pop())
        if name in versions or name in BUILD_TOOLS:
            continue
        version = installed(name)
        if version:
            versions[name] = version
            requirements = map(Requirement, metadata.requires(name) or ())
            pending += [requirement.name for requirement in requirements if applies(requirement)]
    return [f"{name}=={version}" for name, version in versions.items()]


def pip_install(*arguments: str) -> bool:
    return subprocess.run([sys.executable, "-m", "pip", "install", "-qq", *arguments]).returncode == 0


def main(extras: list[str]) -> None:
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    lists = [setup["options"]["install_requires"], *(setup["options.extras_require"][extra] for extra in extras)]
    lacking = missing(lists)
    if lacking:
        if not installed("firedrake"):
            sys.exit(f"pip does not know this Firedrake, and might replace it. Install these yourself: {lacking}")
        print(f"Installing {', '.join(lacking)}.", file=sys.stderr)
        with tempfile.TemporaryDirectory() as folder:
            constraints = Path(folder, "constraints.txt")
            constraints.write_text("\n".join(pins()), encoding="utf-8")
            if not pip_install("--constraint", str(constraints), *lacking):
                sys.exit("pip could not install them while keeping Firedrake and its requirements as they are.")
    found = importlib.util.find_spec("goed_fd")
    if not (found and found.origin and (ROOT / "goed_fd/__init__.py").samefile(found.origin)):
        print(f"Installing goed_fd from {ROOT}, editable.", file=sys.stderr)
        if not pip_install("--no-deps", "--editable", str(ROOT)):
            sys.exit(1)


if __name__ == "__main__":
    main(sys.argv[1:])
