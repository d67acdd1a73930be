"""The real prices, on a clock that stops while the market is closed."""

import numpy as np
from numpy.typing import NDArray

from lastlook.table import Floats
from lastlook_precompute.logs import Ticks
from lastlook_precompute.logs.silences import DAY_NS, SECOND_NS, longest_wait_ns
from lastlook_precompute.logs.volatility import MIN_CLOSURE_S, measure_volatility
from lastlook_precompute.simulate.market import Indices

Times = NDArray[np.int64]  # nanoseconds of open market since the first tick

FEED_STEP_NS = 30 * SECOND_NS  # long enough that bid-ask bounce adds little
FEED_HALF_LIFE_NS = 900 * SECOND_NS
FEED_START_STEPS = 10


class Tape:
    """The ticks at which the mid changed. Neither a closure's time nor its jump counts."""

    def __init__(self, ticks: Ticks) -> None:
        self.volatility_bp = measure_volatility(ticks.time_ns, ticks.mid).bp
        changed = np.diff(ticks.mid, prepend=np.nan) != 0
        self.mid = ticks.mid[changed]
        waits = np.diff(ticks.time_ns[changed], prepend=ticks.time_ns[0])
        closed = waits > longest_wait_ns(waits, MIN_CLOSURE_S)
        moves_bp = 1e4 * np.diff(np.log(self.mid), prepend=np.log(self.mid[0])) * ~closed
        self.time_ns: Times = np.cumsum(waits * ~closed)
        self.end_ns = int(self.time_ns[-1])
        self.days = self.end_ns / DAY_NS
        self.openings_ns = np.append(0, self.time_ns[closed])
        self.level_bp: Floats = np.cumsum(moves_bp)
        # Squared moves say when the variance came, and the measure that allows for bounce how much.
        squares = np.cumsum(moves_bp**2)
        self.variance_bp2: Floats = squares * (self.volatility_bp**2 * self.days / squares[-1])

    def tick_at(self, time_ns: Times) -> Indices:
        return np.maximum(np.searchsorted(self.time_ns, time_ns, side="right") - 1, 0)

    def open_for_ns(self, time_ns: Times) -> Times:
        """How long the market has been open at each time."""
        opening = np.searchsorted(self.openings_ns, time_ns, side="right") - 1
        return np.asarray(time_ns - self.openings_ns[opening])


class VolatilityFeed:
    """A trailing estimate in bp per root day, which at each time has seen only earlier ticks."""

    def __init__(self, tape: Tape, first_bp: float) -> None:
        self.time_ns: Times = np.arange(0, tape.end_ns + 1, FEED_STEP_NS)
        moves_bp = np.diff(tape.level_bp[tape.tick_at(self.time_ns)])
        keep = 0.5 ** (FEED_STEP_NS / FEED_HALF_LIFE_NS)
        squares = steps = 0.0
        variances = [0.0]
        for move_bp in moves_bp.tolist():
            squares, steps = keep * squares + move_bp**2, keep * steps + 1
            variances.append(squares / steps)
        self.bp: Floats = np.sqrt(np.array(variances) * DAY_NS / FEED_STEP_NS)
        self.bp[:FEED_START_STEPS] = first_bp

    def at(self, time_ns: Times) -> Floats:
        return self.bp[time_ns // FEED_STEP_NS]

    def during(self, start_ns: int, end_ns: int) -> Floats:
        return self.bp[max(start_ns, 0) // FEED_STEP_NS : end_ns // FEED_STEP_NS + 1]
