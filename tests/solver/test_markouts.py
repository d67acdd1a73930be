"""A mark-out α is the same as thinner flow, Λ·exp(−κα), quoted α wider. That holds when demand is
exponential and toxicity does not decay. test_optimality checks the other cases by brute force.
"""

import numpy as np
import pytest

from lastlook import Policy, solve
from tests.models import HEDGING, MARKS, base_config, with_tiers
from tests.solver.test_optimality import SMALL

CASES = {
    "firm": {"protocol": "firm"},
    "unconstrained": {"protocol": "unconstrained"},
    "symmetric": {},
    "by size": {"markout_bp": (0.1, 0.6)},
    "favourable": {"markout_bp": (-0.1, -0.05)},
    "adiabatic": {"method": "adiabatic"},
    "cap": {"max_reject_rate": 0.03},
    "marks": {"toxicity_bp": 0, "marks": MARKS},
    "horizon": {"horizon_days": 0.01, "terminal_penalty": 0.02},
    "hedging and a half-life": {"hedging": HEDGING, "half_life_s": 600},
    "volatility axis": {"volatility_range_bp": (80, 110)},
}


def thinned(config):
    """The keys of the same desk without its mark-outs."""
    ladder = config.ladder
    share = np.exp(-np.multiply(ladder.price_sensitivity, ladder.markout_bp))
    return {"requests_per_day": share * ladder.requests_per_day, "markout_bp": 0}


def assert_quoted_wider(table, twin):
    assert table.summary.value == pytest.approx(twin.summary.value, rel=1e-5)
    states = 1.1, np.linspace(-5, 5, 23), np.linspace(0, 0.3, 23)
    states += (table.config.usual_market.get("volatility_bp"),)
    for name, tier in table.by_tier.items():
        found, expected = (Policy(each).quote_many(*states, tier=name) for each in (table, twin))
        wider = expected.bid_offset_bp + tier.config.ladder.markout_bp
        assert found.bid_offset_bp == pytest.approx(wider, abs=3e-4, nan_ok=True)
        tolerances = expected.bid_tolerance_bp
        assert found.bid_tolerance_bp == pytest.approx(tolerances, abs=3e-4, nan_ok=True)


@pytest.mark.parametrize("case", CASES)
def test_a_markout_is_thinner_flow_quoted_wider(case):
    changes = SMALL | {"markout_bp": 0.3} | CASES[case]
    method = changes.pop("method", "exact")
    config = base_config(**changes)
    assert_quoted_wider(solve(config, method), solve(config.replace(**thinned(config)), method))


def test_each_tier_has_its_own_markout():
    base, own = base_config(**SMALL), {"markout_bp": (0.4, 0.5), "toxicity_bp": 0.2}
    table = solve(with_tiers(base, harmless=(1, {}), informed=(1, own)))
    informed = table.config.by_tier["informed"]
    keys = table.config.as_keys()
    keys["tiers"]["informed"]["ladder"] |= thinned(informed)
    assert_quoted_wider(table, solve(keys))
    summary = table.summary
    assert summary.tiers["harmless"].markout_cost == 0
    assert summary.markout_cost == summary.tiers["informed"].markout_cost
    assert 0.4 < summary.markout_cost / summary.tiers["informed"].volume_per_day < 0.5


def test_the_guard_widens_a_spread_that_includes_the_markout():
    config = base_config(**SMALL, markout_bp=0.3, min_spread_bp=1.9)
    twin = solve(config.replace(**thinned(config), min_spread_bp=1.3))
    table = solve(config)
    assert_quoted_wider(table, twin)
    assert table.summary.guard_cost == pytest.approx(twin.summary.guard_cost, rel=1e-3)
    assert table.summary.guard_cost > 1
