"""Mark-outs against prices worked by hand, and their intervals against known truths."""

from dataclasses import astuple

import numpy as np
import pytest

from lastlook import LastlookError
from lastlook_precompute.calibrate.assumptions import Assumptions
from lastlook_precompute.calibrate.market import MarketFit
from lastlook_precompute.calibrate.markouts import fit_markouts
from lastlook_precompute.evidence import intervals
from lastlook_precompute.evidence.flow import check_horizon
from lastlook_precompute.evidence.intervals import difference_of, group_means, mean_of
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import Ticks
from tests.evidence.flows import flow_of, ns


def markouts_bp(flow, *horizons_s):
    return flow.markouts_bp(flow.requests.time_ns + ns(horizons_s)[:, None])


def test_a_fall_after_the_dealer_buys_is_a_positive_markout():
    time_s = np.arange(200)
    mids = MidPath(Ticks(ns(time_s), np.where(time_s < 100, 1.25, 1.25 * (1 - 2e-4))))
    flow = flow_of(mids, ns([39.9, 40, 50, 50, 100]), [1, 1, 1, -1, 1], wait_ns=10**9)
    assert markouts_bp(flow, 60)[0] == pytest.approx([0, 2, 2, -2, 0])
    assert flow.mark_bp == pytest.approx([0, 0, 0, 0, -2])


def test_a_horizon_past_the_ticks_or_across_a_closure_leaves_the_whole_curve_out():
    time_s = np.r_[0:1001, 200_000:201_001]
    mids = MidPath(Ticks(ns(time_s), 1 + time_s * 1e-7))
    flow = flow_of(mids, ns([-1, 0, 940, 941, 5000, 199_999, 200_000, 200_940, 200_941]))
    assert (~np.isnan(markouts_bp(flow, 1, 60))).tolist() == [[0, 1, 1, 0, 0, 0, 1, 1, 0]] * 2


def bursts(random, hours=12):
    """A random walk, and requests that come in one-sided bursts, which share their moves."""
    time_s = np.arange(0, hours * 3600, 2)
    ticks = Ticks(ns(time_s), np.exp(random.normal(0, 1.8e-5, len(time_s)).cumsum()))
    asked_s = random.uniform(0, time_s[-1], 150).repeat(20) + random.uniform(0, 10, 3000)
    market = MarketFit(ticks, None, None, Assumptions())
    return market, ns(asked_s), random.choice([-1, 1], 150).repeat(20)


def still_moving_bp(flow, market):
    return fit_markouts(flow, market, 60, Assumptions())[0].still_moving_bp


def test_a_true_markout_of_zero_is_inside_its_interval_95_times_in_100():
    random, inside, naive, alike, moving = np.random.default_rng(0), 0, 0, 0, 0
    for _ in range(300):
        market, time_ns, sign = bursts(random)
        flow = flow_of(market.mids, time_ns, sign, rung=np.arange(3000) // 2000, sizes=(1, 5))
        (values,), time_ns, first = markouts_bp(flow, 60), flow.requests.time_ns, flow.rung == 0
        mean = mean_of(values, time_ns, 60)
        inside += mean.low < 0 < mean.high
        naive += abs(mean.estimate) < 1.96 * np.nanstd(values) / len(values) ** 0.5
        difference = difference_of(values, time_ns, 60, first, ~first)
        alike += difference.low < 0 < difference.high
        moving += still_moving_bp(flow, market) is not None
    assert 275 <= inside <= 294
    assert 275 <= alike <= 294
    assert naive < 150
    assert moving <= 4


def test_a_curve_that_still_rises_at_the_horizon_is_noticed():
    market, time_ns, _ = bursts(np.random.default_rng(1))
    knows_a_minute = -np.sign(market.mids.moves_bp(time_ns, time_ns + ns(60)))
    flow = flow_of(market.mids, time_ns, knows_a_minute)
    assert still_moving_bp(flow, market) == pytest.approx(0.4, abs=0.15)


def test_group_means_do_not_depend_on_how_the_work_is_split(monkeypatch):
    random = np.random.default_rng(2)
    time_ns, group = ns(np.sort(random.uniform(0, 9000, 5000))), random.integers(0, 3, 5000)
    values = np.where(random.random(5000) < 0.1, np.nan, random.normal(group, 1))
    alone = [mean_of(values[group == n], time_ns[group == n], 60) for n in range(3)]
    monkeypatch.setattr(intervals, "_CHUNK_REQUESTS", 100)
    together = group_means(values[None], group, 4, time_ns, 60)
    for n in range(3):
        assert [field[0, n] for field in together[:4]] == pytest.approx(astuple(alone[n]))
        assert alone[n].estimate == pytest.approx(np.nanmean(values[group == n]))
    assert together.requests[0, 3] == 0


@pytest.mark.parametrize("horizon", [0, -5, float("nan"), 1e9, "60", True, None])
def test_a_bad_horizon_is_refused(horizon):
    with pytest.raises(LastlookError, match=r"--markout-s .* from 0.1 to 3600"):
        check_horizon(horizon)
