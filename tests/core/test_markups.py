"""Markups, halts, and the prices that are off market."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lastlook import Policy, RequestError
from lastlook.policy import replaying
from tests.core.test_policy import flat_policy
from tests.models import base_table

RULES = list(product(["firm", "unconstrained", "symmetric"], ["nearest", "outward"]))


@cache
def policy_of(protocol, rounding, **changes):
    return Policy(base_table(protocol=protocol, rounding=rounding, inventory_limit=30, **changes))


@given(
    st.sampled_from(RULES),
    st.one_of(st.floats(100, 400), st.floats(20_000, 200_000)),  # ticks of 100 bp, and ordinary
    st.floats(-35, 35),
    st.floats(0, 1),
    st.one_of(st.just(0), st.floats(0, 5), st.floats(0, 1000)),
)
@settings(max_examples=600, deadline=None)
def test_any_quote_hit_with_its_own_markup_fills_at_its_price(rule, ticks, inventory, score, bp):
    policy, state = policy_of(*rule), (ticks * 1e-5, inventory, score)
    marked_up, plain = policy.quote(*state, markup_bp=bp), policy.quote(*state)
    for (level, without), side in product(zip(marked_up.levels, plain.levels, strict=True), "ba"):
        name = {"b": "bid", "a": "ask"}[side]
        if (quote := getattr(level, name)) is None:
            assert getattr(without, name) is None
            continue
        assert quote.offset_bp == getattr(without, name).offset_bp + bp
        assert quote.tolerance_bp == getattr(without, name).tolerance_bp
        decision = policy.validate(name, level.size, quote.price, *state, markup_bp=bp)
        assert (decision.fill_price, decision.slippage_bp) == (quote.price, 0)
        assert decision.improvement_bp == 0


def test_a_markup_is_not_given_back_and_hides_no_slippage():
    policy = flat_policy(0.5, 0.6)
    assert policy.quote(1.0, 0, 0, markup_bp=3).levels[0].bid.price == 0.99965
    fell = policy.validate("bid", 1, 0.99965, 0.9997, 0, 0, markup_bp=3)
    assert (fell.reason, fell.slippage_bp) == ("slippage", pytest.approx(-3, abs=0.01))
    rose = policy.validate("bid", 1, 0.99965, 1.0001, 0, 0, markup_bp=3)
    assert rose.improvement_bp == pytest.approx(1 - 0.6, abs=0.01)  # six whole ticks are kept


def test_many_states_take_a_markup_each():
    policy, markups = policy_of("symmetric", "nearest"), np.linspace(0, 70, 9)
    ladders = policy.quote_many(1.08345, -12.5, 0.1, markup_bp=markups)
    for index, markup_bp in enumerate(markups):
        levels = policy.quote(1.08345, -12.5, 0.1, markup_bp=markup_bp).levels
        assert ladders.bid[index].tolist() == [level.bid.price for level in levels]
        assert ladders.ask_offset_bp[index, :4].tolist() == [x.ask.offset_bp for x in levels[:4]]
    with pytest.raises(RequestError, match="markup_bp: at index 1: must be from 0"):
        policy.quote_many(1.1, 0, 0, markup_bp=[0, -1])


@pytest.mark.parametrize("markup_bp", [-0.1, 1000.5, float("nan"), float("inf"), True, None, "x"])
def test_a_wrong_markup_is_refused(markup_bp):
    policy = flat_policy(0.5, 0.6)
    with pytest.raises(RequestError, match=r"^markup_bp: must"):
        policy.quote(1.0, 0, 0, markup_bp=markup_bp)
    with pytest.raises(RequestError, match=r"^markup_bp: must"):
        policy.validate("bid", 1, 1.0, 1.0, 0, 0, markup_bp=markup_bp)


def test_the_quote_just_served_on_a_coarse_tick_fills_and_an_old_rejection_replays():
    policy = flat_policy(0.5, 0.6, tick=0.02, rounding="outward")
    request = ("bid", 1, policy.quote(3.76, 0, 0).levels[0].bid.price, 3.76, 0, 0)
    assert policy.validate(*request).fill_price == 3.74
    assert (
        replaying(policy.table, off_market_from_mid_alone=True).validate(*request).reason
        == "off_market"
    )
    assert policy.validate("bid", 1, 3.72, 3.76, 0, 0).reason == "off_market"


@pytest.mark.parametrize("markup_bp", [0, 80])
def test_off_market_is_measured_from_the_marked_up_mid(markup_bp):
    policy = flat_policy(0.5, np.inf, protocol="firm")
    for sign, side in ((-1, "bid"), (1, "ask")):
        for away_bp, reason in (
            (50, None),
            (-50, None),
            (50.1, "off_market"),
            (-50.1, "off_market"),
        ):
            price = round(1 + (sign * markup_bp + away_bp) * 1e-4, 5)
            assert policy.validate(side, 1, price, 1.0, 0, 0, markup_bp=markup_bp).reason == reason


def test_a_halt_quotes_nothing_and_moves_no_score():
    policy = flat_policy(0.5, 0.6)
    assert {(x.bid, x.ask) for x in policy.quote(1.0, 3, 0.2, halted=True).levels} == {(None, None)}
    for size in (1, 500):
        decision = policy.validate("bid", size, 1.001, 1.0, 3, 0.2, halted=True)
        assert (decision.reason, decision.inventory, decision.score) == ("halted", 3, 0.2)


def test_a_volatility_above_the_range_halts_if_the_config_says_so():
    axis = {"volatility_range_bp": (95, 105)}
    halting = policy_of("firm", "nearest", **axis, above_volatility_range="halt")
    assert halting.quote(1.1, 0, 0, 105).levels[0].bid is not None
    assert {(x.bid, x.ask) for x in halting.quote(1.1, 0, 0, 105.1).levels} == {(None, None)}
    assert halting.validate("ask", 1, 1.1001, 1.1, 0, 0, None, 1e9).reason == "halted"
    ladders = halting.quote_many(1.1, 0, 0, [100, 300] * 20)
    assert np.isnan(ladders.ask).all(axis=1).tolist() == [False, True] * 20
    with pytest.raises(RequestError, match="above_volatility_range"):
        policy_of("firm", "nearest", **axis).quote(1.1, 0, 0, 105.1)
