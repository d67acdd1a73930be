"""The yardstick of benchmarks/earnings.py, checked on made-up prices."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks import earnings
from benchmarks.real_market import INVENTORY_LIMIT, SIZES, SMOOTHING, Crowd, Prices, Replay


class PlainDealer:
    """The plain rule again, as a policy, so that it meets the very replay that tables do."""

    table = SimpleNamespace(config=SimpleNamespace(volatility_range_bp=None))

    def __init__(self, skew_bp, tolerance_bp, *offsets_bp):
        self.skew_bp, self.tolerance_bp, self.offsets_bp = skew_bp, tolerance_bp, offsets_bp

    def quote(self, mid, inventory, *_, tier):
        def side(size, offset_bp, sign):
            price = mid * (1 - sign * (offset_bp + self.skew_bp * sign * inventory) * 1e-4)
            fits = sign * inventory + size <= INVENTORY_LIMIT
            return SimpleNamespace(price=round(price, 5)) if fits else None

        self.quoted_mid, rungs = mid, zip(SIZES.tolist(), self.offsets_bp, strict=True)
        levels = [SimpleNamespace(size=r[0], bid=side(*r, 1), ask=side(*r, -1)) for r in rungs]
        return SimpleNamespace(levels=levels)

    def validate(self, side, size, price, mid, inventory, score, *_, tier):
        sign = 1 if side == "bid" else -1
        move_bp = 1e4 * sign * (mid / self.quoted_mid - 1)
        accepted = move_bp >= -self.tolerance_bp and sign * inventory + size <= INVENTORY_LIMIT
        return SimpleNamespace(
            accepted=accepted,
            reason=None if accepted else "slippage",
            fill_price=price + sign * max(move_bp - self.tolerance_bp, 0) * mid * 1e-4,
            inventory=inventory + accepted * sign * size,
            score=score + SMOOTHING * ((not accepted) - score),
        )


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs a C compiler")
def test_the_quick_replay_of_plain_rules_earns_what_the_policies_replay_does():
    time_s = 1.7e9 + np.arange(0, 4 * 3600, 0.7)
    mid = 1.3 * np.exp(np.random.default_rng(0).standard_t(3, len(time_s)).cumsum() * 1e-5)
    replay = Replay(Crowd(Prices(time_s, mid), earnings.make_clients(), 0.5), draws=1)
    rule = np.array([0.01, 0.3, 0.4, 0.5, 0.6, 0.8, 1.1])
    outcome = replay.of_policy(PlainDealer(*rule.tolist()), [None] * 150)
    assert outcome.reject_rate > 0.05
    assert earnings.PlainRules(replay).earned(rule) == pytest.approx(outcome.earned, rel=1e-6)
