"""From a desk's trades in a trial, through the export, to its profit and its next table."""

import asyncio
import json
from datetime import timedelta
from itertools import count
from unittest.mock import patch

import numpy as np
import polars as pl
import pytest

from lastlook import Policy, calibrate, solve
from lastlook.inputs import Market
from tests.books.stores import (
    BOOK,
    MID,
    adjustment,
    keeping,
    lastlook,
    submit,
    trade,
    trial,
    wider_variant,
)
from tests.models import MARKET, base_config


def answer_of(*words):
    result = lastlook(*words, "--json")
    assert result.exit_code == 0, result.exception
    return json.loads(result.stdout)


def test_pnl_of_a_trial_is_the_change_in_cash_and_inventory(tmp_path, policy, clock):
    random, store, start = np.random.default_rng(1), tmp_path / "books.db", clock.time
    first_s = int(start.timestamp()) - 60
    mids = (MID * np.exp(random.normal(0, 2e-6, 40_000).cumsum())).round(6).tolist()  # one in 10 ms
    cash, held, markups, numbers = 0.0, 0.0, 0.0, count()

    def mid_at(time):
        return mids[int((time.timestamp() - first_s) * 100)]

    async def hedge(keeper, quantity, note=""):
        nonlocal cash, held
        price = round(mid_at(clock.time) + 2e-5 * float(np.sign(quantity)), 6)
        await submit(keeper, adjustment(next(numbers), quantity, note, price), policy)
        cash, held = cash - quantity * price, held + quantity

    async def deal(keeper):
        nonlocal cash, held, markups
        clock.time += timedelta(milliseconds=40)
        number, side, view = next(numbers), str(random.choice(["bid", "ask"])), keeper.view(policy)
        client, markup_bp, mid = f"c{number % 3}", 0.4 * (number % 3), mid_at(clock.time)
        quote = view.policy.ladder(Market(mid=mid), view.held, view.terms(client, None, markup_bp))
        price = getattr(quote.levels[0], side).price + float(random.choice([0, 0, 3e-4, -3e-4]))
        order = trade(number, client, side, 1, round(price, 5), mid, markup_bp=markup_bp)
        if (entry := await submit(keeper, order, policy)).accepted:
            bought = 1 if side == "bid" else -1
            cash, held = cash - bought * entry.fill_price, held + bought
            markups += markup_bp

    async def run():
        async with keeping(store, served=[policy, Policy(wider_variant())]) as keeper:
            clock.time = start - timedelta(seconds=1)
            await submit(keeper, adjustment("before", 7), policy)
            clock.time = start + timedelta(milliseconds=5)  # between two ticks
            await deal(keeper)
            await hedge(keeper, -3, "=sold")
            until = start + timedelta(seconds=8)
            await submit(keeper, trial("t", against="new", slot_s=1, until=until), policy)
            while clock.time < until:
                await deal(keeper)
            await hedge(keeper, 1.5)
            await deal(keeper)

    asyncio.run(run())
    times = np.datetime64(first_s, "s") + np.arange(len(mids)) * np.timedelta64(10, "ms")
    pl.DataFrame({"time": times, "mid": mids}).write_csv(ticks := tmp_path / "ticks.csv")
    live, logs = tmp_path / "live", ("--requests", tmp_path / "live/requests.csv", "--ticks", ticks)
    assert lastlook("export", store, "--logs", live, "--from", start.isoformat()).exit_code == 0
    adjustments = pl.read_csv(live / "adjustments.csv", try_parse_dates=True)
    assert adjustments.select("quantity", "note").rows() == [
        (7, "opening position"),
        (-3, "'=sold"),
        (1.5, None),
    ]
    report = answer_of("pnl", *logs, "--adjustments", live / "adjustments.csv", "--slot-s", 1)
    value = cash + (7 + held) * mids[-1] - 7 * mid_at(start)
    assert report["total"] == pytest.approx(1e4 * value / mids[-1], abs=1e-6)
    assert report["instrument"] == BOOK  # so the page names the currencies
    assert report["markups"] == pytest.approx(markups)
    assert [arm["arm"] for arm in report["trial"]["arms"]] == ["main", "new"]
    assert report["trial"]["low"] < report["trial"]["lead"] < report["trial"]["high"]
    by_clients = {row["client"]: row["profit"] for row in answer_of("clients", *logs)["clients"]}
    assert by_clients == pytest.approx({row["client"]: row["profit"] for row in report["clients"]})


def test_calibrate_learns_from_a_price_test_in_a_moving_market(tmp_path, clock, caplog):
    """The table expects a sensitivity of 3, and has so little skew that nothing else shows it."""
    sensitivity, least_bp, markup_bp, seconds = 5, 0.2, 2.0, 86_400  # no offset is under the least
    ladder = {"sizes": [1], "requests_per_day": [2500], "price_sensitivity": [3]}
    ladder |= {"latency_ms": 100, "toxicity_bp": 0, "toxicity_decay": 0, "markout_bp": 0}
    config = base_config(
        **ladder, tick=1e-6, risk_aversion=1e-7, inventory_limit=400, market=MARKET
    )
    policy, random, start = Policy(solve(config)), np.random.default_rng(2), clock.time
    mids = MID * np.exp(random.normal(0, 2e-7, seconds).cumsum())
    spreads_bp = np.repeat(random.choice([0.4, 0.6, 1.0], seconds // 900), 900)

    async def offer(keeper, at_s):
        clock.time, side = start + timedelta(seconds=at_s), str(random.choice(["bid", "ask"]))
        market = {"mid": float(mids[int(at_s)]), "market_spread_bp": float(spreads_bp[int(at_s)])}
        view, width = keeper.view(policy), config.market.width(market["market_spread_bp"])
        shown = policy.ladder(Market(**market), view.held, view.terms("acme", None, markup_bp))
        quote = getattr(shown.levels[0], side)
        if (quote.offset_bp - markup_bp) / width < least_bp + random.exponential(1 / sensitivity):
            order = trade(at_s, "acme", side, 1, quote.price, **market, markup_bp=markup_bp)
            await submit(keeper, order, policy)

    async def run():
        async with keeping(tmp_path / "db", served=[policy]) as keeper:
            with patch("lastlook_service.books.trial_orders.token_hex", lambda _: "5eed"):
                await submit(keeper, trial("t", price_test=0.25), policy)
            for at_s in np.sort(random.uniform(1, seconds - 1, 10_000)).tolist():
                await offer(keeper, at_s)

    asyncio.run(run())
    assert lastlook("export", tmp_path / "db", "--logs", tmp_path).exit_code == 0
    times = np.datetime64("2030-01-01", "ms") + 1000 * np.arange(seconds)
    half = mids * spreads_bp / 2e4
    ticks = pl.DataFrame({"time": times, "bid": mids - half, "ask": mids + half})
    fitted = calibrate(tmp_path / "quotes.csv", tmp_path / "requests.csv", ticks, config).config
    assert "markups" not in caplog.text
    assert fitted.market.follow == pytest.approx(MARKET["follow"], abs=0.1)
    was_bp, now_bp = (
        each.quote(MID, 0, 0, market_spread_bp=0.6).levels[0].bid.offset_bp
        for each in (policy, Policy(solve(fitted)))
    )
    assert 1 / sensitivity < now_bp < 0.9 * was_bp
