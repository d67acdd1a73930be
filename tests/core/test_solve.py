"""The commands, run as a user runs them."""

import json
import subprocess
import sys
import tomllib

import numpy as np
import pytest

from lastlook import Table, solve
from lastlook.config.file import EXAMPLES

EURUSD = (EXAMPLES / "EURUSD.toml").read_text()


def run(folder, *arguments):
    command = [sys.executable, "-m", "lastlook", *map(str, arguments)]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)


def test_solve_prints_one_object_a_model_and_warns_apart(tmp_path):
    for shadow in ("service.py", "precompute.py"):
        (tmp_path / shadow).write_text("raise SystemExit('the wrong module')")
    (tmp_path / "a.toml").write_text(EURUSD.replace("[3.0, 2.5,", "[2.5, 3.0,"))
    done = run(tmp_path, "solve", "a.toml", EXAMPLES / "USDJPY.toml", "--out", "out", "--json")
    first, second = map(json.loads, done.stdout.splitlines())
    table = Table.load(tmp_path / "out" / "USDJPY.npz")
    assert (first["name"], second["name"], second["version"]) == ("EURUSD", "USDJPY", table.version)
    for key in ("spread_bp", "tolerance_bp", "reject_probability", "stationary_score", "value"):
        assert second[key] == getattr(table.summary, key)
    assert second["solve_seconds"] > 0
    assert "Warning: EURUSD: size 2 is priced better than size 1" in done.stderr


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (EURUSD.replace("tick", "tik"), "Did you mean tick?"),
        (EURUSD.replace("= 500", "= 5e6").replace('"symmetric"', '"unconstrained"'), "converge"),
    ],
)
def test_a_failure_leaves_the_earlier_table_untouched(tmp_path, text, cause):
    (tmp_path / "a.toml").write_text(text)
    (tmp_path / "EURUSD.npz").write_bytes(b"earlier")
    done = run(tmp_path, "solve", "a.toml", "--out", ".", "--json")
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("Error: ")
    assert cause in done.stderr
    assert (tmp_path / "EURUSD.npz").read_bytes() == b"earlier"
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (EURUSD.replace('"EURUSD"', '"eur/usd"'), 'a.toml: name = "eur/usd" is taken by'),
        (EURUSD.replace('"EURUSD"', '".EURUSD"'), 'a.toml: name = ".EURUSD" is taken by'),
        (EURUSD.replace("EURUSD", "B") + "half_life_s = 9", "a.toml: the adiabatic method does"),
    ],
    ids=["one name", "one file", "not covered"],
)
def test_every_config_is_checked_before_any_is_solved(tmp_path, text, cause):
    (tmp_path / "a.toml").write_text(text)
    configs = (EXAMPLES / "EURUSD.toml", "a.toml")
    assert cause in run(tmp_path, "solve", *configs, "--out", "out", "--method=adiabatic").stderr
    assert not (tmp_path / "out").exists()


def test_solve_takes_a_path_or_a_dict():
    keys = tomllib.loads(EURUSD)
    keys["ladder"]["sizes"] = np.array(keys["ladder"]["sizes"])
    assert solve(keys).version == solve(EXAMPLES / "EURUSD.toml").version
