"""What is usual for a feed, by measures that its faults hardly change."""

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook_precompute.logs.timing import MINUTE_NS, Times


def usual_size(moves: Floats) -> float:
    """The standard deviation of normal moves, from the size that one in ten exceeds."""
    return float(np.quantile(np.abs(moves), 0.9) / 1.645) if len(moves) else 0.0


def minute_move(time_ns: Times, mid: Floats) -> float:
    """How far the mid usually moves in a minute in which it moves, as a fraction of itself."""
    starts_ns = np.linspace(time_ns[0], time_ns[-1], 5000).astype(np.int64)
    rows = np.searchsorted(time_ns, [starts_ns, starts_ns + MINUTE_NS], side="right") - 1
    before, after = mid[rows.clip(0)]
    return usual_size(np.log(after / before)[after != before])


def quantile_around(
    values: NDArray[np.number], places: NDArray[np.intp], count: int, share: float
) -> Floats:
    """For each place, the quantile of about `count` values around it."""
    count = min(count, len(values))
    # Neighbouring places share a window, which bounds the work.
    step = count // 4 + 1
    starts = (places // step * step + (step - count) // 2).clip(0, len(values) - count)
    starts, window = np.unique(starts, return_inverse=True)
    windows = np.lib.stride_tricks.sliding_window_view(values, count)[starts]
    return np.quantile(windows, share, axis=1, method="lower").astype(float)[window]
