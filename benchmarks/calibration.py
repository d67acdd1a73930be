"""Ten million log rows to a config, beside the time that polars takes to read and parse them.

Each side runs in a process of its own, from start to exit, so that its peak memory is its own.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import heading, row

DAYS = 18
SIZES = (1, 2, 5, 10, 20)
REQUESTS_PER_DAY = (20_000, 8_000, 6_000, 4_000, 1_000)
PRICE_SENSITIVITY = (3.0, 2.5, 2.0, 1.5, 1.0)
ROUNDS = 3

READ_AND_PARSE = """
import sys
import polars as pl

for path in sys.argv[1:]:
    repeats = path.endswith("quotes.csv")  # the faster setting for each file, as calibrate uses
    times = pl.selectors.ends_with("time").str.to_datetime("%Y-%m-%dT%H:%M:%S%.fZ", cache=repeats)
    pl.read_csv(path).with_columns(times)
"""


def write_logs(folder):
    """A ladder each second, a tick at each of those and at each request, and Poisson requests.

    The marks take the longest road: they have a fat tail, which follows both volatility and size.
    """
    import numpy as np
    import polars as pl

    random = np.random.default_rng(0)
    start = np.datetime64("2026-01-05T00:00:00", "us")
    row_us = np.arange(DAYS * 86_400) * 1_000_000
    offset_bp = random.uniform(0.1, 0.8, (len(row_us), len(SIZES), 2))
    slope, level = np.array([PRICE_SENSITIVITY, REQUESTS_PER_DAY])[..., None]
    counts = random.poisson(level * np.exp(-slope * offset_bp) / 86_400)
    asked = np.repeat(np.flatnonzero(counts), counts[counts > 0])
    second, rung, side = np.unravel_index(asked, counts.shape)
    time_us = row_us[second] + random.integers(100_000, 300_000, len(second))
    order = np.argsort(time_us)

    tick_us = np.union1d(row_us, time_us)
    volatility_bp = 50 * 2 ** np.sin(2 * np.pi * tick_us / 86_400e6)
    moves = random.normal(0, volatility_bp * np.sqrt(np.diff(tick_us, prepend=0) / 86_400e6))
    at = np.searchsorted(tick_us, time_us)
    informed = random.random(len(at)) < volatility_bp[at] / 1000 * (1 + rung / 4)
    moves[at] += informed * random.exponential(0.6, len(at)) * (2 * side - 1)
    mid = 1.1 * np.exp(moves.cumsum() / 1e4)
    row_mid = mid[np.searchsorted(tick_us, row_us)]
    prices = (row_mid[:, None, None] * (1 + offset_bp * [-1e-4, 1e-4])).round(7)
    logs = {
        "quotes": {
            "time": start + row_us.repeat(len(SIZES)),
            "mid": row_mid.round(7).repeat(len(SIZES)),
            "size": np.tile(SIZES, len(row_us)),
            "bid": prices[..., 0].ravel(),
            "ask": prices[..., 1].ravel(),
        },
        "requests": {
            "time": start + time_us[order],
            "quote_time": start + row_us[second[order]],
            "side": pl.Series(["bid", "ask"]).gather(side[order]),
            "size": np.take(SIZES, rung[order]),
            "price": prices[second, rung, side][order],
            "accepted": random.random(len(order)) > 0.05,
        },
        "ticks": {"time": start + tick_us, "mid": mid.round(7)},
    }
    for name, columns in logs.items():
        path = Path(folder, f"{name}.csv")
        pl.DataFrame(columns).write_csv(path, datetime_format="%Y-%m-%dT%H:%M:%S%.6fZ")
    print(sum(len(columns["time"]) for columns in logs.values()))


def run(*arguments):
    """Seconds, peak bytes and output of a Python process."""
    started = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(output)
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - started, usage.ru_maxrss * unit, output.splitlines()[-1:]


def main():
    heading("Calibration")
    with tempfile.TemporaryDirectory() as folder:
        writer = f"from benchmarks.calibration import write_logs; write_logs({folder!r})"
        rows = int(run("-c", writer)[2][0])
        files = {name: f"{folder}/{name}.csv" for name in ("quotes", "requests", "ticks")}
        flags = [f"--{name}={path}" for name, path in files.items()]
        command = ["-m", "lastlook", "calibrate", *flags, f"--out={folder}/fit.toml", "--json"]
        rounds = [
            (run("-c", READ_AND_PARSE, *files.values()), run(*command)) for _ in range(ROUNDS)
        ]
    medians = map(statistics.median_low, zip(*rounds, strict=True))
    (base_s, base_bytes, _), (seconds, peak_bytes, output) = medians
    fit = json.loads(output[0])
    slope = fit["ladder"][0]["price_sensitivity"]["value"]
    row(
        f"calibrate {rows / 1e6:.1f} million rows",
        f"{seconds:.1f} s",
        f"polars reads and parses: {base_s:.1f} s",
        f"{seconds / base_s:.1f}×",
        "goal: 5× at most",
    )
    row(
        "  peak memory",
        f"{peak_bytes / 1e9:.2f} GB",
        f"polars: {base_bytes / 1e9:.2f} GB",
        f"{peak_bytes / base_bytes:.1f}×",
        "goal: under 2 GB",
    )
    row("  smallest size's price sensitivity", f"{slope:g}", f"truth: {PRICE_SENSITIVITY[0]:g}")
    row("  law of marks", fit["marks"]["law"], "truth: not normal")


if __name__ == "__main__":
    main()
