"""The file's market, on a clock that stops while the market is closed.

Every time in a backtest is on that clock: nanoseconds of open market since the first tick.
"""

from typing import NamedTuple

import numpy as np

from lastlook.config.model import Config
from lastlook.errors import LastlookError
from lastlook.tables.table import Floats
from lastlook.volatility import STEP_S
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import DAY_NS, SECOND_NS, Times
from lastlook_precompute.simulate.clients import Indices

STEP_NS = STEP_S * SECOND_NS


class MarketSeries(NamedTuple):
    """The keys of `Market`, with a value for each of some times."""

    mid: Floats
    volatility_bp: Floats  # trailing
    market_spread_bp: Floats  # 0 for a model without [market]


class Tape:
    """The ticks at which the mid changed, and the market as a caller would pass it."""

    def __init__(self, path: MidPath, config: Config) -> None:
        self._path, self._config = path, config
        if config.market and not path.has_spread:
            raise LastlookError(
                f"{config.name} has [market], so its quotes follow the market's spread, and these "
                "ticks have only a mid. Give ticks with a bid and an ask."
            )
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
        self.trailing_bp, self.spreads_bp = self.market_at(self.steps_ns)[1:]
        # Over the ticks that are quoted at: the least and the most width that the spread gives,
        # and the least offset over that width, since no price crosses the market's.
        self.width_span, self.least_offset_bp = np.ones(1), -np.inf
        if market := config.market:
            every_bp = np.minimum(path.spread_at(path.time_ns), market.halt_spread_bp)
            self.width_span = market.width([every_bp.min(), every_bp.max()])
            self.least_offset_bp = -every_bp.max() / 2 / self.width_span[-1]

    def market_at(self, time_ns: Times) -> MarketSeries:
        tick = self.tick_at(time_ns)
        logged_ns = self._logged_ns[tick] + (time_ns - self.time_ns[tick])
        spread_bp = self._path.spread_at(logged_ns) if self._config.market else np.zeros(tick.shape)
        return MarketSeries(self.mid[tick], self._trailing.at(logged_ns), spread_bp)

    def width(self, seen: MarketSeries) -> Floats:
        """What clients divide an offset by, since the dealer's rivals widen with the market."""
        if not (market := self._config.market):
            return np.ones(seen.mid.shape)
        usual_bp = self._config.volatility_bp
        low_bp, high_bp = self._config.volatility_range_bp or (usual_bp, usual_bp)
        ratio = np.clip(seen.volatility_bp, low_bp, high_bp) / usual_bp
        return np.asarray(market.width(seen.market_spread_bp) * ratio**market.volatility_power)

    def trailing_during(self, start_ns: int, end_ns: int) -> Floats:
        return self.trailing_bp[max(start_ns, 0) // STEP_NS : end_ns // STEP_NS + 2]

    def tick_at(self, time_ns: Times) -> Indices:
        return np.maximum(np.searchsorted(self.time_ns, time_ns, side="right") - 1, 0)

    def open_for_ns(self, time_ns: Times) -> Times:
        """How long the market has been open at each time."""
        opening = np.searchsorted(self.openings_ns, time_ns, side="right") - 1
        return np.asarray(time_ns - self.openings_ns[opening])
