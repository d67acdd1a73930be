"""Desks drawn at random from the ordinary range, and all that a user would do with one.

To try many: python -m tests.ordinary_desks 200
"""

import logging
import sys
import time

import numpy as np
import polars as pl

import lastlook
from lastlook.config.file import parse_config

LADDERS = (
    (0.1, 0.25, 0.5, 1, 3, 5, 10, 25, 50, 100),
    (0.05, 0.1, 0.5, 1, 5, 10, 50),
    (0.01, 0.1, 1, 10),
    (0.1, 1, 5, 20, 50),
    (1, 2, 5, 10, 20),
    (0.5, 1, 3),
)


def draw(seed):
    """Latency of 1 ms to 1 s, spreads of 0.2 to 30 bp, up to three decades, feedback up to 1."""
    random = np.random.default_rng(seed)

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def sometimes(share):
        return random.random() < share

    sizes, spread_bp = np.array(LADDERS[seed % len(LADDERS)]), between(0.2, 30)
    larger = sizes / sizes[0]
    flow = between(200, 20_000) * larger ** -random.uniform(0.5, 1.1)
    volatility_bp = between(20, 80) * spread_bp**0.2
    keys = {
        "name": f"desk {seed}",
        "tick": 0.00001,
        "protocol": random.choice(["firm", "unconstrained", "symmetric"], p=[0.1, 0.3, 0.6]),
        "volatility_bp": volatility_bp,
        "risk_aversion": between(1e-4, 1e-2),
        "inventory_limit": sizes[-1] * random.integers(2, 8),
        "max_slippage_bp": 50 * max(1, spread_bp),
        "ladder": {
            "sizes": sizes,
            "requests_per_day": flow,
            "price_sensitivity": 2 / spread_bp * larger ** -random.uniform(0.1, 0.3),
            "latency_ms": between(1, 1000),
            "toxicity_bp": spread_bp * random.uniform(0, 0.2),
        },
        "reputation": {"flow_decay": 0 if sometimes(0.1) else between(0.02, 1)},
    }
    if sometimes(0.3):
        del keys["ladder"]["toxicity_bp"]
        scale = between(0.3, 1.5) * spread_bp
        keys["marks"] = {
            "mean_bp": scale * np.array([0, -0.05, -0.5]),
            "sd_bp": scale * np.array([0, 0.2, 0.8]),
            "weight": random.dirichlet([15, 4, 1]),
        }
    if sometimes(0.2):
        keys["hedging"] = {"cost_bp": 0.2 * spread_bp, "temporary_impact_bp": 0.02 * spread_bp}
    if sometimes(0.15):
        keys["max_reject_rate"] = between(0.005, 0.1)
    if sometimes(0.15):
        keys["reputation"]["half_life_s"] = between(300, 7200)
    if sometimes(0.15):
        keys["tiers"] = {
            "firm": {"protocol": "firm", "reputation": {"flow_decay": 0}},
            "fast": {"ladder": {"requests_per_day": flow / 3}},
        }
    return parse_config(keys)


def random_ladders(table, count=5000):
    """Each tier's quotes in the same random states, on the table's nodes and between them."""
    random, limit = np.random.default_rng(0), table.config.inventory_limit
    inventory = np.append(table.inventory, random.uniform(-1.05 * limit, 1.05 * limit, count))
    scores = random.random(inventory.size) ** 3
    bounds = table.config.volatility_range_bp
    volatility = random.uniform(*bounds, inventory.size) if bounds else None
    policy = lastlook.Policy(table)
    return [policy.quote_many(1.25, inventory, scores, volatility, tier=t) for t in table.by_tier]


def assert_in_order(table):
    """No size has a better offset or price than a smaller one. A side not quoted is NaN."""
    for ladders in random_ladders(table):
        assert not (np.diff([ladders.bid_offset_bp, ladders.ask_offset_bp]) < -1e-12).any()
        assert not (np.diff([-ladders.bid, ladders.ask]) < 0).any()


def use(config):
    """Solve, simulate, backtest and report. Gives the CPU seconds that each took."""
    times = [time.process_time()]
    table = lastlook.solve(config)
    summary = table.summary
    times.append(time.process_time())
    assert_in_order(table)

    hours = min(24 * 500 / summary.requests_per_day, 240)
    run = lastlook.simulate(table, paths=100, hours=hours)
    assert run.requests > 0
    assert np.isfinite([run.value_mean, run.value_stderr, run.reject_rate]).all()
    times.append(time.process_time())

    seconds = np.arange(0, 3600, 0.25)
    moves_bp = np.random.default_rng(0).normal(0, config.volatility_bp / 345_600**0.5, seconds.size)
    mid = 1.25 * np.exp(1e-4 * moves_bp.cumsum())
    ticks = pl.DataFrame({"time": 1.7e9 + seconds, "mid": mid})
    assert "nan" not in repr(lastlook.backtest(table, ticks, runs=2)).lower().split()
    times.append(time.process_time())

    assert "nan" not in repr(lastlook.report(config)).lower().split()
    return np.diff([*times, time.process_time()])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    seeds, taken = range(*map(int, sys.argv[1:])), []
    for seed in seeds:
        try:
            taken.append(use(draw(seed)))
            print(seed, np.round(taken[-1], 1), flush=True)
        except lastlook.LastlookError as error:
            print(seed, "failed:", error, flush=True)
    print(f"{len(taken)} of {len(seeds)} passed. CPU seconds to solve, simulate, backtest, report:")
    print("median", np.median(taken, axis=0).round(1), "most", np.max(taken, axis=0).round(1))
