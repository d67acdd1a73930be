"""Trades beside an earlier release's and beside stateless validate, and with a long journal.

Every trade is a fill under a new id, by one of 50 clients, with metrics and auth on.
"""

import asyncio
import sqlite3
import statistics
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

from benchmarks import released
from benchmarks.load import TOKEN, TRADE, Target, compare, on_core, resident_mb
from benchmarks.measure import heading, row, show
from lastlook import Policy
from lastlook_service.books.stores.sqlite_index import WAITING_KEYS
from tests.books.networks import Group
from tests.books.stores import BOOK, DURABLE, MID, RedisServer, keeping, trade
from tests.models import base_table
from tests.servers import serving, write_tables

LONG_JOURNAL = 1_000_000
SIZE = 1e-5  # so small that a million fills stay within the limit
ORDER = {"client": "client {k}", "request_id": "{n}", "side": "bid", "size": SIZE}
FILL = ORDER | {"price": 1.0825, "mid": MID}


def main():
    against_release()
    each_store()


def against_release():
    heading(f"Books: SQLite at 16 connections, beside commit {released.COMMIT}")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if fault := released.install(folder / "released"):
            return row(f"skipped: {fault}", "")
        tables = write_tables(folder / "tables", base_table())
        # `python -m` looks in its working folder first, so it finds the release there.
        old = serving(tables, "--store", folder / "old.db", token=TOKEN, cwd=folder / "released")
        new = serving(tables, "--store", folder / "new.db", token=TOKEN)
        with on_core(0):
            servers = {"old": stack.enter_context(old), "new": stack.enter_context(new)}
        assert servers["old"].client.get("/openapi.json").json()["info"]["version"] == "1.0.0"
        old, new = compare({name: fills(server) for name, server in servers.items()}, 16).values()
    show("trades a second", new.requests_per_s, released.COMMIT, old.requests_per_s, "/s", "≥ 1.5")
    return show("99th percentile", new.p99_us, released.COMMIT, old.p99_us, " µs")


def fills(server):
    return Target(f"{server.url}/v1/books/{BOOK}/trades", FILL, server.headers)


def each_store():
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        tables = write_tables(folder / "tables", base_table())
        asyncio.run(write_journal(folder / "long.db", LONG_JOURNAL))
        starts = start_times(tables, folder)
        redis = stack.enter_context(RedisServer(folder / "redis"))
        durable = stack.enter_context(RedisServer(folder / "durable", *DURABLE))
        group = stack.enter_context(Group(folder / "group", down_after_ms=5000))
        stores = {
            "SQLite": [folder / "new.db"],
            "long": [folder / "long.db"],
            "SQLite, --fsync": [folder / "fsync.db", "--fsync"],
            "Redis, no persistence": [redis.url],
            "Redis, appendfsync always": [durable.url],
            "the same, Sentinel, --replicas 2": [group.url, "--replicas", "2"],
        }
        servers = {
            name: stack.enter_context(serving(tables, "--store", *options, token=TOKEN))
            for name, options in stores.items()
        }
        first = servers["SQLite"]
        targets = {"validate": Target(f"{first.url}/v1/validate", TRADE, first.headers)} | {
            name: fills(server) for name, server in servers.items()
        }
        rates = {name: load.requests_per_s for name, load in compare(targets, 16).items()}
        memory = {name: resident_mb(server.process.pid) for name, server in servers.items()}
        entries = servers["long"].client.get(f"/v1/books/{BOOK}").json()["sequence"]
        entry_bytes = (folder / "long.db").stat().st_size / entries

    heading("Books: trades a second at 16 connections")
    for name in stores:
        if name != "long":
            show(name, rates[name], "stateless validate", rates["validate"], "/s")
    heading(f"Books: SQLite with {LONG_JOURNAL:,} entries, of {entry_bytes:.0f} bytes each")
    show("trades a second", rates["long"], "new store", rates["SQLite"], "/s", "≥ 0.67")
    show("memory after the load", memory["long"], "new store", memory["SQLite"], " MB", "≤ 1.5")
    for name in ("stopped", "killed"):
        show(
            f"time to start, once {name}", starts[name], "new store", starts["new"], " ms", "≤ 1.5"
        )


async def write_journal(path, entries):
    policy = Policy(base_table())
    async with keeping(path) as keeper:
        for start in range(0, entries, 64):
            for n in range(start, min(start + 64, entries)):
                last = keeper.trade(BOOK, trade(n, f"client {n % 50}", size=SIZE), policy)
            await last


def start_times(tables, folder, rounds=3):
    """Median milliseconds to the first answer."""

    def start(store):
        began = time.perf_counter()
        with serving(tables, "--store", store):
            return (time.perf_counter() - began) * 1e3

    times = {"new": [], "stopped": [], "killed": []}
    for _ in range(rounds):
        times["new"].append(start(folder / "empty.db"))
        times["stopped"].append(start(folder / "long.db"))
        # As a kill at the worst moment leaves it: at the end of a run, with more keys waiting.
        with closing(sqlite3.connect(folder / "long.db")) as connection, connection:
            connection.execute("UPDATE books SET indexed = sequence - ?", (WAITING_KEYS * 5 // 4,))
        times["killed"].append(start(folder / "long.db"))
    return {name: statistics.median(each) for name, each in times.items()}


if __name__ == "__main__":
    main()
