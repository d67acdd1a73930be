"""A portfolio in the simulator, against a Markov chain on its exposures that needs no solver."""

import json
import math
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.linalg import expm

import lastlook
from lastlook.cli import cli
from lastlook.config.file import parse_portfolio
from lastlook.tables.group import PortfolioTable
from lastlook.tables.summary import PortfolioSummary
from lastlook_precompute.simulate.desk import SimulatedDesk
from lastlook_precompute.simulate.run import run
from lastlook_precompute.solver.portfolio import config_apart
from tests.models import small_portfolio

HEDGING = {"cost_bp": 0.05, "temporary_impact_bp": 0.3, "permanent_impact_bp": 0.02}
# Rates far from 1, the home currency as a base, a cross, and ladders of different lengths.
RATES, LIMITS = {"EUR": 2.0, "CHF": 0.5}, {"EUR": 4, "CHF": 12}
WEIGHTS = {
    "EURUSD": {"EUR": 1, "CHF": 0.11},
    "USDCHF": {"EUR": -0.7, "CHF": -0.5},
    "EURCHF": {"EUR": 0.45, "CHF": -0.13},
}
COVARIANCE = np.array([[100 * 100, 0.6 * 100 * 80], [0.6 * 100 * 80, 80 * 80]])
RISK_AVERSION = 0.004


def pair_keys(name, sizes, **keys):
    ladder = {"sizes": sizes, "requests_per_day": 900, "price_sensitivity": 2, "latency_ms": 500}
    top = {"name": name, "tick": 1e-6, "protocol": "firm", "volatility_bp": 90}
    return top | {"risk_aversion": 0.01, "inventory_limit": 10, "ladder": ladder} | keys


@cache
def hand_made_portfolio():
    """Each pair's table is solved alone, and read at a priced inventory with arbitrary weights."""
    tiers = {"a": {}, "b": {"ladder": {"markout_bp": 0.3, "requests_per_day": 400}}}
    pairs = [
        pair_keys("EURUSD", [1, 2], hedging=HEDGING),
        pair_keys("USDCHF", [1], tiers=tiers),
        pair_keys("EURCHF", [1]),
    ]
    currencies = {
        code: {"rate": RATES[code], "volatility_bp": bp, "limit": LIMITS[code]}
        for code, bp in (("EUR", 100), ("CHF", 80))
    }
    keys = {"name": "TRIO", "home": "USD", "risk_aversion": RISK_AVERSION, "pairs": pairs}
    keys |= {"currencies": currencies, "correlation": {"EUR": {"CHF": 0.6}}}
    config = parse_portfolio({"portfolio": keys})
    tables = tuple(
        replace(lastlook.solve(pair), shared_risk=config.shared_risk(pair, WEIGHTS[pair.name]))
        for pair in config.pairs
    )
    return PortfolioTable(config, tables, PortfolioSummary(0.0, 0.0, {}, ()))


def markov_chain(table, days):
    """The mean objective, variance, hedges and each pair's volume, from what `Portfolio` quotes."""
    portfolio = lastlook.Portfolio(table)
    states = {held: i for i, held in enumerate(product(range(-7, 8), range(-12, 13, 2)), 1)}
    generator, flows = np.zeros((len(states) + 1,) * 2), np.zeros((6, len(states) + 1))
    moves = {"EURUSD": (1, 0), "USDCHF": (0, -2), "EURCHF": (1, -4)}

    def jump(held, move, per_day):
        generator[states[tuple(np.add(held, move))], states[held]] += per_day
        generator[states[held], states[held]] -= per_day

    for held, state in states.items():
        exposure, home = dict(zip(RATES, held, strict=True)), np.multiply(held, [*RATES.values()])
        flows[1, state] = home @ COVARIANCE @ home
        for index, pair in enumerate(table.config.pairs):
            mid, rate = table.config.price(pair), RATES.get(pair.name[:3], 1)
            for name, tier in pair.by_tier.items():
                for level in portfolio.quote(pair.name, mid, exposure, 0, tier=name).levels:
                    for quote, size in ((level.bid, level.size), (level.ask, -level.size)):
                        if quote:
                            fills = tier.ladder.requests_per_day[0] * math.exp(-2 * quote.offset_bp)
                            jump(held, np.multiply(moves[pair.name], size), fills)
                            edge_bp = quote.offset_bp - tier.ladder.markout_bp[0]
                            flows[0, state] += fills * level.size * rate * edge_bp
                            flows[3 + index, state] += fills * level.size
        speed = portfolio.hedge("EURUSD", exposure).millions_per_minute
        if abs(held[0] + 0.11 * held[1]) > 0.5 and abs(held[0]) < 7:
            jump(held, (np.sign(speed), 0), 1440 * abs(speed))
            euros = home @ COVARIANCE[0] / COVARIANCE[0, 0]  # in dollars, with the franc's beta
            cost = 2 * abs(speed) * (0.05 + 0.3 * abs(speed)) - 0.02 * speed * euros
            flows[[0, 2], state] += -1440 * cost, 1440 * abs(speed)
    generator[states[0, 0], 0] = 1  # this extra state integrates over time
    gain, variance, *rest = flows @ expm(generator * days)[:, 0]
    return gain - RISK_AVERSION * variance / 2, variance, *rest


def test_a_portfolio_is_the_markov_chain_of_its_exposures():
    table, paths = hand_made_portfolio(), 4000
    result = lastlook.simulate(table, paths=paths, hours=1.2)
    objective, variance, hedged, *volumes = markov_chain(table, 0.05)
    gains = result.values - result.revaluations
    assert abs(gains.mean() - objective) < 3 * gains.std() / math.sqrt(paths) < 0.01 * objective
    assert result.risk**2 == pytest.approx(variance, rel=0.01)
    assert result.revaluations.std() == pytest.approx(result.risk, rel=0.04)
    assert [pair.volume_mean for pair in result.pairs.values()] == pytest.approx(volumes, rel=0.01)
    assert result.pairs["EURUSD"].hedged_share == pytest.approx(hedged / volumes[0], rel=0.02)
    assert result.hedged_share == pytest.approx(2 * hedged / np.dot(volumes, [2, 1, 2]), rel=0.02)
    assert result.pairs["EURCHF"].hedged_share is result.pairs["EURCHF"].tiers is None
    assert result.volume_mean == pytest.approx(np.dot(volumes, [2, 1, 2]), rel=0.01)
    assert result.score_mean is result.pairs["USDCHF"].score_mean is None
    informed = result.pairs["USDCHF"].tiers["b"]
    assert result.markout_cost_mean == pytest.approx(0.3 * informed.volume_mean)


def test_sharing_the_risk_beats_the_pairs_solved_apart():
    """The desk has last look, tiers and hedging."""
    table = small_portfolio()
    alone = [lastlook.solve(config_apart(table.config, pair)) for pair in table.config.pairs]
    apart = run(SimulatedDesk(table, alone), 500, 6, 1)
    together = lastlook.simulate(table, paths=500, hours=6, warmup_hours=1, seed=1)
    ours, theirs = (4 * (each.values - each.revaluations) for each in (together, apart))
    stderr = math.sqrt((ours.var() + theirs.var()) / 500)
    assert ours.mean() - theirs.mean() > 3 * stderr
    assert ours.mean() == pytest.approx(table.summary.value, rel=0.015)
    assert theirs.mean() == pytest.approx(table.summary.value_apart, rel=0.015)


def test_the_command_takes_a_portfolio_but_writes_no_logs_of_one(tmp_path):
    hand_made_portfolio().save(file := tmp_path / "TRIO.npz")
    arguments = ["simulate", str(file), "--hours", "0.1"]
    text = CliRunner().invoke(cli, arguments, catch_exceptions=False).stdout
    assert text.startswith("TRIO: 2,000 paths")
    assert "USDCHF: b: reject rate" in text
    answer = json.loads(CliRunner().invoke(cli, [*arguments, "--json"]).stdout)
    assert answer["requests"] == sum(pair["requests"] for pair in answer["pairs"].values()) > 0
    with pytest.raises(lastlook.LastlookError, match="TRIO is a portfolio"):
        lastlook.simulate(file, paths=1, logs=tmp_path / "logs")
    with pytest.raises(lastlook.LastlookError, match="EURUSD is part of TRIO"):
        lastlook.simulate(hand_made_portfolio().tables[0])
