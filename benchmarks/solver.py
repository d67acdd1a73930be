"""From config to table, against one banded solve of the full system; and how that scales."""

import tracemalloc

import numpy as np
from scipy.linalg import solve_banded

from benchmarks.measure import best_of_rounds, heading, row
from lastlook import solve
from lastlook_precompute.solver.solve import one_blas_thread
from tests.models import base_config

NODES = 8


def banded_solve():
    """201 inventories by 8 score nodes, where a trade moves up to 20 inventories."""
    width, states = 21 * NODES - 1, 201 * NODES
    band = np.random.default_rng(0).random((2 * width + 1, states))
    band[width] += 2 * width

    def call():
        with one_blas_thread():  # its fastest, as it is the solver's
            solve_banded((width, width), band, np.ones(states))

    return call


def peak_megabytes(call):
    tracemalloc.start()
    call()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def main():
    heading("Solving: the stationary base case, from config to table")
    configs = {limit: base_config(inventory_limit=limit) for limit in (100, 300, 1000)}
    calls = {limit: lambda config=config: solve(config) for limit, config in configs.items()}
    baseline, first = best_of_rounds(banded_solve(), calls[100])
    beside = f"solve_banded {baseline * 1e3:.1f} ms"
    row("limit 100", f"{first * 1e3:.0f} ms", beside, f"{first / baseline:.1f}×", "goal at most 8×")
    first_mb = peak_megabytes(calls[100])
    for limit in (300, 1000):
        (seconds,), megabytes = best_of_rounds(calls[limit], rounds=3), peak_megabytes(calls[limit])
        linear = f"linear is {limit // 100}×"
        beside = f"limit 100 {first * 1e3:.0f} ms"
        row(
            f"limit {limit}, time",
            f"{seconds * 1e3:.0f} ms",
            beside,
            f"{seconds / first:.1f}×",
            linear,
        )
        beside = f"limit 100 {first_mb:.1f} MB"
        row(
            f"limit {limit}, memory",
            f"{megabytes:.1f} MB",
            beside,
            f"{megabytes / first_mb:.1f}×",
            linear,
        )

    one = base_config(latency_ms=100, inventory_limit=60)
    axis = one.replace(volatility_range_bp=(10, 150))
    single, whole = best_of_rounds(lambda: solve(one), lambda: solve(axis), rounds=3)
    work = f"volatility 10 to 150, {len(solve(axis).summaries)} nodes"
    beside = f"one volatility {single * 1e3:.0f} ms"
    row(work, f"{whole:.2f} s", beside, f"{whole / single:.0f}×", "goal under 10 s")


if __name__ == "__main__":
    main()
