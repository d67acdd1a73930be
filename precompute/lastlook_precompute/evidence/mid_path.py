"""The market's mid at any time: when it was open, how it moved, and how volatile it was."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lastlook.tables.table import Floats
from lastlook.volatility import HALF_LIFE_S
from lastlook_precompute.evidence.hours import OpenHours
from lastlook_precompute.evidence.volatility import Volatility, VolatilityPath, measure_volatility
from lastlook_precompute.logs import SECOND_NS, Mask, Ticks, Times
from lastlook_precompute.logs.trust.closures import is_change

# In a closure, how far a trade's price may be from the last mid and still show that it holds.
_NEAR_AT_FIRST_BP, _AT_FIRST_NS, _NEAR_BP = 5, 120 * SECOND_NS, 1


class MidChanges(NamedTuple):
    """The ticks at which the mid changed. Neither a closure's time nor its jump counts."""

    time_ns: Times
    mid: Floats
    reopens: Mask  # the market was closed since the change before

    @property
    def clock_ns(self) -> Times:
        """The time since the first tick, on a clock that stops while the market is closed."""
        return np.cumsum(np.diff(self.time_ns, prepend=self.time_ns[0]) * ~self.reopens)

    @property
    def move_bp(self) -> Floats:
        """The rise in the mid's logarithm since the change before."""
        return 1e4 * np.diff(np.log(self.mid), prepend=np.log(self.mid[0])) * ~self.reopens


class Pace(NamedTuple):
    usual_wait_s: float  # the median, between ticks
    is_sampled: bool  # the ticks are snapshots taken by the clock, so they miss changes


class MidPath:
    """Every offline command reads the mid here, so all agree on when it is to be trusted."""

    def __init__(self, ticks: Ticks) -> None:
        self.time_ns, self.mid = ticks.time_ns, ticks.mid
        self._ticks, self._spread_bp = ticks, ticks.spread_bp
        self.has_spread = ticks.spread_bp is not None  # false for a log of mids alone

    @cached_property
    def hours(self) -> OpenHours:
        """From the first tick to the last, but for the closures that `logs/trust` finds."""
        closes_and_opens_ns = self._ticks.closures.spans_ns + np.array([1, 0])
        return OpenHours(np.r_[self.time_ns[0], closes_and_opens_ns.ravel(), self.time_ns[-1] + 1])

    def index_at(self, time_ns: Times) -> NDArray[np.intp]:
        """The last tick at or before each time, or -1 before the first."""
        if not time_ns.size:
            return np.zeros_like(time_ns, np.intp)
        # A search is far quicker among only the ticks that these times span.
        first, end = np.searchsorted(self.time_ns, [time_ns.min(), time_ns.max()], side="right")
        among = np.searchsorted(self.time_ns[first:end], time_ns, side="right")
        return np.asarray(first - 1 + among)

    def at(self, time_ns: Times) -> Floats:
        """The last mid at or before each time, also in a closure. It is never a bad print."""
        return self.mid.take(self.index_at(time_ns), mode="clip")

    def can_value(self, time_ns: Times, price: Floats) -> Mask:
        """Whether each trade met a live mid, or shows by its price that the last one still held."""
        can = self.hours.contain(time_ns)
        time_ns, price, bounds_ns = time_ns[~can], price[~can], self.hours.bounds_ns
        closed_ns = bounds_ns.take(np.searchsorted(bounds_ns, time_ns, "right") - 1, mode="clip")
        near_bp = np.where(np.abs(time_ns - closed_ns) <= _AT_FIRST_NS, _NEAR_AT_FIRST_BP, _NEAR_BP)
        can[~can] = 1e4 * np.abs(price / self.at(time_ns) - 1) <= near_bp
        return can

    def spread_at(self, time_ns: Times) -> Floats:
        """The last ask less bid at or before each time, in bp of the mid. NaN unless `has_spread`.

        It is the feed's own, also where the mid is not trusted, as at the roll.
        """
        if self._spread_bp is None:
            return np.full(np.shape(time_ns), np.nan)
        return self._spread_bp.take(self.index_at(time_ns), mode="clip").astype(float)

    def age_ns(self, time_ns: Times) -> Times:
        """How old the last tick is at each time."""
        return time_ns - self.time_ns[self.index_at(time_ns)]

    def moves_bp(self, start_ns: Times, end_ns: Times) -> Floats:
        """The mid's rise from each start to its end. NaN unless the market was open throughout."""
        rise_bp = 1e4 * (self.at(end_ns) / self.at(start_ns) - 1)
        # Equal mids from different bids and asks can differ in their last bit.
        return np.where(self.hours.cover(start_ns, end_ns), rise_bp.round(8), np.nan)

    def changes(self) -> MidChanges:
        changed = is_change(self.mid) & self.hours.contain(self.time_ns)
        time_ns = self.time_ns[changed]
        reopens = np.append(False, ~self.hours.cover(time_ns[:-1], time_ns[1:]))
        return MidChanges(time_ns, self.mid[changed], reopens)

    @cached_property
    def pace(self) -> Pace:
        every = len(self.time_ns) // 100_000 + 1
        waits_s = (self.time_ns[1::every] - self.time_ns[:-1:every]) / SECOND_NS
        if not len(waits_s := waits_s[waits_s > 0]):
            return Pace(np.inf, is_sampled=False)
        usual_s = float(np.median(waits_s))
        return Pace(usual_s, bool(np.median(np.abs(waits_s - usual_s)) < 0.1 * usual_s))

    @cached_property
    def volatility(self) -> Volatility:
        """Over all the open hours. Raises LogError if the mid changes too seldom."""
        return measure_volatility(*self.changes())

    def trailing_volatility(
        self, initial_bp: float, half_life_s: float = HALF_LIFE_S
    ) -> VolatilityPath:
        """What a live caller who was given these ticks would have passed as `volatility_bp`."""
        time_ns, mid, _ = self.changes()
        return VolatilityPath(time_ns, mid, initial_bp, half_life_s)
