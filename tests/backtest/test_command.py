"""`lastlook backtest` and `lastlook.backtest`, from files to its text, JSON and page."""

import json
import os
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

from lastlook import Backtest, LastlookError, backtest, solve
from lastlook.cli import cli
from tests.backtest.markets import gaussian_ticks
from tests.models import base_table

REAL_TICKS = Path(os.environ.get("LASTLOOK_TICKS", "unset")) / "eurusd-20140507.zip"
CAVEAT = ("assumes that the model is right", "POST /v1/trials", "lastlook pnl")


@pytest.fixture
def ticks_file(tmp_path):
    ticks, file = gaussian_ticks(1), tmp_path / "ticks.csv"
    np.savetxt(
        file, np.c_[ticks.time_ns // 10**6, ticks.mid - 5e-5, ticks.mid + 5e-5], "%d,%.5f,%.5f"
    )
    return file


def invoke(folder, table, ticks_file, *flags):
    table.save(file := folder / "table.npz")
    arguments = ["backtest", file, "--ticks", ticks_file, "--time-unit", "ms", "--runs", 2, *flags]
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)


def run(*arguments):
    return invoke(*arguments).stdout


def test_the_text_shows_four_policies_and_names_no_winner(tmp_path, ticks_file):
    done = invoke(tmp_path, base_table(), ticks_file, "--fixed-tolerance-bp", 0.6)
    text = " ".join(done.stdout.split())
    assert done.stderr.startswith(f"Read {ticks_file}")
    assert "7,200 ticks" in text
    assert "The prices are the file's" in text
    assert "The clients are simulated" in text
    assert "the table firm quotes fixed tolerance plain rule" in text
    assert all(words in text for words in CAVEAT)
    assert not re.search(r"\b(wins?|loses?|beats?|better|best|optimal)\b", text, re.I)
    assert f"predicts a reject rate of {base_table().summary.reject_rate:.2%}" in text


def test_the_text_shows_amounts_as_small_as_ounces():
    ladder = {"sizes": [1e-4], "requests_per_day": 2000, "price_sensitivity": 1, "latency_ms": 500}
    keys = {"name": "XAUUSD", "tick": 1e-5, "protocol": "firm", "volatility_bp": 100}
    table = solve({**keys, "risk_aversion": 10, "inventory_limit": 1e-3, "ladder": ladder})
    result = backtest(table, gaussian_ticks(1), runs=2)
    for label, key in (("filled, M", "volume"), ("edge on fills", "edge")):
        shown = float(repr(result).split(label)[1].split()[0])
        assert shown == pytest.approx(getattr(result.policies["optimal"], key).mean, rel=0.01)


def test_json_stands_alone_and_the_page_keeps_a_name_as_text(tmp_path, ticks_file):
    table, out = base_table(name="<b>$x^$</b>"), tmp_path / "day.html"
    answer = json.loads(run(tmp_path, table, ticks_file, "--json", "--out", out))
    assert answer["ticks"] == 7200
    assert answer["reject_rate"] == answer["policies"]["optimal"]["reject_rate"]["mean"]
    objectives = {name: each["objective"]["mean"] for name, each in answer["policies"].items()}
    assert ([*objectives], answer["fixed_tolerance_bp"]) == (["optimal", "firm", "plain"], None)
    for name in ("firm", "plain"):
        gap = objectives["optimal"] - objectives[name]
        assert answer["lead_over"][name]["objective"]["mean"] == pytest.approx(gap)
    page = out.read_text()
    assert page.count("<figure>") == 2
    assert all(words in page and words in answer["note"] for words in CAVEAT)
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


def test_python_reads_a_file_a_folder_or_a_frame_as_the_command_does(tmp_path, ticks_file):
    table, folder = base_table(protocol="firm"), tmp_path / "days"
    printed = run(tmp_path, table, ticks_file)
    result = backtest(tmp_path / "table.npz", ticks_file, runs=2, time_unit="ms")
    assert isinstance(result, Backtest)
    assert f"{result!r}\n" == printed
    assert "<figure>" in result._repr_html_()

    frame = pl.read_csv(ticks_file, has_header=False, new_columns=["a", "b", "c"])
    folder.mkdir()
    for name, half in zip("12", frame.iter_slices(3600), strict=True):
        half.write_csv(folder / f"{name}.csv")
    for ticks in (frame, folder):
        again = backtest(table, ticks, runs=2, time_unit="ms", columns="time=a,bid=b,ask=c")
        assert again.as_dict() == result.as_dict()
    with pytest.raises(LastlookError, match="would overwrite"):
        backtest(table, folder, out=folder / "1.csv")
    with pytest.raises(TypeError, match="unknown keyword 'time_units'"):
        backtest(table, frame, time_units="ms")


def test_ticks_of_another_pair_are_refused():
    ticks = gaussian_ticks(1)
    frame = pl.DataFrame({"time": ticks.time_ns, "symbol": "GBPUSD", "mid": ticks.mid})
    with pytest.raises(LastlookError, match="GBPUSD"):
        backtest(base_table(), frame, time_unit="ns")


def test_a_firm_tables_only_rival_is_the_plain_rule_with_firm_quotes(tmp_path, ticks_file):
    answer = json.loads(run(tmp_path, base_table(protocol="firm"), ticks_file, "--json"))
    assert list(answer["lead_over"]) == ["plain"]
    assert answer["plain_rule"]["tolerance_bp"] is None


def test_the_page_never_replaces_the_ticks(tmp_path, ticks_file):
    before = ticks_file.read_bytes()
    with pytest.raises(LastlookError, match="would overwrite"):
        run(tmp_path, base_table(), ticks_file, "--out", ticks_file)
    assert ticks_file.read_bytes() == before


def test_a_backtest_that_fails_leaves_no_page(tmp_path, ticks_file):
    with pytest.raises(LastlookError, match="same pair"):
        run(tmp_path, base_table(tick=0.001), ticks_file, "--out", tmp_path / "day.html")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["table.npz", "ticks.csv"]


@pytest.mark.skipif(not REAL_TICKS.exists(), reason="the real ticks are not part of the project")
def test_a_real_day(tmp_path, caplog):
    answer = json.loads(run(tmp_path, base_table(latency_ms=500), REAL_TICKS, "--json"))
    assert answer["ticks"] == 41_367
    assert 22 < answer["volatility_bp"] < 28
    assert "far from the file's" in caplog.text
    assert answer["policies"]["optimal"]["toxicity_bp"]["mean"] == pytest.approx(0.1, abs=0.015)
