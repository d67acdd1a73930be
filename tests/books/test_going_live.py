"""From a desk's trades in a trial, through the export, to its profit and its next table."""

import asyncio
import json
import time
from datetime import UTC, datetime, timedelta
from itertools import count
from unittest.mock import patch

import numpy as np
import polars as pl
import pytest

from lastlook import Policy, calibrate, solve
from lastlook.inputs import Market
from tests.books.stores import (
    BOOK,
    HASTY,
    MID,
    keeping,
    lastlook,
    submit,
    trade,
    trial,
    wider_variant,
)
from tests.models import MARKET, base_config, base_table
from tests.servers import serving, write_tables


def answer_of(*words):
    result = lastlook(*words, "--json")
    assert result.exit_code == 0, result.exception
    return json.loads(result.stdout)


def test_pnl_of_a_served_trial_is_the_change_in_cash_and_inventory(tmp_path):
    random, store = np.random.default_rng(1), tmp_path / "books.db"
    first_s = int(time.time()) - 60
    mids = (MID * np.exp(random.normal(0, 2e-6, 40_000).cumsum())).round(6).tolist()  # one in 10 ms
    cash, held, markups, numbers = 0.0, 0.0, 0.0, count()

    def mid_at(seconds):
        return mids[int((seconds - first_s) * 100)]

    def post(route, **body):
        return server.client.post(f"/v1/books/{BOOK}/{route}", json=body).raise_for_status().json()

    def hedge(quantity, **keys):
        nonlocal cash, held
        price = round(mid_at(time.time()) + 2e-5 * np.sign(quantity), 6)
        post("adjustments", request_id=f"h{next(numbers)}", quantity=quantity, price=price, **keys)
        cash, held = cash - quantity * price, held + quantity

    def deal():
        nonlocal cash, held, markups
        number, now, side = next(numbers), time.time(), str(random.choice(["bid", "ask"]))
        keys = {"client": f"c{number % 3}", "markup_bp": 0.4 * (number % 3), "mid": mid_at(now)}
        quote = post("quote", **keys)
        price = quote["levels"][0][side]["price"] + random.choice([0, 0, 3e-4, -3e-4])
        keys |= {"side": side, "size": 1, "price": round(price, 5), "arm": quote.get("arm")}
        keys |= {"request_time": datetime.fromtimestamp(now, UTC).isoformat()}
        if (answer := post("trades", request_id=str(number), **keys))["accepted"]:
            bought = 1 if side == "bid" else -1
            cash, held = cash - bought * answer["fill_price"], held + bought
            markups += keys["markup_bp"]

    tables = write_tables(tmp_path / "tables", base_table(inventory_limit=40), wider_variant())
    with serving(tables, "--store", store, *HASTY) as server:
        post("adjustments", request_id="before", quantity=7)
        start = datetime.now(UTC)
        deal()
        hedge(-3, note="=sold")
        keys = {"request_id": "t", "model": BOOK, "against": "new", "slot_s": 1}
        until_s = int(time.time()) // 2 * 2 + 6
        keys["until"] = datetime.fromtimestamp(until_s, UTC).isoformat()
        server.client.post("/v1/trials", json=keys).raise_for_status()
        while time.time() < until_s:
            deal()
            time.sleep(0.02)
        hedge(1.5)
        deal()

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
    value = cash + (7 + held) * mids[-1] - 7 * mid_at(adjustments["time"][0].timestamp())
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
