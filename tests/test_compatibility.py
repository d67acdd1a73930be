"""Stored tables keep opening. tests/books does the same for stores."""

import io
from pathlib import Path

import numpy as np
import pytest

from lastlook import Policy, Portfolio, Table
from lastlook.tables.group import load_any_table
from tests.models import base_table

DATA = Path(__file__).with_name("data")


def test_a_table_of_format_1_opens_whole():
    policy = Policy.load(DATA / "table-1.npz")
    config = policy.table.config
    assert (policy.name, policy.version, policy.table.method) == (
        "USDJPY",
        "031fef4c30466d4c",
        "exact",
    )
    assert (config.ladder.sizes, config.volatility_range_bp) == ((0.5, 1), (100, 120))
    assert policy.table.summary.value == pytest.approx(443.22662)
    assert policy.table.config.reputation.max_priced_score is None
    assert Table.from_bytes(policy.table.to_bytes(), "a copy").version == policy.version
    bid = policy.quote(151.204, -0.7, 0.2, volatility_bp=113).levels[1].bid
    assert (bid.price, bid.offset_bp, bid.tolerance_bp) == pytest.approx(
        (151.198, 0.41674053257349647, 0.5201061540811839), rel=1e-12
    )


def test_a_table_of_format_2_opens_whole():
    policy = Policy.load(DATA / "table-2.npz")
    table = policy.table
    assert (policy.version, list(table.tiers), table.is_even) == (
        "58ad9fa98967b99c",
        ["firm", "fast"],
        False,
    )
    fast = table.config.tiers["fast"]
    assert (fast.marks.sd_bp, fast.reputation.max_priced_score) == ((0, 0.4), 0.02)
    assert table.summary.tiers["fast"].reject_rate == pytest.approx(0.034556632)
    assert Table.from_bytes(table.to_bytes(), "a copy").version == policy.version
    bid = policy.quote(1.1, -0.7, 0.2, volatility_bp=102, tier="fast").levels[1].bid
    hedge = policy.hedge(2.5, volatility_bp=102).millions_per_minute
    assert (bid.offset_bp, bid.tolerance_bp, hedge) == pytest.approx(
        (1.3318708313926502, 1.393314652407638, -2.4268670108666095), rel=1e-12
    )


def test_a_portfolio_of_format_3_opens_whole():
    portfolio = Portfolio.load(DATA / "table-3.npz")
    assert (portfolio.version, [*portfolio.policies]) == ("e08f4b3ca3e962fe", ["EURUSD", "EURJPY"])
    assert portfolio.table.summary.value == pytest.approx(1121.90017)
    table = portfolio.policies["EURUSD"].table
    assert Table.from_bytes(table.to_bytes(), "a copy").version == table.version
    assert (table.config.ladder.markout_bp, table.config.min_offset_bp) == ((0.2, 0.3), 0)
    state = ({"EUR": 1.3, "JPY": -90}, 0.2)
    bid = portfolio.quote("EURUSD", 1.1, *state, 101).levels[0].bid
    ask = portfolio.quote("EURJPY", 165, *state).levels[1].ask
    assert (bid.offset_bp, ask.offset_bp) == pytest.approx(
        (1.095248043741878, 0.6445517208670288), rel=1e-12
    )
    assert portfolio.quote("EURUSD", 1.1, *state, 103).levels[0].bid is None


def test_a_table_of_format_4_opens_whole():
    policy = Policy.load(DATA / "table-4.npz")
    table, market = policy.table, policy.table.config.market
    assert (policy.version, table.variant) == ("1468832b5c7bd855", "new")
    assert (policy.tier_of("Zoë"), policy.tier_of("anyone")) == ("fast", "firm")
    assert (market.spread_bp, market.follow, market.volatility_power) == (0.6, 0.8, 0.2)
    bid = policy.quote(1.1, -0.7, 0.2, 102, market_spread_bp=1.5, tier="fast").levels[1].bid
    hedge = policy.hedge(2.5, volatility_bp=102).millions_per_minute
    assert (bid.offset_bp, bid.tolerance_bp, hedge) == pytest.approx(
        (1.0563371132755282, 1.1012430440330507, -1.6511281956527482), rel=1e-12
    )


def test_a_table_is_written_in_the_newest_format():
    table = base_table(inventory_limit=20)
    assert np.load(io.BytesIO(table.to_bytes()))["format_version"] == 4


@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_a_loaded_table_is_saved_as_it_came(number):
    path = DATA / f"table-{number}.npz"
    saved, original = np.load(io.BytesIO(load_any_table(path).to_bytes())), np.load(path)
    assert (saved["format_version"], saved["checksum"]) == (number, original["checksum"])


def test_the_first_tier_of_an_old_table_does_not_pose_as_the_desk():
    table = Table.load(DATA / "table-2.npz")
    assert table.summary.spread_bp is table.summary.stationary_score is None
    assert table.summary.tiers["firm"].spread_bp > 0
    assert table.config.ladder.sizes == table.config.tiers["fast"].ladder.sizes
    for owner, key in ((table.config, "protocol"), (table, "offset_bp")):
        with pytest.raises(AttributeError, match=rf"tiers\[NAME\].{key}"):
            getattr(owner, key)
