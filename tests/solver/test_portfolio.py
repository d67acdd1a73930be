"""Pairs that share one risk, against the exact solution for two currencies."""

import json
import re

import numpy as np
import pytest
from click.testing import CliRunner

from lastlook import ConfigError, Policy, Portfolio, SolveError, simulate, solve
from lastlook.cli import cli
from lastlook.config.file import EXAMPLE_PORTFOLIO, load_any
from lastlook_precompute.solver.portfolio import solve_portfolio
from tests.models import HEDGING, MARKS, base_config, small_portfolio, with_tiers
from tests.solver.test_optimality import SMALL
from tests.solver.two_currencies import TwoCurrencies

CURRENCY = {"rate": 1, "volatility_bp": 100, "limit": 40}


def firm_pair(name, flow, sizes=4, **changes):
    keys = {
        "sizes": (1, 2, 5, 10)[:sizes],
        "requests_per_day": flow * np.array([2000, 800, 600, 400][:sizes]),
        "price_sensitivity": (3, 2.5, 2, 1.5)[:sizes],
    }
    return base_config(**SMALL | keys | {"latency_ms": 1, "toxicity_bp": 0.1} | changes).replace(
        name=name, protocol="firm", flow_decay=0
    )


def portfolio_of(pairs, correlation, risk_aversion=1e-3, **currencies):
    first, *others = currencies
    keys = {"pairs": pairs, "home": "USD", "risk_aversion": risk_aversion, "currencies": currencies}
    keys["correlation"] = {first: dict.fromkeys(others, correlation)}
    return load_any({"portfolio": keys})


def triangle(count):
    cross = firm_pair("EURGBP", 0.1, volatility_bp=6000**0.5)
    pairs = [firm_pair("EURUSD", 1), firm_pair("GBPUSD", 0.5), cross]
    return portfolio_of(pairs[:count], 0.7, EUR=CURRENCY, GBP=CURRENCY)


@pytest.mark.parametrize(
    ("count", "apart", "served"), [(2, 4157.02, 4211.92), (3, 4379.89, 4512.07)]
)
def test_an_independent_solvers_values_are_met(count, apart, served):
    table = solve(triangle(count))
    exact = TwoCurrencies(table.config, (1, 1))
    assert exact.evaluate(exact.served(Portfolio(table)))[0] == pytest.approx(served, abs=0.02)
    assert table.summary.value_apart == pytest.approx(apart, abs=0.05)
    assert table.summary.value - apart == pytest.approx(served - apart, rel=0.03)


def test_the_curvature_and_priced_inventories_are_an_independent_solvers():
    table, held = solve(triangle(3)), {"EUR": 10, "GBP": -4}
    expected = [[0.012909, 0.006647], [0.006647, 0.016642]]
    assert table.summary.curvature == pytest.approx(np.array(expected), abs=1e-6)
    priced = [pair.shared_risk.position(held).priced_inventory for pair in table.tables]
    assert priced == pytest.approx([7.940, -0.006, 6.311], abs=1e-3)
    quotes = [Portfolio(table).quote(pair.name, 1, held, 0) for pair in table.config.pairs]
    bids = [quote.levels[0].bid.offset_bp for quote in quotes]
    assert bids == pytest.approx([0.6569, 0.4499, 0.6614], abs=0.01)


@pytest.mark.parametrize("correlation", [0.6, -0.4])
def test_nearly_all_the_gain_is_kept_with_rates_far_from_one(correlation):
    """The dollar is the base of USDJPY, and a pound is two steps of the yen's grid."""
    pound = {"rate": 2, "volatility_bp": 60, "limit": 20}
    yen = {"rate": 1 / 150, "volatility_bp": 80, "limit": 150 * 36}
    cross_bp = (60**2 + 80**2 - 2 * correlation * 60 * 80) ** 0.5
    pairs = [
        firm_pair("GBPUSD", 0.3, 2, volatility_bp=60),
        firm_pair("USDJPY", 1, 3, volatility_bp=80, tick=0.001),
        firm_pair("GBPJPY", 0.1, 2, volatility_bp=cross_bp, tick=0.001),
    ]
    table = solve(portfolio_of(pairs, correlation, 3e-3, GBP=pound, JPY=yen))
    exact = TwoCurrencies(table.config, (1, 150))
    ours = exact.evaluate(exact.served(Portfolio(table)))
    best = exact.optimum(*ours)[0]
    apart = sum(
        rate * solve(pair.replace(risk_aversion=3e-3 * rate, inventory_limit=limit)).summary.value
        for pair, rate, limit in zip(pairs, (2, 1, 2), (20, 36, 18), strict=True)
    )
    assert best > 1.02 * apart
    assert 0.97 < (ours[0] - apart) / (best - apart) <= 1
    assert table.summary.value_apart == pytest.approx(apart, rel=1e-5)
    assert table.summary.value - apart == pytest.approx(ours[0] - apart, rel=0.03)


@pytest.mark.parametrize("count", [1, 2])
def test_one_pair_or_uncorrelated_pairs_quote_as_they_do_alone(count):
    full = base_config(**SMALL | {"toxicity_bp": 0}, hedging=HEDGING, volatility_range_bp=(95, 105))
    euro = with_tiers(full, a=(0.5, {"markout_bp": 0.2}), b=(0.5, {"marks": MARKS}))
    yen = base_config(**SMALL, name="USDJPY", tick=0.001, max_reject_rate=0.03)
    currencies = {
        "JPY": {"rate": 1 / 150, "volatility_bp": 100, "limit": 150 * 7.5},
        "EUR": {"rate": 1.25, "volatility_bp": 100, "limit": 6},
    }
    alone = [
        (yen.replace(inventory_limit=7.5), 150, {"JPY": -150 * 3.3}),
        (euro.replace(inventory_limit=6, risk_aversion=0.0125), 1.25, {"EUR": 3.3}),
    ][:count]
    held = dict(list(currencies.items())[:count])
    table = solve(portfolio_of([yen, euro][:count], 0, 0.01, **held))
    exposure = {code: amount for *_, own in alone for code, amount in own.items()}
    for shared, (config, mid, _) in zip(table.tables, alone, strict=True):
        lone = solve(config)
        assert shared.config == config
        for tier in config.by_tier:
            keys = {"tier": tier, **config.usual_market}
            found = Portfolio(table).quote(config.name, mid, exposure, 0.1, **keys).levels
            expected = Policy(lone).quote(mid, 3.3, 0.1, **keys).levels
            for ours, theirs in zip(found, expected, strict=True):
                assert ours.ask.offset_bp == pytest.approx(theirs.ask.offset_bp, abs=1e-9)
                assert (ours.bid and ours.bid.price) == (theirs.bid and theirs.bid.price)
    assert table.summary.value == table.summary.value_apart


def test_a_yen_limit_given_in_dollars_is_refused_by_name():
    yen = {"rate": 1 / 150, "volatility_bp": 100, "limit": 100}
    with pytest.raises(ConfigError, match=r"limit of JPY .* 0\.666667 million in USDJPY"):
        solve(portfolio_of([firm_pair("USDJPY", 1, tick=0.001)], 0, JPY=yen))


def test_a_volatility_unlike_its_legs_is_warned_of_once_for_all_its_pairs(caplog):
    solve(triangle(3))
    assert not caplog.text
    pairs = [firm_pair(name, 1, 2, volatility_bp=50) for name in ("EURUSD", "GBPUSD")]
    solve(portfolio_of(pairs, 0.7, EUR=CURRENCY, GBP=CURRENCY))
    (warning,) = caplog.messages
    assert "in EURUSD, GBPUSD, volatility_bp = 50 is far from the 100" in warning


def strained(correlation, risk_aversion, limit, flow):
    """One currency is worth two dollars and the other half of one."""
    pound = {"rate": 2, "volatility_bp": 100, "limit": limit / 2}
    franc = {"rate": 0.5, "volatility_bp": 100, "limit": 2 * limit}
    pairs = [firm_pair("GBPUSD", flow, 2), firm_pair("USDCHF", flow, 3)]
    return portfolio_of(pairs, correlation, risk_aversion, GBP=pound, CHF=franc)


def exact_value(table):
    exact = TwoCurrencies(table.config, (1, 2))
    return exact.evaluate(exact.served(Portfolio(table)))[0]


def as_advised(config, advice):
    keys = config.as_keys()
    for code, key, number in re.findall(r"(\w+)? (limit|risk_aversion) = ([\d.e-]+)", advice):
        (keys["currencies"][code] if key == "limit" else keys)[key] = float(number)
    return load_any({"portfolio": keys})


@pytest.mark.parametrize(
    ("config", "cause"),
    [(strained(0.8, 1e-3, 14, 1), "A limit often"), (strained(0.7, 0.006, 20, 0.05), "so thin")],
)
def test_a_strained_portfolio_gives_its_true_value_and_advice_that_works(config, cause, caplog):
    table = solve(config)
    assert table.summary.value == pytest.approx(exact_value(table), rel=0.003)
    assert table.summary.value == pytest.approx(sum(p.value for p in table.summary.pairs.values()))
    (advice,) = caplog.messages
    assert cause in advice
    solve(as_advised(config, advice))
    assert caplog.messages == [advice]


@pytest.mark.parametrize("config", [strained(0.5, 3e-4, 10, 1), strained(0.5, 0.04, 20, 0.05)])
def test_a_portfolio_that_loses_is_refused_with_one_that_gains(config):
    table = solve_portfolio(config).table
    assert exact_value(table) < table.summary.value_apart
    with pytest.raises(SolveError, match=r"less than the \S+ of its pairs apart") as refusal:
        solve(config)
    mended = solve(as_advised(config, str(refusal.value)))
    assert exact_value(mended) > mended.summary.value_apart


def test_the_value_is_the_simulators_with_hedges_tiers_feedback_and_a_guard():
    keys = small_portfolio().config.as_keys()
    keys["currencies"]["EUR"]["limit"] = 12
    for pair in keys["pairs"][:2]:
        pair["hedging"] = {"cost_bp": 0.05, "temporary_impact_bp": 0.1, "permanent_impact_bp": 0.02}
        pair["reputation"] |= {"flow_decay": 0.5, "reject_penalty": 0.3, "score_penalty": 500}
        pair["min_spread_bp"] = 1.1
    table = solve_portfolio(load_any({"portfolio": keys})).table
    run = simulate(table, paths=1000, hours=8, warmup_hours=2)
    earned = 3 * (run.values - run.revaluations)
    assert table.summary.value == pytest.approx(earned.mean(), abs=3 * earned.std() / 1000**0.5)


def test_a_pair_that_cannot_be_solved_is_named_with_the_file_to_change():
    pairs = [firm_pair("EURUSD", 1, 2), firm_pair("GBPUSD", 1e-3, 2, price_sensitivity=1e-3)]
    with pytest.raises(SolveError, match=r"^GBPUSD .* portfolio's file sets the limits"):
        solve(portfolio_of(pairs, 0.7, 10, EUR=CURRENCY, GBP=CURRENCY))
    with pytest.raises(ConfigError, match=r"EURUSD would have a risk aversion of 1e\+11"):
        solve(portfolio_of(pairs[:1], 0, 1e7, EUR=CURRENCY | {"rate": 1e4}))


def test_the_command_writes_one_file_and_says_what_sharing_earns(tmp_path):
    def run(*arguments):
        words = ["solve", EXAMPLE_PORTFOLIO, *arguments, "--out", tmp_path]
        return CliRunner().invoke(cli, list(map(str, words)))

    pair = EXAMPLE_PORTFOLIO.with_name("AUDUSD.toml")
    assert "either alone or in one portfolio" in str(run(pair).exception)
    assert "needs --method exact" in str(run("--method", "adiabatic").exception)
    assert not list(tmp_path.iterdir())
    figures, text = json.loads(run("--json").stdout), run().stdout
    (saved,) = tmp_path.iterdir()
    summary = Portfolio.load(saved).table.summary
    assert figures["value"] == summary.value > summary.value_apart
    assert figures["pairs"]["AUDNZD"]["summary"]["spread_bp"] > 0
    assert f"earns {summary.value - summary.value_apart:.2f}" in text
