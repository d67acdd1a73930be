"""A store of any format opens whole, passes its audit, and takes retries and new trades."""

import asyncio
import json
import os
import shutil
import sqlite3
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from unittest.mock import patch

import pytest
from redis import Redis, ResponseError

from lastlook_service.books.bodies import ConflictError
from lastlook_service.books.controls import Effects
from lastlook_service.books.journal import CONTROLS_BOOK, Trade
from lastlook_service.books.stores import redis_migration, sqlite_file
from lastlook_service.books.stores.location import reading
from lastlook_service.books.stores.redis_reader import RedisReader, old_key
from lastlook_service.books.stores.redis_scripts import JOURNAL
from lastlook_service.books.stores.store import FORMAT, FORMATS, StoreError
from tests.books.samples import (
    ARCHIVE,
    ARCHIVED_BOOK,
    ARCHIVED_ORDERS,
    CONTROLLED_ORDERS,
    DATA,
    FIRST_ORDERS,
    LATER_ORDERS,
    NEWER_ORDERS,
    PORTFOLIO_ORDERS,
    TIERED_ORDERS,
    TRIAL_BOOK,
    dump_redis,
    restore_redis,
)
from tests.books.stores import (
    BOOK,
    adjustment,
    audit,
    control,
    journal,
    keeping,
    lastlook,
    leaving,
    prepare,
    record,
    trade,
)

# Each format's orders in BOOK, its books' inventories, and each client's requests and fills there.
_FIRST = FIRST_ORDERS + LATER_ORDERS
_THIRD = _FIRST + TIERED_ORDERS + CONTROLLED_ORDERS + PORTFOLIO_ORDERS
SAMPLES = {
    1: (_FIRST, {BOOK: 4.4}, [("Zoë", 1, 1), ("acme", 7, 2)]),
    2: (_FIRST + TIERED_ORDERS, {BOOK: 3.4}, [("Zoë", 2, 2), ("acme", 9, 2)]),
    3: (_THIRD, {BOOK: 2.4, "EURGBP": 1}, [("Zoë", 3, 2), ("acme", 12, 4)]),
}
SAMPLES[4] = (
    _THIRD + NEWER_ORDERS[1:],  # the first is a halt that was lifted
    SAMPLES[3][1] | {ARCHIVED_BOOK: 1, TRIAL_BOOK: -2.5},
    [("Zoë", 3, 2), ("acme", 13, 4)],
)


def restore(location, version):
    if not location.startswith("redis"):
        shutil.copy(DATA / f"store-{version}.db", location)
        return
    with Redis.from_url(location) as client:
        client.flushall()
        restore_redis(client, json.loads((DATA / f"store-{version}.redis.json").read_text()))


def format_and_content(location):
    if location.startswith("redis"):
        with Redis.from_url(location) as client:
            return int(client.get("lastlook:format")), dump_redis(client)
    with closing(sqlite3.connect(f"file:{location}?mode=ro", uri=True)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0], Path(location).read_bytes()


def stored(location):
    """The bytes of every journal, and of every table that they name."""

    async def run():
        async with reading(location) as store:
            lines = {book: await store.lines(book, 0, 100) for book in await store.heads()}
            versions = {json.loads(line).get("version") for each in lines.values() for line in each}
            return lines, {version: await store.blob(version) for version in versions - {None}}

    return asyncio.run(run())


def migrate(location, *tables):
    prepare(location, tables=tables)
    record(location, None)


@pytest.mark.parametrize("version", FORMATS)
def test_a_store_is_read_as_it_is_and_migrated_to_be_written(location, version, policy, tmp_path):
    restore(location, version)
    orders, inventories, clients = SAMPLES[version]
    export = "export", location, "--archive", ARCHIVE
    before, lines = format_and_content(location), stored(location)
    reports, entries = audit(location, ARCHIVE), journal(location)
    assert {book: report.inventory for book, report in reports.items()} == inventories
    assert [(each.client, each.requests, each.fills) for each in reports[BOOK].clients] == clients
    reasons = {getattr(entry, "reason", None) for entry in entries}
    assert reasons >= {None, "size", "stale", "off_market", "inventory_limit", "slippage"}
    exported = lastlook(*export).stdout
    assert lastlook(*export, "--request-id", "rejected").stdout.count("\n") == 2
    assert lastlook("export", location, "--book", BOOK, "--logs", tmp_path).exit_code == 0
    assert (before[0], format_and_content(location)) == (version, before)

    migrate(location)
    assert (format_and_content(location)[0], stored(location)) == (FORMAT, lines)
    assert (audit(location, ARCHIVE), lastlook(*export).stdout) == (reports, exported)

    if version >= 3:
        with pytest.raises(ConflictError, match="is in a portfolio"):
            record(location, policy, trade("new"))
    later = leaving(), trade("new"), trade("new", "Zoë")
    *retries, _, new, other = record(location, policy, *orders, *later)
    expected = entries + [e for e in journal(location, CONTROLS_BOOK) if e.model != TRIAL_BOOK]
    unsent = ("timed", "lost")
    assert sorted(retries, key=expected.index) == [
        entry for entry in expected if not entry.request_id.startswith(unsent)
    ]
    score = next(entry.score for entry in reversed(entries) if isinstance(entry, Trade))
    assert (new.inventory, new.score_before) == (inventories[BOOK] + 1, score)
    assert (new.widen_bp, other.reason) == ((0.5, "halted") if version >= 3 else (0, None))
    _, halted = record(location, policy, control("all", halted=True), trade("after"))
    assert (halted.reason, audit(location)[BOOK].sequence) == ("halted", len(entries) + 4)


def test_an_archived_sample_answers_its_retries(location):
    restore(location, 4)
    retries = record(location, None, *ARCHIVED_ORDERS, book=ARCHIVED_BOOK)
    assert [entry.sequence for entry in retries] == [1, 2, 3]


def test_an_old_halt_is_lifted_under_any_spelling_and_an_old_store_is_archived(location, tmp_path):
    archive = "archive", location, "--before", "2999-01-01", "--out", tmp_path / "old"
    restore(location, 3)
    reports = audit(location)
    assert "Serve it once" in str(lastlook(*archive).exception)
    migrate(location)
    assert (lastlook(*archive).exit_code, audit(location, tmp_path / "old")) == (0, reports)
    record(location, None, control("lift", client="ZOË ", halted=False))
    assert [each.widen_bp for each in asyncio.run(in_force(location))] == [0.5]


def test_an_old_halt_stops_any_spelling_from_now_on(location, policy):
    restore(location, 3)
    migrate(location)
    with patch("lastlook_service.books.controls.Effects", partial(Effects, as_format_3=True)):
        _, missed = record(location, policy, leaving(), trade(1, "ZOË "))
    (stopped,) = record(location, policy, trade(2, "ZOË "))
    assert (missed.reason, stopped.reason, audit(location)[BOOK].sequence) == (None, "halted", 20)


async def in_force(location):
    async with keeping(location) as keeper:
        return await keeper.controls_in_force()


def test_a_files_migration_can_be_killed_at_any_write(tmp_path, policy):
    def die_at(statement):
        def connect(*arguments, **options):
            connection = real(*arguments, **options)
            connection.set_trace_callback(trace)
            return connection

        def trace(sql):
            if not sql.lstrip().startswith("SELECT") and next(done) == statement:  # a write
                os._exit(9)

        real, done = sqlite3.connect, count()
        sqlite_file.sqlite3.connect = connect
        try:
            migrate(location)
        finally:
            os._exit(0)

    restore(location := str(tmp_path / "whole.db"), 3)
    lines, formats = stored(location), []
    for statement in count():
        restore(location := str(tmp_path / f"{statement}.db"), 3)
        if not (child := os.fork()):
            die_at(statement)
        if not os.waitpid(child, 0)[1]:
            break
        assert stored(location) == lines
        formats.append(format_and_content(location)[0])
        assert record(location, policy, FIRST_ORDERS[0], leaving())[1].sequence == 18
    assert min(formats.count(3), formats.count(FORMAT)) > 10
    assert audit(location)[BOOK].inventory == 2.4


class KilledError(Exception):
    pass


@pytest.mark.parametrize("kind", ["redis", "cluster"])
def test_a_redis_migration_can_be_killed_after_any_write(kind, policy, monkeypatch, request):
    async def run_until_killed(reader, *commands, **options):
        replies = []
        for command in commands:
            replies += await run(reader, command, **options)
            if command[0] in writes and not next(writes_left):
                raise KilledError
        return replies

    # A cluster differs only in that scripts copy its journals.
    writes = ("EVAL",) if kind == "cluster" else ("SET", "UNLINK", "HSETNX", "EVAL")
    url, run = request.getfixturevalue(kind).url, RedisReader.run
    monkeypatch.setattr(redis_migration, "PAGE_ENTRIES", 8)
    restore(url, 3)
    lines = stored(url)
    for write in count():
        restore(url, 3)
        writes_left = count(write, -1)
        with monkeypatch.context() as patch, suppress(KilledError):
            patch.setattr(RedisReader, "run", run_until_killed)
            prepare(url)
            break
        assert stored(url) == lines
        migrate(url)
        assert stored(url) == lines
        assert record(url, policy, FIRST_ORDERS[0], leaving())[1].sequence == 18
    assert write > (5 if kind == "cluster" else 30)
    assert audit(url)[BOOK].inventory == 2.4


def test_servers_may_migrate_one_redis_at_once(cluster, monkeypatch):
    async def migrate_at_once():
        await asyncio.gather(*(asyncio.to_thread(migrate, cluster.url) for _ in range(4)))

    monkeypatch.setattr(redis_migration, "PAGE_ENTRIES", 2)
    restore(cluster.url, 3)
    lines = stored(cluster.url)
    asyncio.run(migrate_at_once())
    assert (stored(cluster.url), audit(cluster.url)[BOOK].sequence) == (lines, 17)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_old_server_can_neither_quote_nor_write_on_a_migrated_redis(redis, policy, version):
    """The scripts of formats 1 to 3 all start a quote or a write with one of these commands."""
    restore(redis.url, version)
    migrate(redis.url, replace(policy.table, config=policy.table.config.replace(name="usd/chf")))
    for book in (BOOK, "USDCHF", CONTROLS_BOOK):
        for command in (("HGET", "scores", "acme"), ("HLEN", "scores"), ("HLEN", "requests")):
            with pytest.raises(ResponseError, match="WRONGTYPE"):
                redis.client.execute_command(command[0], old_key(book, command[1]), *command[2:])
        assert b"format 4" in redis.client.get(old_key(book, "head"))
    # Format 3 refuses every book, even one of which we know nothing, unless it finds all or none.
    parts = (old_key(CONTROLS_BOOK, part) for part in ("head", "journal", "requests"))
    assert redis.client.exists(*parts) == 2

    before = dump_redis(redis.client)
    redis.client.config_set("maxmemory", 1)  # a start writes nothing more, so a full Redis will do
    try:
        migrate(redis.url)
    finally:
        redis.client.config_set("maxmemory", 0)
    assert dump_redis(redis.client) == before


def test_a_book_that_an_old_server_began_later_is_taken_in_or_refused(redis, policy):
    def begin_as_an_old_server():
        dump = json.loads((DATA / "store-3.redis.json").read_text())
        for key in (keys := [key for key in dump if "{EURGBP}" in key]):
            redis.client.delete(key)
        restore_redis(redis.client, {key: dump[key] for key in keys})

    restore(redis.url, 2)
    migrate(redis.url)
    begin_as_an_old_server()
    migrate(redis.url)
    (hedge,) = record(redis.url, None, adjustment(1, -1, price=0.85), book="EURGBP")
    assert (hedge.sequence, hedge.inventory) == (2, 0)

    begin_as_an_old_server()
    lines = redis.client.xrange(JOURNAL + "EURGBP")
    with pytest.raises(StoreError, match=r"an old server has written to lastlook:\{EURGBP\}"):
        migrate(redis.url)
    assert redis.client.xrange(JOURNAL + "EURGBP") == lines
