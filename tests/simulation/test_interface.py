"""What a user of `lastlook.simulate` and `lastlook simulate` meets."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

import lastlook
from lastlook.cli import cli
from tests.models import base_table


@pytest.fixture
def table_file(tmp_path):
    base_table().save(file := tmp_path / "EURUSD.npz")
    return str(file)


def run(*arguments):
    return CliRunner().invoke(cli, ["simulate", *arguments], catch_exceptions=False).stdout


def test_the_seed_alone_decides_the_result(table_file):
    first = lastlook.simulate(base_table(), paths=20_000, hours=0.1, seed=3)
    again = lastlook.simulate(table_file, paths=20_000, hours=0.1, seed=3)
    other = lastlook.simulate(table_file, paths=20_000, hours=0.1, seed=4)
    assert np.array_equal(first.values, again.values)
    assert np.unique([first.values, other.values]).size > 39_900  # no batch repeats another


def test_the_result_is_immutable_and_adds_up():
    shares = []
    result = lastlook.simulate(
        base_table(), paths=20_000, hours=0.1, warmup_hours=0.1, progress=shares.append
    )
    assert shares == sorted(shares)
    assert shares[-1] == pytest.approx(1)
    assert result.value_mean == pytest.approx(result.values.mean())
    assert result.value_stderr == pytest.approx(result.values.std(ddof=1) / 20_000**0.5)
    assert result.times_hours[-1] == 0.1
    assert result.score_mean == pytest.approx(result.score_means[-1])
    assert result.score_mean > result.score_means[0] > 0
    with pytest.raises(AttributeError, match="immutable"):
        result.value_mean = 0
    with pytest.raises(ValueError, match="read-only"):
        result.values[0] = 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"paths": 0}, "paths must be a whole number from 1"),
        ({"paths": -5}, "paths must be"),
        ({"paths": 2.5}, "paths must be"),
        ({"paths": True}, "paths must be"),
        ({"paths": 10**8}, "to 10,000,000"),
        ({"hours": 0}, "hours must be"),
        ({"hours": -1}, "hours must be"),
        ({"hours": float("nan")}, "hours must be"),
        ({"hours": float("inf")}, "hours must be"),
        ({"hours": 10**400}, "hours must be"),
        ({"hours": "2"}, "hours must be"),
        ({"warmup_hours": -1}, "warmup_hours must be"),
        ({"tick_every_ms": 0}, "tick_every_ms must be"),
        ({"seed": -1}, "seed must be"),
        ({"paths": 10**7, "hours": 24}, "Use fewer paths or hours"),
        ({"paths": 1, "hours": 10**5}, "Use fewer hours, and more paths"),
        ({"paths": 1, "warmup_hours": 10**5}, "Use fewer hours, and more paths"),
    ],
)
def test_a_wrong_or_huge_run_is_refused(arguments, message):
    with pytest.raises(lastlook.LastlookError, match=message):
        lastlook.simulate(base_table(), **arguments)


def test_json_holds_the_headline_figures(table_file):
    answer = json.loads(run(table_file, "--paths", "50", "--hours", "1", "--seed", "7", "--json"))
    result = lastlook.simulate(table_file, paths=50, hours=1, seed=7)
    assert {"value_mean", "value_stderr", "reject_rate", "score_mean", "requests"} <= set(answer)
    assert answer == {key: getattr(result, key) for key in answer}


def test_one_path_without_a_request_gives_no_nan(table_file):
    answer = json.loads(run(table_file, "--paths", "1", "--hours", "1e-6", "--json"))
    assert answer["requests"] == answer["reject_rate"] == answer["value_mean"] == 0
    assert answer["value_stderr"] is None
    assert "1 path of" in run(table_file, "--paths", "1")


def test_the_summary_stands_beside_the_solvers(table_file):
    text = run(table_file, "--paths", "100")
    assert "100 paths of 2.4 hours" in text
    assert f"{base_table().summary.value / 10:.2f}" in text
    notebook = lastlook.simulate(table_file, paths=100)._repr_html_()
    assert f"<td>{base_table().summary.value / 10:.2f}</td>" in notebook


def test_a_script_needs_no_main_guard(table_file, tmp_path):
    script = tmp_path / "script.py"
    call = f"lastlook.simulate({table_file!r}, paths=20_000, hours=0.1)"
    script.write_text(f"import lastlook\nprint({call}.requests)")
    expected = lastlook.simulate(table_file, paths=20_000, hours=0.1).requests
    assert int(subprocess.check_output([sys.executable, script])) == expected


def test_a_long_run_shows_progress_and_ctrl_c_leaves_no_file(table_file, tmp_path):
    hurried = "import lastlook.text.progress as p; p._SECONDS_BETWEEN_LINES = 0.2"
    command = [sys.executable, "-c", f"{hurried}; from lastlook.cli import main; main()"]
    command += ["simulate", table_file, "--json"]
    command += ["--paths", "1000000", "--hours", "24", "--logs", tmp_path / "logs"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell starts background jobs with Ctrl-C ignored, and children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        first_line = process.stderr.readline()
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=60)
    assert first_line.startswith("Simulating: ")
    assert process.returncode == 1
    assert output == ""
    assert "Traceback" not in errors
    assert not (tmp_path / "logs").exists()
