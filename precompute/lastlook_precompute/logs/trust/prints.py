"""Ticks whose mid is not the market's price. News differs from them in that the price stays."""

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook_precompute.logs.timing import HOUR_NS, MINUTE_NS, Times
from lastlook_precompute.logs.trust.usual import minute_move, windows_around

SPIKE = 0.01  # a move this large is a leap in any market
_LONGEST_SPIKE_MINUTES = 30
_MOST_LEAPS = 20  # in one spike
_WIDE = 3  # times the usual spread
_AROUND_NS = np.arange(-2 * HOUR_NS, 2 * HOUR_NS + 1, 5 * MINUTE_NS)

Places = NDArray[np.intp]


def find_spikes(
    time_ns: Times, mid: Floats, changes: Places, large: Places, spread: float
) -> list[slice]:
    """The rows between a leap of the mid and the leaps that undo it.

    A leap is one move that is over 3 times a usual minute's, twice the `spread`, and 8 times most
    moves near it. It must be undone within a minute, or before the market would drift half as far.
    The mid changes after the rows `changes`, of which only the `large` ones are considered.
    """

    def move(rows: Places) -> Floats:
        return np.log(mid[rows + 1] / mid[rows])

    minute = minute_move(time_ns, mid)
    leaps = large[np.abs(move(large)) > min(max(3 * minute, 2 * spread), SPIKE)]
    if len(leaps) < 2:
        return []
    windows, own = windows_around(changes, np.searchsorted(changes, leaps), 40)
    nearby = np.quantile(np.abs(move(windows)), 0.75, axis=1, method="lower")[own]
    leaps = leaps[np.abs(move(leaps)) > np.minimum(8 * nearby, SPIKE)]
    nth_change, sizes = np.searchsorted(changes, leaps).tolist(), move(leaps).tolist()
    leapt_ns, spikes, first = time_ns[leaps + 1].tolist(), [], 0
    while first < len(leaps):
        back, furthest, off = None, abs(sizes[first]), sizes[first]
        for last in range(first + 1, min(first + _MOST_LEAPS, len(leaps))):
            follows = nth_change[last] == nth_change[last - 1] + 1
            minutes = min(max((furthest / (2 * minute or SPIKE)) ** 2, 1), _LONGEST_SPIKE_MINUTES)
            is_late = not follows and leapt_ns[last] - leapt_ns[first] > minutes * MINUTE_NS
            # Once the mid is nearly back, only a leap that finishes the return belongs here.
            if is_late or (back and not (follows and abs(off + sizes[last]) < abs(off))):
                break
            off += sizes[last]
            furthest = max(furthest, abs(off))
            back = last if abs(off) < furthest / 5 else None
        if back:
            spikes.append(slice(leaps[first] + 1, leaps[back] + 1))
        first = (back or first) + 1
    return spikes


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
    is_dragged = np.logical_or.reduceat(strayed > np.maximum(0.4 * half, least), starts) & ~is_news

    held = wide[is_dragged[stretch]]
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
    return wide.compress(spread_bp[wide] > _WIDE * nearby_bp[period])
