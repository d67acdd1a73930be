"""Tiers and hedges on one inventory, against a Markov chain that needs no solver."""

import math

import numpy as np
import pytest

from lastlook import backtest
from lastlook_precompute.backtest import run
from tests.backtest.markets import gaussian_ticks
from tests.simulation.desks import FAST, ruled_table, truth


def test_on_gaussian_ticks_the_replay_is_the_markov_chain(monkeypatch):
    monkeypatch.setattr(run, "solve_rivals", lambda *_: ({}, None))
    table, runs = ruled_table(), 48
    result, exact = backtest(table, gaussian_ticks(6), runs=runs), truth(table, 0.25)
    ours, ledger = result.policies["optimal"], result.ledgers["optimal"]

    def assert_near(estimate, value):
        assert estimate.stderr < 0.02 * value
        assert abs(estimate.mean - value) < 4 * estimate.stderr

    assert_near(ours.hedged, exact.hedged)
    assert_near(ours.hedging_cost, exact.hedging_cost)
    for index, tier in enumerate(ours.tiers.values()):
        assert_near(tier.requests, exact.requests[index])
        assert_near(tier.volume, exact.volume[index])
        assert_near(tier.edge, exact.edge[index])
    rate = result.tiers[FAST].reject_rate
    assert rate == pytest.approx(exact.rejections[1] / exact.requests[1], rel=0.1)
    assert result.tiers["slow"].reject_rate == 0 < result.reject_rate < rate
    # Risk is charged at the file's measured volatility, which a few hours give only roughly.
    refund = 0.005 * ledger.variance * (1 - (100 / result.volatility_bp) ** 2)
    gains = (ledger.objective - ledger.revaluation + refund)[:, -1]
    assert abs(gains.mean() - exact.objective) < 4 * gains.std() / math.sqrt(runs)
    revaluation = ledger.revaluation[:, -1].mean()
    assert ours.profit.mean == pytest.approx(ours.edge.mean - ours.hedging_cost.mean + revaluation)
    assert np.abs(ledger.inventory).max() <= 6
