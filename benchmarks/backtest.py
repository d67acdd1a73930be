"""A day of ticks through `lastlook backtest`, beside the policy calls that it cannot do without."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import lastlook
from benchmarks.measure import heading, median_of_rounds, row
from lastlook.config.file import EXAMPLES, load_config

TICKS = 100_000


def write_ticks(file):
    """A day of a random walk at 25 bp, on the tick, at random times, with a spread that moves."""
    random = np.random.default_rng(0)
    time_ms = np.sort(random.integers(0, 86_400_000, TICKS))
    bid = 1.39 * np.exp(np.cumsum(25e-4 / TICKS**0.5 * random.standard_normal(TICKS)))
    ask = bid + 0.00014 * random.lognormal(0, 0.5, TICKS)
    np.savetxt(file, np.column_stack([time_ms, bid, ask]), fmt="%d,%.5f,%.5f")


def main():
    heading(f"Backtest: a day of {TICKS:,} ticks, the whole command")
    cases = {
        "one volatility": ("EURUSD", {}),
        "volatility axis": ("EURUSD", {"volatility_range_bp": (10, 150)}),
        "marks on an axis": ("GBPUSD", {}),
        "three tiers and hedging": ("USDCAD", {}),
        "two tiers that follow the market": ("USDCHF", {}),
    }
    with tempfile.TemporaryDirectory() as folder:
        write_ticks(ticks := Path(folder) / "ticks.csv")
        for name, (example, changes) in cases.items():
            config = load_config(EXAMPLES / f"{example}.toml")
            table = lastlook.solve(config.replace(volatility_bp=25, **changes))
            table.save(file := Path(folder) / table.file_name)
            command = [sys.executable, "-m", "lastlook", "backtest", file, "--ticks", ticks]
            start = time.perf_counter()
            done = subprocess.run(
                [*command, "--time-unit", "ms", "--json"], capture_output=True, check=True
            )
            seconds = time.perf_counter() - start

            figures = json.loads(done.stdout)
            each = (outcome["requests"]["mean"] for outcome in figures["policies"].values())
            floor = figures["runs"] * sum(each) * request_seconds(lastlook.Policy(table))
            baseline = f"{floor:.2f} s quoting and deciding"
            row(
                name,
                f"{seconds:.2f} s",
                baseline,
                f"{seconds / floor:.1f}x",
                "under 10 s" * (example == "EURUSD"),
            )


def request_seconds(policy):
    terms = {"tier": next(iter(policy.table.by_tier)), **policy.table.config.usual_market}

    def quote_and_decide():
        price = policy.quote(1.39, 3.0, 0.01, **terms).levels[0].bid.price
        policy.validate("bid", 1.0, price, 1.39, 3.0, 0.01, **terms)

    return median_of_rounds(quote_and_decide, rounds=3)[0]


if __name__ == "__main__":
    main()
