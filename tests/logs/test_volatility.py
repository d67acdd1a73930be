from pathlib import Path

import numpy as np
import pytest

from lastlook_precompute.logs import LogError, ReadOptions, read_ticks
from lastlook_precompute.logs.volatility import measure_volatility

REAL_TICKS = Path(__file__).parents[3] / "shared/ticks/eurusd-20140507.zip"


def brownian(seed, days=2.0, wait_s=3.0, volatility_bp=lambda hour: 50):
    random = np.random.default_rng(seed)
    waits_s = random.exponential(wait_s, int(days * 86_400 / wait_s))
    time_s = waits_s.cumsum()
    moves = random.normal(0, volatility_bp(time_s // 3600) * np.sqrt(waits_s / 86_400))
    return (time_s * 1e9).astype(np.int64), 1.1 * np.exp(moves.cumsum() / 1e4)


def assert_measures(time_ns, mid, truth_bp=50):
    measured = measure_volatility(time_ns, mid)
    assert abs(measured.bp - truth_bp) < 4 * measured.stderr_bp < 0.2 * truth_bp
    return measured


@pytest.mark.parametrize("wait_s", [0.5, 5, 60])
def test_any_density_of_ticks(wait_s):
    assert_measures(*brownian(0, wait_s=wait_s))


@pytest.mark.parametrize("bounce_bp", [0.2, 1])
def test_bounce_is_not_volatility(bounce_bp):
    time_ns, mid = brownian(1, days=5)
    bounce = np.random.default_rng(2).choice([-bounce_bp, bounce_bp], len(mid))
    assert_measures(time_ns, mid * (1 + bounce / 1e4))


@pytest.mark.parametrize("feed_keeps_ticking", [False, True])
def test_neither_a_weekend_nor_its_jump_counts(feed_keeps_ticking):
    time_ns, mid = brownian(3, days=4)
    day = time_ns // (86_400 * 10**9)
    weekend = (day == 1) | (day == 2)
    mid = np.where(weekend, mid[day == 0][-1], mid * np.where(day > 2, 1.008, 1))
    kept = ~weekend | feed_keeps_ticking
    assert assert_measures(time_ns[kept], mid[kept]).open_days == pytest.approx(2, abs=0.05)


def test_the_range_is_that_of_the_hours():
    ticks = brownian(4, days=1, volatility_bp=lambda hour: np.where(hour < 12, 10, 70))
    low, high = measure_volatility(*ticks).hourly_range_bp
    assert 8 < low < 10
    assert 70 < high < 85


def test_the_standard_error_is_the_scatter_between_seeds():
    runs = [measure_volatility(*brownian(seed, days=0.25)) for seed in range(200)]
    errors = np.array([(run.bp - 50) / run.stderr_bp for run in runs])
    assert abs(errors.mean()) < 0.25
    assert 0.85 < errors.std() < 1.15


@pytest.mark.parametrize("mid", [[], [1.1], [1.1] * 500, [1.1, 1.1001] * 5])
def test_too_few_changes_are_refused(mid):
    with pytest.raises(LogError, match="too little"):
        measure_volatility(np.arange(len(mid)) * 10**10, np.array(mid))


@pytest.mark.skipif(not REAL_TICKS.exists(), reason="needs the sample of real ticks")
def test_a_real_day():
    ticks = read_ticks(REAL_TICKS, ReadOptions(time_unit="ms"))
    assert len(ticks.mid) == 41_367
    assert 22 < measure_volatility(ticks.time_ns, ticks.mid).bp < 28
