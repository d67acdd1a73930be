"""From config to table, beside the paper's model. That is timed beside one banded solve."""

import logging
from functools import partial
from itertools import combinations

import numpy as np
from scipy.linalg import solve_banded

from benchmarks.measure import heading, median_of_rounds, row, times
from lastlook import solve
from lastlook.config.model import Config
from lastlook_precompute.solver.threads import one_blas_thread
from tests.models import HEDGING, MARKS, base_config, with_tiers

ROUNDS = 5
NINE_SIZES = base_config(
    volatility_bp=50,
    volatility_range_bp=(10, 150),
    inventory_limit=150,
    sizes=(0.1, 0.25, 0.5, 1, 3, 5, 10, 25, 50),
    requests_per_day=(9000, 5000, 3000, 2000, 700, 400, 150, 40, 10),
    price_sensitivity=(4, 3.8, 3.5, 3, 2.4, 2, 1.5, 1, 0.7),
    latency_ms=300,
    toxicity_bp=0.08,
    toxicity_decay=0,
)
TINY_SIZE = base_config(
    volatility_bp=40,
    inventory_limit=15,
    sizes=(0.01, 1, 5),
    requests_per_day=(1500, 600, 200),
    price_sensitivity=(1.2, 1, 0.7),
    latency_ms=100,
    toxicity_bp=0,
    toxicity_decay=0,
    marks=MARKS,
    flow_decay=0.25,
    reject_penalty=0.05,
    max_priced_score=0.15,
)


def calibrated(tier_count, saturates=False, flow_decay=0):
    """As `calibrate` writes: tiers from benign to informed, with marks that follow volatility."""
    sizes, rows_bp = np.array([0.5, 1, 2, 5, 10, 25]), 5 * 2.0 ** np.arange(7)

    def tier(informed):
        ladder = {
            "requests_per_day": 2500 / (1 + 5 * informed) / sizes**1.2,
            "price_sensitivity": (12 if saturates else 4) / sizes**0.35,
            "latency_ms": 150 - 100 * informed,
            "markout_bp": 0.02 + 0.35 * informed,
        }
        if saturates:
            ladder |= {"demand": "logistic", "half_demand_bp": 0.2 * sizes**0.25}
        odds = [1, 0.1, 0.004 + 0.05 * informed] * (rows_bp[:, None] / 40) ** [0, 1.4, 1.6]
        marks = {"mean_bp": (0, -0.01, -0.15 - 0.7 * informed), "sd_bp": (0, 0.15, 0.4)}
        marks |= {"weight": odds / odds.sum(axis=1, keepdims=True), "volatility_bp": rows_bp}
        return {"ladder": ladder, "marks": marks, "reputation": {"flow_decay": flow_decay}}

    keys = {
        "name": "GBPUSD",
        "tick": 0.00001,
        "protocol": "symmetric",
        "volatility_bp": 42,
        "volatility_range_bp": (5, 500),
        "risk_aversion": 0.001,
        "inventory_limit": 50,
        "ladder": {"sizes": sizes},
        "tiers": {f"tier {n}": tier(n / (tier_count - 1)) for n in range(tier_count)},
        "hedging": {"cost_bp": 0.3, "temporary_impact_bp": 0.002},
        "market": {"spread_bp": 0.7, "follow": 0.8} if tier_count > 2 else None,
    }
    return Config.model_validate(keys)


def banded_solve():
    """201 inventories by 8 score nodes, where a trade moves up to 20 inventories."""
    width, states = 21 * 8 - 1, 201 * 8
    band = np.random.default_rng(0).random((2 * width + 1, states))
    band[width] += 2 * width

    def call():
        with one_blas_thread():  # its fastest, as it is the solver's
            solve_banded((width, width), band, np.ones(states))

    return call


def tiers_with_feedback(count):
    toxicities_bp = enumerate(np.linspace(0, 0.4, count))
    tiers = {f"tier {n}": (1 / count, {"toxicity_bp": each}) for n, each in toxicities_bp}
    return with_tiers(base_config(hedging=HEDGING), **tiers)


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


def desks():
    heading("Solving, from config to table: time, and the size of the file")
    cases = {
        "calibrated: 2 tiers, marks, hedging, axis": (calibrated(2), "must reach 60×, 10 MB"),
        "the same, with demand that saturates": (calibrated(2, True), "must reach 60×, 10 MB"),
        "the same, with feedback": (calibrated(2, True, 0.1), "must reach 60×, 10 MB"),
        "without feedback, 5 tiers and a market": (calibrated(5, True), "must reach 60×, 10 MB"),
        "5 tiers, each with feedback": (calibrated(5, True, 0.1), "must reach 60×, 10 MB"),
        "a size of 0.01, marks and feedback": (TINY_SIZE, "must reach 150×"),
        "nine sizes with a volatility axis": (NINE_SIZES, "must reach 40×, 20 MB"),
        "the paper's, with ten times the limit": (base_config(inventory_limit=1000), ""),
        "the paper's, in 10 tiers with hedging": (tiers_with_feedback(10), ""),
    }
    tables = {}

    def solve_case(work):
        tables[work] = solve(cases[work][0])

    calls = banded_solve(), partial(solve, base_config()), *(partial(solve_case, w) for w in cases)
    banded, paper, *taken = median_of_rounds(*calls, rounds=ROUNDS)
    beside = f"solve_banded: {banded * 1e3:.1f} ms"
    row("the paper's model", f"{paper * 1e3:.0f} ms", beside, times(paper, banded))
    for (work, (_, goal)), seconds in zip(cases.items(), taken, strict=True):
        measured = f"{seconds:.2f} s, {len(tables[work].to_bytes()) / 1e6:.1f} MB"
        row(work, measured, f"the paper's: {paper * 1e3:.0f} ms", times(seconds, paper), goal)


def portfolio():
    keys = eight_currencies()
    together, apart = median_of_rounds(
        lambda: solve({"portfolio": keys}),
        lambda: [solve(pair) for pair in keys["pairs"]],
        rounds=ROUNDS,
    )
    beside = f"each pair alone: {apart:.2f} s in all"
    row("a portfolio of 28 pairs", f"{together:.2f} s", beside, times(together, apart))


def main():
    logging.disable(logging.WARNING)
    desks()
    portfolio()


if __name__ == "__main__":
    main()
