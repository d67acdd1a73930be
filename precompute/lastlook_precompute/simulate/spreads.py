"""A market's spread through time: a daily cycle, spells of wide and narrow, and bursts at news.

The sizes below are rounded from eleven days of OANDA's EURUSD quotes, in May 2014.
"""

import numpy as np

from lastlook.tables.table import Floats

STEP_US = 10_000_000
_HOUR = 3_600_000_000 // STEP_US
# By the hour in UTC: tightest while London is open, and widest at New York's roll.
_CYCLE = {0: 1.1, 8: 0.93, 15: 0.93, 20.8: 1.0, 21: 1.6, 22: 1.4, 24: 1.1}
_SPELLS = {1: 0.09, _HOUR // 30: 0.08, _HOUR: 0.1}  # steps between draws, and their deviation
_NEWS_CHANCE = 0.2  # at each half hour from 06:00 to 16:00
_NEWS_PEAKS = (1, 14)  # the least and the most that news adds, in usual spreads


def spread_ratios(steps: int, random: np.random.Generator) -> Floats:
    """The spread over its usual, in whole tenths, for each STEP_US from midnight."""
    step = np.arange(steps)
    hour = step / _HOUR % 24
    ratios = np.interp(hour, list(_CYCLE), list(_CYCLE.values()))
    for length, deviation in _SPELLS.items():
        draws = random.normal(0, deviation, steps // length + 2)
        ratios *= np.exp(np.interp(step / length, np.arange(draws.size), draws))

    scheduled = step[(step % (_HOUR // 2) == 0) & (hour >= 6) & (hour <= 16)]
    for release in scheduled[random.random(scheduled.size) < _NEWS_CHANCE]:
        near = step[release - _HOUR // 2 : release + _HOUR // 2]
        peak = np.exp(random.uniform(*np.log(_NEWS_PEAKS)))
        ratios[near] += peak / (1 + np.abs(near - release)) ** 1.2
    return np.asarray(ratios.round(1))
