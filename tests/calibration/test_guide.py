"""The commands of docs/calibration.md, on 10 days from the simulator."""

import json
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from lastlook.config_file import load_config
from tests.calibration.desk import against_truth
from tests.servers import LASTLOOK, serving

ROOT = Path(__file__).parents[2]


def guide_commands():
    text = (ROOT / "docs/calibration.md").read_text("utf-8").replace("\\\n", "")
    blocks = re.findall(r"```sh\n(.*?)```", text, re.DOTALL)
    return [shlex.split(line) for block in blocks for line in block.splitlines()]


def test_the_guide_recovers_the_example_and_serves_it(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    *steps, serve, curl = guide_commands()
    printed = {}
    for program, name, *arguments in steps:
        assert program == "lastlook"
        command = [*LASTLOOK, name, *arguments, "--json"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        printed[name] = json.loads(done.stdout)

    truth, report = load_config(ROOT / "examples/EURUSD.toml"), printed["calibrate"]
    top = {"volatility_bp": truth.volatility_bp, "flow_decay": truth.reputation.flow_decay}
    for key, size, estimate, true_value in against_truth(report, top, truth.ladder):
        if estimate["stderr"] is None:  # the largest sizes may be too rare to show a decay
            assert (key, estimate["identified"]) == ("toxicity_decay", False)
            continue
        for found in (estimate["estimate"], estimate["value"]):
            assert abs(found - true_value) <= 4 * estimate["stderr"], (key, size)
    assert report["volatility_bp"]["value"] == pytest.approx(truth.volatility_bp, rel=0.1)
    for key in ("requests_per_day", "price_sensitivity"):
        found = report["ladder"][0][key]["value"]
        assert found == pytest.approx(getattr(truth.ladder, key)[0], rel=0.1)

    assert report["marks"]["law"] == "normal"
    assert serve[:2] == ["lastlook", "serve"]
    with serving(*serve[2:], cwd=tmp_path) as server:
        route = next(word for word in curl if "://" in word).removeprefix("http://127.0.0.1:8000")
        answer = server.client.post(route, json=json.loads(curl[curl.index("-d") + 1]))
    best = answer.raise_for_status().json()["levels"][0]
    assert 0.7 < best["bid"]["offset_bp"] + best["ask"]["offset_bp"] < 1
