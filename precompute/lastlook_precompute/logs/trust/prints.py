"""Ticks whose mid is not the market's price. News differs from them in that the price stays.

A spike is one move of over 3 times a usual minute's, undone too soon for drift and within 30
minutes, or within a minute of the feed's starting or stopping. The roll is a spread over 3 times
that of the hours around, which drags the mid; news takes both sides past the old mid.
"""

from bisect import bisect_right
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook.volatility import CLOSURE_S
from lastlook_precompute.logs.timing import HOUR_NS, MINUTE_NS, SECOND_NS, Places, Times
from lastlook_precompute.logs.trust.usual import minute_move, windows_around

SPIKE = 0.01  # a move this large is a leap in any market
_LONGEST_SPIKE_MINUTES = 30
_MOST_LEAPS = 50  # in one spike
_WIDE = 3  # times the usual spread
_ALWAYS_WIDE = 20  # even if it lasts for hours
_AROUND_NS = np.arange(-2 * HOUR_NS, 2 * HOUR_NS + 1, 5 * MINUTE_NS)


class _Leap(NamedTuple):
    row: int  # the first at the new level
    time_ns: int
    size: float
    nth_change: int
    ends_silence: bool  # it follows a wait long enough for the market to have moved that far


def find_spikes(
    time_ns: Times, mid: Floats, changes: Places, large: Places, spread: float
) -> list[slice]:
    """The rows between a leap of the mid and the leaps that undo it.

    A leap is one move of over 3 times a usual minute's, twice the `spread`, and 14 times the median
    move near it. The mid changes after the rows `changes`, of which only the `large` may be leaps.
    """

    def move(rows: Places) -> Floats:
        return np.log(mid[rows + 1] / mid[rows])

    def wait_ns(rows: Places) -> Times:
        return time_ns[rows + 1] - time_ns[rows]

    minute = minute_move(time_ns, mid)
    rows = large[np.abs(move(large)) > min(max(3 * minute, 2 * spread), SPIKE)]
    windows, own = windows_around(changes, nth := np.searchsorted(changes, rows), 100)
    is_leap = np.abs(move(rows)) > np.minimum(14 * np.median(abs(move(windows)), 1)[own], SPIKE)
    ends_silence = wait_ns(rows) > np.maximum(5 * np.median(wait_ns(windows), 1)[own], MINUTE_NS)
    ends_silence &= np.abs(move(rows)) < 20 * minute * np.sqrt(wait_ns(rows) / MINUTE_NS)
    columns = (rows + 1, time_ns[rows + 1], move(rows), nth, ends_silence)
    leaps, spikes = list(map(_Leap, *(column[is_leap].tolist() for column in columns))), []
    # The shortest first, so that the time between two spikes is not taken for one.
    for most_minutes in (0, 1, _LONGEST_SPIKE_MINUTES):
        first, unpaired = 0, []
        while first < len(leaps):
            if count := _undone_after(leaps[first : first + _MOST_LEAPS], minute, most_minutes):
                spikes.append(slice(leaps[first].row, leaps[first + count].row))
            else:
                unpaired.append(leaps[first])
            first += count + 1
        leaps = unpaired
    if leaps and leaps[0].nth_change < 3 and len(changes) > 100:  # the log starts in a spike
        spikes.append(slice(leaps.pop(0).row))
    return spikes + _spikes_at_edges(time_ns, [x.row for x in leaps if not x.ends_silence])


def _spikes_at_edges(time_ns: Times, leap_rows: list[int]) -> list[slice]:
    """Where the feed starts or stops, as at a weekend, only one of a spike's leaps shows.

    Such a leap may be news instead, but then only a minute or ten ticks are lost.
    """
    if not leap_rows:
        return []
    silences = np.flatnonzero(np.diff(time_ns) > CLOSURE_S * SECOND_NS)
    edges, spikes = [0, *(silences + 1), len(time_ns)], []
    for row in leap_rows:
        start, end = edges[(after := bisect_right(edges, row)) - 1], edges[after]
        for first, stop in ((start, row), (row, end)):
            is_brief = stop - first <= 10 or time_ns[stop - 1] - time_ns[first] < MINUTE_NS
            if is_brief and 0 < stop - first < (end - start) / 100:
                spikes.append(slice(first, stop))
    return spikes


def _undone_after(leaps: list[_Leap], minute: float, most_minutes: int) -> int:
    """How many further leaps undo the first, or 0 if they do not.

    Each must be the next change, or come before the market would have drifted half as far.
    """
    count, off, furthest = 0, leaps[0].size, abs(leaps[0].size)
    for number, (before, leap) in enumerate(pairwise(leaps), 1):
        follows = leap.nth_change == before.nth_change + 1
        minutes = min((furthest / (2 * minute or SPIKE)) ** 2, most_minutes)
        is_late = leap.time_ns - leaps[0].time_ns > minutes * MINUTE_NS
        is_late |= leaps[0].ends_silence and leap.ends_silence
        # Once the mid is nearly back, only a leap that finishes the return belongs here.
        if (is_late and not follows) or (
            count and not (follows and abs(off + leap.size) < abs(off))
        ):
            break
        off += leap.size
        furthest = max(furthest, abs(off))
        count = number if abs(off) < furthest / 5 else 0
    return count


def hold_mid_while_wide(time_ns: Times, mid: Floats, spread: NDArray[np.float32]) -> int:
    """Where a wide spread drags the mid about, as at the roll, put the mid before in its place.

    `spread` is in bp. Returns the number of ticks whose mid was changed.
    """
    minute = minute_move(time_ns, mid)
    wide = _wide_ticks(time_ns, spread, 2e4 * minute)
    if not 0 < len(wide) < len(mid):
        return 0
    # A stretch is wide ticks that follow each other, or come within half a minute.
    is_first = np.append(True, (np.diff(wide) > 1) & (np.diff(time_ns[wide]) > MINUTE_NS / 2))
    starts, stretch = np.flatnonzero(is_first), is_first.cumsum() - 1
    first, last = wide[starts], np.maximum.reduceat(wide, starts)
    before, after = np.where(first > 0, first - 1, last + 1), last + 1
    before, after = before.clip(max=len(mid) - 1), np.where(after < len(mid), after, before)
    rise, net = mid[wide] / mid[before][stretch] - 1, mid[after] / mid[before] - 1
    half = spread[wide] / 2e4
    half_widest = np.maximum.reduceat(half, starts)

    # News takes both the bid and the ask well past the mid before it.
    minutes = (time_ns[last] - time_ns[first]) / MINUTE_NS
    passed = np.maximum(np.maximum.reduceat(np.abs(rise) - half, starts), np.abs(net))
    is_news = passed > np.maximum(4 * minute * np.sqrt(minutes + 1), half_widest)
    # A spread that widens evenly leaves the mid between where it was and where it will be.
    strayed = np.abs(rise - net[stretch] / 2) - np.abs(net[stretch]) / 2
    least = np.where(minutes < 2, 5 * minute, 0)[stretch]  # small news shakes it for a moment
    is_astray = strayed > np.maximum(0.4 * half, least)
    # A spread that widens unevenly makes the mid jump, further than the market does in a minute.
    step, waited = mid[wide] / mid[wide - 1] - 1, (time_ns[wide] - time_ns[wide - 1]) / MINUTE_NS
    is_leap = np.abs(step) > np.maximum(2.5 * minute * np.sqrt(waited.clip(1)), least)
    is_astray |= is_leap & (wide > 0) & (minutes >= 2)[stretch]
    is_dragged = np.logical_or.reduceat(is_astray, starts) & ~is_news

    held = wide[is_dragged[stretch]]
    # Where most ticks are wide, the few between them are too sparse to mark a price by.
    is_solid = is_dragged & (np.diff(starts, append=len(wide)) > (last - first) / 2)
    held = np.unique(np.concatenate([held, *map(np.arange, first[is_solid], last[is_solid])]))
    sound = np.maximum.accumulate(np.where(np.diff(held, prepend=-2) > 1, held - 1, -1))
    mid[held] = mid[np.where(sound < 0, before[0], sound)]
    return len(held)


def _wide_ticks(time_ns: Times, spread_bp: NDArray[np.float32], least_bp: float) -> Places:
    """Those far wider than is usual, both in the whole log and in the two hours either side."""
    usual_bp = np.median(spread_bp[:: len(spread_bp) // 10_000 + 1])
    wide = np.flatnonzero(spread_bp > max(_WIDE * usual_bp, usual_bp + least_bp))
    _, firsts, period = np.unique(
        time_ns[wide] // (5 * MINUTE_NS), return_index=True, return_inverse=True
    )
    around_ns = time_ns[wide[firsts], None] + _AROUND_NS
    rows = np.searchsorted(time_ns, around_ns, side="right") - 1
    is_live = (rows >= 0) & (around_ns - time_ns[rows] < 15 * MINUTE_NS)
    nearby_bp = np.nanmedian(np.where(is_live, spread_bp[rows], np.nan), axis=1)
    return wide.compress(
        spread_bp[wide] > np.minimum(_WIDE * nearby_bp, _ALWAYS_WIDE * usual_bp or np.inf)[period]
    )
