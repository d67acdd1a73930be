"""Where a day and its table clearly differ, on simulated days whose truth is known."""

from functools import cache

import numpy as np
import polars as pl
import pytest

import lastlook
from benchmarks.prices import Prices
from benchmarks.profit import turns
from tests.models import MARKET, base_config, base_table, small_portfolio, with_tiers

MEASURES = "requests_per_day", "markout_bp", "reject_rate"


@cache
def tiered():
    config = base_config(inventory_limit=40)
    return lastlook.solve(with_tiers(config, slow=(0.7, {}), fast=(0.3, {"markout_bp": 0.2})))


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    return simulated(tiered(), tmp_path_factory.mktemp("day"))


def simulated(table, folder, hours=24):
    lastlook.simulate(table, paths=2, hours=hours, seed=0, logs=folder)
    return [
        pl.read_csv(folder / f"{name}.csv", try_parse_dates=True) for name in ("requests", "ticks")
    ]


def differences(*logs, table, **keywords):
    model = lastlook.pnl(*logs, table=table, **keywords).model
    return [(tier["tier"], key) for tier in model for key in MEASURES if tier[key]["differs"]]


def test_a_day_that_obeys_the_table_is_found_beside_it(day):
    report = lastlook.pnl(*day, table=tiered())
    assert "Nothing clearly differs." in repr(report)
    for row, (name, own) in zip(report.model, tiered().tiers.items(), strict=True):
        truth = (
            own.summary.requests_per_day,
            own.config.ladder.markout_bp[0],
            own.summary.reject_rate,
        )
        assert (row["tier"], row["differs"]) == (name, False)
        assert [row[key]["expected"] for key in MEASURES] == pytest.approx(truth)
        assert row["requests_per_day"]["found"] == pytest.approx(truth[0], rel=0.1)


def test_each_kind_of_change_is_found_in_its_own_tier(day):
    requests, ticks = day
    fast, number = pl.col("tier") == "fast", pl.int_range(pl.len())
    assert differences(requests.remove(fast & (number % 3 > 0)), ticks, table=tiered()) == [
        ("fast", "requests_per_day")
    ]
    rejecting = requests.with_columns(pl.col("accepted") & ~(fast & (number % 3 == 0)))
    assert differences(rejecting, ticks, table=tiered()) == [("fast", "reject_rate")]
    halted = rejecting.with_columns(pl.col("reason").fill_null("halted"))
    assert differences(halted, ticks, table=tiered()) == []
    later = ticks.select(pl.col("time") - pl.duration(seconds=60), later="mid")
    falls = requests.join_asof(later, on="time").with_columns(
        falls=pl.col("later") < pl.col("price")
    )
    informed = falls.remove(fast & ((pl.col("side") == "bid") != pl.col("falls")))
    assert ("fast", "markout_bp") in differences(
        informed.drop("later", "falls"), ticks, table=tiered()
    )


def test_a_burst_of_rejections_is_no_alarm(day):
    requests, ticks = day
    burst = requests[1000].with_columns(accepted=False, reason=pl.lit("slippage"))
    burst = pl.concat([burst] * 400).with_columns(
        pl.col("time", "quote_time") + pl.duration(milliseconds=pl.int_range(400) * 50)
    )
    assert differences(pl.concat([requests, burst]).sort("time"), ticks, table=tiered()) == []


@pytest.mark.parametrize("hours", [(0, 24), (3, 9), (15, 21)])
def test_a_daily_cycle_is_no_alarm(day, hours):
    requests, ticks = day
    cycle = 1 + 0.6 * np.sin(requests["time"].dt.epoch("s").to_numpy() * 2 * np.pi / 86_400)
    copies = np.random.default_rng(0).poisson(cycle)
    cycling = requests[np.arange(len(requests)).repeat(copies)]
    own = cycling.filter(pl.col("time").dt.hour().is_between(*hours, closed="left"))
    assert differences(own, ticks, table=tiered(), columns="id=") == []


def test_only_the_tables_own_arm_and_its_time_count(day):
    requests, ticks = day
    is_main = turns(requests["time"].dt.epoch("s").to_numpy(), 0) == 0
    trial = requests.with_columns(
        arm=np.where(is_main, "main", "outside"), accepted=pl.col("accepted") & is_main
    )
    assert differences(trial, ticks, table=tiered()) == []
    assert (
        lastlook.pnl(trial.with_columns(arm=pl.lit("outside")), ticks, table=tiered()).model == []
    )


@pytest.mark.parametrize(("volatility_bp", "spread_bp"), [(200, 0.6), (50, 0.6), (100, 1.8)])
def test_a_wild_calm_or_wide_day_is_no_alarm(volatility_bp, spread_bp):
    """The table decides each request, so the rate is right for the day, and far from usual."""
    table = base_table(inventory_limit=40).config.replace(market=MARKET, toxicity_bp=0)
    table, random = lastlook.solve(table), np.random.default_rng(0)
    prices = Prices.made_up(0, 3, spread_bp, volatility_bp, wait_s=1)
    time_s = np.sort(
        random.uniform(
            prices.time_s[5], prices.time_s[-1], round(3 * table.summary.requests_per_day)
        )
    )
    then, sign = prices.at(time_s - 1), random.choice([1, -1], time_s.size)
    ladders = lastlook.Policy(table).quote_many(
        prices.mid[then], 0, table.summary.stationary_score, market_spread_bp=prices.spread_bp[then]
    )
    accepted = sign * prices.fall_bp(time_s - 1, time_s) <= ladders.bid_tolerance_bp[:, 0]
    columns = {"time": time_s, "quote_time": time_s - 1, "size": 1, "accepted": accepted}
    columns |= {
        "side": np.where(sign > 0, "bid", "ask"),
        "price": np.where(sign > 0, ladders.bid[:, 0], ladders.ask[:, 0]),
    }
    (row,) = lastlook.pnl(pl.DataFrame(columns).drop_nans(), prices.frame(), table=table).model
    assert not 1 / 1.5 < row["reject_rate"]["found"] / row["reject_rate"]["expected"] < 1.5
    assert not row["differs"]


def test_tiers_come_from_the_log_the_flag_or_the_tables_clients(day):
    requests, ticks = day
    whole = lastlook.pnl(*day, table=tiered()).model
    (fast,) = lastlook.pnl(*day, table=tiered(), tier="fast").model
    assert fast["reject_rate"]["found"] == whole[1]["reject_rate"]["found"]
    table = lastlook.solve(tiered().config.replace(clients=dict(requests["client", "tier"].rows())))
    assert lastlook.pnl(requests.drop("tier"), ticks, table=table).model == whole
    with pytest.raises(lastlook.LastlookError, match="has the tiers 'fast', 'slow'"):
        lastlook.pnl(requests.drop("tier"), ticks, table=tiered())


def test_a_portfolio_gives_the_table_of_the_logs_pair(day):
    with pytest.raises(lastlook.LastlookError, match="Name the logs' pair with --instrument"):
        lastlook.pnl(*day, table=small_portfolio())
    (row,) = lastlook.pnl(*day, table=small_portfolio(), instrument="EURUSD").model
    own = small_portfolio().tables[0].summary
    assert row["requests_per_day"]["expected"] == pytest.approx(own.requests_per_day)
    with pytest.raises(lastlook.LastlookError, match="another pair"):
        lastlook.pnl(day[0], day[1].with_columns(symbol=pl.lit("GBPUSD")), table=tiered())
    with pytest.raises(lastlook.LastlookError, match="give the table of GBPUSD"):
        lastlook.pnl(day[0].with_columns(symbol=pl.lit("GBP/USD")), day[1], table=tiered())
