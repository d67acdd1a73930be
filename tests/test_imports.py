"""Imports go one way, and light processes stay light."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

from tests.models import base_table

ROOT = Path(__file__).parents[1]
OFFLINE = {"precompute", "scipy", "matplotlib", "polars", "threadpoolctl"}
WEB = {"service", "fastapi", "starlette", "uvicorn", "redis", "prometheus_client"}


def imported(path, at_import_only=False):
    tree = ast.parse(path.read_text())
    for node in tree.body if at_import_only else ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [("lastlook", OFFLINE | WEB), ("precompute", WEB), ("service", OFFLINE)],
)
def test_the_direction_of_imports(package, forbidden):
    paths = list((ROOT / package).rglob("*.py"))
    assert len(paths) > 10
    for path in paths:
        loads_lazily = "commands" in path.parts or path == ROOT / "lastlook" / "__init__.py"
        packages = {name.partition(".")[0] for name in imported(path, loads_lazily)}
        assert not packages & forbidden, path


def test_the_simulator_imports_nothing_of_the_solver():
    names = {
        name for path in (ROOT / "precompute/simulate").glob("*.py") for name in imported(path)
    }
    assert {name.split(".")[1] for name in names if name.startswith("precompute.")} <= {
        "simulate",
        "standard_error",
    }


def loaded_by(code, folder):
    script = f"import sys, atexit\natexit.register(lambda: print(*sys.modules))\n{code}"
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, capture_output=True, text=True, check=True
    )
    return {name.partition(".")[0] for name in done.stdout.splitlines()[-1].split()}


def test_help_loads_no_heavy_library(tmp_path):
    loaded = loaded_by("from lastlook.cli import main; sys.argv[1:] = ['--help']; main()", tmp_path)
    assert "click" in loaded
    assert not loaded & (OFFLINE | WEB | {"numpy", "pydantic", "msgspec", "rich"})


def test_pricing_loads_no_solver_or_web_even_beside_a_service_of_the_users(tmp_path):
    (tmp_path / "service.py").write_text("raise SystemExit(1)")
    base_table().save(tmp_path / "a.npz")
    loaded = loaded_by("import lastlook; lastlook.Policy.load('a.npz').quote(1, 0, 0)", tmp_path)
    assert "numpy" in loaded
    assert not loaded & (OFFLINE | WEB)


def test_a_server_loads_no_offline_library(tmp_path):
    loaded = loaded_by("import service.server", tmp_path)
    assert "uvicorn" in loaded
    assert not loaded & (OFFLINE | {"redis", "sqlite3"})
