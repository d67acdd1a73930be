"""`lastlook pnl`: its time on ten million requests, and how often its interval holds the truth."""

import logging
import sys
import tempfile
from dataclasses import replace

import numpy as np
import polars as pl

import lastlook
from benchmarks import clients
from benchmarks.calibration import run
from benchmarks.dealing import Rule, deal
from benchmarks.measure import heading, row
from benchmarks.prices import Prices, read_days
from benchmarks.rival_dealers import BANK, BROKER

SLOT_S = 600
TRIALS = 200
ROUNDS = 3


def write_export(folder):
    """The logs of `clients`, with an export's other columns, a trial, and a hedge each minute."""
    clients.write_logs(folder)
    slot = pl.col("quote_time") // (1000 * SLOT_S)
    pl.scan_csv(f"{folder}/requests.csv").with_columns(
        fill_price=pl.when("accepted").then("price"),
        request_id=pl.format("r-{}", pl.int_range(pl.len())),
        tier=pl.lit("untiered"),
        markup_bp=0.0,
        arm=pl.when(((slot // 2).hash() + slot.cast(pl.UInt64)) % 2 == 0)
        .then(pl.lit("main"))
        .otherwise(pl.lit("wider")),
    ).sink_csv(f"{folder}/export.csv")
    hedges = pl.read_csv(f"{folder}/ticks.csv")[::60].select("time", quantity=1, price="mid")
    hedges.write_csv(f"{folder}/adjustments.csv")
    lastlook.solve("examples/EURUSD.toml").save(f"{folder}/table.npz")


def time_it():
    heading("Profit")
    with tempfile.TemporaryDirectory() as folder:
        run("-c", f"from benchmarks.profit import write_export; write_export({folder!r})")
        files = {"requests": "export.csv", "ticks": "ticks.csv", "adjustments": "adjustments.csv"}
        paths = {flag: f"{folder}/{name}" for flag, name in files.items()}
        read = "-c", clients.READ, paths["requests"], paths["ticks"]
        command = "-m", "lastlook", "pnl", *(f"--{flag}={path}" for flag, path in paths.items())
        works = {
            f"{clients.REQUESTS / 1e6:g} million requests, with a trial": [],
            "  and a table and a page": [f"--table={folder}/table.npz", f"--plot={folder}/p.html"],
        }
        commands = [read, *([*command, *flags] for flags in works.values())]
        rounds = [[run(*each)[:2] for each in commands] for _ in range(ROUNDS)]
    (reading_s, _), *medians = np.median(rounds, axis=0)
    for work, (seconds, peak_bytes) in zip(works, medians, strict=True):
        measured, ratio = f"{seconds:.1f} s, {peak_bytes / 1e9:.2f} GB", seconds / reading_s
        row(work, measured, f"reading: {reading_s:.1f} s", f"{ratio:.2f}×", "goal: 3×, 2 GB")


def earned(dealt):
    """Each fill's edge to the mid a minute later, by the simulation's own record."""
    edge = pl.col("sign") * (pl.col("later_mid") - pl.col("fill_price")) / pl.col("mid")
    return 1e4 * dealt.requests.select((pl.col("size") * edge).sum()).item()


def turns(time_s, seed, slot_s=SLOT_S):
    """Whose turn it is at each time: 0 or 1, in a random order within each pair of slots."""
    slot, coins = (time_s // slot_s).astype(int), np.random.default_rng(seed).integers(2, size=9973)
    return (slot + coins[slot // 2 % coins.size]) % 2


def interval(dealt, seed):
    arm = np.array(["main", "variant"])[turns(dealt.requests["quote_s"].to_numpy(), seed)]
    requests = dealt.logged_requests().with_columns(arm=arm)
    trial = lastlook.pnl(requests, dealt.prices.frame()).trial
    return trial.low, trial.high


def coverage(market, prices, trials):
    """The true lead, then the shares of intervals that hold it, and that hold zero for twins.

    The true lead is half the mean gap between the two rules, each given all the flow.
    """
    main = Rule.by_hand(market, prices)
    variant = replace(main, offset_bp=1.5 * main.offset_bp, skew_bp=1.5 * main.skew_bp)
    gaps, rivals, twins = [], [], []
    for seed in range(trials):
        looks = market.looks(prices, seed)
        alone = deal(market, prices, looks, main)
        gaps.append(earned(deal(market, prices, looks, variant)) - earned(alone))
        arm = turns(looks["quote_s"].to_numpy(), seed)
        rivals.append(interval(deal(market, prices, looks, main, variant, arm=arm), seed))
        twins.append(interval(alone, seed))
    lead = np.mean(gaps) / 2
    held = (lead, rivals), (0, twins)
    return lead, *(np.mean([low <= truth <= high for low, high in each]) for truth, each in held)


def check_intervals():
    days = read_days()
    prices = days[1] if days else Prices.made_up(seed=0, days=5)
    heading(f"{TRIALS} trials of five {'real' if days else 'made-up'} days: 95% of intervals hold")
    logging.disable(logging.WARNING)
    for name, market in {"bank": BANK, "broker": BROKER}.items():
        lead, *shares = coverage(market, prices, TRIALS)
        for truth, share in zip((f"a lead of {lead:,.0f}", "zero"), shares, strict=True):
            row(f"{name}: {truth}", f"{share:.1%}")


PARTS = {"time": time_it, "intervals": check_intervals}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
