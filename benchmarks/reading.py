"""Reading ten million rows, beside bare polars, which is told their types and checks nothing.

Each side runs in a process of its own, in turns, so that its peak memory is its own.
"""

import tempfile
from statistics import median

from benchmarks.calibration import run
from benchmarks.measure import heading, row

ROWS = 10_000_000
ROUNDS = 3

TIMED = """
import sys, time
import polars as pl
from lastlook_precompute.logs import ReadOptions, read_logs

kind, path = sys.argv[1:]
wall, cpu = time.perf_counter(), time.process_time()
{}
print(time.perf_counter() - wall, time.process_time() - cpu)
"""
OURS = TIMED.format("read_logs(ReadOptions(), **{kind: path})")
POLARS = TIMED.format("""
frame = pl.read_csv(path)
if kind == "ticks":
    frame = frame.with_columns(pl.col("time").str.to_datetime("%Y-%m-%dT%H:%M:%S.%3fZ"))
""")


def write_log(kind, path):
    """Ticks with ISO times, outages and spikes, or ladders of five sizes with epoch times."""
    import numpy as np
    import polars as pl

    random, sizes = np.random.default_rng(0), [1, 2, 5, 10, 20] if kind == "quotes" else [1]
    count = ROWS // len(sizes)
    time_ms = (1_767_571_200_000 + random.integers(1, 400, count).cumsum()).repeat(len(sizes))
    mid = (1.1 * np.exp(random.normal(0, 1e-5, count).cumsum())).round(5).repeat(len(sizes))
    if kind == "ticks":
        time_ms += 600_000 * (np.arange(count) // 100_000)
        mid[50_000::100_000] += 0.005
    size = np.tile(sizes, count)
    sides = {"bid": (mid - 2e-5 * size).round(5), "ask": (mid + 2e-5 * size).round(5)}
    if kind == "quotes":
        frame = pl.DataFrame({"time": time_ms, "mid": mid, "size": size, **sides})
    else:
        frame = pl.DataFrame({"time": time_ms.astype("M8[ms]"), **sides})
    frame.write_csv(path, datetime_format="%Y-%m-%dT%H:%M:%S%.3fZ")


def main():
    heading("Reading logs")
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("ticks", "quotes"):
            path = f"{folder}/log.csv"
            run("-c", f"from benchmarks.reading import write_log; write_log({kind!r}, {path!r})")
            rounds = [[measure(code, kind, path) for code in (POLARS, OURS)] for _ in range(ROUNDS)]
            bare, ours = (
                map(median, zip(*side, strict=True)) for side in zip(*rounds, strict=True)
            )
            works = (f"read {ROWS / 1e6:g} million {kind}", "  processor time", "  peak memory")
            for work, unit, floor, own in zip(works, ("s", "s", "GB"), bare, ours, strict=True):
                row(work, f"{own:.2f} {unit}", f"polars: {floor:.2f} {unit}", f"{own / floor:.2f}×")


def measure(*arguments):
    _, peak_bytes, (printed,) = run("-c", *arguments)
    return *map(float, printed.split()), peak_bytes / 1e9


if __name__ == "__main__":
    main()
