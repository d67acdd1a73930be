"""`lastlook export --logs`, against the quotes that were served and the clients' true habits."""

import asyncio
import csv
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from lastlook import Policy, calibrate, clients
from tests.books.stores import (
    BOOK,
    MID,
    adjustment,
    control,
    keeping,
    lastlook,
    record,
    submit,
    trade,
)
from tests.calibration.desk import fit
from tests.models import small_portfolio

START = datetime(2026, 1, 5, tzinfo=UTC)
SECOND = timedelta(seconds=1)


def export(location, folder, *flags):
    result = lastlook("export", location, "--logs", folder, *flags)
    assert result.exit_code == 0, result.exception
    texts = ((folder / f"{name}.csv").read_text("utf-8") for name in ("requests", "quotes"))
    return [list(csv.DictReader(text.splitlines())) for text in texts]


def in_force(quotes, time, tier=None):
    """The bid and ask of the smallest size, by the last row at or before a time."""
    rows = (row for row in quotes if float(row["size"]) == 1 and row.get("tier") == tier)
    last = [row for row in rows if datetime.fromisoformat(row["time"]) <= time][-1]
    return tuple(float(last[side]) if last[side] else None for side in ("bid", "ask"))


def top(quote):
    return tuple(side and side.price for side in (quote.levels[0].bid, quote.levels[0].ask))


def test_quotes_follow_the_book_by_the_callers_clock_and_net_of_markups(location, tmp_path, policy):
    flat = policy.quote(MID, 0, 0)
    keys = {"quote_age_ms": 250, "quote_mid": MID, "quote_id": "=q", "markup_bp": 0.5}
    keys["request_time"] = START
    hit = policy.quote(MID, 0, 0, markup_bp=1.5).levels[0].bid.price
    late = START + 60 * SECOND
    _, fill, _, rejection, _ = record(
        location,
        policy,
        control("wide", widen_bp=1.0),
        trade(1, "=007", price=hit, **keys),
        adjustment(2, 20),
        trade(3, "=007", price=1.0844, request_time=late),
        trade(4, size=2e6, request_time=late + SECOND),
    )
    (filled, rejected), quotes = export(location, tmp_path / "logs")
    assert (filled["time"], filled["quote_time"]) == (
        "2026-01-05T00:00:00.000000Z",
        "2026-01-04T23:59:59.750000Z",
    )
    assert (filled["client"], filled["quote_id"], "tier" in filled) == ("'=007", "'=q", False)
    assert float(filled["price"]) == pytest.approx(top(flat)[0], abs=1e-5)
    assert filled["fill_price"] == filled["price"]
    assert (rejected["reason"], rejected["fill_price"]) == ("slippage", "")
    assert in_force(quotes, START - SECOND / 4) == top(flat)
    assert in_force(quotes, START + 30 * SECOND) == top(policy.quote(MID, 21, fill.score))
    assert in_force(quotes, late + SECOND) == top(policy.quote(MID, 21, rejection.score))


def test_without_a_quote_mid_the_slippage_gives_it(tmp_path, policy):
    price = policy.quote(MID, 0, 0).levels[0].bid.price
    (entry,) = record(
        tmp_path / "db", policy, trade(1, price=price, mid=MID - 3e-5, quote_age_ms=9)
    )
    (request,), quotes = export(tmp_path / "db", tmp_path)
    assert datetime.fromisoformat(request["time"]) == entry.time
    assert (quotes[0]["time"], float(quotes[0]["bid"])) == (request["quote_time"], price)
    assert float(quotes[0]["mid"]) == pytest.approx(MID, abs=1e-8)


def test_states_keep_the_journals_order_when_callers_clocks_differ_a_little(tmp_path, policy):
    early = trade(2, size=10, request_time=START - SECOND / 10)
    record(tmp_path / "db", policy, trade(1, request_time=START), early, adjustment(3, 9))
    _, quotes = export(tmp_path / "db", tmp_path)
    assert in_force(quotes, START + 60 * SECOND) == top(policy.quote(MID, 20, 0))


def test_halted_time_is_not_on_offer(tmp_path, desk, clock):
    start = clock.time

    def at(seconds, order):
        clock.time = start + seconds * SECOND
        return record(tmp_path / "db", desk, order)[0]

    at(0, trade(1, tier="fast", volatility_bp=92))
    at(10, control("a", tier="fast", halted=True, until=start + 20 * SECOND))
    at(30, control("b", halted=True))
    at(40, control("c", halted=False))
    at(50, control("d", client="acme", halted=True))
    at(60, trade(2, "other", tier="=slow", side="ask", volatility_bp=99))
    _, quotes = export(tmp_path / "db", tmp_path)
    long = {tier: top(desk.quote(MID, 1, 0, 92, tier=tier)) for tier in ("fast", "=slow")}
    for seconds, fast, slow in [(5, 1, 1), (15, 0, 1), (25, 1, 1), (35, 0, 0), (55, 1, 1)]:
        time = start + seconds * SECOND
        assert in_force(quotes, time, "fast") == (long["fast"] if fast else (None, None))
        assert in_force(quotes, time, "'=slow") == (long["=slow"] if slow else (None, None))
    last = in_force(quotes, start + 61 * SECOND, "fast")
    assert last == top(desk.quote(MID, 0, 0, 99, tier="fast"))


def test_a_fill_in_another_pair_moves_a_portfolios_quotes(tmp_path, clock):
    policies = {table.config.name: Policy(table) for table in small_portfolio().tables}
    ours, start = policies["EURUSD"], clock.time

    async def run():
        async with keeping(tmp_path / "db", served=list(policies.values())) as keeper:
            await submit(keeper, trade(1, price=1.099, mid=1.1), ours)
            clock.time += 10 * SECOND
            order = trade(2, size=5, price=164.9, mid=165.0, tier="firm")
            return await submit(keeper, order, policies["EURJPY"], "EURJPY")

    exposure = asyncio.run(run()).exposure
    assert "Give --book one of" in str(
        lastlook("export", tmp_path / "db", "--logs", tmp_path).exception
    )
    requests, quotes = export(tmp_path / "db", tmp_path, "--book", "eur/usd")
    flat, long = (top(ours.quote(1.1, ours.shared_risk.position(y), 0)) for y in ({}, exposure))
    assert len(requests) == 1
    assert in_force(quotes, start) == flat != long == in_force(quotes, start + 11 * SECOND)


def test_a_change_of_tiers_keeps_the_streams_apart(tmp_path, policy, desk, caplog):
    record(tmp_path / "db", policy, trade(1, request_time=START))
    record(tmp_path / "db", desk, trade(2, tier="fast", request_time=START + SECOND))
    requests, quotes = export(tmp_path / "db", tmp_path)
    assert [row["tier"] for row in requests] == ["untiered", "fast"]
    assert {row["tier"] for row in quotes if row["time"] < requests[1]["time"]} == {"untiered"}
    assert in_force(quotes, START + SECOND, "fast") == top(desk.quote(MID, 1, 0, 100, tier="fast"))
    assert "Calibrate with --clients" in caplog.text


def test_mistakes_are_refused_and_nothing_is_written(tmp_path, policy):
    store, logs = tmp_path / "db", tmp_path / "logs"
    record(store, policy, trade(1))
    policy.table.save(tmp_path / "table.npz")
    for message, words in {
        "has no book 'GBPUSD'. Give --book one of EURUSD": [store, "--book", "GBPUSD"],
        "no trades between": [store, "--to", "2020-01-01"],
        "Leave out --out": [store, "--client", "acme"],
        "is no store": [tmp_path / "table.npz"],
    }.items():
        assert message in str(lastlook("export", *words, "--logs", logs).exception)
    assert not logs.exists()
    (logs / "quotes.csv").mkdir(parents=True)
    assert "is a folder" in str(lastlook("export", store, "--logs", logs).exception)
    assert [path.name for path in logs.iterdir()] == ["quotes.csv"]


def test_the_logs_give_back_clients_that_the_table_had_wrong(tmp_path, policy):
    """The table expects a sensitivity of 3 and no mark-out."""
    per_day, sensitivity, markout_bp, days, tightest_bp = 2500, 1.8, 0.3, 1, -0.3
    random = np.random.default_rng(0)
    count = random.poisson(2 * days * per_day * np.exp(-sensitivity * tightest_bp))
    second = np.sort(random.choice(days * 86_400 - 100, count, replace=False))
    level_bp = random.normal(0, 20 / 86_400**0.5, days * 86_400)

    async def run():
        inventory, scores, level, passed = 0.0, [0.0] * 10, 0.0, 0
        async with keeping(tmp_path / "db", served=[policy]) as keeper:
            for n, at in enumerate(second.tolist()):
                level, passed = level + level_bp[passed : at + 1].sum(), at + 1
                mid, client, side = MID * np.exp(level / 1e4), n % 10, random.choice(["bid", "ask"])
                quote = getattr(policy.quote(mid, inventory, scores[client]).levels[0], side)
                widest_bp = tightest_bp + random.exponential(1 / sensitivity)
                if quote and quote.offset_bp < widest_bp:
                    keys = {"quote_age_ms": 100, "request_time": START + (at + 0.5) * SECOND}
                    order = trade(n, f"00{client}", str(side), 1, quote.price, float(mid), **keys)
                    entry = await submit(keeper, order, policy, BOOK)
                    inventory, scores[client] = entry.inventory, entry.score
                    level_bp[at + 1 : at + 11] -= (1 if side == "bid" else -1) * markout_bp / 10

    asyncio.run(run())
    export(tmp_path / "db", tmp_path)
    time = np.datetime64("2026-01-05", "ms") + 1000 * np.arange(len(level_bp))
    ticks = pl.DataFrame({"time": time, "mid": MID * np.exp(level_bp.cumsum() / 1e4)})
    report = clients(tmp_path / "requests.csv", ticks)
    assert sorted(report.tier_of) == [f"00{client}" for client in range(10)]
    logs = tmp_path / "quotes.csv", tmp_path / "requests.csv", ticks
    ladder = calibrate(*logs, policy.table.config, clients=report, max_step=3).config.ladder
    assert ladder.price_sensitivity[0] == pytest.approx(sensitivity, rel=0.15)
    assert ladder.requests_per_day[0] == pytest.approx(per_day, rel=0.15)
    assert ladder.markout_bp[0] == pytest.approx(markout_bp, abs=0.1)
    without_ticks = fit(*logs[:2])["ladder"][0]["markout_bp"]
    assert without_ticks["value"] == pytest.approx(markout_bp, abs=0.1)
