"""Quotes and decisions, against the rule worked in exact fractions."""

import importlib.util
import math
import pickle
from fractions import Fraction
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

import lastlook
from lastlook import Policy, RequestError, Table
from lastlook.tables.table import inventory_at
from tests.models import base_config, base_table

STATE = {"mid": 1.08345, "inventory": 3.4, "score": 0.07}
TRADE = {**STATE, "side": "bid", "size": 1, "price": 1.08341}
MODELS = [
    {"protocol": "firm"},
    {"protocol": "unconstrained", "latency_ms": 2000},  # the guard leaves no spread
    {"rounding": "outward", "tick": 0.001},
    {"tick": 0.00025, "latency_ms": 500, "flow_decay": 1},
    {"half_life_s": 600, "inventory_limit": 30.5},
]


@cache
def policy_of(index):
    return Policy(base_table(**{"inventory_limit": 30, **MODELS[index]}))


def flat_policy(offset_bp, tolerance_bp, **changes):
    """The same offsets and tolerance in every state, so that answers can be worked by hand."""
    config = base_config(**changes)
    shape = (5, 2, 2 * config.inventory_steps + 1, 2, 1)
    offsets = np.broadcast_to(np.reshape(offset_bp, (-1, 1, 1, 1, 1)), shape)
    summaries = base_table().summaries
    inventory = inventory_at(config, np.arange(-config.inventory_steps, config.inventory_steps + 1))
    tolerances = np.full(shape, tolerance_bp)
    return Policy(Table(config, "exact", summaries, inventory, (([0, 1], offsets, tolerances),)))


def exact(number):
    return Fraction(repr(number))


states = st.tuples(
    st.integers(0, len(MODELS) - 1),
    st.floats(20_000, 200_000),  # the mid, in ticks
    st.one_of(st.floats(-40, 40), st.integers(-31, 31).map(float)),
    st.floats(0, 1),
)


@given(states)
@settings(max_examples=400)
def test_a_ladder_is_on_the_tick_uncrossed_and_within_the_limit(state):
    index, ticks, inventory, score = state
    policy = policy_of(index)
    config = policy.table.config
    tick, limit = exact(config.tick), config.inventory_limit
    levels = policy.quote(ticks * config.tick, inventory, score).levels
    held = min(max(inventory, -limit), limit)
    for level in levels:
        for sign, side in ((1, level.bid), (-1, level.ask)):
            assert (side is not None) == (round(sign * held + level.size, 10) <= limit)
            if side:
                assert (exact(side.price) / tick).denominator == 1
                better = sign * (side.price / config.tick - ticks) + side.offset_bp * 1e-4 * ticks
                assert better <= (1e-6 if config.rounding == "outward" else 0.5 + 1e-6)
                if (sign > 0) != (inventory > 0):  # only the side that adds is ever moved
                    assert better >= (-1 if config.rounding == "outward" else -0.5) - 1e-6
    bids, asks = ([exact(s.price) for x in levels if (s := getattr(x, n))] for n in ("bid", "ask"))
    assert not (bids and asks) or max(bids) + tick <= min(asks)


@given(states, st.sampled_from(["bid", "ask"]), st.floats(0.1, 20), st.integers(-25, 25))
@settings(max_examples=1000)
def test_the_decision_follows_the_rule_on_both_sides(state, side, size, favour):
    index, ticks, inventory, score = state
    policy, size, sign = policy_of(index), round(size, 1), 1 if side == "bid" else -1
    config = policy.table.config
    tick, mid = exact(config.tick), ticks * config.tick
    level = next(x for x in policy.quote(mid, inventory, score).levels if x.size >= size)
    if (own := getattr(level, side)) is None:
        price = float(round(ticks) * tick)
        decision = policy.validate(side, size, price, mid, inventory, score)
        assert (decision.reason, decision.fill_price) == ("inventory_limit", None)
        assert (decision.inventory, decision.score) == (inventory, score)
        return
    price = exact(own.price) - sign * favour * tick  # buying lower, or selling higher, favours us
    decision = policy.validate(side, size, float(price), mid, inventory, score)
    tick_bp = tick / Fraction(mid) * 10_000
    assert decision.slippage_bp == pytest.approx(float(favour * tick_bp))
    assert decision.tolerance_bp == own.tolerance_bp
    if own.tolerance_bp is not None and favour * tick_bp < -own.tolerance_bp:
        assert (decision.accepted, decision.reason, decision.fill_price) == (
            False,
            "slippage",
            None,
        )
        assert (decision.inventory, decision.score) == (
            inventory,
            pytest.approx(0.99 * score + 0.01),
        )
        return
    kept = favour
    if config.protocol == "symmetric":
        kept = min(favour, math.floor(Fraction(own.tolerance_bp) / tick_bp))
    assert (decision.accepted, decision.reason) == (True, None)
    assert exact(decision.fill_price) == exact(own.price) - sign * kept * tick
    assert decision.improvement_bp == pytest.approx(float((favour - kept) * tick_bp))
    assert decision.inventory == pytest.approx(inventory + sign * size, abs=1e-9)
    assert decision.score == pytest.approx(score if config.reputation.half_life_s else 0.99 * score)


@cache
def interpreted(index):
    path = Path(lastlook.__file__).with_name("policy.py")
    spec = importlib.util.spec_from_file_location("interpreted_policy", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module.Policy(policy_of(index).table)


@given(states, st.sampled_from(["bid", "ask"]), st.floats(0.1, 25), st.integers(-25, 25))
@settings(max_examples=300)
def test_compiled_and_interpreted_answers_agree_to_the_bit(state, side, size, away):
    index, ticks, *position = state
    tick = policy_of(index).table.config.tick
    trade = (side, size, (round(ticks) + away) * tick, ticks * tick, *position)
    answers = {
        repr((policy.quote(ticks * tick, *position), policy.validate(*trade)))
        for policy in (policy_of(index), interpreted(index))
    }
    assert len(answers) == 1


def test_lookup_is_linear_in_all_three_axes():
    table = base_table(inventory_limit=30, volatility_range_bp=(80, 120))
    policy, random = Policy(table), np.random.default_rng(0)
    axes = (table.inventory, table.score, table.volatility_bp)
    for point in random.uniform((-20, 0, 80), (20, 1, 120), (50, 3)):
        ask = policy.quote(1.1, *point).levels[2].ask
        for found, values in (
            (ask.offset_bp, table.offset_bp),
            (ask.tolerance_bp, table.tolerance_bp),
        ):
            assert found == pytest.approx(RegularGridInterpolator(axes, values[2, 1])(point).item())


def test_volatility_is_raised_to_the_range_and_is_refused_above_it():
    policy = Policy(base_table(inventory_limit=30, volatility_range_bp=(80, 120)))
    assert policy.quote(**STATE, volatility_bp=0) == policy.quote(**STATE, volatility_bp=80)
    assert policy.quote(**STATE, volatility_bp=120) != policy.quote(**STATE, volatility_bp=100)
    with pytest.raises(RequestError, match=r"volatility_bp: 120\.01 is above 120"):
        policy.validate(**TRADE, volatility_bp=120.01)


@pytest.mark.parametrize(("side", "sign"), [("bid", 1), ("ask", -1)])
@pytest.mark.parametrize(("tick", "mid"), [(0.00001, 1.0), (0.001, 100.0)])
def test_a_price_exactly_at_the_tolerance(side, sign, tick, mid):
    policy = flat_policy(0.5, 0.3, tick=tick)  # a tick is 0.1 bp, and 0.3 / 0.1 < 3 in floats

    def hit(favour):
        price = round(mid - sign * (5 + favour) * tick, 5)
        return price, policy.validate(side, 1, price, mid, 0, 0)

    assert hit(-3)[1].accepted
    assert hit(-4)[1].reason == "slippage"
    assert hit(3)[1].improvement_bp == 0
    assert (hit(4)[1].fill_price, hit(4)[1].improvement_bp) == (hit(3)[0], pytest.approx(0.1))


def test_an_unchanged_price_passes_a_tolerance_of_zero():
    policy = flat_policy(0.37, 0)
    price = policy.quote(**STATE).levels[0].ask.price
    decision = policy.validate(**STATE, side="ask", size=1, price=price)
    assert (decision.fill_price, repr(decision.slippage_bp)) == (price, "0.0")


@pytest.mark.parametrize(
    ("inventory", "bid", "ask"),
    [(5, 0.99997, 0.99998), (0, 1.00002, 1.00003), (-5, 1.00002, 1.00003)],
)
def test_sizes_that_would_cross_move_the_side_that_adds(inventory, bid, ask):
    policy = flat_policy([0.1, -0.2, 0.5, 0.5, 0.5], 1)
    levels = policy.quote(1.0, inventory, 0).levels
    assert max(x.bid.price for x in levels) == bid
    assert min(x.ask.price for x in levels) == ask
    assert (levels[2].bid.price, levels[2].ask.price) == (0.99995, 1.00005)
    assert policy.validate("bid", 2, bid, 1.0, inventory, 0).slippage_bp == 0
    assert policy.validate("ask", 2, ask, 1.0, inventory, 0).slippage_bp == 0


def test_the_edges_of_the_inventory_limit():
    policy = Policy(base_table())

    def bid(inventory):
        return policy.quote(1.1, inventory, 0).levels[0].bid

    assert bid(99).offset_bp == policy.table.offset_bp[0, 0, 199, 0, 0]
    assert bid(98.5).offset_bp == pytest.approx((bid(98).offset_bp + bid(99).offset_bp) / 2)
    assert bid(99.000001) is None
    assert policy.quote(1.1, 100_000, 0) == policy.quote(1.1, 100, 0)
    assert policy.validate("bid", 0.5, 1.1, 1.1, 99.5, 0).reason == "inventory_limit"
    assert policy.validate("ask", 20, 1.1, 1.1, 130, 0).inventory == 110


def test_the_neighbour_of_an_unquoted_cell():
    policy = Policy(base_table(inventory_limit=30.5))
    last, beyond = (policy.quote(1.1, q, 0.3).levels[0].bid for q in (29, 29.5))
    assert beyond == last


def test_the_first_reason_that_applies_is_given():
    policy = flat_policy(0.5, 0.3, max_quote_age_ms=100, protocol="firm")
    trade = {**TRADE, "size": 21, "quote_age_ms": 101, "price": 1.0, "inventory": 100}
    for reason, mend in (
        ("size", {"size": 20}),
        ("stale", {"quote_age_ms": 100}),
        ("off_market", {"price": 1.08341}),
        ("inventory_limit", {"inventory": 80}),
    ):
        decision = policy.validate(**trade)
        assert (decision.reason, decision.score) == (reason, 0.07)
        trade |= mend
    assert policy.validate(**trade).inventory == 100
    assert policy.validate(**trade | {"price": 1.2}).reason == "off_market"
    with pytest.raises(RequestError, match="quote_age_ms: is required"):
        policy.validate(**TRADE)


def test_ten_trades_of_a_tenth_make_one():
    policy, inventory = flat_policy(0.5, 0.3), 0
    for _ in range(10):
        inventory = policy.validate("bid", 0.1, 0.99995, 1, inventory, 0).inventory
    assert inventory == 1


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *(
            (f, v)
            for f in ("mid", "inventory", "score", "size", "price")
            for v in (True, None, "x", "0_1")
        ),
        *(
            (f, v)
            for f in ("mid", "inventory", "size", "price")
            for v in (math.nan, "inf", 10**400)
        ),
        *(("mid", value) for value in (0, -1.08, 1e-5, 1e300)),
        *(("price", value) for value in (0, -1.08, 1.083415, 1e-12, 1e300)),
        *(("side", value) for value in ("buy", "BID", None, 1)),
        ("score", 1.001),
        ("score", -1e-9),
        ("size", 0),
        ("quote_age_ms", -1),
        ("volatility_bp", 100),
    ],
)
def test_a_wrong_value_is_refused_by_field(field, value):
    with pytest.raises(ValueError, match=f"^{field}: ") as caught:
        policy_of(0).validate(**{**TRADE, field: value})
    assert pickle.loads(pickle.dumps(caught.value)).field == field


def test_numbers_may_come_as_text_or_from_numpy():
    policy = policy_of(0)
    assert policy.quote("1.08345", np.int64(3), np.float64(0.07)) == policy.quote(
        1.08345, 3.0, 0.07
    )


def test_results_are_immutable_and_a_policy_pickles():
    quote = policy_of(0).quote(**STATE)
    with pytest.raises(AttributeError):
        quote.levels[0].bid.price = 1
    assert pickle.loads(pickle.dumps(policy_of(0))).quote(**STATE) == quote
