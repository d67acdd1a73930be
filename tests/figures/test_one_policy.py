"""The best single policy for a desk's tiers, against desks whose answer is known."""

import numpy as np
import pytest

import lastlook
from lastlook_precompute.figures.best_one_policy import single_policies
from lastlook_precompute.figures.study import Study
from tests.figures.desks import HEDGING, LADDER, small


def best_one_policy(study):
    return max(single_policies(study), key=lambda policy: policy.value)


def tier(share, **ladder):
    return {"ladder": {"requests_per_day": share * np.array(LADDER["requests_per_day"]), **ladder}}


@pytest.mark.parametrize("keys", [{"hedging": HEDGING}, {"protocol": "unconstrained"}])
def test_clients_who_differ_only_in_their_marks_pool_into_a_mixture(keys):
    tiers = {"soft": tier(0.8) | {"protocol": "firm"}, "sharp": tier(0.2, toxicity_bp=0.4)}
    study = Study.of(small(tiers=tiers, **keys))
    marks = {"mean_bp": [0, -0.4], "sd_bp": [100 / 86_400**0.5] * 2, "weight": [0.8, 0.2]}
    pooled = lastlook.solve(small(marks=marks, **keys)).summary
    single = best_one_policy(study)
    assert single.value == pytest.approx(pooled.value - pooled.guard_cost, rel=2e-4)
    assert single.reject_rates @ [0.8, 0.2] == pytest.approx(pooled.reject_rate, abs=0.01)


@pytest.mark.parametrize(
    "keys",
    [
        {"reputation": {"flow_decay": 0.1, "reject_penalty": 0.05}},
        {"reputation": {"flow_decay": 0.1, "half_life_s": 7200, "score_penalty": 20}},
        {"max_reject_rate": 0.03, "min_spread_bp": 0.1, "inventory_limit": 90},
    ],
)
def test_tiers_that_are_alike_gain_nothing(keys):
    study = Study.of(small({"toxicity_bp": 0.1}, tiers={"a": tier(0.5), "b": tier(0.5)}, **keys))
    single = best_one_policy(study)
    assert single.value == pytest.approx(study.net_value, rel=5e-4)
    assert single.reject_rates == pytest.approx(study.summary.reject_rate, rel=0.15)


def test_one_policy_pays_the_markouts_and_keeps_the_least_offset():
    tiers = {"a": tier(0.5), "b": tier(0.5)}
    study = Study.of(small({"markout_bp": 0.3}, tiers=tiers, protocol="firm"))
    assert best_one_policy(study).value == pytest.approx(study.net_value, rel=5e-4)
    assert best_one_policy(study).offset_bp.min() < 0.4
    assert best_one_policy(study.vary(min_offset_bp=0.4)).offset_bp.min() == 0.4


@pytest.mark.parametrize("other", [(200, 1.5, 0.3), (60, 0.4, 0.3)])
def test_with_two_demand_curves_it_matches_value_iteration_over_every_offset(other):
    demand = [(900, 5.0, 0.0), other]
    keys = ("requests_per_day", "price_sensitivity", "toxicity_bp")
    tiers = {str(each): {"ladder": dict(zip(keys, each, strict=True))} for each in demand}
    config = small({"sizes": [1]}, protocol="firm", inventory_limit=6, tiers=tiers)

    offset, inventory = np.sinh(np.linspace(-0.6, 3, 400))[:, None], np.arange(-6, 7)
    rates = [(rate * np.exp(-kappa * offset), theta) for rate, kappa, theta in demand]
    value = np.zeros(inventory.size)
    for _ in range(3000):
        bids = sum(rate * (offset - theta + np.diff(value)) for rate, theta in rates).max(axis=0)
        gain = np.append(bids, 0) + np.append(0, bids[::-1]) - 0.5 * 0.002 * 100**2 * inventory**2
        value += (gain - gain[6]) / 10_000
    assert np.ptp(gain) < 1e-3
    assert best_one_policy(Study.of(config)).value == pytest.approx(gain[6], rel=1e-3)
