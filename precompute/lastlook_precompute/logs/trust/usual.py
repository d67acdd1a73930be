"""What is usual for a feed, by measures that its faults hardly change."""

import numpy as np

from lastlook.tables.table import Floats
from lastlook_precompute.logs.timing import MINUTE_NS, Places, Times


def usual_size(moves: Floats) -> float:
    """The standard deviation of normal moves, from the size that one in ten exceeds."""
    return float(np.quantile(np.abs(moves), 0.9) / 1.645) if len(moves) else 0.0


def minute_move(time_ns: Times, mid: Floats) -> float:
    """How far the mid usually moves in a minute in which it moves, as a fraction of itself."""
    starts_ns = np.linspace(time_ns[0], time_ns[-1], 5000).astype(np.int64)
    rows = np.searchsorted(time_ns, [starts_ns, starts_ns + MINUTE_NS], side="right") - 1
    before, after = mid[rows.clip(0)]
    return usual_size(np.log(after / before)[after != before])


def windows_around(values: Times, places: Times, count: int) -> tuple[Times, Places]:
    """Rows of `count` values, and the row around each place. Places that are near share one."""
    count = min(count, len(values))
    step = count // 4 + 1
    starts = (places // step * step + (step - count) // 2).clip(0, len(values) - count)
    starts, row = np.unique(starts, return_inverse=True)
    return np.lib.stride_tricks.sliding_window_view(values, count)[starts], row
