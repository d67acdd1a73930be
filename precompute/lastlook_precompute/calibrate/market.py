"""What all tiers share: the tick, the volatility, and how much of a move the mids can show."""

from contextlib import suppress

import numpy as np

from lastlook_precompute.calibrate.assumptions import Assumptions
from lastlook_precompute.calibrate.estimate import MIN_REQUESTS, Estimate, too_few
from lastlook_precompute.evidence.clocks import is_too_coarse
from lastlook_precompute.evidence.flow import Flow
from lastlook_precompute.evidence.intervals import Interval
from lastlook_precompute.evidence.mid_path import MidPath
from lastlook_precompute.logs import SECOND_NS, LogError, Ticks, Times

MAX_VOLATILITY_BP = 5000
USUAL_VOLATILITY_BP = (3, 600)
_FAR_VOLATILITY = 3  # the ticks' and the quotes' volatilities may differ by this factor


class MarketFit:
    """Measured on the ticks or, without them, on the quotes' own mids.

    `grid` is the step that the quotes' prices lie on, if they do.
    """

    def __init__(
        self, quoted: Ticks, ticks: Ticks | None, grid: float | None, assumptions: Assumptions
    ) -> None:
        self.quoted, self.ticks, self.mids = quoted, ticks, MidPath(ticks or quoted)
        self.volatility_bp, self.hourly_range_bp = self._fit_volatility(assumptions)
        self.trailing = self.mids.trailing_volatility(self.volatility_bp.value)
        self.has_every_change = ticks is not None and not self.mids.pace.is_sampled
        self.tick = assumptions.tick(float(quoted.mid[0]), grid)
        bp_per_price = 1e4 / float(np.median(quoted.mid[:: len(quoted.mid) // 1000 + 1]))
        self.tick_bp = self.tick.value * bp_per_price
        # Offsets with a smaller standard deviation count as fixed. Rounding alone gives them one
        # of 0.29 ticks, or 0.41 with a rounded mid.
        self.least_spread_bp = max(0.45 * (grid or self.tick.value) * bp_per_price, 0.01)

    def usual_age_s(self, time_ns: Times) -> float:
        """How out of date the last mid usually is at these times."""
        if self.has_every_change:
            return 0.0
        return float(np.median(self.mids.age_ns(time_ns))) / SECOND_NS

    def too_coarse(self, latency_ms: float) -> str | None:
        if self.ticks is None or not is_too_coarse(self.mids, latency_ms):
            return None
        return "the ticks' times are too coarse for the latency; give them to the millisecond"

    def why_unseen(self, measured: Flow, requests: int) -> str | None:
        """Why the marks measured for this many requests may miss the true ones, if they may."""
        wait_ns, seen = measured.wait_ns, len(measured)
        if seen < MIN_REQUESTS <= requests:
            return f"the mids cover only {seen} requests; give --ticks for the same period"
        if seen < MIN_REQUESTS:
            return too_few(seen)
        if np.mean(wait_ns == 0) > 0.2:
            return "quote_time often equals time; log both to the millisecond"
        if np.mean(self.mids.age_ns(measured.requests.time_ns) <= wait_ns / 5) < 0.8:
            # An old mid is still the true one only in a feed that carries every change.
            if self.ticks is None:
                return "the quotes' mids are too sparse to show the move; give --ticks"
            longest_s = max(20 * wait_ns.mean() / SECOND_NS, 5)
            if not self.has_every_change or self.mids.pace.usual_wait_s > longest_s:
                return "the ticks are too sparse to show the move; give every change of the mid"
        return None

    def _fit_volatility(
        self, assumptions: Assumptions
    ) -> tuple[Estimate, tuple[float, float] | None]:
        try:
            measured = self.mids.volatility
        except LogError:
            seldom = "the mid changes too seldom; give --ticks, an hour or more of them"
            return assumptions.volatility_bp.doubted(seldom), None
        if measured.bp > MAX_VOLATILITY_BP:
            raise LogError(
                f"the mids have a volatility of {measured.bp:,.0f} bp a day, which no currency "
                "has. Check --time-unit, and that the file holds one instrument."
            )
        interval, doubt = Interval.normal(measured.bp, measured.stderr_bp), None
        if odd := self._why_odd(measured.bp):
            doubt = (
                f"{odd}; before you use it, check how the mids were read (--time-unit, --columns, "
                "--instrument)"
            )
        elif not interval.is_narrow():
            doubt = "a few moves decide it; give a longer run of ticks"
        return Estimate(measured.bp, interval=interval, doubt=doubt), measured.hourly_range_bp

    def _why_odd(self, measured_bp: float) -> str | None:
        """A measured volatility cannot be in the wrong unit, so an odd one suggests a bad log."""
        some, quoted_bp = np.s_[:: len(self.quoted.mid) // 100_000 + 1], measured_bp
        if self.ticks:
            with suppress(LogError):
                thinned = Ticks(self.quoted.time_ns[some], self.quoted.mid[some])
                quoted_bp = MidPath(thinned).volatility.bp
        if not 1 / _FAR_VOLATILITY < measured_bp / quoted_bp < _FAR_VOLATILITY:
            return (
                f"the ticks show {measured_bp:.3g} bp a day, and the quotes' mids {quoted_bp:.3g}"
            )
        if not USUAL_VOLATILITY_BP[0] <= measured_bp <= USUAL_VOLATILITY_BP[1]:
            return f"few currencies move {measured_bp:,.1f} bp a day"
        return None
