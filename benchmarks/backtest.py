"""`lastlook backtest`, beside the calls to `Policy` that it cannot do without."""

import json
import logging
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import lastlook
from benchmarks.measure import Median, heading, median_of_rounds, row, times
from benchmarks.prices import Prices
from benchmarks.solver import calibrated
from lastlook.config.file import EXAMPLES, load_config

ROUNDS = 3


def main():
    logging.disable(logging.WARNING)
    heading("Backtest: the whole command, on 50,000 ticks a day")
    cases = {
        "a calibrated desk, five days": (calibrated(2), 5),
        "the paper's model, a day": (load_config(EXAMPLES / "EURUSD.toml"), 1),
        "three tiers and hedging, a day": (load_config(EXAMPLES / "USDCAD.toml"), 1),
        "two tiers that follow the market, a day": (load_config(EXAMPLES / "USDCHF.toml"), 1),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (config, days) in cases.items():
            prices = Prices.made_up(seed=0, days=days, wait_s=86_400 / 50_000)
            prices.frame().write_csv(ticks := Path(folder, "ticks.csv"))
            table = lastlook.solve(config.replace(volatility_bp=35))
            table.save(file := Path(folder, table.file_name))
            rounds = [one_round(file, ticks) for _ in range(ROUNDS)]
            taken, floor = map(Median, zip(*rounds, strict=True))
            row(name, f"{taken:.2f} s", f"{floor:.2f} s quoting and deciding", times(taken, floor))


def one_round(file, ticks):
    command = [sys.executable, "-m", "lastlook", "backtest", file, "--ticks", ticks, "--json"]
    start = time.perf_counter()
    figures = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    seconds = time.perf_counter() - start
    requests = sum(outcome["requests"]["mean"] for outcome in figures["policies"].values())
    return seconds, figures["runs"] * requests * request_seconds(lastlook.Policy.load(file))


def request_seconds(policy):
    terms = {"tier": next(iter(policy.table.by_tier)), **policy.table.config.usual_market}

    def quote_and_decide():
        price = policy.quote(1.39, 3.0, 0.01, **terms).levels[0].bid.price
        policy.validate("bid", 1.0, price, 1.39, 3.0, 0.01, **terms)

    return median_of_rounds(quote_and_decide, rounds=3)[0]


if __name__ == "__main__":
    main()
