"""The trailing volatility on which calibration, the backtest and a live caller all condition."""

import logging
import math
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import msgspec

from lastlook.errors import LastlookError, RequestError
from lastlook.text.files import StrPath, atomic_write

STEP_S = 10  # long enough that bid-ask bounce adds little, and short enough to see news break
CLOSURE_S = 900  # a mid that stands still for longer is a closed market or a dead feed
STEPS_PER_DAY = 86_400 // STEP_S
HALF_LIFE_S = 900.0
_WEEK_S = 7 * 86_400
# From 21:00 UTC on Friday to 22:00 on Sunday, in any season. Weeks since 1970 start on Thursday.
_WEEKEND_S = (45 * 3600, 94 * 3600)
_IDLE_SHARE = 1 / 3  # of the usual move in `CLOSURE_S`
_MAX_TIME_S = 1e11  # a larger time is in milliseconds by mistake

log = logging.getLogger(__name__)


class _Saved(msgspec.Struct):
    format: Literal[1]
    variance: Annotated[float, msgspec.Meta(ge=0)]
    move_bp: float
    mid: float
    time_s: float | None  # of the mid's last change


class _Range(NamedTuple):
    """The narrow range that the mid has kept to at a weekend, and the state when it entered."""

    low: float
    high: float
    since_s: float
    variance: float


class TrailingVolatility:
    """A moving average of the mid's squared 10-second returns, in bp a day.

    Give it every change of the mid, and use one for each pair and thread. A repeated mid changes
    nothing. While the market is closed the estimate stands still, and the jump at its reopening is
    not counted. docs/marks.md gives the formula.

    Args:
        initial_bp: the estimate to start from, in bp a day.
        half_life_s: the time in which a move's weight halves.
        path: a file that carries the estimate across restarts. It is rewritten every 10 seconds,
            and once it exists its estimate is used in place of `initial_bp`.

    Example:
        trailing = lastlook.TrailingVolatility(50, path="EURUSD.volatility")
        volatility_bp = trailing.update(time.time(), 1.08345)
    """

    def __init__(
        self, initial_bp: float, half_life_s: float = HALF_LIFE_S, *, path: StrPath | None = None
    ) -> None:
        self._variance = _within("initial_bp", initial_bp, 0, 1e9, "in bp a day") ** 2
        half_life_s = _within("half_life_s", half_life_s, 1, 1e9, "in seconds")
        self._keep: float = 0.5 ** (STEP_S / half_life_s)
        self._move_bp = 0.0  # the mid's move so far, in the 10-second step of its last change
        self._mid = 0.0
        self._changed_s = self._latest_s = -math.inf
        self._range: _Range | None = None
        self._path = None if path is None else Path(path)
        self._is_saving = True
        if self._path is not None:
            self._resume(self._path)
            self._save(self._path)  # so that a bad path is an error now, and not a warning later

    def update(self, time_s: float, mid: float) -> float:
        """The estimate at `time_s`. A bad value raises `RequestError`, and changes nothing."""
        time_s = _within("time_s", time_s, -_MAX_TIME_S, _MAX_TIME_S, "in seconds")
        mid = _within("mid", mid, 1e-12, 1e12, "a price")
        if time_s < self._latest_s:
            problem = f"{time_s} is before the last, {self._latest_s}. Give mids in order of time"
            raise RequestError("time_s", problem)
        self._latest_s = time_s
        if _WEEKEND_S[0] <= time_s % _WEEK_S < _WEEKEND_S[1] and self._is_idle(time_s, mid):
            return math.sqrt(self._variance)
        is_open = 0 <= time_s - self._changed_s <= CLOSURE_S
        steps = time_s // STEP_S - self._changed_s // STEP_S if is_open else 0
        variance, move_bp, keep = self._variance, self._move_bp, self._keep
        if steps:
            variance = keep * variance + (1 - keep) * STEPS_PER_DAY * move_bp**2
            variance, move_bp = variance * keep ** (steps - 1), 0.0
        # Keep the new state only when the mid changes, since only that shows the market was open.
        if mid != self._mid:
            move_bp += 1e4 * math.log(mid / self._mid) if is_open else 0.0
            self._variance, self._move_bp = variance, move_bp
            self._mid, self._changed_s = mid, time_s
            if steps and self._path is not None:
                self._save_or_warn(self._path)
        return math.sqrt(variance)

    def _is_idle(self, time_s: float, mid: float) -> bool:
        """Whether a weekend's feed only flickers. If so, undo what its flickering did."""
        own = self._range
        if own is None or not own.low <= mid <= own.high or time_s - own.since_s > _WEEK_S / 2:
            reach = mid * _IDLE_SHARE * math.sqrt(self._variance * CLOSURE_S / 86_400) / 1e4
            self._range = _Range(mid - reach, mid + reach, time_s, self._variance)
            return False
        if (is_idle := time_s - own.since_s > CLOSURE_S) and self._changed_s > own.since_s:
            self._variance, self._move_bp, self._changed_s = own.variance, 0.0, own.since_s
            if self._path is not None:
                self._save_or_warn(self._path)
        return is_idle

    def _resume(self, path: Path) -> None:
        try:
            with path.open("rb") as file:
                text = file.read(1000)
            if not text:  # as after a power cut
                log.warning("%s is empty, so the volatility starts again from initial_bp", path)
                return
            saved = msgspec.json.decode(text, type=_Saved)
        except FileNotFoundError:
            return
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", "holds no volatility that this release can read")
            raise LastlookError(f"{path}: {cause}. Name another file, or delete it.") from None
        self._variance, self._move_bp = saved.variance, saved.move_bp
        if saved.time_s is not None:
            self._mid, self._changed_s = saved.mid, saved.time_s

    def _save(self, path: Path) -> None:
        time_s = self._changed_s if self._mid else None
        saved = _Saved(1, self._variance, self._move_bp, self._mid, time_s)
        with atomic_write(path, waits_for_disk=False) as file:
            file.write(msgspec.json.encode(saved))

    def _save_or_warn(self, path: Path) -> None:
        """A full disk must not stop the pricing."""
        try:
            self._save(path)
            self._is_saving = True
        except LastlookError as error:
            if self._is_saving:
                log.warning("%s", error)
            self._is_saving = False


def _within(field: str, value: object, low: float, high: float, unit: str) -> float:
    if isinstance(value, float | Real | Decimal) and not isinstance(value, bool):
        try:
            if low <= (number := float(value)) <= high:
                return number
        except (OverflowError, ValueError):
            pass
    raise RequestError(field, f"must be {unit}, from {low:g} to {high:g}, not {value!r:.40}")
