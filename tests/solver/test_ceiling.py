"""No client gains much by being rejected, and the figures that a trader would check."""

import re

import numpy as np
import pytest
from scipy.linalg import expm

from lastlook import Policy, solve
from tests.models import base_config
from tests.solver import oracle
from tests.solver.test_optimality import SMALL

WOOING = SMALL | {"flow_decay": 0.5}


def spreads(policy, scores, volatility_bp=None):
    ladders = policy.quote_many(1.1, 0, scores, volatility_bp)
    return (ladders.bid_offset_bp + ladders.ask_offset_bp)[:, 0]


@pytest.mark.parametrize("changes", [{}, {"volatility_range_bp": (60, 120)}])
def test_the_advised_ceiling_holds_the_spread_to_nine_tenths(changes, caplog):
    solve(base_config(**WOOING | changes))
    ceiling = float(re.search(r"max_priced_score = ([\d.]+) ", caplog.text)[1])
    caplog.clear()
    table = solve(base_config(**WOOING | changes, max_priced_score=ceiling))
    assert "max_priced_score" not in caplog.text
    shares = [
        spreads(Policy(table), np.linspace(0, 1, 101), s.volatility_bp if changes else None).min()
        / s.spread_bp
        for s in table.summaries
    ]
    assert 0.9 <= min(shares) < 0.91


@pytest.mark.parametrize("ceiling", [0, 0.2, 1])
def test_a_higher_score_is_priced_and_judged_as_the_ceiling_and_goes_on_rising(ceiling):
    free, held = (Policy(solve(base_config(**SMALL, max_priced_score=c))) for c in (None, ceiling))
    below = np.linspace(0, ceiling, 9)
    assert spreads(held, below) == pytest.approx(spreads(free, below), abs=3e-4)
    high = max(ceiling, 0.7)
    assert held.quote(1.1, 2, high) == held.quote(1.1, 2, ceiling)
    decision = held.validate("bid", 1, 1.1005, 1.1, 2, high)
    assert decision.tolerance_bp == held.quote(1.1, 2, ceiling).levels[0].bid.tolerance_bp
    assert decision.score == pytest.approx(0.97 * high + 0.03)


def test_the_summary_is_that_of_the_policy_under_a_low_ceiling():
    table = solve(base_config(**SMALL, max_priced_score=0))
    worth, summary = oracle.Evaluation(Policy(table)), table.summary
    assert summary.guard_cost > 0.01
    assert summary.value - summary.guard_cost == pytest.approx(worth.gain, rel=1e-6)
    assert summary.reject_rate == pytest.approx(worth.reject_rate, rel=1e-4)


def test_volume_position_and_half_life_are_those_of_the_inventorys_chain():
    table = solve(base_config(flow_decay=0, inventory_limit=40))
    policy, q = Policy(table), table.inventory
    generator, requests, volume = np.zeros((q.size, q.size)), np.zeros(q.size), np.zeros(q.size)
    for row, held in enumerate(q.tolist()):
        for rung, change, side in oracle.quoted_sides(policy, held, 0):
            rate = oracle.requests_per_day(table.config, rung, side.offset_bp)
            fills = rate * oracle.acceptance(table.config, rung, 0, side.tolerance_bp)[0]
            generator[row, [row, row + int(change)]] += -fills, fills
            requests[row] += rate
            volume[row] += fills * abs(change)
    law = np.linalg.solve(np.vstack([generator.T[1:], np.ones(q.size)]), np.eye(q.size)[-1])
    summary = table.summary
    found = summary.requests_per_day, summary.volume_per_day, summary.typical_inventory
    assert found == pytest.approx((law @ requests, law @ volume, (law @ q**2) ** 0.5), rel=1e-6)
    later = expm(generator * summary.inventory_half_life_s / 86_400) @ q
    assert law @ (q * later) / (law @ q**2) == pytest.approx(0.5, abs=0.01)
