import os
from pathlib import Path

import numpy as np
import pytest

from lastlook import RequestError, TrailingVolatility
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import LogError, ReadOptions, Ticks, read_ticks

REAL_TICKS = Path(os.environ.get("LASTLOOK_TICKS", "unset")) / "eurusd-20140507.zip"


def brownian(seed, days=2.0, wait_s=3.0, volatility_bp=lambda hour: 50):
    random = np.random.default_rng(seed)
    waits_s = random.exponential(wait_s, int(days * 86_400 / wait_s))
    time_s = waits_s.cumsum()
    moves = random.normal(0, volatility_bp(time_s // 3600) * np.sqrt(waits_s / 86_400))
    return (time_s * 1e9).astype(np.int64), 1.1 * np.exp(moves.cumsum() / 1e4)


def measure_volatility(time_ns, mid):
    return MidPath(Ticks(time_ns, mid)).volatility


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


@pytest.mark.parametrize("mid", [[1.1], [1.1] * 500, [1.1, 1.1001] * 5])
def test_too_few_changes_are_refused(mid):
    with pytest.raises(LogError, match="too little"):
        measure_volatility(np.arange(len(mid)) * 10**10, np.array(mid))


@pytest.mark.skipif(not REAL_TICKS.exists(), reason="needs real ticks in LASTLOOK_TICKS")
def test_a_real_day():
    ticks = read_ticks(REAL_TICKS, ReadOptions(time_unit="ms"))
    assert len(ticks.mid) == 41_367
    assert 22 < measure_volatility(ticks.time_ns, ticks.mid).bp < 28


def trail(time_ns, mid, initial_bp=50, **options):
    trailing = TrailingVolatility(initial_bp, **options)
    return np.array([trailing.update(*tick) for tick in zip(time_ns / 1e9, mid, strict=True)])


@pytest.mark.parametrize("wait_s", [1, 20, 60])
def test_the_trailing_volatility_finds_the_truth_at_any_density_of_ticks(wait_s):
    ticks = brownian(5, days=wait_s**0.5, wait_s=wait_s)
    estimates = trail(*ticks, initial_bp=200)
    assert estimates[0] == 200
    assert np.sqrt(np.mean(estimates[ticks[0] > 4 * 3600e9] ** 2)) == pytest.approx(50, rel=0.06)


def test_the_trailing_variance_halves_in_a_half_life_and_takes_in_a_step_when_it_ends():
    trailing = TrailingVolatility(80, half_life_s=300)
    assert trailing.update(0, 1.0) == 80
    assert trailing.update(300, 1.0) == pytest.approx(80 / 2**0.5)
    assert trailing.update(309, np.exp(2e-4)) == pytest.approx(80 / 2**0.5)
    keep = 0.5 ** (10 / 300)
    assert trailing.update(310, 5.0) ** 2 == pytest.approx(keep * 3200 + (1 - keep) * 8640 * 2**2)


@pytest.mark.parametrize("feed_keeps_ticking", [False, True])
def test_the_trailing_volatility_is_held_over_a_weekend(feed_keeps_ticking):
    time_ns, mid = brownian(6, days=0.1)
    trailing = TrailingVolatility(50)
    friday = [trailing.update(*tick) for tick in zip(time_ns / 1e9, mid, strict=True)][-1]
    for time_s in range(10_000, 200_000, 1000 if feed_keeps_ticking else 10**6):
        assert trailing.update(time_s, mid[-1]) == friday
    assert trailing.update(200_000, 1.02 * mid[-1]) == friday
    assert trailing.update(200_060, 1.02 * mid[-1]) == pytest.approx(friday, rel=0.1)


@pytest.mark.parametrize("wait_s", [5, 60, 600])
@pytest.mark.parametrize("close_h", [45, 46], ids=["summer", "winter"])
def test_a_weekend_that_flickers_leaves_fridays_volatility(wait_s, close_h, tmp_path):
    time_ns, mid = brownian(6, days=0.1)
    close_s, path = close_h * 3600, tmp_path / "volatility"
    trailing, random = TrailingVolatility(50), np.random.default_rng(0)
    for tick in zip((time_ns - time_ns[-1]) / 1e9 + close_s, mid, strict=True):
        friday = trailing.update(*tick)
    for time_s in range(close_s + wait_s, (open_s := close_s + 48 * 3600), wait_s):
        if time_s == close_s + 24 * 3600:  # a restart
            trailing = TrailingVolatility(trailing.update(time_s, mid[-1]), path=path)
        trailing.update(time_s, mid[-1] + 1e-5 * random.integers(-1, 2))
    trailing.update(open_s, 1.003 * mid[-1])
    assert trailing.update(open_s + 10, 1.003 * mid[-1]) == pytest.approx(friday, rel=0.1)


@pytest.mark.parametrize("seed", range(6))
def test_the_vectorised_twin_agrees_at_ticks_and_between_them(seed):
    random = np.random.default_rng(seed)
    waits_s = random.choice([0, 0.25, 7, 30, 400, 900, 901, 2e5], 3000, p=[0.14] * 7 + [0.02])
    time_ns = ((seed - 1) * 4e8 + waits_s.cumsum()).astype(np.int64) * 10**9
    is_weekday = (time_ns // (86_400 * 10**9) + 3) % 7 < 4  # Monday to Thursday
    mid = 1.1 + 1e-5 * (random.integers(-9, 10, 3000) * (random.random(3000) < 0.5)).cumsum()
    time_ns, mid, half_life_s = time_ns[is_weekday], mid[is_weekday], [1, 60, 900][seed % 3]
    path = MidPath(Ticks(time_ns, mid)).trailing_volatility(50, half_life_s)
    last = np.append(np.diff(time_ns) > 0, True)  # of the ticks at one time
    expected = trail(time_ns, mid, half_life_s=half_life_s)
    assert path.at(time_ns[last]) == pytest.approx(expected[last], abs=1e-6)
    assert path.at(time_ns[:1] - 10**12) == 50


@pytest.mark.parametrize(
    ("time_s", "mid", "field"),
    [
        (99, 1.1, "time_s"),
        (1.7e12, 1.1, "time_s"),
        (np.nan, 1.1, "time_s"),
        (10**400, 1.1, "time_s"),
        *((200, mid, "mid") for mid in (0, -1, np.nan, np.inf, None, "1.1", True)),
    ],
    ids=lambda value: str(value)[:8],
)
def test_a_bad_tick_is_refused_and_forgotten(time_s, mid, field):
    trailing, untouched = TrailingVolatility(50), TrailingVolatility(50)
    for each in (trailing, untouched):
        each.update(100, 1.1)
    with pytest.raises(RequestError, match=f"^{field}: "):
        trailing.update(time_s, mid)
    assert trailing.update(160, 1.2) == untouched.update(160, 1.2)


@pytest.mark.parametrize("arguments", [(-1,), (np.nan,), (50, 0), (50, np.inf)])
def test_a_bad_start_is_refused(arguments):
    with pytest.raises(RequestError, match="initial_bp" if len(arguments) == 1 else "half_life_s"):
        TrailingVolatility(*arguments)
