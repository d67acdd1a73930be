import numpy as np
import pytest
from scipy.integrate import solve_ivp

from lastlook import ConfigError, Policy, SolveError, Table, solve
from lastlook_precompute.solver.methods.adiabatic import SCORE_FLOOR
from tests.models import base_config, base_table
from tests.solver import oracle

CASE = {"protocol": "unconstrained", "latency_ms": 500}
SCORE = 0.01835


def bids(table, inventory, score=SCORE):
    return [level.bid for level in Policy(table).quote(1.1, inventory, score).levels]


def curvature(table, score=SCORE):
    return (bids(table, 1, score)[0].offset_bp - bids(table, 0, score)[0].offset_bp) / 2


def test_values_of_an_independent_solver():
    table = base_table("adiabatic", **CASE)
    assert curvature(table) == pytest.approx(0.013212, abs=2e-6)
    sizes = np.array(table.config.ladder.sizes)
    myopic = [bid.offset_bp for bid in bids(table, 0)] - 0.013212 * sizes
    assert myopic == pytest.approx([0.4244, 0.4875, 0.5914, 0.7650, 1.1000], abs=0.002)
    tolerances = [bid.tolerance_bp for bid in bids(table, 0)]
    assert tolerances == pytest.approx([0.5880, 0.5693, 0.6241, 0.7813, 1.1082], abs=0.002)
    for q, approximate, exact in ((0, 0.4376, 0.4353), (10, 0.7018, 0.7048), (20, 0.9661, 0.9499)):
        assert bids(table, q)[0].offset_bp == pytest.approx(approximate, abs=0.002)
        assert bids(base_table(**CASE), q)[0].offset_bp == pytest.approx(exact, abs=0.002)


@pytest.mark.parametrize(
    "changes",
    [
        {"protocol": "firm"},
        {"protocol": "unconstrained", "toxicity_decay": 0.5},
        {"protocol": "symmetric", "reject_penalty": 0.1},
        {"protocol": "symmetric", "demand": "logistic", "half_demand_bp": 0.3},
    ],
)
def test_the_error_shrinks_with_risk_aversion(changes):
    errors = []
    for risk_aversion in (1e-3, 1e-4, 1e-5):
        model = {**changes, "flow_decay": 0, "inventory_limit": 200, "risk_aversion": risk_aversion}
        rough, exact = (bids(base_table(method, **model), 10) for method in ("adiabatic", "exact"))
        errors.append(
            max(abs(a.offset_bp - b.offset_bp) for a, b in zip(rough, exact, strict=True))
        )
    assert errors[1] < errors[0] / 3
    assert errors[2] < errors[1] / 3


@pytest.mark.parametrize("protocol", ["unconstrained", "symmetric"])
@pytest.mark.parametrize("score", [0, 0.01, 0.08])
def test_the_mean_reject_probability_equals_the_score(protocol, score):
    table = base_table("adiabatic", protocol=protocol)
    config, a = table.config, curvature(table, score)
    weights, rejected = [], []
    for rung, bid in enumerate(bids(table, 0, score)):
        myopic = bid.offset_bp - a * config.ladder.sizes[rung]
        weights.append(oracle.requests_per_day(config, rung, myopic))
        rejected.append(1 - oracle.acceptance(config, rung, myopic, bid.tolerance_bp)[0])
    assert np.average(rejected, weights=weights) == pytest.approx(max(score, SCORE_FLOOR), rel=0.01)


def test_the_riccati_equation_over_a_horizon():
    limit = curvature(base_table("adiabatic", **CASE))
    table = base_table("adiabatic", **CASE, horizon_days=0.002, terminal_penalty=0.05)
    back = solve_ivp(lambda _, a: 5 * (1 - (a / limit) ** 2), (0, 0.002), [0.05], rtol=1e-9)
    assert curvature(table) == pytest.approx(back.y[0, -1], rel=1e-3)


@pytest.mark.parametrize("horizon", [{}, {"horizon_days": 0.1, "terminal_penalty": 0.001}])
def test_the_value_nears_the_exact_one(horizon):
    model = {"flow_decay": 0, "risk_aversion": 1e-5, "inventory_limit": 200, **horizon}
    rough, exact = (base_table(method, **model).summary for method in ("adiabatic", "exact"))
    assert rough.value == pytest.approx(exact.value, rel=2e-4)
    assert rough.stationary_score == pytest.approx(exact.stationary_score, abs=1e-3)


def test_the_table_says_which_method_made_it():
    table = Table.from_bytes(base_table("adiabatic", **CASE).to_bytes(), "memory")
    assert table.method == "adiabatic"


@pytest.mark.parametrize(("key", "value"), [("half_life_s", 600), ("max_reject_rate", 0.05)])
def test_what_it_does_not_cover_is_refused_by_name(key, value):
    with pytest.raises(ConfigError, match=f"does not cover {key}.*--method exact"):
        solve(base_config(**{key: value}), method="adiabatic")


def test_a_senseless_model_is_refused():
    with pytest.raises(SolveError, match="units of latency_ms"):
        solve(base_config(protocol="unconstrained", latency_ms=5e6), method="adiabatic")
