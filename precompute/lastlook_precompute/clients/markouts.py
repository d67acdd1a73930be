"""How the mid moved just before each request, and after it.

`sign` is +1 for a request on the dealer's bid and -1 for one on the ask. As in a config, a mark is
positive when it favours the dealer, and a mark-out is positive when it goes against the dealer.
"""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lastlook.errors import LastlookError
from lastlook.tables.table import Floats
from lastlook_precompute.clients.means import Mean, mean_of
from lastlook_precompute.logs import SECOND_NS, Ticks
from lastlook_precompute.logs.silences import market_closures

MARKOUT_S = 60.0
SHORTEST_MARKOUT_S = 0.1
LONGEST_MARKOUT_S = 3600.0

Times = NDArray[np.int64]
Signs = NDArray[Any]


def check_horizon(markout_s: object) -> float:
    is_number = isinstance(markout_s, Real) and not isinstance(markout_s, bool)
    if is_number and SHORTEST_MARKOUT_S <= (seconds := float(str(markout_s))) <= LONGEST_MARKOUT_S:
        return seconds
    raise LastlookError(
        f"--markout-s is {markout_s!r:.40}. Give a number of seconds from {SHORTEST_MARKOUT_S:g} "
        f"to {LONGEST_MARKOUT_S:g}, such as {MARKOUT_S:g}."
    )


class Mids:
    """The mid at any time, and the stretches of time in which the market was open."""

    def __init__(self, ticks: Ticks) -> None:
        self._ticks = ticks
        waits_ns = np.diff(ticks.time_ns)
        closes = np.flatnonzero(market_closures(waits_ns))
        self._opens_ns = ticks.time_ns[np.append(0, closes + 1)]
        self._closes_ns = ticks.time_ns[np.append(closes, -1)]

    def at(self, time_ns: Times) -> Floats:
        """The last mid at or before each time."""
        if not len(time_ns):
            return np.zeros(0)
        # A search is far quicker among only the ticks that these times span.
        first, last = self._ticks.index_at(np.array([time_ns.min(), time_ns.max()]))
        among = self._ticks.time_ns[first + 1 : last + 1]
        return np.asarray(self._ticks.mid[first + np.searchsorted(among, time_ns, side="right")])

    def covers(self, start_ns: Times, end_ns: Times) -> NDArray[np.bool_]:
        """Whether the ticks run from each start to its end, with no closure between."""
        stretch = np.searchsorted(self._opens_ns, start_ns, side="right") - 1
        return np.asarray((stretch >= 0) & (end_ns <= self._closes_ns[stretch]))

    def moves_bp(self, start_ns: Times, end_ns: Times, sign: Signs) -> Floats:
        """The mid's move in the dealer's favour, or NaN where the ticks do not cover it."""
        move_bp = 1e4 * sign * (self.at(end_ns) / self.at(start_ns) - 1)
        # Equal mids from different bids and asks can differ in their last bit.
        return np.where(self.covers(start_ns, end_ns), move_bp.round(8), np.nan)

    def markouts_bp(self, time_ns: Times, sign: Signs, horizon_s: float) -> Floats:
        """Each request's mark-out. NaN if the ticks end or the market closes within the horizon."""
        return self.moves_bp(time_ns, time_ns + round(horizon_s * SECOND_NS), -sign)

    def still_moving_bp(self, time_ns: Times, sign: Signs, horizon_s: float) -> Mean | None:
        """What the second half of the horizon adds to the mean mark-out, if that is clear."""
        halfway_ns = time_ns + round(horizon_s / 2 * SECOND_NS)
        late = mean_of(self.markouts_bp(halfway_ns, sign, horizon_s / 2), time_ns, horizon_s)
        return late if late.is_clearly_not_zero() else None
