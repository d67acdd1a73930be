"""Desks drawn at random from the ordinary range, and all that a user would do with one.

To try many: python -m tests.ordinary_desks 200
To solve many that are like `calibrate`'s: python -m tests.ordinary_desks calibrated 60
"""

import logging
import sys
import time

import numpy as np
import polars as pl

import lastlook
from lastlook.config.file import parse_config
from lastlook.config.model import Config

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


# By kind of pair: the tick, the range of usual spreads in bp, and a million in the ladder.
PAIRS = {
    "major": (0.00001, (0.3, 1.2), 1),
    "yen": (0.001, (0.3, 1.5), 1),
    "gold": (0.01, (1, 4), 0.001),
    "wide": (0.0001, (5, 30), 1),
}
DESK_LADDERS = (
    (0.5, 1, 3, 5, 10, 20),
    (1, 2, 5, 10),
    (1, 3, 5, 10, 25),
    (0.1, 0.5, 1, 5),
    (0.01, 1, 5),
)


def draw_calibrated(seed):
    """As `calibrate` writes them: tiers with sharp demand, whose marks follow the volatility."""
    random = np.random.default_rng([seed, 1])

    def between(low, high, count=None):
        return np.exp(random.uniform(np.log(low), np.log(high), count))

    def sometimes(share):
        return random.random() < share

    kind = [*PAIRS][seed % len(PAIRS)]
    tick, spreads_bp, million = PAIRS[kind]
    sizes = np.array(DESK_LADDERS[seed % len(DESK_LADDERS)])
    spread_bp, larger = between(*spreads_bp), np.maximum(sizes, 0.5)
    volatility_bp = round(between(25, 60) * spread_bp**0.2, 1)
    rows_bp = 5 * 2.0 ** np.arange(random.integers(4, 8))
    has_feedback, has_caps = sometimes(0.25), sometimes(0.15)

    def marks():
        """Small moves, wider ones, and for some tiers a cluster of stale quotes that are hit."""
        count = random.integers(2, 6)
        sd_bp = spread_bp * 0.15 * np.cumprod(between(1.3, 2.8, count))
        mean_bp = -sd_bp * random.uniform(-0.1, 0.5, count)
        if sometimes(0.3):
            mean_bp[1], sd_bp[1] = -spread_bp * between(0.5, 2), spread_bp * between(0.1, 0.5)
        usual = np.sort(random.dirichlet(np.ones(count)))[::-1] * between(0.05, 1)
        odds = usual * (rows_bp[:, None] / volatility_bp) ** random.uniform(1, 2.2, count)
        odds = np.insert(odds * between(0.8, 1.25, odds.shape), 0, 1, axis=1)
        law = {"mean_bp": np.append(0, mean_bp), "sd_bp": np.append(0, sd_bp)}
        return law | {"weight": odds / odds.sum(axis=1, keepdims=True), "volatility_bp": rows_bp}

    def tier():
        noise = between(0.8, 1.25, (3, sizes.size))
        sensitivity = between(5, 40) / max(spread_bp, 1) * larger ** -random.uniform(0, 0.5)
        ladder = {
            "requests_per_day": between(100, 10_000) * larger**-1.0 * noise[0] ** 3,
            "price_sensitivity": sensitivity * noise[1],
            "latency_ms": between(20, 300),
            "markout_bp": spread_bp * (between(0.1, 0.8) if sometimes(0.35) else 0.02),
        }
        if sometimes(0.85):
            half_bp = spread_bp * random.uniform(-0.1, 0.9) * larger**0.2 * noise[2]
            ladder |= {"demand": "logistic", "half_demand_bp": half_bp}
        else:
            ladder["price_sensitivity"] /= 4
        return {
            "protocol": random.choice(["firm", "unconstrained", "symmetric"], p=[0.1, 0.2, 0.7]),
            "max_reject_rate": between(0.01, 0.1) if has_caps and sometimes(0.6) else None,
            "ladder": ladder,
            "marks": marks(),
            "reputation": {"flow_decay": between(0.05, 1) * (has_feedback and sometimes(0.6))},
        }

    keys = {
        "name": f"{kind} desk {seed}",
        "tick": tick,
        "volatility_bp": volatility_bp,
        "volatility_range_bp": [5, 500],
        "above_volatility_range": "halt",
        "risk_aversion": between(3e-4, 3e-3) / million,
        "inventory_limit": round(sizes[-1] * million * random.choice([2, 2.5, 4, 5]), 6),
        "min_spread_bp": 0.3 * spread_bp * sometimes(0.3),
        "min_offset_bp": 0 if sometimes(0.15) else None,
        "ladder": {"sizes": (sizes * million).round(6)},
        "tiers": {f"tier {n}": tier() for n in range(random.integers(2, 9))},
    }
    if sometimes(0.85):
        power = random.uniform(0, 0.4) * sometimes(0.5)
        keys["market"] = {"spread_bp": spread_bp, "follow": 0.8, "volatility_power": power}
    if sometimes(0.5):
        impact_bp = spread_bp * between(0.001, 0.03) / million
        keys["hedging"] = {"cost_bp": 0.4 * spread_bp, "temporary_impact_bp": impact_bp}
    return Config.model_validate(keys)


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


def lookup_errors(table, volatility_bp):
    """Lookup against a solve at this volatility: offsets, tolerances and hedge rates, flattened.

    The first two are in bp, scaled down where the state's wider side or the tolerance is over
    2.5 bp. The last is a share of the fastest rate.
    """
    config, width = table.config, table.config.width_at(volatility_bp)
    keys = config.replace(
        volatility_bp=volatility_bp, volatility_range_bp=None, market=None
    ).as_keys()
    for tier in keys["tiers"].values():
        ladder = tier["ladder"]
        ladder["price_sensitivity"] = np.divide(ladder["price_sensitivity"], width)
        if "half_demand_bp" in ladder:
            ladder["half_demand_bp"] = np.multiply(ladder["half_demand_bp"], width)
        if "max_reject_rate" in tier:
            tier["max_reject_rate"] *= 0.99  # as an axis aims
    ours, fresh = (
        lastlook.Policy(table),
        lastlook.Policy(lastlook.solve(Config.model_validate(keys))),
    )
    market = config.usual_market | {"volatility_bp": volatility_bp}
    inventory = np.linspace(-0.5, 0.5, 101) * config.inventory_limit
    state = 100, inventory, np.random.default_rng(0).random(inventory.size) ** 3
    offsets, tolerances, hedges = [], [], np.zeros(1)
    for name, tier in config.tiers.items():
        found, truth = (
            ours.quote_many(*state, **market, tier=name),
            fresh.quote_many(*state, tier=name),
        )
        scale = np.fmax(np.fmax(abs(truth.bid_offset_bp), abs(truth.ask_offset_bp)) / 2.5, 1)
        offsets.append(abs(found.bid_offset_bp - truth.bid_offset_bp) / scale)
        if tier.protocol != "firm":
            scale = np.fmax(scale, truth.bid_tolerance_bp / 2.5)
            tolerances.append(abs(found.bid_tolerance_bp - truth.bid_tolerance_bp) / scale)
    if config.hedging:
        rates = fresh.table.hedge_millions_per_minute[:, 0]
        found = [ours.hedge(q, volatility_bp).millions_per_minute for q in fresh.table.inventory]
        hedges = abs(found - rates) / max(rates.max(), 0.01 / config.hedging.temporary_impact_bp)
    return [np.nan_to_num(np.ravel(each or [0.0])) for each in (offsets, tolerances)] + [hedges]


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


def solve_calibrated(seeds):
    taken, errors = [], []
    for seed in seeds:
        started = time.process_time()
        table = lastlook.solve(draw_calibrated(seed))
        taken.append([time.process_time() - started, len(table.to_bytes()) / 1e6])
        volatilities = 5 * 100 ** np.random.default_rng(seed).random(4)
        errors += [lookup_errors(table, each) for each in volatilities.tolist()]
        print(seed, len(table.summaries), "volatilities", np.round(taken[-1], 1), flush=True)
    print(
        "CPU seconds and MB: median",
        np.median(taken, 0).round(1),
        np.max(taken, 0).round(1),
        "most",
    )
    for name, each in zip(("offset", "tolerance", "hedge"), zip(*errors, strict=True), strict=True):
        quantiles = np.quantile(np.concatenate(each), [0.99, 0.999, 1]).round(4)
        print(name, "error at 99%, 99.9% and most:", quantiles)


def use_each(seeds):
    taken = []
    for seed in seeds:
        try:
            taken.append(use(draw(seed)))
            print(seed, np.round(taken[-1], 1), flush=True)
        except lastlook.LastlookError as error:
            print(seed, "failed:", error, flush=True)
    print(f"{len(taken)} of {len(seeds)} passed. CPU seconds to solve, simulate, backtest, report:")
    print("median", np.median(taken, axis=0).round(1), "most", np.max(taken, axis=0).round(1))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    work = solve_calibrated if "calibrated" in sys.argv else use_each
    work(range(*(int(word) for word in sys.argv if word.isdigit())))
