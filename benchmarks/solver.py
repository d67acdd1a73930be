"""From config to table, against one banded solve of the full system; and how that scales."""

import logging
import tracemalloc
from itertools import combinations

import numpy as np
from scipy.linalg import solve_banded

from benchmarks.measure import heading, median_of_rounds, row
from lastlook import solve
from lastlook_precompute.solver.threads import one_blas_thread
from tests.models import HEDGING, base_config, with_tiers

SIX_COMPONENTS = {
    "mean_bp": (0, -0.01, -0.05, -0.15, -0.4, -0.8),
    "sd_bp": (0, 0.05, 0.12, 0.3, 0.7, 1.8),
    "weight": (0.6, 0.15, 0.12, 0.08, 0.04, 0.01),
}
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


def desk_of(count):
    """Tiers that hedge, from benign to toxic, each with feedback."""
    tiers = {
        f"tier {n}": (1 / count, {"toxicity_bp": toxicity})
        for n, toxicity in enumerate(np.linspace(0, 0.4, count))
    }
    return with_tiers(base_config(hedging=HEDGING), **tiers)


def marks_and_tiers():
    heading("Solving: marks, and tiers with hedging")
    configs = [base_config(), base_config(toxicity_bp=0, marks=SIX_COMPONENTS)]
    configs += map(desk_of, (5, 10, 16))
    calls = (lambda config=config: solve(config) for config in configs)
    base, marks, five, *more = median_of_rounds(*calls, rounds=5)
    beside = f"the base case {base * 1e3:.0f} ms"
    for work, seconds, goal in (("six components", marks, 5), ("5 tiers", five, 40)):
        ratio = f"{seconds / base:.1f}×"
        row(work, f"{seconds * 1e3:.0f} ms", beside, ratio, f"goal at most {goal}×")
    for count, seconds in zip((10, 16), more, strict=True):
        beside, square = f"5 tiers {five * 1e3:.0f} ms", f"the square is {(count / 5) ** 2:.1f}×"
        row(f"{count} tiers", f"{seconds * 1e3:.0f} ms", beside, f"{seconds / five:.1f}×", square)


def eight_currencies():
    """All 28 pairs, as a portfolio's keys. Crosses are thin, and every other pair hedges."""
    rates = {"EUR": 1.08, "GBP": 1.27, "AUD": 0.66, "NZD": 0.6, "USD": 1.0}
    rates |= {"CAD": 0.73, "CHF": 1.13, "JPY": 1 / 150}
    foreign = [code for code in rates if code != "USD"]
    flow = np.array(base_config().ladder.requests_per_day)
    pairs = [
        base_config(
            name=base + quote,
            tick=0.001 if quote == "JPY" else 0.00001,
            requests_per_day=flow * (1 if "USD" in (base, quote) else 0.1),
            hedging=HEDGING if place % 2 else None,
        )
        for place, (base, quote) in enumerate(combinations(rates, 2))
    ]
    currencies = {
        code: {"rate": rates[code], "volatility_bp": 100, "limit": round(100 / rates[code])}
        for code in foreign
    }
    correlation = {one: {other: 0.5 for other in foreign if other > one} for one in foreign}
    keys = {"home": "USD", "risk_aversion": 1e-3, "correlation": correlation}
    return keys | {"pairs": pairs, "currencies": currencies}


def portfolio():
    heading("Solving: a portfolio of 28 pairs")
    keys = eight_currencies()
    together, apart = median_of_rounds(
        lambda: solve({"portfolio": keys}),
        lambda: [solve(pair) for pair in keys["pairs"]],
        rounds=3,
    )
    beside, ratio = f"each pair alone {apart:.2f} s in all", f"{together / apart:.2f}×"
    row("28 pairs", f"{together:.2f} s", beside, ratio, "goal at most 1.5×")


def main():
    logging.disable(logging.WARNING)
    heading("Solving: the stationary base case, from config to table")
    configs = {limit: base_config(inventory_limit=limit) for limit in (100, 300, 1000)}
    calls = {limit: lambda config=config: solve(config) for limit, config in configs.items()}
    baseline, first = median_of_rounds(banded_solve(), calls[100])
    beside = f"solve_banded {baseline * 1e3:.1f} ms"
    row("limit 100", f"{first * 1e3:.0f} ms", beside, f"{first / baseline:.1f}×", "goal at most 8×")
    first_mb = peak_megabytes(calls[100])
    for limit in (300, 1000):
        (seconds,), megabytes = (
            median_of_rounds(calls[limit], rounds=3),
            peak_megabytes(calls[limit]),
        )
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
    single, whole = median_of_rounds(lambda: solve(one), lambda: solve(axis), rounds=3)
    work = f"volatility 10 to 150, {len(solve(axis).summaries)} nodes"
    beside = f"one volatility {single * 1e3:.0f} ms"
    row(work, f"{whole:.2f} s", beside, f"{whole / single:.0f}×", "goal under 10 s")
    marks_and_tiers()
    portfolio()


if __name__ == "__main__":
    main()
