"""The mid's volatility from ticks, in bp per root day of open market."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from lastlook.errors import LogError
from lastlook.tables.table import Floats
from lastlook.volatility import CLOSURE_S, STEP_S, STEPS_PER_DAY
from lastlook_precompute.evidence.intervals import standard_error
from lastlook_precompute.logs import DAY_NS, HOUR_NS, SECOND_NS, Mask, Times

MIN_RETURNS = 30
_STEPS_S = (10, 30, 60, 300)


@dataclass(frozen=True)
class Volatility:
    bp: float
    stderr_bp: float
    hourly_range_bp: tuple[float, float] | None  # lowest and highest; None if no hour is full
    open_days: float


@dataclass(frozen=True)
class _Returns:
    end_ns: Times
    days: Floats
    square: Floats
    bounce: Floats  # twice the product with the return before


def measure_volatility(time_ns: Times, mid: Floats, reopens: Mask) -> Volatility:
    """σ² = Σ(rᵢ² + 2·rᵢ·rᵢ₋₁) / Σ Δtᵢ, over returns sampled every few seconds.

    Bid-ask bounce inflates the squares, and the products cancel that. The products are noisy, so
    the sampling step grows until they are small. The arguments are `MidPath.changes`.
    """
    waits, closed = np.diff(time_ns), reopens[1:]
    open_s = waits[~closed].sum() / SECOND_NS
    returns = _sample(time_ns, mid, closed, min(_STEPS_S[0], max(open_s / 300, 0.1)))
    for step_s in _STEPS_S[1:]:
        if abs(returns.bounce.sum()) <= 0.2 * returns.square.sum() or open_s < 300 * step_s:
            break
        returns = _sample(time_ns, mid, closed, step_s)
    terms = returns.square + returns.bounce
    if len(terms) < MIN_RETURNS or terms.sum() <= 0:
        raise LogError(
            f"the mid changes too little to measure its volatility ({len(waits):,} changes in "
            f"{open_s:,.0f} s). Give an hour or more of ticks, and check --time-unit."
        )
    open_days = float(returns.days.sum())
    variance = float(terms.sum()) / open_days
    variance_error = standard_error((terms - variance * returns.days) / open_days)
    bp = variance**0.5
    return Volatility(bp, variance_error / (2 * bp), _hourly_range(returns), open_days)


def _sample(time_ns: Times, mid: Floats, closed: Mask, step_s: float) -> _Returns:
    """Returns between the last ticks of successive steps, starting afresh after a closure."""
    step = time_ns // round(step_s * SECOND_NS)
    chosen = np.ones(len(time_ns), dtype=bool)
    chosen[1:-1] = (step[1:-1] != step[2:]) | closed[:-1]
    picks = np.flatnonzero(chosen)
    is_open = ~closed[picks[:-1]]
    moves = np.diff(np.log(mid[picks])) * 1e4 * is_open
    bounce = 2 * moves * np.concatenate([[0.0], moves[:-1]])
    days = np.diff(time_ns[picks]) / DAY_NS
    return _Returns(
        time_ns[picks[1:]][is_open], days[is_open], moves[is_open] ** 2, bounce[is_open]
    )


def _hourly_range(returns: _Returns) -> tuple[float, float] | None:
    _, hour, counts = np.unique(returns.end_ns // HOUR_NS, return_inverse=True, return_counts=True)
    days = np.bincount(hour, returns.days)
    variance = np.bincount(hour, returns.square + returns.bounce)
    shown = (counts >= MIN_RETURNS) & (days >= 0.5 / 24) & (variance > 0)
    if not shown.any():
        return None
    hourly = np.sqrt(variance[shown] / days[shown])
    return float(hourly.min()), float(hourly.max())


class VolatilityPath:
    """What `lastlook.TrailingVolatility`, given these changes of the mid, would say at any time."""

    def __init__(self, time_ns: Times, mid: Floats, initial_bp: float, half_life_s: float) -> None:
        self._changed_ns = time_ns
        self._keep: float = 0.5 ** (STEP_S / half_life_s)
        steps, is_open = _steps_between(time_ns[:-1], time_ns[1:])
        self._level_bp = np.append(0, np.cumsum(1e4 * np.log(mid[1:] / mid[:-1]) * is_open))
        # For each step in which the mid changed: the change before it, its level and its variance.
        self._before = np.flatnonzero(steps)
        self._start_bp = np.append(0, self._level_bp[self._before])
        kept, added = self._advance(steps[self._before], np.diff(self._start_bp))
        variances = accumulate(
            zip(kept.tolist(), added.tolist(), strict=True),
            lambda variance, terms: terms[0] * variance + terms[1],
            initial=float(initial_bp) ** 2,
        )
        self._variance = np.fromiter(variances, float)

    def at(self, time_ns: Times) -> Floats:
        """In bp a day, from the mids up to each time. Before the first, the initial value."""
        last = np.maximum(np.searchsorted(self._changed_ns, time_ns, side="right") - 1, 0)
        step = np.searchsorted(self._before, last)
        steps, _ = _steps_between(self._changed_ns[last], np.maximum(time_ns, self._changed_ns[0]))
        kept, added = self._advance(steps, self._level_bp[last] - self._start_bp[step])
        return np.asarray(np.sqrt(kept * self._variance[step] + added))

    def _advance(self, steps: Times, move_bp: Floats) -> tuple[Floats, Floats]:
        """The factor on the variance over whole steps, and what the first one's move adds."""
        kept = np.asarray(self._keep**steps, float)
        return kept, (steps > 0) * kept * (1 / self._keep - 1) * STEPS_PER_DAY * move_bp**2


def _steps_between(start_ns: Times, end_ns: Times) -> tuple[Times, Mask]:
    """How many steps end in each wait, and whether it is open market. None ends in a closure."""
    is_open, step_ns = end_ns - start_ns <= CLOSURE_S * SECOND_NS, STEP_S * SECOND_NS
    return (end_ns // step_ns - start_ns // step_ns) * is_open, is_open
