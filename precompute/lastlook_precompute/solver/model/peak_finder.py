"""The inner loop of `several_peaks`, which is compiled: where each cell's slope turns negative."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats

# gain·odds is far quicker than exp(log gain + log odds), but either factor can overflow. So gains
# are clipped, and odds past their bound take the slow way. The gains' bound is the wider, so a
# clipped gain still gives a product that is huge or negligible, as the true one is.
_MAX_LOG_ODDS, _MAX_LOG_GAIN = 300.0, 400.0
_E = math.e  # Cython turns a power into C, but not a call of `math.exp`
_BLOCK = 256  # cells that are bisected side by side, so that the processor can overlap their work


class SlopeCurve:
    """At each point of a curve, a cell's slope is height − level + gain·odds.

    The cells fall in equal groups. Each group has a row of heights and of log gains, by point, and
    of turns: the curve's ends, and points between which its slopes do not change direction.
    `points` has a row for each point: the tolerance, the chance B of acceptance, the slippage kept
    and the edge.
    """

    def __init__(
        self, points: Floats, heights: Floats, log_gains: Floats, turns: NDArray[np.int64]
    ) -> None:
        fit = heights.size == log_gains.size == len(turns) * len(points) and points.shape[1] == 4
        if not fit or (np.diff(turns, prepend=0, append=len(points) - 1) < 0).any():
            raise ValueError("each group needs a height at every point, and its turns in order")
        gains = np.exp(np.clip(log_gains, -_MAX_LOG_GAIN, _MAX_LOG_GAIN))
        self.points, self.turns = _flat(points), _flat(turns)
        self.heights, self.log_gains, self.gains = map(_flat, (heights, log_gains, gains))
        self.groups, self.turn_count = turns.shape
        self.point_count = len(points)

    def peaks(self, levels: Floats, log_odds: Floats | None) -> tuple[NDArray[np.int64], Floats]:
        """How many peaks each cell has, and the tolerance, B and the slippage kept at each.

        Those are by (peak, 3, cell), and unset past a cell's count. That is never 0, since the
        curve's ends can be peaks.
        """
        if levels.size % self.groups or (log_odds is not None and log_odds.size != levels.size):
            raise ValueError("each group needs as many cells, each with a level and odds")
        counts = np.zeros(levels.size, np.int64)
        peaks = np.empty((self.turn_count // 2 + 1, 3, levels.size))
        search = _PeakSearch(self, levels, log_odds, counts, peaks)
        each = levels.size // self.groups
        for group in range(self.groups):
            end = (group + 1) * each
            for start in range(group * each, end, _BLOCK):
                count = search.bracket(group, start, min(start + _BLOCK, end))
                search.bisect(count)
                search.record(group, count)
        return counts, peaks


class _PeakSearch:
    """A bracket is a cell, and a run of points in which its slope turns negative."""

    def __init__(
        self,
        slopes: SlopeCurve,
        levels: Floats,
        log_odds: Floats | None,
        counts: NDArray[np.int64],
        peaks: Floats,
    ) -> None:
        if log_odds is None:
            odds = log_odds = np.zeros(levels.size)
        else:
            odds = np.exp(np.minimum(log_odds, _MAX_LOG_ODDS))
        self._slopes, self._counts, self._peaks = slopes, _flat(counts), _flat(peaks)
        self._levels, self._odds, self._log_odds = _flat(levels), _flat(odds), _flat(log_odds)
        brackets = np.empty((3, len(peaks) * _BLOCK), np.int64)
        self._cells, self._lows, self._widths = map(_flat, brackets)

    def bracket(self, group: int, start: int, end: int) -> int:
        """Find these cells' brackets, and return how many there are."""
        turn_count, origin = self._slopes.turn_count, group * self._slopes.point_count
        count = 0
        for cell in range(start, end):
            low, was_falling = origin, False
            for turn in range(turn_count + 1):
                high, is_falling = low, True  # past the end
                if turn < turn_count:
                    high = origin + self._slopes.turns[group * turn_count + turn]
                    is_falling = self._slope(cell, high) < 0
                if is_falling and not was_falling:
                    self._cells[count], self._lows[count] = cell, low
                    self._widths[count] = high - low
                    count += 1
                low, was_falling = high, is_falling
        return count

    def bisect(self, count: int) -> None:
        """Narrow each bracket to one step of the curve, unless it is only an end."""
        is_wide = True
        while is_wide:
            is_wide = False
            for at in range(count):
                half = self._widths[at] >> 1
                is_rising = self._slope(self._cells[at], self._lows[at] + half) >= 0
                self._lows[at] += half * is_rising  # a branch would be mispredicted
                self._widths[at] -= half
                is_wide |= self._widths[at] > 1

    def record(self, group: int, count: int) -> None:
        cell_count = len(self._levels)
        for at in range(count):
            cell, low, share = self._cells[at], self._lows[at], 0.0
            before, after = self._slope(cell, low), self._slope(cell, low + self._widths[at])
            if after < 0 <= before:
                share = before / (before - after)
            place = 3 * self._counts[cell] * cell_count + cell
            tolerance, accepted, kept = self._between(low - group * self._slopes.point_count, share)
            self._peaks[place], self._peaks[place + cell_count] = tolerance, accepted
            self._peaks[place + 2 * cell_count] = kept
            self._counts[cell] += 1

    def _slope(self, cell: int, place: int) -> float:
        gained = self._slopes.gains[place] * self._odds[cell]
        if abs(self._log_odds[cell]) > _MAX_LOG_ODDS:
            gained = _E ** min(self._slopes.log_gains[place] + self._log_odds[cell], _MAX_LOG_GAIN)
        slope: float = self._slopes.heights[place] - self._levels[cell] + gained
        return slope

    def _between(self, point: int, share: float) -> tuple[float, float, float]:
        """The tolerance, B and the slippage kept, a `share` of the way to the next point."""
        start, end = self._point(point), self._point(point + (share > 0))
        # What is kept falls by the edge for each unit of B, so it bends as the edge changes.
        bend = (1 - share) * (end[1] - start[1]) * (end[3] - start[3]) / 2
        return (
            start[0] + share * (end[0] - start[0]),
            start[1] + share * (end[1] - start[1]),
            start[2] + share * (end[2] - start[2] + bend),
        )

    def _point(self, point: int) -> tuple[float, float, float, float]:
        own, at = self._slopes, 4 * point
        return own.points[at], own.points[at + 1], own.points[at + 2], own.points[at + 3]


def _flat(array: NDArray[Any]) -> Any:
    """Plain Python reads a memoryview several times as fast as an array."""
    return array.ravel().data
