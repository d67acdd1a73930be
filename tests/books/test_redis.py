"""What is particular to the store in Redis."""

import asyncio
import logging

import pytest

from lastlook_service.books.stores.redis_scripts import DERIVED, HEADS, JOURNAL, PREFIX
from lastlook_service.books.stores.store import StoreError
from tests.books.samples import dump_redis
from tests.books.stores import (
    BOOK,
    DURABLE,
    RedisServer,
    audit,
    control,
    free_port,
    journal,
    keeping,
    prepare,
    record,
    trade,
)
from tests.servers import wait_for


def test_racing_keepers_fill_each_request_once_and_within_the_limit(redis, policy):
    async def send_all(keeper, share):
        return [await keeper.submit(BOOK, trade(n), policy) for n in share]

    async def run():
        async with keeping(redis.url) as one, keeping(redis.url) as two:
            shares = [range(start, 60, 3) for start in range(3)]
            return await asyncio.gather(*(send_all(k, s) for k in (one, two) for s in shares))

    answers = asyncio.run(run())
    assert answers[:3] == answers[3:]
    report = audit(redis.url)[BOOK]
    assert (report.sequence, report.inventory) == (60, 40)


def test_the_keys_share_a_hash_tag(redis, policy):
    record(redis.url, policy, trade(1), control(1, halted=True))
    assert {key[: len(PREFIX)] for key in redis.client.scan_iter()} == {
        b"lastlook:{books}:",
        b"lastlook:format",
    }


@pytest.mark.parametrize(
    ("setting", "fix"),
    [
        (("appendonly", "no"), "Set `appendonly yes`, or give it a replica"),
        (("appendfsync", "everysec"), "Set `appendfsync always`, or"),
        (("no-appendfsync-on-rewrite", "yes"), "Set `no-appendfsync-on-rewrite no`"),
        (("maxmemory-policy", "allkeys-lru"), "Set `maxmemory-policy noeviction`"),
    ],
)
def test_a_redis_that_could_lose_trades_is_refused_untouched(tmp_path, caplog, setting, fix):
    with RedisServer(tmp_path, *DURABLE, "--maxmemory-policy", "volatile-lru") as redis:
        prepare(f"{redis.url}/1", is_unsafe=False)
        redis.client.config_set(*setting)
        with pytest.raises(StoreError, match=f"could lose answered trades.*{fix}.*--unsafe-store"):
            prepare(redis.url, is_unsafe=False)
        assert (redis.client.keys(), caplog.records) == ([], [])
        prepare(redis.url)
    assert fix in caplog.text


@pytest.mark.parametrize(("hidden", "fix"), [("CONFIG", r"\+config\|get"), ("INFO", r"\+info")])
def test_a_redis_that_hides_its_settings_is_refused_with_a_way_on(tmp_path, policy, hidden, fix):
    with RedisServer(tmp_path, *DURABLE, "--rename-command", hidden, "") as redis:
        with pytest.raises(StoreError, match=f"hides {hidden}.*{fix}.*--unsafe-store"):
            prepare(redis.url, is_unsafe=False)
        prepare(redis.url)
        assert record(redis.url, policy, trade(1))[0].accepted


def test_a_redis_that_is_down_is_refused_at_start():
    with pytest.raises(StoreError, match="that Redis is running"):
        prepare(f"redis://127.0.0.1:{free_port()}")


def test_a_newer_format_is_left_untouched(redis, policy):
    record(redis.url, policy, trade(1))
    redis.client.set("lastlook:format", 5)
    before = dump_redis(redis.client)
    for use in (prepare, audit):
        with pytest.raises(StoreError, match=r"has store format 5.*Upgrade"):
            use(redis.url)
    assert dump_redis(redis.client) == before


def test_an_audit_of_the_wrong_database_does_not_pass(redis):
    prepare(redis.url)
    assert audit(redis.url) == {}
    with pytest.raises(StoreError, match="holds no lastlook store"):
        audit(f"{redis.url}/3")


@pytest.mark.parametrize("key", [HEADS, JOURNAL + BOOK, DERIVED])
def test_a_key_of_the_wrong_type_takes_no_half_write(redis, policy, key):
    record(redis.url, policy, trade(1))
    redis.client.delete(key)
    redis.client.rpush(key, "of the wrong type")
    before = dump_redis(redis.client)
    with pytest.raises(StoreError, match="is damaged"):
        record(redis.url, policy, trade(2, "bee"))
    assert dump_redis(redis.client) == before


def test_a_full_redis_takes_nothing_and_still_answers_retries(tmp_path, policy):
    with RedisServer(tmp_path) as redis:
        first = record(redis.url, policy, trade(1))
        prepare(f"{redis.url}?decode_responses=True")
        redis.client.config_set("maxmemory", 1)
        prepare(redis.url)
        with pytest.raises(StoreError, match="maxmemory"):
            record(redis.url, policy, trade(2))
        assert record(redis.url, policy, trade(1)) == journal(redis.url) == first
        redis.client.config_set("maxmemory", 0)
        assert record(redis.url, policy, trade(2))[0].sequence == 2


def test_a_primary_that_became_a_replica_is_dialled_again(redis, tmp_path, policy):
    async def run():
        async with keeping(demoted.url) as keeper:
            await keeper.submit(BOOK, trade(1), policy)
            redis.client.config_set("repl-diskless-sync-delay", 600)  # it never gets to copy
            demoted.client.replicaof("127.0.0.1", redis.port)
            with pytest.raises(StoreError, match="read only"):
                await keeper.submit(BOOK, trade(2), policy)
            wait_for(lambda: len(demoted.client.client_list("normal")) == 1)
            demoted.client.replicaof("no", "one")
            return await keeper.submit(BOOK, trade(2), policy)

    with RedisServer(tmp_path) as demoted:
        assert asyncio.run(run()).sequence == 2


@pytest.mark.parametrize("by_another_server", [False, True])
def test_lost_entries_are_logged_and_the_table_is_stored_again(
    redis, policy, caplog, by_another_server
):
    if by_another_server:
        record(redis.url, policy, trade(1))

    async def run():
        async with keeping(redis.url) as keeper:
            await keeper.submit(BOOK, trade(1), policy)
            redis.client.flushall()
            await keeper.submit(BOOK, trade(2), policy)

    asyncio.run(run())
    assert [r.message for r in caplog.records if r.levelno == logging.ERROR] == [
        "store lost entries"
    ]
    assert audit(redis.url)[BOOK].sequence == 1


def test_no_error_shows_the_password(tmp_path, policy):
    with RedisServer(tmp_path, password="hunter2/#") as redis:
        address = f"127.0.0.1:{redis.port}"
        assert record(f"redis://:hunter2%2F%23@{address}/1", policy, trade(1))[0].accepted
        for url in (
            f"redis://:hunter2@{address}",
            f"redis://hunter2@{address}",
            f"redis://{address}?password=hunter2",
            f"redis://{address}?pasword=hunter2",
            f"redis://{address}?db=hunter2",
            f"redis://:hunter2/#@{address}",
            f"redis://:hunter2?x@{address}",
            f"redis://:[hunter2@{address}",
            f"redis:/:hunter2@{address}",
            f"redis+srv://:hunter2@{address}",
            f"redis://:hunter2@{address}/books",
            "redis://:hunter2",
            f":hunter2@{address}",
            ":hunter2@127.0.0.1",
            f"{address},password=hunter2",
            f"{address}?password=hunter2",
        ):
            for use in (prepare, audit):
                with pytest.raises(StoreError) as refusal:
                    use(url)
                assert "hunter2" not in str(refusal.value)
