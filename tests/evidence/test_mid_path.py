"""The mid between ticks, its closures and its clock, on prices small enough to work by hand."""

import numpy as np
import polars as pl
import pytest

from lastlook_precompute.evidence.hours import OpenHours
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import Ticks, read_ticks
from tests.evidence.flows import ns


def spans_s(path):
    return (path.hours.spans_ns // 10**9).tolist()


def test_the_mid_stands_from_its_tick_until_the_next():
    path = MidPath(Ticks(ns([10, 20, 20, 30]), np.array([1.0, 1.5, 1.0002, 1.0001])))
    assert path.at(ns([30, 19.9, 20, 99])).tolist() == [1.0001, 1.0, 1.0002, 1.0001]
    found = path.moves_bp(ns([10, 10, 9, 10]), ns([20, 30, 20, 31]))
    assert found == pytest.approx([2, 1, np.nan, np.nan], nan_ok=True)


def test_the_spread_stands_until_the_next_tick():
    time_s, bid = 1_770_000_000 + np.arange(4), np.array([0.9999, 1.0, 0.9997, 1.0])
    ticks = pl.DataFrame({"time": time_s, "bid": bid, "ask": bid + np.array([2, 2, 6, 0]) / 1e4})
    path = MidPath(read_ticks(ticks))
    assert path.spread_at(time_s * 10**9 + 5) == pytest.approx([2, 2 / 1.0001, 6, 0])
    mids = MidPath(read_ticks(ticks.select("time", mid="bid")))
    assert (path.has_spread, mids.has_spread) == (True, False)
    assert np.isnan(mids.spread_at(time_s * 10**9)).all()


@pytest.mark.parametrize("weekend_s", [np.r_[:0], np.r_[1001:200_000:60]], ids=["silent", "frozen"])
def test_neither_a_closures_time_nor_its_jump_counts(weekend_s):
    time_s = np.r_[0:1001, weekend_s, 200_000:201_001]
    level_bp = np.where(time_s < 200_000, time_s.clip(max=1000), time_s - 190_000) / 100
    path = MidPath(Ticks(ns(time_s), np.exp(level_bp / 1e4)))
    assert spans_s(path) == [[0, 1000], [200_000, 201_000]]
    asked_s = np.array([-1, 0, 940, 941, 5000, 199_999, 200_000, 200_940, 200_941])
    is_known = ~np.isnan(path.moves_bp(ns(asked_s), ns(asked_s + 60)))
    assert is_known.tolist() == [0, 1, 1, 0, 0, 0, 1, 1, 0]
    changes = path.changes()
    assert (changes.clock_ns[-1], changes.move_bp.sum()) == pytest.approx((2000e9, 20))


def test_ticks_that_repeat_the_mid_show_an_open_market_and_an_outage():
    """The mid changes every ten minutes, so only the feed's own pace shows the outage."""
    time_s = np.r_[0:30_100, 31_300:60_100]
    path = MidPath(Ticks(ns(time_s), 1 + time_s // 600 * 1e-5))
    assert spans_s(path) == [[0, 30_099], [31_300, 60_099]]


def test_hours_combine_and_cover_as_their_moments_do():
    random, moments = np.random.default_rng(0), np.arange(-1, 62)
    for _ in range(50):
        two = [OpenHours(np.sort(random.choice(60, 8, replace=False))) for _ in range(2)]
        first, second = (each.contain(moments) for each in two)
        assert (OpenHours.of_several(two).contain(moments) == first | second).all()
        assert (OpenHours.of_several(two, at_least=2).contain(moments) == first & second).all()
        throughout = first[:-2] & first[1:-1] & first[2:]
        assert (two[0].cover(moments[:-2], moments[2:]) == throughout).all()
