"""Mark-outs against prices worked by hand, and their intervals against known truths."""

import numpy as np
import pytest

from lastlook import LastlookError
from lastlook_precompute.clients import means
from lastlook_precompute.clients.markouts import Mids, check_horizon
from lastlook_precompute.clients.means import difference_of, group_means, mean_of
from lastlook_precompute.logs import Ticks


def ns(seconds):
    return np.rint(np.asarray(seconds) * 1e9).astype(np.int64)


def test_a_fall_after_the_dealer_buys_is_a_positive_markout():
    time_s = np.arange(200)
    mids = Mids(Ticks(ns(time_s), np.where(time_s < 100, 1.25, 1.25 * (1 - 2e-4))))
    found = mids.markouts_bp(ns([50, 50, 39.9, 40, 100]), np.array([1, -1, 1, 1, 1]), 60)
    assert found == pytest.approx([2, -2, 0, 2, 0])


def test_a_horizon_past_the_ticks_or_across_a_closure_leaves_the_request_out():
    time_s = np.r_[0:1001, 200_000:201_001]
    mids = Mids(Ticks(ns(time_s), 1 + time_s * 1e-7))
    asked_s = [-1, 0, 940, 941, 5000, 199_999, 200_000, 200_940, 200_941]
    found = mids.markouts_bp(ns(asked_s), np.ones(9), 60)
    assert list(~np.isnan(found)) == [0, 1, 1, 0, 0, 0, 1, 1, 0]


def bursts(random, hours=12):
    """A random walk, and requests that come in one-sided bursts, which share their moves."""
    time_s = np.arange(hours * 3600)
    mids = Mids(Ticks(ns(time_s), np.exp(random.normal(0, 1.3e-5, len(time_s)).cumsum())))
    asked_s = random.uniform(0, time_s[-1], 150).repeat(20) + random.uniform(0, 10, 3000)
    return mids, ns(asked_s), random.choice([-1, 1], 150).repeat(20)


def test_a_true_markout_of_zero_is_inside_its_interval_95_times_in_100():
    random, inside, naive, alike, moving = np.random.default_rng(0), 0, 0, 0, 0
    for _ in range(300):
        mids, time_ns, sign = bursts(random)
        values = mids.markouts_bp(time_ns, sign, 60)
        mean = mean_of(values, time_ns, 60)
        inside += mean.low < 0 < mean.high
        naive += abs(mean.value) < 1.96 * np.nanstd(values) / mean.requests**0.5
        first = np.arange(3000) < 1000
        difference = difference_of(values, time_ns, 60, first, ~first)
        alike += difference.low < 0 < difference.high
        moving += mids.still_moving_bp(time_ns, sign, 60) is not None
    assert 275 <= inside <= 294
    assert 275 <= alike <= 294
    assert naive < 150
    assert moving <= 4


def test_a_curve_that_still_rises_at_the_horizon_is_noticed():
    mids, time_ns, _ = bursts(np.random.default_rng(1))
    knows_a_minute = np.sign(mids.markouts_bp(time_ns, np.ones(3000), 60))
    assert mids.still_moving_bp(time_ns, knows_a_minute, 60).value == pytest.approx(0.4, abs=0.15)


def test_group_means_do_not_depend_on_how_the_work_is_split(monkeypatch):
    random = np.random.default_rng(2)
    time_ns, group = ns(np.sort(random.uniform(0, 9000, 5000))), random.integers(0, 3, 5000)
    values = np.where(random.random(5000) < 0.1, np.nan, random.normal(group, 1))
    alone = [mean_of(values[group == n], time_ns[group == n], 60) for n in range(3)]
    monkeypatch.setattr(means, "_CHUNK_REQUESTS", 100)
    together = group_means(values[None], group, 4, time_ns, 60)
    for n in range(3):
        assert together.at(0, n) == pytest.approx(alone[n])
        assert alone[n].value == pytest.approx(np.nanmean(values[group == n]))
    assert together.at(0, 3).requests == 0


@pytest.mark.parametrize("horizon", [0, -5, float("nan"), 1e9, "60", True, None])
def test_a_bad_horizon_is_refused(horizon):
    with pytest.raises(LastlookError, match=r"--markout-s .* from 0.1 to 3600"):
        check_horizon(horizon)
