"""Imports go one way, and light processes stay light."""

import ast
import os
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from lastlook.offline import OFFLINE_LIBRARIES
from tests.models import base_table

ROOT = Path(__file__).parents[1]
CORE, PRECOMPUTE, SERVICE = "lastlook", "lastlook_precompute", "lastlook_service"
FOLDERS = {
    CORE: ROOT / CORE,
    PRECOMPUTE: ROOT / "precompute" / PRECOMPUTE,
    SERVICE: ROOT / "service" / SERVICE,
}
OFFLINE = {*OFFLINE_LIBRARIES}
WEB = {"fastapi", "starlette", "uvicorn", "httptools", "redis", "prometheus_client"}

# Each side's folders, from the bottom up. A loose module may stand anywhere that makes no circle.
LAYERS = {
    PRECOMPUTE: [
        "pages",
        "logs",
        "evidence",
        "solver",
        "simulate",
        "figures",
        "backtest",
        "clients",
        "profit",
        "calibrate",
        "commands",
    ],
    SERVICE: ["http", "tables", "books", "explorer", "commands"],
}

MODULES = {
    ".".join(path.relative_to(folder.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for folder in FOLDERS.values()
    for path in folder.rglob("*.py")
}


def imported(module):
    """Every module that this one imports: at the top, inside a function, or for its types."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)


# `offline` is the one door from the core to offline work, and opens only when it is used.
IMPORTS = {module: set(imported(module)) for module in MODULES if module != f"{CORE}.offline"}


def part(module, depth=2):
    return ".".join(module.split(".")[:depth])


def reach(start, graph):
    found, edge = set(), {start}
    while edge := {below for name in edge for below in graph.get(name, ())} - found:
        found |= edge
    return found


def graph_of_parts():
    graph = {}
    for module, names in IMPORTS.items():
        graph.setdefault(part(module), set()).update({*map(part, names)} - {part(module)})
    return graph


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        (CORE, {PRECOMPUTE, SERVICE} | OFFLINE | WEB),
        (PRECOMPUTE, {SERVICE} | WEB),
        (SERVICE, {PRECOMPUTE} | OFFLINE),
    ],
)
def test_no_package_imports_up_or_across(package, forbidden):
    modules = [module for module in IMPORTS if part(module, 1) == package]
    assert len(modules) > 10
    for module in modules:
        assert not {part(name, 1) for name in IMPORTS[module]} & forbidden, module


@pytest.mark.parametrize("side", LAYERS)
def test_no_folder_reaches_one_above_it(side):
    folders = [f"{side}.{name}" for name in LAYERS[side]]
    assert {path.parent.name for path in FOLDERS[side].glob("*/__init__.py")} == {*LAYERS[side]}
    for height, folder in enumerate(folders):
        assert not reach(folder, graph_of_parts()) & {*folders[height:]}, folder


def test_no_import_runs_in_a_circle():
    for graph in (IMPORTS, graph_of_parts()):
        assert len([*TopologicalSorter(graph).static_order()]) > 30  # raises on a cycle


def test_the_simulator_imports_nothing_of_the_solver():
    reached = reach(f"{PRECOMPUTE}.simulate", graph_of_parts())
    assert "lastlook.tables" in reached
    assert f"{PRECOMPUTE}.solver" not in reached


def loaded_by(code, folder):
    """In a process without coverage, which has imports of its own."""
    script = f"import sys, atexit\natexit.register(lambda: print(*sys.modules))\n{code}"
    unmeasured = {key: value for key, value in os.environ.items() if "COVERAGE" not in key}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=folder, env=unmeasured)
    return {name.partition(".")[0] for name in printed.decode().splitlines()[-1].split()}


def test_help_loads_no_heavy_library(tmp_path):
    loaded = loaded_by("from lastlook.cli import main; sys.argv[1:] = ['--help']; main()", tmp_path)
    assert "click" in loaded
    assert not loaded & (OFFLINE | WEB | {"numpy", "pydantic", "msgspec", "rich"})


def test_pricing_loads_no_solver_or_web(tmp_path):
    base_table().save(tmp_path / "a.npz")
    loaded = loaded_by("import lastlook; lastlook.Policy.load('a.npz').quote(1, 0, 0)", tmp_path)
    assert "numpy" in loaded
    assert not loaded & (OFFLINE | WEB | {PRECOMPUTE, SERVICE})


def test_a_server_loads_no_offline_library(tmp_path):
    loaded = loaded_by("import lastlook_service.server", tmp_path)
    assert "fastapi" in loaded
    assert not loaded & (OFFLINE | {PRECOMPUTE, "redis", "sqlite3"})


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text()) for path in MODULES.values())
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []
