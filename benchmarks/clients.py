"""`lastlook clients` on ten million requests from 10,000 clients, beside reading the same logs."""

import tempfile

from benchmarks.calibration import run
from benchmarks.measure import heading, row

REQUESTS = 10_000_000
CLIENTS = 10_000
DAYS = 10

READ = """
import sys
from lastlook_precompute.evidence.desk_logs import read_dealings
read_dealings(*sys.argv[1:])
"""


def write_logs(folder):
    """A tick each second. One client in ten knows the next 20 seconds on half its requests."""
    import numpy as np
    import polars as pl

    random, seconds, start_ms = np.random.default_rng(0), DAYS * 86_400, 1_767_571_200_000
    mid = (1.1 * np.exp(random.normal(0, 1.5e-5, seconds).cumsum())).round(5)
    ticks = {"time": start_ms + 1000 * np.arange(seconds), "mid": mid}
    pl.DataFrame(ticks).write_csv(f"{folder}/ticks.csv")
    time_ms = np.sort(random.integers(1000, (seconds - 20) * 1000, REQUESTS))
    client, now = random.integers(0, CLIENTS, REQUESTS), time_ms // 1000
    knows = (client % 10 == 0) & (random.random(REQUESTS) < 0.5)
    on_bid = np.where(knows, mid[now + 20] < mid[now], random.random(REQUESTS) < 0.5)
    accepted = random.random(REQUESTS) < 0.95
    requests = {
        "time": start_ms + time_ms,
        "quote_time": start_ms + time_ms - 100,
        "client": pl.Series([f"client-{n}" for n in range(CLIENTS)]).gather(client),
        "side": pl.Series(["ask", "bid"]).gather(on_bid.astype(int)),
        "size": random.choice([1, 2, 5], REQUESTS),
        "price": (mid[(time_ms - 100) // 1000] + np.where(on_bid, -5e-5, 5e-5)).round(5),
        "accepted": accepted,
        "reason": pl.Series(["slippage", None]).gather(accepted.astype(int)),
    }
    pl.DataFrame(requests).write_csv(f"{folder}/requests.csv")


def main():
    heading("Finding tiers")
    with tempfile.TemporaryDirectory() as folder:
        run("-c", f"from benchmarks.clients import write_logs; write_logs({folder!r})")
        requests, ticks = f"{folder}/requests.csv", f"{folder}/ticks.csv"
        reading_s, reading_bytes, _ = run("-c", READ, requests, ticks)
        flags = "--requests", requests, "--ticks", ticks, "--out", f"{folder}/clients.csv"
        whole_s, peak_bytes, _ = run("-m", "lastlook", "clients", *flags)
    work = f"{REQUESTS / 1e6:g} million requests, {CLIENTS:,} clients"
    beside, ratio = f"reading: {reading_s:.1f} s", f"{whole_s / reading_s:.2f}×"
    row(work, f"{whole_s:.1f} s", beside, ratio, "goal: 5× at most")
    beside, ratio = f"reading: {reading_bytes / 1e9:.2f} GB", f"{peak_bytes / reading_bytes:.2f}×"
    row("  peak memory", f"{peak_bytes / 1e9:.2f} GB", beside, ratio, "goal: under 2 GB")


if __name__ == "__main__":
    main()
