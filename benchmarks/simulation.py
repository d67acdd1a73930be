"""The paper's simulation, beside a plain NumPy loop over every step of the latency."""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import lastlook
from benchmarks.measure import Median, heading, row
from lastlook.config.file import EXAMPLE_PORTFOLIO, EXAMPLES, load_config
from lastlook.config.protocols import PROTOCOLS

PATHS, HOURS = 50_000, 2.4
PEAK_MEMORY = """
import re, sys, lastlook
lastlook.simulate(sys.argv[1], paths=int(sys.argv[2]), hours=float(sys.argv[3]))
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def step_by_step(table, paths, hours, seed):
    """The paper's scheme as written, for one latency, exponential demand and constant toxicity.

    Returns each path's objective, revaluation, requests and rejections.
    """
    config, ladder, random = table.config, table.config.ladder, np.random.default_rng(seed)
    step_days = ladder.latency_ms[0] / 86_400_000
    variance = config.volatility_bp**2 * step_days
    sign = np.repeat([1, -1], len(ladder.sizes))
    size, moves = np.tile(ladder.sizes, 2), sign * np.tile(config.size_steps, 2)
    tilt = np.tile(ladder.toxicity_bp, 2) / variance
    base = np.tile(ladder.requests_per_day, 2) * np.exp(-0.5 * tilt**2 * variance) * step_days
    sensitivity = np.tile(ladder.price_sensitivity, 2)
    shape = (table.score.size, table.inventory.size, sign.size)
    offsets, tolerances = table.offset_bp.T.reshape(shape), table.tolerance_bp.T.reshape(shape)
    tolerances = np.minimum(tolerances, 1e9)
    quoted = table.quoted.T.reshape(shape[1:])

    place, score = np.full(paths, config.inventory_steps), np.zeros(paths)
    value, revaluation, requests, rejections = np.zeros((4, paths))
    for _ in range(round(hours / 24 / step_days)):
        move = np.sqrt(variance) * random.standard_normal(paths)
        inventory = table.inventory[place]
        revaluation += inventory * move
        value -= 0.5 * config.risk_aversion * variance * inventory**2

        cell = np.searchsorted(table.score, score, side="right") - 1
        weight = (score - table.score[cell]) / (table.score[cell + 1] - table.score[cell])
        low, high = offsets[cell, place], offsets[cell + 1, place]
        offset = low + weight[:, None] * (high - low)
        exponent = sensitivity * offset + tilt * sign * move[:, None]
        chance = base * np.exp(-exponent - config.reputation.flow_decay * score[:, None])
        drawn = ((chance * quoted[place]).cumsum(axis=1) < random.random((paths, 1))).sum(axis=1)

        path = np.flatnonzero(drawn < sign.size)
        column = drawn[path]
        low = tolerances[cell[path], place[path], column]
        tolerance = low + weight[path] * (tolerances[cell[path] + 1, place[path], column] - low)
        mark = sign[column] * move[path]
        rejected = mark < -tolerance
        if PROTOCOLS[config.protocol].improves:
            mark = np.minimum(mark, tolerance)
        value[path] += size[column] * (offset[path, column] + mark) * ~rejected
        place[path] += moves[column] * ~rejected
        score[path] += config.reputation.smoothing * (rejected - score[path])
        requests[path] += 1
        rejections[path] += rejected
    return value + revaluation, revaluation, requests, rejections


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def process_megabytes(table, paths, hours):
    """The peak resident memory of a whole process that simulates. Linux only."""
    with tempfile.TemporaryDirectory() as folder:
        table.save(file := Path(folder) / table.file_name)
        command = [sys.executable, "-c", PEAK_MEMORY, file, str(paths), str(hours)]
        return int(subprocess.check_output(command)) * 1024 / 1e6


def log_seconds(config):
    with tempfile.TemporaryDirectory() as folder:
        write = partial(lastlook.simulate, lastlook.solve(config), paths=1, hours=24, logs=folder)
        return Median(timed(write)[1] for _ in range(3))


def allocated_megabytes(table, paths, hours):
    tracemalloc.start()
    lastlook.simulate(table, paths=paths, hours=hours)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main():
    table = lastlook.solve(load_config(EXAMPLES / "EURUSD.toml").replace(flow_decay=0.01))
    heading(f"Simulation: the paper's run, {PATHS:,} paths of {HOURS} hours, on one core")
    runs = [timed(lambda: lastlook.simulate(table, paths=PATHS, hours=HOURS)) for _ in range(3)]
    result, seconds = sorted(runs, key=lambda run: run[1])[1]
    (_, _, requests, _), loop_seconds = timed(lambda: step_by_step(table, 2000, 0.5, seed=0))
    rate, loop_rate = result.requests / seconds, requests.sum() / loop_seconds
    loop = f"{result.requests / loop_rate:,.0f} s at the loop's rate"
    row("time", f"{seconds:.2f} s", loop, goal="under 5 s")
    loop = f"{loop_rate:,.0f} step by step"
    row("requests a second", f"{rate:,.0f}", loop, f"{rate / loop_rate:.0f}x")

    examples = {
        "marks": EXAMPLES / "GBPUSD.toml",
        "three tiers and hedging": EXAMPLES / "USDCAD.toml",
    }
    for name, example in (examples | {"three pairs": EXAMPLE_PORTFOLIO}).items():
        other = lastlook.solve(example)
        run, seconds = timed(partial(lastlook.simulate, other, paths=PATHS // 3, hours=HOURS))
        own, baseline = run.requests / seconds, f"{rate:,.0f} in the paper's run"
        row(f"the same with {name}", f"{own:,.0f}", baseline, f"{own / rate:.2f}x")

    following = load_config(EXAMPLES / "USDCHF.toml")
    seconds, still = map(log_seconds, (following, following.replace(market=None)))
    baseline = f"{still:.2f} s without [market]"
    row("a day of logs in a moving market", f"{seconds:.2f} s", baseline, f"{seconds / still:.1f}x")

    if sys.platform == "linux":
        used, idle = process_megabytes(table, PATHS, HOURS), process_megabytes(table, 1, HOURS)
        baseline = f"{idle:.0f} MB for one path"
        row("peak memory", f"{used:.0f} MB", baseline, f"{used / idle:.2f}x", "under 1 GB")
    growth = allocated_megabytes(table, 10 * PATHS, 0.1) - allocated_megabytes(table, PATHS, 0.1)
    results = 9 * sum(a.nbytes for a in (result.values, result.revaluations, result.reject_rates))
    row(
        "more memory for ten times the paths",
        f"{growth:.1f} MB",
        f"{results / 1e6:.1f} MB of results",
        f"{growth * 1e6 / results:.2f}x",
        "1x",
    )


if __name__ == "__main__":
    main()
