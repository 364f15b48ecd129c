"""Imports run one way, and nothing is public or left out of the wheel by accident."""

import ast
import graphlib
import importlib
import importlib.util
import inspect
import pkgutil
import tomllib
from pathlib import Path

import pytest

import dsim

ROOT = Path(__file__).parent.parent
MODULES = [dsim.__name__, *(found.name for found in pkgutil.walk_packages(dsim.__path__, "dsim."))]
PUBLIC = ["dsim", "dsim.samplers", "dsim.estimators", "dsim.optim", "dsim.models"]

# Each package imports only itself and those before it.
LAYERS = [
    *("samplers", "_display", "optim", "estimators", "_native", "_trace", "_engine", "_checks"),
    *(
        "_select",
        "_means",
        "_quantiles",
        "_hessians",
        "_chains",
        "_surrogate",
        "_optimize",
        "models",
    ),
]
WITHIN_ESTIMATORS = ["_ir", "_analysis", "rule", "spa", "glr", "_steps", "_hessian"]


def imports(name):
    spec = importlib.util.find_spec(name)
    for node in ast.walk(ast.parse(Path(spec.origin).read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), spec.parent)
            for full in (f"{base}.{alias.name}" for alias in node.names):
                yield full if full in MODULES else base


def test_imports_run_one_way():
    graph = {name: set(imports(name)) for name in MODULES}
    graphlib.TopologicalSorter(graph).prepare()  # raises if there is a cycle
    for layers, prefix in ((LAYERS, "dsim."), (WITHIN_ESTIMATORS, "dsim.estimators.")):
        ranks = {prefix + layer: rank for rank, layer in enumerate(layers)}
        ranks = {m: r for m in MODULES for top, r in ranks.items() if f"{m}.".startswith(f"{top}.")}
        for name, rank in ranks.items():
            assert all(ranks.get(other, 0) <= rank for other in graph[name]), name


def test_the_wheel_holds_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    specs = map(importlib.util.find_spec, MODULES)
    assert set(listed) == {spec.name for spec in specs if spec.submodule_search_locations}


@pytest.mark.parametrize("name", PUBLIC)
def test_only_what_is_listed_is_public(name):
    package = importlib.import_module(name)
    shown = {key for key, x in vars(package).items() if not (key[0] == "_" or inspect.ismodule(x))}
    assert shown <= set(package.__all__)
    assert all(hasattr(package, key) for key in package.__all__)
