"""Ladders from 0.1 to 50 million: time, memory and the table, and how they grow."""

import logging
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.measure import heading, median_of_rounds, row
from lastlook import solve
from tests.models import base_config

RETAIL_TO_BLOCK = base_config(
    volatility_bp=50,
    inventory_limit=150,
    sizes=(0.1, 0.25, 0.5, 1, 3, 5, 10, 25, 50),
    requests_per_day=(9000, 5000, 3000, 2000, 700, 400, 150, 40, 10),
    price_sensitivity=(4, 3.8, 3.5, 3, 2.4, 2, 1.5, 1, 0.7),
    latency_ms=300,
    toxicity_bp=0.08,
    toxicity_decay=0,
)
FINE_YEN = base_config(
    tick=0.001,
    volatility_bp=60,
    inventory_limit=200,
    sizes=(0.1, 0.5, 1, 3, 5, 10, 25, 50),
    requests_per_day=(20_000, 8000, 6000, 1500, 800, 300, 60, 15),
    price_sensitivity=(8, 7, 6, 4, 3, 2, 1.1, 0.7),
    latency_ms=10,
    toxicity_bp=(0.03, 0.05, 0.08, 0.1, 0.12, 0.15, 0.2, 0.25),
    toxicity_decay=0,
    flow_decay=1,
)


def solve_once(config):
    """Seconds, and the megabytes of the whole process at its peak and of the table."""
    logging.disable(logging.WARNING)
    started = time.perf_counter()
    table = solve(config)
    seconds = time.perf_counter() - started
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    return seconds, peak_mb, len(table.to_bytes()) / 1e6


def main():
    logging.disable(logging.WARNING)
    heading("Fine ladders, each in a new process: time; peak memory and table")
    axis = RETAIL_TO_BLOCK.replace(volatility_range_bp=(10, 150))
    cases = (
        ("the paper's ladder", base_config(), ""),
        ("retail to block", RETAIL_TO_BLOCK, "goal 10 s, 500 MB, 20 MB"),
        ("the same, volatility 10 to 150", axis, "goal 90 s"),
        ("a fine yen ladder, strong feedback", FINE_YEN, "goal 60 s, 1 GB"),
    )
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        found = list(pool.map(solve_once, [config for _, config, _ in cases]))
    for (work, _, goal), (seconds, peak_mb, table_mb) in zip(cases, found, strict=True):
        sizes = f"{peak_mb:.0f} MB, {table_mb:.1f} MB"
        row(work, f"{seconds:.2f} s", sizes, f"{seconds / found[0][0]:.1f}×", goal)

    for name, config in (("retail to block", RETAIL_TO_BLOCK), ("yen", FINE_YEN)):
        wider = config.replace(inventory_limit=10 * config.inventory_limit)
        finer = config.replace(sizes=(0.01, *config.ladder.sizes[1:]))
        calls = (lambda each=each: solve(each) for each in (config, wider, finer))
        first, *others = median_of_rounds(*calls, rounds=5)
        for work, seconds in zip(("ten times the limit", "size 0.01"), others, strict=True):
            beside, ratio = f"{name} {first * 1e3:.0f} ms", f"{seconds / first:.1f}×"
            row(work, f"{seconds * 1e3:.0f} ms", beside, ratio, "goal at most 3×")


if __name__ == "__main__":
    main()
