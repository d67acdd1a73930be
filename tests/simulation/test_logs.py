"""The three files of one path agree with each other, with the policy and with the model."""

import math

import numpy as np
import polars as pl
import pytest

import lastlook
from lastlook import Policy
from tests.models import base_config, base_table, with_tiers

HOURS = 24
# Busy and slow enough that requests often overlap, and tight enough that sides go unquoted.
MODEL = {"latency_ms": (500, 500, 800, 1000, 2000), "toxicity_bp": 0.2, "inventory_limit": 25}


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    result = lastlook.simulate(base_table(**MODEL), paths=1, hours=HOURS, logs=folder)
    names = ("quotes", "requests", "ticks")
    quotes, requests, ticks = (
        pl.read_csv(folder / f"{n}.csv", try_parse_dates=True) for n in names
    )
    sign = pl.when(pl.col("side") == "bid").then(1).otherwise(-1)
    requests = (
        requests.join(ticks, on="time", how="left", maintain_order="left")
        .join(quotes, left_on=["quote_time", "size"], right_on=["time", "size"], suffix="_quoted")
        .with_columns(sign=sign, mark_bp=sign * 1e4 * (pl.col("mid") / pl.col("mid_quoted")).log())
        .sort("time")
    )
    return result, quotes, requests, ticks


def test_the_files_hold_the_run(logged):
    result, quotes, requests, ticks = logged
    assert quotes.columns == ["time", "mid", "size", "bid", "ask"]
    assert requests.columns[:6] == ["time", "quote_time", "side", "size", "price", "accepted"]
    assert requests.height == result.requests
    assert 1 - requests["accepted"].mean() == pytest.approx(result.reject_rate)
    assert quotes["time"].is_sorted()
    assert ticks["time"].is_sorted()
    assert ticks["time"].is_unique().all()
    on_path = quotes.join(ticks, on=["time", "mid"])
    assert on_path.height == quotes.height


def test_a_request_hits_the_quote_of_one_latency_before(logged):
    _, _, requests, _ = logged
    latencies = dict(zip((1, 2, 5, 10, 20), MODEL["latency_ms"], strict=True))
    for request in requests.iter_rows(named=True):
        age = request["time"] - request["quote_time"]
        assert age.total_seconds() == latencies[request["size"]] / 1000
        assert request[request["side"]] in (request["price"], None)


def test_quotes_and_decisions_are_the_policys(logged):
    result, quotes, requests, _ = logged
    policy = Policy(base_table(**MODEL))
    ladders = quotes.partition_by("time", as_dict=True)
    assert quotes["bid"].null_count() > 0
    inventory = score = 0.0
    for request in requests.iter_rows(named=True):
        levels = {level.size: level for level in policy.quote(1.1, inventory, score).levels}
        tolerance_bp = getattr(levels[request["size"]], request["side"]).tolerance_bp
        if abs(request["mark_bp"] + tolerance_bp) > 1e-4:
            assert request["accepted"] == (request["mark_bp"] > -tolerance_bp)
        assert request["reason"] == (None if request["accepted"] else "slippage")
        if request["accepted"]:
            improved_bp = request["sign"] * 1e4 * (request["fill_price"] / request["price"] - 1)
            assert improved_bp == pytest.approx(max(request["mark_bp"] - tolerance_bp, 0), abs=1e-4)
        else:
            assert request["fill_price"] is None
        inventory += request["sign"] * request["size"] * request["accepted"]
        score += 0.01 * ((not request["accepted"]) - score)

        rows = ladders[request["time"],].iter_rows()
        for (_, mid, _, *prices), level in zip(
            rows, policy.quote(1.1, inventory, score).levels, strict=True
        ):
            for price, quote, sign in zip(prices, (level.bid, level.ask), (1, -1), strict=True):
                assert (price is None) == (quote is None)
                assert not quote or abs(sign * (1 - price / mid) * 1e4 - quote.offset_bp) < 2e-5
    assert score == pytest.approx(result.score_mean)


def test_the_mid_has_the_models_volatility_and_marks(logged):
    _, _, requests, ticks = logged
    minutes = ticks.filter(pl.col("time") == pl.col("time").dt.truncate("1m"))
    for sampled in (ticks, minutes):
        moves_bp = 1e4 * np.diff(np.log(sampled["mid"].to_numpy()))
        volatility_bp = math.sqrt((moves_bp**2).sum() * 24 / HOURS)
        assert volatility_bp == pytest.approx(100, rel=4 / math.sqrt(2 * moves_bp.size))
    seconds = (requests["time"] - requests["quote_time"]).dt.total_microseconds() / 1e6
    shocks = ((requests["mark_bp"] + 0.2) / (100 * (seconds / 86_400).sqrt())).to_numpy()
    assert abs(shocks.mean()) < 4 / math.sqrt(shocks.size)
    assert abs(shocks.std() - 1) < 4 / math.sqrt(2 * shocks.size)


def test_the_mid_drifts_by_each_tiers_markout_after_its_own_clients_requests(tmp_path):
    """The desk is busy and skews hard, so later requests would bias a mark-out if they could."""
    config = base_config(volatility_bp=40, risk_aversion=0.2, inventory_limit=30, protocol="firm")
    tiers = {"calm": (2, {"toxicity_bp": 0}), "informed": (8, {"markout_bp": 0.5})}
    lastlook.simulate(lastlook.solve(with_tiers(config, **tiers)), paths=1, hours=24, logs=tmp_path)
    requests, ticks = (
        pl.read_csv(tmp_path / f"{name}.csv", try_parse_dates=True)
        for name in ("requests", "ticks")
    )
    time_us = requests["time"].cast(int).to_numpy()
    now, later = (
        np.interp(time_us + wait_us, ticks["time"].cast(int), ticks["mid"])
        for wait_us in (0, 60_000_000)
    )
    loss_bp = np.where(requests["side"] == "bid", -1e4, 1e4) * np.log(later / now)
    for tier, markout_bp in (("calm", 0), ("informed", 0.5)):
        own_bp = loss_bp[(requests["tier"] == tier).to_numpy()]
        assert abs(own_bp.mean() - markout_bp) < 4 * own_bp.std() / math.sqrt(own_bp.size) < 0.08
    assert requests["client"].n_unique() == requests.n_unique(["client", "tier"]) == 20


def test_logging_changes_no_result_and_repeats(tmp_path):
    plain = lastlook.simulate(base_table(), paths=9000, hours=0.2)
    for folder in "ab":
        logged = lastlook.simulate(base_table(), paths=9000, hours=0.2, logs=tmp_path / folder)
        assert np.array_equal(plain.values, logged.values)
    for file in (tmp_path / "a").iterdir():
        assert file.read_bytes() == (tmp_path / "b" / file.name).read_bytes()
    accepted = pl.read_csv(tmp_path / "a/requests.csv")["accepted"]
    assert 1 - accepted.mean() == pytest.approx(plain.reject_rates[0])


def test_ticks_come_as_often_as_asked(tmp_path):
    lastlook.simulate(
        base_table(latency_ms=100), paths=1, hours=0.1, logs=tmp_path, tick_every_ms=250
    )
    waits = pl.read_csv(tmp_path / "ticks.csv", try_parse_dates=True)["time"].diff()
    assert waits.max().total_seconds() == waits.median().total_seconds() == 0.25


def test_a_path_without_a_request_still_has_its_files(tmp_path):
    lastlook.simulate(base_table(), paths=1, hours=1e-6, logs=tmp_path)
    header = "time,quote_time,side,size,price,accepted,client,reason,fill_price\n"
    assert (tmp_path / "requests.csv").read_text() == header
    assert (tmp_path / "ticks.csv").read_text().startswith("time,mid\n2024-01-01T00:00:00.000000Z,")


def test_ctrl_c_while_writing_keeps_the_earlier_logs(tmp_path, monkeypatch):
    lastlook.simulate(base_table(), paths=1, hours=0.1, logs=tmp_path)
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    write_csv = pl.DataFrame.write_csv

    def interrupt_the_last(frame, file, **options):
        write_csv(frame, file, **options)
        if "ticks" in file.name:
            raise KeyboardInterrupt

    monkeypatch.setattr(pl.DataFrame, "write_csv", interrupt_the_last)
    with pytest.raises(KeyboardInterrupt):
        lastlook.simulate(base_table(), paths=1, hours=0.1, seed=1, logs=tmp_path)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_logs_that_cannot_be_written_leave_nothing(tmp_path):
    (tmp_path / "ticks.csv").mkdir()
    (tmp_path / "file").touch()
    for folder, hours, message in [
        (tmp_path, 0.1, "ticks.csv: it is a folder"),
        (tmp_path / "file", 0.1, "it is a file"),
        (tmp_path / "new", 8000, "the limit is 20,000,000"),
    ]:
        with pytest.raises(lastlook.LastlookError, match=message):
            lastlook.simulate(base_table(), paths=1, hours=hours, logs=folder)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["file", "ticks.csv"]


@pytest.mark.parametrize("name", ["quotes.csv", "requests.csv", "ticks.csv"])
def test_only_its_own_unchanged_logs_are_replaced(tmp_path, name):
    def write(seed):
        lastlook.simulate(base_table(), paths=1, hours=0.1, seed=seed, logs=tmp_path)
        return contents()

    def contents():
        return {file.name: file.read_bytes() for file in tmp_path.iterdir()}

    def assert_refused():
        before = contents()
        with pytest.raises(lastlook.LastlookError, match=f"would overwrite .*{name}"):
            write(0)
        assert contents() == before

    (tmp_path / name).write_text("a desk's own\n")
    assert_refused()
    (tmp_path / name).unlink()
    assert write(0) != write(1) == write(1)
    with (tmp_path / name).open("a") as file:
        file.write("a desk's own\n")
    assert_refused()
