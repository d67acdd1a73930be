"""Whatever is derived comes back by itself, and a journal that is damaged stops only its book."""

import asyncio
import gc
import random
import tracemalloc
from datetime import timedelta

import pytest

from lastlook_service.books.checkpoint import checkpoint_of, state_in
from lastlook_service.books.journal import CONTROLS_BOOK
from lastlook_service.books.state import DeskState
from lastlook_service.books.stores import redis_store, sqlite_store
from lastlook_service.books.stores.redis_scripts import DERIVED, HEADS, JOURNAL, TABLE
from lastlook_service.books.stores.store import Checkpoint, StoreError
from tests.books.editors import editor_of
from tests.books.samples import dump_redis
from tests.books.stores import (
    BOOK,
    adjustment,
    audit,
    control,
    journal,
    keeping,
    prepare,
    record,
    stale_trade,
    submit,
    trade,
)

ORDERS = [trade(1, size=20), control(1, widen_bp=1.0), stale_trade(2, "bee"), adjustment(3, -1)]
STANDING = (19, 0.01, (False, 1))  # what ORDERS lead to


@pytest.fixture
def small_pages(monkeypatch):
    """A few dozen entries then take many reads, and many checkpoints."""
    for module in (redis_store, sqlite_store):
        monkeypatch.setattr(module, "PAGE_ENTRIES", 4)
    for store in (redis_store.RedisStore, sqlite_store.SqliteStore):
        monkeypatch.setattr(store, "checkpoint_entries", 8)


async def standing(keeper, policy):
    view = await keeper.fresh(policy)
    return view.head.inventory, view.scores["bee"].score, view.effects[None, "bee"]


def at_start(location, policy):
    """What a server that has just started says of its health, and quotes from."""

    async def run():
        async with keeping(location, served=[policy]) as keeper:
            try:
                return await keeper.trouble(), await standing(keeper, policy)
            except StoreError as error:
                return await keeper.trouble(), str(error)

    return asyncio.run(run())


def damage_the_checkpoint(editor):
    mark, content = editor.checkpoint()
    assert b'"inventory":19.0' in content
    editor.set_checkpoint(Checkpoint(mark, content.replace(b":19.0", b":10.0")))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda editor: editor.drop_checkpoint(),
        lambda editor: editor.drop_index(),
        lambda editor: editor.set_checkpoint(editor.checkpoint()._replace(mark=b"\xff")),
        damage_the_checkpoint,
    ],
)
def test_a_lost_or_damaged_checkpoint_is_rebuilt_at_start(location, policy, request, spoil, caplog):
    entries = record(location, policy, *ORDERS)
    editor = editor_of(location, request)
    whole = state_in(editor.checkpoint())
    spoil(editor)
    assert audit(location)[BOOK].sequence == 3
    assert at_start(location, policy) == (None, STANDING)
    assert state_in(editor.checkpoint()).heads == whole.heads
    assert record(location, policy, *ORDERS) == entries
    assert not caplog.records


@pytest.mark.parametrize("keys", [[HEADS], [DERIVED], [HEADS, DERIVED, "lastlook:format"]])
@pytest.mark.usefixtures("small_pages")
def test_what_redis_evicts_is_rebuilt_while_servers_run(redis, policy, keys, caplog):
    orders = [*ORDERS, *(trade(n, "cat", ("bid", "ask")[n % 2]) for n in range(30))]

    async def run():
        async with keeping(redis.url) as one, keeping(redis.url) as two:
            entries = [await submit(one, order, policy) for order in orders]
            assert redis.client.delete(*keys) == len(keys)
            for order, entry in zip(orders, entries, strict=True):
                retries = await asyncio.gather(*(submit(k, order, policy) for k in (one, two)))
                assert retries == [entry, entry]
            assert (await standing(two, policy), await one.trouble()) == (STANDING, None)

    asyncio.run(run())
    assert (redis.client.exists(*keys), audit(redis.url)[BOOK].sequence) == (len(keys), 33)
    assert not caplog.records


@pytest.mark.usefixtures("small_pages")
def test_servers_agree_with_a_plain_replay_through_evictions_and_restarts(redis, decaying, clock):
    rng, sent = random.Random(8), {}

    def new_order(n):
        client, until = f"c{rng.randrange(4)}", clock.time + timedelta(seconds=rng.randint(1, 900))
        return rng.choice(
            [
                trade(n, client, rng.choice(["bid", "ask"])),
                stale_trade(n, client),
                adjustment(n, rng.choice([-1, 1])),
                control(n, client=client, widen_bp=rng.choice([0.2, 0.1]), until=until),
            ]
        )

    async def send(keeper, n):
        order = sent[n][0] if n in sent else new_order(n)
        entry = await submit(keeper, order, decaying)
        assert sent.setdefault(n, (order, entry))[1] == entry

    async def run():
        for _ in range(4):
            async with keeping(redis.url) as one, keeping(redis.url) as two:
                for _ in range(15):
                    clock.time += timedelta(seconds=60)
                    numbers = rng.sample(range(len(sent) + 8), 6)
                    sending = asyncio.gather(*(send(rng.choice([one, two]), n) for n in numbers))
                    if rng.random() < 0.3:
                        await asyncio.sleep(rng.random() / 500)
                        redis.client.delete(rng.choice([HEADS, DERIVED]))
                    await sending
                states = [checkpoint_of(await keeper.refresh()) for keeper in (one, two)]
        return states

    found, plain = [state_in(each) for each in asyncio.run(run())], DeskState()
    for book in (BOOK, CONTROLS_BOOK):
        for entry in journal(redis.url, book):
            plain.apply(book, entry)
    for state in found:
        assert (state.heads, state.scores[BOOK]) == (plain.heads, plain.scores[BOOK])
        assert state.controls == plain.controls
    assert sum(head.sequence for head in plain.heads.values()) == len(sent) > 50
    audit(redis.url)


@pytest.mark.usefixtures("small_pages")
def test_a_server_that_is_far_behind_goes_by_the_checkpoint(redis, policy, monkeypatch):
    async def run():
        async with keeping(redis.url) as busy, keeping(redis.url) as idle:
            await idle.watch.stop()
            entries = [await busy.submit(BOOK, trade(n, size=0.1), policy) for n in range(100)]
            applied = count_applied(monkeypatch)
            assert await idle.submit(BOOK, trade(50, size=0.1), policy) == entries[50]
            assert (idle.view(policy).head.inventory, len(applied) < 16) == (10, True)

    asyncio.run(run())


def test_one_lost_head_comes_back(redis, policy):
    record(redis.url, policy, *ORDERS)
    redis.client.hdel(HEADS, CONTROLS_BOOK)
    assert at_start(redis.url, policy) == (None, STANDING)


def count_applied(monkeypatch):
    applied, apply = [], DeskState.apply
    monkeypatch.setattr(DeskState, "apply", lambda *step: applied.append(step) or apply(*step))
    return applied


@pytest.mark.usefixtures("small_pages")
def test_neither_memory_nor_a_start_after_a_kill_grows_with_the_journals(
    location, policy, monkeypatch
):
    async def held_after(keeper, numbers):
        for start in numbers[::4]:
            orders = [trade(n, f"c{n % 3}", size=1e-3) for n in range(start, start + 4)]
            orders += [control(n, client="c1", widen_bp=n / 1e3) for n in range(start, start + 4)]
            await asyncio.gather(*(submit(keeper, order, policy) for order in orders))
        gc.collect()
        ours = tracemalloc.Filter(True, "*/lastlook_service/books/*")
        return sum(each.size for each in tracemalloc.take_snapshot().filter_traces([ours]).traces)

    async def run():
        async with keeping(location) as keeper:
            held = [await held_after(keeper, range(*each)) for each in ((0, 40), (40, 600))]
            keeper.replica.save = lambda if_due: asyncio.sleep(0)  # as a kill would leave it
            return held

    tracemalloc.start()
    try:
        early, late = asyncio.run(run())
    finally:
        tracemalloc.stop()
    assert late - early < 1120 * 25  # a key that was kept for each entry would take 80 bytes
    applied = count_applied(monkeypatch)
    assert at_start(location, policy)[1][0] == 0.6
    assert len(applied) < 30


@pytest.mark.parametrize("book", [BOOK, CONTROLS_BOOK])
def test_an_evicted_journal_is_noticed_before_any_quote(redis, policy, book):
    record(redis.url, policy, *ORDERS)
    lost = redis.client.dump(JOURNAL + book)
    redis.client.delete(JOURNAL + book)
    before = dump_redis(redis.client)
    prepare(redis.url)
    trouble, refusal = at_start(redis.url, policy)
    assert ("is missing" in trouble, "is damaged" in refusal) == (True, True)
    assert ("held 19 at entry 3" in refusal) == (book == BOOK)
    assert dump_redis(redis.client) == before
    redis.client.restore(JOURNAL + book, 0, lost)
    assert at_start(redis.url, policy) == (None, STANDING)


@pytest.mark.parametrize("gone", [[BOOK], [BOOK, CONTROLS_BOOK]])
def test_the_checkpoint_shows_a_new_server_what_was_lost(redis, policy, caplog, gone):
    record(redis.url, policy, *ORDERS)
    redis.client.delete(HEADS, *(JOURNAL + book for book in gone))
    trouble, (inventory, _, (is_halted, _)) = at_start(redis.url, policy)
    assert ("lost entries" in trouble, inventory, is_halted) == (True, 0, True)
    assert caplog.messages == ["store lost entries"] * len(gone)
    assert {(each.book, each.was) for each in caplog.records} >= {(BOOK, 3)}


@pytest.mark.parametrize("damage", ["end missing", "gap", "altered"])
@pytest.mark.usefixtures("small_pages")
def test_a_damaged_book_stops_no_other_book_and_no_halt(location, policy, request, caplog, damage):
    async def run():
        async with keeping(location) as keeper:
            for n in range(12):
                answers = [keeper.submit(book, trade(n), policy) for book in (BOOK, "OTHER")]
                refused, filled = await asyncio.gather(*answers, return_exceptions=True)
                assert ("is damaged" in str(refused), filled.accepted) == (True, True)
            return await keeper.control(control("stop", halted=True))

    record(location, policy, *ORDERS, *(trade(n, "cat") for n in range(9)))
    editor = editor_of(location, request)
    lines = editor.lines()
    if damage == "altered":
        lines[6] = lines[6].replace(b"cat", b"dog")
    else:
        del lines[6 if damage == "gap" else 12]
    editor.set_lines(lines)
    editor.drop_index()
    assert asyncio.run(run()).sequence == 2
    assert caplog.messages == ["store failed"]


def test_a_retry_whose_entry_has_gone_is_refused_and_not_filled_again(location, policy, request):
    record(location, policy, *ORDERS)
    editor = editor_of(location, request)
    editor.set_lines({n: line for n, line in editor.lines().items() if n != 1})
    with pytest.raises(StoreError, match="entry 1 cannot be read"):
        record(location, policy, ORDERS[0])


@pytest.mark.parametrize("by", ["a start", "a trade"])
def test_an_evicted_table_comes_back_from_a_server_that_has_it(redis, policy, decaying, by):
    record(redis.url, policy, *ORDERS)
    redis.client.delete(TABLE + policy.version)
    if by == "a start":
        prepare(redis.url, tables=[policy.table])
    else:
        record(redis.url, policy, trade("new"))
    assert audit(redis.url)[BOOK].fills >= 1
