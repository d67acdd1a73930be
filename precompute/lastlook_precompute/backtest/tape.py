"""The file's prices, on a clock that stops while the market is closed."""

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook.volatility import STEP_S
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import DAY_NS, SECOND_NS, Ticks
from lastlook_precompute.simulate.clients import Indices

Times = NDArray[np.int64]  # nanoseconds of open market since the first tick

FEED_STEP_NS = STEP_S * SECOND_NS


class Tape:
    """The ticks at which the mid changed. Neither a closure's time nor its jump counts."""

    def __init__(self, ticks: Ticks) -> None:
        self.path = MidPath(ticks)
        self.volatility_bp, changes = self.path.volatility.bp, self.path.changes()
        self.logged_ns, self.mid, closed = changes
        self.time_ns, moves_bp = changes.clock_ns, changes.move_bp
        self.end_ns = int(self.time_ns[-1])
        self.days = self.end_ns / DAY_NS
        self.openings_ns = np.append(0, self.time_ns[closed])
        self.level_bp: Floats = np.cumsum(moves_bp)
        # Squared moves give the timing of the variance. Their total is rescaled to the measured
        # volatility, which allows for the bounce between bid and ask.
        squares = np.cumsum(moves_bp**2)
        self.variance_bp2: Floats = squares * (self.volatility_bp**2 * self.days / squares[-1])

    def tick_at(self, time_ns: Times) -> Indices:
        return np.maximum(np.searchsorted(self.time_ns, time_ns, side="right") - 1, 0)

    def open_for_ns(self, time_ns: Times) -> Times:
        """How long the market has been open at each time."""
        opening = np.searchsorted(self.openings_ns, time_ns, side="right") - 1
        return np.asarray(time_ns - self.openings_ns[opening])


class VolatilityFeed:
    """`TrailingVolatility` on the tape's clock. `bp` is its value once in every step."""

    def __init__(self, tape: Tape, first_bp: float) -> None:
        self._tape, self._path = tape, tape.path.trailing_volatility(first_bp)
        self.time_ns: Times = np.arange(0, tape.end_ns + 1, FEED_STEP_NS)
        self.bp = self.at(self.time_ns)

    def at(self, time_ns: Times) -> Floats:
        tape, tick = self._tape, self._tape.tick_at(time_ns)
        return self._path.at(tape.logged_ns[tick] + (time_ns - tape.time_ns[tick]))

    def during(self, start_ns: int, end_ns: int) -> Floats:
        return self.bp[max(start_ns, 0) // FEED_STEP_NS : end_ns // FEED_STEP_NS + 2]
