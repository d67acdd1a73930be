"""The file's market, on a clock that stops while the market is closed.

Every time in a backtest is on that clock: nanoseconds of open market since the first tick.
"""

import numpy as np

from lastlook.config.model import Config
from lastlook.tables.table import Floats
from lastlook.volatility import STEP_S
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import DAY_NS, SECOND_NS, Ticks, Times
from lastlook_precompute.simulate.clients import Indices

STEP_NS = STEP_S * SECOND_NS


class Tape:
    """The ticks at which the mid changed, and the trailing volatility as a caller would pass it."""

    def __init__(self, ticks: Ticks, config: Config) -> None:
        path = MidPath(ticks)
        self.volatility_bp, changes = path.volatility.bp, path.changes()
        self._logged_ns, self.mid, closed = changes
        self.time_ns, moves_bp = changes.clock_ns, changes.move_bp
        self.end_ns = int(self.time_ns[-1])
        self.days = self.end_ns / DAY_NS
        self.openings_ns = np.append(0, self.time_ns[closed])
        self.level_bp: Floats = np.cumsum(moves_bp)
        # Squared moves give the timing of the variance. Their total is rescaled to the measured
        # volatility, which allows for the bounce between bid and ask.
        squares = np.cumsum(moves_bp**2)
        self.variance_bp2: Floats = squares * (self.volatility_bp**2 * self.days / squares[-1])

        self._trailing = path.trailing_volatility(config.volatility_bp)
        self.steps_ns: Times = np.arange(0, self.end_ns + 1, STEP_NS)
        self.trailing_bp = self.trailing_at(self.steps_ns)
        self.market_keys = ("mid", "volatility_bp") if config.volatility_range_bp else ("mid",)

    def market_at(self, time_ns: Times) -> dict[str, Floats]:
        """The keys of `Market` that the model takes. Every quote and decision is given them all."""
        readers = {"mid": self.mid_at, "volatility_bp": self.trailing_at}
        return {key: readers[key](time_ns) for key in self.market_keys}

    def mid_at(self, time_ns: Times) -> Floats:
        return self.mid[self.tick_at(time_ns)]

    def trailing_at(self, time_ns: Times) -> Floats:
        tick = self.tick_at(time_ns)
        return self._trailing.at(self._logged_ns[tick] + (time_ns - self.time_ns[tick]))

    def trailing_during(self, start_ns: int, end_ns: int) -> Floats:
        return self.trailing_bp[max(start_ns, 0) // STEP_NS : end_ns // STEP_NS + 2]

    def tick_at(self, time_ns: Times) -> Indices:
        return np.maximum(np.searchsorted(self.time_ns, time_ns, side="right") - 1, 0)

    def open_for_ns(self, time_ns: Times) -> Times:
        """How long the market has been open at each time."""
        opening = np.searchsorted(self.openings_ns, time_ns, side="right") - 1
        return np.asarray(time_ns - self.openings_ns[opening])
