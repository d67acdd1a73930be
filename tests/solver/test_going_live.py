"""The spread guard, the reject-rate cap, the volatility axis, and models that cannot be solved."""

import re
import tomllib

import numpy as np
import pytest
from scipy.optimize import brentq

from lastlook import LastlookError, Policy, SolveError, simulate, solve
from lastlook_precompute.solver.methods import stationary
from lastlook_precompute.solver.pair import solve_fixed_tolerance
from tests.models import base_config, base_table
from tests.solver import oracle
from tests.solver.test_optimality import SMALL

CAPPED = {"protocol": "unconstrained", "max_reject_rate": 0.05}


def test_the_guard_widens_both_sides_equally_and_redoes_the_tolerance(caplog):
    free = Policy(base_table(protocol="unconstrained")).quote(1.1, 30, 0.1).levels
    table = solve(base_config(protocol="unconstrained", min_spread_bp=0.9))
    guarded = Policy(table).quote(1.1, 30, 0.1).levels
    widening = (0.9 - free[0].bid.offset_bp - free[0].ask.offset_bp) / 2
    assert widening > 0.05
    for before, after in ((free[0].bid, guarded[0].bid), (free[0].ask, guarded[0].ask)):
        assert after.offset_bp == pytest.approx(before.offset_bp + widening, abs=2e-4)
        assert after.tolerance_bp == pytest.approx(before.tolerance_bp + widening, abs=2e-4)
    assert guarded[0].ask.offset_bp < 0  # skew stays
    assert guarded[4].bid.offset_bp == pytest.approx(free[4].bid.offset_bp, abs=2e-4)
    assert "widened the spread to min_spread_bp = 0.9 for size 1, 2," in caplog.text


def test_a_guarded_symmetric_tolerance_is_the_best_at_the_widened_offset():
    worth = oracle.Evaluation(Policy(base_table(**SMALL)))
    bid = Policy(base_table(**SMALL, min_spread_bp=1.4)).quote(1.1, 0, 0.2).levels[0].bid
    state = worth.marginal_and_jump(0, 1, 0.2)
    tried = np.arange(0.3, 1.5, 0.001)
    incomes = [oracle.income(worth.config, 0, 0.7, tolerance, *state) for tolerance in tried]
    assert bid.offset_bp == pytest.approx(0.7)
    assert bid.tolerance_bp == pytest.approx(tried[np.argmax(incomes)], abs=0.002)


@pytest.mark.parametrize(
    "changes",
    [
        {"protocol": "unconstrained", "latency_ms": 2000, "flow_decay": 0},
        {"protocol": "unconstrained", "latency_ms": 5000, "inventory_limit": 30},
        {"latency_ms": 500, "flow_decay": 1, "inventory_limit": 30},
    ],
)
def test_an_optimum_that_crosses_is_not_served_crossed(changes):
    table = base_table(**changes)
    spreads = table.offset_bp.sum(axis=1)[table.quoted.all(axis=1)]
    assert spreads.min() == pytest.approx(0, abs=1e-12)
    assert table.tolerance_bp.min() >= 0


def test_the_summary_is_that_of_the_guarded_policy():
    table = base_table(**SMALL, protocol="unconstrained", min_spread_bp=0.85)
    truth, summary = oracle.Evaluation(Policy(table), degree=30), table.summary
    assert summary.reject_rate == pytest.approx(truth.reject_rate, abs=2e-4)
    assert summary.guard_cost > 0.5
    assert summary.value - summary.guard_cost == pytest.approx(truth.gain, abs=0.02)
    sides = [(r, s) for r, _, s in oracle.quoted_sides(Policy(table), 0, summary.stationary_score)]
    weights = [oracle.requests_per_day(table.config, r, s.offset_bp) for r, s in sides]
    accepted = [
        oracle.acceptance(table.config, r, s.offset_bp, s.tolerance_bp)[0] for r, s in sides
    ]
    assert 1 - np.average(accepted, weights=weights) == pytest.approx(
        summary.stationary_score, abs=2e-4
    )


def test_the_least_spread_holds_up_to_a_limit_between_grid_points():
    policy = Policy(base_table(**{**SMALL, "inventory_limit": 5.5}, min_spread_bp=2.5))
    for inventory in (-4.5, 4.2, 4.5):
        level = policy.quote(1.1, inventory, 0).levels[0]
        assert level.bid.offset_bp + level.ask.offset_bp >= 2.5 - 1e-9


def test_a_size_that_fits_nowhere_on_the_grid_is_never_quoted():
    policy = Policy(base_table(**{**SMALL, "sizes": (10, 50), "inventory_limit": 25}))
    assert policy.quote(1.1, -25, 0).levels[1].bid is None
    assert policy.validate("bid", 50, 1.1, 1.1, -25, 0).reason == "inventory_limit"


def test_a_cap_is_met_and_its_shadow_price_is_not_charged():
    table = base_table(**SMALL, **CAPPED)
    free = base_table(**SMALL, protocol="unconstrained")
    worth = oracle.Evaluation(Policy(table))
    assert free.summary.reject_rate > 0.1
    assert worth.reject_rate == pytest.approx(0.05, abs=5e-5)
    assert table.summary.reject_rate <= 0.05
    assert table.summary.value == pytest.approx(worth.gain, rel=1e-5)
    assert table.summary.cap_cost == pytest.approx(free.summary.value - worth.gain, rel=1e-3)


def test_no_fixed_tolerance_within_the_cap_earns_more():
    capped = base_table(**CAPPED)

    def fixed(tolerance_bp):
        return solve_fixed_tolerance(capped.config, tolerance_bp).summary

    tightest = brentq(lambda bp: fixed(bp).reject_rate - 0.05, 0.4, 1.0, xtol=1e-4)
    values = [fixed(tightest + more).value for more in (0, 0.02, 0.1, 0.3, 2)]
    assert max(values) < capped.summary.value


def test_charging_for_rejections_alone_earns_less():
    def charged(price):
        return base_table(protocol="unconstrained", reject_penalty=price)

    table = charged(
        brentq(lambda price: charged(price).summary.reject_rate - 0.05, 0, 1, xtol=1e-6)
    )
    small = table.config.replace(reject_penalty=table.config.reputation.reject_penalty * 1.001)
    # Its value is net of the charge, which by the envelope theorem is −c·∂value/∂c.
    earned = table.summary.value + (table.summary.value - solve(small).summary.value) / 0.001
    assert 0.01 < base_table(**CAPPED).summary.value - earned < 1


def test_a_cap_over_a_horizon_reports_what_is_earned():
    lasting = base_table(**SMALL, **CAPPED).summary
    finite = base_table(**SMALL, **CAPPED, horizon_days=20).summary
    assert finite.value / 20 == pytest.approx(lasting.value, rel=5e-4)
    assert finite.shadow_price == pytest.approx(lasting.shadow_price, rel=1e-3)


def test_a_cap_that_does_not_bind_changes_nothing():
    free, capped = base_table(), base_table(max_reject_rate=0.07)
    assert capped.summary == free.summary
    assert np.array_equal(capped.offset_bp, free.offset_bp)
    assert np.array_equal(capped.tolerance_bp, free.tolerance_bp)


def test_any_volatility_in_range_is_served_as_a_fresh_solve_would():
    model = {"latency_ms": 100, "inventory_limit": 60}
    policy = Policy(base_table(**model, volatility_range_bp=(10, 150)))
    nodes = policy.table.volatility_bp
    for volatility in [10, 150, *(nodes[:-1] + 0.45 * np.diff(nodes)).tolist()]:
        fresh = Policy(solve(base_config(**model, volatility_bp=volatility)))
        for q, score in ((q, score) for q in range(-30, 31, 5) for score in (0, 0.07, 0.53, 1)):
            found, truth = policy.quote(1.1, q, score, volatility), fresh.quote(1.1, q, score)
            for a, b in zip(found.levels, truth.levels, strict=True):
                assert abs(a.bid.offset_bp - b.bid.offset_bp) < 0.005
                assert abs(a.bid.tolerance_bp - b.bid.tolerance_bp) < 0.005


def test_a_cap_holds_between_the_volatility_nodes():
    table = base_table(**SMALL, **CAPPED, volatility_range_bp=(50, 130))
    policy, nodes = Policy(table), table.volatility_bp
    assert table.summaries[0].shadow_price == 0 < table.summaries[-1].shadow_price

    class At:
        def __init__(self, volatility):
            self.volatility = volatility
            self.table = base_table(**SMALL, protocol="unconstrained", volatility_bp=volatility)

        def quote(self, *state):
            return policy.quote(*state, volatility_bp=self.volatility)

    rates = [oracle.Evaluation(At(v), 6).reject_rate for v in (nodes[1:] + nodes[:-1]) / 2]
    assert 0.049 < max(rates) <= 0.05


def test_sizes_above_the_limit_are_quoted_only_where_they_fit():
    policy = Policy(base_table(inventory_limit=8))
    assert [level.bid is not None for level in policy.quote(1.1, -8, 0).levels] == [1, 1, 1, 1, 0]


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"protocol": "unconstrained", "latency_ms": 500_000}, "units of latency_ms"),
        (
            {"risk_aversion": 30, "flow_decay": 0, "demand": "logistic", "half_demand_bp": 0},
            "to shed inventory",
        ),
        ({**SMALL, "sizes": (2, 5), "inventory_limit": 2}, "cannot trade back to zero"),
    ],
)
def test_a_senseless_model_is_refused_with_advice(changes, advice):
    with pytest.raises(LastlookError, match=advice):
        solve(base_config(**{"inventory_limit": 20, **changes}))


def test_a_range_that_reaches_too_far_is_refused_with_one_that_solves():
    thin = SMALL | {"requests_per_day": 5, "demand": "logistic", "half_demand_bp": 0.3}
    config = base_config(**thin | {"flow_decay": 0}, protocol="firm", volatility_range_bp=(50, 800))
    with pytest.raises(SolveError, match=r"at volatility_bp = \d+") as refusal:
        solve(config)
    remedy = tomllib.loads(re.search(r"volatility_range_bp = \[.*\]", str(refusal.value))[0])
    assert 100 < solve(config.replace(**remedy)).volatility_bp[-1] < 800


def test_sharp_demand_in_a_storm_is_solved_where_newtons_method_fails(monkeypatch):
    config = base_config(
        protocol="unconstrained",
        volatility_bp=600,
        risk_aversion=0.0056,
        inventory_limit=15,
        sizes=(0.05, 1, 10),
        requests_per_day=(126, 119, 9.5),
        demand="logistic",
        price_sensitivity=(31.9, 24.1, 8.8),
        half_demand_bp=(0.255, 0.362, 0.476),
        toxicity_bp=0,
        toxicity_decay=0,
        markout_bp=0.072,
        flow_decay=0,
        marks={"mean_bp": (0, -0.04, -0.03), "sd_bp": (0, 0.1, 0.38), "weight": (0.03, 0.9, 0.07)},
        hedging={"cost_bp": 0.187, "temporary_impact_bp": 0.00179},
    )
    table = solve(config)
    run = simulate(table, paths=2000, hours=6)
    assert 4 * (run.values - run.revaluations).mean() == pytest.approx(table.summary.value, 0.02)
    monkeypatch.setattr(stationary, "_iterate_policies", lambda _, *guess: guess)
    with pytest.raises(SolveError, match="did not converge"):  # a coarse grid's policy loses
        solve(config)


def test_an_unconverged_solution_never_becomes_a_table(monkeypatch):
    monkeypatch.setattr(stationary, "_NEWTON_STEPS", 1)
    with pytest.raises(SolveError, match="did not converge"):
        solve(base_config(**SMALL))
