"""No client gains much by being rejected, and the figures that a trader would check."""

import numpy as np
import pytest
from scipy.linalg import expm

from lastlook import Policy, Table, report, solve
from tests.models import base_config, with_tiers
from tests.solver import oracle
from tests.solver.test_optimality import SMALL

WOOING = SMALL | {"flow_decay": 0.5, "max_priced_score": None}
SCORES = np.linspace(0, 1, 101)


def spreads(policy, scores, volatility_bp=None, tier=None):
    ladders = policy.quote_many(1.1, 0, scores, volatility_bp, tier=tier)
    return (ladders.bid_offset_bp + ladders.ask_offset_bp)[:, 0]


@pytest.mark.parametrize(
    ("changes", "method"),
    [
        ({}, "exact"),
        ({}, "adiabatic"),
        ({"volatility_range_bp": (60, 120)}, "exact"),
        ({"max_reject_rate": 0.01}, "exact"),
        ({"protocol": "firm"}, "exact"),  # a client may bring a score from another tier
    ],
)
def test_by_default_no_score_gets_under_nine_tenths_of_the_usual_spread(changes, method, caplog):
    table = solve(base_config(**WOOING | changes), method)
    is_axis = len(table.summaries) > 1
    shares = [
        spreads(Policy(table), SCORES, s.volatility_bp if is_axis else None).min() / s.spread_bp
        for s in table.summaries
    ]
    assert 0.9 <= min(shares) < 0.92
    assert "max_priced_score" not in caplog.text
    stored = Table.from_bytes(table.to_bytes(), "a copy").config
    assert table.score[-2] == stored.reputation.max_priced_score
    assert solve(stored, method).offset_bp == pytest.approx(table.offset_bp, abs=1e-5)


def test_each_tier_has_its_own_ceiling_unless_it_states_one_or_needs_none():
    keys = {"keen": {}, "mild": {"flow_decay": 0.2}, "stated": {"max_priced_score": 1}}
    keys["blind"] = {"flow_decay": 0}
    config = with_tiers(base_config(**WOOING), **{name: (0.25, own) for name, own in keys.items()})
    table = solve(config.replace(clients={"acme": "keen"}))
    keen, mild, *others = (t.reputation.max_priced_score for t in table.config.tiers.values())
    assert keen < mild < 1
    assert (others, table.config.clients) == ([1, None], {"acme": "keen"})
    keen, mild, stated, blind = (
        spreads(Policy(table), SCORES, tier=name).min() / summary.spread_bp
        for name, summary in table.summary.tiers.items()
    )
    assert stated < 0.6 < 0.9 <= min(keen, mild) < 0.91 < blind


def test_a_report_draws_the_ceiling_of_the_whole_range(monkeypatch):
    config, drawn = base_config(**WOOING, volatility_range_bp=(60, 120)), []
    contents = "lastlook_precompute.figures.report.contents"
    monkeypatch.setattr(contents, lambda study: drawn.append(study.config.reputation) or ())
    report(config)
    assert drawn == [solve(config).config.reputation]


@pytest.mark.parametrize("ceiling", [0, 0.2, 1])
def test_a_higher_score_is_priced_and_judged_as_the_ceiling_and_goes_on_rising(ceiling):
    free, held = (Policy(solve(base_config(**SMALL, max_priced_score=c))) for c in (1, ceiling))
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
