"""The simulator earns what the solver promised, and nothing nearby earns more."""

import math
from dataclasses import replace

import numpy as np
import pytest

import lastlook
from lastlook.config.sections import Hedging, Marks
from tests.models import base_config, base_table, with_cells
from tests.simulation.desks import HEDGING, MARKS

# The solver's figures are for the long run, and a path starts from q = 0, R = 0. The score is the
# slower of the two to forget its start, by a factor of e in about an hour.
WARMUP_HOURS = 7

UNCONSTRAINED = {"protocol": "unconstrained", "inventory_limit": 60}
MODELS = {
    "firm": {"protocol": "firm"},
    "unconstrained": {"protocol": "unconstrained"},
    "symmetric": {},
    "latencies by size and toxicity that decays": {
        "latency_ms": (300, 500, 800, 1200, 2000),
        "toxicity_bp": (0.1, 0.15, 0.2, 0.25, 0.3),
        "toxicity_decay": 0.5,
    },
    "logistic demand": {**UNCONSTRAINED, "demand": "logistic", "half_demand_bp": 0.3},
    "half-life": {**UNCONSTRAINED, "half_life_s": 1800, "score_penalty": 200},
    "reject penalty": {**UNCONSTRAINED, "reject_penalty": 0.2, "flow_decay": 0},
    "score penalty": {"score_penalty": 500, "flow_decay": 0},
    "half millions and a tight limit": {"sizes": (0.5, 1, 3, 5, 10), "inventory_limit": 10},
    "volatility axis": {"volatility_range_bp": (90, 105), "inventory_limit": 40},
    "marks": {"toxicity_bp": 0, "marks": Marks(**MARKS)},
    "marks between rows, under a ceiling on the priced score": {
        **UNCONSTRAINED,
        "toxicity_bp": 0,
        "marks": Marks(
            **MARKS | {"weight": [[1, 0, 0], [0.5, 0.3, 0.2]], "volatility_bp": [25, 400]}
        ),
        "max_priced_score": 0.03,
    },
    "mark-outs by size": {**UNCONSTRAINED, "markout_bp": (0.3, 0.2, 0.1, -0.1, -0.3)},
    "hedging on an uneven axis": {
        "sizes": (1, 2.001, 5, 10, 20),
        "hedging": Hedging(**HEDGING | {"cost_bp": 0.5}),
    },
}


def steady_gain(result):
    """Each path's objective less its revaluation, which has mean zero and most of the noise."""
    return result.values - result.revaluations


def stderr(samples):
    return samples.std(ddof=1) / math.sqrt(samples.size)


@pytest.mark.parametrize("changes", MODELS.values(), ids=MODELS)
def test_objective_and_reject_rate_are_the_solvers(changes):
    table = base_table(**changes)
    result = lastlook.simulate(table, paths=2500, hours=24, warmup_hours=WARMUP_HOURS)
    visited = table.score <= (result.score_means + 6 * result.score_stds).max()
    assert table.offset_bp.sum(axis=1)[:, :, visited].min() > 1e-3, "the spread guard must be idle"

    assert table.is_even == ("hedging" not in changes)

    promised = table.summary
    assert result.value_stderr < 0.005 * promised.value
    assert abs(result.value_mean - promised.value) < 3 * result.value_stderr
    gain = steady_gain(result)
    assert stderr(gain) < 0.0015 * promised.value
    assert abs(gain.mean() - promised.value) < 3 * stderr(gain)
    assert abs(result.reject_rate - promised.reject_rate) <= 3 * result.reject_rate_stderr


def test_a_cap_holds_in_the_long_run():
    table = base_table(protocol="unconstrained", max_reject_rate=0.05)
    result = lastlook.simulate(table, paths=1000, hours=24, warmup_hours=WARMUP_HOURS)
    assert 0.045 < result.reject_rate < 0.051
    gain = steady_gain(result)
    assert abs(gain.mean() - table.summary.value) < 3 * stderr(gain)


def test_tiers_and_hedges_on_one_inventory_are_the_solvers():
    flow = np.array(base_config().ladder.requests_per_day)
    tiers = {
        "corporate": {"protocol": "firm", "ladder": {"requests_per_day": 0.3 * flow}},
        "banks": {
            "max_reject_rate": 0.01,
            "marks": MARKS,
            "ladder": {"requests_per_day": 0.4 * flow},
            "reputation": {"flow_decay": 0.2, "half_life_s": 900},
        },
        "fast": {
            "protocol": "unconstrained",
            "max_reject_rate": 0.04,
            "ladder": {"requests_per_day": 0.3 * flow, "toxicity_bp": 0.4, "markout_bp": 0.3},
            "reputation": {"smoothing": 0.04},
        },
    }
    keys = base_config(inventory_limit=60).as_keys() | {"tiers": tiers, "hedging": HEDGING}
    table = lastlook.solve(keys)
    result = lastlook.simulate(table, paths=2500, hours=24, warmup_hours=WARMUP_HOURS)
    gain, promised = steady_gain(result), table.summary
    assert abs(gain.mean() - promised.value) < 3 * stderr(gain) < 0.005 * promised.value
    assert abs(result.reject_rate - promised.reject_rate) < 3 * result.reject_rate_stderr
    assert result.hedged_share == pytest.approx(promised.hedged_share, rel=0.01)
    for name, tier in result.tiers.items():
        cap, margin = tiers[name].get("max_reject_rate", 0), 3 * tier.reject_rate_stderr
        assert abs(tier.reject_rate - promised.tiers[name].reject_rate) <= margin
        assert 0.95 * cap <= tier.reject_rate <= cap + margin
        assert tier.markout_cost_mean == pytest.approx(0.3 * tier.volume_mean * (name == "fast"))
        assert tier.volume_mean == pytest.approx(promised.tiers[name].volume_per_day, rel=0.01)


def test_hedging_faster_or_slower_earns_less():
    table = base_table(requests_per_day=(200, 80, 60, 40, 10), hedging=Hedging(**HEDGING))
    rates = table.hedge_millions_per_minute
    best, *others = (
        steady_gain(lastlook.simulate(policy, paths=4000, hours=12, seed=seed))
        for seed, policy in enumerate(
            replace(table, hedge_millions_per_minute=scale * rates) for scale in (1, 0.5, 2)
        )
    )
    for other in others:
        assert best.mean() - other.mean() > 3 * np.hypot(stderr(best), stderr(other))


@pytest.mark.parametrize("protocol", ["unconstrained", "symmetric"])
def test_shifted_offsets_or_tolerances_earn_less(protocol):
    # Long latency, so that the tolerance is worth enough to show through the noise.
    table = base_table(protocol=protocol, latency_ms=3000, toxicity_bp=0.3, flow_decay=0.3)
    shifted = [with_cells(table, offset_bp=table.offset_bp + shift) for shift in (-0.15, 0.15)]
    shifted += [with_cells(table, tolerance_bp=table.tolerance_bp * scale) for scale in (0.7, 1.4)]
    best, *others = (
        steady_gain(lastlook.simulate(policy, paths=1000, hours=12, warmup_hours=3, seed=seed))
        for seed, policy in enumerate([table, *shifted])
    )
    for other in others:
        assert best.mean() - other.mean() > 3 * np.hypot(stderr(best), stderr(other))
