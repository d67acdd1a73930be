"""Full load for some minutes, while good and corrupt tables are swapped in.

Exits 1 if a request fails, the log has an unexpected error, nothing reloads, or memory grows.
"""

import argparse
import itertools
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, wait

from benchmarks.load import QUOTE, TOKEN, TRADE, Target, resident_mb, run_wrk
from benchmarks.measure import heading, row
from lastlook.text.files import atomic_write
from tests.models import base_table
from tests.servers import serving, write_tables

SPELLS = 12
SWAP_EVERY_S = 0.5
MAX_GROWTH = 1.05


def main(minutes=1.0):
    first, second = base_table().to_bytes(), base_table(risk_aversion=0.002).to_bytes()
    contents = itertools.cycle([second, first[: len(first) // 2], first])
    seconds = max(round(minutes * 60 / SPELLS), 1)
    heading(f"Soak: {SPELLS} spells of {seconds} s at 16 connections, with reloads")
    requests, failures, memory = 0, 0, []
    with (
        tempfile.TemporaryDirectory() as name,
        serving(folder := write_tables(name, base_table()), token=TOKEN) as server,
        ThreadPoolExecutor() as pool,
    ):
        targets = [
            Target(f"{server.url}/v1/{route}", body, server.headers)
            for route, body in (("quote", QUOTE), ("validate", TRADE))
        ]
        started = time.monotonic()
        for _ in range(SPELLS):
            runs = [pool.submit(run_wrk, target, 8, seconds) for target in targets]
            while wait(runs, SWAP_EVERY_S).not_done:
                with atomic_write(folder / "EURUSD.npz") as file:
                    file.write(next(contents))
            failures += server.client.get("/metrics").is_error
            loads = [run.result() for run in runs]
            requests += sum(load.requests for load in loads)
            failures += sum(load.errors for load in loads)
            memory.append(resident_mb(server.process.pid))
            rate = sum(load.requests_per_s for load in loads)
            p99_us = max(load.p99_us for load in loads)
            state = f"p99 {p99_us:,.0f} µs, {memory[-1]:.1f} MB"
            row(f"after {time.monotonic() - started:.0f} s", f"{rate:,.0f}/s", state)
        reloads, refusals = len(server.events("table loaded")) - 1, server.events("table refused")
        faults = [e for e in server.events() if e["level"] != "info" and e not in refusals]

    # The first spell warms the allocator up.
    early, late = statistics.median(memory[1:4]), statistics.median(memory[-3:])
    row("failed requests", str(failures), f"of {requests:,}", goal="0")
    row("unexpected log entries", str(len(faults)), goal="0")
    row("tables reloaded", str(reloads), f"corrupt ones refused: {len(refusals)}")
    growth = f"{late / early:.3f}×"
    row("memory at the end", f"{late:.1f} MB", f"early: {early:.1f} MB", growth, f"≤ {MAX_GROWTH}")
    if failures or faults or not (requests and reloads) or late > MAX_GROWTH * early:
        sys.exit(f"The soak failed. {faults[:3] or ''}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=1.0, help="from 0.2 to 60; default 1")
    if not 0.2 <= (minutes := parser.parse_args().minutes) <= 60:
        parser.error("--minutes must be from 0.2 to 60")
    main(minutes)
