"""`lastlook export --logs`, against the quotes that were served and the clients' true habits."""

import asyncio
import csv
from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np
import polars as pl
import pytest

from lastlook import Policy, calibrate, clients
from lastlook_service.books.trials import current_slot
from tests.books.stores import (
    BOOK,
    MID,
    adjustment,
    control,
    desk_table,
    keeping,
    lastlook,
    outside_trade,
    record,
    submit,
    trade,
    trial,
    wider_variant,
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


def test_quotes_follow_the_book_by_the_callers_clock_without_markups(location, tmp_path, policy):
    quote = partial(policy.quote, MID, markup_bp=0.75)  # the widening that all clients had
    keys = {"quote_age_ms": 250, "quote_mid": MID, "quote_id": "=q", "markup_bp": 0.5}
    keys["request_time"] = START
    hit = policy.quote(MID, 0, 0, markup_bp=1.5).levels[0].bid.price
    late = START + 60 * SECOND
    _, _, fill, _, rejection, _ = record(
        location,
        policy,
        control("wide", widen_bp=0.75),
        control("wider", client="=007", widen_bp=1.0),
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
    assert [float(filled[key]) for key in ("price", "fill_price", "markup_bp")] == [hit, hit, 0.75]
    assert (rejected["reason"], rejected["fill_price"]) == ("slippage", "")
    assert in_force(quotes, START - SECOND / 4) == top(quote(0, 0))
    assert in_force(quotes, START + 30 * SECOND) == top(quote(21, fill.score))
    assert in_force(quotes, late + SECOND) == top(quote(21, rejection.score))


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


def test_time_halted_for_volatility_is_not_on_offer(tmp_path, clock):
    start, desk = clock.time, Policy(desk_table(above_volatility_range="halt"))

    async def run():
        async with keeping(tmp_path / "db", served=[desk]) as keeper:
            await submit(keeper, trade(1, tier="fast", volatility_bp=92), desk)
            for seconds, volatility_bp in [(10, 150), (40, 150), (50, 92), (60, 101), (80, 92)]:
                clock.time = start + seconds * SECOND
                keeper.market_halts.see(keeper.view(desk), volatility_bp, None)  # as a quote does
                if seconds == 60:
                    await submit(keeper, trade(2, tier="fast", volatility_bp=101), desk)
            clock.time += 20 * SECOND
            await submit(keeper, trade(3, tier="fast", volatility_bp=92), desk)

    asyncio.run(run())
    _, quotes = export(tmp_path / "db", tmp_path)
    shown = [in_force(quotes, start + seconds * SECOND, "fast") for seconds in range(5, 100, 10)]
    long, none = top(desk.quote(MID, 1, 0, 92, tier="fast")), (None, None)
    assert shown == [long, *[none] * 4, long, none, none, long, long]


@pytest.mark.parametrize("kind", [{"against": "new"}, {"against": "outside"}, {"price_test": 0.25}])
def test_each_slot_has_its_own_offer_even_if_no_request_came(tmp_path, policy, clock, kind):
    start, store, variant = clock.time, tmp_path / "db", Policy(wider_variant())
    record(store, policy, trade("before", size=99))
    clock.time += 10 * SECOND
    (started,) = record(store, policy, trial("t", slot_s=10, **kind), variants=[variant])
    clock.time = start + 205 * SECOND
    other = kind.get("against", "main")
    last = (outside_trade if other == "outside" else trade)("other", arm=other)
    record(store, policy, last, variants=[variant])
    requests, quotes = export(store, tmp_path)
    assert [row["arm"] for row in requests] == ["", other]
    for time in (start + seconds * SECOND for seconds in range(15, 200, 10)):
        slot = current_slot((started,), time)
        level = (variant if slot.arm == "new" else policy).quote(MID, 0, 0).levels[0]
        gain_bp = (slot.margin_scales([None]).get(None, 1) - 1) * policy.table.margin_bp[0, 0]
        half = MID * (level.bid.offset_bp + gain_bp) / 1e4
        prices = (None, None) if slot.arm == "outside" else (MID - half, MID + half)
        assert in_force(quotes, time) == pytest.approx(prices, abs=5e-6)


def test_a_closed_desk_offers_no_slots_and_the_rows_stream(tmp_path, policy, clock, monkeypatch):
    start, store = clock.time, tmp_path / "db"
    record(store, policy, trial("t", price_test=0.25, for_s=1e6), trade("friday"))
    clock.time += timedelta(days=2, seconds=30)
    times = [clock.time + (n ^ 1) * SECOND for n in range(30)]  # each two are swapped
    record(store, policy, *(trade(n, request_time=time) for n, time in enumerate(times)))
    requests, quotes = export(store, tmp_path)
    hours = {(datetime.fromisoformat(row["time"]) - start) // (3600 * SECOND) for row in quotes}
    assert hours == {0, 48}
    monkeypatch.setattr("lastlook_service.books.export_logs._MAX_HELD_BACK", 10)
    assert export(store, tmp_path) == [requests, quotes]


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
    smallest = calibrate(*logs, policy.table.config, clients=report).estimates["ladder"][0]
    assert (
        smallest["price_sensitivity"]["low"]
        < sensitivity
        < smallest["price_sensitivity"]["high"]
        < 3
    )
    assert smallest["requests_per_day"]["low"] < per_day < smallest["requests_per_day"]["high"]
    assert smallest["markout_bp"]["estimate"] == pytest.approx(markout_bp, abs=0.1)
    without_ticks = fit(*logs[:2])["ladder"][0]["markout_bp"]
    assert without_ticks["value"] == pytest.approx(markout_bp, abs=0.1)
