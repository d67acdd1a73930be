"""The commands of docs/calibration.md, run as they are printed."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from lastlook.cli import cli
from lastlook.config.file import load_config
from tests.servers import serving

ROOT = Path(__file__).parents[2]
TRUE_TIERS = ("corporate", "bank", "fast")  # in order of harm


def guide_commands():
    text = (ROOT / "docs/calibration.md").read_text("utf-8").replace("\\\n", "")
    blocks = re.findall(r"```sh\n(.*?)```", text, re.DOTALL)
    return [shlex.split(line) for block in blocks for line in block.splitlines()]


def benign_sensitivity(report):
    return report["tiers"]["benign"]["ladder"][0]["price_sensitivity"]["value"]


def test_the_guide_recovers_the_example_serves_it_and_finds_the_change(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    *steps, serve, gateway, export, again = guide_commands()

    def run(program, *arguments):
        if program == "python":
            return subprocess.check_output([sys.executable, *arguments])
        assert program == "lastlook"
        done = CliRunner().invoke(cli, arguments, catch_exceptions=False)
        assert done.exit_code == 0, done.stderr
        return done.stdout

    printed = {step[1]: json.loads(run(*step, "--json")) for step in steps}
    truth, report = load_config(ROOT / "examples/USDCAD.toml"), printed["calibrate"]
    assert report["volatility_bp"]["value"] == pytest.approx(truth.volatility_bp, rel=0.05)
    for name, found in zip(TRUE_TIERS, report["tiers"].values(), strict=True):
        true = truth.by_tier[name]
        assert found["marks"]["law"] == ("fitted" if true.marks else "normal")
        for key in ("requests_per_day", "price_sensitivity", "markout_bp"):
            for rung, true_value in zip(found["ladder"], getattr(true.ladder, key), strict=True):
                if rung[key]["identified"] or key == "markout_bp":
                    assert abs(rung[key]["value"] - true_value) <= 4 * rung[key]["stderr"], key
    assert benign_sensitivity(report) == pytest.approx(3, rel=0.1)

    assert serve[:2] == ["lastlook", "serve"]
    with serving(*serve[2:], cwd=tmp_path) as server:
        run(*(word.replace("http://127.0.0.1:8000", server.url) for word in gateway))
        run(*export)
    refitted = json.loads(run(*again, "--json"))["tiers"]["benign"]["ladder"][0]
    assert refitted["price_sensitivity"]["low"] < 1.5 < refitted["price_sensitivity"]["high"] < 3
