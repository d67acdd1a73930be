"""The simulator against truths that need no solver: closed forms, the paper's loop, the policy."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.stats import norm

import lastlook
from benchmarks.simulation import step_by_step
from lastlook import Policy
from lastlook_precompute.simulate.desk import SimulatedDesk, next_scores
from tests.models import base_table

ONE_SIZE = {
    "sizes": (1,),
    "requests_per_day": 4000,
    "price_sensitivity": 2,
    "latency_ms": 1000,
    "toxicity_bp": 0.1,
    "toxicity_decay": 0,
}
MARK_STD_BP = 100 / math.sqrt(86_400)


def constant_table(offset_bp, tolerance_bp, **changes):
    table = base_table(**ONE_SIZE)
    controls = (np.full((1, 2, table.inventory.size, 2, 1), x) for x in (offset_bp, tolerance_bp))
    return replace(table, config=table.config.replace(**changes), cells=(([0, 1], *controls),))


def assert_mean(samples, truth):
    assert abs(samples.mean() - truth) < 4 * samples.std() / math.sqrt(samples.size)


def test_constant_controls_give_the_closed_forms():
    table = constant_table(0.5, 0.3, flow_decay=0)
    paths, days, smoothing = 20_000, 0.05, 0.01
    result = lastlook.simulate(table, paths=paths, hours=24 * days)

    rate, mark = 2 * 4000 * math.exp(-1), norm(-0.1, MARK_STD_BP)
    rejects = mark.cdf(-0.3)
    edge = quad(lambda y: (0.5 + min(y, 0.3)) * mark.pdf(y), -0.3, 5, points=[0.3])[0]
    variance = 100**2 * rate * (1 - rejects) * days**2 / 2  # inventory is a random walk
    assert_mean(result.values - result.revaluations, rate * days * edge - 0.001 * variance / 2)
    assert_mean(result.revaluations, 0)
    assert_mean(result.revaluations**2, variance)
    assert abs(result.requests - paths * rate * days) < 4 * math.sqrt(result.requests)
    binomial = math.sqrt(rejects * (1 - rejects) / result.requests)
    assert result.reject_rate_stderr == pytest.approx(binomial, rel=0.03)
    assert abs(result.reject_rate - rejects) < 4 * binomial

    relaxation = rejects * -np.expm1(-smoothing * rate * result.times_hours / 24)
    assert (abs(result.score_means - relaxation) <= 4 * result.score_stds / math.sqrt(paths)).all()
    assert result.reject_rate_means[1:] == pytest.approx(rejects, abs=0.01)
    assert result.reject_rate_stds[-1] == pytest.approx(result.reject_rates.std())
    assert result.reject_rate_stds[-1] == pytest.approx(binomial * math.sqrt(paths), rel=0.03)


def test_a_score_with_a_half_life_is_shot_noise():
    table = constant_table(0.5, 0.3, flow_decay=0, half_life_s=60, smoothing=0.2)
    result = lastlook.simulate(table, paths=20_000, hours=0.2)
    kicks = 0.2 * 2 * 4000 * math.exp(-1) * norm(-0.1, MARK_STD_BP).cdf(-0.3)
    speed = kicks + math.log(2) * 86_400 / 60
    truth = kicks / speed * -np.expm1(-speed * result.times_hours / 24)
    assert (abs(result.score_means - truth) <= 4 * result.score_stds / math.sqrt(20_000)).all()


def test_a_terminal_penalty_is_charged_on_what_is_left():
    """With firm quotes the inventory is a Markov chain, whose reward is a matrix exponential."""
    days, penalty = 0.005, 0.05
    changes = {"horizon_days": days, "terminal_penalty": penalty, "inventory_limit": 8}
    table = base_table(**ONE_SIZE, **changes, protocol="firm")
    offsets, count = table.offset_bp[0, :, :, 0, 0], table.inventory.size
    rates = 4000 * np.exp(-2 * offsets) * table.quoted[0]
    generator = np.zeros((count + 1, count + 1))
    generator[:-1, :-1] = (
        np.diag(rates[0, :-1], 1) + np.diag(rates[1, 1:], -1) - np.diag(rates.sum(axis=0))
    )
    generator[:-1, -1] = (rates * (offsets - 0.1)).sum(axis=0) - 5 * table.inventory**2
    truth = (expm(generator * days) @ np.append(-penalty * table.inventory**2, 1))[count // 2]

    result = lastlook.simulate(table, paths=100_000, hours=24 * days)
    assert_mean(result.values - result.revaluations, truth)
    assert truth < table.summary.value  # the table keeps its first controls to the end


def test_skipping_empty_steps_changes_nothing():
    table = base_table(latency_ms=2000, toxicity_bp=0.2)
    values, revaluations, requests, rejections = step_by_step(table, 2000, 0.5, seed=1)
    result = lastlook.simulate(table, paths=100_000, hours=0.5)
    assert_mean(values, (result.values - result.revaluations).mean())
    assert_mean(requests, result.requests / 100_000)
    assert_mean(rejections - result.reject_rate * requests, 0)
    assert_mean(revaluations**2, np.mean(result.revaluations**2))


@given(
    changes=st.sampled_from(
        [{}, {"protocol": "firm"}, {"protocol": "unconstrained"}, {"half_life_s": 1800}]
    ),
    column=st.integers(0, 9),
    inventory=st.integers(-50, 50),
    score=st.floats(0, 1),
    slippage_ticks=st.integers(-25, 25),
)
def test_the_fill_rule_is_the_policys(changes, column, inventory, score, slippage_ticks):
    table = base_table(**changes)
    policy, desk, mid, tick_bp = Policy(table), SimulatedDesk(table), 1.25, 0.08
    side, sign = ("bid", 1) if column < 5 else ("ask", -1)
    level = policy.quote(mid, inventory, score).levels[column % 5]
    own = getattr(level, side)
    price = round(own.price - sign * slippage_ticks * 1e-5, 5)
    decision = policy.validate(side, level.size, price, mid, inventory, score)

    scores, place = np.array([[score]]), desk.on_axis(np.array([[inventory]]))
    (start,), (weight,) = desk.locate(place.row, scores)
    tier, mark_bp = np.array([0]), np.array([slippage_ticks * tick_bp])
    offset_bp, tolerance_bp = desk.controls_bp(tier, start + column, weight, place.across)
    accepted, kept_bp = desk.fill(tier, mark_bp, tolerance_bp)
    assert offset_bp == pytest.approx(own.offset_bp, abs=1e-9)
    assert accepted[0] == decision.accepted
    after = next_scores(desk.clients.rules, scores, accepted[None], ~accepted[None])
    assert after.item() == pytest.approx(decision.score)
    if decision.accepted:
        # The policy keeps the whole ticks of what the simulator keeps.
        kept_ticks = round(sign * (own.price - decision.fill_price) / 1e-5)
        assert kept_ticks == math.floor(kept_bp[0] / tick_bp + 1e-9)
        assert inventory + desk.move[column] == decision.inventory
