"""Tiers on one inventory, and hedging."""

import numpy as np
import pytest

from lastlook import ConfigError, Policy, solve
from tests.models import HEDGING, MARKS, base_config, with_tiers
from tests.solver.joint import Joint
from tests.solver.test_optimality import SMALL

GOAL_BP = 0.003
SLOW = {"toxicity_bp": 0.05, "flow_decay": 0.2}
FIRM = {"protocol": "firm", "toxicity_bp": 0, "flow_decay": 0}
FAST = {"toxicity_bp": 0.4}


def smallest_bids(policy, tier=None):
    """The offset and any tolerance, at a score of 0.05 and inventories of 0 and 10."""
    bids = [policy.quote(1.1, q, 0.05, tier=tier).levels[0].bid for q in (0, 10)]
    return [x for bid in bids for x in (bid.offset_bp, bid.tolerance_bp) if x is not None]


@pytest.mark.parametrize(
    ("first", "second", "value", "rates", "bids"),
    [
        (FIRM, FAST, 4191.42, (0, 0.0735), ([0.3464, 0.6037], [0.7, 0.8904, 0.9573, 0.8903])),
        (
            SLOW,
            FAST | {"protocol": "unconstrained"},
            3870.81,
            (0.0241, 0.0745),
            ([0.3713, 0.7439, 0.6395, 0.743], [0.7001, 0.8876, 0.9689, 0.8876]),
        ),
    ],
)
def test_two_tiers_meet_an_independent_solvers_values(first, second, value, rates, bids):
    table = solve(with_tiers(base_config(inventory_limit=60), a=(0.8, first), b=(0.2, second)))
    assert table.summary.value == pytest.approx(value, abs=0.02)
    for name, rate, expected in zip("ab", rates, bids, strict=True):
        assert smallest_bids(Policy(table), name) == pytest.approx(expected, abs=2e-4)
        assert table.summary.tiers[name].reject_rate == pytest.approx(rate, abs=3e-4)
    a, b = table.summary.tiers.values()
    rejections = a.reject_rate * a.requests_per_day + b.reject_rate * b.requests_per_day
    assert table.summary.reject_rate * table.summary.requests_per_day == pytest.approx(rejections)
    assert table.summary.spread_bp is table.summary.tolerance_bp is None


@pytest.mark.parametrize(
    ("share", "value", "bids", "speeds", "hedged", "band"),
    [
        (1, 4030.08, [0.4039, 0.6096, 0.6165, 0.6093], [0, -1.995, -6.121], 0.140, 5),
        (0.1, 364.16, [0.4331, 0.6104, 0.6878, 0.6102], [-1.912, -4.408, -9.277], 0.581, 1),
    ],
)
def test_hedging_meets_an_independent_solvers_values(share, value, bids, speeds, hedged, band):
    flow = share * np.array(base_config().ladder.requests_per_day)
    table = solve(base_config(inventory_limit=60, requests_per_day=flow, hedging=HEDGING))
    policy, summary = Policy(table), table.summary
    assert summary.value == pytest.approx(value, abs=0.02)
    assert smallest_bids(policy) == pytest.approx(bids, abs=2e-4)
    for side in (1, -1):
        found = [side * policy.hedge(side * q).millions_per_minute for q in (5, 10, 20)]
        assert found == pytest.approx(speeds, abs=1e-3)
    assert (summary.hedged_share, summary.hedge_band) == pytest.approx((hedged, band), abs=1e-3)
    assert policy.hedge(band).millions_per_minute == 0 > policy.hedge(band + 1).millions_per_minute


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"hedging": HEDGING},
        {"hedging": HEDGING, "horizon_days": 0.002, "terminal_penalty": 0.02},
    ],
    ids=["plain", "hedging", "horizon"],
)
def test_tiers_agree_with_the_joint_grid(changes):
    second = {"protocol": "unconstrained", "toxicity_bp": 0, "marks": MARKS, "flow_decay": 0.3}
    small = base_config(**SMALL | {"inventory_limit": 4} | changes)
    config = with_tiers(small, a=(0.6, SLOW), b=(0.4, second))
    table, joint = solve(config), Joint(config)
    policy, rest = Policy(table), [t.stationary_score for t in table.summary.tiers.values()]
    at_rest = [np.array([score]) for score in rest]
    if config.horizon_days:
        assert table.summary.value == pytest.approx(
            (joint.read(at_rest) @ joint.value)[4], rel=1e-3
        )
    else:
        assert table.summary.value == pytest.approx(joint.gain, rel=1e-4)
        rates = [tier.reject_rate for tier in table.summary.tiers.values()]
        assert rates == pytest.approx(joint.reject_rates, rel=5e-3)
    for place, name in enumerate("ab"):
        for score in (0.0, 0.05, 0.3):
            scores = [*at_rest[:place], np.array([score]), *at_rest[place + 1 :]]
            ladders = policy.quote_many(1.1, joint.inventory, score, tier=name)
            for rung, size in enumerate((1, 3)):
                offset, tolerance, *_ = joint.best(joint.value, name, rung, size, scores)
                found = ladders.bid_offset_bp[:-size, rung], ladders.bid_tolerance_bp[:-size, rung]
                assert found[0] == pytest.approx(offset[:-size], abs=GOAL_BP)
                assert found[1] == pytest.approx(tolerance[:-size], abs=GOAL_BP)
    if config.hedging:
        speeds = -np.sign(joint.inventory) * joint.hedge(joint.value, at_rest)[0] / 1440
        assert table.hedge_millions_per_minute[:, 0] == pytest.approx(speeds, rel=0.02)


@pytest.mark.parametrize("changes", [{}, {"hedging": HEDGING, "horizon_days": 0.01}])
def test_two_halves_without_feedback_equal_the_whole(changes):
    whole = base_config(flow_decay=0, inventory_limit=30, **changes)
    one, two = solve(whole), solve(with_tiers(whole, a=(0.5, {}), b=(0.5, {})))
    for key in ("value", "reject_rate", "volume_per_day", "typical_inventory"):
        assert getattr(two.summary, key) == pytest.approx(getattr(one.summary, key), rel=1e-6)
    for half in two.tiers.values():
        assert half.offset_bp == pytest.approx(one.offset_bp, abs=1e-6)
        assert half.tolerance_bp == pytest.approx(one.tolerance_bp, abs=1e-6)


def test_one_tier_is_the_desk_without_tiers():
    whole = base_config(**SMALL, max_reject_rate=0.02)
    one, named = solve(whole), solve(with_tiers(whole, only=(1, {})))
    assert np.array_equal(one.offset_bp, named.tiers["only"].offset_bp)
    assert named.summary.tiers == {"only": one.summary}


def test_each_tiers_cap_holds_at_every_volatility_and_costs_something():
    small = base_config(**SMALL, volatility_range_bp=(95, 110), hedging=HEDGING)
    tight = FAST | {"max_reject_rate": 0.03, "half_life_s": 900}
    loose, exempt = SLOW | {"max_reject_rate": 0.5}, FIRM | {"max_reject_rate": 0.01}
    table = solve(with_tiers(small, a=(0.3, tight), b=(0.4, loose), c=(0.3, exempt)))
    for summary in table.summaries:
        a, b, c = summary.tiers.values()
        assert 0.029 < a.reject_rate <= 0.03
        assert (a.shadow_price > 0, b.shadow_price, c.shadow_price) == (True, 0, 0)
        assert 0 < summary.cap_cost < 0.05 * summary.value


def test_a_calm_desk_never_hedges_away_from_zero():
    hedging = {"cost_bp": 0, "temporary_impact_bp": 0.001, "permanent_impact_bp": 0.05}
    table = solve(
        base_config(**SMALL | {"volatility_bp": 5, "risk_aversion": 1e-4}, hedging=hedging)
    )
    assert (table.hedge_millions_per_minute[:, 0] * table.inventory <= 0).all()


@pytest.mark.parametrize("key", ["tiers", "hedging", "marks"])
def test_the_adiabatic_method_refuses_by_name(key):
    plain = base_config(toxicity_bp=0)
    configs = {
        "tiers": with_tiers(plain, a=(1, {})),
        "hedging": plain.replace(hedging=HEDGING),
        "marks": plain.replace(marks=MARKS),
    }
    with pytest.raises(ConfigError, match=rf"does not cover \[{key}\]"):
        solve(configs[key], method="adiabatic")
