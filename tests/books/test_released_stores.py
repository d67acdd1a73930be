"""A store that an earlier release wrote opens whole, audits, and takes retries and new trades."""

import asyncio
import json
import shutil
import sqlite3
from contextlib import closing

import pytest
from msgspec.structs import replace
from redis import Redis

from lastlook_service.books.journal import seal
from lastlook_service.books.stores.location import prepare_store, reading
from tests.books.samples import DATA, FIRST_ORDERS, LATER_ORDERS, TIERED_ORDERS, restore_redis
from tests.books.stores import BOOK, audit, journal, record, trade

# Each format's orders, its inventory, and each client's requests and fills.
SAMPLES = {
    1: (FIRST_ORDERS + LATER_ORDERS, 4.4, [("Zoë", 1, 1), ("acme", 7, 2)]),
    2: (FIRST_ORDERS + LATER_ORDERS + TIERED_ORDERS, 3.4, [("Zoë", 2, 2), ("acme", 9, 2)]),
}


def restore(location, version, request):
    if location.startswith("redis"):
        dump = json.loads((DATA / f"store-{version}.redis.json").read_text())
        restore_redis(request.getfixturevalue("redis").client, dump)
    else:
        shutil.copy(DATA / f"store-{version}.db", location)


def format_of(location):
    if location.startswith("redis"):
        with Redis.from_url(location) as client:
            return int(client.get("lastlook:format"))
    with closing(sqlite3.connect(location)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


@pytest.mark.parametrize("version", SAMPLES)
def test_a_released_store_still_works(location, version, policy, desk, request):
    restore(location, version, request)
    orders, inventory, clients = SAMPLES[version]
    report, entries = audit(location)[BOOK], journal(location)
    assert (report.sequence, report.inventory) == (len(orders), inventory)
    assert [(each.client, each.requests, each.fills) for each in report.clients] == clients
    reasons = {getattr(entry, "reason", None) for entry in entries}
    assert reasons == {None, "size", "stale", "off_market", "inventory_limit", "slippage"}

    prepare_store(location, fsync=False, workers=1)
    *retries, new = record(location, policy, *orders, trade("new"))
    assert retries == entries
    assert (new.inventory, new.score_before) == (inventory + 1, entries[-1].score)
    assert format_of(location) == version

    (tiered,) = record(location, desk, trade("tiered", side="ask", tier="fast"))
    assert (tiered.inventory, tiered.score_before) == (inventory, new.score)
    assert (format_of(location), audit(location)[BOOK].sequence) == (2, len(orders) + 2)


def test_an_entry_without_a_tier_is_written_as_the_first_format_had_it(location, request):
    async def lines():
        async with reading(location) as store:
            return [line for _, line in await store.lines(BOOK, 0, 100)]

    restore(location, 1, request)
    entries = journal(location)
    before = ["", *(entry.hash for entry in entries[:-1])]
    written = [seal(replace(e, hash=""), hash_) for e, hash_ in zip(entries, before, strict=True)]
    assert written == asyncio.run(lines())
