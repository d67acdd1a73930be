"""Thin, pegged and jumpy feeds, and real news, are not taken for faults."""

import os
from pathlib import Path

import numpy as np
import pytest

from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import DAY_NS, ReadOptions, read_ticks
from tests.evidence.feeds import Feed, Market, as_ms, wide_spreads

START_S, DAYS = 3 * 86_400, 4  # from a Monday
NIGHT = np.arange(DAYS * 86_400) % 86_400 < 8 * 3600


def walk(random, volatility_bp):
    return (random.standard_normal(len(NIGHT)) * volatility_bp / 86_400**0.5).cumsum()


def feed_of(random, level_bp, wait_s, spread_bp=0.5, tick_bp=0.1, is_seen=None):
    is_seen = random.random(len(NIGHT)) < 1 / wait_s if is_seen is None else is_seen
    mid = 1 + 1e-4 * tick_bp * (level_bp / tick_bp).round()
    sides = (mid + sign * 5e-5 * spread_bp for sign in (-1, 1))
    return Feed(START_S + np.arange(len(NIGHT)), *sides).only(is_seen)


def news(random):
    """Every three hours the price gaps, and the spread is 15 times as wide for a minute."""
    since_s = np.arange(len(NIGHT)) % 10_800
    gaps_bp = (since_s == 5000) * random.choice([-40, -15, 15, 40], len(NIGHT))
    is_wild = (since_s > 4990) & (since_s < 5060)
    level_bp = walk(random, np.where(is_wild & (since_s >= 5000), 400, 40)) + gaps_bp.cumsum()
    return feed_of(random, level_bp, np.where(is_wild, 1, 3), np.where(is_wild, 7.5, 0.5))


FEEDS = {
    "a quiet and wide night": lambda r: feed_of(
        r, walk(r, np.where(NIGHT, 12, 90)), np.where(NIGHT, 200, 2), np.where(NIGHT, 20, 2)
    ),
    "a peg": lambda r: feed_of(r, walk(r, 2) + r.normal(0, 0.05, len(NIGHT)), 40),
    "a peg that only bounces": lambda r: feed_of(r, r.integers(0, 2, len(NIGHT)) / 10, 90),
    "a coarse tick": lambda r: feed_of(r, walk(r, 40), 5, spread_bp=2, tick_bp=1),
    "bars of five minutes": lambda r: feed_of(
        r, walk(r, 50), 0, is_seen=np.arange(len(NIGHT)) % 300 == 0
    ),
    "jumps": lambda r: feed_of(
        r, walk(r, 30) + (r.normal(0, 3, len(NIGHT)) * (r.random(len(NIGHT)) < 1 / 200)).cumsum(), 2
    ),
    "a spread that wanders": lambda r: feed_of(
        r, walk(r, 50), 3, np.exp(r.normal(0, 0.6, len(NIGHT) // 60)).repeat(60)
    ),
    "news": news,
}


@pytest.mark.parametrize("name", FEEDS)
def test_an_honest_feed_loses_under_a_hundredth(name):
    feed = FEEDS[name](np.random.default_rng(0))
    path = MidPath(read_ticks(feed.frame))
    assert path.hours.closed_days < 0.01 * DAYS
    is_changed = ~np.isclose(
        path.at(as_ms(feed.time_s) * 10**6), (feed.bid + feed.ask) / 2, 1e-12, 0
    )
    assert is_changed.mean() <= (0 if name == "news" else 0.01)


def test_the_spread_of_the_roll_stays_known_though_its_mid_is_not_trusted():
    feed, spans_s = wide_spreads(Market(0))
    path, middles_s = MidPath(read_ticks(feed.frame)), spans_s.mean(axis=1)
    assert not path.hours.contain(as_ms(middles_s) * 10**6).any()
    assert (path.spread_at(as_ms(middles_s) * 10**6) > 15).all()


@pytest.mark.skipif("LASTLOOK_TICKS" not in os.environ, reason="needs a folder of real ticks")
def test_real_days_keep_their_news_and_lose_under_a_hundredth():
    events = {"0502": ("12:25", "13:30"), "0508": ("11:40", "14:00")}  # payrolls, and the ECB
    for file in sorted(Path(os.environ["LASTLOOK_TICKS"]).glob("eurusd-2014*.zip")):
        ticks = read_ticks(file, ReadOptions(time_unit="ms"))
        assert "; left out none" in ticks.reading
        assert "so wide" not in ticks.reading
        hours = MidPath(ticks).hours
        assert hours.closed_days < 0.01 * hours.days
        if times := events.get(file.stem[-4:]):
            midnight_ns = ticks.time_ns[0] // DAY_NS * DAY_NS
            span = np.array([f"1970-01-01T{time}" for time in times], "M8[ns]").astype(int)
            assert hours.cover(*(midnight_ns + span))
