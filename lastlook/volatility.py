"""The trailing volatility on which calibration, the backtest and a live caller all condition."""

import math
from decimal import Decimal
from numbers import Real

from lastlook.errors import RequestError

STEP_S = 10  # long enough that bid-ask bounce adds little, and short enough to see news break
CLOSURE_S = 900  # a mid that stands still for longer is a closed market or a dead feed
STEPS_PER_DAY = 86_400 // STEP_S
HALF_LIFE_S = 900.0
_MAX_TIME_S = 1e11  # milliseconds since 1970 are past this


class TrailingVolatility:
    """A moving average of the mid's squared 10-second returns, in bp a day.

    Give it every change of the mid. Repeats change nothing, and neither a closure's time nor the
    jump across it counts. docs/marks.md gives the formula. Use one for each pair and thread.
    """

    def __init__(self, initial_bp: float, half_life_s: float = HALF_LIFE_S) -> None:
        self._variance = _within("initial_bp", initial_bp, 0, 1e9, "in bp a day") ** 2
        half_life_s = _within("half_life_s", half_life_s, 1, 1e9, "in seconds")
        self._keep: float = 0.5 ** (STEP_S / half_life_s)
        self._move_bp = 0.0  # so far in the step of the last change
        self._mid = 0.0
        self._changed_s = self._latest_s = -math.inf

    def update(self, time_s: float, mid: float) -> float:
        """The estimate at `time_s`. A bad value raises `RequestError`, and changes nothing."""
        time_s = _within("time_s", time_s, -_MAX_TIME_S, _MAX_TIME_S, "in seconds")
        mid = _within("mid", mid, 1e-12, 1e12, "a price")
        if time_s < self._latest_s:
            problem = f"{time_s} is before the last, {self._latest_s}. Give mids in order of time"
            raise RequestError("time_s", problem)
        self._latest_s = time_s
        is_open = time_s - self._changed_s <= CLOSURE_S
        steps = time_s // STEP_S - self._changed_s // STEP_S if is_open else 0
        variance, move_bp, keep = self._variance, self._move_bp, self._keep
        if steps:
            variance = keep * variance + (1 - keep) * STEPS_PER_DAY * move_bp**2
            variance, move_bp = variance * keep ** (steps - 1), 0.0
        # Only a change of the mid shows that the market was open, so only that is kept.
        if mid != self._mid:
            move_bp += 1e4 * math.log(mid / self._mid) if is_open else 0.0
            self._variance, self._move_bp = variance, move_bp
            self._mid, self._changed_s = mid, time_s
        return math.sqrt(variance)


def _within(field: str, value: object, low: float, high: float, unit: str) -> float:
    if isinstance(value, float | Real | Decimal) and not isinstance(value, bool):
        try:
            if low <= (number := float(value)) <= high:
                return number
        except (OverflowError, ValueError):
            pass
    raise RequestError(field, f"must be {unit}, from {low:g} to {high:g}, not {value!r:.40}")
