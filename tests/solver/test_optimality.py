"""The served controls are optimal, shown from outside the solver."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import wrightomega

from lastlook import Policy, solve
from lastlook.config.model import MIN_HORIZON_DAYS
from lastlook_precompute.solver.equation.hjb import Hjb
from lastlook_precompute.solver.grids.chebyshev import ScoreNodes
from lastlook_precompute.solver.methods import exact, stationary
from lastlook_precompute.solver.methods.solution import ExactSolution
from lastlook_precompute.solver.model.clients import wright_omega
from lastlook_precompute.solver.model.desk import DeskModel
from lastlook_precompute.solver.model.hamiltonian import maximise
from lastlook_precompute.solver.tabulation.axes import serve
from tests.models import base_config, base_table
from tests.solver import oracle

GOAL_BP = 1e-4
SMALL = {
    "sizes": (1, 3),
    "requests_per_day": (1500, 400),
    "price_sensitivity": (3, 1.8),
    "latency_ms": (900, 1400),
    "toxicity_bp": (0.08, 0.15),
    "toxicity_decay": 0,
    "inventory_limit": 5,
    "risk_aversion": 0.01,
    "smoothing": 0.03,
}
OPTIONS = {
    "plain": {},
    "decaying toxicity": {"toxicity_decay": (0.5, 0.2)},
    "logistic": {"demand": "logistic", "half_demand_bp": (0.1, 0.3), "toxicity_decay": 0.3},
    "mark-outs": {"markout_bp": (0.2, 0.45), "toxicity_decay": 0.4},
    "half-life": {"half_life_s": 600},
    "penalties": {"reject_penalty": 0.05, "score_penalty": 40},
}
EIGENVALUE_CASE = {
    "protocol": "firm",
    "sizes": (1, 2, 3),
    "requests_per_day": (900, 500, 200),
    "price_sensitivity": (1.5, 3, 4.5),
    "latency_ms": 1000,
    "toxicity_bp": 0.1,
    "toxicity_decay": 0,
    "flow_decay": 0,
    "inventory_limit": 30,
}


def linear_hjb():
    """With firm quotes and κ = c·z, w = exp(cV) obeys dw/dt = M·w in time to go. Here c = 1.5."""
    inventory = np.arange(-30, 31)
    matrix = np.diag(-1.5 * 0.5 * 1e-3 * 100**2 * inventory**2.0)
    for size, most in ((1, 900), (2, 500), (3, 200)):
        rate = most * np.exp(-1 - 1.5 * size * 0.1)
        matrix += rate * (np.eye(61, k=size) + np.eye(61, k=-size))
    return inventory, matrix


def assert_bids_follow(table, value, within):
    policy = Policy(table)
    for q in range(-within, within + 1):
        truth = -np.inf
        for size, level in enumerate(policy.quote(1.1, q, 0).levels, 1):
            if q + size <= within:
                optimum = 0.1 + 1 / (1.5 * size) + (value[30 + q] - value[30 + q + size]) / size
                truth = max(truth, optimum)  # no size is priced better than a smaller one
                assert level.bid.offset_bp == pytest.approx(truth, abs=1e-5)


def test_stationary_solution_is_the_principal_eigenvector():
    _, matrix = linear_hjb()
    largest = np.linalg.eigvalsh(matrix)[-1]
    vector = np.ones(61)
    for _ in range(3):  # inverse iteration keeps the tiny entries' relative accuracy
        vector = np.linalg.solve((largest + 1e-6) * np.eye(61) - matrix, vector)
    table = base_table(**EIGENVALUE_CASE)
    assert table.summary.value == pytest.approx(largest / 1.5, rel=1e-8)
    assert_bids_follow(table, np.log(vector) / 1.5, within=30)


@pytest.mark.parametrize(("days", "penalty"), [(0.05, 0), (0.002, 0.01), (0.01, 3.0)])
def test_finite_horizon_solution_is_the_matrix_exponential(days, penalty):
    inventory, matrix = linear_hjb()
    value = np.log(expm(days * matrix) @ np.exp(-1.5 * penalty * inventory**2.0)) / 1.5
    table = base_table(**EIGENVALUE_CASE, horizon_days=days, terminal_penalty=penalty)
    assert table.summary.value == pytest.approx(value[30], abs=1e-4)
    assert_bids_follow(table, value, within=20)


@pytest.mark.parametrize("protocol", ["firm", "unconstrained", "symmetric"])
@pytest.mark.parametrize("option", ["plain", "decaying toxicity", "logistic", "mark-outs"])
def test_hamiltonians_agree_with_brute_force(protocol, option):
    config = base_config(**{**SMALL, **OPTIONS[option], "protocol": protocol})
    random = np.random.default_rng(1)
    for marginal, jump in zip(random.uniform(-2, 2, 4), -random.uniform(0, 0.4, 4), strict=True):
        best = maximise(DeskModel.of(config), np.array([marginal]), np.array([jump]))
        for rung in range(2):
            offset, tolerance, hamiltonian = oracle.best_controls(config, rung, marginal, jump)
            found = np.exp(best.log_rate[rung]) * best.payoff[rung]
            assert found.item() == pytest.approx(hamiltonian, rel=1e-8)
            assert best.controls.offset_bp[rung].item() == pytest.approx(offset, abs=1e-5)
            if 1 - best.accept_probability[rung].item() > 1e-4:
                assert best.controls.tolerance_bp[rung].item() == pytest.approx(tolerance, abs=1e-4)


@pytest.mark.parametrize("protocol", ["firm", "unconstrained", "symmetric"])
@pytest.mark.parametrize("option", OPTIONS)
def test_served_policy_satisfies_the_hjb_equation(protocol, option):
    """No control improves on the served one under that policy's own value, so it is optimal."""
    table = base_table(**{**SMALL, **OPTIONS[option], "protocol": protocol})
    config, policy = table.config, Policy(table)
    worth = oracle.Evaluation(policy)
    assert table.summary.value == pytest.approx(worth.gain, rel=1e-6)
    assert table.summary.reject_rate == pytest.approx(worth.reject_rate, abs=5e-5)
    assert table.summary.markout_cost == pytest.approx(worth.markout_cost, rel=1e-3)
    for q, score in ((0, 0.013), (-4, 0.47), (5, 0.91)):
        residual = 0.0
        for rung, change, side in oracle.quoted_sides(policy, q, score):
            state = worth.marginal_and_jump(q, change, score)
            offset, tolerance, best = oracle.best_controls(config, rung, *state)
            assert side.offset_bp == pytest.approx(offset, abs=GOAL_BP)
            if 1 - oracle.acceptance(config, rung, offset, tolerance)[0] > 1e-4:
                assert side.tolerance_bp == pytest.approx(tolerance, abs=GOAL_BP)
            residual += best * np.exp(-config.reputation.flow_decay * score)
        if half_life_s := config.reputation.half_life_s:
            rise = (worth.basis(q, score + 1e-6) - worth.basis(q, score - 1e-6)) / 2e-6
            residual -= np.log(2) * 86_400 / half_life_s * score * (rise @ worth.coefficients)
        cost = 0.5 * 0.01 * 100**2 * q**2 + config.reputation.score_penalty * score
        assert residual == pytest.approx(worth.gain + cost, rel=1e-5)


def random_config(seed):
    random = np.random.default_rng(seed)

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    sizes = [(1,), (0.5, 1, 3), (2, 5)][seed % 3]
    return base_config(
        protocol=["firm", "unconstrained", "symmetric", "symmetric"][seed % 4],
        sizes=sizes,
        requests_per_day=between(100, 10_000),
        price_sensitivity=between(1, 5),
        latency_ms=between(1, 2000),
        toxicity_bp=between(0.01, 0.5),
        toxicity_decay=between(0.1, 1) if seed % 5 < 2 else 0,
        volatility_bp=between(20, 200),
        risk_aversion=between(1e-4, 1e-2),
        inventory_limit=12,
        smoothing=between(0.002, 0.1),
        flow_decay=between(0.02, 4),
        half_life_s=between(60, 10_000) if seed % 7 == 0 else None,
    )


HARD = {
    "strong feedback": {"flow_decay": 2, "inventory_limit": 30},
    "very strong feedback": {"flow_decay": 10, "smoothing": 0.002, "inventory_limit": 20},
    "wide limit": {"inventory_limit": 400},
    "crossing": {"latency_ms": 500, "flow_decay": 1, "inventory_limit": 30},
    "a rare small size": {
        "sizes": (0.1, 1, 3),
        "requests_per_day": (1, 200, 14_000),
        "price_sensitivity": (0.4, 1.3, 0.5),
        "latency_ms": 500,
        "toxicity_bp": 0,
        "toxicity_decay": 0,
        "inventory_limit": 15,
        "flow_decay": 0,
    },
    "no latency": {"latency_ms": 0.001, "inventory_limit": 30},
}


@pytest.mark.parametrize("case", [*HARD, *range(24)])
def test_a_finer_grid_changes_nothing(case):
    config = base_config(**HARD[case]) if case in HARD else random_config(case)
    policy, desk = Policy(solve(config)), DeskModel.of(config)
    coarse = exact.solve_exact(desk)
    hjb = Hjb(desk, coarse.grid, ScoreNodes(coarse.hjb.nodes.count + 8))
    guess = coarse.value_function @ coarse.hjb.nodes.at(hjb.nodes.scores).T
    value, gain, trading = stationary.newton(hjb, guess, coarse.gain)
    scores = np.random.default_rng(0).random(25) ** 2
    truth, guarded = serve(ExactSolution(hjb, value, gain, trading), scores, hjb.grid.steps)
    allowed = 0.002 if guarded.any() else GOAL_BP
    for row, q in enumerate(hjb.inventory.tolist()):
        for node, score in enumerate(scores.tolist()):
            for rung, change, side in oracle.quoted_sides(policy, q, score):
                expected = truth[:, rung, int(change < 0), row, node]
                assert abs(side.offset_bp - expected[0]) < allowed
                assert not desk.rejects or abs(side.tolerance_bp - expected[1]) < allowed


def test_the_bid_when_long_is_the_ask_when_short():
    policy = Policy(base_table(toxicity_decay=0.3))
    for q in (0, 0.4, 7, 33.3, 80, 99, 100):
        long, short = (policy.quote(1.1, side * q, 0.21).levels for side in (1, -1))
        for bid, ask in ((a.bid, b.ask) for a, b in zip(long, short, strict=True)):
            assert (bid is None) == (ask is None)
            if bid:
                assert bid.offset_bp == pytest.approx(ask.offset_bp, abs=1e-12)
                assert bid.tolerance_bp == pytest.approx(ask.tolerance_bp, abs=1e-12)
    assert (
        policy.quote(1.1, 7, 0).levels[0].bid.offset_bp
        > policy.quote(1.1, 0, 0).levels[0].bid.offset_bp
    )


def test_over_the_shortest_horizon_inventory_costs_next_to_nothing():
    table = base_table(**EIGENVALUE_CASE, horizon_days=MIN_HORIZON_DAYS)
    bid = Policy(table).quote(1.1, 7, 0).levels[0].bid
    assert bid.offset_bp == pytest.approx(0.1 + 1 / 1.5, abs=GOAL_BP)


def test_a_long_horizon_gives_the_stationary_policy():
    small = {**SMALL, "flow_decay": 0.3}
    lasting, finite = (Policy(base_table(**small, horizon_days=days)) for days in (None, 3))
    for score in (0, 0.3, 1):
        expected, found = (p.quote(1.1, 2, score).levels[0].bid for p in (lasting, finite))
        assert found.offset_bp == pytest.approx(expected.offset_bp, abs=GOAL_BP)
        assert found.tolerance_bp == pytest.approx(expected.tolerance_bp, abs=GOAL_BP)


def test_wright_omega_is_scipys():
    x = np.concatenate([np.linspace(-50, 50, 1001), [-1e4, -700, 1e3, 1e12]])
    assert wright_omega(x) == pytest.approx(wrightomega(x), rel=1e-13, abs=1e-300)
