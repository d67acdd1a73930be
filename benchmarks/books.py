"""Trades and quotes: beside C, with controls or a trial, on each store, and with a long journal.

Every trade is a fill under a new id, by one of 50 clients, with metrics and auth on.
"""

import asyncio
import signal
import statistics
import subprocess
import tempfile
import time
import timeit
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks.baselines import build_c_server
from benchmarks.load import QUOTE, TOKEN, TRADE, Target, answer_bytes, compare, on_core, resident_mb
from benchmarks.measure import heading, show
from lastlook import Policy
from lastlook.tables.group import as_variant
from lastlook_service.books.stores.sqlite_store import SqliteStore
from tests.books.networks import Group
from tests.books.stores import BOOK, DURABLE, HASTY, MID, RedisServer, control, keeping, trade
from tests.models import base_table
from tests.servers import LASTLOOK, Server, serving, write_tables

LONG_JOURNAL = 1_000_000
CONTROLS = 1000
UNSYNCED = "SQLite, --no-fsync"
SIZE = 1e-5  # so small that a million fills stay within the limit
ORDER = {"client": "client {k}", "request_id": "{n}", "side": "bid", "size": SIZE}
FILL = ORDER | {"price": 1.0825, "mid": MID}


def main():
    against_c()
    with_controls()
    with_trials()
    each_store()


def against_c():
    heading("Books: requests a second at 16 connections")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        tables = write_tables(folder / "tables", base_table())
        redis = stack.enter_context(RedisServer(folder / "redis", *DURABLE))
        c_server = build_c_server(folder)
        with on_core(0):
            synced, unsynced, shared = (
                stack.enter_context(serving(tables, "--store", *options, token=TOKEN))
                for options in ([folder / "a.db"], [folder / "b.db", "--no-fsync"], [redis.url])
            )
            sample = Target(fills(synced).url, FILL | {"request_id": "sample"}, synced.headers)
            quoting, filling = (
                stack.enter_context(Server([c_server, answer_bytes(each)]))
                for each in (quotes(synced), sample)
            )
        works = {  # its target, its baseline, the least that it must reach, and the goal
            "quotes, SQLite": (quotes(synced), "C quotes", 0.55, 0.7),
            "quotes, Redis": (quotes(shared), "C quotes", 0.2, 0.4),
            "trades, SQLite": (fills(synced), "C trades", 0.2, 0.3),
            f"trades, {UNSYNCED}": (fills(unsynced), "C trades", 0.35, 0.5),
        }
        targets = {"C quotes": quotes(quoting), "C trades": fills(filling)}
        targets |= {work: target for work, (target, *_) in works.items()}
        rates = {name: load.requests_per_s for name, load in compare(targets, 16).items()}
    for work, (_, baseline, least, goal) in works.items():
        aim = f"≥ {least}, with a goal of {goal}"
        show(work, rates[work], "C on epoll", rates[baseline], "/s", aim)


def with_controls():
    """Every client of the load has a control of its own, among many for others."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        tables = write_tables(folder / "tables", base_table())
        asyncio.run(write_controls(folder / "controls.db"))
        targets = {}
        for store in ("none", "controls"):
            with on_core(0):
                server = serving(tables, "--store", folder / f"{store}.db", *HASTY, token=TOKEN)
                server = stack.enter_context(server)
            targets["quotes", store] = quotes(server)
            targets["trades", store] = fills(server)
        with on_core(0):
            storeless = stack.enter_context(serving(tables, token=TOKEN))
        for name, each in (("controls", server), ("no store", storeless)):
            targets["stateless", name] = Target(f"{each.url}/v1/quote", QUOTE, each.headers)
        rates = {name: load.requests_per_s for name, load in compare(targets, 16, 5).items()}
    heading(f"Books: SQLite at 16 connections, with {CONTROLS:,} controls in force")
    for work in ("quotes", "trades"):
        controlled, free = rates[work, "controls"], rates[work, "none"]
        show(f"{work} a second", controlled, "none", free, "/s", "≥ 0.95")
    obeying, free = rates["stateless", "controls"], rates["stateless", "no store"]
    show("stateless quotes a second", obeying, "no store", free, "/s", "≥ 0.95")


def with_trials():
    """Slots are as short as a price test's default, so the load meets some switches."""
    trials = {"a variant": {"against": "new"}, "a price test": {"price_test": 0.1}, "none": None}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        plain = write_tables(folder / "plain", base_table())
        both = write_tables(folder / "both", base_table(), as_variant(base_table(), "new"))
        targets = {}
        for name, keys in trials.items():
            options = "--store", folder / f"{name}.db", *HASTY
            with on_core(0):
                server = stack.enter_context(
                    serving(both if keys else plain, *options, token=TOKEN)
                )
            if keys:
                body = keys | {"request_id": "t", "model": BOOK, "slot_s": 60, "for_s": 3600}
                server.client.post("/v1/trials", json=body).raise_for_status()
            targets |= {("quotes", name): quotes(server), ("trades", name): fills(server)}
        rates = {name: load.requests_per_s for name, load in compare(targets, 16).items()}
    heading("Books: SQLite at 16 connections, in a trial")
    for (work, name), rate in rates.items():
        if trials[name]:
            show(f"{work} a second, {name}", rate, "no trial", rates[work, "none"], "/s", "≥ 0.95")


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
            UNSYNCED: [folder / "new.db", "--no-fsync"],
            "long": [folder / "long.db", "--no-fsync"],
            "SQLite": [folder / "synced.db"],
            "Redis, no persistence": [redis.url, "--unsafe-store"],
            "Redis, appendfsync always": [durable.url],
            "the same, Sentinel, two replicas": [group.url],
        }
        servers = {
            name: stack.enter_context(serving(tables, "--store", *options, token=TOKEN))
            for name, options in stores.items()
        }
        first = servers[UNSYNCED]
        targets = {"validate": Target(f"{first.url}/v1/validate", TRADE, first.headers)} | {
            name: fills(server) for name, server in servers.items()
        }
        rates = {name: load.requests_per_s for name, load in compare(targets, 16, 5).items()}
        memory = {name: resident_mb(server.process.pid) for name, server in servers.items()}
        finding_us = {name: find_us(servers[name]) for name in (UNSYNCED, "long")}
        entries = servers["long"].client.get(f"/v1/books/{BOOK}").json()["sequence"]
        entry_bytes = (folder / "long.db").stat().st_size / entries
        seconds = {
            command: timed(command, folder / "long.db", *options)
            for command, *options in (
                ["audit"],
                ["archive", "--before", "2999-01-01", "--out", folder / "archive"],
            )
        }
        archived_bytes = (folder / "long.db").stat().st_size / entries

    heading("Books: trades a second at 16 connections")
    for name in stores:
        if name != "long":
            show(name, rates[name], "stateless validate", rates["validate"], "/s")
    heading(f"Books: SQLite with {LONG_JOURNAL:,} entries, of {entry_bytes:.0f} bytes each")
    show("trades a second", rates["long"], "new store", rates[UNSYNCED], "/s", "≥ 0.67")
    show("memory after the load", memory["long"], "new store", memory[UNSYNCED], " MB", "≤ 1.5")
    show("finding a request", finding_us["long"], "new store", finding_us[UNSYNCED], " µs", "≤ 1.5")
    show("time to archive", seconds["archive"], "audit", seconds["audit"], " s")
    show("bytes an entry, once archived", archived_bytes, "before", entry_bytes, "")
    for name in ("stopped", "killed"):
        show(
            f"time to start, once {name}", starts[name], "new store", starts["new"], " ms", "≤ 1.5"
        )


def timed(*words):
    began = time.perf_counter()
    subprocess.run([*LASTLOOK, *words], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def find_us(server):
    """The median time to find one request by its client and id."""
    key = {"client": "client 0", "request_id": "0"}
    server.client.post(f"/v1/books/{BOOK}/trades", json=FILL | key).raise_for_status()

    def find():
        (_,) = server.client.get(f"/v1/books/{BOOK}/journal", params=key).json()["entries"]

    return statistics.median(timeit.repeat(find, number=1, repeat=200)) * 1e6


async def write_journal(path, entries):
    """Also leaves killed.db, as a kill would at the worst moment: a checkpoint is half kept."""
    policy, interval = Policy(base_table()), SqliteStore.checkpoint_entries
    worst = (entries // interval - 1) * interval + interval // 4 - 128
    async with keeping(path) as keeper:
        for start in range(0, entries, 64):
            for n in range(start, min(start + 64, entries)):
                last = keeper.submit(BOOK, trade(n, f"client {n % 50}", size=SIZE), policy)
            await last
            if start == worst:
                for suffix in ("", "-wal"):  # in another process, or ours would lose its locks
                    subprocess.run(
                        ["cp", f"{path}{suffix}", path.with_name(f"killed.db{suffix}")], check=True
                    )


def start_times(tables, folder, rounds=3):
    """Median milliseconds to the first answer."""

    def start(store, stop=signal.SIGTERM):
        began = time.perf_counter()
        with serving(tables, "--store", folder / store) as server:
            milliseconds = (time.perf_counter() - began) * 1e3
            server.stop(stop)
            return milliseconds

    times = {"new": [], "stopped": [], "killed": []}
    for _ in range(rounds):
        times["new"].append(start("empty.db"))
        times["stopped"].append(start("long.db"))
        times["killed"].append(start("killed.db", signal.SIGKILL))
    return {name: statistics.median(each) for name, each in times.items()}


if __name__ == "__main__":
    main()
