"""Logs of clients whose marks and mark-outs are known, made with none of the product's code."""

import numpy as np
import polars as pl

START_S = 1_767_571_200  # Monday 5 January 2026


def make_logs(seed, harmless=40, fast=0, informed=0, hours=24, requests=6000, herds=False):
    """Requests and ticks. The mid is mostly still, with jumps, and some hours are much wilder.

    Fast clients ask just after a move in their favour. Informed ones know the next 20 seconds.
    With `herds`, each half of the clients asks in bursts of its own, all on one side.
    """
    random, seconds = np.random.default_rng(seed), hours * 3600
    wildness = random.lognormal(0, 0.5, hours).repeat(3600)
    step_bp = 0.15 * random.standard_t(4, seconds) * (random.random(seconds) < 0.25 * wildness)
    level_bp = step_bp.cumsum()
    mid = (1.1 * np.exp(level_bp * 1e-4)).round(6)
    kinds = np.repeat(["harmless", "fast", "informed"], [harmless, fast, informed])
    sizes = random.lognormal(0, 1, len(kinds)) + 2 * (kinds != "harmless")
    client = random.choice(len(kinds), requests, p=sizes / sizes.sum())
    second, sign = random.integers(1, seconds - 61, requests), random.choice([-1, 1], requests)
    if herds:
        leader = 2 * random.integers(0, requests // 100, requests) + client % 2
        second, sign = second[leader], sign[leader]
    is_fast, is_informed = kinds[client] == "fast", kinds[client] == "informed"
    jumps = np.flatnonzero(abs(step_bp[1:-61]) > 0.3) + 1
    second[is_fast] = random.choice(jumps, is_fast.sum())
    sign[is_fast] = -np.sign(step_bp[second[is_fast]])
    sign[is_informed] = np.where(level_bp[second + 20] > level_bp[second], -1, 1)[is_informed]
    time_ms = (START_S + second) * 1000 + random.integers(1, 200, requests)
    asked = {
        "time": time_ms,
        "quote_time": time_ms - 200,
        "client": [f"{kinds[n]}-{n}" for n in client],
        "side": np.where(sign > 0, "bid", "ask"),
        "size": random.choice([1, 2, 5], requests),
        "price": (mid[second - 1] * (1 - sign * 0.5e-4)).round(6),
        "accepted": sign * step_bp[second] > -0.5,
    }
    ticks = {"time": (START_S + np.arange(seconds)) * 1000, "mid": mid}
    return pl.DataFrame(asked).sort("time"), pl.DataFrame(ticks)
