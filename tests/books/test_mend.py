"""A key that Redis evicts is noticed before any quote, and is rebuilt from the journal."""

import asyncio

import pytest

from lastlook_service.books.journal import CONTROLS_BOOK
from lastlook_service.books.stores.location import prepare_store
from lastlook_service.books.stores.redis_scripts import book_key, table_key
from lastlook_service.books.stores.store import StoreError
from tests.books.samples import dump_redis
from tests.books.stores import (
    BOOK,
    adjustment,
    audit,
    control,
    keeping,
    lastlook,
    record,
    stale_trade,
    trade,
)
from tests.servers import write_tables

ORDERS = [trade(1, size=20), control(1, widen_bp=1.0), stale_trade(2, "bee"), adjustment(3, -1)]


def state(url, policy):
    """What a server that has just started says of its health, and quotes from."""

    async def run():
        async with keeping(url, served=[policy]) as keeper:
            trouble = await keeper.trouble()
            try:
                view = await keeper.view(policy, ["bee"])
            except StoreError as error:
                return trouble, str(error)
            return trouble, (view.inventory, view.scores["bee"].score, view.terms[None, "bee"])

    return asyncio.run(run())


@pytest.mark.parametrize(
    ("book", "parts"),
    [
        *((BOOK, [part]) for part in ("head", "requests", "scores", "clients")),
        (BOOK, ["head", "requests", "scores", "clients"]),
        *((CONTROLS_BOOK, [part]) for part in ("head", "requests")),
    ],
)
def test_an_evicted_key_stops_quotes_until_it_is_mended(redis, policy, book, parts):
    record(redis.url, policy, *ORDERS)
    whole = dump_redis(redis.client)
    redis.client.delete(*(book_key(book, part) for part in parts))
    prepare_store(redis.url, fsync=False, workers=1)
    trouble, refusal = state(redis.url, policy)
    assert ("is missing" in trouble, "lastlook mend" in refusal) == (True, True)

    assert lastlook("mend", redis.url).stdout.count("rebuilt") == 1
    assert dump_redis(redis.client) == whole
    assert {redis.client.ttl(key) for key in whole} == {-1}
    assert state(redis.url, policy) == (None, (19, 0.01, (False, 1)))
    assert "rebuilt" not in lastlook("mend", redis.url).stdout


def test_a_damaged_book_stops_no_other_book_and_no_halt(redis, policy, caplog):
    async def run():
        async with keeping(redis.url) as keeper:
            for n in range(3):
                answers = [keeper.trade(book, trade(n), policy) for book in (BOOK, "OTHER")]
                refused, filled = await asyncio.gather(*answers, return_exceptions=True)
                assert ("lastlook mend" in str(refused), filled.accepted) == (True, True)
            with pytest.raises(StoreError):  # and so it waits, rather than ask without pause
                await keeper.store.heads_after({BOOK: 0})
            return await keeper.control(control("stop", halted=True))

    record(redis.url, policy, *ORDERS)
    redis.client.delete(book_key(BOOK, "head"))
    assert asyncio.run(run()).sequence == 2
    assert caplog.messages == ["store failed"]


def test_all_the_scores_cannot_go_unnoticed(redis, policy):
    record(redis.url, policy, *ORDERS)
    redis.client.delete(book_key(BOOK, "scores"), book_key(BOOK, "clients"))
    assert "lastlook mend" in state(redis.url, policy)[1]


@pytest.mark.parametrize("book", [BOOK, CONTROLS_BOOK])
def test_an_evicted_journal_is_noticed_and_cannot_be_made_up(redis, policy, book):
    record(redis.url, policy, *ORDERS)
    redis.client.delete(book_key(book, "journal"))
    assert "is damaged" in state(redis.url, policy)[1]
    before, result = dump_redis(redis.client), lastlook("mend", redis.url)
    assert "cannot be rebuilt" in str(result.exception)
    assert ("inventory was 19" in str(result.exception)) == (book == BOOK)
    assert dump_redis(redis.client) == before


def test_an_evicted_table_degrades_the_server_and_comes_back_from_its_file(redis, policy, tmp_path):
    record(redis.url, policy, *ORDERS)
    redis.client.delete(table_key(BOOK, policy.version))
    assert "is missing" in state(redis.url, policy)[0]
    assert "--tables" in str(lastlook("mend", redis.url).exception)
    folder = write_tables(tmp_path, policy.table)
    assert "stored again" in lastlook("mend", redis.url, "--tables", folder).stdout
    assert (state(redis.url, policy)[0], audit(redis.url)[BOOK].sequence) == (None, 3)


def test_an_altered_journal_or_a_file_is_not_mended(redis, policy, tmp_path):
    record(redis.url, policy, *ORDERS)
    redis.client.xdel(book_key(BOOK, "journal"), "2-0")
    assert "entry 2 is missing" in str(lastlook("mend", redis.url).exception)
    assert "only Redis" in str(lastlook("mend", tmp_path / "books.db").exception)
