"""`lastlook calibrate`: the config that it writes, and what it says when the logs cannot tell."""

import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

import lastlook
from lastlook.cli import cli
from lastlook.config.file import EXAMPLES, load_config
from lastlook.errors import LastlookError
from tests.calibration.desk import Desk, save

DESK = Desk(days=2)
LIKE = """
name = "London"
tick = 0.00001
protocol = "unconstrained"
volatility_bp = 70
volatility_range_bp = [65, 75]
risk_aversion = 0.002
inventory_limit = 40
min_spread_bp = 0.1
max_reject_rate = 0.2
ladder = {sizes = [2, 3], requests_per_day = 500, price_sensitivity = 1, latency_ms = 50}
"""


@pytest.fixture
def run(tmp_path):
    """Calibrate, check that the config solves as it is, and return the JSON, config and text."""

    def run(logs, *flags):
        out = tmp_path / "desk.toml"
        arguments = ["calibrate", *save(tmp_path, *logs), "--out", out, "--json", *flags]
        result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
        assert lastlook.solve(out).summary.spread_bp >= 0
        return json.loads(result.stdout), load_config(out), out.read_text("utf-8")

    return run


def assert_doubted(estimate, words):
    assert not estimate["identified"]
    assert words in estimate["note"]


def test_the_config_holds_the_estimates_with_their_intervals(run):
    report, config, text = run(replace(DESK, tick=1e-5).logs())
    assert (config.name, config.tick, config.ladder.sizes) == ("desk", 1e-5, (1, 5))
    assert config.volatility_bp == report["volatility_bp"]["value"]
    for key in ("requests_per_day", "price_sensitivity", "latency_ms", "toxicity_bp"):
        assert getattr(config.ladder, key) == tuple(rung[key]["value"] for rung in report["ladder"])
    assert "tick = 0.00001 # from the logs" in text
    assert "risk_aversion = 0.001 # a default" in text
    slope = report["ladder"][0]["price_sensitivity"]
    assert f"# 1M: {slope['low']:.3g} to {slope['high']:.3g}" in text


def test_like_supplies_only_what_logs_cannot_tell(run, tmp_path):
    like = tmp_path / "like.toml"
    like.write_text(LIKE)
    _, config, text = run(DESK.logs(), "--like", like)
    assert (config.name, config.risk_aversion, config.inventory_limit) == ("London", 0.002, 40)
    assert (config.min_spread_bp, config.max_reject_rate) == (0.1, 0.2)
    assert config.volatility_range_bp[0] == 65
    assert config.volatility_range_bp[1] > config.volatility_bp > 75
    assert config.ladder.sizes == (1, 5)
    assert "risk_aversion = 0.002 # from --like" in text


def test_a_like_configs_tick_gives_way_to_prices_that_it_cannot_suit(run):
    quotes, requests, _ = replace(DESK, tick=1e-5).logs()
    yen = pl.selectors.by_name("mid", "bid", "ask", "price", require_all=False) * 100
    logs = quotes.with_columns(yen, symbol=pl.lit("USD/JPY")), requests.with_columns(yen)
    _, config, _ = run(logs, "--like", EXAMPLES / "EURUSD.toml")
    assert (config.name, config.tick) == ("USDJPY", 0.001)


@pytest.mark.parametrize("tick", [None, 1e-5])
def test_offsets_that_never_varied(run, tick):
    report, config, text = run(replace(DESK, offsets_bp=(0.4, 0.4), tick=tick).logs())
    for key in ("price_sensitivity", "requests_per_day", "toxicity_bp", "toxicity_decay"):
        assert not report["ladder"][0][key]["identified"]
    assert "1M: NOT IDENTIFIED, a default" in text
    assert "price_sensitivity is not identified for 1M" in text
    assert report["needs_price_test"]
    assert report["step"]["spread_proposed_bp"] == pytest.approx([0.8, 0.8], rel=0.02)
    # Whatever slope stands in, the config expects the flow that there was.
    at_quote = config.ladder.requests_per_day[0] * np.exp(-0.4 * config.ladder.price_sensitivity[0])
    assert at_quote == pytest.approx(2000 * np.exp(-0.4 * 3), rel=0.1)


@pytest.mark.parametrize("count", [0, 5])
def test_a_size_with_a_handful_of_requests(run, count):
    quotes, requests, ticks = DESK.logs()
    small, large = requests.sort("size").partition_by("size")
    logs = quotes, pl.concat([small, large.sample(count, seed=0)]), ticks
    report, config, _ = run(logs, "--like", EXAMPLES / "EURUSD.toml")
    assert report["ladder"][0]["price_sensitivity"]["identified"]
    for key in ("requests_per_day", "price_sensitivity", "latency_ms", "toxicity_bp"):
        assert_doubted(report["ladder"][1][key], f"only {count} requests")
    assert report["ladder"][1]["price_sensitivity"]["source"] != "like"
    assert config.ladder.toxicity_bp[1] == 0.1


def test_demand_that_rises_with_price(run):
    report, _, _ = run(replace(DESK, price_sensitivity=(3, -1)).logs())
    assert_doubted(report["ladder"][1]["price_sensitivity"], "rises with the offset")
    assert report["ladder"][1]["price_sensitivity"]["high"] < 0
    assert not report["ladder"][1]["requests_per_day"]["identified"]


def test_a_score_that_hardly_moved(run):
    report, config, _ = run(replace(DESK, reject_rates=(0, 0)).logs())
    assert_doubted(report["flow_decay"], "hardly moved")
    assert (report["feedback_p_value"], config.reputation.flow_decay) == (None, 0)

    report, config, _ = run(replace(DESK, reject_rates=(0.02, 0.02)).logs())
    assert_doubted(report["flow_decay"], "moved too little")
    assert report["flow_decay"]["stderr"] > 0.5
    assert config.reputation.flow_decay == 0


def test_without_ticks_sparse_mids_do_not_pass_for_harmless_clients(run):
    report, _, _ = run(DESK.logs()[:2])
    assert_doubted(report["ladder"][0]["toxicity_bp"], "too sparse to show the move; give --ticks")
    assert abs(report["volatility_bp"]["value"] - 80) < 4 * report["volatility_bp"]["stderr"]


def test_without_ticks_dense_mids_show_toxicity(run):
    quotes, requests, ticks = DESK.logs()
    dense = pl.concat(
        ticks.join_asof(rung, on="time", suffix="_row").with_columns(
            pl.col("bid", "ask") * pl.col("mid") / pl.col("mid_row")
        )
        for rung in quotes.partition_by("size")
    )
    toxicity = run((dense, requests))[0]["ladder"][0]["toxicity_bp"]
    assert toxicity["identified"]
    assert abs(toxicity["value"] - 0.15) < 4 * toxicity["stderr"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda ticks: ticks.filter(pl.col("time").dt.microsecond() == 0), "too sparse"),
        (lambda ticks: ticks.with_columns(pl.col("time") + pl.duration(days=9)), "cover only 0"),
    ],
)
def test_ticks_that_cannot_show_toxicity(run, change, words):
    quotes, requests, ticks = DESK.logs()
    assert_doubted(run((quotes, requests, change(ticks)))[0]["ladder"][0]["toxicity_bp"], words)


def test_no_latency_in_the_log(run):
    quotes, requests, ticks = DESK.logs()
    report, _, _ = run((quotes, requests.with_columns(time="quote_time"), ticks))
    assert_doubted(report["ladder"][0]["latency_ms"], "quote_time equals time")
    assert not report["ladder"][0]["toxicity_bp"]["identified"]
    assert report["ladder"][0]["price_sensitivity"]["identified"]


@pytest.mark.parametrize(("rows", "count"), [(1, 1), (2, 1), (20, 4)])
def test_next_to_no_data_identifies_nothing(run, rows, count):
    quotes, requests, _ = replace(DESK, sizes=(1, 5), days=0.1).logs()
    report, _, _ = run((quotes[:rows], requests.filter(pl.col("size") == 1)[:count]))
    found = [report, *report["ladder"]]
    estimates = [x for keys in found for x in keys.values() if isinstance(x, dict) and "note" in x]
    assert len(estimates) >= 7
    assert not any(estimate["identified"] for estimate in estimates)


def test_the_flags_settle_a_desks_export(run):
    logs = quotes, requests, ticks = DESK.logs()
    local = pl.selectors.ends_with("time") + pl.duration(hours=9)
    export = requests.with_columns(
        local.dt.strftime("%d/%m/%Y %H:%M:%S%.f"),
        pl.col("side").replace({"bid": "SELL", "ask": "BUY"}),
        pl.col("size") * 1000,
        pair=pl.lit("EURUSD"),
    )
    in_utc = pl.col("time").dt.replace_time_zone("UTC")
    exports = (
        quotes.with_columns(in_utc, pl.col("size") * 1000),
        pl.concat([export, export.with_columns(pair=pl.lit("GBPUSD"))]),
        ticks.with_columns(pl.col("time").dt.epoch("us")),
    )
    flags = "--timezone Asia/Tokyo --date-order dmy --side-of client --size-unit thousands"
    report, _, _ = run(exports, *flags.split(), "--instrument", "eur/usd")
    assert report == run(logs)[0] | {"name": "EURUSD"}


TIMES = pl.selectors.ends_with("time")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (pl.col("side").replace({"bid": "ask", "ask": "bid"}), "`side` is the dealer's"),
        (TIMES + pl.duration(hours=1), "on one clock"),
        (TIMES + pl.duration(days=30), "share no time"),
        (pl.col("size") * 100 - 1, "larger than the ladder"),
        (pl.lit("GBPUSD").alias("symbol"), "different instruments"),
    ],
)
def test_logs_that_disagree_are_refused_and_nothing_is_written(run, tmp_path, change, cause):
    quotes, requests, ticks = DESK.logs()
    (tmp_path / "desk.toml").write_text("earlier")
    with pytest.raises(LastlookError, match=cause):
        run((quotes.with_columns(symbol=pl.lit("EURUSD")), requests.with_columns(change), ticks))
    assert (tmp_path / "desk.toml").read_text() == "earlier"


def test_a_log_is_never_overwritten(run, tmp_path):
    with pytest.raises(LastlookError, match="is one of the inputs"):
        run(DESK.logs(), "--out", tmp_path / "quotes.csv")
