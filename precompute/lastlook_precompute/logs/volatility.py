"""The mid's volatility from ticks, in bp per root day of open market."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lastlook_precompute.logs.options import LogError
from lastlook_precompute.logs.silences import DAY_NS, HOUR_NS, SECOND_NS, longest_wait_ns
from lastlook_precompute.standard_error import standard_error

MIN_RETURNS = 30
MIN_CLOSURE_S = 900
_STEPS_S = (10, 30, 60, 300)


@dataclass(frozen=True)
class Volatility:
    bp: float
    stderr_bp: float
    hourly_range_bp: tuple[float, float] | None  # calmest and wildest; None if no hour shows it
    open_days: float


@dataclass(frozen=True)
class _Returns:
    end_ns: NDArray[np.int64]
    days: NDArray[np.float64]
    square: NDArray[np.float64]
    bounce: NDArray[np.float64]  # twice the product with the return before


def measure_volatility(time_ns: NDArray[np.int64], mid: NDArray[np.float64]) -> Volatility:
    """σ² = Σ(rᵢ² + 2·rᵢ·rᵢ₋₁) / Σ Δtᵢ, over returns sampled every few seconds.

    Bounce adds as much to the squares as it takes from the products. The step grows until the
    products are small, since they are noisy. A long spell in which the mid does not change is a
    closure: neither its time nor the jump across it counts. Raises LogError on too few ticks.
    """
    changed = np.concatenate([[True], mid[1:] != mid[:-1]])[: len(mid)]
    time_ns, mid = time_ns[changed], mid[changed]
    waits = np.diff(time_ns)
    closed = waits > longest_wait_ns(waits, MIN_CLOSURE_S)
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


def _sample(
    time_ns: NDArray[np.int64], mid: NDArray[np.float64], closed: NDArray[np.bool_], step_s: float
) -> _Returns:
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
