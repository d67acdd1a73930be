"""Damaged logs give every command the clean result, within a stated margin, or a refusal."""

import numpy as np
import polars as pl
import pytest

import lastlook
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import LogError, read_ticks
from tests.evidence.feeds import (
    CLOSE_S,
    DAMAGES,
    FRIDAY_S,
    OPEN_S,
    Feed,
    Market,
    as_ms,
    flipping,
    outages,
)

SEEDS = range(3)


def configs(folder, market):
    for pair, tick in ((market.pair, market.tick), ("GBPUSD", 1e-5)):
        (folder / f"{pair}.toml").write_text(
            f"tick = {tick}\nprotocol = 'firm'\nvolatility_bp = {market.volatility_bp}\n"
            "risk_aversion = 0.001\ninventory_limit = 20\n[ladder]\nsizes = [1]\n"
            "requests_per_day = [200]\nprice_sensitivity = [3]\nlatency_ms = 100\n"
        )
    return [folder / f"{market.pair}.toml", folder / "GBPUSD.toml"]


def portfolio(pairs, market, ticks, pound=None, **keywords):
    logs = {market.pair: ticks, "GBPUSD": (pound or market.pound).frame}
    return lastlook.estimate_portfolio(pairs, logs, **keywords).config


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("seed", SEEDS)
def test_the_mid_is_true_whenever_it_is_trusted(damage, seed):
    market = Market(10 * seed + DAMAGES.index(damage))
    feed, spans_s = damage(market)
    path, time_s = MidPath(read_ticks(feed.frame)), np.arange(market.feed.time_s[0], 330_000, 7)
    is_open = path.hours.contain(time_ns := as_ms(time_s) * 10**6)
    error_bp = 1e4 * np.abs(path.at(time_ns) / market.feed.mid_at(time_s) - 1)
    minute_bp = market.volatility_bp / 1440**0.5
    assert error_bp[is_open].max() < 8 * minute_bp
    assert np.mean(error_bp[is_open] > minute_bp) < 0.005
    # Little is lost but the damage, and a position is never valued at a bad print.
    clean = MidPath(read_ticks(market.feed.frame)).hours.contain(time_ns)
    is_sound = clean & ~Feed(time_s, time_s, time_s).during(spans_s)
    assert np.mean(is_open[is_sound]) > 0.985
    assert error_bp.max() < market.volatility_bp


@pytest.mark.parametrize("damage", DAMAGES)
def test_every_command_gives_the_clean_result(damage, tmp_path):
    market = Market(100 + DAMAGES.index(damage))
    (quotes, requests), pairs = market.desk(), configs(tmp_path, market)
    feed, spans_s = damage(market)
    clean, ticks = market.feed.frame, feed.frame

    found = lastlook.clients(requests, ticks).clients.sort("client")
    time_s = requests["time"].to_numpy() / 1000 - FRIDAY_S
    is_hit = ((time_s[:, None] > spans_s[:, 0] - 60) & (time_s[:, None] < spans_s[:, 1])).any(
        axis=1
    )
    right = lastlook.clients(requests.filter(~is_hit), clean).clients.sort("client")
    for figure in ("markout_bp", "profit_bp"):  # the margin is half a standard error or so
        assert found[figure].to_numpy() == pytest.approx(
            right[figure], abs=market.volatility_bp / 2000
        )
    # A fill in a closure adds little to the total, as it is not valued at a stale mid.
    assert found["profit"].to_numpy() == pytest.approx(
        right["profit"], abs=market.volatility_bp / 4
    )
    assert found["left_out"].sum() <= is_hit.sum() + 0.02 * requests.height

    volatility_bp = pytest.approx(MidPath(read_ticks(clean)).volatility.bp, rel=0.03)
    assert lastlook.calibrate(quotes, requests, ticks).config.volatility_bp == volatility_bp
    table = lastlook.solve(pairs[0])
    assert lastlook.backtest(table, ticks, runs=2).volatility_bp == volatility_bp
    found, right = (portfolio(pairs, market, each) for each in (ticks, clean))
    assert found.correlation_matrix == pytest.approx(right.correlation_matrix, abs=0.03)
    assert np.diag(found.covariance) ** 0.5 == pytest.approx(
        np.diag(right.covariance) ** 0.5, rel=0.05
    )


def assert_true_when_trusted(market, feed):
    path, time_s = MidPath(read_ticks(feed.frame)), market.feed.time_s
    is_open = path.hours.contain(time_ns := as_ms(time_s) * 10**6)
    error_bp = 1e4 * np.abs(path.at(time_ns) / market.feed.mid_at(time_s) - 1)
    assert np.count_nonzero(error_bp[is_open] > market.volatility_bp / 1440**0.5) <= 3
    assert is_open.mean() > 0.97


def test_a_feed_that_flips_between_two_prices_for_minutes_is_closed():
    assert_true_when_trusted(market := Market(500), flipping(market)[0])


@pytest.mark.parametrize("start_s", [0, CLOSE_S - 30, OPEN_S, 92 * 3600 - 30])
def test_a_feed_may_start_or_stop_in_a_spike(start_s):
    market = Market(501)
    factor = 1 + 0.005 * market.feed.during([[start_s, start_s + 30]])
    feed = Feed(market.feed.time_s, market.feed.bid * factor, market.feed.ask * factor)
    assert_true_when_trusted(market, feed)


@pytest.mark.parametrize(("bid_bp", "ask_bp", "jitter"), [(40, 20, 0), (40, 0, 1)])
def test_a_roll_that_widens_unevenly_or_fitfully_is_left_out(bid_bp, ask_bp, jitter):
    market = Market(502)
    feed = market.feed
    away = (
        1e-4 * feed.during([[40_000, 41_800]]) * (1 - jitter * market.random.random(len(feed.bid)))
    )
    wide = Feed(feed.time_s, feed.bid * (1 - bid_bp * away), feed.ask * (1 + ask_bp * away))
    assert_true_when_trusted(market, wide)


def test_a_clock_that_is_late_for_some_hours_is_refused():
    market = Market(503)
    late = shifted(market.feed, 120 * (market.feed.time_s > 86 * 3600))
    with pytest.raises(LogError, match=r"on 2026-02-16 1\d:.* ahead of .* at other times"):
        lastlook.clients(market.desk()[1], late.frame)


def shifted(feed, seconds):
    return Feed(feed.time_s + seconds, feed.bid, feed.ask)


def inverted(feed):
    return Feed(feed.time_s, 1 / feed.ask, 1 / feed.bid)


@pytest.mark.parametrize("seed", SEEDS)
def test_ticks_of_another_pair_or_clock_are_refused(seed):
    market = Market(200 + seed)
    (quotes, requests), (feed, _), pound = market.desk(), outages(market), market.pound
    scale, is_monday = market.price / 1.27, feed.time_s > 72 * 3600
    for_hours = 1 + 0.03 * feed.during([[30_000, 37_000]])
    lag_s = market.random.choice([-1, 1]) * np.exp(
        market.random.uniform(np.log(30), np.log(40_000))
    )
    for wrong, cause in [
        (pound, "another pair"),
        (Feed(pound.time_s, pound.bid * scale, pound.ask * scale), "another pair"),
        (
            Feed(feed.time_s, *(x * (1 + 0.01 * is_monday) for x in (feed.bid, feed.ask))),
            "another pair",
        ),
        (Feed(feed.time_s, feed.bid * for_hours, feed.ask * for_hours), "another pair"),
        (inverted(feed), "inverted"),
        (shifted(feed, lag_s), "clock"),
    ]:
        with pytest.raises(LogError, match=cause):
            lastlook.clients(requests, wrong.frame)
        with pytest.raises(LogError, match=cause):
            lastlook.calibrate(quotes, requests, wrong.frame)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_portfolio_notices_a_late_or_inverted_pair(seed, tmp_path, caplog):
    market = Market(300 + seed)
    pairs, ticks, last = configs(tmp_path, market), market.feed.frame, tmp_path / "last.toml"
    portfolio(pairs, market, ticks, out=last)
    assert "look inverted" not in caplog.text
    for lag_s in (market.random.uniform(30, 120), -900, market.random.uniform(1000, 20_000)):
        with pytest.raises(LogError, match="not on one clock"):
            portfolio(pairs, market, ticks, shifted(market.pound, lag_s))
    for_hours = shifted(market.pound, 900 * (market.pound.time_s > 84 * 3600))
    with pytest.raises(LogError, match=r"not on one clock.* on 2026-02-16"):
        portfolio(pairs, market, ticks, for_hours)
    with pytest.raises(LogError, match="looks inverted: GBP"):
        portfolio(last, market, ticks, inverted(market.pound))
    caplog.clear()
    portfolio(pairs, market, ticks, inverted(market.pound))
    assert "the ticks of GBPUSD look inverted" in caplog.text
    portfolio(pairs, market, ticks, Feed(market.pound.time_s, *[100 * market.pound.bid] * 2))
    assert "the ticks of GBPUSD look to be of another pair or unit" in caplog.text
    if market.pair == "EURUSD":  # which has been at its inverse, so only the correlation tells
        portfolio(pairs, market, ticks, market.feed)
        assert "have the same ticks" in caplog.text
        portfolio(pairs, market, inverted(market.feed).frame)
        assert "Check that neither's ticks are inverted" in caplog.messages[-1]


def test_clients_figures_follow_what_became_of_each_order():
    market = Market(400)
    requests, ticks = market.desk()[1].with_columns(size=5), market.feed.frame
    orders = requests.drop("accepted").with_row_index("order_id")
    orders = orders.with_columns(
        status=pl.Series(["REJECTED", "FILLED"]).gather(requests["accepted"].cast(int))
    )
    fate = market.random.integers(5, size=orders.height) * requests["accepted"].to_numpy()
    later, price = pl.col("time") + 300_000, pl.col("price") + 9 * market.tick
    reports = [
        orders.with_columns(filled_qty=np.where(fate == 1, 2, 5) * requests["accepted"].to_numpy()),
        orders.filter(fate == 2).with_columns(later, price, filled_qty=5),
        orders.filter(fate == 3).with_columns(later, status=pl.lit("CANCELED"), filled_qty=0),
    ]
    log = pl.concat(reports, how="vertical_relaxed").sort("time")
    no_break = pl.when(pl.col("order_id") % 3 == 0).then(
        pl.col("client").str.replace(" ", "\u00a0")
    )
    log = log.with_columns(
        no_break.otherwise("client"), fill_price=pl.col("price") * (pl.col("order_id") != 7)
    )
    found = lastlook.clients(log, ticks).clients

    filled = np.choose(fate, [5, 2, 5, 0, 5]) * requests["accepted"].to_numpy()
    dealt = requests["price"].to_numpy() + 9 * market.tick * (fate == 2)
    time_s, sign = (
        requests["time"].to_numpy() / 1000 - FRIDAY_S,
        np.where(requests["side"] == "bid", 1, -1),
    )
    profit = (
        1e4 * filled * sign * (market.feed.mid_at(time_s + 60) - dealt) / market.feed.mid_at(time_s)
    )
    assert found.height == 2
    for client in found.to_dicts():
        own = (requests["client"] == client["client"]).to_numpy()
        assert client["rejected"] == (~requests["accepted"]).filter(own).sum()
        assert client["fill_ratio_by_volume"] == pytest.approx(filled[own].mean() / 5, abs=1e-5)
        assert client["profit"] == pytest.approx(profit[own].sum(), abs=0.5)
