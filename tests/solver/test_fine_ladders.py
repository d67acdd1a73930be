"""Ladders whose sizes span decades, solved at some inventories and checked against all."""

import numpy as np
import pytest

from lastlook import Policy, Table, simulate, solve
from lastlook.config import model
from lastlook_precompute.solver.grids import gmres, inventory, sweep
from lastlook_precompute.solver.methods import exact as exact_method
from lastlook_precompute.solver.model import one_peak
from tests.models import HEDGING, MARKS, base_config, with_tiers
from tests.solver import oracle

FINE = {
    "sizes": (0.1, 0.5, 1, 3),
    "requests_per_day": (6000, 2500, 1500, 400),
    "price_sensitivity": (4, 3.5, 3, 2.4),
    "latency_ms": 500,
    "toxicity_bp": 0.08,
    "toxicity_decay": 0,
    "inventory_limit": 20,
    "risk_aversion": 0.003,
}
BLOCKS = FINE | {"sizes": (0.1, 0.25, 5, 50), "inventory_limit": 150}
CASES = {
    "plain": base_config(**FINE, max_priced_score=0.3),
    "at home at the limit": base_config(**FINE | {"risk_aversion": 1e-6, "flow_decay": 0}),
    "a limit between steps": base_config(**FINE | {"inventory_limit": 12.34}, protocol="firm"),
    "a horizon": base_config(**FINE, flow_decay=0, horizon_days=0.003, terminal_penalty=0.01),
    "tiers that hedge": with_tiers(
        base_config(**FINE | {"toxicity_bp": 0}, hedging=HEDGING, max_priced_score=0.3),
        firm=(0.6, {"protocol": "firm", "flow_decay": 0}),
        fast=(0.4, {"marks": MARKS, "flow_decay": 0.03}),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_served_controls_agree_with_the_exact_grid(case, monkeypatch):
    exact = solve(CASES[case])
    monkeypatch.setattr(inventory, "MAX_EXACT_WORK", 0)
    even = solve(CASES[case])
    monkeypatch.setattr(model, "_EVEN_STEPS", 1)
    uneven = solve(CASES[case])
    assert uneven.inventory.size < even.inventory.size == exact.inventory.size
    q = exact.inventory
    scores = np.random.default_rng(0).random(q.size) ** 3
    allowed = np.where(abs(q) <= q[-1] / 2, 0.002, 0.01)[:, None]
    for table in (even, uneven):
        assert table.summary.value == pytest.approx(exact.summary.value, rel=1e-4)
        for name in exact.by_tier:
            found, truth = (Policy(t).quote_many(1.1, q, scores, tier=name) for t in (table, exact))
            for key in ("bid_offset_bp", "ask_offset_bp", "bid_tolerance_bp", "ask_tolerance_bp"):
                ours, theirs = getattr(found, key), getattr(truth, key)
                assert np.isclose(ours, theirs, rtol=0, atol=allowed, equal_nan=True).all()
        if exact.config.hedging:
            speeds = [Policy(table).hedge(held).millions_per_minute for held in q[::7]]
            assert speeds == pytest.approx(exact.hedge_millions_per_minute[::7, 0], 0.02, 0.01)
            assert table.summary.hedge_band == exact.summary.hedge_band


@pytest.mark.parametrize("method", ["exact", "adiabatic"])
@pytest.mark.parametrize("changes", [{}, {"sizes": (0.123457, 1, 5, 50), "min_spread_bp": 0.6}])
def test_no_quote_passes_the_limit_or_crosses(changes, method):
    table = solve(base_config(**BLOCKS | changes), method=method)
    assert table.inventory.size < 1000
    policy = Policy(Table.from_bytes(table.to_bytes(), "a copy"))
    random, edges = np.random.default_rng(1), 150 - table.size
    q = np.concatenate([random.uniform(-155, 155, 20_000), edges, edges + 1e-6, -edges])
    ladders = policy.quote_many(1.1, q, random.random(q.size))
    for side, prices in ((1, ladders.bid), (-1, ladders.ask)):
        fits = side * np.clip(q, -150, 150)[:, None] + table.size <= 150 + 1e-9
        assert np.array_equal(np.isfinite(prices), fits)
    assert not (np.fmax.reduce(ladders.bid, axis=1) >= np.fmin.reduce(ladders.ask, axis=1)).any()
    spreads = ladders.bid_offset_bp + ladders.ask_offset_bp
    assert np.nanmin(spreads) >= table.config.min_spread_bp - 1e-9


def test_a_far_limit_changes_nothing_near_zero():
    near, far = (
        Policy(solve(base_config(**BLOCKS | {"inventory_limit": n}))) for n in (300, 30_000)
    )
    expected, found = (
        policy.quote_many(1.1, np.arange(-60, 60, 0.7), 0.02) for policy in (near, far)
    )
    assert found.bid_offset_bp == pytest.approx(expected.bid_offset_bp, abs=0.002)
    assert far.table.inventory.size < 3 * near.table.inventory.size


@pytest.mark.parametrize("digits", [1, 3, 10, 14])
def test_gmres_gives_a_solution_that_fits_or_none(digits):
    random = np.random.default_rng(digits)
    turn, back = np.linalg.qr(random.normal(size=(2, 60, 60))).Q
    matrix, right = turn * np.logspace(0, -digits, 60) @ back, random.normal(size=60)
    found = gmres.gmres(matrix.dot, np.copy, right, 1e-8)
    if digits < 8:
        assert found == pytest.approx(np.linalg.solve(matrix, right), rel=1e-4)
    else:  # doubles cannot hold so close an answer
        assert found is None
    assert gmres.gmres(matrix.dot, np.copy, right * np.inf, 1e-8) is None


@pytest.mark.parametrize("iterations", [300, 1], ids=["converging", "falling back"])
def test_sweeps_give_what_banded_solves_do(iterations, monkeypatch):
    small = base_config(**FINE | {"inventory_limit": 7}, hedging=HEDGING, max_priced_score=0.1)
    desk = with_tiers(small, a=(0.5, {"flow_decay": 0.3}), b=(0.5, {"half_life_s": 600}))
    expected = solve(desk)
    monkeypatch.setattr(sweep, "is_cheaper", lambda rows, nodes, *_: nodes > 1)
    monkeypatch.setattr(gmres, "_MAX_ITERATIONS", iterations)
    for name, found in solve(desk).tiers.items():
        assert found.offset_bp == pytest.approx(expected.tiers[name].offset_bp, abs=1e-6)
        for key in ("value", "reject_rate", "volume_per_day", "typical_inventory"):
            theirs = getattr(expected.tiers[name].summary, key)
            assert getattr(found.summary, key) == pytest.approx(theirs, rel=1e-6)


@pytest.mark.parametrize("protocol", ["symmetric", "unconstrained", "firm"])
@pytest.mark.parametrize("flow_decay", [0.1, 2])
def test_interpolating_in_the_jump_gives_what_a_search_does(protocol, flow_decay, monkeypatch):
    config = base_config(**FINE | {"inventory_limit": 4}, protocol=protocol, flow_decay=flow_decay)
    tables = []
    for cells in (np.inf, 100):
        monkeypatch.setattr(one_peak, "_MANY_CELLS", cells)
        tables.append(Policy(solve(config)).quote_many(1.1, 0.5, np.linspace(0, 1, 50)))
    for key in ("bid_offset_bp", "ask_tolerance_bp"):
        assert getattr(tables[1], key) == pytest.approx(getattr(tables[0], key), abs=1e-5)


STRAY = {
    "sizes": (0.04, 1, 5),
    "requests_per_day": (700, 300, 200),
    "price_sensitivity": (0.5, 0.4, 0.3),
    **{"latency_ms": 40, "toxicity_bp": 0, "toxicity_decay": 0, "markout_bp": 0},
    **{"marks": MARKS, "volatility_bp": 24, "risk_aversion": 0.006, "flow_decay": 0},
}


@pytest.mark.parametrize(
    ("changes", "lead"),
    [
        ({"inventory_limit": 5}, 1.05),
        ({"inventory_limit": 5, "sizes": (0.1, 1, 5), "requests_per_day": (300, 300, 200)}, 1.02),
        ({"inventory_limit": 7.3}, 0.998),
        ({"inventory_limit": 15, "risk_aversion": 1}, 0.998),
    ],
)
def test_a_stray_size_earns_what_is_claimed_and_what_the_exact_grid_does(
    changes, lead, monkeypatch
):
    config = base_config(**STRAY | changes)
    table = solve(config)
    monkeypatch.setattr(inventory, "_STRAY_RATIOS_AND_SHARES", ())
    ours, zigzag = (oracle.Evaluation(Policy(t), degree=1).gain for t in (table, solve(config)))
    assert table.summary.value - table.summary.guard_cost == pytest.approx(ours, rel=0.01)
    assert ours > lead * zigzag


def test_a_stray_size_is_exact_where_the_limit_is_never_near(monkeypatch):
    config = base_config(**STRAY | {"price_sensitivity": (4, 3, 2)}, inventory_limit=20)
    ours = Policy(solve(config)).quote_many(1.1, q := np.linspace(-5, 5, 251), 0)
    monkeypatch.setattr(inventory, "_STRAY_RATIOS_AND_SHARES", ())
    exact = Policy(solve(config)).quote_many(1.1, q, 0)
    assert ours.bid_offset_bp == pytest.approx(exact.bid_offset_bp, abs=0.002)


def test_a_stray_size_beside_marks_and_feedback_earns_what_is_claimed():
    table = solve(
        base_config(**STRAY | {"flow_decay": 0.2}, inventory_limit=5, max_priced_score=None)
    )
    summary, run = table.summary, simulate(table, paths=200, hours=48, warmup_hours=24)
    earned = (run.values - run.revaluations).mean() / 2
    assert summary.value - summary.guard_cost == pytest.approx(earned, rel=0.02)


def test_a_grid_that_falls_short_says_so(monkeypatch, caplog):
    monkeypatch.setattr(exact_method, "MAX_ROWS", 40)
    solve(base_config(**BLOCKS | {"risk_aversion": 1e-7, "flow_decay": 0}))
    assert "where V is ragged" in caplog.text
