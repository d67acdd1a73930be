"""A random market with a desk in it, whose true prices are known, and ways to damage its logs."""

from dataclasses import dataclass

import numpy as np
import polars as pl

FRIDAY_S = 1_770_940_800  # 13 February 2026, 00:00 UTC
CLOSE_S, OPEN_S = 22 * 3600, 70 * 3600  # 17:00 in New York, on Friday and on Sunday
PAIRS = {"EURUSD": (1.085, 1e-5), "USDJPY": (151.0, 1e-3), "USDMXN": (17.2, 1e-4)}


@dataclass
class Feed:
    """`time_s` counts from `FRIDAY_S`."""

    time_s: np.ndarray
    bid: np.ndarray
    ask: np.ndarray

    def during(self, spans_s):
        return np.searchsorted(np.ravel(spans_s), self.time_s, side="right") % 2 == 1

    def only(self, rows):
        return Feed(self.time_s[rows], self.bid[rows], self.ask[rows])

    def mid_at(self, time_s):
        return ((self.bid + self.ask) / 2)[np.searchsorted(self.time_s, time_s, side="right") - 1]

    @property
    def frame(self):
        return pl.DataFrame({"time": as_ms(self.time_s), "bid": self.bid, "ask": self.ask})


def as_ms(time_s):
    return np.rint(1000 * (time_s + FRIDAY_S)).astype(np.int64)


class Market:
    """From Friday's start, with a silent weekend. It ends at 20:00 on Monday."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.pair = list(PAIRS)[seed % len(PAIRS)]
        self.price, self.tick = PAIRS[self.pair]
        self.wait_s = random.choice([2, 4, 10])
        self.volatility_bp = random.uniform(30, 110)
        self.half_spread = self.tick * random.choice([1, 3, 8])
        steps = random.normal(0, self.volatility_bp * 1e-4 / 86_400**0.5, (2, 92 * 3600))
        steps[:, CLOSE_S:OPEN_S] = 0
        steps[:, OPEN_S] = 30e-4
        self.feed = self.ticking(steps[0].cumsum(), self.price, self.tick, self.half_spread)
        # Sterling, whose correlation with the pair is 0.8.
        self.pound = self.ticking((0.8 * steps[0] + 0.6 * steps[1]).cumsum(), 1.27, 1e-5, 2e-5)

    def ticking(self, level, price, tick, half_spread):
        time_s = np.flatnonzero(self.random.random(len(level)) < 1 / self.wait_s)
        time_s = time_s[(time_s < CLOSE_S) | (time_s >= OPEN_S)]
        mid = (price * np.exp(level[time_s]) / tick).round() * tick
        time_s = (time_s + 0.9 * self.random.random(len(time_s))).round(3)
        return Feed(time_s, mid - half_spread, mid + half_spread)

    def desk(self):
        """Quotes at some of the ticks, and requests for them."""
        random, shown = self.random, self.feed.only(np.s_[:: max(20 // self.wait_s, 1)])
        mid, offset = (
            (shown.bid + shown.ask) / 2,
            self.tick * random.integers(3, 12, len(shown.bid)),
        )
        quotes = Feed(shown.time_s, mid - offset, mid + offset).frame.with_columns(mid=mid, size=1)
        hit = quotes.filter(random.random(len(mid)) < 0.6 * np.exp(-offset / self.tick / 6))
        is_bid = pl.Series(random.random(hit.height) < 0.5)
        return quotes, hit.select(
            time=pl.col("time") + 200,
            quote_time="time",
            side=pl.when(is_bid).then(pl.lit("bid")).otherwise(pl.lit("ask")),
            size=1,
            price=pl.when(is_bid).then("bid").otherwise("ask"),
            accepted=pl.Series(random.random(hit.height) < 0.95),
            client=pl.Series(random.choice(["Alder Bank", "birch"], hit.height)),
        )

    def spans_s(self, count, shortest_s, longest_s):
        """At random times on the two weekdays, which are three hours or more apart."""
        hours = np.sort(
            self.random.choice([2, 6, 10, 14, 18, 73, 77, 81, 85], count, replace=False)
        )
        starts = 3600 * (hours + self.random.random(count))
        return np.c_[starts, starts + self.random.uniform(shortest_s, longest_s, count)]


# Each damage returns the ticks, and the spans in which they no longer show the price.


def outages(market):
    spans = market.spans_s(7, max(40 * market.wait_s, 100), 840)
    return market.feed.only(~market.feed.during(spans)), spans


def frozen(market, flicker=0, shortest_s=500, longest_s=7000):
    spans, feed = market.spans_s(3, shortest_s, longest_s), market.feed
    stuck = market.feed.mid_at(spans[:, 0]).take(
        np.searchsorted(spans[:, 1], feed.time_s), mode="clip"
    )
    stuck += flicker * market.tick * market.random.integers(0, 2, len(stuck))
    shift = (stuck - (feed.bid + feed.ask) / 2) * feed.during(spans)
    return Feed(feed.time_s, feed.bid + shift, feed.ask + shift), spans


def flickering(market):
    return frozen(market, flicker=1, shortest_s=4000)


def flipping(market):
    return frozen(market, flicker=1, shortest_s=80 * market.wait_s, longest_s=1100)


def ticking_weekend(market):
    random, feed = market.random, market.feed
    time_s = np.arange(CLOSE_S, OPEN_S - 1, random.choice([5, 60, 600, 1800])) + 0.5
    steps = random.integers(-1, 2, len(time_s))
    noise = steps.cumsum() / 3 if random.random() < 0.3 else steps * random.integers(1, 6)
    mid = feed.mid_at(CLOSE_S) + market.tick * noise.round()
    half_spread = market.half_spread * random.choice([1, 10])
    idle = (time_s, mid - half_spread, mid + half_spread)
    place = np.searchsorted(feed.time_s, CLOSE_S)
    columns = (
        np.insert(own, place, new) for own, new in zip(vars(feed).values(), idle, strict=True)
    )
    return Feed(*columns), np.array([[CLOSE_S, OPEN_S]])


def spikes(market):
    spans, feed, random = market.spans_s(9, market.wait_s, 40), market.feed, market.random
    sizes = random.choice([-1, 1], 10) * random.choice([20e-4, 50e-4, 200e-4, 0.9], 10)
    factor = 1 + sizes[np.searchsorted(spans[:, 1], feed.time_s)] * feed.during(spans)
    return Feed(feed.time_s, feed.bid * factor, feed.ask * factor), spans


def wide_spreads(market):
    """One side goes far away, at once or over some minutes, or the two take turns."""
    spans, feed, random = market.spans_s(4, 300, 3000), market.feed, market.random
    own = spans[np.searchsorted(spans[:, 1], feed.time_s).clip(max=3)]
    inside_s = np.minimum(feed.time_s - own[:, 0], own[:, 1] - feed.time_s)
    away = (
        market.price
        * random.uniform(15e-4, 40e-4)
        * np.clip(inside_s / random.choice([1e-3, 100]), 0, 1)
    )
    is_bid = random.random(len(away)) < random.choice([0, 0.5, 1])
    return Feed(feed.time_s, feed.bid - away * is_bid, feed.ask + away * ~is_bid), spans


DAMAGES = [outages, frozen, flickering, ticking_weekend, spikes, wide_spreads]
