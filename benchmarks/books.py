"""Trades beside the last release's, with many controls, on each store, and with a long journal.

Every trade is a fill under a new id, by one of 50 clients, with metrics and auth on.
"""

import asyncio
import sqlite3
import statistics
import tempfile
import time
import timeit
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks import released
from benchmarks.baselines import build_c_server
from benchmarks.load import TOKEN, TRADE, Target, answer_bytes, compare, on_core, resident_mb
from benchmarks.measure import heading, row, show
from lastlook import Policy
from lastlook_service.books.stores.sqlite_index import WAITING_KEYS
from tests.books.networks import Group
from tests.books.stores import BOOK, DURABLE, MID, RedisServer, control, keeping, trade
from tests.models import base_table
from tests.servers import Server, serving, write_tables

LAST_RELEASE = "f406c3b"
LONG_JOURNAL = 1_000_000
CONTROLS = 1000
SIZE = 1e-5  # so small that a million fills stay within the limit
ORDER = {"client": "client {k}", "request_id": "{n}", "side": "bid", "size": SIZE}
FILL = ORDER | {"price": 1.0825, "mid": MID}


def main():
    against_release()
    with_controls()
    each_store()


def against_release():
    heading("Books: SQLite at 16 connections")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        tables = write_tables(folder / "tables", base_table())
        c_server = build_c_server(folder)
        fault = released.install(folder / "released", LAST_RELEASE)
        with on_core(0):
            new = stack.enter_context(serving(tables, "--store", folder / "new.db", token=TOKEN))
            sample = Target(fills(new).url, FILL | {"request_id": "sample"}, new.headers)
            fixed = stack.enter_context(Server([c_server, answer_bytes(sample)]))
            targets = {"trades": fills(new), "quotes": quotes(new), "C": fills(fixed)}
            if not fault:
                # `python -m` looks in its working folder first, so it finds the release there.
                options = ("--store", folder / "old.db")
                old = serving(tables, *options, token=TOKEN, cwd=folder / "released")
                old = stack.enter_context(old)
                assert old.client.get("/v1/controls").status_code == 404
                targets |= {"old trades": fills(old), "old quotes": quotes(old)}
        rates = {name: load.requests_per_s for name, load in compare(targets, 16, 5).items()}
    show("trades a second", rates["trades"], "C on epoll", rates["C"], "/s", "≥ 0.5")
    if fault:
        row(f"skipped: {fault}", "")
        return
    for work in ("trades", "quotes"):
        show(f"{work} a second", rates[work], "release 1.1", rates[f"old {work}"], "/s", "≥ 0.95")


def with_controls():
    """Every client of the load has a control of its own, among many for others."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        tables = write_tables(folder / "tables", base_table())
        asyncio.run(write_controls(folder / "controls.db"))
        targets = {}
        for store in ("none", "controls"):
            with on_core(0):
                server = serving(tables, "--store", folder / f"{store}.db", token=TOKEN)
                server = stack.enter_context(server)
            targets["quotes", store] = quotes(server)
            targets["trades", store] = fills(server)
        rates = {name: load.requests_per_s for name, load in compare(targets, 16, 5).items()}
    heading(f"Books: SQLite at 16 connections, with {CONTROLS:,} controls in force")
    for work in ("quotes", "trades"):
        controlled, free = rates[work, "controls"], rates[work, "none"]
        show(f"{work} a second", controlled, "none", free, "/s", "≥ 0.95")


async def write_controls(path):
    until = datetime.now(UTC) + timedelta(hours=1)
    async with keeping(path) as keeper:
        orders = (
            control(n, client=f"client {n}", widen_bp=0.1, until=until) for n in range(CONTROLS)
        )
        await asyncio.gather(*map(keeper.control, orders))


def quotes(server):
    body = {"client": "client 1", "mid": MID}
    return Target(f"{server.url}/v1/books/{BOOK}/quote", body, server.headers)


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
        rates = {name: load.requests_per_s for name, load in compare(targets, 16, 5).items()}
        memory = {name: resident_mb(server.process.pid) for name, server in servers.items()}
        finding_us = {name: find_us(servers[name]) for name in ("SQLite", "long")}
        entries = servers["long"].client.get(f"/v1/books/{BOOK}").json()["sequence"]
        entry_bytes = (folder / "long.db").stat().st_size / entries

    heading("Books: trades a second at 16 connections")
    for name in stores:
        if name != "long":
            show(name, rates[name], "stateless validate", rates["validate"], "/s")
    heading(f"Books: SQLite with {LONG_JOURNAL:,} entries, of {entry_bytes:.0f} bytes each")
    show("trades a second", rates["long"], "new store", rates["SQLite"], "/s", "≥ 0.67")
    show("memory after the load", memory["long"], "new store", memory["SQLite"], " MB", "≤ 1.5")
    show("finding a request", finding_us["long"], "new store", finding_us["SQLite"], " µs", "≤ 1.5")
    for name in ("stopped", "killed"):
        show(
            f"time to start, once {name}", starts[name], "new store", starts["new"], " ms", "≤ 1.5"
        )


def find_us(server):
    """The median time to find one request by its client and id."""
    key = {"client": "client 0", "request_id": "0"}
    server.client.post(f"/v1/books/{BOOK}/trades", json=FILL | key).raise_for_status()

    def find():
        (_,) = server.client.get(f"/v1/books/{BOOK}/journal", params=key).json()["entries"]

    return statistics.median(timeit.repeat(find, number=1, repeat=200)) * 1e6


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
