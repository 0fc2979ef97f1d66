"""The package's layers, as CONTRIBUTING.md lists them."""

import ast
import graphlib
from pathlib import Path

import pytest

pytestmark = pytest.mark.serial
PACKAGE = Path(__file__).parents[1] / "goed_fd"
LAYERS = [
    ["_support"],
    ["_linalg"],
    ["_tape"],
    ["_priors", "_sensors", "_search"],
    ["_whitened"],
    ["_criteria", "_inference", "_design"],
    ["_api"],
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            place = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            names = [place / alias.name for alias in node.names] if place.is_dir() else [place]
            yield from (name.with_suffix(".py") for name in names)


def test_imports_go_down_and_never_in_a_circle():
    height = {folder: level for level, folders in enumerate(LAYERS) for folder in folders}
    graph = {path: set(imports(path)) for path in PACKAGE.glob("*/*.py")}
    assert {path.parent.name for path in graph} == set(height)
    upwards = [
        (path.name, other.name)
        for path, others in graph.items()
        for other in others
        if other.parent != path.parent and height[other.parent.name] >= height[path.parent.name]
    ]
    assert upwards == []
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph)
