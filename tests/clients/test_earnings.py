"""The yardstick of benchmarks/earnings.py, checked on made-up prices."""

import shutil
from dataclasses import replace

import pytest

from benchmarks.dealing import Rule, Tuner, deal
from benchmarks.prices import Prices
from benchmarks.rival_dealers import BROKER


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs a C compiler")
def test_the_quick_replay_of_rules_earns_what_the_replay_of_any_pricer_does():
    prices, market = (
        Prices.made_up(0, days=0.5, volatility_bp=90),
        replace(BROKER, inventory_limit=15),
    )
    looks = market.looks(prices, 0)
    rule = replace(Rule.by_hand(market, prices), follow=0.7, volatility_power=0.2, tolerance_bp=0.1)
    dealt = deal(market, prices, looks, rule)
    assert (dealt.requests["reason"] == "slippage").sum() > 20
    assert Tuner(market, prices, [looks]).earned(rule) == pytest.approx(dealt.earned, rel=1e-6)
