"""Margins that follow the market's spread, and clients whose tiers are in the table."""

import math
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lastlook import ConfigError, Policy, Portfolio, RequestError, Table, solve
from lastlook.config.file import EXAMPLE_PORTFOLIO, EXAMPLES, load_any
from lastlook.inputs import ClientTerms, Market
from tests.models import MARKET, base_config

MID = 1.08345
GUARDS = {"min_spread_bp": 0.5, "min_offset_bp": -0.4, "risk_aversion": 0.01}
LOGISTIC = {"demand": "logistic", "half_demand_bp": (0.4, 0.45, 0.55, 0.7, 1.0)}


@cache
def following(inventory_limit=40, **changes):
    return Policy(solve(base_config(inventory_limit=inventory_limit, market=MARKET, **changes)))


def sides(quote, key):
    return [[getattr(at.bid, key), getattr(at.ask, key)] for at in quote.levels]


def test_the_usual_spread_gives_the_quotes_of_a_model_without_a_market():
    plain = Policy(solve(base_config(inventory_limit=40))).quote(MID, 3.4, 0.07)
    assert following().quote(MID, 3.4, 0.07, market_spread_bp=0.6).levels == plain.levels


@pytest.mark.parametrize(("spread_bp", "width"), [(1.35, 2), (0.3, 0.6), (0, 0.25), (6.6, 9)])
def test_offsets_and_tolerances_gain_the_width_less_one_over_the_sensitivity(spread_bp, width):
    usual, now = (following().quote(MID, 1, 0.05, market_spread_bp=s) for s in (0.6, spread_bp))
    gain_bp = (width - 1) / np.array([[3], [2.5], [2], [1.5], [1]])
    for key in ("offset_bp", "tolerance_bp"):
        assert sides(now, key) == pytest.approx(sides(usual, key) + gain_bp, abs=1e-5)


@pytest.mark.parametrize(
    "demand", [{}, LOGISTIC | {"price_sensitivity": 8}], ids=["exp", "logistic"]
)
@pytest.mark.parametrize("width", [0.6, 2, 5])
def test_a_wider_quote_is_near_the_optimum_for_demand_that_is_as_much_wider(demand, width):
    policy = following(300, protocol="firm", risk_aversion=1e-5, **demand)
    ladder = policy.table.config.ladder
    wider = {"price_sensitivity": np.divide(ladder.price_sensitivity, width)}
    if ladder.half_demand_bp:
        wider["half_demand_bp"] = np.multiply(ladder.half_demand_bp, width)
    exact = Policy(solve(policy.table.config.replace(market=None, **wider))).quote(MID, 0, 0)
    quote = policy.quote(MID, 0, 0, market_spread_bp=0.6 * (1 + (width - 1) / 0.8))
    assert np.array(sides(quote, "offset_bp")) == pytest.approx(
        np.array(sides(exact, "offset_bp")), rel=0.04
    )


def test_margins_follow_a_power_of_the_volatility():
    keys = {"protocol": "firm", "risk_aversion": 1e-7, "volatility_range_bp": (25, 400)}
    policy = Policy(solve(base_config(**keys, market=MARKET | {"volatility_power": 0.5})))
    for volatility_bp, spread_bp, width in ((400, 0.6, 2), (25, 0.6, 0.5), (225, 1.35, 3)):
        bid = policy.quote(MID, 0, 0, volatility_bp, market_spread_bp=spread_bp).levels[0].bid
        assert bid.offset_bp == pytest.approx(0.1 + width / 3, abs=0.01)


@given(
    st.booleans(),
    st.floats(0.5, 2),
    st.floats(-45, 45),
    st.floats(0, 1),
    st.one_of(st.floats(0, 18), st.floats(0, 0.7)),
    st.sampled_from([0, 0.3]),
    st.sampled_from([0.75, 1, 1.25]),
)
def test_the_ladders_rules_hold_at_any_width(guarded, mid, held, score, spread_bp, markup, scale):
    policy = following(**GUARDS) if guarded else following(risk_aversion=0.01)
    config = policy.table.config
    market = Market(mid=mid, market_spread_bp=spread_bp)
    levels = policy.ladder(market, held, ClientTerms(None, score, markup, False, scale)).levels
    bids, asks = ([getattr(at, side) for at in levels] for side in ("bid", "ask"))
    for bid, ask in zip(bids, asks, strict=True):
        if bid and ask:
            assert bid.offset_bp + ask.offset_bp >= config.min_spread_bp + 2 * markup - 1e-9
    bids, asks = [*filter(None, bids)], [*filter(None, asks)]
    for quotes, sign in ((bids, 1), (asks, -1)):
        signed = [sign * each.price for each in quotes]
        assert signed == sorted(signed, reverse=True)
        assert all(price <= mid * (sign + spread_bp / 2e4) + 1e-12 for price in signed)
        assert all(each.tolerance_bp >= 0 for each in quotes)
        assert not guarded or all(each.offset_bp >= markup - 0.4 - 1e-9 for each in quotes)
    assert not (bids and asks) or bids[0].price < asks[0].price
    if scale == 1:
        keys = {"market_spread_bp": spread_bp, "markup_bp": markup}
        many = policy.quote_many(mid, held, score, **keys)
        assert many.bid[0, : len(bids)].tolist() == [each.price for each in bids]
        for level, bid in zip(levels, bids, strict=False):
            decision = policy.validate("bid", level.size, bid.price, mid, held, score, **keys)
            assert (decision.fill_price, decision.tolerance_bp) == (bid.price, bid.tolerance_bp)


def test_a_spread_far_past_the_usual_halts():
    policy = following()
    assert policy.quote(MID, 0, 0, market_spread_bp=18).levels[0].bid
    assert policy.quote(MID, 0, 0, market_spread_bp=18.1).levels[0].bid is None
    assert policy.validate("bid", 1, MID, MID, 0, 0, market_spread_bp=1e300).reason == "halted"
    bids = policy.quote_many(MID, 0, 0, market_spread_bp=[19, 1, 19]).bid[:, 0]
    assert np.isnan(bids).tolist() == [True, False, True]


@pytest.mark.parametrize("spread_bp", [None, -0.1, math.nan, math.inf, True, "wide"])
def test_a_missing_or_wrong_spread_is_refused_by_name(spread_bp):
    for call in (following().quote, following().quote_many):
        with pytest.raises(RequestError, match=r"^market_spread_bp: "):
            call(MID, 0, 0, market_spread_bp=spread_bp)


def test_a_model_without_a_market_refuses_a_spread():
    policy = Policy(solve(base_config(inventory_limit=20)))
    for call in (policy.quote, policy.quote_many):
        with pytest.raises(RequestError, match=r"market_spread_bp: EURUSD has no \[market\]"):
            call(MID, 0, 0, market_spread_bp=0.6)


def test_a_power_of_the_volatility_needs_its_range():
    keys = base_config().as_keys() | {"market": MARKET | {"volatility_power": 0.2}}
    with pytest.raises(ConfigError, match=r"market.volatility_power = 0.2 needs volatility_range"):
        solve(keys)


def test_a_portfolios_pair_follows_the_market():
    keys = load_any(EXAMPLE_PORTFOLIO).as_keys()
    keys["pairs"][2]["market"] = MARKET
    portfolio = Portfolio(solve({"portfolio": keys}))
    state = ("AUDNZD", 1.1, {"AUD": 3.0}, 0)
    usual, wide = (portfolio.quote(*state, market_spread_bp=s).levels[0].bid for s in (0.6, 1.35))
    sensitivity = keys["pairs"][2]["ladder"]["price_sensitivity"][0]
    assert wide.offset_bp - usual.offset_bp == pytest.approx(1 / sensitivity, abs=1e-6)


def desk_with(tmp_path, rows):
    (tmp_path / "clients.csv").write_text(rows, "utf-8")
    text = 'clients = "clients.csv"\n' + (EXAMPLES / "USDCHF.toml").read_text()
    (tmp_path / "desk.toml").write_text(text)
    return tmp_path / "desk.toml"


def test_the_table_keeps_each_clients_tier(tmp_path):
    solve(desk_with(tmp_path, "client;tier\nAlder Bank;Loyal\n*;shopping\n")).save(
        tmp_path / "t.npz"
    )
    (tmp_path / "clients.csv").unlink()
    table = Table.load(tmp_path / "t.npz")
    names = ("Alder Bank", "Alder\N{NO-BREAK SPACE}Bank ", "alder bank", "new")
    assert [*map(Policy(table).tier_of, names)] == ["loyal", "loyal", "shopping", "shopping"]
    assert solve(table.config.replace(risk_aversion=0.002).as_keys()).version == table.version


def test_a_client_with_no_row_needs_a_tier(tmp_path):
    policy = Policy(solve(desk_with(tmp_path, "client,tier\nacme,loyal\n")))
    with pytest.raises(RequestError, match="tier: is required, since 'new' is not in the clients"):
        policy.tier_of("new")


@pytest.mark.parametrize(
    ("rows", "problem"),
    [
        ("client,tier\nacme,vip\n", "puts 'acme' in the tier 'vip', which the config lacks"),
        ("client,tier\nacme,loyal\nacme,shopping\n", "names 'acme' again"),
    ],
)
def test_a_clients_file_that_does_not_fit_is_refused(tmp_path, rows, problem):
    with pytest.raises(ConfigError, match=problem):
        solve(desk_with(tmp_path, rows))


@pytest.mark.parametrize("name", ["EURUSD", "USDCAD", "USDJPY"])
def test_by_default_a_major_pair_fills_no_price_that_is_fifteen_bp_out(name):
    policy = Policy(solve(EXAMPLES / f"{name}.toml"))
    tick, market = policy.table.config.tick, policy.table.config.usual_market
    for tier in policy.table.by_tier:
        state = {"mid": 1.2e5 * tick, "inventory": 0, "score": 0, "tier": tier, **market}
        level = policy.quote(**state).levels[-1]
        for ticks, is_off in ((180, True), (-180, True), (12, False), (-12, False)):
            price = level.bid.price + ticks * tick
            reason = policy.validate("bid", level.size, price, quote_age_ms=0, **state).reason
            assert (reason == "off_market") == is_off


def test_a_model_with_a_volatility_axis_does_not_take_the_market_for_calm():
    policy = Policy(solve(base_config(inventory_limit=20, volatility_range_bp=(90, 110))))
    for call in (policy.quote, policy.quote_many):
        with pytest.raises(RequestError, match="volatility_bp: is required"):
            call(MID, 0, 0)
