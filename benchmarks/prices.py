"""A market's prices, real or made up, for simulated clients to trade on.

LASTLOOK_TICKS names a folder of days, each `PAIR-YYYYMMDD.zip` with rows of milliseconds since
midnight, bid and ask.
"""

import os
import zipfile
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl
from scipy.signal import lfilter

import lastlook

FITTED_DAYS = 6
DAY_S = 86_400
MONDAY_S = 1_767_571_200  # 5 January 2026


@dataclass(frozen=True)
class Prices:
    time_s: np.ndarray
    bid: np.ndarray
    ask: np.ndarray
    tick: float = 1e-5

    @classmethod
    def read(cls, files):
        days = []
        for file in files:
            with zipfile.ZipFile(file) as archive:
                rows = pl.read_csv(archive.read(archive.namelist()[0]), has_header=False).to_numpy()
            date = np.datetime64("{}{}{}{}-{}{}-{}{}".format(*file.stem[-8:]), "s").astype(float)
            days.append([date + rows[:, 0] / 1000, rows[:, 1], rows[:, 2]])
        time_s, bid, ask = np.hstack(days)
        return cls(time_s, bid, ask, 1e-3 if bid[0] > 20 else 1e-5)

    @classmethod
    def made_up(cls, seed, days, spread_bp=0.8, volatility_bp=35, mid=1.3, tick=1e-5, wait_s=4):
        """Fat-tailed moves, in busy and calm spells. The spread wanders, and is wider when busy."""
        random, count = np.random.default_rng(seed), round(days * DAY_S / wait_s)
        time_s = MONDAY_S + np.sort(random.uniform(0, days * DAY_S, count)).round(3)
        busy = 0.4 * wander(random, count, 3600 / wait_s)
        moves = random.standard_t(4, count) * np.exp(busy)
        mids = mid * np.exp(
            np.cumsum(moves / moves.std()) * volatility_bp * (wait_s / DAY_S) ** 0.5 / 1e4
        )
        wide = 0.3 * busy + 0.15 * (wander(random, count, 5) + wander(random, count, 600 / wait_s))
        half = mids * spread_bp * np.exp(wide) / 2e4
        bid = np.rint((mids - half) / tick)
        ask = np.maximum(np.rint((mids + half) / tick), bid + 1)
        return cls(time_s, (bid * tick).round(10), (ask * tick).round(10), tick)

    @cached_property
    def mid(self):
        return ((self.bid + self.ask) / 2).round(10)

    @cached_property
    def spread_bp(self):
        return np.maximum(1e4 * (self.ask - self.bid) / self.mid, 0)

    @cached_property
    def volatility_bp(self):
        """What a live caller would pass."""
        trailing = lastlook.TrailingVolatility(40)
        ticks = zip(self.time_s.tolist(), self.mid.tolist(), strict=True)
        return np.array([trailing.update(*tick) for tick in ticks])

    @cached_property
    def stands_s(self):
        """How long each tick stands. A silence of 15 minutes is a closure, and counts as none."""
        waits_s = np.diff(self.time_s, append=self.time_s[-1])
        return waits_s * (waits_s <= 900)

    def usual(self, values):
        """The median over time."""
        return float(np.quantile(values, 0.5, weights=self.stands_s, method="inverted_cdf"))

    def open_days(self, time_s):
        """How long the market has been open by each time."""
        return np.interp(time_s, self.time_s, np.cumsum(self.stands_s) - self.stands_s) / DAY_S

    def weeks_later(self, weeks):
        later = replace(self, time_s=self.time_s + 7 * DAY_S * weeks)
        vars(later)["volatility_bp"] = self.volatility_bp
        return later

    def frame(self):
        return pl.DataFrame({"time": dates(self.time_s), "bid": self.bid, "ask": self.ask})

    def at(self, time_s):
        return np.maximum(np.searchsorted(self.time_s, time_s, side="right") - 1, 0)

    def fall_bp(self, start_s, end_s):
        return 1e4 * (1 - self.mid[self.at(end_s)] / self.mid[self.at(start_s)])


def read_days():
    """The days to calibrate on and the days to replay, or None without real ticks."""
    files = sorted(Path(os.environ.get("LASTLOOK_TICKS", "unset")).glob("*.zip"))
    if len(files) <= FITTED_DAYS:
        return None
    return Prices.read(files[:FITTED_DAYS]), Prices.read(files[FITTED_DAYS:])


def wander(random, count, memory):
    """Standard normal values, each much like those of the last `memory` steps."""
    kept = np.exp(-1 / memory)
    shocks = random.normal(0, (1 - kept**2) ** 0.5, count)
    return lfilter([1], [1, -kept], shocks, zi=[kept * random.normal()])[0]


def dates(time_s):
    return np.rint(time_s * 1e6).astype("M8[us]")
