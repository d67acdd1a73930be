"""The rules of a book. Every test runs on both stores."""

import asyncio
import random
from datetime import UTC, datetime, timedelta
from fractions import Fraction

import pytest

from lastlook import Policy, RequestError
from lastlook.policy import replaying
from lastlook_service.books import batches
from lastlook_service.books.decide import UnknownBookError
from lastlook_service.books.stores.store import NO_HEAD, StoreError
from tests.books.stores import (
    BOOK,
    CLOCK,
    MID,
    adjustment,
    audit,
    control,
    journal,
    keeping,
    record,
    record_unchecked,
    stale_trade,
    submit,
    trade,
    trial,
)
from tests.models import base_table


def at_once(location, policy, orders):
    async def run():
        async with keeping(location) as keeper:
            answers = [submit(keeper, order, policy) for order in orders]
            return await asyncio.gather(*answers, return_exceptions=True)

    return asyncio.run(run())


def test_a_batch_of_several_books_decides_as_its_requests_would_one_by_one(tmp_path, policy):
    rng, other = random.Random(2), Policy(base_table(inventory_limit=20))
    makers = trade, trade, stale_trade, lambda n: adjustment(n, rng.choice([-3, 2]))
    tables = policy, policy, other
    sent = [(rng.choice([BOOK, BOOK, "OTHER"]), rng.choice(makers)(n)) for n in range(200)]
    sent = [(*each, rng.choice(tables)) for each in sent]

    async def run(name, size):
        async with keeping(tmp_path / name) as keeper:
            keeper.clock = lambda: datetime(2026, 1, 5, tzinfo=UTC)
            for start in range(0, len(sent), size):
                await asyncio.gather(*(keeper.submit(*each) for each in sent[start : start + size]))

    asyncio.run(run("together", 200))
    asyncio.run(run("apart", 1))
    for book in (BOOK, "OTHER"):
        assert journal(tmp_path / "together", book) == journal(tmp_path / "apart", book) != []


def test_a_book_decides_as_a_caller_who_kept_the_state_would(location, policy):
    rng = random.Random(1)
    orders = [
        trade(
            n,
            client=rng.choice("abc"),
            side=rng.choice(["bid", "bid", "ask"]),
            size=rng.choice([0.3, 1, 5, 20, 21]),
            price=round(MID + rng.randint(-25, 25) * 1e-5, 5),
        )
        for n in range(600)  # several batches
    ]
    entries = at_once(location, policy, orders)
    inventory, scores = 0.0, {}
    for sequence, (order, entry) in enumerate(zip(orders, entries, strict=True), 1):
        score = scores.get(order.client, 0.0)
        decision = policy.validate(order.side, order.size, order.price, MID, inventory, score)
        before = (entry.sequence, entry.inventory_before, entry.score_before)
        assert before == (sequence, inventory, score)
        assert all(getattr(entry, f) == getattr(decision, f) for f in decision.__struct_fields__)
        inventory, scores[order.client] = decision.inventory, decision.score
    assert {entry.reason for entry in entries} == {None, "size", "slippage", "inventory_limit"}
    assert journal(location) == entries
    assert audit(location)[BOOK].inventory == inventory


def test_requests_that_race_for_the_last_room_do_not_pass_the_limit(location, policy):
    entries = at_once(location, policy, [trade(n, client=f"c{n}") for n in range(60)])
    assert [entry.reason for entry in entries] == [None] * 40 + ["inventory_limit"] * 20
    assert entries[-1].inventory == 40


def test_inventory_is_exact(location, policy):
    assert record(location, policy, *(trade(n, size=0.1) for n in range(10)))[-1].inventory == 1
    rng = random.Random(2)
    quantities = [Fraction(rng.randint(-(10**11), 10**11), 10**9) for _ in range(300)]
    entries = at_once(location, policy, [adjustment(n, q) for n, q in enumerate(quantities)])
    assert entries[-1].inventory == float(1 + sum(quantities))


@pytest.mark.parametrize("quantity", [0, 1e-10, 2, 1e308, -2e6])
def test_an_adjustment_that_cannot_be_exact_is_refused(location, policy, quantity):
    record(location, policy, adjustment("first", 1))
    record_unchecked(location, None, adjustment("large", 999_998))
    with pytest.raises(RequestError, match=r"^quantity"):
        record(location, None, adjustment("second", quantity))
    assert len(journal(location)) == 2


@pytest.mark.parametrize("sign", [1, -1])
def test_an_adjustment_in_units_is_refused_and_a_real_position_is_not(location, policy, sign):
    record(location, policy, trade(1))
    for table in (policy, None):
        for quantity in (1001, 25_000, 3_400_000):
            with pytest.raises(RequestError, match=r"^quantity.*in millions.*in parts"):
                record(location, table, adjustment("units", sign * quantity))
    parts = [adjustment(n, sign * 400) for n in range(3)]  # ten times the limit
    entries = record(location, policy, *parts, adjustment("back", -sign * 1200))
    assert [each.inventory - 1 for each in entries] == [sign * 400, sign * 800, sign * 1200, 0]


def test_a_mid_far_from_the_last_fills_is_refused_until_it_is_confirmed(location, policy, clock):
    def at(mid, request_id="far", **keys):
        return trade(request_id, mid=mid, price=round(mid * 0.999, 5), **keys)

    # A first mid that is wrong, and so fills nothing, counts for nothing.
    wrong, first = record(location, policy, trade("wrong", mid=1.27), at(1.083, "first"))
    assert (wrong.reason, first.accepted) == ("off_market", True)
    for mid in (1.27, 0.923, 1.083 * 1.051, 1.083 * 0.949):
        with pytest.raises(RequestError, match=r"^mid: .* over 5% from 1\.083.*an adjustment"):
            record(location, policy, at(mid))
    near = at(1.083 * 0.951, "down"), at(1.083 * 0.951 * 1.049, "up")
    assert all(entry.accepted for entry in record(location, policy, *near))

    gap, filled = record(location, policy, adjustment("gap", 0, mid=0.9), at(0.923))
    assert (gap.inventory, filled.accepted) == (3, True)
    clock.time += timedelta(days=6)
    assert record(location, policy, at(1.083, "first")) == [first]
    with pytest.raises(RequestError, match=r"from 0\.923"):
        record(location, policy, at(1.083, "new"))
    clock.time += timedelta(days=1)
    assert record(location, policy, at(1.083, "new"))[0].accepted
    assert audit(location)[BOOK].sequence == 7


def test_a_book_that_holds_units_is_audited_and_put_right(location, policy):
    record(location, policy, trade("before"))
    record_unchecked(location, None, adjustment("units", 500_000))
    (filled,) = record(location, replaying(policy.table), trade("then", side="ask"))
    assert audit(location)[BOOK].inventory == filled.inventory == 500_000

    assert record(location, policy, trade("then", side="ask")) == [filled]
    with pytest.raises(RequestError, match=r"holds 500000 millions.*post an adjustment"):
        record(location, policy, trade("now", side="ask"))
    for quantity in (1, -900_000):
        with pytest.raises(RequestError, match="millions"):
            record(location, policy, adjustment("worse", quantity))
    steps = adjustment("some", -200_000), adjustment("rest", -299_999.5), trade("now", side="ask")
    assert [e.inventory for e in record(location, policy, *steps)] == [300_000, 0.5, -0.5]
    assert audit(location)[BOOK].sequence == 6


@pytest.mark.parametrize("order", [trade("x"), stale_trade("x"), adjustment("x", 3)])
def test_a_retry_gets_the_first_answer_and_changes_nothing(location, policy, order):
    first, twin, other = at_once(location, policy, [order, order, trade("y")])
    assert first == twin == record(location, policy, order)[0]
    assert journal(location) == [first, other]


def test_a_retry_is_found_before_any_check_against_the_table(location, policy):
    (first,) = record(location, policy, trade("x"))
    retries = [trade("x", mid=1.09), trade("x", mid=-1.0), trade("x", volatility_bp=1e6)]
    assert record(location, policy, *retries) == [first] * 3
    assert record(location, None, trade("x")) == [first]


def test_without_a_table_a_book_takes_adjustments_alone(location, policy):
    with pytest.raises(UnknownBookError):
        record(location, None, adjustment("h", -1))
    record(location, policy, trade("x"))
    assert record(location, None, adjustment("h", -1))[0].inventory == 0
    with pytest.raises(UnknownBookError):
        record(location, None, trade("y"))


@pytest.mark.parametrize(
    ("first", "second", "field"),
    [
        (trade("x"), trade("x", side="ask", price=1.0825), "side"),
        (trade("x"), trade("x", size=2), "size"),
        (trade("x"), trade("x", price=1.0826), "price"),
        (adjustment("x", 1), adjustment("x", -1), "quantity"),
    ],
)
def test_a_known_key_on_another_request_is_refused(location, policy, first, second, field):
    assert at_once(location, policy, [first, second])[1].field == field
    assert at_once(location, policy, [second])[0].field == field
    assert len(journal(location)) == 1


def test_keys_are_apart_by_client_kind_and_book(location, policy):
    names = [("a", "bc"), ("ab", "c"), ("A", "bc"), ("a\0", "bc"), ("a", "\0bc"), ("a\0b", "bc")]
    orders = [*(trade(id_, client) for client, id_ in names), adjustment("bc", 1)]
    assert [entry.sequence for entry in record(location, policy, *orders)] == [1, 2, 3, 4, 5, 6, 7]

    other = Policy(base_table(inventory_limit=20, name="{x}:*%é"))

    async def both_books():
        async with keeping(location) as keeper:
            return await asyncio.gather(
                keeper.submit("{X}:*%É", trade("bc", "a", "ask"), other),
                keeper.submit(BOOK, trade("new"), policy),
            )

    asyncio.run(both_books())
    assert {book: r.inventory for book, r in audit(location).items()} == {BOOK: 8, "{X}:*%É": -1}


def test_two_keys_of_one_fingerprint_are_never_taken_for_each_other(location, policy, monkeypatch):
    monkeypatch.setattr("lastlook_service.books.journal.fingerprint", lambda *_: 7)
    record(location, policy, trade("x"))
    outcomes = at_once(location, policy, [trade("y"), trade("x", "other"), adjustment("x", 1)])
    assert [outcome.field for outcome in outcomes] == ["request_id"] * 3


def test_a_refused_request_leaves_no_trace_and_spares_its_neighbours(location, policy):
    orders = [trade("a"), trade("b", price=1.082501), trade("c"), trade("b")]
    first, refused, *rest = at_once(location, policy, orders)
    assert refused.field == "price"
    assert [entry.sequence for entry in (first, *rest)] == [1, 2, 3]


def test_a_book_outlives_a_lower_limit(location, policy, decaying):
    record(location, policy, trade(1, size=20), trade(2, size=15))
    adding, reducing = record(location, decaying, trade(3), trade(4, side="ask"))
    assert (adding.reason, reducing.inventory) == ("inventory_limit", 34)
    versions = [entry.version for entry in journal(location)]
    assert versions == [policy.version] * 2 + [decaying.version] * 2
    assert audit(location)[BOOK].sequence == 4


def test_a_score_halves_each_half_life_by_the_journals_clock(location, decaying, clock):
    assert record(location, decaying, stale_trade(1))[0].score == 0.01
    clock.time += timedelta(seconds=1800)
    (filled,) = record(location, decaying, trade(2))
    assert filled.score_before == filled.score == 0.005
    clock.time += timedelta(seconds=3600)
    (rejected,) = record(location, decaying, stale_trade(3))
    assert (rejected.score_before, rejected.score) == (0.00125, 0.99 * 0.00125 + 0.01)
    clock.time -= timedelta(days=1)
    (late,) = record(location, decaying, trade(4))
    assert (late.time, late.score_before) == (rejected.time, rejected.score)
    clock.time += timedelta(days=4000)
    assert record(location, decaying, trade(5))[0].score == 0
    assert audit(location)[BOOK].sequence == 5


def test_an_append_to_a_book_that_has_moved_stores_nothing(location, policy):
    async def run():
        async with keeping(location) as keeper:
            await keeper.submit(BOOK, trade("first"), policy)
            lines = await keeper.store.lines(BOOK, 0, 1)
            late = {"OTHER": lines, BOOK: lines}
            return await keeper.store.append(dict.fromkeys(late, NO_HEAD), late, [])

    assert (asyncio.run(run()), journal(location, "OTHER")) == (None, [])
    assert [entry.request_id for entry in journal(location)] == ["first"]


def test_a_slow_commit_gives_an_error_and_its_retry_finds_it(location, policy, monkeypatch):
    async def run():
        async with keeping(location) as keeper:
            await keeper.submit(BOOK, trade("warm"), policy)
            commit, released, done = keeper.store.append, asyncio.Event(), asyncio.Event()

            async def slow_commit(*draft):
                queued.append(keeper.submit(BOOK, trade("queued"), policy))
                await released.wait()
                stored = await commit(*draft)
                done.set()
                return stored

            queued = []
            with monkeypatch.context() as patch:
                patch.setattr(batches, "PATIENCE_S", 0.3)
                patch.setattr(keeper.store, "append", slow_commit)
                with pytest.raises(StoreError, match="has not answered"):
                    await keeper.submit(BOOK, trade("x"), policy)
                assert isinstance(queued[0].exception(), StoreError)
                assert keeper.submit(BOOK, trade("refused at once"), policy).exception()
                assert "nothing is quoted" in await keeper.trouble()
            released.set()
            await done.wait()
            await asyncio.sleep(0)
            return await keeper.submit(BOOK, trade("x"), policy)

    assert asyncio.run(run()).sequence == 2
    assert [entry.request_id for entry in journal(location)] == ["warm", "x"]


def test_a_journal_that_is_ahead_of_the_clock_is_logged_once_and_shows_while_it_lasts(
    location, decaying, clock, caplog
):
    async def troubles():
        async with keeping(location, served=[decaying]) as keeper:
            for hours in (24, -24, 23, 1):
                clock.time += timedelta(hours=hours)
                await keeper.submit(BOOK, stale_trade(hours), decaying)
                yield await keeper.trouble()

    async def run():
        return [trouble and trouble.partition(" ahead")[0] async for trouble in troubles()]

    lags = ["A journal's time is 86,400 s", "A journal's time is 3,600 s"]
    assert asyncio.run(run()) == [None, *lags, None]
    assert caplog.messages == ["clock behind journal"]


@pytest.mark.parametrize("is_stored", [True, False])
@pytest.mark.parametrize("retried_by", ["the same server", "another", "nobody"])
def test_a_decision_that_was_answered_with_an_error_is_counted_once(
    redis, policy, is_stored, retried_by
):
    counted = []

    def counting():
        return keeping(redis.url, on_trade=lambda _, entry: counted.append(entry.request_id))

    async def run():
        async with counting() as keeper, counting() as other:
            await keeper.submit(BOOK, trade("warm"), policy)
            commit = keeper.store.append

            async def unconfirmed(*draft):
                keeper.store.append = commit
                if is_stored:
                    await commit(*draft)
                raise StoreError("no answer")

            keeper.store.append = unconfirmed
            with pytest.raises(StoreError):
                await keeper.submit(BOOK, trade("x"), policy)
            if retried_by != "nobody":
                await (other if retried_by == "another" else keeper).submit(
                    BOOK, trade("x"), policy
                )
            for _ in range(2):
                await keeper.trouble()

    asyncio.run(run())
    assert counted == [entry.request_id for entry in journal(redis.url)]
    assert ("x" in counted) == (is_stored or retried_by != "nobody")


def test_a_view_that_is_kept_for_quotes_is_never_stale(location, policy, monkeypatch):
    rng, other = random.Random(0), Policy(base_table(inventory_limit=40))
    monkeypatch.setattr(CLOCK, "time", datetime(2026, 1, 5, tzinfo=UTC))

    def seen(view):
        return view.policy, view.held, view.time, view.token(), view.terms("acme", None, 0.0)

    async def run():
        views = []
        async with keeping(location, served=[policy]) as keeper:
            await submit(keeper, trial("test", price_test=0.2, slot_s=7), policy)
            for n in range(400):
                CLOCK.time += timedelta(seconds=rng.choice([0, 0, 1, 1, 3, -2]))
                orders = trade(n, size=0.1), stale_trade(n), control(n, widen_bp=n / 9, for_s=5)
                if rng.random() < 0.1:
                    await submit(keeper, rng.choice(orders), policy)
                served = other if n // 50 % 2 else policy
                views.append(keeper.view_to_quote(served))
                assert seen(views[-1]) == seen(keeper.view(served))
        return len(set(views))

    assert 50 < asyncio.run(run()) < 300


def test_busy_callers_come_to_share_one_batch(monkeypatch):
    """One is slow to come back, so at first each finds the others' batch being served."""
    monkeypatch.setattr(batches, "_MAX_GATHERING_S", 1)
    sizes = []

    async def serve(calls):
        sizes.append(len(calls))
        await asyncio.sleep(0.02)
        for call in calls:
            batches.settle(call.answer, None)

    async def call_again_and_again(queue, turns_late):
        for _ in range(6):
            for _ in range(turns_late):
                await asyncio.sleep(0)
            queue.submit(call := batches.Pending(asyncio.Future()))
            await call.answer

    async def run():
        queue = batches.Batches(serve, 64, "store", print)
        await asyncio.gather(*(call_again_and_again(queue, late) for late in (0, 0, 10)))

    asyncio.run(run())
    assert sizes == [2, 3, 3, 3, 3, 3, 1]
