"""A store that an earlier release wrote opens whole, audits, and takes retries and new trades."""

import asyncio
import json
import shutil
import sqlite3
from contextlib import closing

import pytest
from msgspec.structs import replace
from redis import Redis

from lastlook_service.books.journal import CONTROLS_BOOK, FORMATS, seal
from lastlook_service.books.stores.location import prepare_store, reading
from tests.books.samples import (
    CONTROLLED_ORDERS,
    DATA,
    FIRST_ORDERS,
    LATER_ORDERS,
    PORTFOLIO_ORDERS,
    TIERED_ORDERS,
    restore_redis,
)
from tests.books.stores import BOOK, adjustment, audit, control, journal, record, trade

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


@pytest.mark.parametrize("version", [1, 2])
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

    _, halted = record(location, policy, control("stop", halted=True), trade("halted"))
    assert (halted.reason, format_of(location)) == ("halted", 3)
    assert audit(location)[BOOK].sequence == len(orders) + 3


def test_a_store_of_format_3_still_works(location, policy, request):
    assert FORMATS[-1] == 3  # a new format needs a sample of its own
    restore(location, 3, request)
    assert {book: r.inventory for book, r in audit(location).items()} == {"EURGBP": 1, BOOK: 2.4}
    entries = journal(location, CONTROLS_BOOK) + journal(location)[-5:]
    assert entries[-1].exposure == {"EUR": 3.4, "GBP": -0.84993}
    *retries, halted, new = record(
        location, policy, *CONTROLLED_ORDERS, *PORTFOLIO_ORDERS, trade(1, "Zoë"), trade(2)
    )
    assert (retries, halted.reason, new.widen_bp) == (entries, "halted", 0.5)
    assert audit(location)[BOOK].inventory == 3.4


@pytest.mark.parametrize(
    "order", [trade(1, quote_id="q"), trade(1, markup_bp=0.1), adjustment(1, 1, price=1.1)]
)
def test_a_store_takes_format_3_only_with_an_entry_that_needs_it(location, policy, order):
    prepare_store(location, fsync=False, workers=1)
    record(location, policy, trade("plain", markup_bp=0.0), adjustment("plain", 1))
    assert format_of(location) == 1
    record(location, policy, order)
    assert format_of(location) == 3


def test_an_entry_without_a_tier_is_written_as_the_first_format_had_it(location, request):
    async def lines():
        async with reading(location) as store:
            return [line for _, line in await store.lines(BOOK, 0, 100)]

    restore(location, 1, request)
    entries = journal(location)
    before = ["", *(entry.hash for entry in entries[:-1])]
    written = [seal(replace(e, hash=""), hash_) for e, hash_ in zip(entries, before, strict=True)]
    assert written == asyncio.run(lines())
