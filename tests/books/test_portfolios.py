"""The books of a portfolio's pairs, on both stores."""

import asyncio
import dataclasses
import random
from fractions import Fraction

import msgspec
import pytest

from lastlook import Policy, Portfolio, RequestError
from lastlook_service.books.audit import AuditError
from lastlook_service.books.bodies import ConflictError
from lastlook_service.books.journal import seal
from lastlook_service.books.stores.redis_scripts import JOURNAL
from lastlook_service.books.stores.store import StoreError
from tests.books.editors import SqliteEditor
from tests.books.stores import (
    adjustment,
    audit,
    journal,
    keeping,
    leaving,
    record,
    record_unchecked,
    stale_trade,
    trade,
)
from tests.models import small_portfolio

MIDS = {"EURUSD": 1.1, "USDJPY": 150.0, "EURJPY": 165.0}


@pytest.fixture(scope="module")
def portfolio():
    return Portfolio(small_portfolio())


def order(request_id, pair, side="bid", size=1, bp_better=-5):
    """By default at a price so poor for the client that it fills if there is room."""
    mid = MIDS[pair]
    price = round(mid * (1 + (1 if side == "bid" else -1) * bp_better / 1e4), 5 if mid < 2 else 3)
    tier = "fast" if pair == "EURJPY" else None
    return trade(request_id, "acme", side, size, price, mid, tier=tier)


def send(keeper, portfolio, request_id, pair, *terms):
    return keeper.submit(pair, order(request_id, pair, *terms), portfolio.policies[pair])


def exposure_now(location, portfolio):
    async def run():
        async with keeping(location) as keeper:
            return (await keeper.fresh(portfolio.policies["EURUSD"])).holdings.exposure

    return asyncio.run(run())


def test_books_decide_as_a_caller_who_kept_the_exposure_would(location, portfolio):
    rng = random.Random(5)
    orders = [
        (rng.choice(list(MIDS)), rng.choice(["bid", "bid", "ask"]), rng.choice([0.3, 2, 5]), bp)
        for bp in rng.choices([-5, 0, 3], k=200)
    ]

    async def run():
        async with keeping(location) as keeper:
            sent = (send(keeper, portfolio, n, *terms) for n, terms in enumerate(orders))
            return await asyncio.gather(*sent)

    entries = asyncio.run(run())
    held, scores = dict.fromkeys(("EUR", "JPY", "USD"), Fraction(0)), dict.fromkeys(MIDS, 0.0)
    for (pair, *_), entry in zip(orders, entries, strict=True):
        request = (entry.side, entry.size, entry.price, entry.mid)
        exposure = {currency: float(amount) for currency, amount in held.items()}
        decision = portfolio.validate(pair, *request, exposure, scores[pair], tier=entry.tier)
        assert (entry.reason, entry.fill_price) == (decision.reason, decision.fill_price)
        scores[pair] = decision.score
        if entry.accepted:
            bought = Fraction(str(entry.size)) * (1 if entry.side == "bid" else -1)
            held[pair[:3]] += bought
            held[pair[3:]] -= bought * Fraction(str(entry.fill_price))
        assert entry.exposure == {"EUR": float(held["EUR"]), "JPY": float(held["JPY"])}
    assert {entry.reason for entry in entries} == {None, "slippage", "inventory_limit"}
    assert exposure_now(location, portfolio) == entries[-1].exposure
    assert sum(report.sequence for report in audit(location).values()) == 200


def test_trades_that_race_in_two_pairs_on_two_servers_stay_within_a_limit(redis, portfolio):
    async def buy(keeper, pair):
        return [await send(keeper, portfolio, f"{id(keeper)} {n}", pair) for n in range(20)]

    async def run():
        async with keeping(redis.url) as one, keeping(redis.url) as two:
            # With the yen long, the euro's limit is the one that binds.
            await one.submit(
                "USDJPY", adjustment("yen", -15, price=150.0), portfolio.policies["USDJPY"]
            )
            pairs = ("EURUSD", "EURJPY")
            return await asyncio.gather(*(buy(k, pair) for k in (one, two) for pair in pairs))

    entries = [entry for each in asyncio.run(run()) for entry in each]
    assert sorted(e.exposure["EUR"] for e in entries if e.accepted) == list(range(1, 31))
    assert exposure_now(redis.url, portfolio)["EUR"] == 30
    audit(redis.url)


def test_a_trade_that_was_decided_before_another_pairs_fill_is_not_stored(redis, portfolio):
    async def run():
        async with keeping(redis.url) as one, keeping(redis.url) as two:
            await send(one, portfolio, "stores the table", "EURUSD")
            commit = one.store.append

            async def overtaken_once(*draft):
                one.store.append = commit
                await two.submit("EURJPY", adjustment("all", 29, price=165.0), None)
                return await commit(*draft)

            await send(two, portfolio, "opens the book", "EURJPY", "bid", 1, 50)
            one.store.append = overtaken_once
            return await send(one, portfolio, "late", "EURUSD")

    assert asyncio.run(run()).reason == "inventory_limit"


def test_a_book_joins_and_leaves_a_portfolio_with_nothing_lost(location, portfolio, policy):
    yen, euro = portfolio.policies["USDJPY"], portfolio.policies["EURUSD"]
    alone = Policy(dataclasses.replace(yen.table, shared_risk=None))
    (first,) = record(location, policy, trade("alone", size=2))
    record(location, alone, adjustment("alone", 3, price=100.0), book="USDJPY")
    assert exposure_now(location, portfolio) == {"EUR": 2, "JPY": -450}  # at the config's rates

    retry, joined = record(location, euro, trade("alone", size=2), order("joined", "EURUSD"))
    assert (retry, joined.inventory, joined.exposure) == (first, 3, {"EUR": 3, "JPY": -450})
    with pytest.raises(RequestError, match=r"^price: is needed in a portfolio"):
        record(location, yen, adjustment(2, -1), book="USDJPY")
    priced, unpriced = record_unchecked(
        location, yen, adjustment(1, -1, price=151.0), adjustment(2, -1), book="USDJPY"
    )
    assert (priced.exposure["JPY"], unpriced.exposure["JPY"]) == (-299, -149)
    with pytest.raises(RequestError, match=r"^price.*far from 150"):
        record(location, yen, adjustment(3, 1, price=1 / 150), book="USDJPY")
    with pytest.raises(RequestError, match=r"^price.*has this request_id"):
        record(location, yen, adjustment(1, -1, price=152.0), book="USDJPY")

    _, left = record(location, alone, leaving(), order("left", "USDJPY"), book="USDJPY")
    assert (left.inventory, left.exposure) == (2, None)
    assert record(location, euro, order("back", "EURUSD"))[0].exposure == {"EUR": 4, "JPY": -300}
    assert {book: r.sequence for book, r in audit(location).items()} == {"EURUSD": 3, "USDJPY": 5}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pair_sequences": [0, 0, 0]}, "but the replay gives"),
        ({"pair_sequences": [0, 0, 2]}, "follows entry 2 of EURJPY, which is missing"),
        ({"pair_sequences": [0, 0]}, "does not list the pairs"),
        ({"exposure": {"EUR": 1.0, "JPY": 0.0}}, "exposure is"),
    ],
)
def test_the_audit_checks_the_exposure_against_the_other_journals(
    tmp_path, portfolio, change, message
):
    path = tmp_path / "books.db"
    record(path, portfolio.policies["EURJPY"], order(1, "EURJPY", size=5), book="EURJPY")
    record(path, portfolio.policies["EURUSD"], order(1, "EURUSD"))
    forged = msgspec.structs.replace(journal(path)[0], hash="", **change)
    SqliteEditor(path).set_lines({1: seal(forged, "")}, forged.hash)
    with pytest.raises(AuditError, match=f"^EURUSD, entry 1: .*{message}"):
        audit(path)


def test_no_pair_is_quoted_or_traded_while_another_has_lost_its_journal(redis, portfolio):
    record(redis.url, portfolio.policies["EURJPY"], order(1, "EURJPY"), book="EURJPY")
    redis.client.delete(JOURNAL + "EURJPY")
    with pytest.raises(StoreError, match="journal of EURJPY"):
        exposure_now(redis.url, portfolio)
    with pytest.raises(StoreError, match="EURJPY"):
        record(redis.url, portfolio.policies["EURUSD"], order(1, "EURUSD"))


def test_a_server_without_the_portfolios_file_keeps_what_a_pair_has_paid(location, portfolio):
    async def adjust(request_id, price):
        async with keeping(location) as keeper:
            await keeper.submit("USDJPY", adjustment(request_id, -1, price=price), None)

    record(location, portfolio.policies["USDJPY"], adjustment(1, 20, price=160.0), book="USDJPY")
    for price in (None, 1e308):
        with pytest.raises(RequestError, match=r"^price"):
            asyncio.run(adjust(2, price))
    asyncio.run(adjust(2, 161.0))
    assert exposure_now(location, portfolio)["JPY"] == -20 * 160 + 161
    assert audit(location)["USDJPY"].sequence == 2


def test_a_server_whose_table_ignores_the_portfolio_refuses_its_pairs(location, portfolio, policy):
    euro, yen = portfolio.policies["EURUSD"], portfolio.policies["USDJPY"]
    risk = msgspec.structs.replace(yen.shared_risk, pairs=("USDJPY", "EURJPY"))
    without_euro = Policy(dataclasses.replace(yen.table, shared_risk=risk))
    (first,) = record(location, euro, adjustment(1, 20, price=1.2))
    assert first.pairs == list(MIDS)
    for table, book, refused in [
        (policy, "EURUSD", stale_trade(1)),
        (policy, "EURUSD", trade(1)),
        (policy, "EURUSD", adjustment(2, 1)),
        (without_euro, "USDJPY", order(1, "USDJPY")),
        (None, "USDJPY", adjustment(1, 1, price=150.0)),
    ]:
        with pytest.raises(ConflictError, match=r"is in a portfolio with .*leave_portfolio"):
            record(location, table, refused, book=book)
    assert exposure_now(location, portfolio) == first.exposure
    assert record(location, euro, order("as before", "EURUSD"))[0].pairs is None

    assert record(location, policy, leaving(), trade(1))[1].inventory == 22
    assert record(location, without_euro, order(1, "USDJPY"), book="USDJPY")[0].accepted
    record(location, yen, order("with the euro again", "USDJPY"), book="USDJPY")
    with pytest.raises(ConflictError):
        record(location, policy, trade(2))
    audit(location)


def test_a_cross_can_be_hedged_through_its_legs_for_years(tmp_path, portfolio):
    """Each pair's own inventory then grows without end, while the exposure stays flat."""

    def adjust(request_id, pair, quantity):
        policy = portfolio.policies[pair]
        order = adjustment(request_id, quantity, price=MIDS[pair])
        return record_unchecked(path, policy, order, book=pair)[0]

    path, yen = tmp_path / "books.db", portfolio.policies["USDJPY"]
    for year in range(8):
        adjust(year, "EURJPY", 20_000)
        adjust(year, "EURUSD", -20_000)
        last = adjust(year, "USDJPY", -22_000)
    assert last.inventory == -176_000
    assert last.exposure == pytest.approx({"EUR": 0, "JPY": 0}, abs=1e-6)
    with pytest.raises(RequestError, match=r"^quantity.*in millions: 0.5, if that was units"):
        record(path, yen, adjustment("in units", 500_000, price=150.0), book="USDJPY")
    with pytest.raises(RequestError, match=r"^quantity"):  # though it shortens the pair's own
        record(path, yen, adjustment("in units", 25_000, price=150.0), book="USDJPY")
    assert record(path, yen, adjustment("real", -50, price=150.0), book="USDJPY")
    audit(path)


def test_each_exposure_is_a_state_of_its_own(tmp_path, portfolio):
    async def states():
        async with keeping(tmp_path / "books.db") as keeper:
            for n in range(4):
                yield (await keeper.fresh(portfolio.policies["USDJPY"])).token()
                await send(keeper, portfolio, n, "EURUSD", "ask")

    async def run():
        return {state async for state in states()}

    assert len(asyncio.run(run())) == 4


def test_a_fill_in_one_pair_wakes_a_caller_who_waits_on_another(location, portfolio):
    async def run():
        async with keeping(location) as keeper:
            before = await keeper.fresh(portfolio.policies["EURUSD"])
            state, woken = before.token(), keeper.changed(before)
            await send(keeper, portfolio, 1, "USDJPY")
            await asyncio.wait_for(woken, 30)
            after = await keeper.fresh(portfolio.policies["EURUSD"])
            assert (after.head.sequence, after.token() != state) == (0, True)
            assert after.held.priced_inventory != before.held.priced_inventory

    asyncio.run(run())
