"""Reading ten million rows, beside the reader of release 1.0 as git has it.

Each side runs in a process of its own, in turns, so that its peak memory is its own.
"""

import io
import subprocess
import tarfile
import tempfile
from pathlib import Path

from benchmarks.calibration import run
from benchmarks.measure import heading, row

RELEASE = "0a3401d"
ROWS = 10_000_000
ROUNDS = 2

READ = """
import sys, time
sys.path.insert(0, sys.argv[1])
from importlib import import_module

read = getattr(import_module(sys.argv[2]), "read_" + sys.argv[3])
wall, cpu = time.perf_counter(), time.process_time()
read(sys.argv[4])
print(time.perf_counter() - wall, time.process_time() - cpu)
"""


def write_log(kind, path):
    """Ticks with ISO times, or ladders of five sizes with epoch times."""
    import numpy as np
    import polars as pl

    random, sizes = np.random.default_rng(0), [1, 2, 5, 10, 20] if kind == "quotes" else [1]
    count = ROWS // len(sizes)
    time_ms = (1_767_571_200_000 + random.integers(1, 400, count).cumsum()).repeat(len(sizes))
    mid = (1.1 * np.exp(random.normal(0, 1e-5, count).cumsum())).round(5).repeat(len(sizes))
    size = np.tile(sizes, count)
    sides = {"bid": (mid - 2e-5 * size).round(5), "ask": (mid + 2e-5 * size).round(5)}
    if kind == "quotes":
        frame = pl.DataFrame({"time": time_ms, "mid": mid, "size": size, **sides})
    else:
        frame = pl.DataFrame({"time": time_ms.astype("M8[ms]"), **sides})
    frame.write_csv(path, datetime_format="%Y-%m-%dT%H:%M:%S%.3fZ")


def main():
    heading("Reading logs")
    root = Path(__file__).parents[1]
    archive = subprocess.run(["git", "archive", RELEASE], cwd=root, capture_output=True)
    if archive.returncode:
        row(f"skipped: this copy has no commit {RELEASE}", "")
        return
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as release:
            release.extractall(folder, filter="data")
        readers = [(folder, "precompute.logs"), (str(root), "lastlook_precompute.logs")]
        for kind in ("ticks", "quotes"):
            path = f"{folder}/log.csv"
            run("-c", f"from benchmarks.reading import write_log; write_log({kind!r}, {path!r})")
            rounds = [[measure(*each, kind, path) for each in readers] for _ in range(ROUNDS)]
            before, ours = (map(min, zip(*side, strict=True)) for side in zip(*rounds, strict=True))
            works = (f"read {ROWS / 1e6:g} million {kind}", "  processor time", "  peak memory")
            for work, unit, old, new in zip(works, ("s", "s", "GB"), before, ours, strict=True):
                beside, goal = f"release 1.0: {old:.2f} {unit}", "goal: 1× at most" * (unit == "s")
                row(work, f"{new:.2f} {unit}", beside, f"{new / old:.2f}×", goal)


def measure(*arguments):
    _, peak_bytes, (printed,) = run("-c", READ, *arguments)
    return *map(float, printed.split()), peak_bytes / 1e9


if __name__ == "__main__":
    main()
