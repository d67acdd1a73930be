"""The times at which a feed had no live price.

A gap or a frozen feed has no new price for over a minute, and for 6 times the wait that one in 20
nearby exceeds. A feed that only flickers, by a small share of its usual move, is closed too.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from lastlook.tables.table import Floats
from lastlook.volatility import CLOSURE_S
from lastlook_precompute.logs.layout.zones import trade_days
from lastlook_precompute.logs.timing import HOUR_NS, MINUTE_NS, SECOND_NS, Mask, Times
from lastlook_precompute.logs.trust.usual import usual_size, windows_around

_NEIGHBOURS = 200  # the waits that show a feed's pace at some time
_IDLE_MINUTES = (20, 80, 320, 1280)
_IDLE_SHARE = 1 / 30  # of the usual move. A quiet night still has a tenth or more
_WEEKEND_SHARE = 1 / 3


@dataclass(frozen=True)
class Closures:
    """Rows of two times, in order: that of the last live price, and that of the next."""

    spans_ns: Times
    silent_ns: Times  # those, or the parts of them, in which no tick came

    def __str__(self) -> str:
        """Such as `48 h with no ticks, 75 min with the mid stuck`."""
        silent_ns = np.diff(self.silent_ns).sum()
        times_ns = {
            "with no ticks": silent_ns,
            "with the mid stuck": np.diff(self.spans_ns).sum() - silent_ns,
        }
        return " and ".join(f"{_duration(ns)} {why}" for why, ns in times_ns.items() if ns)


def find_closures(time_ns: Times, mid: Floats) -> Closures:
    silent, is_alive = _long_waits(time_ns), is_change(mid)
    # A stuck feed may flip between two prices. That counts as a repeat, unless it is the usual way
    # of the feed, as with a peg.
    changes = np.flatnonzero(is_alive)
    changed = mid.take(changes)
    flips = changes[2:].compress(~_differ(changed[2:], changed[:-2]))
    if len(flips) < 0.75 * len(changes):
        is_alive[flips] = False
    del changes, changed, flips  # to free their memory
    # A repeat is a sign of life only next to a silence or at the log's end.
    is_alive[np.searchsorted(time_ns, silent)] = is_alive[-1] = True
    alive_ns = time_ns.compress(is_alive)
    stalls = _joined(np.concatenate([silent, _long_waits(alive_ns)]))
    idle = _idle_spans(time_ns, mid, alive_ns, stalls)
    return Closures(_joined(np.concatenate([stalls, idle])), silent)


def is_change(mid: Floats) -> Mask:
    return np.append(True, _differ(mid[1:], mid[:-1]))


def _differ(mid: Floats, other: Floats) -> Mask:
    """Equal mids from different bids and asks can differ in their last bit, which is no change."""
    moves = mid - other
    return np.abs(moves, out=moves) > 1e-13 * mid[:1]


def _long_waits(time_ns: Times) -> Times:
    """Waits of over a minute that are 6 times the wait that one in twenty near them exceeds.

    At a steady pace, one wait in 60 million is so long. Where long waits are too common for that
    test, as between the days of a short log, 15 minutes and 20 times one in ten will do.
    """
    waits_ns = np.diff(time_ns)
    if not len(long := np.flatnonzero(waits_ns > MINUTE_NS)):
        return np.empty((0, 2), np.int64)
    # A burst within one second counts as one tick.
    seconds = np.floor_divide(time_ns[1:], SECOND_NS, out=waits_ns)
    rows = np.flatnonzero(np.append(True, seconds[1:] != seconds[:-1]))
    windows, own = windows_around(rows, np.searchsorted(rows, long), _NEIGHBOURS)
    nearby_ns = time_ns[windows + 1] - time_ns[windows]
    rare_ns, common_ns = np.quantile(nearby_ns, [0.95, 0.9], axis=1, method="lower")
    longest_ns = np.minimum(6 * rare_ns, np.maximum(20 * common_ns, CLOSURE_S * SECOND_NS))
    rows = long[time_ns[long + 1] - time_ns[long] > longest_ns[own]]
    return np.column_stack([time_ns[rows], time_ns[rows + 1]])


def _idle_spans(time_ns: Times, mid: Floats, alive_ns: Times, stalls: Times) -> Times:
    """Where the mid keeps to a tiny part of its usual range, or to a small part at a weekend."""
    seen_ns = _first_of_each_minute(alive_ns)
    if len(seen_ns) <= (lag := 30):
        return np.empty((0, 2), np.int64)
    level = pl.Series(np.log(mid[np.searchsorted(time_ns, seen_ns, side="right") - 1]))
    stalled_ns = np.append(0, np.diff(stalls).cumsum())
    open_ns = pl.Series(seen_ns - stalled_ns[np.searchsorted(stalls[:, 1], seen_ns, side="right")])
    moves = (level.diff(lag) / open_ns.diff(lag).clip(MINUTE_NS).sqrt()).to_numpy()[lag:]
    is_weekend = (trade_days(seen_ns) + 3) % 7 >= 5  # 1970 began on a Thursday
    usual = usual_size(moves[~is_weekend[lag:]])
    at_weekends = usual_size(moves[is_weekend[lag:] & is_weekend[:-lag]])
    is_idle = is_weekend & (0 < at_weekends < _WEEKEND_SHARE * usual)
    ends = np.flatnonzero(is_idle)
    spans = [np.column_stack([ends - 1, ends + 1])]
    for count in _IDLE_MINUTES:
        width = level.rolling_max(count) - level.rolling_min(count)
        ends = (width < _IDLE_SHARE * usual * open_ns.diff(count - 1).sqrt()).arg_true().to_numpy()
        # A minute more at each end takes in the jump with which the market comes back.
        spans.append(np.column_stack([ends.astype(int) - count, ends + 1]))
    return _joined(np.append(seen_ns, time_ns[-1])[np.concatenate(spans).clip(0)])


def _first_of_each_minute(time_ns: Times) -> Times:
    if (time_ns[-1] - time_ns[0]) // MINUTE_NS < len(time_ns):  # then a search is quicker
        minutes_ns = np.arange(time_ns[0], time_ns[-1], MINUTE_NS)
        time_ns = time_ns[np.searchsorted(time_ns, minutes_ns)]
    return time_ns[np.diff((time_ns - time_ns[:1]) // MINUTE_NS, prepend=-1) > 0]


def _joined(spans_ns: Times) -> Times:
    starts, ends = np.sort(spans_ns, axis=0).T
    is_last = ends <= np.append(starts[1:], ends[-1:])
    return np.column_stack([starts[np.roll(is_last, 1)], ends[is_last]])


def _duration(ns: int) -> str:
    return f"{ns / HOUR_NS:,.1f} h" if ns >= 2 * HOUR_NS else f"{ns / MINUTE_NS:.3g} min"
