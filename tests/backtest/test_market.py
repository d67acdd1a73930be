"""A table with `[market]`: its quotes, its clients and its rivals all follow the ticks' spread."""

import math
import os
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import lastlook
from lastlook import LastlookError, Policy, backtest
from lastlook.config.sections import Marks, ReferenceMarket
from lastlook_precompute.backtest.plain_rule import GivenTerms, as_table, tune
from tests.backtest.markets import gaussian_ticks, with_spreads
from tests.backtest.test_replay import ONE_SIZE
from tests.models import base_config, base_table, with_tiers

REAL_TICKS = Path(os.environ.get("LASTLOOK_TICKS", "unset"))
MARKET = {"spread_bp": 1, "follow": 0.5, "halt_multiple": 10}
DESK = ONE_SIZE | {"tick": 1e-7, "inventory_limit": 60, "risk_aversion": 1e-4, "flow_decay": 0}
DESK["market"] = ReferenceMarket(**MARKET)


@pytest.mark.parametrize(
    ("spread_bp", "power", "width"), [(0.4, 0, 0.7), (5, 0, 3), (5, 0.5, 3 * 0.25**0.5)]
)
def test_a_wider_market_gives_every_policy_a_wider_edge_on_the_same_flow(spread_bp, power, width):
    """With little to fear the offset is width/κ, so demand is Λ/e at any width."""
    keys = {"market": ReferenceMarket(**MARKET, volatility_power=power), "latency_ms": 1}
    table = base_table(**DESK | keys, volatility_range_bp=(25, 100))
    result = backtest(table, with_spreads(gaussian_ticks(24, 15, step_s=5), spread_bp), runs=2)
    assert [*result.policies] == ["optimal", "firm", "plain"]
    for policy in result.policies.values():
        assert policy.requests.mean == pytest.approx(2 * 4000 / math.e, rel=0.06)
        assert policy.edge.mean / policy.volume.mean == pytest.approx(width / 3, rel=0.06)


def test_the_tolerance_follows_the_spread_and_so_does_the_prediction():
    table, sd_bp = base_table(**DESK), 100 / 86_400**0.5
    result = backtest(table, with_spreads(gaussian_ticks(12), (1, 3)), runs=6)
    usual = table.summary.reject_rate
    wide = norm.cdf(-(table.summary.tolerance_bp + 1 / 3) / sd_bp)
    assert wide < usual / 3
    assert result.reject_rate == pytest.approx((usual + wide) / 2, rel=0.12)
    assert result.predicted_reject_rate == pytest.approx((usual + wide) / 2, rel=0.06)


def test_nobody_quotes_while_the_market_is_too_wide(caplog):
    result = backtest(base_table(**DESK), with_spreads(gaussian_ticks(3), (2, 2, 11)), runs=2)
    assert result.unquoted_share == pytest.approx(1 / 3, abs=0.01)
    assert "usual spread to be 1 bp, far from the file's 2.00" in caplog.text
    assert "Nothing is quoted for 33." in repr(result)
    assert "widest at 11.00 bp" in result.html
    for ledger in result.ledgers.values():
        assert ledger.requests[:, -1].min() > 100
        assert not np.ptp(ledger.requests[:, result.times_hours > 2.01], axis=1).any()


def test_the_plain_rule_keeps_one_spread_for_all_in_proportion_to_the_width():
    keys = {"market": MARKET | {"volatility_power": 1}, "volatility_range_bp": (100, 150)}
    tiers = {"loyal": (1, {}), "shopping": (1, {"price_sensitivity": 9})}
    table = lastlook.solve(with_tiers(base_config(**DESK | keys), **tiers))
    policy = Policy(as_table(tune(table, 100, GivenTerms((0.8,), 0.01, 0.5)), table))
    for tier in tiers:
        ladders = policy.quote_many(1.1, 10, 0, [100, 150], market_spread_bp=[1, 3], tier=tier)
        assert ladders.bid_offset_bp[:, 0] == pytest.approx([0.4 + 0.1, 0.4 * 2 * 1.5 + 0.1])
        assert ladders.ask_offset_bp[:, 0] == pytest.approx([0.4 - 0.1, 0.4 * 2 * 1.5 - 0.1])


def test_ticks_with_only_a_mid_are_refused():
    with pytest.raises(LastlookError, match="Give ticks with a bid and an ask"):
        backtest(base_table(**DESK), gaussian_ticks(1))


@pytest.mark.skipif(not REAL_TICKS.exists(), reason="the real ticks are not part of the project")
def test_on_days_with_news_the_prediction_holds_and_real_moves_are_not_off_market():
    weight = [[0.9, 0.095, 0.005], [0.6, 0.3, 0.1]]
    marks = Marks(
        mean_bp=[0, -0.03, -0.5], sd_bp=[0, 0.15, 0.8], weight=weight, volatility_bp=[15, 120]
    )
    keys = {"marks": marks, "volatility_bp": 40, "volatility_range_bp": (15, 300), "tick": 1e-5}
    keys |= {"market": ReferenceMarket(spread_bp=0.8, follow=0.8), "max_slippage_bp": None}
    days = [REAL_TICKS / f"eurusd-2014050{day}.zip" for day in (2, 8)]
    result = backtest(base_table(**DESK | keys | {"latency_ms": 500}), days, runs=4, time_unit="ms")
    assert 1 / 1.5 < result.predicted_reject_rate / result.reject_rate < 1.5
    for policy in result.policies.values():
        assert policy.other_rejections.mean < policy.requests.mean / 1000
