"""The package's layers, as CONTRIBUTING.md draws them."""

import ast
import graphlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

import goed_fd as goed

PACKAGE = Path(goed.__file__).parent
PDE_PACKAGES = {
    "firedrake",
    "pyop2",
    "ufl",
    "pyadjoint",
    "petsc4py",
    "slepc4py",
    "petsctools",
    "mpi4py",
    "finat",
    "FIAT",
}
PDE_LAYERS = [
    ["support", "versions"],
    ["linalg"],
    ["derivatives"],
    ["priors", "observation"],
    ["reduction"],
    ["inference"],
]


def imports(path):
    """Whatever a file imports, relatively or absolutely and at any depth, by its dotted name."""
    package = path.relative_to(PACKAGE.parent).parent.parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = [*package[: len(package) + 1 - node.level]] if node.level else []
            yield from (".".join(filter(None, [*base, node.module, alias.name])) for alias in node.names)


NAMES = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.glob("_*/**/*.py")}
IMPORTS = {name: set(imports(path)) for name, path in NAMES.items()}
GRAPH = {
    name: {one if one in NAMES else one.rpartition(".")[0] for one in found} & set(NAMES)
    for name, found in IMPORTS.items()
}


def test_the_core_knows_nothing_of_pdes():
    core = {name: found for name, found in IMPORTS.items() if name.startswith("goed_fd._core")}
    assert len(core) > 30
    assert [
        (name, one)
        for name, found in core.items()
        for one in found
        if one.split(".")[0] in PDE_PACKAGES or "._pde" in one
    ] == []


def test_imports_go_down_and_never_in_a_circle():
    height = {part: level for level, parts in enumerate(PDE_LAYERS) for part in parts}
    pairs = [(name.split("."), other.split(".")) for name, others in GRAPH.items() for other in others]
    across = [(one[2], other[2]) for one, other in pairs if one[1] == other[1] == "_pde" and one[2] != other[2]]
    assert len(across) > 100
    assert [pair for pair in across if pair[0] in height and height.get(pair[1], 99) >= height[pair[0]]] == []
    graphlib.TopologicalSorter(GRAPH).prepare()


def circle_among_siblings(graph, top):
    """Folders or files of one folder, at any depth under `top`, that import each other; or an empty list."""
    siblings = graphlib.TopologicalSorter()
    for name, others in graph.items():
        for other in others:
            if name.startswith(top) and other.startswith(top) and name != other:
                one, two = name.split("."), other.split(".")
                depth = len(os.path.commonprefix([one, two])) + 1
                siblings.add(".".join(one[:depth]), ".".join(two[:depth]))
    try:
        siblings.prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


def test_no_folders_of_the_pde_half_import_each_other():
    assert circle_among_siblings(GRAPH, "goed_fd._pde") == []
    engine = "goed_fd._pde.derivatives.assembled"
    turned_back = {**GRAPH, f"{engine}.record.new": {f"{engine}.linearise.graph"}}
    assert set(circle_among_siblings(turned_back, "goed_fd._pde")) == {f"{engine}.record", f"{engine}.linearise"}


def test_only_the_assembled_engine_knows_itself_and_private_names():
    def is_private(name):
        parts = name.split(".")
        is_hidden = parts[0] == "pyop2" or "adjoint_utils" in parts or any(part.startswith("_") for part in parts)
        return "assembled" in parts or (parts[0] in PDE_PACKAGES and is_hidden)

    outside = {
        (name, one) for name, found in IMPORTS.items() if ".assembled" not in name for one in found if is_private(one)
    }
    assert outside == {("goed_fd._pde.linalg.kernels", "pyop2.compilation")}  # without which the C kernels are left out


@pytest.mark.parametrize("use", ["goed.InverseProblem", "goed.Sensors.grid(None, 1, 1)", "goed.plot.field(1)"])
def test_a_name_that_needs_firedrake_says_what_to_install(use):
    script = f"""
import sys
sys.modules.update(dict.fromkeys({sorted(PDE_PACKAGES)}))
import goed_fd as goed
assert not {{"scipy", "matplotlib"}} & set(sys.modules), "these are slow to import"
{use}"""
    error = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr.splitlines()[-1]
    assert error.startswith("ImportError") and "needs Firedrake" in error and "firedrakeproject.org/install" in error


def test_no_two_folders_of_the_core_import_each_other():
    def folder(name):
        return name.split(".")[2]

    graph = {}
    for name, others in GRAPH.items():
        if name.startswith("goed_fd._core."):
            graph.setdefault(folder(name), set()).update({folder(other) for other in others} - {folder(name)})
    assert "criteria" in graph["search"]
    graphlib.TopologicalSorter(graph).prepare()
