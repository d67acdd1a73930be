"""What an install holds, the pinned versions, and a serving install without offline libraries."""

import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from lastlook.offline import OFFLINE_LIBRARIES
from tests.models import base_table

ROOT = Path(__file__).parents[1]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
# Compiling is slow, and the install that runs these tests has done it.
WITHOUT_CYTHON = """
import Cython.Build
from setuptools import Extension, build_meta

Cython.Build.cythonize = lambda extensions, **_: [Extension(each.name, []) for each in extensions]
"""
WITHOUT_OFFLINE_LIBRARIES = f"""
import sys

class Missing:
    def find_spec(name, *_):
        if name in {OFFLINE_LIBRARIES}:
            raise ModuleNotFoundError(f"No module named {{name!r}}", name=name)

sys.meta_path.insert(0, Missing)
"""


def requirements(lines):
    return {canonicalize_name(each.name): each for each in map(Requirement, lines)}


def pins(name):
    lines = (ROOT / "pins" / name).read_text().splitlines()
    pinned = requirements(line for line in lines if not line.startswith("#"))  # no URL or option
    return {name: str(pin.specifier).removeprefix("==") for name, pin in pinned.items()}


def test_the_pins_are_within_what_the_project_allows():
    project, pinned = PYPROJECT["project"], pins("all.txt")
    wanted = [*project["dependencies"], *project["optional-dependencies"]["dev"]]
    for name, each in requirements(wanted + PYPROJECT["build-system"]["requires"]).items():
        assert pinned[name] in each.specifier, f"run `make pins` for {name}"


def test_the_serving_pins_leave_out_the_offline_libraries_alone():
    needed, serving = requirements(PYPROJECT["project"]["dependencies"]), pins("serving.txt")
    assert needed.keys() - serving.keys() == {*map(canonicalize_name, OFFLINE_LIBRARIES)}
    assert serving.items() <= pins("all.txt").items()


def build(kind, source, out):
    code = f"{WITHOUT_CYTHON}build_meta.build_{kind}({str(out)!r})"
    command = [sys.executable, "-c", code]
    subprocess.run(command, cwd=source, env={"CC": "false"}, capture_output=True, check=True)
    (built,) = out.iterdir()
    return built


def test_a_wheel_built_from_the_images_context_and_an_sdist_is_whole(tmp_path):
    context = tmp_path / "context"
    context.mkdir()
    junk = shutil.ignore_patterns("__pycache__", "*.so", "*.egg-info")
    for line in (ROOT / ".dockerignore").read_text().split():
        if line.startswith("!") and (path := ROOT / line[1:]).is_dir():
            shutil.copytree(path, context / path.name, ignore=junk)
        elif line.startswith("!"):
            shutil.copy(path, context)
    shutil.unpack_archive(build("sdist", context, tmp_path / "sdist"), tmp_path, filter="data")
    (source,) = tmp_path.glob("lastlook-*")
    for cython in (*context.rglob("*.pxd"), *context.rglob("*.pyx")):
        assert (source / cython.relative_to(context)).exists()
    with zipfile.ZipFile(build("wheel", source, tmp_path / "wheel")) as wheel:
        installed = {name for name in wheel.namelist() if ".dist-info/" not in name}

    expected = {f"lastlook/{path.relative_to(ROOT)}" for path in ROOT.glob("examples/**/*.toml")}
    for package in ("lastlook", "precompute/lastlook_precompute", "service/lastlook_service"):
        files = (context / package).rglob("*.*")
        expected |= {str(path.relative_to((context / package).parent)) for path in files}
    assert {name for name in installed ^ expected if not name.endswith((".pxd", ".pyx"))} == set()


def run_without_offline_libraries(code, *arguments, folder):
    command = [sys.executable, "-c", WITHOUT_OFFLINE_LIBRARIES + code, *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize(
    "command",
    [
        "demo",
        "solve a.toml --out tables",
        "report a.toml --out a.html",
        "backtest a.npz --ticks ticks.csv",
    ],
)
def test_an_offline_command_says_what_is_missing_and_how_to_get_it(command, tmp_path):
    shutil.copy(ROOT / "examples/EURUSD.toml", tmp_path / "a.toml")
    base_table().save(tmp_path / "a.npz")
    (tmp_path / "ticks.csv").write_text("time,bid,ask\n")
    code = "from lastlook.cli import main; main()"
    done = run_without_offline_libraries(code, *command.split(), folder=tmp_path)
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    assert any(f"Error: this command needs {name}, " in done.stderr for name in OFFLINE_LIBRARIES)
    assert f"`pip install {' '.join(OFFLINE_LIBRARIES)}`" in done.stderr
    assert {path.name for path in tmp_path.iterdir()} == {"a.toml", "a.npz", "ticks.csv"}


def test_python_prices_without_the_offline_libraries_and_says_why_it_cannot_solve(tmp_path):
    base_table().save(tmp_path / "a.npz")
    code = "from lastlook import Policy; print(Policy.load('a.npz').name)\n"
    done = run_without_offline_libraries(code + "from lastlook import solve", folder=tmp_path)
    assert done.stdout == "EURUSD\n"
    assert "MissingLibraryError: lastlook.solve needs " in done.stderr
