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
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import SECOND_NS, Ticks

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
        self.path = MidPath(ticks)
        self.at, self.covers = self.path.at, self.path.hours.cover

    def moves_bp(self, start_ns: Times, end_ns: Times, sign: Signs) -> Floats:
        """The mid's move in the dealer's favour, or NaN where the ticks do not cover it."""
        return np.asarray(sign * self.path.moves_bp(start_ns, end_ns))

    def markouts_bp(self, time_ns: Times, sign: Signs, horizon_s: float) -> Floats:
        """Each request's mark-out. NaN if the ticks end or the market closes within the horizon."""
        return self.moves_bp(time_ns, time_ns + round(horizon_s * SECOND_NS), -sign)

    def still_moving_bp(self, time_ns: Times, sign: Signs, horizon_s: float) -> Mean | None:
        """What the second half of the horizon adds to the mean mark-out, if that is clear."""
        halfway_ns = time_ns + round(horizon_s / 2 * SECOND_NS)
        late = mean_of(self.markouts_bp(halfway_ns, sign, horizon_s / 2), time_ns, horizon_s)
        return late if late.is_clearly_not_zero() else None
